"""The unpenalised refit: on the subjects that made the selection, or on others."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor

from torchpic.checks.policy import doubts
from torchpic.checks.rows import checked_rows
from torchpic.core import likelihood
from torchpic.core.risksets import RiskSets
from torchpic.fitting.categories import weak_prior
from torchpic.fitting.frames import check_fit
from torchpic.fitting.problems import Problem, build_risk_sets
from torchpic.fitting.resampling import subject_subsets
from torchpic.fitting.stepping import Fitting, exactly
from torchpic.inference.covariance import Inference, chi_square_test, infer
from torchpic.inference.hazard_ratios import Refit, TermTest
from torchpic.inference.term_columns import TermColumns
from torchpic.inputs.clusters import subject_shortage
from torchpic.inputs.features import ArrayLike, check_features
from torchpic.inputs.outcomes import DESIGN, Outcomes
from torchpic.messages import InputError, Note, counted, listed, warn
from torchpic.options.checks import check_number
from torchpic.options.declaring import takes_options
from torchpic.options.fit import FitOptions, check_options
from torchpic.results.baseline import Baseline
from torchpic.results.new_data import model_columns, regrouped
from torchpic.results.record import Status
from torchpic.results.result import PICResult

_CPU = torch.device("cpu")
_LEAST_EVENTS = 5
_EVENTS_A_FEATURE = 10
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
    """Fit the selected features and the unpenalised covariates again, with no penalty.

    On the subjects that made the selection the intervals are optimistic; see ``split_refit``.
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
    names = tuple(result.names[position] for position in result.used)
    covariates, made = [result.used.index(column) for column in result.unpenalized], values
    if layout is not None:
        names, made = tuple(column.name for column in layout.columns), layout.made_from(values)
        covariates = layout.covariates(made)
    tests = dict.fromkeys(() if layout is None else layout.tests(), TermTest())
    with exactly(_CPU):
        risk, _ = build_risk_sets([outcomes], result.options["ties"], _CPU)
        problems = _departures(result, values, outcomes, risk, held_out)
        narrow = _maximise(made, names, covariates, outcomes, result.options["ties"])
        held = list(narrow.held_finite)
        coef, ph_p_values = values.new_full((2, len(names)), torch.nan)
        covariance, global_p = torch.outer(coef, coef), float("nan")
        # Not narrow.used, which leaves out a coefficient that is estimated at exactly 0.
        free = [at for at in range(len(names)) if narrow.scale[at] > 0 and at not in narrow.repeats]
        if narrow.status != Status.CONVERGED:
            problems.append(_why_no_estimates(narrow))
        elif free:
            scale, index = narrow.scale[free], torch.tensor(free, device=_CPU)
            standardised = (made[:, free] - narrow.center[free]) / scale
            is_held = scale.new_tensor([names[at] in held for at in free])
            prior = weak_prior(standardised.T) * is_held
            found = infer(risk, outcomes, standardised, narrow.coef_std[free], prior, robust)
            coef[free] = narrow.coef[free]
            ph_p_values[free] = coef.new_tensor([found.ph_p_value([at]) for at in range(len(free))])
            covariance[index[:, None], index] = found.covariance / torch.outer(scale, scale)
            global_p = found.ph_p_value([*range(len(free))])
            if layout is not None:
                tests = _test_terms(layout, free, narrow.coef_std[free], found)
    # A column that others repeat has their effects in its coefficient, so it has no ratio either.
    if lost := sorted({*range(len(names))} - {*free} | {*narrow.repeats.values()}):
        columns = [names[at] for at in lost]
        text = (
            f"There is no hazard ratio for {listed(columns)}: among these subjects each is "
            "constant or repeats another feature."
        )
        problems.append(Note("no_hazard_ratio", text, columns=columns))
    if held:
        text = f"There is no hazard ratio for {listed(held)}: a category has one outcome only."
        problems.append(Note("no_hazard_ratio", text, columns=held))
    lost += map(names.index, held)
    coef[lost] = ph_p_values[lost] = covariance[lost] = covariance[:, lost] = torch.nan
    if free and (shortage := subject_shortage(outcomes)):
        text = f"Robust errors from {shortage} tend to be too small, and the intervals too narrow."
        problems.append(Note("few_subjects", text, subjects=outcomes.n_subjects))
    for problem in problems:
        warn(problem)
    # Keep the selection's warnings. A refit counts its subjects anew, and has no predictor.
    superseded = ("few_subjects", "predictor_not_converged")
    kept = [
        note for note in doubts([*result.notes, *outcomes.notes]) if note.code not in superseded
    ]
    on_terms = () if layout is None else layout.notes()
    return Refit(
        selection=result,
        model=_among_all_features(narrow, result, layout, values, outcomes),
        names=names,
        coef=coef,
        covariance=covariance,
        robust=robust,
        level=level,
        ph_p_values=ph_p_values,
        global_ph_p_value=global_p,
        held_out=bool(held_out),
        notes=(*kept, *problems, *_remarks(coef, narrow.events), *on_terms),
        layout=layout,
        tests=tests,
    )


def _test_terms(
    layout: TermColumns, free: list[int], coef: Tensor, found: Inference
) -> dict[str, TermTest]:
    """Test each term's columns together. ``free`` lists the columns that were estimated."""
    tests = {}
    for name, columns in layout.tests().items():
        places = [free.index(at) for at in columns if at in free]
        wald = chi_square_test(coef[places], found.covariance[places][:, places])
        tests[name] = TermTest(len(places), *wald, found.ph_p_value(places))
    return tests


def _maximise(
    values: Tensor, names: tuple[str, ...], covariates: list[int], outcomes: Outcomes, ties: str
) -> PICResult:
    """Fit these columns alone. For an empty model, one constant column gives the baseline."""
    features = check_features(values if names else values.new_zeros(len(values), 1), names or None)
    options = check_options({"lam": 0, "ties": ties, "check_data": False})
    problem = Problem(
        features, replace(outcomes, rows=None, zero_weights=0, notes=()), [], 0.0, None
    )
    try:
        return Fitting(replace(problem, unpenalized=covariates), options).run().results()[0]
    except InputError:
        # A constant covariate is refused. As a plain column it only goes without a ratio.
        return Fitting(problem, options).run().results()[0]


def _among_all_features(
    narrow: PICResult,
    result: PICResult,
    layout: TermColumns | None,
    values: Tensor,
    outcomes: Outcomes,
) -> PICResult:
    """Turn the fit of the refit's columns into a model that takes the same input as ``result``."""
    center, coef_std, terms = result.center.clone(), torch.zeros_like(result.center), None
    if layout is None:
        kept = [result.used[at] for at in narrow.used]
        center[kept] = narrow.center[narrow.used]
        coef_std[kept] = narrow.coef[narrow.used] * result.scale[kept]
    else:
        shares = values.new_tensor(
            [1] * len(values) if outcomes.shares is None else outcomes.shares
        )
        kept, shares = result.used, shares / shares.sum()
        center[kept], terms = shares @ values, layout.fitted(narrow.coef, values, shares)
        for term in terms:
            coef_std[term.features] += term.feature_coef_std
    widened = replace(
        narrow,
        **{name: getattr(result, name) for name in _AS_IN_SELECTION},
        selected=[position for position in kept if position in result.selected],
        unpenalized=[position for position in kept if position in result.unpenalized],
        center=center,
        used_coef_std=coef_std[kept],
        model_terms=terms,
        options=narrow.options | {"vouch": result.options.get("vouch")},
        notes=narrow.notes if result.used else (),
        encoding=None if result.encoder is None else result.recipe,
        covariates_alone=None,
    )
    return widened.without_guarantee("this is an unpenalised refit of features chosen before")


def _remarks(coef: Tensor, events: int) -> list[Note]:
    if not len(coef):
        return [Note("empty_model", "The model is empty: it has no hazard ratios.")]
    if events >= _EVENTS_A_FEATURE * (count := int(coef.isfinite().sum())):
        return []
    text = (
        f"With {events:,} events for {counted(count, 'feature')}, the estimates tend to "
        "be too large and the intervals too narrow."
    )
    return [Note("few_events_a_feature", text, events=events, features=count)]


def _why_no_estimates(narrow: PICResult) -> Note:
    cause = Note.of(narrow.reason)
    if narrow.status == Status.MAX_ITER:
        # The fit's message advises more steps, for which a refit has no option.
        cause = Note(cause.code, f"It was not done after {narrow.steps} steps.", **cause.fields)
    return cause.after("The refit gives no hazard ratios or intervals. ")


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
    used = result.used
    log_hz = ((values - result.center[used]) / result.scale[used]) @ result.used_coef_std
    for term in result.bent:
        log_hz += term.log_hazard(values[:, [*map(used.index, term.features)]])
    steps = likelihood.log_hazard_steps(risk, likelihood.evaluate(risk, risk.sort(log_hz[None])))
    ours = Baseline.from_steps(outcomes, risk.order[0].numpy(), steps[0].numpy())
    theirs = result.baseline
    # A backbone gives slightly different features when it runs again in other batches.
    return torch.equal(ours.times, theirs.times) and torch.allclose(
        ours.log_cumulative_hazard, theirs.log_cumulative_hazard, rtol=1e-4, atol=1e-4
    )
