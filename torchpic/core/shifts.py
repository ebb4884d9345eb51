"""The permutation null by cyclic shifts: a Fourier transform scores a whole cycle of draws.

The subjects stand, in a random order, in rings of L places, where L is a power of two. Those left
over fill shorter rings, whose lengths are the binary digits of their number and so divide L. One
shuffle of the residuals, turned by 0 to L − 1 places in every ring at once, makes a cycle of L
draws. Each is a uniform shuffle, and the data are put at a random one, so the level is exact.

The transforms are short, so products with cosines and sines beat an FFT, and need no transposing.
"""

import functools
import math

import torch
from torch import Generator, Tensor

from torchpic.core.backend import permutations
from torchpic.core.design import COLUMNS_AT_ONCE
from torchpic.core.drawing import DRAWS_AT_ONCE, RandomBlocks, Sampler, Scorer

_SHORTEST_CYCLE, _LONGEST_CYCLE = 32, 128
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
    """Shift and shuffle float32 residuals ``(batch, n)``, of which cell ``observed`` is the data.

    Cycles come in pairs, whose cells alternate.
    """
    size, device = residuals.shape[1], generator.device
    length = cycle_length(size, n_cells)
    places, is_first = _rings(size, length, device)
    subjects = permutations(1, size, generator)[0][places]
    by_place, waves = subjects.T.flatten(), _waves(length, device)

    def shuffled(cells: range) -> Tensor:
        count = 2 * math.ceil(len(cells) / (2 * length))
        whose = permutations(count, size, generator, few_kernels=True)[:, places]
        if observed in cells:
            pair, cell = divmod(observed - cells.start, 2 * length)
            whose[2 * pair + cell % 2] = subjects.roll(-(cell // 2), dims=-1)
        # A short ring repeats its subjects to fill L places, so the repeats get the residual 0.
        return whose.where(is_first, size).permute(2, 0, 1)

    blocks = RandomBlocks(n_cells, DRAWS_AT_ONCE, generator, shuffled)
    with_zero = torch.nn.functional.pad(residuals, (0, 1))

    def scorer(cells: slice, rows: Tensor) -> Scorer:
        whose, place = blocks.holding(cells)
        first, start = divmod(place.start, 2 * length)
        whose = whose[:, 2 * first : 2 * math.ceil(place.stop / (2 * length))]
        placed = with_zero[rows].index_select(1, whose.flatten()).view(len(rows), length, -1)
        transform = _transformed(waves, placed).unflatten(-1, whose.shape[1:])
        spectra = functools.cache(functools.partial(_as_real_matrices, transform))

        def scores(block: Tensor) -> Tensor:
            groups, _, width = block.shape
            columns = _transformed(waves, block.index_select(1, by_place).view(groups, length, -1))
            summed = spectra(groups).bmm(columns.view(-1, 2 * len(places), width))
            by_pair = summed.view(groups, len(waves), -1, 2 * width).transpose(1, 2).flatten(0, 1)
            shifted = waves.T.expand(len(by_pair), -1, -1).bmm(by_pair)
            return shifted.view(len(rows), -1, width)[:, start : start + place.stop - place.start]

        return scores

    columns = min(_CPU_COLUMNS, max(8, _CPU_BLOCK_ELEMENTS // size))
    columns = columns if device.type == "cpu" else COLUMNS_AT_ONCE
    return Sampler(blocks, scorer, 4 * len(places), observed, columns)


def _rings(size: int, length: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return who stands at each place of each ring, and where they stand for the first time."""
    lengths = [length] * (size // length)
    lengths += [1 << bit for bit in range(length.bit_length() - 1) if size >> bit & 1]
    each = torch.tensor(lengths, device=device).unsqueeze(-1)
    place = torch.arange(length, device=device)
    return each.cumsum(dim=0) - each + place % each, place < each


def _waves(length: int, device: torch.device) -> Tensor:
    """Return the cosines and the sines of the frequencies 0 to L / 2, in turns; ``(L + 2, L)``."""
    place = torch.arange(length, device=device)
    angles = place[: length // 2 + 1].outer(place).double() * (math.tau / length)
    return torch.stack([angles.cos(), angles.sin()], dim=1).flatten(0, 1).float()


def _transformed(waves: Tensor, placed: Tensor) -> Tensor:
    """Map ``(batch, L, k)`` values round a ring to ``(batch, frequencies, 2, k)``."""
    return waves.expand(len(placed), -1, -1).bmm(placed).unflatten(1, (-1, 2))


def _as_real_matrices(transform: Tensor, groups: int) -> Tensor:
    """Return what multiplies each frequency of the columns' transform, to give the scores'.

    Args:
        transform: That of the residuals, ``(chunk, frequencies, 2, cycles, rings)``.
        groups: How many matrices the chunk's problems have: one, or one each.
    """
    _, frequencies, _, _, rings = transform.shape
    # The inverse transform counts each frequency twice, but for the first and the last.
    scaled = transform / (frequencies - 1)
    scaled[:, :: frequencies - 1] /= 2
    cosines, sines = scaled.unflatten(0, (groups, -1)).transpose(1, 2).unbind(dim=3)
    parts = [torch.cat([cosines, sines], dim=-1), torch.cat([-sines, cosines], dim=-1)]
    return torch.stack(parts, dim=2).view(groups * frequencies, -1, 2 * rings)
