"""Vectors with one value a subject, from any container, and the checks of their values."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchpic.inputs.features import ArrayLike, is_frame
from torchpic.messages import InputError

Array = NDArray[Any]

# Round-off is at most this share of the longest follow-up, and this share of the episodes' lengths.
_OF_FOLLOW_UP, _OF_EPISODE = 1e-5, 0.01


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
    try:
        array = np.asarray(values)
    except ValueError as error:
        text = f"The parts of an argument differ in length ({error}). Give each one value a row."
        raise InputError("wrong_shape", text) from None
    # In a list with text, NumPy would turn a missing value into the word "nan".
    is_converted_text = array.dtype.kind == "U" and array is not values
    return np.asarray(values, dtype=object) if is_converted_text else array


def as_vector(name: str, values: ArrayLike, length: int, of: str = "x") -> Array:
    """Check that there is one value a subject."""
    array = _several_strata(values, length) if name == "strata" else to_array(values)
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


def joined_strata(columns: Mapping[str, Array], named: bool = True) -> Array:
    """Return one label a row from several columns, and ``None`` where any is missing.

    Named columns are put in the order of their names, so that their own cannot matter.

    >>> joined_strata({"site": np.array([1.0, np.nan]), "sex": np.array(["F", "M"])}).tolist()
    ['sex=F, site=1', None]
    """
    if len(columns) == 1:
        return next(iter(columns.values()))

    def part(name: str, value: object) -> str:
        text = label_text(value)
        return f"{name}=" * named + (repr(text) if "," in text else text)

    names = sorted(columns) if named else list(columns)
    labels = [
        None if any(map(_is_missing, row)) else ", ".join(map(part, names, row))
        for row in zip(*(columns[name].tolist() for name in names), strict=True)
    ]
    return np.array(labels, dtype=object)


def _several_strata(values: ArrayLike, length: int) -> Array:
    if is_frame(values):
        values = {name: values[name] for name in values.columns}
    if isinstance(values, Mapping) and values:
        each = {str(name): as_vector(f"strata {name!r}", v, length) for name, v in values.items()}
        return joined_strata(each)
    array = to_array(values)
    if array.ndim != 2 or length not in array.shape or not array.size:
        return array
    is_list = isinstance(values, list | tuple)
    if is_list and all(hasattr(part, "to_frame") for part in values):
        if len({part.name for part in values} - {None, ""}) == len(values):
            return _several_strata({part.name: part for part in values}, length)
        array = array.T
    elif is_list and array.shape == (length, length) and length > 1:
        text = "strata is a square list, which could be of rows or of columns. Give a DataFrame."
        raise InputError("wrong_shape", text, argument="strata", shape=array.shape)
    elif len(array) != length:
        array = array.T
    return joined_strata({str(at): column for at, column in enumerate(array.T)}, named=False)


def is_duration(values: Array) -> bool:
    """Tell durations, in NumPy's type or as objects, from numbers."""
    if values.dtype.kind == "O":
        return any(isinstance(value, timedelta | np.timedelta64) for value in values.ravel())
    return values.dtype.kind == "m"


def in_days(values: Array) -> Array:
    """Return durations as days, with NaN for what is none; and other values as they are."""
    if not is_duration(values) or values.dtype in ("m8", "m8[M]", "m8[Y]"):
        return values
    if values.dtype.kind == "O":
        spans = [v if isinstance(v, timedelta | np.timedelta64) else "NaT" for v in values.ravel()]
        values = np.array(spans, dtype="m8[us]").reshape(values.shape)
    days: Array = values / np.timedelta64(1, "D")
    return days


def check_numbers(name: str, values: Array, rows: Array | None = None) -> Array:
    """Return finite values, as int64 if they are integers and else as float64."""
    if name in ("time", "entry", "times"):
        values = in_days(values)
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


def check_entry(values: Array, time: Array, rows: Array | None = None) -> tuple[Array, Array]:
    """Return entry and exit times in one type, each entry before its exit."""
    entry = check_numbers("entry", values, rows)
    if entry.dtype != time.dtype:
        entry, time = entry.astype(np.float64), time.astype(np.float64)
    if (late := entry >= time).any():
        remedy = f"That is not before its time, {time[late][0]}. Correct it, or drop the row."
        refuse("entry", entry, late, rows, remedy)
    return entry, time


def consecutive_rows(subject: Array, entry: Array) -> tuple[Array, Array]:
    """Return each row that is not its subject's last, and that subject's row that starts next."""
    order = np.lexsort((entry, subject))
    is_same = np.diff(subject[order]) == 0
    return order[:-1][is_same], order[1:][is_same]


def join_round_off(entry: Array, time: Array, subject: Array) -> Array:
    """Start each episode where the subject's previous one ends, if they differ only by round-off.

    >>> join_round_off(np.array([0, 0.3]), np.array([0.1 + 0.2, 1]), np.zeros(2))[1] == 0.1 + 0.2
    np.True_
    """
    before, after = consecutive_rows(subject, entry)
    miss, length = np.abs(entry[after] - time[before]), time - entry
    is_close = miss <= _OF_FOLLOW_UP * np.abs(time).max(initial=0)
    is_close &= miss <= _OF_EPISODE * np.minimum(length[before], length[after])
    # Whole numbers are exact, however large.
    is_close &= (entry[after] % 1 != 0) | (time[before] % 1 != 0)
    joined = entry.copy()
    joined[after[is_close]] = time[before[is_close]]
    return joined


def code_strata(
    values: Array, rows: Array | None = None, name: str = "strata"
) -> tuple[Array, tuple[str, ...]]:
    """Return codes from 0 up, and their labels as text, in which 2 and 2.0 are equal.

    A missing label is refused. So is an empty one, unless it names a stratum.
    """
    remedy = "Give the row a label, or drop it."
    if values.dtype.kind in "Of":
        missing = np.array([_is_missing(value) for value in values.tolist()], dtype=bool)
        refuse(name, values, missing, rows, remedy)
    if values.dtype.kind == "O":
        values = np.array([label_text(value) for value in values])
    distinct, codes = np.unique(values, return_inverse=True)
    labels = tuple(map(label_text, distinct.tolist()))
    if name != "strata":
        is_blank = np.array([not label.strip() for label in labels], dtype=bool)
        refuse(name, values, is_blank[codes], rows, remedy)
    return codes.astype(np.int64), labels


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


def label_text(value: object) -> str:
    """Return a label as text, the same for 2 and 2.0."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if whole else value)  # type: ignore[call-overload]
