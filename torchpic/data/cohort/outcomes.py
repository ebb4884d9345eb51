"""Event codes, follow-up times and the columns of the design."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchpic.data.io.cells import UNKNOWN, Floats, Mask, Texts, as_text, level_key
from torchpic.data.io.dates import looks_like_dates, read_days
from torchpic.data.io.names import words
from torchpic.data.io.numbers import is_number
from torchpic.data.io.table import Table, tally
from torchpic.data.notes import Notes
from torchpic.data.options import EventCode, Outcome, ReadOptions
from torchpic.messages import nearest_hint

# These answer the question that the column's name asks.
_ANSWERS = {
    **dict.fromkeys(["1", "true", "t", "yes", "y"], True),
    **dict.fromkeys(["0", "false", "f", "no", "n"], False),
}
# These say it themselves.
_STATES = {
    **dict.fromkeys(["dead", "deceased", "died", "death", "event", "recurred/progressed"], True),
    **dict.fromkeys(["alive", "living", "censored", "censor", "no event", "diseasefree"], False),
}
_LABELLED = re.compile(r"([0-9]+) ?: ?(.+)")
_CENSORING_NAME = re.compile(r"(?<!li)cens(?!us)|cnsr|\b(?:cen|csr)\b|^(?:no|not|non|without) ")
_SURVIVING_NAME = re.compile(r"alive|living|surv(?!e)|free|remission")
# In "disease_free_survival_event", the last word says what 1 means.
_FAILING_NAME = re.compile(r"(?:event|death|dead|died)(?: (?:ind|indicator|flag|observed))?$")
# Under OS, 1 is a death by convention, but "yes" may well answer "survived?".
_SURVIVAL_ABBREVIATION = re.compile(r"(?:x )?(?:os|[dpre]fs|dss|css|dmfs)(?: status| \d.*)?")


@dataclass
class Endpoint:
    """One outcome for each row of the main table. NaN marks what is missing."""

    event: Floats
    time: Floats
    entry: Floats | None
    columns: list[int]


def read_endpoint(
    table: Table, outcome: Outcome, options: ReadOptions, notes: Notes, *, is_one_of_many: bool
) -> Endpoint:
    """Read an outcome's columns, and the entry times on its scale."""
    time_at, event_at = table.column(outcome.time, "time"), table.column(outcome.event, "event")
    if time_at == event_at:
        raise ValueError(f"--data.time and --data.event both name {outcome.time!r}. Change one.")
    codes = options.event_values if outcome.event_values is None else outcome.event_values
    event = _read_event(table, event_at, codes, notes, is_one_of_many)
    start = outcome.start or options.start
    start_at = None if start is None else table.column(start, "start")
    entry_at = None if options.entry is None else table.column(options.entry, "entry")
    time, entry = _read_times(table, time_at, start_at, entry_at, options.date_format, notes)
    used = [at for at in (time_at, event_at, start_at, entry_at) if at is not None]
    return Endpoint(event, time, entry, used)


def _read_event(
    table: Table, position: int, codes: Sequence[EventCode] | None, notes: Notes, is_quiet: bool
) -> Floats:
    name = table.names[position]
    texts = ["" if text.casefold() in UNKNOWN else text for text in table.text(position)]
    spelling = {level_key(text): text for text in reversed(texts) if text}
    keys = [level_key(text) for text in texts]
    shown = [(key if key.isdigit() else spelling[key]) for key in keys if key]
    if codes is None:
        meaning = _usual_meaning(table, position, keys, tally(shown))
    else:
        if 2 * sum(map(is_number, shown)) > len(shown):
            _refuse_stray_code(table, position, texts, codes)
        meaning = _given_meaning(name, list(spelling), codes, tally(shown), notes, is_quiet)
    if not is_quiet:
        sides = [
            tally(text for text in shown if meaning[level_key(text)] is side)
            for side in (True, False)
        ]
        notes.add(f"In {name!r}, the event is {sides[0]}; censored is {sides[1]}.")
    return np.array([meaning[key] if key else np.nan for key in keys], dtype=np.float64)


def _refuse_stray_code(
    table: Table, position: int, texts: Sequence[str], codes: Sequence[EventCode]
) -> None:
    given = {level_key(as_text(code)) for code in codes}
    for row, text in enumerate(texts):
        if text and not is_number(text) and level_key(text) not in given:
            raise ValueError(
                f"{table.place(row, position)} holds {text!r} among numeric codes. Correct it, "
                "or list it in --data.event_values or --data.na_values."
            )


def _known_meaning(key: str) -> bool | None:
    if labelled := _LABELLED.fullmatch(key):
        digit = _ANSWERS.get(labelled[1])
        # The digit decides, unless its label says plainly the opposite.
        return digit if _STATES.get(labelled[2], digit) == digit else None
    return _STATES.get(key, _ANSWERS.get(key))


def _usual_meaning(table: Table, position: int, keys: list[str], held: str) -> dict[str, bool]:
    name = table.names[position]
    meaning = {key: _known_meaning(key) for key in dict.fromkeys(keys) if key}
    unknown = [key for key, is_event in meaning.items() if is_event is None]
    if unknown:
        codes = [key for key in unknown if key.isdigit()]
        example = max(codes, key=int) if codes else next(filter(meaning.get, meaning), unknown[0])
        row = table.rows[keys.index(unknown[0])]
        is_stray = 10 * sum(key in unknown for key in keys) < len(keys)
        stray = f" If {unknown[0]!r} (row {row}) is a slip, correct it." if is_stray else ""
        raise ValueError(
            f"Column {name!r} holds {held}, so it is unclear which mean that the event happened. "
            f"Set --data.event_values, for example [{example}].{stray}"
        )
    answers = [key for key in meaning if key in _ANSWERS]
    if answers and _may_be_reversed(name, answers):
        no = next((key for key in answers if not _ANSWERS[key]), "0")
        yes = next((key for key in answers if _ANSWERS[key]), "1")
        raise ValueError(
            f"Column {name!r} holds {held}, and by its name {yes} could mean censored. Set "
            f"--data.event_values to [{no}] if it does, or to [{yes}] if {yes} is the event."
        )
    return {key: bool(is_event) for key, is_event in meaning.items()}


def _may_be_reversed(name: str, answers: Sequence[str]) -> bool:
    phrase = " ".join(words(name))
    # Capitals do not always start words: OScens splits as O and Scens.
    if _CENSORING_NAME.search(phrase) or _CENSORING_NAME.search(name.casefold()):
        return True
    if _SURVIVING_NAME.search(name.casefold()):
        return not _FAILING_NAME.search(phrase) or bool(re.search("alive|living", phrase))
    is_yes_or_no = not {"yes", "y", "no", "n"}.isdisjoint(answers)
    return is_yes_or_no and _SURVIVAL_ABBREVIATION.fullmatch(phrase) is not None


def _fits(key: str, code: EventCode) -> bool:
    # YAML turns yes and no into booleans, and typed files turn booleans into 1 and 0.
    wanted = level_key(as_text(code))
    if wanted in ("true", "false") or (key in ("true", "false") and wanted in ("0", "1")):
        return _ANSWERS.get(key) is _ANSWERS[wanted]
    labelled = _LABELLED.fullmatch(key)
    return key == wanted or (labelled is not None and wanted in labelled.groups())


def _given_meaning(
    name: str, keys: list[str], codes: Sequence[EventCode], held: str, notes: Notes, is_quiet: bool
) -> dict[str, bool]:
    if not codes:
        raise ValueError(f"--data.event_values is empty. Column {name!r} holds {held}.")
    for code in codes:
        if not any(_fits(key, code) for key in keys):
            problem = (
                f"--data.event_values has {code!r}, but column {name!r} holds {held}."
                f"{nearest_hint(code, keys)}"
            )
            # Of many outcomes, one may well lack a code.
            if not is_quiet:
                raise ValueError(problem)
            notes.warn(problem)
    meaning = {key: any(_fits(key, code) for code in codes) for key in keys}
    if any(meaning[key] and _STATES.get(key) for key in keys):
        for key in keys:
            if _STATES.get(key) and not meaning[key]:
                notes.warn(
                    f"{key!r} in column {name!r} counts as censored, since --data.event_values "
                    "does not list it."
                )
    return meaning


def _read_times(
    table: Table,
    time_at: int,
    start_at: int | None,
    entry_at: int | None,
    date_format: str | None,
    notes: Notes,
) -> tuple[Floats, Floats | None]:
    given = [at for at in (time_at, start_at, entry_at) if at is not None]
    dated = [at for at in given if looks_like_dates(table.text(at), compact=True)]
    if start_at is None and dated:
        raise ValueError(
            f"Column {table.names[dated[0]]!r} of {table.source} holds dates, not durations. "
            "Name the column of start dates in --data.start."
        )
    if start_at is not None and (date_format or time_at in dated or start_at in dated):
        dated = [at for at in given if at != entry_at or at in dated or at in table.texts]
        read = dict(zip(dated, read_days(table, dated, date_format), strict=True))
    else:
        dated, read = [], {}
    read |= {at: finite_numbers(table, at) for at in given if at not in read}
    time, entry = read[time_at], None if entry_at is None else read[entry_at]
    if start_at is not None:
        time = time - read[start_at]
        # An entry that is no date, beside dates, is already a number of days from the start.
        if entry is not None and (entry_at in dated or not dated):
            entry = entry - read[start_at]
        notes.add(
            f"Time is {'the days ' if dated else ''}from {table.names[start_at]!r} to "
            f"{table.names[time_at]!r}."
        )
    wrong = "a negative time" if start_at is None else f"before its {table.names[start_at]!r}"
    _refuse_where(time < 0, table, time_at, wrong)
    if entry is not None and entry_at is not None:
        _refuse_where(entry >= time, table, entry_at, f"not before its {table.names[time_at]!r}")
    return time, entry


def read_weight(table: Table, position: int) -> Floats:
    """Read a column of case weights."""
    weight = finite_numbers(table, position)
    _refuse_where(weight < 0, table, position, "a negative weight")
    return weight


def finite_numbers(table: Table, position: int) -> Floats:
    """Read a column of numbers that may have gaps."""
    values = np.array(table.numbers(position))
    table.check_finite(values[:, None], np.arange(len(table)), [position])
    return values


def _refuse_where(is_wrong: Mask, table: Table, position: int, what: str) -> None:
    if is_wrong.any():
        row, count = int(np.argmax(is_wrong)), int(is_wrong.sum())
        texts: Texts = table.verbatim(position)
        more = f" ({count:,} rows are like this)" if count > 1 else ""
        raise ValueError(
            f"{table.place(row, position)} holds {texts[row]}, which is {what}{more}. Correct it, "
            "or empty the cell to leave the subject out."
        )
