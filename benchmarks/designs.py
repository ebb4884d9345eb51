"""Simulated studies in which some terms matter, for the benchmarks of findings and intervals.

``DESIGNS[name](runs, seed)`` draws one matrix, and for each run a truth and outcomes of its own.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

import torchpic
from torchpic.data import load_cohort, simulate

STRONG, WEAK, FAINT = (1.0, 3.0), (0.35, 0.7), (0.1, 0.3)


@dataclass(frozen=True)
class Study:
    """Many outcomes on one matrix.

    Attributes:
        coef: The true log hazard ratios per unit, ``(runs, p)``, without any curve or pair.
        true: For each run, the names of the penalised terms that matter.
        design: Strata, weights or subjects, each ``(n,)`` or ``(runs, n)``.
        options: The covariates and terms to fit with.
        proxies: Terms that have no effect but are not noise, being correlated with true ones.
    """

    x: np.ndarray
    event: np.ndarray
    time: np.ndarray
    coef: np.ndarray
    true: list[set[str]]
    design: dict[str, np.ndarray] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    proxies: frozenset[str] = frozenset()

    def fit(self, **options: Any) -> list[torchpic.PICResult]:
        keywords = self.design | self.options | options
        return torchpic.fit_batch(self.x, self.event, self.time, check_data=False, **keywords)

    def data_of(self, run: int) -> dict[str, np.ndarray]:
        """Return one run's arguments for ``fit`` or ``refit``."""
        given = {"event": self.event, "time": self.time, **self.design}
        return {"x": self.x} | {name: v[run] if v.ndim == 2 else v for name, v in given.items()}


def _names(support: np.ndarray) -> list[set[str]]:
    return [{f"x{column}" for column in columns} for columns in support]


def _outcomes(random, log_hz, censoring=0.3, waits=None):
    """Draw exponential times, and censor about a share of them at exponential times."""
    death = (random.exponential(size=log_hz.shape) if waits is None else waits) / np.exp(log_hz)
    leaving = random.exponential(size=log_hz.shape)
    leaving *= np.quantile(death / leaving, 1 - censoring)
    return death <= leaving, np.minimum(death, leaving)


def _simulated(runs, seed, *shape, **settings) -> Study:
    data = simulate(*shape, n_outcomes=runs, seed=seed, **settings)
    return Study(data.x, data.event, data.time, data.coef, _names(data.support))


def gaussian(n, p, s, sizes, runs, seed, **settings) -> Study:
    return _simulated(runs, seed, n, p, s, sizes=sizes, **settings)


def mutations(n, p, carriers, s, sizes, censoring, runs, seed) -> Study:
    """Each column's share of carriers is drawn between two bounds, evenly on the log scale."""
    random = np.random.default_rng([seed, 1])
    x = random.random((n, p)) < np.exp(random.uniform(*np.log(carriers), p))
    # Of two equal columns only one can be selected, which might be the false one.
    x = random.permutation(np.unique(x, axis=1), axis=1).astype(float)
    return _simulated(runs, seed, x=x, s=s, sizes=sizes, censoring=censoring)


def covariates(runs, seed) -> Study:
    """Three covariates matter, and each feature is correlated 0.4 with one of them."""
    random, study = np.random.default_rng([seed, 1]), gaussian(300, 300, 8, (0.25, 0.6), runs, seed)
    clinical = random.standard_normal((300, 3))
    x = np.c_[np.sqrt(1 - 0.4**2) * study.x + 0.4 * np.tile(clinical, 100), clinical]
    coef = np.c_[study.coef, np.tile([0.7, -0.5, 0.3], (runs, 1))]
    options = {"unpenalized": [300, 301, 302]}
    return Study(x, *_outcomes(random, coef @ x.T), coef, study.true, options=options)


def strata(runs, seed) -> Study:
    """Four strata differ in their hazards, and in every feature's mean."""
    random, study = np.random.default_rng([seed, 1]), gaussian(300, 300, 8, (0.25, 0.6), runs, seed)
    stratum = np.arange(300) % 4
    x = study.x + 0.5 * random.standard_normal((4, 300))[stratum]
    outcomes = _outcomes(random, study.coef @ x.T + 0.6 * stratum)
    return Study(x, *outcomes, study.coef, study.true, {"strata": stratum})


def families(runs, seed) -> Study:
    """150 families of four share half of the features. Their times are correlated 0.5.

    The dependence is a Gaussian copula, so the coefficients hold for a member taken at random.
    """
    random, study = np.random.default_rng([seed, 1]), gaussian(600, 100, 6, (0.25, 0.6), runs, seed)
    family = np.arange(600) // 4
    x = np.c_[study.x[family, :50], study.x[:, 50:]]
    shared, single = random.standard_normal((2, runs, 600))
    waits = -special.log_ndtr((shared[:, family] + single) / np.sqrt(2))
    outcomes = _outcomes(random, study.coef @ x.T, waits=waits)
    return Study(x, *outcomes, study.coef, study.true, {"subject": family})


def survey_weights(runs, seed) -> Study:
    """The weights are log-normal, and independent of all else."""
    study = gaussian(400, 200, 6, (0.25, 0.6), runs, seed)
    study.design["weight"] = np.random.default_rng([seed, 1]).lognormal(0, 0.6, 400)
    return study


def case_cohort(runs, seed) -> Study:
    """Of 1,000 subjects, all 200 with events, and a quarter of the others at weight 4."""
    study = gaussian(1000, 100, 6, (0.25, 0.6), runs, seed, censoring=0.8)
    sampled = np.random.default_rng([seed, 1]).random(study.event.shape) < 0.25
    study.design["weight"] = np.where(study.event, 1.0, 4.0 * sampled)
    return study


def categories(runs, seed) -> Study:
    """Forty categories of four levels and sixty columns, of which three each matter."""
    random, study = np.random.default_rng([seed, 1]), gaussian(400, 60, 3, (0.25, 0.6), runs, seed)
    levels = np.eye(4)[random.integers(4, size=(400, 40)), 1:].reshape(400, -1)
    effects = np.zeros((runs, 40, 3))
    for run, true in enumerate(study.true):
        chosen = random.choice(40, 3, replace=False)
        effects[run, chosen] = random.uniform(0.6, 1.2, (3, 1)) * random.permutation([-0.5, 0.5, 1])
        true |= {f"c{category}" for category in chosen}
    x, coef = np.c_[study.x, levels], np.c_[study.coef, effects.reshape(runs, -1)]
    groups = {f"c{at}": [60 + 3 * at + level for level in range(3)] for at in range(40)}
    return Study(x, *_outcomes(random, coef @ x.T), coef, study.true, options={"groups": groups})


def curves_and_pairs(runs, seed) -> Study:
    """Of 20 features' lines, curves and pairs, five lines, a curve and a pair matter."""
    random = np.random.default_rng([seed, 1])
    x, coef = random.standard_normal((400, 20)), np.zeros((runs, 20))
    coef[:, :5] = random.uniform(0.25, 0.6, (runs, 5)) * random.choice([-1, 1], (runs, 5))
    log_hz = coef @ x.T + 0.7 * abs(x[:, 0]) + 0.4 * x[:, 1] * x[:, 2]
    true = [{"x0", "x1", "x2", "x3", "x4", "x0 (curve)", "x1 × x2"}] * runs
    options = {"smooth": True, "interactions": True}
    return Study(x, *_outcomes(random, log_hz), coef, true, options=options)


def data_types(runs, seed) -> Study:
    """Fifty proteins and 250 mutations of 5%, as two blocks."""
    random = np.random.default_rng([seed, 1])
    x = np.c_[random.standard_normal((300, 50)), random.random((300, 250)) < 0.05]
    study = _simulated(runs, seed, x=x, s=6, sizes=WEAK)
    study.options["blocks"] = ["protein"] * 50 + ["mutation"] * 250
    return study


def with_decoys(cohort, s, sizes, runs, seed) -> Study:
    """A cohort's 1,000 most variable genes, and a copy with its rows shuffled, which is noise."""
    genes = load_cohort(f"survset:{cohort}").features.select_dtypes("number")
    genes = genes.fillna(genes.mean()).to_numpy()
    study = _simulated(runs, seed, x=genes[:, np.argsort(-genes.var(0))[:1000]], s=s, sizes=sizes)
    x = np.c_[study.x, np.random.default_rng([seed, 1]).permutation(study.x)]
    coef, real = np.c_[study.coef, 0 * study.coef], frozenset(f"x{at}" for at in range(1000))
    return Study(x, study.event, study.time, coef, study.true, proxies=real)


_partial = functools.partial
DESIGNS: dict[str, Callable[[int, int], Study]] = {
    "300 × 2,000, s = 20 of U(0.3, 0.5)": _partial(gaussian, 300, 2000, 20, (0.3, 0.5)),
    "1,000 × 1,000, s = 20, faint": _partial(gaussian, 1000, 1000, 20, FAINT),
    "500 × 200, s = 30 of U(0.15, 0.35)": _partial(gaussian, 500, 200, 30, (0.15, 0.35)),
    "200 × 500, s = 4, weak": _partial(gaussian, 200, 500, 4, WEAK),
    "100 × 100, s = 4": _partial(gaussian, 100, 100, 4, STRONG),
    "250 × 50, s = 16": _partial(gaussian, 250, 50, 16, STRONG),
    "150 × 200, s = 6, AR(0.7)": _partial(gaussian, 150, 200, 6, STRONG, correlation=0.7),
    "Covariates": covariates,
    "Strata": strata,
    "Families": families,
    "Survey weights": survey_weights,
    "Case-cohort weights": case_cohort,
    "Mutations of 3%": _partial(mutations, 400, 500, (0.03, 0.03), 3, WEAK, 0.3),
    "Mutations of 0.5% to 5%, 60 events": _partial(
        mutations, 400, 300, (0.005, 0.05), 3, WEAK, 0.85
    ),
    "Categories": categories,
    "Curves and pairs": curves_and_pairs,
    "Data types": data_types,
    "DLBCL and decoys": _partial(with_decoys, "DLBCL", 12, (0.3, 0.5)),
    "chop and decoys": _partial(with_decoys, "chop", 12, (0.3, 0.5)),
}
