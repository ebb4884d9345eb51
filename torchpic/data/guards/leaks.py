"""Warning of features that give the outcome away, before imputing hides their gaps."""

import numpy as np
import pandas as pd

from torchpic.data.io.cells import Floats, Mask, Texts
from torchpic.data.notes import Notes
from torchpic.inputs.leaks import Leak, find_leaks, worded

# For many outcomes, a wider table is searched only where a fit cannot: in its gaps and categories.
_NARROW = 1000
_SHARE_OF_GAPS = 0.05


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
    for note in worded([Leak(*pair) for pair in found.items()]):
        notes.warn(note.code, note, **note.fields)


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
