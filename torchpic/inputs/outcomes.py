"""Outcomes and the study's design, as one value that is checked once."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from torchpic.inputs import vectors
from torchpic.inputs.features import ArrayLike, Features, check_features
from torchpic.inputs.labels import check_aligned
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, Note, option

# After a fit on several studies, the strata of any other cohort start with this.
NEW_STUDY = "new study"
# The optional columns, each with its name in a sentence.
DESIGN = {
    "strata": "strata",
    "weight": "case weights",
    "entry": "late entry",
    "subject": "several rows a subject",
}
COLUMNS = ("event", "time", *DESIGN)
# Those that risk sets are built from, and so a loss takes.
LOSS_DESIGN = ("strata", "weight", "entry")


@dataclass(frozen=True)
class Outcomes:
    """Checked outcomes, in NumPy so that no precision setting casts them. Make them by ``check``.

    Attributes:
        event: Booleans.
        time: Int64 or float64.
        strata: Codes into ``strata_labels``.
        weight: Float64, from 0 up.
        entry: Of the same type as ``time``.
        strata_labels: The strata that occur, as text.
        subject: Codes; rows that share one are not independent. ``for_fit`` closes their gaps.
        rows: The rows of x that these belong to, unless that is all of them.
        zero_weights: How many rows ``for_fit`` dropped for a weight of 0.
        joined_rows: How many episodes were joined to others.
        in_days: Whether the times came as durations, so that their unit is known.
        notes: What was mended or doubted in these rows, which a result keeps.
    """

    event: Array
    time: Array
    strata: Array | None = None
    weight: Array | None = None
    entry: Array | None = None
    strata_labels: tuple[str, ...] | None = None
    rows: Array | None = None
    zero_weights: int = 0
    subject: Array | None = None
    in_days: bool = False
    joined_rows: int = 0
    notes: tuple[Note, ...] = ()

    @classmethod
    def check(
        cls,
        event: ArrayLike,
        time: ArrayLike,
        *,
        beside: ArrayLike = None,
        length: int | None = None,
        signed_times: bool = False,
        **design: ArrayLike,
    ) -> Self:
        """Check what a user gave. Every row stays, and there need be no event.

        Args:
            beside: The features, or a dict of other inputs by name, whose row labels must agree.
            length: Their number of rows; by default that of ``time``.
            signed_times: Whether times may be negative, where only their order matters.
            **design: Any of ``DESIGN``; ``None`` is as good as absent.
        """
        given = {"event": event, "time": time} | {k: v for k, v in design.items() if v is not None}
        doubts = check_aligned(x=beside, **given)
        of = "time" if length is None else "x"
        given["time"] = time = vectors.to_array(time)
        if length is None and not (length := len(time) if time.ndim else 1):
            raise InputError("no_subjects", "time is empty. Give at least one subject.")
        columns = {
            name: vectors.as_vector(name, values, length, of) for name, values in given.items()
        }
        found = cls.of_columns(columns, signed_times=signed_times)
        return replace(found, notes=doubts) if doubts else found

    @classmethod
    def held_by(cls, holder: Any) -> Self:
        """Check the outcomes that an object, such as a ``Cohort``, has as attributes."""
        columns: dict[str, Any] = {name: getattr(holder, name, None) for name in COLUMNS}
        return cls.check(**columns)

    @classmethod
    def join(cls, batches: Sequence[Mapping[str, Array]]) -> Self:
        """Put batches of unchecked columns end to end, and check their values."""
        return cls.of_columns(
            {n: np.concatenate([batch[n] for batch in batches]) for n in batches[0]}
        )

    @classmethod
    def of_columns(
        cls, columns: Mapping[str, Array], rows: Array | None = None, signed_times: bool = False
    ) -> Self:
        """Check ``rows`` of vectors. Other rows, and those of weight 0, may hold anything."""
        used = {name: values if rows is None else values[rows] for name, values in columns.items()}
        weight = None
        if "weight" in used:
            weight = vectors.check_numbers("weight", used.pop("weight"), rows).astype(np.float64)
            remedy = "Weights cannot be negative; 0 drops a row."
            vectors.refuse("weight", weight, weight < 0, rows, remedy)
        try:
            found = cls._of_values(used, rows, signed_times)
        except InputError:
            if weight is None or weight.all() or not weight.any():
                raise
            stand_in = np.where(weight > 0, np.arange(len(weight)), weight.argmax())
            used = {name: values[stand_in] for name, values in used.items()}
            found = cls._of_values(used, stand_in if rows is None else rows[stand_in], signed_times)
        return found if weight is rows is None else replace(found, weight=weight, rows=rows)

    @classmethod
    def _of_values(cls, used: Mapping[str, Array], rows: Array | None, signed_times: bool) -> Self:
        event = vectors.check_events(used["event"], rows)
        time = vectors.check_numbers("time", used["time"], rows)
        if not signed_times:
            remedy = "Times are durations from 0 up. Correct it, or drop the row."
            vectors.refuse("time", time, time < 0, rows, remedy)
        entry = strata = labels = subject = None
        if "entry" in used:
            if vectors.is_duration(used["entry"]) != vectors.is_duration(used["time"]):
                text = "Of time and entry, only one holds durations. Give both in one type."
                raise InputError("mixed_units", text)
            entry, time = vectors.check_entry(used["entry"], time, rows)
        if "strata" in used:
            strata, labels = vectors.code_strata(used["strata"], rows)
        if "subject" in used:
            subject = vectors.code_strata(used["subject"], rows, "subject")[0]
            if entry is not None:
                entry = vectors.join_round_off(entry, time, subject)
        return cls(
            event,
            time,
            strata=strata,
            entry=entry,
            strata_labels=labels,
            subject=subject,
            in_days=vectors.is_duration(used["time"]),
        )

    def __len__(self) -> int:
        return len(self.time)

    @property
    def design(self) -> tuple[str, ...]:
        """Which optional columns there are."""
        return tuple(name for name in DESIGN if getattr(self, name) is not None)

    @property
    def case_weights(self) -> Array:
        """The weights, which are 1 where none were given."""
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def rows_of_x(self) -> Array:
        """The row of x that each of these belongs to."""
        return np.arange(len(self)) if self.rows is None else self.rows

    @cached_property
    def n_subjects(self) -> int:
        """How many subjects there are, not counting rows of weight 0."""
        if self.subject is None:
            return len(self) if self.weight is None else int(np.count_nonzero(self.weight))
        return int(np.count_nonzero(np.bincount(self.subject, self.case_weights)))

    @property
    def has_repeats(self) -> bool:
        """Whether some subject has several rows."""
        return self.subject is not None and bool(np.bincount(self.subject).max(initial=0) > 1)

    @property
    def has_late_entry(self) -> bool:
        """Whether some row enters after another has left."""
        return self.entry is not None and bool(self.entry.max() >= self.time.min())

    @cached_property
    def shares(self) -> Array | None:
        """Each row's share of its subject's follow-up, unless each subject has one row."""
        if self.subject is None or not self.has_repeats:
            return None
        lengths = (self.time - (0 if self.entry is None else self.entry.clip(0))).astype(np.float64)
        lengths += np.bincount(self.subject, lengths)[self.subject] == 0
        shares: Array = lengths / np.bincount(self.subject, lengths)[self.subject]
        return shares

    @property
    def stratum_names(self) -> Array | None:
        """Each row's stratum, as text."""
        if self.strata_labels is None:
            return None
        codes = np.zeros(len(self), dtype=np.int64) if self.strata is None else self.strata
        return np.array(self.strata_labels)[codes]

    def columns(self) -> dict[str, Array]:
        """Return the columns as the public functions take them."""
        found = {name: getattr(self, name) for name in COLUMNS} | {"strata": self.stratum_names}
        return {name: values for name, values in found.items() if values is not None}

    def loss_columns(self) -> dict[str, Array]:
        """Return the columns as a loss takes them."""
        return {name: values for name, values in self.columns().items() if name != "subject"}

    def take(self, rows: Array) -> Self:
        """Return the outcomes at some positions, or under a mask, as a separate cohort."""
        taken = {name: getattr(self, name)[rows] for name in ("event", "time", *self.design)}
        if self.strata is not None and self.strata_labels is not None:
            present, taken["strata"] = np.unique(taken["strata"], return_inverse=True)
            taken["strata_labels"] = tuple(self.strata_labels[code] for code in present)
        return replace(self, rows=None, **taken)

    def within(self, rows: Array) -> Self:
        """``take``, but remembering which rows of x they belong to."""
        return replace(self.take(rows), rows=self.rows_of_x[rows])

    def for_fit(self) -> Self:
        """Drop rows of weight 0 and columns that change nothing, and scale weights to mean 1.

        That mean is over subjects, so it is the same however a follow-up is cut into episodes.
        """
        kept = self
        if self.weight is not None and not self.weight.all():
            kept = replace(self.within(self.weight > 0), zero_weights=int((self.weight == 0).sum()))
        if (events := int(kept.event.sum())) < 2:
            raise InputError(
                "too_few_events",
                f"event marks {events} of {len(kept)} subjects, and a fit needs at least 2 events. "
                "Check that 1 means the event, or gather more follow-up.",
                events=events,
            )
        weight, subject = kept.weight, kept.subject if kept.has_repeats else None
        if weight is not None:
            weight = weight / np.average(weight, weights=kept.shares) if np.ptp(weight) else None
        return replace(
            kept,
            strata=kept.strata if len(kept.strata_labels or ()) > 1 else None,
            weight=weight,
            entry=kept.entry if kept.has_late_entry or subject is not None else None,
            subject=None if subject is None else np.unique(subject, return_inverse=True)[1],
        )

    def check_covers(self, design: Sequence[str]) -> None:
        """Refuse to go on without the optional columns that a fit had."""
        if missing := [name for name in design if name not in self.columns()]:
            raise InputError(
                "design_missing",
                f"The model was fitted with {' and '.join(DESIGN[name] for name in missing)}, and "
                "leaving that out would change it. Give "
                f"{' and '.join(option(f'data.{name}') for name in missing)}.",
                missing=missing,
            )

    def digest(self) -> str:
        """Return a fingerprint of the values, whichever types they came in."""
        state = hashlib.sha256(repr((len(self), self.design, self.strata_labels)).encode())
        for values in (self.event, self.time, self.strata, self.weight, self.entry, self.rows):
            state.update(b"-" if values is None else values.astype("<f8").tobytes())
        if self.subject is not None:
            state.update(self.subject.astype("<f8").tobytes())
        return state.hexdigest()


def check_cohort(x: ArrayLike, event: ArrayLike, time: ArrayLike) -> tuple[Features, Outcomes]:
    """Check a user's features and outcomes, and that their rows go together."""
    features = check_features(x)
    return features, Outcomes.check(event, time, beside=x, length=features.source.shape[0])
