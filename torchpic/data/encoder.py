"""One-hot coding and mean imputation, learned on training rows and replayed on new ones."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchpic.data.io import limits
from torchpic.data.io.cells import Floats, Positions, Texts, as_slice, level_key, to_category
from torchpic.data.io.frames import Frame, as_pandas, table_from_frame
from torchpic.data.io.names import NameIndex
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.messages import (
    InputError,
    Note,
    counted,
    listed,
    nearest_hint,
    option,
    warn,
)
from torchpic.options.checks import check_choice

_VERSION = 1


class Encoder:
    """Turns a table with categories and gaps into numbers. Make one with ``Encoder.fit``.

    A category becomes one indicator, ``column=level``, for each level but its first. A missing
    value becomes the training mean of its column, or of each of its indicators.

    Attributes:
        columns: Names of the source columns.
        names: Names of the encoded columns.
        levels: Each category's levels; the first is the reference.
        notes: What was coded and imputed in the training rows.

    >>> frame = pd.DataFrame({"age": [50.0, None, 70.0], "stage": ["I", "II", "II"]})
    >>> Encoder.fit(frame).transform(frame)
        age  stage=II
    0  50.0       0.0
    1  60.0       1.0
    2  70.0       1.0
    """

    def __init__(
        self,
        columns: Sequence[str],
        levels: Mapping[str, Sequence[str]],
        means: Sequence[float] | Floats,
        notes: Sequence[str] = (),
    ) -> None:
        self.columns = list(columns)
        self.levels = {column: list(found) for column, found in levels.items()}
        self.notes = tuple(map(Note.of, notes))
        self._means = np.array(means, dtype=np.float64)
        self._sources: list[str] = []
        self.names: list[str] = []
        for column in self.columns:
            made = self._indicators(column) if column in self.levels else [column]
            self.names += made
            self._sources += [column] * len(made)
        self._position = {name: position for position, name in enumerate(self.names)}
        if len(self._position) < len(self.names) or len(set(self.columns)) < len(self.columns):
            counts = Counter(self.columns) | Counter(self.names)
            twice = [name for name, count in counts.items() if count > 1]
            message = f"More than one column is named {listed(twice)}. Rename one of them."
            raise InputError("repeated_columns", message, columns=twice)

    def __repr__(self) -> str:
        return f"Encoder({len(self.columns):,} columns to {len(self.names):,})"

    @property
    def origins(self) -> list[str]:
        """The source column of each encoded column."""
        return list(self._sources)

    def _indicators(self, column: str) -> list[str]:
        return [f"{column}={level}" for level in self.levels[column][1:]]

    @classmethod
    def fit(cls, frame: Frame) -> "Encoder":
        """Learn levels and means from these rows. Text and category columns are categories."""
        frame = as_pandas(frame)
        columns = _column_names(frame)
        table = _as_table(frame, columns)
        coded = {
            at: to_category(table.text(at), table.categories.get(at, ()))
            for at in sorted({*table.texts, *table.categories})
            if at in table.categories or table.is_wordy(at)
        }
        means, gaps = _means_and_gaps(_numbers(table, coded))
        levels: dict[str, list[str]] = {}
        shares: dict[int, Floats] = {}
        for position, category in coded.items():
            limits.check_levels(columns[position], len(category.categories))
            levels[columns[position]] = list(category.categories)
            counts = np.bincount(category.codes.astype(np.intp) + 1)
            gaps[position], shares[position] = counts[0], counts[2:] / max(counts[1:].sum(), 1)
        pieces, start = [], 0
        for position, share in shares.items():
            pieces += [means[start:position], share]
            start = position + 1
        encoded_means = np.concatenate([*pieces, means[start:]])
        if levels:
            limits.check_shape("The one-hot coded table", len(frame), len(encoded_means))
        return cls(columns, levels, encoded_means, _notes(columns, levels, gaps, len(frame)))

    def transform(
        self,
        frame: Frame,
        columns: Iterable[str] | None = None,
        *,
        unseen: Literal["error", "mean"] = "error",
    ) -> pd.DataFrame:
        """Encode rows as float64 columns.

        Args:
            frame: Rows to encode, of pandas or Polars. Its columns are matched by label, and
                its row labels are kept.
            columns: The encoded columns wanted, all by default. Only their sources are needed.
            unseen: Whether a level that training did not see is an error, or is imputed like a
                missing value, with a warning.
        """
        check_choice("unseen", unseen, ("error", "mean"))
        frame = as_pandas(frame)
        names = self.names if columns is None else list(map(str, columns))
        wanted = self._positions(names)
        sources = [self._sources[position] for position in wanted]
        given = _column_names(frame)
        found = np.array(NameIndex(given).require_all(sources), dtype=np.intp)
        needed, places = np.unique(found, return_inverse=True)
        table = _as_table(frame.iloc[:, as_slice(needed)], [given[at] for at in needed.tolist()])
        indicators = [place for place, source in enumerate(sources) if source in self.levels]
        coded = {int(places[place]): sources[place] for place in indicators}
        values = _numbers(table, coded).T[places].T
        codes = {
            source: self._codes(source, table.text(at), unseen) for at, source in coded.items()
        }
        for place in indicators:
            source = sources[place]
            level = self.levels[source].index(names[place][len(source) + 1 :])
            values[:, place] = np.where(np.isnan(codes[source]), np.nan, codes[source] == level)
        if (gaps := np.isnan(values)).any():
            np.copyto(values, self._means[wanted], where=gaps)
        encoded = pd.DataFrame(values, index=frame.index, columns=names, copy=False)
        if indicators:
            # So that a fit can name the level that has no column.
            first = {source: f"{source}={self.levels[source][0]}" for source in codes}
            encoded.attrs["references"] = {names[at]: first[sources[at]] for at in indicators}
        return encoded

    def _means_of(self, names: Iterable[str]) -> Floats:
        return self._means[self._positions(names)]

    def _codes(self, source: str, column: Texts, unseen: str) -> Floats:
        known = {level_key(level): code for code, level in enumerate(self.levels[source])}
        codes, texts = pd.factorize(column)
        if new := [text for text in texts if text and level_key(text) not in known]:
            row = int(np.argmax(column == new[0])) + 1
            problem = (
                f"Column {source!r} holds {listed(new)} (first in subject {row}), which training "
                f"did not see; its levels were {listed(self.levels[source])}."
            )
            facts = {"column": source, "row": row, "levels": new}
            if unseen == "error":
                message = f"{problem} Correct it, or empty the cell to have it imputed."
                raise InputError("unseen_level", message, **facts)
            warn(Note("unseen_level", f"{problem} It was imputed as missing.", **facts))
        return np.array([known.get(level_key(text), np.nan) for text in texts])[codes]

    def _positions(self, names: Iterable[str]) -> list[int]:
        try:
            return [self._position[str(name)] for name in names]
        except KeyError as error:
            name = error.args[0]
            message = f"There is no feature {name!r}.{nearest_hint(name, self.names)}"
            raise InputError("unknown_feature", message, column=name) from None

    def sources(self, names: Iterable[str]) -> list[str]:
        """Return the source columns of these encoded columns, each once."""
        return list(dict.fromkeys(self._sources[position] for position in self._positions(names)))

    def expand(self, names: Iterable[str]) -> list[str]:
        """Return the encoded columns that these names stand for: a category gives them all."""
        choices = [*self.levels, *self.names]
        index = NameIndex(list(dict.fromkeys(choices)))
        expanded: list[str] = []
        for name in names:
            position = index.find(name)
            if position is None:
                message = (
                    f"There is no feature {name!r}.{nearest_hint(name, choices)} If the file has "
                    f"it but it was left out, name it in {option('data.include')}."
                )
                raise InputError("unknown_feature", message, column=name)
            found = index.names[position]
            expanded += self._indicators(found) if found in self.levels else [found]
        return list(dict.fromkeys(expanded))

    def state_dict(self) -> dict[str, Any]:
        """Return the state as plain lists, numbers and text."""
        return {
            "version": _VERSION,
            "columns": list(self.columns),
            "levels": {column: list(found) for column, found in self.levels.items()},
            "means": self._means.tolist(),
            "notes": list(map(str, self.notes)),
        }

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> "Encoder":
        """Rebuild an encoder from its ``state_dict``."""
        if state.get("version") != _VERSION:
            message = (
                f"The encoding has format version {state.get('version')!r}, and this release "
                f"reads version {_VERSION}. Upgrade torchpic."
            )
            raise InputError("newer_format", message, version=state.get("version"))
        return cls(state["columns"], state["levels"], state["means"], state["notes"])


def _column_names(frame: pd.DataFrame) -> list[str]:
    return [str(name) for name in frame.columns.tolist()]


def _as_table(frame: pd.DataFrame, names: list[str]) -> Table:
    if dated := [dtype for dtype in set(frame.dtypes.tolist()) if dtype.kind in "mM"]:
        name = names[frame.dtypes.tolist().index(dated[0])]
        message = (
            f"Column {name!r} holds dates or durations. Turn it into a number, such as days, or "
            "leave it out."
        )
        raise InputError("dates_as_feature", message, column=name)
    table = table_from_frame(frame, "the table", names)
    table.mark = "."
    return table


def _numbers(table: Table, categories: Collection[int]) -> Floats:
    """Return all columns as floats, but for the categories; it may be a view of the frame."""
    remedy = "Correct it; if the column is a category, give it the category type before fitting"
    for position in table.texts:
        table.values[:, position] = 0 if position in categories else table.numbers(position, remedy)
    remedy = "Correct it, or make it missing to have it imputed"
    table.check_finite(table.values, range(len(table)), range(len(table.names)), remedy)
    return table.values


def _means_and_gaps(values: Floats) -> tuple[Floats, Positions]:
    means = values.sum(axis=0) / max(len(values), 1)
    gaps = np.zeros(len(means), dtype=np.intp)
    holed = np.flatnonzero(np.isnan(means))
    if len(holed):
        part = values[:, holed]
        gaps[holed] = np.isnan(part).sum(axis=0)
        # Measured from a value of the column, so that a constant one stays exactly constant.
        origin = np.nan_to_num(np.fmax.reduce(part, axis=0))
        present = np.maximum(len(values) - gaps[holed], 1)
        means[holed] = origin + np.nansum(part - origin, axis=0) / present
    return means, gaps


def _notes(columns: list[str], levels: dict[str, list[str]], gaps: Positions, rows: int) -> Notes:
    notes = Notes()
    coded = [f"{column}={found[0]}" for column, found in levels.items() if len(found) > 1]
    if coded:
        message = (
            f"One-hot coded {counted(len(coded), 'column')}, against the reference "
            f"{'level' if len(coded) == 1 else 'levels'} {listed(coded, limit=30)}."
        )
        notes.add("one_hot_coded", message, references=coded)
    if single := [column for column, found in levels.items() if len(found) < 2]:
        message = f"Left out, with fewer than two levels: {listed(single)}."
        notes.add("left_out_columns", message, reason="one_level", columns=single)
    if gaps.any():
        worst = np.argsort(-gaps, kind="stable")[: min(np.count_nonzero(gaps), 5)]
        most = ", ".join(f"{columns[j]!r} ({gaps[j]:,} of {rows:,})" for j in worst)
        message = (
            f"Imputed {counted(int(gaps.sum()), 'missing value')} in "
            f"{counted(int(np.count_nonzero(gaps)), 'column')} by the training mean; most in "
            f"{most}."
        )
        notes.add("imputed", message, count=int(gaps.sum()))
    return notes
