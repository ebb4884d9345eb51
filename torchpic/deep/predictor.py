"""The predictor behind a backbone: the held-out subjects' own, and the head that training left."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpic.core import likelihood
from torchpic.core.columns import inverse_scale
from torchpic.fitting.assembly import score_quantiles
from torchpic.fitting.problems import build_risk_sets
from torchpic.inputs.clusters import by_subject
from torchpic.inputs.outcomes import Outcomes
from torchpic.results.baseline import Baseline
from torchpic.results.result import PICResult

# If fewer subjects make up a unit's variance, new subjects may lie far outside its scale.
_LEAST_CARRIERS = 3.0
_SHARE_OF_CARRIERS = 0.1


def steadied(
    result: PICResult, x: Any, outcomes: Outcomes, units: int, trained: Tensor | None = None
) -> PICResult:
    """Average the predictor with the trained head, and take its weight off nearly dead units.

    The two were fitted on different subjects, so their mean has learned from everyone.

    Args:
        x: The features that ``result`` was fitted on, of which the first are learned ``units``.
        trained: The first stage's coefficients per unit of each feature, if they can be trusted.
    """
    if result.mixture is None:
        return result
    outcomes = replace(outcomes, rows=None).for_fit()
    values = torch.as_tensor(x).cpu().double()
    values = values if outcomes.rows is None else values[outcomes.rows]
    standard = (values - result.center) * inverse_scale(result.scale)
    held_out = result.predictor.coef_std
    coef = held_out.clone() if trained is None else (held_out + trained * result.scale) / 2
    least = min(_LEAST_CARRIERS, _SHARE_OF_CARRIERS * result.n)
    is_dead = _carriers(standard[:, :units], outcomes) < least
    is_dead[[unit for unit in result.used if unit < units]] = False
    coef[:units][is_dead] = 0
    if torch.equal(coef, held_out):
        return result
    log_hz, used = standard @ coef, coef.nonzero()[:, 0]
    risk, _ = build_risk_sets([outcomes], result.options["ties"], values.device)
    steps = likelihood.log_hazard_steps(risk, likelihood.evaluate(risk, risk.sort(log_hz[None])))
    order = risk.order[0].numpy()
    mixture = replace(
        result.mixture,
        used=used,
        coef_std=coef[used],
        baseline=Baseline.from_steps(outcomes, order, steps[0].numpy()),
        score_quantiles=score_quantiles(log_hz.numpy()[order], outcomes, order),
    )
    return replace(result, mixture=mixture)


def _carriers(standard: Tensor, outcomes: Outcomes) -> Tensor:
    """Return how many subjects, in effect, make up each centred column's variance."""
    subject = torch.from_numpy(by_subject(outcomes, outcomes.event)[0])
    squares = torch.zeros_like(standard).index_add_(0, subject, standard.square())
    return squares.sum(dim=0).square() / squares.square().sum(dim=0)
