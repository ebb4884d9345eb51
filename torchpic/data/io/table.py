"""A file's cells, before any column has a role."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from torchpic.data.io.cells import (
    MISSING,
    Floats,
    Positions,
    Texts,
    as_text,
    as_texts,
    level_key,
    mapped,
    to_category,
)
from torchpic.data.io.names import NameIndex
from torchpic.data.io.numbers import is_number, looks_numeric, read_numbers
from torchpic.data.notes import Notes
from torchpic.messages import InputError, listed, nearest_hint, option, option_name


@dataclass(eq=False)
class Table:
    """Named columns, each of plain numbers or of text.

    Attributes:
        source: What to call the file in messages.
        names: Column names. They may be empty or repeated.
        values: The plain numbers, ``(rows, columns)``; NaN in columns of text.
        texts: The other columns, by position. These may yet hold numbers, such as ``1 234,5``.
        rows: Each row's number in the file.
        written: Returns a column of numbers as the file spells it, since ids keep their zeros.
        categories: Levels of the columns that the file itself calls categories.
        mark: The decimal mark that the file shows, if any.
        mark_told: Whether the user gave that mark.
        na_values: The user's spellings of missing.
        matrix_start: In a file that holds a matrix beside its annotations, where the matrix starts.
    """

    source: str
    names: list[str]
    values: Floats
    texts: dict[int, Texts]
    rows: Positions
    written: Callable[[int], Texts] | None = None
    categories: dict[int, list[str]] = field(default_factory=dict)
    mark: str | None = None
    mark_told: bool = False
    na_values: frozenset[str] = frozenset()
    matrix_start: int | None = None
    notes: Notes = field(default_factory=Notes)
    _cleared: dict[int, Texts] = field(default_factory=dict, init=False)
    _wordy: dict[int, bool] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def index(self) -> NameIndex:
        """Finds columns by name."""
        return NameIndex(self.names)

    def column(self, name: str, flag: str) -> int:
        """Return the position of the column that a flag names."""
        position = self.index.find(name)
        if position is None:
            message = (
                f"{option_name(f'data.{flag}')} is {name!r}, but {self.source} has no such "
                f"column.{nearest_hint(name, self.names)} Its columns are "
                f"{listed(self.names, 12)}."
            )
            raise InputError("unknown_column", message, column=name, option=flag)
        return position

    def optional_column(self, name: str | None, flag: str) -> int | None:
        """Do as ``column`` does, for a flag that need not be set."""
        return None if name is None else self.column(name, flag)

    def verbatim(self, position: int) -> Texts:
        """Return a column as tidy text, in which NA is a name like any other."""
        if position in self.texts:
            return self.texts[position]
        if self.written is not None:
            return self.written(position)
        return as_texts(self.values[:, position].tolist())

    def text(self, position: int) -> Texts:
        """Return a column as tidy text, with missing cells empty."""
        if position not in self._cleared:
            self._cleared[position] = mapped(self._unless_missing, self.verbatim(position))
        return self._cleared[position]

    def _unless_missing(self, text: str) -> str:
        is_listed = self.na_values and level_key(text) in self.na_values
        return "" if is_listed or text.casefold() in MISSING else text

    def ids(self, position: int | None) -> Texts:
        """Return a column of ids, or else each row's number from 1."""
        return as_texts(range(1, len(self) + 1)) if position is None else self.text(position)

    def labels(self, position: int) -> Texts:
        """Return a column of strata or cohorts, with one spelling for each."""
        category = to_category(self.text(position))
        spelt = [re.sub(r"^(\d+)\.0$", r"\1", level) for level in category.categories]
        return np.asarray(np.array([*spelt, ""], dtype=object)[category.codes])

    def row_names(self) -> Texts:
        """Return what to call each row, where it has no id."""
        return np.array([f"row {row}" for row in self.rows], dtype=object)

    def is_row_number(self, position: int) -> bool:
        """Say whether a column only counts the rows."""
        values = self.values[:, position]
        # AnnData numbers its rows in text.
        if position in self.texts and all(map(str.isdecimal, self.texts[position])):
            values = self.texts[position].astype(np.float64)
        return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())

    def is_wordy(self, position: int) -> bool:
        """Say whether a column was meant to hold words rather than numbers."""
        if position not in self._wordy:
            self._wordy[position] = position in self.texts and not looks_numeric(
                self.text(position)
            )
        return self._wordy[position]

    def numbers(self, position: int, remedy: str = "") -> Floats:
        """Return a column as numbers, or say which cell is not one."""
        if position not in self.texts:
            return self.values[:, position]
        texts = self.text(position)
        values, problem, row = read_numbers(texts, self.mark, self.mark_told)
        if problem == "mark":
            what = f", which can be read in two ways. Set {option('data.decimal')} to '.' or ','."
            raise self.refusal("unclear_decimal", row, position, what)
        if problem == "word":
            clash = ", whose decimal mark differs from the rest" if is_number(texts[row]) else ""
            what = f"{clash}, where a number is needed. {remedy or na_remedy()}."
            raise self.refusal("not_a_number", row, position, what)
        return values

    def take(self, rows: Positions, with_values: bool = True) -> "Table":
        """Return these rows. Without values, it serves only to read text."""
        return replace(
            self,
            values=self.values[rows] if with_values else self.values[rows, :0],
            texts={position: texts[rows] for position, texts in self.texts.items()},
            rows=self.rows[rows],
            written=lambda position: self.verbatim(position)[rows],
        )

    def refusal(self, code: str, row: int, position: int, what: str) -> InputError:
        """Return the error that quotes a cell, and goes on with ``what``."""
        line, name, cell = int(self.rows[row]), self.names[position], self.verbatim(position)[row]
        text = f"Row {line}, column {name!r} of {self.source} holds {cell!r}{what}"
        return InputError(code, text, row=line, column=name, value=cell)

    def check_finite(
        self, values: Floats, rows: Positions | range, positions: Sequence[int], remedy: str = ""
    ) -> None:
        """Refuse an infinite number among these, which came from those rows and columns."""
        infinite = np.isinf(values)
        if infinite.any():
            row, column = np.argwhere(infinite)[0]
            what = f", which is {values[row, column]}. {remedy or na_remedy()}."
            raise self.refusal("infinite_value", rows[row], positions[column], what)

    def set_missing(self, na_values: Iterable[object]) -> None:
        """Take these spellings, and these numbers, for missing values."""
        texts = [as_text(value) for value in na_values]
        self.na_values = frozenset(map(level_key, texts))
        codes = read_numbers(np.array([t for t in texts if is_number(t)], dtype=object)).values
        if len(codes):
            self.values = np.where(np.isin(self.values, codes), np.nan, self.values)


def na_remedy() -> str:
    """Say what to do about a cell that is no finite number."""
    return f"Correct it, or list it in {option('data.na_values')} if it means missing"


def _quiet(values: Floats) -> Floats:
    """Replace R's NA, a signalling NaN on which every sum would warn, by the usual one."""
    gaps = np.isnan(values)
    return np.where(gaps, np.nan, values) if gaps.any() else values


def table_from_frame(frame: pd.DataFrame, source: str, names: list[str] | None = None) -> Table:
    """Make a table of typed columns.

    Unless the columns' ``names`` are given, an index that says more than the row's place is kept.
    """
    index = frame.index
    if names is None and (
        any(name is not None for name in index.names) or index.dtype.kind not in "iu"
    ):
        labels = index.to_frame(index=False)
        labels.columns = pd.Index(["" if name is None else name for name in index.names])
        labels = labels.loc[:, [name not in frame.columns for name in labels.columns]]
        frame = pd.concat([labels, frame.reset_index(drop=True)], axis=1)
    is_numeric = np.array([dtype.kind in "biuf" for dtype in frame.dtypes.tolist()], dtype=bool)
    texts, categories = {}, {}
    numeric = frame if is_numeric.all() else frame.iloc[:, is_numeric]
    values = numbers = _quiet(numeric.to_numpy(dtype=np.float64, na_value=np.nan))
    if not is_numeric.all():
        values = np.full(frame.shape, np.nan, order="F")
        values[:, is_numeric] = numbers
    for position in np.flatnonzero(~is_numeric).tolist():
        column = frame.iloc[:, position]
        if column.dtype.kind == "m":
            values[:, position] = column.dt.total_seconds() / 86_400
        elif isinstance(column.dtype, pd.CategoricalDtype):
            categories[position] = list(as_texts(column.cat.categories))
            texts[position] = as_texts([*categories[position], ""])[column.cat.codes]
        else:
            texts[position] = as_texts(column.tolist())
    return Table(
        source=source,
        names=names or [as_text(name) for name in frame.columns.tolist()],
        values=values,
        texts=texts,
        rows=np.arange(1, len(frame) + 1),
        # From the frame, since floats cannot hold long whole-number ids.
        written=lambda position: as_texts(frame.iloc[:, position]),
        categories=categories,
    )


def with_matrix(annotations: Table, matrix: Floats, names: Sequence[str]) -> Table:
    """Put a matrix of features beside the table that describes its rows."""
    start, written = len(annotations.names), annotations.written
    values = np.empty((len(matrix), start + len(names)))
    with np.errstate(invalid="ignore"):
        values[:, :start], values[:, start:] = annotations.values, _quiet(matrix)
    return replace(
        annotations,
        names=[*annotations.names, *names],
        values=values,
        written=lambda j: written(j) if written and j < start else as_texts(values[:, j].tolist()),
        matrix_start=start,
    )
