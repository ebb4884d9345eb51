"""The Cox partial likelihood and its derivatives in the log-hazards.

Everything is float64 and in the order of the risk sets.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core.risksets import RiskSets

# Second derivatives leave the log scale. With the largest risk sum put at e^300, they hold
# while the risk sums of one problem span less than e^600.
_HEADROOM = 300.0
MAX_LOG_SPAN = 2 * _HEADROOM


class Likelihood(NamedTuple):
    """The likelihood at given log-hazards.

    Attributes:
        loss: The negative log partial likelihood over the total weight, ``(batch,)``.
        expected: Each subject's weighted expected events, ``(batch, n)``.
        log_risk: Each subject's log of weight times hazard, less ``shift``.
        log_sum: The log risk sum of each event, less ``shift``; 0 at other positions.
        shift: The largest log-hazard, ``(batch, 1)``.
    """

    loss: Tensor
    expected: Tensor
    log_risk: Tensor
    log_sum: Tensor
    shift: Tensor


def evaluate(risk: RiskSets, log_hz: Tensor) -> Likelihood:
    """Evaluate the likelihood on the log scale, so that no log-hazard overflows."""
    shift = log_hz.amax(dim=-1, keepdim=True)
    log_hz = log_hz - shift
    log_risk = log_hz if risk.log_weight is None else log_hz + risk.log_weight
    is_event = risk.event_weight > 0
    log_sum = torch.where(is_event, risk.log_sum_at_risk(log_risk), 0.0)
    already_left = None
    if risk.tie_share is not None:
        own_share = torch.where(is_event, log_risk - log_sum, -torch.inf).exp_()
        remaining = 1 - risk.tie_share * risk.sum_over_ties(own_share)
        log_sum = log_sum + remaining.log()
        already_left = own_share * risk.sum_over_ties(risk.term_weight * risk.tie_share / remaining)
    loss = (risk.term_weight * log_sum - risk.event_weight * log_hz).sum(dim=-1) / risk.total
    expected = (log_risk + risk.log_sum_while_at_risk(risk.term_weight.log() - log_sum)).exp_()
    if already_left is not None:
        expected -= already_left
    return Likelihood(loss, expected, log_risk, log_sum, shift)


def residuals(risk: RiskSets, at: Likelihood) -> Tensor:
    """Return the weighted martingale residuals: minus the gradient of the summed loss."""
    return risk.event_weight - at.expected


def log_hazard_steps(risk: RiskSets, at: Likelihood) -> Tensor:
    """Return the log of each event's step in the baseline cumulative hazard."""
    return risk.term_weight.log() - at.log_sum - at.shift


def log_span(risk: RiskSets, at: Likelihood) -> Tensor:
    """Return how far the events' log risk sums lie apart, ``(batch,)``."""
    lowest = torch.where(risk.event_weight > 0, at.log_sum, torch.inf).amin(dim=-1)
    return _highest_log_sum(risk, at).squeeze(-1) - lowest


def linear_scale(risk: RiskSets, at: Likelihood) -> tuple[Tensor, Tensor]:
    """Return the subjects' risks, and 1 over each event's risk sum (0 elsewhere), on one scale."""
    origin = _highest_log_sum(risk, at) - _HEADROOM
    # The cap touches only subjects who are in no event's risk set.
    risks = (at.log_risk - origin).clamp_(max=_HEADROOM + 30).exp_()
    inverse = (origin - at.log_sum).clamp_(max=_HEADROOM + 30).exp_()
    return risks, inverse * (risk.event_weight > 0)


def risk_set_means(risk: RiskSets, at: Likelihood, values: Tensor) -> Tensor:
    """Average ``(batch, k, n)`` values over each event's risk set; 0 at other positions."""
    risks, inverse = linear_scale(risk, at)
    return _risk_set_sums(risk, values * risks.unsqueeze(1)).mul_(inverse.unsqueeze(1))


def hessian(risk: RiskSets, at: Likelihood, columns: Tensor) -> Tensor:
    """Return the Hessian of the loss in the coefficients of ``(batch, k, n)`` columns."""
    risks, inverse = linear_scale(risk, at)
    means = _risk_set_sums(risk, columns * risks.unsqueeze(1))
    means *= (inverse * risk.term_weight.sqrt()).unsqueeze(1)
    second_moment = torch.bmm(columns * at.expected.unsqueeze(1), columns.mT)
    return second_moment.baddbmm_(means, means.mT, alpha=-1).div_(risk.total.view(-1, 1, 1))


def hessian_product(risk: RiskSets, at: Likelihood, values: Tensor) -> Tensor:
    """Multiply ``(batch, k, n)`` values by the summed loss's Hessian in the log-hazards."""
    per_event = risk_set_means(risk, at, values) * risk.term_weight.unsqueeze(1)
    return values * at.expected.unsqueeze(1) - share_out(risk, at, per_event)


def share_out(risk: RiskSets, at: Likelihood, per_event: Tensor) -> Tensor:
    """Share each event's amount among its risk set by risk: the transpose of the means."""
    risks, inverse = linear_scale(risk, at)
    per_unit = per_event * inverse.unsqueeze(1)
    shares = risk.sum_while_at_risk(per_unit)
    if risk.tie_share is not None:
        already_left = risk.sum_over_ties(per_unit * risk.tie_share.unsqueeze(1))
        shares -= already_left * (risk.event_weight > 0).unsqueeze(1)
    return shares * risks.unsqueeze(1)


def _highest_log_sum(risk: RiskSets, at: Likelihood) -> Tensor:
    masked = torch.where(risk.event_weight > 0, at.log_sum, -torch.inf)
    return masked.amax(dim=-1, keepdim=True).nan_to_num_(neginf=0.0)


def _risk_set_sums(risk: RiskSets, weighted: Tensor) -> Tensor:
    sums = risk.sum_at_risk(weighted)
    if risk.tie_share is not None:
        of_events = risk.sum_over_ties(weighted * (risk.event_weight > 0).unsqueeze(1))
        sums.addcmul_(of_events, risk.tie_share.unsqueeze(1), value=-1)
    return sums
