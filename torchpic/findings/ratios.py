"""The step that a reader expects each hazard ratio to be for: one unit, or one SD.

An SD of a rare mutation is a small part of its one step, and would hide a large effect.
"""

import torch
from torch import Tensor

from torchpic.data.data_types import COPY_NUMBER, MUTATION
from torchpic.data.naming import Naming
from torchpic.inference.hazard_ratios import Refit, drift_texts, log_interval
from torchpic.results.result import PICResult


def usual_scale(refit: Refit, naming: Naming) -> tuple[Tensor, Tensor]:
    """Return the log ratios and limits ``(3, k)`` on that scale, and which are per unit."""
    counts = counted_features(refit.selection, naming)
    pairs = zip(refit.names, refit.is_indicator, strict=True)
    is_per_unit = torch.tensor([is_flag or name in counts for name, is_flag in pairs]).bool()
    return log_interval(refit, "unit") * refit.sd.where(~is_per_unit, 1), is_per_unit


def counted_features(result: PICResult, naming: Naming) -> set[str]:
    """Return the model's indicators and variants, and its mutations and copy numbers if whole."""
    is_binary = result.scale.square().isclose(result.center * (1 - result.center), atol=0)
    return {
        result.names[at]
        for at in result.used
        if is_binary[at]
        or counted_allele(result, result.names[at])
        or (
            naming.types.get(result.names[at]) in (MUTATION, COPY_NUMBER)
            and result.limits is not None
            and not result.limits[:, at].frac().any()
        )
    }


def counted_allele(result: PICResult, feature: str) -> str:
    """Return the allele whose copies a variant counts, and nothing for any other feature."""
    alleles = {} if result.encoder is None else result.encoder.alleles
    return alleles.get(feature, "").partition("/")[0]


def unit_of(result: PICResult, feature: str) -> str:
    """Word a step of one in a feature."""
    return f"copy of {allele}" if (allele := counted_allele(result, feature)) else "unit"


def step_of(refit: Refit, feature: str, naming: Naming) -> tuple[float, str]:
    """Return a feature's step in its own units, and ``"unit"`` or ``"SD"``."""
    at = refit.names.index(feature)
    return (1.0, "unit") if usual_scale(refit, naming)[1][at] else (float(refit.sd[at]), "SD")


def early_and_late(refit: Refit, feature: str, naming: Naming) -> tuple[str, str, str]:
    """Word a feature's hazard ratios early and late, and what they are per."""
    step, per = step_of(refit, feature, naming)
    return *drift_texts(refit.drifts[feature], step), per
