"""Kaplan–Meier curves, of survival and of censoring."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from torchpic.inputs.clusters import are_ends, are_episodes
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.metrics.checks import check_follow_up, check_grid
from torchpic.options.checks import check_number


@dataclass(frozen=True, kw_only=True, eq=False)
class KaplanMeier:
    """A survival curve, at each distinct time of an event or a censoring.

    Attributes:
        times: Those times, ascending.
        survival: The chance of surviving past each.
        lower: The pointwise interval, from Greenwood's variance on the log-log scale. It is NaN
            under unequal weights, where that variance does not hold, and where survival is 0.
            With ``subject`` the variance is the robust one, which holds under weights too.
        upper: Its other end.
        at_risk: The number at risk, weighted.
        events: The number of events, weighted.
        censored: The number censored, weighted. An episode that runs on into its subject's next
            is not.
    """

    times: Tensor
    survival: Tensor
    lower: Tensor
    upper: Tensor
    at_risk: Tensor
    events: Tensor
    censored: Tensor

    @property
    def median(self) -> float:
        """The first time at which survival is at most a half; infinite if it never is."""
        reached = self.times[self.survival <= 0.5 + 1e-12]
        return float(reached[0]) if len(reached) else float("inf")

    def at(self, times: ArrayLike) -> Tensor:
        """Return survival at these times: 1 before the first event, and flat after the last."""
        return value_at(self.times, self.survival, times, before=1)


def kaplan_meier(
    event: ArrayLike,
    time: ArrayLike,
    *,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    level: float = 0.95,
) -> KaplanMeier:
    """Estimate one group's survival curve, with case weights and late entry if given.

    With ``subject``, the interval allows for rows that are not independent, and for weights.

    >>> kaplan_meier([1, 0, 1, 1], [1, 2, 3, 4]).survival.tolist()
    [0.75, 0.75, 0.375, 0.0]
    """
    design = {"weight": weight, "entry": entry, "subject": subject}
    return curve_of(check_follow_up(event, time, **design), level)


def curve_of(outcomes: Outcomes, level: float = 0.95) -> KaplanMeier:
    """``kaplan_meier`` for checked outcomes, whose strata are pooled."""
    quantile = normal_quantile(level)
    times, at_risk, events, censored = _counts(outcomes)
    survival = np.cumprod(1 - events / at_risk)
    weights = outcomes.case_weights
    if are_episodes(outcomes):
        leaves = are_ends(outcomes) & ~outcomes.event & (weights > 0)
        place = np.searchsorted(times, outcomes.time[leaves])
        censored = np.bincount(place, weights[leaves], len(times))
    unit = weights.max() if np.ptp(weights[weights > 0]) == 0 else np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = unit * np.cumsum(events / (at_risk * (at_risk - events)))
        if outcomes.subject is not None:
            variance = _robust_variance(outcomes.take(weights > 0), times, at_risk, events)
        spread = np.where(variance == 0, 0, quantile * np.sqrt(variance) / -np.log(survival))
        spread = np.where(survival > 0, spread, np.nan)
        lower, upper = (np.exp(np.log(survival) * np.exp(s * spread)) for s in (1, -1))
    columns = {"times": times, "survival": survival, "lower": lower, "upper": upper}
    columns |= {"at_risk": at_risk, "events": events, "censored": censored}
    return KaplanMeier(**{k: torch.from_numpy(v.astype(np.float64)) for k, v in columns.items()})


def value_at(steps: Tensor, values: Tensor, times: ArrayLike, before: float) -> Tensor:
    """Read a curve that is ``before`` until its first step, and flat after its last."""
    place = torch.searchsorted(steps, torch.from_numpy(check_grid(times)), right=True)
    return torch.nn.functional.pad(values, (1, 0), value=before)[place]


def _robust_variance(outcomes: Outcomes, times: Array, at_risk: Array, events: Array) -> Array:
    """Return the variance of log survival by the infinitesimal jackknife over subjects.

    Between two of its entries or exits, a subject's influence is a level, less its weight at risk
    times a curve that all share. So three running sums give the sum of squares at every time.
    """
    assert outcomes.subject is not None
    step = np.divide(1, at_risk - events, out=np.zeros_like(events), where=at_risk > events)
    curve, weight = np.r_[0, np.cumsum(step * events / at_risk)], outcomes.case_weights
    last = np.searchsorted(times, outcomes.time)
    first = 0 * last if outcomes.entry is None else np.searchsorted(times, outcomes.entry, "right")
    place, subject = np.r_[first, last], np.tile(outcomes.subject, 2)
    leaving = outcomes.event * step[last] - curve[last + 1]
    order = np.lexsort([place, subject])
    changes = np.stack([np.r_[weight * curve[first], weight * leaving], np.r_[weight, -weight]])
    after, subject = changes[:, order].cumsum(axis=1), subject[order]
    before = after - changes[:, order]
    origin = before[:, np.searchsorted(subject, subject)]
    (level, held), (old_level, old_held) = after - origin, before - origin
    growth = level**2 - old_level**2, level * held - old_level * old_held, held**2 - old_held**2
    levels, both, helds = (
        np.bincount(place[order], change, len(times)).cumsum() for change in growth
    )
    variance: Array = (levels - 2 * curve[1:] * both + curve[1:] ** 2 * helds).clip(0)
    return variance


def normal_quantile(level: float) -> float:
    """Return how many standard errors a two-sided interval at this level reaches."""
    return NormalDist().inv_cdf((1 + check_number("level", level, 0, 1)) / 2)


def censoring_weights(outcomes: Outcomes, grid: Array) -> tuple[Array, Array]:
    """Return 1 over the chance of being uncensored: up to each subject's time, and past the grid's.

    An event is seen if censoring comes no sooner, so its weight takes the curve just before it.
    Where nobody is left uncensored, the weight is 0.
    """
    times, at_risk, events, censored = _counts(outcomes)
    uncensored = np.r_[1, np.cumprod(1 - censored / np.maximum(at_risk - events, 1))]
    weight = np.divide(1, uncensored, out=np.zeros_like(uncensored), where=uncensored > 0)
    return weight[times.searchsorted(outcomes.time)], weight[times.searchsorted(grid, "right")]


def _counts(outcomes: Outcomes) -> tuple[Array, Array, Array, Array]:
    weight = outcomes.case_weights
    kept = weight > 0
    weight, event = weight[kept], outcomes.event[kept]
    times, place = np.unique(outcomes.time[kept], return_inverse=True)
    events, censored = (np.bincount(place, weight * kind) for kind in (event, ~event))
    at_risk = (events + censored)[::-1].cumsum()[::-1]
    if outcomes.entry is not None:
        joins = np.searchsorted(times, outcomes.entry[kept], side="right")
        waiting = np.bincount(joins, weight, len(times) + 1)[::-1].cumsum()[::-1][1:]
        # The floor keeps rounding from leaving fewer at risk than leave.
        at_risk = np.maximum(at_risk - waiting, events + censored)
    return times, at_risk, events, censored
