"""The predictor of a block of problems: dense Bayesian Cox models, averaged by their evidence.

One family has a Gaussian prior on every feature. The other also gives the selected features a wide
prior of their own, and pays for having chosen them on the same outcomes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core.directions import Directions, count_directions, find_directions
from torchpic.core.posterior import find_modes
from torchpic.core.solution import Solution
from torchpic.fitting.calibration import NullFit
from torchpic.fitting.memory import affordable_directions
from torchpic.options.fit import FitOptions

# The prior variances of the dense part's log-hazard.
VARIANCES = (0.01, 0.04, 0.12, 0.3, 0.7, 1.5, 4.0, 12.0)
# Prior standard deviations, per standard deviation of a column.
_SELECTED_SD = (0.5, 3.0)
_COVARIATE_SD = 1.0
_CELLS_AT_ONCE = 1 << 23
# Multiplications that two cores do in about ten seconds.
_QUICK_WORK = 3e11


class Predictors(NamedTuple):
    """One row a problem.

    Attributes:
        coef_std: ``(batch, p)``.
        log_hz: The training subjects', ``(batch, n)`` in the risk sets' order.
        sparse_share: The weight of the family that holds the selection.
        variance: The weighted mean of ``VARIANCES``.
        converged: Whether all models with any weight did.
        directions: How many were kept, where that is fewer than there are; else 0.
    """

    coef_std: Tensor
    log_hz: Tensor
    sparse_share: Tensor
    variance: Tensor
    converged: Tensor
    directions: Tensor


def is_wanted(options: FitOptions, n: int, p: int) -> bool:
    """Whether to fit the predictor: as asked, or with ``None`` where that takes seconds."""
    rank = count_directions(n, p)
    passes = 1 if rank == min(n, p) else 6
    work = n * rank * (passes * p + 30 * rank + 20_000)
    return work < _QUICK_WORK if options["predictor"] is None else options["predictor"]


def fit_predictors(null: NullFit, solution: Solution) -> Predictors:
    """Fit the predictor of each living problem, given its selection."""
    columns, length = null.design.columns, null.model.risk.order.shape[1]
    dense = columns.per_problem(columns.usable, null.positions).clone()
    dense[:, null.problems[0].unpenalized] = False
    most = affordable_directions(length, dense.shape[1], null.options, dense.device)
    shared = None
    if len(columns.usable) == 1:
        shared = find_directions(null.design, 0, length, dense[0], most)
    dense = dense.expand(len(null.alive), -1)
    at_once, parts = max(1, _CELLS_AT_ONCE // (length * (most + 100))), []
    for start in range(0, len(null.alive), at_once):
        rows = range(start, min(start + at_once, len(null.alive)))
        sizes = [len(null.problems[null.alive[row]].outcomes) for row in rows]
        found = [
            shared or find_directions(null.design, null.alive[row], size, dense[row], most)
            for row, size in zip(rows, sizes, strict=True)
        ]
        where = torch.arange(rows.start, rows.stop, device=dense.device)
        parts.append(_fit_some(null, where, solution.select(where), dense[where], found))
    return Predictors(*map(torch.cat, zip(*parts, strict=True)))


def _fit_some(
    null: NullFit, rows: Tensor, solution: Solution, dense: Tensor, found: list[Directions]
) -> Predictors:
    model, positions = null.model.select(rows), null.positions[rows]
    risk, width = model.risk, solution.index.shape[1]
    columns = risk.total.new_zeros(
        len(rows), width + max(len(one.scores) for one in found), risk.order.shape[1]
    )
    columns[:, :width] = null.design.gather(solution.index, risk.order, positions)
    for own, order, (scores, _) in zip(columns, risk.order, found, strict=True):
        # Padding sorts last, and keeps its zeros.
        own[width : width + len(scores), : scores.shape[1]] = scores[:, order[: scores.shape[1]]]

    # With more features than subjects the lesser directions are mostly sampling noise.
    is_wide = dense.sum(dim=-1) > risk.total
    shapes = _shapes(columns[:, width:])[:, int(is_wide.all()) :]
    scales = _prior_scales(solution, model.prior, shapes)
    prices = torch.zeros_like(scales[..., 0])
    prices += _prices(solution, dense)[:, : scales.shape[1], None, None]
    prices[:, :, :-1] += torch.where(is_wide, torch.inf, 0.0).view(-1, 1, 1, 1)
    modes = find_modes(
        risk, columns, scales.flatten(1, 3), prices.flatten(1), 1 / model.dispersion()
    )
    weights = modes.log_evidence.softmax(dim=-1)
    coef = (weights.unsqueeze(1) @ modes.coef).squeeze(1)
    by_family = weights.view_as(prices).sum(dim=2)

    duals = torch.zeros_like(columns[:, 0])
    for dual, own, one in zip(duals, coef[:, width:], found, strict=True):
        dual[: one.scores.shape[1]] = one.to_subjects(own[: len(one.scores)])
    coef_std = null.design.correlate(duals, positions).double() * dense
    coef_std /= dense.sum(dim=-1, keepdim=True).clamp(min=1)
    return Predictors(
        coef_std=coef_std.scatter_add_(-1, solution.index, coef[:, :width]),
        log_hz=(coef.unsqueeze(1) @ columns).squeeze(1),
        sparse_share=by_family[:, 1:].sum(dim=(1, 2)),
        variance=by_family.sum(dim=1) @ weights.new_tensor(VARIANCES),
        converged=(modes.converged | (weights < 1e-6)).all(dim=-1),
        directions=rows.new_tensor([0 if one.duals is None else len(one.duals) for one in found]),
    )


def _shapes(scores: Tensor) -> Tensor:
    """Return the directions' prior variances for a log-hazard of variance 1, ``(batch, 2, r)``.

    The first shape is ridge's. The second leans to the leading directions, by their spread.
    """
    variances = scores.square().sum(dim=-1)
    tilt = variances.sqrt()
    total, tilted = (one.sum(dim=-1, keepdim=True) for one in (variances, variances * tilt))
    return torch.stack([torch.ones_like(tilt), tilt * total / tilted.clamp(min=1e-300)], dim=1)


def _prior_scales(solution: Solution, held: Tensor | None, shapes: Tensor) -> Tensor:
    """Return the prior standard deviations, ``(batch, families, shapes, variances, columns)``."""
    precision = torch.full_like(solution.value, _COVARIATE_SD**-2)
    if held is not None:
        precision[:, : held.shape[1]].clamp_(min=held)
    covariates, selected = solution.free * precision.rsqrt(), solution.selected
    squares = (solution.value.square() * selected).sum(dim=-1) / selected.sum(dim=-1).clamp(min=1)
    families = [covariates]
    if selected.any():
        families.append(covariates + selected * squares.sqrt().clamp(*_SELECTED_SD).unsqueeze(-1))
    own = torch.stack(families, dim=1)[:, :, None, None]
    spread = (own.new_tensor(VARIANCES).unsqueeze(-1) * shapes[:, None, :, None]).sqrt()
    grid = len(own), len(families), *spread.shape[2:4], -1
    return torch.cat([own.expand(grid), spread.expand(grid)], dim=-1)


def _prices(solution: Solution, dense: Tensor) -> Tensor:
    """Return each family's price, ``(batch, 2)``: nothing, and log C(p, k)."""
    p, k = dense.sum(dim=-1).double(), solution.selected.sum(dim=-1).double()
    ways = (p + 1).lgamma() - (k + 1).lgamma() - (p - k + 1).lgamma()
    return torch.stack([torch.zeros_like(ways), torch.where(k > 0, ways, torch.inf)], dim=-1)
