"""The gate that keeps the permutation null honest where the features predict censoring.

A score then varies more than its shuffles do, but a score divided by its own spread does not. So a
selection stands only if the largest studentised score also beats its shuffles.
The gate only ever removes selections, so it costs the permutation null's exact guarantee nothing.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core import nulls, shares
from torchpic.core.groups import GroupPenalty
from torchpic.core.solver import ATOM_TOLERANCE
from torchpic.core.studentised import Spreads
from torchpic.fitting.null_fit import NullFit
from torchpic.messages import Note

# A fit passes without draws if Bonferroni's bound for its few best terms is under this share of α.
_SURE_SHARE, _BEST_TERMS = 1e-3, 3
# It passes early if the first share of the draws gives a p-value under the second share of α.
_FIRST_DRAWS, _CLEAR_SHARE = 1 / 8, 1 / 4
# A studentised draw takes three float32 products, so it has more rounding than a plain score.
_TIE_TOLERANCE = 10 * ATOM_TOLERANCE


class Gate(NamedTuple):
    """What the gate found, ``(batch,)``.

    Attributes:
        p_value: That of the largest studentised score; NaN where the gate did not run.
        floor: A λ at which the fit is empty, where that p-value is above α; else 0.
    """

    p_value: Tensor
    floor: Tensor


def pass_gate(
    null: NullFit, scores: Tensor, lam: Tensor, groups: list[list[int]], tests: Tensor
) -> Gate | None:
    """Put the fits that would select something through the gate; ``None`` if there is none.

    Args:
        scores: The signed scores, ``(batch, p)``.
        groups: The rows that the permutation null calibrated, in groups that can be drawn together.
        tests: The marginal z and p-values, ``(2, batch, p)``. Those of a problem that fails the
            gate are overwritten with the tests of its studentised scores.
    """
    risk, alpha, n_draws = null.model.risk, null.options["alpha"], null.options["n_draws"]
    if null.options["null"] != "auto" or not groups:
        return None
    zero_threshold = scores.abs().amax(dim=-1)
    # Where nobody is censored, shuffling is exact whatever the features.
    has_censoring = risk.event_weight.sum(dim=-1) < risk.total
    is_due = ((zero_threshold > lam * (1 + ATOM_TOLERANCE)) & has_censoring).tolist()
    if not (due := [row for rows in groups for row in rows if is_due[row]]):
        return None

    spreads, where = Spreads(null.model, null.penalty), null.positions.new_tensor(due)
    gate = Gate(torch.full_like(lam, torch.nan), torch.zeros_like(lam))
    bound = _bound_of_best(null, spreads, _to_studentise(null, scores, where), where)
    gate.p_value[where] = bound.clamp(min=1 / (1 + n_draws))
    is_unsure = (gate.floor.index_copy(0, where, bound) > _SURE_SHARE * alpha).tolist()
    for group in groups:
        if not (rows := [row for row in group if is_unsure[row]]):
            continue
        size = max(null.design.size(null.alive[row]) for row in rows)
        where = null.positions.new_tensor(rows)
        observed = _to_studentise(null, scores, where)
        observed /= spreads.of_design(null.design, null.positions[where], where, size)
        draw = partial(null.draw, nulls.STUDENTISED, penalty=null.gate_penalty)
        if (1 + (few := int(_FIRST_DRAWS * n_draws))) * _CLEAR_SHARE * alpha >= 1:
            rough = (1 + _count_reaching(draw(rows, n_draws=few), observed)).double() / (1 + few)
            gate.p_value[where] = gate.p_value[where].minimum(rough)
            unclear = (rough > _CLEAR_SHARE * alpha).nonzero().squeeze(-1)
            where, observed = where[unclear], observed[unclear]
            if not (rows := where.tolist()):
                continue
        tally = null.tally(where, observed, lam.new_ones(len(rows), 1), False, null.gate_penalty)
        reached = _count_reaching(draw(rows, tally), observed)
        gate.p_value[where] = (1 + reached).double() / (1 + n_draws)
        is_shut = reached > n_draws - nulls.quantile_rank(alpha, n_draws)
        gate.floor[where] = zero_threshold[where] * is_shut
        is_replaced = is_shut.unsqueeze(-1) & ~tests[:, where].isnan()
        tests[:, where] = torch.stack(tally.marginals()).where(is_replaced, tests[:, where])
    return gate


def gate_note(p_value: float) -> Note:
    """Say why a fit is empty although its λ₀ is above λ."""
    return Note(
        "censoring_gate",
        "The strongest score passed λ, but none passed the gate, which judges each by its own "
        f"spread (p = {p_value:.2g}), so nothing is selected. That happens to scores close to "
        "λ, and where the features predict censoring. If a batch explains this, "
        "stratify on it.",
        p_value=p_value,
    )


def _count_reaching(draws: Tensor, observed: Tensor) -> Tensor:
    bars = observed.abs().amax(dim=-1, keepdim=True) * (1 - _TIE_TOLERANCE)
    return (draws >= bars).sum(dim=-1)


def _to_studentise(null: NullFit, scores: Tensor, rows: Tensor) -> Tensor:
    """Return some rows' scores in the spreads' units, and with the gate's weights for terms."""
    found = scores[rows] * null.model.divisor()[rows]
    fit, gate = null.penalty.select(rows), null.gate_penalty.select(rows)
    if isinstance(fit, GroupPenalty) and isinstance(gate, GroupPenalty):
        found *= (gate.inverse / fit.inverse).nan_to_num_(0.0)
    return found


def _bound_of_best(null: NullFit, spreads: Spreads, scores: Tensor, rows: Tensor) -> Tensor:
    """Bound the gate's p-value by the normal tails of the best terms, which costs no pass of X."""
    penalty = null.gate_penalty.select(rows)
    best, index, rank = penalty.strongest(scores.abs_(), _BEST_TERMS)
    # A narrow term's columns are padded with repeats, which rank last.
    columns = null.design.gather(index, None, null.positions[rows]).mT.float()
    columns *= (rank < _BEST_TERMS).unsqueeze(-2)
    largest = (best / spreads.of_columns(columns, rows, index)).amax(dim=-1)
    if isinstance(penalty, GroupPenalty):
        return penalty.union_bound(largest)
    return null.candidates()[rows] * shares.chi_tail(largest, torch.ones_like(largest))
