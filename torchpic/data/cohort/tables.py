"""Making tables out of the rows and columns of others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchpic.data.cells import Positions, Texts
from torchpic.data.io.table import Table


def zero_matrix(source: str, ids: Sequence[str] | Texts, names: Sequence[str]) -> Table:
    """Return a table with these ids in the first of its named columns, and 0 in the others."""
    values = np.zeros((len(ids), len(names)), order="F")
    values[:, 0] = np.nan
    texts, rows = {0: np.array(ids, dtype=object)}, np.arange(1, len(ids) + 1)
    return Table(source, [*names], values, texts, rows, matrix_start=1)


def with_gaps(table: Table, rows: Positions) -> Table:
    """Return these rows, where -1 is a row of gaps."""
    taken, is_gap = table.take(rows), rows < 0
    return replace(
        taken,
        values=np.where(is_gap[:, None], np.nan, taken.values),
        texts={at: np.where(is_gap, "", texts) for at, texts in taken.texts.items()},
        rows=np.where(is_gap, 0, taken.rows),
        written=lambda positions: [np.where(is_gap, "", taken.verbatim(at)) for at in positions],
    )


def of_columns(like: Table, columns: Sequence[tuple[Table, int]]) -> Table:
    """Return a table of these columns, whose messages cite the file and the rows of ``like``."""
    placed = [(place, table, at) for place, (table, at) in enumerate(columns)]
    return replace(
        like,
        names=[table.names[at] for table, at in columns],
        values=np.column_stack([table.values[:, at] for table, at in columns]),
        texts={k: table.texts[at] for k, table, at in placed if at in table.texts},
        categories={k: table.categories[at] for k, table, at in placed if at in table.categories},
        written=lambda places: [columns[k][0].verbatim(columns[k][1]) for k in places],
    )
