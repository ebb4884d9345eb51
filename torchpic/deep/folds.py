"""Parting a cohort into folds, each with the subjects that its model may learn from."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchpic.data import Encoder, Slides
from torchpic.data.splits import Split, read_splits
from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.batches import Rows
from torchpic.deep.columns import encode_present
from torchpic.deep.grouping import Grouped, subject_of
from torchpic.deep.subjects import Subjects
from torchpic.inference.folds import assign_folds
from torchpic.inputs.clusters import FEWEST_SUBJECTS, by_subject, too_few_subjects
from torchpic.inputs.features import is_frame
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, PICWarning, counted, option_name


def plan_folds(
    folds: Any, subjects: Subjects, outcomes: Outcomes, seed: int, ids: Sequence[str] | None
) -> tuple[list[Split], list[Note]]:
    """Return each fold's rows to train on and to assess. No subject is assessed twice.

    Args:
        folds: As ``cross_fit`` takes them.
        ids: Each row's id, if the rows have any.
    """
    notes: list[Note] = []
    table = subjects.table
    if hasattr(folds, "get_n_splits"):
        groups = () if outcomes.subject is None else (outcomes.subject,)
        folds = folds.split(np.zeros(len(outcomes)), outcomes.event, *groups)
    if isinstance(folds, Iterable) and not hasattr(folds, "__len__"):
        folds = list(folds)
    first = folds[0] if isinstance(folds, list | tuple) and folds else None
    if sources := _files_in(folds, len(outcomes)):
        named, notes = read_splits(sources, _names(table, ids))
    elif isinstance(first, list | tuple | np.ndarray):
        named = {str(at): _positions(one, at, len(outcomes)) for at, one in enumerate(folds)}
    else:
        beside = table.x if table is not None and table.encoder is None else None
        (labels,) = assign_folds(folds, 1, outcomes, seed, beside if is_frame(beside) else None)
        named = {
            str(at): (np.flatnonzero(labels != at), np.flatnonzero(labels == at))
            for at in range(labels.max() + 1)
        }
    _check(named, outcomes, ids)
    if left := len(outcomes) - sum(len(test) for _, test in named.values()):
        text = f"No fold assesses {counted(left, 'row')}, which so have no out-of-fold risk."
        notes.append(Note("never_assessed", text, count=left))
    if small := [name for name, one in named.items() if too_few_subjects(outcomes.take(one[1]))]:
        text = (
            f"With several rows a subject, a fold's test needs {FEWEST_SUBJECTS} subjects, and "
            f"{len(small)} of the {len(named)} folds have fewer, or very unequal ones. Their "
            "p-values count as 1, whatever the data show. Use fewer folds."
        )
        notes.append(Note("small_folds", text, folds=small))
    return list(named.values()), notes


def _files_in(folds: Any, length: int) -> list[Any]:
    if isinstance(folds, str | os.PathLike) or is_frame(folds):
        return [folds]
    is_short = isinstance(folds, list | tuple) and len(folds) != length
    are_paths = is_short and all(isinstance(one, str | os.PathLike) for one in folds)
    return list(folds) if are_paths and any(map(os.path.exists, folds)) else []


def _names(table: ArrayDataset | None, ids: Sequence[str] | None) -> list[list[str]]:
    if ids is None:
        raise InputError(
            "no_ids",
            f"{option_name('cross_fit.folds')} names subjects by id, but these data have no ids. "
            "Give the data module subject=ids, or give a fold's label for each row.",
        )
    names = [[one] for one in ids]
    if table is not None and isinstance(table.x, Slides):
        for own, files in zip(names, table.x.files, strict=True):
            own += [file.name for file in files if file.name not in own]
    subjects = [] if table is None or table.subject_ids is None else table.subject_ids.tolist()
    # Where rows and subjects are numbered alike, a number means the row.
    if subjects and set(subjects).isdisjoint(name for own in names for name in own):
        names = [[*own, subject] for own, subject in zip(names, subjects, strict=True)]
    return names


def _positions(split: Any, number: int, length: int) -> Split:
    parts = [np.asarray(part) for part in split]
    if len(parts) == 2 and all(
        one.ndim == 1 and one.dtype.kind in "iu" and len(one) and 0 <= min(one) <= max(one) < length
        for one in parts
    ):
        return np.unique(parts[0]), np.unique(parts[1])
    text = f"Split {number} must be (train, test): two lists of positions from 0 to {length - 1}."
    raise InputError("bad_fold", text, fold=str(number))


def _check(splits: Mapping[str, Split], outcomes: Outcomes, ids: Sequence[str] | None) -> None:
    counts = outcomes.event & (outcomes.case_weights > 0)
    subject, _ = by_subject(outcomes, counts)
    names, assessed_in = list(splits), np.full(subject.max() + 1, -1)

    def refused(rows: Rows, where: str, folds: list[str]) -> InputError:
        row = int(rows[0])
        who = f"The subject of row {row}" if ids is None else f"Subject {ids[row]!r}"
        text = (
            f"{who} {where}. That would flatter the assessment. Make folds that assess each "
            "subject once, with all its rows and slides, or give a count of folds."
        )
        return InputError("subject_in_two_folds", text, rows=rows[:100].tolist(), folds=folds)

    for number, (name, (train, test)) in enumerate(splits.items()):
        if len(rows := test[np.isin(subject[test], subject[train])]):
            raise refused(rows, f"is both trained on and assessed in fold {name!r}", [name])
        if len(rows := test[assessed_in[subject[test]] >= 0]):
            other = names[assessed_in[subject[rows[0]]]]
            raise refused(rows, f"is assessed in folds {other!r} and {name!r}", [other, name])
        if not counts[test].any():
            text = f"Fold {name!r} has no events. Merge folds so that each has, or give a count."
            raise InputError("bad_fold", text, fold=name)
        assessed_in[subject[test]] = number


def parted(dataset: Any, split: Split) -> tuple[Any, Any]:
    """Return a fold's two datasets. A file's are encoded as its training rows alone suggest."""
    if not isinstance(dataset, ArrayDataset):
        codes = subject_of(dataset)
        train, test = (Grouped(dataset, at, None if codes is None else codes[at]) for at in split)
        return train, test
    parts = [dataset.subset(rows) for rows in split]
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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PICWarning)
        return encode_present(frame, encoder, "mean")
