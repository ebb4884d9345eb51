"""The score null: a random sign on each subject's share of every feature's score.

The shares are Lin, Wei and Ying's score residuals, which are linear in the features. So a block of
columns is mapped once, and every draw is then a vector of signs times the mapped block.
"""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from torchpic.core import likelihood, quadratic
from torchpic.core.intervals import Intervals
from torchpic.core.likelihood import Likelihood
from torchpic.core.risksets import RiskSets, group_sums
from torchpic.core.samplers import NullModel

_MOST_LEVERAGE = 0.75
# Differences of running sums keep seven digits while the risk sums lie within e^20 of each other.
_SPAN_OF_DIFFERENCES = 20.0
SMALL_STRATUM = 5


def score_residuals(
    risk: RiskSets,
    at: Likelihood,
    columns: Tensor,
    g: Tensor | None = None,
    bands: int | None = None,
) -> Tensor:
    """Return each row's weighted share of the scores of ``(batch, k, n)`` columns.

    With ``g``, ``(batch, n)``, every event's term counts that many times.
    """
    events, terms, exposure = risk.event_weight, risk.term_weight, at.expected.unsqueeze(1)
    if g is not None:
        events, terms = events * g, terms * g
        exposure = likelihood.share_out(risk, at, terms.unsqueeze(1), bands)
    own_means = means = likelihood.risk_set_means(risk, at, columns, bands)
    if risk.tie_share is not None:
        # Under Efron's rule a tied event is compared with the average of its group's means.
        tied = risk.sum_over_ties((risk.event_weight > 0).double())
        own_means = risk.sum_over_ties(means).div_(tied.clamp_(min=1).unsqueeze(1))
    found = likelihood.share_out(risk, at, means * terms.unsqueeze(1), bands)
    found.addcmul_(columns, events.unsqueeze(1) - exposure)
    return found.addcmul_(own_means, events.unsqueeze(1), value=-1)


def sum_by(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """Sum ``(batch, k, n)`` values within ``(batch, n)`` groups that are below ``count``."""
    sums = values.new_zeros(*values.shape[:2], count)
    return sums.scatter_add_(-1, groups.unsqueeze(1).expand_as(values), values)


class ScoreMap:
    """Maps columns to what each subject's sign multiplies, over 2 n √ℓ.

    Args:
        model: The fit without any penalised feature.
        length: The most subjects that any of its problems has.
    """

    def __init__(self, model: NullModel, length: int) -> None:
        self._at, self._length = model.at, length
        self._risk, self._bands = _for_many_columns(model.risk, model.at)
        risk, at, bands = self._risk, self._at, self._bands
        self._units, is_whole = _units(model, length)
        # What a row has in common with the means that it is compared with.
        shared = _own_shares(model.risk, at) * ~is_whole
        self._removal = None
        if model.covariates is not None:
            curved = likelihood.hessian_product(risk, at, model.covariates, bands)
            gram = curved @ model.covariates.mT
            gram = gram if model.prior is None else gram + model.prior.diag_embed()
            factor, _ = quadratic.inverse_factor(gram)
            curved = factor @ curved
            self._removal = curved.mT, factor @ self._summed(model.covariates)
            if risk.subject is None:
                shared += curved.square().sum(dim=1)
            else:
                # By subject, so that cutting a follow-up into episodes changes nothing.
                whole = group_sums(curved, risk.subject.unsqueeze(1).expand_as(curved))
                shared += (curved * whole).sum(dim=1)
        shared, expected = sum_by(
            torch.stack([shared, at.expected], 1), self._units, length
        ).unbind(1)
        leverage = (shared / expected).nan_to_num_(0.0).clamp_(0, _MOST_LEVERAGE)
        self._scale = ((1 - leverage).rsqrt() / model.divisor()).unsqueeze(1)

    def __call__(self, columns: Tensor) -> Tensor:
        """Map ``(batch, k, n)`` columns in input order to float64 ``(batch, k, length)``."""
        order = self._risk.order.unsqueeze(1).expand_as(columns)
        columns = columns.gather(-1, order).double()
        found = self._summed(columns)
        if self._removal is not None:
            found.baddbmm_(columns @ self._removal[0], self._removal[1], alpha=-1)
        return found.mul_(self._scale)

    def _summed(self, columns: Tensor) -> Tensor:
        residuals = score_residuals(self._risk, self._at, columns, bands=self._bands)
        return sum_by(residuals, self._units, self._length)


def _units(model: NullModel, length: int) -> tuple[Tensor, Tensor]:
    """Return whose sign each position takes, and whether that is a whole stratum's.

    The rows of a small stratum are compared only with each other, so their shares mirror each
    other. Its whole score is independent of the rest, unless it shares a subject with another.
    """
    risk = model.risk
    subject = (risk.order if risk.subject is None else risk.subject).clamp(max=length - 1)
    if model.strata is None:
        return subject, torch.zeros_like(subject, dtype=torch.bool)
    is_real = torch.ones_like(subject) if risk.log_weight is None else risk.log_weight.isfinite()
    strata = risk.sort(model.strata).clamp(max=subject.shape[1] - 1)
    real = is_real.double()
    part = real / group_sums(real, subject).clamp_(min=1)
    size = group_sums(part, strata)
    strays = (group_sums(strata * part, subject) - strata).abs_().mul_(real)
    crossing = group_sums(group_sums(strays, subject).mul_(real), strata)
    is_whole = (size < SMALL_STRATUM + 0.5) & (crossing < 1e-6)
    first = torch.full_like(subject, length - 1).scatter_reduce_(
        -1, strata, torch.where(real > 0, subject, length - 1), "amin"
    )
    return torch.where(is_whole, first.gather(-1, strata), subject), is_whole


def _own_shares(risk: RiskSets, at: Likelihood) -> Tensor:
    """Return Σₖ wₖ Pᵢₖ² over the events k, where Pᵢₖ is the row's share of the risk set."""
    per_event = risk.term_weight.log() - 2 * at.log_sum
    return (2 * at.log_risk + risk.log_sum_while_at_risk(per_event)).exp_()


@dataclass(frozen=True)
class _Differences:
    """The sums of ``Intervals`` as differences of running sums, in linear time."""

    start: Tensor
    stop: Tensor

    def sum_covering(self, values: Tensor) -> Tensor:
        changes = values.new_zeros(*values.shape[:2], values.shape[2] + 1)
        changes.scatter_add_(-1, self.stop.expand_as(values), values).neg_()
        return changes.scatter_add_(-1, self.start.expand_as(values), values).cumsum_(-1)[..., :-1]

    def sum_within(self, values: Tensor) -> Tensor:
        running = torch.nn.functional.pad(values, (1, 0)).cumsum_(-1)
        found = running.gather(-1, self.stop.expand_as(values))
        return found.sub_(running.gather(-1, self.start.expand_as(values)))


def _for_many_columns(risk: RiskSets, at: Likelihood) -> tuple[RiskSets, int]:
    """Return risk sets that sum as fast as these hazards allow, and the bands that they need."""
    span = likelihood.log_span(risk, at)
    bands, is_narrow = torch.stack(
        [likelihood.count_bands(span), (span.amax() < _SPAN_OF_DIFFERENCES).long()]
    ).tolist()
    if risk.at_risk is None or not is_narrow:
        return risk, bands
    lengths = risk.at_risk.sum_within(torch.ones_like(at.expected).unsqueeze(1)).long()
    # A row in no event's risk set can have any hazard, so it is sent to the spare end.
    is_idle, end = (at.expected == 0).unsqueeze(1), risk.order.shape[1]
    start = risk.first.unsqueeze(1)
    quick = _Differences(*(one.masked_fill(is_idle, end) for one in (start, start + lengths)))
    return replace(risk, at_risk=cast(Intervals, quick)), bands
