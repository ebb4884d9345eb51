"""The permutation null by dyadic shifts: one Hadamard transform scores a whole cycle of draws.

The subjects stand, in a random order, in rings of L places, where L is a power of two. Those left
over fill shorter rings, whose lengths are the binary digits of their number. Shift s moves the
residual at place i to place i XOR s in every ring at once, so one shuffle of the residuals makes a
cycle of L draws. Each is a uniform shuffle, and the data are put at a random one, so the level is
exact.
"""

import functools
import math

import torch
from torch import Generator, Tensor

from torchpic.core.backend import hadamard, permutations
from torchpic.core.design import COLUMNS_AT_ONCE
from torchpic.core.drawing import DRAWS_AT_ONCE, RandomBlocks, Sampler, Scorer

_SHORTEST_CYCLE, _LONGEST_CYCLE = 16, 256
# A longer transform is done as two short ones.
_LONGEST_TRANSFORM = 32
# The scores of this many columns fit a CPU's cache.
_CPU_COLUMNS = 256
_CPU_BLOCK_ELEMENTS = 1 << 21


def cycle_length(size: int, n_cells: int) -> int:
    """Return L. Short cycles need more shuffles and more rings, and long ones dearer transforms."""
    balanced = 1 << round(math.log2(size) / 2 + 0.25)
    # A third of the subjects at most, or a cycle's draws would be much alike.
    most = min(_LONGEST_CYCLE, max(2, size // 3), n_cells)
    return min(max(_SHORTEST_CYCLE, balanced), 1 << most.bit_length() - 1)


def shifts(residuals: Tensor, n_cells: int, observed: int, generator: Generator) -> Sampler:
    """Shift and shuffle float32 residuals ``(batch, n)``. Cell ``observed`` is the data."""
    size, device = residuals.shape[1], generator.device
    length = cycle_length(size, n_cells)
    places, is_first = _rings(size, length, device)
    subjects, rings = permutations(1, size, generator)[0][places], len(places)
    by_place, transform = subjects.T.flatten(), _Transform(length, device)

    def shuffled(cells: range) -> Tensor:
        count = math.ceil(len(cells) / length)
        whose = permutations(count, size, generator, few_kernels=True)[:, places]
        if observed in cells:
            cycle, shift = divmod(observed - cells.start, length)
            whose[cycle] = subjects[:, torch.arange(length, device=device) ^ shift]
        # A short ring repeats its subjects to fill L places, so the repeats get the residual 0.
        return whose.where(is_first, size).permute(2, 0, 1).contiguous()

    blocks = RandomBlocks(n_cells, DRAWS_AT_ONCE, generator, shuffled)
    # The transform is its own inverse, but for a factor of L.
    with_zero = torch.nn.functional.pad(residuals / length, (0, 1))

    def scorer(cells: slice, rows: Tensor) -> Scorer:
        whose, place = blocks.holding(cells)
        first, start = divmod(place.start, length)
        whose = whose[:, first : math.ceil(place.stop / length)].flatten()
        of_residuals = transform(with_zero[rows].index_select(1, whose).view(len(rows), length, -1))

        @functools.cache
        def for_matrices(groups: int) -> Tensor:
            by_frequency: Tensor = of_residuals.unflatten(0, (groups, -1)).transpose(1, 2)
            return by_frequency.reshape(groups * length, -1, rings)

        def scores(block: Tensor) -> Tensor:
            groups, _, width = block.shape
            of_columns = transform(block.index_select(1, by_place).view(groups, length, -1))
            summed = for_matrices(groups).bmm(of_columns.view(-1, rings, width))
            by_cycle = summed.view(groups, length, -1, width).transpose(1, 2).flatten(0, 1)
            shifted = transform(by_cycle).view(len(rows), -1, width)
            return shifted.narrow(1, start, cells.stop - cells.start)

        return scores

    # Whole vector registers make a narrow block's products a quarter faster.
    columns = min(_CPU_COLUMNS, max(8, _CPU_BLOCK_ELEMENTS // size // 16 * 16))
    columns = columns if device.type == "cpu" else COLUMNS_AT_ONCE
    return Sampler(blocks, scorer, 3 * rings, observed, columns)


def _rings(size: int, length: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return who stands at each place of each ring, and where they stand for the first time."""
    lengths = [length] * (size // length)
    lengths += [1 << bit for bit in range(length.bit_length() - 1) if size >> bit & 1]
    each = torch.tensor(lengths, device=device).unsqueeze(-1)
    place = torch.arange(length, device=device)
    return each.cumsum(dim=0) - each + place % each, place < each


class _Transform:
    """The Walsh-Hadamard transform along the middle axis of ``(batch, L, k)`` values."""

    def __init__(self, length: int, device: torch.device) -> None:
        low = 1 if length <= _LONGEST_TRANSFORM else 1 << length.bit_length() // 2
        self._high, self._low = hadamard(length // low, device), hadamard(low, device)

    def __call__(self, values: Tensor) -> Tensor:
        by_high_bits = values.reshape(len(values), len(self._high), -1)
        found = self._high.expand(len(values), -1, -1).bmm(by_high_bits)
        if len(self._low) > 1:
            by_low_bits = found.view(-1, len(self._low), values.shape[-1])
            found = self._low.expand(len(by_low_bits), -1, -1).bmm(by_low_bits)
        return found.view(values.shape)
