"""The predictor of a block of problems: dense Bayesian Cox models, averaged by their evidence.

One family of models has a Gaussian prior on every feature: the *dense* part. The other also gives
the selected features a wide prior, and pays a price in evidence since the same outcomes chose them.
Each data type has a share of the dense part's variance. Curves, interactions and gene sets enter
only once selected.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core import design_effects
from torchpic.core.bases import turned
from torchpic.core.directions import EXACT_UP_TO, Directions, count_directions, find_directions
from torchpic.core.posterior import find_modes
from torchpic.core.samplers import NullModel
from torchpic.core.solution import Solution
from torchpic.fitting.memory import affordable_directions
from torchpic.fitting.terms import OnTerms
from torchpic.inputs.vectors import Array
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


def fit_predictors(on_terms: OnTerms, solution: Solution) -> Predictors:
    """Fit the predictor of each living problem, given its selection."""
    null, types = on_terms.null, on_terms.dense_parts()
    columns, length = null.design.columns, null.model.risk.order.shape[1]
    dense = columns.per_problem(columns.usable, null.positions).clone()
    dense[:, null.problems[0].unpenalized] = False
    dense = (dense.unsqueeze(1) if types is None else types).expand(len(null.alive), -1, -1)
    most = affordable_directions(length, dense.shape[2], null.options, dense.device)
    if dense.shape[1] > 1:
        most = min(most, EXACT_UP_TO // dense.shape[1])

    def directions(row: int) -> list[Directions]:
        size = len(null.problems[null.alive[row]].outcomes)
        return [
            find_directions(null.design, null.alive[row], size, mask, most) for mask in dense[row]
        ]

    shared = directions(0) if len(columns.usable) == 1 else None
    at_once, parts = max(1, _CELLS_AT_ONCE // (length * (most + 100))), []
    for start in range(0, len(null.alive), at_once):
        rows = range(start, min(start + at_once, len(null.alive)))
        found = zip(*(shared or directions(row) for row in rows), strict=True)
        where = torch.arange(rows.start, rows.stop, device=dense.device)
        each = [_DataType(dense[where, at], axes, 1.0) for at, axes in enumerate(found)]
        fit = partial(_fit_some, on_terms, where, solution.select(where))
        if len(each) > 1:
            # The data types share the variance in proportion to what each gets when fitted alone.
            alone = torch.stack([fit([part]).variance.unsqueeze(-1) for part in each])
            each = [
                part._replace(share=v) for part, v in zip(each, alone / alone.sum(0), strict=True)
            ]
        parts.append(fit(each))
    return Predictors(*map(torch.cat, zip(*parts, strict=True)))


class _DataType(NamedTuple):
    """A data type in some problems: its columns, its directions and its share of the variance."""

    dense: Tensor
    found: tuple[Directions, ...]
    share: Tensor | float


def _fit_some(
    on_terms: OnTerms, rows: Tensor, solution: Solution, parts: list[_DataType]
) -> Predictors:
    null, term_prices = on_terms.null, on_terms.prices()
    model, positions = null.model.select(rows), null.positions[rows]
    risk, width = model.risk, solution.index.shape[1]
    sizes = [width, *(max(len(axes.scores) for axes in part.found) for part in parts)]
    columns = risk.total.new_zeros(len(rows), sum(sizes), risk.order.shape[1])
    chosen, *of_parts = columns.split(sizes, dim=1)
    chosen.copy_(null.design.gather(solution.index, risk.order, positions))
    row_shares = [null.problems[position].outcomes.shares for position in positions.tolist()]
    # A category's indicators are made orthonormal, or their prior would depend on the reference.
    turns = [
        (group, _whitening(chosen, group, model, row_shares))
        for group in on_terms.covariate_groups()
    ]
    for places, turn in turns:
        chosen[:, places] = turn @ chosen[:, places]
    # With more features than subjects the lesser directions are mostly sampling noise, so only the
    # prior that leans to the leading directions is tried.
    is_wide = torch.stack([part.dense.sum(dim=-1) > risk.total for part in parts])
    shapes = []
    for part, block, wide in zip(parts, of_parts, is_wide, strict=True):
        for target, order, (scores, _) in zip(block, risk.order, part.found, strict=True):
            # Padding sorts last, and keeps its zeros.
            target[: len(scores), : scores.shape[1]] = scores[:, order[: scores.shape[1]]]
        ridge, tilted = (shape * part.share for shape in _shapes(block).unbind(dim=1))
        shapes.append(torch.stack([ridge.where(~wide.unsqueeze(-1), tilted), tilted], dim=1))

    scales = _prior_scales(solution, model.prior, torch.cat(shapes, -1)[:, int(is_wide.all()) :])
    prices = torch.zeros_like(scales[..., 0])
    prices += _prices(solution, parts[0].dense, term_prices)[:, : scales.shape[1], None, None]
    worth = 1 / design_effects.of_columns(risk, model.at, columns[:, width:]).squeeze(-1)
    modes = find_modes(risk, columns, scales.flatten(1, 3), prices.flatten(1), worth)
    weights = modes.log_evidence.softmax(dim=-1)
    coef = (weights.unsqueeze(1) @ modes.coef).squeeze(1)
    by_family = weights.view_as(prices).sum(dim=2)
    of_chosen = coef[:, :width].clone()
    for places, turn in turns:
        of_chosen[:, places] = (of_chosen[:, None, places] @ turn).squeeze(1)

    # From the coefficients of the directions back to those of the features.
    coef_std = coef.new_zeros(len(rows), null.design.columns.scale.shape[1])
    for (dense, found, _), along in zip(parts, coef.split(sizes, dim=1)[1:], strict=True):
        duals = torch.zeros_like(columns[:, 0])
        for dual, along_axes, axes, shares in zip(duals, along, found, row_shares, strict=True):
            dual[: axes.scores.shape[1]] = axes.to_subjects(along_axes[: len(axes.scores)])
            if shares is not None:
                # `correlate` needs vectors that sum to 0. Subtracting a multiple of the shares
                # changes no product, since the columns are centred with those weights.
                dual[: len(shares)] -= dual.sum() * dual.new_tensor(shares / shares.sum())
        products = null.design.correlate(duals, positions)[:, : dense.shape[1]].double() * dense
        coef_std[:, : dense.shape[1]] += products / dense.sum(dim=-1, keepdim=True).clamp(min=1)
    kept = [[0 if axes.duals is None else len(axes.duals) for axes in part.found] for part in parts]
    return Predictors(
        coef_std=coef_std.scatter_add_(-1, solution.index, of_chosen),
        log_hz=(coef.unsqueeze(1) @ columns).squeeze(1),
        sparse_share=by_family[:, 1:].sum(dim=(1, 2)),
        variance=by_family.sum(dim=1) @ weights.new_tensor(VARIANCES),
        converged=(modes.converged | (weights < 1e-6)).all(dim=-1),
        directions=rows.new_tensor(kept).amax(dim=0),
    )


def _whitening(
    columns: Tensor, places: list[int], model: NullModel, row_shares: list[Array | None]
) -> Tensor:
    """Return the map that makes a group of covariates orthonormal, unless any has a weak prior."""
    group = columns[:, places]
    shares = torch.ones_like(group[:, 0])
    for row, order, given in zip(shares, model.risk.order, row_shares, strict=True):
        if given is not None:
            row[: len(given)] = row.new_tensor(given)[order[: len(given)]]
    gram = group * shares.unsqueeze(1) @ group.mT
    gram /= gram[:, :1, :1].clone()
    prior = torch.zeros_like(gram[:, 0]) if model.prior is None else model.prior[:, places]
    is_held, identity = prior.any(dim=-1)[:, None, None], gram.new_ones(len(places)).diag()
    values, vectors = torch.linalg.eigh(identity.where(is_held, gram))
    return identity.where(is_held, turned((vectors * values.rsqrt().unsqueeze(-2)).mT, group))


def _shapes(scores: Tensor) -> Tensor:
    """Return the directions' prior variances for a log-hazard of variance 1, ``(batch, 2, r)``.

    The first shape is ridge's. The second leans to the leading directions, by their spread.
    """
    variances = scores.square().sum(dim=-1)
    tilt = variances.sqrt()
    total, tilted = (part.sum(dim=-1, keepdim=True) for part in (variances, variances * tilt))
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
    of_model = torch.stack(families, dim=1)[:, :, None, None]
    spread = (of_model.new_tensor(VARIANCES).unsqueeze(-1) * shapes[:, None, :, None]).sqrt()
    grid = len(of_model), len(families), *spread.shape[2:4], -1
    return torch.cat([of_model.expand(grid), spread.expand(grid)], dim=-1)


def _prices(solution: Solution, dense: Tensor, term_prices: Tensor | None) -> Tensor:
    """Return each family's price in log evidence, ``(batch, 2)``.

    The dense family pays nothing. The other pays the log of the number of ways to choose k of p
    features or, with terms, of the like figure from their shares of α.
    """
    if term_prices is None:
        p, k = dense.sum(dim=-1).double(), solution.selected.sum(dim=-1).double()
        ways = (p + 1).lgamma() - (k + 1).lgamma() - (p - k + 1).lgamma()
    else:
        paid, k = (term_prices[:, solution.index] * solution.selected).sum(dim=-1)
        ways = (paid - (k + 1).lgamma()).clamp_(min=0)
    return torch.stack([torch.zeros_like(ways), torch.where(k > 0, ways, torch.inf)], dim=-1)
