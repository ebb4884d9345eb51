"""The solver: proximal Newton steps on working sets, for a batch of problems at once.

It finds the local minimum reached from zero by way of the lasso. A step models the root of the
loss by a quadratic and the penalty by its tangent, minimises that on the working set, and is kept
if the true objective falls. One product with X then checks every feature and renews the working
set. A problem's steps do not depend on the others in its batch, and finished ones drop out.

A few numbers a problem come to the host after each step, and every decision is made there, so
that only the kernels that are needed get launched.
"""

import enum
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpic.core import likelihood
from torchpic.core.design import Design
from torchpic.core.iterate import SATURATED_LOSS, Iterate, WorkingSets
from torchpic.core.penalties import Penalty
from torchpic.core.risksets import RiskSets
from torchpic.core.solution import Ending, Outcome, Point, Solution

# Discrete features give the null atoms, so λ₀ can equal λ. Rounding must not decide then.
ATOM_TOLERANCE = 1e-5
# The lasso and the dip only pick a basin, and are then within about 1e-4 of their solutions.
_BASIN_KKT = 1e-5
_DIP_TO = 0.9
# The dip has an allowance of its own, and is given up after that.
_MOST_DIP_STEPS = 60
# A few rounds on the subproblem give a good step. A fit that drags on, as with more features in
# play than events, gets ever more.
_ROUNDS = 5
_PATIENT_FROM_STEP = 12
# Steps are bounded by how far they spread the log-hazards, which copes with rare features.
_FIRST_RADIUS = 10.0
# A small gradient is no convergence while steps still spread the log-hazards by this much. A step
# of less hardly changes the other features' scores, so they are checked only when a stage ends.
_SETTLED_SPREAD = 0.05
# Relative to the variance of an ordinary standardised feature's coefficient.
_RUNAWAY_VARIANCE = 1e9
_NAMED_VARIANCE = 1e6
# The other coefficients are final once the gradient is this small.
_RUNAWAY_KKT = 1e-7
# The objective is a sum of n terms, so a change this small is rounding.
_ROUNDING = 1e-12
_WORTH_A_DIP = 1e-9


class _Stage(enum.IntEnum):
    LASSO = 0
    CONCAVE = 1
    DIP = 2
    BACK = 3


@dataclass(slots=True)
class _Course:
    """How one running problem is getting on.

    Attributes:
        spread: How far the last full step would have spread the log-hazards.
        reach: A bound on how far they lie apart now.
    """

    problem: int
    lam: float
    stage: _Stage
    radius: float = _FIRST_RADIUS
    spread: float = 0.0
    reach: float = 0.0
    loss: float = math.inf
    objective: float = math.inf
    kkt: float = math.inf
    is_saturated: bool = False


class Solver:
    """Minimise the criterion a step at a time.

    Args:
        design: The features.
        risk: The risk sets of the problems to solve.
        problems: Their positions in the design, ``(batch,)``.
        start: Where to start, and which coefficients are unpenalised.
        penalty: The penalty, which alone knows what a term is.
        lam: Its λ for each problem. With ``None``, only the unpenalised ones are fitted.
        tol: The KKT violation at which to stop.
        max_iter: The most steps for one problem, not counting the dip's.
        warm: Whether ``start`` is a nearby fit, to be descended from without the lasso.
        prior: The precisions of a Gaussian prior on the first few coefficients, ``(batch, k)``.
            These must be unpenalised. The loss then includes the prior.
        dip: Whether a concave fit that is not empty then descends at a lower λ, comes back, and
            keeps the better of the two minima.
    """

    _courses: list[_Course]
    _now: Iterate

    def __init__(
        self,
        design: Design,
        risk: RiskSets,
        problems: Tensor,
        start: Solution,
        penalty: Penalty,
        lam: Tensor | None,
        *,
        tol: float,
        max_iter: int,
        warm: bool = False,
        prior: Tensor | None = None,
        dip: bool = False,
    ) -> None:
        self._design, self._penalty, self._tol, self._max_iter = design, penalty, tol, max_iter
        self._all, self._screens = (risk, problems, prior), lam is not None
        self._bends = penalty.bend > 0 and self._screens
        self._dips = dip and self._bends
        self._lams: list[float] = [0.0] * len(problems) if lam is None else lam.tolist()
        self._steps = 0
        # Of problems that have ended, and of those in a dip the minimum to beat.
        self._outcomes: dict[int, Outcome] = {}
        stage = _Stage.CONCAVE if warm and self._bends else _Stage.LASSO
        courses = [_Course(problem, own, stage) for problem, own in enumerate(self._lams)]
        member = start.value.logical_or(start.free)
        self._resume(courses, WorkingSets(start.index, start.value, start.free, member))
        self._survey([True] * len(courses), from_zero=not warm)

    @property
    def done(self) -> bool:
        """Whether every problem has ended."""
        return not self._courses

    @property
    def solution(self) -> Solution:
        """The coefficients of all problems, those still running included."""
        outcomes = dict(self._outcomes)
        for row, course in enumerate(self._courses):
            so_far = outcomes.get(course.problem) or self._outcome(row, Ending.RUNNING)
            outcomes[course.problem] = so_far._replace(steps=self._steps, ending=Ending.RUNNING)
        return Solution.of([outcomes[problem] for problem in range(len(self._lams))])

    def run(self) -> Solution:
        """Step until every problem has ended."""
        while not self.done:
            self.step()
        return self.solution

    def step(self) -> None:
        """Advance every running problem by one proximal Newton step."""
        if self.done:
            return
        now, courses = self._now, self._courses
        value = now.sets.value
        target = now.newton_target(_ROUNDS * min(max(self._steps - _PATIENT_FROM_STEP, 1), 20))
        moves = []
        for course, spread in zip(courses, _spreads(now.log_hazards(target - value)), strict=True):
            course.spread = spread
            moves.append(min(spread, course.radius))
            course.reach += moves[-1]
        if not all(course.spread <= course.radius for course in courses):
            lengths = [min(one.radius / (one.spread or math.ulp(0)), 1.0) for one in courses]
            # At length 1 lerp returns the target itself, exact zeros included.
            target = torch.lerp(value, target, value.new_tensor(lengths).unsqueeze(-1))
        before = [course.objective * (1 + _ROUNDING) for course in courses]
        self._move_to(target)
        kept = [course.objective <= bar for course, bar in zip(courses, before, strict=True)]
        if not all(kept):
            self._move_to(target.where(now.sets.free.new_tensor(kept).unsqueeze(-1), value))
        for course, moved, is_kept in zip(courses, moves, kept, strict=True):
            course.radius = max(course.radius, 2 * moved) if is_kept else moved / 4
        self._steps += 1
        self._survey([not course.spread < _SETTLED_SPREAD for course in courses])

    def state_dict(self) -> dict[str, dict[str, Tensor]]:
        """Return all that a solver of the same problems needs to go on from here."""
        running = [self._outcome(row, Ending.RUNNING) for row in range(len(self._courses))]
        known = {one.problem: it for one, it in zip(self._courses, running, strict=True)}
        known |= self._outcomes
        finished = Solution.of([known[problem] for problem in range(len(self._lams))])
        now = Solution.of(running) if running else finished.select(finished.steps[:0])
        progress = {
            name: like.new_tensor([getattr(course, name) for course in self._courses])
            for like, names in ((now.steps, ("problem", "stage")), (now.loss, ("radius", "spread")))
            for name in names
        }
        progress["member"] = self._now.sets.member if running else now.free
        return {"finished": dict(vars(finished)), "now": dict(vars(now)), "progress": progress}

    def load_state_dict(self, state: dict[str, dict[str, Tensor]]) -> None:
        """Go on from a ``state_dict``."""
        device = self._all[1].device
        on_device = {
            name: {key: held.to(device) for key, held in part.items()}
            for name, part in state.items()
        }
        now, progress = Solution(**on_device["now"]), on_device["progress"]
        # Format 1 had no dip, and said only whether the lasso was over.
        stages = progress["stage"] if "stage" in progress else progress["concave"].long()
        listed = (progress["problem"], stages, progress["radius"], progress["spread"])
        courses = [
            _Course(problem, self._lams[problem], _Stage(stage), radius, spread)
            for problem, stage, radius, spread in zip(*(v.tolist() for v in listed), strict=True)
        ]
        outcomes = enumerate(Solution(**on_device["finished"]).outcomes())
        fresh = {course.problem for course in courses if course.stage < _Stage.DIP}
        self._outcomes = {problem: one for problem, one in outcomes if problem not in fresh}
        self._steps = int(now.steps[0]) if courses else 0
        self._resume(courses, WorkingSets(now.index, now.value, now.free, progress["member"]))

    def _resume(self, courses: list[_Course], sets: WorkingSets) -> None:
        self._courses = courses
        if self.done:
            return
        risk, problems, prior = self._all
        if len(courses) < len(problems):
            rows = problems.new_tensor([course.problem for course in courses])
            risk, problems = risk.select(rows), problems[rows]
            prior = None if prior is None else prior[rows]
        lifted = sets.free.new_tensor([course.lam == 0 for course in courses])
        self._now = Iterate(self._design, risk, problems, sets, self._penalty, prior, lifted)
        self._room = likelihood.room_for_narrow(risk)
        for course, reach in zip(courses, _spreads(self._now.log_hazards(sets.value)), strict=True):
            course.reach = reach
        self._penalise()
        self._move_to(sets.value)

    def _move_to(self, value: Tensor) -> None:
        now = self._now
        is_narrow = all(course.reach < self._room for course in self._courses)
        now.bands = likelihood.NARROW if is_narrow else None
        now.move_to(value)
        self._measure()

    def _penalise(self) -> None:
        lams = [one.lam * (_DIP_TO if one.stage == _Stage.DIP else 1) for one in self._courses]
        self._now.penalise(lams, [one.stage != _Stage.LASSO for one in self._courses])

    def _measure(self) -> None:
        now, more = self._now, ()
        if now.bands != likelihood.NARROW:
            span = likelihood.log_span(now.risk, now.at)
            low, high = now.log_hazards(now.sets.value).aminmax(dim=-1)
            more = span, high - low, likelihood.count_bands(span).expand_as(span)  # type: ignore[assignment]
        for course, found in zip(self._courses, now.measure(*more), strict=True):
            course.loss, root, penalty, kkt, *wide = found
            course.objective, course.kkt = root + penalty, max(kkt, 0.0)
            course.is_saturated = root * root < SATURATED_LOSS
            if wide:
                course.is_saturated |= wide[0] > likelihood.MAX_LOG_SPAN
                course.reach, now.bands = wide[1], int(wide[2])

    def _survey(self, is_due: list[bool], from_zero: bool = False) -> None:
        """Renew working sets, move problems on to their next stages, and let go of some."""
        courses = self._courses
        near = max(_BASIN_KKT, self._tol)
        self._renew(
            [
                due or one.kkt <= self._near_end(one) or one.is_saturated or self._is_spent(one)
                for one, due in zip(courses, is_due, strict=True)
            ]
        )
        stays = [from_zero and one.kkt <= one.lam * ATOM_TOLERANCE for one in courses]
        passing = [one for one in courses if one.stage in self._passed_stages and one.kkt <= near]
        for course in passing:
            course.stage = _Stage(course.stage + 1)
        if passing:
            self._penalise()
            self._measure()
        ended, dipping = self._end(stays)
        if dipping:
            self._penalise()
            if not self._renew([row in dipping for row in range(len(courses))]):
                self._measure()
            ended |= {row for row in dipping if courses[row].kkt <= near}
        if ended:
            running = [row for row in range(len(courses)) if row not in ended]
            self._courses = [courses[row] for row in running]
            if running:
                self._now.keep(running)

    @property
    def _passed_stages(self) -> tuple[_Stage, ...]:
        return (_Stage.LASSO, _Stage.DIP) if self._bends else ()

    def _near_end(self, course: _Course) -> float:
        return max(self._tol, _BASIN_KKT if course.stage in self._passed_stages else _RUNAWAY_KKT)

    def _is_spent(self, course: _Course) -> bool:
        if course.stage < _Stage.DIP:
            return self._steps >= self._max_iter
        return self._steps >= self._outcomes[course.problem].steps + _MOST_DIP_STEPS

    def _renew(self, is_due: list[bool]) -> bool:
        has_changed = self._screens and any(is_due) and self._now.renew(is_due)
        if has_changed:
            self._measure()
        return has_changed

    def _end(self, stays_zero: list[bool]) -> tuple[set[int], set[int]]:
        """Record the minima that are reached; return the rows that are done, and those to dip."""
        courses, ended, dipping = self._courses, set(), set()
        bar = max(self._tol, _RUNAWAY_KKT)
        closing = [
            row
            for row, one in enumerate(courses)
            if one.kkt <= bar or one.is_saturated or stays_zero[row] or self._is_spent(one)
        ]
        if not closing:
            return ended, dipping
        index, value, free, _ = self._now.sets
        runaway, worst = None, [0.0] * len(courses)
        if self._steps:
            variances = self._now.variances()
            runaway, worst = variances > _NAMED_VARIANCE, variances.amax(dim=-1).tolist()
        if any(courses[row].is_saturated for row in closing):
            largest = value.abs() > 0.1 * value.abs().amax(dim=-1, keepdim=True)
            saturated = free.new_tensor([[course.is_saturated] for course in courses])
            runaway = torch.where(saturated, largest, False if runaway is None else runaway)
        point = Point(index, value, free, runaway)
        selects = (value.masked_fill(free, 0.0).any(dim=-1)).tolist() if self._dips else None
        for row in closing:
            course = courses[row]
            ending = self._ending(course, worst[row] > _RUNAWAY_VARIANCE, stays_zero[row])
            if ending == Ending.RUNNING:
                continue
            outcome, is_minimum = self._outcome(row, ending, point), ending == Ending.CONVERGED
            if course.stage >= _Stage.DIP:
                first = self._outcomes[course.problem]
                if not (is_minimum and outcome.objective < first.objective * (1 - _WORTH_A_DIP)):
                    outcome = first._replace(steps=self._steps)
            self._outcomes[course.problem] = outcome
            may_dip = is_minimum and course.stage == _Stage.CONCAVE and course.lam > 0
            if may_dip and selects is not None and selects[row]:
                courses[row] = replace(course, stage=_Stage.DIP)
                dipping.add(row)
            else:
                ended.add(row)
        return ended, dipping

    def _ending(self, course: _Course, is_singular: bool, stays_zero: bool) -> Ending:
        if course.is_saturated or (is_singular and course.kkt <= _RUNAWAY_KKT):
            return Ending.SEPARATED
        # Without a step the curvature is unknown, so unpenalised coefficients get at least one.
        is_examined = self._steps > 0 or self._screens
        is_settled = course.kkt <= self._tol and course.spread < _SETTLED_SPREAD and is_examined
        if is_settled or stays_zero:
            return Ending.CONVERGED
        return Ending.MAX_ITER if self._is_spent(course) else Ending.RUNNING

    def _outcome(self, row: int, ending: Ending, point: Point | None = None) -> Outcome:
        course, point = self._courses[row], point or Point(*self._now.sets[:3], None)
        return Outcome(point, row, course.loss, course.objective, course.kkt, self._steps, ending)


def _spreads(log_hazards: Tensor) -> list[float]:
    lows, highs = torch.stack(log_hazards.aminmax(dim=-1)).tolist()
    return [high - low for low, high in zip(lows, highs, strict=True)]
