"""What the codes of an event column mean."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from torchpic.data.cells import UNKNOWN, Floats, as_text, level_key
from torchpic.data.guards.ids import phrase_of
from torchpic.data.io.numbers import is_number
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import EventCode
from torchpic.data.outcome_words import legend_of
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
_MOST_SHOWN = 8


class EventColumn:
    """The codes in a column of events, which can be read as events or as causes.

    Attributes:
        counts: The number of rows with each code, by its ``level_key``, in order of appearance.
        held: Words for what the column holds.
    """

    def __init__(self, table: Table, position: int, notes: Notes) -> None:
        self._table, self._position, self._notes = table, position, notes
        self.name = table.names[position]
        # Each row's place among the column's different texts, which come in order of appearance.
        self._places, found = pd.factorize(table.text(position))
        self._texts = ["" if text.casefold() in UNKNOWN else text for text in found]
        self._keys = [*map(level_key, self._texts)]
        self.counts = Counter(filter(None, np.array(self._keys, dtype=object)[self._places]))
        first = dict(zip(self._keys[::-1], self._texts[::-1], strict=True))
        self._shown = {key: key if key.isdigit() else first[key] for key in self.counts}
        self.held = self._tally(self.counts)

    def events(self, codes: Sequence[EventCode] | None, is_quiet: bool) -> Floats:
        """Return 1 for an event, 0 for a censoring and NaN for a gap."""
        meaning = self._usual_meaning() if codes is None else self._given_meaning(codes, is_quiet)
        if not is_quiet:
            yes = self._tally(key for key in meaning if meaning[key])
            no = self._tally(key for key in meaning if not meaning[key])
            happened = f"the event is {yes}" if any(meaning.values()) else "no row has an event"
            censored = "no row is censored" if all(meaning.values()) else f"censored is {no}"
            message = f"In {self.name!r}, {happened}; {censored}."
            self._notes.add("event_coding", message, column=self.name)
        return self._by_row(meaning)

    def causes(self, causes: Causes) -> tuple[Floats, list[str]]:
        """Return each row's position among the causes, and the codes that these do not list.

        The position is -1 for a censoring, and NaN for a gap.
        """
        named, names = named_causes(causes), cause_names(causes)
        place = dict.fromkeys(self.counts, -1)
        self._refuse_stray_code(named, "causes")
        for code, cause in named.items():
            fitting = [key for key in place if _fits(key, code)]
            if not fitting and cause != CENSORED:
                message = self._absence("causes", code)
                self._notes.warn("cause_without_events", message, column=self.name, causes=[cause])
            place |= dict.fromkeys(fitting, -1 if cause == CENSORED else names.index(cause))
        sides = [
            f"{what} is {self._tally(key for key in place if place[key] == at)}"
            for at, what in enumerate(["censored", *(f"cause {label!r}" for label in names)], -1)
        ]
        unlisted = [key for key in sorted(place) if not any(_fits(key, code) for code in named)]
        self._notes.add("event_coding", f"In {self.name!r}, {'; '.join(sides)}.", column=self.name)
        check_unlisted(self.name, unlisted, named)
        return self._by_row(place), unlisted

    def _by_row(self, values: Mapping[str, int]) -> Floats:
        return np.array([values.get(key, np.nan) for key in self._keys], dtype=float)[self._places]

    def _first_row(self, place: int) -> int:
        return int(np.argmax(self._places == place))

    def _usual_meaning(self) -> dict[str, bool]:
        if (legend := legend_of(self.name)) and self.counts.keys() <= legend.keys():
            return {key: legend[key] for key in self.counts}
        name, meaning = self.name, {key: known_meaning(key) for key in self.counts}
        if unknown := [key for key, is_event in meaning.items() if is_event is None]:
            codes = [key for key in unknown if key.isdigit()]
            example = max(codes, key=int, default=next(filter(meaning.get, meaning), unknown[0]))
            remedy = f" For competing risks, set {option('data.causes')}." * (len(meaning) > 2)
            if 10 * sum(self.counts[key] for key in unknown) < len(self._places):
                row = self._table.rows[self._first_row(self._keys.index(unknown[0]))]
                remedy = f" If {unknown[0]!r} (row {row}) is a slip, correct it."
            message = (
                f"Column {name!r} holds {self.held}, so it is unclear which mean that the event "
                f"happened. Set {option('data.event_values')}, for example [{example}].{remedy}"
            )
            raise InputError("unclear_event_codes", message, column=name, values=unknown)
        answers = [key for key in meaning if key in _ANSWERS]
        if answers and _may_be_reversed(name, answers):
            no = next((key for key in answers if not _ANSWERS[key]), "0")
            yes = next((key for key in answers if _ANSWERS[key]), "1")
            message = (
                f"Column {name!r} holds {self.held}, and by its name {yes} could mean censored. "
                f"Set {option('data.event_values')} to [{no}] if it does, or to [{yes}] if {yes} "
                "is the event."
            )
            raise InputError("event_may_be_reversed", message, column=name)
        return {key: bool(is_event) for key, is_event in meaning.items()}

    def _given_meaning(self, codes: Sequence[EventCode], is_quiet: bool) -> dict[str, bool]:
        name, keys = self.name, list(self.counts)
        self._refuse_stray_code(codes, "event_values")
        if not codes:
            message = f"{option_name('data.event_values')} is empty. {name!r} holds {self.held}."
            raise InputError("bad_option", message, option="event_values")
        meaning = {key: any(_fits(key, code) for code in codes) for key in keys}
        censored = [key for key in keys if not meaning[key]]
        # In a screen, some outcomes lack a listed code. That is fine unless it may be misspelt.
        is_plain = len(censored) == 1 or all(known_meaning(key) is False for key in censored)
        for code in [code for code in codes if not any(_fits(key, code) for key in keys)]:
            message = self._absence("event_values", code)
            if not (is_quiet and is_plain):
                remedy = f" Give this outcome its own event_values in {option('data.outcomes')}."
                raise InputError("absent_event_code", message + remedy * is_quiet, column=name)
            self._notes.add("absent_event_code", message, column=name)
        deaths = [key for key in keys if key in _DEATHS]
        if any(map(meaning.get, deaths)) and (left := [key for key in deaths if not meaning[key]]):
            message = (
                f"{left[0]!r} in column {name!r} would count as censored, although another word "
                f"for it is an event. Set {option('data.event_values', [*codes, *left])}."
            )
            raise InputError("unlisted_event_code", message, column=name, value=left[0])
        return meaning

    def _refuse_stray_code(self, codes: Iterable[EventCode], flag: str) -> None:
        """Refuse a word among codes that are mostly numbers, unless the option lists it."""
        numbers = sum(count for key, count in self.counts.items() if is_number(self._shown[key]))
        given = {"", *(level_key(as_text(code)) for code in codes)}
        for at, text in enumerate(self._texts if 2 * numbers > self.counts.total() else ()):
            if self._keys[at] not in given and not is_number(text):
                lists = f"{option(f'data.{flag}')} or {option('data.na_values')}"
                what = f" among numeric codes. Correct it, or list it in {lists}."
                raise self._table.refusal(
                    "stray_event_code", self._first_row(at), self._position, what
                )

    def _absence(self, flag: str, code: EventCode) -> str:
        return (
            f"{option_name(f'data.{flag}')} has {code!r}, but column {self.name!r} holds "
            f"{self.held}.{nearest_hint(code, self.counts)}"
        )

    def _tally(self, keys: Iterable[str]) -> str:
        """Describe some codes with their counts, as in "0 (1 row) and 2 (2)"."""
        counts = Counter({self._shown[key]: self.counts[key] for key in keys})
        shown = sorted(text for text, _ in counts.most_common(_MOST_SHOWN))
        parts = [f"{text if is_number(text) else repr(text)} ({counts[text]:,})" for text in shown]
        if not parts:
            return "no values"
        parts[0] = f"{parts[0][:-1]} {'row' if counts[shown[0]] == 1 else 'rows'})"
        if len(counts) > _MOST_SHOWN:
            parts.append(f"{len(counts) - _MOST_SHOWN:,} other values")
        return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def known_meaning(key: str) -> bool | None:
    """Say whether a usual code, given by its ``level_key``, means an event."""
    if labelled := _LABELLED.fullmatch(key):
        digit = _ANSWERS.get(labelled[1])
        # The digit decides, unless its label says plainly the opposite.
        return digit if _STATES.get(labelled[2], digit) == digit else None
    return _STATES.get(key, _ANSWERS.get(key))


def _may_be_reversed(name: str, answers: Sequence[str]) -> bool:
    phrase = phrase_of(name)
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
