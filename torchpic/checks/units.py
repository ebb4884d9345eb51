"""Telling a new cohort in other units from one that is merely sicker, healthier or smaller.

A change of unit multiplies: it takes a column's values out of their training range and changes
their size. A sicker cohort stays within that range, and a later calendar year keeps its size.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchpic.checks.codes import Code, are_usual, as_missing
from torchpic.checks.policy import is_vouched
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, Note, in_command, listed, option, warn

# Distances from the training mean, in standard deviations: the range assumed where none is stored,
# the distance that a short-tailed column cannot reach, and the distance that gets a warning.
_USUAL_REACH, _IMPOSSIBLE, _ABSURDLY_FAR = 4.0, 30.0, 50.0
# With fewer rows, their shares and means tell nothing.
FEWEST_ROWS = 10
# Odd columns are harmless below this share of a model's weight and this shift in any log-hazard.
_SLIGHT_WEIGHT, _SLIGHT_SHIFT = 0.01, 0.1
# A value is refused if its distance from all the others alone shifts its log-hazard by this much.
_WILD_SHIFT = 10.0


@dataclass(frozen=True)
class TrainingScales:
    """Some columns as they were in training.

    Attributes:
        center: Their means.
        spread: Their standard deviations.
        limits: Their least and greatest values, ``(2, columns)``, unless an old model lacks them.
        rows: The number of training rows.
    """

    names: Sequence[str]
    center: Array
    spread: Array
    limits: Array | None
    rows: int

    def take(self, at: Array) -> "TrainingScales":
        """Return the columns at some positions."""
        names = [self.names[position] for position in at.tolist()]
        limits = None if self.limits is None else self.limits[:, at]
        return TrainingScales(names, self.center[at], self.spread[at], limits, self.rows)

    def range(self, reach: float = _USUAL_REACH) -> Array:
        """Return the limits or, if none are stored, the mean ± ``reach`` standard deviations."""
        if self.limits is not None:
            return self.limits
        return np.stack([self.center - reach * self.spread, self.center + reach * self.spread])

    @property
    def typical(self) -> Array:
        """The root mean squares."""
        return np.hypot(self.center, self.spread)

    @property
    def has_short_tails(self) -> Array:
        """Whether new values should stay near the training range, as an age but not a count."""
        if self.limits is None:
            return self.center > 3 * self.spread
        # A small sample shows no long tail, since none of its values lies beyond √n.
        reach = min(_USUAL_REACH + 0.5, self.rows**0.5 / 2)
        is_short: Array = np.abs(self.limits - self.center).max(axis=0) < reach * self.spread
        return is_short | (self.center > 3 * self.spread)


class _Misfit(NamedTuple):
    """A column that is not on its training scale: a code, or else a value that shows it."""

    weight: float
    column: str
    value: float
    is_code: bool
    center: float
    spread: float


class UnitCheck:
    """Takes a new cohort's columns, some at a time, and then judges them together.

    Args:
        vouch: The columns that the user vouches for.
        learned: Those that a network made, which have no unit, and so are at most warned of.
    """

    def __init__(self, vouch: Collection[str] | None, learned: Collection[str] = ()) -> None:
        self._vouch, self._learned = vouch, learned
        self._misfits: list[_Misfit] = []
        self._far: dict[str, float] = {}
        self._weight = self._shift = 0.0
        self._columns = self._cells = self._cells_outside = 0

    def add(self, values: Array, scales: TrainingScales, weights: Array) -> None:
        """Check ``(rows, columns)``, given the columns' coefficients per standard deviation."""
        self._weight += float(np.abs(weights).sum())
        is_open = (scales.spread > 0) & ~_are_named(scales.names, self._vouch)
        if not len(values) or not is_open.any():
            return
        ends = np.stack([values.min(axis=0), values.max(axis=0)])
        reach = np.abs(ends - scales.center).max(axis=0) / np.where(is_open, scales.spread, np.inf)
        for at in np.flatnonzero(reach > max(_ABSURDLY_FAR, 2 * scales.rows**0.5)).tolist():
            self._far[scales.names[at]] = float(reach[at])
        is_open &= ~_are_named(scales.names, self._learned)
        self._columns += int(is_open.sum())
        self._cells += int(is_open.sum()) * len(values)
        low, high = scales.range()
        is_shrunk = np.abs(values).mean(axis=0) < scales.typical / 10
        suspects = np.flatnonzero(is_open & ((ends[0] < low) | (ends[1] > high) | is_shrunk))
        if len(suspects):
            self._judge(
                np.sort(values[:, suspects], axis=0), scales.take(suspects), weights[suspects]
            )

    def _judge(self, ascending: Array, scales: TrainingScales, weights: Array) -> None:
        (low, high), distances = scales.range(), np.abs(ascending - scales.center) / scales.spread
        is_outside = (ascending < low) | (ascending > high)
        self._cells_outside += int((is_outside & (distances > 3) & (ascending != 0)).sum())
        is_rescaled = _is_larger(ascending, scales) | _is_smaller(ascending, scales)
        is_rescaled |= _has_moved(ascending, is_outside, scales)
        is_rescaled = (is_rescaled & ~_is_grid(ascending)) | _is_recoded(ascending, scales)
        gaps = _gaps(ascending, scales)
        # A rescaled column may hold 888 by chance.
        codes = _codes(ascending, gaps, scales) & ~is_rescaled
        has_code = np.asarray(codes.any(axis=0))
        is_wild = _has_impossible(ascending, scales) | _has_leap(ascending, gaps, scales, weights)
        found = np.flatnonzero(has_code | is_rescaled | is_wild)
        self._shift += float(distances[:, found].max(axis=0) @ np.abs(weights[found]))
        for at in found.tolist():
            row = codes[:, at].argmax() if has_code[at] else distances[:, at].argmax()
            shown = float(ascending[row, at]), bool(has_code[at])
            trained = float(scales.center[at]), float(scales.spread[at])
            self._misfits.append(_Misfit(abs(weights[at]), scales.names[at], *shown, *trained))

    def finish(self) -> None:
        """Refuse the cohort if its units would make the predictions wrong."""
        weight = sum(misfit.weight for misfit in self._misfits)
        # Among the thousands of columns of a predictor, a few always look odd, and do no harm.
        if weight > _SLIGHT_WEIGHT * self._weight or self._shift > _SLIGHT_SHIFT:
            raise _refusal(sorted(self._misfits, reverse=True))
        if self._columns >= 5 and self._cells >= 20 and self._cells_outside > self._cells / 2:
            text = (
                f"Most values lie outside their training range. {_convert()} If they are right as "
                f"they are, {vouching(['*'])}."
            )
            raise InputError("other_units", text, columns=["*"])
        if far := [*self._far]:
            text = (
                f"Values of {listed(far)} lie up to {max(self._far.values()):,.0f} standard "
                "deviations from the training mean, so those predictions extrapolate."
            )
            warn(Note("far_from_training", text, columns=far))


def vouching(columns: list[str]) -> str:
    """Say how to vouch for columns of new data."""
    if in_command():
        return f"set {option('model.vouch', columns)}"
    return f"use model.vouch_for({columns}), or fit with {option('model.vouch', columns)}"


def _convert() -> str:
    way = "--standardize in torchpic predict" if in_command() else "torchpic.adapt"
    return f"Convert the values to the training scale (for another platform, see {way})."


def _are_named(names: Sequence[str], patterns: Collection[str] | None) -> Array:
    if not patterns:
        return np.zeros(len(names), dtype=bool)
    return np.array([is_vouched(name, patterns) for name in names], dtype=bool)


def _holds_many(ascending: Array, marked: Array, share: float, distinct: int) -> Array:
    """Say for each column whether at least this share is marked, with this many distinct values."""
    is_new = np.diff(ascending, axis=0, prepend=-np.inf) > 0
    has_many: Array = (marked.mean(axis=0) >= share) & ((marked & is_new).sum(axis=0) >= distinct)
    return has_many


def _is_larger(ascending: Array, scales: TrainingScales) -> Array:
    sizes, largest = np.abs(ascending), np.abs(scales.range()).max(axis=0)
    # A small sample's largest value says little of a long tail.
    largest = np.where(scales.has_short_tails, largest, largest * max(1, 50 / scales.rows))
    is_doubled = (sizes.mean(axis=0) > 2 * scales.typical) & (len(sizes) >= FEWEST_ROWS)
    is_beyond = is_doubled & _holds_many(ascending, sizes > largest, 1 / 4, 5)
    is_larger: Array = is_beyond | _holds_many(ascending, sizes > 2 * largest, 1 / 10, 4)
    return is_larger


def _is_smaller(ascending: Array, scales: TrainingScales) -> Array:
    low, size = scales.range()[0], np.abs(ascending).mean(axis=0)
    # Zeros are no evidence: they are the same in any unit, and the baseline of an attribution.
    is_below = (ascending < low) & (ascending != 0)
    is_halved = (low >= 0) & (ascending.mean(axis=0) < scales.center / 2)
    is_smaller = is_halved & _holds_many(ascending, is_below, 1 / 4, 5)
    # If the training range includes 0, shrunken values stay inside it. They show by their small
    # size, and by no longer being whole numbers.
    is_even = scales.spread < 3 * np.abs(scales.center)
    usual = np.where(scales.has_short_tails, scales.typical, np.abs(scales.center) * is_even)
    is_smaller |= (size < usual / 10) & _holds_many(ascending, ascending % 1 != 0, 1 / 2, 15)
    return np.asarray(is_smaller & (len(ascending) >= FEWEST_ROWS))


def _has_moved(ascending: Array, is_outside: Array, scales: TrainingScales) -> Array:
    """Find a small factor, which takes most of a narrow column out of its range."""
    size, trained = np.abs(ascending.mean(axis=0)), np.abs(scales.center)
    is_resized = np.maximum(size, trained) >= 1.4 * np.minimum(size, trained)
    has_left = _holds_many(ascending, is_outside & (ascending != 0), 0.7, 2)
    has_moved: Array = scales.has_short_tails & is_resized & has_left
    return has_moved & (len(ascending) >= FEWEST_ROWS)


def _is_recoded(ascending: Array, scales: TrainingScales) -> Array:
    """Find two values that have become two others, as when 0 and 1 become 1 and 2."""
    if scales.limits is None or len(ascending) < FEWEST_ROWS:
        return np.zeros(ascending.shape[1], dtype=bool)
    (low, high), first, last = scales.limits, ascending[0], ascending[-1]
    had_two = np.isclose(scales.spread**2, (high - scales.center) * (scales.center - low), atol=0)
    has_two = ((ascending == first) | (ascending == last)).all(axis=0) & (first < last)
    # Rounding must not take a training value out of its own range.
    margin = (high - low) / 100
    outside = ((ascending < low - margin) | (ascending > high + margin)).mean(axis=0)
    is_recoded: Array = had_two & has_two & (outside >= 1 / 10)
    return is_recoded


def _has_impossible(ascending: Array, scales: TrainingScales) -> Array:
    """Find what shows another unit in a single patient, such as an age in days."""
    sizes, largest = np.abs(ascending), np.abs(scales.range(scales.rows**0.5)).max(axis=0)
    is_far = np.abs(ascending - scales.center) > _IMPOSSIBLE * scales.spread
    is_huge = is_far & (sizes > 2 * largest) & scales.has_short_tails
    # Among ordinary rows, a creatinine of ten times the usual is a sick patient's.
    has_huge = (is_huge.mean(axis=0) > 1 / 2) | (is_huge & (sizes > 20 * largest)).any(axis=0)
    middle, is_narrow = np.median(ascending, axis=0), scales.center > 4 * scales.spread
    is_tiny = is_narrow & (middle > 0) & (middle < np.minimum(scales.range()[0], scales.center / 8))
    return np.asarray(has_huge | (is_tiny & ~_is_grid(ascending)))


def _gaps(ascending: Array, scales: TrainingScales) -> Array:
    """Return how far each cell lies beyond the training range and every less extreme value."""

    def above(values: Array, limit: Array) -> Array:
        earlier = np.vstack([limit, values[:-1]])
        # Equal values share the gap of the first of them.
        earlier = np.maximum.accumulate(np.where(earlier < values, earlier, -np.inf))
        return np.asarray(values - np.maximum(earlier, limit))

    low, high = scales.range(scales.rows**0.5)
    return np.asarray(np.maximum(above(ascending, high), above(-ascending[::-1], -low)[::-1]))


def _has_leap(ascending: Array, gaps: Array, scales: TrainingScales, weights: Array) -> Array:
    """Find a few values that would decide their predictions alone."""
    # A long tail has wide gaps, but hardly a value of five times the one before.
    least = np.where(scales.has_short_tails, np.ptp(scales.range(), axis=0), 0.8 * abs(ascending))
    is_wild = (gaps > least) & (gaps / scales.spread * np.abs(weights) > _WILD_SHIFT)
    # A 1 may be an indicator that was all but absent in training.
    is_wild &= ascending != 1
    return np.asarray(is_wild.any(axis=0) & ~_is_grid(ascending))


def _codes(ascending: Array, gaps: Array, scales: TrainingScales) -> Array:
    """Mark the cells that stand for "missing", as -999 does."""
    low, high = scales.range(scales.rows**0.5)
    is_repeated = np.zeros(ascending.shape, dtype=bool)
    is_repeated[2:] = ascending[2:] == ascending[:-2]
    # A long tail may hold 99 once, but not three times.
    is_far = gaps > (high - low) * np.where(scales.has_short_tails | is_repeated, 1, 20)
    # A single digit is an ordinary number, but for a 9 that recurs beside a few small codes.
    is_far &= (np.abs(ascending) > 9) | (is_repeated & scales.has_short_tails)
    # A negative value where training had none. For -1, training must not have come close to 0.
    is_negative = (ascending < 0) & (low >= 0) & ((ascending < -1) | (low > scales.spread / 20))
    is_far_below_zero = (ascending < -90) & (low > -9) & (scales.center > 0)
    marked: Array = is_far | is_negative | is_far_below_zero
    marked[marked] = are_usual(ascending[marked]) | np.isin(ascending[marked], (-1, 9))
    return marked & ~_is_grid(ascending)


def _is_grid(ascending: Array) -> Array:
    """Say which columns are an even grid, as made for a plot. No real cohort has one."""
    steps = np.diff(ascending, axis=0)
    widest, count = steps.max(axis=0, initial=0), (steps > 0).sum(axis=0) + 1
    is_even = ((steps == 0) | (steps > 0.999 * widest)).all(axis=0)
    is_balanced = (ascending == ascending[0]).sum(axis=0) * count == len(ascending)
    is_balanced &= (ascending == ascending[-1]).sum(axis=0) * count == len(ascending)
    is_grid: Array = is_even & is_balanced & (count >= 5)
    return is_grid


def _refusal(misfits: list[_Misfit]) -> InputError:
    first, columns = misfits[0], [misfit.column for misfit in misfits]
    shown = columns if len(columns) <= 8 else ["*"]
    text = (
        f"Column {first.column!r} holds {first.value:g}, but in training it had a mean of "
        f"{first.center:.4g} and a standard deviation of {first.spread:.3g}. "
    )
    if first.is_code:
        codes = [Code(misfit.column, 0, misfit.value) for misfit in misfits if misfit.is_code]
        blank = f"set {option('data.na_values', as_missing(codes))}"
        text += f"If that means missing, {blank if in_command() else 'put NaN in a frame'}."
    else:
        text += f"It seems to be in other units or on another scale. {_convert()}"
    text += f" The same goes for {listed(columns[1:])}." * (len(columns) > 1)
    text += f" If the values are right as they are, {vouching(shown)}."
    code = "missing_code" if first.is_code else "other_units"
    return InputError(code, text, columns=columns, value=first.value)
