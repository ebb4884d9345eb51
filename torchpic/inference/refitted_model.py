"""A refit of some columns, as a model that takes the same input as the selection."""

from dataclasses import replace

import torch
from torch import Tensor

from torchpic.inference.term_columns import TermColumns
from torchpic.inputs.outcomes import Outcomes
from torchpic.results.result import PICResult


def on_features(narrow: PICResult, result: PICResult) -> PICResult:
    """Put a fit of the used columns back among all features, so that it takes the same input."""
    kept = [result.used[at] for at in narrow.used]
    center = result.center.clone()
    center[kept] = narrow.center[narrow.used]
    return _among_all(narrow, result, kept, center, narrow.coef[narrow.used] * result.scale[kept])


def on_terms(
    narrow: PICResult, layout: TermColumns, values: Tensor, outcomes: Outcomes
) -> PICResult:
    """``on_features`` for a fit of terms' columns."""
    result, center = layout.result, layout.result.center.clone()
    shares = values.new_tensor([1] * len(values) if outcomes.shares is None else outcomes.shares)
    shares /= shares.sum()
    terms, coef = layout.fitted(narrow.coef, values, shares), torch.zeros_like(center)
    for term in terms:
        coef[term.features] += term.feature_coef_std
    center[result.used] = shares @ values
    widened = _among_all(narrow, result, result.used, center, coef[result.used])
    return replace(widened, model_terms=terms, candidates=result.candidates)


def _among_all(
    narrow: PICResult, result: PICResult, kept: list[int], center: Tensor, coef_std: Tensor
) -> PICResult:
    widened = replace(
        narrow,
        names=result.names,
        named=result.named,
        selected=[position for position in kept if position in result.selected],
        unpenalized=[position for position in kept if position in result.unpenalized],
        center=center,
        scale=result.scale,
        limits=result.limits,
        options=narrow.options | {"vouch": result.options.get("vouch")},
        used_coef_std=coef_std,
        scores=result.scores,
        marginals=result.marginals,
        repeats=result.repeats,
        notes=narrow.notes if result.used else (),
        encoding=None if result.encoder is None else result.recipe,
        backbone=result.backbone,
        covariates_alone=None,
    )
    return widened.without_guarantee("this is an unpenalised refit of features chosen before")
