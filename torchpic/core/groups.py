"""The penalty on terms: columns that lie side by side, and enter or leave together.

A term with the weight w has the penalty ρ at level λw on its norm, which is w² ρ(norm / w) at level
λ. So its *size* is its norm over its weight, and the profile needs to know nothing of weights.
"""

import bisect
import itertools
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchpic.core import quadratic, shares
from torchpic.core.penalties import Lambda, Penalty, Positions
from torchpic.core.rows import Rows


@dataclass(frozen=True, eq=False)
class GroupPenalty(Penalty, Rows):
    """A penalty on weighted terms. Make one with ``of``.

    Attributes:
        runs: For each run of terms that have one width above 1: its start, its stop and that width.
        widths: Each term's number of columns, ``(terms,)`` like the next.
        first: Its first column.
        weights: Its weight, ``(terms,)`` for all problems or ``(batch, terms)``; infinite for a
            column that can never enter.
        term: Each column's term, ``(columns,)``.
        inverse: 1 over that term's weight, for all problems or for each.
    """

    runs: tuple[tuple[int, int, int], ...]
    widths: Tensor
    first: Tensor
    weights: Tensor
    term: Tensor
    inverse: Tensor

    @classmethod
    def of(cls, profile: Penalty, widths: Tensor, weights: Tensor) -> Self:
        """Give a penalty terms of these widths, in this order."""
        found, counts = (part.tolist() for part in widths.unique_consecutive(return_counts=True))
        ends = [0, *itertools.accumulate(w * count for w, count in zip(found, counts, strict=True))]
        runs = tuple(run for run in zip(ends, ends[1:], found, strict=False) if run[2] > 1)
        term = torch.repeat_interleave(widths, output_size=ends[-1])
        first = widths.cumsum(0) - widths
        inverse = 1 / weights[..., term]
        return cls(profile.knee, profile.bend, runs, widths, first, weights, term, inverse)

    def reweighted(self, weights: Tensor) -> Self:
        """Return the same terms with other weights."""
        return replace(self, weights=weights, inverse=1 / weights[..., self.term])

    def select(self, rows: Positions) -> Self:
        if self.weights.ndim == 1:
            return self
        return replace(self, weights=self.weights[rows], inverse=self.inverse[rows])

    def within(self, span: slice) -> Self:
        terms = self.term[span].unique_consecutive()
        return self.of(self, self.widths[terms], self.weights[..., terms])

    def column_weights(self) -> Tensor:
        """Return the weight of each column's term, or 0; ``(1 or batch, columns)``."""
        return self.weights[..., self.term].view(-1, len(self.term)).nan_to_num_(posinf=0.0)

    def same(self, columns: Positions) -> Tensor:
        """Return 1 where two of these columns are of one term, ``(..., k, k)`` in float64."""
        term = self.term[columns]
        return (term.unsqueeze(-1) == term.unsqueeze(-2)).double()

    def spans(self, width: int, step: int) -> list[slice]:
        starts, cuts = [run[0] for run in self.runs], {width}
        for cut in range(0, width, step):
            run = bisect.bisect_right(starts, cut) - 1
            start, stop, size = self.runs[run] if run >= 0 else (0, 0, 1)
            cuts.add(cut - (cut - start) % size if cut < stop else cut)
        return [slice(*ends) for ends in itertools.pairwise(sorted(cuts))]

    def union_bound(self, sizes: Tensor) -> Tensor:
        """Bound the chance that standard normal scores reach these sizes."""
        return shares.union_bound(sizes, self.widths, self.weights)

    def union_level(self, alpha: float) -> Tensor:
        """Return the size that standard normal scores pass with a chance of at most α."""
        return shares.union_level(alpha, self.widths, self.weights)

    def sizes(self, coef: Tensor, columns: Tensor) -> Tensor:
        return self._norms(coef, columns) * self._inverse_at(columns)

    def value(self, coef: Tensor, lam: Lambda, columns: Tensor) -> Tensor:
        sizes = self.sizes(coef, columns)
        return (self.height(sizes, lam) * (coef / sizes).square()).nan_to_num_(0.0)

    def dual_norms_(self, scores: Tensor, columns: Positions | None = None) -> Tensor:
        if isinstance(columns, Tensor):
            # A column that is listed twice counts once.
            copies = (columns.unsqueeze(-1) == columns.unsqueeze(-2)).sum(dim=-1)
            return scores.copy_(self.sizes(scores / copies.double().sqrt(), columns))
        left = 0 if columns is None else columns.start
        right = left + scores.shape[-1]
        for start, stop, width in self.runs:
            if start < right and left < stop:
                part = scores[..., max(start, left) - left : min(stop, right) - left]
                part = part.unflatten(-1, (-1, width))
                part.copy_(_norm_of_last_axis(part).unsqueeze(-1))
        inverse = self.inverse[..., left:right].to(scores.dtype)
        return scores.abs_().mul_(inverse.unsqueeze(-2) if scores.ndim == 3 else inverse)

    def mean_squares(self, values: Tensor, columns: Positions) -> Tensor:
        if not self.runs:
            return values.square()
        parts = self.same(columns) / self.widths[self.term[columns]].unsqueeze(-1)
        return values.square() @ parts.to(values.dtype)

    def strongest(self, norms: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Narrow terms are padded with their last column, at a rank too high ever to be taken."""
        if not self.runs:
            return super().strongest(norms, count)
        best, terms = norms[..., self.first].topk(min(count, len(self.first)))
        place = torch.arange(max(run[2] for run in self.runs), device=terms.device)
        widths = self.widths[terms].unsqueeze(-1)
        columns = self.first[terms].unsqueeze(-1) + torch.minimum(place, widths - 1)
        rank = torch.arange(terms.shape[-1], device=terms.device).unsqueeze(-1)
        rank = torch.where(place < widths, rank, torch.iinfo(rank.dtype).max)
        return best.repeat_interleave(len(place), dim=-1), columns.flatten(-2), rank.flatten(-2)

    def kkt_distances(
        self, gradient: Tensor, coef: Tensor, slope: Tensor, member: Tensor, columns: Tensor
    ) -> Tensor:
        norms = self._norms(coef, columns)
        pull = gradient * self._inverse_at(columns) + slope * (coef / norms).nan_to_num_(0.0)
        return (self._norms(pull * member, columns) - slope * (norms == 0)) * member

    def bend_(self, matrix: Tensor, coef: Tensor, concavity: Tensor, columns: Tensor) -> None:
        along = (coef / self._norms(coef, columns)).nan_to_num_(0.0)
        matrix -= (concavity * along).unsqueeze(-1) * along.unsqueeze(-2) * self.same(columns)

    def minimise(self, model: quadratic.Quadratic, rounds: int, columns: Tensor) -> Tensor:
        slope = (model.slope / self._inverse_at(columns)).where(model.member, 0.0).nan_to_num_(0.0)
        if not self.runs:
            return quadratic.minimise(model._replace(slope=slope), rounds)
        same = self.same(columns) * (model.member.unsqueeze(-1) & model.member.unsqueeze(-2))
        return quadratic.minimise_groups(model._replace(slope=slope), rounds, same)

    def _inverse_at(self, columns: Tensor) -> Tensor:
        return self.inverse[columns] if self.inverse.ndim == 1 else self.inverse.gather(-1, columns)

    def _norms(self, values: Tensor, columns: Tensor) -> Tensor:
        if not self.runs:
            return values.abs()
        return (values.square().unsqueeze(-2) @ self.same(columns)).squeeze(-2).sqrt_()


class Pilot(GroupPenalty):
    """A penalty whose draws skip the columns at either end that cannot enter. Not for a tally."""

    def spans(self, width: int, step: int) -> list[slice]:
        spans, can_enter = super().spans(width, step), self.inverse.nonzero()[:, -1]
        if not len(can_enter):
            return spans[:1]  # All such columns lie on other ranks.
        first, last = torch.stack(can_enter.aminmax()).tolist()
        cut = (slice(max(span.start, first), min(span.stop, last + 1)) for span in spans)
        return [span for span in cut if span.start < span.stop]


def _norm_of_last_axis(values: Tensor) -> Tensor:
    if values.shape[-1] > 8:
        return values.square().sum(dim=-1).sqrt_()
    # Torch is slow to reduce a short axis.
    first, *others = values.unbind(dim=-1)
    total = first.square()
    for other in others:
        total.addcmul_(other, other)
    return total.sqrt_()
