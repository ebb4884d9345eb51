"""A dataset's folds: what its rows are called, and each fold's two datasets."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torchpic.data import Encoder, Slides
from torchpic.data.recipe import Recipe
from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.grouping import Grouped, subject_of
from torchpic.inference.folds import FoldRows
from torchpic.messages import PICWarning


def row_names(table: ArrayDataset | None, ids: Sequence[str]) -> list[list[str]]:
    """Return what a file of folds may call each row: its id, its slides, or its subject."""
    rows = [[row_id] for row_id in ids]
    if table is not None and isinstance(table.x, Slides):
        for names, files in zip(rows, table.x.files, strict=True):
            names += [file.name for file in files if file.name not in names]
    subjects = [] if table is None or table.subject_ids is None else table.subject_ids.tolist()
    # Where rows and subjects are numbered alike, a number means the row.
    if subjects and set(subjects).isdisjoint(name for names in rows for name in names):
        rows = [[*names, subject] for names, subject in zip(rows, subjects, strict=True)]
    return rows


def parted(dataset: Any, split: FoldRows) -> tuple[Any, Any]:
    """Return a fold's two datasets. A file's encoding is learned from the training rows."""
    sides = split.train, split.test
    if not isinstance(dataset, ArrayDataset):
        codes = subject_of(dataset)
        train, test = (Grouped(dataset, at, None if codes is None else codes[at]) for at in sides)
        return train, test
    parts = [dataset.subset(rows) for rows in sides]
    if dataset.encoder is not None:
        encoder = dataset.encoder.refit(as_read(parts[0]))
        parts = [_encoded(part, encoder) for part in parts]
    return parts[0], parts[1]


def as_read(table: ArrayDataset) -> Any:
    """Return a dataset's columns before encoding."""
    if table.source is not None:
        return table.source
    return table.x.features if isinstance(table.x, Slides) else table.x


def _encoded(table: ArrayDataset, encoder: Encoder) -> ArrayDataset:
    x = encoded_for_fold(as_read(table), encoder)
    x = replace(table.x, features=x) if isinstance(table.x, Slides) else x
    return replace(table, x=x, names=None, encoder=encoder)


def encoded_for_fold(frame: Any, encoder: Encoder) -> Any:
    """Encode rows of the cohort, in which a rare category may be new to one fold's model."""
    with warnings.catch_warnings(action="ignore", category=PICWarning):
        return Recipe(encoder).encode(frame, unseen="mean")
