"""What a fit found, and what can be done with it."""

import enum
import html
import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpic.core import nulls
from torchpic.core.columns import inverse_scale
from torchpic.files import PathLike
from torchpic.inputs.features import ArrayLike
from torchpic.messages import PICWarning, listed
from torchpic.options.checks import check_count
from torchpic.results import saving, summary
from torchpic.results.baseline import Baseline
from torchpic.results.new_data import used_columns

if TYPE_CHECKING:
    import pandas as pd

    from torchpic.nn.head import SparseCoxHead

_ABSURDLY_FAR = 50


class Status(enum.StrEnum):
    """How a fit ended. The last two occur only in a batch; ``fit`` raises instead."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    SEPARATED = "separated"
    NO_EVENTS = "no_events"
    INVALID = "invalid"


class Guarantee(enum.StrEnum):
    """In what sense a fit to pure noise would be empty with probability 1 − α."""

    EXACT = "exact"
    ASYMPTOTIC = "asymptotic"
    NONE = "none"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PICResult:
    """A fitted sparse Cox model. Its tensors are float64 and on the CPU.

    Attributes:
        names: Every feature's name.
        selected: The sorted positions of the non-zero penalised coefficients.
        unpenalized: The sorted positions of the unpenalised covariates.
        center: Each feature's training mean, ``(p,)``.
        scale: Its standard deviation, with divisor n; 0 for a constant column.
        scores: Each penalised feature's score in the null model. The largest is λ₀.
        lam: The penalty level.
        null: The null that set it, or ``None`` if it was given.
        null_draws: That null's draws, if it has any.
        kkt: The largest violation of the first-order conditions.
        steps: How many steps the solver took.
        status: How the fit ended.
        reason: What went wrong and what to do, unless it converged.
        guarantee: Whether the promise on noise holds; ``guarantee_text`` gives its conditions.
        notes: What was left out, and why.
        n: The number of subjects.
        events: The number of events.
        options: The fit's options.
        baseline: The baseline hazard; ``None`` for a problem that could not be fitted.
    """

    names: tuple[str, ...]
    selected: list[int]
    unpenalized: list[int]
    center: Tensor
    scale: Tensor
    scores: Tensor
    lam: float
    null: str | None
    null_draws: Tensor | None
    kkt: float
    steps: int
    status: Status
    reason: str
    guarantee: Guarantee
    notes: tuple[str, ...]
    n: int
    events: int
    options: dict[str, Any]
    baseline: Baseline | None
    # The rest serves the package itself.
    named: bool
    design: tuple[str, ...]
    used_coef_std: Tensor
    repeats: dict[int, int]
    score_quantiles: Tensor
    voided_because: str = ""
    encoding: dict[str, Any] | None = None
    backbone: dict[str, Any] | None = None

    @property
    def selected_names(self) -> list[str]:
        """The names of the selected features."""
        return [self.names[position] for position in self.selected]

    @property
    def used(self) -> list[int]:
        """The sorted positions of the columns in the model, selected or unpenalised."""
        return sorted(self.selected + self.unpenalized)

    @property
    def coef_std(self) -> Tensor:
        """The log hazard ratios per standard deviation, ``(p,)``."""
        coef = self.scores.new_full(self.scores.shape, torch.nan if self.baseline is None else 0.0)
        return coef.index_copy_(0, self._positions(self.used), self.used_coef_std)

    @property
    def coef(self) -> Tensor:
        """The log hazard ratios per unit of each feature, ``(p,)``."""
        return self.coef_std * inverse_scale(self.scale)

    @property
    def duplicates(self) -> dict[str, str]:
        """For each column that repeats another, up to sign and units, the one that was kept."""
        return {self.names[repeat]: self.names[kept] for repeat, kept in self.repeats.items()}

    @property
    def zero_threshold(self) -> float:
        """λ₀, the least level at which nothing is selected."""
        return float(self.scores.max())

    @property
    def p_value(self) -> float | None:
        """The p-value of "no penalised feature matters"; ``None`` where there is no guarantee."""
        p_values = self._p_values(self.scores.amax(dim=0, keepdim=True))
        return None if p_values is None else float(p_values)

    @property
    def marginal_p_values(self) -> Tensor | None:
        """Each feature's own p-value, adjusted for all features, ``(p,)``; NaN if unpenalised."""
        p_values = self._p_values(self.scores)
        if p_values is None:
            return None
        p_values[self._positions(list(self.repeats))] = p_values[
            self._positions(list(self.repeats.values()))
        ]
        return p_values.index_fill_(0, self._positions(self.unpenalized), torch.nan)

    @property
    def guarantee_text(self) -> str:
        """The promise on noise, with its conditions, or why there is none."""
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
        hazard = self._fitted_baseline().cumulative_hazard(self._log_hazards(x), times, strata)
        return _beside(x, hazard)

    def predict_survival(self, x: ArrayLike, times: ArrayLike, strata: ArrayLike = None) -> Tensor:
        """Return the chances of surviving past the times, ``(n, len(times))``."""
        return self.predict_cumulative_hazard(x, times, strata).neg_().exp_()

    def predict_median(self, x: ArrayLike, strata: ArrayLike = None) -> Tensor:
        """Return median survival times, ``(n,)``; infinite where a curve stays above a half."""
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
        baseline = None if self.baseline is None else vars(self.baseline)
        enums = {"status": self.status.value, "guarantee": self.guarantee.value}
        return saving.stamped({**vars(self), **enums, "baseline": baseline})

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "PICResult":
        """Rebuild a model from its ``state_dict``."""
        fields = saving.current_fields(state)
        fields["status"], fields["guarantee"] = (
            Status(fields["status"]),
            Guarantee(fields["guarantee"]),
        )
        if fields["baseline"] is not None:
            fields["baseline"] = Baseline(**fields["baseline"])
        return cls(**fields)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return (
            f"PICResult(status={self.status.value!r}, selected_names={self.selected_names}, "
            f"lam={self.lam:.4g}, guarantee={self.guarantee.value!r})"
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    def _positions(self, positions: list[int]) -> Tensor:
        return torch.tensor(positions, dtype=torch.int64, device=self.scores.device)

    def _p_values(self, scores: Tensor) -> Tensor | None:
        if self.guarantee == Guarantee.NONE:
            return None
        if self.null_draws is None:
            candidates = int((self.scale > 0).sum()) - len(self.repeats)
            both_tails = torch.special.erfc(scores / nulls.gaussian_unit(self.n) / 2**0.5)
            bound: Tensor = (max(candidates, 1) * both_tails).clamp(max=1)
            return bound
        return nulls.p_values(self.null_draws, scores)

    def _fitted_baseline(self) -> Baseline:
        if self.baseline is None:
            raise ValueError(f"This problem was not fitted, so it cannot predict. {self.reason}")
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
            warnings.warn(
                f"Values of {listed(names)} lie up to {standardised.abs().max():,.0f} standard "
                "deviations from the training mean. Are they on the scale of the training data?",
                PICWarning,
                stacklevel=3,
            )
        return standardised @ self.used_coef_std


def load(path: PathLike) -> PICResult:
    """Read a model that ``PICResult.save`` wrote. Nothing in the file is run."""
    state = saving.read(path)
    try:
        return PICResult.from_state_dict(state)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Fit and save the model again.") from None


def _beside(x: ArrayLike, values: Tensor) -> Tensor:
    on_gpu = isinstance(x, Tensor) and x.is_cuda
    return values.to(x.device) if on_gpu else values
