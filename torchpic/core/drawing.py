"""Running a sampler over a design: ranges of draws, chunks of problems, blocks of columns.

Each block of scores is reduced while it is still in cache. How the columns and the random numbers
are cut up depends on the shape alone, so the draws depend only on the seed and the problem.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchpic.core.design import COLUMNS_AT_ONCE, Design, columns_at_once
from torchpic.core.penalties import Penalty
from torchpic.core.tallies import Tally

# Turns float32 columns ``(1 or chunk, n, k)`` into scores ``(chunk, draws, k)`` to overwrite.
Scorer = Callable[[Tensor], Tensor]
# Turns such columns, and their range, into what the scores are divided by.
SpreadScorer = Callable[[Tensor, slice], Tensor]

DRAWS_AT_ONCE = 2048
# The most numbers in a block of one problem's vectors.
VECTOR_ELEMENTS = 1 << 23
# The most numbers in a chunk of problems: what a CPU's cache holds, or what keeps a GPU busy.
_CPU_CHUNK, _GPU_CHUNK = 1 << 22, 1 << 27
# With early stopping, the first check comes after this many draws, and then each time they double.
_FIRST_LOOK = 256


@dataclass(frozen=True)
class Sampler:
    """A null's draws for some problems of one size, which share its random numbers.

    A *cell* is one draw, or the observed data where a sampler hides those among its draws.

    Attributes:
        blocks: The random numbers of all cells.
        scorer: Given some draws of one block, and a chunk of problems, makes their ``Scorer``.
        held: How many float32 numbers a scorer holds for each draw of each problem.
        observed: The cell that is the observed data, if any is.
        columns: The most columns to score at a time.
        spreads: Where scores are studentised, makes their ``SpreadScorer`` as ``scorer`` does.
    """

    blocks: "RandomBlocks"
    scorer: Callable[[slice, Tensor], Scorer]
    held: int = 0
    observed: int | None = None
    columns: int = COLUMNS_AT_ONCE
    spreads: Callable[[slice, Tensor], SpreadScorer] | None = None


class Enough(NamedTuple):
    """A problem needs no more draws once ``draws`` of them have reached its bar."""

    bars: Tensor
    draws: int


class RandomBlocks:
    """Random numbers for blocks of draws, which are the same in whatever order they are asked for.

    Args:
        at_once: How many cells make a block.
        make: Draws the numbers of a range of cells.
    """

    def __init__(
        self, n_cells: int, at_once: int, generator: Generator, make: Callable[[range], Tensor]
    ) -> None:
        self.n_cells, self.at_once = n_cells, at_once
        self._generator, self._make = generator, make
        self._states = [generator.get_state()]
        self._last: tuple[int, Tensor] | None = None

    def holding(self, cells: slice) -> tuple[Tensor, slice]:
        """Return the numbers of the block that these cells lie in, and their place in it."""
        wanted, start = divmod(cells.start, self.at_once)
        while self._last is None or self._last[0] != wanted:
            block, self._last = min(wanted, len(self._states) - 1), None
            self._generator.set_state(self._states[block])
            its_cells = range(self.n_cells)[block * self.at_once :][: self.at_once]
            self._last = block, self._make(its_cells)
            if block + 1 == len(self._states):
                self._states.append(self._generator.get_state())
        return self._last[1], slice(start, start + cells.stop - cells.start)

    def of(self, cells: slice) -> Tensor:
        """Return the cells' numbers, if ``make`` gives a row for each cell."""
        numbers, place = self.holding(cells)
        return numbers[place]


def draws_at_once(n_draws: int, length: int) -> int:
    """Return how many vectors of this length make a block."""
    return max(1, min(n_draws, DRAWS_AT_ONCE, VECTOR_ELEMENTS // length))


def chunk_elements(device: torch.device) -> int:
    """Return how many scores and columns' numbers the problems of one chunk may have in all."""
    return _CPU_CHUNK if device.type == "cpu" else _GPU_CHUNK


def times(vectors: Tensor) -> Scorer:
    """Score by one product with ``(draws, length)`` or ``(chunk, draws, length)`` vectors."""

    def score(block: Tensor) -> Tensor:
        if len(block) == 1:
            return (vectors @ block[0]).view(-1, vectors.shape[-2], block.shape[-1])
        return torch.bmm(vectors.expand(len(block), -1, -1), block)

    return score


def draw(
    sampler: Sampler,
    design: Design,
    problems: Sequence[int],
    penalty: Penalty,
    tally: Tally | None = None,
    enough: Enough | None = None,
) -> Tensor:
    """Return each draw's largest score, ``(problems, draws)``; NaN for draws that were skipped.

    Args:
        problems: Positions in the design. The sampler, ``tally`` and ``enough`` cover just these.
    """
    scale, size = design.columns.scale, design.size(problems[0])
    spans = penalty.spans(scale.shape[1], columns_at_once(size, sampler.columns))
    positions = torch.tensor(problems, device=scale.device)
    running = torch.arange(len(problems), device=scale.device)
    shape = len(problems), sampler.blocks.n_cells
    largest = scale.new_full(shape, torch.nan, dtype=torch.float32)
    width = max(span.stop - span.start for span in spans)
    for stage in _stages(sampler, stops=enough is not None):
        for cells in stage:
            count = cells.stop - cells.start
            each = count * max(width, sampler.held) + size * width
            for rows in running.split(max(1, chunk_elements(scale.device) // each)):
                score, chunk = sampler.scorer(cells, rows), positions[rows]
                spread = None if sampler.spreads is None else sampler.spreads(cells, rows)
                best = None
                for span in spans:
                    block = design.block(chunk, span, size)
                    sizes = penalty.dual_norms_(score(block), span)
                    if spread is not None:
                        sizes /= spread(block, span)
                    found = sizes.amax(dim=-1)
                    best = found if best is None else torch.maximum(best, found, out=best)
                    if tally is not None:
                        tally.add_(rows, span, sizes)
                assert best is not None
                largest[rows, cells] = best
        if enough is not None:
            reached = (_without(largest, sampler.observed) >= enough.bars.unsqueeze(-1)).sum(dim=-1)
            running = (reached < enough.draws).nonzero().squeeze(-1)
            if not len(running):
                break
    if tally is not None and sampler.observed is None:
        tally.add_observed()
    return _without(largest, sampler.observed).double()


def _without(cells: Tensor, observed: int | None) -> Tensor:
    if observed is None:
        return cells
    return torch.cat([cells[:, :observed], cells[:, observed + 1 :]], dim=-1)


def _stages(sampler: Sampler, stops: bool) -> Iterator[list[slice]]:
    """Yield the cells to draw before each check of which problems can stop.

    The cells drawn so far are always the aligned range of 256, 512, ... cells that holds the
    observed one. That cell is then uniform among them, so their p-value is valid at every check.
    """
    n_cells, at_once, anchor = sampler.blocks.n_cells, sampler.blocks.at_once, sampler.observed or 0
    size, done = (_FIRST_LOOK if stops else n_cells), range(anchor, anchor)
    while len(done) < n_cells:
        so_far = range(n_cells)[anchor - anchor % size :][:size]
        fresh = [(so_far.start, done.start), (done.stop, so_far.stop)]
        yield [
            slice(max(start, first), min(stop, first + at_once))
            for start, stop in (fresh if done else [(so_far.start, so_far.stop)])
            if start < stop
            for first in range(start - start % at_once, stop, at_once)
        ]
        size, done = 2 * size, so_far
