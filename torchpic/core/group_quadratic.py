"""The proximal Newton subproblem with wider terms: a convex quadratic plus weighted norms."""

import torch
from torch import Tensor

from torchpic.core.quadratic import ADMISSION_SLACK, Quadratic, restricted

_LENGTHS = (1.0, 0.5, 0.25, 0.0)


def minimise(model: Quadratic, rounds: int, same: Tensor) -> Tensor:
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
    lengths = point.new_tensor(_LENGTHS).view(1, -1, 1, 1)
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
