"""Parting a cohort into folds, in which a subject's rows stay together."""

import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchpic.data.splits import read_splits
from torchpic.inputs.clusters import by_subject
from torchpic.inputs.features import is_frame
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array, as_vector, code_strata
from torchpic.messages import InputError, Note, counted, listed, option_name
from torchpic.options.checks import check_count

# For each row, all that a file may call it, with its id first.
_Names = Sequence[Sequence[str]]


class FoldRows(NamedTuple):
    """One fold: the rows that its model is trained on, and those that assess it."""

    name: str
    train: Array
    test: Array
    repeat: int = 0


@dataclass(frozen=True, eq=False)
class Folds:
    """Folds that each have an event, and that assess no subject twice in one repeat.

    Attributes:
        splits: The folds, repeat by repeat.
        notes: Ids that match no row, and rows that no fold assesses.
    """

    splits: tuple[FoldRows, ...]
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(
        cls,
        spec: Any,
        outcomes: Outcomes,
        ids: Sequence[Any] | None = None,
        seed: int = 0,
        *,
        repeats: int = 1,
        partial: bool = False,
        encoding: str | None = None,
    ) -> "Folds":
        """Make or read the folds, and check them.

        Args:
            spec: A count; a label for each row; ``(train, test)`` positions; one of scikit-learn's
                splitters; files, folders or a frame that name rows by id; or checked folds.
            ids: Each row's id, or a list of its names with the id first.
            seed: Seeds the folds that a count draws.
            repeats: How often a count draws them.
            partial: Whether given splits may leave rows out. They then make one repeat.
                Otherwise they must go through all rows, and may do so several times.
            encoding: That of the files, if it is not UTF-8.

        >>> outcomes = Outcomes.check([1, 1, 1, 0], [1, 2, 3, 4])
        >>> [split.test.tolist() for split in Folds.of(["a", "b", "b", "a"], outcomes).splits]
        [[0, 3], [1, 2]]
        """
        if isinstance(spec, Folds):
            return spec
        n_rows, repeats = len(outcomes), check_count("repeats", repeats, 1)
        names = None if ids is None else [i if isinstance(i, list) else [str(i)] for i in ids]
        subject, has_event = by_subject(outcomes, outcomes.event & (outcomes.case_weights > 0))
        notes: list[Note] = []
        if hasattr(spec, "get_n_splits"):
            groups = () if outcomes.subject is None else (outcomes.subject,)
            spec = spec.split(np.zeros(n_rows), outcomes.event, *groups)
        if hasattr(spec, "__iter__") and not hasattr(spec, "__len__"):
            spec = list(spec)

        sources = _files_in(spec, n_rows, has_ids=names is not None)
        if not sources and (spec is None or isinstance(spec, numbers.Number | str)):
            count = check_count("folds", spec, 2)
            splits = [
                split
                for repeat, labels in enumerate(_drawn(count, repeats, has_event, seed))
                for split in _of_labels(labels[subject], range(count), repeat)
            ]
            return cls(tuple(splits))
        if repeats > 1:
            text = f"{option_name('repeats')} is {repeats}, but the folds are given. Leave it out."
            raise InputError("options_conflict", text, options=["folds", "repeats"])
        first = spec[0] if isinstance(spec, list | tuple) and spec else None
        if sources:
            parts, notes = read_splits(sources, names, encoding)
            splits = _of_parts(parts, n_rows, partial)
        elif isinstance(first, list | tuple | np.ndarray):
            parts = {str(at): _positions(pair, at, n_rows) for at, pair in enumerate(spec)}
            splits = _of_parts(parts, n_rows, partial)
        else:
            splits = _of_labels(*code_strata(as_vector("folds", spec, n_rows), name="folds"))

        _check_subjects_apart(splits, subject, names)
        _check_events(splits, outcomes)
        if (left_out := n_rows - sum(len(split.test) for split in splits)) > 0:
            text = f"No fold assesses {counted(left_out, 'row')}. These get no out-of-fold risk."
            notes.append(Note("never_assessed", text, count=left_out))
        return cls(tuple(splits), tuple(notes))


def _files_in(spec: Any, n_rows: int, *, has_ids: bool) -> list[Any]:
    """Return the files, folders or frames of ids in a spec. A frame of one column holds labels."""
    if isinstance(spec, os.PathLike) or (is_frame(spec) and spec.shape[1] > 1):
        return [spec]
    if isinstance(spec, str):
        return [spec] if has_ids or os.path.exists(spec) else []
    is_short = isinstance(spec, list | tuple) and len(spec) != n_rows
    are_paths = is_short and all(isinstance(item, str | os.PathLike) for item in spec)
    return list(spec) if are_paths and any(map(os.path.exists, spec)) else []


def _drawn(count: int, repeats: int, has_event: Array, seed: int) -> Array:
    """Deal the subjects to the folds, those with an event first: ``(repeats, subjects)``."""
    if count > (events := int(has_event.sum())):
        raise InputError(
            "too_few_events",
            f"{option_name('folds')} is {count}, but there are {events} events, and each fold "
            "needs one. Use fewer folds.",
            events=events,
        )
    # The second word keeps this stream apart from data simulated with the same seed.
    random = np.random.default_rng([seed, 0xF01D5])
    drawn = np.empty((repeats, len(has_event)), np.int64)
    for labels in drawn:
        order = random.permutation(len(labels))
        labels[order[np.argsort(~has_event[order], kind="stable")]] = np.arange(len(labels)) % count
    return drawn


def _of_labels(codes: Array, names: Sequence[object], repeat: int = 0) -> list[FoldRows]:
    return [
        FoldRows(str(name), np.flatnonzero(codes != code), np.flatnonzero(codes == code), repeat)
        for code, name in enumerate(names)
    ]


def _positions(pair: Any, number: int, n_rows: int) -> tuple[Array, Array]:
    parts = [np.asarray(part) for part in pair]
    are_lists = all(part.ndim == 1 and part.dtype.kind in "iu" and len(part) for part in parts)
    if len(parts) == 2 and are_lists and all(0 <= p.min() <= p.max() < n_rows for p in parts):
        return np.unique(parts[0]), np.unique(parts[1])
    text = f"Split {number} must be (train, test): two lists of positions from 0 to {n_rows - 1}."
    raise InputError("bad_fold", text, fold=str(number))


def _of_parts(
    parts: Mapping[str, tuple[Array, Array]], n_rows: int, partial: bool
) -> list[FoldRows]:
    """Name given splits. Unless ``partial``, a new repeat starts once all rows were assessed."""
    if partial:
        return [FoldRows(name, *pair) for name, pair in parts.items()]
    splits, repeat, is_assessed = [], 0, np.zeros(n_rows, bool)
    for name, (train, test) in parts.items():
        is_whole = np.array_equal(np.sort(np.r_[train, test]), np.arange(n_rows))
        if not is_whole or is_assessed[test].any():
            raise _no_partition(f"Split {name} does not")
        splits.append(FoldRows(name, train, test, repeat))
        is_assessed[test] = True
        if is_assessed.all():
            repeat, is_assessed = repeat + 1, ~is_assessed
    if is_assessed.any():
        raise _no_partition("The last splits do not")
    return splits


def _no_partition(culprit: str) -> InputError:
    return InputError(
        "bad_fold",
        "Folds must be (train, test) positions that test each subject once, and train on all the "
        f"others. {culprit}. Give such splits, a label for each subject, or a count.",
    )


def _check_subjects_apart(splits: Sequence[FoldRows], subject: Array, names: _Names | None) -> None:
    """Refuse a subject that is on both sides of a fold, or is assessed twice in one repeat."""
    # For each repeat and subject: the fold that assesses it, and one of its rows there.
    fold_of, row_of = np.full((2, splits[-1].repeat + 1, subject.max() + 1), -1)
    for number, (name, train, test, repeat) in enumerate(splits):
        if len(both := np.intersect1d(train, test)):
            fault = f"is both trained on and assessed in fold {name!r}"
            raise _parted(fault, [both[0]], [name], names)
        if len(again := test[fold_of[repeat, subject[test]] >= 0]):
            place = repeat, subject[again[0]]
            folds, rows = [splits[fold_of[place]].name, name], sorted({row_of[place], again[0]})
            verb = "lie" if len(rows) > 1 else "lies"
            raise _parted(f"{verb} in folds {folds[0]!r} and {folds[1]!r}", rows, folds, names)
        fold_of[repeat, subject[test]], row_of[repeat, subject[test]] = number, test
    for number, (name, train, _, repeat) in enumerate(splits):
        if len(seen := train[fold_of[repeat, subject[train]] == number]):
            rows = sorted([seen[0], row_of[repeat, subject[seen[0]]]])
            raise _parted(f"are on both sides of fold {name!r}", rows, [name], names)


def _parted(fault: str, rows: Sequence[int], folds: list[str], names: _Names | None) -> InputError:
    """Word the fault of one row, or of two rows of one subject."""
    rows = [int(row) for row in rows]
    ids = [] if names is None else list(dict.fromkeys(names[row][0] for row in rows))
    if len(rows) == 1:
        text = f"Subject {ids[0]!r} {fault}." if ids else f"Row {rows[0]} (from 0) {fault}."
    else:
        text = f"Rows {rows[0]} and {rows[1]} (from 0) are of one subject, but {fault}."
        text += f" In the data those rows hold {listed(ids)}." if ids else ""
    return InputError(
        "subject_in_two_folds",
        f"{text} That would flatter the assessment. Make folds that assess each subject once, "
        "with all its rows and slides, or give a count of folds.",
        rows=rows,
        folds=folds,
    )


def _check_events(splits: Sequence[FoldRows], outcomes: Outcomes) -> None:
    is_event = outcomes.event & (outcomes.case_weights > 0)
    for split in splits:
        if not len(split.train) or not is_event[split.test].any():
            fault = "has no events" if len(split.train) else "holds every subject"
            remedy = "Merge folds so that each has events, or give a count."
            raise InputError("bad_fold", f"Fold {split.name!r} {fault}. {remedy}", fold=split.name)
