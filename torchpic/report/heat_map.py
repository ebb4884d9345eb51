"""A screen's table as one picture."""

import math
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure

from torchpic.data.naming import Naming
from torchpic.report import style

# Cells are named while each has room for its words.
_MOST_NAMED = (8, 60)
_CELL, _SMALL_CELL = (1.7, 0.52), (0.3, 0.2)
_LARGEST = 40
_LEAST_Q, _DARK = 1e-3, 5e-3
_FEATURES_SHOWN, _LONGEST_LINE = 2, 22
_CELL_TEXT: dict[str, Any] = {"ha": "center", "va": "center", "size": 7.5} | style.AS_TEXT


def write_heat_map(table: pd.DataFrame, path: Path) -> None:
    """Draw each study's endpoints, coloured by their q-values, with the strongest features."""
    cohorts = table["cohort"].fillna("") if "cohort" in table else ""
    named = table.assign(row=(table["study"] + " " + cohorts).str.strip())
    rows, columns = (list(named[key].dropna().unique()) for key in ("row", "outcome"))
    is_named = len(columns) <= _MOST_NAMED[0] and len(rows) <= _MOST_NAMED[1]
    width, height = _CELL if is_named else _SMALL_CELL
    size = np.clip([3.5 + width * len(columns), 1.4 + height * len(rows)], (6, 2.8), _LARGEST)
    q = np.full((len(rows), max(len(columns), 1)), np.nan)
    with mpl.style.context("default"):
        figure = Figure(figsize=tuple(size), layout="constrained")
        title = "Does any feature matter, and which are confirmed?"
        ax = style.prepared(figure.add_subplot(), title)
        for (row, column), cell in named.groupby(["row", "outcome"], sort=False):
            y, x = rows.index(row), columns.index(column)
            q[y, x] = cell["q_value"].iloc[0]
            if is_named:
                colour = "white" if q[y, x] < _DARK else style.INK
                ax.text(x, y, _words(cell), color=colour, **_CELL_TEXT)
        for row in named.loc[named["outcome"].isna(), "row"]:
            ax.text(0, rows.index(row), "skipped", **_CELL_TEXT)
        colours = LinearSegmentedColormap.from_list("q", [style.BLUE, "#f4f8fb"])
        mesh = ax.pcolormesh(
            np.arange(q.shape[1] + 1) - 0.5,
            np.arange(len(rows) + 1) - 0.5,
            q,
            cmap=colours.with_extremes(bad="#dcdfe3"),
            norm=LogNorm(_LEAST_Q, 1, clip=True),
            edgecolors="white",
        )
        labels, rotation = style.shortened(columns, _LONGEST_LINE), 0 if is_named else 90
        ax.set_xticks(range(len(columns)), labels, size=9, rotation=rotation, **style.AS_TEXT)
        style.name_rows(ax, rows)
        if is_named:
            ax.set_xlabel("A feature marked ? is selected, but only tentative.", size="small")
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
        bar = figure.colorbar(mesh, ax=ax, ticks=[1, 0.05, 0.01, _LEAST_Q], format="%g")
        bar.set_label("q-value; grey: not fitted")
        bar.minorticks_off()
        figure.savefig(path, dpi=150)


def _words(cell: pd.DataFrame) -> str:
    first = cell.iloc[0]
    if math.isnan(first["q_value"]):
        return str(first["status"]).replace("_", " ")
    selected = cell[cell["role"] == "selected"]
    is_confirmed = selected["confirmed"].astype(bool)
    order = np.lexsort((-selected["coef_std"].abs(), ~is_confirmed))[:_FEATURES_SHOWN]
    genes = selected.dropna(subset="gene")
    naming = Naming(types=dict(zip(genes["feature"], genes["type"], strict=True)))
    names = style.shortened(naming.terms(selected["feature"].iloc[order]), _LONGEST_LINE)
    names = [
        name + " ?" * (not is_confirmed.iloc[at]) for name, at in zip(names, order, strict=True)
    ]
    more = f", {len(selected) - len(names)} more" if len(selected) > len(names) else ""
    return "\n".join([*names, f"q = {first['q_value']:.2g}{more}"])
