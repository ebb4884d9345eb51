"""The λ of each problem of a block, and each feature's own test, from the null's draws."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core import nulls
from torchpic.core.groups import GroupPenalty
from torchpic.core.tallies import Marginals, Tally
from torchpic.fitting.gate import Gate, pass_gate
from torchpic.fitting.null_fit import NullFit
from torchpic.fitting.problems import Problem

# In place of a null's name, where λ is given.
_GIVEN = "given"


class Calibration(NamedTuple):
    """Each problem's λ, ``(batch,)``, and the draws behind it, if any; NaN where skipped."""

    lam: Tensor
    draws: Tensor | None
    gate: Gate | None = None

    @property
    def solved_at(self) -> Tensor:
        """λ or, for a problem that failed the gate, a level at which its fit is empty."""
        return self.lam if self.gate is None else self.lam.maximum(self.gate.floor)


class _Alike(NamedTuple):
    """What problems must share to be drawn together.

    ``is_plain`` says that the null just shuffles all subjects, so a score's spread is known.
    """

    kind: str
    size: int
    subjects: int
    has_strata: bool
    is_plain: bool

    @classmethod
    def of(cls, problem: Problem) -> "_Alike":
        outcomes, kind = problem.outcomes, problem.null or _GIVEN
        is_shuffled = kind in ("permutation", _GIVEN, *nulls.NULLS_OF_X_ALONE)
        is_plain = is_shuffled and not (problem.unpenalized or outcomes.design)
        return cls(kind, len(outcomes), outcomes.n_subjects, outcomes.strata is not None, is_plain)


def calibrate(null: NullFit) -> Calibration:
    """Calibrate every problem that has no λ yet."""
    return _calibrate(null, _alike_rows(null), {}, None, None)


def calibrate_and_test(
    null: NullFit, known: dict[str, Tensor] | None = None
) -> tuple[Tensor, Calibration, Marginals]:
    """Return the scores, the calibration, and each feature's marginal test from the same draws."""
    scores, columns = null.signed_scores(), null.design.columns
    usable, kurtosis, original, sign = (
        columns.per_problem(values, null.positions).expand_as(scores)
        for values in (columns.usable, columns.kurtosis, columns.original, columns.sign)
    )
    if null.model.covariates is not None:
        usable = usable.scatter(-1, null.start.index, False)
    spread = null.model.scaled_residuals().norm(dim=-1, keepdim=True)
    tallies: list[tuple[Tensor | slice, Tally]] = []
    gate_tallies: list[tuple[Tensor, Tally]] = []

    def tally(rows: Tensor | slice, alike: _Alike) -> Tally:
        shuffled = spread[rows] / math.sqrt(1 - 1 / alike.size)
        given = scores[rows], usable[rows], kurtosis[rows], shuffled, alike.is_plain
        tallies.append((rows, made := Tally(*given, null.penalty)))
        return made

    def gate_tally(rows: Tensor, studentised: Tensor) -> Tally:
        given = studentised, usable[rows], kurtosis[rows], torch.ones_like(spread[rows]), False
        gate_tallies.append((rows, made := Tally(*given, null.gate_penalty)))
        return made

    sizes, groups = scores.abs(), _alike_rows(null)
    stops_at = sizes.amax(dim=-1) if null.options["early_stop"] else None
    calibration = _calibrate(null, groups, {} if known is None else known, tally, stops_at)
    found = scores.new_empty(2, *scores.shape)
    for rows, made in tallies:
        found[:, rows] = torch.stack(made.marginals())

    shuffled = [rows for alike, rows in groups.items() if alike.kind == "permutation"]
    if (gate := pass_gate(null, scores, calibration.lam, shuffled, gate_tally)) is not None:
        # A problem that failed the gate gets its marginal tests from the studentised scores too.
        for rows, made in gate_tallies:
            is_shut = (gate.floor[rows] > 0).unsqueeze(-1) & ~found[:, rows].isnan()
            found[:, rows] = torch.stack(made.marginals()).where(is_shut, found[:, rows])
    # A duplicate column gets the test of the column that was kept.
    z, p_values = found.gather(-1, original.expand_as(found))
    return sizes, calibration._replace(gate=gate), Marginals(z.mul_(sign), p_values)


def _alike_rows(null: NullFit) -> dict[_Alike, list[int]]:
    groups = defaultdict(list)
    for row, problem in enumerate(null.living):
        groups[_Alike.of(problem)].append(row)
    return groups


def _calibrate(
    null: NullFit,
    groups: dict[_Alike, list[int]],
    known: dict[str, Tensor],
    tally_of: Callable[[Tensor | slice, _Alike], Tally] | None,
    zero_thresholds: Tensor | None,
) -> Calibration:
    """Calibrate, a group of alike problems at a time.

    Args:
        known: Keeps draws that depend on a shared X alone, for the next block.
        tally_of: Makes the tally of a group, which is fed the draws that depend on outcomes.
        zero_thresholds: Each problem's λ₀, if one that is sure to be empty should stop drawing.
    """
    alpha, n_draws = null.options["alpha"], null.options["n_draws"]
    problems = null.living
    lam = null.model.at.loss.new_tensor([problem.lam or 0.0 for problem in problems])
    draws = None
    for alike, rows in groups.items():
        where = slice(None) if len(groups) == 1 else null.positions.new_tensor(rows)
        tally = None if tally_of is None else tally_of(where, alike)
        if alike.kind == "bonferroni" and isinstance(null.penalty, GroupPenalty):
            lam[where] = null.penalty.union_level(alpha) * nulls.gaussian_unit(alike.size)
        elif alike.kind == "bonferroni":
            lam[where] = nulls.bonferroni_level(alpha, alike.size, null.candidates()[where])
        if alike.kind in (_GIVEN, "bonferroni"):
            continue
        request, enough = null.request(alike.kind, alike.size), None
        if zero_thresholds is not None:
            enough = nulls.enough_to_be_empty(zero_thresholds[where], alpha, n_draws)
        if alike.kind in nulls.NULLS_OF_X_ALONE and len(null.design.columns.scale) == 1:
            if alike.kind not in known:
                known[alike.kind] = null.draw(request, rows[:1])
            drawn = known[alike.kind]
        else:
            drawn = null.draw(request, rows, tally, enough)
        draws = lam.new_empty(len(problems), n_draws) if draws is None else draws
        draws[where] = drawn
        lam[where] = nulls.quantile(drawn, alpha)
    return Calibration(lam, draws)
