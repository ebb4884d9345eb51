"""One pass over a matrix, for what the fit's own products cannot show."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from torchpic.checks.codes import could_be_codes
from torchpic.inputs.features import Features
from torchpic.inputs.vectors import Array

# Of a larger matrix only the first columns are read, which is where the clinical ones are.
_MOST_CELLS, _FEWEST_COLUMNS = 1 << 24, 64
_CELLS_AT_ONCE = 1 << 19
_MOST_PATTERNS = 1024
_FEWEST_GAPS = 5
# As a share of a column's range: how near its mean an imputed cell lies, in float32 too.
_AT_MEAN = 1e-6
# A range below this share of the mean is rounding in a constant column.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Survey:
    """What encoding has hidden in a matrix, and which columns could hold a code.

    Attributes:
        coded: The columns whose least or greatest value is one that people use for "missing".
        hidden: ``(k, n)``. Columns with NaN where they were imputed, and the indicators of the
            categories' reference levels.
        names: Theirs, before one-hot coding.
    """

    coded: list[int]
    hidden: Array
    names: list[str]

    @classmethod
    def of(cls, features: Features) -> Self:
        """Read the matrix once."""
        length, width = features.source.shape
        width = min(width, max(_FEWEST_COLUMNS, _MOST_CELLS // length))
        step = max(16, _CELLS_AT_ONCE // length)
        ends, patterns = [], dict[bytes, tuple[int, Array]]()
        for start in range(0, width, step):
            block = features.source.block(start, min(start + step, width))
            block = block if block.dtype in (torch.float32, torch.float64) else block.float()
            low, high, mean = block.amin(dim=0), block.amax(dim=0), block.mean(dim=0)
            if mean.isnan().any():  # Rows that no problem uses may hold anything.
                low, high = (
                    block.nan_to_num(torch.inf).amin(0),
                    block.nan_to_num(-torch.inf).amax(0),
                )
            ends.append(torch.stack([low, high]))
            # Imputing leaves a column's mean as it was, so its gaps are the cells at that mean.
            spread = (high - low).where(high - low > _ROUNDING * mean.abs(), 0)
            gaps = (block - mean).abs_() < _AT_MEAN * spread
            if (holed := (gaps.sum(dim=0) >= _FEWEST_GAPS).nonzero()[:, 0]).numel():
                masks = gaps[:, holed].T.numpy(force=True)
                for at, mask in zip(holed.tolist(), masks, strict=True):
                    # Who lacks a data type lacks all its genes, and one of them shows that.
                    patterns.setdefault(np.packbits(mask).tobytes(), (start + at, mask))
        coded = could_be_codes(torch.cat(ends, dim=1).numpy(force=True)).any(axis=0)
        holed_columns = sorted(patterns.values(), key=lambda found: -found[1].sum())
        hidden = [
            (features.origin(at), np.where(mask, np.nan, features.columns([at])[:, 0]))
            for at, mask in holed_columns[:_MOST_PATTERNS]
        ]
        hidden += _reference_levels(features)
        values = np.array([column for _, column in hidden]).reshape(-1, length)
        return cls(np.flatnonzero(coded).tolist(), values, [name for name, _ in hidden])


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
