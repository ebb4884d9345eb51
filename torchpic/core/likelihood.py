"""The Cox partial likelihood and its derivatives in the log-hazards.

Everything is float64 and in the order of the risk sets.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from torchpic.core.risksets import RiskSets
from torchpic.core.rows import Rows

# Second derivatives are computed off the log scale, where float64 holds risk sums that span e^600.
# If the events' sums lie further apart, as beside an outlier, they are split into bands that wide.
_BAND = 600.0
_MOST_BANDS = 16
MAX_LOG_SPAN = _BAND * _MOST_BANDS
# The value of ``bands`` for log-hazards so close together that nothing needs the log scale.
NARROW = 0
_NARROW_SPAN = 250.0

_Scales = Iterable[tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Likelihood(Rows):
    """The likelihood at given log-hazards.

    Attributes:
        loss: The negative log partial likelihood over the total weight, ``(batch,)``.
        expected: Each subject's weighted expected events, ``(batch, n)``.
        log_risk: Each subject's log of weight times hazard, less ``shift``.
        log_sum: The log risk sum of each event, less ``shift``; 0 at other positions.
        shift: The largest log-hazard, or if they are ``NARROW`` the first, ``(batch, 1)``.
        bands: ``NARROW``, or how many the second derivatives need. With ``None`` each function
            counts them, at the cost of a host sync.
    """

    loss: Tensor
    expected: Tensor
    log_risk: Tensor
    log_sum: Tensor
    shift: Tensor
    bands: int | None = None


def room_for_narrow(risk: RiskSets) -> float:
    """Return how far the log-hazards may lie apart, for ``bands`` to be ``NARROW``."""
    if risk.log_weight is None:
        return _NARROW_SPAN
    return _NARROW_SPAN - float(risk.log_weight.nan_to_num(neginf=0.0).abs().amax())


def evaluate(risk: RiskSets, log_hz: Tensor, is_narrow: bool = False) -> Likelihood:
    """Evaluate the likelihood, on the log scale unless the log-hazards are known to be narrow."""
    shift = log_hz[:, :1] if is_narrow else log_hz.amax(dim=-1, keepdim=True)
    log_hz = log_hz - shift
    log_risk = log_hz if risk.log_weight is None else log_hz + risk.log_weight
    risks = None
    if is_narrow:
        risks = log_risk.exp().unsqueeze(1)
        sums = risk.sum_at_risk(risks).squeeze(1).masked_fill_(risk.is_censored, 1.0)
        log_sum = sums.log()
    else:
        log_sum = risk.log_sum_at_risk(log_risk).masked_fill(risk.is_censored, 0.0)
    already_left = None
    if risk.tie_share is not None:
        risk_share = (log_risk - log_sum).masked_fill_(risk.is_censored, -torch.inf).exp_()
        remaining = 1 - risk.tie_share * risk.sum_over_ties(risk_share)
        log_sum = log_sum + remaining.log()
        already_left = risk_share * risk.sum_over_ties(
            risk.term_weight * risk.tie_share / remaining
        )
    terms = torch.addcmul(risk.term_weight * log_sum, risk.event_weight, log_hz, value=-1)
    loss = terms.sum(dim=-1) / risk.total
    if risks is None:
        expected = (log_risk + risk.log_sum_while_at_risk(risk.term_weight.log() - log_sum)).exp_()
    else:
        steps = (risk.term_weight / (sums if already_left is None else log_sum.exp())).unsqueeze(1)
        expected = risk.sum_while_at_risk(steps).mul_(risks).squeeze(1)
    if already_left is not None:
        expected -= already_left
    return Likelihood(loss, expected, log_risk, log_sum, shift, NARROW if is_narrow else None)


def at_zero(risk: RiskSets) -> Likelihood:
    """Evaluate the likelihood where all have one hazard."""
    return evaluate(risk, torch.zeros_like(risk.event_weight), room_for_narrow(risk) > 0)


def residuals(risk: RiskSets, at: Likelihood) -> Tensor:
    """Return the weighted martingale residuals: minus the gradient of the summed loss."""
    return risk.event_weight - at.expected


def log_hazard_steps(risk: RiskSets, at: Likelihood) -> Tensor:
    """Return the log of each event's step in the baseline cumulative hazard."""
    return risk.term_weight.log() - at.log_sum - at.shift


def log_span(risk: RiskSets, at: Likelihood) -> Tensor:
    """Return how far the events' log risk sums lie apart, ``(batch,)``."""
    lowest = at.log_sum.masked_fill(risk.is_censored, torch.inf).amin(dim=-1)
    return _highest_log_sum(risk, at).squeeze(-1) - lowest


def count_bands(span: Tensor) -> Tensor:
    """Return how many bands a batch with these spans needs."""
    return (span.nan_to_num(0.0).amax() // _BAND + 1).clamp_(1, _MOST_BANDS).long()


def with_bands(risk: RiskSets, at: Likelihood) -> Likelihood:
    """Count the bands once, for many uses of one likelihood."""
    return replace(at, bands=int(count_bands(log_span(risk, at))))


def risk_set_means(risk: RiskSets, at: Likelihood, values: Tensor) -> Tensor:
    """Average ``(batch, k, n)`` values over each event's risk set; 0 at other positions."""
    return _means(risk, _linear_scales(risk, at), values)


def hessian(risk: RiskSets, at: Likelihood, columns: Tensor) -> Tensor:
    """Return the Hessian of the loss in the coefficients of ``(batch, k, n)`` columns."""
    scales = _linear_scales(risk, at, risk.root_term_weight)
    means = _means(risk, scales, columns)
    second_moment = torch.bmm(columns * at.expected.unsqueeze(1), columns.mT)
    return second_moment.baddbmm_(means, means.mT, alpha=-1).div_(risk.total.view(-1, 1, 1))


def hessian_product(risk: RiskSets, at: Likelihood, values: Tensor) -> Tensor:
    """Multiply ``(batch, k, n)`` values by the summed loss's Hessian in the log-hazards."""
    return hessian_operator(risk, at)(values)


def hessian_operator(risk: RiskSets, at: Likelihood) -> Callable[[Tensor], Tensor]:
    """Return ``hessian_product`` as a function of the values, for many products at one point."""
    scales = list(_linear_scales(risk, at))

    def product(values: Tensor) -> Tensor:
        per_event = _means(risk, scales, values) * risk.term_weight.unsqueeze(1)
        return values * at.expected.unsqueeze(1) - _shares(risk, scales, per_event)

    return product


def share_out(risk: RiskSets, at: Likelihood, per_event: Tensor) -> Tensor:
    """Share each event's amount among its risk set by risk: the transpose of the means."""
    return _shares(risk, _linear_scales(risk, at), per_event)


def _means(risk: RiskSets, scales: _Scales, values: Tensor) -> Tensor:
    def in_band(risks: Tensor, inverse: Tensor) -> Tensor:
        sums = risk.sum_at_risk(weighted := values * risks)
        if risk.tie_share is not None:
            of_events = risk.sum_over_ties(weighted.masked_fill(risk.is_censored.unsqueeze(1), 0.0))
            sums.addcmul_(of_events, risk.tie_share.unsqueeze(1), value=-1)
        return sums.mul_(inverse)

    return reduce(Tensor.add_, (in_band(*scale) for scale in scales))


def _shares(risk: RiskSets, scales: _Scales, per_event: Tensor) -> Tensor:
    def in_band(risks: Tensor, inverse: Tensor) -> Tensor:
        per_unit = per_event * inverse
        shares = risk.sum_while_at_risk(per_unit)
        if risk.tie_share is not None:
            already_left = risk.sum_over_ties(per_unit * risk.tie_share.unsqueeze(1))
            shares -= already_left.masked_fill_(risk.is_censored.unsqueeze(1), 0.0)
        return shares * risks

    return reduce(Tensor.add_, (in_band(*scale) for scale in scales))


def _linear_scales(
    risk: RiskSets, at: Likelihood, amounts: Tensor | None = None
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield, for each band, the subjects' risks and each event's amount over its risk sum.

    Both are relative to the middle of the band. The amounts are 1 by default, and 0 outside it.
    """
    amounts = ~risk.is_censored if amounts is None else amounts
    if at.bands == NARROW:
        yield at.log_risk.exp().unsqueeze(1), (amounts / at.log_sum.exp()).unsqueeze(1)
        return
    bands = at.bands or int(count_bands(log_span(risk, at)))
    highest = _highest_log_sum(risk, at)
    for band in range(bands):
        origin, inside = highest - (band + 0.5) * _BAND, amounts
        if bands > 1:
            inside = amounts * ((highest - at.log_sum) // _BAND == band)
        # The cap touches only subjects who are in no risk set of this band.
        risks = (at.log_risk - origin).clamp_(max=0.55 * _BAND).exp_()
        inverse = (origin - at.log_sum).clamp_(max=0.55 * _BAND).exp_()
        yield risks.unsqueeze(1), inverse.mul_(inside).unsqueeze(1)


def _highest_log_sum(risk: RiskSets, at: Likelihood) -> Tensor:
    masked = at.log_sum.masked_fill(risk.is_censored, -torch.inf)
    return masked.amax(dim=-1, keepdim=True).nan_to_num_(neginf=0.0)
