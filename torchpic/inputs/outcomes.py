"""Events, times, strata, weights and entry times."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchpic.inputs.features import ArrayLike

Array = NDArray[Any]


class TooFewEventsError(ValueError):
    """There is nothing to rank."""

    events = 0


@dataclass(frozen=True)
class Outcomes:
    """One problem's checked outcomes. A design that changes nothing is ``None``.

    Attributes:
        event: Booleans.
        time: Int64 or float64.
        strata: Codes into ``strata_labels``.
        strata_labels: The strata as text.
        weight: Positive, with mean 1.
        entry: Of the same type as ``time``.
        rows: The rows of x that these belong to, unless that is all of them.
        zero_weights: How many rows were dropped for a weight of 0.
    """

    event: Array
    time: Array
    strata: Array | None = None
    strata_labels: tuple[str, ...] | None = None
    weight: Array | None = None
    entry: Array | None = None
    rows: Array | None = None
    zero_weights: int = 0

    def __len__(self) -> int:
        return len(self.time)

    @property
    def design(self) -> tuple[str, ...]:
        """Which of strata, weight and entry take effect."""
        parts = {"strata": self.strata, "weight": self.weight, "entry": self.entry}
        return tuple(name for name, values in parts.items() if values is not None)


def to_array(values: ArrayLike) -> Array:
    """Bring values to NumPy without rounding them."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = (values.double() if values.is_floating_point() else values).numpy()
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        return np.stack([to_array(value) for value in values])
    array = np.asarray(values)
    # In a list with text, NumPy would turn a missing value into the word "nan".
    return (
        np.asarray(values, dtype=object)
        if array.dtype.kind == "U" and array is not values
        else array
    )


def as_vector(name: str, values: ArrayLike, length: int, of: str = "x") -> Array:
    """Check that there is one value a subject."""
    array = to_array(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.shape != (length,):
        raise ValueError(
            f"{name} has the shape {array.shape}, but {of} has {length} rows. "
            "Give one value for each row, in the same order."
        )
    return array


def check_same_order(x: ArrayLike, **others: ArrayLike) -> None:
    """Refuse pandas objects whose labels show that their rows do not line up."""
    labelled = [
        (name, values.index)
        for name, values in {"x": x, **others}.items()
        if hasattr(values, "iloc")
    ]
    for name, index in labelled[1:]:
        first, reference = labelled[0]
        if (
            len(index) == len(reference)
            and not index.equals(reference)
            and index.isin(reference).all()
        ):
            raise ValueError(
                f"{first} and {name} have the same index labels in a different order, and rows are "
                f"matched by position. Use {name}.loc[{first}.index], or pass arrays."
            )


def check_numbers(name: str, values: Array, rows: Array | None = None) -> Array:
    """Return finite values, as int64 if they are integers and else as float64."""
    if values.dtype.kind in "biu":
        return values.astype(np.int64)
    if values.dtype.kind in "mMc":
        raise ValueError(
            f"{name} has the type {values.dtype}. Give real numbers, such as durations in days."
        )
    try:
        numbers = values.astype(np.float64)
    except (TypeError, ValueError):
        numbers = np.array([_number_or_nan(value) for value in values])
    refuse(name, values, ~np.isfinite(numbers), rows, "Give a finite number, or drop the row.")
    return numbers


def check_events(values: Array, rows: Array | None = None) -> Array:
    """Return booleans, from booleans or 0 and 1. Other codes are never guessed."""
    if values.dtype.kind == "b":
        return values
    if values.dtype.kind in "iuf":
        refuse("event", values, ~np.isfinite(values), rows, "Give 0 or 1, or drop the row.")
        numbers = values
    else:
        numbers = np.array([np.nan if isinstance(v, str) else _number_or_nan(v) for v in values])
    happened: Array = numbers == 1
    if not (happened | (numbers == 0)).all():
        codes, counts = np.unique(values.astype(str), return_counts=True)
        shown = ", ".join(f"{c} ({k:,} rows)" for c, k in zip(codes[:6], counts, strict=False))
        remedy = (
            "Are event and time swapped? The order is x, event, time."
            if len(codes) > 6
            else "Give booleans or 0/1, for example event == code with the code of the event."
        )
        raise ValueError(f"event holds {shown}, so it is unclear which mean an event. {remedy}")
    return happened


def check_weights(values: Array, rows: Array | None = None) -> Array:
    """Return non-negative float64 weights."""
    weight = check_numbers("weight", values, rows).astype(np.float64)
    refuse("weight", weight, weight < 0, rows, "Weights cannot be negative; 0 drops a row.")
    return weight


def check_entry(values: Array, time: Array, rows: Array | None = None) -> tuple[Array, Array]:
    """Return entry and exit times in one type, each entry before its exit."""
    entry = check_numbers("entry", values, rows)
    if entry.dtype != time.dtype:
        entry, time = entry.astype(np.float64), time.astype(np.float64)
    if (late := entry >= time).any():
        remedy = f"That is not before its time, {time[late][0]}. Correct it, or drop the row."
        refuse("entry", entry, late, rows, remedy)
    return entry, time


def code_strata(values: Array, rows: Array | None = None) -> tuple[Array, tuple[str, ...]]:
    """Return codes from 0 up, and their labels as text, in which 2 and 2.0 are one."""
    if values.dtype.kind in "Of":
        missing = np.array([_is_missing(value) for value in values.tolist()], dtype=bool)
        refuse("strata", values, missing, rows, "Give the row a stratum, or drop it.")
    if values.dtype.kind == "O":
        values = np.array([_label(value) for value in values])
    labels, codes = np.unique(values, return_inverse=True)
    return codes.astype(np.int64), tuple(map(_label, labels.tolist()))


def refuse(name: str, values: Array, bad: Array, rows: Array | None, remedy: str) -> None:
    """Raise an error that names the first bad value and its row, if there is one."""
    if not bad.any():
        return
    first, count = int(bad.argmax()), int(bad.sum())
    others = f", the first of {count:,} such rows" if count > 1 else ""
    row = first if rows is None else rows[first]
    value = values[first : first + 1].tolist()[0]
    raise ValueError(f"{name} holds {value!r} in row {row} (counting from 0){others}. {remedy}")


def check_outcomes(
    event: Array,
    time: Array,
    strata: Array | None = None,
    weight: Array | None = None,
    entry: Array | None = None,
    rows: Array | None = None,
) -> Outcomes:
    """Check the values of vectors of one length, on ``rows`` of them or on all."""

    def used(values: Array) -> Array:
        return values if rows is None else values[rows]

    zero_weights = 0
    if weight is not None:
        weight = check_weights(used(weight), rows)
        zero_weights = int((weight == 0).sum())
        if zero_weights:
            rows = np.flatnonzero(weight) if rows is None else rows[weight > 0]
            weight = weight[weight > 0]
    event = check_events(used(event), rows)
    time = check_numbers("time", used(time), rows)
    refuse(
        "time", time, time < 0, rows, "Times are durations from 0 up. Correct it, or drop the row."
    )
    if entry is not None:
        entry, time = check_entry(used(entry), time, rows)
    if (events := int(event.sum())) < 2:
        error = TooFewEventsError(
            f"event marks {events} of {len(event)} subjects, and a fit needs at least 2 events. "
            "Check that 1 means the event, or gather more follow-up."
        )
        error.events = events
        raise error
    checked = Outcomes(event, time, rows=rows, zero_weights=zero_weights)
    if weight is not None and weight.min() < weight.max():
        checked = replace(checked, weight=weight / weight.mean())
    if entry is not None and entry.max() >= time.min():
        checked = replace(checked, entry=entry)
    if strata is not None:
        codes, labels = code_strata(used(strata), rows)
        checked = replace(checked, strata=codes if len(labels) > 1 else None, strata_labels=labels)
    return checked


def _number_or_nan(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return float("nan")


def _is_missing(value: object) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA has no truth value
        return True


def _label(value: object) -> str:
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if whole else value)  # type: ignore[call-overload]
