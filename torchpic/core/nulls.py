"""Draws of the zero threshold when no feature matters, and the λ that they give.

Blocks of a sampler's vectors meet blocks of columns in float32 products. Block sizes depend on the
shape alone, so the draws depend only on the seed and the problem.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core import samplers
from torchpic.core.backend import seeded_generator
from torchpic.core.design import Design
from torchpic.core.penalties import Penalty
from torchpic.core.samplers import NullModel
from torchpic.core.solver import ATOM_TOLERANCE
from torchpic.core.tallies import Tally

NULLS_OF_X_ALONE = ("pivotal", "gaussian", "bonferroni")
NULLS = ("permutation", "multiplier", "riskset", *NULLS_OF_X_ALONE)

# Up to this many features, the Gaussian null is cheaper by way of their correlation matrix.
_CORRELATION_AT_MOST = 1024


class Request(NamedTuple):
    """Which null to draw for problems of ``size`` rows, and whose dual norm to take."""

    kind: str
    size: int
    n_draws: int
    seed: int
    penalty: Penalty


def draw_from_features(request: Request, design: Design, problems: Sequence[int]) -> Tensor:
    """Draw the pivotal or Gaussian null, ``(problems, n_draws)``."""
    kind, size, n_draws, seed, penalty = request
    device, width = design.columns.scale.device, design.columns.scale.shape[1]
    if kind == "pivotal" or not width < size or width > _CORRELATION_AT_MOST:
        make = samplers.pivotal if kind == "pivotal" else partial(samplers.gaussian, size)
        sampler = make(size, n_draws, seeded_generator(seed, kind, device))
        return _draw(sampler, design.blocks, problems, penalty)

    def by_correlation(problem: int) -> Tensor:
        root = _gram_root(design, problem, size)
        sampler = samplers.gaussian(size, width, n_draws, seeded_generator(seed, kind, device))
        return _draw(sampler, lambda _: [root], [problem], penalty)

    return torch.cat([by_correlation(problem) for problem in problems])


def draw_from_outcomes(
    request: Request,
    design: Design,
    problems: Sequence[int],
    model: NullModel,
    tally: Tally | None = None,
    rows: Sequence[int] = (),
) -> Tensor:
    """Draw a null that needs outcomes.

    ``model`` holds just these problems, and ``rows`` are their rows in ``tally``.
    """
    kind, size, n_draws, seed, penalty = request
    generator = seeded_generator(seed, kind, model.at.loss.device)
    if kind != "permutation":
        make = samplers.multiplier if kind == "multiplier" else samplers.riskset
        sampler = make(model, size, n_draws, generator)
        drawn = _draw(sampler, design.blocks, problems, penalty, tally, rows)
        if tally is not None:
            for row in rows:
                tally.add_observed(row)
        return drawn
    observed = generator.initial_seed() % (n_draws + 1)
    sampler = samplers.permutation(model, size, n_draws + 1, observed, generator)
    drawn = _draw(sampler, design.blocks, problems, penalty, tally, rows)
    return torch.cat([drawn[:, :observed], drawn[:, observed + 1 :]], dim=-1)


def quantile_rank(alpha: float, n_draws: int) -> int:
    """Return which draw, counted from the smallest, is λ: ⌈(1 − α)(M + 1)⌉."""
    # The slack keeps 0.95 · 20 from rounding up to 20.
    return math.ceil((1 - alpha) * (n_draws + 1) - 1e-9)


def quantile(draws: Tensor, alpha: float) -> Tensor:
    """Return the λ that each row of draws gives."""
    # Not kthvalue, which CUDA refuses in deterministic mode on torch 2.8.
    above = draws.shape[-1] - quantile_rank(alpha, draws.shape[-1]) + 1
    return draws.topk(above, sorted=False).values.amin(dim=-1)


def p_values(draws: Tensor, scores: Tensor) -> Tensor:
    """Return (1 + the draws that reach each score) / (M + 1), counting ties within rounding."""
    below = torch.searchsorted(draws.sort().values, scores * (1 - ATOM_TOLERANCE))
    return (1 + len(draws) - below).double() / (1 + len(draws))


def gaussian_unit(size: int) -> float:
    """Return the standard deviation of one feature's score in the large-n limit."""
    return 1 / (2 * math.sqrt(size * math.log(size)))


def bonferroni_level(alpha: float, size: int, n_features: Tensor) -> Tensor:
    """Return the closed-form bound on the Gaussian null's 1 − α quantile."""
    tail = alpha / (2 * n_features.double().clamp(min=1))
    level: Tensor = -torch.special.ndtri(tail) * gaussian_unit(size)
    return level


def _draw(
    sampler: samplers.Sampler,
    blocks: Callable[[int], Iterable[Tensor]],
    problems: Sequence[int],
    penalty: Penalty,
    tally: Tally | None = None,
    rows: Sequence[int] = (),
) -> Tensor:
    drawn, buffer = [], None
    for vectors_of in sampler:
        largest = []
        for row, problem in enumerate(problems):
            vectors = vectors_of(row)
            best, span = vectors.new_zeros(len(vectors)), slice(0, 0)
            for block in blocks(problem):
                # One buffer, reduced while it is still in cache, beats one large product.
                needed = len(vectors) * block.shape[1]
                if buffer is None or len(buffer) < needed:
                    buffer = vectors.new_empty(needed)
                product = torch.mm(vectors, block, out=buffer[:needed].view(len(vectors), -1))
                span = slice(span.stop, span.stop + block.shape[1])
                sizes = penalty.dual_norms_(product, span)
                torch.maximum(best, sizes.amax(dim=-1), out=best)
                if tally is not None:
                    tally.add_(rows[row], span, sizes)
            largest.append(best)
        drawn.append(torch.stack(largest))
    return torch.cat(drawn, dim=-1).double()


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
