"""Sparse coefficients for a batch, and how each problem's fit ended."""

import enum
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor


class Ending(enum.IntEnum):
    """Why the solver let go of a problem."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    SEPARATED = 3


@dataclass(frozen=True)
class Rows:
    """A record of tensors that each have one row a problem."""

    def select(self, rows: Tensor) -> Self:
        """Keep some problems."""
        return replace(self, **{name: held[rows] for name, held in vars(self).items()})

    def with_rows(self, rows: Tensor, other: Self) -> Self:
        """Return a copy in which ``other`` takes the place of some problems."""
        merged = {}
        for name, mine in vars(self).items():
            theirs = getattr(other, name)
            if mine.ndim == 2:
                width = max(mine.shape[1], theirs.shape[1])
                mine, theirs = _widened(mine, width), _widened(theirs, width)
            merged[name] = mine.index_copy(0, rows, theirs)
        return replace(self, **merged)


@dataclass(frozen=True)
class Solution(Rows):
    """Coefficients on a few columns for each problem. Padding is 0 or False throughout.

    Attributes:
        index: The columns, ``(batch, k)`` like the next three.
        value: Their coefficients, per standard deviation.
        free: Which are unpenalised.
        runaway: Which have no finite, unique best value.
        loss: The loss, without the root; ``(batch,)`` like the rest.
        objective: The root of the loss plus the penalty.
        kkt: The largest violation of the first-order conditions.
        steps: The steps taken.
        ending: A code of ``Ending``.
    """

    index: Tensor
    value: Tensor
    free: Tensor
    runaway: Tensor
    loss: Tensor
    objective: Tensor
    kkt: Tensor
    steps: Tensor
    ending: Tensor

    @classmethod
    def starting(cls, index: Tensor, value: Tensor, free: Tensor) -> "Solution":
        """Make a starting point, of which nothing has been measured."""
        unknown = value.new_full((len(value),), torch.inf)
        zero = index.new_zeros(len(index))
        return cls(
            index, value, free, torch.zeros_like(free), unknown, unknown, unknown, zero, zero
        )

    @property
    def selected(self) -> Tensor:
        """Which entries are penalised and not zero."""
        return (self.value != 0) & ~self.free


def _widened(values: Tensor, width: int) -> Tensor:
    missing = width - values.shape[1]
    return torch.nn.functional.pad(values, (0, missing)) if missing else values
