"""Standard errors and the test of proportional hazards, at an unpenalised fit.

Both rest on the score and information of the coefficients of x·g(t): g = 1 gives the model's
own, and g = the rank of time gives those of a drift in each effect.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpic.core import likelihood
from torchpic.core.risksets import RiskSets
from torchpic.core.score_null import score_residuals, sum_by
from torchpic.inputs.clusters import are_ends
from torchpic.inputs.outcomes import Outcomes

# A test whose variance is under this share of its scale is rounding: there is nothing to test.
_NO_VARIANCE = 1e-10


class Inference(NamedTuple):
    """The covariance, and the scores of a drift in each effect with their own covariance."""

    covariance: Tensor
    drift: Tensor
    drift_covariance: Tensor

    def ph_p_value(self, columns: list[int]) -> float:
        """Test that these columns' hazards are proportional."""
        return chi_square_test(self.drift[columns], self.drift_covariance[columns][:, columns])[1]


def chi_square_test(estimate: Tensor, covariance: Tensor) -> tuple[float, float]:
    """Return χ² and the p-value of all being 0; NaN if the covariance is singular."""
    if not len(estimate) or torch.linalg.eigvalsh(covariance)[0] <= _NO_VARIANCE:
        return math.nan, math.nan
    statistic = estimate @ torch.linalg.solve(covariance, estimate)
    tail = torch.special.gammaincc(torch.full_like(statistic, len(estimate) / 2), statistic / 2)
    return float(statistic), float(tail)


def infer(
    risk: RiskSets, outcomes: Outcomes, columns: Tensor, coef: Tensor, robust: bool
) -> Inference:
    """Work at the estimate ``coef`` for sorted, standardised ``(1, k, n)`` columns."""
    at_fit = likelihood.evaluate(risk, coef @ columns)
    means = likelihood.risk_set_means(risk, at_fit, columns)

    def information(g: Tensor) -> Tensor:
        """Sum the events' risk-set covariances, each times its ``g``; ``(k, k)``."""
        weights = risk.term_weight * g
        second = (columns * likelihood.share_out(risk, at_fit, weights.unsqueeze(1))) @ columns.mT
        return (second - (means * weights) @ means.mT)[0]

    def by_subject(g: Tensor) -> Tensor:
        """Return each subject's weighted share of the score of x·g, ``(k, subjects)``."""
        found = score_residuals(risk, at_fit, columns, g)
        return (found if risk.subject is None else sum_by(found, risk.subject, int(risk.total)))[0]

    constant, drift = torch.ones_like(risk.event_weight), risk.sort(_centred_ranks(outcomes))
    usual = information(constant)
    covariance, scale = torch.linalg.inv(usual), usual.diagonal()
    # The drifts' scores are tested after taking out what the fitted effects explain of them.
    crossed, residuals = information(drift), by_subject(constant)
    explained = crossed @ covariance
    net = by_subject(drift) - explained @ residuals
    if not robust:
        variance = information(drift.square()) - explained @ crossed
    else:
        influence = covariance @ residuals
        covariance, variance = influence @ influence.T, net @ net.T
    score = net.sum(dim=-1) / scale.sqrt()
    return Inference(covariance, score, variance / torch.outer(scale, scale).sqrt())


def _centred_ranks(outcomes: Outcomes) -> Tensor:
    """Rank all subjects' times, ties at their mean rank, as R's ``cox.zph`` does; ``(1, n)``.

    Where a follow-up is cut into episodes does not count, so that it cannot move the test.
    """
    ends = np.sort(outcomes.time[are_ends(outcomes)])
    below, up_to = ends.searchsorted(outcomes.time), ends.searchsorted(outcomes.time, "right")
    ranks = (below + up_to + 1) / (2 * len(ends))
    return torch.from_numpy(ranks - ranks[outcomes.event].mean()).unsqueeze(0)
