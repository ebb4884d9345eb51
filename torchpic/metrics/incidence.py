"""Cumulative incidence as it was observed."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpic.inputs.causes import Cause, Causes, Endings, check_endings
from torchpic.inputs.clusters import are_at_risk_together
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import Outcomes
from torchpic.metrics.curves import curve_of, normal_quantile, value_at


@dataclass(frozen=True, kw_only=True, eq=False)
class Incidence:
    """One cause's cumulative incidence, at each distinct time of an event or a censoring.

    Attributes:
        times: Those times, ascending.
        incidence: The chance of having failed by this cause by each.
        se: Its standard error, of Greenwood's kind; NaN under unequal weights, and where a
            subject is at risk in several rows at once.
        lower: The pointwise interval, on the log-log scale.
        upper: Its other end.
    """

    times: Tensor
    incidence: Tensor
    se: Tensor
    lower: Tensor
    upper: Tensor

    def at(self, times: ArrayLike) -> Tensor:
        """Return the incidence at these times: 0 before the first event, flat after the last."""
        return value_at(self.times, self.incidence, times, before=0)


def aalen_johansen(
    cause: ArrayLike,
    time: ArrayLike,
    *,
    causes: Causes | None = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    level: float = 0.95,
) -> dict[Cause, Incidence]:
    """Estimate one group's incidence of each cause. The arguments are as in ``fit_competing``.

    >>> aalen_johansen([1, 0, 2, 1], [1, 2, 3, 4])[1].incidence.tolist()
    [0.25, 0.25, 0.25, 0.625]
    """
    design = {"weight": weight, "entry": entry, "subject": subject}
    endings, outcomes = check_endings(cause, time, causes, **design)
    return {name: incidence_of(name, endings, outcomes, level) for name in endings.causes}


def incidence_of(
    cause: Cause, endings: Endings, outcomes: Outcomes, level: float = 0.95
) -> Incidence:
    """``aalen_johansen`` for one cause and checked outcomes, whose strata are pooled."""
    pooled = replace(outcomes, subject=None)
    overall = curve_of(pooled)
    at_risk, ended = overall.at_risk, overall.events
    hazard = curve_of(endings.of(cause, pooled)).events / at_risk
    free = torch.nn.functional.pad(overall.survival, (1, 0), value=1)[:-1]
    found = (free * hazard).cumsum(dim=0)
    # The delta method sums, over the steps so far, a quadratic in the incidence since each.
    square = torch.where(at_risk > ended, ended / (at_risk * (at_risk - ended)), 0)
    linear = free * hazard / at_risk
    constant = free * linear * (1 - hazard) + found * (found * square + 2 * linear)
    variance = (
        found.square() * square.cumsum(dim=0)
        - 2 * found * (found * square + linear).cumsum(dim=0)
        + constant.cumsum(dim=0)
    )
    se = (variance.clamp(min=0) * float(np.max(outcomes.case_weights))).sqrt()
    weights = outcomes.case_weights[outcomes.case_weights > 0]
    if np.ptp(weights) or are_at_risk_together(outcomes):
        se.fill_(torch.nan)
    spread = torch.where(
        (se == 0) | (found >= 1), 0, normal_quantile(level) * se / -(found * found.log())
    )
    lower, upper = (found ** (sign * spread).exp() for sign in (1, -1))
    lower[se.isnan()] = upper[se.isnan()] = torch.nan
    return Incidence(times=overall.times, incidence=found, se=se, lower=lower, upper=upper)
