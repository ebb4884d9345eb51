"""A matrix that is dear to read, and its design."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property, partial

import torch
from torch import Tensor

from torchpic.core.backend import spans
from torchpic.core.columns import PowerSums
from torchpic.core.design import Design, StreamedDesign

# The numbers in one read of a pass.
_CPU_READ, _GPU_READ = 1 << 21, 1 << 24
_Read = Callable[[int, int], Tensor]


class Stored(ABC):
    """A ``Source`` that reads from a file, so that passes over it should be few.

    Attributes:
        in_memory: How many of its columns, from the first, are not in the file.
        is_counted: Whether the others have few values, and so ``sums_by_value``.
    """

    in_memory: int
    is_counted: bool

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def block(self, start: int, stop: int) -> Tensor: ...

    @abstractmethod
    def take(self, columns: Tensor) -> Tensor: ...

    @abstractmethod
    def within(self, span: slice) -> "Stored":
        """Return a range of the columns, and read nothing."""

    @abstractmethod
    def fills(self) -> Tensor:
        """Return what each column's gaps take, about its mean, once every column has been read."""

    @abstractmethod
    def centred(self, start: int, stop: int) -> Tensor:
        """Return a range of columns less their ``fills``, which is quicker than ``block``."""

    @abstractmethod
    def sums_by_value(self, span: slice, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Do as ``PowerSums.add_counted_`` asks, for some of the file's columns."""


class _Reader:
    """Brings a stored matrix to a device, and holds the columns that will be wanted again.

    For a GPU, a thread reads the next block into pinned memory, and a stream of its own copies it
    while the device works on this one.
    """

    def __init__(self, source: Stored, device: torch.device) -> None:
        self.source, self.shape, self._device = source, source.shape, device
        self.panel: dict[tuple[int, int], Tensor] | None = None
        self.held: tuple[Tensor, Tensor] | None = None
        self._ahead: dict[tuple[_Read, int, int], Future[Tensor]] = {}

    def block(self, start: int, stop: int) -> Tensor:
        if self.panel is None:
            return self._read(self.source.block, start, stop)
        if (start, stop) not in self.panel:
            self.panel[start, stop] = self._read(self.source.block, start, stop)
        return self.panel[start, stop]

    def centred(self, span: slice) -> Tensor:
        return self._read(self.source.centred, span.start, span.stop)

    def take(self, columns: Tensor) -> Tensor:
        columns = columns.to(self._device)
        if self.held is None:
            return self._taken(columns)
        index, values = self.held
        places = torch.searchsorted(index, columns).clamp_(max=len(index) - 1)
        found, others = values.T[places], (index[places] != columns).nonzero()[:, 0]
        if len(others):
            more = self._taken(columns[others]).T
            found = found.to(more.dtype).index_copy_(0, others, more)
        return found.T

    def hold(self, index: Tensor) -> Tensor:
        """Keep some of the file's columns, which must be sorted, and return them."""
        self.held = None
        self.held = index, self._taken(index)
        return self.held[1]

    def _taken(self, columns: Tensor) -> Tensor:
        for ahead in self._ahead.values():
            ahead.result()  # The source serves one thread at a time.
        return self.source.take(columns).to(self._device)

    def _read(self, read: _Read, start: int, stop: int) -> Tensor:
        if self._device.type != "cuda":
            return read(start, stop).to(self._device)
        ahead = self._ahead.get((read, start, stop)) or self._thread.submit(
            _pinned, read, start, stop
        )
        pinned, following = ahead.result(), (read, stop, min(2 * stop - start, self.shape[1]))
        is_last = stop == self.shape[1]
        self._ahead = {} if is_last else {following: self._thread.submit(_pinned, *following)}
        with torch.cuda.stream(self._stream):
            block = pinned.to(self._device, non_blocking=True)
        working = torch.cuda.current_stream(self._device)
        working.wait_stream(self._stream)
        block.record_stream(working)
        return block

    @cached_property
    def _thread(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(1)

    @cached_property
    def _stream(self) -> torch.cuda.Stream:
        return torch.cuda.Stream(self._device)


def _pinned(read: _Read, start: int, stop: int) -> Tensor:
    return read(start, stop).pin_memory()


class StoredDesign(StreamedDesign):
    """A ``StreamedDesign`` that is never copied, and reads each block once for all its problems."""

    is_stored = True
    _listed: list[tuple[slice | Tensor, Tensor]] | None = None

    def __init__(
        self,
        source: Stored,
        preferred: Tensor,
        rows: Tensor | None = None,
        sizes: Sequence[int] | None = None,
        shares: Tensor | None = None,
    ) -> None:
        self.reader = _Reader(source, preferred.device)
        room = _CPU_READ if preferred.device.type == "cpu" else _GPU_READ
        self._read_width = max(16, room // source.shape[0] // 8 * 8)
        super().__init__(self.reader, preferred, rows, sizes, False, shares)

    def restricted(self, is_listed: Tensor) -> Design:
        reader, in_memory = self.reader, self.reader.source.in_memory
        index, some = is_listed[in_memory:].nonzero()[:, 0] + in_memory, copy.copy(self)
        some._listed = [(slice(0, in_memory), reader.block(0, in_memory))] if in_memory else []
        if len(index):
            values = reader.hold(index).split(self._read_width, dim=1)
            some._listed += zip(index.split(self._read_width), values, strict=True)
        return some

    def correlate(self, vectors: Tensor, problems: Tensor) -> Tensor:
        if self._rows is not None:
            rows = self._for_product(self._rows, problems, vectors).expand_as(vectors)
            on_all_rows = vectors.new_zeros(*vectors.shape[:-1], self.reader.shape[0])
            vectors = on_all_rows.scatter_add_(-1, rows, vectors)
        product = vectors.new_zeros(*vectors.shape[:-1], self._width)
        rounded = {torch.float32: vectors.float(), torch.float64: vectors}
        # Any origin will do, as the vectors sum to 0.
        for columns, block in self._centred_pieces():
            product[..., columns] = (rounded[block.dtype] @ block).to(product.dtype)
        product.mul_(self._for_product(self._inverse, problems, vectors))
        return product.mul_(self._for_product(self.columns.usable, problems, vectors))

    def block(self, problems: Tensor, span: slice, size: int) -> Tensor:
        if self._rows is not None:
            return super().block(problems, span, size)
        block, inverse = self.reader.centred(span), self._inverse[:, span]
        offset = (self._fills[span] - self.columns.center[:, span]) * inverse
        return torch.addcmul(offset.to(block), block, inverse.to(block), out=block).float()[None]

    def panels(self, spans: list[slice]) -> Iterator[list[slice]]:
        for panel in super().panels(spans):
            # Problems with their own rows each standardise a block anew, from one read of it.
            self.reader.panel = {} if len(self._sizes) > 1 else None
            yield panel
        self.reader.panel = None

    def _centred_pieces(self) -> Iterator[tuple[slice | Tensor, Tensor]]:
        ranges = spans(0, self._width, self._read_width)
        if self._rows is None and self._listed is None:
            yield from ((span, self.reader.centred(span)) for span in ranges)
            return
        whole = ((span, self.reader.block(span.start, span.stop)) for span in ranges)
        for columns, block in whole if self._listed is None else self._listed:
            # Rows that no problem uses may hold anything.
            yield columns, (block - self._origin[columns].to(block.dtype)).nan_to_num_(0, 0, 0)

    def _measure(self, shares: Tensor | None) -> PowerSums:
        source = self.reader.source
        if self._rows is not None or not source.is_counted:
            sums = super()._measure(shares)
            sums.fills = None if self._rows is None else self._fills
            return sums
        sums = PowerSums(self._sizes, self._width, shares, self._device)
        if source.in_memory:
            self._add_by_group(sums, slice(0, source.in_memory))
        for span in spans(source.in_memory, self._width, self._read_width):
            sums.add_counted_(partial(source.sums_by_value, span), span)
        return sums

    @cached_property
    def _fills(self) -> Tensor:
        return self.reader.source.fills().to(self._device)
