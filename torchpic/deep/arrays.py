"""Subjects that lie in memory."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from torch.utils.data import Dataset

from torchpic.data import Encoder, Slides
from torchpic.deep.batches import (
    SLIDES,
    Columns,
    Rows,
    count_subjects,
    indexable,
    labelled,
    one_subject,
    parts_by_key,
    refuse_half,
    take,
)
from torchpic.inputs.causes import Endings
from torchpic.inputs.features import Features, check_features, is_frame
from torchpic.inputs.labels import check_aligned
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array, as_vector
from torchpic.messages import InputError, Note
from torchpic.results.saving import plain

# For a dict or a tuple of inputs, the like for each key; for a frame, its columns; or else None.
# Slides from files are a dict, with the width of a patch under their key.
Parts = dict[Any, "Parts"] | list[str] | int | None


@dataclass
class ArrayDataset(Dataset[Any]):
    """Inputs and outcomes, with the names, ids and encoder of the table that they came from.

    Args:
        source: That table before encoding, for a model that has an encoder of its own.
        origin: What messages call it.
        roles: The reader's option of each column that is no feature, by its folded name.
        absent: Columns of ``x`` that the table did not have, and that hold NaN.
        parts: The keys and columns of an ``x`` that has several parts.
        notes: What reading the table noted.
        placeholders: Columns that are no valid outcomes, which prediction does not need. Then
            ``outcomes`` only has their length.
        endings: Which competing cause ended each row, if the table names causes.
        subject_ids: Each row's subject as the table spells it, if it names these.
    """

    x: Any
    outcomes: Outcomes
    names: list[str] | None = None
    ids: Sequence[object] | None = None
    encoder: Encoder | None = None
    source: pd.DataFrame | None = None
    origin: str = "x"
    roles: Mapping[str, str] = field(default_factory=dict)
    absent: frozenset[str] = frozenset()
    parts: Parts = None
    notes: Sequence[Note] = ()
    placeholders: Columns | None = None
    endings: Endings | None = None
    subject_ids: Array | None = None

    @classmethod
    def check(
        cls, x: Any, given: Mapping[str, Any], names: Sequence[str] | None, origin: str = "x"
    ) -> Self:
        """Hold what a user gave: the input, and the outcomes' columns by name."""
        refuse_half(given)
        length, placeholders = count_subjects(x), None
        try:
            outcomes = Outcomes.check(**given, beside=labelled(x), length=length)
        except InputError:
            # Only the values may wait until they are used; labels and lengths are refused now.
            given = {name: column for name, column in given.items() if column is not None}
            check_aligned(x=labelled(x), **given)
            placeholders = {
                name: as_vector(name, column, length, "x") for name, column in given.items()
            }
            outcomes = Outcomes(np.zeros(length, bool), np.zeros(length))
        names = None if names is None else [str(name) for name in names]
        x = indexable(x)
        if names is not None and is_frame(x):
            check_features(x.iloc[:1], names)  # Refuses to give one column the name of another.
        parts = _parts_of(x) if isinstance(x, Mapping | tuple) else None
        return cls(x, outcomes, names, origin=origin, parts=parts, placeholders=placeholders)

    def __post_init__(self) -> None:
        if self.names is None and isinstance(self.x, pd.DataFrame):
            self.names = [str(name) for name in self.x.columns]
        if isinstance(self.x, Slides):
            self.names, self.parts = list(self.x.features.columns), {SLIDES: self.x.width}

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, row: int) -> tuple[Any, ...]:
        return one_subject(self.x, self._columns, row)

    def require_outcomes(self) -> None:
        """Refuse placeholders, and name the first bad value."""
        if self.placeholders is not None:
            Outcomes.of_columns(self.placeholders)

    def subset(self, rows: Rows) -> Self:
        """Return some of the subjects."""
        self.require_outcomes()
        is_unread = isinstance(self.x, pd.DataFrame | Slides)
        x = self.x.take(rows) if is_unread else take(self.x, rows)
        ids = None if self.ids is None else [self.ids[row] for row in rows]
        source = None if self.source is None else self.source.iloc[rows]
        outcomes, endings = self.outcomes.take(rows), self.endings and self.endings.take(rows)
        subject_ids = None if self.subject_ids is None else self.subject_ids[rows]
        return replace(
            self,
            x=x,
            outcomes=outcomes,
            source=source,
            endings=endings,
            ids=ids,
            subject_ids=subject_ids,
        )

    @property
    def features(self) -> Features | None:
        """The input, if it is a matrix of numbers."""
        if len(getattr(self.x, "shape", ())) == 2:
            with suppress(InputError):
                return check_features(self.x, self.names)
        return None

    @cached_property
    def _columns(self) -> Columns:
        return self.placeholders or self.outcomes.loss_columns()


def _parts_of(x: Any) -> Parts:
    if isinstance(x, Mapping | tuple):
        return {plain(key): _parts_of(part) for key, part in parts_by_key(x)}
    return [str(name) for name in x.columns] if is_frame(x) else None
