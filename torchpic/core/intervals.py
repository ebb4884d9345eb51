"""Sums over intervals of positions, with no subtraction.

With strata or late entry, a subject is at risk over an interval of the sorted positions. A
difference of two running sums would cancel when hazards differ widely. So each interval is cut,
at the highest bit in which its ends differ, into the end of one block of 2^level positions and
the start of the next. A table holds one row a level, with every second block mirrored, and then
running sums inside blocks answer every query. That costs O(n log n).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchpic.core.rows import Rows

# Rows of values are taken in groups, so that a table has about this many cells at most.
_TABLE_CELLS = 1 << 22

_Scan = Callable[[Tensor, int], Tensor]


@dataclass(frozen=True)
class Intervals(Rows):
    """One interval of positions for each of n owners, who are usually the subjects.

    Attributes:
        pieces: The table cells of all first pieces, then of all second pieces, ``(batch, 2n)``.
        cells: Each position's cell in each level, ``(levels, n)``.
    """

    pieces: Tensor
    cells: Tensor

    @classmethod
    def between(cls, low: Tensor, high: Tensor) -> "Intervals":
        """Lay out the intervals from ``low`` to ``high``, both included and ``(batch, n)``."""
        length = low.shape[-1]
        levels = max(1, (length - 1).bit_length())
        width = 1 << levels
        level = torch.arange(levels, device=low.device).unsqueeze(-1)
        position = torch.arange(length, device=low.device)
        mirrored = position ^ (((position >> level) & 1) * ((1 << level) - 1))
        cells = level * width + mirrored
        cut = (torch.frexp((low ^ high).double()).exponent.long() - 1).clamp(min=0)
        # An interval of one position has no second piece, which goes to a spare cell.
        second = torch.where(low == high, levels * width, cells[cut, high])
        return cls(torch.cat([cells[cut, low], second], dim=-1), cells)

    def select(self, rows: Tensor | slice) -> Self:
        """Keep some problems. They all share the cells."""
        return replace(self, pieces=self.pieces[rows])

    def sum_covering(self, values: Tensor) -> Tensor:
        """At each position, sum the values of the owners that cover it; ``(batch, k, n)``."""

        def of_group(group: Tensor) -> Tensor:
            twice = torch.cat([group, group], dim=-1)
            pieces = self.pieces.unsqueeze(1).expand_as(twice)
            table = self._table(group, 0.0).scatter_add_(-1, pieces, twice)
            return self._scan(table, torch.cumsum)[..., self.cells].sum(dim=-2)

        return self._in_groups(of_group, values)

    def log_sum_covering(self, logs: Tensor) -> Tensor:
        """``sum_covering`` on the log scale, ``(batch, n)``."""
        twice = torch.cat([logs, logs], dim=-1)
        peak = self._table(logs, torch.finfo(logs.dtype).min)
        peak.scatter_reduce_(-1, self.pieces, twice, "amax")
        shares = (twice - peak.gather(-1, self.pieces)).exp_()
        table = self._table(logs, 0.0).scatter_add_(-1, self.pieces, shares).log_().add_(peak)
        return self._scan(table, torch.logcumsumexp)[..., self.cells].logsumexp(dim=-2)

    def sum_within(self, values: Tensor) -> Tensor:
        """For each owner, sum the values of the positions in its interval; ``(batch, k, n)``."""

        def of_group(group: Tensor) -> Tensor:
            pieces = self.pieces.unsqueeze(1).expand(-1, group.shape[1], -1)
            table = self._scan_back(group, 0.0, torch.cumsum)
            return torch.add(*table.gather(-1, pieces).chunk(2, dim=-1))

        return self._in_groups(of_group, values)

    def log_sum_within(self, logs: Tensor) -> Tensor:
        """``sum_within`` on the log scale, ``(batch, n)``."""
        table = self._scan_back(logs, -torch.inf, torch.logcumsumexp)
        return torch.logaddexp(*table.gather(-1, self.pieces).chunk(2, dim=-1))

    def covering_sampler(self, logs: Tensor, positions: Tensor) -> Callable[[Tensor], Tensor]:
        """Make a sampler of the owners that cover given positions.

        Args:
            logs: The log of what each owner's chance is proportional to, ``(batch, n)``.
            positions: ``(batch, m)``.

        Returns:
            A map from uniform numbers ``(m, draws)`` to owners ``(batch, m, draws)``.
        """
        levels = len(self.cells)
        pieces, by_cell = self.pieces.sort(dim=-1, stable=True)
        owner = by_cell % logs.shape[1]
        block = (pieces >> (pieces >> levels)) << (pieces >> levels)
        running = _log_sums_in_runs(logs.gather(-1, owner), block)
        # Each block's running sums are shifted above the last block's, so one search serves all.
        floor = running.nan_to_num(neginf=torch.inf).amin(dim=-1, keepdim=True) - 1
        stretch = (block != block.roll(1, dims=-1)).cumsum(dim=-1)
        stretch = stretch * (running.amax(dim=-1, keepdim=True) - floor + 1)
        key = running.clamp(min=floor) + stretch

        def taken(values: Tensor, index: Tensor) -> Tensor:
            return values.gather(-1, index.flatten(1)).view_as(index)

        def found(ordered: Tensor, values: Tensor, right: bool = False) -> Tensor:
            return torch.searchsorted(ordered, values.flatten(1), right=right).view_as(values)

        # In each level the covering pieces are neighbours: from the block's start to the cell.
        its_cell = self.cells.T[positions].contiguous()
        level = torch.arange(levels, device=logs.device)
        last = (found(pieces, its_cell, right=True) - 1).clamp_(min=0)
        covers = taken(block, last) == (its_cell >> level) << level
        covers &= taken(pieces, last) <= its_cell
        chance = torch.where(covers, taken(running, last), -torch.inf).softmax(dim=-1)
        up_to_level = chance.cumsum(dim=-1)
        top, bottom = taken(key, last), taken(stretch + floor + 0.5, last)

        def sample(uniform: Tensor) -> Tensor:
            target = ((1 - uniform) * up_to_level[..., -1:]).contiguous()
            chosen = torch.searchsorted(up_to_level, target).clamp_(max=levels - 1)
            target.sub_(up_to_level.gather(-1, chosen)).div_(chance.gather(-1, chosen))
            target.clamp_(-1, 0).log1p_().add_(top.gather(-1, chosen))
            target.clamp_(min=bottom.gather(-1, chosen))
            return taken(owner, found(key, target))

        return sample

    def _table(self, like: Tensor, empty: float) -> Tensor:
        levels = len(self.cells)
        return like.new_full((*like.shape[:-1], (levels << levels) + 1), empty)

    def _scan(self, table: Tensor, scan: _Scan, backwards: bool = False) -> Tensor:
        width = 1 << len(self.cells)
        for level in range(1, len(self.cells)):
            blocks = table[..., level * width : (level + 1) * width].unflatten(-1, (-1, 1 << level))
            blocks.copy_(scan(blocks.flip(-1), -1).flip(-1) if backwards else scan(blocks, -1))
        return table

    def _scan_back(self, values: Tensor, empty: float, scan: _Scan) -> Tensor:
        table = self._table(values, empty)
        table[..., self.cells] = values.unsqueeze(-2)
        return self._scan(table, scan, backwards=True)

    def _in_groups(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        levels = len(self.cells)
        rows = max(1, _TABLE_CELLS // (len(values) * (levels << levels)))
        return torch.cat([function(group) for group in values.split(rows, dim=1)], dim=1)


def _log_sums_in_runs(logs: Tensor, run: Tensor) -> Tensor:
    """Return running sums on the log scale that start anew wherever ``run`` changes."""
    for doubling in range((logs.shape[1] - 1).bit_length()):
        gap = 1 << doubling
        earlier = torch.where(run[:, gap:] == run[:, :-gap], logs[:, :-gap], -torch.inf)
        logs = torch.cat([logs[:, :gap], torch.logaddexp(logs[:, gap:], earlier)], dim=-1)
    return logs
