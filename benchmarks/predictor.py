"""Print the predictor's tables of docs/measurements/prediction.md.

python -m benchmarks.predictor [--parts refit expression planted clinical noise speed] [--splits 10]
"""

import argparse
import functools
import warnings

import numpy as np
from sklearn.model_selection import StratifiedKFold
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.util import Surv

import torchpic
from benchmarks import measure, speed
from torchpic.data import Encoder, load_cohort, simulate
from torchpic.fitting.resampling import stratified_subsets
from torchpic.metrics import harrell_c

# The prior's shape was chosen on the cohorts with a star, on other splits.
EXPRESSION = "DLBCL DBCD NSBCD* chop* AML_Bull vdv* MCLcleaned* nki70* gse1992 gse3143 gse4335"
CLINICAL = "pbc gbsg lung survset:cost survset:prostate survset:uis survset:ova survset:Melanoma"
HEADER = "| Selection | Predictor | Ridge | Lasso |\n|---|---|---|---|---|"


def log_likelihoods(log_hz, event, time):
    """Breslow's, for each column of log-hazards."""
    at_risk = time[event, None] <= time
    log_hz = log_hz - log_hz.max(axis=0)
    return (log_hz[event] - np.log(at_risk @ np.exp(log_hz) + 1e-300)).sum(axis=0)


def tuned(x, event, time, l1_ratio, alphas):
    """scikit-survival's elastic net, at the alpha with the best five-fold partial likelihood."""

    def path(rows):
        model = CoxnetSurvivalAnalysis(l1_ratio=l1_ratio, alphas=alphas, tol=1e-5)
        coef = model.fit(x[rows], Surv.from_arrays(event[rows], time[rows])).coef_
        return np.pad(coef, ((0, 0), (0, len(alphas) - coef.shape[1])), mode="edge")

    total = 0
    for rows, _ in StratifiedKFold(5, shuffle=True, random_state=0).split(x, event):
        log_hz = x @ path(rows)
        total += log_likelihoods(log_hz, event, time)
        total -= log_likelihoods(log_hz[rows], event[rows], time[rows])
    return path(slice(None))[:, total.argmax()]


def peers(x, event, time):
    """Return the coefficients of tuned ridge and of the tuned lasso, per unit."""
    scale = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    x, (n, p) = (x - x.mean(axis=0)) / scale, x.shape
    # Ridge is the same in any rotation of the features, and far quicker in this one.
    left, values, right = np.linalg.svd(x, full_matrices=False)
    kept = values > 1e-6 * values[0]
    alphas = p / n / np.geomspace(1e-3, 30, 20)
    ridge = tuned((left * values)[:, kept], event, time, 1e-8, alphas) @ right[kept]
    first = CoxnetSurvivalAnalysis(l1_ratio=1, n_alphas=2, alpha_min_ratio=0.99)
    most = first.fit(x, Surv.from_arrays(event, time)).alphas_[0]
    lasso = tuned(x, event, time, 1.0, most * np.geomspace(1, 0.2 if p > n else 0.005, 20))
    return ridge / scale, lasso / scale


def one_split(features, event, time, train):
    x = Encoder.fit(features[train]).transform(features, unseen="mean").to_numpy()
    training = x[train], event[train], time[train]
    result = torchpic.fit(*training, predictor=True, check_data=False)
    scores = [model.predict(x[~train]) for model in (result, result.predictor)]
    scores += [x[~train] @ coef for coef in peers(*training)]
    return [harrell_c(one, event[~train], time[~train]) for one in scores]


def row(name, found):
    means = np.mean(found, axis=0)
    print(f"| {name} | {' | '.join(f'{mean:.3f}' for mean in means)} |", flush=True)
    return means


def cohort_row(name, source, splits):
    cohort = load_cohort(source)
    data = cohort.features, cohort.event, cohort.time
    trains = stratified_subsets(cohort.event, splits, 0.7, seed=0)
    return row(name, [one_split(*data, train) for train in trains])


def expression(splits):
    print(f"\n| Expression {HEADER}")
    names = EXPRESSION.split()
    found = {name: cohort_row(name, f"survset:{name.strip('*')}", splits) for name in names}
    row("All eleven", list(found.values()))
    row("The six without a star", [means for name, means in found.items() if "*" not in name])


def clinical(splits):
    print(f"\n| Clinical {HEADER}")
    names = CLINICAL.split()
    row("All", [cohort_row(name.removeprefix("survset:"), name, 2 * splits) for name in names])


def planted_data(count):
    genes = load_cohort("survset:DLBCL").features
    standard = ((genes - genes.mean()) / genes.std()).to_numpy()
    for seed in range(count):
        data = simulate(x=standard, s=3, sizes=(0.6, 1), seed=seed)
        (train,) = stratified_subsets(data.event, 1, 0.7, seed)
        yield genes, data.event, data.time, train


def planted(splits):
    print(f"\n| DLBCL's genes {HEADER}")
    row("Three planted", [one_split(*data) for data in planted_data(2 * splits)])


def refit_split(features, event, time, train):
    """Return the test C-indices, then the calibration slopes: penalised, and refitted."""
    x = Encoder.fit(features[train]).transform(features, unseen="mean").to_numpy()
    result = torchpic.fit(x[train], event[train], time[train], check_data=False).vouch_for("*")
    if not result.selected:
        return 0.5, 0.5, np.nan, np.nan
    scores = x[~train] @ result.coef.numpy(), result.predict(x[~train]).numpy()
    test = event[~train], time[~train]
    fits = torchpic.fit_batch([score[:, None] for score in scores], *test, lam=0, check_data=False)
    slopes = [float(fit.coef[0]) if fit.status == "converged" else np.nan for fit in fits]
    return *(harrell_c(score, *test) for score in scores), *slopes


def refit_row(name, found):
    c_indices, slopes = np.hsplit(np.array(found), 2)
    slopes, gains = slopes[np.isfinite(slopes).all(axis=1)], np.diff(c_indices)
    cells = [
        f"{len(slopes)} of {len(found)}",
        "{:.3f}, {:.3f}".format(*c_indices.mean(axis=0)),
        f"{gains.mean():+.3f} ± {gains.std(ddof=1) / len(gains) ** 0.5:.3f}",
        "{:.2f}, {:.2f}".format(*np.median(slopes, axis=0)),
        "{:.2f}, {:.2f}".format(*(slopes > 2).mean(axis=0)),
        "{:.2f}, {:.2f}".format(*(slopes < 0.5).mean(axis=0)),
    ]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return found


def refit(splits):
    print("\n| Penalised, refitted | Not empty | C | Gain | Slope | Over 2 | Under 0.5 |")
    print("|---" * 7 + "|")
    expression = [f"survset:{name.strip('*')}" for name in EXPRESSION.split()]
    for sources, count in ((expression, splits), (CLINICAL.split(), 2 * splits)):
        pooled = []
        for source in sources:
            cohort = load_cohort(source)
            data = cohort.features, cohort.event, cohort.time
            trains = stratified_subsets(cohort.event, count, 0.7, seed=0)
            found = [refit_split(*data, train) for train in trains]
            pooled += refit_row(source.removeprefix("survset:"), found)
        refit_row(f"All {len(sources)}", pooled)
    refit_row("Three planted", [refit_split(*data) for data in planted_data(2 * splits)])


def noise(splits):
    cohort, runs = load_cohort("survset:DLBCL"), 6 * splits
    x, checks = cohort.features.to_numpy()[:, :1500], []
    for seed in range(runs):
        rows = np.random.default_rng(seed).permutation(len(x))
        outcomes = cohort.event[rows], cohort.time[rows]
        checks.append(torchpic.cross_validate(x, *outcomes, n_draws=399, check_data=False))
    print(f"\n| {runs} shuffles, 1,500 genes | Mean C-index | Interval holds 0.5 |\n|---|---|---|")
    for name in ("selection", "predictor"):
        intervals = np.array([check.c_index_interval[name] for check in checks])
        covered = ((intervals[:, 0] <= 0.5) & (intervals[:, 1] >= 0.5)).mean()
        print(
            f"| {name} | {np.mean([check.c_index[name] for check in checks]):.3f} | {covered:.2f} |"
        )


def timing(_):
    print("\n| In T | Without | With the predictor | Peak MB |\n|---|---|---|---|")
    for n, p in ((240, 7399), (500, 20_000), (10_000, 768)):
        data = simulate(n, p, 10)
        plain = functools.partial(torchpic.fit, data.x, data.event, data.time)
        both = functools.partial(plain, predictor=True)
        peak = measure.peak_megabytes(both)
        times = " | ".join(f"{measure.in_units(work, 3):.1f}" for work in (plain, both))
        print(f"| {n:,} × {p:,} | {times} | {peak:.0f} |", flush=True)
    data, unit = simulate(500, 20_000, 10), measure.unit_seconds()
    peer = speed.peer_cell("Coxnet, 10 folds", (data.x, data.event, data.time), 100 * unit, unit)
    print(f"\nCoxnet with 10 folds at 500 × 20,000, in T: {peer}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (refit, expression, planted, clinical, noise)}
    parts["speed"] = timing
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--splits", type=int, default=10)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        parts[part](arguments.splits)
