"""The nulls that multiply X by residual vectors as they would be if no feature mattered.

Each vector v is already divided by 2 n √ℓ, so that ‖Xᵀv‖∞ is a draw of the zero threshold. All
problems of one size share the random numbers, and a chunk of them takes one batched product.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchpic.core import likelihood, quadratic
from torchpic.core.backend import permutations, shuffled
from torchpic.core.drawing import RandomBlocks, Sampler, Scorer, draws_at_once
from torchpic.core.likelihood import Likelihood
from torchpic.core.products import Flipped, times
from torchpic.core.risksets import RiskSets, group_sums
from torchpic.core.rows import Rows

# The risk-set sampler works in float64, and needs this many times the usual memory for a draw.
_FLOAT64_BULK = 4
# Residuals are inflated by 1 / √(1 − leverage), and so at most doubled.
MOST_LEVERAGE = 0.75


@dataclass(frozen=True)
class NullModel(Rows):
    """The fit without any penalised feature, for a batch.

    Attributes:
        risk: The risk sets.
        at: The likelihood there.
        covariates: The unpenalised columns in the risk sets' order, ``(batch, k, n)``, if any.
        strata: Codes below n, in input order, ``(batch, n)``, if any.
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


def room_for(size: int, device: torch.device) -> int:
    """Return how many rows to draw random numbers for. Problems of one room can share them.

    A CPU gains nothing from drawing problems of unequal sizes together, and a GPU much.
    """
    return size if device.type == "cpu" else 1 << (size - 1).bit_length()


def pivotal(size: int, n_draws: int, generator: Generator) -> Sampler:
    """The paper's sampler, with subjects from the earliest time on."""
    at_risk = torch.arange(size, 0, -1, dtype=torch.float32, device=generator.device)

    def vectors(cells: range) -> Tensor:
        events = _coin_flips(len(cells), size, generator)
        divisor = 2 * (size * (events @ at_risk.log())).sqrt().unsqueeze(-1)
        residuals = events - (events / at_risk).cumsum(dim=-1)
        residuals *= torch.where(divisor > 0, divisor.reciprocal(), 0.0)
        return shuffled(residuals, permutations(len(cells), size, generator))

    blocks = RandomBlocks(n_draws, draws_at_once(n_draws, size), generator, vectors)
    return Sampler(blocks, lambda cells, _: times(blocks.of(cells)))


def gaussian(size: int, length: int, n_draws: int, generator: Generator) -> Sampler:
    """The large-n limit, as vectors to multiply by X or by a root of XᵀX with ``length`` rows."""

    def vectors(cells: range) -> Tensor:
        normal = torch.empty(len(cells), length, dtype=torch.float32, device=generator.device)
        return normal.normal_(0, 1 / (2 * size * math.log(size) ** 0.5), generator=generator)

    blocks = RandomBlocks(n_draws, draws_at_once(n_draws, length), generator, vectors)
    return Sampler(blocks, lambda cells, _: times(blocks.of(cells)))


def permutation(
    residuals: Tensor, strata: Tensor | None, n_cells: int, observed: int, generator: Generator
) -> Sampler:
    """Shuffle float32 residuals ``(batch, n)``, inside strata if there are any.

    Drawing a permutation costs more than using it. So the cells of a grid each compose their
    row's permutation with their column's. Every cell is uniform and any two are independent, so
    a quantile is as precise as from independent draws. The row and the column of the cell
    ``observed``, itself picked at random, are the identity. The data are then a random cell of an
    exchangeable grid, which keeps the level exact once that cell is dropped.
    """
    size = residuals.shape[1]
    room = room_for(size, generator.device)
    most = draws_at_once(n_cells, room)
    rows_at_once = max(1, most // math.isqrt(n_cells))
    width = most // rows_at_once
    identity = torch.arange(size, device=generator.device)

    def shuffles(count: int) -> Tensor:
        drawn = permutations(count, room, generator)
        return drawn if room == size else drawn[drawn < size].view(count, size)

    columns = shuffles(width)
    columns[observed % width] = identity

    def grid_rows(cells: range) -> Tensor:
        rows = shuffles(math.ceil(len(cells) / width))
        if observed in cells:
            rows[(observed - cells.start) // width] = identity
        return rows

    blocks = RandomBlocks(n_cells, rows_at_once * width, generator, grid_rows)
    # Problems with the same strata share the sorting, which is dearer than the shuffling.
    if strata is not None and bool((strata == strata[:1]).all()):
        strata, columns = strata[:1], _within_strata(columns, strata[:1])[0]

    def scorer(cells: slice, chunk: Tensor) -> Scorer:
        rows, place = blocks.holding(cells)
        first, start = divmod(place.start, width)
        rows, across = rows[first : math.ceil(place.stop / width)], columns
        if strata is not None and len(strata) > 1:
            across = _within_strata(columns, strata[chunk]).unsqueeze(1)
        if strata is not None:
            rows = _within_strata(rows, strata[chunk] if len(strata) > 1 else strata)
        by_row = shuffled(residuals[chunk].unsqueeze(1), rows)
        grid = shuffled(by_row.unsqueeze(2), across).flatten(1, 2)
        return times(grid[:, start : start + place.stop - place.start])

    return Sampler(blocks, scorer, size, observed)


def _within_strata(shuffles: Tensor, strata: Tensor) -> Tensor:
    """Turn ``(k, n)`` uniform shuffles into uniform shuffles within each problem's strata."""
    shape = len(strata), *shuffles.shape
    grouped = shuffles.expand(shape).gather(-1, strata[:, shuffles].argsort(dim=-1, stable=True))
    back = strata.argsort(dim=-1, stable=True).argsort(dim=-1)
    return grouped.gather(-1, back.unsqueeze(1).expand(shape))


def multiplier(model: NullModel, size: int, n_draws: int, generator: Generator) -> Sampler:
    """Flip the residuals' signs, and remove the part along the strata and the covariates.

    The removal is linear, so it is done once, to the columns, and not to every draw.
    """
    risk = model.risk
    residuals, expected = risk.unsort(model.scaled_residuals()), risk.unsort(model.at.expected)
    strata = torch.zeros_like(risk.order) if model.strata is None else model.strata
    share = (expected / group_sums(expected, strata)).nan_to_num_(0.0)
    left = right = share.new_zeros(len(share), 0, share.shape[1])
    if model.covariates is not None:
        back = risk.order.argsort(dim=-1).unsqueeze(1).expand_as(model.covariates)
        along = model.covariates.gather(-1, back)
        along -= group_sums(along * share.unsqueeze(1), strata.unsqueeze(1).expand_as(along))
        left, right = _remover(along, along * expected.unsqueeze(1), model.prior)
    # Fitting has shrunk each residual already, and the removal would shrink it a second time.
    leverage = (share + (left * right).sum(dim=1)).clamp_(max=MOST_LEVERAGE)
    # Each row's part of a score's variance by the model, scaled to the residuals that were seen.
    dispersion = residuals.square().sum(dim=-1) / (expected * (1 - leverage)).sum(dim=-1)
    variance = (expected * dispersion.unsqueeze(-1)).unsqueeze(1)
    residuals /= (1 - leverage).sqrt()
    if model.strata is None:
        left = torch.cat([left, torch.ones_like(share).unsqueeze(1)], dim=1)
        right = torch.cat([right, share.unsqueeze(1)], dim=1)
    parts = [part[..., :size].float() for part in (residuals, variance, share, left, right)]
    room = room_for(size, generator.device)

    def signs(cells: range) -> Tensor:
        return _coin_flips(len(cells), room, generator)[:, :size].mul(2).sub_(1)

    blocks = RandomBlocks(n_draws, draws_at_once(n_draws, room), generator, signs)

    def scorer(cells: slice, chunk: Tensor) -> Scorer:
        residuals, variance, share, left, right = (part[chunk] for part in parts)
        by_signs = times(blocks.of(cells))

        def scores(block: Tensor) -> Flipped:
            block = block.expand(len(chunk), -1, -1)
            rest = torch.baddbmm(block, left.mT, right @ block, alpha=-1)
            if model.strata is not None:
                group = strata[chunk, :size].unsqueeze(1).expand_as(block.mT)
                rest -= group_sums(block.mT * share.unsqueeze(1), group).mT
            by_model = (variance @ rest.square()).sqrt_()
            rest *= residuals.unsqueeze(-1)
            return Flipped(by_signs(rest), rest, by_model)

        return scores

    return Sampler(blocks, scorer, mapped_rows=size)


def riskset(model: NullModel, size: int, n_draws: int, generator: Generator) -> Sampler:
    """Redraw who fails at each event, from its risk set, and remove the covariates' part."""
    most_events = int((model.risk.event_weight > 0).sum(dim=-1).amax())
    model = replace(model, at=likelihood.with_bands(model.risk, model.at))
    remover, room = None, room_for(size, generator.device)
    if model.covariates is not None:
        curved = likelihood.hessian_product(model.risk, model.at, model.covariates)
        remover = _remover(model.covariates, curved, model.prior)

    def uniform(cells: range) -> Tensor:
        numbers = torch.empty(room, len(cells), dtype=torch.float64, device=generator.device)
        return numbers.uniform_(generator=generator).T

    blocks = RandomBlocks(n_draws, draws_at_once(n_draws, _FLOAT64_BULK * room), generator, uniform)

    def scorer(cells: slice, chunk: Tensor) -> Scorer:
        some = model.select(chunk)
        drawn = _redrawn(some, blocks.of(cells).T[:most_events])
        if remover is not None:
            left, right = (part[chunk] for part in remover)
            drawn.baddbmm_(drawn @ left.mT, right, alpha=-1)
            # Make up for the degrees of freedom that fitting the covariates has used.
            events = (some.risk.event_weight > 0).sum(dim=-1).double().view(-1, 1, 1)
            drawn *= (events / (events - left.shape[1]).clamp_(min=1)).sqrt_()
        back = some.risk.order.argsort(dim=-1)[:, :size].unsqueeze(1)
        scaled = drawn.div_(some.divisor().unsqueeze(-1)).float()
        return times(scaled.gather(-1, back.expand(-1, drawn.shape[1], -1)))

    return Sampler(blocks, scorer, size)


def _redrawn(model: NullModel, uniform: Tensor) -> Tensor:
    """Make residuals ``(batch, draws, n)`` from uniform numbers ``(events, draws)``."""
    risk, at = model.risk, model.at
    # A problem with fewer events than the others is padded with positions that add nothing.
    is_event = risk.event_weight > 0
    events = (~is_event).argsort(dim=-1, stable=True)[:, : len(uniform)]
    counts = is_event.gather(-1, events)
    log_weight = torch.zeros_like(at.log_risk) if risk.log_weight is None else risk.log_weight
    weight = log_weight.exp()
    log_hz = torch.where(weight > 0, at.log_risk - log_weight, -torch.inf)
    sample = risk.intervals().covering_sampler(log_hz, torch.where(counts, events, events[:, :1]))
    failing = sample(uniform).mT
    amount = weight.unsqueeze(1).expand(-1, failing.shape[1], -1).gather(-1, failing)
    amount *= counts.unsqueeze(1)
    drawn = amount.new_zeros(*amount.shape[:2], weight.shape[1])
    expected = at.expected.unsqueeze(1)
    if risk.log_weight is not None:
        per_event = drawn.scatter(-1, events.unsqueeze(1).expand_as(amount), amount)
        expected = likelihood.share_out(risk, at, per_event)
    return drawn.scatter_add_(-1, failing, amount).sub_(expected)


def inverse_root(gram: Tensor, prior: Tensor | None) -> Tensor:
    """Return F with FᵀF the inverse of the covariates' information, their prior included."""
    return quadratic.inverse_factor(gram if prior is None else gram + prior.diag_embed())[0]


def _remover(along: Tensor, weighted: Tensor, prior: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return A and B, ``(batch, k, n)``, so that v − (v Aᵀ) B is orthogonal to ``along``."""
    factor = inverse_root(weighted @ along.mT, prior)
    return factor @ along, factor @ weighted


def _coin_flips(count: int, size: int, generator: torch.Generator) -> Tensor:
    flips = torch.empty(count, size, dtype=torch.float32, device=generator.device)
    return flips.bernoulli_(0.5, generator=generator)
