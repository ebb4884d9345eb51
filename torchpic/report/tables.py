"""The rows of the page's tables, as text."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchpic.messages import counted
from torchpic.report.curves import strongest
from torchpic.results.associations import association_columns
from torchpic.results.result import PICResult
from torchpic.results.summary import coefficient_columns, near_misses
from torchpic.results.text import p_text

_MOST_ASSOCIATIONS = 10


class Associated(NamedTuple):
    """How many features have a p-value, how many have q ≤ 0.1, and the rows of the strongest."""

    tested: int
    found: int
    rows: list[list[str]]


def coefficients(result: PICResult) -> list[list[str]]:
    """Return the rows of the model's features, and of the near misses if none was selected."""
    positions = [*result.unpenalized, *near_misses(result)]
    if result.selected:
        positions = [*strongest(result), *result.unpenalized]
    columns, rows = coefficient_columns(result, positions), []
    for at, role in enumerate(columns["role"]):
        sizes = f"{columns['coef_std'][at]:.3f}", f"{columns['coef'][at]:.4g}".replace("nan", "-")
        test = f"{columns['score'][at]:.4f}", p_text(columns["marginal_p_value"][at])
        if role == "unpenalized":
            role, test = "unpenalised", ("-", "-")
        rows.append([columns["feature"][at], role, *sizes, *test])
    return rows


def by_study(table: pd.DataFrame) -> list[list[str]]:
    """Return a row for each finding: what its ratio is per, that in each study, and their test."""
    rows, shown = [], ["hr", "hr_lower", "hr_upper", "carriers"]
    for feature, studies in table.groupby("feature", sort=False):
        cells = [
            ("-" if np.isnan(ratio) else f"{ratio:.3g} ({lower:.3g}, {upper:.3g})")
            + ("" if pd.isna(carriers) else f"; {counted(int(carriers), 'carrier')}")
            for ratio, lower, upper, carriers in studies[shown].itertuples(index=False)
        ]
        first = studies.iloc[0]
        rows.append([str(feature), first["per"], *cells, p_text(first["heterogeneity_p_value"])])
    return rows


def associations(result: PICResult) -> Associated:
    """Count the marginal associations, and word the strongest."""
    columns, _ = association_columns(result)
    tested = int(np.count_nonzero(~np.isnan(columns["p_value"])))
    order = np.lexsort((-np.abs(columns["z"]), columns["p_value"]))
    rows = [
        [result.names[at], f"{columns['z'][at]:+.2f}".replace("+nan", "-")]
        + [p_text(columns[name][at]) for name in ("p_value", "q_value", "p_adjusted")]
        for at in order[: min(tested, _MOST_ASSOCIATIONS)]
    ]
    return Associated(tested, int(np.count_nonzero(columns["q_value"] <= 0.1)), rows)
