"""Each subject's fold: drawn within events and censorings, or as the user gives it."""

import numbers
from typing import Any

import numpy as np

from torchpic.inputs.clusters import by_subject
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.labels import check_aligned
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array, as_vector, code_strata
from torchpic.messages import InputError, option_name
from torchpic.options.checks import check_count


def assign_folds(
    folds: Any, repeats: int, outcomes: Outcomes, seed: int, beside: ArrayLike = None
) -> Array:
    """Return folds from 0 up, ``(repeats, n)``, each of which has an event.

    A subject's rows share a fold.

    Args:
        folds: A count; a label for each subject; ``(train, test)`` positions, which may go through
            all subjects several times; or one of scikit-learn's splitters.
        beside: The features, whose row labels a Series of folds must share.
    """
    repeats, counted = (
        check_count("repeats", repeats, 1),
        outcomes.event & (outcomes.case_weights > 0),
    )
    if folds is None or isinstance(folds, numbers.Number | str):
        subject, counted = by_subject(outcomes, counted)
        return _drawn(check_count("folds", folds, 2), repeats, counted, seed)[:, subject]
    if repeats > 1:
        text = f"{option_name('repeats')} is {repeats}, but the folds are given. Leave it out."
        raise InputError("options_conflict", text, options=["folds", "repeats"])
    if hasattr(folds, "get_n_splits"):
        groups = () if outcomes.subject is None else (outcomes.subject,)
        folds = folds.split(np.zeros(len(outcomes)), outcomes.event, *groups)
    folds = folds if hasattr(folds, "__len__") else list(folds)
    if (
        isinstance(folds, list | tuple)
        and folds
        and isinstance(folds[0], list | tuple | np.ndarray)
    ):
        labels = _from_splits(folds, len(outcomes))
        names: tuple[str, ...] = tuple(map(str, range(labels.max() + 1)))
    else:
        check_aligned(x=beside, folds=folds)
        codes, names = code_strata(as_vector("folds", folds, len(outcomes)), name="folds")
        labels = codes[None]
    for one in labels:
        _check_subjects_whole(one, names, outcomes)
        events = np.bincount(one, counted)
        if len(events) < 2 or not events.all():
            name = names[int(events.argmin())]
            cause = "holds every subject" if len(events) < 2 else "has no events"
            text = f"Fold {name!r} {cause}. Merge folds so that each has events, or give a count."
            raise InputError("bad_fold", text, fold=name)
    return labels


def _check_subjects_whole(labels: Array, names: tuple[str, ...], outcomes: Outcomes) -> None:
    if outcomes.subject is None:
        return
    _, first, subject = np.unique(outcomes.subject, return_index=True, return_inverse=True)
    if len(apart := np.flatnonzero(labels != labels[first[subject]])):
        rows = [int(first[subject[apart[0]]]), int(apart[0])]
        folds = [names[labels[row]] for row in rows]
        raise InputError(
            "subject_in_two_folds",
            f"Rows {rows[0]} and {rows[1]} (counting from 0) are of one subject, but lie in folds "
            f"{folds[0]!r} and {folds[1]!r}, so a model would be assessed on a subject that it "
            "was trained on. Split by subject, or give a count of folds.",
            rows=rows,
            folds=folds,
        )


def _drawn(count: int, repeats: int, event: Array, seed: int) -> Array:
    if count > (events := int(event.sum())):
        raise InputError(
            "too_few_events",
            f"{option_name('folds')} is {count}, but there are {events} events, and each fold "
            "needs one. Use fewer folds.",
            events=events,
        )
    # The second word keeps this stream apart from data simulated with the same seed.
    random, labels = (
        np.random.default_rng([seed, 0xF01D5]),
        np.empty((repeats, len(event)), np.int64),
    )
    for one in labels:
        # Dealing on from the events to the others keeps the folds' sizes within one.
        order = random.permutation(len(event))
        one[order[np.argsort(~event[order], kind="stable")]] = np.arange(len(event)) % count
    return labels


def _from_splits(splits: Any, n: int) -> Array:
    rounds, everyone = [np.full(n, -1)], np.arange(n)
    for number, split in enumerate(splits):
        parts = [np.asarray(part) for part in split]
        is_pair = len(parts) == 2 and all(one.ndim == 1 and one.dtype.kind in "iu" for one in parts)
        if (rounds[-1] >= 0).all():
            rounds.append(np.full(n, -1))
        is_whole = is_pair and np.array_equal(np.sort(np.concatenate(parts)), everyone)
        if not is_whole or (rounds[-1][parts[1]] >= 0).any():
            raise _no_partition(f"Split {number} does not")
        rounds[-1][parts[1]] = rounds[-1].max() + 1
    if (rounds[-1] < 0).any():
        raise _no_partition("The last splits do not")
    return np.stack(rounds)


def _no_partition(culprit: str) -> InputError:
    return InputError(
        "bad_fold",
        "Folds must be (train, test) positions that test each subject once, and train on all the "
        f"others. {culprit}. Give such splits, a label for each subject, or a count.",
    )
