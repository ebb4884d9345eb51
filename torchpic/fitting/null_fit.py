"""The null model of a block of problems: its scores, and draws of them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpic.core import likelihood, nulls
from torchpic.core.design import Design
from torchpic.core.penalties import Penalty
from torchpic.core.samplers import NullModel
from torchpic.core.solution import Ending, Solution
from torchpic.core.solver import Solver
from torchpic.core.split import SplitDesign, SplitTally
from torchpic.core.stopping import Enough
from torchpic.core.tallies import Tally
from torchpic.fitting import categories
from torchpic.fitting.problems import Problem, build_risk_sets
from torchpic.inputs.vectors import Array
from torchpic.messages import Note, listed
from torchpic.options.fit import DEFAULTS, FitOptions

# The largest float32 scores are computed again in float64, so that λ₀ is exact.
_EXACT_SCORES = 3
# Covariates have their own limit, so that a small max_iter cannot spoil the null.
_MOST_STEPS = 200

NO_ROOT = Note(
    "no_root",
    "With these weights, rescaled to mean 1, the loss is not positive, so it has no square root. "
    "Trim the extreme weights, or merge small strata.",
)


class NullFit:
    """A block of problems fitted without any penalised feature.

    Attributes:
        failures: Why some problems cannot be fitted, by their position in the block.
        notes: What to say of their covariates and terms, likewise.
        held_finite: Their covariates that only a weak prior keeps finite, likewise.
        alive: The positions of the problems that can be fitted. Every tensor has a row for each.
        positions: The same, as a tensor.
        start: The fit of the unpenalised covariates.
        model: The likelihood there.
        penalty: The fit's penalty, which knows its terms and their weights.
        gate_penalty: The same, with the weights that suit studentised scores.
    """

    def __init__(self, design: Design, problems: Sequence[Problem], options: FitOptions) -> None:
        self.design, self.problems, self.options = design, problems, options
        self.penalty = self.gate_penalty = Penalty.named(options["penalty"], options["concavity"])
        self.failures: dict[int, Note] = {}
        self._products: dict[Design, Tensor] = {}
        self.notes: dict[int, list[Note]] = {}
        self.held_finite: dict[int, tuple[str, ...]] = {}
        self.device = device = design.columns.scale.device
        outcomes = [problem.outcomes for problem in problems]
        risk, strata = build_risk_sets(outcomes, options["ties"], device)
        at = likelihood.at_zero(risk)
        # A stratum's code is below n, but padding's can be n itself.
        strata = None if strata is None else strata.clamp(max=strata.shape[1] - 1)
        self.model = NullModel(risk, at, None, strata)
        self.alive = list(range(len(problems)))
        self.positions = torch.arange(len(problems), device=device)
        covariates = problems[0].unpenalized
        index = torch.tensor(covariates or [0], device=device).expand(len(problems), -1)
        free = torch.full_like(index, bool(covariates), dtype=torch.bool)
        self.start = Solution.starting(index, at.loss.new_zeros(index.shape), free)
        self._check_values()
        if covariates and self.alive:
            self._fit_covariates()

    @property
    def living(self) -> list[Problem]:
        """The problems that can be fitted, one for each row of the tensors."""
        return [self.problems[position] for position in self.alive]

    def correlate(self, vectors: Tensor) -> Tensor:
        """Multiply ``(batch, k, n)`` vectors by X. A pass over a file finds the scores as well."""
        if not self.design.is_stored:
            return self.design.correlate(vectors, self.positions)
        residuals = self.model.risk.unsort(self.model.scaled_residuals()).unsqueeze(1)
        products = self.design.correlate(torch.cat([vectors, residuals], dim=1), self.positions)
        self._products[self.design] = products[:, -1].clone()
        return products[:, :-1]

    def scores(self) -> Tensor:
        """Return each penalised feature's score, ``(batch, p)``. The largest is λ₀."""
        return self.signed_scores().abs_()

    def signed_scores(self) -> Tensor:
        """Return the scores, negative for features that go with a lower hazard."""
        risk, residuals = self.model.risk, self.model.scaled_residuals()
        if (scores := self._products.pop(self.design, None)) is None:
            scores = self.design.correlate(risk.unsort(residuals), self.positions)
        is_negative = scores < 0
        scores = self.penalty.dual_norms_(scores).double()
        if self.model.covariates is not None:
            scores.scatter_(-1, self.start.index, 0.0)
        best, index, _ = self.penalty.strongest(scores, _EXACT_SCORES)
        columns = self.design.gather(index, risk.order, self.positions)
        exact = self.penalty.dual_norms_((columns * residuals.unsqueeze(1)).sum(dim=-1), index)
        scores.scatter_(-1, index, exact * (best > 0))
        return torch.where(is_negative, -scores, scores)

    def candidates(self) -> Tensor:
        """Return how many features could be selected, ``(batch,)``."""
        columns = self.design.columns
        usable = columns.per_problem(columns.usable, self.positions).sum(dim=-1)
        return usable.expand(len(self.alive)) - len(self.problems[0].unpenalized)

    def where(self, rows: list[int]) -> Tensor | slice:
        """Return an index for some rows, in rising order, that copies nothing if they are all."""
        return slice(None) if len(rows) == len(self.alive) else self.positions.new_tensor(rows)

    def draw(
        self,
        kind: str,
        rows: list[int],
        tally: Tally | None = None,
        enough: Enough | None = None,
        **other_settings: Any,
    ) -> Tensor:
        """Draw any null for some of the living problems, which must be alike.

        Args:
            other_settings: Fields of the ``DrawRequest`` that are to differ from the fit's.
        """
        positions, model = [self.alive[row] for row in rows], self.model
        settings = self.options["n_draws"], self.options["seed"], self.options["sampler"]
        request = nulls.DrawRequest(kind, self.penalty, *settings)._replace(**other_settings)
        if len(rows) < len(self.alive):
            where = self.where(rows)
            model, request = (
                model.select(where),
                request._replace(penalty=request.penalty.select(where)),
            )
        if all(self.problems[position].outcomes.strata is None for position in positions):
            model = replace(model, strata=None)
        return nulls.draw(request, self.design, positions, model, tally, enough)

    def tally(
        self, rows: Tensor | slice, scores: Tensor, spread: Tensor, is_plain: bool, terms: Penalty
    ) -> Tally:
        """Start the tally of some rows, in which every column that could be selected is a test."""
        columns = self.design.columns
        usable, kurtosis = (
            columns.per_problem(values, self.positions[rows]).expand_as(scores)
            for values in (columns.usable, columns.kurtosis)
        )
        if self.model.covariates is not None:
            usable = usable.scatter(-1, self.start.index[rows], False)
        given = scores, usable, kurtosis, spread, is_plain, terms.select(rows)
        if isinstance(self.design, SplitDesign):
            return SplitTally(self.design.split, *given)
        return Tally(*given)

    def _check_values(self) -> None:
        """Fail the problems with a column that is not finite, a useless covariate or no loss."""
        columns, count = self.design.columns, len(self.problems)
        any_bad, first_bad = columns.scale.isnan().max(dim=-1)
        unusable = self.start.free & ~columns.at(columns.usable, self.positions, self.start.index)
        findings = [
            torch.where(any_bad, first_bad, -1).expand(count),
            torch.where(unusable, self.start.index, -1).amax(dim=-1),
            (self.model.at.loss > 0).long(),
        ]
        for position, (bad, covariate, informative) in enumerate(torch.stack(findings).T.tolist()):
            problem = self.problems[position]
            if bad >= 0:
                reason = problem.features.describe_bad_column(bad, problem.outcomes.rows)
                self.failures[position] = reason
            elif covariate >= 0:
                self.failures[position] = self._describe_unusable(position, covariate)
            elif not informative:
                self.failures[position] = _describe_no_loss(problem)
        self._drop_failures()

    def _describe_unusable(self, position: int, covariate: int) -> Note:
        names, originals = self.problems[position].features.names, self.design.columns.original
        original = int(originals[position if len(originals) > 1 else 0, covariate])
        if original == covariate:
            text = f"The unpenalised covariate {names[covariate]!r} is constant. Leave it out."
            return Note("constant_covariate", text, column=names[covariate])
        return Note(
            "collinear_covariates",
            f"The unpenalised covariates {names[original]!r} and {names[covariate]!r} are "
            "collinear: they are the same, apart from their units. Keep one.",
            columns=[names[original], names[covariate]],
        )

    def _fit_covariates(self) -> None:
        """Fit the unpenalised covariates alone, with a weak prior where they would run away."""
        risk, tol = self.model.risk, min(self.options["tol"], DEFAULTS["tol"])
        covariates = self.design.gather(self.start.index, risk.order, self.positions)
        problems, event = self.living, ~risk.is_censored.unsqueeze(1)
        names = [tuple(each.features.names[at] for at in each.unpenalized) for each in problems]
        sizes = self.positions.new_tensor([len(problem.outcomes) for problem in problems])
        is_real = torch.arange(event.shape[-1], device=self.device) < sizes.view(-1, 1, 1)
        # Which covariates are just the event under another name, and which get the weak prior.
        at_an_event = covariates.take_along_dim(event.byte().argmax(dim=-1, keepdim=True), -1)
        is_event = (((covariates == at_an_event) == event) | ~is_real).all(dim=-1).numpy(force=True)
        held = np.zeros_like(is_event)
        lopsided: list[list[categories.Category]] = [[] for _ in problems]
        rows = categories.may_be_one_sided(covariates, names, event, is_real).nonzero().squeeze(-1)
        on_host = (part[rows].numpy(force=True) for part in (covariates, event[:, 0]))
        for row, columns, events in zip(rows.tolist(), *on_host, strict=True):
            size, references = len(problems[row].outcomes), problems[row].features.references
            given = columns[:, :size], names[row], references, events[:size]
            lopsided[row] = categories.one_sided(*given)
            for category in lopsided[row]:
                held[row, category.columns] |= not category.has_events

        def solve() -> tuple[Solution, Tensor | None]:
            prior = None
            if held.any():
                prior = categories.weak_prior(covariates) * torch.from_numpy(held).to(self.device)
            given = self.design, risk, self.positions, self.start, Penalty.named("lasso"), None
            return Solver(*given, tol=tol, max_iter=_MOST_STEPS, prior=prior).run(), prior

        found, prior = solve()
        if (failed := (found.ending != Ending.CONVERGED).numpy(force=True)).any():
            # Try again with a prior on the coefficients that ran away. Collinear columns do not get
            # one, since it would hide that they are collinear.
            can_mend = failed & _are_distinct(self.model, covariates, prior)
            held |= can_mend[:, None] & found.runaway.numpy(force=True) & ~is_event
            found, prior = solve()

        at = likelihood.evaluate(risk, (found.value.unsqueeze(1) @ covariates).squeeze(1))
        at = at if prior is None else replace(at, loss=found.loss)
        self.start, self.model = found, NullModel(risk, at, covariates, self.model.strata, prior)
        endings, runaway, losses = found.ending.tolist(), found.runaway.tolist(), at.loss.tolist()
        for row, position in enumerate(self.alive):
            self.notes[position] = categories.worded(lopsided[row], held[row], names[row])
            self.held_finite[position] = tuple(compress(names[row], held[row]))
            if endings[row] != Ending.CONVERGED:
                blamed = [*compress(names[row], runaway[row])] or [*names[row]]
                self.failures[position] = _describe_no_fit(blamed)
            elif not (losses[row] > 0 or self.problems[position].lam == 0):
                self.failures[position] = NO_ROOT
        self._drop_failures()

    def _drop_failures(self) -> None:
        rows = [row for row, position in enumerate(self.alive) if position not in self.failures]
        if len(rows) < len(self.alive):
            kept = self.positions.new_tensor(rows)
            self.alive, self.positions = [self.alive[row] for row in rows], self.positions[kept]
            self.model, self.start = self.model.select(kept), self.start.select(kept)


def _are_distinct(empty: NullModel, covariates: Tensor, prior: Tensor | None) -> Array:
    """Return, for each problem, whether its covariates are linearly independent in risk sets."""
    information = likelihood.hessian(empty.risk, empty.at, covariates)
    if prior is not None:
        information += (prior / empty.risk.total.unsqueeze(-1)).diag_embed()
    distinct: Array = (torch.linalg.eigvalsh(information)[:, 0] > 1e-8).numpy(force=True)
    return distinct


def _describe_no_fit(blamed: list[str]) -> Note:
    return Note(
        "collinear_covariates",
        f"The unpenalised covariates {listed(blamed)} have no unique finite fit: they are "
        "collinear, constant within strata, or the event itself. Drop one, or stratify on them.",
        columns=blamed,
    )


def _describe_no_loss(problem: Problem) -> Note:
    if problem.outcomes.weight is not None:
        return NO_ROOT
    return Note(
        "nothing_to_compare",
        "No event has another subject in its risk set, so there is nothing to compare. "
        "Merge the strata, or check the entry times.",
    )
