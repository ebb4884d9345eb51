"""The proximal Newton subproblem: a convex quadratic plus a weighted L1 norm, for a batch."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

# A gradient this close to its bound is rounding, and admits no coefficient.
_ADMISSION_SLACK = 1e-11


class Model(NamedTuple):
    """The objective near some coefficients.

    Attributes:
        matrix: Positive definite, ``(batch, k, k)``.
        gradient: ``(batch, k)``, like the rest.
        start: The current coefficients.
        slope: The penalty's slope; 0 leaves a coefficient free to change sign.
        member: False for padding, which stays at 0.
    """

    matrix: Tensor
    gradient: Tensor
    start: Tensor
    slope: Tensor
    member: Tensor


def restricted(matrix: Tensor, kept: Tensor) -> Tensor:
    """Replace the rows and columns that are not ``kept`` by those of the identity."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.where(kept.unsqueeze(-1) & kept.unsqueeze(-2), matrix, identity)


def inverse_factor(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return F with FᵀF the inverse of each matrix, and whether that one is positive definite."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False), failure == 0


def minimise(model: Model, rounds: Tensor) -> Tensor:
    """Minimise ``gradient·d + d·matrix·d / 2 + slope·|start + d|`` and return ``start + d``.

    This is an active-set method. It fixes the signs, solves for the minimum under them, and goes
    as far toward it as pays while clipping at zero. Every round lowers the value. A problem's
    rounds do not depend on the others in the batch.

    Args:
        model: What to minimise.
        rounds: The most rounds for each problem, ``(batch,)``. Each costs one host sync.
    """
    matrix, gradient, start, slope, member = model
    point, penalised = start, slope > 0
    bound = torch.where(member, slope + _ADMISSION_SLACK, torch.inf)
    sign = _signs(point, gradient, bound)
    unfinished = torch.ones_like(member[:, :1])
    for finished in itertools.count(1):
        face = (sign != 0) & unfinished
        pull = torch.addcmul(gradient, slope, sign).mul_(face).neg_()
        move = _solve(restricted(matrix, face), pull)
        crossing = penalised & ((point + move) * sign < 0)
        blocked = crossing.any(dim=-1, keepdim=True)
        next_point, next_gradient = point + move, gradient + _times(matrix, move)
        next_sign = _signs(next_point, next_gradient, bound)
        unfinished = unfinished & (blocked | ((next_sign != 0) & ~face).any(dim=-1, keepdim=True))
        unfinished &= rounds.unsqueeze(-1) > finished
        any_blocked, any_unfinished = torch.stack([blocked.any(), unfinished.any()]).tolist()
        if any_blocked:
            clipped = _best_clipped(matrix, gradient, point, move, pull, slope, crossing)
            next_point = torch.where(blocked, clipped, next_point)
            next_gradient = gradient + _times(matrix, next_point - point)
            # Nothing enters until the smaller face is solved, or the method could zigzag.
            next_sign = torch.where(blocked, sign * ~(crossing & (clipped == 0)), next_sign)
        point, gradient, sign = next_point, next_gradient, next_sign
        if not any_unfinished:
            break
    return point


def _signs(point: Tensor, gradient: Tensor, bound: Tensor) -> Tensor:
    return torch.where(point != 0, point, -gradient * (gradient.abs() > bound)).sign_()


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector.unsqueeze(-2)).sum(dim=-1)


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    factor, failure = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(factor, vector.unsqueeze(-1), upper=False)
    solved = torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(-1)
    # Should rounding spoil the factor, the gradient still leads downhill.
    return torch.where(failure.unsqueeze(-1) == 0, solved, vector)


def _best_clipped(
    matrix: Tensor,
    gradient: Tensor,
    point: Tensor,
    move: Tensor,
    pull: Tensor,
    slope: Tensor,
    crossing: Tensor,
) -> Tensor:
    """Try a few lengths of the move, each clipped at zero, and return the best point."""
    move = move * ~(crossing & (point == 0))
    zero_at = torch.where(crossing & (point != 0), -point / move, torch.inf)
    # The minimum along the move, cut at the first clipping, is sure to descend.
    exact = (pull * move).sum(-1, keepdim=True) / (_times(matrix, move) * move).sum(
        -1, keepdim=True
    )
    safe = torch.minimum(exact.nan_to_num_(0.0).clamp_(0, 1), zero_at.amin(dim=-1, keepdim=True))
    halvings = 0.5 ** torch.arange(3, dtype=point.dtype, device=point.device)
    lengths = torch.cat([halvings.expand(len(point), -1), safe], dim=-1).unsqueeze(-1)
    point = point.unsqueeze(1)
    tried = torch.where(lengths >= zero_at.unsqueeze(1), 0.0, point + lengths * move.unsqueeze(1))
    change = tried - point
    value = change * torch.baddbmm(gradient.unsqueeze(1), change, matrix, alpha=0.5)
    value += slope.unsqueeze(1) * (tried.abs() - point.abs())
    best = value.sum(dim=-1, keepdim=True).argmin(dim=1, keepdim=True)
    return tried.gather(1, best.expand_as(point)).squeeze(1)
