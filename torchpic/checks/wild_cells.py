"""Finding a few cells that hold most of a column's variance.

Standardising such a column flattens its other values. ``codes`` tests if the cells are codes.

A column has four tests, each of which takes other cells for wild: those that lie far out, those
that lie very far out, those at its least value, and those at its greatest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.checks import masked
from torchpic.core.columns import Columns
from torchpic.messages import Note, counted, listed

# With a lower kurtosis, a few cells cannot hold most of the variance, from 25 rows up.
_LEAST_KURTOSIS = 7.0
# Many cells at one extreme value count too, if all other cells hold less than this of the variance.
_FLATTENED = 0.005
# After logs, a skewed measurement has no cell this many standard deviations out.
_TAME_LOGS = 4.5
_FEWEST_OTHERS = 10
# Cells are wild if they lie about 3 standard deviations out and hold 90% of the variance. A code
# for "missing" in up to a tenth of the rows does that.
_FAR_SQUARE, _NEARLY_ALL = 8.5, 0.9
# They are also wild if each lies 10 out or holds a fifth of the variance, and together hold 55%.
_VERY_FAR_SQUARE, _MOST = 100.0, 0.55
# A column with over half its ordinary cells at one value is a count, and is not reported. The limit
# is 90% instead if the wild cells hold over 97% of the variance.
_CONTINUOUS_UP_TO, _RARE_FROM, _ALL_BUT_A_TRACE = 0.5, 0.9, 0.97
# A margin for sums in float32, and a number that it still holds.
_ROUNDING, _HUGE = 1e-3, 1e38


class WildCell(NamedTuple):
    """The share of a column's variance that its wild cells hold, and the wildest of them."""

    share: float
    column: str
    row: int
    value: float


def possible_tests(columns: Columns, sizes: Tensor, is_coded: Tensor) -> Tensor:
    """Mark the tests that each column's moments leave open, ``(groups, 4, p)``.

    Args:
        sizes: Each group's number of rows, ``(groups, 1)`` in float64.
        is_coded: The columns that may hold a code, which are suspect whatever their kurtosis.
    """
    beyond_two_values = columns.kurtosis - columns.skew.square() - 1
    is_split = (beyond_two_values > 1e-11) & (beyond_two_values < 0.1)
    is_suspect = columns.usable & ((columns.kurtosis > _LEAST_KURTOSIS) | is_split) | is_coded
    ends = (columns.limits - columns.center.unsqueeze(1)) / columns.scale.unsqueeze(1)
    top = ends.square().amax(dim=1)
    rest = columns.kurtosis * sizes - top.square()

    def may_hold(far: Tensor | float, share: float) -> Tensor:
        # Beside the top cell, those beyond the square q have at most 1 / q of the fourth powers as
        # their squares. And they hold at most q / (q - 1) times their share of the squares.
        squares = top + (rest / far).where(rest > (far - 1) ** 2, 0.0)
        return (top > far - 1) & (squares / sizes * far / (far - 1) > share)

    # If one value holds nearly all the variance, the column is this close to having two values.
    is_flat = beyond_two_values < _FLATTENED * ends.diff(dim=1).squeeze(1).square()
    tests = may_hold(_FAR_SQUARE, _NEARLY_ALL), may_hold(_very_far(sizes), _MOST), is_flat, is_flat
    return torch.stack(tests, dim=1) & is_suspect.unsqueeze(1)


def _very_far(sizes: Tensor) -> Tensor:
    return (sizes / 5).clamp_(_FAR_SQUARE, _VERY_FAR_SQUARE)


def rule_out(tests: Tensor, values: Tensor, members: Tensor, moments: Tensor) -> Tensor:
    """Close more tests of some columns, for all the groups of one matrix at once.

    Skewed measurements and rare indicators have heavy tails, and there may be thousands of either.

    Args:
        tests: Their ``possible_tests``, ``(groups, 4, k)``, which are overwritten and returned.
        values: The columns, ``(rows, k)``.
        members: 1 for each group's rows, ``(groups, rows)`` in float32.
        moments: Their centres, scales, least and greatest values, ``(groups, 4, k)``.
    """
    center, scale = moments[:, 0].T, moments[:, 1].T
    sizes, reach = members.sum(dim=-1, keepdim=True), _FAR_SQUARE**0.5 * scale
    low = masked.greatest(center - reach, tests[:, 0].T)
    radius = (masked.least(center + reach, tests[:, 0].T) - low) / 2
    # These cells are ordinary in every group, so their variance is a lower bound on the rest's.
    inner = values.to(torch.float32, copy=True).sub_((low + radius).float()).nan_to_num_(_HUGE)
    is_inner = inner.abs().lt_(radius.float())
    count, first = members @ is_inner, members @ inner.mul_(is_inner)
    left = (members @ inner.square_() - first.square() / count) / sizes
    left = left - _ROUNDING * radius * (radius + _ROUNDING * low.abs())
    tests[:, 0] &= ~(left.nan_to_num_(0, 0, 0) > (1 - _NEARLY_ALL) * scale.T.square())

    (some,) = tests.any(dim=1).any(dim=0).nonzero(as_tuple=True)
    values, limits, is_open = values[:, some], moments[:, 2:, some], tests[..., some]
    logs = (values / limits[:, 1].amax(dim=0)).float().log_().nan_to_num_(0, 0, 0)
    mean = members @ logs / sizes
    spread = (members @ logs.square_() / sizes - mean.square()).sqrt_()
    ends = (limits / limits[:, 1].amax(dim=0)).log_() - mean.unsqueeze(1)
    is_tame = ends.abs_().amax(dim=1) < (1 - _ROUNDING) * _TAME_LOGS * spread
    is_open[:, 1] &= is_open[:, 0] | ~(is_tame & (limits[:, 0] > 0))

    at_low = members @ (values == limits[:, 0].amin(dim=0)).float()
    at_high = members @ (values == limits[:, 1].amax(dim=0)).float()
    has_three_values = at_low + at_high < sizes
    may_vary = has_three_values & (at_low < _RARE_FROM * sizes)
    tests[..., some] = is_open & torch.stack([may_vary, may_vary, has_three_values, may_vary], 1)
    return tests


def run_tests(values: Tensor, test: Tensor) -> tuple[Tensor, Tensor]:
    """Run one test on each of ``(m, n)`` columns, in which NaN is padding.

    Returns:
        The share of the variance that its wild cells hold, or 0; and the place of the wildest.
    """
    is_real = ~values.isnan()
    sizes, standard = is_real.sum(dim=-1).double(), masked.standardised(values, is_real)
    reach = _very_far(sizes).where(test == 1, _FAR_SQUARE).sqrt_()
    low = torch.where(test == 2, standard.amin(dim=-1), -reach.where(test < 2, torch.inf))
    high = torch.where(test == 3, standard.amax(dim=-1), reach.where(test < 2, torch.inf))
    is_ordinary = (standard > low.unsqueeze(-1)) & (standard < high.unsqueeze(-1)) & is_real
    held = 1 - masked.centred(standard, is_ordinary).norm(dim=-1).square() / sizes
    limit = held.new_tensor([_NEARLY_ALL, _MOST, 1 - _FLATTENED, 1 - _FLATTENED])[test]
    is_wild = (held > limit) & (is_ordinary.sum(dim=-1) >= _FEWEST_OTHERS)
    # A column that is merely skewed is tame after logs. Those of 0 or less are not finite.
    logs = masked.standardised(values.log(), is_real).abs_().amax(dim=-1)
    is_wild &= (held > _NEARLY_ALL) | ~(logs <= _TAME_LOGS)
    wildest = torch.zeros_like(test)
    if len(rows := is_wild.nonzero().squeeze(-1)):
        is_wild[rows] = _are_continuous(values[rows], is_ordinary[rows], held[rows])
        wildest[rows] = standard[rows].abs_().masked_fill_(is_ordinary[rows], 0).argmax(dim=-1)
    return held.where(is_wild, 0.0), wildest


def _are_continuous(values: Tensor, is_ordinary: Tensor, share: Tensor) -> Tensor:
    """Tell measurements from counts and indicators."""
    ranking, is_real = masked.Ranking(values), ~values.isnan()
    # An indicator whose gaps took its mean has a third value.
    is_indicator = (ranking.sorted[:, 0] == 0) & (masked.greatest(values, is_real) == 1)
    is_indicator &= ranking.distinct(is_real) == 3
    at_median = masked.mean(values == ranking.median(is_ordinary), is_ordinary)
    is_count = at_median >= _CONTINUOUS_UP_TO
    return ~(is_indicator | (at_median >= _RARE_FROM) | (is_count & (share <= _ALL_BUT_A_TRACE)))


def worded(cells: Sequence[WildCell]) -> list[Note]:
    """Return one note for all columns, the wildest first."""
    if not cells:
        return []
    first, *_ = ordered = sorted(cells, reverse=True)
    columns = [cell.column for cell in ordered]
    text = (
        f"A few cells hold most of the variance of {counted(len(columns), 'column')}, which can "
        f"hide a true effect: {listed(columns)}. {first.column!r} holds {first.value:g} in row "
        f"{first.row} (counting from 0). If the values are skewed, take logs or ranks."
    )
    return [Note("wild_cells", text, columns=columns, row=first.row, value=first.value)]
