"""The Cox loss in a form that ``torch.func`` and ``torch.compile`` can transform.

The likelihood works in place and branches on its data, so it runs inside two opaque operators.
Let d be the scores less their detached copy, which is 0 but carries the derivatives, and P the
events' shares of risk at that copy. Moving the scores by d raises the log risk sums by exactly
log(P exp(d)). That is made of ordinary operations and one linear map, so torch finds every
derivative, in any mode and of any order.
"""

from collections.abc import Callable, Sequence
from dataclasses import MISSING, fields
from typing import Any

import torch
from torch import Tensor

from torchpic.core import likelihood
from torchpic.core.intervals import Intervals
from torchpic.core.risksets import RiskSets
from torchpic.inputs.vectors import check_numbers, to_array
from torchpic.messages import InputError

# Risk sets as an operator takes them: tensors that all begin with the batch.
Parts = Sequence[Any]

_NAMES = [f.name for f in fields(RiskSets) if f.default is MISSING and f.name != "at_risk"]
_PARTS = ", ".join(f"Tensor? {name}" for name in [*_NAMES, "pieces", "cells"])


def mean_loss(log_hz: Tensor, risk: RiskSets) -> Tensor:
    """Return the loss at float64 scores, ``(1, n)`` and in input order, as ``(1,)``."""
    loss: Tensor = _mean_loss(log_hz, *_to_parts(risk))
    return loss


@torch.compiler.disable  # type: ignore[untyped-decorator]
def ranked(rank: Callable[[list[Parts]], RiskSets], outcomes: Parts) -> RiskSets:
    """Call ``rank`` on the plain values beneath any transform, a problem for each of ``vmap``'s."""
    detached = [part.detach() if isinstance(part, Tensor) else part for part in outcomes]
    return _from_parts(_Rank.apply(rank, 1, *detached))  # type: ignore[no-untyped-call]


def _to_parts(risk: RiskSets) -> Parts:
    spans, parts = risk.at_risk, [getattr(risk, name) for name in _NAMES]
    if spans is None:
        return [*parts, None, None]
    return [*parts, spans.pieces, spans.cells.expand(len(spans.pieces), -1, -1)]


def _from_parts(parts: Parts) -> RiskSets:
    *named, pieces, cells = parts
    at_risk = None if pieces is None else Intervals(pieces, cells[0])
    return RiskSets(**dict(zip(_NAMES, named, strict=True)), at_risk=at_risk)


# Dynamo cannot look into a Function that has a forward-mode rule.
@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _mean_loss(log_hz: Tensor, *parts: Any) -> Tensor:
    risk = _from_parts(parts)
    loss, expected, log_risk, log_sum = _evaluate(log_hz.detach(), *parts)
    move = risk.sort(log_hz - log_hz.detach())
    growth = move.expm1()
    mean = _Means.apply(False, growth, log_risk, log_sum, *parts)  # type: ignore[no-untyped-call]
    # The linear part of the logarithm is written apart, so that a gradient needs no sum with P.
    rise = expected * growth - risk.event_weight * move + risk.term_weight * (mean.log1p() - mean)
    moved: Tensor = loss + rise.sum(dim=-1) / torch.where(risk.total > 0, risk.total, 1.0)
    return moved


@torch.library.custom_op(
    "torchpic::evaluate",
    mutates_args=(),
    schema=f"(Tensor log_hz, {_PARTS}) -> (Tensor, Tensor, Tensor, Tensor)",
)
def _evaluate(log_hz: Tensor, *parts: Any) -> tuple[Tensor, ...]:
    risk = _from_parts(parts)
    at = likelihood.evaluate(risk, risk.sort(log_hz))
    if not at.loss.isfinite().all():
        for scores in to_array(log_hz):
            check_numbers("log_hz", scores)
    outputs = torch.where(risk.total > 0, at.loss, 0.0), at.expected, at.log_risk, at.log_sum
    return tuple(output.contiguous() for output in outputs)


@_evaluate.register_fake
def _(log_hz: Tensor, *parts: Any) -> tuple[Tensor, ...]:
    return log_hz.new_empty(log_hz.shape[:1]), *(log_hz.new_empty(log_hz.shape) for _ in range(3))


@torch.library.custom_op(
    "torchpic::risk_set_means",
    mutates_args=(),
    schema=f"(bool transposed, Tensor values, Tensor log_risk, Tensor log_sum, {_PARTS}) -> Tensor",
)
def _means(
    transposed: bool, values: Tensor, log_risk: Tensor, log_sum: Tensor, *parts: Any
) -> Tensor:
    if not values.any():
        return values.new_zeros(values.shape)
    # The means need only `log_risk` and `log_sum`, so the other fields are left empty.
    risk, unread = _from_parts(parts), values.new_empty(0)
    at = likelihood.Likelihood(unread, unread, log_risk, log_sum, unread)
    if (span := float(likelihood.log_span(risk, at).max())) >= likelihood.MAX_LOG_SPAN:
        raise InputError(
            "scores_too_far_apart",
            f"log_hz spans at least {span:,.0f}, too far for float64 to hold the loss's second "
            "derivatives or its forward-mode ones. Scale the scores down.",
            span=span,
        )
    multiply = likelihood.share_out if transposed else likelihood.risk_set_means
    return multiply(risk, at, values.unsqueeze(1)).squeeze(1).contiguous()


@_means.register_fake
def _(transposed: bool, values: Tensor, *parts: Any) -> Tensor:
    return values.new_empty(values.shape)


def _mapped_first(size: int, dims: Sequence[Any], arguments: Parts) -> list[Any]:
    """Give every tensor ``vmap``'s axis, in front."""

    def mapped(value: Tensor, dim: int | None) -> Tensor:
        return value.expand(size, *value.shape) if dim is None else value.movedim(dim, 0)

    pairs = zip(arguments, dims, strict=True)
    return [mapped(value, dim) if isinstance(value, Tensor) else value for value, dim in pairs]


def _as_one_batch(operator: Callable[..., Any]) -> Callable[..., Any]:
    """Make the ``vmap`` rule of an operator that takes a batch anyway."""

    def rule(info: Any, dims: Sequence[Any], *arguments: Any) -> tuple[Any, int]:
        mapped = _mapped_first(info.batch_size, dims, arguments)
        out = operator(*(arg.flatten(0, 1) if isinstance(arg, Tensor) else arg for arg in mapped))
        if isinstance(out, Tensor):
            return out.unflatten(0, (info.batch_size, -1)), 0
        return tuple(part.unflatten(0, (info.batch_size, -1)) for part in out), 0

    return rule


_evaluate.register_vmap(_as_one_batch(_evaluate))
_means.register_vmap(_as_one_batch(_means))


class _Means(torch.autograd.Function):
    """P, or its transpose. A linear map is its own derivative."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> Any:
        return _means(*inputs)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.transposed, _, *fixed = inputs
        context.save_for_backward(*fixed)
        context.save_for_forward(*fixed)

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Any, ...]:
        fixed = context.saved_tensors
        pulled = _Means.apply(not context.transposed, upstream, *fixed)  # type: ignore[no-untyped-call]
        return None, pulled, *[None] * len(fixed)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Any:
        # Nothing but `apply` may stand here: an outer forward mode does not see other operations.
        return _Means.apply(context.transposed, tangents[1], *context.saved_tensors)  # type: ignore[no-untyped-call]


class _Rank(torch.autograd.Function):
    """Outcomes are checked in NumPy, and only inside a Function are a transform's tensors plain."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Any, ...]:
        rank, count, *outcomes = inputs

        def each(values: Any) -> Any:
            return values if count > 1 and isinstance(values, Tensor) else [values] * count

        return tuple(_to_parts(rank([*zip(*map(each, outcomes), strict=True)])))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], *inputs: Any) -> tuple[Any, Any]:
        rank, count, *outcomes = _mapped_first(info.batch_size, dims, inputs)
        total = count * info.batch_size

        def merged(values: Tensor) -> Tensor:
            # As in `forward`, a single problem has no leading axis.
            values = values.flatten(0, 1) if count > 1 else values
            return values if total > 1 else values[0]

        outcomes = [merged(part) if isinstance(part, Tensor) else part for part in outcomes]
        parts = _Rank.apply(rank, total, *outcomes)  # type: ignore[no-untyped-call]
        shape = info.batch_size, count
        return tuple(None if part is None else part.unflatten(0, shape) for part in parts), 0
