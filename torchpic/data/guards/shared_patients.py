"""Telling a patient who is in two studies from two people who were given the same number."""

import numpy as np
import pandas as pd
from scipy.stats import binom

from torchpic.data.cells import Mask
from torchpic.data.guards.ids import tcga_parts

_BEYOND_CHANCE = 1e-3
# All shared ids are the same patients if so many events agree for each outcome that cannot.
_FOR_EACH_CLASH = 4
# Serial numbers start this near each other, and leave at most so many unused for each in use.
_NEAR, _SPARSEST = 10, 5


def shared_patients(first: pd.DataFrame, second: pd.DataFrame) -> list[str]:
    """Return the ids that are one patient's in both studies.

    An id is a patient's own, unless both studies merely count their patients. Then the outcomes
    must show it.

    Args:
        first: Each patient's ``time`` and ``event``, by id.
        second: The same for the other study.
    """
    ids = first.index.intersection(second.index)
    if not len(ids):
        return []
    is_same = np.array([bool(tcga_parts(name)) for name in ids])
    if not _are_serial(first.index, second.index):
        is_same |= ~ids.str.fullmatch(r"(?:row )?\d+")
    return [*ids[is_same | _outcomes_agree(first, second, ids)]]


def _are_serial(first: pd.Index, second: pd.Index) -> bool:
    """Say whether most ids of both are one stem and a count from about the same start."""
    stems, starts = set(), []
    for ids in (first, second):
        parts = ids.str.extract(r"^(.*?)(\d{1,15})(\D*)$").dropna()
        stem = parts[0] + parts[2]
        if not len(stem) or 2 * (is_usual := stem == stem.mode()[0]).sum() <= len(ids):
            return False
        numbers = parts[1][is_usual].astype(float)
        if np.ptp(numbers) > _SPARSEST * len(numbers):
            return False
        stems.add(stem.mode()[0])
        starts.append(numbers.min())
    return len(stems) == 1 and abs(starts[0] - starts[1]) <= _NEAR


def _outcomes_agree(first: pd.DataFrame, second: pd.DataFrame, ids: pd.Index) -> Mask:
    """Flag the ids that the outcomes show to be one patient's."""
    ours, theirs = first.loc[ids], second.loc[ids]
    early, late = ours.to_numpy(dtype=np.float64), theirs.to_numpy(dtype=np.float64)
    is_equal = (early == late).all(axis=1)
    shares = [study.value_counts(normalize=True) for study in (first, second)]
    # Tables that are sorted by time agree in neighbouring rows too.
    in_neighbours = (early[1:] == late[:-1]).all(axis=1).sum() / len(ids)
    chance = max(shares[0].mul(shares[1]).sum(), in_neighbours)
    if binom.sf(is_equal.sum() - 1, len(ids), chance) > _BEYOND_CHANCE:
        return np.zeros(len(ids), dtype=bool)
    # One study may have followed a censored patient for longer.
    is_updated = ~ours["event"] & (ours["time"] <= theirs["time"])
    is_updated |= ~theirs["event"] & (theirs["time"] <= ours["time"])
    clashes = (~is_equal & ~is_updated).sum()
    return np.asarray(is_equal | ((is_equal & ours["event"]).sum() >= _FOR_EACH_CLASH * clashes))
