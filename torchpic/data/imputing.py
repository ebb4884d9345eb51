"""What a fit reads of a matrix on disk: its columns, with their gaps filled as they go by."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpic.core.stored import Stored
from torchpic.data.cells import Floats, Positions
from torchpic.data.io.plink import CALLS, Packed
from torchpic.data.io.progress import progress


class Imputed(Stored):
    """Columns that are held in memory, and then some of a file's.

    Args:
        stored: The positions of those among the columns that ``read`` has.
        read: Returns some columns, as new floats with NaN for the gaps.
        packed: Returns a range of them undecoded, if they are genotypes.
        source: What the progress bar calls the file.
        fills: What each column's gaps take, held ones included. By default, or if NaN, its mean.
    """

    def __init__(
        self,
        held: Floats,
        stored: range,
        read: Callable[[slice | Positions], NDArray[Any]],
        packed: Callable[[slice], Packed] | None,
        source: str,
        fills: Floats | None = None,
    ) -> None:
        self.in_memory, self.is_counted = held.shape[1], packed is not None
        self._stored, self._read, self._packed, self._source = stored, read, packed, source
        self._fills = (
            np.full(self.in_memory + len(stored), np.nan) if fills is None else fills.copy()
        )
        self._held = self._filled(np.array(held), slice(0, self.in_memory))
        self._passes, self._bar = 0, None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._held), len(self._fills)

    def within(self, span: slice) -> "Imputed":
        stored = self._stored[self._among_stored(span)]
        readers = self._read, self._packed, self._source
        return Imputed(self._held[:, span], stored, *readers, self._fills[span])

    def block(self, start: int, stop: int) -> Tensor:
        span = slice(start, min(stop, self.shape[1]))
        values = self._read(self._begin_reading(span))
        values = self._filled(values, slice(max(start, self.in_memory), span.stop))
        if start < self.in_memory:
            values = np.concatenate([self._held[:, span], values], axis=1)
        return torch.from_numpy(values)

    def centred(self, start: int, stop: int) -> Tensor:
        fills = torch.from_numpy(self._fills[start:stop])
        if start < self.in_memory:
            return self.block(start, stop).sub_(fills)
        span = self._begin_reading(slice(start, stop))
        if self._packed is not None:
            centred = np.nan_to_num(CALLS[:, None] - fills.float().numpy())
            return torch.from_numpy(self._packed(span).expanded(centred))
        # A gap takes the very number that is subtracted, so it need not be looked for.
        values = torch.from_numpy(self._read(span))
        return values.sub_(fills.to(values.dtype)).nan_to_num_(0.0)

    def fills(self) -> Tensor:
        return torch.from_numpy(self._fills)

    def take(self, columns: Tensor) -> Tensor:
        positions = columns.numpy(force=True)
        is_held = positions < self.in_memory
        others = positions[~is_held]
        stored = self._filled(self._read(others - self.in_memory + self._stored.start), others)
        if not is_held.any():
            return torch.from_numpy(stored)
        values = np.empty((len(stored), len(positions)), order="F")
        values[:, is_held], values[:, ~is_held] = self._held[:, positions[is_held]], stored
        return torch.from_numpy(values)

    def sums_by_value(self, span: slice, weights: Tensor) -> tuple[Tensor, Tensor]:
        assert self._packed is not None
        with_ones = np.column_stack([*weights.numpy(force=True), np.ones(self.shape[0])]).T
        *sums, counts = self._packed(self._begin_reading(span)).sums(with_ones)
        calls, is_call = np.nan_to_num(CALLS), ~np.isnan(CALLS)
        self._learn_fills(span, calls @ counts / (is_call @ counts).clip(1), np.dtype(np.float32))
        values = np.where(is_call[:, None], calls[:, None], self._fills[span])
        return torch.from_numpy(values), torch.from_numpy(np.stack(sums))

    def _among_stored(self, span: slice) -> slice:
        return slice(max(span.start - self.in_memory, 0), max(span.stop - self.in_memory, 0))

    def _begin_reading(self, span: slice) -> slice:
        """Show the progress, and return the range's stored columns as ``read`` numbers them."""
        some = self._stored[self._among_stored(span)]
        if some and some[0] == self._stored[0] and os.environ.get("RANK", "0") == "0":
            self._passes += 1
            what = f"Reading {self._source}, pass {self._passes}"
            self._bar = progress(what, len(self._stored), "column")
        if some and (bar := self._bar) is not None:
            bar.update(max(0, some.stop - self._stored.start - bar.n))
            if some.stop == self._stored.stop:
                bar.close()
        return slice(some.start, some.stop)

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
        self._fills[columns] = np.where(np.isnan(known), means, known).astype(kind)
