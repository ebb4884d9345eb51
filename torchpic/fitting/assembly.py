"""From a block's tensors to one result a problem, with one transfer to the host a tensor."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpic.core import likelihood
from torchpic.core.solution import Ending, Solution
from torchpic.core.tallies import Marginals
from torchpic.fitting.calibration import Calibration
from torchpic.fitting.gate import gate_note
from torchpic.fitting.null_fit import NO_ROOT, NullFit
from torchpic.fitting.predictor import Predictors
from torchpic.inputs.clusters import WHY_TOO_FEW, group_shares, too_few_subjects
from torchpic.inputs.features import Features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import Note, listed, option, option_name
from torchpic.options.fit import FitOptions
from torchpic.results.baseline import Baseline
from torchpic.results.record import Linear, Mixture
from torchpic.results.result import Guarantee, PICResult, Status

# Quantiles at this many equal steps give exact cuts for 2, 3, 4, 5, 6, 8, 10 or 12 risk groups.
_QUANTILE_STEPS = 120


class _ColumnFacts(NamedTuple):
    center: Tensor
    scale: Tensor
    limits: Tensor
    constant: list[str]
    repeats: dict[int, int]


def assemble_results(
    null: NullFit,
    scores: Tensor,
    calibration: Calibration,
    marginals: Marginals,
    solution: Solution,
    predictors: Predictors | None,
    finished: bool,
) -> list[PICResult]:
    """Make the result of each living problem of a block."""
    risk, columns = null.model.risk, null.design.columns
    features = null.design.gather(solution.index, risk.order, null.positions)
    log_hz = (solution.value.unsqueeze(1) @ features).squeeze(1)
    log_steps = likelihood.log_hazard_steps(risk, likelihood.evaluate(risk, log_hz))
    on_device = {
        **vars(solution),
        **vars(columns),
        "order": risk.order,
        "log_hz": log_hz,
        "log_steps": log_steps,
        "lam": calibration.lam,
    }
    if calibration.gate is not None:
        on_device |= {f"gate_{name}": one for name, one in calibration.gate._asdict().items()}
    has_reference = predictors is not None or null.model.covariates is not None
    if has_reference:
        on_device |= _reference_tensors(null)
    if predictors is not None:
        steps = likelihood.log_hazard_steps(risk, likelihood.evaluate(risk, predictors.log_hz))
        on_device |= {f"mixture_{k}": v for k, v in predictors._asdict().items()}
        on_device["mixture_log_steps"] = steps
    host = {name: values.numpy(force=True) for name, values in on_device.items()}
    draws = None if calibration.draws is None else calibration.draws.numpy(force=True)
    each_scores, options = scores.cpu().unbind(), dict(null.options)
    each_z, each_p = (values.cpu().unbind() for values in marginals)
    facts: dict[int, _ColumnFacts] = {}
    results = []
    for row, position in enumerate(null.alive):
        problem = null.problems[position]
        names, outcomes, size = problem.features.names, problem.outcomes, len(problem.outcomes)
        group = position if len(host["scale"]) > 1 else 0
        if group not in facts:
            facts[group] = _column_facts(host, group, names)
        index, value, free = host["index"][row], host["value"][row], host["free"][row]
        used = np.flatnonzero(free | (value != 0))
        used = used[index[used].argsort()]
        selected = index[used[~free[used]]].tolist()
        ending = host["ending"][row] if finished or not null.options["refine"] else Ending.RUNNING
        status, reason = _verdict(host, row, ending, names, null.options)
        doubts = [*outcomes.notes, *problem.features.notes, *null.cautions.get(position, [])]
        mixture = None if predictors is None else _mixture(host, row, outcomes)
        if predictors is not None:
            doubts += _predictor_notes(host, row)
        alone = None
        if has_reference:
            covariates = np.array(problem.unpenalized, dtype=np.int64)
            coef = host["alone_coef_std"][row, : len(covariates)]
            alone = _linear(host, "alone", row, outcomes, covariates, coef)
        why_void = ""
        if problem.null is not None and (few := too_few_subjects(outcomes)):
            doubts, why_void = doubts + few, WHY_TOO_FEW
        gate_p = None
        if calibration.gate is not None and not np.isnan(host["gate_p_value"][row]):
            gate_p = float(host["gate_p_value"][row])
            doubts += [gate_note(gate_p)] if host["gate_floor"][row] > 0 else []
        own_draws = None if draws is None or problem.null is None else draws[row]
        if own_draws is not None and null.options["early_stop"]:
            own_draws = own_draws[~np.isnan(own_draws)]
            doubts += _stopped_early(len(own_draws), null.options["n_draws"])
        results.append(
            PICResult(
                names=names,
                named=problem.features.named,
                encoding=problem.features.encoding,
                design=outcomes.design,
                selected=selected,
                unpenalized=list(problem.unpenalized),
                used_coef_std=torch.from_numpy(value[used]),
                center=facts[group].center,
                scale=facts[group].scale,
                limits=facts[group].limits,
                repeats=facts[group].repeats,
                scores=each_scores[row],
                marginals=Marginals(each_z[row], each_p[row]),
                lam=float(host["lam"][row]),
                null=problem.null,
                null_draws=None if own_draws is None else torch.from_numpy(own_draws),
                kkt=float(host["kkt"][row]),
                steps=int(host["steps"][row]),
                status=status,
                reason=reason,
                guarantee=Guarantee.NONE if why_void else _guarantee(problem.null),
                voided_because=why_void,
                notes=(*doubts, *_notes(facts[group], names, selected, outcomes.zero_weights)),
                gate_p_value=gate_p,
                held_finite=null.held_finite.get(position, ()),
                n=outcomes.n_subjects,
                extra_rows=size + outcomes.joined_rows - outcomes.n_subjects,
                events=int(np.count_nonzero(outcomes.event)),
                options=options | {"lam": problem.lam},
                baseline=Baseline.from_steps(
                    outcomes, host["order"][row, :size], host["log_steps"][row, :size]
                ),
                score_quantiles=_quantiles(
                    host["log_hz"][row, :size], outcomes, host["order"][row]
                ),
                mixture=mixture,
                covariates_alone=alone,
            )
        )
    return results


def _stopped_early(drawn: int, wanted: int) -> list[Note]:
    text = (
        f"The fit was sure to be empty after {drawn:,} of {wanted:,} draws, so λ is an estimate "
        "from those. The p-value is valid."
    )
    return [Note("stopped_early", text, draws=drawn)] * (drawn < wanted)


def _reference_tensors(null: NullFit) -> dict[str, Tensor]:
    """Return the fit of the covariates alone, which a validation compares the others with."""
    model, coef = null.model, null.start.value
    log_hz = torch.zeros_like(model.at.expected)
    if model.covariates is not None:
        log_hz = (coef.unsqueeze(1) @ model.covariates).squeeze(1)
    steps = likelihood.log_hazard_steps(model.risk, model.at)
    return {"alone_coef_std": coef, "alone_log_hz": log_hz, "alone_log_steps": steps}


def _linear(
    host: dict[str, Any], model: str, row: int, outcomes: Outcomes, used: Array, coef: Array
) -> Linear:
    order, steps, log_hz = (
        host[name][row, : len(outcomes)]
        for name in ("order", f"{model}_log_steps", f"{model}_log_hz")
    )
    baseline = Baseline.from_steps(outcomes, order, steps)
    return Linear(
        torch.from_numpy(used),
        torch.from_numpy(coef),
        baseline,
        _quantiles(log_hz, outcomes, order),
    )


def _mixture(host: dict[str, Any], row: int, outcomes: Outcomes) -> Mixture:
    coef = host["mixture_coef_std"][row]
    used = np.flatnonzero(coef)
    facts = {n: host[f"mixture_{n}"][row].item() for n in ("sparse_share", "variance", "converged")}
    return Mixture(**vars(_linear(host, "mixture", row, outcomes, used, coef[used])), **facts)


def _predictor_notes(host: dict[str, Any], row: int) -> list[Note]:
    notes = []
    if not host["mixture_converged"][row]:
        text = (
            "The predictor did not converge, so its risks may be off. Look for a column that "
            "separates the outcomes, or for extreme values."
        )
        notes.append(Note("predictor_not_converged", text))
    if count := int(host["mixture_directions"][row]):
        text = (
            f"For time or memory, the predictor keeps the {count:,} leading principal directions."
        )
        notes.append(Note("predictor_truncated", text, directions=count))
    return notes


def unfitted_result(
    features: Features, options: FitOptions, reason: Note, n: int, events: int
) -> PICResult:
    """Make the result of a problem that could not be fitted."""
    unknown = torch.full((1,), torch.nan, dtype=torch.float64, device="cpu")
    each = unknown.expand(len(features.names))
    return PICResult(
        names=features.names,
        named=features.named,
        design=(),
        selected=[],
        unpenalized=[],
        used_coef_std=unknown[:0],
        center=each,
        scale=each,
        repeats={},
        scores=each,
        lam=torch.nan,
        null=None,
        null_draws=None,
        kkt=torch.nan,
        steps=0,
        status=Status.NO_EVENTS if reason.code == "too_few_events" else Status.INVALID,
        reason=reason,
        guarantee=Guarantee.NONE,
        notes=(),
        n=n,
        events=events,
        options=dict(options),
        baseline=None,
        score_quantiles=unknown[:0],
    )


def _guarantee(null: str | None) -> Guarantee:
    if null is None:
        return Guarantee.NONE
    return Guarantee.EXACT if null == "permutation" else Guarantee.ASYMPTOTIC


def _quantiles(log_hz: Array, outcomes: Outcomes, order: Array) -> Tensor:
    """Those of the subjects, each of whose rows counts by its share. The rows are in ``order``."""
    steps = np.arange(_QUANTILE_STEPS + 1)
    if (shares := group_shares(outcomes)) is None:
        return torch.from_numpy(np.sort(log_hz)[steps * (len(log_hz) - 1) // _QUANTILE_STEPS])
    rising = log_hz.argsort()
    reached = shares[order[rising]].cumsum()
    ranks = np.searchsorted(reached, steps / _QUANTILE_STEPS * reached[-1])
    return torch.from_numpy(log_hz[rising[ranks]])


def _column_facts(host: dict[str, Any], group: int, names: tuple[str, ...]) -> _ColumnFacts:
    scale, original = host["scale"][group], host["original"][group]
    repeated = np.flatnonzero(original != np.arange(len(original)))
    return _ColumnFacts(
        torch.from_numpy(host["center"][group]),
        torch.from_numpy(scale),
        torch.from_numpy(host["limits"][group]),
        [names[position] for position in np.flatnonzero(scale == 0).tolist()],
        dict(zip(repeated.tolist(), original[repeated].tolist(), strict=True)),
    )


def _notes(
    facts: _ColumnFacts, names: tuple[str, ...], selected: list[int], zero_weights: int
) -> tuple[str, ...]:
    notes = []
    if zero_weights:
        text = f"Rows dropped for a weight of 0: {zero_weights:,}."
        notes.append(Note("zero_weights", text, count=zero_weights))
    if facts.constant:
        text = f"Constant columns stay at 0: {listed(facts.constant)}."
        notes.append(Note("constant_columns", text, columns=facts.constant))
    if facts.repeats:
        # Repeats of selected features come first, since the data support them just as well.
        chosen = set(selected)
        pairs = sorted(facts.repeats.items(), key=lambda pair: pair[1] not in chosen)
        shown = "; ".join(
            f"{names[repeat]!r} repeats {names[kept]!r}" for repeat, kept in pairs[:8]
        )
        more = f"; {len(pairs) - 8:,} more are in result.duplicates" * (len(pairs) > 8)
        text = f"Of columns that are identical up to sign and units, one is kept: {shown}{more}."
        notes.append(Note("duplicate_columns", text, count=len(pairs)))
    return tuple(notes)


def _verdict(
    host: dict[str, Any], row: int, ending: int, names: tuple[str, ...], options: FitOptions
) -> tuple[Status, str]:
    if ending == Ending.CONVERGED:
        return Status.CONVERGED, ""
    if ending == Ending.SEPARATED and host["loss"][row] < -1e-9 and host["lam"][row] > 0:
        return Status.SEPARATED, NO_ROOT.after(
            "The fit broke off, and its coefficients mean nothing. "
        )
    if ending == Ending.SEPARATED:
        can_shrink = (
            options["penalty"] != "lasso" and host["lam"][row] > 0 and not options["refine"]
        )
        blamed = [names[column] for column in sorted(host["index"][row][host["runaway"][row]])]
        other = f", or use {option('model.penalty', 'lasso')}" * bool(can_shrink)
        return Status.SEPARATED, separation(blamed, other)
    more = f"Raise {option_name('model.max_iter')}."
    steps, kkt = int(host["steps"][row]), float(host["kkt"][row])
    where = f"KKT violation {kkt:.1e}, tol {options['tol']:g}"
    if kkt <= options["tol"] and options["dip"] and options["penalty"] != "lasso":
        where = "at a minimum, but looking for a lower one"
    return Status.MAX_ITER, Note(
        "not_converged",
        f"The fit stopped after {steps} steps, before it was done ({where}), so its selection "
        "may change. "
        f"{'Let it run longer.' if ending == Ending.RUNNING else more}",
        steps=steps,
        kkt=kkt,
    )


def separation(columns: list[str], other_remedy: str = "") -> Note:
    """Say that some coefficients have no finite value."""
    return Note(
        "separated",
        f"The coefficients of {listed(columns)} have no finite, unique value: these features "
        "separate the outcomes or are collinear, so their sizes mean nothing. Check them for "
        f"a leak of the outcome, very few carriers or extreme outliers{other_remedy}.",
        columns=columns,
    )
