"""The penalty as a module, and the optimizer that applies it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, overload

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchpic.core.penalties import Penalty
from torchpic.messages import InputError
from torchpic.options.checks import check_concavity, check_number


class PICPenalty(nn.Module):
    """SCAD, MCP or the lasso at a λ that may be changed between steps.

    Adding its value to a loss gives no exact zeros. Hand it to ``ProximalGradient`` or
    ``ProximalAdamW`` instead.

    Args:
        lam: λ, as from ``lambda_pdb``.
        kind: ``"scad"``, ``"mcp"`` or ``"lasso"``.
        concavity: SCAD's a (3.7 by default) or MCP's γ (3).

    >>> PICPenalty(0.5, "lasso").prox(torch.tensor([0.3, -2.0]), step=1.0)
    tensor([ 0.0000, -1.5000])
    """

    def __init__(self, lam: float, kind: str = "scad", concavity: float | None = None) -> None:
        super().__init__()
        self._concavity = check_concavity(kind, concavity)
        self._shape = Penalty.named(kind, self._concavity)
        self._kind = kind
        self.lam = lam

    @property
    def kind(self) -> str:
        """The penalty's name."""
        return self._kind

    @property
    def concavity(self) -> float | None:
        """SCAD's a or MCP's γ, if it was given."""
        return self._concavity

    @property
    def lam(self) -> float:
        """λ."""
        return self._lam

    @lam.setter
    def lam(self, value: float) -> None:
        self._lam = check_number("lam", value, 0, low_allowed=True)

    def get_extra_state(self) -> dict[str, float]:
        """Put λ into the ``state_dict``, so that a ramp resumes."""
        return {"lam": self.lam}

    def set_extra_state(self, state: dict[str, float]) -> None:
        """Restore λ."""
        self.lam = state["lam"]

    def extra_repr(self) -> str:
        return f"lam={self.lam:g}, kind={self.kind!r}"

    def forward(self, beta: Tensor) -> Tensor:
        """Return the penalty, summed over all coefficients."""
        size = _at_least_float32(beta).abs()
        # As a product with a tensor, a λ that changes does not make torch.compile start anew.
        return self._shape.value(size, size.new_ones(()) * self.lam).sum()

    def slope(self, beta: Tensor) -> Tensor:
        """Return the derivative in each coefficient's size, which is λ at zero."""
        return self._shape.slope(_at_least_float32(beta).abs(), self.lam)

    def prox(self, beta: Tensor, step: float) -> Tensor:
        """Return the global minimiser of ``|b - beta|² / 2 + step · penalty(b)``, at any step."""
        step = check_number("step", step, 0, low_allowed=True)
        return self._shape.prox(_at_least_float32(beta), step, self.lam).to(beta.dtype)


class GroupwiseOptimizer(torch.optim.Optimizer, ABC):
    """An optimizer that steps one group of parameters after another."""

    @overload
    def step(self, closure: None = None) -> None: ...

    @overload
    def step(self, closure: Callable[[], float]) -> float: ...

    def step(self, closure: Callable[[], float] | None = None) -> float | None:
        """Take one step, after calling ``closure`` if one is given."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                self._step_group(group)
        return loss

    @abstractmethod
    def _step_group(self, group: dict[str, Any]) -> None: ...


class ProximalGradient(GroupwiseOptimizer):
    """A gradient step followed by the penalty's proximal map, which gives exact zeros.

    Backpropagate the loss alone, without the penalty. A parameter group with
    ``"penalized": False`` gets the gradient step only. With SCAD or MCP keep ``lr`` below 2.7
    or 3, their default a − 1 and γ: a longer step can jump out of a local minimum at zero.

    Args:
        params: The head's parameters, or groups of parameters.
        penalty: Its ``lam`` is read at every step.
        lr: The step size.
    """

    def __init__(self, params: ParamsT, penalty: PICPenalty, lr: float = 0.5) -> None:
        if not isinstance(penalty, PICPenalty):
            raise InputError(
                "bad_option",
                f"penalty is {penalty!r}. Give a PICPenalty, such as PICPenalty(lam).",
                option="penalty",
            )
        super().__init__(params, {"lr": check_number("lr", lr, 0), "penalized": True})
        self.penalty = penalty

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "penalty": self.penalty}

    def _step_group(self, group: dict[str, Any]) -> None:
        for parameter in group["params"]:
            if parameter.grad is None:
                continue
            moved = _at_least_float32(parameter).add(parameter.grad, alpha=-group["lr"])
            if group["penalized"]:
                moved = self.penalty.prox(moved, group["lr"])
            parameter.copy_(moved)


def _at_least_float32(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))
