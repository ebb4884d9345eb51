"""Finding values that are no measurements, such as -999 for "missing"."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpic.checks import masked
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, Note, counted, in_command, listed, option

_NINES = 10 ** np.arange(2, 10) - 1
# 99, 98, 97, 99.9, 99.99, 88 and 77, and the like with more digits.
_LONG = np.r_[
    np.add.outer(_NINES, [0, -1, -2, 0.9, 0.99]).ravel(), _NINES // 9 * 8, _NINES // 9 * 7
]
# Rounded to float32, so that they are found in data of either precision.
_USUAL = np.sort(np.array([*_LONG, *-_LONG, -9, -8, -7], dtype=np.float32))
_FEWEST_OTHERS = 10
# In wider tables some column has a far value by chance.
NARROW = 200


class Code(NamedTuple):
    """A value that is no measurement, and the first row that holds it."""

    column: str
    row: int
    value: float


def are_suspect(limits: Tensor, is_wild: Tensor | bool) -> Tensor:
    """Mark which of the columns' least and greatest values, ``(groups, 2, p)``, may be codes."""
    low, high = limits.unbind(dim=1)
    found = _are_usual(limits)
    # Copy numbers have -1 too, and thousands of small counts reach 9.
    found[:, 0] |= (low == -1) & ((high > 2) | is_wild)
    if limits.shape[-1] > NARROW:
        return found
    is_short = _is_among(low, -6, -1) | _is_among(high, 7, 9)
    return (found.any(dim=1) | is_short | is_wild).unsqueeze(1).expand_as(limits)


def are_usual(values: Array) -> Array:
    """Mark the values that people use for "missing", but for -1 and 9."""
    return _are_usual(torch.from_numpy(np.array(values, dtype=np.float64))).numpy()


def _are_usual(values: Tensor) -> Tensor:
    usual, values = torch.from_numpy(_USUAL).to(values.device), values.float().contiguous()
    return usual[torch.bucketize(values, usual).clamp_(max=len(usual) - 1)] == values


def _is_among(values: Tensor, first: int, last: int) -> Tensor:
    return values == values.round().clamp_(first, last)


def are_codes(columns: Tensor, value: Tensor, among: int) -> Tensor:
    """Test an extreme value of each of ``(m, n)`` columns, of a table with ``among`` in all.

    NaN is padding.
    """
    is_value = columns == value.unsqueeze(-1)
    others = ~(is_value | _are_usual(columns) | columns.isnan())
    count, repeats = others.sum(dim=-1), is_value.sum(dim=-1)
    low, high = masked.least(columns, others), masked.greatest(columns, others)
    spread, gap, is_repeated = high - low, (low - value).maximum(value - high), repeats > 1
    deviation = masked.centred(columns, others).norm(dim=-1) / count.sqrt()
    distinct = masked.Ranking(columns).distinct(others)
    are_whole = ((columns % 1 == 0) | ~others).all(dim=-1)
    is_narrow, is_lone_negative = among <= NARROW, (value < 0) & (low >= 0)

    is_far = (gap > 5 * spread) & (is_lone_negative | is_repeated)
    # However skewed a measurement is, its logarithms leave no such gap.
    is_far |= (low > 0) & (gap >= 10 * spread) & ((value / high).log() > 2 * (high / low).log())
    found = is_far & (distinct >= _FEWEST_OTHERS) & is_narrow

    is_count = (value > 0) & (value < 9999) & are_whole & (not is_narrow)
    is_far = is_lone_negative | (is_repeated & (gap > spread)) | ((gap > 5 * spread) & ~is_count)
    found = is_far.where(_are_usual(value), found)

    # The tail of a true count may skip a number or two, but then its largest value is rare.
    is_far = (gap > 2 * spread) | ((gap >= 3) & (repeats >= 5) & are_whole)
    is_top_digit = _is_among(value, 7, 9) & (value > high)
    found = (is_far & is_repeated & is_narrow).where(is_top_digit, found)

    is_far = (low > 0) & (gap > 2 * deviation) & (distinct > 4)
    is_minus_digit = _is_among(value, -6, -1) & is_repeated & is_narrow
    found = is_far.where((value == -1) | is_minus_digit, found)
    # With two values, a column is an indicator whichever they are.
    return torch.logical_and(found, (count >= _FEWEST_OTHERS) & (spread > 0))


def check_times(outcomes: Outcomes) -> None:
    """Refuse a time that stands for "none": 0 for the censored, or a code such as 9999."""
    time, censored = outcomes.time, outcomes.time[~outcomes.event]
    if not len(time):
        return
    value = time.max()
    if len(censored) >= _FEWEST_OTHERS and (censored == 0).mean() > 0.5:
        value = 0
    elif value < 999 or not are_usual(np.array([value]))[0]:
        return
    else:
        column = torch.from_numpy(time.astype(np.float64)).unsqueeze(0)
        if not are_codes(column, column.amax(dim=-1), 1):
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
