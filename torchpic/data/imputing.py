"""What a fit reads of a matrix on disk: its columns, with their gaps filled as they go by."""

import os
from typing import Any, Protocol, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpic.core.stored import Stored
from torchpic.data.cells import Floats, Positions
from torchpic.data.io.plink import CALLS, Packed
from torchpic.data.io.progress import progress
from torchpic.data.io.stored import MatrixFile


class Readable(Protocol):
    """The columns of a ``Matrix`` that are in its file."""

    @property
    def file(self) -> MatrixFile: ...

    @property
    def places(self) -> Positions: ...

    @property
    def is_packed(self) -> bool: ...

    def read(self, columns: slice | Positions) -> NDArray[Any]: ...

    def packed(self, columns: slice) -> Packed: ...

    def within(self, columns: slice) -> Self: ...


class Imputed(Stored):
    """Columns that are held in memory, and then those of a file.

    Args:
        fills: What each column's gaps take, held ones included. By default, or if NaN, its mean.
    """

    def __init__(self, held: Floats, stored: Readable, fills: Floats | None = None) -> None:
        self.in_memory, self.is_counted, self._stored = held.shape[1], stored.is_packed, stored
        self._fills = (
            np.full(self.in_memory + len(stored.places), np.nan) if fills is None else fills.copy()
        )
        self._held = self._filled(np.array(held), slice(0, self.in_memory))
        self._passes = 0
        self._bar: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._held), len(self._fills)

    def within(self, span: slice) -> "Imputed":
        stored = self._stored.within(self._among_stored(span))
        return Imputed(self._held[:, span], stored, self._fills[span])

    def block(self, start: int, stop: int) -> Tensor:
        span = slice(start, min(stop, self.shape[1]))
        values = self._stored.read(self._begin_reading(span))
        values = self._filled(values, slice(max(start, self.in_memory), span.stop))
        if start < self.in_memory:
            values = np.concatenate([self._held[:, span], values], axis=1)
        return torch.from_numpy(values)

    def centred(self, start: int, stop: int) -> Tensor:
        fills = torch.from_numpy(self._fills[start:stop])
        if start < self.in_memory:
            return self.block(start, stop).sub_(fills)
        span = self._begin_reading(slice(start, stop))
        if self.is_counted:
            centred = np.nan_to_num(CALLS[:, None] - fills.float().numpy())
            return torch.from_numpy(self._stored.packed(span).expanded(centred))
        # A gap takes the very number that is subtracted, so it need not be looked for.
        values = torch.from_numpy(self._stored.read(span))
        return values.sub_(fills.to(values.dtype)).nan_to_num_(0.0)

    def fills(self) -> Tensor:
        return torch.from_numpy(self._fills)

    def take(self, columns: Tensor) -> Tensor:
        positions = columns.numpy(force=True)
        is_held = positions < self.in_memory
        others = positions[~is_held]
        stored = self._filled(self._stored.read(others - self.in_memory), others)
        if not is_held.any():
            return torch.from_numpy(stored)
        values = np.empty((len(stored), len(positions)), order="F")
        values[:, is_held], values[:, ~is_held] = self._held[:, positions[is_held]], stored
        return torch.from_numpy(values)

    def sums_by_value(self, span: slice, weights: Tensor) -> tuple[Tensor, Tensor]:
        with_ones = np.column_stack([*weights.numpy(force=True), np.ones(self.shape[0])]).T
        *sums, counts = self._stored.packed(self._begin_reading(span)).sums(with_ones)
        calls, is_call = np.nan_to_num(CALLS), ~np.isnan(CALLS)
        self._learn_fills(span, calls @ counts / (is_call @ counts).clip(1), np.dtype(np.float32))
        values = np.where(is_call[:, None], calls[:, None], self._fills[span])
        return torch.from_numpy(values), torch.from_numpy(np.stack(sums))

    def _among_stored(self, span: slice) -> slice:
        return slice(max(span.start - self.in_memory, 0), max(span.stop - self.in_memory, 0))

    def _begin_reading(self, span: slice) -> slice:
        """Show the progress, and return the range's stored columns as ``read`` numbers them."""
        some, width = self._among_stored(span), len(self._stored.places)
        if some.start == 0 < some.stop and os.environ.get("RANK", "0") == "0":
            self._passes += 1
            what = f"Reading {self._stored.file.source}, pass {self._passes}"
            self._bar = progress(what, width, "column")
        if (bar := self._bar) is not None:
            bar.update(max(0, some.stop - bar.n))
            if some.stop == width:
                bar.close()
        return some

    def _filled(self, values: NDArray[Any], columns: slice | Positions) -> NDArray[Any]:
        length, width = values.shape
        values = values if values.flags.f_contiguous else np.ascontiguousarray(values)
        # Gaps are few, so they are found and filled by their places in memory.
        cells = values.ravel(order="K")
        gaps = np.flatnonzero(np.isnan(cells))
        of_gaps = gaps // length if values.flags.f_contiguous else gaps % max(width, 1)
        if np.isnan(self._fills[columns]).any():
            cells[gaps], known = 0, length - np.bincount(of_gaps, minlength=width)
            with np.errstate(all="ignore"):
                means = values.sum(axis=0, dtype=np.float64) / known.clip(1)
            self._learn_fills(columns, means, values.dtype)
        cells[gaps] = self._fills[columns][of_gaps]
        return values

    def _learn_fills(self, columns: slice | Positions, means: Floats, kind: np.dtype[Any]) -> None:
        # An infinite value is refused by its row, which its column's gaps must not share.
        known, means = self._fills[columns], np.where(np.isfinite(means), means, 0)
        if self._stored.file.alleles is not None:
            # Float32 then holds 2 - mean too, so a variant and its mirror image stay duplicates.
            means = (means * 2**23).round() / 2**23
        self._fills[columns] = np.where(np.isnan(known), means, known).astype(kind)
