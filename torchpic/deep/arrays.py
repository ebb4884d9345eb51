"""Datasets that know more than their items: a table in memory, and the subject of each row."""

from collections.abc import Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from torch.utils.data import Dataset, IterableDataset, Subset

from torchpic.checks.repeats import sketched_columns
from torchpic.checks.rows import grouped
from torchpic.data import Encoder, Slides
from torchpic.data.matrix import Matrix, sample_of
from torchpic.data.recipe import Recipe
from torchpic.deep import batches
from torchpic.deep.batches import SLIDES, Columns, Rows, labelled, parts_by_key, take
from torchpic.inputs.causes import Endings
from torchpic.inputs.features import Features, check_features, doubts_of, is_frame
from torchpic.inputs.labels import check_aligned
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array, as_vector, code_strata
from torchpic.messages import InputError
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
        placeholders: Columns that are no valid outcomes, which prediction does not need. Then
            ``outcomes`` only has their length.
        endings: Which competing cause ended each row, if the table names causes.
        subject_ids: Each row's subject as the table spells it, if it names these.
        recipe: How the table was read, if it came from a file.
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
    placeholders: Columns | None = None
    endings: Endings | None = None
    subject_ids: Array | None = None
    recipe: Recipe | None = None

    @classmethod
    def check(
        cls, x: Any, given: Mapping[str, Any], names: Sequence[str] | None, origin: str = "x"
    ) -> Self:
        """Hold what a user gave: the input, and the outcomes' columns by name."""
        batches.refuse_half(given)
        length, placeholders = batches.count_subjects(x), None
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
        x = batches.indexable(x)
        if names is not None and is_frame(x):
            check_features(x.iloc[:1], names)  # Refuses to give one column the name of another.
        parts = _parts_of(x) if isinstance(x, Mapping | tuple) else None
        return cls(x, outcomes, names, origin=origin, parts=parts, placeholders=placeholders)

    def __post_init__(self) -> None:
        if self.names is None and isinstance(self.x, pd.DataFrame | Matrix):
            self.names = [str(name) for name in self.x.columns]
        if isinstance(self.x, Slides):
            self.names, self.parts = list(self.x.features.columns), {SLIDES: self.x.width}

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, row: int) -> tuple[Any, ...]:
        return batches.one_subject(self.x, self._columns, row)

    def require_outcomes(self) -> None:
        """Refuse placeholders, and name the first bad value."""
        if self.placeholders is not None:
            Outcomes.of_columns(self.placeholders)

    def subset(self, rows: Rows) -> Self:
        """Return some of the subjects."""
        self.require_outcomes()
        is_unread = isinstance(self.x, pd.DataFrame | Slides | Matrix)
        x = self.x.take(rows) if is_unread else take(self.x, rows)
        ids = None if self.ids is None else [self.ids[row] for row in rows]
        source = None if self.source is None else self.source.take(rows)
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

    def with_repeats_grouped(self) -> Self:
        """Group the rows that are plainly one subject's, as must be done before any split."""
        if self.placeholders is not None:
            return self
        x, features = sample_of(self.x), None
        outcomes = replace(self.outcomes, notes=(*self.outcomes.notes, *doubts_of(self.as_read)))
        if not is_frame(x):
            # This leaves out slides, which are pooled by patient, and the ids of tokens.
            features = self.features
            if features is not None and not features.source.block(0, 1).is_floating_point():
                features = None
        elif outcomes.subject is None and x.shape[1]:
            some = x.iloc[:, sketched_columns(x.shape[1])]
            encoder, _ = Encoder.learn(some, None, None)
            features = check_features(encoder.transform(some)) if encoder.names else None
        return replace(self, outcomes=outcomes if features is None else grouped(features, outcomes))

    def encoded(self, encoder: Encoder) -> Self:
        """Return the table encoded anew. A category that the encoder does not know is a gap."""
        frame = source = self.as_read
        # A wide table that encoding leaves as it is need not be held twice.
        if self.source is None and is_frame(frame) and not (encoder.levels or encoder.prepares):
            source = frame if frame.isna().to_numpy().any() else None
        x: Any = Recipe(encoder).encode(frame, unseen="mean")
        x = replace(self.x, features=x) if isinstance(self.x, Slides) else x
        return replace(self, x=x, names=None, encoder=encoder, source=source)

    @property
    def as_read(self) -> Any:
        """The columns before encoding."""
        if self.source is not None:
            return self.source
        return self.x.features if isinstance(self.x, Slides) else self.x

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


class Grouped(Subset[Any]):
    """A whole dataset, and a code for the subject of each row."""

    def __init__(self, dataset: Any, subject: Array) -> None:
        super().__init__(dataset, list(range(len(subject))))
        self.subject = subject


def with_subject(dataset: Any, subject: Any) -> Any:
    """Return a dataset that knows the subject of each of its rows."""
    if isinstance(dataset, IterableDataset) or not isinstance(dataset, Sized):
        text = "subject names rows by position, so the dataset needs a length and an index."
        raise InputError("not_indexable", text, argument="subject")
    ids = as_vector("subject", subject, len(dataset), "the dataset")
    return Grouped(dataset, code_strata(ids, name="subject")[0])


def subject_of(dataset: Any) -> Array | None:
    """Return the code of each row's subject, if a dataset has these."""
    if isinstance(dataset, ArrayDataset):
        return dataset.outcomes.subject
    if isinstance(dataset, Grouped):
        return dataset.subject
    if isinstance(dataset, Subset) and (codes := subject_of(dataset.dataset)) is not None:
        return codes.take(list(dataset.indices))
    return None


def _parts_of(x: Any) -> Parts:
    if isinstance(x, Mapping | tuple):
        return {plain(key): _parts_of(part) for key, part in parts_by_key(x)}
    return [str(name) for name in x.columns] if is_frame(x) else None
