"""How terms of several widths share α: by the tails of χ², as their scores do in large samples."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# The weights are worked out for this α, whatever the fit's. They then do not change with α, so that
# a p-value is still the least α at which the fit is not empty.
REFERENCE_ALPHA = 0.05
# A search cuts its interval into this many pieces, this many times.
_PIECES, _ROUNDS = 32, 10
# In float64, the χ tail is 0 this far above the root of the degrees of freedom.
_FAR = 40
_NEWTON_STEPS = 5


def width_weights(share: float, widths: Tensor) -> tuple[float, Tensor]:
    """Return the norm that noise passes with this share of α: of one column, and of each width."""
    distinct, which = torch.cat([widths.new_ones(1), widths]).unique(return_inverse=True)
    found = norms_at(distinct.new_tensor(share, dtype=torch.float64), distinct)
    return float(found[0]), found[which[1:]]


def norms_at(shares: Tensor, widths: Tensor) -> Tensor:
    """Return the norms that noise passes with ``(...)`` shares of α, ``(..., widths)``."""
    return chi_quantile(
        *torch.broadcast_tensors(shares.unsqueeze(-1) * REFERENCE_ALPHA, widths.double())
    )


def union_bound(sizes: Tensor, widths: Tensor, weights: Tensor) -> Tensor:
    """Bound the chance that some term's standard normal norm, over its weight, reaches a size.

    The weights are ``(terms,)``, or have a row for each size. An infinite one does not count.
    """
    return _bound_of(widths, weights)(sizes.unsqueeze(-1)).squeeze(-1).view_as(sizes)


def union_level(alpha: float, widths: Tensor, weights: Tensor) -> Tensor:
    """Return the size at which that bound is α, for each row of weights."""
    start = torch.constant_pad_nd(widths.sqrt() / weights, (0, 1)).amax(dim=-1, keepdim=True)
    return _crossing(_bound_of(widths, weights), alpha, start)


def chi_tail(size: Tensor, degrees: Tensor) -> Tensor:
    """Return the chance that ``degrees`` standard normals have at least this norm."""
    tail: Tensor = torch.special.gammaincc(degrees / 2, size.square() / 2)
    return tail


def chi_quantile(tail: Tensor, degrees: Tensor) -> Tensor:
    """Return the norm that ``degrees`` standard normals reach with the chance ``tail``."""
    tail, degrees = torch.broadcast_tensors(tail, degrees)
    size: Tensor = -torch.special.ndtri(tail / 2)
    if (degrees == 1).all():
        return size
    # The log of the tail is concave and this start is too high, so Newton's steps cannot overshoot.
    size = degrees.sqrt() + (-2 * tail.log()).sqrt()
    log_constant = (degrees / 2 - 1) * math.log(2) + (degrees / 2).lgamma()
    for _ in range(_NEWTON_STEPS):
        log_tail = chi_tail(size, degrees).log()
        log_density = (degrees - 1) * size.log() - size.square() / 2 - log_constant
        size = size + (log_tail - tail.log()) * (log_tail - log_density).exp()
    return size


def _bound_of(widths: Tensor, weights: Tensor) -> Callable[[Tensor], Tensor]:
    """Return ``union_bound`` as a function of ``(..., k)`` sizes. It counts alike terms at once."""
    weights, order = weights.sort(dim=-1, stable=True)
    can_enter = weights.isfinite()
    weights, degrees = weights.where(can_enter, 1.0), widths[order].double().where(can_enter, 1.0)
    is_new = (weights != weights.roll(1, -1)) | (degrees != degrees.roll(1, -1))
    run = is_new.cumsum(dim=-1)
    ones = weights.new_ones(*run.shape[:-1], 1 + int(is_new.sum(dim=-1).amax()))
    counts = torch.zeros_like(ones).scatter_add_(-1, run, can_enter.double()).unsqueeze(-2)
    weights, degrees = (ones.scatter(-1, run, each).unsqueeze(-2) for each in (weights, degrees))

    def bound(sizes: Tensor) -> Tensor:
        return (chi_tail(sizes.unsqueeze(-1) * weights, degrees) * counts).sum(dim=-1).clamp_(max=1)

    return bound


def _crossing(falling: Callable[[Tensor], Tensor], level: float, typical: Tensor) -> Tensor:
    """Return where each function falls to the level, ``(...)`` for typical sizes ``(..., 1)``."""
    low, step = torch.zeros_like(typical), typical + _FAR
    grid = torch.arange(1, _PIECES, dtype=typical.dtype, device=typical.device)
    for _ in range(_ROUNDS):
        step = step / _PIECES
        low = low + step * (falling(low + step * grid) > level).sum(dim=-1, keepdim=True)
    return (low + step).squeeze(-1)
