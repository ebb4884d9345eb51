"""Data sets for the calibration table and its tests.

In each, no penalised feature matters but the last, and that only if it is given an effect: its log
hazard ratio per standard deviation. Where there are terms, the last term has that effect.
"""

import functools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import torchpic
from torchpic.options.terms import WITHOUT_TERMS

Random = np.random.Generator
Study = dict[str, Any]
Maker = Callable[[Random, float], Study]

N, P = 200, 100
_LARGE = 5000, 50
# Data sets share a seed of the null in groups of this many, so its error averages out too.
_GROUP = 50
_SHARED = ("unpenalized", "ties", *WITHOUT_TERMS)


class Scenario(NamedTuple):
    """A maker of data sets, and an effect that the oracle finds in about half of them."""

    make: Maker
    effect: float

    def __call__(self, random: Random, has_signal: bool = False, flipped: bool = False) -> Study:
        return self.make(random, (-self.effect if flipped else self.effect) * has_signal)


def _signal(x: Any, effect: float) -> Any:
    last = x[:, -1].astype(float)
    return effect * (last - last.mean()) / (last.std() or 1)


def _ended(death: Any, leaving: Any) -> Study:
    return {"event": death <= leaving, "time": np.minimum(death, leaving)}


def _outcomes(random: Random, log_hz: Any, censoring: float = 0.3) -> Study:
    death = random.exponential(size=len(log_hz)) / np.exp(log_hz)
    return _ended(death, random.exponential((1 - censoring) / censoring, size=len(log_hz)))


def _gaussian(random: Random, n: int = N) -> Any:
    return random.standard_normal((n, P))


def _plain(
    random: Random, effect: float, features: Callable[..., Any] = _gaussian, censoring: float = 0.3
) -> Study:
    x = features(random)
    return {"x": x, **_outcomes(random, _signal(x, effect), censoring)}


def _mutations(random: Random) -> Any:
    return random.random((N, P)) < 0.02


def _single_carriers(random: Random) -> Any:
    return np.arange(N)[:, None] == random.integers(N, size=P)


def _lone_mutation(random: Random) -> Any:
    return np.c_[_gaussian(random)[:, 1:], np.arange(N) < 6]


def _log_normal(random: Random) -> Any:
    return np.exp(_gaussian(random))


def _relu(random: Random) -> Any:
    return (_gaussian(random) - 1).clip(0)


def _coarse(make: Maker, steps: float, ties: str, random: Random, effect: float) -> Study:
    study = make(random, effect)
    grid = {"time": np.ceil(steps * study["time"]), "ties": ties}
    return study | grid | ({"entry": np.floor(steps * study["entry"])} if "entry" in study else {})


@functools.cache
def _cohort(name: str) -> Study:
    from torchpic.data import Encoder, load_cohort

    cohort = load_cohort(f"survset:{name}")
    x = Encoder.fit(cohort.features).transform(cohort.features).to_numpy()
    order = cohort.time.argsort()
    return {"x": x, "event": cohort.event[order], "time": cohort.time[order]}


def _expression(name: str, random: Random, effect: float) -> Study:
    """Deal out real outcomes, earliest first: events by the hazards, and the others evenly."""
    x, event, time = _cohort(name).values()
    x = x[:, random.permutation(x.shape[1])[:P]]
    clocks = random.exponential(size=(2, len(x)))
    clocks[1] /= np.exp(_signal(x, effect))
    queues, owners = [iter(one.argsort().tolist()) for one in clocks], dict[int, None]()
    for is_event in event.tolist():
        owners[next(one for one in queues[is_event] if one not in owners)] = None
    return {"x": x[list(owners)], "event": event, "time": time}


def _strata(random: Random, effect: float, count: int = 4, tracking: float = 0.0) -> Study:
    strata = random.permutation(N) % count
    baseline, x = random.standard_normal(count)[strata], _gaussian(random)
    outcomes = _outcomes(random, baseline + _signal(x, effect))
    return {"x": x + tracking * baseline[:, None], "strata": strata, **outcomes}


def _adjusted(make: Maker, count: int, random: Random, effect: float) -> Study:
    return make(random, effect) | {"unpenalized": list(range(count))}


def _beside_a_covariate(scenario: Scenario) -> Scenario:
    def make(random: Random, effect: float) -> Study:
        study = scenario.make(random, effect)
        return study | {"x": np.c_[random.standard_normal(N), study["x"]], "unpenalized": [0]}

    return Scenario(make, scenario.effect)


def _weights(random: Random, effect: float) -> Study:
    return _plain(random, effect) | {"weight": random.lognormal(0, 0.5, N)}


def _case_cohort(random: Random, effect: float, strata: int = 0, late: bool = False) -> Study:
    true = random.standard_normal(700)
    whole = _outcomes(random, effect * true, censoring=0.9)
    sampled = whole["event"] | (random.random(700) < 0.2)
    study, n = {name: values[sampled] for name, values in whole.items()}, sampled.sum()
    study["x"] = np.c_[_gaussian(random, n)[:, 1:], true[sampled]]
    study["weight"] = np.where(study["event"], 1.0, 5.0)
    if late:
        study["entry"] = random.uniform(0, 0.1, n)
        study["time"] += study["entry"]
    return study | ({"strata": random.integers(strata, size=n)} if strata else {})


def _late_entry(random: Random, effect: float, tracking: float = 0.0) -> Study:
    # The hazard is constant, so the time after entry is as from the start.
    entry, x = random.uniform(0, 2, N), _gaussian(random)
    study = _outcomes(random, _signal(x, effect))
    x += tracking * entry[:, None]
    return study | {"x": x, "entry": entry, "time": entry + study["time"]}


def _batch(
    random: Random, effect: float, spread: float = 2, columns: int = P, strata: int = 0
) -> Study:
    later, x = random.random(N) < 0.3, _gaussian(random)
    x[later, :columns] *= spread
    death = random.exponential(size=N) / np.exp(_signal(x, effect))
    study = {"x": x, **_ended(death, random.exponential(np.where(later, 5.0, 0.3)))}
    return study | ({"strata": random.integers(strata, size=N)} if strata else {})


def _dropout(random: Random, effect: float, loading: float = 0.0) -> Study:
    """The first feature drives censoring, and all have this loading on one factor."""
    x = loading * random.standard_normal((N, 1)) + (1 - loading**2) ** 0.5 * _gaussian(random)
    death = random.exponential(size=N) / np.exp(_signal(x, effect))
    return {"x": x, **_ended(death, random.exponential(size=N) / np.exp(1.5 * x[:, 0]))}


def _skewed_dropout(
    random: Random, effect: float, slope: float, columns: int = 15, skew: Any = np.exp
) -> Study:
    """Correlated features are skewed, and the first sets the log of the time to censoring."""
    z = 0.6**0.5 * random.standard_normal((N, 1)) + 0.4**0.5 * _gaussian(random)[:, :columns]
    death = random.exponential(size=N) / np.exp(_signal(x := skew(z), effect))
    return {"x": x, **_ended(death, random.exponential(np.exp(slope * z[:, 0])))}


def _counts(z: Any) -> Any:
    return np.floor(np.exp(1.5 * z - 1))


def _skewed_batch(random: Random, effect: float, mutations: bool = False) -> Study:
    """Those who are followed longer have larger log-normal features, or more mutations."""
    later = random.random((N, 1)) < 0.3
    x = np.exp(_gaussian(random) + 0.7 * later)
    if mutations:
        x = random.random((N, P)) < np.where(later, 0.08, 0.005)
    death = random.exponential(size=N) / np.exp(_signal(x, effect))
    return {"x": x, **_ended(death, random.exponential(np.where(later[:, 0], 5.0, 0.3)))}


def _across_strata(make: Maker, random: Random, effect: float) -> Study:
    return make(random, effect) | {"strata": random.integers(4, size=N)}


def _confounded(random: Random, effect: float, mutations: bool = False, strata: int = 0) -> Study:
    z = random.standard_normal((N, 2))
    x = z @ random.normal(0, 0.6, (2, P)) + _gaussian(random)
    if mutations:
        x = x > np.quantile(x, 0.97, axis=0)
    study = _outcomes(random, z @ [0.8, -0.5] + _signal(x, effect))
    study |= {"x": np.hstack([z, x]), "unpenalized": [0, 1]}
    return study | ({"strata": random.integers(strata, size=N)} if strata else {})


def _doubled(random: Random, effect: float) -> Study:
    rows = np.arange(N).repeat(2)
    return {name: one[rows] for name, one in _plain(random, effect).items()} | {"subject": rows}


def _families(random: Random, effect: float, count: int, largest: int = 0) -> Study:
    """Half of each feature's variance, and a frailty, are the family's."""
    family = np.r_[np.zeros(largest, int), np.arange(N - largest) % count]
    x = (_gaussian(random) + _gaussian(random, count)[family]) / 2**0.5
    log_hz = 0.7 * random.standard_normal(count)[family] + _signal(x, effect)
    return {"x": x, "subject": family, **_outcomes(random, log_hz)}


def _matched(random: Random, effect: float) -> Study:
    study = _strata(random, effect, N // 3, tracking=1.5)
    return study | {"subject": study["strata"]}


def _visits(random: Random, effect: float, count: int = 4) -> Study:
    """Features drift from visit to visit, and the hazard follows them."""
    subject = np.arange(N).repeat(count)
    x = (_gaussian(random)[subject] + _gaussian(random, len(subject))) / 2**0.5
    gaps = random.uniform(0.1, 0.6, (N, count))
    entry = np.c_[np.zeros(N), gaps.cumsum(axis=1)[:, :-1]].ravel()
    study = _ended(random.exponential(size=len(x)) / np.exp(_signal(x, effect)), gaps.ravel())
    event = study["event"].reshape(N, count)
    time = np.where(study["event"], entry + study["time"], gaps.cumsum(axis=1).ravel())
    study |= {"x": x, "entry": entry, "time": time, "subject": subject}
    is_alive = (event.cumsum(axis=1) == event).ravel()
    return {name: values[is_alive] for name, values in study.items()}


def _recurrent(random: Random, effect: float, count: int = 100, most: int = 12) -> Study:
    x, end = _gaussian(random, count), random.uniform(0.5, 2, (count, 1))
    rate = random.gamma(2, 0.5, count) * np.exp(_signal(x, effect))
    arrival = (random.exponential(size=(count, most)) / rate[:, None]).cumsum(axis=1)
    entry = np.c_[np.zeros(count), arrival[:, :-1]]
    subject, _ = rows = np.nonzero(entry < end)
    study = {name: one[rows] for name, one in _ended(arrival, end).items()}
    return study | {"x": x[subject], "entry": entry[rows], "subject": subject}


def _competing(random: Random, effect: float) -> Study:
    x = _gaussian(random)
    ends = random.exponential([3.0, 1.0, 1.5], (N, 3))
    ends[:, 1] /= np.exp(_signal(x, effect))
    return {"x": x, "cause": ends.argmin(axis=1), "time": ends.min(axis=1)}


def _of_term(random: Random, effect: float, x: Any, term: Any, **options: Any) -> Study:
    return {"x": x, **_outcomes(random, _signal(term[:, None], effect)), **options}


def _categories(random: Random, effect: float, count: int = 12, **options: Any) -> Study:
    """The last category's second level acts or, with pairs, that of the last two together."""
    chances = [0.75, 0.2, 0.03, 0.01, 0.01]
    levels = random.choice(len(chances), (N, count), p=chances)
    x = np.eye(len(chances))[levels][..., 1:].reshape(N, -1)
    flags = (levels == 1) - chances[1]
    term = flags[:, -1] * (flags[:, -2] if "interactions" in options else 1)
    groups = {f"c{at}": own for at, own in enumerate(np.arange(x.shape[1]).reshape(count, -1))}
    return _of_term(random, effect, x, term, groups=groups, **options)


def _bent(random: Random, effect: float, **options: Any) -> Study:
    """Of 20 log-normal features the last has a U-shaped effect, or the last two interact."""
    z = random.standard_normal((N, 20))
    x = np.exp(z)
    last = x[:, -2:] - x[:, -2:].mean(axis=0)
    term = last.prod(axis=1) if "interactions" in options else abs(z[:, -1] - 0.5)
    return _of_term(random, effect, x, term, **options)


def _treated(make: Maker, random: Random, effect: float) -> Study:
    """Put first an unpenalised treatment, which doubles the times to event and to censoring."""
    study, treated = make(random, effect), random.random(N) < 0.5
    study |= {"x": np.c_[treated, study["x"]], "time": study["time"] * (1 + treated)}
    if "groups" in study:
        study["groups"] = {name: own + 1 for name, own in study["groups"].items()}
    return study | {"unpenalized": [0]}


def _entering_late(make: Maker, random: Random, effect: float) -> Study:
    study, entry = make(random, effect), random.uniform(0, 2, N)
    return study | {"entry": entry, "time": entry + study["time"]}


def _in_families(make: Maker, random: Random, effect: float) -> Study:
    """Neighbours in the first feature are a family of two, and share a frailty."""
    study = make(random, effect)
    family = study["x"][:, 0].argsort().argsort() // 2
    frailty = np.exp(0.7 * random.standard_normal(N // 2))[family]
    return study | {"subject": family, "time": study["time"] / frailty}


def _genes(random: Random) -> Any:
    x = _cohort("DLBCL")["x"][:N]
    return x[:, random.permutation(x.shape[1])[:P]]


def _in_sets(random: Random, effect: float, features: Callable[..., Any]) -> Study:
    """Each of 18 sets of 15 overlaps its neighbours. The last one's genes all act alike."""
    x, sets = features(random), {f"set {at}": range(at, at + 15) for at in range(0, P - 14, 5)}
    return _of_term(random, effect, x, x[:, -15:].sum(axis=1), gene_sets=sets)


def _two_types(random: Random, effect: float) -> Study:
    x = np.c_[_mutations(random), _mutations(random), _gaussian(random)[:, :20]]
    return _of_term(random, effect, x, x[:, -1], blocks={"mutation": range(2 * P)})


def _variants(random: Random) -> Any:
    x = np.zeros(_LARGE)
    for column in x.T:
        column[random.choice(len(x), 20, replace=False)] = 1
    return x


def _large(
    random: Random, effect: float, features: str = "", censoring: float = 0.9, design: str = ""
) -> Study:
    """A cohort that the score null pools, with a covariate. Features track the ``design``."""
    n, study = _LARGE[0], {"unpenalized": [0]}
    x = _variants(random) if features == "variants" else random.standard_normal(_LARGE)
    x = np.exp(x) if features == "log-normal" else x
    covariate, family = random.standard_normal(n), random.integers(n // 2, size=n)
    log_hz = 0.5 * covariate
    if design == "families":
        x = (x + random.standard_normal((n // 2, x.shape[1]))[family]) / 2**0.5
        log_hz, study["subject"] = log_hz + 0.7 * random.standard_normal(n // 2)[family], family
    study |= _outcomes(random, log_hz + _signal(x, effect), censoring)
    if design == "strata":
        study["strata"] = random.integers(100, size=n)
        pace = random.standard_normal(100)[study["strata"]]
        x, study["time"] = x + 1.5 * pace[:, None], study["time"] * np.exp(pace)
    if design == "late entry":
        study["entry"], study["weight"] = random.uniform(0, 2, n), random.lognormal(0, 0.5, n)
        x, study["time"] = x + 5 * study["entry"][:, None], study["time"] + study["entry"]
    return study | {"x": np.c_[covariate, x]}


def _shuffled(name: str, effect: float) -> dict[str, Scenario]:
    return {f"Expression, {name}, shuffled": Scenario(partial(_expression, name), effect)}


def _features(features: Callable[..., Any], censoring: float, effect: float) -> Scenario:
    return Scenario(partial(_plain, features=features, censoring=censoring), effect)


_STRATA_OF_THREE = partial(_strata, count=N // 3, tracking=1.5)
_PROLONGING = partial(_skewed_dropout, slope=1.2)
_ADJUSTED_STRATA = partial(_confounded, strata=4)

EXCHANGEABLE = {
    "Gaussian, 30% censored": _features(_gaussian, 0.3, 0.35),
    "Gaussian, 90% censored": _features(_gaussian, 0.9, 0.9),
    "Gaussian, times in whole years": Scenario(partial(_coarse, _plain, 2, "breslow"), 0.35),
    "Gaussian, Efron ties": Scenario(partial(_coarse, _plain, 10, "efron"), 0.35),
    **_shuffled("DLBCL", 0.35),
    **_shuffled("DBCD", 0.45),
    **_shuffled("NSBCD", 0.7),
    **_shuffled("vdv", 0.75),
    **_shuffled("AML_Bull", 0.5),
    "Log-normal, 30% censored": _features(_log_normal, 0.3, 0.6),
    "Sparse ReLU, 85% censored": _features(_relu, 0.85, 0.6),
    "2% mutations, 10% censored": _features(_mutations, 0.1, -0.5),
    "2% mutations, 70% censored": _features(_mutations, 0.7, 0.5),
    "2% mutations, 95% censored": _features(_mutations, 0.95, 0.5),
    "A 3% mutation among Gaussian features, 90% censored": _features(_lone_mutation, 0.9, 0.5),
    "Single carriers, 30% censored": _features(_single_carriers, 0.3, 0.5),
}
CENSORING = {
    "A batch with longer follow-up and wider features": Scenario(_batch, 0.4),
    "The batch, only a fifth wider": Scenario(partial(_batch, spread=1.2), 0.45),
    "The batch, wider in five features": Scenario(partial(_batch, spread=3, columns=5), 0.5),
    "The batch, with narrower features": Scenario(partial(_batch, spread=0.5), 0.65),
    "The batch, across four strata": Scenario(partial(_batch, strata=4), 0.4),
    "One feature drives censoring": Scenario(_dropout, 0.4),
    "It does, and all are correlated": Scenario(partial(_dropout, loading=0.8), 0.4),
    "Correlated log-normal, one prolongs follow-up": Scenario(_PROLONGING, 0.35),
    "Prolonged follow-up, with Efron ties": Scenario(
        partial(_coarse, _PROLONGING, 10, "efron"), 0.35
    ),
    "Prolonged follow-up, across four strata": Scenario(partial(_across_strata, _PROLONGING), 0.35),
    "Prolonged follow-up, with 100 features": Scenario(partial(_PROLONGING, columns=P), 0.4),
    "Correlated log-normal, one shortens follow-up": Scenario(
        partial(_skewed_dropout, slope=-1.2), 0.7
    ),
    "Correlated counts, one prolongs follow-up": Scenario(
        partial(_skewed_dropout, slope=2.0, columns=40, skew=_counts), 0.4
    ),
    "Log-normal, larger in a batch followed longer": Scenario(_skewed_batch, 0.45),
    "Mutations of a batch followed longer": Scenario(partial(_skewed_batch, mutations=True), -0.45),
}
DESIGNS = {
    "Four strata": Scenario(_strata, 0.35),
    "Four strata that the features track": Scenario(partial(_strata, tracking=1.5), 0.35),
    "Strata of three that the features track": Scenario(_STRATA_OF_THREE, 0.6),
    "Log-normal weights": Scenario(_weights, 0.4),
    "Case-cohort weights": Scenario(_case_cohort, 0.6),
    "Case-cohort weights and strata": Scenario(partial(_case_cohort, strata=3), 0.6),
    "Case-cohort weights and late entry": Scenario(partial(_case_cohort, late=True), 0.6),
    "Late entry": Scenario(_late_entry, 0.35),
    "Late entry that the features track": Scenario(partial(_late_entry, tracking=2.0), 0.35),
    "Late entry, Efron ties": Scenario(partial(_coarse, _late_entry, 10, "efron"), 0.35),
    "Confounding covariates, Gaussian": Scenario(_confounded, 0.5),
    "Confounding covariates, 3% mutations": Scenario(partial(_confounded, mutations=True), -0.5),
    "Confounding covariates, Efron ties": Scenario(partial(_coarse, _confounded, 10, "efron"), 0.5),
    "Confounding covariates and strata": Scenario(_ADJUSTED_STRATA, 0.5),
    "Coarse times, strata and covariates": Scenario(
        partial(_coarse, _ADJUSTED_STRATA, 1, "breslow"), 0.5
    ),
    "Coarse times, strata and covariates, Efron ties": Scenario(
        partial(_coarse, _ADJUSTED_STRATA, 1, "efron"), 0.5
    ),
    "3% mutations, strata and covariates": Scenario(
        partial(_confounded, mutations=True, strata=4), -0.5
    ),
    **{
        f"{name}, and a covariate": _beside_a_covariate(EXCHANGEABLE[name])
        for name in ("2% mutations, 95% censored", "Sparse ReLU, 85% censored")
    },
    "Twenty covariates and strata": Scenario(
        partial(_adjusted, partial(_strata, count=2), 20), 0.4
    ),
    "Strata of ten and a covariate": Scenario(
        partial(_adjusted, partial(_strata, count=N // 10), 1), 0.45
    ),
    "Strata of three and a covariate": Scenario(partial(_adjusted, _STRATA_OF_THREE, 1), 0.6),
    "Two competing causes": Scenario(_competing, 0.4),
}
SUBJECTS = {
    "Each row twice": Scenario(_doubled, 0.35),
    "100 families with a shared frailty": Scenario(partial(_families, count=100), 0.45),
    "30 families with a shared frailty": Scenario(partial(_families, count=30), 0.55),
    "15 families with a shared frailty": Scenario(partial(_families, count=15), 0.7),
    "60 families, one with a quarter of the rows": Scenario(
        partial(_families, count=60, largest=50), 0.6
    ),
    "60 families, one with half the rows": Scenario(partial(_families, count=60, largest=100), 0.6),
    "Visits": Scenario(_visits, 0.3),
    "Visits, Efron ties": Scenario(partial(_coarse, _visits, 10, "efron"), 0.3),
    "Matched sets of three, also as strata": Scenario(_matched, 0.55),
    "Recurrent events": Scenario(_recurrent, 0.45),
}
_CURVES_AND_PAIRS = partial(_bent, smooth=True, interactions=True)
TERMS = {
    "Terms: categories with levels of 1%": Scenario(_categories, 0.45),
    "Terms: such categories, and a covariate": Scenario(partial(_treated, _categories), 0.45),
    "Terms: pairs of such categories": Scenario(
        partial(_categories, count=4, interactions=True), 0.6
    ),
    "Terms: curves, log-normal": Scenario(partial(_bent, smooth=True), 0.5),
    "Terms: pairs, log-normal": Scenario(partial(_bent, interactions=True), 1.0),
    "Terms: curves and pairs, log-normal, a covariate": Scenario(
        partial(_treated, _CURVES_AND_PAIRS), 1.0
    ),
    "Terms: curves, log-normal, late entry": Scenario(
        partial(_entering_late, partial(_bent, smooth=True)), 0.5
    ),
    "Terms: curves, log-normal, 100 families": Scenario(
        partial(_in_families, partial(_bent, smooth=True)), 0.6
    ),
    "Terms: gene sets, DLBCL's genes": Scenario(partial(_in_sets, features=_genes), 0.35),
    "Terms: gene sets, 2% mutations": Scenario(partial(_in_sets, features=_mutations), 0.45),
    "Terms: Gaussian beside 2% mutations, as blocks": Scenario(_two_types, 0.3),
}
POOLS = {
    "Pools: 1% events": Scenario(partial(_large, censoring=0.99), 0.45),
    "Pools: 20 carriers, 10% events": Scenario(partial(_large, features="variants"), 0.13),
    "Pools: 20 carriers, 70% events": Scenario(
        partial(_large, features="variants", censoring=0.3), -0.07
    ),
    "Pools: log-normal, 1% events": Scenario(
        partial(_large, features="log-normal", censoring=0.99), 0.3
    ),
    "Pools: 100 strata, Efron ties": Scenario(
        partial(_coarse, partial(_large, censoring=0.3, design="strata"), 10, "efron"), 0.06
    ),
    "Pools: late entry and weights": Scenario(partial(_large, design="late entry"), 0.17),
    "Pools: families": Scenario(partial(_large, censoring=0.3, design="families"), 0.08),
}
SCENARIOS = EXCHANGEABLE | CENSORING | DESIGNS | SUBJECTS | TERMS | POOLS


def draw_group(
    scenario: str, random: Random, has_signal: bool = False, flipped: bool = False
) -> Study:
    """Return some data sets, as ``fit_batch`` takes them."""
    studies = [SCENARIOS[scenario](random, has_signal, flipped) for _ in range(_GROUP)]
    return {
        name: value if name in _SHARED else [one[name] for one in studies]
        for name, value in studies[0].items()
    }


def fits(
    scenario: str,
    count: int,
    has_signal: bool = False,
    seed: int = 0,
    flipped: bool = False,
    **options: Any,
) -> list[list[torchpic.PICResult]]:
    """Return each data set's results: one, or one for each cause."""
    random, found = np.random.default_rng([seed, has_signal, *scenario.encode()]), []
    for group in range(count // _GROUP):
        given = draw_group(scenario, random, has_signal, flipped) | options
        given |= {"seed": group, "check_data": False}
        with warnings.catch_warnings():
            # A rare mutation that is selected by chance often separates the outcomes.
            warnings.simplefilter("ignore", torchpic.PICWarning)
            if "cause" in given:
                each = zip(*(given.pop(name) for name in ("x", "cause", "time")), strict=True)
                found += [[*torchpic.fit_competing(*one, **given).results.values()] for one in each]
            else:
                found += [[one] for one in torchpic.fit_batch(**given, progress=False)]
    return [results for results in found if results[0].null is not None]


def false_selections(
    scenario: str, count: int, null: str = "auto", n_draws: int = 2000, seed: int = 0
) -> tuple[float, str]:
    """Return the share of data sets with any selection, and the null that was used."""
    found = fits(scenario, count, seed=seed, null=null, n_draws=n_draws)
    return _share_selecting(found), str(found[0][0].null)


class Power(NamedTuple):
    """How often the true feature is found, and how often by the oracle."""

    found: float
    oracle: float


class Calibrated(NamedTuple):
    """How often noise selects anything; the power for the scenario's effect, and its opposite."""

    null: str
    level: float
    power: Power
    opposite: Power | None


def level_and_power(
    scenario: str, count: int, both_signs: bool = False, with_signal: int = 500, **options: Any
) -> Calibrated:
    """Measure a null on so many noise data sets, and on up to ``with_signal`` with a true feature.

    That feature is found if its score passes λ in a fit that is not empty. For λ the oracle takes
    the quantile of λ₀ over the noise data sets.
    """
    noise = fits(scenario, count, **options)
    first = [results[0] for results in noise]
    bar = np.quantile([one.zero_threshold for one in first], 1 - first[0].options["alpha"])

    def power(flipped: bool) -> Power:
        found = fits(scenario, min(count // 2, with_signal), True, flipped=flipped, **options)
        signal = [results[0].by_term for results in found]
        return Power(
            float(np.mean([bool(one.selected and one.scores[-1] > one.lam) for one in signal])),
            float(np.mean([one.scores[-1] > bar * (1 + 1e-5) for one in signal])),
        )

    opposite = power(flipped=True) if both_signs else None
    return Calibrated(str(first[0].null), _share_selecting(noise), power(flipped=False), opposite)


def _share_selecting(found: list[list[torchpic.PICResult]]) -> float:
    return float(np.mean([any(one.selected for one in results) for results in found]))
