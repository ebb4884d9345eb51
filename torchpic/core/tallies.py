"""Each feature's own null distribution, tallied while the draws go by.

Nothing of draws × features is kept. A feature has a count of the draws that reach its score, and
their sum of squares. That resolves p-values down to about 1/100. Beyond, the standardised draws of
all features of like kurtosis are pooled in one histogram, so that a rare mutation is judged by the
tail of rare mutations. Any source of draws can feed a tally, in blocks of any shape.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core.groups import GroupPenalty
from torchpic.core.penalties import Penalty
from torchpic.core.products import Sizes
from torchpic.core.solver import ATOM_TOLERANCE

_POOLED_BELOW = 0.01
# Pools hold a kurtosis below 6, below 12, and so on. An extra one takes the untested columns.
_POOLS = 8
_BINS, _BINS_A_UNIT = 512, 32
# Only the tail is wanted, so of each run of this many draws only the largest is binned.
_RUN = 64
# A feature whose spread is under this share of the plain one is determined by strata or covariates.
_LEAST_SPREAD = 1e-3
# A score of this many standard deviations may have a p-value under 0.05.
_NOTABLE = 1.8


class Marginals(NamedTuple):
    """Each feature's signed score in its null's standard deviations, and its two-sided p-value."""

    z: Tensor
    p_values: Tensor


def bytes_needed(width: int) -> int:
    """Return the most memory that the tally of one problem with ``width`` features takes."""
    return 8 * (14 * width + 2 * (_POOLS + 1) * _BINS)


class Tally:
    """The tallies of a batch of problems. The observed scores count as one of the draws.

    Args:
        scores: Signed, ``(batch, p)``.
        tested: Which of them are tests, likewise.
        kurtosis: The columns', ``(batch, p)`` or ``(1, p)``.
        plain_spread: The standard deviation of any score when all subjects are shuffled,
            ``(batch, 1)``.
        is_plain: Whether the null has that spread. If not, the draws measure each feature's.
        terms: The penalty, if its weights have divided the scores. Wider terms are not pooled.
    """

    def __init__(
        self,
        scores: Tensor,
        tested: Tensor,
        kurtosis: Tensor,
        plain_spread: Tensor,
        is_plain: bool,
        terms: Penalty | None = None,
    ) -> None:
        self._weighted, self._weights, is_pooled = scores, None, tested
        if isinstance(terms, GroupPenalty):
            weights = terms.column_weights()
            scores, self._weights = scores * weights, weights.float().expand_as(scores)
            tested = tested & (weights > 0)
            is_pooled = tested & (terms.widths[terms.term] == 1)
        self._scores, self._tested, self._is_plain = scores, tested, is_plain
        self._plain_spread, self._has_model = plain_spread, False
        self._least_spread = (_LEAST_SPREAD * plain_spread).float().clamp_(min=1e-30)
        # Draws that tie with a score reach it, however float32 rounds them.
        self._bars = (scores.abs() * (1 - ATOM_TOLERANCE) - ATOM_TOLERANCE * plain_spread).float()
        pools = (kurtosis / 3).log2().nan_to_num_(0.0).clamp_(0, _POOLS - 1).long()
        self._pools = torch.where(is_pooled, pools, _POOLS)
        self._first_bins = self._pools * _BINS
        self._reached, self._squares = torch.zeros_like(self._bars), torch.zeros_like(self._bars)
        self._histogram = self._pools.new_zeros(len(scores), (_POOLS + 1) * _BINS)
        self._problems = torch.arange(len(scores), device=scores.device)
        self._cells = self._first_bins + self._problems.unsqueeze(-1) * self._histogram.shape[1]
        self._one = self._pools.new_ones(())
        self._seen = torch.zeros_like(self._least_spread)
        self._factor = _BINS_A_UNIT * _LEAST_SPREAD / self._least_spread

    def notable(self, rows: Tensor, span: slice, spreads: Tensor | None) -> Tensor:
        """Return which scores look significant, by their known spreads or else the plain one."""
        if spreads is None:
            return self._bars[rows, span] >= _NOTABLE * self._plain_spread[rows]
        return self._weighted[rows, span].abs() >= _NOTABLE * spreads

    def add_(self, rows: Tensor, span: slice, found: Sizes) -> None:
        """Count some problems' absolute scores in a range of columns, and overwrite them.

        A problem's draws must be added for all columns, from the first on, before its next draws.
        """
        # Indexing by all rows would cost as much as a small problem's counting.
        some = slice(None) if len(rows) == len(self._bars) else rows
        sizes, _, spreads, by_model = found
        count, bars, widening = sizes.shape[1], self._bars[some, span], None
        if self._weights is not None:
            sizes.mul_(self._weights[some, None, span])
        if spreads is not None and by_model is not None:
            # If no carrier of a rare feature has an event, their residuals are small and of one
            # sign, so flipping them makes a common score look extreme. Such draws are widened.
            self._has_model = True
            widening = ((1 + 2 * by_model / spreads) / 3).nan_to_num_(1.0, 1.0).clamp_(min=1)
            spreads = spreads if self._weights is None else spreads * self._weights[some, span]
            widening.masked_fill_(spreads <= self._least_spread[some], 1.0)
            spreads, bars = spreads * widening, bars / widening
        if span.start == 0:
            self._seen[some] += count
        peaks = _peaks(sizes)
        if self._is_plain:
            factor = self._factor[some]
        else:
            if spreads is None:
                squares, bars = sizes.square_().sum(dim=1), bars * bars.abs()
            else:
                squares = count * spreads.square()
            self._squares[:, span].index_add_(0, rows, squares)
            spread = (self._squares[some, span] / self._seen[some]).sqrt_()
            factor = _BINS_A_UNIT / spread.clamp_(min=self._least_spread[some])
            factor = factor if widening is None else factor * widening
        self._reached[:, span].index_add_(0, rows, sizes.ge_(bars.unsqueeze(1)).sum(dim=1))
        bins = peaks.mul_(factor.unsqueeze(1)).clamp_max_(_BINS - 1).long()
        bins = bins.add_(self._cells[some, span].unsqueeze(1)).flatten()
        self._histogram.view(-1).scatter_add_(0, bins, self._one.expand_as(bins))

    def add_observed(self) -> None:
        """Count the observed scores, after draws that do not include them."""
        sizes = self._weighted.abs().float().unsqueeze(1)
        self.add_(self._problems, slice(0, sizes.shape[-1]), Sizes(sizes, sizes.amax(dim=-1)))

    def marginals(self) -> Marginals:
        """Return ``(batch, p)`` tensors, with NaN for what is no test or was not tallied."""
        scores, plain_spread = self._scores, self._plain_spread
        seen, spread, of_others = self._seen.double(), plain_spread, plain_spread
        if not self._is_plain:
            spread = (self._squares / seen).sqrt()
            # z is taken without the observed score's own square, which would put a cap on it.
            of_others = ((self._squares - scores.square()).clamp_(min=0) / (seen - 1)).sqrt()
            of_others.clamp_(min=self._least_spread)
        tested = self._tested & (spread > _LEAST_SPREAD * plain_spread)
        z = scores / of_others

        counted = self._reached.clamp(min=1) / seen
        limit = seen.reciprocal().clamp_(min=_POOLED_BELOW)
        # The pool's tail is used only as far as it agrees with the feature's own count.
        pooled = self._pooled(self._bars / spread, tested, seen)
        pooled.clamp_((counted - 2 / seen) / 3, limit)
        p_values = pooled.where((counted <= limit * (1 + 1e-9)) & (self._pools < _POOLS), counted)
        if self._has_model:
            # The flips of a few carriers have a shorter tail than their score has.
            is_heavy = (self._pools > 0) & (self._pools < _POOLS)
            normal = torch.special.erfc(z.abs() / math.sqrt(2))
            p_values = p_values.maximum(normal.where(is_heavy, 0.0))
        return Marginals(
            torch.where(tested, z, torch.nan), torch.where(tested & (seen > 0), p_values, torch.nan)
        )

    def _summed(self, counts: Tensor) -> Tensor:
        """Return counts over all columns, where this tally has only a share of them."""
        return counts

    def _pooled(self, sizes: Tensor, tested: Tensor, seen: Tensor) -> Tensor:
        """Return the share of each pool's draws that reach its features' standardised scores."""
        bins = (sizes * _BINS_A_UNIT).nan_to_num_(0.0).clamp_(0, _BINS - 1).long()
        bins += self._first_bins
        histogram = self._summed(self._histogram)
        up_to = histogram.cumsum(dim=-1)
        above = up_to.gather(-1, self._first_bins + (_BINS - 1)) - up_to.gather(-1, bins)
        members = self._pools.new_zeros(len(sizes), _POOLS + 1)
        members = self._summed(members.scatter_add_(-1, self._pools, tested.long()))
        members = members.gather(-1, self._pools)
        share = (above + histogram.gather(-1, bins)).clamp_(min=1) / (members * seen)
        # A run's largest draw reaches a level with the chance 1 − (1 − p)^run.
        run = seen.clamp(min=1, max=_RUN)
        return -(torch.log1p(-(share * run).clamp_(max=1)) / run).expm1()


def _peaks(sizes: Tensor) -> Tensor:
    """Return the largest of each run of ``(rows, draws, k)`` sizes. The last may be short."""
    runs, left = divmod(sizes.shape[1], _RUN)
    peaks = sizes[:, : runs * _RUN].unflatten(1, (_RUN, runs)).amax(dim=1)
    return torch.cat([peaks, sizes[:, -left:].amax(dim=1, keepdim=True)], dim=1) if left else peaks
