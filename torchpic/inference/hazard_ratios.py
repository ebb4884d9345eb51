"""What a refit found, as numbers, as a table and in words."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchpic.inference import selective
from torchpic.inference.drift import DRIFT_LEVEL, Drift
from torchpic.inference.estimates import usual_limits
from torchpic.inference.term_columns import TermColumns
from torchpic.inputs.clusters import WHY_TOO_FEW
from torchpic.messages import listed
from torchpic.metrics.curves import normal_quantile
from torchpic.results.record import Status
from torchpic.results.result import PICResult
from torchpic.results.text import Summarised, p_text, text_table, wrapped

if TYPE_CHECKING:
    import pandas as pd

_CAVEATS = {
    "after selection": "The selected features' intervals and p-values allow for their selection on "
    "these subjects; p is 1 for one that only just got in. The ratios are not corrected, and tend "
    "to be too strong.",
    "optimistic": "These estimates, intervals and p-values are optimistic, since the features were "
    "learned or chosen on these outcomes in a way that cannot be allowed for. For honest ones, "
    "refit on other subjects.",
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
        notes: What could not be estimated and why, and what helps to read the rest.
        is_firth: Whether the estimates are Firth's, with usual intervals from profiles.
        is_indicator: Which columns are indicators or their products, with ratios read per unit.
        drifts: The ratio over time of each of ``names`` whose hazards are not proportional.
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
    is_firth: bool = False
    is_indicator: tuple[bool, ...] = ()
    drifts: dict[str, Drift] = field(default_factory=dict)
    # Not public. See ``Estimates.stretch``; and what each selected term had to clear.
    stretch: Tensor = field(default_factory=lambda: torch.ones(3, 1, device="cpu"))
    bars: dict[str, selective.Bar] = field(default_factory=dict)
    # After a fit on terms: the refit's columns, and each term's test.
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
        """Two-sided p-values, which allow for the selection as the intervals do."""
        return selective.p_values(self.bars, _usual_z(self))

    @property
    def usual_p_values(self) -> Tensor:
        """Those that ignore the selection: Wald's, or beside Firth's estimate the profile's."""
        p_values: Tensor = torch.special.erfc(_usual_z(self) / math.sqrt(2))
        return p_values

    @property
    def caveat(self) -> str:
        """How far the intervals can be trusted."""
        return _CAVEATS[interval_kind(self)]

    def to_frame(self) -> "pd.DataFrame":
        """Return one row a feature, with hazard ratios per unit and per standard deviation.

        The limits and ``p_value`` allow for the selection, and those named ``usual_`` do not. Where
        hazards are not proportional, ``early_`` and ``late_`` are the ratios on either side of
        ``cut_time``. After a fit on terms, ``term`` and ``term_p_value`` give each row's term and
        its one test. The columns of a curve or a gene set have no ratios or tests of their own.
        """
        import pandas as pd

        return pd.DataFrame(_columns(self))

    def term_table(self) -> "pd.DataFrame":
        """Return one row a term, with one test of all its columns together.

        Returns:
            ``term``, ``role``, ``df``, Wald's ``chi_square``, ``p_value``, which allows for the
            selection, ``ph_p_value`` and ``usual_p_value``. The role ``"parent"`` marks what was
            added for the sake of a curve or an interaction.
        """
        import pandas as pd

        columns = ["term", "role", *TermTest._fields, "usual_p_value"]
        return pd.DataFrame(term_rows(self), columns=columns)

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
    # Nothing records how features were learned on these outcomes, so no bar can allow for that.
    if refit.selection.voided_because not in ("", WHY_TOO_FEW):
        return "optimistic"
    chosen = refit.selection.lam > 0 and refit.selection.selected
    return "after selection" if chosen else "no selection"


def interval_label(refit: Refit) -> str:
    """Say the same in a phrase, for an axis or a caption."""
    return _LABELS[interval_kind(refit)]


def _usual_z(refit: Refit) -> Tensor:
    return refit.coef.abs() / (refit.se * refit.stretch[2])


def log_interval(refit: Refit, per: str, usual: bool = False) -> Tensor:
    """Return the log hazard ratios per ``"unit"`` or ``"sd"`` and their limits, ``(3, k)``."""
    quantile = normal_quantile(refit.level)
    logs = usual_limits(refit.coef, refit.se, refit.stretch, quantile)
    if not usual:
        logs = selective.limits(refit.bars, logs, _usual_z(refit), quantile)
    return logs * refit.sd if per == "sd" else logs


def log_contrast(refit: Refit, values: Tensor, reference: Tensor) -> Tensor:
    """Return log hazard ratios and their limits ``(3, n)``, between rows of the used features."""
    if refit.layout is not None:
        values, reference = map(refit.layout.made_from, (values, reference))
    gaps, coef = values - reference, refit.coef.nan_to_num()
    gaps = gaps * (is_moved := gaps.abs() > 1e-9 * refit.sd)
    se = (gaps @ refit.covariance.nan_to_num() * gaps).sum(dim=-1).clamp(min=0).sqrt()
    quantile = normal_quantile(refit.level)
    usual = usual_limits(gaps @ coef, se, se.new_ones(2, 1), quantile)
    logs = selective.contrast_limits(refit.bars, usual, gaps, coef, quantile)
    # Where one column moves, its limits are those of the table.
    alone = log_interval(refit, "unit").nan_to_num() @ gaps.T
    logs = alone.sort(dim=0).values[[1, 0, 2]].where(is_moved.sum(dim=-1) == 1, logs)
    return logs.masked_fill((is_moved & refit.coef.isnan()).any(dim=-1), torch.nan)


def roles(refit: Refit) -> list[str]:
    """Say why each column is in the refit."""
    return column_roles(refit.selection, refit.layout)


def column_roles(selection: PICResult, layout: TermColumns | None) -> list[str]:
    """``roles``, before there is a refit."""
    if layout is not None:
        return [column.role for column in layout.columns]
    return ["unpenalized" if at in selection.unpenalized else "selected" for at in selection.used]


def terms_of(refit: Refit) -> list[str]:
    """Name the term with which each column is tested."""
    return [*refit.names] if refit.layout is None else [it.test for it in refit.layout.columns]


def with_ratios(refit: Refit) -> list[int]:
    """Return the positions of the columns whose hazard ratios mean something."""
    every = range(len(refit.names))
    return [at for at in every if refit.layout is None or refit.layout.columns[at].has_ratio]


def term_rows(refit: Refit) -> list[tuple[Any, ...]]:
    """Return each term's name, role and test, and last its usual p-value."""
    role, terms = roles(refit), {name: [at] for at, name in enumerate(refit.names)}
    numbers = (refit.coef / refit.se).square(), refit.p_values, refit.ph_p_values
    by_column, rows = torch.stack([*numbers, refit.usual_p_values]).T.tolist(), []
    for name, places in (terms if refit.layout is None else refit.layout.tests()).items():
        if len(places) == 1:
            rows.append((name, role[places[0]], 1, *by_column[places[0]]))
            continue
        test = refit.tests[name]
        p_value = max(test.p_value, refit.bars[name].p_value if name in refit.bars else 0)
        rows.append((name, role[places[0]], *test._replace(p_value=p_value), test.p_value))
    return rows


def term_p_values(refit: Refit) -> dict[str, float]:
    """Return each term's p-value, which allows for the selection."""
    return {name: p_value for name, _, _, _, p_value, *_ in term_rows(refit)}


def _columns(refit: Refit) -> dict[str, Any]:
    """Return the columns of the table of hazard ratios."""
    blank = torch.full_like(refit.coef, torch.nan)
    blank[with_ratios(refit)] = 0

    def ratios(prefix: str, logs: Tensor, ends: tuple[str, ...]) -> dict[str, Any]:
        """Name log ratios per unit, a row for each ending, as ratios on both scales."""
        return {
            f"{prefix}hr_per_{per}{end}": (row * size + blank).exp().numpy()
            for per, size in (("unit", 1), ("sd", refit.sd))
            for end, row in zip(ends, logs, strict=True)
        }

    role, kind, terms = roles(refit), interval_kind(refit), {}
    is_usual = [kind == "after selection" and why != "selected" for why in role]
    level, ends = f"{100 * refit.level:g}%{', robust' * refit.robust}", ("", "_lower", "_upper")
    owners = terms_of(refit)
    if refit.layout is not None:
        p_values = term_p_values(refit)
        terms = {"term": owners, "term_p_value": [p_values[name] for name in owners]}
    confirmed = {verdict.term: verdict.confirmed for verdict in refit.selection.verdicts}
    cut, (early, late) = blank + torch.nan, (blank + torch.nan).repeat(2, 3, 1)
    for name, drift in refit.drifts.items():
        at = refit.names.index(name)
        cut[at], early[:, at], late[:, at] = drift.cut, drift.early, drift.late
    return {
        "feature": list(refit.names),
        "role": role,
        **{name: getattr(refit, name).numpy() for name in ("coef", "se", "sd")},
        **ratios("", log_interval(refit, "unit"), ends),
        "p_value": (refit.p_values + blank).numpy(),
        "ph_p_value": (refit.ph_p_values + blank).numpy(),
        "intervals": [f"{level}, {'no selection' if usual else kind}" for usual in is_usual],
        **terms,
        "confirmed": [*map(confirmed.get, owners)],
        **ratios("usual_", log_interval(refit, "unit", usual=True)[1:], ends[1:]),
        "usual_p_value": (refit.usual_p_values + blank).numpy(),
        "cut_time": cut.numpy(),
        **ratios("early_", early, ends),
        **ratios("late_", late, ends),
    }


def heading(refit: Refit) -> str:
    """Say what was fitted, and on whom."""
    model, what = refit.model, "Firth's" if refit.is_firth else "Unpenalised"
    return (
        f"{what} refit on {model.n:,} {'held-out ' * refit.held_out}subjects with "
        f"{model.events:,} events{', with robust standard errors' * refit.robust}."
    )


def worded_tables(refit: Refit) -> list[tuple[list[str], list[list[str]]]]:
    """Return the header and the rows of the tests of wider terms, the ratios, and any drifts."""
    p_labels, tables = _p_cells(refit, "p", "usual p", "PH p"), []
    tests = [
        [
            name,
            str(df),
            "-" if math.isnan(chi) else f"{chi:.1f}",
            *map(p_text, _p_cells(refit, p, usual, ph)),
        ]
        for name, _, df, chi, p, ph, usual in term_rows(refit)
    ]
    level = f"({100 * refit.level:g}% CI)"
    if tests and [row[0] for row in tests] != list(refit.names):
        tables.append((["term", "df", "chi2", *p_labels], tests))
    if rows := ratio_rows(refit):
        tables.append((["feature", f"HR per unit {level}", f"HR per SD {level}", *p_labels], rows))
    if refit.drifts:
        cut = next(iter(refit.drifts.values())).cut
        header = ["HR per unit", f"up to time {cut:g} {level}", f"after it {level}"]
        drifts = refit.drifts.items()
        tables.append((header, [[name, *drift_texts(drift)] for name, drift in drifts]))
    return tables


def drift_texts(drift: Drift, step: float = 1) -> tuple[str, str]:
    """Word the ratios early and late. There is no late one once no carrier is left at risk."""
    early, late = (
        ratio_text(step * logs) if logs.isfinite().all() else "not estimable"
        for logs in (drift.early, drift.late)
    )
    return early, late


def _p_cells(refit: Refit, default: Any, usual: Any, ph: Any) -> list[Any]:
    """Leave out the usual p-values where they are the default ones."""
    return [default, usual, ph] if refit.bars else [default, ph]


def ratio_rows(refit: Refit) -> list[list[str]]:
    """Word each column's name, its ratios per unit and per SD, and its p-values."""
    logs = [log_interval(refit, per).T for per in ("unit", "sd")]
    p_values = torch.stack(
        _p_cells(refit, refit.p_values, refit.usual_p_values, refit.ph_p_values)
    ).T.tolist()
    logs[1][torch.tensor(refit.is_indicator, dtype=torch.bool, device="cpu")] = torch.nan
    return [
        [refit.names[at], *(ratio_text(per[at]) for per in logs), *map(p_text, p_values[at])]
        for at in with_ratios(refit)
    ]


def has_drift(refit: Refit) -> bool:
    """Whether a feature's test rejects proportional hazards, or that of all together does."""
    return bool(refit.drifts) or refit.global_ph_p_value < DRIFT_LEVEL


def ph_text(refit: Refit) -> str:
    """Word the tests of proportional hazards."""
    p_value = refit.global_ph_p_value
    text = f"Proportional hazards (PH), all features together: p = {p_text(p_value)}."
    if math.isnan(p_value):
        text = "Proportional hazards (PH): there are too few event times to test all features."
    if refit.drifts:
        return (
            f"{text} The effect of {listed([*refit.drifts])} seems to drift with time (PH p < "
            f"{DRIFT_LEVEL:g}). A single hazard ratio is then an average over follow-up, so it is "
            "also given before and after the median event time."
        )
    doubt = " Some effects drift with time, so their hazard ratios are averages over follow-up."
    return text + doubt * has_drift(refit)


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
