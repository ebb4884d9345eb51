"""The score residuals of pools of subjects, as a few sparse products with float32 columns.

A row's score residual is its event times x less the risk set's mean, minus its expected events
times x less the average of those means while it is at risk. Events whose risk sets hardly differ
make a *bin*, and share one mean. Rows that are at risk in the same bins make a *class*. So X is
read twice, into pools and into classes, and all else is small. Every mean has positive weights
that were found in float64, so nothing cancels, however far the hazards lie apart.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import embedding_bag, pad

from torchpic.core import likelihood
from torchpic.core.backend import permutations
from torchpic.core.likelihood import Likelihood
from torchpic.core.risksets import RiskSets
from torchpic.core.rows import Rows

MOST_POOLS = 1024
# A bin ends once this share of the risk set has changed. It is irrational, so that shares such as
# 1/4 do not add up to an edge, where rounding would decide.
_TURNOVER = 1 / (4 * math.pi)

# A bin whose events weigh less than this gets the mean 0, since float32 could not hold its weights.
_NEGLIGIBLE = 1e-30


def room(n_subjects: int) -> int:
    """Return how many places are shuffled. Problems with the same room can be dealt together."""
    return max(MOST_POOLS, 1 << (n_subjects - 1).bit_length())


def deal(counts: Tensor, most: int, generator: Generator) -> Tensor:
    """Deal ``(batch, 1)`` counts of subjects evenly into pools; return theirs, ``(batch, most)``.

    The order must be random. Dealt in turn from a sorted file, all pools would be alike.
    """
    shuffle = permutations(1, room(most), generator)
    turn = (shuffle < counts).cumsum(dim=-1) - 1
    pools = turn.scatter(-1, shuffle.expand_as(turn), turn % MOST_POOLS)[:, :most]
    return pools.where(torch.arange(most, device=pools.device) < counts, 0)


@dataclass(frozen=True)
class _Sums(Rows):
    """A sparse matrix for each problem, which makes weighted sums of the rows of a table.

    Attributes:
        source: The rows to take, ``(batch, entries)``, sum after sum.
        weight: What each counts for, likewise; 0 for padding.
        starts: Each sum's first entry, ``(batch, sums)``.
    """

    source: Tensor
    weight: Tensor
    starts: Tensor

    @classmethod
    def into(cls, target: Tensor, count: int, source: Tensor, weight: Tensor) -> Self:
        """Add ``weight`` times the row ``source`` to the sum ``target``, of ``count`` sums."""
        target, order = target.sort(dim=-1, stable=True)
        starts = torch.searchsorted(target, _numbers(count, target))
        return cls(source.gather(-1, order), weight.float().gather(-1, order), starts)

    def __call__(self, table: Tensor) -> Tensor:
        """Turn ``(1 or batch, rows, k)`` into ``(batch, sums, k)``."""
        batch, entries = self.source.shape
        source, starts = self.source, self.starts
        if batch > 1:
            problem = torch.arange(batch, device=table.device).unsqueeze(-1)
            starts = starts + problem * entries
            source = source if len(table) == 1 else source + problem * table.shape[1]
        sums = embedding_bag(
            source.flatten(),
            table.flatten(0, 1),
            starts.flatten(),
            mode="sum",
            per_sample_weights=self.weight.flatten(),
        )
        return sums.view(batch, -1, table.shape[-1])


class PooledResiduals(Rows):
    """Maps columns to the sums of their score residuals in each pool.

    Args:
        pool: Each sorted row's pool, ``(batch, n)``, below ``count``.
        scale: What each sorted row's residual is multiplied by, likewise.
        size: How many rows the columns have. Any further ones are padding.

    Attributes:
        rows_made: How many numbers a call makes for each column of each problem.
        expected: What each sorted row counts for in all the bins' means together.
        bin_weights: The same, summed by bin, ``(batch, 1, bins)``.
    """

    def __init__(
        self, risk: RiskSets, at: Likelihood, pool: Tensor, count: int, scale: Tensor, size: int
    ) -> None:
        events, is_event, first, last = _events_at_risk(risk)
        # A row in no event's risk set may have any hazard.
        is_idle = last < first
        first, last = first.masked_fill(is_idle, 0), last.masked_fill(is_idle, 0)
        log_risk = at.log_risk.masked_fill(is_idle, -torch.inf)
        log_steps, expected = risk.term_weight.log() - at.log_sum, at.expected
        if risk.tie_share is not None:
            # Efron's rule spares a tied event part of its last step, which joins the event instead.
            expected = (log_risk + risk.log_sum_while_at_risk(log_steps)).exp_()
        log_steps = log_steps.gather(-1, events).where(is_event, -torch.inf)

        bins = _bins(log_risk, whole_log_sums(risk, at).gather(-1, events), first, last)
        n_bins = int(bins[:, -1].amax()) + 1
        classes, low, widths = _classes(bins.gather(-1, first), bins.gather(-1, last), n_bins)
        n_classes = low.shape[1]
        of_class, of_bin, shares = _shares_of_bins(low, widths, _log_sums(log_steps, bins, n_bins))
        by_class = _sums(expected, classes, n_classes).gather(-1, of_class)
        bin_weights = _sums(shares * by_class, of_bin, n_bins)
        by_bin = bin_weights.gather(-1, of_bin)
        averaging = (shares / by_bin).where(by_bin > _NEGLIGIBLE, 0.0)

        rows, residuals = risk.order.clamp(max=size - 1), likelihood.residuals(risk, at)
        of_events = (scale * (residuals + expected)).gather(-1, events) * is_event
        self.rows_made = 2 * (count + n_classes + n_bins)
        self.expected, self.bin_weights = expected, bin_weights.float().unsqueeze(1)
        self._class_sums = _Sums.into(classes, n_classes, rows, expected)
        self._bin_means = _Sums.into(of_bin, n_bins, of_class, averaging)
        self._class_means = _Sums.into(of_class, n_classes, of_bin, shares)
        self._of_rows = _Sums.into(pool, count, rows, scale * residuals)
        self._of_means = _Sums.into(
            torch.cat([pool.gather(-1, events), pool], dim=-1),
            count,
            torch.cat([bins, n_bins + classes], dim=-1),
            torch.cat([-of_events, scale * expected], dim=-1),
        )

    def __call__(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Map unsorted float32 ``(1 or batch, size, k)`` columns to ``(batch, pools, k)``.

        The second tensor has their means in each bin.
        """
        columns = columns.contiguous()
        of_bins = self._bin_means(self._class_sums(columns))
        means = torch.cat([of_bins, self._class_means(of_bins)], dim=1)
        return self._of_rows(columns).add_(self._of_means(means)), of_bins


def whole_log_sums(risk: RiskSets, at: Likelihood) -> Tensor:
    """Return the events' log risk sums, without the reduction that Efron's rule makes."""
    if risk.tie_share is None:
        return at.log_sum
    return risk.log_sum_at_risk(at.log_risk).masked_fill(risk.is_censored, 0.0)


def _events_at_risk(risk: RiskSets) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the events' positions, which are no padding, and each row's first and last event."""
    before, length = pad((~risk.is_censored).cumsum(dim=-1), (1, 0)), risk.order.shape[1]
    events = torch.searchsorted(before, _numbers(int(before[:, -1].amax()), before) + 1) - 1
    first, last = before.gather(-1, risk.first), before.gather(-1, risk.stops()) - 1
    return events.clamp(max=length - 1), events < length, first, last


def _bins(log_risk: Tensor, log_sums: Tensor, first: Tensor, last: Tensor) -> Tensor:
    """Number each event's bin, given the first and the last event at which each row is at risk."""
    count = log_sums.shape[1]
    gained = _sums((log_risk - log_sums.gather(-1, first)).exp_(), first, count)
    lost = _sums((log_risk - log_sums.gather(-1, last)).exp_(), last + 1, count + 1)
    # A new stratum changes the whole risk set, so no bin lies in two.
    return _runs(gained.maximum(lost[:, :-1]).cumsum_(dim=-1).div_(_TURNOVER).floor_())


def _classes(low: Tensor, high: Tensor, n_bins: int) -> tuple[Tensor, Tensor, Tensor]:
    """Number the rows' distinct ranges of bins, and return each range's start and width too."""
    key, order = (low * n_bins + high).sort(dim=-1)
    runs = _runs(key)
    classes = runs.scatter(-1, order, runs)
    empty = low.new_zeros(len(low), int(runs[:, -1].amax()) + 1)
    return classes, empty.scatter(-1, classes, low), empty.scatter(-1, classes, high - low + 1)


def _shares_of_bins(low: Tensor, widths: Tensor, log_steps: Tensor) -> tuple[Tensor, ...]:
    """List each class with each of its bins, and that bin's share of its cumulative hazard."""
    ends, n_classes = widths.cumsum(dim=-1), low.shape[1]
    entry = _numbers(int(ends[:, -1].amax()), ends)
    is_real = entry < ends[:, -1:]
    of_class = torch.searchsorted(ends, entry, right=True).clamp_(max=n_classes - 1)
    of_bin = (entry + (low + widths - ends).gather(-1, of_class)) * is_real
    logs = log_steps.gather(-1, of_bin).where(is_real, -torch.inf)
    shares = (logs - _log_sums(logs, of_class, n_classes).gather(-1, of_class)).exp_()
    return of_class, of_bin, shares.where(is_real, 0.0)


def _numbers(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, device=like.device).repeat(len(like), 1)


def _runs(ordered: Tensor) -> Tensor:
    return (ordered.diff(dim=-1, prepend=ordered[:, :1]) != 0).cumsum(dim=-1)


def _sums(values: Tensor, groups: Tensor, count: int) -> Tensor:
    return values.new_zeros(len(values), count).scatter_add_(-1, groups, values)


def _log_sums(logs: Tensor, groups: Tensor, count: int) -> Tensor:
    peak = logs.new_full((len(logs), count), torch.finfo(logs.dtype).min)
    peak.scatter_reduce_(-1, groups, logs, "amax")
    return _sums((logs - peak.gather(-1, groups)).exp_(), groups, count).log_().add_(peak)
