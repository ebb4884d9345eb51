"""The root makes the null statistic free of the censoring level; it nears its limit slowly."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

from torchpic.core import likelihood
from torchpic.core.risksets import RiskSets
from torchpic.data.simulation import simulate
from torchpic.fitting.cache import digest
from torchpic.fitting.thresholds import null_statistics
from torchpic.inputs.outcomes import Outcomes
from torchpic.options.checks import bad_option
from torchpic.studies.baselines.selection import Floats
from torchpic.studies.output import StudyResult, as_text, panels
from torchpic.studies.runner import DataSet, Row, Runner, derived_seed, fit_each
from torchpic.studies.settings import PivotalitySettings, of_the_fit


def run(settings: PivotalitySettings, runner: Runner) -> StudyResult:
    shares, sizes = sorted(settings["censoring"]), sorted(settings["limit_n"])
    shared = {k: v for k, v in settings.items() if k not in ("censoring", "limit_n")}

    def for_each(group: str, values: list[Any], work: Callable[..., Row]) -> dict[Any, Row]:
        tasks = [(digest(shared, v), settings["runs"], partial(work, settings, v)) for v in values]
        return dict(zip(values, runner.finish(group, tasks), strict=True))

    with runner.working(settings["runs"] * (len(shares) + len(sizes))):
        levels, limits = for_each("censoring", shares, _level), for_each("limit", sizes, _limit)
    runs = pd.concat(pd.DataFrame({"censoring": share} | level) for share, level in levels.items())
    table, limit = _level_table(runs, settings["alpha"]), _limit_table(limits, settings)
    text = (
        f"{settings['runs']:,} null data sets a row, n = {settings['n']}, p = {settings['p']}. "
        f"Quantiles are at {1 - settings['alpha']:g}.\n{as_text(table, 4)}\n\n"
        f"The pivotal level and its large-n limit, times 2 sqrt(n log n)\n{as_text(limit, 3)}"
    )
    tables = {"table": table, "limit": limit, "runs": runs.reset_index(drop=True)}
    return StudyResult(tables, _figure(runs, limits, limit), text)


def _features(settings: PivotalitySettings, n: int) -> Floats:
    return simulate(n, settings["p"], seed=derived_seed(settings["seed"], n, settings["p"])).x


def _level(settings: PivotalitySettings, share: float) -> Row:
    """Fit noise at one censoring level."""
    seed = derived_seed(settings["seed"], round(share * 1e6))
    x = _features(settings, settings["n"])
    data = simulate(x=x, censoring=share, n_outcomes=settings["runs"], seed=seed)
    # PIC needs two events, and two data sets make a density.
    enough = data.event.sum(axis=1) >= 2
    if enough.sum() < 2:
        raise bad_option("censoring", share, f", which leaves no events among {len(x)}; lower it.")
    event, time = data.event[enough], data.time[enough]
    outcomes = map(Outcomes.check, event, time)
    options = {"null": "pivotal"} | of_the_fit(settings)
    fits = fit_each([DataSet(x, simulated, seed) for simulated in outcomes], options)
    risk = RiskSets.build(torch.from_numpy(event), torch.from_numpy(time))
    at_zero = likelihood.evaluate(risk, torch.zeros(time.shape, dtype=torch.float64))
    gradient = risk.unsort(likelihood.residuals(risk, at_zero)) @ torch.from_numpy(x) / len(x)
    return {
        "censored": (1 - event.mean(axis=1)).tolist(),
        "gradient": gradient.abs().amax(dim=-1).tolist(),
        "zero_threshold": [fit.zero_threshold for fit in fits],
        "lam": [fit.lam for fit in fits],
        "size": [len(fit.selected) for fit in fits],
    }


def _limit(settings: PivotalitySettings, n: int) -> Row:
    """Draw the pivotal null and its limit, on the scale where the limit is free of n."""
    x, scale = _features(settings, n), 2 * math.sqrt(n * math.log(n))
    draw = partial(null_statistics, x, n_draws=settings["runs"], seed=settings["seed"])
    return {null: (scale * draw(null=null)).tolist() for null in ("pivotal", "gaussian")}


def _level_table(runs: pd.DataFrame, alpha: float) -> pd.DataFrame:
    summary = runs.groupby("censoring").agg(
        runs=("size", "count"),
        censored=("censored", "mean"),
        gradient_quantile=("gradient", lambda values: values.quantile(1 - alpha)),
        zero_threshold_quantile=("zero_threshold", lambda values: values.quantile(1 - alpha)),
        lam=("lam", "mean"),
        false_selection=("size", lambda sizes: (sizes > 0).mean()),
    )
    return summary.reset_index()


def _limit_table(limits: Mapping[int, Row], settings: PivotalitySettings) -> pd.DataFrame:
    rows = []
    for n, both in limits.items():
        row = {null: np.quantile(draws, 1 - settings["alpha"]) for null, draws in both.items()}
        row["ratio"] = row["pivotal"] / row["gaussian"]
        row["ratio_of_means"] = np.mean(both["pivotal"]) / np.mean(both["gaussian"])
        rows.append({"n": n} | row)
    return pd.DataFrame(rows)


def _figure(runs: pd.DataFrame, limits: Mapping[int, Row], ratios: pd.DataFrame) -> Figure:
    figure, ((plain, rooted), (limit, gap)) = panels(2, 2, (9, 6))
    levels = runs.groupby("censoring")
    for color, (share, level) in zip(_colors(len(levels)), levels, strict=True):
        for ax, column in ((plain, "gradient"), (rooted, "zero_threshold")):
            _density(ax, level[column].to_numpy(), color=color, label=f"{share:.0%} censored")
    rooted.axvline(runs["lam"].mean(), color="black", linestyle=":", label="PIC's level")
    for color, (n, both) in zip(_colors(len(limits)), limits.items(), strict=True):
        _density(limit, np.array(both["pivotal"]), color=color, label=f"n = {n:,}")
    gaussian = np.array(limits[max(limits)]["gaussian"])
    _density(limit, gaussian, color="black", linestyle="--", label="Gaussian limit")
    gap.plot(ratios["n"], ratios["ratio"], "o-", label="Penalty level")
    gap.plot(ratios["n"], ratios["ratio_of_means"], "s-", label="Mean")
    gap.axhline(1, color="black", linestyle="--")

    plain.set(title="Without the root", xlabel=r"$\|\nabla\ell(0)\|_\infty$", ylabel="Density")
    rooted.set(title="With the root", xlabel=r"$\lambda_0$")
    limit.set(title="As n grows", xlabel=r"$2\sqrt{n \log n}\;\Lambda$", ylabel="Density")
    gap.set(title="Ratio to the Gaussian limit", xlabel="n", xscale="log")
    for ax in figure.axes:
        ax.legend(frameon=False, fontsize="small", loc="upper right")
    return figure


def _colors(count: int) -> Floats:
    return np.asarray(colormaps["viridis"](np.linspace(0, 0.85, count)))


def _density(ax: Axes, values: Floats, **style: Any) -> None:
    """Draw a Gaussian kernel estimate, with Silverman's bandwidth."""
    width = 0.9 * values.std() * len(values) ** -0.2
    grid = np.linspace(values.min() - 2 * width, values.max() + 2 * width, 200)
    ax.plot(grid, gaussian_kde(values, width / values.std(ddof=1))(grid), **style)
