"""What a report calls the endpoint, the unit of time and the features."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from torchpic.data.data_types import (
    CLINICAL,
    COPY_NUMBER,
    UNNAMED,
    alteration_of,
    data_types_in,
    gene_of,
)

_ABBREVIATIONS = {
    "os": "overall survival",
    "dss": "disease-specific survival",
    "dfs": "disease-free survival",
    "pfs": "progression-free survival",
    "rfs": "recurrence-free survival",
    "efs": "event-free survival",
}
_ENDPOINTS = (
    _ABBREVIATIONS
    | {name.replace("-", " "): name for name in _ABBREVIATIONS.values()}
    | {"relapse free survival": "relapse-free survival", "dmfs": "distant metastasis-free survival"}
    | dict.fromkeys(["death", "dead", "died", "deceased", "vital"], "death")
)
_ROLE_WORDS = re.compile(r"status|event|e|bin|ind|indicator|time|days?|weeks?|months?|years?|in")
_UNITS = {
    "hours": "hours?|hrs",
    "days": "days?",
    "weeks": "weeks?|wks",
    "months": "months?|mos",
    "years": "years?|yrs?",
}
_TYPE_NAMES = {COPY_NUMBER: "copy number", "mirna": "microRNA"}
_TYPES_KEY = "data_types"
_CURVE, _TIMES = " (curve)", " × "


@dataclass(frozen=True)
class Naming:
    """The words for a cohort's outcome and features. What is not known is ``None``.

    Attributes:
        endpoint: Such as "overall survival" or "relapse".
        time_unit: Such as "months".
        event_column: The column that held the events, which stands in for an unknown endpoint.
        types: Each column's data type.
    """

    endpoint: str | None = None
    time_unit: str | None = None
    event_column: str | None = None
    types: Mapping[str, str] = field(default_factory=dict, repr=False)

    @classmethod
    def in_columns(cls, event: str | None, time: str | None) -> Self:
        """Return what the names of the outcome's columns say outright.

        >>> Naming.in_columns("OS_STATUS", "OS_MONTHS")
        Naming(endpoint='overall survival', time_unit='months', event_column='OS_STATUS')
        >>> Naming.in_columns("cause_of_death", "time_5_years")
        Naming(endpoint=None, time_unit=None, event_column='cause_of_death')
        """
        # A column called "status" leaves it to the time's name.
        endpoint = _ENDPOINTS.get(_subject(event) or _subject(time))
        # After a number, as in "5 years", the word gives a horizon and not the unit.
        words = re.sub(r"(?:\d+|\b(?:one|two|three|five|ten)) [a-z]+", "", _spaced(time))
        units = [unit for unit, spelt in _UNITS.items() if re.search(rf"\b(?:{spelt})\b", words)]
        return cls(endpoint, units[0] if len(units) == 1 else None, event)

    @classmethod
    def of_frame(cls, x: Any) -> Self:
        """Return the data types that ``attach_types`` left on some features."""
        return cls(types=json.loads(getattr(x, "attrs", {}).get(_TYPES_KEY, "{}")))

    def attach_types(self, frame: Any) -> None:
        """Keep the data types in a frame's ``attrs``, as text, which pandas copies for free."""
        if data_types_in(self.types):
            frame.attrs[_TYPES_KEY] = json.dumps(dict(self.types))

    def or_else(self, other: "Naming") -> "Naming":
        """Fill in from another what this one does not know."""
        return Naming(**{name: known or vars(other)[name] for name, known in vars(self).items()})

    def term(self, name: str) -> str:
        """Name a feature or a term, with the data type of each gene in it.

        >>> naming = Naming(types={"AR:cna": "cna", "MYC": "expression", "AGE": "clinical"})
        >>> naming.term("AGE × AR:cna"), naming.term("MYC (curve)")
        ('AGE × AR (copy number)', 'MYC (expression, curve)')
        """
        if name not in self.types and _TIMES in name:
            return _TIMES.join(map(self.term, name.split(_TIMES)))
        column = name if name in self.types else name.removesuffix(_CURVE)
        if (kind := self.types.get(column, CLINICAL)) in (CLINICAL, UNNAMED):
            return name
        shape = "" if column == name else ", curve"
        return f"{gene_of(column, kind)} ({alteration_of(column, kind) or type_name(kind)}{shape})"

    def terms(self, names: Iterable[str]) -> list[str]:
        """Name each of some features or terms."""
        return [self.term(name) for name in names]

    def in_text(self, text: str) -> str:
        """Give the genes that a sentence quotes their data types.

        >>> Naming(types={"MYC": "expression"}).in_text("No verdict on 'MYC', 'AGE'.")
        "No verdict on 'MYC (expression)', 'AGE'."
        """
        return re.sub(r"(?<=')[^'\s]+(?=')", lambda quoted: self.term(quoted[0]), text)

    def time(self, time: float) -> str:
        """Word a time, as in "1,200 days" or "time 1,200"."""
        return f"{time:,g} {self.time_unit}" if self.time_unit else f"time {time:,g}"

    @property
    def time_axis(self) -> str:
        """The label of an axis of time."""
        return f"Time ({self.time_unit})" if self.time_unit else "Time"

    def with_endpoint(self, quantity: str) -> str:
        """Label an axis with a quantity and the endpoint that it is of.

        >>> Naming("relapse").with_endpoint("Survival"), Naming().with_endpoint("Survival")
        ('Survival (endpoint: relapse)', 'Survival')
        """
        # A column such as "censored" or "alive" is named for the opposite of the event.
        is_reversed = re.search("cens|alive|living", _spaced(self.event_column))
        name = self.endpoint or (None if is_reversed else self.event_column)
        if name and quantity == "Survival" and name.casefold().endswith("survival"):
            return name[0].upper() + name[1:]
        return f"{quantity} (endpoint: {name})" if name else quantity


def type_name(kind: str) -> str:
    """Spell out a data type."""
    return _TYPE_NAMES.get(kind, kind)


def without_brackets(name: str) -> str:
    """Return a name up to the remark or the unit that follows it in brackets."""
    return re.split(r"(?<=.)[(\[]", name)[0]


def _subject(name: str | None) -> str:
    """Return what a column of times or of events is about, as "os" of "os.event (1=yes)"."""
    words = _spaced(without_brackets(name or "")).split()
    return " ".join(word for word in words if not _ROLE_WORDS.fullmatch(word))


def _spaced(name: str | None) -> str:
    """Split a column's name into lower-case words and numbers."""
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name or "")).lower()
