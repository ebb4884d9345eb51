"""The fit of the unpenalised covariates alone, kept finite where a category has no events."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpic.core import likelihood
from torchpic.core.design import Design
from torchpic.core.penalties import Penalty
from torchpic.core.samplers import NullModel
from torchpic.core.solution import Ending, Solution
from torchpic.core.solver import Solver
from torchpic.fitting import categories
from torchpic.fitting.problems import Problem
from torchpic.inputs.vectors import Array
from torchpic.messages import Note, listed

# Covariates have their own limit, so that a small max_iter cannot spoil the null.
_MOST_STEPS = 200


class CovariateFit(NamedTuple):
    """The fit and the model there. The lists are ``NullFit``'s, with an entry for each problem."""

    solution: Solution
    model: NullModel
    notes: list[list[Note]]
    held_finite: list[tuple[str, ...]]
    failures: list[Note | None]


def fit_covariates(
    design: Design,
    positions: Tensor,
    problems: Sequence[Problem],
    empty: NullModel,
    start: Solution,
    tol: float,
) -> CovariateFit:
    """Fit the columns of ``start``, for the problems at these positions in the design.

    Args:
        empty: The model without any column.
    """
    risk = empty.risk
    covariates = design.gather(start.index, risk.order, positions)
    values, order = covariates.numpy(force=True), risk.order.numpy(force=True)
    names = [[problem.features.names[at] for at in problem.unpenalized] for problem in problems]
    lopsided = []
    # Which covariates get the weak prior, and which are just the event under another name.
    held, is_event = np.zeros((2, *values.shape[:2]), dtype=bool)
    for row, problem in enumerate(problems):
        size, references = len(problem.outcomes), problem.features.references
        columns, event = values[row, :, :size], problem.outcomes.event[order[row, :size]]
        is_event[row] = ((columns == columns[:, event][:, :1]) == event).all(axis=1)
        lopsided.append(categories.one_sided(columns, names[row], references, event))
        for category in lopsided[row]:
            held[row, category.columns] |= not category.has_events

    def solve() -> tuple[Solution, Tensor | None]:
        prior = None
        if held.any():
            prior = categories.weak_prior(covariates) * torch.from_numpy(held).to(positions.device)
        given = design, risk, positions, start, Penalty.named("lasso"), None
        return Solver(*given, tol=tol, max_iter=_MOST_STEPS, prior=prior).run(), prior

    found, prior = solve()
    if (failed := (found.ending != Ending.CONVERGED).numpy(force=True)).any():
        # Try again with a prior on the coefficients that ran away. Collinear columns do not get
        # one, since it would hide that they are collinear.
        can_mend = failed & _are_distinct(empty, covariates, prior)
        held |= can_mend[:, None] & found.runaway.numpy(force=True) & ~is_event
        found, prior = solve()

    at = likelihood.evaluate(risk, (found.value.unsqueeze(1) @ covariates).squeeze(1))
    at = at if prior is None else replace(at, loss=found.loss)
    return CovariateFit(
        found,
        replace(empty, at=at, covariates=covariates, prior=prior),
        [*map(categories.worded, lopsided, held, names)],
        [*map(tuple, map(compress, names, held))],
        [*map(_failure, found.ending.tolist(), found.runaway.tolist(), names)],
    )


def _are_distinct(empty: NullModel, covariates: Tensor, prior: Tensor | None) -> Array:
    """Return, for each problem, whether its covariates are linearly independent in risk sets."""
    information = likelihood.hessian(empty.risk, empty.at, covariates)
    if prior is not None:
        information += (prior / empty.risk.total.unsqueeze(-1)).diag_embed()
    distinct: Array = (torch.linalg.eigvalsh(information)[:, 0] > 1e-8).numpy(force=True)
    return distinct


def _failure(ending: int, runaway: list[bool], names: list[str]) -> Note | None:
    if ending == Ending.CONVERGED:
        return None
    blamed = [name for name, flag in zip(names, runaway, strict=True) if flag] or names
    return Note(
        "collinear_covariates",
        f"The unpenalised covariates {listed(blamed)} have no unique finite fit: they are "
        "collinear, constant within strata, or the event itself. Drop one, or stratify on them.",
        columns=blamed,
    )
