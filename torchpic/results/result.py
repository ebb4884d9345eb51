"""What a fit found, and what can be done with it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torchpic.files import PathLike
from torchpic.messages import InputError, Note, option, refusal
from torchpic.results import saving, summary
from torchpic.results.associations import association_table
from torchpic.results.baseline import Baseline
from torchpic.results.prediction import RiskModel
from torchpic.results.predictor import Predictor
from torchpic.results.record import FitRecord, Guarantee, Linear, Status
from torchpic.results.text import Summarised

if TYPE_CHECKING:
    import pandas as pd

    from torchpic.nn.head import SparseCoxHead

# Release 1's pickles look for the two enums here.
__all__ = ["Guarantee", "PICResult", "Status"]


class PICResult(FitRecord, RiskModel, Summarised):
    __doc__ = FitRecord.__doc__

    @property
    def guarantee_text(self) -> str:
        """The guarantee, with its conditions, or why there is none."""
        return summary.guarantee_text(self)

    @property
    def has_predictor(self) -> bool:
        """Whether ``predictor`` was fitted."""
        return self.mixture is not None

    @property
    def predictor(self) -> Predictor:
        """The best risk score, beside the selection. It is fitted with ``predictor=True``."""
        self._fitted_baseline()
        if self.mixture is None:
            text = f"This model has no predictor. Fit it with {option('model.predictor', True)}."
            raise InputError("no_predictor", text)
        return Predictor(self, self.mixture)

    def summary(self) -> str:
        """Describe the fit in plain text."""
        return summary.summarise(self)

    def to_frame(self, all_features: bool = False) -> "pd.DataFrame":
        """Return one row for each feature in the model, or for every feature."""
        import pandas as pd

        positions = list(range(len(self.names))) if all_features else self.used
        return pd.DataFrame(summary.coefficient_columns(self, positions))

    def associations(self, path: PathLike | None = None) -> "pd.DataFrame":
        """Return each feature's marginal association with the outcome, given the covariates.

        A feature that is merely correlated with a driver is associated too. Covariates and columns
        that they or the strata determine, constants among them, are no tests and have NaN.
        Duplicates count as one test. Where a whole column is not valid it is NaN, with a warning.

        Args:
            path: Where to write it as well: a ``.csv`` table, or a ``.rnk`` list of z for GSEA.

        Returns:
            A row a feature, in column order. ``z`` is the score in standard deviations of its null,
            positive for a higher hazard. ``p_value`` is the feature's own, two-sided. ``q_value``
            is Benjamini and Hochberg's, and ``p_adjusted`` is ``marginal_p_values``.
        """
        if self.baseline is None:
            opening = "This problem was not fitted, so it has no associations. "
            raise refusal(Note.of(self.reason).after(opening))
        return association_table(self, path)

    def to_head(self) -> "SparseCoxHead":
        """Return a module in eval mode that gives the same log-hazards."""
        from torchpic.nn.head import SparseCoxHead

        self._fitted_baseline()
        return SparseCoxHead.from_coefficients(self.coef_std, self.center, self.scale)

    def without_guarantee(self, why: str) -> "PICResult":
        """Return a copy that promises nothing, as for features learned on these outcomes."""
        return replace(self, guarantee=Guarantee.NONE, voided_because=why)

    def save(self, path: PathLike) -> None:
        """Write the model atomically. ``torchpic.load`` reads it."""
        saving.write(self.state_dict(), path)

    def state_dict(self) -> dict[str, Any]:
        """Return the model as plain values and tensors, with its format's version."""
        return saving.to_state(self)

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "PICResult":
        """Rebuild a model from its ``state_dict``."""
        return cls(**saving.from_state(state))

    def __repr__(self) -> str:
        return (
            f"PICResult(status={self.status.value!r}, selected_names={self.selected_names}, "
            f"lam={self.lam:.4g}, guarantee={self.guarantee.value!r})"
        )

    def _fitted_baseline(self) -> Baseline:
        if self.baseline is None:
            opening = "This problem was not fitted, so it cannot predict. "
            raise refusal(Note.of(self.reason).after(opening))
        return self.baseline

    def _parts(self) -> tuple[FitRecord, Linear]:
        used, baseline = self._positions(self.used), self._fitted_baseline()
        return self, Linear(used, self.used_coef_std, baseline, self.score_quantiles)
