"""A file's cells, before any column has a role."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from torchpic.data.io import limits
from torchpic.data.io.cells import MISSING, Floats, Positions, Texts, as_text, as_texts, level_key
from torchpic.data.io.names import NameIndex
from torchpic.data.io.numbers import is_number, looks_numeric, read_numbers
from torchpic.messages import listed, nearest_hint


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
    notes: list[str] = field(default_factory=list)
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
            raise ValueError(
                f"--data.{flag} is {name!r}, but {self.source} has no such column."
                f"{nearest_hint(name, self.names)} Its columns are {listed(self.names, 12)}."
            )
        return position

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
            codes, distinct = pd.factorize(self.verbatim(position))
            kept = ["" if text.casefold() in MISSING else text for text in distinct]
            if self.na_values:
                kept = ["" if level_key(text) in self.na_values else text for text in kept]
            self._cleared[position] = np.array(kept, dtype=object)[codes]
        return self._cleared[position]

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
            raise ValueError(
                f"{self.place(row, position)} holds {texts[row]!r}, which can be read in two "
                "ways. Set --data.decimal to '.' or ',', whichever marks decimals there."
            )
        if problem == "word":
            clash = ", whose decimal mark differs from the rest" if is_number(texts[row]) else ""
            raise ValueError(
                f"{self.place(row, position)} holds {texts[row]!r}{clash}, where a number is "
                f"needed. Correct it, or list it in --data.na_values if it means missing{remedy}."
            )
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

    def place(self, row: int, position: int) -> str:
        """Name a cell."""
        return f"Row {self.rows[row]}, column {self.names[position]!r} of {self.source}"

    def check_finite(self, values: Floats, rows: Positions, positions: Sequence[int]) -> None:
        """Refuse an infinite number among these, which came from those rows and columns."""
        infinite = np.isinf(values)
        if infinite.any():
            row, column = np.argwhere(infinite)[0]
            raise ValueError(
                f"{self.place(rows[row], positions[column])} holds {values[row, column]}. "
                "Correct it, or list it in --data.na_values if it means missing."
            )

    def set_missing(self, na_values: Iterable[object]) -> None:
        """Take these spellings, and these numbers, for missing values."""
        texts = [as_text(value) for value in na_values]
        self.na_values = frozenset(map(level_key, texts))
        codes = read_numbers(np.array([t for t in texts if is_number(t)], dtype=object)).values
        if len(codes):
            self.values = np.where(np.isin(self.values, codes), np.nan, self.values)


def as_slice(positions: Sequence[int] | Positions) -> slice | Positions:
    """Return positions as a slice if they are a run, since a slice copies much faster."""
    array = np.asarray(positions, dtype=np.intp)
    is_run = len(array) and (np.diff(array) == 1).all()
    return slice(int(array[0]), int(array[-1]) + 1) if is_run else array


def _quieten(values: Floats) -> None:
    """Replace R's NA, a signalling NaN on which every sum would warn, by the usual one."""
    np.copyto(values, np.nan, where=np.isnan(values))


def table_from_frame(frame: pd.DataFrame, source: str) -> Table:
    """Make a table of typed columns. An index that says more than the row's place is kept."""
    index = frame.index
    if any(name is not None for name in index.names) or index.dtype.kind not in "iu":
        labels = index.to_frame(index=False)
        labels.columns = pd.Index(["" if name is None else name for name in index.names])
        labels = labels.loc[:, [name not in frame.columns for name in labels.columns]]
        frame = pd.concat([labels, frame.reset_index(drop=True)], axis=1)
    limits.check_shape(source, *frame.shape)
    dtypes = frame.dtypes.tolist()
    is_numeric = np.array([dtype.kind in "biuf" for dtype in dtypes], dtype=bool)
    values = np.full(frame.shape, np.nan)
    values[:, is_numeric] = frame.iloc[:, is_numeric].to_numpy(dtype=np.float64, na_value=np.nan)
    _quieten(values)
    texts, categories = {}, {}
    for position in np.flatnonzero(~is_numeric).tolist():
        column = frame.iloc[:, position]
        if dtypes[position].kind == "m":
            values[:, position] = column.dt.total_seconds() / 86_400
            continue
        texts[position] = as_texts(column)
        if isinstance(dtypes[position], pd.CategoricalDtype):
            categories[position] = list(as_texts(column.cat.categories))
    return Table(
        source=source,
        names=[as_text(name) for name in frame.columns.tolist()],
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
        values[:, :start], values[:, start:] = annotations.values, matrix
    _quieten(values)
    return Table(
        source=annotations.source,
        names=[*annotations.names, *names],
        values=values,
        texts=annotations.texts,
        rows=annotations.rows,
        written=lambda j: written(j) if written and j < start else as_texts(values[:, j].tolist()),
        categories=annotations.categories,
        matrix_start=start,
        notes=annotations.notes,
    )


def tally(texts: Iterable[str], limit: int = 8) -> str:
    """Describe the values of a column with their counts.

    >>> tally(["2", "0", "2"])
    '0 (1 row) and 2 (2)'
    """
    counts = Counter(texts)
    shown = sorted(text for text, _ in counts.most_common(limit))
    parts = [f"{text if is_number(text) else repr(text)} ({counts[text]:,})" for text in shown]
    if not parts:
        return "no values"
    parts[0] = f"{parts[0][:-1]} {'row' if counts[shown[0]] == 1 else 'rows'})"
    if len(counts) > limit:
        parts.append(f"{len(counts) - limit:,} other values")
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
