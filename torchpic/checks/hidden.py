"""Derived columns for the test for leaks, which no column of the encoded matrix shows.

They are a column's gaps, a category's reference level, and the difference of two ages or years.
"""

from collections import defaultdict

import numpy as np
import torch

from torchpic.checks.codes import NARROW
from torchpic.inputs.features import Features
from torchpic.inputs.vectors import Array

_CELLS_AT_ONCE = 1 << 19
_MOST_PATTERNS = 1024
_FEWEST_GAPS = 5
_FIRST_COLUMNS = 1024
# An imputed cell lies within this share of the column's range of its mean, even in float32.
_AT_MEAN = 1e-6
# A range below this share of the mean is rounding in a constant column.
_ROUNDING = 1e-12
# Two columns are subtracted if their correlation exceeds the first number, and the ratio of their
# standard deviations is below the second.
_ALIKE, _WIDER = 0.3, 3
_FEWEST_ROWS, _SAMPLE = 10, 1000


def hidden_columns(features: Features, rows: Array) -> tuple[list[str], Array]:
    """Return names before one-hot coding, and ``(k, rows)`` values in which NaN is a gap."""
    features = features.beside or features
    if "hidden" not in features.read:
        found = [*_with_gaps(features), *_reference_levels(features)] if features.is_encoded else []
        found += _differences(features) if features.named else []
        values = np.array([column for _, column in found]).reshape(-1, features.source.shape[0])
        features.read["hidden"] = [name for name, _ in found], values
    names, values = features.read["hidden"]
    return names, values if len(rows) == values.shape[1] else values[:, rows]


def first_columns(features: Features, rows: Array) -> tuple[list[str], Array]:
    """Return the first columns of a table likewise, which is where the clinical ones are."""
    columns = np.arange(min(len(features.names), _FIRST_COLUMNS))
    values = np.hstack([features.columns(columns[at : at + 16])[rows] for at in columns[::16]])
    return [*map(features.origin, columns.tolist())], values.T


def _with_gaps(features: Features) -> list[tuple[str, Array]]:
    length, width = features.source.shape
    step, patterns = max(16, _CELLS_AT_ONCE // length), dict[bytes, tuple[int, Array]]()
    for start in range(0, width, step):
        block = features.source.block(start, min(start + step, width)).double()
        mean, spread = block.mean(dim=0), block.amax(dim=0) - block.amin(dim=0)
        # Imputing leaves a column's mean as it was, so its gaps are the cells at that mean.
        gaps = (block - mean).abs_() < _AT_MEAN * spread * (spread > _ROUNDING * mean.abs())
        holed = (gaps.sum(dim=0) >= _FEWEST_GAPS).nonzero()[:, 0]
        for at, mask in zip(holed.tolist(), gaps[:, holed].T.numpy(), strict=True):
            # All the genes of a data type have the same gaps, so one column a pattern is enough.
            patterns.setdefault(np.packbits(mask).tobytes(), (start + at, mask))
    most_holed = sorted(patterns.values(), key=lambda found: -found[1].sum())[:_MOST_PATTERNS]
    return [
        (features.origin(at), np.where(mask, np.nan, features.columns([at])[:, 0]))
        for at, mask in most_holed
    ]


def _differences(features: Features) -> list[tuple[str, Array]]:
    """Return the differences of similar columns of which one is nearly always the larger.

    Age at death minus age at diagnosis is the follow-up time. Each is named after the larger.
    """
    length, width = features.source.shape
    if width > NARROW or length < _FEWEST_ROWS or features.device.type != "cpu":
        return []
    sample = features.source.block(0, width)[:: length // _SAMPLE + 1].double()
    with np.errstate(all="ignore"):
        spread, alike = sample.std(dim=0).numpy(), torch.corrcoef(sample.T).numpy()
        is_close = (np.atleast_2d(alike) > _ALIKE) & (spread[:, None] < _WIDER * spread)
    sample_values, found = sample.numpy(), []
    is_close &= sample_values.mean(axis=0)[:, None] > sample_values.mean(axis=0)
    for later, earlier in np.argwhere(is_close)[:_MOST_PATTERNS].tolist():
        # Either may be rounded to whole years.
        is_before = sample_values[:, later] < sample_values[:, earlier] - 0.1 * spread[earlier]
        if is_before.mean() < 0.05:
            both = features.columns([later, earlier])
            found.append((features.origin(later), both[:, 0] - both[:, 1]))
    return found


def _reference_levels(features: Features) -> list[tuple[str, Array]]:
    indicators = defaultdict(list)
    for at, name in enumerate(features.names if features.references else ()):
        if name in features.references:
            indicators[features.origin(at)].append(at)
    several = [(name, columns) for name, columns in indicators.items() if len(columns) > 1]
    return [
        (name, (features.columns(columns).sum(axis=1) == 0) * 1.0)
        for name, columns in several[:_MOST_PATTERNS]
    ]
