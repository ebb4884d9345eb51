"""The score null: a random sign on each subject's share of every feature's score.

The shares are Lin, Wei and Ying's score residuals, which are linear in the features. So a block of
columns is mapped once, and every draw is then a vector of signs times the mapped block. In a large
cohort, the subjects of a random pool share their sign.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchpic.core import backend, likelihood, pools
from torchpic.core.design import COLUMNS_AT_ONCE
from torchpic.core.drawing import DRAWS_AT_ONCE, RandomBlocks, Sampler, Scorer
from torchpic.core.intervals import Intervals
from torchpic.core.likelihood import Likelihood
from torchpic.core.pools import MOST_POOLS, PooledResiduals
from torchpic.core.products import Flipped
from torchpic.core.risksets import RiskSets
from torchpic.core.rows import Rows
from torchpic.core.samplers import MOST_LEVERAGE, NullModel, inverse_root

# Differences of running sums are exact enough while no risk sum is under e^-15 of the top hazard.
_SPAN_OF_DIFFERENCES = 15.0
# Keeps 0 / 0 at 0 for a subject who is alone in its risk sets.
_ROUNDING = 1e-6
# Exact score residuals are found this many numbers at a time: a CPU's cache, or a GPU's fill.
_CPU_PIECE, _GPU_PIECE = 1 << 18, 1 << 24
# Every problem reads a block three times, so on a CPU it should stay in the shared cache.
_BLOCK_ELEMENTS = 1 << 22
# The pools make this many teams, and one vector of random signs makes this many draws.
_TEAMS = 16
# Noise passes this many standard deviations in under one feature in a million.
_BEYOND_NOISE = 5.0


def score(model: NullModel, size: int, n_draws: int, generator: Generator) -> Sampler:
    """Flip each pool's score residuals. The problems' subjects must take one ``pools.room``.

    Random signs are summed within each team, and the rows of a Hadamard matrix then flip whole
    teams. Every draw still has uniformly random signs, for a tenth of the arithmetic.
    """
    whole, device = ScoreMap(model, size, generator), generator.device
    hadamard = backend.hadamard(_TEAMS, device)

    def random_signs(cells: range) -> Tensor:
        shape = _TEAMS, math.ceil(len(cells) / _TEAMS), MOST_POOLS // _TEAMS
        flips = torch.empty(shape, dtype=torch.float32, device=device)
        return flips.random_(2, generator=generator).mul_(2).sub_(1)

    blocks = RandomBlocks(n_draws, min(n_draws, DRAWS_AT_ONCE), generator, random_signs)

    def scorer(cells: slice, chunk: Tensor) -> Scorer:
        some = whole if len(chunk) == len(model.risk.total) else whole.select(chunk)
        signs, place = blocks.holding(cells)
        first, start = divmod(place.start, _TEAMS)
        signs = signs[:, None, first : math.ceil(place.stop / _TEAMS)]

        def scores(block: Tensor) -> Flipped:
            mapped, by_model = some(block)
            teams = mapped.unflatten(1, (-1, _TEAMS)).permute(2, 0, 1, 3)
            sums = (signs[..., : teams.shape[2]] @ teams).flatten(1, 2).transpose(0, 1)
            drawn = hadamard.expand(len(sums), -1, -1).bmm(sums).view(len(chunk), -1, sums.shape[2])
            return Flipped(drawn[:, start : start + cells.stop - cells.start], mapped, by_model)

        return scores

    columns = max(32, min(COLUMNS_AT_ONCE, _BLOCK_ELEMENTS // size // 32 * 32))
    columns = columns if device.type == "cpu" else COLUMNS_AT_ONCE
    return Sampler(blocks, scorer, columns=columns, mapped_rows=whole.pooled.rows_made)


def score_residuals(
    risk: RiskSets, at: Likelihood, columns: Tensor, g: Tensor | None = None
) -> Tensor:
    """Return each row's weighted share of the scores of ``(batch, k, n)`` columns.

    With ``g``, ``(batch, n)``, every event's term counts that many times.
    """
    events, terms, exposure = risk.event_weight, risk.term_weight, at.expected.unsqueeze(1)
    if g is not None:
        events, terms = events * g, terms * g
        exposure = likelihood.share_out(risk, at, terms.unsqueeze(1))
    tie_means = means = likelihood.risk_set_means(risk, at, columns)
    if risk.tie_share is not None:
        # Under Efron's rule a tied event is compared with the average of its group's means.
        tied = risk.sum_over_ties((risk.event_weight > 0).double())
        tie_means = risk.sum_over_ties(means).div_(tied.clamp_(min=1).unsqueeze(1))
    found = likelihood.share_out(risk, at, means * terms.unsqueeze(1))
    found.addcmul_(columns, events.unsqueeze(1) - exposure)
    return found.addcmul_(tie_means, events.unsqueeze(1), value=-1)


def sum_by(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """Sum ``(batch, k, n)`` values within ``(batch, n)`` groups that are below ``count``."""
    sums = values.new_zeros(*values.shape[:2], count)
    return sums.scatter_add_(-1, groups.unsqueeze(1).expand_as(values), values)


def piece_width(risk: RiskSets) -> int:
    """Return how many columns to find the score residuals of at a time."""
    room = _CPU_PIECE if risk.order.device.type == "cpu" else _GPU_PIECE
    return max(1, room // risk.order.numel())


class ScoreMap(Rows):
    """Maps columns to what each pool's sign multiplies, over 2 n √ℓ.

    Args:
        model: The fit without any penalised feature.
        size: How many rows the columns have.
        generator: Deals the subjects into pools.
    """

    def __init__(self, model: NullModel, size: int, generator: Generator) -> None:
        risk, counts = model.risk, model.risk.total.round().long().unsqueeze(-1)
        most = int(counts.amax())
        # Padding has weight 0, so it may be assigned to any subject.
        subject = (risk.order if risk.subject is None else risk.subject).clamp(max=most - 1)
        white = curved = None
        if model.covariates is not None:
            curved = likelihood.hessian_product(*for_many_columns(risk, model.at), model.covariates)
            factor = inverse_root(curved @ model.covariates.mT, model.prior)
            white, curved = factor @ model.covariates, factor @ curved
        # A subject is part of the risk-set means that it is compared with, and of the covariates'
        # fit, which shrinks its score residual. Its leverage measures by how much.
        kept = (1 - _leverage(model, subject, most, curved)).gather(-1, subject)
        pool = pools.deal(counts, most, generator).gather(-1, subject)
        n_pools = _TEAMS * math.ceil(min(most, MOST_POOLS) / _TEAMS)
        scale = kept.rsqrt() / model.divisor()
        self.pooled = PooledResiduals(risk, model.at, pool, n_pools, scale, size)
        expected = self.pooled.expected
        # Weights and ties make the residuals vary more or less than the expected events say.
        dispersion = model.scaled_residuals().square().sum(dim=-1) / (expected * kept).sum(dim=-1)
        self._dispersion = dispersion.float().view(-1, 1, 1)

        def unsorted(values: Tensor) -> Tensor:
            order = risk.order.unsqueeze(1).expand_as(values)
            return values.scatter(-1, order, values)[..., :size].float()

        self._expected = unsorted(expected.unsqueeze(1))
        self._are_shared, self._probes = most > MOST_POOLS, None
        if white is not None and curved is not None:
            white = unsorted(white)
            self._probes = torch.cat([unsorted(curved), white * self._expected], dim=1)
            self._of_covariates, means = self.pooled(white.mT)
            self._their_means = means.mT * self.pooled.bin_weights
            self._their_variance = (white * self._expected) @ white.mT - self._their_means @ means

    def __call__(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Map unsorted float32 ``(1 or batch, size, k)`` columns to ``(batch, pools, k)``.

        The second tensor has their scores' standard deviations by the model, ``(batch, 1, k)``.
        """
        found, means = self.pooled(columns)
        columns = columns[0] if len(columns) == 1 else columns
        variance = self._expected @ columns.square() - self.pooled.bin_weights @ means.square()
        if self._probes is not None:
            along, shared = (self._probes @ columns).chunk(2, dim=1)
            found.baddbmm_(self._of_covariates, along, alpha=-1)
            change = self._their_variance @ along - 2 * (shared - self._their_means @ means)
            variance += (along * change).sum(dim=1, keepdim=True)
        by_model = variance.mul_(self._dispersion).clamp_(min=0).sqrt_()
        return _without_signal_(found) if self._are_shared else found, by_model


def _without_signal_(residuals: Tensor) -> Tensor:
    """Take from ``(batch, pools, k)`` residuals the part of their mean that noise cannot explain.

    A true effect adds up within every pool. Left there, a strong one would raise λ for all.
    """
    mean = residuals.mean(dim=1, keepdim=True)
    variance = (residuals - mean).square_().mean(dim=1, keepdim=True)
    bound = _BEYOND_NOISE * (variance / residuals.shape[1]).sqrt_()
    return residuals.sub_(mean - mean.clamp(-bound, bound))


def _leverage(model: NullModel, subject: Tensor, count: int, curved: Tensor | None) -> Tensor:
    """Return each subject's leverage, given the Hessian times the whitened covariates, if any."""
    risk, at = model.risk, model.at
    powers = sum_by(_powers(risk, at, at.log_risk, risk.log_sum_while_at_risk), subject, count)
    variance = powers[:, 0] - powers[:, 1]
    if risk.subject is not None:
        powers = sum_by(*_subject_powers(risk, at), count)
    once, twice, thrice = powers.unbind(1)
    leverage = (twice - thrice) / (once - twice + _ROUNDING * once)
    if curved is not None:
        # The covariates add leverage: that of a feature which varies among a subject's rows or of
        # one which does not, whichever is greater.
        apart = sum_by(curved.square().sum(dim=1, keepdim=True), subject, count).squeeze(1)
        leverage += apart.maximum(sum_by(curved, subject, count).square_().sum(dim=1)) / variance
    return leverage.nan_to_num_(0.0).clamp_(0, MOST_LEVERAGE)


def _subject_powers(risk: RiskSets, at: Likelihood) -> tuple[Tensor, Tensor]:
    """Return ``_powers`` for each stretch in which a subject has the same rows at risk.

    The second tensor has each stretch's subject.
    """
    assert risk.subject is not None
    length = risk.order.shape[1]
    ends = torch.cat([risk.first, risk.stops()], dim=-1)
    key, order = (ends + risk.subject.repeat(1, 2) * (length + 1)).sort(dim=-1, stable=True)
    hazard = torch.where(at.expected > 0, at.log_risk.exp(), 0.0)
    changes = torch.stack([hazard, hazard.sign()], dim=1)
    changes = torch.cat([changes, -changes], dim=-1)
    total, rows = changes.take_along_dim(order.unsqueeze(1), -1).cumsum(dim=-1).unbind(1)
    start = key % (length + 1)
    stop = start.roll(-1, dims=-1)
    log_risk = torch.where((rows > 0) & (stop > start), total.clamp(min=0).log(), -torch.inf)
    stretches = Intervals.between(start, start.maximum(stop - 1))

    def log_sum_within(logs: Tensor) -> Tensor:
        return stretches.log_sum_within(pad(logs, (0, length), value=-torch.inf))

    return _powers(risk, at, log_risk, log_sum_within), key // (length + 1)


def _powers(
    risk: RiskSets, at: Likelihood, log_risk: Tensor, log_sum_within: Callable[[Tensor], Tensor]
) -> Tensor:
    """Sum each row's share of the events' risk sets, its square and its cube; ``(batch, 3, n)``."""
    # A share of Efron's reduced risk sums could exceed 1.
    log_sum, log_weight = pools.whole_log_sums(risk, at), risk.event_weight.log()
    sums = [k * log_risk + log_sum_within(log_weight - k * log_sum) for k in (1, 2, 3)]
    return torch.stack(sums, dim=1).exp_()


@dataclass(frozen=True)
class _Differences(Rows):
    """The sums of ``Intervals`` as differences of running sums, in linear time."""

    start: Tensor
    stop: Tensor

    def sum_covering(self, values: Tensor) -> Tensor:
        changes = values.new_zeros(*values.shape[:2], values.shape[2] + 1)
        changes.scatter_add_(-1, self.stop.expand_as(values), values).neg_()
        return changes.scatter_add_(-1, self.start.expand_as(values), values).cumsum_(-1)[..., :-1]

    def sum_within(self, values: Tensor) -> Tensor:
        running = pad(values, (1, 0)).cumsum_(-1)
        found = running.gather(-1, self.stop.expand_as(values))
        return found.sub_(running.gather(-1, self.start.expand_as(values)))


def for_many_columns(risk: RiskSets, at: Likelihood) -> tuple[RiskSets, Likelihood]:
    """Return the same risk sets and likelihood, set to sum as fast as these hazards allow."""
    if float(at.log_sum.amin()) < -_SPAN_OF_DIFFERENCES:
        return risk, likelihood.with_bands(risk, at)
    at = replace(at, bands=likelihood.NARROW)
    if risk.at_risk is None or risk.by_stratum is not None:
        return risk, at
    # A row in no event's risk set may have a huge hazard, so its interval is put past the end.
    is_idle, end = at.expected == 0, risk.order.shape[1]
    bounds = (b.masked_fill(is_idle, end).unsqueeze(1) for b in (risk.first, risk.stops()))
    return replace(risk, at_risk=cast(Intervals, _Differences(*bounds))), at
