"""The λ of each problem of a block, and each feature's own test, from the null's draws."""

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core import nulls, pools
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
    sizes: range
    room: int
    has_strata: bool
    is_plain: bool

    @classmethod
    def of(cls, problem: Problem, sampler: str, device: torch.device) -> "_Alike":
        outcomes, kind = problem.outcomes, problem.null or _GIVEN
        is_shuffled = kind in ("permutation", _GIVEN, *nulls.NULLS_OF_X_ALONE)
        is_plain = is_shuffled and not (problem.unpenalized or outcomes.design)
        sizes = nulls.sizes_alike(kind, sampler, len(outcomes), device)
        room = pools.room(outcomes.n_subjects) if kind == "score" else 0
        return cls(kind, sizes, room, outcomes.strata is not None, is_plain)


def calibrate_and_test(
    null: NullFit, known: dict[str, Tensor] | None = None
) -> tuple[Tensor, Calibration, Marginals]:
    """Return the scores, the calibration, and each feature's marginal test from the same draws."""
    scores, groups, tallies = null.signed_scores(), alike_rows(null), {}
    sizes, spread = scores.abs(), null.model.scaled_residuals().norm(dim=-1, keepdim=True)
    spread /= spread.new_tensor([[1 - 1 / len(each.outcomes)] for each in null.living]).sqrt_()
    for alike, rows in groups.items():
        where = null.where(rows)
        tallies[alike] = null.tally(
            where, scores[where], spread[where], alike.is_plain, null.penalty
        )
    stops_at = sizes.amax(dim=-1) if null.options["early_stop"] else None
    calibration = calibrate(null, known, tallies, stops_at)
    tests = scores.new_empty(2, *scores.shape)
    for alike, rows in groups.items():
        tests[:, null.where(rows)] = torch.stack(tallies[alike].marginals())
    permuted = [rows for alike, rows in groups.items() if alike.kind == "permutation"]
    gate = pass_gate(null, scores, calibration.lam, permuted, tests)

    # A duplicate column gets the test of the column that was kept.
    columns = null.design.columns
    original = columns.per_problem(columns.original, null.positions)
    z, p_values = tests.gather(-1, original.expand_as(tests))
    z *= columns.per_problem(columns.sign, null.positions)
    return sizes, calibration._replace(gate=gate), Marginals(z, p_values)


def alike_rows(null: NullFit) -> dict[_Alike, list[int]]:
    """Gather the living problems that can be drawn together."""
    groups = defaultdict(list)
    for row, problem in enumerate(null.living):
        groups[_Alike.of(problem, null.options["sampler"], null.device)].append(row)
    return groups


def calibrate(
    null: NullFit,
    known: dict[str, Tensor] | None = None,
    tallies: dict[_Alike, Tally] | None = None,
    zero_thresholds: Tensor | None = None,
) -> Calibration:
    """Calibrate every problem that has no λ yet, a group of alike problems at a time.

    Args:
        known: Keeps draws that depend on a shared X alone, for the next block.
        tallies: Each group's, to be fed the draws that depend on outcomes.
        zero_thresholds: Each problem's λ₀, if one that is sure to be empty should stop drawing.
    """
    alpha, n_draws = null.options["alpha"], null.options["n_draws"]
    lam = null.model.at.loss.new_tensor([problem.lam or 0.0 for problem in null.living])
    known, draws = {} if known is None else known, None
    for alike, rows in alike_rows(null).items():
        where, enough = null.where(rows), None
        if alike.kind == "bonferroni" and isinstance(null.penalty, GroupPenalty):
            level = null.penalty.select(where).union_level(alpha)
            lam[where] = level * nulls.gaussian_unit(alike.sizes[0])
        elif alike.kind == "bonferroni":
            lam[where] = nulls.bonferroni_level(alpha, alike.sizes[0], null.candidates()[where])
        if alike.kind in (_GIVEN, "bonferroni"):
            continue
        if zero_thresholds is not None:
            enough = nulls.enough_to_be_empty(zero_thresholds[where], alpha, n_draws)
        if alike.kind in nulls.NULLS_OF_X_ALONE and len(null.design.columns.scale) == 1:
            if alike.kind not in known:
                known[alike.kind] = null.draw(alike.kind, rows[:1])
            drawn = known[alike.kind]
        else:
            drawn = null.draw(alike.kind, rows, tallies[alike] if tallies else None, enough)
        draws = lam.new_empty(len(lam), n_draws) if draws is None else draws
        draws[where] = drawn
        lam[where] = nulls.quantile(drawn, alpha)
    return Calibration(lam, draws)
