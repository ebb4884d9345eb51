"""Cox models under Gaussian priors: their modes and their evidence, for a grid of each problem.

A model's log-hazards are ``(scales · u) @ columns`` with u standard normal. Its mode is found by
Newton steps, each solved by conjugate gradients, so that a step costs products with the columns and
no Hessian. Its evidence is Laplace's, which needs one Hessian, at the mode.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core import likelihood
from torchpic.core.likelihood import Likelihood
from torchpic.core.risksets import RiskSets

# A mode is reached once a Newton step promises less than this in log posterior.
_SETTLED_GAIN = 1e-6
_MOST_STEPS = 50
_MOST_HALVINGS = 30
# Conjugate gradients stop at this share of their first squared residual.
_SOLVED = 4e-3
_MOST_DIRECTIONS = 200
# A model is dropped once its log evidence is this far behind the best, even if it still gained
# several times what its last step did, and its rough determinant were too large by the share below.
_HOPELESS = 10.0
_STILL_TO_GAIN = 3.0
_ROUGHNESS = 0.3
_HESSIAN_CELLS = 1 << 22


class Modes(NamedTuple):
    """Each model's fit.

    Attributes:
        coef: The columns' coefficients, ``(batch, models, k)``.
        log_evidence: ``(batch, models)``, up to a constant of each problem, and less the price.
        converged: Whether each mode was reached, ``(batch, models)``.
    """

    coef: Tensor
    log_evidence: Tensor
    converged: Tensor


class _Models:
    """Some models of all problems: ``(batch, models, k)``. ``risk`` has one row a model."""

    def __init__(self, risk: RiskSets, columns: Tensor, scales: Tensor, worth: Tensor) -> None:
        owner = torch.arange(len(scales), device=scales.device).repeat_interleave(scales.shape[1])
        self.risk, self._columns, self._scales = risk.select(owner), columns, scales
        self._worth = worth.view(-1, 1, 1)

    def log_hazards(self, u: Tensor) -> Tensor:
        return ((u * self._scales) @ self._columns).flatten(0, 1)

    def project(self, vectors: Tensor) -> Tensor:
        """The transpose of ``log_hazards``, times the likelihood's weight."""
        products = vectors.view(*self._scales.shape[:2], -1) @ self._columns.mT
        return products * self._scales * self._worth

    def evaluate(self, u: Tensor) -> tuple[Likelihood, Tensor]:
        """Return the likelihood, and minus the log posterior."""
        at = likelihood.evaluate(self.risk, self.log_hazards(u))
        summed = (at.loss * self.risk.total).view(u.shape[:2])
        return at, summed * self._worth[..., 0] + u.square().sum(dim=-1) / 2

    def rough_diagonal(self, at: Likelihood, squares: Tensor) -> Tensor:
        """Return a little more than the Hessian's diagonal."""
        curvature = at.expected.view(*self._scales.shape[:2], -1) @ squares.mT
        return 1 + curvature * self._scales.square() * self._worth


def find_modes(
    risk: RiskSets, columns: Tensor, scales: Tensor, prices: Tensor, worth: Tensor
) -> Modes:
    """Fit every model that could have any weight. The others get the evidence minus infinity.

    Args:
        risk: The problems' risk sets.
        columns: ``(batch, k, n)``, in their order.
        scales: The prior standard deviations, ``(batch, models, k)``; 0 leaves a column out.
        prices: Minus the log of each model's prior chance, ``(batch, models)``.
        worth: The weight of each problem's log likelihood, ``(batch,)``.
    """
    squares, modes = columns.square(), torch.zeros_like(scales)
    values, rough, gains = (torch.full_like(prices, torch.inf) for _ in range(3))
    running = torch.arange(scales.shape[1], device=scales.device)
    for _ in range(_MOST_STEPS):
        models, u = _Models(risk, columns, scales[:, running], worth), modes[:, running]
        at, value = models.evaluate(u)
        diagonal = models.rough_diagonal(at, squares)
        downhill = models.project(likelihood.residuals(models.risk, at)) - u
        step = _newton_step(models, at, downhill, diagonal)
        modes[:, running], values[:, running] = _descend(models, u, step, value)
        gains[:, running] = (step * downhill).sum(dim=-1) / 2
        rough[:, running] = diagonal.log().sum(dim=-1) / 2
        guess = -values - rough - prices
        # The rough determinant errs on the large side, by a share of itself.
        best_case = guess + _STILL_TO_GAIN * gains + _ROUGHNESS * rough
        has_hope = best_case > guess.amax(dim=-1, keepdim=True) - _HOPELESS
        converged = gains < _SETTLED_GAIN
        running = (has_hope & ~converged).any(dim=0).nonzero()[:, 0]
        if not len(running):
            break

    evidence = torch.full_like(values, -torch.inf)
    for pairs in has_hope.nonzero().split(max(1, _HESSIAN_CELLS // columns[0].numel())):
        problem, model = pairs.unbind(dim=1)
        theirs = columns if len(columns) == len(pairs) == 1 else columns[problem]
        parts = modes[problem, model], scales[problem, model], worth[problem]
        evidence[problem, model] = -_log_determinant(risk.select(problem), theirs, *parts) / 2
    return Modes(modes * scales, evidence - values - prices, converged)


def _newton_step(models: _Models, at: Likelihood, downhill: Tensor, diagonal: Tensor) -> Tensor:
    times_hessian = likelihood.hessian_operator(models.risk, at)
    step, residual = torch.zeros_like(downhill), downhill
    direction = residual / diagonal
    first = size = (residual * direction).sum(dim=-1, keepdim=True)
    for _ in range(_MOST_DIRECTIONS):
        going = size > _SOLVED * first + _SETTLED_GAIN**2
        if not going.any():
            break
        along = models.log_hazards(direction).unsqueeze(1)
        curved = models.project(times_hessian(along)) + direction
        length = torch.where(going, size / (direction * curved).sum(dim=-1, keepdim=True), 0.0)
        step, residual = step + length * direction, residual - length * curved
        before, size = size, (residual.square() / diagonal).sum(dim=-1, keepdim=True)
        direction = residual / diagonal + torch.where(going, size / before, 0.0) * direction
    return step


def _descend(models: _Models, u: Tensor, step: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
    """Halve each model's step until its posterior does not fall, beyond rounding."""
    for _ in range(_MOST_HALVINGS):
        _, reached = models.evaluate(u + step)
        is_kept = reached <= value + 1e-12 * value.abs()
        if is_kept.all():
            break
        step = torch.where(is_kept.unsqueeze(-1), step, step / 2)
    return torch.where(is_kept.unsqueeze(-1), u + step, u), torch.where(is_kept, reached, value)


def _log_determinant(
    risk: RiskSets, columns: Tensor, u: Tensor, scales: Tensor, worth: Tensor
) -> Tensor:
    at = likelihood.evaluate(risk, ((u * scales).unsqueeze(1) @ columns).squeeze(1))
    matrix = likelihood.hessian(risk, at, columns).mul_((risk.total * worth).view(-1, 1, 1))
    matrix.mul_(scales.unsqueeze(-1)).mul_(scales.unsqueeze(-2)).diagonal(dim1=-2, dim2=-1).add_(1)
    factor: Tensor = torch.linalg.cholesky_ex(matrix).L
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)
