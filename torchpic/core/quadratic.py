"""The proximal Newton subproblem: a convex quadratic plus weighted norms, for a batch."""

from typing import NamedTuple

import torch
from torch import Tensor

# A coefficient enters only if its gradient passes the slope by more than this, which is rounding.
ADMISSION_SLACK = 1e-11
# The step lengths that are tried.
_LENGTHS = ((1.0,), (0.5,), (0.25,))


class Quadratic(NamedTuple):
    """A quadratic model of the objective near some coefficients.

    Attributes:
        matrix: Positive definite, ``(batch, k, k)``.
        gradient: ``(batch, k)``, like the rest.
        start: The current coefficients.
        slope: The penalty's slope; 0 leaves a coefficient free to change sign.
        member: False for padding, which has no gradient and no bearing on the rest.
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


def minimise(model: Quadratic, rounds: int) -> Tensor:
    """Minimise ``gradient·d + d·matrix·d / 2 + slope·|start + d|`` and return ``start + d``.

    This is an active-set method. It fixes the signs, solves for the minimum under them, and goes
    toward it, stopping any coefficient at zero that would change sign. Every round lowers the
    value, and a problem that is solved stays where it is. The *face* is the coefficients that may
    move in a round.

    Args:
        model: What to minimise.
        rounds: The most rounds. Each costs a host sync or two.
    """
    matrix, gradient, point, slope, _ = model
    bound, floor = slope + ADMISSION_SLACK, -slope
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    pressure = _pressure(point, gradient)
    balanced = pressure.clamp(floor, slope)
    for _ in range(rounds):
        face = pressure.abs() > bound
        uphill = (gradient - balanced).mul_(face)
        on_face = torch.where(face.unsqueeze(-1) & face.unsqueeze(-2), matrix, identity)
        back = _solve(on_face, uphill)
        next_point, next_gradient = point - back, _less_product(gradient, matrix, back)
        next_pressure = _pressure(next_point, next_gradient)
        next_balanced = next_pressure.clamp(floor, slope)
        if float(next_gradient.dist(next_balanced, torch.inf)) <= ADMISSION_SLACK:
            return next_point
        crossing = next_point * balanced > 0
        blocked = crossing.any(dim=-1, keepdim=True)
        if any(blocked.flatten().tolist()):
            clipped = _best_clipped(matrix, gradient, point, back, uphill, slope, crossing)
            next_point = torch.where(blocked, clipped, next_point)
            next_gradient = _less_product(gradient, matrix, point - next_point)
            # Nothing enters until the smaller face is solved, or the method could zigzag.
            smaller = pressure.masked_fill_(crossing.logical_and_(clipped == 0), 0.0)
            next_pressure = torch.where(blocked, smaller, next_pressure)
            next_balanced = next_pressure.clamp(floor, slope)
        point, gradient = next_point, next_gradient
        pressure, balanced = next_pressure, next_balanced
    return point


def _pressure(point: Tensor, gradient: Tensor) -> Tensor:
    """Return the gradient where a coefficient is 0, and elsewhere a huge number of the other sign.

    Clamped to plus or minus the slope, that is the part of the gradient which the penalty balances.
    """
    return torch.sub(gradient, point, alpha=1e300)


def _less_product(start: Tensor, matrix: Tensor, vector: Tensor) -> Tensor:
    return start.unsqueeze(1).baddbmm(vector.unsqueeze(1), matrix, alpha=-1).squeeze(1)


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
    back: Tensor,
    uphill: Tensor,
    slope: Tensor,
    crossing: Tensor,
) -> Tensor:
    """Try a few lengths of the step ``-back``, each clipped at zero, and return the best point."""
    zero_at = (point / back).masked_fill_(~crossing, torch.inf)
    # A coefficient at zero that would move the wrong way stays there, and does not limit the step.
    stays = zero_at == 0
    back, point = back.masked_fill(stays, 0.0).unsqueeze(1), point.unsqueeze(1)
    first = zero_at.masked_fill(stays, torch.inf).amin(dim=-1).view(-1, 1, 1)
    # The minimum along the move, cut at the first clipping, is sure to descend.
    exact = back.bmm(uphill.unsqueeze(-1)).div_(back.bmm(matrix).bmm(back.mT))
    safe = exact.nan_to_num_(0.0).clamp_(0, 1).minimum(first)
    lengths = torch.cat([safe.new_tensor(_LENGTHS).expand(len(safe), -1, -1), safe], dim=1)
    tried = point.addcmul(lengths, back, value=-1).masked_fill_(lengths >= zero_at.unsqueeze(1), 0)
    change = tried - point
    value = change * torch.baddbmm(gradient.unsqueeze(1), change, matrix, alpha=0.5)
    value.addcmul_(slope.unsqueeze(1), tried.abs().sub_(point.abs()))
    best = value.sum(dim=-1, keepdim=True).argmin(dim=1, keepdim=True)
    return tried.gather(1, best.expand_as(point)).squeeze(1)


def minimise_groups(model: Quadratic, rounds: int, same: Tensor) -> Tensor:
    """Minimise ``gradient·d + d·matrix·d / 2 + Σ slope·‖start + d‖`` and return ``start + d``.

    A round takes one short proximal step, which lets terms in and out, and then a Newton step in
    the terms that are in, where their norms are smooth. Every round lowers the value. A problem's
    rounds do not depend on the others in the batch.

    Args:
        model: What to minimise. A term's coefficients all have its slope.
        rounds: The most rounds. Each costs one host sync.
        same: 1 where two coefficients are of one term, ``(batch, k, k)``; 0 for padding.
    """
    matrix = restricted(model.matrix, model.member).unsqueeze(1)
    same = same.unsqueeze(1)
    # Vectors are (batch, tries, 1, k), so that the same products serve one step length or several.
    gradient, point, slope, member = (part[:, None, None] for part in model[1:])
    gradient = gradient * member
    # By Gershgorin's theorem, a gradient step of length 1 / stiffness is sure to descend.
    stiffness = (matrix.abs().sum(dim=-2, keepdim=True) * same).amax(dim=-1).unsqueeze(-2)
    stiffness = torch.where(member, stiffness, 1.0)
    share = slope / same.sum(dim=-2, keepdim=True).clamp_(min=1)
    lengths = point.new_tensor([*_LENGTHS, (0.0,)]).view(1, -1, 1, 1)
    unfinished = admits = torch.ones_like(member[..., :1])

    def norms(values: Tensor) -> Tensor:
        return (values.square() @ same).sqrt_()

    is_in = (norms(point) > 0) | (member & (slope == 0))
    for _ in range(rounds):
        entering = admits & ~is_in & (norms(gradient) > slope + ADMISSION_SLACK)
        ahead = point - gradient / stiffness
        kept = (1 - slope / (stiffness * norms(ahead))).nan_to_num_(1.0).clamp_(min=0)
        near = torch.where(is_in | entering, ahead * kept, 0.0)
        pull = gradient + (near - point) @ matrix

        size = norms(near)
        face = (size > 0) | (member & (slope == 0))
        inverse = torch.where(size > 0, size.reciprocal(), 0.0)
        along, bend = near * inverse, slope * inverse
        curved = matrix + bend.squeeze(-2).diag_embed() - (bend * along).mT * along * same
        factor, failure = torch.linalg.cholesky_ex(restricted(curved, face.squeeze(-2)))
        move = torch.cholesky_solve(-((pull + slope * along) * face).mT, factor).mT
        move = torch.where(failure[..., None, None] == 0, move, 0.0)

        # A term whose move would carry it through zero stops there.
        inward = -((move * along) @ same)
        zero_at = torch.where((slope > 0) & (inward > 0), size / inward, torch.inf)
        first = zero_at.amin(dim=-1, keepdim=True).clamp_(max=1)
        tries = torch.cat([lengths.expand(len(point), -1, -1, -1), first], dim=1)
        tried = torch.where(tries >= zero_at, 0.0, near + tries * move)
        change = tried - near
        # The difference of two norms, in a form that does not cancel.
        growth = ((change * (tried + near)) @ same / (norms(tried) + size)).nan_to_num_(0.0)
        value = (change * (pull + change @ matrix / 2) + share * growth).sum(dim=-1, keepdim=True)
        best = value.argmin(dim=1, keepdim=True)
        reached = torch.where(unfinished, tried.gather(1, best.expand_as(near)), point)

        gradient, point = gradient + (reached - point) @ matrix, reached
        is_in = (norms(point) > 0) | (member & (slope == 0))
        # Nothing enters until the smaller face is solved, or the method could zigzag.
        admits = ~(face & ~is_in).any(dim=-1, keepdim=True)
        waiting = entering | (~is_in & (norms(gradient) > slope + ADMISSION_SLACK))
        unfinished = unfinished & ((first < 1) | waiting.any(dim=-1, keepdim=True))
        if not unfinished.any():
            break
    return point[:, 0, 0]
