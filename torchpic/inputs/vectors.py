"""Vectors with one value a subject, from any container, and the checks of their values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchpic.inputs.features import ArrayLike
from torchpic.messages import InputError

Array = NDArray[Any]


def to_array(values: ArrayLike) -> Array:
    """Bring values to NumPy without rounding them."""
    if isinstance(values, Tensor):
        # NumPy lacks some of the narrow floats, and casts the others faster than torch does.
        is_narrow = values.is_floating_point() and values.element_size() < 4
        array = (values.float() if is_narrow else values).numpy(force=True)
        return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array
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
        raise InputError(
            "wrong_length",
            f"{name} has the shape {array.shape}, but {of} has {length} rows. "
            "Give one value for each row, in the same order.",
            argument=name,
            shape=array.shape,
            rows=length,
        )
    return array


def check_numbers(name: str, values: Array, rows: Array | None = None) -> Array:
    """Return finite values, as int64 if they are integers and else as float64."""
    if values.dtype.kind in "biu":
        return values.astype(np.int64)
    if values.dtype.kind in "mMc":
        raise InputError(
            "not_numbers",
            f"{name} has the type {values.dtype}. Give real numbers, such as durations in days.",
            argument=name,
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
        raise InputError(
            "unclear_events",
            f"event holds {shown}, so it is unclear which mean an event. {remedy}",
            codes=codes[:6].tolist(),
        )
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
    raise InputError(
        "bad_value",
        f"{name} holds {value!r} in row {row} (counting from 0){others}. {remedy}",
        argument=name,
        row=int(row),
        count=count,
    )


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
