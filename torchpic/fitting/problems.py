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
        """Check a problem's rows, and choose its null unless λ is given."""
        checked = checked_rows(features, outcomes, options)
        try:
            return cls.of_checked_rows(features, checked, options, unpenalized)
        except InputError as error:
            is_regrouped = outcomes.subject is None and checked.subject is not None
            if is_regrouped and error.code in ("null_does_not_hold", "sampler_does_not_hold"):
                # The user gave no subjects, so first say why there are several rows a subject.
                raise InputError("repeated_rows", f"{checked.notes[-1]} {error}") from None
            raise

    @classmethod
    def of_features(cls, features: Features, null: str | None = None) -> "Problem":
        """Pose a problem with made-up outcomes, for work that looks at the features alone."""
        size = features.source.shape[0]
        return cls(features, Outcomes.check(np.ones(size, bool), np.arange(size)), [], None, null)

    @classmethod
    def of_checked_rows(
        cls,
        features: Features,
        outcomes: Outcomes,
        options: FitOptions,
        unpenalized: list[int] | None = None,
    ) -> "Problem":
        """``pose`` for rows that have been checked already, or need no check."""
        outcomes, lam = join_episodes(features, outcomes.for_fit()), options["lam"]
        if unpenalized is None:
            unpenalized = find_covariates(options["unpenalized"], features.names)
        null = None
        if lam is None:
            null = choose_null(options["null"], outcomes, bool(unpenalized))
            check_sampler(options["sampler"], null, outcomes.strata is not None)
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
    # Subjects who differ in covariates or weights cannot be shuffled among each other.
    can_shuffle = not (has_covariates or present["weights"])
    # The first of the nulls that hold is the default.
    if outcomes.has_repeats:
        holding = ["score"]
    elif present["late entry"] or (present["strata"] and not can_shuffle):
        holding = ["score", "riskset", "multiplier"] if present["weights"] else ["score", "riskset"]
    elif not can_shuffle:
        holding = ["score", "multiplier", "riskset"]
    elif present["strata"]:
        holding = ["permutation", "score", "riskset"]
    else:
        holding = ["permutation", "score", "riskset", "multiplier", *NULLS_OF_X_ALONE]
    if wanted == "auto":
        return holding[0]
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
    sizes = [len(cohort) for cohort in outcomes]
    time = padded([cohort.time for cohort in outcomes], -1, device)

    def optional(name: str, usual: float, fill: float, needed: bool = False) -> Tensor | None:
        """Stack a column of the design. A problem that lacks it has ``usual`` in every row."""
        vectors = [getattr(cohort, name) for cohort in outcomes]
        if not needed and all(vector is None for vector in vectors):
            return None
        whole = [np.full(n, usual) if v is None else v for n, v in zip(sizes, vectors, strict=True)]
        return padded(whole, fill, device)

    strata, entry = optional("strata", 0, max(sizes)), optional("entry", -1, -2)
    if entry is not None:
        # Padding has the time -1, and must enter before that.
        entry = torch.where(time < 0, -2, entry.clamp(min=-1)).to(time.dtype)
    risk = RiskSets.build(
        padded([cohort.event for cohort in outcomes], False, device),
        time,
        strata=strata,
        weight=optional("weight", 1.0, 0.0, needed=min(sizes) < max(sizes)),
        entry=entry,
        efron=ties == "efron",
    )
    if any(cohort.subject is not None for cohort in outcomes):
        subjects = [
            np.arange(len(cohort)) if cohort.subject is None else cohort.subject
            for cohort in outcomes
        ]
        total = risk.total.new_tensor([cohort.n_subjects for cohort in outcomes])
        risk = replace(risk, total=total, subject=risk.sort(padded(subjects, 0, device)))
    return risk.with_shortcuts(strata if entry is None else None), strata
