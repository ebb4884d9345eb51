"""What a refit found, as numbers, as a table and in words."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpic.metrics.curves import normal_quantile
from torchpic.results.result import PICResult, Status
from torchpic.results.text import Summarised, p_text, text_table, wrapped

if TYPE_CHECKING:
    import pandas as pd

_CAVEATS = {
    "optimistic": "These estimates, intervals and p-values are optimistic, since the same subjects "
    "chose the features. For honest ones, refit on other subjects (refit_share).",
    "held out": "These subjects played no part in choosing the features, so selection does not "
    "bias the intervals. They describe the model with just these features.",
    "no selection": "No feature here was chosen by the outcomes, so these are ordinary intervals.",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Refit(Summarised):
    """An unpenalised Cox fit on the selected features and the unpenalised covariates.

    Its tensors are float64, with one entry for each of ``names``. What cannot be estimated is NaN.

    Attributes:
        selection: The fit that chose the features.
        model: The refitted model. It predicts from the same input as ``selection``.
        names: The features, in the order of ``selection.used``.
        coef: The log hazard ratios per unit.
        covariance: Their covariance matrix.
        robust: Whether that is the sandwich estimate, as it is with weights or ``subject``.
        level: The coverage of the intervals.
        ph_p_values: Each feature's p-value of proportional hazards. A small one says that its
            effect drifts with time.
        global_ph_p_value: The same for all features together.
        held_out: Whether these subjects played no part in the selection.
        rows: After ``split_refit``, the rows of the refit. The others made the selection.
        notes: What could not be estimated, and why.
    """

    selection: PICResult
    model: PICResult
    names: tuple[str, ...]
    coef: Tensor
    covariance: Tensor
    robust: bool
    level: float
    ph_p_values: Tensor
    global_ph_p_value: float
    held_out: bool
    rows: list[int] | None = None
    notes: tuple[str, ...] = ()

    @property
    def status(self) -> Status:
        """How the refit ended. Unless it converged, there are no estimates."""
        return self.model.status

    @property
    def se(self) -> Tensor:
        """The standard errors of ``coef``."""
        return self.covariance.diagonal().sqrt()

    @property
    def sd(self) -> Tensor:
        """Each feature's standard deviation among the subjects that made the selection."""
        return self.selection.scale[self.selection.used]

    @property
    def coef_std(self) -> Tensor:
        """The log hazard ratios per standard deviation."""
        return self.coef * self.sd

    @property
    def p_values(self) -> Tensor:
        """Two-sided Wald p-values. See ``caveat``."""
        p_values: Tensor = torch.special.erfc((self.coef / self.se).abs() / math.sqrt(2))
        return p_values

    @property
    def caveat(self) -> str:
        """How far the intervals can be trusted."""
        return _CAVEATS[interval_kind(self)]

    def to_frame(self) -> "pd.DataFrame":
        """Return one row a feature, with hazard ratios per unit and per standard deviation."""
        import pandas as pd

        return pd.DataFrame(columns(self))

    def summary(self) -> str:
        """Describe the refit in plain text."""
        parts = [wrapped(heading(self))]
        if self.coef.isfinite().any():
            parts += [text_table(*worded_table(self)), wrapped(ph_text(self)), wrapped(self.caveat)]
        return "\n\n".join([*parts, *(wrapped(f"Note: {note}") for note in self.notes)])

    def __repr__(self) -> str:
        return (
            f"Refit(status={self.status.value!r}, names={list(self.names)}, "
            f"intervals={interval_kind(self)!r})"
        )


def interval_kind(refit: Refit) -> str:
    """Say in a word or two what selection does to the intervals."""
    if refit.held_out:
        return "held out"
    chosen = refit.selection.lam > 0 and refit.selection.selected
    # Features learned on these outcomes are as good as selected, even with no penalty.
    return "optimistic" if chosen or refit.selection.voided_because else "no selection"


def log_interval(refit: Refit, per: str) -> Tensor:
    """Return the log hazard ratios per ``"unit"`` or ``"sd"`` and their limits, ``(3, k)``."""
    reach = normal_quantile(refit.level) * refit.se
    logs = torch.stack([refit.coef, refit.coef - reach, refit.coef + reach])
    return logs * refit.sd if per == "sd" else logs


def columns(refit: Refit) -> dict[str, Any]:
    """Return the columns of the table of hazard ratios."""
    free, count = refit.selection.unpenalized, len(refit.names)
    numbers = {"coef": refit.coef, "se": refit.se, "sd": refit.sd}
    for per in ("unit", "sd"):
        labels = (f"hr_per_{per}{end}" for end in ("", "_lower", "_upper"))
        numbers |= dict(zip(labels, log_interval(refit, per).exp(), strict=True))
    numbers |= {"p_value": refit.p_values, "ph_p_value": refit.ph_p_values}
    kind = f"{100 * refit.level:g}%{', robust' * refit.robust}, {interval_kind(refit)}"
    return {
        "feature": list(refit.names),
        "role": ["unpenalized" if at in free else "selected" for at in refit.selection.used],
        **{name: values.numpy() for name, values in numbers.items()},
        "intervals": [kind] * count,
    }


def heading(refit: Refit) -> str:
    """Say what was fitted, and on whom."""
    model = refit.model
    return (
        f"Unpenalised refit on {model.n:,} {'held-out ' * refit.held_out}subjects with "
        f"{model.events:,} events{', with robust standard errors' * refit.robust}."
    )


def worded_table(refit: Refit) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of the hazard ratios, as text."""
    level = f"({100 * refit.level:g}% CI)"
    header = ["feature", f"HR per unit {level}", f"HR per SD {level}", "p", "PH p"]
    per_unit, per_sd = (log_interval(refit, per).T for per in ("unit", "sd"))
    return header, [
        [
            name,
            ratio_text(per_unit[at]),
            ratio_text(per_sd[at]),
            p_text(float(refit.p_values[at])),
            p_text(float(refit.ph_p_values[at])),
        ]
        for at, name in enumerate(refit.names)
    ]


def ph_text(refit: Refit) -> str:
    """Word the test of proportional hazards."""
    p_value = refit.global_ph_p_value
    if math.isnan(p_value):
        return "Proportional hazards (PH): there are too few event times to test all features."
    doubt = " Some effects drift with time, so their hazard ratios are averages over follow-up."
    return (
        f"Proportional hazards (PH), all features together: p = {p_text(p_value)}."
        f"{doubt * (p_value < 0.05)}"
    )


def ratio_text(logs: Tensor) -> str:
    """Word a hazard ratio and its limits from their logs, with the digits that tell them apart."""
    if not logs.isfinite().all():
        return "-"
    ratios = logs.exp().tolist()
    if logs.abs().max() > math.log(1e300):
        middle, lower, upper = (f"exp({log:.3g})" for log in logs.tolist())
    elif logs.abs().max() > math.log(1e4):
        middle, lower, upper = (f"{ratio:.3g}" for ratio in ratios)
    else:
        finest = max(min(ratios[0] - ratios[1], ratios[1]), 1e-12)
        digits = max(2, 1 - math.floor(math.log10(finest)))
        middle, lower, upper = (f"{ratio:.{digits}f}" for ratio in ratios)
    return f"{middle} ({lower}, {upper})"
