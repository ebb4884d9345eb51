"""What the codes of an event column mean."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from torchpic.data.cells import UNKNOWN, Floats, as_text, level_key, mapped
from torchpic.data.io.names import words
from torchpic.data.io.numbers import is_number
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import EventCode
from torchpic.inputs.causes import CENSORED, Causes, cause_names, check_unlisted, named_causes
from torchpic.messages import InputError, nearest_hint, option, option_name

# Whether these mean an event depends on the column's name, such as "dead" or "censored".
_ANSWERS = {
    **dict.fromkeys(["1", "true", "t", "yes", "y"], True),
    **dict.fromkeys(["0", "false", "f", "no", "n"], False),
}
_DEATHS = ("dead", "deceased", "died", "death")
# These mean the same under any name.
_STATES = {
    **dict.fromkeys([*_DEATHS, "event", "recurred/progressed"], True),
    **dict.fromkeys(["alive", "living", "censored", "censor", "no event", "diseasefree"], False),
}
_LABELLED = re.compile(r"([0-9]+) ?: ?(.+)")
_CENSORING_NAME = re.compile(r"(?<!li)cens(?!us)|cnsr|\b(?:cen|csr)\b|^(?:no|not|non|without) ")
_SURVIVING_NAME = re.compile(r"alive|living|surv(?!e)|free|remission")
# In "disease_free_survival_event", the last word says what 1 means.
_FAILING_NAME = re.compile(r"(?:event|death|dead|died)(?: (?:ind|indicator|flag|observed))?$")
# Under OS, 1 is a death by convention, but "yes" may well answer "survived?".
_SURVIVAL_ABBREVIATION = re.compile(r"(?:x )?(?:os|[dpre]fs|dss|css|dmfs)(?: status| \d.*)?")


def read_event(
    table: Table, position: int, codes: Sequence[EventCode] | None, notes: Notes, is_quiet: bool
) -> Floats:
    """Return 1 for an event, 0 for a censoring and NaN for a gap."""
    name = table.names[position]
    texts, keys, shown = _codes_in(table, position)
    if codes is None:
        meaning = _usual_meaning(table, position, keys, _tally(shown))
    else:
        if 2 * sum(map(is_number, shown)) > len(shown):
            _refuse_stray_code(table, position, texts, codes, "event_values")
        found = [*dict.fromkeys(filter(None, keys))]
        meaning = _given_meaning(name, found, codes, _tally(shown), notes, is_quiet)
    if not is_quiet:
        sides = [
            _tally(text for text in shown if meaning[level_key(text)] is side)
            for side in (True, False)
        ]
        message = f"In {name!r}, the event is {sides[0]}; censored is {sides[1]}."
        notes.add("event_coding", message, column=name)
    return np.array([meaning[key] if key else np.nan for key in keys], dtype=np.float64)


def read_causes(
    table: Table, position: int, causes: Causes, notes: Notes
) -> tuple[Floats, list[str]]:
    """Return each row's position among the causes, and the codes that ``causes`` does not list.

    The position is -1 for a censoring, and NaN for a gap.
    """
    name, named = table.names[position], named_causes(causes)
    texts, keys, shown = _codes_in(table, position)
    if 2 * sum(map(is_number, shown)) > len(shown):
        _refuse_stray_code(table, position, texts, [*named], "causes")
    names, place = cause_names(causes), dict.fromkeys(filter(None, keys), -1)
    for code, cause in named.items():
        fitting = [key for key in place if _fits(key, code)]
        if not fitting and cause != CENSORED:
            message = (
                f"{option_name('data.causes')} has {code!r}, but column {name!r} holds "
                f"{_tally(shown)}.{nearest_hint(code, place)}"
            )
            notes.warn("cause_without_events", message, column=name, causes=[cause])
        place |= dict.fromkeys(fitting, -1 if cause == CENSORED else names.index(cause))
    sides = [
        f"{what} is {_tally(text for text in shown if place[level_key(text)] == at)}"
        for at, what in enumerate(["censored", *(f"cause {label!r}" for label in names)], -1)
    ]
    unlisted = [key for key in sorted(place) if not any(_fits(key, code) for code in named)]
    notes.add("event_coding", f"In {name!r}, {'; '.join(sides)}.", column=name)
    check_unlisted(name, unlisted, named)
    return np.array([place[key] if key else np.nan for key in keys], dtype=np.float64), unlisted


def _codes_in(table: Table, position: int) -> tuple[list[str], list[str], list[str]]:
    """Return each row's text and key, and how to show each code that is there."""
    texts = mapped(
        lambda text: "" if text.casefold() in UNKNOWN else text, table.text(position)
    ).tolist()
    key_of = {text: level_key(text) for text in dict.fromkeys(texts)}
    spelling = {key: text for text, key in reversed(key_of.items()) if text}
    keys = [key_of[text] for text in texts]
    return texts, keys, [(key if key.isdigit() else spelling[key]) for key in keys if key]


def _refuse_stray_code(
    table: Table, position: int, texts: Sequence[str], codes: Sequence[EventCode], listing: str
) -> None:
    given = {level_key(as_text(code)) for code in codes}
    for row, text in enumerate(texts):
        if text and not is_number(text) and level_key(text) not in given:
            remedy = (
                f"Correct it, or list it in {option(f'data.{listing}')} or "
                f"{option('data.na_values')}."
            )
            raise table.refusal(
                "stray_event_code", row, position, f" among numeric codes. {remedy}"
            )


def known_meaning(key: str) -> bool | None:
    """Say whether a usual code, given by its ``level_key``, means an event."""
    if labelled := _LABELLED.fullmatch(key):
        digit = _ANSWERS.get(labelled[1])
        # The digit decides, unless its label says plainly the opposite.
        return digit if _STATES.get(labelled[2], digit) == digit else None
    return _STATES.get(key, _ANSWERS.get(key))


def _usual_meaning(table: Table, position: int, keys: list[str], held: str) -> dict[str, bool]:
    name = table.names[position]
    meaning = {key: known_meaning(key) for key in dict.fromkeys(keys) if key}
    unknown = [key for key, is_event in meaning.items() if is_event is None]
    if unknown:
        codes = [key for key in unknown if key.isdigit()]
        example = max(codes, key=int) if codes else next(filter(meaning.get, meaning), unknown[0])
        row = table.rows[keys.index(unknown[0])]
        is_stray = 10 * sum(key in unknown for key in keys) < len(keys)
        stray = f" If {unknown[0]!r} (row {row}) is a slip, correct it." if is_stray else ""
        competing = f" For competing risks, set {option('data.causes')}." * (len(meaning) > 2)
        message = (
            f"Column {name!r} holds {held}, so it is unclear which mean that the event happened. "
            f"Set {option('data.event_values')}, for example [{example}].{stray or competing}"
        )
        raise InputError("unclear_event_codes", message, column=name, values=unknown)
    answers = [key for key in meaning if key in _ANSWERS]
    if answers and _may_be_reversed(name, answers):
        no = next((key for key in answers if not _ANSWERS[key]), "0")
        yes = next((key for key in answers if _ANSWERS[key]), "1")
        message = (
            f"Column {name!r} holds {held}, and by its name {yes} could mean censored. Set "
            f"{option('data.event_values')} to [{no}] if it does, or to [{yes}] if {yes} is the "
            "event."
        )
        raise InputError("event_may_be_reversed", message, column=name)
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
        message = f"{option_name('data.event_values')} is empty. Column {name!r} holds {held}."
        raise InputError("bad_option", message, option="event_values")
    meaning = {key: any(_fits(key, code) for code in codes) for key in keys}
    censored = [key for key in keys if not meaning[key]]
    # In a screen, some outcomes lack a listed code. That is fine unless it may be a misspelling.
    is_plain = len(censored) == 1 or all(known_meaning(key) is False for key in censored)
    for code in codes:
        if not any(_fits(key, code) for key in keys):
            message = (
                f"{option_name('data.event_values')} has {code!r}, but column {name!r} holds "
                f"{held}.{nearest_hint(code, keys)}"
            )
            if not is_quiet:
                raise InputError("absent_event_code", message, column=name)
            if not is_plain:
                remedy = f" Give this outcome its own event_values in {option('data.outcomes')}."
                raise InputError("absent_event_code", message + remedy, column=name)
            notes.add("absent_event_code", message, column=name)
    deaths = [key for key in keys if key in _DEATHS]
    if any(map(meaning.get, deaths)) and (left := [key for key in deaths if not meaning[key]]):
        message = (
            f"{left[0]!r} in column {name!r} would count as censored, although another word for it "
            f"is an event. Set {option('data.event_values', [*codes, *left])}."
        )
        raise InputError("unlisted_event_code", message, column=name, value=left[0])
    return meaning


def _tally(texts: Iterable[str], limit: int = 8) -> str:
    """Describe the values of a column with their counts.

    >>> _tally(["2", "0", "2"])
    '0 (1 row) and 2 (2)'
    """
    counts = Counter(texts)
    shown = sorted(text for text, _ in counts.most_common(limit))
    parts = [f"{text if is_number(text) else repr(text)} ({counts[text]:,})" for text in shown]
    if not parts:
        return "no values"
    parts[0] = f"{parts[0][:-1]} {'row' if counts[shown[0]] == 1 else 'rows'})"
    if len(counts) > limit:
        parts.append(f"{len(counts) - limit:,} other values")
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
