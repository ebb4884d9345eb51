"""Which of several competing causes ended each row."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from torchpic.inputs.features import ArrayLike
from torchpic.inputs.labels import check_aligned
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array, as_vector, code_strata, label_text, to_array
from torchpic.messages import InputError, Note, counted, listed, option, option_name, warn
from torchpic.options.checks import as_list, bad_option

Cause = int | str
Causes = Mapping[Any, Any] | Iterable[Any]

# The name that, in ``causes``, says that a code is no cause.
CENSORED = "censored"
_CENSORING_CODES = ("0", "false", "censored", "censor", "alive")
_NO_EVENT = re.compile(
    r"\b(?:no|not|without|free of) (?:event|disease|dea[dt]|relaps|recur|progress|metasta|fail)\w*"
    r"|\b(?:event|disease|relapse|recurrence|progression|metastasis|failure) ?free\b"
)
_LIKE_CENSORING = re.compile(
    r"\b(?:cens(?!us)|alive|living|surviv|l?tfu|lfu|withdr[ae]w|drop(?:ped)? ?out|moved"
    r"|[ei]?migrat|relocat|unknown|missing|ongoing|admin|none|ned\b|(?:lost|transferred)(?: out)?$)"
    rf"|follow ?up|end of (?:study|trial)|(?:study|trial) end|^(?:0|false)$|{_NO_EVENT.pattern}"
)
# These may be a censoring or a cause, so only the user can tell.
_EITHER = re.compile(
    r"\b(?:lost|transferred|remission|complet|discontinu|still|on (?:treatment|therapy|study))"
    r"|free$|^(?:no|n ?a|nan|null|well|healthy|stable|active)$"
)
_LIKE_DEATH = re.compile(r"death|dead|died|deceased|mortal")
_LIKE_EVENT = re.compile(
    rf"{_LIKE_DEATH.pattern}|relaps|recur|progress|metasta|transplant|fail|discharg|cause"
)
# More codes than this are likelier to be times than causes.
_MOST_CAUSES = 20


def named_causes(causes: Causes) -> dict[Any, Cause]:
    """Return each code's cause. Codes that share a name are one cause, or ``CENSORED``.

    >>> named_causes([1, 2.0]), named_causes({1: "relapse", 2: "death", 3: "death"})
    ({1: 1, 2.0: 2}, {1: 'relapse', 2: 'death', 3: 'death'})
    """
    if not isinstance(causes, Mapping):
        causes = {code: code for code in as_list(causes)}
    named = {code: _as_cause(label_text(name)) for code, name in causes.items()}
    if not set(named.values()) - {CENSORED} or not {0, "", "None"}.isdisjoint(named.values()):
        remedy = f". List the codes of the causes, or give each a name: {CENSORED!r} or a cause's."
        raise bad_option("data.causes", causes, remedy)
    return named


def cause_names(causes: Causes) -> list[Cause]:
    """Return the distinct causes, in order."""
    return [name for name in dict.fromkeys(named_causes(causes).values()) if name != CENSORED]


def trained_causes(causes: Causes) -> dict[Any, Cause]:
    """Return the codes by which to read a new cohort, with the code for censoring made explicit."""
    named = named_causes(causes)
    # Causes that are numbered from 1 leave 0 for the censoring, unless the fit knows another code.
    is_from_one = "1" in map(label_text, named) and CENSORED not in named.values()
    return named | ({0: CENSORED} if is_from_one else {})


def check_unlisted(column: str, unlisted: Sequence[str], named: Mapping[Any, Cause]) -> None:
    """Refuse to censor the codes that ``causes`` leaves out, if one of them may be an event.

    A single such code is the censoring, unless it reads as an event or ``causes`` names another.
    """
    unclear = [code for code in unlisted if not _reads_as_censoring(code)]
    is_alone = len(unlisted) == 1 and CENSORED not in named.values()
    if not unclear or (is_alone and not _LIKE_EVENT.search(unclear[0].casefold())):
        return
    meant = {**named, **dict.fromkeys(unclear, CENSORED)}
    meant = {_as_cause(label_text(code)): name for code, name in meant.items()}
    raise InputError(
        "unlisted_cause",
        f"{column!r} holds {listed(unclear)}, which {option_name('data.causes')} does not list. "
        "An event that rules out the others must be listed there, or the incidences are too high. "
        f"If follow-up merely ended, set {option('data.causes', meant)}.",
        column=column,
        codes=unclear,
        causes=meant,
    )


@dataclass(frozen=True)
class Endings:
    """How each row ended.

    Attributes:
        named: Each code's cause, or ``CENSORED``.
        places: Each row's position among the ``causes``, or -1 if it was censored.
    """

    named: dict[str, Cause]
    places: Array

    @classmethod
    def check(cls, cause: ArrayLike, causes: Causes | None = None) -> Self:
        """Read what a user gave, and refuse it where it may mean something else."""
        values = to_array(cause)
        values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
        if values.ndim != 1:
            text = f"cause has the shape {values.shape}. Give one value for each row."
            raise InputError("wrong_shape", text, argument="cause", shape=values.shape)
        found, labels = code_strata(values * 1 if values.dtype == bool else values, name="cause")
        if causes is None:
            declared = [*map(label_text, getattr(getattr(cause, "dtype", None), "categories", ()))]
            causes, unlisted = _usual_causes(labels, declared), []
        else:
            causes = {label_text(code): name for code, name in named_causes(causes).items()}
            unlisted = [label for label in labels if label not in causes]
            check_unlisted("cause", unlisted, causes)
        endings = cls.of_names([causes.get(label) for label in labels], causes, unlisted)
        return endings.take(found)

    @classmethod
    def of_names(cls, cause: Iterable[Any], causes: Causes, unlisted: Iterable[str] = ()) -> Self:
        """Hold each row's cause by its name, as a ``Cohort`` that was read with ``causes`` has it.

        Args:
            unlisted: The codes that ``causes`` leaves out, which were taken for censorings.
        """
        named = {label_text(code): name for code, name in named_causes(causes).items()}
        # These would not be recognised as censorings in a new cohort.
        named |= {code: CENSORED for code in unlisted if not _reads_as_censoring(code)}
        place = {name: at for at, name in enumerate(cause_names(causes))}
        return cls(named, np.array([place.get(ending, -1) for ending in cause], dtype=np.int64))

    @property
    def causes(self) -> tuple[Cause, ...]:
        """Their names."""
        return tuple(cause_names(self.named))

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
                    f"and a fit needs at least 2. In {option_name('data.causes')}, merge it with "
                    f"another by giving both one name, or name it {CENSORED!r}.",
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
    doubts = check_aligned(x=beside, cause=cause, time=time, **design)
    as_vector("cause", cause, to_array(time).size if length is None else length)
    endings = Endings.check(cause, causes)
    outcomes = Outcomes.check(endings.any_event, time, length=length, **design)
    return endings, replace(outcomes, notes=tuple(dict.fromkeys((*doubts, *outcomes.notes))))


def _as_cause(text: str) -> Cause:
    return int(text) if text.isdecimal() else CENSORED if text.casefold() == CENSORED else text


def _words(code: str) -> str:
    return re.sub(r"[\W_]+", " ", code.casefold()).strip()


def _reads_as_censoring(code: str) -> bool:
    words = _words(code)
    return bool(_LIKE_CENSORING.search(words)) and not _LIKE_EVENT.search(_NO_EVENT.sub("", words))


def _usual_causes(labels: tuple[str, ...], declared: list[str]) -> dict[str, Cause]:
    events = [label for label in labels if label.casefold() not in _CENSORING_CODES]
    _refuse_unclear(labels, events)
    numbers = sorted(int(label) for label in events if label.isdecimal())
    # Causes that are numbered 1, 3 skip one; those that are numbered 10, 20 do not.
    if len(numbers) == len(events) and numbers[-1] <= 2 * len(numbers) + 1:
        declared = declared or [str(number) for number in range(1, numbers[-1])]
    if absent := [code for code in declared if not (code in labels or _reads_as_censoring(code))]:
        text = (
            f"Cause {listed(absent)} has no events, so it is left out. If that is as it should "
            f"be, list the others in {option('data.causes')}."
        )
        warn(Note("cause_without_events", text, causes=[*map(_as_cause, absent)]))
    elif len(events) == 1:
        text = f"There is only cause {listed(events)}, so no other cause has events to compete."
        warn(Note("one_cause", text, cause=_as_cause(events[0])))
    order = sorted(events, key=lambda label: (int(label) if label.isdecimal() else np.inf, label))
    return {label: _as_cause(label) for label in order}


def _refuse_unclear(labels: tuple[str, ...], events: list[str]) -> None:
    if not events:
        raise InputError("too_few_events", "cause marks no event: every row is censored.", events=0)
    censorings = {label.casefold() for label in labels if label not in events}
    doubtful = [label for label in events if _may_be_no_cause(label, labels, censorings)]
    if len(events) > _MOST_CAUSES:
        doubt = "Are cause and time swapped? The order is x, cause, time."
    elif not censorings and labels != ("1",):
        doubt = "No code plainly means censored."
    elif doubtful:
        doubt = f"{listed(doubtful)} may be no cause."
    else:
        return
    text = (
        f"cause holds {listed(labels)}. {doubt} List the codes that are causes in "
        f"{option('data.causes')}, which is all of them if nobody was censored."
    )
    raise InputError("unclear_events", text, codes=list(labels[:6]))


def _may_be_no_cause(code: str, codes: tuple[str, ...], censorings: set[str]) -> bool:
    if code.isdecimal():
        # 9, 88 or 99, far from the other codes, usually stands for "unknown".
        return bool(re.fullmatch("9|77+|88+|9+[789]", code)) and str(int(code) - 1) not in codes
    if code.lstrip("-").replace(".", "").isdigit():
        return True
    words = _words(code)
    if _LIKE_CENSORING.search(words) or _EITHER.search(words):
        return not _LIKE_DEATH.search(_NO_EVENT.sub("", words))
    # Beside "alive", another word may be a second kind of censoring, unless it reads as an event.
    return censorings == {"alive"} and not _LIKE_EVENT.search(words)
