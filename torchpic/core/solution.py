"""Sparse coefficients for a batch, and how each problem's fit ended."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple, Self

import torch
from torch import Tensor


class Ending(enum.IntEnum):
    """Why the solver let go of a problem."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    SEPARATED = 3


class Point(NamedTuple):
    """Some problems' coefficients at one time, as in a ``Solution``."""

    index: Tensor  # type: ignore[assignment]
    value: Tensor
    free: Tensor
    runaway: Tensor | None


class Outcome(NamedTuple):
    """One problem's row of a ``Solution``. Its coefficients are a row of a point."""

    point: Point
    row: int
    loss: float
    objective: float
    kkt: float
    steps: int
    ending: Ending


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

    @classmethod
    def of(cls, outcomes: Sequence[Outcome]) -> "Solution":
        """Put problems together, in a few operations for each distinct point."""
        points = {id(one.point): one.point for one in outcomes}
        width = max(point.value.shape[1] for point in points.values())
        starts = dict(
            zip(
                points, accumulate((len(p.value) for p in points.values()), initial=0), strict=False
            )
        )
        index, value, *_ = outcomes[0].point
        whole = [(starts[id(one.point)] + one.row, *one[-2:]) for one in outcomes]
        rows, steps, ending = index.new_tensor([*zip(*whole, strict=True)])
        loss, objective, kkt = value.new_tensor(
            [*zip(*(one[2:5] for one in outcomes), strict=True)]
        )
        filled = (
            (*point[:3], torch.zeros_like(point.free) if point.runaway is None else point.runaway)
            for point in points.values()
        )
        index, value, free, runaway = (
            torch.cat([_widened(one, width) for one in part]).index_select(0, rows)
            for part in zip(*filled, strict=True)
        )
        return cls(index, value, free, runaway, loss, objective, kkt, steps, ending)

    def outcomes(self) -> list[Outcome]:
        """Undo ``of``."""
        point = Point(self.index, self.value, self.free, self.runaway)
        numbers = (one.tolist() for one in (self.loss, self.objective, self.kkt, self.steps))
        rows = zip(*numbers, map(Ending, self.ending.tolist()), strict=True)
        return [Outcome(point, row, *found) for row, found in enumerate(rows)]

    @property
    def selected(self) -> Tensor:
        """Which entries are penalised and not zero."""
        return (self.value != 0) & ~self.free


def _widened(values: Tensor, width: int) -> Tensor:
    missing = width - values.shape[1]
    return torch.nn.functional.pad(values, (0, missing)) if missing else values
