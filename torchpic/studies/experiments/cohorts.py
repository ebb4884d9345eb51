"""Model size and held-out concordance of every method, on the paper's cohorts or on any other."""

import json
import textwrap
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchpic.data import Cohort, Encoder, load_cohort
from torchpic.inputs.features import check_features
from torchpic.messages import Note, option, warn
from torchpic.studies.baselines.selection import check_independent
from torchpic.studies.experiments import published
from torchpic.studies.experiments.splits import check_splittable, run_splits
from torchpic.studies.output import StudyResult, as_text, panels
from torchpic.studies.runner import UNSETTLED, Row, Runner, quietly
from torchpic.studies.settings import LABELS, METHODS, CohortsSettings, SplitSettings

TABLES = ("table", "selected", "runs")
_OF_A_RUN = ("split", "status", "size", "c_index", "refit_status", "cpu_seconds", "selected")
_HEADINGS = {
    "median_size": "size",
    "median_c": "C",
    "empty_share": "empty",
    "median_c_nonempty": "C if not empty",
    "published_size": "paper's size",
    "published_c": "paper's C",
}


def run(settings: CohortsSettings, runner: Runner) -> StudyResult:
    return compare_on(settings["cohorts"], load_cohort, published.COHORTS, settings, runner)


def compare_on(
    names: Sequence[str],
    read: Callable[[str], Cohort],
    paper: Mapping[str, Mapping[str, tuple[float, float]]],
    settings: SplitSettings,
    runner: Runner,
) -> StudyResult:
    cohorts, doubts, rows = {}, list[Note](), list[Row]()
    for name in names:
        cohort = read(name)
        with quietly():  # Each doubt is given once, below, with the cohort's name.
            raw, outcomes = cohort.features, check_splittable(cohort, settings["test_share"])
            # Leaks and repeated rows flatter every method. The paper's own cohorts pass unchecked.
            if name not in paper:
                x = check_features(Encoder.fit(raw).transform(raw))
                found = check_independent(x, outcomes, settings["vouch"])
                doubts += [note.after(f"{name}: ", cohort=name) for note in found]
        cohorts[name] = raw, outcomes
    for note in doubts:
        warn(note)
    with runner.working(len(cohorts) * settings["splits"]):
        for name, (raw, outcomes) in cohorts.items():
            rows += run_splits(name, raw, outcomes, settings, runner)
    runs = pd.DataFrame(rows, columns=["cohort", "method", *_OF_A_RUN])
    table = _summarise(runs)
    if paper:
        pairs = zip(table["cohort"], table["method"], strict=True)
        figures = [paper.get(name, {}).get(method, (np.nan, np.nan)) for name, method in pairs]
        table[["published_size", "published_c"]] = figures
    listed = runs.assign(selected=[json.dumps(s, ensure_ascii=False) for s in runs["selected"]])
    tables = dict(zip(TABLES, (table, _feature_shares(runs, table), listed), strict=True))
    return StudyResult(tables, _figure(runs, settings), _text(table, settings, doubts))


def _summarise(runs: pd.DataFrame) -> pd.DataFrame:
    marked = runs.assign(
        empty=(runs["size"] == 0).astype(float).where(runs["size"].notna()),
        c_nonempty=runs["c_index"].where(runs["size"] > 0),
        unsettled=runs["status"].isin(UNSETTLED) | runs["refit_status"].isin(UNSETTLED),
    )
    summary = marked.groupby(["cohort", "method"], sort=False).agg(
        splits=("size", "count"),
        median_size=("size", "median"),
        median_c=("c_index", "median"),
        c_lower_quartile=("c_index", lambda c: c.quantile(0.25)),
        c_upper_quartile=("c_index", lambda c: c.quantile(0.75)),
        empty_share=("empty", "mean"),
        median_c_nonempty=("c_nonempty", "median"),
        unsettled=("unsettled", "sum"),
        cpu_seconds=("cpu_seconds", "sum"),
    )
    return summary.reset_index()


def _feature_shares(runs: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """List the share of splits in which each method chose each feature, the commonest first."""
    keys = ["cohort", "method"]
    chosen = runs.explode("selected").rename(columns={"selected": "feature"})
    counts = chosen.groupby([*keys, "feature"]).size().rename("count").reset_index()
    shares = table[[*keys, "splits"]].merge(counts.sort_values("count", ascending=False), on=keys)
    return shares.assign(share=shares["count"] / shares["splits"])[[*keys, "feature", "share"]]


def _text(table: pd.DataFrame, settings: SplitSettings, doubts: list[Note]) -> str:
    shown = table.assign(method=table["method"].map(LABELS))
    for column, digits in (("median_size", "g"), ("published_size", "g"), ("published_c", ".2f")):
        if column in shown:
            shown[column] = [f"{v:{digits}}" if v == v else "-" for v in shown[column]]
    shown = shown.filter(["cohort", "method", *_HEADINGS]).rename(columns=_HEADINGS)
    notes = [
        f"Medians over {settings['splits']:,} splits. C is Harrell's, on the "
        f"{settings['test_share']:.0%} of subjects held out; an empty model counts as 0.5. Every "
        "method predicts with the same refit, which is Firth's where the plain estimate is "
        "infinite or crowded."
    ]
    if settings["null"] == "pivotal" and not all(METHODS[m].baseline for m in settings["methods"]):
        notes.append(
            "PIC used the paper's pivotal null, which can be too lax for rare or skewed "
            f"features; {option('model.null', 'permutation')} is a fit's default."
        )
    for row in table.to_dict("records"):
        where = f"{row['cohort']}, {LABELS[row['method']]}"
        if left_out := settings["splits"] - row["splits"]:
            why = "events do not outnumber features" if row["method"] == "cox-bh" else "no fit"
            notes.append(f"{where}: {left_out} of the splits left out ({why}).")
        if row["unsettled"]:
            notes.append(
                f"{where}: in {row['unsettled']} of the splits the method's fit separated, or it "
                "or the refit ran out of iterations. Those selections are scored as they stood."
            )
    return "\n".join(
        [as_text(shown, 3), "", *(textwrap.fill(note, 100) for note in (*notes, *doubts))]
    )


def _figure(runs: pd.DataFrame, settings: SplitSettings) -> Figure:
    names, methods = runs["cohort"].unique(), settings["methods"]
    height = 0.6 + len(names) * (0.65 + 0.21 * len(methods))
    figure, grid = panels(len(names), 2, (9, height), sharey=True)
    for axes, name in zip(grid, names, strict=True):
        for ax, column in zip(axes, ("size", "c_index"), strict=True):
            for place, method in enumerate(methods):
                rows = (runs["cohort"] == name) & (runs["method"] == method)
                values = runs.loc[rows, column].dropna()
                if values.empty:
                    where = ax.get_yaxis_transform()
                    ax.text(0.02, place, "not applicable", va="center", c="0.4", transform=where)
                    continue
                ax.boxplot(
                    values,
                    positions=[place],
                    orientation="horizontal",
                    widths=0.65,
                    patch_artist=True,
                    boxprops={"facecolor": METHODS[method].colour},
                    medianprops={"color": "black", "linewidth": 2},
                    flierprops={"markersize": 2.5},
                    manage_ticks=False,
                )
            ax.set_yticks(range(len(methods)), [LABELS[method] for method in methods])
            ax.set_ylim(len(methods) - 0.4, -0.6)
        axes[0].set_title(textwrap.shorten(name, 50), loc="left", parse_math=False, weight="bold")
        axes[0].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    grid[-1, 0].set_xlabel("Features selected")
    grid[-1, 1].set_xlabel("Held-out Harrell's C")
    return figure
