"""The close look at suspect columns, each against its own cohort's outcomes, all at once.

``leaks`` says what the signs rest on. A finding is a position in ``FINDINGS``.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpic.checks import masked
from torchpic.checks.codes import NARROW
from torchpic.checks.masked import Ranking
from torchpic.core.rows import Rows

FINDINGS = ("", "event", "time", "gaps_event", "gaps_time", "bound")
_EVENT, _TIME, _GAPS, _BOUND = 1, 2, 2, 5

_FEWEST_SUBJECTS = 10
# A finding needs both of a column's z-scores to exceed this.
_SURE_Z = 3.0
# A column's pull is the mean difference, in standardised ranks, between the subjects who leave and
# those still at risk. It has one pull for the event and one for censoring; the time itself has 0.87
# for both. A column tracks the time if both pulls exceed the first number, and it separates the
# events from the censored if they differ by the second.
_TRACKING = 0.35
_APART = 1.0
# The event indicator has a pull on censoring too. A leak of it has at least this share of that.
_SHARE_OF_EVENT = 0.5
# Rank correlations that no prognostic marker reaches. They work even where nobody is censored.
_WITH_EVENT = 0.8
_WITH_TIME = 0.97
# Likewise, for Pearson's correlation with the time.
_IN_STEP = 0.9
# Two weaker signs: a correlation with the event above the first number, and a correlation with how
# early the events come below the second.
_CLOSE_TO_EVENT = 0.58
_HASTENS = 0.12
# Pairs of limits for a column that delays both the event and censoring. It is a leak if its rank
# correlation with the time, and the z-score of the skew of the rank differences, exceed any pair.
_CLOSE_TO_TIME = ((0.0, 2.0), (0.68, -0.2), (0.88, -1.0))
# If high risk makes a whole group fail, its events come this much sooner, in standardised ranks.
_SOONER = 0.45
# A count of 0 is evidence if minus the log of its probability exceeds this, for a single column.
_SURE_ZERO = 7.0
# Days, weeks, months and years, in either direction.
_UNITS = np.array([1, 7, 12, 30, 30.4375, 365, 365.25, 1 / 7, 1 / 12, 1 / 30.4375, 1 / 365.25])


@dataclass(frozen=True)
class Cohorts(Rows):
    """Outcomes, ``(m, n)``, with the tests of one column against each row of them.

    Attributes:
        time: NaN for padding.
        entry: NaN throughout in a cohort without late entry; ``None`` if none has any.
        residuals: Those of the event and of censoring, ``(m, 2, n)``.
        among: From how many columns the suspects were picked.
    """

    event: Tensor
    time: Ranking
    entry: Ranking | None
    residuals: Tensor
    among: int

    @property
    def _chance(self) -> float:
        return math.sqrt(2 * math.log(self.among))

    @property
    def _sure_zero(self) -> float:
        return _SURE_ZERO + math.log(self.among)

    def findings(self, values: Tensor) -> Tensor:
        """Return the finding for each of ``(m, n)`` columns, in which NaN is a gap."""
        is_real = ~self.time.values.isnan()
        known, column = is_real & ~values.isnan(), Ranking(values)
        size, counts = is_real.sum(dim=-1), column.counts(known)
        distinct, (most, commonest) = (counts > 0).sum(dim=-1), counts.max(dim=-1)
        # Imputing leaves the gaps of a column at one value.
        is_commonest = values == column.sorted.gather(-1, commonest.unsqueeze(-1))
        found = self._indicator_follows(is_commonest, known, (distinct > 2) & (most > size / 10))
        # Each finding from here on overrules those before it.
        found.masked_fill_(self._is_proportional(column, known), _TIME)
        found.masked_fill_(self._cuts_time(column, known) & (distinct == 2), _TIME)
        follows = self._follows(column, known)
        found = follows.where(follows > 0, found).masked_fill_(
            self._is_bounded(column, known), _BOUND
        )
        found *= known.sum(dim=-1) >= _FEWEST_SUBJECTS
        follows = self._indicator_follows(known, is_real, (known != is_real).any(dim=-1))
        found = (follows + _GAPS).where(follows > 0, found)
        return found * ((size >= _FEWEST_SUBJECTS) & self.event.any(dim=-1))

    def _indicator_follows(self, indicator: Tensor, known: Tensor, is_due: Tensor) -> Tensor:
        found = torch.zeros_like(is_due, dtype=torch.int64)
        if len(rows := is_due.nonzero().squeeze(-1)):
            found[rows] = self.select(rows)._follows(Ranking(indicator[rows].double()), known[rows])
        return found

    def _follows(self, column: Ranking, known: Tensor) -> Tensor:
        """Return whether the ranks follow the event or the time."""
        ranks, lateness = column.standard_ranks(known), self.time.standard_ranks(known)
        event, size = masked.standardised(self.event, known), known.sum(dim=-1).double()
        leaving = torch.stack([self.event, ~self.event], dim=1) & known.unsqueeze(1)
        fails, residuals = leaving[:, 0], self.residuals * known.unsqueeze(1)
        earliness, noise = -self.time.standard_ranks(fails), (size - 3).rsqrt()
        by_chance = (self._chance + 2) * noise
        with_event, with_time = ((ranks * other).sum(dim=-1) / size for other in (event, lateness))
        hastens = with_event.sign() * masked.mean(column.standard_ranks(fails) * earliness, fails)
        to_event, with_entry = with_event.abs(), torch.zeros_like(size)
        if self.entry is not None:
            with_entry = (ranks * self.entry.standard_ranks(known)).sum(dim=-1).abs_() / size
        # A column that follows the entry time, such as the number of a visit, was known at entry.
        with_time = with_time.where(with_entry <= with_time.abs(), 0.0)

        norms, leavers = residuals.norm(dim=-1).clamp_(min=1e-6), leaving.sum(dim=-1).clamp_(min=1)
        sums, event_sums = (residuals @ torch.stack([ranks, event], dim=-1)).unbind(dim=-1)
        z, pull, event_pull = sums / norms, sums / leavers, event_sums / leavers
        both_sure = (z.abs().amin(dim=-1) > _SURE_Z) & (z.abs().amax(dim=-1) > self._chance + 1)
        # Under a low hazard some subjects still leave early. A value that grows with time is never
        # high for them, which skews the differences between the two ranks.
        cubes = (lateness - with_time.sign().unsqueeze(-1) * ranks) ** 3
        close, skew = size.new_tensor(_CLOSE_TO_TIME).T.unsqueeze(-1)
        is_time = ((with_time.abs() > close) & (cubes.sum(-1) / cubes.norm(dim=-1) > skew)).any(0)
        is_time &= both_sure & (z.prod(dim=-1) > 0) & (pull.abs().amin(dim=-1) > _TRACKING)
        is_time |= with_time.abs() > by_chance.tanh().clamp_(min=_WITH_TIME)

        # A leak of the event would have about this z-score against censoring. Far less clears it.
        due = with_event * event_sums[:, 1] / norms[:, 1]
        is_cleared = (due.abs() > _SURE_Z) & (z[:, 1] / due < _SHARE_OF_EVENT)
        # With nearly all events at one value, their order says nothing.
        has_contrast = ((column.values != column.median(fails)) & fails).sum(dim=-1) >= 5
        # The best of thousands of genes may be both a true predictor and lucky, so it needs more.
        margin = (self.among > NARROW) * noise
        crossed = (pull * event_pull.flip(-1)).abs_()
        signs = (
            to_event > (by_chance + margin).tanh_().clamp_(min=_CLOSE_TO_EVENT),
            (hastens < _HASTENS) & has_contrast & ~is_cleared,
            both_sure
            & (z.prod(dim=-1) < 0)
            & ((pull[:, 0] - pull[:, 1]).abs() > _APART)
            & (crossed[:, 1] > _SHARE_OF_EVENT * crossed[:, 0]),
        )
        ends = torch.stack(ranks.aminmax(dim=-1, keepdim=True))
        is_one_way = self._all_have_it(ranks == ends, known, earliness).any(dim=0)
        # A column that follows the entry more than the event, as a date of birth may, is no leak.
        is_event = ((torch.stack(signs).sum(dim=0) > 1) | is_one_way) & (with_entry <= to_event)
        is_plain = to_event > (_WITH_EVENT + hastens.clamp(min=0) / 1.5).maximum(by_chance.tanh())
        found = (is_event * _EVENT).masked_fill_(is_time, _TIME).masked_fill_(is_plain, _EVENT)
        return found * (ranks.any(dim=-1) & fails.any(dim=-1))

    def _all_have_it(self, group: Tensor, known: Tensor, earliness: Tensor) -> Tensor:
        """Whether a whole group has the event, yet no earlier, as those with a cause of death."""
        outside = self.event & known & ~group
        sooner = masked.mean(earliness, group) - masked.mean(earliness, outside)
        is_no_sooner = (outside.sum(dim=-1) >= 5) & (sooner < _SOONER)
        by_count = -group.sum(dim=-1) * masked.mean(self.event, known).log() * is_no_sooner
        evidence = (by_count / 2).maximum(-(self.residuals[:, 1] * group).sum(dim=-1))
        return (self.event | ~group).all(dim=-1) & (evidence > self._sure_zero)

    def _cuts_time(self, column: Ranking, known: Tensor) -> Tensor:
        """Whether an indicator splits the events at one time, as "died within a year" does."""
        is_low = column.values == masked.least(column.values, known).unsqueeze(-1)
        early = torch.stack([is_low, ~is_low]) & known
        late, time = early.flip(0) & self.event, self.time.values
        cuts = masked.greatest(time, early) <= masked.least(time, late)
        found = cuts.any(dim=0) & (late.sum(dim=-1).amin(dim=0) >= _FEWEST_SUBJECTS)
        return found if self.entry is None else found & self.entry.values[:, 0].isnan()

    def _is_proportional(self, column: Ranking, known: Tensor) -> Tensor:
        """Whether values grow in step with the time, as the cost of a stay does.

        Without censoring, ranks cannot tell this from a strong predictor. But a predictor is linear
        in the logarithm of the time, and not in the time.
        """
        standard, size = masked.standardised(column.values, known), known.sum(dim=-1).double()

        def correlation(other: Ranking) -> Tensor:
            return (standard * masked.standardised(other.values, known)).sum(dim=-1) / size

        least = ((self._chance + 3) / (size - 3).sqrt()).tanh_().clamp_(min=_IN_STEP)
        if self.entry is not None:
            least = least.fmax(correlation(self.entry))
        if not (is_close := correlation(self.time) > least).any():
            return is_close
        # A single shared outlier gives a high correlation too, so most signs must agree as well.
        ours, theirs = ((each.values - each.median(known)).sign_() for each in (column, self.time))
        return is_close & (masked.mean(ours * theirs, known) > 0.5)

    def _is_bounded(self, column: Ranking, known: Tensor) -> Tensor:
        """Whether, in some unit, values stay below their row's time too often for chance."""
        values, size = column.values.where(known, -torch.inf), known.sum(dim=-1, keepdim=True)
        units = values.new_tensor(_UNITS * 0.98)

        def count_beyond(limits: Ranking) -> Tensor:
            return (values.unsqueeze(1) * units.unsqueeze(-1) > limits.values.unsqueeze(1)).sum(-1)

        beyond = count_beyond(self.time)
        is_signed = masked.mean(values < -1e-6, known) >= 0.02
        may_be = (beyond < 0.02 * size) & ~is_signed.unsqueeze(-1)
        # A value that stays below the entry time too, such as the age then, was known at entry.
        if self.entry is not None:
            may_be &= (count_beyond(self.entry) > 0.05 * size) | self.entry.values[:, :1].isnan()
        rows, unit = may_be.nonzero(as_tuple=True)
        scaled = values.gather(-1, column.order)[rows] * units[unit, None]
        places = torch.searchsorted(self.time.sorted[rows], scaled)
        by_luck = self.time.running(known)[rows].gather(-1, places).sum(dim=-1) / size[rows, 0]
        may_be[rows, unit] = (by_luck > 2 * self._sure_zero) & (beyond[rows, unit] < 0.02 * by_luck)
        return may_be.any(dim=-1)
