"""Reading delimited text. Plain numbers take a fast path; every other cell stays text."""

from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from torchpic.data.cells import MISSING, NOT_A_NUMBER, Floats, Mask, Texts, as_text, mapped
from torchpic.data.io import limits
from torchpic.data.io.layout import Layout, find_layout
from torchpic.data.io.lines import cell_text, find_separator, read_lines, records
from torchpic.data.io.numbers import proven_marks
from torchpic.data.io.plain import plain_numbers
from torchpic.data.io.progress import progress
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions
from torchpic.data.rules import EVERY_COLUMN, missing_by_column

_CELLS_SAMPLED = 4_000
_CELLS_READ_SLOWLY = 200_000


def read_text(
    path: Path, source: str, options: FileOptions, expected: Collection[str], header_row: int | None
) -> Table:
    """Read CSV, TSV or space-separated text, packed or not."""
    notes = Notes()
    lines = read_lines(path, source, options.encoding, notes)
    sep = options.sep
    # Of two files, the flag may be meant for the other.
    if sep is None or not any(sep in line for line in lines[:1000]):
        sep = find_separator(lines)
    layout = find_layout(
        list(records(lines, sep)),
        sep,
        source,
        notes,
        expected=expected,
        header_row=header_row,
        is_quoted=any(line.startswith('"') for line in lines[:20]),
    )
    del lines
    mark, told = _decimal_mark(layout.records, sep, options.decimal)
    if mark == ",":
        notes.add("decimal_commas", f"{source} was read with decimal commas.")
    everywhere = missing_by_column(options.na_values).get(EVERY_COLUMN)
    return parse_table(layout, sep, source, notes, mark, told, everywhere)


def _decimal_mark(body: Sequence[str], sep: str, given: str | None) -> tuple[str | None, bool]:
    width = min(body[0].count(sep) + 1, 1000)
    step = max(1, len(body) * width // _CELLS_SAMPLED)
    cells = {cell for record in body[::step] for cell in record.split(sep, width)[:width]}
    proven = proven_marks(cell_text(cell, sep) for cell in cells)
    if given is not None and (proven[given] or not proven):
        return given, True
    if proven:
        return proven.most_common(1)[0][0], False
    return "." if sep == "," else None, False


def parse_table(
    layout: Layout,
    sep: str,
    source: str,
    notes: Notes,
    mark: str | None,
    told: bool,
    na_values: Collection[object] | None = None,
) -> Table:
    """Turn records into columns of numbers and columns of text."""
    body, width = layout.records, len(layout.names)
    limits.check_shape(source, len(body), width)
    decimal_comma = mark == "," and sep != ","
    missing = MISSING | NOT_A_NUMBER | {as_text(word).casefold() for word in na_values or ()}
    with progress(f"Reading {source}", len(body), "row") as bar:
        values, is_text = plain_numbers(body, sep, width, decimal_comma, missing, bar.update)
    # With no number beside them, "none" and "unknown" are levels.
    is_text |= np.isnan(values).all(axis=0)
    if mark != "." and not decimal_comma:
        is_text |= _could_be_thousands(values)

    def columns(positions: Sequence[int]) -> list[Texts]:
        last = max(positions, default=-1) + 1
        picked = np.empty((len(body), len(positions)), dtype=object)
        for row, record in enumerate(body if positions else ()):
            cells = record.split(sep, last)
            picked[row] = [cells[position] for position in positions]
        return [mapped(partial(cell_text, sep=sep), cells) for cells in picked.T]

    values[:, is_text] = np.nan
    wordy = np.flatnonzero(is_text).tolist()
    return Table(
        source=source,
        names=layout.names,
        values=values,
        texts=dict(zip(wordy, columns(wordy), strict=True)),
        rows=np.array(layout.rows),
        written=columns,
        mark=mark,
        mark_told=told,
        notes=notes,
    )


def _could_be_thousands(values: Floats) -> Mask:
    """Flag the columns whose points may separate thousands, which only the slow path weighs."""
    if values.size <= _CELLS_READ_SLOWLY:
        return np.ones(values.shape[1], dtype=bool)
    # A large matrix keeps its speed unless a column mixes whole numbers with others.
    share = (values == np.floor(values)).mean(axis=0)
    return np.asarray((share > 0.05) & (share < (~np.isnan(values)).mean(axis=0)))
