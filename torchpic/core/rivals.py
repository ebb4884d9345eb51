"""The evidence for each column that could take a selected feature's place, given the others.

One pass over X gives every column's score and variance for every place, and so an approximate Bayes
factor. The leading columns are then fitted, and weighed by Laplace's method.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchpic.core import design_effects, likelihood
from torchpic.core.design import Design
from torchpic.core.posterior import Modes, find_modes
from torchpic.core.risksets import RiskSets

# Prior standard deviations of a standardised column's coefficient: the candidate's, and that of the
# model's other columns, which only keeps them finite.
_CANDIDATE_SD = 0.5
_OTHERS_SD = 3.0
# How many more columns are fitted in each round, until the rest hold a negligible share.
_ROUNDS = (6, 34, 40, 120)
_NEGLIGIBLE = 1e-4
# Design effects within this factor count as equal, or their sampling error would rank candidates.
_UNLIKE = 2.0
_CACHE_FRIENDLY = 1 << 17
_CELLS_AT_ONCE = 1 << 21


class Rivals:
    """One problem's model, in which any column may replace a selected feature.

    Args:
        design: The features.
        risk: The risk sets.
        selected: The positions of the selected features.
        covariates: Those of the columns that are in every model.
    """

    def __init__(
        self, design: Design, risk: RiskSets, selected: list[int], covariates: list[int]
    ) -> None:
        self._design, self._risk, self._places = design, risk, len(selected)
        self._used = risk.order.new_tensor(selected + covariates)
        self._columns = self._gather(self._used)
        worth = 1 / design_effects.of_weights(risk, likelihood.at_zero(risk))[0]
        scales = self._columns.new_full((1, 1, len(self._used)), _OTHERS_SD)
        whole = find_modes(risk, self._columns.unsqueeze(0), scales, worth.new_zeros(1, 1), worth)
        self._at_whole = likelihood.evaluate(risk, whole.coef[0] @ self._columns)
        # The weight of the log likelihood in each place: 1 over its feature's design effect.
        self._worth, self._effects = worth.expand(self._places), None
        if risk.subject is not None:
            only = risk.order.new_zeros(1)
            self._effects = design_effects.of_terms(design, risk, self._at_whole, only)[0]
            self._worth = 1 / self._effects[self._used[: self._places]]

    def probabilities(self) -> Iterator[Tensor]:
        """Yield, for each selected feature, every column's probability for its place, ``(p,)``.

        Among duplicate columns, all the probability goes to the one that the design kept.
        """
        columns = self._design.columns
        kept = columns.original[0, self._used]
        for place, logs in enumerate(self._approximate_log_factors()):
            others = torch.cat([kept[:place], kept[place + 1 :]])
            is_open = columns.usable[0].index_fill(0, others, False)
            priority = torch.where(is_open, logs, -torch.inf)
            # The selected feature is always fitted, however it ranks.
            priority[kept[place]] += 1e9
            queue = priority.argsort(descending=True, stable=True)[: int(is_open.sum())]
            evidence = self._discounted(place, queue, self._refined(place, queue, logs[queue]))
            yield torch.zeros_like(logs).index_copy_(0, queue, evidence.softmax(dim=0))

    def _discounted(self, place: int, queue: Tensor, evidence: Tensor) -> Tensor:
        """Judge a candidate by its own design effect, where that is far above the place's."""
        if self._effects is None:
            return evidence
        empty = self._fit(torch.zeros_like(self._columns[:1]), queue.new_full((1,), place))
        factors, ratio = evidence - empty.log_evidence[0], self._effects[queue] * self._worth[place]
        return torch.where((ratio > _UNLIKE) & (factors > 0), factors / ratio, factors)

    def _refined(self, place: int, queue: Tensor, approximate: Tensor) -> Tensor:
        """Replace the leading approximations by fits, and bring the rest onto their scale."""
        fitted, rest = approximate[:0], approximate
        for count in _ROUNDS:
            if not len(rest):
                break
            index = queue[len(fitted) : len(fitted) + count]
            found = self._fit(self._gather(index), torch.full_like(index, place)).log_evidence[:, 0]
            errors = (found - approximate[len(fitted) :][:count])[len(found) // 2 :]
            fitted = torch.cat([fitted, found])
            rest = approximate[len(fitted) :] + errors.mean()
            at_best = rest.logsumexp(dim=0) + errors.max() - errors.mean()
            if (at_best - fitted.logsumexp(dim=0)).exp() < _NEGLIGIBLE:
                break
        return torch.cat([fitted, rest])

    def _approximate_log_factors(self) -> Tensor:
        """Return ``(places, p)``, from scores without the place's feature.

        The variances are all taken at the whole model, so that the risk sets are walked only once.
        """
        risk, used, count = self._risk, self._columns, self._places
        places = torch.arange(count, device=used.device)
        # A column of zeros leaves its place empty.
        coef = self._fit(torch.zeros_like(used[:count]), places).coef[:, 0]
        each, at = (
            risk.select(torch.zeros_like(places)),
            likelihood.with_bands(risk, self._at_whole),
        )
        residuals = likelihood.residuals(each, likelihood.evaluate(each, coef @ used))
        curved = likelihood.hessian_product(risk, at, used.unsqueeze(0))[0]
        information = curved @ used.T
        information.diagonal().add_(1 / (self._worth.mean() * _OTHERS_SD**2))
        inverse = torch.linalg.inv_ex(information).inverse
        worth = self._worth.unsqueeze(-1)

        def of(columns: Tensor) -> Tensor:
            means = likelihood.risk_set_means(risk, at, columns.unsqueeze(0))[0]
            variance = columns.square() @ at.expected[0] - means.square_() @ risk.term_weight[0]
            shared = curved @ columns.T
            slopes = inverse @ shared
            # The variance that the used columns leave, plus what the replaced feature explained.
            variance = variance - (slopes * shared).sum(dim=0)
            variance = variance + slopes[:count].square() / inverse.diagonal()[:count, None]
            shrinkage = 1 + variance.clamp_(min=0) * worth * _CANDIDATE_SD**2
            scores = residuals @ columns.T * worth * _CANDIDATE_SD
            factors: Tensor = (scores.square() / shrinkage - shrinkage.log()) / 2
            return factors

        parts = [
            of(some.index_select(0, risk.order[0]).T.contiguous().double())
            for block in self._design.blocks(0)
            for some in block.split(max(1, _CACHE_FRIENDLY // len(block)), dim=1)
        ]
        return torch.cat(parts, dim=-1)

    def _fit(self, candidates: Tensor, places: Tensor) -> Modes:
        """Fit one model for each of ``(m, n)`` columns, with that column in its place."""
        at_once, parts = max(1, _CELLS_AT_ONCE // self._columns.numel()), []
        for some, where in zip(candidates.split(at_once), places.split(at_once), strict=True):
            models = torch.arange(len(some), device=some.device)
            columns = self._columns.repeat(len(some), 1, 1)
            scales = some.new_full((len(some), 1, len(self._used)), _OTHERS_SD)
            columns[models, where], scales[models, 0, where] = some, _CANDIDATE_SD
            risk, prices = self._risk.select(models * 0), some.new_zeros(len(some), 1)
            parts.append(find_modes(risk, columns, scales, prices, self._worth[where]))
        return Modes(*map(torch.cat, zip(*parts, strict=True)))

    def _gather(self, index: Tensor) -> Tensor:
        order = self._risk.order
        return self._design.gather(index.unsqueeze(0), order, order.new_zeros(1))[0]
