"""Warning of features that nearly give the outcome away."""

import numpy as np
import pandas as pd

from torchpic.data.io.cells import Floats, Mask, Positions
from torchpic.data.notes import Notes
from torchpic.messages import listed, option

# Correlations that prognostic markers do not reach. 0.8 is agreement on about nine events in ten.
_WITH_TIME = 0.9
_WITH_EVENT = 0.8
_FEWEST_SUBJECTS = 10
_COLUMNS_AT_ONCE = 512


def warn_of_leaks(
    features: pd.DataFrame, event: Mask, time: Floats, subset: Mask, notes: Notes
) -> None:
    """Warn of columns that track an outcome, given as ``(outcomes, subjects)`` arrays."""
    times = np.where(subset, time, np.nan).T
    ranks = pd.DataFrame(times).rank().to_numpy()
    logs = np.log(times + 1e-3 * np.nanmax(times, initial=0) + 1e-300)
    events = np.where(subset, event, np.nan).T
    targets = np.hstack([events, times, ranks, logs])
    targets = _centred(targets, np.isnan(targets))
    outcomes = events.shape[1]
    limit = np.repeat([_WITH_EVENT, _WITH_TIME], [outcomes, 3 * outcomes])
    # Among many features and few subjects, chance alone gives high correlations.
    chance = np.sqrt(2 * np.log(features.shape[1] * targets.shape[1])) + 2
    shares = (event & subset).sum(axis=1) / len(features)
    rarest = np.minimum(shares, subset.mean(axis=1) - shares).min()
    counts = np.tile(subset.sum(axis=1), 4)

    def exceeds(correlation: Floats, count: Floats) -> Mask:
        by_chance = np.tanh(chance / np.sqrt(np.maximum(count - 3, 1e-9)))
        is_high = np.abs(correlation) > np.maximum(limit, by_chance)
        return np.asarray(is_high & (count >= _FEWEST_SUBJECTS))

    found: dict[str, list[str]] = {}

    def record(names: "pd.Index[str]", flags: Mask, what: str) -> None:
        with_event = np.asarray(flags[:, :outcomes].any(axis=1))
        found.setdefault(f"{what} the event", []).extend(names[with_event])
        found.setdefault(f"{what} the time", []).extend(names[~with_event & flags.any(axis=1)])

    is_numeric = np.array([dtype.kind == "f" for dtype in features.dtypes.tolist()])
    numeric = features if is_numeric.all() else features.loc[:, is_numeric]
    for start in range(0, numeric.shape[1], _COLUMNS_AT_ONCE):
        block = numeric.iloc[:, start : start + _COLUMNS_AT_ONCE]
        values = block.to_numpy()
        gaps = np.isnan(values)
        count = np.minimum(len(values) - gaps.sum(axis=0)[:, None], counts)
        flags = exceeds(_correlation(values, gaps, targets), count)
        record(block.columns, flags, "values follow")
        # Gaps that follow an outcome are about as common as its events, or its censorings.
        holed = gaps.mean(axis=0) > rarest / 2
        pattern = gaps[:, holed].astype(np.float64)
        flags = exceeds(_correlation(pattern, np.zeros_like(gaps[:, holed]), targets), counts)
        record(block.columns[holed], flags, "gaps follow")
    for name in features.columns[~is_numeric]:
        codes = features[name].cat.codes.to_numpy().astype(np.intp) + 1
        flags = exceeds(_correlation_ratio(codes, targets), counts)
        record(pd.Index([name]), flags[None], "levels follow")
    for what, names in found.items():
        if names:
            subject = "it" if len(names) == 1 else "each"
            message = (
                f"{listed(names)} may give the outcome away: the {what} almost exactly. Unless "
                f"{subject} was known at the start of follow-up, list it in "
                f"{option('data.exclude')}."
            )
            notes.warn("leak", message, columns=names)


def _centred(values: Floats, gaps: Mask) -> Floats:
    """Subtract each column's mean, and put 0 in its gaps."""
    centred = values.copy(order="K")
    np.copyto(centred, 0, where=gaps)
    centred -= centred.sum(axis=0) / np.maximum(len(values) - np.count_nonzero(gaps, axis=0), 1)
    np.copyto(centred, 0, where=gaps)
    return centred


def _correlation(values: Floats, gaps: Mask, targets: Floats) -> Floats:
    """Correlate each column with each centred target, over the rows where the column is present."""
    if gaps.any():
        centred, present = _centred(values, gaps), (~gaps).T.astype(np.float64)
        count = np.maximum(present.sum(axis=1, keepdims=True), 1)
        spread = present @ targets**2 - (present @ targets) ** 2 / count
    else:
        centred, spread = values - values.mean(axis=0), (targets**2).sum(axis=0)
    own = np.einsum("ij,ij->j", centred, centred)[:, None]
    # A target that is constant over those rows leaves only rounding error as its spread.
    spread = np.where(spread > 1e-9 * (targets**2).sum(axis=0), spread, np.inf)
    return np.asarray(centred.T @ targets / np.sqrt(np.where(own > 0, own, np.inf) * spread))


def _correlation_ratio(codes: Positions, targets: Floats) -> Floats:
    """Return the root of the share of variance that levels explain, adjusted for their number."""
    sizes = np.bincount(codes)
    sums = np.stack([np.bincount(codes, weights=target) for target in targets.T], axis=1)
    between = (sums**2 / np.maximum(sizes, 1)[:, None]).sum(axis=0)
    share = between / np.maximum((targets**2).sum(axis=0), 1e-300)
    spare = len(codes) - np.count_nonzero(sizes)
    adjusted = 1 - (1 - share) * (len(codes) - 1) / spare if spare else np.zeros_like(share)
    return np.asarray(np.sqrt(np.maximum(adjusted, 0)))
