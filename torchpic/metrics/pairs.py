"""Counting concordant pairs in O(n log n), with strata, weights and late entry."""

from typing import NamedTuple

import numpy as np

from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array

# Scores this close are tied, as in torchsurv and scikit-survival.
TIED_SCORES = 1e-8


class Pairs(NamedTuple):
    """For each subject, the weight of its partners: those it is concordant with, and all.

    A partner with a tied score counts as half concordant.
    """

    concordant: Array
    comparable: Array


def pairs_as_survivor(scores: Array, outcomes: Outcomes, event_weight: Array) -> Pairs:
    """Pair each subject with the events that it outlived while at risk in their stratum."""
    exits, entries, origin = _keys(outcomes)
    events = np.flatnonzero(outcomes.event)
    events = events[exits[events].argsort()]
    start = np.searchsorted(exits[events], origin if entries is None else entries)
    stop = np.searchsorted(exits[events], exits)
    lower, every = _weight_below(scores[events], event_weight[events], start, stop, scores)
    return Pairs(every - lower, every)


def pairs_as_event(scores: Array, outcomes: Outcomes, weight: Array) -> Pairs:
    """Pair each event with the subjects at risk in its stratum who outlived it."""
    exits, entries, origin = _keys(outcomes)
    next_origin = origin + _stratum_width(outcomes)

    def later(keys: Array) -> Array:
        order = keys.argsort()
        start = np.searchsorted(keys[order], exits, side="right")
        stop = np.searchsorted(keys[order], next_origin)
        return np.stack(_weight_below(scores[order], weight[order], start, stop, scores))

    found = later(exits) if entries is None else later(exits) - later(entries)
    return Pairs(*(found * outcomes.event))


def concordance(scores: Array, outcomes: Outcomes) -> float:
    """Return Harrell's C; NaN if no pair is comparable."""
    weight = outcomes.case_weights
    return concordant_share(pairs_as_survivor(scores, outcomes, weight), weight)


def concordance_and_error(scores: Array, outcomes: Outcomes) -> tuple[float, float]:
    """Return Harrell's C, and its standard error by the infinitesimal jackknife."""
    index, influence = concordance_and_influence(scores, outcomes)
    return index, float(np.linalg.norm(influence))


def concordance_and_influence(scores: Array, outcomes: Outcomes) -> tuple[float, Array]:
    """Return Harrell's C, and each subject's influence on it, whose norm is C's standard error."""
    weight = outcomes.case_weights
    as_survivor = pairs_as_survivor(scores, outcomes, weight)
    index = concordant_share(as_survivor, weight)
    influence = weight * index
    if not np.isnan(index):
        concordant, comparable = np.add(as_survivor, pairs_as_event(scores, outcomes, weight))
        influence = weight * (concordant - index * comparable) / (weight @ as_survivor.comparable)
    if outcomes.subject is None:
        return index, influence
    return index, np.bincount(outcomes.subject, influence)


def concordant_share(pairs: Pairs, weight: Array) -> float:
    """Return the weighted share of concordant pairs; NaN if there is no pair."""
    total = weight @ pairs.comparable
    return float(weight @ pairs.concordant / total) if total > 0 else float("nan")


def _stratum_width(outcomes: Outcomes) -> int:
    return 3 * len(outcomes) + 3


def _keys(outcomes: Outcomes) -> tuple[Array, Array | None, Array]:
    """Put exits and entries on one integer axis, stratum after stratum, with their origins.

    At one time, events come first, then censorings, and then entries.
    """
    distinct, rank = np.unique(outcomes.time, return_inverse=True)
    strata = np.zeros_like(rank) if outcomes.strata is None else outcomes.strata
    origin = strata * _stratum_width(outcomes)
    exits = origin + 3 * rank + 1 + ~outcomes.event
    if outcomes.entry is None:
        return exits, None, origin
    return exits, origin + 3 * np.searchsorted(distinct, outcomes.entry, side="right"), origin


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
