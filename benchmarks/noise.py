"""Data sets in which no penalised feature matters, for the calibration table and its tests."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import torchpic

Random = np.random.Generator
Study = dict[str, Any]

N, P = 200, 100
# Data sets share a seed of the null in groups of this many, so its error averages out too.
_GROUP = 50


def _outcomes(random: Random, log_hz: Any = 0.0, censoring: float = 0.3, n: int = N) -> Study:
    death = random.exponential(size=n) / np.exp(log_hz)
    leaving = random.exponential((1 - censoring) / censoring, size=n)
    return {"event": death <= leaving, "time": np.minimum(death, leaving)}


def _gaussian(random: Random, n: int = N) -> Any:
    return random.standard_normal((n, P))


def _plain(features: Callable[[Random], Any], censoring: float) -> Callable[[Random], Study]:
    return lambda random: {"x": features(random), **_outcomes(random, censoring=censoring)}


def _mutations(random: Random) -> Any:
    return random.random((N, P)) < 0.02


def _single_carriers(random: Random) -> Any:
    return np.arange(N)[:, None] == random.integers(N, size=P)


def _whole_years(random: Random) -> Study:
    study = _plain(_gaussian, 0.3)(random)
    return study | {"time": np.ceil(2 * study["time"])}


@functools.cache
def _cohort(name: str) -> Study:
    from torchpic.data import Encoder, load_cohort

    cohort = load_cohort(f"survset:{name}")
    x = Encoder.fit(cohort.features).transform(cohort.features).to_numpy()
    return {"x": x, "event": cohort.event, "time": cohort.time}


def _expression(name: str, random: Random) -> Study:
    x, event, time = _cohort(name).values()
    genes, shuffle = random.permutation(x.shape[1])[:P], random.permutation(len(x))
    return {"x": x[:, genes], "event": event[shuffle], "time": time[shuffle]}


def _strata(random: Random, count: int = 4, tracking: float = 0.0) -> Study:
    strata = random.permutation(N) % count
    effect = random.standard_normal(count)[strata]
    x = _gaussian(random) + tracking * effect[:, None]
    return {"x": x, "strata": strata, **_outcomes(random, effect)}


def _weights(random: Random) -> Study:
    return _plain(_gaussian, 0.3)(random) | {"weight": random.lognormal(0, 0.5, N)}


def _case_cohort(random: Random, stratified: bool = False) -> Study:
    whole = _outcomes(random, censoring=0.9, n=700)
    sampled = whole["event"] | (random.random(700) < 0.2)
    study = {name: values[sampled] for name, values in whole.items()}
    n = len(study["time"])
    study |= {"x": _gaussian(random, n), "weight": np.where(study["event"], 1.0, 5.0)}
    return study | ({"strata": random.integers(3, size=n)} if stratified else {})


def _late_entry(random: Random, tracking: float = 0.0) -> Study:
    # The hazard is constant, so the time after entry is as from the start.
    entry, study = random.uniform(0, 2, N), _outcomes(random)
    x = _gaussian(random) + tracking * entry[:, None]
    return study | {"x": x, "entry": entry, "time": entry + study["time"]}


def _batch(random: Random) -> Study:
    later = random.random(N) < 0.3
    death, leaving = random.exponential(size=N), random.exponential(np.where(later, 5.0, 0.3))
    x = _gaussian(random) * np.where(later, 2.0, 1.0)[:, None]
    return {"x": x, "event": death <= leaving, "time": np.minimum(death, leaving)}


def _confounded(random: Random, mutations: bool = False, stratified: bool = False) -> Study:
    z = random.standard_normal((N, 2))
    drive = z @ random.normal(0, 0.6, (2, P))
    x = drive + _gaussian(random)
    if mutations:
        x = x > np.quantile(x, 0.97, axis=0)
    study = {"x": np.hstack([z, x]), "unpenalized": [0, 1], **_outcomes(random, z @ [0.8, -0.5])}
    return study | ({"strata": random.integers(4, size=N)} if stratified else {})


def _many_covariates(random: Random) -> Study:
    study = _strata(random, count=2)
    return study | {"unpenalized": list(range(20))}


def _tied(make: Callable[[Random], Study], random: Random) -> Study:
    study = make(random)
    grid = {"time": np.ceil(10 * study["time"]), "ties": "efron"}
    return study | grid | ({"entry": np.floor(10 * study["entry"])} if "entry" in study else {})


_partial = functools.partial

EXCHANGEABLE: dict[str, Callable[[Random], Study]] = {
    "Gaussian, 30% censored": _plain(_gaussian, 0.3),
    "Gaussian, 90% censored": _plain(_gaussian, 0.9),
    "Gaussian, times in whole years": _whole_years,
    **{
        f"Expression, {name}, shuffled": _partial(_expression, name)
        for name in ("DLBCL", "DBCD", "NSBCD", "vdv", "AML_Bull")
    },
    "Log-normal, 30% censored": _plain(lambda random: np.exp(_gaussian(random)), 0.3),
    "Sparse ReLU, 85% censored": _plain(lambda random: (_gaussian(random) - 1).clip(0), 0.85),
    "2% mutations, 10% censored": _plain(_mutations, 0.1),
    "2% mutations, 70% censored": _plain(_mutations, 0.7),
    "2% mutations, 95% censored": _plain(_mutations, 0.95),
    "Single carriers, 30% censored": _plain(_single_carriers, 0.3),
}
DESIGNS: dict[str, Callable[[Random], Study]] = {
    "Four strata": _strata,
    "Four strata that the features track": _partial(_strata, tracking=1.5),
    "Strata of three that the features track": _partial(_strata, count=N // 3, tracking=1.5),
    "Log-normal weights": _weights,
    "Case-cohort weights": _case_cohort,
    "Late entry": _late_entry,
    "Late entry that the features track": _partial(_late_entry, tracking=2.0),
    "Late entry, Efron ties": _partial(_tied, _late_entry),
    "Confounding covariates, Gaussian": _confounded,
    "Confounding covariates, 3% mutations": _partial(_confounded, mutations=True),
    "Confounding covariates, Efron ties": _partial(_tied, _confounded),
    "Confounding covariates and strata": _partial(_confounded, stratified=True),
    "Twenty covariates and strata": _many_covariates,
}
KNOWN_LIMITS: dict[str, Callable[[Random], Study]] = {
    "A batch with longer follow-up and wider features": _batch,
    "Case-cohort weights and strata": _partial(_case_cohort, stratified=True),
}
SCENARIOS = EXCHANGEABLE | DESIGNS | KNOWN_LIMITS


def false_selections(
    scenario: str, count: int, null: str = "auto", n_draws: int = 2000, seed: int = 0
) -> tuple[float, str]:
    """Return the share of data sets with any selection, and the null that was used."""
    random = np.random.default_rng([seed, *scenario.encode()])
    results = []
    for group in range(count // _GROUP):
        studies = [SCENARIOS[scenario](random) for _ in range(_GROUP)]
        arguments = {
            name: value if name in ("unpenalized", "ties") else [one[name] for one in studies]
            for name, value in studies[0].items()
        }
        with warnings.catch_warnings():
            # A rare mutation that is selected by chance often separates the outcomes.
            warnings.simplefilter("ignore", torchpic.PICWarning)
            results += torchpic.fit_batch(
                **arguments, null=null, n_draws=n_draws, seed=group, progress=False
            )
    fitted = [result for result in results if result.null is not None]
    return float(np.mean([bool(result.selected) for result in fitted])), str(fitted[0].null)
