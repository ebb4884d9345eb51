"""A file's cells, before any column has a role."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from torchpic.data.cells import (
    MISSING,
    Floats,
    Positions,
    Texts,
    as_text,
    as_texts,
    check_case_is_clear,
    level_key,
    mapped,
    to_category,
)
from torchpic.data.io.names import NameIndex
from torchpic.data.io.numbers import is_number, looks_numeric, read_numbers
from torchpic.data.notes import Notes
from torchpic.data.options import Names, as_names
from torchpic.data.rules import EVERY_COLUMN, Missing, missing_by_column
from torchpic.inputs.genes import Gene
from torchpic.inputs.vectors import joined_strata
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
        written: Returns columns of numbers as the file spells them, so that the id 007 stays 007.
        categories: Levels of the columns that the file itself calls categories.
        mark: The decimal mark that the file shows, if any.
        mark_told: Whether the user gave that mark.
        na_values: The user's spellings of missing, by a column's name or *.
        matrix_start: In a file that holds a matrix beside its annotations, where the matrix starts.
        genes: What the file says of the genes that its columns are named for, by those names.
        footer_row: The number of the file's last row, if it was skipped as a footnote or a total.
        is_lenient: Whether it is a download that the user cannot be asked to correct. A faulty
            column is then left out, and a negative time dropped, with a warning.
        is_series: Whether it is a GEO series, whose submitter named the columns and their codes.
    """

    source: str
    names: list[str]
    values: Floats
    texts: dict[int, Texts]
    rows: Positions
    written: Callable[[Sequence[int]], list[Texts]] | None = None
    categories: dict[int, list[str]] = field(default_factory=dict)
    mark: str | None = None
    mark_told: bool = False
    na_values: dict[str, set[str]] = field(default_factory=dict)
    matrix_start: int | None = None
    genes: dict[str, Gene] = field(default_factory=dict)
    footer_row: int | None = None
    is_lenient: bool = False
    is_series: bool = False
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

    def named(self, given: Names | None) -> list[str]:
        """Return the names in an option that takes one or several. A tuple may be one label."""
        is_label = isinstance(given, tuple) and self.index.find(str(given)) is not None
        return [str(given)] if is_label else list(dict.fromkeys(as_names(given)))

    def verbatim(self, position: int) -> Texts:
        """Return a column as tidy text, in which NA is a name like any other."""
        if position in self.texts:
            return self.texts[position]
        if self.written is not None:
            return self.written([position])[0]
        return as_texts(self.values[:, position].tolist())

    def text(self, position: int) -> Texts:
        """Return a column as tidy text, with missing cells empty."""
        if position not in self._cleared:
            self._cleared[position] = self._blanked(position, self.verbatim(position))
        return self._cleared[position]

    def levels(self, position: int, declared: Collection[str]) -> Texts:
        """Return ``text``, but for declared levels that only look missing, such as NA."""
        if kept := {level for level in declared if level.casefold() in MISSING}:
            return self._blanked(position, self.verbatim(position), kept)
        return self.text(position)

    def read_ahead(self, positions: Iterable[int]) -> None:
        """Prepare ``text`` for many columns in one pass over the file, not one pass for each."""
        if self.written is not None:
            numeric = [position for position in positions if position not in self.texts]
            for position, texts in zip(numeric, self.written(numeric), strict=True):
                self._cleared[position] = self._blanked(position, texts)

    def _blanked(self, position: int, texts: Texts, kept: Collection[str] = ()) -> Texts:
        names = EVERY_COLUMN, self.names[position]
        keys = {key for name in names for key in self.na_values.get(name, ())}

        def unless_missing(text: str) -> str:
            is_usual = text.casefold() in MISSING and text not in kept
            return "" if is_usual or (keys and level_key(text) in keys) else text

        return mapped(unless_missing, texts)

    def ids(self, position: int | None) -> Texts:
        """Return a column of ids, or else each row's number from 1."""
        return as_texts(range(1, len(self) + 1)) if position is None else self.text(position)

    def labels(self, names: Names, flag: str) -> Texts:
        """Return strata or cohorts, with one spelling for each. Several columns give one label."""
        parts = {}
        for name in self.named(names):
            at = self.column(name, flag)
            order = self.categories.get(at, ())
            check_case_is_clear(name, self.text(at), order)
            category = to_category(self.text(at), order)
            spelt = [re.sub(r"^(\d+)\.0$", r"\1", level) for level in category.categories]
            parts[name] = np.array([*spelt, None], dtype=object)[category.codes]
        return np.array([label or "" for label in joined_strata(parts)], dtype=object)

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
            written=lambda positions: [self.verbatim(position)[rows] for position in positions],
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

    def with_missing(self, na_values: Missing | Sequence[str]) -> "Table":
        """Return the table with further spellings of missing."""
        if not na_values:
            return self
        table = replace(self)
        table.set_missing(na_values)
        return table

    def set_missing(
        self, na_values: Missing | Sequence[str] | None, names: Mapping[int, str] | None = None
    ) -> None:
        """Take these spellings, and these numbers, for missing values too.

        Args:
            names: The columns that may be named, by position. By default all, by their own names.
        """
        if not (given := missing_by_column(na_values)):
            return
        names = dict(enumerate(self.names)) if names is None else names
        index, positions = NameIndex([*names.values()]), [*names]
        is_gap = np.zeros_like(self.values, dtype=bool)
        for wanted, values in given.items():
            columns: int | slice
            if wanted == EVERY_COLUMN:
                columns, name = slice(None), EVERY_COLUMN
            elif (place := index.find(wanted)) is not None:
                columns, name = positions[place], self.names[positions[place]]
            else:
                continue
            texts = [as_text(value) for value in values]
            keys = {*self.na_values.get(name, ()), *map(level_key, texts)}
            self.na_values = self.na_values | {name: keys}
            codes = read_numbers(np.array([t for t in texts if is_number(t)], dtype=object)).values
            is_gap[:, columns] |= np.isin(self.values[:, columns], codes)
        self._cleared, self._wordy = {}, {}
        if is_gap.any():
            self.values = np.where(is_gap, np.nan, self.values)


def na_remedy() -> str:
    """Say what to do about a cell that is no finite number."""
    return f"Correct it, or list it in {option('data.na_values')} if it means missing"
