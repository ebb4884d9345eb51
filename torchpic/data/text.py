"""Reading delimited text. Plain numbers take pandas' fast path; every other cell stays text."""

import csv
import io
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchpic.data import limits
from torchpic.data.cells import MISSING, Floats, Mask, Texts
from torchpic.data.layout import Layout, find_layout
from torchpic.data.lines import cell_text, find_separator, read_lines, records
from torchpic.data.numbers import proven_marks
from torchpic.data.options import FileOptions
from torchpic.data.table import Table

# pandas matches these exactly. Any other spelling only sends its column down the slow path.
_FAST_MISSING = sorted(
    {form for word in MISSING for form in (word, word.upper(), word.title())} | {"NaN"}
)
# Bounds pandas' own memory, which is about 24 bytes a cell.
_CELLS_AT_ONCE = 2**24
# Up to here, pay three times the parsing time to get the last bit of each number right.
_CELLS_READ_EXACTLY = 2**20
_CELLS_SAMPLED = 20_000


def read_text(
    path: Path, source: str, options: FileOptions, expected: Collection[str], header_row: int | None
) -> Table:
    """Read CSV, TSV or space-separated text, packed or not."""
    notes: list[str] = []
    lines = read_lines(path, source, options.encoding, notes)
    sep = options.sep
    # Of two files, the flag may be meant for the other.
    if sep is None or not any(sep in line for line in lines[:1000]):
        sep = find_separator(lines)
    layout = find_layout(
        list(records(lines, sep)),
        sep,
        source,
        expected=expected,
        header_row=header_row,
        is_quoted=any(line.startswith('"') for line in lines[:20]),
    )
    del lines
    layout.notes[:0] = notes
    mark, told = _decimal_mark(layout.records, sep, options.decimal)
    if mark == ",":
        layout.notes.append(f"{source} was read with decimal commas.")
    return parse_table(layout, sep, source, mark, told)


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


def parse_table(layout: Layout, sep: str, source: str, mark: str | None, told: bool) -> Table:
    """Turn records into columns of numbers and columns of text."""
    body, width = layout.records, len(layout.names)
    limits.check_shape(source, len(body), width)
    values, is_text = _plain_numbers(body, sep, width, "," if mark == "," and sep != "," else ".")
    if mark is None or (mark == "," and sep == ","):
        # A point may separate thousands here, which only the slow path weighs.
        is_text |= _could_be_thousands(values, whole_too=mark == ",")

    def columns(positions: Sequence[int]) -> dict[int, Texts]:
        last = max(positions, default=-1) + 1
        picked = np.empty((len(body), len(positions)), dtype=object)
        for row, record in enumerate(body if positions else ()):
            cells = record.split(sep, last)
            picked[row] = [cells[position] for position in positions]
        return {position: _tidied(picked[:, k], sep) for k, position in enumerate(positions)}

    values[:, is_text] = np.nan
    return Table(
        source=source,
        names=layout.names,
        values=values,
        texts=columns(np.flatnonzero(is_text).tolist()),
        rows=np.array(layout.rows),
        written=lambda position: columns([position])[position],
        mark=mark,
        mark_told=told,
        notes=layout.notes,
    )


def _tidied(cells: Texts, sep: str) -> Texts:
    codes, distinct = pd.factorize(cells)
    return np.array([cell_text(cell, sep) for cell in distinct], dtype=object)[codes]


def _could_be_thousands(values: Floats, whole_too: bool) -> Mask:
    """Flag columns with fractions, none of which is below 1 as 0.123 is."""
    size = np.abs(values)
    fractional = np.isfinite(size) & (size != np.floor(size))
    flagged = fractional.any(axis=0) & ~(fractional & (size < 1)).any(axis=0)
    return np.asarray(flagged | whole_too)


def _plain_numbers(body: Sequence[str], sep: str, width: int, mark: str) -> tuple[Floats, Mask]:
    """Parse the columns that hold only plain numbers, and flag the rest."""
    values = np.empty((len(body), width), order="F")
    is_text = np.zeros(width, dtype=bool)
    step = max(1, _CELLS_AT_ONCE // width)
    for start in range(0, len(body), step):
        block = pd.read_csv(
            io.BytesIO("\n".join(body[start : start + step]).encode()),
            sep=sep,
            header=None,
            decimal=mark,
            quoting=csv.QUOTE_NONE,
            keep_default_na=False,
            na_values=_FAST_MISSING,
            skipinitialspace=sep != " ",
            skip_blank_lines=False,
            low_memory=False,
            float_precision="round_trip" if values.size <= _CELLS_READ_EXACTLY else None,
        )
        is_numeric = np.array([dtype.kind in "iuf" for dtype in block.dtypes.tolist()])
        values[start : start + step, is_numeric] = block.iloc[:, is_numeric].to_numpy(np.float64)
        is_text |= ~is_numeric
    return values, is_text
