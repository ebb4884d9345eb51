"""The factors by which weights and a subject's dependent rows inflate a likelihood ratio.

Dependence differs by column. It is strong for a feature that a subject's rows share, and absent for
one that is drawn anew in each row. So each column has its own factor: the variance of its score,
summed by subject, over what independent rows would give.
"""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torchpic.core import likelihood, score_null
from torchpic.core.design import Design
from torchpic.core.groups import GroupPenalty
from torchpic.core.likelihood import Likelihood
from torchpic.core.penalties import Penalty
from torchpic.core.risksets import RiskSets


def of_weights(risk: RiskSets, at: Likelihood) -> Tensor:
    """Return the factor of all columns where rows are independent, ``(batch, 1)``."""
    if risk.log_weight is None:
        return torch.ones_like(at.shift)
    squares = likelihood.residuals(risk, at).square()
    unweighted = (squares / risk.log_weight.exp()).nansum(dim=-1, keepdim=True)
    return squares.sum(dim=-1, keepdim=True) / unweighted


def of_columns(risk: RiskSets, at: Likelihood, columns: Tensor) -> Tensor:
    """Return one factor for ``(batch, k, n)`` sorted columns together, ``(batch, 1)``."""
    if risk.subject is None:
        return of_weights(risk, at)
    sums = _variances(risk, at, columns.split(score_null.piece_width(risk), dim=1))
    return _effects(risk, at, sums.sum(dim=-1, keepdim=True))


def of_a_term(risk: RiskSets, at: Likelihood, columns: Tensor) -> Tensor:
    """Return ``of_columns`` as ``(batch,)``, raised if the weights bear most on these columns."""
    if risk.log_weight is None:
        return of_columns(risk, at, columns).squeeze(-1)
    rows = torch.arange(risk.order.shape[1], device=columns.device).expand_as(risk.order)
    grouped = replace(risk, subject=rows) if risk.subject is None else risk
    sums = _variances(grouped, at, [columns]).sum(dim=-1, keepdim=True)
    found = _effects(risk, at, sums)
    # In a batch, padding alone can give a problem weights of 0 and 1.
    is_weighted = (risk.log_weight.nan_to_num(neginf=0.0) != 0).any(dim=-1, keepdim=True)
    robust = (sums[0] / sums[1].maximum(sums[2])).nan_to_num_(1.0, 1.0)
    return found.maximum(robust * is_weighted).squeeze(-1)


def of_terms(
    design: Design, risk: RiskSets, at: Likelihood, problems: Tensor, penalty: Penalty | None = None
) -> Tensor:
    """Return the factor of each column's term, ``(batch, p)``."""
    width = design.columns.scale.shape[1]
    if risk.subject is None:
        return of_weights(risk, at).expand(-1, width)
    pieces = torch.arange(width, device=problems.device).split(score_null.piece_width(risk))
    gathered = (design.gather(i.expand(len(problems), -1), risk.order, problems) for i in pieces)
    sums = _variances(risk, at, gathered)
    if isinstance(penalty, GroupPenalty):
        # Summed over a term, the variances do not depend on how a category is coded.
        sums = torch.zeros_like(sums).index_add_(-1, penalty.term, sums)[..., penalty.term]
    return _effects(risk, at, sums)


def _variances(risk: RiskSets, at: Likelihood, pieces: Iterable[Tensor]) -> Tensor:
    """Return the scores' variances: by subject, by events and by the model, ``(3, batch, k)``."""
    risk, at = score_null.for_many_columns(risk, at)
    assert risk.subject is not None
    found = []
    for columns in pieces:
        shares = score_null.score_residuals(risk, at, columns)
        means = likelihood.risk_set_means(risk, at, columns)
        by_subject = score_null.sum_by(shares, risk.subject, shares.shape[-1]).square_().sum(dim=-1)
        by_events = (columns - means).square_() @ risk.event_weight.unsqueeze(-1)
        by_model = columns.square() @ at.expected.unsqueeze(-1)
        by_model -= means.square_() @ risk.term_weight.unsqueeze(-1)
        found.append(torch.stack([by_subject, by_events.squeeze(-1), by_model.squeeze(-1)]))
    return torch.cat(found, dim=-1)


def _effects(risk: RiskSets, at: Likelihood, variances: Tensor) -> Tensor:
    by_subject, by_events, by_model = variances
    # A few carriers with early events exceed the model's variance without any dependence.
    found = (by_subject / by_events.maximum(by_model)).nan_to_num_(1.0, 1.0).clamp_(min=1)
    rows = risk.order.shape[1] if risk.log_weight is None else risk.log_weight.isfinite().sum(-1)
    return torch.where((risk.total < rows).unsqueeze(-1), found, of_weights(risk, at))
