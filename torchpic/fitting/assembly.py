"""From the tensors of a block of fits to one ``PICResult`` for each problem.

Each step gives some of the results' fields, and moves each of its tensors to the host only once,
however many problems there are.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpic.core import likelihood
from torchpic.core.likelihood import Likelihood
from torchpic.core.solution import Ending, Solution
from torchpic.core.tallies import Marginals
from torchpic.fitting.calibration import Calibration
from torchpic.fitting.gate import gate_note
from torchpic.fitting.null_fit import NO_ROOT, NullFit
from torchpic.fitting.predictor import Predictors
from torchpic.fitting.verdicts import Judged
from torchpic.inputs.clusters import WHY_TOO_FEW, group_shares, too_few_subjects
from torchpic.inputs.features import Features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import Note, listed, option, option_name
from torchpic.options.fit import FitOptions
from torchpic.results.baseline import Baseline
from torchpic.results.record import Guarantee, Linear, Mixture, Status
from torchpic.results.result import PICResult

# Some fields of one result. Each step may have "notes", which are joined.
Fields = dict[str, Any]

# Quantiles at this many equal steps give exact cuts for 2, 3, 4, 5, 6, 8, 10 or 12 risk groups.
_QUANTILE_STEPS = 120
_DUPLICATES_SHOWN = 8
_REFIT_NOT_DONE = Note(
    "refit_not_converged",
    "The refit did not converge, so the predictions may be off. Look for a column that separates "
    "the outcomes, or for extreme values.",
)


def assemble_results(
    null: NullFit,
    scores: Tensor,
    calibration: Calibration,
    marginals: Marginals,
    solution: Solution,
    predictors: Predictors | None,
    judged: Judged | None,
    finished: bool,
) -> list[PICResult]:
    """Make the result of each living problem of a block."""
    steps = [
        _problem_fields(null, scores, marginals),
        _solution_fields(null, solution, calibration.lam, judged, finished),
    ]
    if predictors is not None:
        steps.append(_predictor_fields(null, predictors))
    if predictors is not None or null.model.covariates is not None:
        steps.append(_covariates_alone(null))
    steps += [_calibration_fields(null, calibration), _left_out_fields(null)]
    results = []
    for parts in zip(*steps, strict=True):
        fields = {name: value for part in parts for name, value in part.items()}
        fields["notes"] = tuple(note for part in parts for note in part.get("notes", ()))
        results.append(PICResult(**fields))
    return results


def unfitted_result(
    features: Features,
    options: Mapping[str, Any],
    reason: Note,
    n: int,
    events: int,
    status: Status = Status.INVALID,
) -> PICResult:
    """Make the result of a problem that could not be fitted."""
    unknown = torch.full((1,), torch.nan, dtype=torch.float64, device="cpu")
    for_each_feature = unknown.expand(len(features.names))
    return PICResult(
        names=features.names,
        named=features.named,
        design=(),
        selected=[],
        unpenalized=[],
        used_coef_std=unknown[:0],
        center=for_each_feature,
        scale=for_each_feature,
        repeats={},
        scores=for_each_feature,
        lam=torch.nan,
        null=None,
        null_draws=None,
        kkt=torch.nan,
        steps=0,
        status=status,
        reason=reason,
        guarantee=Guarantee.NONE,
        notes=(),
        n=n,
        events=events,
        options=dict(options),
        baseline=None,
        score_quantiles=unknown[:0],
    )


def _by_row(tensors: Mapping[str, Tensor]) -> list[SimpleNamespace]:
    """Move tensors to the host, and return each row of all of them under their names."""
    arrays = [tensor.numpy(force=True) for tensor in tensors.values()]
    rows = zip(*arrays, strict=True)
    return [SimpleNamespace(**dict(zip(tensors, row, strict=True))) for row in rows]


def _problem_fields(null: NullFit, scores: Tensor, marginals: Marginals) -> Iterator[Fields]:
    """Yield what was known before any feature was selected."""
    on_host = (values.cpu().unbind() for values in (scores, *marginals))
    for position, problem, score, *tests in zip(null.alive, null.living, *on_host, strict=True):
        features, outcomes = problem.features, problem.outcomes
        yield {
            "names": features.names,
            "named": features.named,
            "encoding": features.encoding,
            "design": outcomes.design,
            "n": outcomes.n_subjects,
            "extra_rows": len(outcomes) + outcomes.joined_rows - outcomes.n_subjects,
            "events": int(np.count_nonzero(outcomes.event)),
            "unpenalized": list(problem.unpenalized),
            "held_finite": null.held_finite.get(position, ()),
            "scores": score,
            "marginals": Marginals(*tests),
            "options": {**null.options, "lam": problem.lam},
            "notes": [*outcomes.notes, *features.notes, *null.notes.get(position, ())],
        }


def _solution_fields(
    null: NullFit, solution: Solution, lam: Tensor, judged: Judged | None, finished: bool
) -> Iterator[Fields]:
    """Yield the selected model, and how its fit ended."""
    columns = null.design.gather(solution.index, null.model.risk.order, null.positions)
    log_hz = (solution.value.unsqueeze(1) @ columns).squeeze(1)
    if judged is not None:
        log_hz[judged.rows] = judged.log_hz
    fits = zip(null.living, _by_row({**vars(solution), "lam": lam}), strict=True)
    curves = _baselines(null, log_hz)
    for row, ((problem, fit), (baseline, quantiles)) in enumerate(zip(fits, curves, strict=True)):
        refitted = judged and judged.refitted.get(row)
        used = np.flatnonzero(fit.free | (fit.value != 0))
        used = used[fit.index[used].argsort()]
        is_refitted = bool(refitted and refitted.is_done)
        if null.options["refine"] and not finished:
            fit.ending = Ending.RUNNING
        yield {
            "selected": fit.index[used[~fit.free[used]]].tolist(),
            "used_coef_std": torch.from_numpy(fit.value[used]),
            "baseline": baseline,
            "score_quantiles": quantiles,
            "kkt": float(fit.kkt),
            "steps": int(fit.steps),
            "refitted": refitted,
            "tested": () if judged is None else judged.verdicts.get(row, ()),
            "notes": [_REFIT_NOT_DONE] if refitted and not refitted.is_done else [],
            **_ending_fields(fit, problem.features.names, null.options, is_refitted),
        }


def _ending_fields(
    fit: SimpleNamespace, names: tuple[str, ...], options: FitOptions, is_refitted: bool
) -> Fields:
    """Return the status of one row of a ``Solution``, with its reason."""
    if fit.ending == Ending.CONVERGED:
        return {"status": Status.CONVERGED, "reason": ""}
    if fit.ending != Ending.SEPARATED:
        return {"status": Status.MAX_ITER, "reason": _not_converged(fit, options)}
    if fit.loss < -1e-9 and fit.lam > 0:
        reason = NO_ROOT.after("The fit broke off, and its coefficients mean nothing. ")
        return {"status": Status.SEPARATED, "reason": reason}
    runaway = [names[column] for column in sorted(fit.index[fit.runaway])]
    lasso_would_help = options["penalty"] != "lasso" and fit.lam > 0 and not options["refine"]
    remedy = f", or use {option('model.penalty', 'lasso')}" if lasso_would_help else ""
    reason = separation(runaway, is_refitted, remedy)
    return {"status": Status.SEPARATED, "reason": reason, "runaway": tuple(runaway)}


def _not_converged(fit: SimpleNamespace, options: FitOptions) -> Note:
    steps, kkt = int(fit.steps), float(fit.kkt)
    where = f"KKT violation {kkt:.1e}, tol {options['tol']:g}"
    if kkt <= options["tol"] and options["dip"] and options["penalty"] != "lasso":
        where = "at a minimum, but looking for a lower one"
    remedy = f"Raise {option_name('model.max_iter')}."
    if fit.ending == Ending.RUNNING:
        remedy = "Let it run longer."
    text = (
        f"The fit stopped after {steps} steps, before it was done ({where}), so its selection "
        f"may change. {remedy}"
    )
    return Note("not_converged", text, steps=steps, kkt=kkt)


def separation(columns: list[str], is_refitted: bool, other_remedy: str = "") -> Note:
    """Say that some coefficients have no finite value."""
    finite = " The refit, which predicts and gives the hazard ratios, is finite." * is_refitted
    return Note(
        "separated",
        f"The coefficients of {listed(columns)} have no finite, unique value: these features "
        "separate the outcomes or are collinear, so their sizes mean nothing. Check them for "
        f"a leak of the outcome, very few carriers or extreme outliers{other_remedy}.{finite}",
        columns=columns,
    )


def _predictor_fields(null: NullFit, predictors: Predictors) -> Iterator[Fields]:
    curves = _baselines(null, predictors.log_hz)
    for predictor, (baseline, quantiles) in zip(_by_row(predictors._asdict()), curves, strict=True):
        used = np.flatnonzero(predictor.coef_std)
        mixture = Mixture(
            used=torch.from_numpy(used),
            coef_std=torch.from_numpy(predictor.coef_std[used]),
            baseline=baseline,
            score_quantiles=quantiles,
            sparse_share=float(predictor.sparse_share),
            variance=float(predictor.variance),
            converged=bool(predictor.converged),
        )
        notes = []
        if not mixture.converged:
            text = (
                "The predictor did not converge, so its risks may be off. Look for a column that "
                "separates the outcomes, or for extreme values."
            )
            notes.append(Note("predictor_not_converged", text))
        if count := int(predictor.directions):
            text = (
                f"To save time or memory, the predictor keeps the {count:,} leading principal "
                "directions."
            )
            notes.append(Note("predictor_truncated", text, directions=count))
        yield {"mixture": mixture, "notes": notes}


def _covariates_alone(null: NullFit) -> Iterator[Fields]:
    """Yield the fit without any penalised feature, which a validation compares the others with."""
    model, coefs = null.model, null.start.value
    log_hz = torch.zeros_like(model.at.expected)
    if model.covariates is not None:
        log_hz = (coefs.unsqueeze(1) @ model.covariates).squeeze(1)
    curves = _baselines(null, log_hz, model.at)
    for problem, coef, curve in zip(null.living, coefs.numpy(force=True), curves, strict=True):
        used = torch.from_numpy(np.array(problem.unpenalized, dtype=np.int64))
        yield {"covariates_alone": Linear(used, torch.from_numpy(coef[: len(used)]), *curve)}


def _calibration_fields(null: NullFit, calibration: Calibration) -> Iterator[Fields]:
    """Yield λ with the draws behind it, what the gate found, and the guarantee that follows."""
    tensors = {"lam": calibration.lam}
    if calibration.draws is not None:
        tensors["draws"] = calibration.draws
    if calibration.gate is not None:
        tensors |= {"gate_p_value": calibration.gate.p_value, "gate_floor": calibration.gate.floor}
    for problem, found in zip(null.living, _by_row(tensors), strict=True):
        notes: list[Note] = []
        fields: Fields = {"lam": float(found.lam), "null": problem.null, "notes": notes}
        fields |= {"null_draws": None, "guarantee": Guarantee.NONE}
        if problem.null is None:
            yield fields
            continue
        if too_few := too_few_subjects(problem.outcomes):
            fields["voided_because"] = WHY_TOO_FEW
            notes += too_few
        else:
            is_exact = problem.null == "permutation"
            fields["guarantee"] = Guarantee.EXACT if is_exact else Guarantee.ASYMPTOTIC
        if calibration.gate is not None and not np.isnan(found.gate_p_value):
            fields["gate_p_value"] = p_value = float(found.gate_p_value)
            if found.gate_floor > 0:
                notes.append(gate_note(p_value))
        if calibration.draws is not None:
            draws = found.draws
            if null.options["early_stop"] and np.isnan(draws).any():
                draws = draws[~np.isnan(draws)]
                text = (
                    f"The fit gave up after {len(draws):,} of {len(found.draws):,} draws, as it "
                    "was all but sure to be empty. The p-value is valid, but λ is an estimate from "
                    "those draws, and the associations are coarse."
                )
                notes.append(Note("stopped_early", text, draws=len(draws)))
            fields["null_draws"] = torch.from_numpy(draws)
        yield fields


def _left_out_fields(null: NullFit) -> Iterator[Fields]:
    """Yield each column's mean, spread and range, and the rows and columns that play no part."""
    columns, wanted = null.design.columns, ("center", "scale", "limits", "original")
    # There is a row for each problem, or one for all, whose results then share its tensors.
    rows = _by_row({name: getattr(columns, name) for name in wanted})
    shared = _column_fields(rows[0], null.living[0].features.names) if len(rows) == 1 else None
    for position, problem in zip(null.alive, null.living, strict=True):
        fields = shared or _column_fields(rows[position], problem.features.names)
        if count := problem.outcomes.zero_weights:
            note = Note("zero_weights", f"Rows dropped for a weight of 0: {count:,}.", count=count)
            fields = fields | {"notes": [note, *fields["notes"]]}
        yield fields


def _column_fields(columns: SimpleNamespace, names: tuple[str, ...]) -> Fields:
    repeated = np.flatnonzero(columns.original != np.arange(len(names)))
    notes = []
    if constant := [names[position] for position in np.flatnonzero(columns.scale == 0).tolist()]:
        text = f"Constant columns stay at 0: {listed(constant)}."
        notes.append(Note("constant_columns", text, columns=constant))
    return {
        "center": torch.from_numpy(columns.center),
        "scale": torch.from_numpy(columns.scale),
        "limits": torch.from_numpy(columns.limits),
        "repeats": dict(zip(repeated.tolist(), columns.original[repeated].tolist(), strict=True)),
        "notes": notes,
    }


def with_duplicates_noted(result: PICResult) -> PICResult:
    """Add a note on the features, or the terms, that were left out because they repeat others."""
    names, repeats = result.names, result.repeats
    what = "columns that are identical up to sign and units"
    if result.candidates is not None:
        names, repeats = result.candidates.names, result.candidates.repeats
        what = "terms that are identical"
    if not repeats:
        return result
    # Repeats of what was selected come first, since the data support them just as well.
    selected = set(result.by_term.selected)
    pairs = sorted(repeats.items(), key=lambda pair: pair[1] not in selected)[:_DUPLICATES_SHOWN]
    shown = [f"{names[repeat]!r} repeats {names[kept]!r}" for repeat, kept in pairs]
    if (more := len(repeats) - len(shown)) > 0:
        where = "result" if result.candidates is None else "result.by_term"
        shown.append(f"{more:,} more are in {where}.duplicates")
    text = f"Of {what}, one is kept: {'; '.join(shown)}."
    note = Note("duplicate_columns", text, count=len(repeats))
    return replace(result, notes=(*result.notes, note))


def _baselines(
    null: NullFit, log_hz: Tensor, at: Likelihood | None = None
) -> Iterator[tuple[Baseline, Tensor]]:
    """Yield each problem's baseline hazard at these sorted log-hazards, and their quantiles.

    Args:
        at: The likelihood at those log-hazards, if it is known.
    """
    risk = null.model.risk
    log_steps = likelihood.log_hazard_steps(risk, at or likelihood.evaluate(risk, log_hz))
    on_host = (values.numpy(force=True) for values in (risk.order, log_steps, log_hz))
    for problem, *padded in zip(null.living, *on_host, strict=True):
        outcomes = problem.outcomes
        order, steps, hazards = (values[: len(outcomes)] for values in padded)
        baseline = Baseline.from_steps(outcomes, order, steps)
        yield baseline, score_quantiles(hazards, outcomes, order)


def score_quantiles(log_hz: Array, outcomes: Outcomes, order: Array) -> Tensor:
    """Return quantiles of log-hazards that are sorted by ``order``, counting each subject once."""
    steps = np.arange(_QUANTILE_STEPS + 1)
    if (shares := group_shares(outcomes)) is None:
        return torch.from_numpy(np.sort(log_hz)[steps * (len(log_hz) - 1) // _QUANTILE_STEPS])
    rising = log_hz.argsort()
    reached = shares[order[rising]].cumsum()
    ranks = np.searchsorted(reached, steps / _QUANTILE_STEPS * reached[-1])
    return torch.from_numpy(log_hz[rising[ranks]])
