"""Lasso, SCAD and MCP.

All three have one form. The slope is λ up to a knee, falls at a constant rate, and then stays 0.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

KINDS = ("scad", "mcp", "lasso")
DEFAULT_CONCAVITY = {"scad": 3.7, "mcp": 3.0}

Level = Tensor | float


@dataclass(frozen=True)
class Penalty:
    """The shape of a penalty, apart from its level.

    Attributes:
        knee: The size, in units of λ, at which the slope starts to fall.
        bend: The rate at which it falls; 0 for the lasso.
    """

    knee: float
    bend: float

    @classmethod
    def named(cls, kind: str, concavity: float | None = None) -> "Penalty":
        """Make a penalty from its name, and SCAD's a or MCP's γ."""
        if kind == "lasso":
            return cls(knee=0.0, bend=0.0)
        concavity = DEFAULT_CONCAVITY[kind] if concavity is None else concavity
        return cls(1.0, 1 / (concavity - 1)) if kind == "scad" else cls(0.0, 1 / concavity)

    def value(self, size: Tensor, lam: Level) -> Tensor:
        """Return the penalty of each non-negative size."""
        if not self.bend:
            return lam * size
        size = size.clamp(max=self._flat_from * lam)
        return lam * size - self.bend / 2 * (size - self.knee * lam).clamp(min=0).square()

    def slope(self, size: Tensor, lam: Level) -> Tensor:
        """Return the penalty's right derivative at each non-negative size."""
        return (lam - self.bend * (size - self.knee * lam).clamp(min=0)).clamp(min=0)

    def concavity(self, size: Tensor, lam: Level) -> Tensor:
        """Return minus the penalty's second derivative at each non-negative size."""
        bending = (size > self.knee * lam) & (self.slope(size, lam) > 0)
        return bending.to(size.dtype) * self.bend

    def prox(self, point: Tensor, step: float, lam: float) -> Tensor:
        """Return the global minimiser of ``(b - point)² / 2 + step · penalty(|b|)``."""
        size = point.abs()
        shrunk = (size - step * lam).clamp(min=0)
        if not self.bend:
            return point.sign() * shrunk
        knee, flat_from = self.knee * lam, self._flat_from * lam
        near, far = shrunk.clamp(max=knee), size.clamp(min=flat_from)
        if step * self.bend < 1:
            bent = knee + (shrunk - knee) / (1 - step * self.bend)
            best = torch.where(size >= flat_from, far, torch.where(shrunk > knee, bent, near))
            return point.sign() * best

        # With a long step the bent stretch is concave, so the minimum lies on one side of it.
        def cost(candidate: Tensor) -> Tensor:
            return (candidate - size).square() / 2 + step * self.value(candidate, lam)

        return point.sign() * torch.where(cost(far) < cost(near), far, near)

    @property
    def _flat_from(self) -> float:
        return self.knee + 1 / self.bend
