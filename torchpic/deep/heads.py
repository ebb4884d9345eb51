"""The head that a backbone is trained under. It takes its own steps, on the CPU in float64."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

RootLoss = Callable[[Tensor], Tensor]

# Selection keeps only a few units, so dropout makes each predict the risk without the others.
_MOST_DROPOUT = 0.5
# A narrow backbone has few units to spare, so the share that is dropped grows with its width.
_DROPOUT_A_UNIT = 1 / 32
# A covariate learns through one weight and a unit through the whole backbone, so it moves faster.
_COVARIATE_PACE = 5.0


class DenseHead:
    """A linear layer with dropout, which Adam moves. Its last features are the covariates."""

    def __init__(self, width: int, covariates: int, rate: float) -> None:
        self.size = width - covariates
        self.weight = torch.zeros(width, dtype=torch.float64, device="cpu", requires_grad=True)
        self.scale = torch.ones_like(self.weight)
        self._optimizer = torch.optim.AdamW([self.weight], rate)

    def start(self, features: Tensor) -> None:
        """Draw the weights, and fix the scale by the untrained backbone's features."""
        units = self.size
        spread = features.double().std(dim=0, correction=0)
        # The units share one scale, since a scale for each would blow up those that hardly vary.
        self.scale[:units] = spread[:units].square().mean().sqrt().clamp(min=1)
        self.scale[units:] = torch.where(spread[units:] > 0, spread[units:], 1) / _COVARIATE_PACE
        self.weight.data[:units].uniform_(-(units**-0.5), units**-0.5)

    def step(self, features: Tensor, root_loss: RootLoss) -> Tensor:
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
        state = {"weight": self.weight.detach(), "scale": self.scale}
        return deepcopy(state | {"optimizer": self._optimizer.state_dict()})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a ``state_dict``."""
        self.weight.data.copy_(state["weight"])
        self.scale = state["scale"]
        self._optimizer.load_state_dict(deepcopy(state["optimizer"]))

    def _scaled(self, features: Tensor) -> Tensor:
        # The loss ignores a shift, but dropout does not: it would push units to rest at 0.
        return (features.double() - features.double().mean(dim=0)) / self.scale
