"""Running sums that start anew in each stratum, by giving each a row of a table.

Without late entry that is all that risk sets need, and it costs O(n) where intervals cost
O(n log n). Nothing is subtracted, so nothing cancels.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpic.core.rows import Rows

# With strata more unequal than this, most of the table would be padding.
_MOST_CELLS_A_SUBJECT = 8


@dataclass(frozen=True)
class StrataTable(Rows):
    """The sums of ``Intervals``, for subjects who are at risk to the end of their stratum.

    Attributes:
        cells: Four cells for each position, ``(batch, 4, n)``. The first two are its own and its
            last tie's. The others are its own and its first tie's, with the table's rows reversed.
        shape: The table's: strata by places.
    """

    cells: Tensor
    shape: tuple[int, int]

    @classmethod
    def of(cls, strata: Tensor, first: Tensor, last: Tensor) -> "StrataTable | None":
        """Lay out sorted codes and their ties, ``(batch, n)``, if the table is not too large."""
        position = torch.arange(strata.shape[1], device=strata.device)
        starts = strata.diff(dim=-1, prepend=strata[:, :1]) != 0
        row, place = starts.cumsum(dim=-1), position - (starts * position).cummax(dim=-1).values
        rows, width = (torch.stack([row.amax(), place.amax()]) + 1).tolist()
        if rows * width > _MOST_CELLS_A_SUBJECT * len(position):
            return None
        cell, mirrored = row * width + place, (row + 1) * width - 1 - place
        cells = cell, cell.gather(-1, last), mirrored, mirrored.gather(-1, first)
        return cls(torch.stack(cells, dim=1), (rows, width))

    def sum_covering(self, values: Tensor) -> Tensor:
        """Sum ``(batch, k, n)`` values over each position's risk set."""
        return self._running(values, 0, 0.0, Tensor.cumsum_)

    def sum_within(self, values: Tensor) -> Tensor:
        """Sum ``(batch, k, n)`` values over the positions at which each subject is at risk."""
        return self._running(values, 2, 0.0, Tensor.cumsum_)

    def log_sum_covering(self, logs: Tensor) -> Tensor:
        """``sum_covering`` on the log scale, ``(batch, n)``."""
        return self._running(logs.unsqueeze(1), 0, -torch.inf, torch.logcumsumexp).squeeze(1)

    def log_sum_within(self, logs: Tensor) -> Tensor:
        """``sum_within`` on the log scale, ``(batch, n)``."""
        return self._running(logs.unsqueeze(1), 2, -torch.inf, torch.logcumsumexp).squeeze(1)

    def _running(
        self, values: Tensor, way: int, empty: float, scan: Callable[[Tensor, int], Tensor]
    ) -> Tensor:
        """Scan each stratum: forwards if ``way`` is 0, and backwards if it is 2."""
        into, out_of = (self.cells[:, at, None].expand_as(values) for at in (way, way + 1))
        table = values.new_full((*values.shape[:2], *self.shape), empty)
        table.flatten(2).scatter_(-1, into, values)
        return scan(table, -1).flatten(2).gather(-1, out_of)
