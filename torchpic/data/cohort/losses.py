"""Refusing an outcome that the loss of subjects biases, and warning of large losses."""

from collections.abc import Mapping

import numpy as np

from torchpic.checks.losses import find_biased_loss, find_large_loss
from torchpic.data.cells import Floats, Mask, Texts
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions
from torchpic.messages import Note, listed, option, refusal

# A refusal comes without the notes, so it repeats those that say why subjects were lost.
_REASONS = ("dropped_subjects", "dropped_rows", "gdc_no_follow_up")


def check_losses(
    outcomes: Mapping[str, tuple[Floats, Floats]],
    is_counted: Mask,
    is_kept: Mask,
    options: FileOptions,
    notes: Notes,
    cohorts: Texts | None = None,
) -> dict[tuple[str, str | None], Note]:
    """Return why each biased outcome is refused, in a cohort or in all. Raise that if all are.

    Args:
        outcomes: Each outcome's events and times, with NaN for gaps.
        is_counted: The rows that stand for a subject whom the user did not choose to leave out.
        is_kept: The rows in use, for some outcome.
        cohorts: Each row's cohort, if each is fitted separately.
    """
    labels = [None] if cohorts is None else list(dict.fromkeys(cohorts[is_kept]))
    refused, left = {}, 0
    doubts: dict[str, Note] = {}
    for name, (event, time) in outcomes.items():
        biased = _biased(event, time, is_counted, is_kept, cohorts)
        if biased and options.losses == "accept":
            doubts[name], biased = next(iter(biased.values())), {}
        elif large := find_large_loss(event[is_counted], time[is_counted], is_kept[is_counted]):
            doubts |= {} if None in biased else {name: large}
        for cohort, note in biased.items():
            reasons = [reason for reason in dict.fromkeys(notes) if reason.code in _REASONS]
            overrule = f"To go on without them regardless, set {option('data.losses', 'accept')}."
            fields = note.fields | {"outcome": name} | ({"cohort": cohort} if cohort else {})
            refused[name, cohort] = Note(note.code, " ".join([note, *reasons, overrule]), **fields)
        left += None not in biased and not biased.keys() >= set(labels)
    if refused and not left:
        raise refusal(next(iter(refused.values())))
    _warn_by_kind(doubts, notes, is_alone=len(outcomes) == 1)
    return refused


def _biased(
    event: Floats, time: Floats, is_counted: Mask, is_kept: Mask, cohorts: Texts | None
) -> dict[str | None, Note]:
    """Return the note of each biased cohort, or under None that of the whole outcome."""
    if cohorts is None:
        note = find_biased_loss(event[is_counted], time[is_counted], is_kept[is_counted])
        return {} if note is None else {None: note}
    # Subjects with no cohort are lost from every cohort, so that loss is tested first.
    has_outcome = is_counted & ~np.isnan(event + time)
    found = _biased(event, time, has_outcome, cohorts != "", None)
    for cohort in () if found else dict.fromkeys(cohorts[is_counted & (cohorts != "")]):
        rows = is_counted & (cohorts == cohort)
        if note := find_biased_loss(event[rows], time[rows], is_kept[rows]):
            found[cohort] = note
    return found


def _warn_by_kind(doubts: Mapping[str, Note], notes: Notes, *, is_alone: bool) -> None:
    """Warn once for all the outcomes whose loss is of one kind."""
    for code in dict.fromkeys(note.code for note in doubts.values()):
        first, *others = names = [name for name, note in doubts.items() if note.code == code]
        opening = "" if is_alone else f"In the outcome {first!r}: "
        more = f" The same goes for {listed(others)}." if others else ""
        notes.warn(code, f"{opening}{doubts[first]}{more}", **doubts[first].fields, outcomes=names)
