"""Lasso, SCAD and MCP, with all that the solver and the nulls need to know of them.

A penalty has a profile and a geometry. The profile is a function of a term's size: its slope is λ
up to a knee, falls at a constant rate, and then stays 0. The geometry says what a term is and how
its size is measured. Here a term is one column. A penalty on wider terms overrides the geometry,
so its methods take ``columns``: the positions of the columns along their tensors' last axis.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchpic.core import backend, quadratic

KINDS = ("scad", "mcp", "lasso")
DEFAULT_CONCAVITY = {"scad": 3.7, "mcp": 3.0}

Lambda = Tensor | float
Positions = Tensor | slice


@dataclass(frozen=True)
class Penalty:
    """A penalty, apart from its λ.

    Attributes:
        knee: The size, in units of λ, at which the slope starts to fall.
        bend: The rate at which it falls; 0 for the lasso.
    """

    knee: float
    bend: float

    @classmethod
    def named(cls, kind: str, concavity: float | None = None) -> Self:
        """Make a penalty from its name, and SCAD's a or MCP's γ."""
        if kind == "lasso":
            return cls(knee=0.0, bend=0.0)
        concavity = DEFAULT_CONCAVITY[kind] if concavity is None else concavity
        return cls(1.0, 1 / (concavity - 1)) if kind == "scad" else cls(0.0, 1 / concavity)

    def convex(self) -> Self:
        """Return the lasso of the same geometry."""
        return replace(self, knee=0.0, bend=0.0)

    def select(self, rows: Positions) -> Self:
        """Return the penalty of some problems of a batch, whose terms may differ in weight."""
        return self

    # The profile, at non-negative sizes

    def height(self, size: Tensor, lam: Lambda) -> Tensor:
        """Return the penalty of each size."""
        if not self.bend:
            return lam * size
        size = size.clamp(max=self._flat_from * lam)
        past = self._past_knee(size, lam)
        return torch.addcmul(lam * size, past, past, value=-self.bend / 2)

    def slope(self, size: Tensor, lam: Lambda) -> Tensor:
        """Return the right derivative at each size."""
        return torch.rsub(self._past_knee(size, lam), lam, alpha=self.bend).clamp(min=0)

    def concavity(self, slope: Tensor, lam: Lambda) -> Tensor:
        """Return minus the second derivative, at the sizes that have these slopes."""
        return (lam - slope).mul_(slope).sign_().mul_(self.bend)

    def shrunk(self, size: Tensor, step: float, lam: float) -> Tensor:
        """Return the global minimiser of ``(s - size)² / 2 + step · height(s)``."""
        soft = (size - step * lam).clamp(min=0)
        if not self.bend:
            return soft
        knee, flat_from = self.knee * lam, self._flat_from * lam
        near, far = soft.clamp(max=knee), size.clamp(min=flat_from)
        if step * self.bend < 1:
            bent = knee + (soft - knee) / (1 - step * self.bend)
            return torch.where(size >= flat_from, far, torch.where(soft > knee, bent, near))

        # With a long step the bent stretch is concave, so the minimum lies on one side of it.
        def cost(candidate: Tensor) -> Tensor:
            return (candidate - size).square() / 2 + step * self.height(candidate, lam)

        return torch.where(cost(far) < cost(near), far, near)

    def _past_knee(self, size: Tensor, lam: Lambda) -> Tensor:
        return torch.sub(size, lam, alpha=self.knee).clamp(min=0)

    @property
    def _flat_from(self) -> float:
        return self.knee + 1 / self.bend

    # The geometry

    def sizes(self, coef: Tensor, columns: Tensor) -> Tensor:
        """Return, for each coefficient, the size of its term."""
        return coef.abs()

    def value(self, coef: Tensor, lam: Lambda, columns: Tensor) -> Tensor:
        """Return each coefficient's share of the penalty."""
        return self.height(coef.abs(), lam)

    def dual_norms_(self, scores: Tensor, columns: Positions | None = None) -> Tensor:
        """Overwrite each score with the least λ at which its term would stay at zero."""
        return scores.abs_()

    def mean_squares(self, values: Tensor, columns: Positions) -> Tensor:
        """Return, for each of ``(..., n, k)`` values, the mean square of its term in its row."""
        return values.square()

    def spans(self, width: int, step: int) -> list[slice]:
        """Cut the columns into ranges of about ``step``, such that no term lies in two."""
        return backend.spans(0, width, step)

    def within(self, span: slice) -> Self:
        """Return the penalty of a range of columns that cuts no term, numbered from 0."""
        return self

    def strongest(self, norms: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """For each column of the best ``count`` terms: its norm, its position, its term's rank."""
        best, columns = norms.topk(min(count, norms.shape[-1]))
        return best, columns, torch.arange(best.shape[-1], device=best.device)

    def kkt_distances(
        self, gradient: Tensor, coef: Tensor, slope: Tensor, member: Tensor, columns: Tensor
    ) -> Tensor:
        """Return how far minus the gradient lies outside the subdifferential; at most 0 inside."""
        pull = torch.addcmul(gradient, slope, coef.sign()).abs_()
        return pull.addcmul_(slope, coef == 0, value=-1)

    def bend_(self, matrix: Tensor, coef: Tensor, concavity: Tensor, columns: Tensor) -> None:
        """Add to a Hessian the penalty's curvature in the terms' sizes, which its tangent lacks."""
        matrix.diagonal(dim1=-2, dim2=-1).sub_(concavity)

    def minimise(self, model: quadratic.Quadratic, rounds: int, columns: Tensor) -> Tensor:
        """Minimise a quadratic model plus the tangent: each term's size times its slope."""
        return quadratic.minimise(model, rounds)
