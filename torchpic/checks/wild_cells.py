"""Finding a few cells that hold most of a column's variance.

Standardising such a column flattens its other values. ``codes`` tests if the cells are codes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchpic.inputs.vectors import Array
from torchpic.messages import Note, counted, listed

# With a lower kurtosis, a few cells cannot hold most of the variance, from 25 rows up.
_LEAST_KURTOSIS = 7.0
# From this kurtosis up, the cells of a code for "missing" are few enough to lie far out.
_MOSTLY_FAR_FROM = 9.0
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


class WildCell(NamedTuple):
    """The share of a column's variance that its wild cells hold, and the wildest of them."""

    share: float
    column: str
    row: int
    value: float


def are_suspect(skew: Tensor, kurtosis: Tensor) -> Tensor:
    """Mark the columns that have heavy tails, or nearly but not quite two values."""
    beyond_two_values = kurtosis - skew.square() - 1
    is_split = (beyond_two_values > 1e-11) & (beyond_two_values < 0.1)
    return (kurtosis > _LEAST_KURTOSIS) | is_split


def find_wild_cells(values: Array, names: Sequence[str], rows: Array | None) -> list[WildCell]:
    """Look at ``(n, k)`` columns, on ``rows`` of them or on all."""
    rows = np.arange(len(values)) if rows is None else rows
    values = (values if len(rows) == len(values) else values[rows]).astype(np.float64, copy=False)
    standard = values - values.mean(axis=0)
    standard /= np.sqrt(np.einsum("ij,ij->j", standard, standard) / len(rows))
    squares, very_far = np.square(standard), np.clip(len(rows) / 5, _FAR_SQUARE, _VERY_FAR_SQUARE)
    # Most skewed columns are cleared by two sums. Cells that hold a share s of the squares, and
    # lie beyond the square q, hold at most s q / (q - 1) of the variance.
    may_be = np.einsum("ij,ij->j", squares, squares) <= _MOSTLY_FAR_FROM * len(rows)
    for far, limit in ((_FAR_SQUARE, _NEARLY_ALL), (very_far, _MOST)):
        share = np.einsum("ij,ij->j", squares, squares >= far) / len(rows)
        may_be |= share * far / (far - 1) > limit
    values, standard, squares = (table[:, may_be] for table in (values, standard, squares))
    names = [name for name, is_kept in zip(names, may_be, strict=True) if is_kept]
    ends = values.min(axis=0), values.max(axis=0)
    tests = [(squares < _FAR_SQUARE, _NEARLY_ALL), (squares < very_far, _MOST)]
    tests += [(values != end, 1 - _FLATTENED) for end in ends]
    share, wildest = np.zeros(len(names)), np.zeros(len(names), dtype=np.intp)
    for ordinary, limit in tests:
        others, count = standard * ordinary, ordinary.sum(axis=0)
        left = np.einsum("ij,ij->j", others, others) - others.sum(axis=0) ** 2 / count
        held = 1 - left / len(rows)
        found = np.flatnonzero((held > limit) & (share == 0) & (count >= _FEWEST_OTHERS))
        # Rare indicators, of which there may be thousands, are cleared together.
        kept = np.where(ordinary[:, found], values[:, found], np.nan)
        for at in found[np.nanmin(kept, axis=0) < np.nanmax(kept, axis=0)]:
            if _is_continuous(values[:, at], ordinary[:, at], held[at]):
                share[at], wildest[at] = held[at], (squares[:, at] * ~ordinary[:, at]).argmax()
    found = np.flatnonzero(share)
    return [
        WildCell(float(share[at]), names[at], int(rows[row]), float(values[row, at]))
        for at, row in zip(found.tolist(), wildest[found], strict=True)
    ]


def _is_continuous(column: Array, ordinary: Array, share: float) -> bool:
    """Tell a measurement with wild cells from a count, and from one that is merely skewed."""
    # An indicator whose gaps took its mean has a third value.
    if column.min() == 0 and column.max() == 1 and len(np.unique(column)) == 3:
        return False
    others = column[ordinary]
    at_median = (others == np.median(others)).mean()
    if at_median >= (_RARE_FROM if share > _ALL_BUT_A_TRACE else _CONTINUOUS_UP_TO):
        return False
    if share > _NEARLY_ALL or column.min() <= 0:
        return True
    logs = np.log(column)
    return bool(np.abs(logs - logs.mean()).max() > _TAME_LOGS * logs.std())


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
