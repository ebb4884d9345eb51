"""Recognising raw counts, and other abundances that need a logarithm, by their values."""

import numpy as np

from torchpic.data.cells import Floats, Mask
from torchpic.data.data_types import UNNAMED
from torchpic.data.scales import FLOOR

# A table is judged on this many of its columns.
_SAMPLE = 400
# No logarithm of a measurement is this large.
_LARGE = 50
# The fewest columns that make a matrix of counts: in a features file, in the main table if they are
# whole numbers, and in the main table otherwise, where they may be laboratory values.
_LEAST_COLUMNS, _LEAST_IF_WHOLE, _LEAST_IF_LONE = 8, 16, 100
# No age, height or blood pressure is larger.
_MOST_VITAL = 250


def sampled(width: int) -> slice:
    """Return the columns on which a table of this width is judged."""
    return slice(None, None, max(1, -(-width // _SAMPLE)))


def are_whole(values: Floats) -> Mask:
    """Say which columns hold no fraction."""
    return np.asarray(~(values > np.floor(values)).any(axis=0))


def are_counts(sample: Floats, width: int, kind: str) -> bool:
    """Say whether columns are abundances: not negative, often large, and skewed to the right.

    Args:
        sample: The ``sampled`` columns.
        width: The number of columns from which they were taken.
        kind: Their data type; empty for a lone table.
    """
    if not sample.size or width < _LEAST_COLUMNS:
        return False
    low, high = np.fmin.reduce(sample), np.fmax.reduce(sample)
    # Indicators and genotypes may stand beside anything.
    is_varied = (high > 2) | (low < 0)
    is_large = (high > _LARGE) & (low > FLOOR)
    varied = is_varied.sum()
    if is_large.sum() <= 0.2 * varied or (low <= FLOOR).sum() > 0.2 * varied:
        return False
    count, large = varied * width / sample.shape[1], sample[:, is_large]
    is_whole = are_whole(sample[:, is_varied]).mean() > 0.8
    is_named = kind not in ("", UNNAMED)
    if count < (_LEAST_COLUMNS if kind else _LEAST_IF_WHOLE if is_whole else _LEAST_IF_LONE):
        return False
    means = np.nanmean(large, axis=0)
    is_skewed = ((large < means).sum(axis=0) > (large > means).sum(axis=0)).mean() > 0.8
    if is_named:
        return bool(is_whole or is_skewed)
    # Vital signs are skewed too, but vary by a small part of their mean.
    variation = np.quantile(np.nanstd(large, axis=0) / means, 0.2)
    return bool(is_skewed and variation > (0.2 if count >= _LEAST_IF_LONE else 0.5))


def fit_for_logs(values: Floats, kind: str) -> Mask:
    """Say which columns of a table of counts get the logarithm.

    A lone table may also hold an age, a stage or a year, which keep their units.
    """
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    is_fit = low > FLOOR
    if not kind:
        means = np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0).clip(1)
        has_tail = (high + 1 > 5 * (low + 1)) & (high - means > 1.5 * (means - low))
        is_fit &= has_tail | ((high > _MOST_VITAL) & (high > 1.5 * low))
    return np.asarray(is_fit)
