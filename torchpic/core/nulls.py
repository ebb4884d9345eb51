"""Draws of the zero threshold when no feature matters, and the λ that they give."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchpic.core import drawing, samplers, score_null
from torchpic.core.backend import seeded_generator, spans
from torchpic.core.design import Design
from torchpic.core.drawing import Sampler
from torchpic.core.penalties import Penalty
from torchpic.core.products import multiplied
from torchpic.core.samplers import NullModel
from torchpic.core.shifts import shifts
from torchpic.core.solver import ATOM_TOLERANCE
from torchpic.core.split import SplitDesign
from torchpic.core.stopping import Enough
from torchpic.core.studentised import Spreads
from torchpic.core.tallies import Tally

NULLS_OF_X_ALONE = ("pivotal", "gaussian", "bonferroni")
NULLS = ("permutation", "score", "multiplier", "riskset", *NULLS_OF_X_ALONE)
# The gate's null, which sets no λ.
STUDENTISED = "studentised"
SAMPLERS = ("auto", "shifts", "product")
_ASYMPTOTIC = {
    "score": score_null.score,
    "multiplier": samplers.multiplier,
    "riskset": samplers.riskset,
}

# Up to this many features, the Gaussian null is cheaper by way of their correlation matrix.
_CORRELATION_AT_MOST = 1024
# From this many subjects up, shifts beat the product. The GPU's figure is a guess.
_CPU_SHIFTS_FROM, _GPU_SHIFTS_FROM = 96, 4097


class DrawRequest(NamedTuple):
    """Which null to draw, whose dual norm to take, and how."""

    kind: str
    penalty: Penalty
    n_draws: int
    seed: int
    sampler: str


def draw(
    request: DrawRequest,
    design: Design,
    problems: Sequence[int],
    model: NullModel,
    tally: Tally | None = None,
    enough: Enough | None = None,
) -> Tensor:
    """Draw a null for problems of ``sizes_alike``, ``(problems, n_draws)``.

    ``model``, ``tally`` and ``enough`` have a row a problem. A null of X alone uses none of them.
    """
    kind, penalty, n_draws, seed, _ = request
    sizes, width = [*map(design.size, problems)], design.columns.scale.shape[1]
    size, strata = max(sizes), model.strata
    generator = seeded_generator(seed, kind, model.at.loss.device)
    if strata is None and min(sizes) < size:
        # The padding of the smaller problems is shuffled as a stratum of its own.
        row = torch.arange(size, device=generator.device)
        strata = (row >= row.new_tensor(sizes).unsqueeze(-1)).long()
    shuffles = partial(_shuffles, request, size, strata)
    if kind == "gaussian" and width < size and width <= _CORRELATION_AT_MOST:
        return _by_correlation(request, design, problems, generator)
    draws = drawing.draw
    if isinstance(design, SplitDesign):
        # Each rank scores its own columns, with the same random numbers.
        draws = partial(draws, join=design.split.ranks.largest)
        penalty = penalty.within(design.split.span)
        design = design.part
    if kind in NULLS_OF_X_ALONE:
        of_x_alone = samplers.pivotal if kind == "pivotal" else partial(samplers.gaussian, size)
        return draws(of_x_alone(size, n_draws, generator), design, problems, penalty)
    if kind == "permutation":
        sampler = shuffles(model.risk.unsort(model.scaled_residuals()))
    elif kind == STUDENTISED:
        sampler = Spreads(model, penalty).shuffled(shuffles)
    else:
        sampler = _ASYMPTOTIC[kind](model, size, n_draws, generator)
    return draws(sampler, design, problems, penalty, tally, enough)


def sizes_alike(kind: str, sampler: str, size: int, device: torch.device) -> range:
    """Return the sizes of the problems that can be drawn together with one of this size."""
    is_shifted = kind == "permutation" and takes_shifts(sampler, size, device)
    # The score null's random numbers do not depend on the rows, so it gains on a CPU too.
    if (device.type == "cpu" and kind != "score") or is_shifted or kind in NULLS_OF_X_ALONE:
        return range(size, size + 1)
    room = 1 << (size - 1).bit_length()
    return range(room // 2 + 1, room + 1)


def takes_shifts(sampler: str, size: int, device: torch.device) -> bool:
    """Return whether the permutation null of subjects without strata is drawn by shifts."""
    least = _CPU_SHIFTS_FROM if device.type == "cpu" else _GPU_SHIFTS_FROM
    return sampler == "shifts" or (sampler == "auto" and size >= least)


def _shuffles(request: DrawRequest, size: int, strata: Tensor | None, vectors: Tensor) -> Sampler:
    """Shuffle ``(batch, n)`` vectors in input order. The shuffles depend on the seed alone."""
    n_cells = request.n_draws + 1
    generator = seeded_generator(request.seed, "permutation", vectors.device)
    observed, vectors = generator.initial_seed() % n_cells, vectors[:, :size].float()
    if strata is None and takes_shifts(request.sampler, size, generator.device):
        return shifts(vectors, n_cells, observed, generator)
    strata = None if strata is None else strata[:, :size]
    return samplers.permutation(vectors, strata, n_cells, observed, generator)


def enough_to_be_empty(zero_thresholds: Tensor, alpha: float, n_draws: int) -> Enough:
    """Return when a fit may stop drawing, since it is sure or all but sure to be empty."""
    # Half of the tolerance that the solver allows, so that rounding cannot overturn it.
    bars = zero_thresholds * (1 - ATOM_TOLERANCE / 2)
    return Enough(bars, alpha, n_draws - quantile_rank(alpha, n_draws) + 1)


def quantile_rank(alpha: float, n_draws: int) -> int:
    """Return which draw, counted from the smallest, is λ: ⌈(1 − α)(M + 1)⌉."""
    # The slack keeps 0.95 · 20 from rounding up to 20.
    return math.ceil((1 - alpha) * (n_draws + 1) - 1e-9)


def quantile(draws: Tensor, alpha: float) -> Tensor:
    """Return the λ of each row of draws. If some were skipped, and are NaN, it is an estimate."""
    # Not kthvalue, which CUDA refuses in deterministic mode on torch 2.8.
    above = draws.shape[-1] - quantile_rank(alpha, draws.shape[-1]) + 1
    largest = draws.nan_to_num(nan=-torch.inf).topk(above).values
    drawn = draws.shape[-1] - draws.isnan().sum(dim=-1, keepdim=True)
    # Among a few dozen draws the nearest one is far off, so an estimate lies between two.
    place = (alpha * (drawn + 1).double()).clamp_(1, above).where(
        drawn < draws.shape[-1], above
    ) - 1
    higher, lower = (largest.gather(-1, end.long()) for end in (place.floor(), place.ceil()))
    return higher.lerp(lower, place.frac()).squeeze(-1)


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


def _by_correlation(
    request: DrawRequest, design: Design, problems: Sequence[int], generator: Generator
) -> Tensor:
    """Draw the Gaussian null from R with RᵀR = XᵀX, so that a draw costs p² and not n p."""
    size, width = design.size(problems[0]), design.columns.scale.shape[1]
    sampler = samplers.gaussian(size, width, request.n_draws, generator)
    step = max(1, drawing.VECTOR_ELEMENTS // size)
    blocks, cells = spans(0, width, step), spans(0, request.n_draws, sampler.blocks.at_once)

    def of_chunk(rows: Tensor) -> Tensor:
        chunk, penalty = positions[rows], request.penalty.select(rows)
        gram = design.columns.scale.new_empty(len(chunk), width, width)
        for at, left_span in enumerate(blocks):
            left = design.block(chunk, left_span, size).double()
            gram[:, left_span, left_span] = left.mT @ left
            for span in blocks[:at]:
                gram[:, left_span, span] = left.mT @ design.block(chunk, span, size).double()
        # The jitter lets constant and repeated columns through.
        gram.diagonal(dim1=-2, dim2=-1).add_(1e-10 * size)
        root = torch.linalg.cholesky_ex(gram).L.mT.float()
        scores = (multiplied(sampler.scorer(some, rows)(root)) for some in cells)
        largest = [penalty.dual_norms_(part).amax(dim=-1) for part in scores]
        return torch.cat(largest, dim=-1)

    at_once = max(1, step // max(width, sampler.blocks.at_once * width // size))
    positions = torch.tensor(problems, device=generator.device)
    chunks = torch.arange(len(problems), device=generator.device).split(at_once)
    return torch.cat([*map(of_chunk, chunks)]).double()
