"""What the baselines share: their checked input and their answer."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpic.checks.rows import grouped
from torchpic.core.risksets import RiskSets
from torchpic.fitting.single import fit
from torchpic.fitting.stepping import check_whole
from torchpic.inputs.features import ArrayLike, Features
from torchpic.inputs.outcomes import Outcomes, check_cohort
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, Note, refusal
from torchpic.options.fit import check_options
from torchpic.results.result import PICResult

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Selection:
    """The features that one method chose on one data set.

    Attributes:
        selected: Sorted column positions.
        coef_std: The method's coefficient for each of them, per standard deviation.
        status: ``"converged"``; ``"separated"`` or ``"max_iter"`` if the coefficients are not to
            be trusted; ``"not_applicable"`` if the method cannot be used on these data.
        selected_names: The names of those columns.
    """

    selected: list[int]
    coef_std: list[float]
    status: str = "converged"
    selected_names: list[str] = field(default_factory=list)


def check_independent(
    features: Features, outcomes: Outcomes, vouch: Sequence[str] | None
) -> list[Note]:
    """Check the data as ``fit`` does, for methods that know no subjects; return the doubts."""
    if (checked := grouped(features, outcomes)).subject is not None:
        text = (
            f"The {len(checked):,} rows seem to be of {checked.n_subjects:,} subjects, but the "
            "paper's baselines and splits take rows as independent. Give one row a subject."
        )
        raise InputError("repeated_rows", text)
    return [*check_whole(features, outcomes, check_options({"vouch": vouch})).notes]


@dataclass(frozen=True)
class Standardised:
    """Checked data, whose columns have mean 0 and variance 1, or are 0 throughout.

    Attributes:
        seed: Fixes the folds of a method that cross-validates.
    """

    x: Floats
    event: Array
    time: Array
    names: tuple[str, ...]
    seed: int

    @classmethod
    def of(
        cls, x: ArrayLike, event: ArrayLike, time: ArrayLike, vouch: Any = None, seed: int = 0
    ) -> "Standardised":
        """Check what a user gave, as ``fit`` does."""
        features, outcomes = check_cohort(x, event, time)
        data = cls.of_checked(features, outcomes, seed)
        check_independent(features, outcomes, vouch)
        return data

    @classmethod
    def of_checked(cls, features: Features, outcomes: Outcomes, seed: int) -> "Standardised":
        outcomes = outcomes.for_fit()
        values = features.source.block(0, len(features.names)).cpu().double().numpy()
        with np.errstate(all="ignore"):
            bad = np.flatnonzero(~np.isfinite(values.std(axis=0)))
        if len(bad):
            raise refusal(features.describe_bad_column(int(bad[0])))
        # Ranks keep the order exactly, in a type that every library takes without rounding.
        ranks = np.unique(outcomes.time, return_inverse=True)[1] + 1.0
        return cls(standardise(values)[0], outcomes.event.copy(), ranks, features.names, seed)

    def take(self, rows: NDArray[np.bool_]) -> "Standardised":
        """Keep some rows, on the scale of them all."""
        return replace(self, x=self.x[rows], event=self.event[rows], time=self.time[rows])

    @cached_property
    def risk(self) -> RiskSets:
        return RiskSets.build(torch.from_numpy(self.event[None]), torch.from_numpy(self.time[None]))

    @cached_property
    def columns(self) -> Tensor:
        """The features in the order of the risk sets, ``(p, n)``."""
        return torch.from_numpy(self.x)[self.risk.order[0]].T.contiguous()

    def fit_unpenalised(self, columns: list[int]) -> PICResult:
        names = [self.names[j] for j in columns]
        return fit(
            self.x[:, columns], self.event, self.time, feature_names=names, lam=0, check_data=False
        )

    def selection(
        self, selected: Sequence[int] = (), coef: Sequence[float] = (), status: str = "converged"
    ) -> Selection:
        return Selection(list(selected), list(coef), status, [self.names[j] for j in selected])


def standardise(x: Floats) -> tuple[Floats, Floats]:
    """Return standardised columns and their scales; a constant one has an infinite scale."""
    centred = x - x.mean(axis=0)
    scale = np.where(np.ptp(x, axis=0) > 0, centred.std(axis=0), np.inf)
    return centred / scale, scale
