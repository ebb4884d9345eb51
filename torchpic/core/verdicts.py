"""The test of each term of a refit given the others, for a batch of problems.

A term's statistic is the likelihood ratio of dropping it, over the crowding factor and its design
effect. Its p-value is adjusted for all candidates by Holm's rule, weighted by their shares of α.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core import design_effects, likelihood, score_null
from torchpic.core.descent import Objective, descend, inverse_on
from torchpic.core.refinement import CROWDING
from torchpic.core.refit import Refits, evaluated
from torchpic.core.risksets import RiskSets

# The losses without a term, and so the logs of the p-values, are right to about this.
_TOL = 5e-4
_ROUNDING = 1e-5
# In SDs. Gaps took their column's mean, which may be that of more rows than one problem has.
_NEAR_THE_MEAN = 0.1
_CELLS_AT_ONCE = 1 << 21


class Carriers(NamedTuple):
    """Counts for each of ``(batch, k)`` columns, which are -1 unless it has two values.

    ``evidence`` is also counted where most rows have the least value or the greatest, as with the
    copies of a rare allele. All other values then count as one.

    Attributes:
        subjects: How many subjects have the higher value.
        rows: How many rows do.
        events: The events at that value.
        evidence: How many subjects had an event or were expected to, at the value with fewer.
    """

    subjects: Tensor
    rows: Tensor
    events: Tensor
    evidence: Tensor


def statistics(
    risk: RiskSets,
    columns: Tensor,
    refits: Refits,
    inside: Tensor,
    crowding: Tensor | float = CROWDING,
) -> Tensor:
    """Return each term's statistic, ``(batch, terms)``; 0 for padding.

    Args:
        columns: The refit's, ``(batch, k, n)``.
        inside: Which of the estimated ones make up each term, ``(batch, terms, k)``.
        crowding: What each other column adds to the crowding factor, times the events.
    """
    batch, width, length = columns.shape
    at_once = max(1, _CELLS_AT_ONCE // (batch * max(length, width**2)))
    parts = [_ratios(risk, columns, refits, some) for some in inside.split(at_once, dim=1)]
    others = refits.member.sum(dim=-1, keepdim=True) - inside.sum(dim=-1)
    events = (~risk.is_censored).sum(dim=-1, keepdim=True)
    return torch.cat(parts, dim=-1) / (1 + crowding * others.double() / events)


def crowding_in_lists(shares: Tensor) -> Tensor:
    """Return ``crowding`` for lists at a false discovery rate, given their terms' shares of α.

    Their weaker terms were chosen for how well they fit together, and so lend each other strength.
    The best of p noise terms gains about 2 log p.
    """
    gains = -2 * shares.where(shares > 0, torch.nan).log()
    return gains.nanmean(dim=-1, keepdim=True).clamp_(min=CROWDING)


def adjusted(p_values: Tensor, shares: Tensor) -> Tensor:
    """Adjust ``(batch, terms)`` p-values for all candidates, whose shares of α sum to 1."""
    ratios, order = (p_values / shares).nan_to_num_(torch.inf).sort(dim=-1, stable=True)
    shares = shares.gather(-1, order)
    left = (1 - shares.cumsum(dim=-1)).clamp_(min=0) + shares
    found = (ratios * left).nan_to_num_(1.0).cummax(dim=-1).values.clamp_(max=1)
    return found.scatter(-1, order, found)


def count_carriers(risk: RiskSets, columns: Tensor, expected: Tensor) -> Carriers:
    """Count in sorted columns, given each row's weighted ``expected`` events in the null model."""
    low, high = columns.aminmax(dim=-1, keepdim=True)
    is_high, is_low = columns == high, columns == low
    # A value midway is more likely a third one than the mean in a gap.
    is_gap = (columns.abs() < _NEAR_THE_MEAN) & ((2 * columns - high - low).abs() > _ROUNDING)
    is_gap &= ~(is_high | is_low)
    is_gap &= columns == columns.where(is_gap, low).amax(dim=-1, keepdim=True)
    is_indicator = ((is_high ^ is_low) | is_gap).all(dim=-1)
    weight = torch.ones_like(expected) if risk.log_weight is None else risk.log_weight.exp()
    is_real = (weight > 0).double().unsqueeze(1)
    at_one_end = (is_real * is_high).sum(dim=-1).maximum((is_real * is_low).sum(dim=-1))
    has_sides = is_indicator | (2 * at_one_end > is_real.sum(dim=-1))
    if not has_sides.any():
        return Carriers(*torch.full_like(columns[..., 0], -1).expand(4, -1, -1))
    events = (~risk.is_censored).double().unsqueeze(1)

    def subjects(amounts: Tensor, where: Tensor) -> Tensor:
        """Sum the amounts in some rows, with at most 1 for a subject."""
        amounts = amounts * where
        if risk.subject is not None:
            amounts = score_null.sum_by(amounts, risk.subject, amounts.shape[-1])
        return amounts.clamp_(max=1).sum(dim=-1)

    foreseen = (expected / weight).nan_to_num_(0.0).unsqueeze(1)
    others = ~(is_low | is_gap), ~(is_high | is_gap)
    above, below = (subjects(events, at).maximum(subjects(foreseen, at)) for at in others)
    counts = [(amounts * is_high).sum(dim=-1) for amounts in (is_real, events)]
    found = torch.stack([subjects(is_real, is_high), *counts]).where(is_indicator, -1)
    return Carriers(found[0], found[1], found[2], above.minimum(below).where(has_sides, -1))


def _ratios(risk: RiskSets, columns: Tensor, refits: Refits, inside: Tensor) -> Tensor:
    """Return twice the rise in loss without each term, over its design effect."""
    ratios = columns.new_zeros(inside.shape[:2])
    problem, place = inside.any(dim=-1).nonzero(as_tuple=True)
    if not len(problem):
        return ratios
    dropped, whole = inside[problem, place], refits.select(problem)

    def log_hazards(coef: Tensor, where: tuple[Tensor, Tensor]) -> Tensor:
        # Laid out by problem, the coefficients need no copy of the columns for each term.
        return (columns.new_zeros(inside.shape).index_put_(where, coef) @ columns)[where]

    def objective_of(rows: Tensor) -> Objective:
        where, theirs = (problem[rows], place[rows]), risk.select(problem[rows])
        residuals = columns.new_zeros(*inside.shape[:2], columns.shape[-1])

        def objective(coef: Tensor) -> tuple[Tensor, Tensor]:
            at = evaluated(theirs, log_hazards(coef, where))
            residuals.index_put_(where, likelihood.residuals(theirs, at))
            return at.loss * theirs.total, torch.bmm(residuals, columns.mT)[where].neg_()

        return objective

    inverse = inverse_on(whole.information, whole.member & ~dropped)
    # The others start where the quadratic model of the whole fit puts them.
    start = (whole.coef.unsqueeze(1) @ whole.information @ inverse).squeeze(1)
    without = descend(objective_of, start, inverse, _TOL)
    found = 2 * (without.value - whole.least_loss).clamp_(min=0)
    if risk.log_weight is not None or risk.subject is not None:
        # A term's score, net of the other columns, is that of these combinations of them all.
        front = (~dropped).argsort(dim=-1, stable=True)[:, : int(dropped.sum(dim=-1).amax())]
        net = torch.diag_embed(dropped.double()) - whole.information @ inverse
        net = (net * dropped.unsqueeze(-1)).take_along_dim(front.unsqueeze(-1), 1)
        theirs, where = risk.select(problem), (problem, place)
        at = evaluated(theirs, log_hazards(without.point, where))
        made = torch.stack([log_hazards(loadings, where) for loadings in net.unbind(1)], dim=1)
        found /= design_effects.of_a_term(theirs, at, made)
    return ratios.index_put_((problem, place), found.where(without.is_done, torch.nan))
