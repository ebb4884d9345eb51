"""Finding the columns of a table that could be an endpoint."""

import re
from collections import Counter
from dataclasses import replace

from torchpic.data.cells import level_key
from torchpic.data.cohort.events import EventColumn, known_meaning
from torchpic.data.cohort.outcomes import Endpoint, read_endpoints
from torchpic.data.guards.ids import phrase_of
from torchpic.data.io.dates import duration_in_days
from torchpic.data.io.names import words
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import EventCode, Outcome, ReadOptions
from torchpic.messages import InputError

_TIME = re.compile(r"times?|months?|days?|years?|weeks?|t|mos?|duration|[a-z]{1,5}time")
_STATUS = re.compile(r"status|event|e|ind|indicator|cens|censor(?:ed|ship)?|cnsr|fustat")
_DEATH = re.compile(r"(?:.* )?(?:os|overall survival|vital status|death|dead|died)(?: status)?")
_GDC_TIMES = re.compile(r"(?:.* )?days (?:to )?(?:death|last follow ?up)(?: \w+)?")
# These only propose an endpoint, which inspect then shows. They leave no column out.
_FOLLOW_UP = re.compile(
    r"os|[dpre]fs|dss|[dp]fi|dmfs|surv(?:ival)?|death|dead|died|deceased|alive|vital|follow(?:up)?"
    r"|fu|futime|fustat|[rd]time|relapsed?|recur(?:rence)?|progression|cens(?:or\w*)?|cnsr|event"
)
_ODD_CELLS = ("not_a_number", "infinite_value", "not_a_duration", "stray_event_code")
_MOST_CODES, _MOST_GUESSES, _MOST_ODD_CELLS = 4, 3, 5
# A code that fewer rows than this share hold may be an odd cell.
_ODD = 0.02


def likely_outcomes(table: Table) -> list[Outcome]:
    """Pair times with statuses, by their stems where they have any. Overall survival is first."""
    times, events = [], []
    for at, name in enumerate(table.names[: table.matrix_start]):
        parts = words(name)
        is_timed = any(map(_TIME.fullmatch, parts)) or "survival" in parts
        is_followed = any(map(_FOLLOW_UP.fullmatch, parts))
        if not (is_timed or is_followed or any(map(_STATUS.fullmatch, parts))):
            continue
        counts = EventColumn(table, at, Notes()).counts
        usual = _usual(counts)
        is_coded = len(usual) <= _MOST_CODES and usual.total() > 0.9 * counts.total()
        if is_coded and len(counts) > 1:
            events.append(name)
        elif len(counts) > _MOST_CODES and (is_timed or is_followed):
            is_duration = duration_in_days(counts.most_common(1)[0][0]) is not None
            times += [name] * (is_duration or not table.is_wordy(at))
    found = [
        Outcome(time, event)
        for event in events
        for time in times
        if _stem(time) == _stem(event) and any(map(_TIME.fullmatch, words(time)))
    ]
    gdc = [name for name in times if _GDC_TIMES.fullmatch(phrase_of(name))]
    vital = [name for name in events if "vital status" in phrase_of(name)]
    if len(gdc) > 1 and vital and not any(_DEATH.fullmatch(phrase_of(o.event)) for o in found):
        found.append(Outcome(gdc, vital[0]))
    if not found:
        times, events = ([n for n in parts if _is_of_follow_up(n)] for parts in (times, events))
        found = [Outcome(t, e) for e in events[:_MOST_GUESSES] for t in times[:_MOST_GUESSES]]
    return sorted(found, key=lambda outcome: not _DEATH.fullmatch(phrase_of(outcome.event)))


def _usual(counts: Counter[str]) -> Counter[str]:
    least = _ODD * counts.total()
    return Counter({code: count for code, count in counts.items() if count > least})


def _stem(name: str) -> list[str]:
    return [
        word for word in words(name) if not _TIME.fullmatch(word) and not _STATUS.fullmatch(word)
    ]


def _is_of_follow_up(name: str) -> bool:
    return not _stem(name) or any(map(_FOLLOW_UP.fullmatch, words(name)))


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
        failures = re.compile("dea[dt]|died|deceas|recur|progress|relaps", re.IGNORECASE)
        guess = [code for code in codes if meanings[code] or failures.match(code)] or codes[-1:]
    return [int(level_key(code)) if level_key(code).isdigit() else code for code in guess]
