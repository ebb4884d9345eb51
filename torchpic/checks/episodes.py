"""Refusing episodes that are more likely a mistake in the data than the study's design."""

from collections.abc import Collection

import numpy as np

from torchpic.checks.policy import is_vouched
from torchpic.inputs.clusters import are_episodes
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array, consecutive_rows
from torchpic.messages import InputError, counted, option

_FEWEST_LINKS, _RARE, _SLIPS = 5, 0.1, 0.02


def check_episodes(outcomes: Outcomes, vouch: Collection[str] | None) -> None:
    """Refuse an event that is copied into each episode, and a few that overlap."""
    if outcomes.subject is None or outcomes.entry is None:
        return
    check_event_ends_episodes(outcomes, outcomes.subject, vouch)
    subject = outcomes.subject
    before, after = consecutive_rows(subject, outcomes.entry)
    overlaps = outcomes.entry[after] < outcomes.time[before]
    if (~overlaps).sum() < _FEWEST_LINKS:
        return
    # In families, to be at risk in several rows at once is the rule.
    count = len(np.unique(subject[after[overlaps]]))
    if 0 < count <= _RARE * len(np.unique(subject[before])) and not is_vouched("entry", vouch):
        row = int(outcomes.rows_of_x[after[overlaps]].min())
        text = (
            f"The episodes of {counted(count, 'subject')} overlap, as in row {row:,} (counting "
            "from 0), so that time would count twice. Drop any repeated row. If a subject can be "
            f"at risk twice at once, set {option('model.vouch', ['entry'])}."
        )
        raise InputError("odd_episodes", text, problem="overlap", row=row)


def check_event_ends_episodes(
    outcomes: Outcomes, subject: Array, vouch: Collection[str] | None
) -> None:
    """Refuse a final event that is copied into the earlier episodes of these subjects."""
    if outcomes.entry is None or outcomes.event.all() or is_vouched("event", vouch):
        return
    event, (before, after) = outcomes.event, consecutive_rows(subject, outcomes.entry)
    follows = outcomes.entry[after] >= outcomes.time[before]
    copied = (event[before] & event[after] & follows).sum()
    if copied < _FEWEST_LINKS or follows.mean() < 1 - _RARE or copied < event[after].sum() / 2:
        return
    # Recurrent events would leave many subjects with an event in one row and none in the next.
    with_event = len(np.unique(subject[event]))
    if (event[before] & ~event[after]).sum() <= _SLIPS * with_event:
        text = (
            "Subjects have the event in all their episodes or in none, so "
            f"{with_event:,} subjects would count for {event.sum():,} events. "
            "Mark it in the last episode only, as merge_visits does. If it did recur each time, "
            f"set {option('model.vouch', ['event'])}."
        )
        raise InputError("odd_episodes", text, problem="event_in_every_episode")


def check_events_end_follow_up(outcomes: Outcomes, vouch: Collection[str] | None) -> None:
    """Refuse episodes after an event, which under competing risks ends follow-up."""
    if outcomes.subject is None or outcomes.entry is None or not are_episodes(outcomes):
        return
    before, _ = consecutive_rows(outcomes.subject, outcomes.entry)
    rows = before[outcomes.event[before]]
    if len(rows) and not is_vouched("event", vouch):
        count, row = len(np.unique(outcomes.subject[rows])), int(outcomes.rows_of_x[rows].min())
        text = (
            f"Follow-up goes on after an event for {counted(count, 'subject')}, as after row "
            f"{row:,} (counting from 0). The incidences hold only if the first event of any cause "
            "ends follow-up: drop each subject's later rows. For the hazards of events that "
            f"recur, set {option('model.vouch', ['event'])}."
        )
        raise InputError("odd_episodes", text, problem="after_event", row=row)
