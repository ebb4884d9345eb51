"""Reading delimited text. Arrow parses the columns of plain numbers; the others stay text."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchpic.data.cells import MISSING, NOT_A_NUMBER, Floats, Mask, Texts, as_text, mapped, tidy
from torchpic.data.io import geo, limits
from torchpic.data.io.declared import apply_declared_types
from torchpic.data.io.layout import Grid, find_grid
from torchpic.data.io.lines import find_separator, read_lines, records
from torchpic.data.io.matrices import with_matrix
from torchpic.data.io.numbers import proven_marks
from torchpic.data.io.progress import progress
from torchpic.data.io.table import Table
from torchpic.data.options import FileOptions
from torchpic.data.rules import EVERY_COLUMN, missing_by_column
from torchpic.messages import InputError, counted, option

_CELLS_SAMPLED = 4_000
_CELLS_AT_ONCE = 2**18
_CELLS_READ_SLOWLY = 200_000
# What Arrow's cast accepts.
_FLOAT = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan(\(\w*\))?)$"
_SWAP_MARKS = str.maketrans(",.", ".,")


def read_text(
    path: Path, options: FileOptions, expected: Collection[str], header_row: int | None, role: str
) -> Table:
    """Read CSV, TSV or space-separated text, packed or not."""
    lines, sep = read_lines(path, options.encoding), options.sep
    # Of two files, the flag may be meant for the other.
    if sep is None or not any(sep in line for line in lines[:1000]):
        sep = find_separator(lines)
    is_quoted = any(line.startswith('"') for line in lines[:20])
    lines = list(records(lines, sep))
    if role != "features" and header_row is None and geo.is_series(lines):
        return _read_series(lines, repr(path.name), options, role == "main")
    grid = find_grid(lines, repr(path.name), expected, header_row, sep, is_quoted)
    table = _parsed(grid, sep, options)
    apply_declared_types(table, lines[: grid.rows[0] - 1])
    return table


def _parsed(grid: Grid, sep: str, options: FileOptions) -> Table:
    mark, told = _decimal_mark(grid, sep, options.decimal)
    if mark == ",":
        grid.notes.add("decimal_commas", f"{grid.source} was read with decimal commas.")
    return parse_table(grid, mark, told, missing_by_column(options.na_values).get(EVERY_COLUMN))


def _read_series(lines: Sequence[str], source: str, options: FileOptions, is_main: bool) -> Table:
    """Read a GEO series matrix as a row for each sample: its characteristics, then its probes."""
    # GEO has no separator of thousands, so 1.234 is no more in doubt than between commas.
    samples = _parsed(geo.samples_grid(lines, source), ",", options)
    samples = replace(samples, is_series=True, is_lenient=True)
    if not is_main or options.features_path is not None:
        return samples
    if (grid := geo.probes_grid(lines, source)) is None:
        message = (
            f"{source} describes its samples, but has no table of values. Give the series' "
            f"supplementary matrix in {option('data.features_path')}."
        )
        samples.notes.add("series_without_table", message)
        return samples
    probes, ids = _parsed(grid, ",", options), samples.verbatim(0)
    for at in probes.texts.keys() - {0}:
        probes.values[:, at] = probes.numbers(at)
    is_filled = np.count_nonzero(~np.isnan(probes.values), axis=0) > 0
    columns = {name: at for at, name in enumerate(probes.names) if at and is_filled[at]}
    is_measured = np.array([name in columns for name in ids])
    if not is_measured.any():
        message = f"The table of {source} has no values for its {counted(len(ids), 'sample')}."
        raise InputError("no_features", f"{message} Download it again.")
    samples.notes.dropped("no_values", ids[~is_measured], "sample", "with no values")
    matrix = probes.values[:, [columns[name] for name in ids[is_measured]]].T
    return with_matrix(samples.take(np.flatnonzero(is_measured)), matrix, probes.verbatim(0))


def _decimal_mark(grid: Grid, sep: str, given: str | None) -> tuple[str | None, bool]:
    """Return the mark that a sample of the cells shows, if any, and whether the user gave it."""
    width = min(len(grid.names), 1000)
    sample = grid.records[:: max(1, len(grid.records) * width // _CELLS_SAMPLED)]
    cells = {cell for record in sample for cell in record.split("\t", width)[:width]}
    proven = proven_marks(map(tidy, cells))
    if given is not None and (proven[given] or not proven):
        return given, True
    if proven:
        return proven.most_common(1)[0][0], False
    return "." if sep == "," else None, False


def parse_table(
    grid: Grid, mark: str | None, told: bool, na_values: Collection[object] | None = None
) -> Table:
    """Turn records into columns of numbers and columns of text."""
    limits.check_shape(grid.source, len(grid.records), len(grid.names))
    missing = MISSING | NOT_A_NUMBER | {as_text(word).casefold() for word in na_values or ()}
    values, is_text = parse_numbers(grid.records, grid.source, mark == ",", missing)
    # With no number beside them, "none" and "unknown" are levels.
    maybe_empty = np.flatnonzero(np.isnan(values[0]))
    is_text[maybe_empty] |= np.isnan(values[:, maybe_empty]).all(axis=0)
    if mark is None:
        is_text |= _could_be_thousands(values)
    values[:, is_text] = np.nan
    wordy = np.flatnonzero(is_text).tolist()
    return Table(
        source=grid.source,
        names=grid.names,
        values=values,
        texts=dict(zip(wordy, _text_columns(grid.records, wordy), strict=True)),
        rows=np.array(grid.rows),
        written=partial(_text_columns, grid.records),
        mark=mark,
        mark_told=told,
        footer_row=grid.footer_row,
        notes=grid.notes,
    )


def parse_numbers(
    body: Sequence[str], source: str, has_decimal_commas: bool, missing: Collection[str]
) -> tuple[Floats, Mask]:
    """Parse the columns of plain numbers, and flag the others, whose values are then arbitrary.

    The cells of many records are cast as one array, so a wide table is as quick as a long one.
    Arrow rounds correctly, which pandas' parser does only at several times the cost.

    Args:
        body: Records of one width.
        missing: Spellings of missing, in lower case.
    """
    width = body[0].count("\t") + 1
    values, is_text = np.empty((len(body), width)), np.zeros(width, dtype=bool)
    if has_decimal_commas:
        missing = {word.translate(_SWAP_MARKS) for word in missing}
    gaps: set[str] = set()
    step = max(1, _CELLS_AT_ONCE // width)
    with progress(f"Reading {source}", len(body), "row") as bar:
        for start in range(0, len(body), step):
            block = body[start : start + step]
            if has_decimal_commas:
                block = [record.translate(_SWAP_MARKS) for record in block]
            cells = pc.split_pattern(pa.array(block, pa.string()), "\t").flatten()
            try:
                values[start : start + step] = _as_floats(cells, gaps, is_text)
            except pa.ArrowInvalid:
                # The block has padding, a new spelling of missing, or a new column of text.
                cells = pc.utf8_trim_whitespace(cells)
                is_word = pc.invert(pc.match_substring_regex(cells, _FLOAT))
                words = cells.filter(is_word).unique().to_pylist()
                gaps.update(word for word in words if word.casefold() in missing)
                is_stray = np.asarray(is_word) & ~_is_among(cells, gaps)
                is_text |= is_stray.reshape(-1, width).any(axis=0)
                values[start : start + step] = _as_floats(cells, gaps, is_text)
            bar.update(len(block))
    return values, is_text


def _is_among(cells: pa.Array, words: Collection[str]) -> Mask:
    # A file spells a gap in one or two ways, and comparing is then quicker than Arrow's is_in.
    found = np.zeros(len(cells), dtype=bool)
    for word in words:
        found |= np.asarray(pc.equal(cells, word))
    return found


def _as_floats(cells: pa.Array, gaps: Collection[str], is_text: Mask) -> Floats:
    """Cast the cells of whole rows, with NaN for the gaps and in the columns of text."""
    is_skipped = np.tile(is_text, len(cells) // len(is_text)) | _is_among(cells, gaps)
    numbers = pc.if_else(is_skipped, pa.scalar(None, cells.type), cells).cast(pa.float64())
    return np.asarray(numbers).reshape(-1, len(is_text))


def _text_columns(body: Sequence[str], positions: Sequence[int]) -> list[Texts]:
    """Return these columns as tidy text, splitting each record no further than needed."""
    picked = np.empty((len(body), len(positions)), dtype=object)
    splits = max(positions, default=-1) + 1
    for row, record in enumerate(body if positions else ()):
        cells = record.split("\t", splits)
        picked[row] = [cells[position] for position in positions]
    return [mapped(tidy, cells) for cells in picked.T]


def _could_be_thousands(values: Floats) -> Mask:
    """Flag the columns whose points may separate thousands, for ``read_numbers`` to judge."""
    if values.size <= _CELLS_READ_SLOWLY:
        return np.ones(values.shape[1], dtype=bool)
    # A large matrix keeps its speed unless a column mixes whole numbers with others.
    share = (values == np.floor(values)).mean(axis=0)
    return np.asarray((share > 0.05) & (share < (~np.isnan(values)).mean(axis=0)))
