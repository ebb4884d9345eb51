"""Warning of features that give the outcome away, before imputing hides their gaps."""

import numpy as np
import pandas as pd

from torchpic.data.io.cells import Floats, Mask, Texts
from torchpic.data.notes import Notes
from torchpic.inputs.leaks import Leak, find_leaks, worded

# For many outcomes, a wider table is searched only where a fit cannot: in its gaps and categories.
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
) -> None:
    """Warn of columns that follow an outcome, given as ``(outcomes, subjects)`` arrays."""
    values, sources = _as_numbers(features, len(event) > 1 and features.shape[1] > _NARROW)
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
            for column in np.flatnonzero(_is_proportional(values[rows], times[rows])):
                found.setdefault(sources[column], "time")
    for note in worded([Leak(*pair) for pair in found.items()]):
        notes.warn(note.code, note, **note.fields)


def _is_proportional(values: Floats, time: Floats) -> Mask:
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
    # One outlier in both gives such a correlation too.
    agree = np.sign(late - np.median(late)) @ np.sign(centred - np.median(centred, axis=0))
    return np.asarray(is_close & (agree > len(time) / 2))


def _as_numbers(features: pd.DataFrame, only_holed: bool) -> tuple[Floats, list[str]]:
    """Return the numbers and an indicator for each level, with the column that each came from."""
    is_numeric = np.array([dtype.kind == "f" for dtype in features.dtypes.tolist()])
    numeric = features if is_numeric.all() else features.loc[:, is_numeric]
    if only_holed:
        numeric = numeric.loc[:, numeric.isna().mean() > _SHARE_OF_GAPS]
    blocks, sources = [numeric.to_numpy(np.float64)], numeric.columns.tolist()
    for name in features.columns[~is_numeric]:
        codes = features[name].cat.codes.to_numpy()[:, None]
        blocks.append(np.where(codes < 0, np.nan, codes == np.arange(codes.max() + 1)))
        sources += [name] * blocks[-1].shape[1]
    return blocks[0] if len(blocks) == 1 else np.hstack(blocks), sources
