"""The models that a fit holds beside its selection."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from torchpic.results.baseline import Baseline
from torchpic.results.prediction import RiskModel, vouched
from torchpic.results.record import FitRecord, Linear, Mixture, Status
from torchpic.results.summary import predictor_text
from torchpic.results.terms import Term
from torchpic.results.text import Summarised

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Submodel(RiskModel):
    """Other coefficients on a fit's features."""

    _record: FitRecord
    _linear: Linear

    def parts(self) -> tuple[FitRecord, Linear]:
        """Return the fit, and the predictor's coefficients and baseline."""
        return self._record, self._linear

    def vouch_for(self, columns: str | Sequence[str]) -> Self:
        """As ``PICResult.vouch_for``."""
        options = vouched(self._record.options, columns)
        return replace(self, _record=replace(self._record, options=options))

    @property
    def names(self) -> tuple[str, ...]:
        """Every feature's name."""
        return self._record.names

    @property
    def used(self) -> list[int]:
        """The sorted positions of the columns that this model needs."""
        return [int(position) for position in self._linear.used.tolist()]

    @property
    def bent(self) -> tuple[Term, ...]:
        """Its curves and interactions, which ``coef`` leaves out."""
        return self._linear.bent

    @property
    def coef_std(self) -> Tensor:
        """The log hazard ratios per standard deviation, ``(p,)``."""
        return self.risk_coef_std

    @property
    def coef(self) -> Tensor:
        """The log hazard ratios per unit of each feature, ``(p,)``."""
        return self.risk_coef

    @property
    def baseline(self) -> Baseline:
        """This model's own baseline hazard."""
        return self._linear.baseline


@dataclass(frozen=True, eq=False, repr=False)
class Predictor(Submodel, Summarised):
    """The best risk score that a fit can give: Bayesian Cox models, averaged by their evidence.

    It weighs every feature, and takes the same input as its result. The guarantee on false
    selections is not about it, and none of its coefficients is a finding.
    """

    _linear: Mixture

    @property
    def sparse_share(self) -> float:
        """The weight of the models in which the selected features stand out from the rest."""
        return self._linear.sparse_share

    @property
    def status(self) -> Status:
        """Whether the models that have any weight converged."""
        return Status.CONVERGED if self._linear.converged else Status.MAX_ITER

    def to_frame(self) -> "pd.DataFrame":
        """Return one row a feature, with ``coef`` and ``coef_std``, and one a ``bent`` term."""
        import pandas as pd

        return pd.DataFrame(
            {
                "feature": [*self.names, *(term.name for term in self.bent)],
                "coef": self.coef.tolist() + [torch.nan] * len(self.bent),
                "coef_std": self.coef_std.tolist() + [term.size for term in self.bent],
            }
        )

    def summary(self) -> str:
        """Describe the predictor in plain text."""
        return predictor_text(self._record, self._linear)

    def __repr__(self) -> str:
        return f"Predictor(status={self.status.value!r}, sparse_share={self.sparse_share:.2f})"
