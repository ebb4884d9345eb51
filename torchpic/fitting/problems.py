"""One problem, the null that holds for it, and a block of problems as padded tensors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpic.checks.rows import checked_rows
from torchpic.core.nulls import NULLS_OF_X_ALONE
from torchpic.core.risksets import RiskSets
from torchpic.inputs.clusters import join_episodes
from torchpic.inputs.features import Features, find_covariates
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, option
from torchpic.options.fit import FitOptions


@dataclass(frozen=True)
class Problem:
    """Features, outcomes, and either λ or the null that will give one."""

    features: Features
    outcomes: Outcomes
    unpenalized: list[int]
    lam: float | None
    null: str | None

    @classmethod
    def pose(
        cls,
        features: Features,
        outcomes: Outcomes,
        options: FitOptions,
        unpenalized: list[int] | None = None,
    ) -> "Problem":
        """Make checked inputs ready to fit, and choose the null unless λ is given."""
        is_named, outcomes = outcomes.subject is not None, checked_rows(features, outcomes, options)
        outcomes, lam = join_episodes(features, outcomes.for_fit()), options["lam"]
        if unpenalized is None:
            unpenalized = find_covariates(options["unpenalized"], features.names)
        try:
            null = (
                choose_null(options["null"], outcomes, bool(unpenalized)) if lam is None else None
            )
            if null is not None:
                check_sampler(options["sampler"], null, outcomes.strata is not None)
        except InputError as error:
            if is_named or outcomes.subject is None:
                raise
            raise InputError("repeated_rows", f"{outcomes.notes[-1]} {error}") from None
        return cls(features, outcomes, unpenalized, lam, null)


def check_sampler(sampler: str, null: str, has_strata: bool) -> None:
    """Refuse shifts where they cannot be drawn."""
    if sampler == "shifts" and (has_strata or null != "permutation"):
        raise InputError(
            "sampler_does_not_hold",
            f"{option('model.sampler', sampler)} draws only the permutation null without strata, "
            f"and this fit takes the {null} null{' with strata' * has_strata}. "
            f"Use {option('model.sampler', 'auto')}.",
            null=null,
        )


def choose_null(wanted: str, outcomes: Outcomes, has_covariates: bool) -> str:
    """Return the null to draw, or refuse one that does not hold for the design."""
    present = {
        "unpenalised covariates": has_covariates,
        "weights": outcomes.weight is not None,
        "strata": outcomes.strata is not None,
        "late entry": outcomes.has_late_entry,
        "several rows a subject": outcomes.has_repeats,
    }
    unexchangeable = has_covariates or present["weights"]
    others = ["permutation", "riskset"]
    if outcomes.has_repeats:
        others = []
    elif present["late entry"] or (present["strata"] and unexchangeable):
        others = ["riskset", "multiplier"] if present["weights"] else ["riskset"]
    elif unexchangeable:
        others = ["multiplier", "riskset"]
    elif not present["strata"]:
        others += ["multiplier", *NULLS_OF_X_ALONE]
    default = "permutation" if "permutation" in others else "score"
    holding = list(dict.fromkeys([default, "score", *others]))
    if wanted == "auto":
        return default
    if wanted not in holding:
        design = " and ".join(name for name, there in present.items() if there)
        raise InputError(
            "null_does_not_hold",
            f"{option('model.null', wanted)} does not hold with {design}. Use "
            f"{option('model.null', holding[0])}, which {option('model.null', 'auto')} chooses.",
            null=wanted,
            holding=holding,
        )
    return wanted


def padded(vectors: Sequence[Array], fill: Any, device: torch.device) -> Tensor:
    """Stack vectors of any lengths; ``fill`` is one value, or one for each vector."""
    shape = (len(vectors), max(map(len, vectors)))
    stack = np.empty(shape, dtype=np.result_type(*{vector.dtype for vector in vectors}))
    stack[:] = np.reshape(fill, (-1, 1))
    for row, vector in zip(stack, vectors, strict=True):
        row[: len(vector)] = vector
    return torch.from_numpy(stack).to(device)


def build_risk_sets(
    outcomes: Sequence[Outcomes], ties: str, device: torch.device
) -> tuple[RiskSets, Tensor | None]:
    """Rank a block's outcomes, and return them with their strata. Padding sorts last."""
    sizes = [len(one) for one in outcomes]
    time = padded([one.time for one in outcomes], -1, device)

    def optional(name: str, usual: float, fill: float, needed: bool = False) -> Tensor | None:
        vectors = [getattr(one, name) for one in outcomes]
        if not needed and all(vector is None for vector in vectors):
            return None
        whole = [np.full(n, usual) if v is None else v for n, v in zip(sizes, vectors, strict=True)]
        return padded(whole, fill, device)

    strata, entry = optional("strata", 0, max(sizes)), optional("entry", -1, -2)
    risk = RiskSets.build(
        padded([one.event for one in outcomes], False, device),
        time,
        strata=strata,
        weight=optional("weight", 1.0, 0.0, needed=min(sizes) < max(sizes)),
        entry=None
        if entry is None
        else torch.where(time < 0, -2, entry.clamp(min=-1)).to(time.dtype),
        efron=ties == "efron",
    )
    if any(one.subject is not None for one in outcomes):
        own = [np.arange(len(one)) if one.subject is None else one.subject for one in outcomes]
        total = risk.total.new_tensor([one.n_subjects for one in outcomes])
        risk = replace(risk, total=total, subject=risk.sort(padded(own, 0, device)))
    return risk.with_shortcuts(strata if entry is None else None), strata
