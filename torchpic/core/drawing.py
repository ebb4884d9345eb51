"""Running a sampler over a design: ranges of draws, chunks of problems, blocks of columns.

Each block of scores is reduced while it is still in cache. How the columns and the random numbers
are cut up depends on the shape alone, so the draws depend only on the seed and the problem.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchpic.core import backend, products
from torchpic.core.design import COLUMNS_AT_ONCE, Design, columns_at_once
from torchpic.core.penalties import Penalty
from torchpic.core.products import Divisor, Scores
from torchpic.core.stopping import Enough
from torchpic.core.tallies import Tally

# Turns float32 columns ``(1 or chunk, n, k)`` into their scores.
Scorer = Callable[[Tensor], Scores]
# Turns such columns, and their range, into what the scores are divided by.
SpreadScorer = Callable[[Tensor, slice], Divisor]

DRAWS_AT_ONCE = 2048
# The most numbers in a block of one problem's vectors.
VECTOR_ELEMENTS = 1 << 23
# With early stopping, the first check comes after this many cells, and the next after 8 times as
# many. Each check costs a pass over X.
_FIRST_LOOK, _GROWTH = 32, 8


@dataclass(frozen=True)
class Sampler:
    """A null's draws for some problems that share its random numbers.

    A *cell* is one draw, or the observed data where a sampler hides those among its draws.

    Attributes:
        blocks: The random numbers of all cells.
        scorer: Given some draws of one block, and a chunk of problems, makes their ``Scorer``.
        held: How many float32 numbers a scorer holds for each draw of each problem.
        observed: The cell that is the observed data, if any is.
        columns: The most columns to score at a time.
        spreads: Where scores are studentised, makes their ``SpreadScorer`` as ``scorer`` does.
        mapped_rows: How many rows of a block's width a scorer makes for each problem.
    """

    blocks: "RandomBlocks"
    scorer: Callable[[slice, Tensor], Scorer]
    held: int = 0
    observed: int | None = None
    columns: int = COLUMNS_AT_ONCE
    spreads: Callable[[slice, Tensor], SpreadScorer] | None = None
    mapped_rows: int = 0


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


def draw(
    sampler: Sampler,
    design: Design,
    problems: Sequence[int],
    penalty: Penalty,
    tally: Tally | None = None,
    enough: Enough | None = None,
    join: Callable[[Tensor], Tensor] = lambda largest: largest,
) -> Tensor:
    """Return each draw's largest score, ``(problems, draws)``; NaN for draws that were skipped.

    Args:
        problems: Positions in the design. The other arguments have a row for each of these.
        join: Turns the maxima over this design's columns into those over every rank's.
    """
    scale = design.columns.scale
    running = torch.arange(len(problems), device=scale.device)
    shape = len(problems), sampler.blocks.n_cells
    largest = scale.new_full(shape, torch.nan, dtype=torch.float32)
    n_drawn = 0 if sampler.observed is None else -1
    for stage in _stages(sampler, stops=enough is not None):
        for cells in stage:
            found = _largest(sampler, cells, design, problems, running, penalty, tally)
            largest[running, cells] = join(found)
            n_drawn += cells.stop - cells.start
        if enough is not None:
            stops = enough.stops(_without(largest, sampler.observed)[running], running, n_drawn)
            if not len(running := running[~stops]):
                break
    if tally is not None and sampler.observed is None:
        tally.add_observed()
    return _without(largest, sampler.observed).double()


def _largest(
    sampler: Sampler,
    cells: slice,
    design: Design,
    problems: Sequence[int],
    running: Tensor,
    penalty: Penalty,
    tally: Tally | None,
) -> Tensor:
    """Score some cells for the ``running`` rows of the problems, in one pass over X."""
    (groups, width), size = design.columns.scale.shape, max(map(design.size, problems))
    spans = penalty.spans(width, columns_at_once(size, sampler.columns))
    step, count = max(span.stop - span.start for span in spans), cells.stop - cells.start
    made = size * (groups > 1) + sampler.mapped_rows
    each = count * max(step, sampler.held) + made * step
    # Each chunk reads a shared block anew, so a tall one is worth a larger chunk.
    room = max(backend.chunk_elements(running.device), min(size * step, VECTOR_ELEMENTS // 2))
    chunks = running.split(max(1, room // each))
    positions = running.new_tensor(problems)
    largest = [running.new_zeros(len(rows), count, dtype=torch.float32) for rows in chunks]

    @functools.lru_cache(maxsize=1)
    def scorers(chunk: int) -> tuple[Scorer, SpreadScorer | None]:
        spreads, rows = sampler.spreads, chunks[chunk]
        return sampler.scorer(cells, rows), None if spreads is None else spreads(cells, rows)

    for panel in design.panels(spans):
        shared = None
        if groups == 1 and len(chunks) > 1:
            shared = [design.block(positions[:1], span, size) for span in panel]
        for chunk, rows in enumerate(chunks):
            (score, spread), its_penalty = scorers(chunk), penalty.select(rows)
            its_positions = positions[rows]
            blocks = shared or (design.block(its_positions, span, size) for span in panel)
            for span, block in zip(panel, blocks, strict=True):
                divisor = None if spread is None else spread(block, span)
                dual_norms_ = functools.partial(its_penalty.dual_norms_, columns=span)
                notable = None if tally is None else functools.partial(tally.notable, rows, span)
                sizes = products.measure(
                    score(block), divisor, dual_norms_, largest[chunk], width, notable
                )
                largest[chunk] = sizes.largest
                if tally is not None:
                    tally.add_(rows, span, sizes)
    return torch.cat(largest)


def _without(cells: Tensor, observed: int | None) -> Tensor:
    if observed is None:
        return cells
    return torch.cat([cells[:, :observed], cells[:, observed + 1 :]], dim=-1)


def _stages(sampler: Sampler, stops: bool) -> Iterator[list[slice]]:
    """Yield the cells to draw before each check of which problems can stop.

    The cells drawn so far are always the aligned range of 32, 256, ... cells that holds the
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
        size, done = _GROWTH * size, so_far
