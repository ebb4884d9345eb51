"""What a refit found, as numbers, as a table and in words."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchpic.inference.term_columns import TermColumns
from torchpic.metrics.curves import normal_quantile
from torchpic.results.record import Status
from torchpic.results.result import PICResult
from torchpic.results.text import Summarised, p_text, text_table, wrapped

if TYPE_CHECKING:
    import pandas as pd

_CAVEATS = {
    "optimistic": "These estimates, intervals and p-values are optimistic, since the same subjects "
    "chose the features. For honest ones, refit on other subjects (data.refit_share).",
    "held out": "These subjects played no part in choosing the features, so selection does not "
    "bias the intervals. They describe the model with just these features.",
    "no selection": "No feature here was chosen by the outcomes, so these are ordinary intervals.",
}
_LABELS = {
    "after selection": "allowing for the selection",
    "optimistic": "optimistic: the features were learned on these outcomes",
    "held out": "from subjects that played no part in selection",
    "no selection": "with no selection",
}


class TermTest(NamedTuple):
    """Wald's test of one term's columns together, and their test of proportional hazards."""

    df: int = 0
    chi_square: float = math.nan
    p_value: float = math.nan
    ph_p_value: float = math.nan


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Refit(Summarised):
    """An unpenalised Cox fit on the selected features and the unpenalised covariates.

    Its tensors are float64, with one entry for each of ``names``. What cannot be estimated is NaN.

    Attributes:
        selection: The fit that chose the features.
        model: The refitted model. It predicts from the same input as ``selection``.
        names: The features, in the order of ``selection.used``. After a fit on terms, their
            columns: features, products, and numbered ones for a curve or a gene set.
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
    # Not public. After a fit on terms: the refit's columns, and each term's test.
    layout: TermColumns | None = None
    tests: dict[str, TermTest] = field(default_factory=dict)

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
        if self.layout is not None:
            return self.coef.new_tensor([column.sd for column in self.layout.columns])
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
        """Return one row a feature, with hazard ratios per unit and per standard deviation.

        After a fit on terms, ``term`` and ``term_p_value`` give each row's term and its one test.
        The columns of a curve or a gene set have no ratios or tests of their own.
        """
        import pandas as pd

        return pd.DataFrame(_columns(self))

    def term_table(self) -> "pd.DataFrame":
        """Return one row a term, with Wald's test of all its columns together.

        Returns:
            ``term``, ``role``, ``df``, ``chi_square``, ``p_value`` and ``ph_p_value``. The role
            ``"parent"`` marks what was added for the sake of a curve or an interaction.
        """
        import pandas as pd

        return pd.DataFrame(term_rows(self), columns=["term", "role", *TermTest._fields])

    def summary(self) -> str:
        """Describe the refit in plain text."""
        parts = [wrapped(heading(self))]
        if has_estimates(self):
            parts += [text_table(*table) for table in worded_tables(self)]
            parts += [wrapped(ph_text(self)), wrapped(self.caveat)]
        return "\n\n".join([*parts, *(wrapped(f"Note: {note}") for note in self.notes)])

    def __repr__(self) -> str:
        return (
            f"Refit(status={self.status.value!r}, names={list(self.names)}, "
            f"intervals={interval_kind(self)!r})"
        )


def has_estimates(refit: Refit) -> bool:
    """Whether any hazard ratio could be estimated."""
    return bool(refit.coef.isfinite().any())


def interval_kind(refit: Refit) -> str:
    """Say in a word or two what selection does to the intervals."""
    if refit.held_out:
        return "held out"
    chosen = refit.selection.lam > 0 and refit.selection.selected
    # Features learned on these outcomes are as good as selected, even with no penalty.
    return "optimistic" if chosen or refit.selection.voided_because else "no selection"


def interval_label(refit: Refit) -> str:
    """Say the same in a phrase, for an axis or a caption."""
    return _LABELS[interval_kind(refit)]


def log_interval(refit: Refit, per: str) -> Tensor:
    """Return the log hazard ratios per ``"unit"`` or ``"sd"`` and their limits, ``(3, k)``."""
    reach = normal_quantile(refit.level) * refit.se
    logs = torch.stack([refit.coef, refit.coef - reach, refit.coef + reach])
    return logs * refit.sd if per == "sd" else logs


def log_contrast(refit: Refit, values: Tensor, reference: Tensor) -> Tensor:
    """Return log hazard ratios and their limits ``(3, n)``, between rows of the used features."""
    if refit.layout is not None:
        values, reference = map(refit.layout.made_from, (values, reference))
    gaps, is_lost = values - reference, refit.coef.isnan()
    middle = gaps @ refit.coef.nan_to_num()
    middle[(gaps[:, is_lost].abs() > 1e-9 * refit.sd[is_lost]).any(dim=-1)] = torch.nan
    variance = (gaps @ refit.covariance.nan_to_num() * gaps).sum(dim=-1)
    reach = normal_quantile(refit.level) * variance.clamp(min=0).sqrt()
    return torch.stack([middle, middle - reach, middle + reach])


def roles(refit: Refit) -> list[str]:
    """Say why each column is in the refit."""
    if refit.layout is not None:
        return [column.role for column in refit.layout.columns]
    free = refit.selection.unpenalized
    return ["unpenalized" if at in free else "selected" for at in refit.selection.used]


def with_ratios(refit: Refit) -> list[int]:
    """Return the positions of the columns whose hazard ratios mean something."""
    every = range(len(refit.names))
    return [at for at in every if refit.layout is None or refit.layout.columns[at].has_ratio]


def term_rows(refit: Refit) -> list[tuple[Any, ...]]:
    """Return each term's name, role and test."""
    role = roles(refit)
    if refit.layout is not None:
        tests = refit.layout.tests().items()
        return [(name, role[places[0]], *refit.tests[name]) for name, places in tests]
    numbers = torch.stack([(refit.coef / refit.se).square(), refit.p_values, refit.ph_p_values])
    return [(n, role[at], 1, *numbers[:, at].tolist()) for at, n in enumerate(refit.names)]


def _columns(refit: Refit) -> dict[str, Any]:
    """Return the columns of the table of hazard ratios."""
    numbers = {"coef": refit.coef, "se": refit.se, "sd": refit.sd}
    for per in ("unit", "sd"):
        labels = (f"hr_per_{per}{end}" for end in ("", "_lower", "_upper"))
        numbers |= dict(zip(labels, log_interval(refit, per).exp(), strict=True))
    numbers |= {"p_value": refit.p_values, "ph_p_value": refit.ph_p_values}
    kind = f"{100 * refit.level:g}%{', robust' * refit.robust}, {interval_kind(refit)}"
    terms: dict[str, Any] = {}
    if refit.layout is not None:
        blank = torch.full_like(refit.coef, torch.nan)
        blank[with_ratios(refit)] = 0
        numbers |= {n: v + blank for n, v in numbers.items() if n not in ("coef", "se", "sd")}
        terms["term"] = [column.test for column in refit.layout.columns]
        terms["term_p_value"] = [refit.tests[name].p_value for name in terms["term"]]
    return {
        "feature": list(refit.names),
        "role": roles(refit),
        **{name: values.numpy() for name, values in numbers.items()},
        "intervals": [kind] * len(refit.names),
        **terms,
    }


def heading(refit: Refit) -> str:
    """Say what was fitted, and on whom."""
    model = refit.model
    return (
        f"Unpenalised refit on {model.n:,} {'held-out ' * refit.held_out}subjects with "
        f"{model.events:,} events{', with robust standard errors' * refit.robust}."
    )


def worded_tables(refit: Refit) -> list[tuple[list[str], list[list[str]]]]:
    """Return the header and the rows of any tests of wider terms, and of the hazard ratios."""
    tests = [
        [name, str(df), "-" if math.isnan(chi) else f"{chi:.1f}", p_text(p_value), p_text(ph)]
        for name, _, df, chi, p_value, ph in term_rows(refit)
    ]
    level, tables = f"({100 * refit.level:g}% CI)", []
    if tests and [row[0] for row in tests] != list(refit.names):
        tables.append((["term", "df", "chi2", "p", "PH p"], tests))
    if rows := ratio_rows(refit):
        tables.append(
            (["feature", f"HR per unit {level}", f"HR per SD {level}", "p", "PH p"], rows)
        )
    return tables


def ratio_rows(refit: Refit) -> list[list[str]]:
    """Word each column's name, its ratios per unit and per SD, and its two p-values."""
    logs = [log_interval(refit, per).T for per in ("unit", "sd")]
    p_values = torch.stack([refit.p_values, refit.ph_p_values]).T.tolist()
    return [
        [refit.names[at], *(ratio_text(per[at]) for per in logs), *map(p_text, p_values[at])]
        for at in with_ratios(refit)
    ]


def has_drift(refit: Refit) -> bool:
    """Whether the test of all features together rejects proportional hazards."""
    return refit.global_ph_p_value < 0.05


def ph_text(refit: Refit) -> str:
    """Word the test of proportional hazards."""
    p_value = refit.global_ph_p_value
    if math.isnan(p_value):
        return "Proportional hazards (PH): there are too few event times to test all features."
    doubt = " Some effects drift with time, so their hazard ratios are averages over follow-up."
    return (
        f"Proportional hazards (PH), all features together: p = {p_text(p_value)}."
        f"{doubt * has_drift(refit)}"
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
