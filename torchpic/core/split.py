"""A matrix of whose columns each rank reads a range, and its design.

Every rank runs the same solver on the same working set. Only the passes over X are divided: each
rank has an ordinary design of its range, and the answers are joined.
"""

import bisect
import copy
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchpic.core.columns import Columns, find_repeats
from torchpic.core.design import DenseSource, Design, Source
from torchpic.core.penalties import Penalty
from torchpic.core.ranks import RankGroup
from torchpic.core.stored import Stored
from torchpic.core.tallies import Marginals, Tally


@dataclass(frozen=True)
class Split:
    """Which columns each rank has.

    Attributes:
        cuts: Each rank's first column, and then the number of columns.
    """

    ranks: RankGroup
    cuts: list[int]

    @classmethod
    def evenly(cls, ranks: RankGroup, starts: Sequence[int]) -> Self:
        """Give each rank about as many columns, in whole terms and at least one.

        Args:
            starts: Each term's first column, and then the number of columns.
        """
        terms, spare = [-1], len(starts) - 1 - ranks.count
        for rank in range(ranks.count + 1):
            nearest = bisect.bisect_left(starts, starts[-1] * rank // ranks.count)
            terms.append(min(max(nearest, terms[-1] + 1), spare + rank))
        return cls(ranks, [starts[term] for term in terms[1:]])

    @property
    def span(self) -> slice:
        """This rank's columns."""
        return slice(*self.cuts[self.ranks.rank : self.ranks.rank + 2])

    def places(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return columns' places in this rank's range, and which are in it; the others get 0."""
        is_here = (columns >= self.span.start) & (columns < self.span.stop)
        return (columns - self.span.start) * is_here, is_here

    def collected(self, values: Tensor, columns: Tensor) -> Tensor:
        """Return a row for each of ``columns``, given the rows for those that this rank has."""
        holders = (columns.unsqueeze(-1) >= columns.new_tensor(self.cuts)).sum(dim=-1)
        back = holders.argsort(stable=True).argsort().to(values.device)
        return self.ranks.joined(values, 0, asked=columns)[back]


@dataclass(frozen=True)
class SomeColumns:
    """A range of the columns of another source."""

    whole: Source
    span: slice

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape[0], self.span.stop - self.span.start

    def block(self, start: int, stop: int) -> Tensor:
        first = self.span.start
        return self.whole.block(first + start, min(first + stop, self.span.stop))

    def take(self, columns: Tensor) -> Tensor:
        return self.whole.take(columns + self.span.start)


def within(source: Source, span: slice) -> Source:
    """Return a range of a source's columns, and read nothing."""
    if isinstance(source, DenseSource):
        return DenseSource(source.values[:, span])
    return source.within(span) if isinstance(source, Stored) else SomeColumns(source, span)


@dataclass(frozen=True)
class SplitSource:
    """A source that all ranks read together. Each column comes from the rank that has it."""

    whole: Source
    split: Split

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape

    @cached_property
    def part(self) -> Source:
        """This rank's columns, which it reads by itself."""
        return within(self.whole, self.split.span)

    def block(self, start: int, stop: int) -> Tensor:
        return self.take(torch.arange(start, min(stop, self.shape[1]), device="cpu"))

    def take(self, columns: Tensor) -> Tensor:
        places, is_here = self.split.places(columns)
        # Not every source can read no column at all.
        values = self.part.take(places[is_here] if is_here.any() else places.new_zeros(1))
        return self.split.collected(values.T[: int(is_here.sum())].double(), columns).T


def is_stored(source: Source) -> bool:
    """Whether a source, split or not, reads from a file."""
    return isinstance(source.whole if isinstance(source, SplitSource) else source, Stored)


class SplitDesign(Design):
    """The design of all columns, which every rank must ask the same questions.

    Args:
        part: The design of this rank's columns.
        preferred: The columns to keep among repeats, which may lie on different ranks.
    """

    def __init__(self, part: Design, split: Split, preferred: Tensor) -> None:
        self.part, self.split, self._sizes = part, split, part._sizes
        self.is_stored = any(split.ranks.gathered(part.is_stored, "design"))
        each = (getattr(part.columns, field.name) for field in fields(Columns))
        columns = Columns(*(split.ranks.joined(values).contiguous() for values in each))
        original, sign, usable = find_repeats(columns.fingerprints, columns.scale > 0, preferred)
        self.columns = replace(columns, original=original, sign=sign, usable=usable)

    def correlate(self, vectors: Tensor, problems: Tensor) -> Tensor:
        part = self.part.correlate(vectors, problems).double()
        product = self.split.ranks.joined(part, asked=problems).contiguous()
        return product.mul_(self._for_product(self.columns.usable, problems, product))

    def restricted(self, is_listed: Tensor) -> Design:
        some = copy.copy(self)
        some.part = self.part.restricted(is_listed[self.split.span])
        return some

    def gather(self, index: Tensor, order: Tensor | None, problems: Tensor) -> Tensor:
        places, is_here = self.split.places(index)
        values = self.part.gather(places, order, problems)[is_here]
        return self.split.collected(values, index.flatten()).view(*index.shape, -1)

    def block(self, problems: Tensor, span: slice, size: int) -> Tensor:
        here = self.split.span
        start, stop = max(span.start, here.start), min(span.stop, here.stop)
        if start < stop:
            part = self.part.block(problems, slice(start - here.start, stop - here.start), size)
        else:
            groups = len(self.columns.per_problem(self.columns.usable, problems))
            part = problems.new_empty(groups, size, 0, dtype=torch.float32)
        return self.split.ranks.joined(part, asked=torch.tensor([span.start, span.stop]))


class SplitTally(Tally):
    """The tally of this rank's columns, which gives the tests of all. Its arguments cover all."""

    def __init__(
        self,
        split: Split,
        scores: Tensor,
        tested: Tensor,
        kurtosis: Tensor,
        plain_spread: Tensor,
        is_plain: bool,
        terms: Penalty,
    ) -> None:
        self._ranks = split.ranks
        scores, tested, kurtosis = (values[:, split.span] for values in (scores, tested, kurtosis))
        super().__init__(scores, tested, kurtosis, plain_spread, is_plain, terms.within(split.span))

    def marginals(self) -> Marginals:
        return Marginals(*self._ranks.joined(torch.stack(super().marginals())).contiguous())

    def _summed(self, counts: Tensor) -> Tensor:
        return self._ranks.summed(counts)
