"""Forward selection on the Bayesian information criterion.

Each step adds the column that raises the partial likelihood most. Fitting every candidate to the
end would waste nearly all of the work. So the candidates take Newton steps together, and each drops
out once a lower bound on its best loss shows that it has lost.

The bound is from duality. Let d be the Newton step in the log-hazards, P an event's shares of risk,
and u = d - P·d. If u >= -1 in every risk set, the shares P(1 + u) are dual feasible, and the summed
loss can fall by no more than their chi-squared distance from P, which is the Newton decrement d'Hd.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpic.core import likelihood
from torchpic.core.likelihood import Likelihood
from torchpic.core.risksets import RiskSets
from torchpic.core.rows import Rows
from torchpic.inputs.features import ArrayLike
from torchpic.options.checks import check_count
from torchpic.studies.baselines.selection import Selection, Standardised

# Losses here are sums over events. A fit that can gain less than this has converged.
_SETTLED = 1e-7
# Keeps a repeated or separating column solvable; an ordinary one has curvature near the events.
_RIDGE = 1e-9
# Below this every event outranks its whole risk set, so the loss can be driven to zero.
_PERFECT_RANKING = math.log(2)
# A step may spread the log-hazards by this much, or rare features would overshoot far.
_MAX_SPREAD = 30.0
_BLOCK_CELLS = 1 << 18
_MAX_STEPS, _MAX_HALVINGS = 100, 30


@dataclass(frozen=True)
class Additions(Rows):
    """Models that each add one column to the same chosen ones.

    Attributes:
        column: The column added, ``(batch,)``.
        coef: Coefficients of the chosen columns, and then of the added one.
        loss: The summed loss at ``coef``.
        floor: No coefficients give a loss below this.
        step: The Newton step from ``coef``.
    """

    column: Tensor
    coef: Tensor
    loss: Tensor
    floor: Tensor
    step: Tensor


def forward_bic(
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    *,
    max_steps: int = 50,
    vouch: Sequence[str] | None = None,
) -> Selection:
    """Add the feature that most lowers ``-2 log partial likelihood + size * log(events)``.

    The search ends when no feature lowers it, after ``max_steps`` features, or when the model
    ranks the outcomes perfectly or all but so; the status is then ``"separated"``.
    ``vouch`` is as in ``fit``.
    """
    check_count("max_steps", max_steps, 1)
    return select(Standardised.of(x, event, time, vouch), max_steps)


def select(data: Standardised, max_steps: int) -> Selection:
    """``forward_bic`` for checked inputs."""
    chosen, saturated = _search(data, max_steps)
    if not chosen:
        return data.selection()
    chosen.sort()
    final = data.fit_unpenalised(chosen)
    status = "separated" if saturated else final.status.value
    return data.selection(chosen, final.coef_std.tolist(), status)


@torch.inference_mode()
def _search(data: Standardised, max_steps: int) -> tuple[list[int], bool]:
    """Return the columns in the order of their entry, and whether the model separates."""
    risk, columns = data.risk, data.columns
    # Losses are summed and not doubled, so a feature costs half of log(events).
    price = math.log(data.event.sum()) / 2
    chosen, coef = list[int](), columns.new_zeros(0)
    loss = float(likelihood.evaluate(risk, torch.zeros_like(columns[:1])).loss * risk.total)
    while len(chosen) < max_steps:
        field, needed, best = _first_steps(risk, columns, chosen, coef), loss - price, None
        block = max(4, _BLOCK_CELLS // ((len(chosen) + 1) * columns.shape[1]))
        while len(waiting := _where(field.floor < needed)):
            found = _race(risk, columns[chosen], columns, field.select(waiting[:block]), needed)
            field = field.select(waiting[block:])
            if found is not None:
                best, needed = found, float(found.loss) - _SETTLED
                if needed < _PERFECT_RANKING:
                    break
        if best is None:
            break
        chosen.append(int(best.column))
        coef, loss = best.coef[0], float(best.loss)
        at = likelihood.evaluate(risk, (coef @ columns[chosen]).unsqueeze(0))
        # The ranking is perfect, or so sharp that float64 cannot take a further step.
        if at.loss * risk.total < _PERFECT_RANKING or not _in_range(risk, at):
            return chosen, True
    return chosen, False


def _first_steps(risk: RiskSets, columns: Tensor, chosen: list[int], coef: Tensor) -> Additions:
    """Start all candidates, the most promising first. They share all but one row of a Hessian."""
    held = columns[chosen]
    at = likelihood.evaluate(risk, (coef @ held).unsqueeze(0))
    score = columns @ likelihood.residuals(risk, at)[0]
    curved = likelihood.hessian_product(risk, at, columns.unsqueeze(0))[0]
    cross = curved @ held.T
    solved = _solve(cross[chosen], torch.cat([cross, score[chosen].unsqueeze(0)]).T).T
    along_held, held_step = solved[:-1], solved[-1]
    new_curvature = ((curved * columns).sum(dim=-1) - (along_held * cross).sum(dim=-1)).clamp(min=0)
    new_step = ((score - cross @ held_step) / (new_curvature + _RIDGE)).unsqueeze(-1)
    step = torch.cat([held_step - along_held * new_step, new_step], dim=-1)

    decrement = step[:, :-1] @ score[chosen] + step[:, -1] * score
    move = _log_hazards(step, held, columns)
    floor = _floor(risk, at, move.unsqueeze(0), decrement)
    floor[chosen] = torch.inf
    field = Additions(
        column=torch.arange(len(columns)),
        coef=torch.cat([coef, coef.new_zeros(1)]).expand_as(step),
        loss=(at.loss * risk.total).expand_as(floor),
        floor=floor,
        step=_shortened(step, move),
    )
    return field.select(decrement.argsort(descending=True, stable=True))


def _race(
    risk: RiskSets, held: Tensor, columns: Tensor, field: Additions, needed: float
) -> Additions | None:
    """Return the candidate of least loss, if that is below ``needed``."""
    winner = None
    for _ in range(_MAX_STEPS):
        field, at, moving = _descend(risk, held, columns[field.column], field)
        lowest, leader = field.loss.min(dim=0, keepdim=True)
        if lowest < needed:
            winner, needed = field.select(leader), float(lowest)
        # The leader stays in the race by its floor, which lies below its own loss.
        alive = _where(moving & (field.floor < needed))
        if not len(alive) or needed < _PERFECT_RANKING:
            break
        field, at = field.select(alive), at.select(alive)
        field = _aim(risk, at, held, columns[field.column], field)
        alive = _where(field.floor < needed - _SETTLED)
        if not len(alive):
            break
        field = field.select(alive)
    return winner


def _descend(
    risk: RiskSets, held: Tensor, added: Tensor, field: Additions
) -> tuple[Additions, Likelihood, Tensor]:
    """Take each step, halved until the loss falls, and say which candidates can go on."""
    risk, step = _repeated(risk, len(added)), field.step
    for _ in range(_MAX_HALVINGS):
        coef = field.coef + step
        at = likelihood.evaluate(risk, _log_hazards(coef, held, added))
        loss = (at.loss * risk.total).nan_to_num(torch.inf)
        rose = loss > field.loss + _SETTLED
        if not rose.any():
            break
        step = torch.where(rose.unsqueeze(-1), step / 2, step)
    moving = (loss < field.loss - _SETTLED) & _in_range(risk, at)
    return replace(field, coef=coef, loss=loss), at, moving


def _aim(
    risk: RiskSets, at: Likelihood, held: Tensor, added: Tensor, field: Additions
) -> Additions:
    """Find each candidate's next Newton step, and the floor that it proves."""
    risk = _repeated(risk, len(added))
    model = torch.cat([held.expand(len(added), -1, -1), added.unsqueeze(1)], dim=1)
    score = model @ likelihood.residuals(risk, at).unsqueeze(-1)
    step = _solve(likelihood.hessian(risk, at, model) * risk.total.view(-1, 1, 1), score)
    move = step.mT @ model
    floor = torch.maximum(field.floor, _floor(risk, at, move, (step * score).sum(dim=1)))
    return replace(field, floor=floor, step=_shortened(step.squeeze(-1), move.squeeze(1)))


def _floor(risk: RiskSets, at: Likelihood, move: Tensor, decrement: Tensor) -> Tensor:
    """Bound the loss from below, given Newton steps ``(batch, k, n)`` in the log-hazards."""
    least = move.cummin(dim=-1).values.index_select(-1, risk.last[0])
    depth = (likelihood.risk_set_means(risk, at, move) - least) * (risk.event_weight[0] > 0)
    loss = (at.loss * risk.total).unsqueeze(-1)
    return torch.where(depth.amax(dim=-1) <= 1, loss - decrement, 0.0).flatten()


def _log_hazards(coef: Tensor, held: Tensor, added: Tensor) -> Tensor:
    return torch.addmm(coef[:, -1:] * added, coef[:, :-1], held)


def _shortened(step: Tensor, move: Tensor) -> Tensor:
    low, high = move.aminmax(dim=-1, keepdim=True)
    return step * (_MAX_SPREAD / (high - low)).clamp(max=1)


def _solve(curvature: Tensor, right: Tensor) -> Tensor:
    ridge = _RIDGE * torch.eye(curvature.shape[-1], dtype=curvature.dtype)
    solved: Tensor = torch.linalg.solve_ex(curvature + ridge, right).result
    return solved


def _in_range(risk: RiskSets, at: Likelihood) -> Tensor:
    return likelihood.log_span(risk, at) < likelihood.MAX_LOG_SPAN


def _repeated(risk: RiskSets, count: int) -> RiskSets:
    return risk.select(torch.zeros(count, dtype=torch.int64))


def _where(mask: Tensor) -> Tensor:
    return mask.nonzero().flatten()
