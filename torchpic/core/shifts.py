"""The permutation null by cyclic shifts: one FFT scores a feature for a whole cycle of draws.

The subjects stand, in a random order, in rings of L places, where L is a power of two. Those left
over fill shorter rings, whose lengths are the binary digits of their number and so divide L. One
shuffle of the residuals, turned by 0 to L − 1 places in every ring at once, makes a cycle of L
draws. Each is a uniform shuffle, and the data are put at a random one, so the level is exact.
"""

import math

import torch
from torch import Generator, Tensor

from torchpic.core.backend import permutations
from torchpic.core.design import COLUMNS_AT_ONCE
from torchpic.core.drawing import DRAWS_AT_ONCE, RandomBlocks, Sampler, Scorer

_SHORTEST_CYCLE, _LONGEST_CYCLE = 32, 128
# The transforms of this many columns fit a CPU's cache. A power of two would cause cache conflicts.
_CPU_COLUMNS = 120
_CPU_BLOCK_ELEMENTS = 1 << 21


def cycle_length(size: int, n_cells: int) -> int:
    """Return L. Short cycles need more shuffles and more rings, and long ones a dearer FFT."""
    balanced = 1 << round(math.log2(size) / 3 + 2.7)
    # A third of the subjects at most, or a cycle's draws would be much alike.
    most = min(_LONGEST_CYCLE, max(2, size // 3), n_cells)
    return min(max(_SHORTEST_CYCLE, balanced), 1 << most.bit_length() - 1)


def shifts(residuals: Tensor, n_cells: int, observed: int, generator: Generator) -> Sampler:
    """Shift and shuffle float32 residuals ``(batch, n)``, of which cell ``observed`` is the data.

    Two cycles share a transform, as its real and imaginary parts, so their cells alternate.
    """
    size, device = residuals.shape[1], generator.device
    length = cycle_length(size, n_cells)
    places, is_first = _rings(size, length, device)
    subjects = permutations(1, size, generator)[0][places]
    transform = _ColumnTransform(subjects)

    def shuffled(cells: range) -> Tensor:
        count = 2 * math.ceil(len(cells) / (2 * length))
        whose = permutations(count, size, generator, few_kernels=True)[:, places]
        if observed in cells:
            pair, cell = divmod(observed - cells.start, 2 * length)
            whose[2 * pair + cell % 2] = subjects.roll(-(cell // 2), dims=-1)
        # A short ring repeats its subjects to fill L places, so the repeats get the residual 0.
        return torch.unflatten(whose.where(is_first, size), 0, (-1, 2)).permute(0, 2, 3, 1)

    blocks = RandomBlocks(n_cells, DRAWS_AT_ONCE, generator, shuffled)
    with_zero = torch.nn.functional.pad(residuals, (0, 1))

    def scorer(cells: slice, rows: Tensor) -> Scorer:
        whose, place = blocks.holding(cells)
        first, start = divmod(place.start, 2 * length)
        whose = whose[first : math.ceil(place.stop / (2 * length))]
        pairs = with_zero[rows].index_select(1, whose.flatten()).view(-1, *whose.shape[1:])
        spectra = _as_real_matrices(torch.fft.ifft(torch.view_as_complex(pairs)))
        wanted = slice(start, start + place.stop - place.start)
        return lambda block: _correlate(spectra, transform(block), len(rows))[:, wanted]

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


class _ColumnTransform:
    """The Fourier transform of columns round each ring.

    It is short, so a product with cosines and sines beats an FFT, whose result would have to be
    transposed for the next product.
    """

    def __init__(self, subjects: Tensor) -> None:
        self._rings, self._length = subjects.shape
        self._rows = subjects.T.flatten()
        place = torch.arange(self._length, device=subjects.device)
        angles = place[: self._length // 2 + 1].outer(place).double() * (math.tau / self._length)
        self._waves = torch.stack([angles.cos(), angles.sin()], dim=1).flatten(0, 1).float()
        self._mirrored = place.minimum(self._length - place)

    def __call__(self, block: Tensor) -> Tensor:
        """Map ``(groups, n, k)`` to ``(L, groups, 2 rings, k)``: the cosine, then the sine parts.

        Frequencies f and L − f get the same numbers; the latter's sines have the wrong sign.
        """
        groups, _, width = block.shape
        placed = block.index_select(1, self._rows).view(groups, self._length, -1)
        half = self._waves.expand(groups, -1, -1).bmm(placed)
        half = half.view(groups, -1, 2 * self._rings, width).transpose(0, 1)
        return half.index_select(0, self._mirrored)


def _as_real_matrices(spectra: Tensor) -> Tensor:
    """Turn ``(pairs, rings, L)`` complex numbers into ``(L, 2 pairs, 2 rings)`` real ones.

    They multiply a ``_ColumnTransform``. A complex product is several times slower on some CPUs.
    """
    by_sine = spectra * 1j
    by_sine[..., : spectra.shape[-1] // 2].neg_()
    both = torch.view_as_real(torch.stack([spectra, by_sine], dim=1))
    return both.permute(3, 0, 4, 1, 2).flatten(3).flatten(1, 2).contiguous()


def _correlate(spectra: Tensor, columns: Tensor, chunk: int) -> Tensor:
    """Return the scores ``(chunk, cells, k)``."""
    length, groups, parts, width = columns.shape
    summed = torch.bmm(columns.flatten(0, 1).mT, spectra.view(length * groups, -1, parts).mT)
    scores = torch.fft.ifft(torch.view_as_complex(summed.view(length, -1, 2)).T, norm="forward")
    by_problem = torch.view_as_real(scores).reshape(groups, width, chunk // groups, -1)
    return by_problem.permute(0, 2, 3, 1).flatten(0, 1)
