"""Each column's mean and spread, and which columns are constant, repeated or not finite."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpic.core.backend import seeded_generator

# A spread of a few units in the last place of the mean is rounding, as in 0.1 + 0.2 and 0.3.
_ROUNDING = 2 * torch.finfo(torch.float64).eps
# Two random projections of different columns both agree this well about once in 1e17 pairs.
_SAME_FINGERPRINT = 1e-9
# The kurtosis is 1 more than the squared skew only if there are two values.
_TWO_VALUES = 1e-6
# Squares of smaller numbers underflow, so their spread cannot be measured.
_SMALLEST_SPREAD = 1e-150


@dataclass(frozen=True)
class Columns:
    """What is known of every column, ``(groups, p)``: one group, or one for each problem.

    Attributes:
        center: The mean.
        scale: The standard deviation; 0 if constant, NaN if not finite.
        skew: The mean third power, once standardised; NaN if there is none.
        kurtosis: The mean fourth power, likewise.
        limits: The least and the greatest value, ``(groups, 2, p)``.
        original: The column that this one repeats, up to sign and units; else its own position.
        sign: -1 where it repeats that column with the opposite sign; else 1.
        usable: Whether the column may be selected.
        fingerprints: Its projections on two random vectors, once standardised; ``(groups, 2, p)``.
    """

    center: Tensor
    scale: Tensor
    skew: Tensor
    kurtosis: Tensor
    limits: Tensor
    original: Tensor
    sign: Tensor
    usable: Tensor
    fingerprints: Tensor

    def per_problem(self, values: Tensor, problems: Tensor) -> Tensor:
        """Return the rows of one of these tensors for some problems, or its only row."""
        return values if len(values) == 1 else values[problems]

    def at(self, values: Tensor, problems: Tensor, index: Tensor) -> Tensor:
        """Look up one of these tensors at each problem's columns, ``(batch, k)``."""
        return values[0, index] if len(values) == 1 else values[problems.unsqueeze(-1), index]


class PowerSums:
    """Sums of the powers of columns, to which tiles of a matrix are added in one pass over it.

    Args:
        sizes: How many rows each group has. The shorter groups are padded.
        weights: What each row counts for, ``(groups, n)`` and 0 for padding; else 1.

    Attributes:
        fills: What each column's gaps took, if that is a mean over more rows than a group's.
    """

    fills: Tensor | None = None

    def __init__(
        self, sizes: list[int], width: int, weights: Tensor | None, device: torch.device
    ) -> None:
        groups, length = len(sizes), max(sizes)
        if weights is None:
            row = torch.arange(length, device=device)
            weights = (row < row.new_tensor(sizes).unsqueeze(-1)).double()
        generator = seeded_generator(0, "fingerprints", weights.device)
        probes = weights.new_empty(length, 2).uniform_(-0.5, 0.5, generator=generator).T
        self._count = weights.sum(dim=-1, keepdim=True)
        # The weights, and the two fixed random vectors on which the columns are projected.
        self._rows = torch.cat([weights.unsqueeze(1), probes * (weights > 0).unsqueeze(1)], dim=1)
        self._origin = weights.new_empty(groups, 1, width)
        self._sums = weights.new_zeros(groups, 6, width)
        self._limits = weights.new_full((groups, 2, width), torch.inf)
        self._limits[:, 1].neg_()

    def add_(self, tile: Tensor, spare: Tensor, groups: slice, first_row: int, span: slice) -> None:
        """Add float64 values ``(groups, rows, span)``, and overwrite them and ``spare``."""
        origin, sums = self._origin[groups, :, span], self._sums[groups, :, span]
        if first_row == 0:
            # Powers are taken about the median of three values, which is near the mean, so little
            # cancels. Subtracting an actual value is exact near 1e9, and leaves a constant at 0.
            first, middle, last = (tile[:, at, None] for at in (0, tile.shape[1] // 2, -1))
            torch.clamp(middle, first.minimum(last), first.maximum(last), out=origin)
        low, high = self._limits[groups, :, span].unbind(dim=1)
        low.clamp_(max=tile.amin(dim=1))
        high.clamp_(min=tile.amax(dim=1))
        rows = self._rows[groups, :, first_row : first_row + tile.shape[1]]
        weights, linear = rows[:, :1], rows @ tile.sub_(origin)
        second = weights @ torch.mul(tile, tile, out=spare)
        third, fourth = weights @ tile.mul_(spare), weights @ spare.square_()
        sums += torch.cat([linear, second, third, fourth], dim=1)

    def add_counted_(self, count: Callable[[Tensor], tuple[Tensor, Tensor]], span: slice) -> None:
        """Add all the rows of columns that have few values, for a single group.

        Args:
            count: Given ``(3, n)`` weights, returns the values ``(v, span)``, and the weights' sums
                over the rows that have each, ``(3, v, span)``.
        """
        values, sums = (part.to(self._rows.device) for part in count(self._rows[0]))
        self._origin[0, :, span] = origin = values.gather(0, sums[0].argmax(dim=0, keepdim=True))
        self._limits[0, 0, span] = values.where(sums[0] > 0, torch.inf).amin(dim=0)
        self._limits[0, 1, span] = values.where(sums[0] > 0, -torch.inf).amax(dim=0)
        self._sums[0, :3, span] = (sums * (values - origin)).sum(dim=1)
        for power in (2, 3, 4):
            self._sums[0, 1 + power, span] = (sums[0] * (values - origin) ** power).sum(dim=0)

    def columns(self, preferred: Tensor) -> Columns:
        """Describe the columns. Of each set of repeats a ``preferred`` one is kept, or the first.

        The moments' divisor is the sum of the weights. A spread out of float64's reach is NaN.
        """
        mean, _, _, second, third, fourth = (self._sums / self._count.unsqueeze(1)).unbind(dim=1)
        center, square = self._origin.squeeze(1) + mean, mean.square()
        variance = (second - square).clamp_(min=0)
        skew = (third - mean * (3 * second - 2 * square)) / variance**1.5
        fourth -= mean * (4 * third - mean * (6 * second - 3 * square))
        kurtosis, scale = fourth / variance.square(), variance.sqrt()
        vanishing = (scale < _SMALLEST_SPREAD) & (self._sums[:, 1] != 0)
        scale = torch.where(scale <= _ROUNDING * center.abs(), 0.0, scale)
        if self.fills is not None:
            # Where a group has one value and gaps, the column would only say who was measured.
            # A mean that is a whole number may be a true value.
            has_gaps = (self._limits == self.fills).any(dim=1) & (self.fills.frac() != 0)
            scale.masked_fill_(has_gaps & (kurtosis - skew.square() < 1 + _TWO_VALUES), 0.0)
        scale = torch.where(vanishing | ~second.isfinite(), torch.nan, scale)
        of_mean = self._rows[:, 1:].sum(dim=-1, keepdim=True) * mean.unsqueeze(1)
        unit = (inverse_scale(scale) / self._count.sqrt()).unsqueeze(1)
        fingerprints = (self._sums[:, 1:3] - of_mean) * unit
        original, sign, usable = find_repeats(fingerprints, scale > 0, preferred)
        moments = center, scale, skew, kurtosis
        return Columns(*moments, self._limits, original, sign, usable, fingerprints)


def inverse_scale(scale: Tensor) -> Tensor:
    """Return 1 over the scale, and 0 for a column that has none."""
    return torch.where(scale > 0, scale.reciprocal(), 0.0)


def find_repeats(fingerprints: Tensor, varies: Tensor, preferred: Tensor) -> tuple[Tensor, ...]:
    """Return ``original``, ``sign`` and ``usable``, from ``(groups, 2, p)`` fingerprints."""
    groups, width = varies.shape
    position = torch.arange(width, device=preferred.device).expand(groups, width)
    first, second = fingerprints.unbind(dim=1)
    key, order = torch.where(varies, first.abs(), torch.inf).sort(dim=-1)
    check = (second * first.sign()).gather(-1, order)
    same = (key.diff(dim=-1) < _SAME_FINGERPRINT) & (check.diff(dim=-1).abs() < _SAME_FINGERPRINT)
    # Neighbours with equal fingerprints make a family. Its member of least priority is kept.
    family = torch.nn.functional.pad((~same).cumsum(dim=-1), (1, 0))
    priority = (position + width).index_add(-1, preferred, position[:, preferred] * 0 - width)
    best = torch.full_like(order, 2 * width)
    best.scatter_reduce_(-1, family, priority.gather(-1, order), "amin")
    original = torch.empty_like(order).scatter_(-1, order, best.gather(-1, family) % width)
    sign = 1 - 2 * (first * first.gather(-1, original) < 0).to(torch.int8)
    return original, sign, varies & (original == position)
