"""A quasi-Newton descent (BFGS) for a batch of small smooth problems."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core import quadratic

# From points (rows, k) to their values (rows,) and gradients (rows, k).
Objective = Callable[[Tensor], tuple[Tensor, Tensor]]

_MOST_STEPS = 300
# A step must gain this share of what its slope promised, give or take the value's rounding.
_ENOUGH = 1e-4
_ROUNDING = 1e-13
# Rounding can keep a problem from its tolerance. Its steps then shrink to this length, and it is
# done if a full step promises less than the second figure.
_SHORTEST = 1e-9
_NEAR_ENOUGH = 1e-6
# Through any one column, a step moves the log-hazards apart by at most this, plus the second figure
# times how far apart that column has them already.
_REACH, _GROWTH = 5.0, 0.5


class Descent(NamedTuple):
    """Where each problem ended, its value there, and whether that is a minimum."""

    point: Tensor
    value: Tensor
    is_done: Tensor


def inverse_on(curvature: Tensor, free: Tensor) -> Tensor:
    """Invert each matrix's ``free`` part, and put 0 elsewhere. NaN if it is not definite."""
    factor, is_definite = quadratic.inverse_factor(quadratic.restricted(curvature, free))
    factor = factor * free.unsqueeze(-2)
    return (factor.mT @ factor).where(is_definite[..., None, None], torch.nan)


def descend(
    objective_of: Callable[[Tensor], Objective],
    start: Tensor,
    inverse: Tensor,
    tol: float,
    ranges: Tensor | None = None,
) -> Descent:
    """Minimise each problem. Its steps do not depend on the others in the batch.

    Args:
        objective_of: Gives the objective of the problems at some positions.
        start: ``(batch, k)``.
        inverse: A guess at the inverse Hessian. A coefficient whose row is 0 stays as it starts.
        tol: A problem is done once a full step promises to gain less than this.
        ranges: Those of the coefficients' columns, by which to limit the steps. For a rare feature
            a full step can land so far out that its information is lost to rounding.
    """
    rows = torch.arange(len(start), device=start.device)
    objective, point = objective_of(rows), start
    value, gradient = objective(point)
    ended = Descent(start.clone(), value.clone(), torch.zeros_like(rows, dtype=torch.bool))
    length = torch.ones_like(value)
    for steps in range(_MOST_STEPS + 1):
        uphill = (gradient.unsqueeze(1) @ inverse).squeeze(1)
        promise = (uphill * gradient).sum(dim=-1)
        is_going = (promise > 2 * tol) & (length > _SHORTEST)
        going = int(is_going.sum()) * (steps < _MOST_STEPS)
        # Finished problems idle until they are a third of all, since dropping them costs copies.
        if 3 * going <= 2 * len(rows):
            is_done = promise <= 2 * max(tol, _NEAR_ENOUGH)
            for whole, part in zip(ended, (point, value, is_done), strict=True):
                whole[rows] = part
            if not going:
                break
            kept = is_going.nonzero().squeeze(-1)
            state = rows, point, value, gradient, inverse, length, uphill, promise, is_going
            rows, point, value, gradient, inverse, length, uphill, promise, is_going = (
                part[kept] for part in state
            )
            objective = objective_of(rows)
        share = length
        if ranges is not None:
            reach = _REACH / ranges[rows] + _GROWTH * point.abs()
            share = length * (reach / uphill.abs()).amin(dim=-1).clamp_(max=1)
        move = (uphill * -share.unsqueeze(-1)).where(is_going.unsqueeze(-1), 0.0)
        new_value, new_gradient = objective(point + move)
        is_kept = new_value <= value - _ENOUGH * share * promise + _ROUNDING * value.abs()
        taken = (is_kept & is_going).unsqueeze(-1)
        inverse = _updated(inverse, move, (new_gradient - gradient).where(taken, 0.0))
        point, gradient = (point + move).where(taken, point), new_gradient.where(taken, gradient)
        value = new_value.where(taken.squeeze(-1), value)
        length = (length / 4).masked_fill_(is_kept, 1.0)
    return ended


def _updated(inverse: Tensor, move: Tensor, change: Tensor) -> Tensor:
    """Make the inverse Hessian map the gradient's change to the move, if the value bent upward."""
    bend = (move * change).sum(dim=-1, keepdim=True)
    along = (move / bend).where(bend > 0, 0.0)
    mapped = (change.unsqueeze(1) @ inverse).squeeze(1)
    other = along * ((mapped * change).sum(dim=-1, keepdim=True) + bend) / 2 - mapped
    return inverse.baddbmm(torch.stack([along, other], dim=-1), torch.stack([other, along], dim=1))
