"""Finding values that are no measurements, such as -999 for "missing"."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, Note, counted, in_command, listed, option

_NINES = 10 ** np.arange(2, 10) - 1
# 99, 98, 97, 99.9, 99.99, 88 and 77, and the like with more digits.
_LONG = np.r_[
    np.add.outer(_NINES, [0, -1, -2, 0.9, 0.99]).ravel(), _NINES // 9 * 8, _NINES // 9 * 7
]
# Rounded to float32, so that they are found in data of either precision.
_USUAL = np.array([*_LONG, *-_LONG, -9, -8, -7], dtype=np.float32)
_FEWEST_OTHERS = 10
# In wider tables some column has a far value by chance.
NARROW = 200


class Code(NamedTuple):
    """A value that is no measurement, and the first row that holds it."""

    column: str
    row: int
    value: float


def are_suspect(low: Array, high: Array) -> Array:
    """Mark the columns, given by their least and greatest values, that may hold a usual code."""
    # Copy numbers have -1 too, and thousands of small counts reach 9.
    is_short = (low == -1) & (high > 2)
    if low.shape[-1] <= NARROW:
        is_short |= np.isin(low, range(-6, 0)) | np.isin(high, (7, 8, 9))
    return np.asarray(is_short | are_usual(low) | are_usual(high))


def are_usual(values: Array) -> Array:
    """Mark the values that people use for "missing", but for -1 and 9."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), _USUAL)


def find_code(column: Array, name: str, rows: Array | None, among: int) -> Code | None:
    """Test a column's two extremes, on ``rows`` or on all. The table has ``among`` columns."""
    rows = np.arange(len(column)) if rows is None else rows
    column = column[rows]
    for at in (column.argmin(), column.argmax()):
        if _is_code(column, column[at], among):
            return Code(name, int(rows[at]), float(column[at]))
    return None


def _is_code(column: Array, value: float, among: int) -> bool:
    is_value = column == value
    others = column[~is_value & ~are_usual(column)]
    # With two values, a column is an indicator whichever they are.
    if len(others) < _FEWEST_OTHERS or not (spread := np.ptp(others)):
        return False
    gap, is_repeated = max(others.min() - value, value - others.max()), is_value.sum() > 1
    if value == -1 or (value in range(-6, 0) and is_repeated and among <= NARROW):
        return bool(others.min() > 0 and gap > 2 * others.std() and len(np.unique(others)) > 4)
    if value in (7, 8, 9) and value > others.max():
        # The tail of a true count may skip a number or two, but then its largest value is rare.
        is_apart = gap > 2 * spread or (gap >= 3 and is_value.sum() >= 5 and not (others % 1).any())
        return bool(among <= NARROW and is_repeated and is_apart)
    is_lone_negative = value < 0 <= others.min()
    if are_usual(np.array(value)):
        if is_lone_negative or (is_repeated and gap > spread):
            return True
        is_count = 0 < value < 9999 and not (others % 1).any()
        return bool(gap > 5 * spread and not (is_count and among > NARROW))
    if among > NARROW or len(np.unique(others)) < _FEWEST_OTHERS:
        return False
    if gap > 5 * spread and (is_lone_negative or is_repeated):
        return True
    # However skewed a measurement is, its logarithms leave no such gap.
    if others.min() <= 0 or gap < 10 * spread:
        return False
    return bool(np.log(value / others.max()) > 2 * np.ptp(np.log(others)))


def check_times(outcomes: Outcomes) -> None:
    """Refuse a time that stands for "none": 0 for the censored, or a code such as 9999."""
    time, censored = outcomes.time, outcomes.time[~outcomes.event]
    if not len(time):
        return
    value = time.max()
    if len(censored) >= _FEWEST_OTHERS and (censored == 0).mean() > 0.5:
        value = 0
    elif value < 999 or not (are_usual(np.array(value)) and _is_code(time, value, 1)):
        return
    text = (
        f"The time is {value:g} in {counted(int((time == value).sum()), 'row')}, which seems to "
        "stand for a follow-up that is not known. Give every subject the time of the event or, "
        f"failing that, of the last contact. If it is true, set {option('model.vouch', ['time'])}."
    )
    raise InputError("missing_code", text, columns=["time"], value=float(value))


def as_missing(found: Sequence[Code]) -> dict[str, list[float]] | list[float]:
    """Return the ``na_values`` for these codes: by column, unless there are too many to list."""
    missing: dict[str, list[float]] = {}
    for column, value in dict.fromkeys((code.column, code.value) for code in found):
        short = float(f"{value:.10g}")
        missing.setdefault(column, []).append(int(short) if short.is_integer() else short)
    if len(missing) > NARROW:
        return sorted({value for values in missing.values() for value in values})[:8]
    return missing


def refusal(found: Sequence[Code]) -> Note:
    """Name the columns, and the settings that say what their values mean."""
    first, columns = found[0], list(dict.fromkeys(code.column for code in found))
    remedy = f"set {option('data.na_values', as_missing(found))}"
    if not in_command():
        remedy = f"{remedy} when reading a table, or put NaN in a frame"
    text = (
        f"Column {first.column!r} holds {first.value:.10g} in row {first.row} (counting from 0), "
        "far from all its other values, and that would hide or distort its effect. "
        f"{f'So do {listed(columns[1:])}. ' * (len(columns) > 1)}If it means missing, {remedy}. "
        f"If it is a true value, set {option('model.vouch', columns[:8])}."
    )
    return Note("missing_code", text, columns=columns, row=first.row, value=first.value)
