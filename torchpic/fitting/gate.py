"""The gate that keeps the permutation null honest where the features predict censoring.

Only a fit that would select something is looked at. If its features' spread predicts censoring, it
must beat the score null as well. The gate only ever removes selections, so it costs the
permutation null's exact guarantee nothing.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core import likelihood, nulls
from torchpic.core.groups import GroupPenalty
from torchpic.core.risksets import RiskSets, tie_bounds
from torchpic.core.score_null import score_residuals
from torchpic.core.solver import ATOM_TOLERANCE
from torchpic.core.tallies import Tally
from torchpic.fitting.null_fit import NullFit
from torchpic.messages import Note

# The square of a normal deviate with a two-sided p-value of 0.01.
_TRIPS_FROM = 6.635
# A few blocks of columns, evenly spaced, measure a row's spread; with many rows, narrow ones do.
_MOST_BLOCKS, _NARROWEST_BLOCK, _WIDEST_BLOCK, _CELLS_A_BLOCK = 4, 8, 128, 1 << 18
_CELLS_AT_ONCE = 1 << 22


class Gate(NamedTuple):
    """What the gate found, ``(batch,)``.

    Attributes:
        p_value: The score null's, where the features predict censoring; else NaN.
        floor: A λ at which the fit is empty, where that p-value is above α; else 0.
    """

    p_value: Tensor
    floor: Tensor


def pass_gate(
    null: NullFit, scores: Tensor, lam: Tensor, tally_of: Callable[[list[int]], Tally]
) -> Gate | None:
    """Return ``None`` unless some problem's features predict censoring.

    Args:
        tally_of: Replaces some problems' own tests of each feature by a new tally.
    """
    rows = [row for row, at in enumerate(null.alive) if null.problems[at].null == "permutation"]
    if null.options["null"] != "auto" or not rows:
        return None
    zero_threshold, strongest = scores.max(dim=-1)
    selects = (zero_threshold > lam * (1 + ATOM_TOLERANCE)).tolist()
    if not (rows := [row for row in rows if selects[row]]):
        return None
    where = null.positions.new_tensor(rows)
    risk = null.model.risk.select(where)
    own = null.design.gather(strongest[where].unsqueeze(-1), risk.order, null.positions[where])
    overall = risk.sort(_mean_squares(null, rows)[where]).unsqueeze(1)
    trips = _predict_censoring(risk, torch.cat([overall, own.float().abs()], dim=1)).tolist()
    if not (rows := [row for row, does in zip(rows, trips, strict=True) if does]):
        return None

    gate = Gate(torch.full_like(lam, torch.nan), torch.zeros_like(lam))
    for size, some in _by_size(null, rows):
        request, where = null.request("score", size), null.positions.new_tensor(some)
        draws, observed = null.draw(request, some), zero_threshold[where]
        reached = (draws >= observed.unsqueeze(-1) * (1 - ATOM_TOLERANCE)).sum(dim=-1)
        gate.p_value[where] = (1 + reached).double() / (1 + request.n_draws)
        rank = nulls.quantile_rank(null.options["alpha"], request.n_draws)
        is_shut = reached > request.n_draws - rank
        gate.floor[where] = observed * is_shut
        if shut := where[is_shut].tolist():
            null.draw(request, shut, tally_of(shut))
    return gate


def gate_note(p_value: float) -> Note:
    """Say why a fit whose λ₀ passed λ is empty all the same."""
    return Note(
        "censoring_gate",
        "The strongest score passed λ, but the features predict censoring, so shuffling is not to "
        f"be trusted. It did not pass the score null (p = {p_value:.2g}), and nothing is selected. "
        "If a batch explains this, stratify on it.",
        p_value=p_value,
    )


def _by_size(null: NullFit, rows: list[int]) -> Iterable[tuple[int, list[int]]]:
    groups = defaultdict(list)
    for row in rows:
        groups[len(null.problems[null.alive[row]].outcomes)].append(row)
    return groups.items()


def _mean_squares(null: NullFit, rows: list[int]) -> Tensor:
    """Return the spread of each subject's features in these problems, ``(batch, n)``."""
    found = torch.zeros_like(null.model.risk.order, dtype=torch.float32)
    groups, width = null.design.columns.scale.shape
    for size, some in _by_size(null, rows):
        step = min(width, _WIDEST_BLOCK, max(_NARROWEST_BLOCK, _CELLS_A_BLOCK // size))
        stride = max(step, math.ceil(width / _MOST_BLOCKS))
        at_once = len(some) if groups == 1 else max(1, _CELLS_AT_ONCE // (size * step))
        for chunk in null.positions.new_tensor(some).split(at_once):
            for start in range(0, width, stride):
                span = slice(start, min(start + step, width))
                block = null.design.block(null.positions[chunk], span, size)
                if isinstance(null.penalty, GroupPenalty):
                    # A group's own features would make the gate depend on their coding.
                    block = block * (null.penalty.inverse[span] > 0)
                found[chunk, :size] += torch.linalg.vecdot(block, block)
    return found


def _predict_censoring(risk: RiskSets, values: Tensor) -> Tensor:
    """Return whether the ranks of any of ``(batch, k, n)`` values do, by robust log-rank tests."""
    censored = (risk.event_weight == 0).double()
    if risk.log_weight is not None:
        censored *= risk.log_weight.isfinite()
        values = torch.where(risk.log_weight.isfinite().unsqueeze(1), values, torch.inf)
    ordered, order = values.sort(dim=-1)
    ranks = torch.empty_like(order).scatter_(-1, order, torch.add(*tie_bounds(ordered)))
    risk = replace(risk, event_weight=censored, term_weight=censored, tie_share=None)
    at = likelihood.at_zero(risk)
    residuals = score_residuals(risk, at, ranks.double(), bands=likelihood.NARROW)
    # Ranks differ by 1 at least, so a smaller variance is rounding.
    variance = residuals.square().sum(dim=-1).clamp_(min=1e-6)
    return (residuals.sum(dim=-1).square() > _TRIPS_FROM * variance).any(dim=-1)
