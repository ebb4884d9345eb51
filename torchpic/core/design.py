"""The standardised features of a batch of problems.

A design offers the three things that need X: its product with residuals, a few exact columns, and
float32 blocks for the null. Problems with fewer rows are padded with repeats of their first row.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchpic.core.columns import (
    Columns,
    Moments,
    fingerprint_probes,
    inverse_scale,
    standardise_,
)

# Block sizes, in elements. They depend on the shape alone, so a memory budget changes no number.
_CACHE_FRIENDLY = 1 << 18
_STANDARDISED_AT_MOST = 1 << 22
_NULL_BLOCK = 1 << 24
_NULL_COLUMNS = 512


class Source(Protocol):
    """A matrix of subjects by features, in any type and on any device. It is never written to."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def block(self, start: int, stop: int) -> Tensor:
        """Return a range of columns."""

    def take(self, columns: Tensor) -> Tensor:
        """Return the listed columns."""


@dataclass(frozen=True)
class DenseSource:
    """A tensor, which may view an array or a memory-mapped file."""

    values: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    def block(self, start: int, stop: int) -> Tensor:
        return self.values[:, start:stop]

    def take(self, columns: Tensor) -> Tensor:
        return self.values[:, columns.to(self.values.device)]


class Design(Protocol):
    """Standardised features. ``problems`` lists positions in the batch."""

    columns: Columns

    def correlate(self, vectors: Tensor, problems: Tensor) -> Tensor:
        """Multiply ``(batch, n)`` vectors that sum to 0 by X; 0 for columns that are not usable."""

    def gather(self, index: Tensor, order: Tensor, problems: Tensor) -> Tensor:
        """Return the columns ``(batch, k)`` in float64, ``(batch, k, n)``, rows in ``order``."""

    def blocks(self, problem: int) -> Iterator[Tensor]:
        """Yield one problem's columns as float32 blocks ``(its rows, some columns)``."""


class HeldDesign:
    """Small matrices, held whole in float64: one for each problem, or one for them all."""

    def __init__(self, matrices: Sequence[Tensor], preferred: Tensor) -> None:
        device = preferred.device
        self._sizes = [len(matrix) for matrix in matrices]
        length = max(self._sizes)
        shape = (len(matrices), length, matrices[0].shape[1])
        # Stacked where the values lie, to cross over in one piece.
        beside = matrices[0].device if device.type == "cuda" else device
        stack = torch.empty(shape, dtype=torch.float64, device=beside)
        for padded, matrix in zip(stack, matrices, strict=True):
            padded[: len(matrix)] = matrix
            if len(matrix) < length:
                padded[len(matrix) :] = matrix[0]
        stack = stack.to(device)
        probes = fingerprint_probes(length, device)
        moments = standardise_(stack.clone(), _presence(self._sizes, device), probes)
        self.columns = Columns.of(moments, preferred)
        # From the rounded centre that is stored, so that predictions share the same origin.
        stack.sub_(moments.center.unsqueeze(1)).mul_(inverse_scale(moments.scale).unsqueeze(1))
        self._by_column = stack.nan_to_num_().mT.contiguous()

    def correlate(self, vectors: Tensor, problems: Tensor) -> Tensor:
        if len(self._by_column) == 1:
            return (vectors @ self._by_column[0].T).mul_(self.columns.usable)
        # Zeros for the finished problems cost less than a copy of the others' matrices.
        spread = vectors.new_zeros(len(self._by_column), 1, vectors.shape[1])
        spread[problems, 0] = vectors
        return (spread @ self._by_column.mT)[problems, 0].mul_(self.columns.usable[problems])

    def gather(self, index: Tensor, order: Tensor, problems: Tensor) -> Tensor:
        groups, width, length = self._by_column.shape
        flat = index if groups == 1 else index + problems.unsqueeze(-1) * width
        taken = self._by_column.view(-1, length).index_select(0, flat.flatten())
        taken = taken.view(*index.shape, length)
        return taken.gather(-1, order.unsqueeze(1).expand_as(taken))

    def blocks(self, problem: int) -> Iterator[Tensor]:
        group = problem if len(self._sizes) > 1 else 0
        for block in self._by_column[group, :, : self._sizes[group]].split(_NULL_COLUMNS):
            yield block.float().T


class StreamedDesign:
    """One matrix of any size, read in column blocks, of which each problem may use some rows.

    Args:
        source: The matrix.
        preferred: The columns to keep among repeats. Its device is where the work is done.
        rows: Each problem's rows, ``(batch, n)``; ``None`` if all use every row.
        sizes: How many of them are not padding.
        keep_copy: Whether to keep a standardised float32 copy, where one serves all problems.
    """

    def __init__(
        self,
        source: Source,
        preferred: Tensor,
        rows: Tensor | None = None,
        sizes: Sequence[int] | None = None,
        keep_copy: bool = True,
    ) -> None:
        self._source, self._rows, self._device = source, rows, preferred.device
        length, self._width = source.shape
        self._sizes = [length] if sizes is None else list(sizes)
        self._step = max(
            1, min(max(32, _CACHE_FRIENDLY // length), _STANDARDISED_AT_MOST // length)
        )
        self._copy = None
        if keep_copy and len(self._sizes) == 1:
            shape = (self._sizes[0], self._width)
            self._copy = torch.empty(shape, dtype=torch.float32, device=self._device)
        self.columns = Columns.of(self._measure(), preferred)
        self._inverse = inverse_scale(self.columns.scale)
        # The median centre, by sorting: CUDA's own median is refused in deterministic mode.
        varies = self.columns.scale > 0
        centers = torch.where(varies, self.columns.center, torch.inf).sort(dim=0).values
        middle = (varies.sum(dim=0, keepdim=True) - 1).clamp_(min=0) // 2
        self._origin = centers.gather(0, middle)[0].nan_to_num_(posinf=0.0)

    def correlate(self, vectors: Tensor, problems: Tensor) -> Tensor:
        usable = self.columns.per_problem(self.columns.usable, problems)
        if self._copy is not None:
            return (vectors.float() @ self._copy).mul_(usable)
        if self._rows is not None:
            rows = self.columns.per_problem(self._rows, problems).expand_as(vectors)
            on_all_rows = vectors.new_zeros(len(vectors), self._source.shape[0])
            vectors = on_all_rows.scatter_add_(-1, rows, vectors)
        product = vectors.new_empty(len(vectors), self._width)
        for span, block in self._raw_blocks(0, self._width):
            # Any origin will do, as the vectors sum to 0. NaN can stand only in unused rows.
            product[:, span] = vectors @ block.sub_(self._origin[span]).nan_to_num_(0, 0, 0)
        return product.mul_(self.columns.per_problem(self._inverse, problems)).mul_(usable)

    def gather(self, index: Tensor, order: Tensor, problems: Tensor) -> Tensor:
        if self._rows is not None:
            rows = self.columns.per_problem(self._rows, problems)
            order = rows.expand_as(order).gather(-1, order)
        taken: Tensor = (
            self._source.take(index.flatten()).to(self._device).T.unflatten(0, index.shape)
        )
        taken = taken.gather(-1, order.unsqueeze(1).expand(-1, index.shape[1], -1)).double()
        taken -= self.columns.at(self.columns.center, problems, index).unsqueeze(-1)
        return taken.mul_(self.columns.at(self._inverse, problems, index).unsqueeze(-1))

    def blocks(self, problem: int) -> Iterator[Tensor]:
        group = problem if len(self._sizes) > 1 else 0
        size = self._sizes[group]
        step = max(1, min(_NULL_COLUMNS, _NULL_BLOCK // size))
        for start in range(0, self._width, step):
            stop = min(start + step, self._width)
            if self._copy is not None:
                yield self._copy[:, start:stop]
                continue
            built = torch.empty(size, stop - start, dtype=torch.float32, device=self._device)
            for span, block in self._raw_blocks(start, stop):
                if self._rows is not None:
                    block = block.index_select(0, self._rows[group, :size])
                block.sub_(self.columns.center[group, span]).mul_(self._inverse[group, span])
                built[:, span.start - start : span.stop - start] = block
            yield built

    def _raw_blocks(self, start: int, stop: int) -> Iterator[tuple[slice, Tensor]]:
        """Yield float64 blocks that the caller may overwrite. They share one buffer."""
        length = self._source.shape[0]
        size = length * min(self._step, stop - start)
        buffer = torch.empty(size, dtype=torch.float64, device=self._device)
        for left in range(start, stop, self._step):
            right = min(left + self._step, stop)
            block = buffer[: length * (right - left)].view(length, -1)
            yield slice(left, right), block.copy_(self._source.block(left, right))

    def _measure(self) -> Moments:
        groups, length = len(self._sizes), max(self._sizes)
        probes = fingerprint_probes(length, self._device)
        present = _presence(self._sizes, self._device)
        center = probes.new_empty(groups, self._width)
        scale, skew, kurtosis = (torch.empty_like(center) for _ in range(3))
        whole = Moments(center, scale, skew, kurtosis, probes.new_empty(groups, 2, self._width))
        at_once = max(1, 4 * _CACHE_FRIENDLY // (length * min(self._step, self._width)))
        for span, block in self._raw_blocks(0, self._width):
            for first in range(0, groups, at_once):
                some = slice(first, first + at_once)
                values = block.unsqueeze(0) if self._rows is None else block[self._rows[some]]
                part = standardise_(values, None if present is None else present[some], probes)
                for target, found in zip(whole, part, strict=True):
                    target[some, ..., span] = found
                if self._copy is not None:
                    self._copy[:, span] = values[0]
        return whole


def _presence(sizes: Sequence[int], device: torch.device) -> Tensor | None:
    if min(sizes) == max(sizes):
        return None
    row = torch.arange(max(sizes), device=device)
    return (row < torch.tensor(sizes, device=device).unsqueeze(-1)).double().unsqueeze(-1)
