"""What follows a block's selections: the refits that predict, and a verdict on each term."""

import math
from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpic.core import bases, verdicts
from torchpic.core.refinement import CROWDING
from torchpic.core.refit import Refits, is_crowded, refit_columns
from torchpic.core.solution import Ending, Solution
from torchpic.fitting.problems import padded
from torchpic.fitting.terms import OnTerms
from torchpic.inputs.clusters import WHY_TOO_FEW, are_at_risk_together, subject_shortage
from torchpic.messages import counted
from torchpic.results.verdicts import MOST_COLUMNS_AT_A_GIVEN_LAMBDA, Refitted, Verdict

# Below these the likelihood ratio is far from χ²: the events for each column of the refit, and the
# subjects with an event, seen or expected, at each value of an indicator or a rare variant.
_EVENTS_A_COLUMN = 2
_LEAST_EVIDENCE = 5


class Judged(NamedTuple):
    """What was found for a block's problems, by their rows.

    Attributes:
        rows: The problems that predict with their refits.
        log_hz: Those refits' sorted log-hazards, ``(rows, n)``.
    """

    verdicts: dict[int, tuple[Verdict, ...]]
    refitted: dict[int, Refitted]
    rows: Tensor
    log_hz: Tensor


def judge(fitted: OnTerms, solution: Solution) -> Judged | None:
    """Refit and test the selections; ``None`` if no problem needs either."""
    null = fitted.null
    if not (wanted := _wanted(fitted, solution)):
        return None
    rows = null.positions.new_tensor(wanted)
    risk, chosen = null.model.risk.select(rows), solution.select(rows)
    index, start, member, is_tested = _columns(fitted, chosen)
    columns = null.design.gather(index, risk.order, null.positions[rows])
    refits = refit_columns(risk, columns, member, start)
    carriers = verdicts.count_carriers(risk, columns, null.model.at.expected[rows])

    terms = index if fitted.terms is None else fitted.terms.penalty.term[index]
    same = (terms.unsqueeze(-1) == terms.unsqueeze(-2)) & is_tested.unsqueeze(-2)
    # A term's figures are kept at the place of its first column.
    leads = is_tested & ~same.tril(-1).any(dim=-1)
    inside = same & leads.unsqueeze(-1) & refits.member.unsqueeze(-2)
    events, width = (~risk.is_censored).sum(dim=-1), refits.member.sum(dim=-1)
    inside &= (events >= _EVENTS_A_COLUMN * width).view(-1, 1, 1)
    is_single = same.sum(dim=-1) == 1
    shares = leads * fitted.column_shares()[rows].gather(-1, index)
    if fitted.terms is not None:
        is_single &= fitted.terms.kinds[terms] <= bases.KINDS.index(bases.GROUP)
    crowding = verdicts.crowding_in_lists(shares) if null.options["fdr"] else CROWDING
    statistics = verdicts.statistics(risk, columns, refits, inside, crowding)
    df = inside.sum(dim=-1).double()
    evidence = carriers.evidence.where(is_single, -1)
    is_sound = (df > 0) & ((evidence < 0) | (evidence >= _LEAST_EVIDENCE))
    tails = torch.special.gammaincc(df / 2, statistics / 2).where(is_sound, torch.nan)
    p_values = verdicts.adjusted(tails, shares).where(~tails.isnan(), torch.nan)

    figures = torch.stack([index, df, statistics, p_values, *carriers[:3], evidence], dim=-1)
    each = zip(
        wanted, figures.tolist(), leads.tolist(), events.tolist(), width.tolist(), strict=True
    )
    found = {row: tuple(_verdicts(fitted, row, *rest)) for row, *rest in each}
    problems = null.living
    calibrated = [at for at, row in enumerate(wanted) if problems[row].null is not None]
    refitted = dict(zip(wanted, _on_host(index, refits), strict=True))
    log_hz = (refits.coef.unsqueeze(1) @ columns).squeeze(1)
    kept = {wanted[at]: refitted[wanted[at]] for at in calibrated}
    return Judged(found, kept, rows[calibrated], log_hz[calibrated])


def _wanted(fitted: OnTerms, solution: Solution) -> list[int]:
    """Return the rows with a selection to judge, or with covariates that need Firth's estimate."""
    null, wanted = fitted.null, []
    crowded = is_crowded(null.model.risk, len(null.problems[0].unpenalized))
    counts = torch.stack([solution.selected.sum(dim=-1), crowded]).T.tolist()
    for row, (position, (selected, is_short)) in enumerate(zip(null.alive, counts, strict=True)):
        if (lam := null.problems[position].lam) is None:
            is_wanted = selected or is_short or null.held_finite.get(position)
        else:
            is_wanted = lam > 0 and 0 < selected <= MOST_COLUMNS_AT_A_GIVEN_LAMBDA
        if is_wanted:
            wanted.append(row)
    return wanted


def _columns(fitted: OnTerms, chosen: Solution) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the refit's columns, a start, which are no padding, and which were selected.

    Covariates come first, then the selection in order, and last what curves and pairs build on. So
    of columns that determine each other, the refit drops the one that matters least.
    """
    member = chosen.free | chosen.selected
    width = fitted.null.design.columns.scale.shape[1]
    key = chosen.index + width * (chosen.selected + 2 * ~member)
    front = key.argsort(dim=-1)[:, : int(member.sum(dim=-1).amax())]
    start = chosen.value.where((chosen.ending == Ending.CONVERGED).unsqueeze(-1), 0.0)
    parts = chosen.index, start, member, chosen.selected
    index, start, member, selected = (part.gather(-1, front) for part in parts)
    parents = _parents(fitted, index.where(selected, 0))
    more = 0, parents.shape[1]
    start, selected = (torch.constant_pad_nd(part, more) for part in (start, selected))
    index = torch.cat([index, parents.clamp(min=0)], dim=-1)
    return index, start, torch.cat([member, parents >= 0], dim=-1), selected


def _parents(fitted: OnTerms, selected: Tensor) -> Tensor:
    """Return the features of each problem's curves and pairs, padded with -1."""
    if fitted.terms is None:
        return selected[:, :0]
    expansion, found = fitted.terms.expansion, []
    for columns in selected.tolist():
        wider = (expansion.basis_at(at) for at in columns if at >= expansion.starts[0])
        bent = (basis for basis in wider if basis.kind in (bases.CURVE, bases.INTERACTION))
        inputs = {at for basis in bent for at in basis.inputs[0].tolist()}
        found.append(np.array(sorted(inputs), dtype=np.int64))
    return padded(found, -1, selected.device)


def _on_host(index: Tensor, refits: Refits) -> Iterator[Refitted]:
    parts = index, refits.coef, refits.member, refits.is_firth, refits.is_done
    on_host = (part.numpy(force=True) for part in parts)
    for at, coef, member, is_firth, is_done in zip(*on_host, strict=True):
        used, values = torch.from_numpy(at[member]), torch.from_numpy(coef[member])
        yield Refitted(used, values, bool(is_firth), bool(is_done))


def _verdicts(
    fitted: OnTerms,
    row: int,
    figures: list[list[float]],
    leads: list[bool],
    events: int,
    width: int,
) -> Iterator[Verdict]:
    problem = fitted.null.problems[fitted.null.alive[row]]
    common = WHY_TOO_FEW if subject_shortage(problem.outcomes) else ""
    if events < _EVENTS_A_COLUMN * width:
        common = f"{counted(events, 'event')} cannot test a model of {counted(width, 'column')}"
    # The rows of a family are people, and those of a follow-up are not.
    counts_rows = are_at_risk_together(problem.outcomes)
    for place in compress(figures, leads):
        column, df, statistic, p_value, subjects, rows, carrier_events, evidence = place
        is_indicator = evidence >= 0 and subjects >= 0
        carriers = rows if counts_rows else subjects
        counts = (int(carriers), int(carrier_events)) if is_indicator else (None, None)
        is_confirmed = p_value <= fitted.null.options["alpha"]
        verdict = Verdict(
            problem.features.names[int(column)], is_confirmed, p_value, statistic, *counts
        )
        if common:
            verdict = verdict.withheld(common)
        elif not df:
            verdict = verdict.withheld("the other terms determine it")
        elif 0 <= evidence < _LEAST_EVIDENCE:
            where = "at one of its two values" if is_indicator else "away from its usual value"
            verdict = verdict.withheld(
                f"too few events: {where}, fewer than {_LEAST_EVIDENCE} subjects had an event or "
                "were expected to"
            )
        elif math.isnan(p_value):
            verdict = verdict.withheld("the fit without it did not converge")
        yield verdict
