"""The unpenalised refit: on the subjects that made the selection, or on others."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor

from torchpic.checks.policy import doubts
from torchpic.checks.rows import checked_rows
from torchpic.core import likelihood
from torchpic.core.refit import EVENTS_A_COLUMN
from torchpic.core.risksets import RiskSets
from torchpic.fitting.assembly import score_quantiles
from torchpic.fitting.frames import check_fit
from torchpic.fitting.problems import Problem, build_risk_sets
from torchpic.fitting.resampling import subject_subsets
from torchpic.fitting.stepping import Fitting, exactly
from torchpic.inference import hazard_ratios, selective
from torchpic.inference.covariance import chi_square_test
from torchpic.inference.drift import DRIFT_LEVEL, find_drifts
from torchpic.inference.estimates import CPU, Estimates
from torchpic.inference.hazard_ratios import Refit, TermTest
from torchpic.inference.term_columns import TermColumns
from torchpic.inputs.clusters import subject_shortage
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import DESIGN, Outcomes
from torchpic.messages import InputError, Note, counted, listed, warn
from torchpic.metrics.curves import normal_quantile
from torchpic.options.checks import check_number
from torchpic.options.declaring import takes_options
from torchpic.options.fit import FitOptions, check_options
from torchpic.results.baseline import Baseline
from torchpic.results.new_data import model_columns, regrouped
from torchpic.results.record import Guarantee, Status
from torchpic.results.result import PICResult

_LEAST_EVENTS = 5
# Two columns that are correlated this closely repeat each other.
_SAME = 1 - 1e-10
# The fields of a result that describe its input and its candidates, which a refit leaves alone.
_AS_IN_SELECTION = (
    *("names", "named", "scale", "limits", "backbone"),
    *("scores", "marginals", "repeats", "candidates"),
)


def refit(
    result: PICResult,
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    held_out: bool = False,
    level: float = 0.95,
) -> Refit:
    """Fit the selected features and the unpenalised covariates again, with no sparse penalty.

    On the subjects that made the selection, the selected features' intervals and p-values allow for
    it. Where the plain estimate has no finite value, or events are few, the estimate is Firth's.
    After a fit on terms, each has one test. A curve is then refitted with its line, and an
    interaction with both its sides.

    Args:
        result: The fit that chose the features. Its rule for ties is kept.
        x: The subjects' features, as ``result.predict`` takes them.
        event: Booleans or 0/1, with 1 for the event.
        time: Durations from 0 up.
        strata: Needed if the fit had strata.
        weight: Needed if the fit had weights. Standard errors are then robust.
        entry: Needed if the fit had late entry.
        subject: Needed if the fit had it. Standard errors are then robust, as with ``cluster`` in
            R's ``coxph``.
        held_out: Says that none of these subjects played a part in the selection.
        level: The coverage of the intervals.

    >>> from torchpic import fit
    >>> from torchpic.data import load_cohort
    >>> pbc = load_cohort("pbc")
    >>> data = pbc.features, pbc.event, pbc.time
    >>> refit(fit(*data), *data).to_frame()["hr_per_sd"].round(2).tolist()
    [1.35, 1.3, 1.61, 0.74, 1.36, 1.46]
    """
    level = check_number("level", level, 0, 1)
    result.require_fitted("This problem was not fitted, so it has no refit. ")
    length = len(result.predict(x))  # That refuses columns in other units, and codes such as -999.
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    outcomes = Outcomes.check(event, time, beside=x, length=length, **design)
    return refit_on(result, x, regrouped(result, x, outcomes), held_out, level)


@takes_options
def split_refit(
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    *,
    refit_share: float = 0.5,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    feature_names: Sequence[str] | None = None,
    level: float = 0.95,
    **options: Unpack[FitOptions],
) -> Refit:
    """Select on some subjects and refit on the others, for intervals that selection cannot bias.

    The split is random, stratified on the event, and fixed by ``seed``; it keeps each subject's
    rows together. ``refit_share`` is the share of the subjects kept for the refit, and the other
    arguments are those of ``fit`` and ``refit``. The answer's ``selection`` is the first part's
    result, and ``rows`` the second part.
    """
    share = check_number("refit_share", refit_share, 0, 1)
    level = check_number("level", level, 0, 1)
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    features, outcomes, checked = check_fit(
        x, feature_names, check_options(options), event=event, time=time, **design
    )
    outcomes = checked_rows(features, outcomes, checked)
    selecting, refitting = _split(outcomes, share, checked["seed"])
    result = Fitting(Problem.pose(features, selecting, checked), checked).run().result()
    assert refitting.rows is not None
    return replace(refit_on(result, features, refitting, True, level), rows=refitting.rows.tolist())


def _split(outcomes: Outcomes, share: float, seed: int) -> tuple[Outcomes, Outcomes]:
    """Return the subjects that select, and those that refit."""
    outcomes = outcomes.within(outcomes.case_weights > 0)
    (aside,) = subject_subsets(outcomes, 1, share, seed)
    events = [int(outcomes.event[part].sum()) for part in (~aside, aside)]
    if min(events) < _LEAST_EVENTS:
        raise InputError(
            "too_few_events",
            f"refit_share is {share:g}, which leaves {events[0]} events to select on and "
            f"{events[1]} to refit on; each part needs {_LEAST_EVENTS}. Move it towards 0.5, or "
            "use fit and refit on all subjects.",
            events=min(events),
        )
    return outcomes.within(~aside), outcomes.within(aside)


def refit_on(
    result: PICResult, x: ArrayLike, outcomes: Outcomes, held_out: bool, level: float = 0.95
) -> Refit:
    """``refit`` for a fitted problem and checked outcomes."""
    values = model_columns(x, result, result.used)
    outcomes.check_covers(result.design)
    robust, outcomes = outcomes.subject is not None, outcomes.for_fit()
    robust |= outcomes.weight is not None
    if outcomes.rows is not None:
        values = values[torch.from_numpy(outcomes.rows)]
    layout = None if result.candidates is None else TermColumns.of(result, values)
    names, made = tuple(result.names[position] for position in result.used), values
    if layout is not None:
        names, made = tuple(column.name for column in layout.columns), layout.made_from(values)
    ties, unknown = result.options["ties"], values.new_full((len(names),), torch.nan)
    with exactly(CPU):
        risk, _ = build_risk_sets([outcomes], ties, CPU)
        problems = _departures(result, values, outcomes, risk, held_out)
        roles = hazard_ratios.column_roles(result, layout)
        order = sorted(range(len(names)), key=lambda at: roles[at] != "unpenalized")
        # Who asks for no penalty at all gets Cox's own estimate, wherever there is one.
        is_penalised = result.lam > 0
        fit = Estimates.of(made, outcomes, ties, robust, order=order, minds_crowding=is_penalised)
        found = Refit(
            selection=result,
            model=_model(result, layout, values, made, fit, outcomes, risk),
            names=names,
            coef=unknown,
            covariance=torch.outer(unknown, unknown),
            robust=robust,
            level=level,
            ph_p_values=unknown,
            global_ph_p_value=torch.nan,
            held_out=bool(held_out),
            is_indicator=_indicators(values, result, layout),
            layout=layout,
            tests=dict.fromkeys(() if layout is None else layout.tests(), TermTest()),
        )
        if fit is not None and fit.refits.is_done:
            found = _with_estimates(found, fit, made)
            # A column that was left out must stay out, or it would stand in for a drifting one.
            found = _with_drifts(found, fit.widened(made[:, fit.kept], 0.0), outcomes)
    problems += _shortcomings(found, outcomes)
    for problem in problems:
        warn(problem)
    # Keep the selection's warnings. A refit counts its subjects anew, and has no predictor.
    superseded = ("few_subjects", "predictor_not_converged")
    kept = [
        note for note in doubts([*result.notes, *outcomes.notes]) if note.code not in superseded
    ]
    on_terms = () if layout is None else layout.notes()
    return replace(found, notes=(*kept, *problems, *_remarks(found), *on_terms))


def _indicators(values: Tensor, result: PICResult, layout: TermColumns | None) -> tuple[bool, ...]:
    """Say which columns have two values, or are the product of two that have."""
    # Gaps were filled with the mean.
    is_known = ~values.isclose(result.center[result.used], rtol=1e-6, atol=0)
    columns = zip(result.used, values.T, is_known.T, strict=True)
    has_two = {at: len(column[rows].unique()) == 2 for at, column, rows in columns}
    if layout is None:
        return tuple(has_two.values())
    return tuple(
        column.has_ratio and all(has_two[at] for at in column.factors) for column in layout.columns
    )


def _with_estimates(refit: Refit, fit: Estimates, made: Tensor) -> Refit:
    """Fill in the estimates, their tests, and the bars that the selected terms had to clear."""
    result, inference, every = refit.selection, fit.inference, [*range(len(fit.kept))]
    terms = {name: [at] for at, name in enumerate(refit.names)}
    tests = {}
    if refit.layout is not None:
        terms = refit.layout.tests()
        for name, columns in terms.items():
            places = fit.places(columns)
            covariance = inference.covariance[places][:, places]
            wald = chi_square_test(fit.refits.coef[0, places], covariance)
            tests[name] = TermTest(len(places), *wald, inference.ph_p_value(places))
    roles, was_chosen = hazard_ratios.roles(refit), result.lam > 0 and not refit.held_out
    chosen = {name: at for name, at in terms.items() if was_chosen and roles[at[0]] == "selected"}
    # A column that another repeats has that one's effect in its coefficient, so it has no ratio.
    alike = made.T.corrcoef().view(fit.width, -1).abs() > _SAME
    blank = torch.zeros_like(refit.coef).masked_fill_(alike.sum(dim=-1) > 1, torch.nan)
    ph_p_values = blank.new_tensor([inference.ph_p_value([place]) for place in every])
    return replace(
        refit,
        coef=fit.coef + blank,
        covariance=fit.covariance + torch.outer(blank, blank),
        ph_p_values=fit.widened(ph_p_values) + blank,
        global_ph_p_value=inference.ph_p_value(every),
        is_firth=bool(fit.refits.is_firth),
        stretch=fit.stretch(normal_quantile(refit.level)),
        bars=selective.find_bars(result, fit, chosen),
        tests=tests,
    )


def _with_drifts(refit: Refit, made: Tensor, outcomes: Outcomes) -> Refit:
    """Add the ratios over time of the columns whose hazards are not proportional."""
    every = hazard_ratios.with_ratios(refit)
    if not (drifting := [at for at in every if refit.ph_p_values[at] < DRIFT_LEVEL]):
        return refit
    settings = refit.selection.options["ties"], refit.robust, refit.is_firth
    drifts, quantile = {}, normal_quantile(refit.level)
    found = find_drifts(made, drifting, outcomes, *settings, quantile)
    for at, drift in zip(drifting, found, strict=True):
        usual = torch.column_stack([drift.early, drift.late, drift.curve])
        gaps = usual.new_zeros(usual.shape[1], len(refit.names))
        gaps[:, at] = 1
        wider = selective.contrast_limits(refit.bars, usual, gaps, refit.coef, quantile)
        early, late, curve = wider[:, 0], wider[:, 1], wider[:, 2:]
        drifts[refit.names[at]] = drift._replace(early=early, late=late, curve=curve)
    return replace(refit, drifts=drifts)


def _model(
    result: PICResult,
    layout: TermColumns | None,
    values: Tensor,
    made: Tensor,
    fit: Estimates | None,
    outcomes: Outcomes,
    risk: RiskSets,
) -> PICResult:
    """Turn the fit of the refit's columns into a model that takes the same input as ``result``."""
    coef = made.new_zeros(made.shape[1]) if fit is None else fit.coef.nan_to_num()
    shares = values.new_tensor([1] * len(values) if outcomes.shares is None else outcomes.shares)
    used, shares = result.used, shares / shares.sum()
    center, coef_std, terms = result.center.clone(), torch.zeros_like(result.center), None
    center[used] = shares @ values
    if layout is None:
        coef_std[used] = coef * result.scale[used]
    else:
        terms = layout.fitted(coef, values, shares)
        for term in terms:
            coef_std[term.features] += term.feature_coef_std
    baseline, quantiles = baseline_at((made - shares @ made) @ coef, outcomes, risk)
    is_done, why = fit is None or bool(fit.refits.is_done), "The refit did not converge."
    return PICResult(
        **{name: getattr(result, name) for name in _AS_IN_SELECTION},
        selected=result.selected,
        unpenalized=result.unpenalized,
        center=center,
        used_coef_std=coef_std[used],
        model_terms=terms,
        lam=0.0,
        null=None,
        null_draws=None,
        kkt=0.0 if is_done else torch.nan,
        steps=0,
        status=Status.CONVERGED if is_done else Status.MAX_ITER,
        reason="" if is_done else Note("not_converged", why),
        guarantee=Guarantee.NONE,
        voided_because="this is an unpenalised refit of features chosen before",
        notes=(),
        design=outcomes.design,
        n=outcomes.n_subjects,
        extra_rows=len(outcomes) + outcomes.joined_rows - outcomes.n_subjects,
        events=int(outcomes.event.sum()),
        options={
            **check_options({"lam": 0, "ties": result.options["ties"], "check_data": False}),
            "vouch": result.options.get("vouch"),
        },
        baseline=baseline,
        score_quantiles=quantiles,
        encoding=None if result.encoder is None else result.recipe,
    )


def baseline_at(log_hz: Tensor, outcomes: Outcomes, risk: RiskSets) -> tuple[Baseline, Tensor]:
    """Return the baseline hazard at these log-hazards, and their quantiles."""
    in_order, order = risk.sort(log_hz[None]), risk.order[0].numpy()
    steps = likelihood.log_hazard_steps(risk, likelihood.evaluate(risk, in_order))
    baseline = Baseline.from_steps(outcomes, order, steps[0].numpy())
    return baseline, score_quantiles(in_order[0].numpy(), outcomes, order)


def _shortcomings(refit: Refit, outcomes: Outcomes) -> Iterator[Note]:
    """Yield what a refit warns of."""
    if refit.status != Status.CONVERGED:
        yield Note.of(refit.model.reason).after("There are no hazard ratios or intervals. ")
    elif lost := [refit.names[at] for at in refit.coef.isnan().nonzero()]:
        text = (
            f"There is no hazard ratio for {listed(lost)}: among these subjects each is "
            "constant or follows from other features."
        )
        yield Note("no_hazard_ratio", text, columns=lost)
    if hazard_ratios.has_estimates(refit) and (shortage := subject_shortage(outcomes)):
        text = f"Robust errors from {shortage} tend to be too small, and the intervals too narrow."
        yield Note("few_subjects", text, subjects=outcomes.n_subjects)


def _remarks(refit: Refit) -> Iterator[Note]:
    """Yield what helps to read a refit."""
    events, count = refit.model.events, int(refit.coef.isfinite().sum())
    method = "so the estimates are Firth's, with intervals from the profile likelihood"
    if not refit.names:
        yield Note("empty_model", "The model is empty: it has no hazard ratios.")
    elif events < EVENTS_A_COLUMN * count:
        text = (
            f"With {counted(events, 'event')} for {counted(count, 'feature')}, plain estimates "
            f"tend to be too large and their intervals too narrow{f', {method}' * refit.is_firth}."
        )
        yield Note("few_events_a_feature", text, events=events, features=count)
    elif refit.is_firth:
        text = (
            f"The plain estimate has no finite value, as when no carrier has an event, {method}. "
            "Of a very wide interval, only the limit nearer to 1 says much."
        )
        yield Note("firth", text)
    p_values = hazard_ratios.term_p_values(refit)
    confirmed = (name for name in refit.selection.confirmed_terms if name in refit.bars)
    if near := [name for name in confirmed if p_values[name] > 1 - refit.level]:
        text = (
            f"The interval of the confirmed {listed(near)} reaches no effect: noise seldom gets so "
            "far, but chance may have lifted a tiny effect just past the bar. Its size needs other "
            "subjects."
        )
        yield Note("near_the_bar", text, terms=near)


def _departures(
    result: PICResult, values: Tensor, outcomes: Outcomes, risk: RiskSets, held_out: bool
) -> list[Note]:
    """Say how these data differ from the fit's, where the caller may not know that they do."""
    is_same = _is_training_data(result, values, outcomes, risk)
    if held_out and is_same:
        raise InputError(
            "not_held_out",
            "held_out is True, but these are the subjects that made the selection. Give other "
            "subjects, or use split_refit.",
        )
    if added := [name for name in outcomes.design if name not in result.design]:
        words = " and ".join(DESIGN[name] for name in added)
        text = f"The refit has {words}, but the selection was made without."
        return [Note("design_added", text, added=added)]
    if held_out or is_same:
        return []
    text = (
        "These are not the data that made the selection: the subjects, features, outcomes or "
        "design differ. If they are all new subjects, set held_out=True."
    )
    return [Note("other_subjects", text)]


def _is_training_data(
    result: PICResult, values: Tensor, outcomes: Outcomes, risk: RiskSets
) -> bool:
    """Compare baseline hazards, which depend on every subject but not on their order."""
    if outcomes.n_subjects != result.n or result.baseline is None:
        return False
    _, linear = result.parts()
    used, in_use = result.used, linear.used.tolist()
    standardised = (values - result.center[used]) / result.scale[used]
    log_hz = standardised[:, [*map(used.index, in_use)]] @ linear.coef_std
    for term in linear.bent:
        log_hz += term.log_hazard(values[:, [*map(used.index, term.features)]])
    ours, theirs = baseline_at(log_hz, outcomes, risk)[0], linear.baseline
    # A backbone gives slightly different features when it runs again in other batches.
    return torch.equal(ours.times, theirs.times) and torch.allclose(
        ours.log_cumulative_hazard, theirs.log_cumulative_hazard, rtol=1e-4, atol=1e-4
    )
