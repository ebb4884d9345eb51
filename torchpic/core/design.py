"""The standardised features of a batch of problems.

A design offers the three things that need X: its product with residuals, a few exact columns, and
float32 blocks for the null. Problems with fewer rows are padded with repeats of their first row.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from torchpic.core.backend import few_times, spans
from torchpic.core.columns import Columns, PowerSums, inverse_scale
from torchpic.core.subsets import SubsetSums

# Block sizes, in elements. They depend on the shape alone, so a memory budget changes no number.
_CPU_TILE, _GPU_TILE = 1 << 17, 1 << 22
_CACHE_FRIENDLY = 1 << 18
_STANDARDISED_AT_MOST = 1 << 22
_BLOCK_ELEMENTS = 1 << 24
COLUMNS_AT_ONCE = 512
# A product with uncentred columns keeps seven digits if their means lie within this many standard
# deviations of 0.
_OFFSET_AT_MOST = {torch.float32: 16.0, torch.float64: 1e6}
# Columns that lie further out, such as a year, get a centred copy, up to this share of them all.
_SHARE_APART = 1 / 8
# A standardised copy pays only for work that reads the matrix more often than this.
_READS_WITHOUT_COPY = 8


def columns_at_once(size: int, most: int = COLUMNS_AT_ONCE) -> int:
    """Return how many columns of this many rows make a float32 block."""
    return max(1, min(most, _BLOCK_ELEMENTS // size))


class Source(Protocol):
    """A matrix of subjects by features, in any type and on any device. It is never written to."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def block(self, start: int, stop: int) -> Tensor:
        """Return a range of columns."""

    def take(self, columns: Tensor) -> Tensor:
        """Return the listed columns."""


@runtime_checkable
class HasShortcut(Protocol):
    """A source that can multiply by a range of its columns without making them."""

    def shortcut(self, vectors: Tensor) -> tuple[slice, Tensor]:
        """Return that range, and its product with float64 vectors that sum to 0."""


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
        columns = columns.to(self.values.device)
        # Each of these is several times as fast as plain indexing, for its memory layout.
        if self.values.stride(0) == 1:
            return self.values.T.index_select(0, columns).T
        return self.values.gather(1, columns.expand(len(self.values), -1))


class Design(ABC):
    """Standardised features. ``problems`` lists positions in the batch."""

    columns: Columns
    _sizes: list[int]
    # Whether each pass over the columns reads a file.
    is_stored = False

    @abstractmethod
    def correlate(self, vectors: Tensor, problems: Tensor) -> Tensor:
        """Multiply ``(batch, n)`` or ``(batch, k, n)`` vectors that sum to 0 by X.

        Columns that are not usable give 0. The rest are good to about seven digits.
        """

    @abstractmethod
    def gather(self, index: Tensor, order: Tensor | None, problems: Tensor) -> Tensor:
        """Return the columns at ``index`` in float64, ``(batch, k, n)``, with rows in ``order``."""

    @abstractmethod
    def block(self, problems: Tensor, span: slice, size: int) -> Tensor:
        """Return some columns of problems with ``size`` rows, in float32 and not to be written to.

        The shape is ``(problems, size, span)``, or ``(1, size, span)`` where all have the same.
        """

    def size(self, problem: int) -> int:
        """Return a problem's number of rows."""
        return self._sizes[problem if len(self._sizes) > 1 else 0]

    def panels(self, spans: list[slice]) -> Iterable[list[slice]]:
        """Group ranges of columns into those that all problems are to read before the next."""
        at_once = max(1, _BLOCK_ELEMENTS // (max(self._sizes) * (spans[0].stop - spans[0].start)))
        return [spans[first : first + at_once] for first in range(0, len(spans), at_once)]

    def restricted(self, is_listed: Tensor) -> "Design":
        """Return a design whose ``correlate`` reads no file, and may give 0 for other columns."""
        return self

    def blocks(self, problem: int, within: slice = slice(None)) -> Iterator[Tensor]:
        """Yield one problem's columns as float32 blocks ``(its rows, some columns)``."""
        size, scale = self.size(problem), self.columns.scale
        position = torch.tensor([problem], device=scale.device)
        for span in spans(*within.indices(scale.shape[1])[:2], columns_at_once(size)):
            yield self.block(position, span, size)[0]

    def _for_product(self, values: Tensor, problems: Tensor, product: Tensor) -> Tensor:
        """Return these problems' rows of ``values``, shaped to broadcast against a product."""
        rows = self.columns.per_problem(values, problems)
        return rows if product.ndim == 2 else rows.unsqueeze(1)


class HeldDesign(Design):
    """Small matrices, held whole in float64: one for each problem, or one for them all.

    Args:
        matrices: The matrices.
        preferred: The columns to keep among repeats. Its device is where the work is done.
        shares: What each row counts for in the means and spreads, ``(matrices, n)``; else 1.
    """

    def __init__(
        self, matrices: Sequence[Tensor], preferred: Tensor, shares: Tensor | None = None
    ) -> None:
        device = preferred.device
        self._sizes = [len(matrix) for matrix in matrices]
        length, width = max(self._sizes), matrices[0].shape[1]
        # The matrices are stacked on their own device, so that they reach a GPU in one transfer.
        beside = matrices[0].device if device.type == "cuda" else device
        if len({matrix.dtype for matrix in matrices}) > 1:
            matrices = [matrix.to(beside).double() for matrix in matrices]
        stack = torch.cat(list(matrices)).to(beside).double()
        if min(self._sizes) < length:
            sizes = torch.tensor(self._sizes, device=beside).unsqueeze(-1)
            row = torch.arange(length, device=beside)
            stack = stack[sizes.cumsum(dim=0) - sizes + row * (row < sizes)]
        by_column = stack.to(device).view(-1, length, width).mT.contiguous()
        sums = PowerSums(self._sizes, width, shares, device)
        sums.add_(by_column.clone().mT, torch.empty_like(by_column).mT, slice(None), 0, slice(None))
        self.columns = sums.columns(preferred)
        # Subtract the centre as it is stored, rounding included, since predictions will do so too.
        by_column.sub_(self.columns.center.unsqueeze(-1))
        self._by_column = by_column.mul_(inverse_scale(self.columns.scale).unsqueeze(-1))
        self._by_column.nan_to_num_()

    def correlate(self, vectors: Tensor, problems: Tensor) -> Tensor:
        if len(self._by_column) == 1:
            product = vectors @ self._by_column[0].T
        else:
            # Zeros for the finished problems cost less than a copy of the others' matrices.
            spread = vectors.new_zeros(len(self._by_column), *vectors.shape[1:])
            spread[problems] = vectors
            product = spread.view(len(spread), -1, spread.shape[-1]) @ self._by_column.mT
            product = product[problems].view(*vectors.shape[:-1], -1)
        return product.mul_(self._for_product(self.columns.usable, problems, product))

    def gather(self, index: Tensor, order: Tensor | None, problems: Tensor) -> Tensor:
        groups, width, length = self._by_column.shape
        flat = index if groups == 1 else index + problems.unsqueeze(-1) * width
        taken = self._by_column.view(-1, length).index_select(0, flat.flatten())
        taken = taken.view(*index.shape, length)
        return taken if order is None else taken.gather(-1, order.unsqueeze(1).expand_as(taken))

    def block(self, problems: Tensor, span: slice, size: int) -> Tensor:
        return self.columns.per_problem(self._by_column[:, span, :size], problems).float().mT


class StreamedDesign(Design):
    """One matrix of any size, read in place, of which each problem may use some rows.

    Args:
        source: The matrix.
        preferred: The columns to keep among repeats. Its device is where the work is done.
        rows: Each problem's rows, ``(batch, n)``; ``None`` if all use every row.
        sizes: How many of them are not padding.
        keep_copy: Whether there is room for a standardised float32 copy. It is made only if one
            serves all problems, and once the matrix has had to be standardised several times.
        shares: What each row counts for in the means and spreads, ``(batch, n)``; else 1.
    """

    def __init__(
        self,
        source: Source,
        preferred: Tensor,
        rows: Tensor | None = None,
        sizes: Sequence[int] | None = None,
        keep_copy: bool = True,
        shares: Tensor | None = None,
    ) -> None:
        self._source, self._rows, self._device = source, rows, preferred.device
        length, self._width = source.shape
        self._sizes = [length] if sizes is None else list(sizes)
        self._step = max(
            1, min(max(32, _CACHE_FRIENDLY // length), _STANDARDISED_AT_MOST // length)
        )
        self._tile_room = _CPU_TILE if self._device.type == "cpu" else _GPU_TILE
        self._may_copy = keep_copy and len(self._sizes) == 1
        self._copy: Tensor | None = None
        # Where problems have their own rows, the copy is of blocks less their common origin.
        self._near: dict[tuple[int, int], Tensor] = {}
        self._has_room = keep_copy and len(self._sizes) > 1
        self._columns_read = 0
        self.columns = self._measure(shares).columns(preferred)
        self._inverse = inverse_scale(self.columns.scale)
        self._raw, self._apart = self._raw_if_it_serves()

    def correlate(self, vectors: Tensor, problems: Tensor) -> Tensor:
        usable = self._for_product(self.columns.usable, problems, vectors)
        if self._raw is None and self._may_copy:
            return (vectors.float() @ self._copied()).mul_(usable)
        if self._rows is not None:
            rows = self._for_product(self._rows, problems, vectors).expand_as(vectors)
            on_all_rows = vectors.new_zeros(*vectors.shape[:-1], self._source.shape[0])
            vectors = on_all_rows.scatter_add_(-1, rows, vectors)
        if self._raw is not None:
            rounded = vectors.to(self._raw.dtype)
            # After rounding the vectors no longer sum to exactly 0, so the means must be taken out.
            sums = rounded.sum(dim=-1, keepdim=True, dtype=torch.float64)
            center = self._for_product(self.columns.center, problems, vectors)
            product = torch.addcmul(few_times(rounded, self._raw), sums, center, value=-1)
            if self._apart is not None:
                product[..., self._apart] = vectors @ self._centred_apart
        else:
            product = vectors.new_empty(*vectors.shape[:-1], self._width)
            done = slice(0, 0)
            if isinstance(self._source, HasShortcut):
                done, found = self._source.shortcut(vectors)
                product[..., done] = found
            before = spans(0, done.start, self._step)
            for span in before + spans(done.stop, self._width, self._step):
                block = self._source.block(span.start, span.stop)
                product[..., span] = vectors @ self._centred(block, span)
        return product.mul_(self._for_product(self._inverse, problems, vectors)).mul_(usable)

    def gather(self, index: Tensor, order: Tensor | None, problems: Tensor) -> Tensor:
        if self._rows is not None:
            rows = self.columns.per_problem(self._rows, problems).expand(len(index), -1)
            order = rows if order is None else rows.gather(-1, order)
        taken = self._source.take(index.flatten().contiguous()).to(self._device)
        if order is None:
            taken = taken.T.unflatten(0, index.shape).double()
        elif len(order) == 1 and taken.stride(1) == 1:
            # Whole rows are moved far faster than single numbers.
            taken = taken.index_select(0, order[0]).T.contiguous().double().unsqueeze(0)
        else:
            order = order.unsqueeze(1).expand(-1, index.shape[1], -1)
            taken = taken.T.unflatten(0, index.shape).gather(-1, order).double()
        taken -= self.columns.at(self.columns.center, problems, index).unsqueeze(-1)
        return taken.mul_(self.columns.at(self._inverse, problems, index).unsqueeze(-1))

    def block(self, problems: Tensor, span: slice, size: int) -> Tensor:
        self._columns_read += span.stop - span.start
        is_due = self._may_copy and self._columns_read > _READS_WITHOUT_COPY * self._width
        if is_due or self._copy is not None:
            return self._copied()[None, :, span]
        return self._standardised(problems, span, size)

    def _copied(self) -> Tensor:
        if self._copy is None:
            first = torch.zeros(1, dtype=torch.int64, device=self._device)
            self._copy = self._standardised(first, slice(0, self._width), self._sizes[0])[0]
        return self._copy

    def _standardised(self, problems: Tensor, span: slice, size: int) -> Tensor:
        center, inverse = (
            self.columns.per_problem(values[:, None, span], problems)
            for values in (self.columns.center, self._inverse)
        )
        rows = None if self._rows is None else self.columns.per_problem(self._rows, problems)
        shape = len(center), size, span.stop - span.start
        built = torch.empty(shape, dtype=torch.float32, device=self._device)
        pays = rows is None or self._has_room or len(center) * size >= self._source.shape[0]
        if self._raw is not None and pays and self._is_near_origin[span].all():
            # Only a common origin is subtracted in the matrix's precision, once for all problems.
            if rows is None:
                self._less_origin(span, built[0])
            else:
                if (near := self._near.get((span.start, span.stop))) is None:
                    near = self._less_origin(span, built.new_empty(len(self._raw), shape[2]))
                    held = sum(stop - start for start, stop in self._near)
                    if self._has_room and held < self._width:
                        self._near[span.start, span.stop] = near
                torch.index_select(near, 0, rows[:, :size].flatten(), out=built.flatten(0, 1))
            shift = (self._origin[span].to(self._raw.dtype) - center).mul_(inverse).float()
            return torch.addcmul(shift, built, inverse.float(), out=built)
        for tile, _, some_rows, some in self._tiles(span, None if rows is None else rows[:, :size]):
            place = slice(some.start - span.start, some.stop - span.start)
            built[:, some_rows, place] = tile.sub_(center[..., place]).mul_(inverse[..., place])
        return built

    def _less_origin(self, span: slice, out: Tensor) -> Tensor:
        assert self._raw is not None
        origin = self._origin[span].to(self._raw.dtype)
        for some in spans(0, len(out), max(16, self._tile_room // out.shape[1])):
            torch.sub(self._raw[some, span], origin, out=out[some])
        return out

    @cached_property
    def _is_near_origin(self) -> Tensor:
        """Which columns float32 holds well for all problems, less their origin; on the host."""
        offset, scale = (self.columns.center - self._origin).abs(), self.columns.scale
        is_near = (offset <= _OFFSET_AT_MOST[torch.float32] * scale) & (scale > 1e-20)
        return ((is_near | (scale == 0)) & (scale + self.columns.center.abs() < 1e20)).all(0).cpu()

    def _measure(self, shares: Tensor | None) -> PowerSums:
        if self._rows is None or len(self._rows) == 1:
            sums = PowerSums(self._sizes, self._width, shares, self._device)
            return self._add_by_group(sums, slice(0, self._width))
        shared = SubsetSums(self._sizes, self._rows, self._source.shape, shares)
        room = self._tile_room
        blocks = spans(0, self._width, max(self._step, room // self._source.shape[0]))
        for span in blocks:
            block = self._source.block(span.start, span.stop).to(self._device)
            shared.add_columns_(block, span, 4 * room)
        is_unsound = shared.settle_().numpy(force=True)
        for span in (span for span in blocks if is_unsound[span].any()):
            shared.forget_(span)
            self._add_by_group(shared, span)
        return shared

    def _add_by_group(self, sums: PowerSums, columns: slice) -> PowerSums:
        at_once = max(1, _STANDARDISED_AT_MOST // (32 * max(self._sizes)))
        for groups in spans(0, len(self._sizes), at_once):
            rows = None if self._rows is None else self._rows[groups]
            for tile, spare, some_rows, span in self._tiles(columns, rows):
                sums.add_(tile, spare, groups, some_rows.start, span)
        return sums

    def _tiles(
        self, span: slice, rows: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor, slice, slice]]:
        """Yield float64 tiles ``(groups, some rows, some columns)``, each with a spare one.

        The caller may overwrite both. All tiles share those two buffers.
        """
        groups, length = (1, self._source.shape[0]) if rows is None else rows.shape
        # A dense source's block is a view, and may be wide. Other sources must build theirs.
        is_view = isinstance(self._source, DenseSource)
        room = self._tile_room
        step = max(128, room // length) if is_view else self._step
        step = min(
            step if groups == 1 else max(32, room // (groups * length)), span.stop - span.start
        )
        height = min(length, max(16, room // (groups * step)))
        buffers = torch.empty(2, groups * height * step, dtype=torch.float64, device=self._device)
        for some in spans(span.start, span.stop, step):
            block = self._source.block(some.start, some.stop)
            block = block if is_view and rows is None else block.to(self._device)
            for some_rows in spans(0, length, height):
                values = block[None, some_rows] if rows is None else block[rows[:, some_rows]]
                held = buffers[:, : values.numel()]
                # Tiles follow the source's layout, since transposing would be the dearest step.
                if values.stride(1) == 1:
                    tile, spare = held.view(2, *values.mT.shape).mT
                else:
                    tile, spare = held.view(2, *values.shape)
                yield tile.copy_(values), spare, some_rows, some

    def _raw_if_it_serves(self) -> tuple[Tensor | None, Tensor | None]:
        """Return the matrix if it can be multiplied in place, and the columns to centre apart."""
        values = self._source.values if isinstance(self._source, DenseSource) else None
        if values is None or values.dtype not in _OFFSET_AT_MOST or 1 not in values.stride():
            return None, None
        if values.device != self.columns.scale.device or 0 in values.stride():
            return None, None
        center, scale = self.columns.center.abs(), self.columns.scale
        is_tame = (center <= _OFFSET_AT_MOST[values.dtype] * scale) | (scale == 0)
        is_tame &= (scale + center < 1e20) & ((scale > 1e-20) | (scale == 0))
        if self._rows is not None:
            # Rows that no problem uses may hold anything.
            is_tame &= values.sum(dim=0).isfinite()
        apart = is_tame.all(dim=0).logical_not_().nonzero()[:, 0]
        if len(apart) > _SHARE_APART * self._width:
            return None, None
        return values, apart if len(apart) else None

    def _centred(self, block: Tensor, columns: slice | Tensor) -> Tensor:
        # Any origin will do, as the vectors sum to 0. Only rows that no problem uses can hold NaN.
        block = block.to(self._device, copy=True).double()
        return block.sub_(self._origin[columns]).nan_to_num_(0, 0, 0)

    @cached_property
    def _centred_apart(self) -> Tensor:
        assert self._apart is not None
        return self._centred(self._source.take(self._apart), self._apart)

    @cached_property
    def _origin(self) -> Tensor:
        """The problems' median centre, by sorting, since deterministic CUDA has no median."""
        varies = self.columns.scale > 0
        centers = torch.where(varies, self.columns.center, torch.inf).sort(dim=0).values
        middle = (varies.sum(dim=0, keepdim=True) - 1).clamp_(min=0) // 2
        return centers.gather(0, middle)[0].nan_to_num_(posinf=0.0)
