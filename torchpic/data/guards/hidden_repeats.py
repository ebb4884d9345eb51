"""Rows that seem to be one patient, although no column of patients says so."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchpic.data.cells import Floats, Mask, Positions, Texts
from torchpic.data.guards.endpoints import is_endpoint
from torchpic.data.guards.ids import named_ids
from torchpic.data.io.dates import looks_like_dates
from torchpic.data.io.table import Table
from torchpic.messages import InputError, counted, listed, option

_BEYOND_CHANCE = math.log(1e-3)
_CERTAIN = math.log(1e-12)
# Alike rows, or a column of plain numbers, count as evidence only with this many agreeing sets.
_SEVERAL = 5
_PROBED_COLUMNS = 32


class _Agreement(NamedTuple):
    """How far the rows that share a label share a value too.

    Attributes:
        sets: The number of labels whose rows, two or more, all agree.
        example: The rows of one such label.
        log_chance: A bound on the log-probability of so many, were labels and values unrelated.
    """

    sets: int
    example: Positions
    log_chance: float


class OutcomeCodes(NamedTuple):
    """Each subject's outcomes, for comparing subjects.

    Attributes:
        codes: Equal for subjects with the same times and events.
        has_event: Whether a subject had any event.
        time: The first outcome's times.
        cohorts: Each subject's cohort as a number. One patient may be in several cohorts.
    """

    codes: Positions
    has_event: Mask
    time: Floats
    cohorts: Positions

    @classmethod
    def of(cls, event: Mask, time: Floats, subset: Mask, cohorts: Texts | None) -> "OutcomeCodes":
        """Summarise ``(outcomes, subjects)`` arrays."""
        codes = _row_codes(np.vstack([event, np.where(subset, time, -1)]).T)
        within = np.zeros_like(codes) if cohorts is None else pd.factorize(cohorts)[0]
        return cls(codes, np.asarray(event.any(axis=0)), time[0], within)


def if_strangers() -> str:
    """Say how to overrule a finding of repeats."""
    return f"If they are different patients, name a column of row ids in {option('data.subject')}."


def refuse_hidden_patients(
    table: Table,
    rows: Positions,
    skipped: Collection[int],
    outcomes: OutcomeCodes,
    *,
    is_main: bool,
) -> None:
    """Refuse a column whose repeated values go with one outcome each, as a patient's id does."""
    named = named_ids(table)
    width = len(table.names[: table.matrix_start])
    others = [at for at in range(width) if (at < 100 or at >= width - 10) and at not in named]
    candidates = [position for position in named + others if position not in skipped]
    for position in candidates:
        found = _agreement(_labels(table, position, rows), outcomes.codes, outcomes)
        tries = len(named) if position in named else len(candidates)
        if found.log_chance + math.log(tries) > _BEYOND_CHANCE:
            continue
        if position not in named and not _could_name(table, position, rows, found, outcomes.time):
            continue
        name, shared = table.names[position], rows[found.example]
        remedy = (
            f"Set {option('data.patient')} to {name!r}"
            if is_main
            else f"Copy that column to the main table, set {option('data.patient')} to it"
        )
        message = (
            f"Column {name!r} of {table.source} seems to name patients with several rows, which "
            f"are not independent subjects: for {found.sets:,} of its values, all the rows have "
            f"the same time and event ({table.text(position)[shared[0]]!r} in rows "
            f"{table.rows[shared[0]]} and {table.rows[shared[1]]}). {remedy}, and "
            f"{option('data.repeated')} to first or mean; or keep all rows, by naming it in "
            f"{option('data.subject')}. {if_strangers()}"
        )
        raise InputError("hidden_patients", message, column=name, patients=found.sets)


def find_copies(
    features: pd.DataFrame, outcomes: OutcomeCodes, called: Texts, *, may_refuse: bool
) -> Texts:
    """Give one label to subjects alike in outcome and in every feature, and refuse many of them.

    Every label is empty if chance explains the likeness.
    """
    nothing = np.full(len(called), "", dtype=object)
    if not features.shape[1]:
        return nothing
    labels = _feature_codes(features)
    found = _agreement(labels, outcomes.codes, outcomes)
    # With only a few discrete features, different patients share them too. So also group the rows
    # by outcome, and ask whether their features agree.
    reverse = _agreement(outcomes.codes, labels, outcomes)
    if reverse.sets >= _SEVERAL and reverse.log_chance < _CERTAIN < found.log_chance:
        found = reverse
    if found.log_chance > _BEYOND_CHANCE:
        return nothing
    if may_refuse and found.sets >= _SEVERAL and found.log_chance < _CERTAIN:
        message = (
            f"Found {counted(found.sets, 'set')} of rows with the same outcome and the same value "
            f"of every feature, such as {listed(list(called[found.example]), 4)}. Copies of a "
            "patient are not independent subjects: remove them, or name each row's patient in "
            f"{option('data.subject')}, or in {option('data.patient')} with "
            f"{option('data.repeated')} set to first. {if_strangers()}"
        )
        raise InputError("copied_rows", message, sets=found.sets)
    sets = pd.factorize(labels * len(labels) + outcomes.codes)[0]
    return np.where(np.bincount(sets)[sets] > 1, sets.astype(str), nothing)


def _labels(table: Table, position: int, rows: Positions) -> Positions:
    """Number a column's values, with -1 for a gap. A column with fractions is all gaps."""
    if position in table.texts:
        texts = table.text(position)[rows]
        return np.where(texts == "", -1, pd.factorize(texts)[0])
    values = table.values[rows, position]
    if (values > np.floor(values)).any():
        return np.full(len(rows), -1)
    return np.asarray(pd.factorize(values)[0])


def _could_name(
    table: Table, position: int, rows: Positions, found: _Agreement, time: Floats
) -> bool:
    """Rule out the columns that agree with the outcome because they restate it."""
    if is_endpoint(table, position) or looks_like_dates(table.text(position), compact=True):
        return False
    if table.is_wordy(position):
        return True
    values = pd.to_numeric(pd.Series(table.text(position)[rows]), errors="coerce")
    ranks = pd.DataFrame({"value": values, "time": time}).corr("spearman").to_numpy()
    return found.sets >= _SEVERAL and not abs(ranks[0, 1]) > 0.9


def _agreement(labels: Positions, values: Positions, outcomes: OutcomeCodes) -> _Agreement:
    # Each cohort has labels of its own, and so has each gap.
    gaps, has_event = -1 - np.arange(len(labels)), outcomes.has_event
    labels = pd.factorize(np.where(labels < 0, gaps, labels + len(labels) * outcomes.cohorts))[0]
    _, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    is_repeated = sizes > 1
    agrees = is_repeated & (np.bincount(labels, weights=values != values[first[labels]]) == 0)
    with_event = is_repeated & (np.bincount(labels, weights=has_event) > 0)
    # A site or a batch may be censored on one day, but its events do not fall on one day.
    if not agrees.any() or any(
        2 * (agrees & among).sum() < among.sum() for among in (is_repeated, with_event)
    ):
        return _Agreement(0, labels[:0], 0.0)
    # Where most subjects are censored together, only the events tell.
    log_chance = min(
        _log_tail(int((agrees & among).sum()), int(among.sum()), _tie_rate(labels[at], values[at]))
        for among, at in ((is_repeated, slice(None)), (with_event, has_event))
    )
    return _Agreement(int(agrees.sum()), np.flatnonzero(labels == np.argmax(agrees)), log_chance)


def _tie_rate(labels: Positions, values: Positions) -> float:
    """Estimate how often two rows with different labels have the same value."""

    def pairs(codes: Positions) -> int:
        counts = np.unique(codes, return_counts=True)[1]
        return int((counts * (counts - 1) // 2).sum())

    ties = pairs(values) - pairs(labels * (values.max(initial=0) + 1) + values)
    return (ties + 1) / (math.comb(len(labels), 2) - pairs(labels) + 1)


def _log_tail(hits: int, trials: int, rate: float) -> float:
    """Return Chernoff's bound on the log-probability of at least so many hits."""
    if hits <= trials * rate:
        return 0.0
    sides = ((hits, rate), (trials - hits, 1 - rate))
    return sum(count * math.log(trials * share / count) for count, share in sides if count)


def _row_codes(values: Floats) -> Positions:
    return np.asarray(pd.factorize(np.array([hash(row.tobytes()) for row in values]))[0])


def _feature_codes(features: pd.DataFrame) -> Positions:
    """Number the distinct rows. A few columns tell most rows apart, and spare reading the rest."""

    def codes(frame: pd.DataFrame) -> Positions:
        is_numeric = np.array([dtype.kind == "f" for dtype in frame.dtypes.tolist()])
        levels = [frame[name].cat.codes.to_numpy() for name in frame.columns[~is_numeric]]
        return _row_codes(np.column_stack([frame.loc[:, is_numeric].to_numpy(float), *levels]))

    labels = codes(features.iloc[:, :: math.ceil(features.shape[1] / _PROBED_COLUMNS)])
    alike = np.flatnonzero(np.bincount(labels)[labels] > 1)
    if len(alike) and features.shape[1] > _PROBED_COLUMNS:
        labels[alike] = len(labels) + codes(features.iloc[alike])
    return np.asarray(pd.factorize(labels)[0])
