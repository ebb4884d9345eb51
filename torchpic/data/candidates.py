"""Finding the columns of a table that could be an endpoint."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace

from torchpic.data.cells import level_key
from torchpic.data.cohort.events import EventColumn, known_meaning
from torchpic.data.cohort.outcomes import Endpoint, read_endpoints
from torchpic.data.guards.ids import phrase_of
from torchpic.data.io.dates import duration_in_days
from torchpic.data.io.names import words
from torchpic.data.io.table import Table
from torchpic.data.naming import without_brackets
from torchpic.data.notes import Notes
from torchpic.data.options import EventCode, Outcome, ReadOptions
from torchpic.data.outcome_words import DEATH, is_failure, kind_of_outcome, tells_of_follow_up
from torchpic.messages import InputError

_TIME = re.compile(r"times?|months?|days?|years?|weeks?|t|mos?|duration|[a-z]{1,5}time")
_STATUS = re.compile(r"status|event|e|ind|indicator|cens|censor(?:ed|ship)?|cnsr|fustat")
_GDC_TIMES = re.compile(r"(?:.* )?days (?:to )?(?:death|last follow ?up)(?: \w+)?")
# These hold the words of a time, but are none.
_NO_DURATION = re.compile(r"age\b.*|(?:year|month|day) of .*")
_FOLLOWED = re.compile(r"^(?:times? |duration |of |total |last )*(?:follow|fu\b|futime)")
_ODD_CELLS = ("not_a_number", "infinite_value", "not_a_duration", "stray_event_code")
_MOST_CODES, _MOST_GUESSES, _MOST_ODD_CELLS = 4, 3, 5
# A code that fewer rows than this share hold may be an odd cell.
_ODD = 0.02


def likely_outcomes(table: Table) -> list[Outcome]:
    """Pair times with statuses, by their stems where they have any. Overall survival is first."""
    times: dict[str, int] = {}
    events: dict[str, str | None] = {}
    for at, name in enumerate(table.names[: table.matrix_start]):
        parts = words(name)
        is_timed = any(map(_TIME.fullmatch, parts)) or tells_of_follow_up(name)
        if not (is_timed or any(map(_STATUS.fullmatch, parts))):
            continue
        counts = EventColumn(table, at, Notes()).counts
        usual = _usual(counts)
        is_coded = len(usual) <= _MOST_CODES and usual.total() > 0.9 * counts.total()
        # Fates in words may be many: dead of disease, dead of other causes, alive with disease.
        is_coded |= len(counts) <= 2 * _MOST_CODES and kind_of_outcome("", counts) == DEATH
        if is_coded and len(counts) > 1:
            events[name] = kind_of_outcome(name, counts)
        elif len(counts) > _MOST_CODES and is_timed and not _NO_DURATION.fullmatch(phrase_of(name)):
            is_duration = duration_in_days(counts.most_common(1)[0][0]) is not None
            if is_duration or not table.is_wordy(at):
                times[name] = counts.total()
    found = [
        Outcome(time, event)
        for event in events
        for time in times
        if _stem(time) == _stem(event) and any(map(_TIME.fullmatch, words(time)))
    ]
    gdc = [name for name in times if _GDC_TIMES.fullmatch(phrase_of(name))]
    vital = [name for name in events if "vital status" in phrase_of(name)]
    if len(gdc) > 1 and vital and not any(events[outcome.event] == DEATH for outcome in found):
        found.append(Outcome(gdc, vital[0]))
    found += _paired_by_kind(times, events, {events[outcome.event] for outcome in found})
    if not found:
        guessed_times = [*filter(_is_of_follow_up, times)][:_MOST_GUESSES]
        found = [
            Outcome(time, event)
            for event in [*filter(_is_of_follow_up, events)][:_MOST_GUESSES]
            for time in guessed_times
            if not (events[event] and kind_of_outcome(time))
        ]

    def rank(outcome: Outcome) -> tuple[bool, bool]:
        is_death = DEATH in (events[outcome.event], kind_of_outcome(str(outcome.time)))
        return not is_death, not _is_of_follow_up(outcome.event)

    return sorted(found, key=rank)


def _paired_by_kind(
    times: Mapping[str, int], events: Mapping[str, str | None], paired: Collection[str | None]
) -> list[Outcome]:
    """Pair each kind's plainest status with its most complete time: "relapse" with "rfs (days)".

    Args:
        times: The number of rows that have each time.
        events: The kind of each status.
        paired: The kinds that have their columns already.
    """
    found: dict[str | None, Outcome] = {}
    for event in sorted(events, key=lambda name: len(_stem(without_brackets(name)))):
        kind = events[event]
        if kind is None and not _stem(without_brackets(event)) and DEATH not in events.values():
            kind = DEATH
        fitting = [time for time in times if kind and kind_of_outcome(time) == kind]
        if events[event] == DEATH:
            plain = (time for time in times if kind_of_outcome(time) is None)
            fitting += [time for time in plain if _FOLLOWED.search(phrase_of(time))]
        if fitting and kind not in (*paired, *found):
            found[kind] = Outcome(max(fitting, key=times.__getitem__), event)
    return [*found.values()]


def _usual(counts: Counter[str]) -> Counter[str]:
    least = _ODD * counts.total()
    return Counter({code: count for code, count in counts.items() if count > least})


def _stem(name: str) -> list[str]:
    return [
        word for word in words(name) if not _TIME.fullmatch(word) and not _STATUS.fullmatch(word)
    ]


def _is_of_follow_up(name: str) -> bool:
    return not _stem(name) or tells_of_follow_up(name)


def read_candidate(
    table: Table, outcome: Outcome, options: ReadOptions
) -> tuple[Outcome, Endpoint]:
    """Read an outcome. Where its codes are unclear, return it with a guess of ``event_values``."""

    def read(outcome: Outcome) -> tuple[Outcome, Endpoint]:
        return outcome, read_endpoints(table, {"": outcome}, options, Notes())[0][""]

    try:
        return read(outcome)
    except InputError as error:
        if error.code not in ("unclear_event_codes", "event_may_be_reversed"):
            raise
        return read(replace(outcome, event_values=_guessed_codes(table, outcome.event, error.code)))


def odd_cells(table: Table, outcome: Outcome, options: ReadOptions) -> list[str]:
    """Return the few cells that keep an outcome from being read, such as "lost" among times."""
    odd: list[str] = []
    while len(odd) <= _MOST_ODD_CELLS:
        try:
            read_candidate(table.with_missing(odd), outcome, options)
        except InputError as error:
            if error.code not in _ODD_CELLS or error.fields["value"] in odd:
                break
            odd.append(error.fields["value"])
        else:
            return odd
    return []


def _guessed_codes(table: Table, name: str, problem: str) -> list[EventCode]:
    counts = Counter(filter(None, table.text(table.column(name, "event"))))
    codes = sorted(counts)
    meanings = {code: known_meaning(level_key(code)) for code in codes}
    if problem == "event_may_be_reversed":
        means_censored = re.search("cens|cnsr|alive|living", name, re.IGNORECASE) is not None
        guess = [code for code in codes if meanings[code] is not means_censored]
    elif all(level_key(code).isdigit() for code in codes):
        usual = _usual(counts)
        guess = [max(usual if len(usual) > 1 else codes, key=float)]
    else:
        guess = [code for code in codes if meanings[code] or is_failure(code)]
        guess = guess or [code for code in codes if is_failure(code) is None][-1:] or codes[-1:]
    return [int(level_key(code)) if level_key(code).isdigit() else code for code in guess]
