"""Which of several competing causes ended each row."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from torchpic.inputs.features import ArrayLike
from torchpic.inputs.labels import check_aligned
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array, as_vector, code_strata, label_text, to_array
from torchpic.messages import InputError, Note, counted, listed, option, option_name, warn
from torchpic.options.checks import bad_option

Cause = int | str
Causes = Mapping[Any, Any] | Iterable[Any]

_CENSORED = ("0", "false", "censored", "censor", "alive")
# More codes than this are likelier to be times than causes.
_MOST_CAUSES = 20


def named_causes(causes: Causes) -> dict[Any, Cause]:
    """Return each code's cause. Codes that share a name are one cause.

    >>> named_causes([1, 2.0]), named_causes({1: "relapse", 2: "death", 3: "death"})
    ({1: 1, 2.0: 2}, {1: 'relapse', 2: 'death', 3: 'death'})
    """
    if not isinstance(causes, Mapping):
        is_one = isinstance(causes, str) or not isinstance(causes, Iterable)
        causes = {code: code for code in ([causes] if is_one else causes)}
    named = {code: _as_cause(label_text(name)) for code, name in causes.items()}
    if not named or not {0, "", "None"}.isdisjoint(named.values()):
        remedy = ". List the codes of the causes, or give each a name other than 0."
        raise bad_option("data.causes", causes, remedy)
    return named


def cause_names(causes: Causes) -> list[Cause]:
    """Return the distinct causes, in order."""
    return [*dict.fromkeys(named_causes(causes).values())]


@dataclass(frozen=True)
class Endings:
    """How each row ended.

    Attributes:
        named: Each code's cause.
        places: Each row's position among the ``causes``, or -1 if it was censored.
    """

    named: dict[str, Cause]
    places: Array

    @classmethod
    def check(cls, cause: ArrayLike, causes: Causes | None = None) -> Self:
        """Read what a user gave, and warn where it may mean something else."""
        values = to_array(cause)
        values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
        if values.ndim != 1:
            text = f"cause has the shape {values.shape}. Give one value for each row."
            raise InputError("wrong_shape", text, argument="cause", shape=values.shape)
        found, labels = code_strata(values * 1 if values.dtype == bool else values, name="cause")
        if causes is None:
            named = _usual_causes(labels, _declared_levels(cause))
        else:
            named = {label_text(code): name for code, name in named_causes(causes).items()}
            if len(others := [label for label in labels if label not in named]) > 1:
                warn(several_censored("cause", others))
        names = tuple(dict.fromkeys(named.values()))
        places = [names.index(named[label]) if label in named else -1 for label in labels]
        return cls(named, np.array(places, dtype=np.int64)[found])

    @classmethod
    def of_names(cls, cause: Array, causes: Causes) -> Self:
        """Hold a ``Cohort``'s causes, which were read with this option."""
        named = {label_text(code): name for code, name in named_causes(causes).items()}
        place = {name: at for at, name in enumerate(cause_names(causes))}
        return cls(named, np.array([place.get(one, -1) for one in cause], dtype=np.int64))

    @property
    def causes(self) -> tuple[Cause, ...]:
        """Their names."""
        return tuple(dict.fromkeys(self.named.values()))

    @property
    def any_event(self) -> Array:
        """Whether each row ended by any cause."""
        return self.places >= 0

    def take(self, rows: Array) -> Self:
        """Return the rows at some positions, or under a mask."""
        return replace(self, places=self.places[rows])

    def of(self, cause: Cause, outcomes: Outcomes) -> Outcomes:
        """Return the outcomes of one cause, for which the others are censorings."""
        return replace(outcomes, event=self.places == self.causes.index(cause))

    def check_events(self, outcomes: Outcomes) -> None:
        """Refuse a cause that cannot be fitted, since no incidence is right without it."""
        for cause in self.causes:
            counts = self.of(cause, outcomes).event & (outcomes.case_weights > 0)
            if (events := int(counts.sum())) < 2:
                raise InputError(
                    "too_few_events",
                    f"Cause {cause!r} has {counted(events, 'event') if events else 'no events'}, "
                    f"and a fit needs at least 2. Leave it out of {option_name('data.causes')}, or "
                    "merge it with another by giving both one name there.",
                    cause=cause,
                    events=events,
                )


def check_endings(
    cause: ArrayLike,
    time: ArrayLike,
    causes: Causes | None,
    beside: ArrayLike = None,
    length: int | None = None,
    **design: ArrayLike,
) -> tuple[Endings, Outcomes]:
    """Check a user's causes and times. In the outcomes, the event is that of any cause."""
    check_aligned(x=beside, cause=cause, time=time, **design)
    as_vector("cause", cause, to_array(time).size if length is None else length)
    endings = Endings.check(cause, causes)
    return endings, Outcomes.check(endings.any_event, time, length=length, **design)


def several_censored(column: str, codes: list[str]) -> Note:
    """Say that more than one code is taken for a censoring."""
    return Note(
        "unlisted_cause",
        f"In {column!r}, {listed(codes)} all count as censored. If one of them is an event that "
        f"rules out the others, the incidences are too high: add it to {option('data.causes')}.",
        column=column,
        codes=codes,
    )


def _as_cause(text: str) -> Cause:
    return int(text) if text.isdecimal() else text


def _declared_levels(cause: ArrayLike) -> list[str]:
    return [*map(label_text, getattr(getattr(cause, "dtype", None), "categories", ()))]


def _usual_causes(labels: tuple[str, ...], declared: list[str]) -> dict[str, Cause]:
    events = [label for label in labels if label.casefold() not in _CENSORED]
    _refuse_unclear(labels, events)
    numbers = sorted(int(label) for label in events if label.isdecimal())
    # Causes that are numbered 1, 3 skip one; those that are numbered 10, 20 do not.
    if len(numbers) == len(events) and numbers[-1] <= 2 * len(numbers) + 1:
        declared = declared or [str(number) for number in range(1, numbers[-1])]
    if absent := [one for one in declared if one not in labels and one.casefold() not in _CENSORED]:
        text = (
            f"Cause {listed(absent)} has no events, so it is left out. If that is as it should "
            f"be, list the others in {option('data.causes')}."
        )
        warn(Note("cause_without_events", text, causes=[*map(_as_cause, absent)]))
    elif len(events) == 1:
        text = f"There is only cause {listed(events)}, so no other cause has events to compete."
        warn(Note("one_cause", text, cause=_as_cause(events[0])))
    elif set(labels) == {"1", "2"}:
        text = (
            "cause holds 1 and 2 but no 0, so nobody counts as censored. If that is right, set "
            f"{option('data.causes', [1, 2])}; if 1 means censored, there is only one cause."
        )
        warn(Note("nobody_censored", text))
    order = sorted(events, key=lambda label: (int(label) if label.isdecimal() else np.inf, label))
    return {label: _as_cause(label) for label in order}


def _refuse_unclear(labels: tuple[str, ...], events: list[str]) -> None:
    if not events:
        raise InputError("too_few_events", "cause marks no event: every row is censored.", events=0)
    is_odd = [
        label.lstrip("-").replace(".", "").isdigit() and not label.isdigit() for label in events
    ]
    if len(events) > _MOST_CAUSES:
        remedy = "Are cause and time swapped? The order is x, cause, time. If not, list the causes"
    elif any(is_odd) or (len(events) == len(labels) and not all(map(str.isdecimal, events))):
        remedy = "Give 0 for a censoring and 1, 2 and so on for the causes, or list the causes"
    else:
        return
    text = f"cause holds {listed(labels)}. {remedy} in {option('data.causes')}."
    raise InputError("unclear_events", text, codes=list(labels[:6]))
