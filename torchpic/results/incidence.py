"""Cumulative incidence from the hazards of competing causes (Aalen and Johansen).

To take every subject through every event time is quadratic in the cohort. But over a stretch of
time in which a subject's hazards sum to little, its incidences are polynomials in those hazards, of
low degree and with the same coefficients for everyone. So time is halved until each subject's
stretches are that short. None needs many, since its chance of no event runs out.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchpic.inputs.features import ArrayLike
from torchpic.results.baseline import Baseline
from torchpic.results.paths import Paths

_CELLS_AT_ONCE = 1 << 20
# Keeps the sum of the causes' steps finite.
_LARGEST_LOG_STEP = 600.0
# The error of cutting the polynomials off, and the chance of no event that counts as none.
_NEGLIGIBLE = 1e-11
_MOST_TERMS, _HIGHEST_DEGREE = 300, 13
# Up to this many steps, taking them one by one is faster than a polynomial.
_FEW_STEPS = 32


def cumulative_incidence(
    baselines: Sequence[Baseline], log_hz: Tensor, times: ArrayLike, strata: ArrayLike, paths: Paths
) -> Tensor:
    """Return ``(causes, subjects, times)`` for log-hazards ``(causes, rows)``."""
    asked, place = baselines[0].checked_times(times).unique(return_inverse=True)
    gained = log_hz.new_zeros(*log_hz.shape, len(asked))
    for rows, stratum in baselines[0].by_stratum(strata, log_hz.shape[1]) if len(asked) else ():
        grid = torch.cat([baseline.steps_of(stratum)[0] for baseline in baselines]).unique()
        grid = grid[grid <= asked[-1]]
        log_steps = torch.cat([baseline.log_steps(grid, [stratum]) for baseline in baselines])
        held = (torch.searchsorted(grid, t[rows], right=True) for t in (paths.start, paths.stop))
        walk = _Walk(log_steps, torch.searchsorted(asked, grid), len(asked), log_hz[:, rows], *held)
        walk.advance(torch.arange(len(rows), device="cpu"), 0, len(grid))
        gained[:, rows] = walk.gained
    # A row counts by its subject's chance of getting through the earlier rows without an event.
    log_free = (1 - gained.sum(dim=(0, 2))).clamp_(min=_NEGLIGIBLE).log_()
    gained *= paths.sum_before(log_free * paths.stop.isfinite()).exp_().unsqueeze(-1)
    found = gained.new_zeros(len(gained), len(paths), len(asked)).index_add_(1, paths.owner, gained)
    return found.cumsum_(dim=-1)[..., place]


def from_steps(steps: Tensor) -> Tensor:
    """Return what the incidences gain at each of the hazards' steps ``(causes, ..., times)``.

    Steps that sum to over 1, as a high risk can have where few are left, are scaled down to it.

    >>> from_steps(torch.tensor([[0.5, 0.0], [0.0, 0.5]])).tolist()
    [[0.5, 0.0], [0.0, 0.25]]
    """
    total = steps.sum(dim=0)
    free = torch.nn.functional.pad((1 - total).clamp_(min=0).cumprod(dim=-1), (1, 0), value=1)
    return steps * (free[..., :-1] / total.clamp(min=1))


class _Walk:
    """One stratum's rows on their way through its event times, each as a subject of its own.

    Args:
        log_steps: The baselines' steps, ``(causes, steps)``.
        period: For each step, the first of the asked times that includes it.
        periods: How many times were asked for.
        log_hz: The rows' log-hazards, ``(causes, rows)``.
        first: The first step at which each row holds.
        end: The first at which it no longer does.
    """

    def __init__(
        self,
        log_steps: Tensor,
        period: Tensor,
        periods: int,
        log_hz: Tensor,
        first: Tensor,
        end: Tensor,
    ) -> None:
        self._log_steps, self._period, self._log_hz = log_steps, period, log_hz
        self._first, self._end = first, end
        self._polynomials = _polynomials(len(log_hz))
        self._free = torch.ones_like(log_hz[0])
        self.gained = log_hz.new_zeros(*log_hz.shape, periods)

    def advance(self, rows: Tensor, start: int, stop: int) -> None:
        """Take rows through the steps from ``start`` up to ``stop``."""
        holds = (self._first[rows] < stop) & (self._end[rows] > start)
        rows = rows[holds & (self._free[rows] > _NEGLIGIBLE)]
        if not len(rows):
            return
        if stop - start <= _FEW_STEPS or len(rows) <= self._polynomials.terms:
            self._step_by_step(rows, start, stop)
            return
        period = self._period[start:stop]
        if period[0] == period[-1]:
            rows, middle = self._leap(rows, start, stop), (start + stop) // 2
        else:
            middle = start + int((2 * period <= period[0] + period[-1]).sum())
        self.advance(rows, start, middle)
        self.advance(rows, middle, stop)

    def _step_by_step(self, rows: Tensor, start: int, stop: int) -> None:
        log_steps = self._log_steps[:, None, start:stop]
        at, period = torch.arange(start, stop, device="cpu"), self._period[start:stop]
        periods, period = period.unique_consecutive(return_inverse=True)
        for some in rows.split(max(1, _CELLS_AT_ONCE // log_steps.numel())):
            steps = (log_steps + self._log_hz[:, some, None]).clamp_(max=_LARGEST_LOG_STEP).exp_()
            steps *= (self._first[some, None] <= at) & (at < self._end[some, None])
            gains = steps.new_zeros(len(steps), len(some), len(periods))
            self._gain(some, periods, gains.index_add_(2, period, from_steps(steps)))

    def _leap(self, rows: Tensor, start: int, stop: int) -> Tensor:
        """Take through all the steps at once the rows whose hazards allow it; return the others."""
        log_steps, polynomials = self._log_steps[:, start:stop], self._polynomials
        log_totals = log_steps.logsumexp(dim=-1, keepdim=True)
        hazards = (self._log_hz[:, rows] + log_totals).exp_()
        leaps = (self._first[rows] <= start) & (self._end[rows] >= stop)
        leaps &= hazards.sum(dim=0) <= polynomials.reach
        if leaps.sum() <= polynomials.terms:
            return rows
        # A cause with no event in this stretch gives 0/0, and so has shares of 0.
        coefficients = polynomials.coefficients((log_steps - log_totals).exp_().nan_to_num_())
        for some in leaps.nonzero()[:, 0].split(_CELLS_AT_ONCE // polynomials.terms):
            gains = hazards[:, some] * (coefficients @ polynomials.powers(hazards[:, some]))
            self._gain(rows[some], self._period[start : start + 1], gains.unsqueeze(-1))
        return rows[~leaps]

    def _gain(self, rows: Tensor, periods: Tensor, gains: Tensor) -> None:
        self.gained[:, rows[:, None], periods] += gains * self._free[rows, None]
        self._free[rows] *= 1 - gains.sum(dim=(0, 2))


class _Polynomials:
    """The chance of no event, ∏(1 − Σₖ hazardₖ shareₖ), in powers of the causes' hazards.

    Attributes:
        terms: How many products of powers are kept.
        reach: The sum of the hazards up to which the others are negligible.
    """

    def __init__(self, causes: int) -> None:
        sizes = (math.comb(causes + degree, degree) for degree in range(1, _HIGHEST_DEGREE + 1))
        degree = max(1, sum(size <= _MOST_TERMS for size in sizes))
        self.terms = math.comb(causes + degree, degree)
        # The first term that an incidence lacks is at most sum^(degree + 2) / (degree + 2)!.
        self.reach = min(1.0, (_NEGLIGIBLE * math.factorial(degree + 2)) ** (1 / (degree + 1)))
        # For each degree and cause: the term that each term of the degree below makes with it.
        self._raised: list[Tensor] = []
        below: list[tuple[int, ...]] = [()]
        for power in range(1, degree + 1):
            terms = combinations_with_replacement(range(causes), power)
            place = {term: at for at, term in enumerate(terms)}
            raised = [[place[tuple(sorted((*t, cause)))] for t in below] for cause in range(causes)]
            self._raised.append(torch.tensor(raised, device="cpu"))
            below = [*place]

    def coefficients(self, shares: Tensor) -> Tensor:
        """Return each cause's incidence per unit of its hazard, ``(causes, terms)``.

        Args:
            shares: Each step's share of its cause's hazard, ``(causes, steps)``.
        """
        found = shares.new_zeros(len(shares), self.terms)
        carried = [shares.new_zeros(int(raised.max()) + 1, 1) for raised in self._raised]
        for some in shares.split(_CELLS_AT_ONCE // self.terms, dim=-1):
            # Degree by degree, the coefficients of the chance of no event before each step.
            before = [torch.ones_like(some[:1])]
            for degree, raised in enumerate(self._raised):
                lost = some.new_zeros(len(carried[degree]), some.shape[1])
                lost.index_add_(0, raised.flatten(), (some[:, None] * before[-1]).flatten(0, 1))
                running = torch.cat([carried[degree], -lost], dim=-1).cumsum_(dim=-1)
                before.append(running[:, :-1])
                carried[degree] = running[:, -1:]
            found += some @ torch.cat(before).T
        return found

    def powers(self, hazards: Tensor) -> Tensor:
        """Return the terms ``(terms, rows)`` for hazards ``(causes, rows)``."""
        powers = [torch.ones_like(hazards[:1])]
        for raised in self._raised:
            higher = hazards.new_empty(int(raised.max()) + 1, hazards.shape[1])
            for places, hazard in zip(raised, hazards, strict=True):
                higher[places] = powers[-1] * hazard
            powers.append(higher)
        return torch.cat(powers)


_polynomials = cache(_Polynomials)
