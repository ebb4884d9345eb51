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
from torchpic.data.io.progress import progress


class Imputed(Stored):
    """Columns that are held in memory, and then those of a file.

    Args:
        width: The number of the file's columns.
        read: Returns some of them, as new floats with NaN for the gaps.
        source: What the progress bar calls the file.
        fills: What each column's gaps take, held ones included; by default its mean.

    Attributes:
        passes: How often a reading has begun at the first column.
    """

    def __init__(
        self,
        held: Floats,
        width: int,
        read: Callable[[slice | Positions], NDArray[Any]],
        source: str,
        fills: Floats | None = None,
    ) -> None:
        self.in_memory, self.passes = held.shape[1], 0
        self._read, self._source, self._bar = read, source, None
        self._held = (
            held if fills is None else np.where(np.isnan(held), fills[: self.in_memory], held)
        )
        self._fills = np.full(width, np.nan) if fills is None else fills[self.in_memory :].copy()
        self._is_complete = np.zeros(width, dtype=bool)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._held), self.in_memory + len(self._fills)

    def block(self, start: int, stop: int) -> Tensor:
        held, stop = self.in_memory, min(stop, self.shape[1])
        values = self._filled(slice(max(start - held, 0), max(stop - held, 0)))
        self._show_progress(start, stop)
        if start < held:
            values = np.concatenate([self._held[:, start:stop].T, values.T]).T
        return torch.from_numpy(values)

    def take(self, columns: Tensor) -> Tensor:
        positions = columns.numpy(force=True)
        is_held = positions < self.in_memory
        stored = self._filled(positions[~is_held] - self.in_memory)
        if not is_held.any():
            return torch.from_numpy(stored)
        values = np.empty((len(stored), len(positions)), order="F")
        values[:, is_held], values[:, ~is_held] = self._held[:, positions[is_held]], stored
        return torch.from_numpy(values)

    def _filled(self, columns: slice | Positions) -> NDArray[Any]:
        values = self._read(columns)
        if self._is_complete[columns].all():
            return values
        length, width = values.shape
        values = values if values.flags.f_contiguous else np.ascontiguousarray(values)
        # Gaps are few, so they are found and filled by their places in memory.
        cells = values.ravel(order="K")
        gaps = np.flatnonzero(np.isnan(cells))
        of_gaps = gaps // length if values.flags.f_contiguous else gaps % width
        fills = self._fills[columns]
        if np.isnan(fills).any():
            cells[gaps] = 0
            counts = np.bincount(of_gaps, minlength=width)
            with np.errstate(all="ignore"):
                means = values.sum(axis=0, dtype=np.float64) / (length - counts).clip(1)
            # An infinite value is refused by its row, which its column's gaps must not share.
            fills = np.where(np.isnan(fills), np.where(np.isfinite(means), means, 0), fills)
            self._fills[columns], self._is_complete[columns] = fills, counts == 0
        cells[gaps] = fills.astype(cells.dtype)[of_gaps]
        return values

    def _show_progress(self, start: int, stop: int) -> None:
        if start == 0 and stop > self.in_memory and os.environ.get("RANK", "0") == "0":
            self.passes += 1
            what = f"Reading {self._source}, pass {self.passes}"
            self._bar = progress(what, self.shape[1], "column")
        if (bar := self._bar) is not None:
            bar.update(max(0, stop - bar.n))
            if stop == self.shape[1]:
                bar.close()
