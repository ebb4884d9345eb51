"""The solver: proximal Newton steps on working sets, for a batch of problems at once.

It finds the local minimum reached from zero by way of the lasso. A step models the root of the
loss by a quadratic and the penalty by its tangent, minimises that on the working set, and is kept
if the true objective falls. One product with X then checks every feature and renews the working
set. A problem's steps do not depend on the others in its batch, and finished ones drop out.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpic.core import likelihood, quadratic
from torchpic.core.design import Design
from torchpic.core.likelihood import Likelihood
from torchpic.core.penalties import Penalty
from torchpic.core.risksets import RiskSets
from torchpic.core.solution import Ending, Rows, Solution

# Discrete features give the null atoms, so λ₀ can equal λ. Rounding must not decide then.
ATOM_TOLERANCE = 1e-5
# The lasso only picks the basin for SCAD or MCP, and is then within about 1e-4 of its solution.
_LASSO_START_KKT = 1e-5
# Float32 scores this near λ are checked again in float64.
_SCREENING_MARGIN = 1e-6
# A working set may grow by this many features a step, or double.
_ENTRANTS = 10
# A few rounds on the subproblem give a good step. A fit that drags on, as with more features in
# play than events, gets ever more.
_ROUNDS = 5
_PATIENT_FROM_STEP = 12
# Steps are bounded by how far they spread the log-hazards, which copes with rare features.
_FIRST_RADIUS = 10.0
# A small gradient is no convergence while steps still spread the log-hazards by this much.
_SETTLED_SPREAD = 0.05
# The next three are relative to the curvature of an ordinary standardised feature.
_RIDGE = 1e-11
_RUNAWAY_VARIANCE = 1e9
_NAMED_VARIANCE = 1e6
# The other coefficients are final once the gradient is this small.
_RUNAWAY_KKT = 1e-7
# Below this loss the outcomes are ranked perfectly, and its root has no usable derivative.
_SATURATED_LOSS = 1e-7
# The objective is a sum of n terms, so a rise this small is rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class _Progress(Rows):
    """The rest of what defines the running problems' next step."""

    problem: Tensor
    member: Tensor
    concave: Tensor
    radius: Tensor
    spread: Tensor
    singular: Tensor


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
        max_iter: The most steps for one problem.
        warm: Whether ``start`` is a nearby fit, to be descended from without the lasso.
        prior: The precisions of a Gaussian prior on the first few coefficients, ``(batch, k)``.
            These must be unpenalised. The loss then includes the prior.
    """

    # These have one row for each problem that is still running.
    _now: Solution
    _progress: _Progress
    _risk: RiskSets
    _problems: Tensor
    _lam: Tensor
    _lift: Tensor
    _columns: Tensor
    _at: Likelihood
    _gradient: Tensor
    _bands: int | None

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
    ) -> None:
        self._design, self._penalty, self._tol, self._max_iter = design, penalty, tol, max_iter
        self._lasso, self._screens = penalty.convex(), lam is not None
        self._prior = prior
        zeros = start.value.new_zeros(len(problems))
        self._all = risk, problems, (zeros if lam is None else lam).unsqueeze(-1)
        self._finished = Solution.starting(start.index, start.value, start.free)
        never = torch.zeros_like(zeros, dtype=torch.bool)
        progress = _Progress(
            problem=torch.arange(len(problems), device=problems.device),
            member=start.free | (start.value != 0),
            concave=never | (warm and penalty.bend > 0),
            radius=zeros + _FIRST_RADIUS,
            spread=zeros,
            singular=never,
        )
        self._resume(self._finished, progress)
        self._survey(from_zero=not warm)

    @property
    def done(self) -> bool:
        """Whether every problem has ended."""
        return len(self._progress.problem) == 0

    @property
    def solution(self) -> Solution:
        """The coefficients of all problems, those still running included."""
        return self._finished.with_rows(self._progress.problem, self._now)

    def run(self) -> Solution:
        """Step until every problem has ended."""
        while not self.done:
            self.step()
        return self._finished

    def step(self) -> None:
        """Advance every running problem by one proximal Newton step."""
        if self.done:
            return
        now, progress = self._now, self._progress
        slope = self._slope()
        matrix, variance = self._curvature(slope)
        rounds = _ROUNDS * (now.steps - _PATIENT_FROM_STEP).clamp_(1, 20)
        model = quadratic.Model(matrix, self._gradient, now.value, slope, progress.member)
        target = self._penalty.minimise(model, rounds, now.index)

        low, high = self._log_hazards(target - now.value).aminmax(dim=-1)
        spread = high - low
        length = (progress.radius / spread).clamp_(max=1)
        # At length 1 lerp returns the target itself, exact zeros included.
        trial = torch.lerp(now.value, target, length.unsqueeze(-1))
        there = self._evaluate(trial)
        kept = self._objective(there, trial) <= now.objective * (1 + _ROUNDING)
        moved = length * spread

        self._at = Likelihood(*(_choose(kept, *pair) for pair in zip(there, self._at, strict=True)))
        self._now = replace(
            now,
            value=_choose(kept, trial, now.value),
            runaway=variance > _NAMED_VARIANCE,
            steps=now.steps + 1,
        )
        self._progress = replace(
            progress,
            radius=torch.where(kept, torch.maximum(progress.radius, 2 * moved), moved / 4),
            spread=spread,
            singular=variance.amax(dim=-1) > _RUNAWAY_VARIANCE,
        )
        self._survey()

    def state_dict(self) -> dict[str, dict[str, Tensor]]:
        """Return all that a solver of the same problems needs to go on from here."""
        parts = {"finished": self._finished, "now": self._now, "progress": self._progress}
        return {name: dict(vars(part)) for name, part in parts.items()}

    def load_state_dict(self, state: dict[str, dict[str, Tensor]]) -> None:
        """Go on from a ``state_dict``."""
        device = self._all[1].device
        on_device = {
            name: {key: held.to(device) for key, held in part.items()}
            for name, part in state.items()
        }
        self._finished = Solution(**on_device["finished"])
        self._resume(Solution(**on_device["now"]), _Progress(**on_device["progress"]))

    def _resume(self, now: Solution, progress: _Progress) -> None:
        self._now, self._progress = now, progress
        if self.done:
            return
        risk, problems, lam = self._all
        self._risk = risk.select(progress.problem)
        self._problems, self._lam = problems[progress.problem], lam[progress.problem]
        self._columns = self._design.gather(now.index, self._risk.order, self._problems)
        self._at = self._evaluate(now.value)
        self._lift, self._bands = _lift(self._risk) * (self._lam.squeeze(-1) == 0), None
        self._gradient = self._project(self._log_hazard_gradient())

    def _log_hazards(self, value: Tensor) -> Tensor:
        return torch.bmm(value.unsqueeze(1), self._columns).squeeze(1)

    def _precisions(self) -> Tensor | None:
        """Return the prior's curvature in the loss, for each coefficient of the working sets."""
        if self._prior is None:
            return None
        prior = self._prior[self._progress.problem] / self._risk.total.unsqueeze(-1)
        return torch.nn.functional.pad(prior, (0, self._columns.shape[1] - prior.shape[1]))

    def _evaluate(self, value: Tensor) -> Likelihood:
        at = likelihood.evaluate(self._risk, self._log_hazards(value))
        if (precisions := self._precisions()) is None:
            return at
        return at._replace(loss=at.loss + (precisions * value.square()).sum(dim=-1) / 2)

    def _project(self, in_log_hazards: Tensor) -> Tensor:
        """Return the gradient in the coefficients, from that in the log-hazards."""
        gradient = torch.bmm(in_log_hazards.unsqueeze(1), self._columns.mT).squeeze(1)
        if (precisions := self._precisions()) is None:
            return gradient
        return gradient + precisions * self._now.value / (2 * self._root().unsqueeze(-1))

    def _root(self) -> Tensor:
        return (self._at.loss + self._lift).clamp_(min=_SATURATED_LOSS**2).sqrt_()

    def _log_hazard_gradient(self) -> Tensor:
        divisor = -2 * self._root() * self._risk.total
        return likelihood.residuals(self._risk, self._at).div_(divisor.unsqueeze(-1))

    def _lams(self) -> Tensor:
        return self._lam * ~self._now.free

    def _sizes(self) -> Tensor:
        """Return the terms' sizes, or 0 in the lasso's stage, whose slope is that at 0."""
        sizes = self._penalty.sizes(self._now.value, self._now.index)
        return sizes * self._progress.concave.unsqueeze(-1)

    def _slope(self) -> Tensor:
        return self._penalty.slope(self._sizes(), self._lams())

    def _objective(self, at: Likelihood, value: Tensor) -> Tensor:
        given = value, self._lams(), self._now.index
        stages = self._penalty.value(*given), self._lasso.value(*given)
        each = _choose(self._progress.concave, *stages)
        return (at.loss + self._lift).clamp_(min=0).sqrt_() + each.sum(dim=-1)

    def _curvature(self, slope: Tensor) -> tuple[Tensor, Tensor]:
        """Return the step's convex model, and the relative variance of unshrunk coefficients."""
        now, progress, root = self._now, self._progress, self._root()
        unit = (self._risk.event_weight.sum(dim=-1) / self._risk.total / (2 * root)).unsqueeze(-1)
        upper = likelihood.hessian(self._risk, self._at, self._columns, self._bands)
        if (precisions := self._precisions()) is not None:
            upper.diagonal(dim1=-2, dim2=-1).add_(precisions)
        upper.div_(2 * root.view(-1, 1, 1)).diagonal(dim1=-2, dim2=-1).add_(_RIDGE * unit)

        unshrunk = progress.member & (slope == 0) & (now.free | (now.value != 0))
        factor, definite = quadratic.inverse_factor(quadratic.restricted(upper, unshrunk))
        variance = _choose(definite, factor.square().sum(dim=-2) * unit, torch.inf)

        # The root and the penalty both bend downward. Leaving that out gives an upper model that
        # is always convex. Keeping it, where convexity survives, makes convergence quadratic.
        scaled = self._gradient / root.sqrt().unsqueeze(-1)
        exact = torch.addcmul(upper, scaled.unsqueeze(-1), scaled.unsqueeze(-2), value=-1)
        concavity = self._penalty.concavity(self._sizes(), self._lams())
        self._penalty.bend_(exact, now.value, concavity, now.index)
        convex = torch.linalg.cholesky_ex(quadratic.restricted(exact, progress.member)).info == 0
        return _choose(convex, exact, upper), torch.where(unshrunk, variance, 0.0)

    def _survey(self, from_zero: bool = False) -> None:
        """Check every feature, renew the working sets, and let go of the problems that ended."""
        in_log_hazards = self._log_hazard_gradient()
        if self._screens:
            self._renew_working_sets(in_log_hazards)
        self._gradient = self._project(in_log_hazards)
        kkt = self._violation()
        stays_zero = (kkt <= self._lam.squeeze(-1) * ATOM_TOLERANCE) & from_zero
        lasso_is_final = self._penalty.bend == 0 or not self._screens
        if not lasso_is_final:
            concave = self._progress.concave | (kkt <= max(_LASSO_START_KKT, self._tol))
            self._progress = replace(self._progress, concave=concave)
            kkt = self._violation()

        now, progress = self._now, self._progress
        span = likelihood.log_span(self._risk, self._at)
        saturated = (self._at.loss + self._lift < _SATURATED_LOSS) | (
            span > likelihood.MAX_LOG_SPAN
        )
        # Without a step the curvature is unknown, so unpenalised coefficients get at least one.
        examined = (now.steps > 0) | self._screens
        settled = (kkt <= self._tol) & (progress.spread < _SETTLED_SPREAD) & examined
        ending = torch.where(now.steps >= self._max_iter, Ending.MAX_ITER, Ending.RUNNING)
        ending = torch.where(settled | stays_zero, Ending.CONVERGED, ending)
        separated = saturated | (progress.singular & (kkt <= _RUNAWAY_KKT))
        ending = torch.where(separated, Ending.SEPARATED, ending)
        size = now.value.abs()
        runaway = _choose(saturated, size > 0.1 * size.amax(dim=-1, keepdim=True), now.runaway)
        objective = self._objective(self._at, now.value)
        self._now = replace(
            now, runaway=runaway, loss=self._at.loss, objective=objective, kkt=kkt, ending=ending
        )
        self._retire(likelihood.count_bands(span))

    def _violation(self) -> Tensor:
        now, member = self._now, self._progress.member
        each = self._penalty.kkt_distances(
            self._gradient, now.value, self._slope(), member, now.index
        )
        return each.amax(dim=-1).clamp_(min=0)

    def _renew_working_sets(self, in_log_hazards: Tensor) -> None:
        now, member = self._now, self._progress.member
        held = now.free | (now.value != 0)
        scores = self._design.correlate(self._risk.unsort(in_log_hazards), self._problems)
        scores = self._penalty.dual_norms_(scores)
        scores.scatter_add_(-1, now.index, torch.where(held, -torch.inf, scores.new_zeros(())))
        best, candidates, rank = self._penalty.strongest(scores, max(_ENTRANTS, held.shape[1]))
        quota = held.sum(dim=-1, keepdim=True).clamp_(min=_ENTRANTS)
        entering = best > (self._lam - _SCREENING_MARGIN).clamp_(min=0)
        entering &= rank < quota
        wanted = torch.cat([held, entering], dim=-1)
        changed = entering.any() | (member & ~held).any()
        width, any_change = torch.stack([wanted.sum(dim=-1).amax(), changed]).tolist()
        if not any_change:
            return
        front = (~wanted).argsort(dim=-1, stable=True)[:, : max(1, width)]

        def packed(old: Tensor, new: Tensor | None = None) -> Tensor:
            new = old.new_zeros(entering.shape) if new is None else new
            return torch.cat([old, new], dim=-1).gather(-1, front)

        self._progress = replace(self._progress, member=packed(held, entering))
        self._now = replace(
            now,
            index=packed(now.index, candidates),
            value=packed(now.value),
            free=packed(now.free),
            runaway=packed(now.runaway),
        )
        self._columns = self._design.gather(self._now.index, self._risk.order, self._problems)

    def _retire(self, bands: Tensor) -> None:
        has_ended = self._now.ending != Ending.RUNNING
        count, self._bands = torch.stack([has_ended.sum(), bands]).tolist()
        if not count:
            return
        running, ended = has_ended.argsort(stable=True).split([len(has_ended) - count, count])
        self._finished = self._finished.with_rows(
            self._progress.problem[ended], self._now.select(ended)
        )
        self._now, self._progress = self._now.select(running), self._progress.select(running)
        if self.done:
            return
        self._risk = self._risk.select(running)
        self._at = Likelihood(*(part[running] for part in self._at))
        self._problems, self._lam = self._problems[running], self._lam[running]
        self._columns = self._columns.index_select(0, running)
        self._gradient, self._lift = self._gradient[running], self._lift[running]


def _lift(risk: RiskSets) -> Tensor:
    """Return a constant that keeps a weighted loss positive. It moves no unpenalised minimum."""
    if risk.log_weight is None:
        return torch.zeros_like(risk.total)
    log_weight = risk.log_weight.nan_to_num(neginf=0.0)
    least = (risk.event_weight * log_weight).sum(dim=-1) / risk.total
    return (1 - least.clamp(max=0)) * (log_weight != 0).any(dim=-1)


def _choose(condition: Tensor, chosen: Tensor, otherwise: Tensor | float) -> Tensor:
    """``torch.where`` with one condition a problem."""
    return torch.where(condition.view(-1, *[1] * (chosen.ndim - 1)), chosen, otherwise)
