"""Counting concordant pairs in O(n log n), with strata, weights and late entry."""

import numpy as np

from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array

# Scores this close are tied, as in torchsurv and scikit-survival.
TIED_SCORES = 1e-8


def concordance(scores: Array, outcomes: Outcomes, event_weight: Array | None = None) -> float:
    """Return Harrell's C, or Uno's if the events are reweighted; NaN if no pair is comparable."""
    weight = outcomes.case_weights
    pairs = _as_survivor(scores, outcomes, weight if event_weight is None else event_weight)
    concordant, comparable = pairs @ weight
    return float(concordant / comparable) if comparable > 0 else np.nan


def concordance_and_error(scores: Array, outcomes: Outcomes) -> tuple[float, float]:
    """Return Harrell's C, and its standard error by the infinitesimal jackknife."""
    index, influence = concordance_and_influence(scores, outcomes)
    return index, float(np.linalg.norm(influence))


def concordance_and_influence(scores: Array, outcomes: Outcomes) -> tuple[float, Array]:
    """Return Harrell's C, and each subject's influence on it, whose norm is C's standard error."""
    weight = outcomes.case_weights
    as_survivor = _as_survivor(scores, outcomes, weight)
    concordant, comparable = as_survivor + _as_event(scores, outcomes)
    agreeing, total = as_survivor @ weight
    index = float(agreeing / total) if total > 0 else np.nan
    influence = weight * (concordant - index * comparable) / total
    if outcomes.subject is not None:
        influence = np.bincount(outcomes.subject, influence)
    return index, influence


def _as_survivor(scores: Array, outcomes: Outcomes, event_weight: Array) -> Array:
    """Pair each row with the events that it outlived while at risk in their stratum.

    Returns:
        ``(2, rows)``: the weight of its concordant partners, with ties at half, and of them all.
    """
    exits, entries, origin, _ = _keys(outcomes)
    events = np.flatnonzero(outcomes.event)
    events = events[exits[events].argsort()]
    start = np.searchsorted(exits[events], origin if entries is None else entries)
    stop = np.searchsorted(exits[events], exits)
    lower, every = _weight_below(scores[events], event_weight[events], start, stop, scores)
    return np.stack([every - lower, every])


def _as_event(scores: Array, outcomes: Outcomes) -> Array:
    """Do the same for each event and the rows at risk in its stratum that outlived it."""
    (exits, entries, _, end), weight = _keys(outcomes), outcomes.case_weights

    def later(keys: Array) -> Array:
        order = keys.argsort()
        start = np.searchsorted(keys[order], exits, side="right")
        stop = np.searchsorted(keys[order], end)
        return np.stack(_weight_below(scores[order], weight[order], start, stop, scores))

    found: Array = later(exits) if entries is None else later(exits) - later(entries)
    return np.where(outcomes.event, found, 0)


def _keys(outcomes: Outcomes) -> tuple[Array, Array | None, Array, Array]:
    """Put the strata end to end on one integer axis.

    At one time, events come first, then censorings, and then entries.

    Returns:
        Each row's exit and entry, and the start and the end of its stratum.
    """
    distinct, rank = np.unique(outcomes.time, return_inverse=True)
    width, entries = 3 * len(outcomes) + 3, None
    origin = width * (np.zeros_like(rank) if outcomes.strata is None else outcomes.strata)
    if outcomes.entry is not None:
        entries = origin + 3 * np.searchsorted(distinct, outcomes.entry, side="right")
    return origin + 3 * rank + 1 + ~outcomes.event, entries, origin, origin + width


def _weight_below(
    scores: Array, weight: Array, start: Array, stop: Array, bound: Array
) -> tuple[Array, Array]:
    """Sum the weights in each slice whose score is below its bound, ties at half; and all of them.

    This is a wavelet matrix: from the highest bit of the scores' ranks down, the items are split
    by that bit, and every slice follows the bit of its bound.
    """
    distinct, rank = np.unique(scores, return_inverse=True)
    running = np.concatenate([[0.0], weight.cumsum()])
    every = running[stop] - running[start]
    # Half of "below the tie" plus half of "up to the end of the tie".
    limit = np.stack(
        [
            np.searchsorted(distinct, bound - TIED_SCORES),
            np.searchsorted(distinct, bound + TIED_SCORES, side="right"),
        ]
    )
    below = np.zeros(limit.shape)
    for bit in reversed(range(len(distinct).bit_length())):
        is_low = (rank >> bit) & 1 == 0
        lows = np.concatenate([[0], is_low.cumsum()])
        running = np.concatenate([[0.0], (weight * is_low).cumsum()])
        goes_high = (limit >> bit) & 1 == 1
        below += (running[stop] - running[start]) * goes_high
        start, stop = (
            np.where(goes_high, lows[-1] + end - lows[end], lows[end]) for end in (start, stop)
        )
        rank, weight = (np.concatenate([held[is_low], held[~is_low]]) for held in (rank, weight))
    return below.mean(axis=0), every
