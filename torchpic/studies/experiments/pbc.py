"""Every method on all of PBC: the coefficient table and the survival curves."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchpic.data import load_cohort
from torchpic.fitting.batch import fit_batch
from torchpic.inputs.outcomes import Outcomes
from torchpic.report import plot_baseline, plot_feature_survival, style
from torchpic.results.result import PICResult
from torchpic.studies.experiments import published
from torchpic.studies.output import StudyResult, as_text, panels
from torchpic.studies.runner import DataSet, Runner
from torchpic.studies.settings import LABELS, PBCSettings, options_of

_DAYS_A_YEAR = 365.25
_PANELS_A_ROW = 4


def run(settings: PBCSettings, runner: Runner) -> StudyResult:
    cohort = load_cohort("pbc")
    x, years = cohort.features, cohort.time / _DAYS_A_YEAR
    (mle,) = fit_batch(x, cohort.event, years, lam=0)
    (scad,) = fit_batch(x, cohort.event, years, **options_of("pic-scad", settings))
    data = DataSet(x.to_numpy(), Outcomes.check(cohort.event, years), settings["seed"])

    table = pd.DataFrame({"feature": mle.names, "mle": mle.coef_std.numpy()})
    with runner.working(1):
        for method in settings["methods"]:
            (row,) = runner.select(method, [data], "pbc")
            table[method] = pd.Series(row["coef_std"], row["selected"], dtype=float)
    text = as_text(table.rename(columns={"mle": "MLE"} | LABELS), 3, missing="")
    gaps = []
    for method in table.columns[1:].intersection(list(published.PBC)):
        table[f"published_{method}"] = paper = table["feature"].map(published.PBC[method])
        gap = (table[method].fillna(0) - paper.fillna(0)).abs().max()
        gaps.append(f"{LABELS.get(method, 'MLE')} {gap:.4f}")
    text += (
        "\n\nCoefficients per standard deviation; a blank is not selected."
        f"\nLargest difference from the paper: {', '.join(gaps)}."
    )
    return StudyResult({"table": table}, _figure(scad, mle, x), text)


def _figure(scad: PICResult, mle: PICResult, x: pd.DataFrame) -> Figure:
    count = 2 + len(scad.selected)
    rows = math.ceil(count / _PANELS_A_ROW)
    figure, _ = panels(rows, _PANELS_A_ROW, (11, 2.7 * rows))
    for spare in figure.axes[count:]:
        spare.remove()
    axes = figure.axes
    for ax, kind in zip(axes, ("hazard", "survival"), strict=False):
        for model, label, color in ((mle, "MLE", style.ORANGE), (scad, "PIC-SCAD", style.BLUE)):
            plot_baseline(model, ax=ax, kind=kind).lines[-1].set(color=color, label=label)
        # The first curve fixed the top of the axis.
        ax.set_ylim(0, 1.02 * max(np.max(line.get_ydata()) for line in ax.lines))
        ax.legend(frameon=False, fontsize="small")
    for ax, name in zip(axes[2:], scad.selected_names, strict=True):
        plot_feature_survival(scad, x, name, ax=ax)
    for ax in axes:
        ax.set_xlabel("Years")
    return figure
