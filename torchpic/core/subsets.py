"""The columns' moments in many subsets of one matrix's rows, by products that all subsets share."""

import torch
from torch import Tensor

from torchpic.core.backend import spans
from torchpic.core.columns import PowerSums

# Fourth powers about an origin this many standard deviations from the mean keep twelve digits.
_FARTHEST_ORIGIN = 8.0


class SubsetSums(PowerSums):
    """``PowerSums`` for groups that each have some rows of one matrix.

    Args:
        rows: Each group's, ``(groups, n)``, padded with repeats.
        shape: The matrix's.
    """

    def __init__(
        self, sizes: list[int], rows: Tensor, shape: tuple[int, int], weights: Tensor | None
    ) -> None:
        super().__init__(sizes, shape[1], weights, rows.device)
        self._members = rows
        # The weights and the probes on all the matrix's rows, ``(3, groups, rows)``.
        probes = self._rows.transpose(0, 1)
        self._on_all_rows = probes.new_zeros(*probes.shape[:2], shape[0])
        self._on_all_rows.scatter_add_(-1, rows.expand_as(probes), probes)

    def add_columns_(self, block: Tensor, span: slice, room: int) -> None:
        """Add whole columns of the matrix, with at most ``room`` cells copied at a time."""
        block, (groups, length) = block.contiguous(), self._members.shape
        for some in spans(0, groups, max(1, room // (length * block.shape[1]))):
            cells = block.index_select(0, self._members[some].flatten()).unflatten(0, (-1, length))
            self._limits[some, 0, span] = cells.amin(dim=1)
            self._limits[some, 1, span] = cells.amax(dim=1)
        tile = block.to(torch.float64, copy=True)
        origin = tile[self._members[0, :: max(1, length // 8)]].mean(dim=0)
        # A cell that is not finite shows in its groups' limits, and must not reach the others.
        tile.sub_(origin).nan_to_num_(0, 0, 0)
        weights, linear, squares = self._on_all_rows[:1], self._on_all_rows @ tile, tile.square()
        powers = weights @ squares, weights @ tile.mul_(squares), weights @ squares.square_()
        self._sums[..., span] = torch.cat([linear, *powers]).transpose(0, 1)
        self._origin[..., span] = origin

    def settle_(self) -> Tensor:
        """Make constant columns exact, and mark the columns that must be measured group by group.

        Those are not finite, or lie so far from the shared origin that too much cancels.
        """
        low, high = self._limits.unbind(dim=1)
        mean, _, _, second, _, fourth = (self._sums / self._count.unsqueeze(1)).unbind(dim=1)
        is_near = mean.square() < _FARTHEST_ORIGIN**2 * (second - mean.square())
        is_constant = (low == high).unsqueeze(1)
        self._sums.masked_fill_(is_constant, 0.0)
        self._origin = low.unsqueeze(1).where(is_constant, self._origin)
        is_sound = ((is_near & fourth.isfinite()) | (low == high)) & (high - low).isfinite()
        return ~is_sound.all(dim=0)

    def forget_(self, span: slice) -> None:
        """Let some columns be added anew."""
        self._sums[..., span] = 0
