"""Finding a few cells that hold most of a column's variance, such as -999 for "missing".

Standardising such a column flattens its other values, and a true feature is then missed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchpic.inputs.vectors import Array
from torchpic.messages import Note, counted, listed, option

# A column of lower kurtosis cannot pass either test below, from 25 rows up.
LEAST_KURTOSIS = 7.0
# Cells 3 standard deviations out that hold nine tenths, as up to 10% of a code for "missing" do.
_FAR_SQUARE, _NEARLY_ALL = 8.5, 0.9
# Or cells that are 10 out, or hold a fifth each, and together hold most.
_VERY_FAR_SQUARE, _MOST = 100.0, 0.55
# With more of its other cells at one value, a column is a count. It is a rare one past the second
# share, and between the two it is named only if its wild cells hold the third.
_CONTINUOUS_UP_TO, _RARE_FROM, _ALL_BUT_A_TRACE = 0.5, 0.9, 0.97


class WildCell(NamedTuple):
    """The share of a column's variance that its wild cells hold, and the wildest of them."""

    share: float
    column: str
    row: int
    value: float


def find_wild_cells(values: Array, names: Sequence[str], rows: Array | None) -> list[WildCell]:
    """Look at ``(n, k)`` columns, on ``rows`` of them or on all."""
    rows = np.arange(len(values)) if rows is None else rows
    values = values[rows].astype(np.float64, copy=False)
    standard = values - values.mean(axis=0)
    standard /= np.sqrt(np.einsum("ij,ij->j", standard, standard) / len(rows))
    squares, share = np.square(standard), np.zeros(len(names))
    very_far = np.clip(len(rows) / 5, _FAR_SQUARE, _VERY_FAR_SQUARE)
    for far, limit in ((_FAR_SQUARE, _NEARLY_ALL), (very_far, _MOST)):
        others = standard * (ordinary := squares < far)
        left = np.einsum("ij,ij->j", others, others) - others.sum(axis=0) ** 2 / ordinary.sum(
            axis=0
        )
        held = 1 - left / len(rows)
        share = np.maximum(share, held * (held > limit))
    found = np.flatnonzero(share)
    at_median = (values[:, found] == np.median(values[:, found], axis=0)).sum(axis=0)
    at_median = at_median / (squares[:, found] < _FAR_SQUARE).sum(axis=0)
    found = found[
        at_median < np.where(share[found] > _ALL_BUT_A_TRACE, _RARE_FROM, _CONTINUOUS_UP_TO)
    ]
    return [
        WildCell(float(share[at]), names[at], int(rows[row]), float(values[row, at]))
        for at, row in zip(found, squares[:, found].argmax(axis=0), strict=True)
    ]


def worded(cells: Sequence[WildCell]) -> list[Note]:
    """Return one note for all columns, the wildest first."""
    if not cells:
        return []
    first, *_ = ordered = sorted(cells, reverse=True)
    columns = [cell.column for cell in ordered]
    text = (
        f"A few cells hold most of the variance of {counted(len(columns), 'column')}, which can "
        f"hide a true effect: {listed(columns)}. {first.column!r} holds {first.value:g} in row "
        f"{first.row} (counting from 0). If that is a code for a missing value, impute it "
        f"({option('data.na_values')} when reading a table); if the values are skewed, take logs "
        "or ranks."
    )
    return [Note("wild_cells", text, columns=columns, row=first.row, value=first.value)]
