"""The fast path: columns that hold only plain numbers and spellings of missing.

NumPy and pandas do the parsing; this module feeds them. On a matrix of genes,
``pandas.read_csv`` alone takes two to three times as long, and rounds exactly only at more cost.
"""

import csv
import io
from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd

from torchpic.data.cells import Floats, Mask, as_slice, is_plain_number

# Small enough that a block with a surprise in it is cheap to read again, cell by cell.
_CELLS_AT_ONCE = 2**17
# Past 15 digits, rounding exactly costs several times as much.
_LONG_CELL, _MOST_DIGITS = 14, 15
_POWERS = np.array([float(10**power) for power in range(_MOST_DIGITS)])
# Turns decimal commas into points, and points into something that is no number.
_FROM_COMMAS = str.maketrans(",.", ".?")


def plain_numbers(
    records: Sequence[str],
    sep: str,
    width: int,
    decimal_comma: bool,
    missing: Collection[str],
    advance: Callable[[int], object],
) -> tuple[Floats, Mask]:
    """Parse the columns of plain numbers, and flag the others, whose values are then arbitrary.

    NumPy's parser stops at any word. A block that stops it is read in Python, which learns the
    columns of text and the spellings of missing.

    Args:
        missing: Spellings of missing, in lower case.
        advance: Is told how many more records are done.
    """
    values = np.empty((len(records), width))
    is_text = np.zeros(width, dtype=bool)
    spellings: set[str] = set()
    is_long = values.size > 8 * _CELLS_AT_ONCE and len(records[0]) > _LONG_CELL * width
    step = max(1, _CELLS_AT_ONCE // width)
    starts = [0, *range(1, len(records), step)]
    for start, end in zip(starts, [*starts[1:], len(records)], strict=True):
        numeric = np.flatnonzero(~is_text).tolist()
        if not numeric:
            break
        lines = [_respelt(record, sep, spellings, decimal_comma) for record in records[start:end]]
        try:
            block = None
            if numeric[0] + len(numeric) == width:
                block = (_parse_long if is_long else _parse_short)(lines, sep, numeric[0])
            if block is None:
                block = np.loadtxt(lines, delimiter=sep, usecols=numeric, comments=None, ndmin=2)
        except ValueError:
            for row in range(start, end):
                cells = records[row].split(sep)
                values[row] = _cell_by_cell(cells, decimal_comma, missing, is_text, spellings)
        else:
            values[start:end, as_slice(numeric)] = block
        advance(end - start)
    return values, is_text


def _parse_short(lines: list[str], sep: str, skipped: int) -> Floats | None:
    """Parse numbers as whole ones, which is several times as quick, and then place their points.

    Up to 15 digits both sides of that division are exact, so it rounds as parsing does.
    """
    rows = [line.split(sep, skipped)[-1] for line in lines]
    cells = sep.join([*rows, ""]).encode()
    if cells.translate(None, b"0123456789.-" + sep.encode()) or b".-" in cells:
        return None
    letters = np.frombuffer(cells, dtype=np.uint8)
    marks = np.flatnonzero((letters == ord(sep)) | (letters == ord(".")))
    is_point = letters[marks] == ord(".")
    sizes = np.diff(marks[~is_point], prepend=-1) - 1
    if sizes.min() == 0 or sizes.max() > _MOST_DIGITS or (is_point[:-1] & is_point[1:]).any():
        return None
    if not all(digits := [row.replace(".", "") for row in rows]):
        return None
    numbers = np.loadtxt(digits, np.int64, delimiter=sep, comments=None).astype(float).ravel()
    points = np.flatnonzero(is_point)
    numbers[points - np.arange(len(points))] /= _POWERS[marks[points + 1] - marks[points] - 1]
    return numbers.reshape(len(lines), -1)


def _parse_long(lines: list[str], sep: str, skipped: int) -> Floats:
    """Parse long numbers with pandas, as one column; the last digits may be off."""
    cells = "".join(line.split(sep, skipped)[-1] + sep for line in lines)
    column = pd.read_csv(
        io.BytesIO(cells.encode()),
        sep="\x01",
        lineterminator=sep,
        names=["cell"],
        dtype=np.float64,
        quoting=csv.QUOTE_NONE,
        keep_default_na=False,
        na_values=["nan"],
        skip_blank_lines=False,
    )
    width = lines[0].count(sep) + 1 - skipped
    return column.to_numpy().reshape(len(lines), width)


def _respelt(record: str, sep: str, spellings: set[str], decimal_comma: bool) -> str:
    if rarer := spellings - {"NA"}:
        record = f"{sep}{record}{sep}"
        for spelling in rarer:
            cell, nan = f"{sep}{spelling}{sep}", f"{sep}nan{sep}"
            # Twice, since neighbours share a separator.
            record = record.replace(cell, nan).replace(cell, nan)
        record = record[1:-1]
    if "NA" in spellings:
        # Makes NAN of NA. One letter is much quicker to find, and no number holds this one.
        record = record.replace("A", "AN")
    return record.translate(_FROM_COMMAS) if decimal_comma else record


def _cell_by_cell(
    cells: list[str],
    decimal_comma: bool,
    missing: Collection[str],
    is_text: Mask,
    spellings: set[str],
) -> list[float]:
    """Parse one record, adding to ``is_text`` and ``spellings``."""
    row = [np.nan] * len(cells)
    for position in np.flatnonzero(~is_text).tolist():
        cell = cells[position].strip()
        number = cell.translate(_FROM_COMMAS) if decimal_comma else cell
        if is_plain_number(number):
            row[position] = float(number)
        elif cell.casefold() in missing:
            spellings.add(cells[position])
        else:
            is_text[position] = True
    return row
