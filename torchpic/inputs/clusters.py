"""Rows that belong to one subject: splitting them as one, joining episodes, and counting."""

from dataclasses import replace

import numpy as np

from torchpic.inputs.features import Features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array

_CELLS_AT_ONCE = 1 << 20


def by_subject(outcomes: Outcomes, flags: Array) -> tuple[Array, Array]:
    """Return each row's subject, numbered from 0, and whether each subject has a flagged row."""
    if outcomes.subject is None:
        return np.arange(len(outcomes)), flags
    subject = np.unique(outcomes.subject, return_inverse=True)[1]
    return subject, np.bincount(subject, flags) > 0


def join_episodes(features: Features, outcomes: Outcomes) -> Outcomes:
    """Make one row of consecutive episodes between which nothing happens or changes.

    So a follow-up that was merely cut has the same fit, null and guarantee as the whole.
    """
    before, after = _continuations(outcomes)
    is_same = ~outcomes.event[before]
    for column in (outcomes.strata, outcomes.weight):
        is_same &= True if column is None else column[before] == column[after]
    before, after = before[is_same], after[is_same]
    rows = np.arange(len(outcomes)) if outcomes.rows is None else outcomes.rows
    start, (length, width) = 0, features.source.shape
    while len(before) and start < width:
        # Features that do change show it in a few columns, and spare reading the rest.
        stop = min(width, start + min(start + 4, max(1, _CELLS_AT_ONCE // length)))
        values = features.columns(np.arange(start, stop))
        is_same = (values[rows[before]] == values[rows[after]]).all(axis=1)
        before, after, start = before[is_same], after[is_same], stop
    if outcomes.entry is None or not len(before):
        return outcomes
    first = np.arange(len(outcomes))
    first[after] = before
    while (first[first] != first).any():
        first = first[first]
    is_last = ~np.isin(np.arange(len(outcomes)), before)
    return replace(outcomes, entry=outcomes.entry[first]).within(is_last)


def _continuations(outcomes: Outcomes) -> tuple[Array, Array]:
    """Return the rows that another of their subject takes over from, and those others."""
    if outcomes.entry is None or outcomes.subject is None:
        return np.empty(0, np.intp), np.empty(0, np.intp)
    order = np.lexsort([outcomes.entry, outcomes.subject])
    before, after = order[:-1], order[1:]
    follows = outcomes.subject[before] == outcomes.subject[after]
    follows &= outcomes.entry[after] == outcomes.time[before]
    return before[follows], after[follows]
