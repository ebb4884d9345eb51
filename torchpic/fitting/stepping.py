"""The fit of a block of problems, or of one, that the caller advances a step at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchpic.checks import policy
from torchpic.checks.policy import Suspects
from torchpic.checks.rows import checked_rows
from torchpic.core.backend import full_precision
from torchpic.core.refinement import refine
from torchpic.core.shortlist import shortlist_of
from torchpic.core.solution import Solution
from torchpic.core.solver import Solver
from torchpic.core.split import is_stored
from torchpic.fitting.assembly import assemble_results, unfitted_result, with_duplicates_noted
from torchpic.fitting.calibration import calibrate_and_test
from torchpic.fitting.guarding import look_at, why_wrong
from torchpic.fitting.memory import build_design, plan_memory
from torchpic.fitting.null_fit import NullFit
from torchpic.fitting.predictor import Predictors, fit_predictors, is_wanted
from torchpic.fitting.problems import Problem
from torchpic.fitting.term_results import on_features
from torchpic.fitting.terms import with_terms
from torchpic.fitting.verdicts import judge
from torchpic.inputs.features import Features
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, refusal, warn
from torchpic.options.checks import check_device
from torchpic.options.fit import FitOptions
from torchpic.results.result import PICResult

# Among the numbers of a fingerprint.
_PLACE_OF_LAMBDA = 4


@contextmanager
def exactly(device: torch.device) -> Iterator[None]:
    """Work without autograd, and at full precision whatever the caller has set."""
    with torch.no_grad(), full_precision(device):
        yield


def single_null_fit(problem: Problem, options: FitOptions) -> NullFit:
    """Fit one problem's null model, and raise the failure that a batch would only record."""
    device = check_device(options["device"], problem.features.device)
    source, covariates = problem.features.source, len(problem.unpenalized)
    plan = plan_memory(
        source.shape, options, device, covariates=covariates, is_stored=is_stored(source)
    )
    with exactly(device):
        null = NullFit(build_design([problem], device, plan), [problem], options)
    if null.failures:
        raise refusal(null.failures[0])
    return null


def suspects_in(features: Features, outcomes: Outcomes, options: FitOptions) -> Suspects:
    """Look at a cohort's columns without fitting it."""
    if not options["check_data"]:
        return Suspects()
    # With a given λ no null has to be chosen.
    options = {**options, "lam": 1.0, "unpenalized": None}
    null = single_null_fit(Problem.of_checked_rows(features, outcomes, options), options)
    with exactly(null.device):
        return look_at(null)[0]


def check_whole(features: Features, outcomes: Outcomes, options: FitOptions) -> Outcomes:
    """Check a cohort for work that fits many parts of it, and so may use any column.

    Returns:
        The outcomes, with any subjects that the rows show, and with every doubt as a note.
    """
    outcomes = checked_rows(features, outcomes, options)
    suspects = suspects_in(features, outcomes, options)
    if reason := suspects.refusal():
        raise refusal(reason)
    notes = policy.doubts([*outcomes.notes, *features.notes, *suspects.notes()])
    for note in policy.cautions(notes):
        warn(note)
    return replace(outcomes, notes=tuple(notes))


class BlockFit:
    """Calibrate the living problems of a null fit, and solve them a step at a time.

    Args:
        known_draws: Holds the draws that depend on X alone, for later blocks with the same X.
        suspects: What ``look_at`` found, if it has been called already.
    """

    def __init__(
        self,
        null: NullFit,
        known_draws: dict[str, Tensor] | None = None,
        suspects: list[Suspects] | None = None,
    ) -> None:
        self._device = null.device
        self._shape = null.model.risk.order.shape[1], null.design.columns.scale.shape[1]
        self._refined: Solution | None = None
        self._predictors: Predictors | None = None
        with exactly(self._device):
            self._problems = null.living
            self._suspects = suspects or look_at(null)
            self._on_terms = with_terms(null)
            self._null = null = self._on_terms.null
            self._scores, self._calibration, self._marginals = calibrate_and_test(null, known_draws)
            self._begin()

    def _begin(self) -> None:
        null, lam = self._null, self._calibration.solved_at
        self._shortlist = shortlist_of(null.design, null.positions, null.penalty, self._scores, lam)
        self._solver = self._new_solver()

    def _new_solver(self) -> Solver:
        null, options = self._null, self._null.options
        return Solver(
            self._shortlist or null.design,
            null.model.risk,
            null.positions,
            null.start,
            null.penalty,
            self._calibration.solved_at,
            tol=options["tol"],
            max_iter=options["max_iter"],
            prior=null.model.prior,
            dip=options["dip"],
            scores=self._scores,
        )

    @property
    def done(self) -> bool:
        """Whether another step would change nothing."""
        return self._solver.done and (self._refined is not None or not self._null.options["refine"])

    @property
    def solution(self) -> Solution:
        """The coefficients so far."""
        return self._solver.solution if self._refined is None else self._refined

    def step(self) -> None:
        """Take one proximal step. Refinement, if asked for, is one last step."""
        null, options = self._null, self._null.options
        with exactly(self._device):
            if not self._solver.done:
                self._solver.step()
                if self._solver.done and self._shortlist and self._shortlist.has_missed():
                    self._solver = self._new_solver()
            elif not self.done:
                self._refined = refine(
                    null.design,
                    null.model,
                    null.positions,
                    self._solver.solution,
                    self._on_terms.column_shares(),
                    penalty=null.penalty,
                    alpha=options["alpha"],
                    fdr=options["fdr"],
                    tol=options["tol"],
                    max_iter=options["max_iter"],
                )

    def run(self) -> Self:
        """Step until the fit is done."""
        while not self.done:
            self.step()
        return self

    def results(self, is_last: bool = False, refit: bool = True) -> list[PICResult]:
        """Return each living problem's result so far.

        The refit, the verdicts and the predictor come only once the solver is done, or if
        ``is_last`` says that no step will follow. ``refit=False`` is for the selection alone.
        """
        null, shape = self._null, self._shape
        with exactly(self._device):
            predictors = self._predictors
            if predictors is None and (self.done or is_last) and is_wanted(null.options, *shape):
                predictors = fit_predictors(self._on_terms, self.solution)
            self._predictors = predictors if self.done else None
            calibrated = self._scores, self._calibration, self._marginals
            solution, is_over = self.solution, self.done or is_last
            judged = judge(self._on_terms, solution) if refit and is_over else None
            results = assemble_results(null, *calibrated, solution, predictors, judged, self.done)
            results = [*map(with_duplicates_noted, on_features(self._on_terms, results))]
        return list(map(_with_doubts, results, self._problems, self._suspects))


def _with_doubts(result: PICResult, problem: Problem, suspects: Suspects) -> PICResult:
    """Add the doubts about suspect columns to a result, or replace it with why it is wrong."""
    if reason := why_wrong(result, problem.features, suspects):
        return unfitted_result(problem.features, result.options, reason, result.n, result.events)
    if not (notes := suspects.notes()):
        return result
    leaks = tuple(dict.fromkeys(leak.column for leak in suspects.leaked))
    return replace(result, notes=(*notes, *result.notes), leaks=leaks)


class Fitting(BlockFit):
    """One ``fit``, checked and calibrated, that the caller advances."""

    def __init__(self, problem: Problem, options: FitOptions) -> None:
        null = single_null_fit(problem, options)
        with exactly(null.device):
            (suspects,) = look_at(null)
        covariates = {*map(problem.features.origin, problem.unpenalized)}
        # Covariates enter every model, and so do all columns with a predictor. A leak among those
        # is refused now, before the work.
        if reason := suspects.refusal(None if options["predictor"] else covariates):
            raise refusal(reason)
        super().__init__(null, suspects=[suspects])

    def results(self, is_last: bool = False, refit: bool = True) -> list[PICResult]:
        """Return the result so far, and raise the refusal that a batch would only record."""
        (result,) = super().results(is_last, refit)
        result.require_fitted()
        return [result]

    def result(self) -> PICResult:
        """Return the result so far, with a warning for whatever needs care."""
        (result,) = self.results(is_last=True)
        for note in result.cautions:
            warn(note)
        return result

    def state_dict(self) -> dict[str, Any]:
        """Return the progress, as plain values and tensors."""
        refined = None if self._refined is None else dict(vars(self._refined))
        solver = self._solver.state_dict()
        return {"problem": self._fingerprint(), "solver": solver, "refined": refined}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from the progress of a fit of the same problem."""
        is_same = torch.isclose(state["problem"].cpu(), self._fingerprint(), rtol=1e-4, atol=1e-9)
        is_redrawn = self._null.options["lam"] is None and not is_same[_PLACE_OF_LAMBDA]
        if int((~is_same).sum()) > is_redrawn:
            raise InputError(
                "other_run",
                "The checkpoint belongs to other data or other options. Resume with those, or "
                "start a new fit.",
            )
        with exactly(self._device):
            if is_redrawn:
                # Another release or device drew other numbers. The fit ends at the λ it began with.
                lam = state["problem"][_PLACE_OF_LAMBDA].view(1).to(self._device)
                self._calibration = self._calibration._replace(lam=lam)
                self._begin()
            self._solver.load_state_dict(state["solver"])
        self._refined = self._predictors = None
        if state["refined"] is not None and self._null.options["refine"]:
            self._refined = Solution(**{k: v.to(self._device) for k, v in state["refined"].items()})

    def _fingerprint(self) -> Tensor:
        """Return a few numbers that change with the data, the penalty and λ."""
        scores = self._scores[0].cpu()
        position = torch.arange(len(scores), dtype=torch.float64, device="cpu")
        penalty, rows = self._null.penalty, len(self._null.problems[0].outcomes)
        shape = penalty.knee, penalty.bend, rows, len(scores)
        lam = float(self._calibration.lam)
        numbers = [*shape, lam, float(scores.max()), float(scores @ position)]
        return torch.tensor(numbers, dtype=torch.float64, device="cpu")
