"""The null model of a block of problems, its scores, and the λ that it gives."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core import likelihood, nulls
from torchpic.core.design import Design
from torchpic.core.penalties import Penalty
from torchpic.core.samplers import NullModel
from torchpic.core.solution import Solution
from torchpic.core.tallies import Marginals, Tally
from torchpic.fitting.covariates import fit_covariates
from torchpic.fitting.problems import Problem, build_risk_sets
from torchpic.messages import Note
from torchpic.options.fit import DEFAULTS, FitOptions

# The largest float32 scores are computed again in float64, so that λ₀ is exact.
_EXACT_SCORES = 3

NO_ROOT = Note(
    "no_root",
    "With these weights, rescaled to mean 1, the loss is not positive, so it has no root. "
    "Trim the extreme weights, or merge small strata.",
)


class Calibration(NamedTuple):
    """Each problem's λ, ``(batch,)``, and the draws behind it, if there are any."""

    lam: Tensor
    draws: Tensor | None


def penalty_of(options: FitOptions) -> Penalty:
    """Return the penalty that the options describe."""
    return Penalty.named(options["penalty"], options["concavity"])


def null_request(kind: str, size: int, options: FitOptions) -> nulls.Request:
    """Say what to draw for problems of ``size`` rows."""
    return nulls.Request(kind, size, options["n_draws"], options["seed"], penalty_of(options))


class NullFit:
    """A block of problems fitted without any penalised feature.

    Attributes:
        failures: Why some problems cannot be fitted, by their position in the block.
        cautions: What to say of their covariates, likewise.
        alive: The positions of the others. Every tensor here has one row for each.
        positions: The same, as a tensor.
        start: The fit of the unpenalised covariates.
        model: The likelihood there.
    """

    def __init__(self, design: Design, problems: Sequence[Problem], options: FitOptions) -> None:
        self.design, self.problems, self.options = design, problems, options
        self.penalty = penalty_of(options)
        self.failures: dict[int, Note] = {}
        self.cautions: dict[int, list[Note]] = {}
        device = design.columns.scale.device
        risk, strata = build_risk_sets([one.outcomes for one in problems], options["ties"], device)
        at = likelihood.evaluate(risk, torch.zeros_like(risk.event_weight))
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

    def calibrate_and_test(
        self, known: dict[str, Tensor] | None = None
    ) -> tuple[Tensor, Calibration, Marginals]:
        """Return ``scores``, ``calibrate``, and each feature's own test from the same draws."""
        scores, columns = self.signed_scores(), self.design.columns
        usable, kurtosis, original, sign = (
            columns.per_problem(values, self.positions).expand_as(scores)
            for values in (columns.usable, columns.kurtosis, columns.original, columns.sign)
        )
        if self.model.covariates is not None:
            usable = usable.scatter(-1, self.start.index, False)
        problems = [self.problems[position] for position in self.alive]
        sizes = scores.new_tensor([[len(one.outcomes)] for one in problems])
        spread = self.model.scaled_residuals().norm(dim=-1, keepdim=True) / (1 - 1 / sizes).sqrt()
        is_plain = [
            not (one.unpenalized or one.outcomes.design or one.null in ("multiplier", "riskset"))
            for one in problems
        ]
        tally = Tally(scores, usable, kurtosis, spread, is_plain)
        calibration = self.calibrate(known, tally)
        z, p_values = (values.gather(-1, original) for values in tally.marginals())
        return scores.abs(), calibration, Marginals(z.mul_(sign), p_values)

    def candidates(self) -> Tensor:
        """Return how many features could be selected, ``(batch,)``."""
        columns = self.design.columns
        usable = columns.per_problem(columns.usable, self.positions).sum(dim=-1)
        return usable.expand(len(self.alive)) - len(self.problems[0].unpenalized)

    def calibrate(
        self, known: dict[str, Tensor] | None = None, tally: Tally | None = None
    ) -> Calibration:
        """Calibrate every problem that has no λ yet.

        Args:
            known: Keeps draws that depend on a shared X alone, for the next block.
            tally: Is fed the draws that depend on the outcomes.
        """
        options, device = self.options, self.positions.device
        problems = [self.problems[position] for position in self.alive]
        lam = torch.tensor([one.lam or 0.0 for one in problems], dtype=torch.float64, device=device)
        draws = None
        alike: dict[tuple[str, int], list[int]] = defaultdict(list)
        for row, problem in enumerate(problems):
            if problem.null is not None:
                alike[problem.null, len(problem.outcomes)].append(row)
        for (kind, size), rows in alike.items():
            where = torch.tensor(rows, device=device)
            if kind == "bonferroni":
                lam[where] = nulls.bonferroni_level(
                    options["alpha"], size, self.candidates()[where]
                )
                continue
            drawn = self._draw(kind, size, rows, where, {} if known is None else known, tally)
            draws = lam.new_empty(len(problems), options["n_draws"]) if draws is None else draws
            draws[where] = drawn
            lam[where] = nulls.quantile(drawn, options["alpha"])
        return Calibration(lam, draws)

    def _draw(
        self,
        kind: str,
        size: int,
        rows: list[int],
        where: Tensor,
        known: dict[str, Tensor],
        tally: Tally | None,
    ) -> Tensor:
        positions = [self.alive[row] for row in rows]
        request = null_request(kind, size, self.options)
        if kind not in nulls.NULLS_OF_X_ALONE:
            model = self.model if len(rows) == len(self.alive) else self.model.select(where)
            return nulls.draw_from_outcomes(request, self.design, positions, model, tally, rows)
        if len(self.design.columns.scale) > 1:
            return nulls.draw_from_features(request, self.design, positions)
        if kind not in known:
            known[kind] = nulls.draw_from_features(request, self.design, [0])
        return known[kind]

    def _check_values(self) -> None:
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
            "collinear: they differ in units at most. Keep one.",
            columns=[names[original], names[covariate]],
        )

    def _fit_covariates(self) -> None:
        problems = [self.problems[position] for position in self.alive]
        tol = min(self.options["tol"], DEFAULTS["tol"])
        found = fit_covariates(self.design, self.positions, problems, self.model, self.start, tol)
        self.start, self.model = found.solution, found.model
        self.cautions = dict(zip(self.alive, found.cautions, strict=True))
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
            kept = torch.tensor(rows, dtype=torch.int64, device=self.positions.device)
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
