"""The heads that a backbone is trained under. They take their own steps, on the CPU in float64."""

import math
from collections.abc import Callable
from copy import deepcopy
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torchpic.deep.runtime import copy_weights, evaluating
from torchpic.nn.head import SparseCoxHead
from torchpic.nn.penalty import PICPenalty, ProximalGradient

RootLoss = Callable[[Tensor], Tensor]

# Selection keeps a few units, so each has to carry the risk without leaning on the others.
_MOST_DROPOUT = 0.5
# A narrow backbone has few to spare.
_DROPOUT_A_UNIT = 1 / 32
# A covariate has one weight to learn by, where the units have the whole backbone's.
_COVARIATE_PACE = 5.0
_LONGEST_PROXIMAL_STEP = 0.5
_POWER_ITERATIONS = 8


class Head(Protocol):
    """Weighs the features, of which the last are covariates, into log-hazards."""

    def step(self, features: Tensor, root_loss: RootLoss, lam: float) -> Tensor:
        """Move; return the loss, with its graph back to the features."""

    def scores(self, features: Tensor) -> Tensor:
        """Return the log-hazards, and leave the head as it is."""

    @property
    def size(self) -> int:
        """How many units have a weight."""

    def state_dict(self) -> dict[str, Any]:
        """Return a state that later steps leave alone."""

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from such a state."""


class DenseHead:
    """A linear layer with dropout, which Adam moves."""

    def __init__(self, width: int, covariates: int, rate: float) -> None:
        self.size = width - covariates
        self.weight = torch.zeros(width, dtype=torch.float64, device="cpu", requires_grad=True)
        self.scale = torch.ones_like(self.weight)
        self._optimizer = torch.optim.AdamW([self.weight], rate)

    def start(self, features: Tensor) -> None:
        """Draw the weights, and fix the scale by the untrained backbone's features."""
        units = self.size
        spread = features.double().std(dim=0, correction=0)
        # Standardising each unit at each step was worse: it blows up those that are nearly dead.
        self.scale[:units] = spread[:units].square().mean().sqrt().clamp(min=1)
        self.scale[units:] = torch.where(spread[units:] > 0, spread[units:], 1) / _COVARIATE_PACE
        self.weight.data[:units].uniform_(-(units**-0.5), units**-0.5)

    def step(self, features: Tensor, root_loss: RootLoss, lam: float) -> Tensor:
        """Take one step; return the loss before it, with its graph back to the features."""
        units, covariates = self._scaled(features).tensor_split([self.size], dim=1)
        share = min((self.size - 1) * _DROPOUT_A_UNIT, _MOST_DROPOUT)
        kept = torch.cat([nn.functional.dropout(units, share), covariates], dim=1)
        # A copy, since the graph outlives the step.
        loss = root_loss(kept @ self.weight.clone())
        (self.weight.grad,) = torch.autograd.grad(loss, self.weight, retain_graph=True)
        self._optimizer.step()
        return loss

    def scores(self, features: Tensor) -> Tensor:
        """Return the log-hazards."""
        return self._scaled(features) @ self.weight.detach()

    @property
    def coef(self) -> Tensor:
        """The log hazard ratios per unit of each feature."""
        return self.weight.detach() / self.scale

    def state_dict(self) -> dict[str, Any]:
        """Return the weights, the scale and Adam's moments."""
        own = {"weight": self.weight.detach(), "scale": self.scale}
        return deepcopy(own | {"optimizer": self._optimizer.state_dict()})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a ``state_dict``."""
        self.weight.data.copy_(state["weight"])
        self.scale = state["scale"].cpu()
        self._optimizer.load_state_dict(deepcopy(state["optimizer"]))

    def _scaled(self, features: Tensor) -> Tensor:
        # The loss ignores a shift, but dropout does not: it would push units to rest at 0.
        return (features.double() - features.double().mean(dim=0)) / self.scale


class ProximalHead:
    """A sparse head, which takes so many proximal ``steps`` for each of the backbone's.

    Args:
        event_share: With ``subjects``, it gives the curvature of the cohort's loss.
    """

    def __init__(
        self, width: int, covariates: int, steps: int, event_share: float, subjects: int
    ) -> None:
        self.layer, self._units = SparseCoxHead(width).double(), width - covariates
        self._steps = steps
        null_loss = event_share * max(math.log(subjects) - 1, 1)
        self._curvature = event_share / (2 * math.sqrt(null_loss))

    @property
    def size(self) -> int:
        """How many units have a weight."""
        return int(self.layer.weight[: self._units].count_nonzero())

    def step(self, features: Tensor, root_loss: RootLoss, lam: float) -> Tensor:
        """Move at this λ; return the loss there, with its graph back to the features."""
        weight, standard = self.layer.weight, self.layer.standardize(features)
        penalized, free = (nn.Parameter(part) for part in weight.data.tensor_split([self._units]))
        groups: list[dict[str, Any]] = [
            {"params": [penalized]},
            {"params": [free], "penalized": False},
        ]
        step_size = self._step_size(standard.detach())
        optimizer = ProximalGradient(groups, PICPenalty(lam, "scad"), lr=step_size)
        for _ in range(self._steps):
            optimizer.zero_grad()
            root_loss(standard.detach() @ torch.cat([penalized, free])).backward()
            optimizer.step()
        weight.data = torch.cat([penalized, free]).detach()
        return root_loss(standard @ weight.detach())

    def scores(self, features: Tensor) -> Tensor:
        """Return the log-hazards, by the running means and spreads."""
        with evaluating(self.layer):
            log_hz: Tensor = self.layer(features)
        return log_hz

    def state_dict(self) -> dict[str, Any]:
        """Return the weights and the running statistics."""
        return copy_weights(self.layer)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a ``state_dict``."""
        self.layer.load_state_dict(state)

    def _step_size(self, standard: Tensor) -> float:
        """Return a step short enough for the curvature, which grows with correlated units."""
        direction = standard.norm(dim=0) + standard[0]
        for _ in range(_POWER_ITERATIONS):
            direction = standard.T @ (standard @ nn.functional.normalize(direction, dim=0))
        top_variance = float(direction.norm()) / len(standard)
        return 1 / max(self._curvature * top_variance, 1 / _LONGEST_PROXIMAL_STEP)
