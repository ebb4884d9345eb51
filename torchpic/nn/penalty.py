"""The penalty as a module, and the optimizer that applies it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchpic.core.penalties import Penalty
from torchpic.core.shares import width_weights
from torchpic.messages import InputError
from torchpic.options.checks import bad_option, check_concavity, check_number
from torchpic.options.terms import check_labels


class PICPenalty(nn.Module):
    """SCAD, MCP or the lasso at a λ that may be changed between steps.

    Adding its value to a loss gives no exact zeros. Hand it to ``ProximalGradient`` or
    ``ProximalAdamW`` instead.

    Args:
        lam: λ, as from ``lambda_pdb``.
        kind: ``"scad"``, ``"mcp"`` or ``"lasso"``.
        concavity: SCAD's a (3.7 by default) or MCP's γ (3).
        groups: A label for each coefficient, along the last axis. Those with one label enter or
            leave together, under the weight that ``fit`` gives a group of their number. For
            ``lambda_pdb(groups=...)`` to hold, each group's columns must be orthonormal.

    >>> PICPenalty(0.5, "lasso").prox(torch.tensor([0.3, -2.0]), step=1.0)
    tensor([ 0.0000, -1.5000])
    """

    def __init__(
        self,
        lam: float,
        kind: str = "scad",
        concavity: float | None = None,
        groups: Sequence[str | int | None] | Tensor | None = None,
    ) -> None:
        super().__init__()
        self._concavity = check_concavity(kind, concavity)
        self._shape = Penalty.named(kind, self._concavity)
        self._kind = kind
        self.lam = lam
        self._groups = None if groups is None else _group_codes(groups)
        if self._groups is not None:
            self._codes = torch.tensor(self._groups, device="cpu")
            widths = self._codes.bincount()
            single, weights = width_weights(1 / len(widths), widths)
            self._weights, self._widths = (weights / single)[self._codes], widths[self._codes]

    @property
    def groups(self) -> list[int] | None:
        """Each coefficient's group, numbered from 0, if there are groups."""
        return self._groups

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
        size = self._norms(_at_least_float32(beta))
        # λ is made a tensor, so that changing it does not make torch.compile compile again.
        lam = size.new_ones(()) * self.lam
        if self._groups is None:
            return self._shape.height(size, lam).sum()
        heights = self._shape.height(size, lam * self._weights.to(size))
        return (heights / self._widths.to(size)).sum()

    def slope(self, beta: Tensor) -> Tensor:
        """Return the derivative in each coefficient's size, or its group's, which is λ at zero."""
        size = self._norms(_at_least_float32(beta))
        weights = 1.0 if self._groups is None else self._weights.to(size)
        return self._shape.slope(size, self.lam * weights)

    def prox(self, beta: Tensor, step: float) -> Tensor:
        """Return the global minimiser of ``|b - beta|² / 2 + step · penalty(b)``, at any step."""
        step = check_number("step", step, 0, low_allowed=True)
        point = _at_least_float32(beta)
        if self._groups is None:
            return (point.sign() * self._shape.shrunk(point.abs(), step, self.lam)).to(beta.dtype)
        size = self._norms(point) / self._weights.to(point)
        kept = self._shape.shrunk(size, step, self.lam) / size.where(size > 0, 1.0)
        return (point * kept).to(beta.dtype)

    def _group_means(self, values: Tensor) -> Tensor:
        """Return, for each value, the mean in its group."""
        if self._groups is None:
            return values
        if values.shape[-1:] != self._codes.shape:
            raise InputError(
                "wrong_length",
                f"groups has {len(self._groups):,} labels, but the coefficients have the shape "
                f"{tuple(values.shape)}. Give one label for each place along the last axis.",
                argument="groups",
            )
        codes = self._codes.to(values.device)
        sums = torch.zeros_like(values).index_add(-1, codes, values)
        return sums[..., codes] / self._widths.to(values)

    def _norms(self, beta: Tensor) -> Tensor:
        if self._groups is None:
            return beta.abs()
        squares = self._group_means(beta.square()) * self._widths.to(beta)
        # The root of 0 would have an infinite gradient.
        return squares.where(squares > 0, 1.0).sqrt() * (squares > 0)

    def _soft_threshold_(self, beta: Tensor, threshold: Tensor) -> None:
        """Shrink each coefficient, or its group, toward zero by the threshold."""
        if self._groups is None:
            beta.sub_(beta.clamp(-threshold, threshold))
        else:
            beta.mul_((1 - threshold / self._norms(beta)).nan_to_num_(0.0).clamp_(min=0))


class GroupwiseOptimizer(torch.optim.Optimizer, ABC):
    """An optimizer that steps one group of parameters after another."""

    def step(self, closure: Callable[[], float] | None = None) -> Any:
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
            raise bad_option("penalty", penalty, ". Give a PICPenalty, such as PICPenalty(lam).")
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


def _group_codes(groups: Any) -> list[int]:
    if not isinstance(labels := check_labels("groups", groups), list) or not labels:
        raise bad_option("groups", groups, ". Give a label for each coefficient.")
    codes: dict[object, int] = {}
    # A coefficient without a label is a group by itself.
    keys = ((at,) if label is None else str(label) for at, label in enumerate(labels))
    return [codes.setdefault(label, len(codes)) for label in keys]


def _at_least_float32(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))
