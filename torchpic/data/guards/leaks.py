"""Warning of features that give the outcome away, before imputing hides their gaps."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from torchpic.checks.leaks import Leak, find_leaks, leaks_of_subjects, worded
from torchpic.data.cells import Floats, Mask, Positions, Texts
from torchpic.data.io.columns import Columns
from torchpic.data.notes import Notes
from torchpic.inputs.outcomes import Outcomes

# A wider matrix is left to the fit, which runs the same test, but for its gaps and categories. A
# lone table may hide clinical columns among its genes, so for one outcome it is searched whole.
_NARROW = 1000
_SHARE_OF_GAPS = 0.05
_WITH_TIME = 0.9


def warn_of_leaks(
    features: pd.DataFrame,
    event: Mask,
    time: Floats,
    subset: Mask,
    strata: Texts | None,
    entry: Floats | None,
    notes: Notes,
    types: Mapping[str, str] | None = None,
    subject: Texts | None = None,
) -> None:
    """Warn of columns that follow an outcome, given as ``(outcomes, subjects)`` arrays."""
    values, sources = _as_numbers(Columns(features), types or {}, len(event) > 1)
    found: dict[str, str] = {}
    for happened, times, is_in in zip(event, time, subset, strict=True):
        if not happened.any():
            continue
        rows = slice(None) if is_in.all() else is_in
        design = [None if one is None else one[rows] for one in (strata, entry)]
        for note in find_leaks(values[rows], sources, happened[rows], times[rows], *design):
            for name in note.fields["columns"]:
                found.setdefault(name, note.fields["finding"])
        if len(sources) <= _NARROW:
            is_close = _is_proportional(values[rows], times[rows], design[1])
            for column in np.flatnonzero(is_close):
                found.setdefault(sources[column], "time")
        if subject is not None and entry is not None and sources:
            outcomes = Outcomes.check(
                happened[rows],
                times[rows],
                signed_times=True,
                strata=design[0],
                entry=design[1],
                subject=subject[rows],
            )
            outcomes = replace(outcomes, rows=np.flatnonzero(is_in))
            for name, finding in leaks_of_subjects(lambda at: values[:, at], sources, outcomes):
                found.setdefault(name, finding)
    for note in worded([Leak(*pair) for pair in found.items()]):
        notes.warn(note.code, note, **note.fields)


def _is_proportional(values: Floats, time: Floats, entry: Floats | None) -> Mask:
    """Flag the columns that grow in step with the time, as the cost of a stay does.

    Without censoring, ranks cannot tell these from strong predictors, which act on its logarithm.
    """
    if len(time) < 10 or not values.size:
        return np.zeros(values.shape[1], dtype=bool)
    known = ~np.isnan(values)
    centred = np.where(known, values - np.nansum(values, axis=0) / known.sum(axis=0).clip(1), 0)
    late = time - time.mean()
    scale = np.linalg.norm(centred, axis=0) * np.linalg.norm(late)
    by_chance = np.tanh((np.sqrt(2 * np.log(values.shape[1])) + 3) / np.sqrt(len(time) - 3))
    is_close = late @ centred > max(_WITH_TIME, by_chance) * scale
    if entry is not None and np.ptp(entry):
        early = entry - entry.mean()
        is_close &= late @ centred / np.linalg.norm(late) > early @ centred / np.linalg.norm(early)
    # One outlier in both gives such a correlation too.
    agree = np.sign(late - np.median(late)) @ np.sign(centred - np.median(centred, axis=0))
    return np.asarray(is_close & (agree > len(time) / 2))


def _as_numbers(
    columns: Columns, types: Mapping[str, str], has_many: bool
) -> tuple[Floats, list[str]]:
    """Return the numbers and an indicator for each level, with the column that each came from."""
    coded, kinds = columns.not_plain(), [types.get(name) for name in columns.names]
    wide = {kind for kind, size in Counter(kinds).items() if size > _NARROW and (kind or has_many)}
    is_numeric = ~np.isin(np.arange(len(kinds)), coded)
    is_left = is_numeric & np.array([kind in wide for kind in kinds])
    is_left[_with_own_gaps(columns, np.flatnonzero(is_left))] = False
    numeric = np.flatnonzero(is_numeric & ~is_left)
    sources, indicators = [columns.names[at] for at in numeric.tolist()], []
    for at in coded:
        codes = columns.frame.iloc[:, at].cat.codes.to_numpy()[:, None]
        indicators.append(np.where(codes < 0, np.nan, codes == np.arange(codes.max() + 1)))
        sources += [columns.names[at]] * indicators[-1].shape[1]
    values = np.empty((len(columns), len(sources)), order="F")
    for span, block in columns.blocks(numeric):
        values[:, : len(numeric)][:, span] = block
    values[:, len(numeric) :] = np.hstack([values[:, :0], *indicators])
    return values, sources


def _with_own_gaps(columns: Columns, positions: Positions) -> Positions:
    """Return a column for each pattern of many gaps. Who lacks a data type lacks all its genes."""
    first: dict[bytes, int] = {}
    for span, block in columns.blocks(positions):
        gaps = np.isnan(block)
        for place in np.flatnonzero(gaps.mean(axis=0) > _SHARE_OF_GAPS):
            first.setdefault(np.packbits(gaps[:, place]).tobytes(), positions[span][place])
    return np.array([*first.values()], dtype=np.intp)
