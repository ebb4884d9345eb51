"""The square root of the Cox loss, as a module."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torchpic.core import likelihood
from torchpic.core.backend import float64_device
from torchpic.core.risksets import RiskSets
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array, check_numbers, to_array
from torchpic.messages import InputError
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

    It has derivatives of every order in the scores, and none in the outcomes. It works under
    ``torch.func``, where ``vmap`` may map the outcomes too, and under ``torch.compile``, where
    raw outcomes break the graph and what ``risk_sets`` made does not.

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
            raise InputError(
                "missing_time", "time is missing. Give event and time, or what risk_sets() made."
            )
        if device is None:
            device = time.device if isinstance(time, Tensor) else "cpu"
        rank = partial(_rank, self.ties, torch.device(device))
        given = event, time, strata, weight, entry
        risk = _transforms().ranked(rank, given) if _is_transformed() else rank([given])
        return RankedOutcomes(risk, self.ties)

    def _loss(self, log_hz: Tensor, outcomes: tuple[ArrayLike, ...], root: bool) -> Tensor:
        ranked = outcomes[0]
        if not isinstance(ranked, RankedOutcomes):
            ranked = self.risk_sets(*outcomes, device=log_hz.device)  # type: ignore[misc]
        elif any(part is not None for part in outcomes[1:]):
            raise InputError(
                "outcomes_twice", "Risk sets hold all the outcomes. Give nothing after them."
            )
        elif ranked.ties != self.ties:
            raise InputError(
                "other_ties",
                f"These risk sets were built for ties={ranked.ties!r}, not {self.ties!r}. "
                "Build them with this loss's risk_sets().",
                ties=ranked.ties,
            )
        risk = ranked.risk
        length = risk.order.shape[1]
        if log_hz.shape not in ((length,), (length, 1)):
            raise InputError(
                "wrong_shape",
                f"log_hz has the shape {tuple(log_hz.shape)}, but there are {length} outcomes. "
                "Give one score a subject, as (n,) or (n, 1).",
                argument="log_hz",
                shape=tuple(log_hz.shape),
            )
        if _is_transformed() or forward_ad.unpack_dual(log_hz).tangent is not None:
            return _transformable_loss(log_hz, risk, root)
        loss: Tensor = _EagerLoss.apply(log_hz, risk, root)  # type: ignore[no-untyped-call]
        return loss


def _is_transformed() -> bool:
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def _transforms() -> ModuleType:
    # Imported here, since it loads torch's compiler, which takes seconds.
    from torchpic.nn import transforms

    return transforms


def _rank(ties: str, device: torch.device, problems: Sequence[Sequence[ArrayLike]]) -> RiskSets:
    """Check and rank the outcomes of one problem, or of each that ``vmap`` maps over."""
    checked = [
        Outcomes.check(event, time, strata=strata, weight=weight, entry=entry, signed_times=True)
        for event, time, strata, weight, entry in problems
    ]
    device = float64_device(device)

    def batch(rows: list[Array]) -> Tensor:
        return torch.from_numpy(np.array(rows)).to(device)

    # The times are on the host for their checks, and NumPy sorts them several times faster.
    orders = [outcomes.time.argsort()[::-1] for outcomes in checked]
    # Without tied events Efron's rule is Breslow's, which is cheaper.
    efron = ties == "efron" and not all(
        np.diff(outcomes.time[order[outcomes.event[order]]]).all()
        for outcomes, order in zip(checked, orders, strict=True)
    )
    names = "event", "time", *checked[0].design
    columns = {name: batch([getattr(outcomes, name) for outcomes in checked]) for name in names}
    return RiskSets.build(**columns, efron=efron, order=batch(orders))


def _as_batch(log_hz: Tensor, risk: RiskSets) -> Tensor:
    return log_hz.reshape(1, -1).to(risk.order.device).double()


def _transformable_loss(log_hz: Tensor, risk: RiskSets, root: bool) -> Tensor:
    loss: Tensor = _transforms().mean_loss(_as_batch(log_hz, risk), risk)[0]
    if root:
        # The inner `where` keeps the root's infinite slope at 0 out of the gradient.
        loss = torch.where(loss > 0, torch.where(loss > 0, loss, 1.0).sqrt(), 0.0)
    return loss.to(torch.promote_types(log_hz.dtype, torch.float32)).to(log_hz.device)


class _EagerLoss(torch.autograd.Function):
    """The common case, made fast: the gradient is the residuals, so autograd has nothing to do."""

    @staticmethod
    def forward(context: Any, log_hz: Tensor, risk: RiskSets, root: bool) -> Tensor:
        at = likelihood.evaluate(risk, risk.sort(_as_batch(log_hz, risk)))
        # Without weights the total is known here, which spares a second wait for the device.
        loss, total = at.loss.item(), len(log_hz) if risk.log_weight is None else risk.total.item()
        if not math.isfinite(loss):
            check_numbers("log_hz", to_array(log_hz).ravel())
        if not total or (root and loss <= 0):
            loss, slope = 0.0, 0.0
        else:
            loss = math.sqrt(loss) if root else loss
            slope = -1 / (2 * loss * total if root else total)
        context.gradient = risk.unsort(likelihood.residuals(risk, at).mul_(slope))
        context.save_for_backward(log_hz)
        context.risk, context.root = risk, root
        return log_hz.new_full((), loss, dtype=torch.promote_types(log_hz.dtype, torch.float32))

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        (log_hz,) = context.saved_tensors
        if torch.is_grad_enabled():
            # The gradient is to be differentiated in turn. The view keeps the scores' hooks out,
            # and the copy lets autograd use risk sets that were made in inference mode.
            scores = log_hz.view_as(log_hz)
            loss = _transformable_loss(scores, deepcopy(context.risk), context.root)
            return torch.autograd.grad(loss, scores, upstream, create_graph=True)[0], None, None
        # Autograd casts it to the scores' type.
        return context.gradient.view_as(log_hz).to(upstream) * upstream, None, None
