"""The score null: a random sign on each subject's share of every feature's score.

The shares are Lin, Wei and Ying's score residuals, which are linear in the features. So a block of
columns is mapped once, and every draw is then a vector of signs times the mapped block.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Generator, Tensor
from torch.nn.functional import embedding, pad

from torchpic.core import likelihood
from torchpic.core.backend import spans
from torchpic.core.drawing import DRAWS_AT_ONCE, RandomBlocks, Sampler, Scorer, draws_at_once
from torchpic.core.intervals import Intervals
from torchpic.core.likelihood import Likelihood
from torchpic.core.products import multiplied, times
from torchpic.core.risksets import RiskSets
from torchpic.core.rows import Rows
from torchpic.core.samplers import MOST_LEVERAGE, NullModel, inverse_root

# Differences of running sums are exact enough while no risk sum is under e^-15 of the top hazard.
_SPAN_OF_DIFFERENCES = 15.0
# Keeps 0 / 0 at 0 for a subject who is alone in its risk sets.
_ROUNDING = 1e-6
# Columns are mapped in float64, this many numbers at a time: a CPU's cache, or a GPU's fill.
_CPU_PIECE, _GPU_PIECE = 1 << 18, 1 << 24


def score(model: NullModel, size: int, n_draws: int, generator: Generator) -> Sampler:
    """Flip each subject's score residuals. The problems must agree in rows and subjects."""
    length = size if model.risk.subject is None else round(float(model.risk.total[0]))
    whole, device = ScoreMap(model, length), generator.device
    # Signs are kept as bits, so that all draws are one block and the columns are mapped once.
    bits = torch.arange(256, device=device).unsqueeze(-1) >> torch.arange(8, device=device)
    signs_of_byte = (bits & 1).float().mul_(2).sub_(1)

    def random_bytes(cells: range) -> Tensor:
        made = torch.empty(len(cells), (length + 7) // 8, dtype=torch.uint8, device=device)
        return made.random_(generator=generator)

    step = draws_at_once(n_draws, length)
    blocks = RandomBlocks(n_draws, min(n_draws, DRAWS_AT_ONCE), generator, random_bytes)

    @functools.lru_cache(maxsize=1)
    def by_signs(start: int, stop: int) -> Scorer:
        return times(
            embedding(blocks.of(slice(start, stop)).int(), signs_of_byte).flatten(1)[:, :length]
        )

    def scorer(cells: slice, chunk: Tensor) -> Scorer:
        some = whole if len(chunk) == len(model.risk.total) else whole.select(chunk)

        def scores(block: Tensor) -> Tensor:
            mapped = some.in_pieces(block.expand(len(chunk), -1, -1).mT).mT
            pieces = spans(cells.start, cells.stop, step)
            parts = [multiplied(by_signs(piece.start, piece.stop)(mapped)) for piece in pieces]
            return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)

        return scores

    return Sampler(blocks, scorer)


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
    """Maps columns to what each subject's sign multiplies, over 2 n √ℓ.

    Args:
        model: The fit without any penalised feature.
        length: The most subjects that any of its problems has.
    """

    def __init__(self, model: NullModel, length: int) -> None:
        self._risk, self._at = for_many_columns(model.risk, model.at)
        risk, self._length = model.risk, length
        # Padding has weight 0, so it may be assigned to any subject.
        self._subject = (risk.order if risk.subject is None else risk.subject).clamp(max=length - 1)
        powers = self._by_subject(
            _powers(risk, model.at, model.at.log_risk, risk.log_sum_while_at_risk)
        )
        variance = powers[:, 0] - powers[:, 1]
        if risk.subject is not None:
            powers = sum_by(*_subject_powers(risk, model.at), length)
        # A subject is part of the risk-set means that it is compared with, which shrinks its score
        # residual. Its leverage measures by how much, and is made up for below.
        once, twice, thrice = powers.unbind(1)
        leverage = (twice - thrice) / (once - twice + _ROUNDING * once)
        self._curved = None
        if model.covariates is not None:
            curved = likelihood.hessian_product(self._risk, self._at, model.covariates)
            factor = inverse_root(curved @ model.covariates.mT, model.prior)
            self._curved = curved = factor @ curved
            self._of_covariates = factor @ self._scores(model.covariates)
            # The covariates add leverage: that of a feature which varies among a subject's rows or
            # of one which does not, whichever is greater.
            apart = self._by_subject(curved.square().sum(dim=1, keepdim=True)).squeeze(1)
            leverage += apart.maximum(self._by_subject(curved).square_().sum(dim=1)) / variance
        leverage.nan_to_num_(0.0).clamp_(0, MOST_LEVERAGE)
        self._scale = ((1 - leverage).rsqrt() / model.divisor()).unsqueeze(1)

    def __call__(self, columns: Tensor) -> Tensor:
        """Map ``(batch, k, n)`` columns in input order to float64 ``(batch, k, length)``."""
        order = self._risk.order
        if columns.shape[-1] < order.shape[-1]:
            columns = pad(columns, (0, order.shape[-1] - columns.shape[-1]))
        columns = columns.gather(-1, order.unsqueeze(1).expand_as(columns)).double()
        found = self._scores(columns)
        if self._curved is not None:
            found.baddbmm_(columns @ self._curved.mT, self._of_covariates, alpha=-1)
        return found.mul_(self._scale)

    def in_pieces(self, columns: Tensor) -> Tensor:
        """Map any number of columns, to float32."""
        step = piece_width(self._risk)
        found = columns.new_empty(*columns.shape[:2], self._length, dtype=torch.float32)
        for piece, place in zip(columns.split(step, 1), found.split(step, 1), strict=True):
            place.copy_(self(piece))
        return found

    def _scores(self, columns: Tensor) -> Tensor:
        return self._by_subject(score_residuals(self._risk, self._at, columns))

    def _by_subject(self, values: Tensor) -> Tensor:
        return sum_by(values, self._subject, self._length)


def _subject_powers(risk: RiskSets, at: Likelihood) -> tuple[Tensor, Tensor]:
    """Return ``_powers`` for each stretch in which a subject has the same rows at risk.

    The second tensor has each stretch's subject.
    """
    assert risk.subject is not None
    length = risk.order.shape[1]
    ends = torch.cat([risk.first, _stops(risk)], dim=-1)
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
    log_sum, log_weight = at.log_sum, risk.event_weight.log()
    if risk.tie_share is not None:
        # Use the whole risk sums, since a share of Efron's reduced ones could exceed 1.
        log_sum = torch.where(risk.event_weight > 0, risk.log_sum_at_risk(at.log_risk), 0.0)
    sums = [k * log_risk + log_sum_within(log_weight - k * log_sum) for k in (1, 2, 3)]
    return torch.stack(sums, dim=1).exp_()


def _stops(risk: RiskSets) -> Tensor:
    """Return the position after the last at which each row is at risk."""
    lengths = risk.sum_while_at_risk(torch.ones_like(risk.event_weight).unsqueeze(1))
    return risk.first + lengths.squeeze(1).long()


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
    bounds = (b.masked_fill(is_idle, end).unsqueeze(1) for b in (risk.first, _stops(risk)))
    return replace(risk, at_risk=cast(Intervals, _Differences(*bounds))), at
