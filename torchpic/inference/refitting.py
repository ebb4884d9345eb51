"""The unpenalised refit: on the subjects that made the selection, or on others."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from torchpic.core import likelihood
from torchpic.core.risksets import RiskSets
from torchpic.fitting.batch import fit_batch
from torchpic.fitting.problems import build_risk_sets
from torchpic.fitting.resampling import stratified_subsets
from torchpic.fitting.single import Fitting, exactly
from torchpic.inference.covariance import infer
from torchpic.inference.hazard_ratios import Refit
from torchpic.inputs.features import ArrayLike, check_features
from torchpic.inputs.outcomes import (
    Array,
    Outcomes,
    as_vector,
    check_outcomes,
    check_same_order,
)
from torchpic.messages import PICWarning, listed
from torchpic.options.checks import check_number
from torchpic.options.fit import FitKeywords, FitOptions
from torchpic.results.baseline import Baseline
from torchpic.results.new_data import used_columns
from torchpic.results.result import PICResult, Status

_CPU = torch.device("cpu")
_DESIGN_WORDS = {"strata": "strata", "weight": "case weights", "entry": "late entry"}
_LEAST_EVENTS = 5
_EVENTS_A_FEATURE = 10


def refit(
    result: PICResult,
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    held_out: bool = False,
    level: float = 0.95,
) -> Refit:
    """Fit the selected features and the unpenalised covariates again, with no penalty.

    On the subjects that made the selection the intervals are optimistic; see ``split_refit``.

    Args:
        result: The fit that chose the features. Its rule for ties is kept.
        x: The subjects' features, as ``result.predict`` takes them.
        event: Booleans or 0/1, with 1 for the event.
        time: Durations from 0 up.
        strata: Needed if the fit had strata.
        weight: Needed if the fit had weights. Standard errors are then robust.
        entry: Needed if the fit had late entry.
        held_out: Says that none of these subjects played a part in the selection.
        level: The level of the intervals.

    >>> from torchpic import fit
    >>> from torchpic.data import load_cohort
    >>> pbc = load_cohort("pbc")
    >>> data = pbc.features, pbc.event, pbc.time
    >>> refit(fit(*data), *data).to_frame()["hr_per_sd"].round(2).tolist()
    [1.35, 1.3, 1.61, 0.74, 1.36, 1.46]
    """
    level = check_number("level", level, 0, 1)
    if result.baseline is None:
        raise ValueError(f"This problem was not fitted, so it has no refit. {result.reason}")
    check_design_given(result, strata=strata, weight=weight, entry=entry)
    values = used_columns(x, result.names, result.used, result.named, result.encoding)
    vectors = _vectors(x, len(values), event, time, strata, weight, entry)
    return _refit(result, values, check_outcomes(**vectors), held_out, level)


def split_refit(
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    *,
    refit_share: float = 0.5,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    feature_names: Sequence[str] | None = None,
    level: float = 0.95,
    lam: float | None = None,
    **options: Unpack[FitKeywords],
) -> Refit:
    """Select on some subjects and refit on the others, for intervals that selection cannot bias.

    The split is random, stratified on the event, and fixed by ``seed``. ``refit_share`` is the
    share of the subjects kept for the refit, and the other arguments are those of ``fit`` and
    ``refit``. The answer's ``selection`` is the first part's result, and ``rows`` the second part.
    """
    share = check_number("refit_share", refit_share, 0, 1)
    level = check_number("level", level, 0, 1)
    seed = FitOptions.from_keywords(lam=lam, **options).seed
    length = check_features(x, feature_names).source.shape[0]
    vectors = _vectors(x, length, event, time, strata, weight, entry)
    selecting, refitting = _split(check_outcomes(**vectors), share, seed)
    with warnings.catch_warnings():
        # The batch's warning only counts; the result's own reason says more.
        warnings.simplefilter("ignore", PICWarning)
        (result,) = fit_batch(
            x,
            vectors["event"],
            vectors["time"],
            np.isin(np.arange(length), selecting)[None],
            strata=vectors.get("strata"),
            weight=vectors.get("weight"),
            entry=vectors.get("entry"),
            feature_names=feature_names,
            lam=lam,
            progress=False,
            **options,
        )
    if result.baseline is None:
        raise ValueError(result.reason)
    if result.status != Status.CONVERGED:
        warnings.warn(result.reason, PICWarning, stacklevel=2)
    values = used_columns(x, result.names, result.used, named=False)
    found = _refit(result, values, check_outcomes(**vectors, rows=refitting), True, level)
    return replace(found, rows=refitting.tolist())


def check_design_given(result: PICResult, **design: ArrayLike) -> None:
    """Refuse to go on without the strata, weights or entry times that the fit had."""
    if missing := [name for name in design if design[name] is None and name in result.design]:
        raise ValueError(
            f"The model was fitted with {' and '.join(_DESIGN_WORDS[name] for name in missing)}, "
            f"and leaving that out would change it. Give {' and '.join(f'{m}=' for m in missing)}."
        )


def _vectors(x: ArrayLike, length: int, *values: ArrayLike) -> dict[str, Array]:
    named = zip(("event", "time", *_DESIGN_WORDS), values, strict=True)
    given = {name: v for name, v in named if v is not None or name not in _DESIGN_WORDS}
    check_same_order(x, **given)
    return {name: as_vector(name, vector, length) for name, vector in given.items()}


def _split(outcomes: Outcomes, share: float, seed: int) -> tuple[Array, Array]:
    """Return the rows that select, and those that refit."""
    (aside,) = stratified_subsets(outcomes.event, 1, share, seed)
    events = [int(outcomes.event[part].sum()) for part in (~aside, aside)]
    if min(events) < _LEAST_EVENTS:
        raise ValueError(
            f"refit_share is {share:g}, which leaves {events[0]} events to select on and "
            f"{events[1]} to refit on; each part needs {_LEAST_EVENTS}. Move it towards 0.5, or "
            "use fit and refit on all subjects."
        )
    rows = np.arange(len(outcomes)) if outcomes.rows is None else outcomes.rows
    return rows[~aside], rows[aside]


def _refit(
    result: PICResult, values: Tensor, outcomes: Outcomes, held_out: bool, level: float
) -> Refit:
    if outcomes.rows is not None:
        values = values[torch.from_numpy(outcomes.rows)]
    names = tuple(result.names[position] for position in result.used)
    with exactly(_CPU):
        risk, _ = build_risk_sets([outcomes], result.options["ties"], _CPU)
        problems = _departures(result, values, outcomes, risk, held_out)
        narrow = _maximise(values, names, outcomes, result.options["ties"])
        coef, ph_p_values = values.new_full((2, len(names)), torch.nan)
        covariance, global_p = torch.outer(coef, coef), float("nan")
        # A coefficient of exactly 0 is an estimate too, so this is not the model's own list.
        free = [at for at in range(len(names)) if narrow.scale[at] > 0 and at not in narrow.repeats]
        if narrow.status != Status.CONVERGED:
            problems.append(_why_no_estimates(narrow))
        elif free:
            scale, index = narrow.scale[free], torch.tensor(free, device=_CPU)
            standardised = (values[:, free] - narrow.center[free]) / scale
            found = infer(risk, outcomes, standardised, narrow.coef_std[free])
            coef[free], ph_p_values[free] = narrow.coef[free], found.ph_p_values
            covariance[index[:, None], index] = found.covariance / torch.outer(scale, scale)
            global_p = found.global_ph_p_value
    # The column that stands in for its repeats carries their effects too.
    if lost := sorted({*range(len(names))} - {*free} | {*narrow.repeats.values()}):
        coef[lost] = ph_p_values[lost] = covariance[lost] = covariance[:, lost] = torch.nan
        problems.append(
            f"There is no hazard ratio for {listed([names[at] for at in lost])}: among these "
            "subjects each is constant or repeats another feature."
        )
    for problem in problems:
        warnings.warn(problem, PICWarning, stacklevel=3)
    return Refit(
        selection=result,
        model=_widen(narrow, result),
        names=names,
        coef=coef,
        covariance=covariance,
        robust=outcomes.weight is not None,
        level=level,
        ph_p_values=ph_p_values,
        global_ph_p_value=global_p,
        held_out=bool(held_out),
        notes=(*problems, *_remarks(coef, narrow.events)),
    )


def _maximise(values: Tensor, names: tuple[str, ...], outcomes: Outcomes, ties: str) -> PICResult:
    """Fit these columns alone. For an empty model, one constant column gives the baseline."""
    labels = outcomes.strata_labels
    codes = np.zeros(len(outcomes), dtype=np.int64) if outcomes.strata is None else outcomes.strata
    fitting = Fitting(
        values if names else values.new_zeros(len(values), 1),
        outcomes.event,
        outcomes.time,
        FitOptions(lam=0, ties=ties),
        feature_names=names or None,
        strata=None if labels is None else np.array(labels)[codes],
        weight=outcomes.weight,
        entry=outcomes.entry,
    )
    while not fitting.done:
        fitting.step()
    return fitting.results()[0]


def _remarks(coef: Tensor, events: int) -> list[str]:
    if not len(coef):
        return ["The model is empty: it has no hazard ratios."]
    if events >= _EVENTS_A_FEATURE * (count := int(coef.isfinite().sum())):
        return []
    return [
        f"With {events:,} events for {count:,} feature{'s' * (count > 1)}, the estimates tend to "
        "be too large and the intervals too narrow."
    ]


def _why_no_estimates(narrow: PICResult) -> str:
    # The fit's own remedies, another penalty or more steps, are not open to a refit.
    cause = narrow.reason.partition(", or use penalty=")[0].removesuffix(" Raise max_iter.")
    return f"The refit gives no hazard ratios or intervals. {cause.rstrip('.')}."


def _widen(narrow: PICResult, result: PICResult) -> PICResult:
    """Put a fit of the used columns back among all features, so that it takes the same input."""
    kept = [result.used[at] for at in narrow.used]
    center = result.center.clone()
    center[kept] = narrow.center[narrow.used]
    widened = replace(
        narrow,
        names=result.names,
        named=result.named,
        selected=[position for position in kept if position in result.selected],
        unpenalized=[position for position in kept if position in result.unpenalized],
        center=center,
        scale=result.scale,
        used_coef_std=narrow.coef[narrow.used] * result.scale[kept],
        scores=result.scores,
        repeats=result.repeats,
        notes=narrow.notes if result.used else (),
        encoding=result.encoding,
        backbone=result.backbone,
    )
    return widened.without_guarantee("this is an unpenalised refit of features chosen before")


def _departures(
    result: PICResult, values: Tensor, outcomes: Outcomes, risk: RiskSets, held_out: bool
) -> list[str]:
    """Say how these data differ from the fit's, where the caller may not know that they do."""
    is_same = _is_training_data(result, values, outcomes, risk)
    if held_out and is_same:
        raise ValueError(
            "held_out is True, but these are the subjects that made the selection. Give other "
            "subjects, or use split_refit."
        )
    present = [name for name in _DESIGN_WORDS if getattr(outcomes, name) is not None]
    if added := [_DESIGN_WORDS[name] for name in present if name not in result.design]:
        return [f"The refit has {' and '.join(added)}, but the selection was made without."]
    if held_out or is_same:
        return []
    return [
        "These are not the data that made the selection: the subjects, features, outcomes or "
        "design differ. If they are all new subjects, set held_out=True."
    ]


def _is_training_data(
    result: PICResult, values: Tensor, outcomes: Outcomes, risk: RiskSets
) -> bool:
    """Tell by the baseline hazard, which depends on every subject, but not on their order."""
    if len(outcomes) != result.n or result.baseline is None:
        return False
    used = result.used
    log_hz = ((values - result.center[used]) / result.scale[used]) @ result.used_coef_std
    steps = likelihood.log_hazard_steps(risk, likelihood.evaluate(risk, risk.sort(log_hz[None])))
    ours = Baseline.from_steps(outcomes, risk.order[0].numpy(), steps[0].numpy())
    theirs = result.baseline
    # The margin lets through features that a backbone computed again in other batches.
    return torch.equal(ours.times, theirs.times) and torch.allclose(
        ours.log_cumulative_hazard, theirs.log_cumulative_hazard, rtol=1e-4, atol=1e-4
    )
