"""How support recovery breaks down as the number of true features grows."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchpic.data.simulation import simulate
from torchpic.inputs.outcomes import Outcomes
from torchpic.metrics import support_metrics
from torchpic.studies.output import StudyResult, as_text, panels
from torchpic.studies.runner import UNFITTED, UNSETTLED, DataSet, Row, Runner, derived_seed
from torchpic.studies.settings import LABELS, METHODS, PhaseTransitionSettings

_MEASURES = {
    "exact_recovery": "Exact recovery",
    "true_positive_rate": "True positive rate",
    "false_discovery_rate": "False discovery rate",
}


def run(settings: PhaseTransitionSettings, runner: Runner) -> StudyResult:
    cells = [(r["n"], r["p"], s) for r in settings["regimes"] for s in sorted(r["s"])]
    with runner.working(len(cells) * settings["runs"]):
        rows = [row for cell in cells for row in _run_cell(*cell, settings, runner)]
    columns = ["n", "p", "s", "method", "run", "status", "size", *_MEASURES, "cpu_seconds"]
    runs = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(_MEASURES, float))
    runs["true_positive_rate"] = runs["true_positive_rate"].where(runs["s"] > 0)
    table = _summarise(runs)
    text = _text(table, settings)
    return StudyResult({"table": table, "runs": runs}, _figure(table, settings), text)


def _run_cell(
    n: int, p: int, s: int, settings: PhaseTransitionSettings, runner: Runner
) -> Iterator[Row]:
    seed = partial(derived_seed, settings["seed"], n, p)
    x = simulate(n, p, correlation=settings["correlation"], seed=seed()).x
    effects: Row = {"sizes": settings["sizes"], "censoring": settings["censoring"]}
    truth = simulate(x=x, s=s, n_outcomes=settings["runs"], seed=seed(s), **effects)
    outcomes = map(Outcomes.check, truth.event, truth.time)
    data_sets = [DataSet(x, simulated, seed(s, run)) for run, simulated in enumerate(outcomes)]
    for method in settings["methods"]:
        for run, row in enumerate(runner.select(method, data_sets, f"{n} x {p}, s = {s}")):
            if row["status"] not in UNFITTED:
                row |= vars(support_metrics(row["selected"], truth.support[run]))
            yield row | {"n": n, "p": p, "s": s, "run": run}


def _summarise(runs: pd.DataFrame) -> pd.DataFrame:
    columns: Row = {"runs": ("size", "count"), "mean_size": ("size", "mean")}
    for name in _MEASURES:
        columns |= {name: (name, "mean"), f"{name}_se": (name, "sem")}
    columns |= {"unsettled": ("unsettled", "sum"), "cpu_seconds": ("cpu_seconds", "sum")}
    flagged = runs.assign(unsettled=runs["status"].isin(UNSETTLED))
    summary = flagged.groupby(["n", "p", "s", "method"], sort=False).agg(**columns)
    return pd.DataFrame(summary).reset_index()


def _text(table: pd.DataFrame, settings: PhaseTransitionSettings) -> str:
    blocks = []
    for name, title in _MEASURES.items():
        wide = table.pivot(index=["n", "p", "s"], columns="method", values=name)
        wide = wide.filter(settings["methods"]).rename(columns=LABELS).rename_axis(columns=None)
        blocks.append(f"{title}\n{as_text(wide.reset_index())}")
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
    regimes, handles = settings["regimes"], {}
    size = 10.5, 0.5 + 2.9 * len(regimes)
    figure, grid = panels(len(regimes), len(_MEASURES), size, sharey=True, sharex="row")
    for axes, regime in zip(grid, regimes, strict=True):
        fitted = table.query("n == {n} and p == {p} and runs > 0".format_map(regime))
        for ax, (name, title) in zip(axes, _MEASURES.items(), strict=True):
            for method, part in fitted.groupby("method", sort=False):
                label, color, marker, *_ = METHODS[str(method)]
                s, mean, reach = part["s"], part[name], 1.96 * part[f"{name}_se"]
                ax.fill_between(s, mean - reach, mean + reach, color=color, alpha=0.15, lw=0)
                (handles[label],) = ax.plot(s, mean, color=color, marker=marker, markersize=4)
            ax.set(title=title, xlabel="True features, s", ylim=(-0.03, 1.03))
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes[0].set_ylabel(f"n = {regime['n']}, p = {regime['p']}")
    if handles:
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=6, frameon=False)
    return figure
