"""Where a batch of problems stands: working sets, coefficients, and the criterion near them.

These are the solver's tensors, with one row a running problem. The decisions are ``solver.py``'s.
Tensors that a ``Solution`` holds are replaced, never written to.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpic.core import likelihood, quadratic
from torchpic.core.design import Design
from torchpic.core.likelihood import Likelihood
from torchpic.core.penalties import Penalty
from torchpic.core.risksets import RiskSets

# Below this loss the outcomes are ranked perfectly, and its root has no usable derivative.
SATURATED_LOSS = 1e-7
# A working set may grow by this many features a step, or double.
_ENTRANTS = 10
# Added to the Hessian's diagonal, relative to the curvature of an ordinary standardised feature.
_RIDGE = 1e-11
# These tensors are computed anew before they are next read, so ``keep`` need not cut them.
_UNTIL_THE_NEXT_MOVE = ("_residuals", "_divisor", "_scores")


class WorkingSets(NamedTuple):
    """Some columns of each problem, ``(batch, k)``. Where ``member`` is false they are padding."""

    index: Tensor  # type: ignore[assignment]
    value: Tensor
    free: Tensor
    member: Tensor


class Iterate:
    """The running problems at their current coefficients.

    Args:
        problems: Their positions in the design.
        prior: The precisions of a Gaussian prior on the first few coefficients, ``(batch, k)``.
        lifted: Which problems have λ = 0. Adding a constant does not move their minimum, so one is
            added where weights could make the loss negative.
    """

    sets: WorkingSets
    at: Likelihood
    _root: Tensor
    _residuals: Tensor
    _divisor: Tensor
    _gradient: Tensor
    _scores: Tensor
    _slope: Tensor
    _lams: Tensor
    # One answer for all problems, or one for each.
    _is_concave: bool | Tensor

    def __init__(
        self,
        design: Design,
        risk: RiskSets,
        problems: Tensor,
        sets: WorkingSets,
        penalty: Penalty,
        prior: Tensor | None,
        lifted: Tensor,
    ) -> None:
        self._design, self.risk, self._problems = design, risk, problems
        self._penalty, self._lasso = penalty, penalty.convex()
        total = risk.total.unsqueeze(-1)
        self._prior = None if prior is None else prior / total
        self._lift = None if risk.log_weight is None else _lift(risk, risk.log_weight) * lifted
        self._minus_twice_total = -2 * total
        self._event_share = risk.event_weight.sum(dim=-1, keepdim=True) / total
        self._take(sets)

    def log_hazards(self, value: Tensor) -> Tensor:
        """Return the log-hazards at some coefficients, in the order of the risk sets."""
        return torch.bmm(value.unsqueeze(1), self._columns).squeeze(1)

    def move_to(self, value: Tensor, is_narrow: bool) -> None:
        """Take other coefficients, and find the likelihood and its gradient there."""
        self.sets = self.sets._replace(value=value)
        at = likelihood.evaluate(self.risk, self.log_hazards(value), is_narrow)
        if (precisions := self._precisions()) is not None:
            at = replace(at, loss=at.loss + (precisions * value.square()).sum(dim=-1) / 2)
        self.at, lifted = at, at.loss if self._lift is None else at.loss + self._lift
        self._root = lifted.clamp(min=SATURATED_LOSS**2).sqrt_().unsqueeze(-1)
        self._residuals = likelihood.residuals(self.risk, at)
        self._divisor = self._root * self._minus_twice_total
        self._differentiate()

    def penalise(self, lam: list[float], is_concave: list[bool]) -> None:
        """Set each problem's λ, and whether its penalty is the concave one or the lasso."""
        self._lams = self.sets.value.new_tensor(lam).unsqueeze(-1).masked_fill(self.sets.free, 0.0)
        self._is_concave = is_concave[0]
        if any(is_concave) != all(is_concave):
            self._is_concave = self.sets.free.new_tensor(is_concave).unsqueeze(-1)

    def measure(self, *more: Tensor) -> list[list[float]]:
        """Return each problem's loss, its root, the penalty, the KKT violation, and ``more``."""
        index, value, _, member = self.sets
        given, is_concave = (value, self._lams, index), self._is_concave
        if is_concave is False:
            self._slope, each = self._lams, self._lasso.value(*given)
        else:
            self._slope = self._penalty.slope(self._penalty.sizes(value, index), self._lams)
            each = self._penalty.value(*given)
        if isinstance(is_concave, Tensor):
            self._slope = torch.where(is_concave, self._slope, self._lams)
            each = torch.where(is_concave, each, self._lasso.value(*given))
        distances = self._penalty.kkt_distances(self._gradient, value, self._slope, member, index)
        found = self.at.loss, self._root.squeeze(-1), each.sum(dim=-1), distances.amax(dim=-1)
        return torch.stack([*found, *more], dim=-1).tolist()

    def newton_target(self, rounds: int) -> tuple[Tensor, Tensor]:
        """Minimise a quadratic model of the root of the loss, plus the penalty's tangent.

        Returns:
            The minimum; and the least pivot of the exact model's factor, 0 if it has none.
        """
        index, value, _, member = self.sets
        # The root and the penalty both bend downward. Leaving that out gives an upper model that
        # is always convex. Keeping it, where convexity survives, makes convergence quadratic.
        upper, gradient = self._upper_model(), self._gradient
        exact = upper.baddbmm((gradient / self._root).unsqueeze(2), gradient.unsqueeze(1), alpha=-1)
        if self._is_concave is not False:
            concavity = self._penalty.concavity(self._slope, self._lams)
            self._penalty.bend_(exact, value, concavity, index)
        factor, failure = torch.linalg.cholesky_ex(exact)
        is_convex = failure == 0
        pivot = factor.diagonal(dim1=-2, dim2=-1).where(member, 1.0).amin(dim=-1).mul_(is_convex)
        matrix = torch.where(is_convex.view(-1, 1, 1), exact, upper)
        model = quadratic.Quadratic(matrix, gradient, value, self._slope, member)
        return self._penalty.minimise(model, rounds, index), pivot

    def variances(self) -> Tensor:
        """Return each unshrunk coefficient's variance, relative to an ordinary feature's."""
        _, value, free, _ = self.sets
        unshrunk = (self._slope == 0) & (free | (value != 0))
        matrix = quadratic.restricted(self._upper_model(), unshrunk)
        factor, is_definite = quadratic.inverse_factor(matrix)
        variance = factor.square().sum(dim=-2) * self._event_share / (2 * self._root)
        return torch.where(is_definite.unsqueeze(-1), variance, torch.inf).where(unshrunk, 0.0)

    def look_outside(
        self, due: list[int], scores: Tensor | None = None
    ) -> tuple[list[float], list[float]]:
        """Score every feature whose coefficient is 0, and drop such members of the ``due`` rows.

        Args:
            scores: Every feature's dual norm here, if the caller has them.

        Returns:
            Each problem's best score, and how many members it has left.
        """
        index, value, free, member = self.sets
        if scores is None:
            in_log_hazards = self.risk.unsort(self._residuals / self._divisor)
            found = self._design.correlate(in_log_hazards, self._problems)
            scores = self._penalty.dual_norms_(found)
        held = value.logical_or(free)
        shut = value.masked_fill(held, -torch.inf).to(scores.dtype)
        self._scores = scores.scatter_add(-1, index, shut)
        if len(due) < len(held):
            is_due = set(due).__contains__
            held = held.where(free.new_tensor([[is_due(row)] for row in range(len(held))]), member)
        self.sets = self.sets._replace(member=held)
        self._columns.mul_(held.unsqueeze(-1))
        self._gradient.mul_(held)
        best, sizes = torch.stack([self._scores.amax(dim=-1), held.sum(dim=-1)]).tolist()
        return best, sizes

    def renew(self, bars: list[float]) -> None:
        """Let in the best features that ``look_outside`` found above these bars; drop padding."""
        index, value, free, held = self.sets
        bar = value.new_tensor(bars).unsqueeze(-1)
        quota = held.sum(dim=-1, keepdim=True).clamp_(min=_ENTRANTS)
        count = max(_ENTRANTS, held.shape[1])
        best, candidates, rank = self._penalty.strongest(self._scores, count)
        wanted = torch.cat([held, (best > bar) & (rank < quota)], dim=-1)
        width = max(1, *wanted.sum(dim=-1).tolist())
        member, front = wanted.sort(dim=-1, descending=True, stable=True)
        more, front = (0, candidates.shape[1]), front[:, :width]
        value, free = (torch.constant_pad_nd(t, more).gather(-1, front) for t in (value, free))
        index = torch.cat([index, candidates], dim=-1).gather(-1, front)
        self._take(WorkingSets(index, value, free, member[:, :width]))
        self._differentiate()

    def keep(self, rows: list[int]) -> None:
        """Keep only some problems."""
        kept = self._problems.new_tensor(rows)
        self.risk = self.risk.select(kept)
        self.sets = WorkingSets(*(part.index_select(0, kept) for part in self.sets))
        self.at = self.at.select(kept)
        self._penalty, self._lasso = self._penalty.select(kept), self._lasso.select(kept)
        for name, held in vars(self).items():
            if isinstance(held, Tensor) and name not in _UNTIL_THE_NEXT_MOVE:
                setattr(self, name, held.index_select(0, kept))

    def _take(self, sets: WorkingSets) -> None:
        self.sets = sets
        columns = self._design.gather(sets.index, self.risk.order, self._problems)
        # Padding then has no gradient, and no curvature but the ridge.
        self._columns = columns.mul_(sets.member.unsqueeze(-1))

    def _precisions(self) -> Tensor | None:
        if self._prior is None:
            return None
        return torch.constant_pad_nd(
            self._prior, (0, self._columns.shape[1] - self._prior.shape[1])
        )

    def _differentiate(self) -> None:
        product = torch.bmm(self._residuals.unsqueeze(1), self._columns.mT).squeeze(1)
        self._gradient = product.div_(self._divisor)
        if (precisions := self._precisions()) is not None:
            self._gradient += precisions * self.sets.value / (2 * self._root)

    def _upper_model(self) -> Tensor:
        upper = likelihood.hessian(self.risk, self.at, self._columns)
        diagonal = upper.diagonal(dim1=-2, dim2=-1).add_(self._event_share, alpha=_RIDGE)
        if (precisions := self._precisions()) is not None:
            diagonal.add_(precisions)
        return upper.div_(2 * self._root.unsqueeze(-1))


def _lift(risk: RiskSets, log_weight: Tensor) -> Tensor:
    """Return a constant that keeps a weighted loss positive. It moves no unpenalised minimum."""
    log_weight = log_weight.nan_to_num(neginf=0.0)
    least = (risk.event_weight * log_weight).sum(dim=-1) / risk.total
    return (1 - least.clamp(max=0)) * (log_weight != 0).any(dim=-1)
