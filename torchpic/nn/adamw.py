"""AdamW that applies the penalty by proximal steps."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw
from torch.optim.optimizer import ParamsT, StateDict

from torchpic.messages import InputError, nearest_hint
from torchpic.nn.penalty import GroupwiseOptimizer, PICPenalty
from torchpic.options.checks import bad_option, check_flag, check_number

# At a minimum an unshrunk coefficient's gradient is 0, so Adam's step size would grow until the
# penalty threw it out. So the divisor of the step is kept above this share of λ.
_LEAST_METRIC = 0.1
_HALF = (torch.float16, torch.bfloat16)

Group = dict[str, Any]


class ProximalAdamW(GroupwiseOptimizer):
    """AdamW for backbone and head together, with exact zeros in the groups that have a penalty.

    Backpropagate the loss alone. A group without a ``"penalty"`` takes ``torch.optim.AdamW``'s
    steps. In a group with one, each coefficient takes Adam's step and is then shrunk towards
    zero by the penalty's slope times its own step size. So the fixed points are those of PIC, at
    any learning rate. Half-precision parameters are stepped in a float32 copy.

    Args:
        params: Parameters, or groups of them. A group may set each option below, and a
            ``"penalty"``: a ``PICPenalty``, whose ``lam`` is read at every step.
        lr: The learning rate.
        betas: Decay of the running means of the gradient and of its square.
        eps: Added to the root of the latter.
        weight_decay: For the groups without a penalty. One with a penalty has none unless it
            sets its own, which moves its fixed points.
        amsgrad: Use the largest mean square so far.

    >>> head = torch.nn.Parameter(torch.zeros(2))
    >>> optimizer = ProximalAdamW([{"params": [head], "penalty": PICPenalty(0.5)}], lr=0.1)
    >>> head.grad = torch.tensor([-0.4, -1.0])
    >>> optimizer.step()
    >>> head.data
    tensor([0.0000, 0.0500])
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
    ) -> None:
        options = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        super().__init__(params, options | {"amsgrad": amsgrad, "penalty": None})

    def add_param_group(self, param_group: Group) -> None:
        """Check a group's options, and add it."""
        if param_group.get("penalty") is not None:
            param_group.setdefault("weight_decay", 0.0)
        _check_group(self.defaults | param_group)
        super().add_param_group(param_group)

    def _step_group(self, group: Group) -> None:
        parameters = [parameter for parameter in group["params"] if parameter.grad is not None]
        if any(parameter.grad.is_sparse for parameter in parameters):
            raise InputError("sparse_gradient", "ProximalAdamW takes no sparse gradients.")
        states, weights, gradients = [], [], []
        for parameter in parameters:
            states.append(self._state_of(parameter, group))
            weights.append(states[-1].get("exact", parameter))
            gradients.append(parameter.grad.to(weights[-1].dtype))
        if group["penalty"] is None:
            _plain_step(weights, gradients, states, group)
        else:
            for weight, gradient, state in zip(weights, gradients, states, strict=True):
                _proximal_step(weight, gradient, state, group)
        for parameter, weight in zip(parameters, weights, strict=True):
            if weight is not parameter:
                parameter.copy_(weight)

    def _state_of(self, parameter: Tensor, group: Group) -> dict[str, Tensor]:
        state: dict[str, Tensor] = self.state[parameter]
        if parameter.dtype in _HALF:
            # Where something else has changed the parameter, the float32 copy takes the new value.
            exact = state.get("exact", parameter).float()
            state["exact"] = exact.where(exact.to(parameter.dtype) == parameter, parameter)
        if "step" not in state:
            state["step"] = torch.zeros((), dtype=torch.float32, device="cpu")
        for name in ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")[: 2 + group["amsgrad"]]:
            if name not in state:
                state[name] = torch.zeros_like(state.get("exact", parameter))
        return state

    def state_dict(self) -> StateDict:
        """Return the state, with each penalty in plain values for ``weights_only=True``."""
        saved = super().state_dict()
        for group in saved["param_groups"]:
            if (penalty := group["penalty"]) is not None:
                group["penalty"] = _described(penalty)
        return saved

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Restore a state, or one of ``AdamW``. A group's own penalty takes the saved λ."""
        before = [group["penalty"] for group in self.param_groups]
        super().load_state_dict(state_dict)
        groups = zip(self.param_groups, state_dict["param_groups"], before, strict=True)
        for group, saved, penalty in groups:
            group["penalty"] = (
                _restored(saved["penalty"], penalty) if "penalty" in saved else penalty
            )
            # The base class has rounded the state to each parameter's precision.
            for parameter, key in zip(group["params"], saved["params"], strict=True):
                for name, value in state_dict["state"].get(key, {}).items():
                    if parameter.dtype in _HALF and name != "step":
                        exact = value.to(parameter.device, torch.float32, copy=True)
                        self.state[parameter][name] = exact


def _plain_step(
    weights: list[Tensor], gradients: list[Tensor], states: list[dict[str, Tensor]], group: Group
) -> None:
    adamw(
        weights,
        gradients,
        [state["exp_avg"] for state in states],
        [state["exp_avg_sq"] for state in states],
        [state["max_exp_avg_sq"] for state in states if group["amsgrad"]],
        [state["step"] for state in states],
        has_complex=any(weight.is_complex() for weight in weights),
        beta1=group["betas"][0],
        beta2=group["betas"][1],
        maximize=False,
        **{name: group[name] for name in ("lr", "eps", "weight_decay", "amsgrad")},
    )


def _proximal_step(
    weight: Tensor, gradient: Tensor, state: dict[str, Tensor], group: Group
) -> None:
    penalty, (first, second) = group["penalty"], group["betas"]
    steps = float(state["step"].add_(1))
    mean = state["exp_avg"].lerp_(gradient, 1 - first) / (1 - first**steps)
    square = state["exp_avg_sq"].lerp_(gradient.square(), 1 - second)
    if group["amsgrad"]:
        square = state["max_exp_avg_sq"].clamp_(min=square)
    # A group has one step size, or its proximal map would have no closed form.
    square = penalty._group_means(square)
    metric = (square / (1 - second**steps)).sqrt_().clamp_(min=_LEAST_METRIC * penalty.lam)
    step_sizes = group["lr"] / metric.add_(group["eps"])
    # Shrink by the penalty's tangent. SCAD's and MCP's exact proximal maps, at steps this
    # long, would leap from zero to the flat part even where the gradient is within λ.
    threshold = step_sizes * penalty.slope(weight)
    weight.mul_(1 - group["lr"] * group["weight_decay"]).sub_(step_sizes * mean)
    penalty._soft_threshold_(weight, threshold)


def _check_group(group: Group) -> None:
    penalty = group["penalty"]
    if not isinstance(penalty, PICPenalty | None):
        raise bad_option("penalty", penalty, ". Give a PICPenalty, such as PICPenalty(lam).")
    for name, value in group.items():
        if name != "penalty" and (isinstance(value, PICPenalty) or name in ("penalized", "lam")):
            hint = nearest_hint(name, ["penalty"]) or " Give it a 'penalty'."
            text = f"A group has the key {name!r}, which would be ignored.{hint}"
            raise InputError("unknown_option", text, option=name)
    if group.get("maximize"):
        raise bad_option("maximize", True, ", but ProximalAdamW minimises. Negate the objective.")
    for name in ("lr", "eps", "weight_decay"):
        check_number(name, group[name], 0, low_allowed=True)
    if len(group["betas"]) != 2:
        raise bad_option("betas", group["betas"], ", but it must be a pair.")
    for beta in group["betas"]:
        check_number("betas", beta, 0, 1, low_allowed=True)
    check_flag("amsgrad", group["amsgrad"])


def _described(penalty: PICPenalty) -> dict[str, Any]:
    groups = {} if penalty.groups is None else {"groups": penalty.groups}
    return {"lam": penalty.lam, "kind": penalty.kind, "concavity": penalty.concavity, **groups}


def _restored(saved: dict[str, Any] | None, current: PICPenalty | None) -> PICPenalty | None:
    if saved is None:
        return None
    if current is None or _described(current) | {"lam": saved["lam"]} != saved:
        return PICPenalty(**saved)
    current.lam = saved["lam"]  # In place, so that a ramp on the caller's object goes on working.
    return current
