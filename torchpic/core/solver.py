"""The solver: proximal Newton steps on working sets, for a batch of problems at once.

It finds the local minimum reached from zero by way of the lasso. A step models the root of the
loss by a quadratic and the penalty by its tangent, minimises that on the working set, and is kept
if the true objective falls. One product with X then checks every feature and renews the working
set. A problem's steps do not depend on the others in its batch, and finished ones drop out.

A concave fit has up to four stages: the lasso; the concave penalty at λ; the *dip*, at a slightly
lower λ; and the way back to λ, after which the better of the two minima is kept.

A few numbers for each problem come to the host after each step. Every decision is made there, so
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
from torchpic.core.solution import Ending, Point, Solution, SolverRecord

# With discrete features λ₀ can equal λ exactly. Within this relative tolerance they count as equal,
# so that rounding does not decide whether anything is selected.
ATOM_TOLERANCE = 1e-5
# The lasso and the dip only choose which local minimum is reached, so they stop at this violation.
# They are then within about 1e-4 of their solutions.
_BASIN_KKT = 1e-5
_DIP_TO = 0.9
# The dip and the way back have this many steps, on top of max_iter, and are then given up.
_MOST_DIP_STEPS = 60
# A few rounds on the subproblem give a good step. From the step below on, as when more features are
# in play than there are events, each step gets more rounds than the last.
_ROUNDS = 5
_PATIENT_FROM_STEP = 12
# A step's size is its spread: the range of its changes to the log-hazards. A trust radius bounds
# that, and not the coefficients, since a rare feature moves a few log-hazards a long way.
_FIRST_RADIUS = 10.0
# A fit has converged only once its steps' spread is below this, however small the gradient. Such
# steps hardly change the other features' scores, so those are next checked at the stage's end.
_SETTLED_SPREAD = 0.05
# A feature whose float32 score is this little below λ joins the working set, which is in float64.
_SCREENING_MARGIN = 1e-6
# A fit is separated once a coefficient's variance is this many times an ordinary one's. Those above
# the second bound are then named as its cause.
_RUNAWAY_VARIANCE = 1e9
_NAMED_VARIANCE = 1e6
# If every pivot of the Hessian is above this, no variance is near those, and none is computed.
_SOUND_PIVOT = 1e-4
# A separated fit ends at this violation, when the coefficients that are finite have settled.
_RUNAWAY_KKT = 1e-7
# The objective is a sum of n terms, so a change this small is rounding.
_ROUNDING = 1e-12
# The minimum after a dip replaces the first only if it is lower by this share.
_WORTH_A_DIP = 1e-9


def least_bar(lam: Tensor) -> Tensor:
    """Return the score below which no feature joins a working set, at any stage."""
    return lam * _DIP_TO - _SCREENING_MARGIN


class _FitStage(enum.IntEnum):
    LASSO = 0
    CONCAVE = 1
    DIP = 2
    BACK = 3


@dataclass(slots=True)
class _Course:
    """The state of one running problem, on the host.

    Attributes:
        radius: The largest spread that its next step may have.
        spread: That of its last step, before the radius cut it.
        reach: A bound on the range of its log-hazards.
        is_saturated: Whether it ranks the outcomes perfectly, or its hazards lie too far apart.
        is_sound: Whether its Hessian is far from singular.
    """

    problem: int
    lam: float
    stage: _FitStage = _FitStage.LASSO
    radius: float = _FIRST_RADIUS
    spread: float = 0.0
    reach: float = 0.0
    loss: float = math.inf
    objective: float = math.inf
    kkt: float = math.inf
    is_saturated: bool = False
    is_sound: bool = False

    @property
    def level(self) -> float:
        """The λ of the present stage."""
        return self.lam * _DIP_TO if self.stage == _FitStage.DIP else self.lam

    @property
    def bar(self) -> float:
        """The score above which a feature joins the working set."""
        return max(self.level - _SCREENING_MARGIN, 0.0)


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
        prior: The precisions of a Gaussian prior on the first few coefficients, ``(batch, k)``.
            These must be unpenalised. The loss then includes the prior.
        dip: Whether a concave fit that is not empty then descends at a lower λ, comes back, and
            keeps the better of the two minima.
        scores: Every feature's dual norm at ``start``, if known, which spares a pass over X.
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
        prior: Tensor | None = None,
        dip: bool = False,
        scores: Tensor | None = None,
    ) -> None:
        self._design, self._penalty, self._tol, self._max_iter = design, penalty, tol, max_iter
        self._all, self._screens = (risk, problems, prior), lam is not None
        self._bends = penalty.bend > 0 and self._screens
        self._dips = dip and self._bends
        self._lams: list[float] = [0.0] * len(problems) if lam is None else lam.tolist()
        self._steps = 0
        # The final fit of each problem that has ended, and the first minimum of each in a dip.
        self._records: dict[int, SolverRecord] = {}
        courses = [_Course(problem, level) for problem, level in enumerate(self._lams)]
        member = start.value.logical_or(start.free)
        self._resume(courses, WorkingSets(start.index, start.value, start.free, member))
        # At λ = 0 a weighted loss may be negative, and the caller's scores are then NaN.
        self._survey([True] * len(courses), self._screens, scores if all(self._lams) else None)

    @property
    def done(self) -> bool:
        """Whether every problem has ended."""
        return not self._courses

    @property
    def solution(self) -> Solution:
        """The coefficients of all problems, those still running included."""
        records = dict(self._records)
        for course, now in zip(self._courses, self._running(), strict=True):
            so_far = records.get(course.problem, now)
            records[course.problem] = so_far._replace(steps=self._steps, ending=Ending.RUNNING)
        return Solution.of([records[problem] for problem in range(len(self._lams))])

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
        rounds = _ROUNDS * min(max(self._steps - _PATIENT_FROM_STEP, 1), 20)
        target, pivots = now.newton_target(rounds)
        found = torch.stack([*now.log_hazards(target - value).aminmax(dim=-1), pivots], dim=-1)
        moves = []
        for course, (low, high, pivot) in zip(courses, found.tolist(), strict=True):
            course.spread = high - low
            course.is_sound = pivot * pivot * math.sqrt(max(course.loss, 0.0)) > _SOUND_PIVOT
            moves.append(min(course.spread, course.radius))
            course.reach += moves[-1]
        if not all(course.spread <= course.radius for course in courses):
            lengths = [min(c.radius / (c.spread or math.ulp(0)), 1.0) for c in courses]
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
        running = self._running()
        known = dict(zip([course.problem for course in self._courses], running, strict=True))
        known |= self._records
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
        listed = [progress[name] for name in ("problem", "stage", "radius", "spread")]
        courses = [
            _Course(problem, self._lams[problem], _FitStage(stage), radius, spread)
            for problem, stage, radius, spread in zip(*(v.tolist() for v in listed), strict=True)
        ]
        records = enumerate(Solution(**on_device["finished"]).records())
        fresh = {course.problem for course in courses if course.stage < _FitStage.DIP}
        self._records = {problem: record for problem, record in records if problem not in fresh}
        self._steps = int(now.steps[0]) if courses else 0
        self._resume(courses, WorkingSets(now.index, now.value, now.free, progress["member"]))

    def _resume(self, courses: list[_Course], sets: WorkingSets) -> None:
        self._courses = courses
        if self.done:
            return
        (risk, problems, prior), penalty = self._all, self._penalty
        if len(courses) < len(problems):
            rows = problems.new_tensor([course.problem for course in courses])
            risk, problems, penalty = risk.select(rows), problems[rows], penalty.select(rows)
            prior = None if prior is None else prior[rows]
        lifted = sets.free.new_tensor([course.lam == 0 for course in courses])
        self._now = Iterate(self._design, risk, problems, sets, penalty, prior, lifted)
        self._room = likelihood.room_for_narrow(risk)
        reaches = self._now.log_hazards(sets.value).abs_().amax(dim=-1)
        for course, reach in zip(courses, reaches.tolist(), strict=True):
            course.reach = 2 * reach
        self._penalise()
        self._move_to(sets.value)

    def _move_to(self, value: Tensor) -> None:
        self._now.move_to(value, all(course.reach < self._room for course in self._courses))
        self._measure()

    def _penalise(self) -> None:
        is_concave = [course.stage != _FitStage.LASSO for course in self._courses]
        self._now.penalise([course.level for course in self._courses], is_concave)

    def _measure(self) -> None:
        now, more = self._now, ()
        if now.at.bands != likelihood.NARROW:
            span = likelihood.log_span(now.risk, now.at)
            low, high = now.log_hazards(now.sets.value).aminmax(dim=-1)
            more = span, high - low, likelihood.count_bands(span).expand_as(span)  # type: ignore[assignment]
        for course, found in zip(self._courses, now.measure(*more), strict=True):
            course.loss, root, penalty, kkt, *wide = found
            course.objective, course.kkt = root + penalty, max(kkt, 0.0)
            course.is_saturated = root * root < SATURATED_LOSS
            if wide:
                course.is_saturated |= wide[0] > likelihood.MAX_LOG_SPAN
                course.reach = wide[1]
        if wide:
            now.at = replace(now.at, bands=int(wide[2]))

    def _survey(
        self, has_moved: list[bool], from_zero: bool = False, scores: Tensor | None = None
    ) -> None:
        """Renew working sets, move problems on to their next stages, and drop those that ended."""
        courses, rows = self._courses, range(len(self._courses))
        ended = {row for row in rows if self._is_back_where_it_was(courses[row])}
        self._records |= {courses[row].problem: self._first_minimum(courses[row]) for row in ended}
        is_due = [has_moved[row] or self._is_near_a_turn(courses[row]) for row in rows]
        if due := [row for row in rows if is_due[row] and row not in ended]:
            self._renew_and_turn(due, ended, from_zero, scores)
        if ended:
            running = [row for row in rows if row not in ended]
            self._courses = [courses[row] for row in running]
            if running:
                self._now.keep(running)

    def _renew_and_turn(
        self, due: list[int], ended: set[int], from_zero: bool, scores: Tensor | None
    ) -> None:
        """Let new features into the ``due`` rows, turn their stages, and add to ``ended``."""
        courses, rows = self._courses, range(len(self._courses))
        best, is_roomy = [-math.inf] * len(rows), False
        if self._screens:
            best, sizes = self._now.look_outside(due, scores)
            # Working sets that are more than half padding are worth packing anew.
            is_roomy = 2 * max(1, *sizes) <= self._now.sets.index.shape[1]
        # These rows have features to let in, and their KKT violation is known only after that.
        waiting = {row for row in due if best[row] > courses[row].bar}
        renewing = set(waiting)
        while True:
            turned = self._turn([row for row in due if row not in waiting], ended, from_zero)
            dipping = {row for row in turned if courses[row].stage == _FitStage.DIP}
            renewing |= {row for row in dipping if best[row] > courses[row].bar}
            is_roomy &= len(ended) < len(rows)
            if not (renewing or turned or is_roomy):
                break
            if renewing or is_roomy:
                self._now.renew([courses[r].bar if r in renewing else math.inf for r in rows])
            self._penalise()
            self._measure()
            ended |= {row for row in dipping if courses[row].kkt <= max(_BASIN_KKT, self._tol)}
            due, waiting, renewing = sorted((waiting | turned) - dipping), set(), set()
            is_roomy = False

    def _picks_a_basin(self, course: _Course) -> bool:
        return self._bends and course.stage in (_FitStage.LASSO, _FitStage.DIP)

    def _first_minimum(self, course: _Course) -> SolverRecord:
        return self._records[course.problem]._replace(steps=self._steps)

    def _is_back_where_it_was(self, course: _Course) -> bool:
        if course.stage != _FitStage.BACK or course.kkt > _BASIN_KKT:
            return False
        return abs(course.objective / self._records[course.problem].objective - 1) < _WORTH_A_DIP

    def _is_near_a_turn(self, course: _Course) -> bool:
        """Whether a problem's stage may be over, unless another feature enters."""
        near = max(self._tol, _BASIN_KKT if self._picks_a_basin(course) else _RUNAWAY_KKT)
        return course.kkt <= near or course.is_saturated or self._is_spent(course)

    def _is_spent(self, course: _Course) -> bool:
        if course.stage < _FitStage.DIP:
            return self._steps >= self._max_iter
        return self._steps >= self._records[course.problem].steps + _MOST_DIP_STEPS

    def _turn(self, rows: list[int], ended: set[int], from_zero: bool) -> set[int]:
        """Record the minima that some rows have reached; return those that begin a new stage."""
        courses, turned, closing = self._courses, set(), {}
        for row in rows:
            course = courses[row]
            stays_zero = from_zero and course.kkt <= course.lam * ATOM_TOLERANCE
            is_through = self._picks_a_basin(course) and course.kkt <= max(_BASIN_KKT, self._tol)
            if is_through and not (stays_zero or course.is_saturated):
                course.stage = _FitStage(course.stage + 1)
                turned.add(row)
            elif stays_zero or self._is_near_a_turn(course):
                closing[row] = stays_zero
        if not closing:
            return turned
        point, is_singular = self._examined([courses[row] for row in closing])
        selects = [False] * len(courses)
        if self._dips and any(courses[row].stage == _FitStage.CONCAVE for row in closing):
            selects = point.value.masked_fill(point.free, 0.0).any(dim=-1).tolist()
        for row, stays_zero in closing.items():
            course = courses[row]
            if (ending := self._ending(course, is_singular[row], stays_zero)) == Ending.RUNNING:
                continue
            record, is_minimum = self._record(row, ending, point), ending == Ending.CONVERGED
            if course.stage >= _FitStage.DIP:
                first = self._first_minimum(course)
                if not (is_minimum and record.objective < first.objective * (1 - _WORTH_A_DIP)):
                    record = first
            self._records[course.problem] = record
            if is_minimum and course.stage == _FitStage.CONCAVE and course.lam > 0 and selects[row]:
                course.stage = _FitStage.DIP
                turned.add(row)
            else:
                ended.add(row)
        return turned

    def _examined(self, closing: list[_Course]) -> tuple[Point, list[bool]]:
        """Return the coefficients, with a mark on any that run away, and the singular problems."""
        index, value, free, _ = self._now.sets
        runaway, is_singular = None, [False] * len(value)
        if self._steps and not all(course.is_sound for course in closing):
            variances = self._now.variances()
            runaway = variances > _NAMED_VARIANCE
            is_singular = (variances.amax(dim=-1) > _RUNAWAY_VARIANCE).tolist()
        if any(course.is_saturated for course in closing):
            largest = value.abs() > 0.1 * value.abs().amax(dim=-1, keepdim=True)
            is_saturated = free.new_tensor([[course.is_saturated] for course in self._courses])
            runaway = torch.where(is_saturated, largest, False if runaway is None else runaway)
        return Point(index, value, free, runaway), is_singular

    def _ending(self, course: _Course, is_singular: bool, stays_zero: bool) -> Ending:
        if course.is_saturated or (is_singular and course.kkt <= _RUNAWAY_KKT):
            return Ending.SEPARATED
        # Without a step the curvature is unknown, so unpenalised coefficients get at least one.
        is_examined = self._steps > 0 or self._screens
        is_settled = course.kkt <= self._tol and course.spread < _SETTLED_SPREAD and is_examined
        if is_settled or stays_zero:
            return Ending.CONVERGED
        return Ending.MAX_ITER if self._is_spent(course) else Ending.RUNNING

    def _running(self) -> list[SolverRecord]:
        if self.done:
            return []
        point = Point(*self._now.sets[:3], None)
        return [self._record(row, Ending.RUNNING, point) for row in range(len(self._courses))]

    def _record(self, row: int, ending: Ending, point: Point) -> SolverRecord:
        course = self._courses[row]
        return SolverRecord(
            point, row, course.loss, course.objective, course.kkt, self._steps, ending
        )
