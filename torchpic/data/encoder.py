"""One-hot coding and mean imputation, learned on training rows and replayed on new ones."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchpic.data.io import limits
from torchpic.data.io.cells import (
    MISSING,
    Floats,
    Mask,
    Positions,
    as_text,
    as_texts,
    counted,
    level_key,
    to_category,
)
from torchpic.data.io.names import NameIndex
from torchpic.data.io.numbers import looks_numeric, read_numbers
from torchpic.messages import PICWarning, listed, nearest_hint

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
        self.notes = tuple(notes)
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
            raise ValueError(f"More than one column is named {listed(twice)}. Rename one of them.")

    def __repr__(self) -> str:
        return f"Encoder({len(self.columns):,} columns to {len(self.names):,})"

    def _indicators(self, column: str) -> list[str]:
        return [f"{column}={level}" for level in self.levels[column][1:]]

    @classmethod
    def fit(cls, frame: pd.DataFrame) -> "Encoder":
        """Learn levels and means from these rows. Text and category columns are categories."""
        columns = _column_names(frame)
        is_numeric = _has_numeric_type(frame)
        numeric = np.flatnonzero(is_numeric)
        means, gaps = np.zeros(len(columns)), np.zeros(len(columns), dtype=np.intp)
        means[numeric], gaps[numeric] = _means_and_gaps(_numbers(frame, numeric))
        levels: dict[str, list[str]] = {}
        shares: dict[int, Floats] = {}
        for position in np.flatnonzero(~is_numeric).tolist():
            column = frame.iloc[:, position]
            if column.dtype.kind in "mM":
                raise ValueError(
                    f"Column {columns[position]!r} holds dates or durations. Turn it into a "
                    "number, such as days, or leave it out."
                )
            if not isinstance(column.dtype, pd.CategoricalDtype) and looks_numeric(
                as_texts(column)
            ):
                mean, gap = _means_and_gaps(_numbers(frame, np.array([position])))
                means[position], gaps[position] = mean[0], gap[0]
                continue
            found, counts = _count_levels(column)
            limits.check_levels(columns[position], len(found))
            levels[columns[position]] = found
            shares[position] = counts[1:] / max(counts.sum(), 1)
            gaps[position] = len(frame) - counts.sum()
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
        frame: pd.DataFrame,
        columns: Iterable[str] | None = None,
        *,
        unseen: Literal["error", "mean"] = "error",
    ) -> pd.DataFrame:
        """Encode rows as float64 columns.

        Args:
            frame: Rows to encode. Its columns are matched by name.
            columns: The encoded columns wanted, all by default. Only their sources are needed.
            unseen: Whether a level that training did not see is an error, or is imputed like a
                missing value, with a warning.
        """
        if unseen not in ("error", "mean"):
            raise ValueError(f"unseen is {unseen!r}; it must be 'error' or 'mean'.")
        names = self.names if columns is None else list(columns)
        wanted = self._positions(names)
        sources = [self._sources[position] for position in wanted]
        found = np.array(NameIndex(_column_names(frame)).require_all(sources), dtype=np.intp)
        is_numeric = np.array([source not in self.levels for source in sources], dtype=bool)
        if is_numeric.all():
            values = _numbers(frame, found)
        else:
            values = np.empty((len(frame), len(names)))
            values[:, is_numeric] = _numbers(frame, found[is_numeric])
        codes: dict[str, Floats] = {}
        for place in np.flatnonzero(~is_numeric).tolist():
            source = sources[place]
            if source not in codes:
                codes[source] = self._codes(source, frame.iloc[:, found[place]], unseen)
            level = self.levels[source].index(names[place][len(source) + 1 :])
            values[:, place] = np.where(np.isnan(codes[source]), np.nan, codes[source] == level)
        gaps = np.isnan(values)
        if gaps.any():
            values = np.where(gaps, self._means[wanted], values)
        elif not values.flags.owndata or not values.flags.writeable:
            values = values.copy(order="K")
        return pd.DataFrame(values, index=frame.index, columns=names, copy=False)

    def _codes(self, source: str, column: "pd.Series[Any]", unseen: str) -> Floats:
        known = {level_key(level): code for code, level in enumerate(self.levels[source])}
        codes, distinct = pd.factorize(column)
        texts = [as_text(value) for value in distinct]
        new = [
            text
            for text in texts
            if level_key(text) not in known and text.casefold() not in MISSING
        ]
        if new:
            row = int(np.argmax(codes == texts.index(new[0]))) + 1
            problem = (
                f"Column {source!r} holds {listed(new)} (first in subject {row}), which training "
                f"did not see; its levels were {listed(self.levels[source])}."
            )
            if unseen == "error":
                raise ValueError(f"{problem} Correct it, or empty the cell to have it imputed.")
            warnings.warn(f"{problem} It was imputed as missing.", PICWarning, stacklevel=3)
        # The last entry serves the code -1, which is missing.
        return np.array([*(known.get(level_key(text), np.nan) for text in texts), np.nan])[codes]

    def _positions(self, names: Iterable[str]) -> list[int]:
        try:
            return [self._position[name] for name in names]
        except KeyError as error:
            name = error.args[0]
            raise ValueError(
                f"There is no feature {name!r}.{nearest_hint(name, self.names)}"
            ) from None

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
                raise ValueError(
                    f"There is no feature {name!r}.{nearest_hint(name, choices)} If the file has "
                    "it but it was left out, name it in --data.include."
                )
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
            "notes": list(self.notes),
        }

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> "Encoder":
        """Rebuild an encoder from its ``state_dict``."""
        if state.get("version") != _VERSION:
            raise ValueError(
                f"The encoding has format version {state.get('version')!r}, and this release "
                f"reads version {_VERSION}. Upgrade torchpic."
            )
        return cls(state["columns"], state["levels"], state["means"], state["notes"])


def _column_names(frame: pd.DataFrame) -> list[str]:
    return [str(name) for name in frame.columns.tolist()]


def _has_numeric_type(frame: pd.DataFrame) -> Mask:
    return np.array([dtype.kind in "biuf" for dtype in frame.dtypes.tolist()], dtype=bool)


def _numbers(frame: pd.DataFrame, positions: Positions) -> Floats:
    """Return these columns as floats, with NaN for missing; it may be a view of the frame."""
    whole = np.array_equal(positions, np.arange(frame.shape[1]))
    part = frame if whole else frame.iloc[:, positions]
    is_numeric = _has_numeric_type(part)
    if is_numeric.all():
        values = part.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        values = np.empty(part.shape)
        values[:, is_numeric] = _numbers(part, np.flatnonzero(is_numeric))
        for position in np.flatnonzero(~is_numeric).tolist():
            texts = as_texts(part.iloc[:, position])
            read = read_numbers(texts)
            if read.problem:
                raise ValueError(
                    f"Column {part.columns[position]!r} should hold numbers, but subject "
                    f"{read.row + 1} has {texts[read.row]!r}. Correct it; if the column is a "
                    "category, give it the category type before fitting."
                )
            values[:, position] = read.values
    infinite = np.isinf(values)
    if infinite.any():
        row, position = np.argwhere(infinite)[0]
        raise ValueError(
            f"Column {part.columns[position]!r} holds {values[row, position]} for subject "
            f"{row + 1}. Correct it, or make it missing to have it imputed."
        )
    return values


# R's NA is a signalling NaN, on which sums warn.
@np.errstate(invalid="ignore")
def _means_and_gaps(values: Floats) -> tuple[Floats, Positions]:
    gaps = np.isnan(values).sum(axis=0)
    means = values.sum(axis=0) / max(len(values), 1)
    holed = np.flatnonzero(gaps)
    if len(holed):
        part = values[:, holed]
        # Measured from a value of the column, so that a constant one stays exactly constant.
        origin = np.nan_to_num(np.fmax.reduce(part, axis=0))
        present = np.maximum(len(values) - gaps[holed], 1)
        means[holed] = origin + np.nansum(part - origin, axis=0) / present
    return means, gaps


def _count_levels(column: "pd.Series[Any]") -> tuple[list[str], Floats]:
    order: Iterable[str] = ()
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = as_texts(column.cat.categories)
    codes, distinct = pd.factorize(column)
    texts = ["" if text.casefold() in MISSING else text for text in as_texts(distinct)]
    category = to_category(np.array([*texts, ""], dtype=object)[codes], order)
    counts = np.bincount(category.codes[category.codes >= 0], minlength=len(category.categories))
    return list(category.categories), counts.astype(np.float64)


def _notes(
    columns: list[str],
    levels: dict[str, list[str]],
    gaps: Positions,
    rows: int,
) -> list[str]:
    notes = []
    coded = [f"{column}={found[0]}" for column, found in levels.items() if len(found) > 1]
    if coded:
        notes.append(
            f"One-hot coded {counted(len(coded), 'column')}, against the reference "
            f"{'level' if len(coded) == 1 else 'levels'} {listed(coded, limit=30)}."
        )
    if single := [column for column, found in levels.items() if len(found) < 2]:
        notes.append(f"Left out, with fewer than two levels: {listed(single)}.")
    if gaps.any():
        worst = np.argsort(-gaps, kind="stable")[: min(np.count_nonzero(gaps), 5)]
        notes.append(
            f"Imputed {counted(int(gaps.sum()), 'missing value')} in "
            f"{counted(int(np.count_nonzero(gaps)), 'column')} by the training mean; most in "
            + ", ".join(f"{columns[j]!r} ({gaps[j]:,} of {rows:,})" for j in worst)
            + "."
        )
    return notes
