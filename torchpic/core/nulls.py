"""Draws of the zero threshold when no feature matters.

Every sampler makes vectors v, already divided by 2 n √ℓ, and the statistic is ‖Xᵀv‖∞. Blocks of
draws meet blocks of columns in float32 products. Block sizes depend on the shape alone, so the
draws depend only on the seed and the problem.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpic.core import likelihood, quadratic
from torchpic.core.backend import permutations, seeded_generator
from torchpic.core.design import Design
from torchpic.core.likelihood import Likelihood
from torchpic.core.risksets import RiskSets

NULLS_OF_X_ALONE = ("pivotal", "gaussian", "bonferroni")
NULLS = ("permutation", "multiplier", "riskset", *NULLS_OF_X_ALONE)

_DRAWS_AT_ONCE = 1000
_BLOCK_ELEMENTS = 1 << 23
# Up to this many features, the Gaussian null is cheaper by way of their correlation matrix.
_CORRELATION_AT_MOST = 1024


@dataclass(frozen=True)
class NullModel:
    """The fit without any penalised feature, for a batch.

    Attributes:
        risk: The risk sets.
        at: The likelihood there.
        covariates: The unpenalised columns in the risk sets' order, ``(batch, k, n)``, if any.
        strata: Codes in input order, ``(batch, n)``, if any.
    """

    risk: RiskSets
    at: Likelihood
    covariates: Tensor | None
    strata: Tensor | None

    def divisor(self) -> Tensor:
        """Return 2 n √ℓ, ``(batch, 1)``."""
        return (2 * self.risk.total * self.at.loss.sqrt()).unsqueeze(-1)

    def scaled_residuals(self) -> Tensor:
        """Return the residuals over the divisor, in the risk sets' order."""
        return likelihood.residuals(self.risk, self.at) / self.divisor()

    def select(self, problems: Tensor) -> "NullModel":
        """Keep some problems of the batch."""
        return NullModel(
            self.risk.select(problems),
            Likelihood(*(part[problems] for part in self.at)),
            None if self.covariates is None else self.covariates[problems],
            None if self.strata is None else self.strata[problems],
        )


@dataclass(frozen=True)
class _Sampler:
    """Random numbers that problems of one size share, and what one problem makes of them."""

    noise: Callable[[int, torch.Generator], Tensor]
    vectors: Callable[[Tensor, int], Tensor]


def draw_from_features(
    kind: str, design: Design, problems: Sequence[int], size: int, n_draws: int, seed: int
) -> Tensor:
    """Draw the pivotal or Gaussian null for problems of ``size`` rows, ``(problems, n_draws)``."""
    device, width = design.columns.scale.device, design.columns.scale.shape[1]
    generator = seeded_generator(seed, kind, device)
    if kind == "pivotal":
        sampler = _Sampler(lambda count, source: _pivotal(count, size, source), lambda v, _: v)
        return _draw(
            sampler, lambda at: design.blocks(problems[at]), len(problems), size, n_draws, generator
        )

    by_correlation = width < size and width <= _CORRELATION_AT_MOST
    length = width if by_correlation else size
    divisor = 2 * size * math.sqrt(math.log(size))

    def normal(count: int, source: torch.Generator) -> Tensor:
        shape = (count, length)
        return torch.randn(shape, dtype=torch.float32, device=device, generator=source) / divisor

    sampler = _Sampler(normal, lambda v, _: v)
    if not by_correlation:
        return _draw(
            sampler, lambda at: design.blocks(problems[at]), len(problems), size, n_draws, generator
        )
    drawn = []
    for problem in problems:
        root = [_gram_root(design, problem, size)]
        generator = seeded_generator(seed, kind, device)
        drawn.append(_draw(sampler, lambda _, root=root: root, 1, width, n_draws, generator))  # type: ignore[misc]
    return torch.cat(drawn)


def draw_from_outcomes(
    kind: str,
    design: Design,
    problems: Sequence[int],
    model: NullModel,
    size: int,
    n_draws: int,
    seed: int,
) -> Tensor:
    """Draw a null that needs outcomes; ``model`` holds just these problems of ``size`` rows."""
    make = {"permutation": _permutation, "multiplier": _multiplier, "riskset": _riskset}[kind]
    generator = seeded_generator(seed, kind, model.at.loss.device)
    sampler = make(model, size)
    return _draw(
        sampler, lambda at: design.blocks(problems[at]), len(problems), size, n_draws, generator
    )


def quantile_rank(alpha: float, n_draws: int) -> int:
    """Return which draw, counted from the smallest, is the level: ⌈(1 − α)(M + 1)⌉."""
    # The slack keeps 0.95 · 20 from rounding up to 20.
    return math.ceil((1 - alpha) * (n_draws + 1) - 1e-9)


def quantile(draws: Tensor, alpha: float) -> Tensor:
    """Return the level that each row of draws gives."""
    return draws.kthvalue(quantile_rank(alpha, draws.shape[-1]), dim=-1).values


def gaussian_unit(size: int) -> float:
    """Return the standard deviation of one feature's score in the large-n limit."""
    return 1 / (2 * math.sqrt(size * math.log(size)))


def bonferroni_level(alpha: float, size: int, n_features: Tensor) -> Tensor:
    """Return the closed-form bound on the Gaussian null's 1 − α quantile."""
    tail = alpha / (2 * n_features.double().clamp(min=1))
    level: Tensor = -torch.special.ndtri(tail) * gaussian_unit(size)
    return level


def _draw(
    sampler: _Sampler,
    blocks: Callable[[int], Iterable[Tensor]],
    n_problems: int,
    length: int,
    n_draws: int,
    generator: torch.Generator,
) -> Tensor:
    drawn = torch.zeros(n_problems, n_draws, dtype=torch.float32, device=generator.device)
    at_once = max(1, min(_DRAWS_AT_ONCE, _BLOCK_ELEMENTS // length))
    buffer = drawn.new_empty(0)
    for largest in drawn.split(at_once, dim=-1):
        count = largest.shape[1]
        noise = sampler.noise(count, generator)
        for problem in range(n_problems):
            vectors, best = sampler.vectors(noise, problem), largest[problem]
            for block in blocks(problem):
                # One buffer, reduced while it is still in cache, beats one large product.
                needed = count * block.shape[1]
                buffer = buffer if len(buffer) >= needed else drawn.new_empty(needed)
                product = torch.mm(vectors, block, out=buffer[:needed].view(count, -1))
                torch.maximum(best, product.abs_().amax(dim=-1), out=best)
    return drawn.double()


def _coin_flips(count: int, size: int, generator: torch.Generator) -> Tensor:
    flips = torch.empty(count, size, dtype=torch.float32, device=generator.device)
    return flips.bernoulli_(0.5, generator=generator)


def _pivotal(count: int, size: int, generator: torch.Generator) -> Tensor:
    """The paper's sampler, with subjects from the earliest time on."""
    at_risk = torch.arange(size, 0, -1, dtype=torch.float32, device=generator.device)
    events = _coin_flips(count, size, generator)
    divisor = 2 * (size * (events @ at_risk.log())).sqrt().unsqueeze(-1)
    residuals = events - (events / at_risk).cumsum(dim=-1)
    residuals *= torch.where(divisor > 0, divisor.reciprocal(), 0.0)
    return residuals.gather(-1, permutations(count, size, generator))


def _gram_root(design: Design, problem: int, size: int) -> Tensor:
    """Return R with RᵀR = XᵀX, so that a draw costs p² and not n p."""
    rows = [
        torch.cat([left.T @ right.double() for right in design.blocks(problem)], dim=-1)
        for left in (block.double() for block in design.blocks(problem))
    ]
    gram = torch.cat(rows)
    # The jitter lets constant and repeated columns through.
    gram.diagonal().add_(1e-10 * size)
    root: Tensor = torch.linalg.cholesky_ex(gram, upper=True).L.float()
    return root


def _permutation(model: NullModel, size: int) -> _Sampler:
    residuals = model.risk.unsort(model.scaled_residuals())[:, :size].float()

    def vectors(shuffles: Tensor, problem: int) -> Tensor:
        if model.strata is not None:
            # Sorting a uniform shuffle by stratum leaves a uniform shuffle inside each.
            strata = model.strata[problem, :size]
            grouped = shuffles.gather(-1, strata[shuffles].argsort(dim=-1, stable=True))
            shuffles = grouped[:, strata.argsort(stable=True).argsort()]
        return residuals[problem].expand_as(shuffles).gather(-1, shuffles)

    return _Sampler(lambda count, source: permutations(count, size, source), vectors)


def _remover(along: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
    """Return A and B, ``(batch, k, n)``, so that v − (v Aᵀ) B is orthogonal to ``along``."""
    factor, _ = quadratic.inverse_factor(weighted @ along.mT)
    return factor @ along, factor @ weighted


def _multiplier(model: NullModel, size: int) -> _Sampler:
    along = torch.ones_like(model.at.expected).unsqueeze(1)
    if model.covariates is not None:
        along = torch.cat([along, model.covariates], dim=1)
    back = model.risk.order.argsort(dim=-1)[:, :size].unsqueeze(1).expand(-1, along.shape[1], -1)
    remover = _remover(along, along * model.at.expected.unsqueeze(1))
    left, right = (part.gather(-1, back).float() for part in remover)
    residuals = model.risk.unsort(model.scaled_residuals())[:, :size].float()

    def vectors(signs: Tensor, problem: int) -> Tensor:
        flipped = signs * residuals[problem]
        return flipped.addmm_(flipped @ left[problem].T, right[problem], alpha=-1)

    return _Sampler(lambda count, source: _coin_flips(count, size, source).mul_(2).sub_(1), vectors)


def _riskset(model: NullModel, size: int) -> _Sampler:
    device = model.at.loss.device
    events = (model.risk.event_weight > 0).sum(dim=-1).tolist()
    problems = torch.arange(len(events), device=device)

    def uniform(count: int, source: torch.Generator) -> Tensor:
        return torch.rand(size, count, dtype=torch.float64, device=device, generator=source)

    def vectors(noise: Tensor, problem: int) -> Tensor:
        one = model.select(problems[problem : problem + 1])
        return _riskset_vectors(one, noise[: events[problem]])[:, :size]

    return _Sampler(uniform, vectors)


def _riskset_vectors(model: NullModel, uniform: Tensor) -> Tensor:
    """Redraw who fails at each event, from its risk set; ``uniform`` is ``(events, draws)``."""
    risk, at = model.risk, model.at
    is_event = risk.event_weight[0] > 0
    events = (~is_event).argsort(stable=True)[: len(uniform)]
    log_weight = torch.zeros_like(at.log_risk) if risk.log_weight is None else risk.log_weight
    weight = log_weight[0].exp()
    hazard = torch.where(weight > 0, (at.log_risk - log_weight)[0].exp(), 0.0)
    failing = risk.intervals().covering_sampler(hazard, events)(uniform).T
    amount = weight[failing]
    drawn = amount.new_zeros(len(amount), len(weight))
    if risk.log_weight is None:
        expected = at.expected
    else:
        per_event = drawn.index_copy(-1, events, amount).unsqueeze(0)
        expected = likelihood.share_out(risk, at, per_event)[0]
    drawn.scatter_add_(-1, failing, amount).sub_(expected)
    if model.covariates is not None:
        curved = likelihood.hessian_product(risk, at, model.covariates)
        left, right = _remover(model.covariates, curved)
        drawn.addmm_(drawn @ left[0].T, right[0], alpha=-1)
    return drawn.div_(model.divisor()).float()[:, risk.order[0].argsort()]
