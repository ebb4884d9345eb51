"""How well scores and curves fit outcomes.

The AUC and the Brier score come from torchsurv. It casts to float32, so it is given ranks in place
of times and scores. Its C-indices take quadratic time and memory, so those are counted here.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array, in_days, to_array
from torchpic.messages import InputError, Note, listed, warn
from torchpic.metrics import pairs
from torchpic.metrics.checks import check_by_time, check_follow_up, check_grid, check_scores
from torchpic.metrics.curves import censoring_weights
from torchpic.options.checks import check_number

# AUC and Brier score hold several subjects-by-times tables, so a long grid goes in pieces.
_GRID_PIECE = 32
NO_PAIRS = Note(
    "no_pairs",
    "No pair of subjects is comparable: no event is outlived by another subject at risk.",
)


def harrell_c(
    log_hz: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
) -> float:
    """Return the share of comparable pairs in which the earlier event has the higher score.

    A tie in scores counts as half. Two events at one time are not compared, and a subject
    censored at an event's time outlived it. With no comparable pair, it is NaN, with a warning.

    Args:
        log_hz: A risk score for each subject, such as ``result.predict(x)``.
        event: Booleans or 0/1, with 1 for the event.
        time: Durations from 0 up.
        strata: Only subjects of one stratum are compared.
        weight: A pair counts for the product of its case weights.
        entry: An event is compared only with the subjects who had entered before it.
        subject: As in ``fit``. It bears only on the standard error, which ``assess`` gives.

    >>> harrell_c([3.0, 1.0, 2.0, 2.0], [1, 1, 1, 0], [1, 2, 3, 4])
    0.5833333333333334
    """
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    outcomes = check_follow_up(event, time, beside={"log_hz": log_hz}, **design)
    return _warn_if_undefined(pairs.concordance(check_scores(log_hz, outcomes), outcomes))


def uno_c(
    log_hz: ArrayLike, event: ArrayLike, time: ArrayLike, *, tmax: float | None = None
) -> float:
    """Return the concordance with each pair weighted up for censoring.

    Censoring is estimated from these subjects, and taken to be independent of the features.
    With no comparable pair, it is NaN, with a warning.

    Args:
        log_hz: A risk score for each subject.
        event: Booleans or 0/1, with 1 for the event.
        time: Durations from 0 up.
        tmax: Only events before it count. Set it where enough subjects are still followed,
            since late events get large weights.
    """
    outcomes = check_follow_up(event, time, beside={"log_hz": log_hz})
    end = np.inf if tmax is None else check_number("tmax", in_days(np.asarray(tmax)).item(), 0)
    return uno_c_of(check_scores(log_hz, outcomes), outcomes, end)


def uno_c_of(scores: Array, outcomes: Outcomes, tmax: float) -> float:
    """``uno_c`` for checked inputs."""
    weight, _ = censoring_weights(outcomes, np.empty(0))
    weight[outcomes.time >= tmax] = 0
    return _warn_if_undefined(pairs.concordance(scores, outcomes, weight**2))


def time_dependent_auc(
    log_hz: ArrayLike, event: ArrayLike, time: ArrayLike, times: ArrayLike
) -> Tensor:
    """Return the cumulative/dynamic AUC at each of the times, weighted for censoring.

    It is the chance that a subject with an event by then has a higher score than one without.
    At a time with no event yet, or nobody left, it is NaN, with a warning.

    Args:
        log_hz: A risk score for each subject, or for each subject and time.
        event: Booleans or 0/1, with 1 for the event.
        time: Durations from 0 up.
        times: Where to assess.
    """
    outcomes, grid = check_follow_up(event, time, beside={"log_hz": log_hz}), check_grid(times)
    if to_array(log_hz).shape[1:] in ((), (1,)):
        return auc_of(check_scores(log_hz, outcomes), outcomes, grid)
    return auc_of(check_by_time("log_hz", log_hz, outcomes, grid), outcomes, grid)


def auc_of(scores: Array, outcomes: Outcomes, grid: Array) -> Tensor:
    """``time_dependent_auc`` for checked inputs."""
    from torchsurv.metrics.auc import Auc

    ranks = np.apply_along_axis(_score_ranks, 0, scores.reshape(len(outcomes), -1))
    by_time = np.broadcast_to(ranks, (len(ranks), len(grid)))
    first_event = outcomes.time[outcomes.event].astype(np.float64).min(initial=np.inf)
    defined = (grid >= first_event) & (grid < outcomes.time.max())
    why = "The AUC needs an event by then and a subject followed for longer"
    return _over_grid(Auc(), by_time, outcomes, grid, defined, why)


def brier_score(survival: ArrayLike, event: ArrayLike, time: ArrayLike, times: ArrayLike) -> Tensor:
    """Return the mean squared error of predicted survival at each time, weighted for censoring.

    From the time when the last subject was censored it is NaN, with a warning.

    Args:
        survival: Chances of surviving, as from ``result.predict_survival(x, times)``.
        event: Booleans or 0/1, with 1 for the event.
        time: Durations from 0 up.
        times: The times of the columns of ``survival``.
    """
    outcomes, grid = check_follow_up(event, time, beside={"survival": survival}), check_grid(times)
    chances = check_by_time("survival", survival, outcomes, grid)
    if chances.min() < 0 or chances.max() > 1:
        raise InputError(
            "bad_value",
            f"survival runs from {chances.min():.3g} to {chances.max():.3g}. Give chances between "
            "0 and 1, as predict_survival does.",
            argument="survival",
        )
    return brier_score_of(chances, outcomes, grid)


def brier_score_of(chances: Array, outcomes: Outcomes, grid: Array) -> Tensor:
    """``brier_score`` for checked inputs."""
    from torchsurv.metrics.brier_score import BrierScore

    defined = censoring_weights(outcomes, grid)[1] > 0
    why = "The Brier score is unknown once follow-up has ended"
    return _over_grid(BrierScore(), chances, outcomes, grid, defined, why)


def integrated_brier_score(
    survival: ArrayLike, event: ArrayLike, time: ArrayLike, times: ArrayLike
) -> float:
    """Average ``brier_score`` from the first of the times to the last, by the trapezoid rule."""
    grid = check_grid(times)
    if np.ptp(grid) == 0:
        raise InputError(
            "bad_value",
            f"times holds only {grid[0]:g}. Give at least two, or use brier_score.",
            argument="times",
        )
    return average_over(grid, brier_score(survival, event, time, grid))


def average_over(grid: Array, values: Tensor) -> float:
    """Average a curve over its grid, in real time. torchsurv would integrate over the ranks."""
    if len(grid) == 1:
        return float(values[0])
    times, order = torch.from_numpy(grid).sort()
    return float(torch.trapezoid(values[order], times) / (times[-1] - times[0]))


def _over_grid(
    metric: Any, by_time: Array, outcomes: Outcomes, grid: Array, defined: Array, why: str
) -> Tensor:
    """Run a torchsurv metric on the times where it is defined."""
    if not defined.all():
        shown = listed([f"{moment:g}" for moment in grid[~defined]])
        text = f"{why}, so it is NaN at the times {shown}."
        warn(Note("metric_undefined", text, times=grid[~defined].tolist()))
    ranks = np.unique(np.r_[outcomes.time, grid], return_inverse=True)[1].astype(np.float64)
    ranked, ranked_grid = np.split(ranks, [len(outcomes)])
    weight, grid_weight = censoring_weights(outcomes, grid)
    values = np.full(len(grid), np.nan)
    pending = np.flatnonzero(defined)
    # torchsurv refuses outcomes with no event. An event of weight 0 changes nothing.
    weight = weight * outcomes.event
    event = outcomes.event if outcomes.event.any() else ~outcomes.event
    while len(pending):
        # It also wants its grid ascending and free of repeats.
        piece = pending[np.unique(grid[pending], return_index=True)[1][:_GRID_PIECE]]
        names = "estimate", "event", "time", "weight", "new_time", "weight_new_time"
        given = by_time[:, piece], event, ranked, weight, ranked_grid[piece], grid_weight[piece]
        tensors = (torch.from_numpy(np.array(part)) for part in given)
        values[piece] = metric(**dict(zip(names, tensors, strict=True)), instate=False)
        pending = np.setdiff1d(pending, piece)
    return torch.from_numpy(values)


def _score_ranks(scores: Array) -> Array:
    distinct, place = np.unique(scores, return_inverse=True)
    ranks: Array = np.cumsum(np.diff(distinct, prepend=distinct[0]) > pairs.TIED_SCORES)[place]
    return ranks.astype(np.float64)


def _warn_if_undefined(index: float) -> float:
    if np.isnan(index):
        warn(NO_PAIRS.after("The C-index is NaN. "))
    return index
