"""The square root of the Cox loss, as a module."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpic.core import likelihood
from torchpic.core.risksets import RiskSets
from torchpic.inputs import vectors as checks
from torchpic.inputs.features import ArrayLike
from torchpic.options.checks import TIES, check_choice


@dataclass(frozen=True)
class RankedOutcomes:
    """What ``SqrtCoxLoss.risk_sets`` returns. Its contents are private."""

    risk: RiskSets
    ties: str


class SqrtCoxLoss(nn.Module):
    """The root of the negative log partial likelihood over the number of subjects.

    With weights the divisor is their sum. A loss of 0 or less, as with no events or one subject,
    gives 0 and a zero gradient. The work is done in float64, and the result is float64 for
    float64 scores and float32 otherwise.

    Args:
        ties: ``"breslow"`` or ``"efron"``.

    >>> loss = SqrtCoxLoss()
    >>> event, time = torch.tensor([1, 1, 0]), torch.tensor([2, 5, 7])
    >>> round(loss(torch.zeros(3), event, time).item(), 4)  # √(log 6 / 3)
    0.7728
    >>> risk_sets = loss.risk_sets(event, time)  # ranked once, for many calls
    >>> round(loss(torch.zeros(3), risk_sets).item(), 4)
    0.7728
    """

    def __init__(self, ties: str = "breslow") -> None:
        super().__init__()
        self.ties = check_choice("ties", ties, TIES)

    def extra_repr(self) -> str:
        return f"ties={self.ties!r}"

    def forward(
        self,
        log_hz: Tensor,
        event: ArrayLike,
        time: ArrayLike = None,
        strata: ArrayLike = None,
        weight: ArrayLike = None,
        entry: ArrayLike = None,
    ) -> Tensor:
        """Return the loss.

        Args:
            log_hz: Log-hazards, ``(n,)`` or ``(n, 1)``.
            event: Booleans or 0/1; or, in place of all the outcomes, what ``risk_sets`` made.
            time: Integers or floats. Only their order matters.
            strata: Labels. Risk sets stay inside a stratum.
            weight: Case weights, as in R's ``coxph``.
            entry: Late entry. A subject is at risk when ``entry < t <= time``.
        """
        return self._loss(log_hz, (event, time, strata, weight, entry), root=True)

    def mean_loss(
        self,
        log_hz: Tensor,
        event: ArrayLike,
        time: ArrayLike = None,
        strata: ArrayLike = None,
        weight: ArrayLike = None,
        entry: ArrayLike = None,
    ) -> Tensor:
        """Return the loss without the root; the arguments are those of ``forward``."""
        return self._loss(log_hz, (event, time, strata, weight, entry), root=False)

    def risk_sets(
        self,
        event: ArrayLike,
        time: ArrayLike,
        strata: ArrayLike = None,
        weight: ArrayLike = None,
        entry: ArrayLike = None,
        device: torch.device | str | None = None,
    ) -> RankedOutcomes:
        """Check and rank outcomes once, on ``device`` or else on that of ``time``."""
        if time is None:
            raise ValueError("time is missing. Give event and time, or what risk_sets() made.")
        if device is None:
            device = time.device if isinstance(time, Tensor) else "cpu"
        target = _float64_device(torch.device(device))
        length = len(time)
        if not length:
            raise ValueError("time is empty. Give at least one subject.")

        def vector(name: str, values: ArrayLike) -> checks.Array:
            return checks.as_vector(name, values, length, of="time")

        def batch(values: checks.Array | None) -> Tensor | None:
            return None if values is None else torch.from_numpy(values[None].copy()).to(target)

        time = checks.check_numbers("time", vector("time", time))
        if entry is not None:
            entry, time = checks.check_entry(vector("entry", entry), time)
        if strata is not None:
            strata, _ = checks.code_strata(vector("strata", strata))
        if weight is not None:
            weight = checks.check_weights(vector("weight", weight))
        event = checks.check_events(vector("event", event))
        # The times are on the host for their checks, and NumPy sorts them several times faster.
        order = np.argsort(time)[::-1]
        # Without tied events Efron's rule is Breslow's, which is cheaper.
        efron = self.ties == "efron" and not np.diff(time[order[event[order]]]).all()
        risk = RiskSets.build(
            torch.from_numpy(event[None].copy()).to(target),
            torch.from_numpy(time[None]).to(target),
            strata=batch(strata),
            weight=batch(weight),
            entry=batch(entry),
            efron=efron,
            order=batch(order),
        )
        return RankedOutcomes(risk, self.ties)

    def _loss(self, log_hz: Tensor, outcomes: tuple[ArrayLike, ...], root: bool) -> Tensor:
        ranked = outcomes[0]
        if not isinstance(ranked, RankedOutcomes):
            ranked = self.risk_sets(*outcomes, device=log_hz.device)  # type: ignore[misc]
        elif any(part is not None for part in outcomes[1:]):
            raise ValueError("Risk sets hold all the outcomes. Give nothing after them.")
        elif ranked.ties != self.ties:
            raise ValueError(
                f"These risk sets were built for ties={ranked.ties!r}, not {self.ties!r}. "
                "Build them with this loss's risk_sets()."
            )
        risk = ranked.risk
        length = risk.order.shape[1]
        if log_hz.shape not in ((length,), (length, 1)):
            raise ValueError(
                f"log_hz has the shape {tuple(log_hz.shape)}, but there are {length} outcomes. "
                "Give one score a subject, as (n,) or (n, 1)."
            )
        loss: Tensor = _CoxLoss.apply(log_hz, risk, root)  # type: ignore[no-untyped-call]
        return loss


def _float64_device(device: torch.device) -> torch.device:
    return torch.device("cpu") if device.type == "mps" else device


def _sorted_scores(values: Tensor, risk: RiskSets) -> Tensor:
    return risk.sort(values.reshape(1, -1).to(risk.order.device).double())


class _CoxLoss(torch.autograd.Function):
    """The gradient is the residuals, so autograd need not walk through the running sums."""

    @staticmethod
    def forward(context: Any, log_hz: Tensor, risk: RiskSets, root: bool) -> Tensor:
        at = likelihood.evaluate(risk, _sorted_scores(log_hz, risk))
        loss, total = torch.cat([at.loss, risk.total]).tolist()
        if not math.isfinite(loss):
            checks.check_numbers("log_hz", checks.to_array(log_hz).ravel())
        if not total or (root and loss <= 0):
            loss, slope = 0.0, 0.0
        else:
            loss = math.sqrt(loss) if root else loss
            slope = -1 / (2 * loss * total if root else total)
        gradient = risk.unsort(likelihood.residuals(risk, at).mul_(slope))
        context.save_for_backward(log_hz)
        context.parts = risk, at, gradient, slope, 1 / loss if root and loss else 0.0
        return log_hz.new_full((), loss, dtype=torch.promote_types(log_hz.dtype, torch.float32))

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        (log_hz,) = context.saved_tensors
        if torch.is_grad_enabled():
            gradient = _CoxGradient.apply(log_hz, context.parts)  # type: ignore[no-untyped-call]
        else:
            gradient = context.parts[2].view_as(log_hz).to(upstream)
        return (gradient * upstream).to(log_hz.dtype), None, None


class _CoxGradient(torch.autograd.Function):
    """The gradient as a function of the scores, for second derivatives."""

    @staticmethod
    def forward(context: Any, log_hz: Tensor, parts: tuple[Any, ...]) -> Tensor:
        context.parts = parts
        dtype = torch.promote_types(log_hz.dtype, torch.float32)
        gradient: Tensor = parts[2].view_as(log_hz).to(log_hz.device, dtype, copy=True)
        return gradient

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None]:
        risk, at, gradient, slope, inverse_root = context.parts
        direction = _sorted_scores(upstream, risk)
        curved = likelihood.hessian_product(risk, at, direction.unsqueeze(1))[:, 0] * -slope
        curved = risk.unsort(curved)
        curved -= gradient * (gradient * risk.unsort(direction)).sum() * inverse_root
        return curved.view_as(upstream).to(upstream), None
