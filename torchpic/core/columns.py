"""Each column's mean and spread, and which columns are constant, repeated or not finite."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core.backend import seeded_generator

# A spread of a few units in the last place of the mean is rounding, as in 0.1 + 0.2 and 0.3.
_ROUNDING = 2 * torch.finfo(torch.float64).eps
# Two random projections of different columns both agree this well about once in 1e17 pairs.
_SAME_FINGERPRINT = 1e-9
# Squares of smaller numbers underflow, so their spread cannot be measured.
SMALLEST_SPREAD = 1e-150


class Moments(NamedTuple):
    """Summaries of columns, ``(groups, p)``; the fingerprints are ``(groups, 2, p)``."""

    center: Tensor
    scale: Tensor
    skew: Tensor
    kurtosis: Tensor
    fingerprints: Tensor


def fingerprint_probes(length: int, device: torch.device) -> Tensor:
    """Make the two fixed random vectors on which columns are projected, ``(2, length)``."""
    generator = seeded_generator(0, "fingerprints", device)
    probes = torch.rand(length, 2, dtype=torch.float64, device=device, generator=generator)
    return probes.sub_(0.5).T.contiguous()


def standardise_(block: Tensor, present: Tensor | None, probes: Tensor) -> Moments:
    """Standardise a float64 block ``(groups, n, columns)`` in place, with divisor n.

    A constant column becomes 0 and gets the scale 0. One that is not finite, or whose spread
    is out of float64's reach, becomes 0 or NaN and gets the scale NaN.

    Args:
        block: The values. Rows of padding repeat the first row.
        present: 1 for real rows and 0 for padding, ``(groups, n, 1)``.
        probes: From ``fingerprint_probes``.
    """
    count = block.shape[1] if present is None else present.sum(dim=1)
    # Taking off the first row is exact for values near 1e9, and leaves constants at exactly 0.
    origin = block[:, 0].clone()
    block -= origin.unsqueeze(1)
    mean = block.sum(dim=1) / count
    block -= mean.unsqueeze(1)
    if present is not None:
        block *= present
    center = origin + mean
    squares = block.square()
    variance = squares.sum(dim=1) / count
    skew = (squares * block).sum(dim=1) / count / variance**1.5
    kurtosis = squares.square_().sum(dim=1) / count / variance.square()
    scale = variance.sqrt_()
    projected = probes[:, : block.shape[1]] @ block
    vanishing = (scale < SMALLEST_SPREAD) & (projected[:, 0] != 0)
    scale = torch.where(scale <= _ROUNDING * center.abs(), 0.0, scale)
    scale = torch.where(vanishing | scale.isinf(), torch.nan, scale)
    inverse = inverse_scale(scale).unsqueeze(1)
    block *= inverse
    root = count**0.5 if present is None else present.sum(dim=1, keepdim=True).sqrt()
    return Moments(center, scale, skew, kurtosis, projected * inverse / root)


def inverse_scale(scale: Tensor) -> Tensor:
    """Return 1 over the scale, and 0 for a column that has none."""
    return torch.where(scale > 0, scale.reciprocal(), 0.0)


@dataclass(frozen=True)
class Columns:
    """What is known of every column, ``(groups, p)``: one group, or one for each problem.

    Attributes:
        center: The mean.
        scale: The standard deviation; 0 if constant, NaN if not finite.
        skew: The mean third power, once standardised; NaN if there is none.
        kurtosis: The mean fourth power, likewise.
        original: The column that this one repeats, up to sign and units; else its own position.
        sign: -1 where it repeats that column with the opposite sign; else 1.
        usable: Whether the column may be selected.
    """

    center: Tensor
    scale: Tensor
    skew: Tensor
    kurtosis: Tensor
    original: Tensor
    sign: Tensor
    usable: Tensor

    @classmethod
    def of(cls, moments: Moments, preferred: Tensor) -> "Columns":
        """Find repeated columns. Of each set a ``preferred`` one is kept, or else the first."""
        groups, width = moments.scale.shape
        position = torch.arange(width, device=preferred.device).expand(groups, width)
        varies = moments.scale > 0
        first, second = moments.fingerprints.unbind(dim=1)
        key, order = torch.where(varies, first.abs(), torch.inf).sort(dim=-1)
        check = (second * first.sign()).gather(-1, order)
        same = (key.diff(dim=-1) < _SAME_FINGERPRINT) & (
            check.diff(dim=-1).abs() < _SAME_FINGERPRINT
        )
        family = torch.nn.functional.pad((~same).cumsum(dim=-1), (1, 0))
        priority = (position + width).index_add(-1, preferred, position[:, preferred] * 0 - width)
        best = torch.full_like(order, 2 * width)
        best.scatter_reduce_(-1, family, priority.gather(-1, order), "amin")
        original = torch.empty_like(order).scatter_(-1, order, best.gather(-1, family) % width)
        usable = varies & (original == position)
        sign = 1 - 2 * (first * first.gather(-1, original) < 0).to(torch.int8)
        return cls(*moments[:4], original, sign, usable)

    def per_problem(self, values: Tensor, problems: Tensor) -> Tensor:
        """Return the rows of one of these tensors for some problems, or its only row."""
        return values if len(values) == 1 else values[problems]

    def at(self, values: Tensor, problems: Tensor, index: Tensor) -> Tensor:
        """Look up one of these tensors at each problem's columns, ``(batch, k)``."""
        return values[0, index] if len(values) == 1 else values[problems.unsqueeze(-1), index]
