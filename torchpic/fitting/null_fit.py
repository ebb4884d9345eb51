"""The null model of a block of problems: its scores, and draws of them."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchpic.core import likelihood, nulls
from torchpic.core.design import Design
from torchpic.core.drawing import Enough
from torchpic.core.penalties import Penalty
from torchpic.core.samplers import NullModel
from torchpic.core.solution import Solution
from torchpic.core.tallies import Tally
from torchpic.fitting.covariates import fit_covariates
from torchpic.fitting.problems import Problem, build_risk_sets
from torchpic.messages import Note
from torchpic.options.fit import DEFAULTS, FitOptions

# The largest float32 scores are computed again in float64, so that λ₀ is exact.
_EXACT_SCORES = 3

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

    def scores(self) -> Tensor:
        """Return each penalised feature's score, ``(batch, p)``. The largest is λ₀."""
        return self.signed_scores().abs_()

    def signed_scores(self) -> Tensor:
        """Return the scores, negative for features that go with a lower hazard."""
        risk, residuals = self.model.risk, self.model.scaled_residuals()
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

    def draw(
        self,
        request: nulls.DrawRequest,
        rows: list[int],
        tally: Tally | None = None,
        enough: Enough | None = None,
    ) -> Tensor:
        """Draw any null for some of the living problems, of one size and number of subjects."""
        positions = [self.alive[row] for row in rows]
        if request.kind in nulls.NULLS_OF_X_ALONE:
            return nulls.draw_from_features(request, self.design, positions)
        model = self.model
        if len(rows) < len(self.alive):
            model = model.select(self.positions.new_tensor(rows))
        if all(self.problems[position].outcomes.strata is None for position in positions):
            model = replace(model, strata=None)
        return nulls.draw_from_outcomes(request, self.design, positions, model, tally, enough)

    def request(self, kind: str, size: int) -> nulls.DrawRequest:
        """Ask for a null as the options say, for problems of ``size`` rows."""
        n_draws, seed = self.options["n_draws"], self.options["seed"]
        return nulls.DrawRequest(kind, size, n_draws, seed, self.penalty, self.options["sampler"])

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
        tol = min(self.options["tol"], DEFAULTS["tol"])
        found = fit_covariates(
            self.design, self.positions, self.living, self.model, self.start, tol
        )
        self.start, self.model = found.solution, found.model
        self.notes = dict(zip(self.alive, found.notes, strict=True))
        self.held_finite = dict(zip(self.alive, found.held_finite, strict=True))
        has_root = (self.model.at.loss > 0).tolist()
        for position, failure, is_positive in zip(
            self.alive, found.failures, has_root, strict=True
        ):
            if failure or not (is_positive or self.problems[position].lam == 0):
                self.failures[position] = failure or NO_ROOT
        self._drop_failures()

    def _drop_failures(self) -> None:
        rows = [row for row, position in enumerate(self.alive) if position not in self.failures]
        if len(rows) < len(self.alive):
            kept = self.positions.new_tensor(rows)
            self.alive, self.positions = [self.alive[row] for row in rows], self.positions[kept]
            self.model, self.start = self.model.select(kept), self.start.select(kept)


def _describe_no_loss(problem: Problem) -> Note:
    if problem.outcomes.weight is not None:
        return NO_ROOT
    return Note(
        "nothing_to_compare",
        "No event has another subject in its risk set, so there is nothing to compare. "
        "Merge the strata, or check the entry times.",
    )
