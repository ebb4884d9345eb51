"""Refinement: from a non-empty fit to the best nearby subset, for a batch of problems.

Subsets are judged by 2nℓ at their unpenalised fit, plus a price for each feature. An explorer adds
the features with the best scores and sheds the useless ones, keeping those of middling strength,
since strong features mask each other until nearly all are in. After each round a copy is pruned
to the features that pay their price, and the best such copy is the answer. In time the explorer
fills up with noise, which hides weak features, so it sets out again from any better answer. Wider
terms come and go whole. Under weights, or with several rows a subject, each term's price is
multiplied by its own design effect. A false discovery rate changes the price, and nothing else.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpic.core import design_effects, likelihood, quadratic
from torchpic.core.design import Design
from torchpic.core.groups import GroupPenalty
from torchpic.core.penalties import Penalty
from torchpic.core.risksets import RiskSets
from torchpic.core.rows import Rows
from torchpic.core.samplers import NullModel
from torchpic.core.score_null import piece_width
from torchpic.core.shares import chi_quantile
from torchpic.core.solution import Ending, Solution
from torchpic.core.solver import Solver

_ENTRANTS = 6
# The explorer keeps a feature whose likelihood-ratio statistic is this share of its price.
_EXPLORER_SHARE = 0.3
# It turns back after this many rounds without a better answer.
_PATIENCE = 3
_MOST_ROUNDS = 100
# Likelihood-ratio statistics run high by about this factor times features over events.
CROWDING = 3.0
# Each false term of a list has fitted about its price in noise, and crowds by this share of that.
_FALSE_CROWDING = 0.5
# Trial fits need their loss only, which is then right to about 1e-7.
_TRIAL_TOL = 1e-4
_TRIAL_STEPS = 12


def price(share: Tensor, width: Tensor, earlier: Tensor, alpha: float, fdr: float | None) -> Tensor:
    """Return the likelihood ratio that a term must gain, before crowding and any design effect.

    This is Holm's bound at ``alpha``, or with ``fdr`` Benjamini and Hochberg's.

    Args:
        share: The term's share of α, which is 1/p among p features.
        width: Its number of columns.
        earlier: How many other terms are in the model.
    """
    if fdr is None:
        tail = alpha * share / (1 - earlier * share).maximum(share)
    else:
        tail = fdr * ((earlier + 1) * share).clamp(max=1)
    return chi_quantile(tail, width.double()).square()


def refine(
    design: Design,
    null: NullModel,
    problems: Tensor,
    plain: Solution,
    shares: Tensor,
    *,
    alpha: float,
    fdr: float | None,
    tol: float,
    max_iter: int,
    penalty: Penalty,
) -> Solution:
    """Refine the fits that are not empty, and leave the others as they are.

    Args:
        design: The features.
        null: The null model of the problems.
        problems: Their positions in the design.
        plain: Their penalised fits, with any unpenalised covariates in the first places.
        shares: The share of α that each column's term has, ``(batch, p)``.
        alpha: About the chance that noise adds a feature to the true ones.
        fdr: The false discovery rate to keep instead, if any.
        tol: For the final, unpenalised fit.
        max_iter: Likewise.
        penalty: The fit's penalty, which knows its terms.
    """
    is_separated = plain.ending == Ending.SEPARATED
    # A fit whose weighted loss fell below 0 broke off, and its selection means nothing.
    is_broken = is_separated & (plain.loss < -1e-9)
    rows = (plain.selected.any(dim=-1) & ~is_broken).nonzero().squeeze(-1)
    if not len(rows):
        return plain
    covariates = 0 if null.covariates is None else null.covariates.shape[1]
    width = design.columns.scale.shape[1]
    effects = design_effects.of_weights(null.risk, null.at).expand(-1, width)
    if not isinstance(penalty, GroupPenalty):
        ones = problems.new_ones(width)
        penalty = GroupPenalty.of(penalty, ones, ones.double())
    events = (null.risk.event_weight > 0).sum(dim=-1, keepdim=True)
    prices = alpha, fdr, shares, events, effects
    search = _Search(design, null.risk, problems, covariates, null.prior, *prices, penalty)
    search, start = search.select(rows), plain.select(rows)
    finite = start.value.masked_fill(is_separated[rows].unsqueeze(-1), 0.0)
    best = first = replace(start, value=finite, free=start.free | start.selected)
    if null.risk.subject is None:
        best = _explore(search, first)
    else:
        # Strong features that are left out distort the design effects, so those are measured again
        # at the subset that the first search finds.
        for _ in range(2):
            search = search.with_effects_at(best)
            best = _explore(search, first)
    final = search.fit(best, tol, max_iter)
    final = replace(final, free=final.free & ~search.selected(final), steps=start.steps + 1)
    return plain.with_rows(rows, replace(final, objective=start.objective))


def _explore(search: "_Search", start: Solution) -> Solution:
    explorer = search.fit(start)
    best = search.prune(explorer, share=1.0)
    rows = torch.arange(len(best.loss), device=best.loss.device)
    idle = torch.zeros_like(rows)
    has_found = idle.bool()
    for _ in range(_MOST_ROUNDS):
        before = explorer.loss
        explorer = search.prune(search.fit(search.grown(explorer)), _EXPLORER_SHARE)
        pruned = search.prune(explorer, share=1.0)
        is_better = search.is_better(pruned, best.select(rows))
        best = best.with_rows(rows[is_better], pruned.select(is_better))
        idle, has_found = (idle + 1) * ~is_better, has_found | is_better
        moved = 2 * search.risk.total * (explorer.loss - before).abs() > 1e-3
        is_spent = ~moved | (idle >= _PATIENCE)
        going = (~is_spent | has_found).nonzero().squeeze(-1)
        if not len(going):
            break
        spent = is_spent.nonzero().squeeze(-1)
        explorer = explorer.with_rows(spent, best.select(rows[spent]))
        idle, has_found = idle * ~is_spent, has_found & ~is_spent
        search, explorer = search.select(going), explorer.select(going)
        rows, idle, has_found = rows[going], idle[going], has_found[going]
    return best


@dataclass(frozen=True)
class _Search(Rows):
    """Moves between subsets. A subset is a ``Solution`` in which all its members are ``free``."""

    design: Design
    risk: RiskSets
    problems: Tensor
    covariates: int
    prior: Tensor | None
    alpha: float
    fdr: float | None
    shares: Tensor
    events: Tensor
    effects: Tensor
    terms: GroupPenalty

    def with_effects_at(self, subset: Solution) -> "_Search":
        """Raise each term's design effect to what it is at the fit of the subset's other terms.

        A term's own fit would take up part of the variance by which it is to be judged.
        """
        subset = self.fit(subset)
        columns, at = self._evaluate(subset)
        found = design_effects.of_terms(self.design, self.risk, at, self.problems, self.terms)
        found, kept = found.maximum(self.effects), self.selected(subset)
        terms = self.terms.term[subset.index]
        for place in range(self.covariates, kept.shape[1]):
            inside = kept & kept[:, place, None] & (terms == terms[:, place, None])
            _, at = self._evaluate(self.fit(replace(subset, free=subset.free & ~inside)))
            effect = design_effects.of_columns(self.risk, at, columns * inside.unsqueeze(-1))
            found.scatter_reduce_(-1, subset.index, effect * inside, "amax")
        return replace(self, effects=found)

    def selected(self, subset: Solution) -> Tensor:
        place = torch.arange(subset.free.shape[1], device=subset.free.device)
        return subset.free & (place >= self.covariates)

    def is_better(self, subset: Solution, rival: Solution) -> Tensor:
        """Compare 2nℓ plus the terms' prices, which both subsets pay as in the longer of them.

        So a long list whose terms all pay their price beats its own best few, even if no list
        between the two would: Benjamini and Hochberg's rule steps up.
        """
        kept = self.selected(subset), self.selected(rival)
        parts = kept[0].double() / self._widths(subset), kept[1].double() / self._widths(rival)
        count, columns = (
            torch.maximum(*(mask.sum(dim=-1, keepdim=True) for mask in pair))
            for pair in (parts, kept)
        )
        ours, theirs = (
            2 * self.risk.total * each.loss
            + (self._prices(each, count.round(), columns) * part).where(part > 0, 0.0).sum(dim=-1)
            for each, part in zip((subset, rival), parts, strict=True)
        )
        return ours < theirs - 1e-3

    def fit(self, subset: Solution, tol: float = _TRIAL_TOL, steps: int = _TRIAL_STEPS) -> Solution:
        width = max(1, int(subset.free.sum(dim=-1).amax()))
        front = (~subset.free).argsort(dim=-1, stable=True)[:, :width]
        parts = (subset.index, subset.value * subset.free, subset.free)
        start = Solution.starting(*(part.gather(-1, front) for part in parts))
        arguments = self.design, self.risk, self.problems, start, Penalty.named("lasso"), None
        return Solver(*arguments, tol=tol, max_iter=steps, prior=self.prior).run()

    def grown(self, subset: Solution) -> Solution:
        """Add the terms with the best scores, while the events outnumber columns two to one."""
        _, at = self._evaluate(subset)
        residuals = self.risk.unsort(likelihood.residuals(self.risk, at))
        scores = self.terms.dual_norms_(self.design.correlate(residuals, self.problems))
        scores /= self.effects.sqrt()
        members = torch.where(subset.free, -torch.inf, scores.new_zeros(()))
        scores.scatter_add_(-1, subset.index, members)
        count = min(_ENTRANTS, len(self.terms.widths))
        best, index, rank = self.terms.strongest(scores, count)
        wanted = ((best > 0) & (rank < count)).unflatten(-1, (count, -1))
        size = subset.free.sum(dim=-1, keepdim=True) + wanted.sum(dim=-1).cumsum(dim=-1)
        wanted = wanted & (2 * size <= self.events).unsqueeze(-1)
        return Solution.starting(
            torch.cat([subset.index, index], dim=-1),
            torch.nn.functional.pad(subset.value, (0, index.shape[1])),
            torch.cat([subset.free, wanted.flatten(1)], dim=-1),
        )

    def prune(self, subset: Solution, share: float) -> Solution:
        """Drop features that gain less than a share of their price, weakest first, down to one."""
        rows = torch.arange(len(self.problems), device=self.problems.device)
        search, current = self, subset
        while True:
            smaller = search._without_weak(current, share)
            changed = (smaller.free != current.free).any(dim=-1).nonzero().squeeze(-1)
            if not len(changed):
                return subset
            search, rows = search.select(changed), rows[changed]
            current = search.fit(smaller.select(changed))
            subset = subset.with_rows(rows, current)

    def _prices(self, subset: Solution, count: Tensor, columns: Tensor) -> Tensor:
        """Return the price of each column's term, in a selection of so many terms and columns."""
        shares, effects = (each.gather(-1, subset.index) for each in (self.shares, self.effects))
        bound = price(shares, self._widths(subset), count - 1, self.alpha, self.fdr)
        crowd = CROWDING * ((count - 1) * columns / count + self.covariates)
        if self.fdr is not None:
            crowd = crowd + _FALSE_CROWDING * self.fdr * (count - 1) * bound
        return bound * (1 + crowd / self.events) * effects

    def _widths(self, subset: Solution) -> Tensor:
        return self.terms.widths[self.terms.term[subset.index]]

    def _evaluate(self, subset: Solution) -> tuple[Tensor, likelihood.Likelihood]:
        columns = self.design.gather(subset.index, self.risk.order, self.problems)
        return columns, likelihood.evaluate(self.risk, (subset.value.unsqueeze(1) @ columns)[:, 0])

    def _losses(self, log_hz: Tensor, wanted: Tensor) -> Tensor:
        """Return the loss at the ``wanted`` ones of ``(batch, k, n)`` log-hazards, and else 0."""
        losses = log_hz.new_zeros(wanted.shape)
        is_narrow = 2 * float(log_hz[wanted].abs().amax()) < likelihood.room_for_narrow(self.risk)
        for pairs in wanted.nonzero().split(len(log_hz) * piece_width(self.risk)):
            row, place = pairs.unbind(dim=1)
            at = likelihood.evaluate(self.risk.select(row), log_hz[row, place], is_narrow)
            losses[row, place] = at.loss
        return losses

    def _without_weak(self, subset: Solution, share: float) -> Solution:
        """Drop weak terms one by one in the quadratic model around a fit."""
        columns, at = self._evaluate(subset)
        information = likelihood.hessian(self.risk, at, columns)
        diagonal = information.diagonal(dim1=-2, dim2=-1).add_(1e-10)
        if self.prior is not None:
            diagonal[:, : self.covariates] += self.prior / self.risk.total.unsqueeze(-1)
        factor, definite = quadratic.inverse_factor(quadratic.restricted(information, subset.free))
        covariance, going, rescale = factor.mT @ factor, definite.unsqueeze(-1), None

        value, kept, widths = subset.value, self.selected(subset), self._widths(subset).double()
        same = self.terms.same(subset.index) * (kept.unsqueeze(-1) & kept.unsqueeze(-2))
        while True:
            # Each coefficient times the inverse of its own term's covariance.
            if self.terms.runs:
                factor, _ = quadratic.inverse_factor(quadratic.restricted(covariance * same, kept))
                pull = (value.unsqueeze(1) @ factor.mT @ factor).squeeze(1)
            else:
                pull = (value / covariance.diagonal(dim1=-2, dim2=-1)).where(kept, 0.0)
            wald = ((pull * value).unsqueeze(1) @ same).squeeze(1)
            if rescale is None:
                # Wald's statistic misleads for rare features. So it is rescaled to the true rise in
                # loss when the term is dropped, and the others move as the model predicts.
                without = value.unsqueeze(1) - (same * pull.unsqueeze(1)) @ covariance
                rises = self._losses(without @ columns, kept) - at.loss.unsqueeze(-1)
                rescale = (2 * self.risk.total.unsqueeze(-1) * rises / wald).nan_to_num_(0)
            count = (kept / widths).sum(dim=-1, keepdim=True).round_()
            prices = self._prices(subset, count, kept.sum(dim=-1, keepdim=True))
            paid = torch.where(kept, rescale * wald / prices, torch.inf)
            least, weakest = paid.min(dim=-1, keepdim=True)
            going = going & (count > 1) & (least < share)
            if not going.any():
                free = kept | subset.free & ~self.selected(subset)
                return replace(subset, value=value, free=free)
            # The weakest term's coefficients are set to 0 in turn, and the others follow.
            lost = (same.take_along_dim(weakest.unsqueeze(-1), 1).squeeze(1) > 0) & going
            kept = kept & ~lost
            for _ in range(int(lost.sum(dim=-1).amax())):
                has_more, column = lost.max(dim=-1, keepdim=True)
                row = covariance.take_along_dim(column.unsqueeze(-1), 1).squeeze(1)
                shift = torch.where(has_more, row / row.gather(-1, column), 0.0)
                value = value - shift * value.gather(-1, column)
                covariance = covariance.addcmul(shift.unsqueeze(-1), row.unsqueeze(-2), value=-1)
                lost.scatter_(-1, column, False)
