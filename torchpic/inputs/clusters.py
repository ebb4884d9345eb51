"""Rows that belong to one subject: splitting them as one, joining episodes, and counting."""

from dataclasses import replace

import numpy as np

from torchpic.inputs.features import Features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array, consecutive_rows
from torchpic.messages import Note, counted, option

_CELLS_AT_ONCE = 1 << 20
FEWEST_SUBJECTS = 30
# The least effective number of subjects. If one family has a quarter of all rows, that number is
# about 14, and the level holds. If it has half of them, the level is lost.
_FEWEST_EFFECTIVE = 12
_ROUNDING = 1e-6
WHY_TOO_FEW = "there are too few independent subjects for the null to hold"


def by_subject(outcomes: Outcomes, flags: Array) -> tuple[Array, Array]:
    """Return each row's subject, numbered from 0, and whether each subject has a flagged row."""
    if outcomes.subject is None:
        return np.arange(len(outcomes)), flags
    subject = np.unique(outcomes.subject, return_inverse=True)[1]
    return subject, np.bincount(subject, flags) > 0


def too_few_subjects(outcomes: Outcomes) -> list[Note]:
    """Return a note if subjects with several rows are too few for a null that flips their signs."""
    shortage = subject_shortage(outcomes)
    return [few_subjects(outcomes, shortage)] if shortage else []


def few_subjects(outcomes: Outcomes, shortage: str, remedy: str = "") -> Note:
    """Say what follows from a shortage of subjects, and add any further remedy."""
    text = (
        f"The {len(outcomes):,} rows belong to {shortage}. That is too few for the null, so there "
        "is no guarantee. If they are sites or batches of independent patients, give them as "
        f"{option('data.strata')} instead.{remedy}"
    )
    return Note("few_subjects", text, subjects=outcomes.n_subjects)


def subject_shortage(outcomes: Outcomes) -> str:
    """Describe the subjects if they are too few or too unequal for a variance; else return ""."""
    if outcomes.subject is None or not outcomes.has_repeats:
        return ""
    if outcomes.n_subjects < FEWEST_SUBJECTS:
        return f"only {counted(outcomes.n_subjects, 'subject')} (fewer than {FEWEST_SUBJECTS})"
    return subject_imbalance(outcomes)


def subject_imbalance(outcomes: Outcomes) -> str:
    """Describe the subjects if a few of them hold most rows, so that the null fails; else ""."""
    if outcomes.subject is None or not outcomes.has_repeats:
        return ""
    sizes = np.bincount(outcomes.subject, are_ends(outcomes))
    effective = sizes.sum() ** 2 / (sizes**2).sum()
    if effective >= _FEWEST_EFFECTIVE:
        return ""
    return (
        f"{outcomes.n_subjects:,} subjects that count as {int(effective)} (the "
        f"largest has {sizes.max() / sizes.sum():.0%} of the outcomes)"
    )


def are_ends(outcomes: Outcomes) -> Array:
    """Whether each row ends in an event or a censoring, and does not just run on into the next."""
    is_end = np.ones(len(outcomes), dtype=bool)
    is_end[_continuations(outcomes)[0]] = False
    return is_end | outcomes.event


def are_episodes(outcomes: Outcomes) -> bool:
    """Whether some subject has several rows, and none is at risk in two at once."""
    if outcomes.entry is None or outcomes.subject is None:
        return False
    before, after = consecutive_rows(outcomes.subject, outcomes.entry)
    return bool(len(before) and (outcomes.entry[after] >= outcomes.time[before]).all())


def are_at_risk_together(outcomes: Outcomes) -> bool:
    """Whether some subject is at risk in several rows at once, as a family is."""
    return outcomes.has_repeats and not are_episodes(outcomes)


def group_shares(outcomes: Outcomes) -> Array | None:
    """Return each row's weight in cutting risk groups, if some subject has several rows."""
    if outcomes.subject is None or not outcomes.has_repeats:
        return None
    if are_episodes(outcomes) or len(_continuations(outcomes)[0]):
        return outcomes.shares
    # Not by length of follow-up, which would give a family's low-risk members more weight.
    shares: Array = 1 / np.bincount(outcomes.subject)[outcomes.subject]
    return shares


def episode_shares(outcomes: Outcomes, until: float) -> Array | None:
    """Return each episode's share of its subject's follow-up up to a time, if there are any."""
    if outcomes.entry is None or not are_episodes(outcomes):
        return None
    cut = replace(outcomes, time=outcomes.time.clip(max=np.maximum(outcomes.entry, until)))
    assert cut.shares is not None
    return np.where(outcomes.entry < until, cut.shares, 0)


def whole_follow_ups(outcomes: Outcomes) -> tuple[Array, Outcomes] | None:
    """Return each subject's first episode and final outcome, unless events recur."""
    if outcomes.subject is None or outcomes.entry is None or not are_episodes(outcomes):
        return None
    order = np.lexsort((outcomes.entry, outcomes.subject))
    is_new = np.diff(outcomes.subject[order]) != 0
    first, last = order[np.r_[True, is_new]], order[np.r_[is_new, True]]
    if outcomes.event[last].sum() < outcomes.event.sum():
        return None
    return first, replace(
        outcomes.take(first), event=outcomes.event[last], time=outcomes.time[last]
    )


def group_cuts(values: Array, n_groups: int, shares: Array | None = None) -> Array:
    """Return the cut points between equally large groups, counting rows or else their shares."""
    levels = np.arange(1, n_groups) / n_groups
    if shares is None:
        return np.quantile(values, levels)
    order = values.argsort()
    reached = shares[order].cumsum()
    # Below each cut lie as many subjects as np.quantile would put there if each had one row.
    below = np.floor(levels * (reached[-1] - 1) + _ROUNDING) + 1 - _ROUNDING
    cuts: Array = values[order[np.searchsorted(reached[:-1], below)]]
    return cuts


def join_episodes(features: Features, outcomes: Outcomes) -> Outcomes:
    """Make one row of consecutive episodes between which nothing happens or changes.

    So a follow-up that was merely cut has the same fit, null and guarantee as the whole.
    """
    if outcomes.entry is None or outcomes.subject is None:
        return outcomes
    # Each end is paired with a start at that moment, since a family's members overlap in time. The
    # first feature tells members apart who were cut at the same moment.
    rows, size = outcomes.rows_of_x, len(outcomes)
    mark, subject = np.tile([features.columns(np.arange(1))[rows, 0], outcomes.subject], 2)
    moment = np.concatenate([outcomes.time, outcomes.entry])
    order = np.lexsort((mark, moment, subject))
    meets = (np.diff(subject[order]) == 0) & (np.diff(moment[order]) == 0)
    meets &= (order[:-1] < size) & (order[1:] >= size)
    before, after = order[:-1][meets], order[1:][meets] - size
    is_same = ~outcomes.event[before]
    for column in (outcomes.strata, outcomes.weight):
        is_same &= True if column is None else column[before] == column[after]
    before, after = before[is_same], after[is_same]
    start, (length, width) = 0, features.source.shape
    while len(before) and start < width:
        # Blocks start small: if features change at all, the first few columns usually show it.
        stop = min(width, start + min(start + 4, max(1, _CELLS_AT_ONCE // length)))
        values = features.columns(np.arange(start, stop))
        is_same = (values[rows[before]] == values[rows[after]]).all(axis=1)
        before, after, start = before[is_same], after[is_same], stop
    if not len(before):
        return outcomes
    first = np.arange(len(outcomes))
    first[after] = before
    while (first[first] != first).any():
        first = first[first]
    is_last = ~np.isin(np.arange(len(outcomes)), before)
    return replace(outcomes, entry=outcomes.entry[first], joined_rows=len(before)).within(is_last)


def _continuations(outcomes: Outcomes) -> tuple[Array, Array]:
    """Return the rows at whose end the subject's next row starts, and those next rows."""
    if outcomes.entry is None or outcomes.subject is None:
        return np.empty(0, np.intp), np.empty(0, np.intp)
    before, after = consecutive_rows(outcomes.subject, outcomes.entry)
    follows = outcomes.entry[after] == outcomes.time[before]
    return before[follows], after[follows]
