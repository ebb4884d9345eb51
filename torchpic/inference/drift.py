"""The hazard ratio over time, for features whose hazards are not proportional.

The follow-up is cut into periods, and the refit is repeated on those episodes with coefficients
that may change between them. The other features keep one coefficient each.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpic.inference.estimates import Estimates, usual_limits
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array

# A feature's hazards count as not proportional if its test gives less than this.
DRIFT_LEVEL = 0.05
# A curve is a polynomial in the rank of time, over periods with equally many events.
_PERIODS = 8
_DEGREE = 2


class Drift(NamedTuple):
    """One feature's log hazard ratio per unit over time. Each comes with its two limits.

    Attributes:
        cut: The median event time.
        early: The ratio up to and including that time, ``(3,)``.
        late: The ratio after it.
        times: The middles of some periods with equally many events, ``(m,)``.
        curve: A smooth estimate of the ratio at those times, ``(3, m)``.
    """

    cut: float
    early: Tensor
    late: Tensor
    times: Tensor
    curve: Tensor


def find_drifts(
    values: Tensor,
    drifting: list[int],
    outcomes: Outcomes,
    ties: str,
    robust: bool,
    is_firth: bool,
    quantile: float,
) -> list[Drift]:
    """Let the ``drifting`` ones of ``(n, k)`` columns vary with time. Limits are the usual ones."""
    steady = [at for at in range(values.shape[1]) if at not in drifting]
    values, count = values - values.median(dim=0).values, len(drifting)
    varied = slice(len(steady), None)

    def fit(cuts: Array, basis: Tensor) -> Estimates:
        """Give each drifting column a coefficient for each column of a ``(periods, d)`` basis."""
        episodes, rows, periods = _episodes(outcomes, cuts, robust)
        varying = values[rows][:, drifting, None] * basis[periods].unsqueeze(1)
        columns = torch.cat([values[rows][:, steady], varying.flatten(1)], dim=-1)
        found = Estimates.of(columns, episodes, ties, robust, minds_crowding=is_firth)
        assert found is not None
        return found

    event_times = np.sort(outcomes.time[outcomes.event])
    cut = _cuts(event_times, 2)
    split = fit(cut, values.new_ones(2).diag())
    se = split.covariance.diagonal().sqrt()
    halves = usual_limits(split.coef, se, split.stretch(quantile, len(steady)), quantile)[:, varied]

    cuts = _cuts(event_times, _PERIODS)
    periods = np.split(event_times, event_times.searchsorted(cuts, "right"))
    times, sizes = values.new_tensor([(np.median(period), len(period)) for period in periods]).T
    ranks = (sizes.cumsum(0) - sizes / 2) / sizes.sum() - 0.5
    basis = torch.vander(ranks, min(_DEGREE + 1, len(periods)), increasing=True)
    smooth = fit(cuts, basis)
    # A power that cannot be estimated, as when few carriers are left, is one that the curve lacks.
    coef, covariance = smooth.coef.nan_to_num()[varied], smooth.covariance.nan_to_num()
    covariance = covariance[varied, varied]
    loadings = torch.block_diag(*[basis] * count)
    se = (loadings @ covariance * loadings).sum(dim=-1).sqrt()
    curves = usual_limits(loadings @ coef, se, se.new_ones(2, 1), quantile)
    each = zip(halves.chunk(count, dim=1), curves.chunk(count, dim=1), strict=True)
    return [Drift(float(cut[0]), pair[:, 0], pair[:, 1], times, curve) for pair, curve in each]


def _cuts(event_times: Array, periods: int) -> Array:
    """Divide sorted event times as evenly as their ties allow, leaving no period without one."""
    earlier = event_times[event_times < event_times[-1]]
    ranks = (np.arange(1, periods) * len(event_times) - 1) // periods
    return np.unique(earlier[ranks.clip(max=len(earlier) - 1)])


def _episodes(outcomes: Outcomes, cuts: Array, robust: bool) -> tuple[Outcomes, Array, Array]:
    """Cut each row at these times. Also return each episode's row, and its period."""
    first = 0 if outcomes.entry is None else cuts.searchsorted(outcomes.entry, "right")
    last, every = cuts.searchsorted(outcomes.time), np.arange(len(cuts) + 1)[:, None]
    periods, rows = ((first <= every) & (every <= last)).nonzero()
    taken, goes_on = outcomes.take(rows), periods < last[rows]
    # As strata, the periods need no times of entry, which would make every sum slower.
    strata = periods if taken.strata is None else periods + taken.strata * len(every)
    episodes = replace(
        taken,
        event=taken.event & ~goes_on,
        time=np.where(goes_on, cuts[periods.clip(max=len(cuts) - 1)], taken.time),
        strata=np.unique(strata, return_inverse=True)[1],
        subject=rows if robust and taken.subject is None else taken.subject,
    )
    return episodes, rows, periods
