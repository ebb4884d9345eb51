"""Residual vectors as they would be if no feature mattered.

Each vector v is already divided by 2 n √ℓ, so that ‖Xᵀv‖∞ is a draw of the zero threshold. A
sampler yields one function for each block of draws, which makes a problem's float32 vectors
``(draws, n)`` from random numbers that all problems of that size share.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchpic.core import likelihood, quadratic
from torchpic.core.backend import permutations
from torchpic.core.likelihood import Likelihood
from torchpic.core.risksets import RiskSets, group_sums

Sampler = Iterator[Callable[[int], Tensor]]

_DRAWS_AT_ONCE = 2048
_BLOCK_ELEMENTS = 1 << 23
# The risk-set sampler works in float64, and holds this many times as much for a draw.
_FLOAT64_BULK = 4
_MOST_LEVERAGE = 0.75


@dataclass(frozen=True)
class NullModel:
    """The fit without any penalised feature, for a batch.

    Attributes:
        risk: The risk sets.
        at: The likelihood there.
        covariates: The unpenalised columns in the risk sets' order, ``(batch, k, n)``, if any.
        strata: Codes in input order, ``(batch, n)``, if any.
        prior: The precisions of a prior that keeps the covariates finite, ``(batch, k)``, if any.
    """

    risk: RiskSets
    at: Likelihood
    covariates: Tensor | None
    strata: Tensor | None
    prior: Tensor | None = None

    def divisor(self) -> Tensor:
        """Return 2 n √ℓ, ``(batch, 1)``."""
        return (2 * self.risk.total * self.at.loss.sqrt()).unsqueeze(-1)

    def scaled_residuals(self) -> Tensor:
        """Return the residuals over the divisor, in the risk sets' order."""
        return likelihood.residuals(self.risk, self.at) / self.divisor()

    def dispersion(self) -> Tensor:
        """Return the factor by which case weights inflate a likelihood-ratio statistic."""
        if self.risk.log_weight is None:
            return torch.ones_like(self.at.loss)
        squares = likelihood.residuals(self.risk, self.at).square()
        return squares.sum(dim=-1) / (squares / self.risk.log_weight.exp()).nansum(dim=-1)

    def select(self, problems: Tensor) -> "NullModel":
        """Keep some problems of the batch."""
        return NullModel(
            self.risk.select(problems),
            Likelihood(*(part[problems] for part in self.at)),
            *(
                None if part is None else part[problems]
                for part in (self.covariates, self.strata, self.prior)
            ),
        )


def pivotal(size: int, n_draws: int, generator: Generator) -> Sampler:
    """The paper's sampler, with subjects from the earliest time on."""
    at_risk = torch.arange(size, 0, -1, dtype=torch.float32, device=generator.device)
    for count in _block_counts(n_draws, size):
        events = _coin_flips(count, size, generator)
        divisor = 2 * (size * (events @ at_risk.log())).sqrt().unsqueeze(-1)
        residuals = events - (events / at_risk).cumsum(dim=-1)
        residuals *= torch.where(divisor > 0, divisor.reciprocal(), 0.0)
        yield _for_all(residuals.gather(-1, permutations(count, size, generator)))


def gaussian(size: int, length: int, n_draws: int, generator: Generator) -> Sampler:
    """The large-n limit, as vectors to multiply by X or by a root of XᵀX with ``length`` rows."""
    for count in _block_counts(n_draws, length):
        normal = torch.empty(count, length, dtype=torch.float32, device=generator.device)
        yield _for_all(
            normal.normal_(0, 1 / (2 * size * math.log(size) ** 0.5), generator=generator)
        )


def permutation(
    model: NullModel, size: int, n_cells: int, observed: int, generator: Generator
) -> Sampler:
    """Shuffle the residuals, inside strata if there are any.

    Drawing a permutation costs more than using it. So the cells of a grid each compose their
    row's permutation with their column's. Every cell is uniform and any two are independent, so
    a quantile is as precise as from independent draws. The row and the column of the cell
    ``observed``, itself picked at random, are the identity. The data are then a random cell of an
    exchangeable grid, which keeps the level exact once the caller has dropped that cell.
    """
    residuals = model.risk.unsort(model.scaled_residuals())[:, :size].float()
    at_once = _block_counts(n_cells, size)[0]
    rows_at_once = max(1, at_once // math.isqrt(n_cells))
    width = at_once // rows_at_once
    identity = torch.arange(size, device=generator.device)
    columns = permutations(width, size, generator)
    columns[observed % width] = identity
    # Fresh memory for each block would cost more than filling it.
    buffer = residuals.new_empty(rows_at_once, width, size)

    def within_strata(shuffles: Tensor, problem: int) -> Tensor:
        if model.strata is None:
            return shuffles
        # Sorting a uniform shuffle by stratum leaves a uniform shuffle inside each.
        strata = model.strata[problem, :size]
        grouped = shuffles.gather(-1, strata[shuffles].argsort(dim=-1, stable=True))
        return grouped[:, strata.argsort(stable=True).argsort()]

    columns_of = functools.lru_cache(maxsize=1)(functools.partial(within_strata, columns))

    def vectors(rows: Tensor, count: int, problem: int) -> Tensor:
        shuffled = residuals[problem][within_strata(rows, problem)].unsqueeze(1)
        grid = buffer[: len(rows)]
        torch.gather(shuffled.expand_as(grid), -1, columns_of(problem).expand_as(grid), out=grid)
        return grid.flatten(0, 1)[:count]

    for first in range(0, n_cells, rows_at_once * width):
        count = min(rows_at_once * width, n_cells - first)
        rows = permutations(math.ceil(count / width), size, generator)
        if first <= observed < first + count:
            rows[(observed - first) // width] = identity
        yield functools.partial(vectors, rows, count)


def multiplier(model: NullModel, size: int, n_draws: int, generator: Generator) -> Sampler:
    """Flip the residuals' signs, and remove the part along the strata and the covariates."""
    risk = model.risk
    residuals, expected = risk.unsort(model.scaled_residuals()), risk.unsort(model.at.expected)
    # A stratum's code is below n, but padding's can be n itself.
    strata = torch.zeros_like(risk.order)
    if model.strata is not None:
        strata = model.strata.clamp(max=strata.shape[1] - 1)
    share = (expected / group_sums(expected, strata)).nan_to_num_(0.0)
    left = right = share.new_zeros(len(share), 0, share.shape[1])
    if model.covariates is not None:
        back = risk.order.argsort(dim=-1).unsqueeze(1).expand_as(model.covariates)
        along = model.covariates.gather(-1, back)
        along -= group_sums(along * share.unsqueeze(1), strata.unsqueeze(1).expand_as(along))
        left, right = _remover(along, along * expected.unsqueeze(1), model.prior)
    # Fitting has shrunk each residual already, and the removal would shrink it a second time.
    leverage = (share + (left * right).sum(dim=1)).clamp_(max=_MOST_LEVERAGE)
    residuals /= (1 - leverage).sqrt()
    residuals, share, left, right = (
        part[..., :size].float() for part in (residuals, share, left, right)
    )

    def vectors(signs: Tensor, problem: int) -> Tensor:
        flipped = signs * residuals[problem]
        if model.strata is None:
            sums = flipped.sum(dim=-1, keepdim=True)
        else:
            sums = group_sums(flipped, strata[problem, :size].expand_as(flipped))
        flipped.addmm_(flipped @ left[problem].T, right[problem], alpha=-1)
        return flipped.addcmul_(sums, share[problem], value=-1)

    for count in _block_counts(n_draws, size):
        yield functools.partial(vectors, _coin_flips(count, size, generator).mul_(2).sub_(1))


def riskset(model: NullModel, size: int, n_draws: int, generator: Generator) -> Sampler:
    """Redraw who fails at each event, from its risk set, and remove the covariates' part."""
    events = (model.risk.event_weight > 0).sum(dim=-1).tolist()
    problems = torch.arange(len(events), device=generator.device)
    bands = int(likelihood.count_bands(likelihood.log_span(model.risk, model.at)))

    def vectors(uniform: Tensor, problem: int) -> Tensor:
        one = model.select(problems[problem : problem + 1])
        return _riskset_vectors(one, uniform[: events[problem]], bands)[:, :size]

    for count in _block_counts(n_draws, _FLOAT64_BULK * size):
        uniform = torch.empty(size, count, dtype=torch.float64, device=generator.device)
        yield functools.partial(vectors, uniform.uniform_(generator=generator))


def _riskset_vectors(model: NullModel, uniform: Tensor, bands: int) -> Tensor:
    """Make one problem's vectors from uniform numbers, ``(events, draws)``."""
    risk, at = model.risk, model.at
    is_event = risk.event_weight[0] > 0
    events = (~is_event).argsort(stable=True)[: len(uniform)]
    log_weight = torch.zeros_like(at.log_risk) if risk.log_weight is None else risk.log_weight
    weight = log_weight[0].exp()
    log_hz = torch.where(weight > 0, (at.log_risk - log_weight)[0], -torch.inf)
    failing = risk.intervals().covering_sampler(log_hz, events)(uniform).T
    amount = weight[failing]
    drawn = amount.new_zeros(len(amount), len(weight))
    if risk.log_weight is None:
        expected = at.expected
    else:
        per_event = drawn.index_copy(-1, events, amount).unsqueeze(0)
        expected = likelihood.share_out(risk, at, per_event, bands)[0]
    drawn.scatter_add_(-1, failing, amount).sub_(expected)
    if model.covariates is not None:
        curved = likelihood.hessian_product(risk, at, model.covariates, bands)
        left, right = _remover(model.covariates, curved, model.prior)
        drawn.addmm_(drawn @ left[0].T, right[0], alpha=-1)
        # The covariates' fit has used up degrees of freedom, so its risk sets are too lopsided.
        drawn *= math.sqrt(len(events) / max(1, len(events) - model.covariates.shape[1]))
    return drawn.div_(model.divisor()).float()[:, risk.order[0].argsort()]


def _remover(along: Tensor, weighted: Tensor, prior: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return A and B, ``(batch, k, n)``, so that v − (v Aᵀ) B is orthogonal to ``along``."""
    gram = weighted @ along.mT
    factor, _ = quadratic.inverse_factor(gram if prior is None else gram + prior.diag_embed())
    return factor @ along, factor @ weighted


def _coin_flips(count: int, size: int, generator: torch.Generator) -> Tensor:
    flips = torch.empty(count, size, dtype=torch.float32, device=generator.device)
    return flips.bernoulli_(0.5, generator=generator)


def _for_all(vectors: Tensor) -> Callable[[int], Tensor]:
    return lambda _: vectors


def _block_counts(n_draws: int, length: int) -> list[int]:
    at_once = max(1, min(_DRAWS_AT_ONCE, _BLOCK_ELEMENTS // length))
    return [min(at_once, n_draws - done) for done in range(0, n_draws, at_once)]
