"""Sparse coefficients for a batch, and how each problem's fit ended."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpic.core.rows import Rows


class Ending(enum.IntEnum):
    """Why the solver stopped working on a problem."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    SEPARATED = 3


class Point(NamedTuple):
    """Some problems' coefficients after one step. The fields are those of a ``Solution``."""

    index: Tensor  # type: ignore[assignment]
    value: Tensor
    free: Tensor
    runaway: Tensor | None


class SolverRecord(NamedTuple):
    """One problem's part of a ``Solution``. Its coefficients are one ``row`` of a ``point``."""

    point: Point
    row: int
    loss: float
    objective: float
    kkt: float
    steps: int
    ending: Ending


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
    def of(cls, records: Sequence[SolverRecord]) -> "Solution":
        """Put problems together, with a few operations for each distinct point."""
        points = {id(record.point): record.point for record in records}
        width = max(point.value.shape[1] for point in points.values())
        lengths = (len(point.value) for point in points.values())
        starts = dict(zip(points, accumulate(lengths, initial=0), strict=False))
        index, value, *_ = records[0].point
        integers = [(starts[id(fit.point)] + fit.row, fit.steps, fit.ending) for fit in records]
        floats = [(fit.loss, fit.objective, fit.kkt) for fit in records]
        rows, steps, ending = index.new_tensor([*zip(*integers, strict=True)])
        loss, objective, kkt = value.new_tensor([*zip(*floats, strict=True)])
        filled = (
            (*point[:3], torch.zeros_like(point.free) if point.runaway is None else point.runaway)
            for point in points.values()
        )
        index, value, free, runaway = (
            torch.cat([_widened(values, width) for values in part]).index_select(0, rows)
            for part in zip(*filled, strict=True)
        )
        return cls(index, value, free, runaway, loss, objective, kkt, steps, ending)

    def records(self) -> list[SolverRecord]:
        """Undo ``of``."""
        point = Point(self.index, self.value, self.free, self.runaway)
        numbers = (part.tolist() for part in (self.loss, self.objective, self.kkt, self.steps))
        rows = zip(*numbers, map(Ending, self.ending.tolist()), strict=True)
        return [SolverRecord(point, row, *found) for row, found in enumerate(rows)]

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

    @property
    def selected(self) -> Tensor:
        """Which entries are penalised and not zero."""
        return (self.value != 0) & ~self.free


def _widened(values: Tensor, width: int) -> Tensor:
    missing = width - values.shape[1]
    return torch.nn.functional.pad(values, (0, missing)) if missing else values
