"""What a fit found, and what can be done with it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpic.files import PathLike
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.labels import check_aligned
from torchpic.messages import Note, listed, refusal, warn
from torchpic.options.checks import check_count
from torchpic.results import saving, summary
from torchpic.results.baseline import Baseline
from torchpic.results.new_data import used_columns
from torchpic.results.record import FitRecord, Guarantee, Status
from torchpic.results.text import Summarised

if TYPE_CHECKING:
    import pandas as pd

    from torchpic.nn.head import SparseCoxHead

# Release 1's pickles look for the two enums here.
__all__ = ["Guarantee", "PICResult", "Status", "load"]

_ABSURDLY_FAR = 50


class PICResult(FitRecord, Summarised):
    __doc__ = FitRecord.__doc__

    @property
    def guarantee_text(self) -> str:
        """The guarantee, with its conditions, or why there is none."""
        return summary.guarantee_text(self)

    def predict(self, x: ArrayLike) -> Tensor:
        """Return log-hazards ``(n,)``, relative to a subject at the training means.

        A DataFrame's columns are matched by name, and it needs only those that the model uses.
        """
        return _beside(x, self._log_hazards(x))

    def predict_cumulative_hazard(
        self, x: ArrayLike, times: ArrayLike, strata: ArrayLike = None
    ) -> Tensor:
        """Return cumulative hazards, ``(n, len(times))``. They stay flat after the last event."""
        check_aligned(x=x, strata=strata)
        hazard = self._fitted_baseline().cumulative_hazard(self._log_hazards(x), times, strata)
        return _beside(x, hazard)

    def predict_survival(self, x: ArrayLike, times: ArrayLike, strata: ArrayLike = None) -> Tensor:
        """Return the chances of surviving past the times, ``(n, len(times))``."""
        return self.predict_cumulative_hazard(x, times, strata).neg_().exp_()

    def predict_median(self, x: ArrayLike, strata: ArrayLike = None) -> Tensor:
        """Return median survival times, ``(n,)``; infinite where a curve stays above a half."""
        check_aligned(x=x, strata=strata)
        return _beside(x, self._fitted_baseline().median(self._log_hazards(x), strata))

    def risk_groups(self, x: ArrayLike, n_groups: int = 3) -> Tensor:
        """Return groups from 0 (lowest risk) up, cut at quantiles of the *training* log-hazards."""
        n_groups = check_count("n_groups", n_groups, 1)
        log_hz, intervals = self._log_hazards(x), len(self.score_quantiles) - 1
        cuts = self.score_quantiles[
            self._positions([round(intervals * k / n_groups) for k in range(1, n_groups)])
        ]
        # The margin keeps rounding from splitting subjects who are tied at a cut.
        return _beside(x, torch.searchsorted(cuts + 1e-9, log_hz))

    def summary(self) -> str:
        """Describe the fit in plain text."""
        return summary.summarise(self)

    def to_frame(self, all_features: bool = False) -> "pd.DataFrame":
        """Return one row for each feature in the model, or for every feature."""
        import pandas as pd

        positions = list(range(len(self.names))) if all_features else self.used
        return pd.DataFrame(summary.coefficient_columns(self, positions))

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

    def _log_hazards(self, x: ArrayLike) -> Tensor:
        self._fitted_baseline()
        values = used_columns(x, self.names, self.used, self.named, self.encoding)
        used = self._positions(self.used)
        standardised = (values - self.center[used]) / self.scale[used]
        # No training subject lies more than √n standard deviations out.
        far = (standardised.abs() > max(_ABSURDLY_FAR, 2 * self.n**0.5)).any(dim=0)
        if far.any():
            names = [self.names[position] for position in used[far].tolist()]
            text = (
                f"Values of {listed(names)} lie up to {standardised.abs().max():,.0f} standard "
                "deviations from the training mean. Are they on the scale of the training data?"
            )
            warn(Note("far_from_training", text, columns=names))
        return standardised @ self.used_coef_std


def load(path: PathLike) -> PICResult:
    """Read a model that ``PICResult.save`` wrote. Nothing in the file is run."""
    return PICResult.from_state_dict(saving.read(path))


def _beside(x: ArrayLike, values: Tensor) -> Tensor:
    on_gpu = isinstance(x, Tensor) and x.is_cuda
    return values.to(x.device) if on_gpu else values
