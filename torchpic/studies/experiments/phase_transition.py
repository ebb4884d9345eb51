"""How support recovery breaks down as the number of true features grows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchpic.data.simulation import simulate
from torchpic.inputs.outcomes import Outcomes
from torchpic.metrics import support_metrics
from torchpic.studies.baselines.selection import UNFITTED, UNSETTLED
from torchpic.studies.output import STYLES, StudyResult, as_text, new_figure
from torchpic.studies.runner import DataSet, Runner, derived_seed
from torchpic.studies.settings import LABELS, PhaseTransitionSettings

_MEASURES = {
    "exact_recovery": "Exact recovery",
    "true_positive_rate": "True positive rate",
    "false_discovery_rate": "False discovery rate",
}


def run(settings: PhaseTransitionSettings, runner: Runner) -> StudyResult:
    cells = [
        (regime["n"], regime["p"], s) for regime in settings["regimes"] for s in sorted(regime["s"])
    ]
    with runner.working(
        len(cells) * len(settings["methods"]) * settings["runs"], settings["methods"]
    ):
        runs = pd.DataFrame([row for cell in cells for row in _run_cell(*cell, settings, runner)])
    table = _summarise(runs)
    text = _text(table, settings)
    return StudyResult({"table": table, "runs": runs}, _figure(table, settings), text)


def _run_cell(
    n: int, p: int, s: int, settings: PhaseTransitionSettings, runner: Runner
) -> Iterator[dict[str, Any]]:
    x = simulate(
        n, p, correlation=settings["correlation"], seed=derived_seed(settings["seed"], n, p)
    ).x
    truth = simulate(
        x=x,
        s=s,
        sizes=settings["sizes"],
        censoring=settings["censoring"],
        n_outcomes=settings["runs"],
        seed=derived_seed(settings["seed"], n, p, s),
    )
    data_sets = [
        DataSet(
            x,
            Outcomes.check(truth.event[run], truth.time[run]),
            derived_seed(settings["seed"], n, p, s, run),
        )
        for run in range(settings["runs"])
    ]
    for method in settings["methods"]:
        selections, seconds = runner.select(method, data_sets, settings, f"{n} x {p}, s = {s}")
        for run, selection in enumerate(selections):
            row = {"n": n, "p": p, "s": s, "method": method, "run": run, "status": selection.status}
            measures = dict.fromkeys(["size", *_MEASURES], np.nan)
            if selection.status not in UNFITTED:
                found = support_metrics(selection.selected, truth.support[run].tolist())
                measures = {name: float(getattr(found, name)) for name in _MEASURES}
                measures = {"size": len(selection.selected)} | measures
                if s == 0:
                    measures["true_positive_rate"] = np.nan
            yield row | measures | {"cpu_seconds": seconds[run]}


def _summarise(runs: pd.DataFrame) -> pd.DataFrame:
    columns: dict[str, Any] = {"runs": ("size", "count"), "mean_size": ("size", "mean")}
    for name in _MEASURES:
        columns |= {name: (name, "mean"), f"{name}_se": (name, "sem")}
    columns |= {"unsettled": ("unsettled", "sum"), "cpu_seconds": ("cpu_seconds", "sum")}
    flagged = runs.assign(unsettled=runs["status"].isin(UNSETTLED))
    summary: pd.DataFrame = flagged.groupby(["n", "p", "s", "method"], sort=False).agg(**columns)
    return summary.reset_index()


def _text(table: pd.DataFrame, settings: PhaseTransitionSettings) -> str:
    blocks = []
    for name, title in _MEASURES.items():
        wide = table.pivot(index=["n", "p", "s"], columns="method", values=name)[
            settings["methods"]
        ]
        wide = wide.rename(columns=LABELS).rename_axis(columns=None).reset_index()
        blocks.append(f"{title}\n{as_text(wide)}")
    notes = [f"Means over {settings['runs']:,} runs; table.csv has their standard errors."]
    if "cox-bh" in settings["methods"]:
        notes.append("Cox+BH counts only the runs in which events outnumber features.")
    for method, part in table.groupby("method", sort=False):
        if unsettled := part["unsettled"].sum():
            notes.append(
                f"{LABELS[str(method)]}: {unsettled:,} of {part['runs'].sum():,} fits separated "
                "or ran out of iterations; their selections count as they stood."
            )
    return "\n\n".join([*blocks, "\n".join(notes)])


def _figure(table: pd.DataFrame, settings: PhaseTransitionSettings) -> Figure:
    figure = new_figure(10.5, 0.5 + 2.9 * len(settings["regimes"]))
    grid = figure.subplots(len(settings["regimes"]), 3, sharey=True, sharex="row", squeeze=False)
    handles = {}
    for axes, regime in zip(grid, settings["regimes"], strict=True):
        fitted = table[
            (table["n"] == regime["n"]) & (table["p"] == regime["p"]) & (table["runs"] > 0)
        ]
        for ax, (name, title) in zip(axes, _MEASURES.items(), strict=True):
            for method, part in fitted.groupby("method", sort=False):
                color, marker = STYLES[str(method)]
                mean, reach = part[name], 1.96 * part[f"{name}_se"]
                ax.fill_between(
                    part["s"], mean - reach, mean + reach, color=color, alpha=0.15, lw=0
                )
                (handles[LABELS[str(method)]],) = ax.plot(
                    part["s"], mean, color=color, marker=marker, markersize=4
                )
            ax.set(title=title, xlabel="True features, s", ylim=(-0.03, 1.03))
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
            ax.spines[["top", "right"]].set_visible(False)
        axes[0].set_ylabel(f"n = {regime['n']}, p = {regime['p']}")
    if handles:
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=6, frameon=False)
    return figure
