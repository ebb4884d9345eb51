"""How often the refit's 95% intervals cover the truth, among the terms that were selected.

python -m benchmarks.intervals [--runs 300] [--seed 1] [part of a row's name ...]
"""

import argparse
import functools
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

import torchpic
from benchmarks.designs import DESIGNS, Study, gaussian
from torchpic.data import simulate
from torchpic.inference.hazard_ratios import log_contrast, log_interval, roles

# Noise is selected in one run of twenty.
NOISE_RUNS = 20
COPIES = 20
BAND_POINTS = torch.tensor([0, -1.5, -0.75, 0.75, 1.5], dtype=torch.float64)


def noise(design, factor=NOISE_RUNS):
    """Return a design without its signal: each run's outcomes go to other subjects."""

    def shuffled(runs, seed):
        study, random = design(factor * runs, seed), np.random.default_rng([seed, 2])
        order = random.random(study.time.shape).argsort()
        event, time = (np.take_along_axis(v, order, -1) for v in (study.event, study.time))
        return replace(study, event=event, time=time, coef=0 * study.coef)

    return shuffled


def faint_curve(runs, seed) -> Study:
    """Of ten features' lines and curves, the first has the log-hazard 0.2 x²."""
    study, random = gaussian(300, 10, 0, (1, 1), runs, seed), np.random.default_rng([seed, 2])
    death, leaving = random.exponential(size=(2, runs, 300))
    death, leaving = death / np.exp(0.2 * study.x[:, 0] ** 2), 2 * leaving
    outcomes = {"event": death <= leaving, "time": np.minimum(death, leaving)}
    return replace(study, **outcomes, options={"smooth": True})


def ratios(refit: torchpic.Refit, study: Study, run: int):
    """Return the truth, and the default and usual limits, of the selected columns and products."""
    true = {f"x{at}": study.coef[run, at] for at in refit.selection.used} | {"x1 × x2": 0.4}
    shown = [
        at
        for at, (name, role) in enumerate(zip(refit.names, roles(refit), strict=True))
        if role == "selected" and "(curve)" not in name
    ]
    truth = np.array([true.get(refit.names[at], 0.0) for at in shown])
    return truth, *(log_interval(refit, "unit", usual)[1:, shown] for usual in (False, True))


def model_ratios(refit: torchpic.Refit, study: Study, run: int):
    """Return the same, where the truth is the selected model's own fit to many more outcomes."""
    random, x = (
        np.random.default_rng([run, 3]),
        np.tile(study.x[:, refit.selection.used], (COPIES, 1)),
    )
    death, leaving = random.exponential(size=(2, len(x)))
    death /= np.tile(np.exp(study.x @ study.coef[run]), COPIES)
    leaving *= np.quantile(death / leaving, study.event.mean())
    large = torchpic.fit(x, death <= leaving, np.minimum(death, leaving), lam=0, check_data=False)
    return large.coef.numpy(), *ratios(refit, study, run)[1:]


def bands(size: float, refit: torchpic.Refit, study: Study, run: int):
    """Return the same at four points of each selected curve, where the first is size × x²."""
    result, found = refit.selection, []
    for term in result.bent:
        values = result.center[result.used].repeat(len(BAND_POINTS), 1)
        values[:, result.used.index(term.features[0])] = BAND_POINTS
        both = (log_contrast(r, values[1:], values[:1]) for r in (refit, replace(refit, bars={})))
        truth = size * (term.features == [0]) * BAND_POINTS[1:] ** 2
        found.append(torch.cat([truth[None], *(limits[1:] for limits in both)]))
    joined = torch.cat([BAND_POINTS.new_empty(5, 0), *found], dim=1)
    return joined[0].numpy(), joined[1:3], joined[3:]


def rows() -> Iterator[tuple]:
    """Yield each row's name, design, options of the fit, and what is to be covered."""
    one_faint = functools.partial(gaussian, 500, 100, 1, (0.15, 0.3))
    small = functools.partial(gaussian, 100, 50, 1, (0.1, 0.1))
    yield "Noise, 100 × 50", noise(small), {}, ratios
    yield "Noise, mutations of 3%", noise(DESIGNS["Mutations of 3%"], 50), {}, ratios
    yield "Noise, 100 × 50, fdr=0.1", noise(small), {"fdr": 0.1}, ratios
    yield "500 × 100, s = 1, faint", one_faint, {}, ratios
    yield (
        "300 × 2,000, s = 3, faint",
        functools.partial(gaussian, 300, 2000, 3, (0.2, 0.4)),
        {},
        ratios,
    )
    for name, design in DESIGNS.items():
        yield name, design, {}, ratios
        if "decoys" in name:
            yield f"{name}, against the selected model", design, {}, model_ratios
    yield "Bands of a faint curve", faint_curve, {}, functools.partial(bands, 0.2)
    yield (
        "Bands, noise, alpha=0.5",
        noise(faint_curve, 2),
        {"alpha": 0.5},
        functools.partial(bands, 0.0),
    )
    weak = "200 × 500, s = 4, weak"
    yield f"{weak}, lasso", DESIGNS[weak], {"penalty": "lasso"}, ratios
    yield f"{weak}, lam=0.04", DESIGNS[weak], {"lam": 0.04}, ratios
    yield f"{weak}, refine", DESIGNS[weak], {"refine": True}, ratios
    for name in list(DESIGNS)[:4]:
        yield f"{name}, fdr=0.1", DESIGNS[name], {"fdr": 0.1}, ratios


def refits(study: Study, options: dict) -> Iterator[tuple[int, torchpic.Refit]]:
    draws = {} if "lam" in options else {"n_draws": 199}
    for run, result in enumerate(study.fit(**draws, **options)):
        if result.selected:
            yield run, torchpic.refit(result, **study.data_of(run))


def summarise(found: list[tuple]) -> str:
    truth, default, usual = (np.concatenate(part, axis=-1) for part in zip(*found, strict=True))
    covered = [((lower <= truth) & (truth <= upper)).mean() for lower, upper in (usual, default)]
    width = np.nanmedian(np.ptp(default, axis=0) / np.ptp(usual, axis=0))
    excludes = (default[0] * default[1] > 0)[truth != 0]
    power = f"{excludes.mean():.2f}" if len(excludes) else ""
    return f"{len(truth):,} | {covered[0]:.3f} | {covered[1]:.3f} | {width:.2f} | {power}"


def split(seed: int) -> dict[str, list[bool]]:
    """One faint signal among 100 features, selected and refitted on different halves."""
    drawn = simulate(500, 100, 1, sizes=(0.15, 0.3), seed=seed)
    refit = torchpic.split_refit(drawn.x, drawn.event, drawn.time, n_draws=199, seed=seed)
    return {"split: covered": covered(refit, drawn.coef)}


def weighted(seed: int, n: int) -> dict[str, list[bool]]:
    """Every event, and a quarter of the censored subjects at weight 4."""
    drawn = simulate(n, 3, 3, sizes=(0.3, 0.6), censoring=0.8, seed=seed)
    sampled = np.random.default_rng([seed, 1]).random(n) < 0.25
    data, weight = (drawn.x, drawn.event, drawn.time), np.where(drawn.event, 1, 4 * sampled)
    refit = torchpic.refit(torchpic.fit(*data, weight=weight, lam=0), *data, weight=weight)
    return {
        f"weighted, cohort of {n}: covered": covered(refit, drawn.coef),
        f"weighted, cohort of {n}: PH rejected at 0.05": [refit.global_ph_p_value < 0.05],
    }


def of_terms(seed: int) -> dict[str, list[bool]]:
    """Every term is kept. Two straight effects matter, and no curve, pair or category does."""
    random = np.random.default_rng([seed, 2])
    x = np.c_[random.normal(size=(300, 2)), np.eye(4)[random.integers(4, size=300), 1:]]
    death, leaving = random.exponential([np.exp(-0.5 * x[:, 0] - 0.5 * x[:, 1]), [3] * 300])
    data = x, death <= leaving, np.minimum(death, leaving)
    terms = {"groups": [0, 1, 2, 2, 2], "smooth": [0], "interactions": [0, 1]}
    refit = torchpic.refit(torchpic.fit(*data, lam=0, check_data=False, **terms), *data)
    tests = refit.term_table().set_index("term")["p_value"].drop(["x0", "x1"])
    points = torch.zeros(5, 5, dtype=torch.float64)
    points[1:, 0] = torch.tensor([-2.0, -1, 1, 2])
    _, lower, upper = log_contrast(refit, points[1:], points[:1])
    truth = 0.5 * points[1:, 0]
    found = {f"terms: {name} rejected at 0.05": [p < 0.05] for name, p in tests.items()}
    return found | {"terms: a curve's band covered": ((lower < truth) & (truth < upper)).tolist()}


def covered(refit: torchpic.Refit, coef: np.ndarray) -> list[bool]:
    table, truth = refit.to_frame(), np.exp(coef[refit.selection.used])
    return ((table["hr_per_unit_lower"] < truth) & (truth < table["hr_per_unit_upper"])).tolist()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchpic.PICWarning)
    print("| Design | Intervals | Usual | Default | Width | True ones that exclude 1 |")
    print("|---" * 6 + "|")
    for name, design, options, target in rows():
        if any(part in name for part in arguments.names):
            study = design(arguments.runs, arguments.seed)
            found = [target(refit, study, run) for run, refit in refits(study, options)]
            print(f"| {name} | {summarise(found)} |", flush=True)
    if any(part in "Without selection" for part in arguments.names):
        runs = [
            split(seed) | weighted(seed, 1000) | weighted(seed, 5000) | of_terms(seed)
            for seed in range(arguments.runs)
        ]
        for name in runs[0]:
            flags = [flag for run in runs for flag in run[name]]
            print(f"{name}: {np.mean(flags):.3f} of {len(flags)}")
