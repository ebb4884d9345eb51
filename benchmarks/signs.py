"""Print what the score null's pools and teams do to λ, and the tails of its associations.

python -m benchmarks.signs
"""

import warnings
from typing import Any
from unittest import mock

import numpy as np

import torchpic
from benchmarks.noise import SCENARIOS
from torchpic.core import pools, score_null
from torchpic.data import simulate

DATASETS, SEEDS = 5, 30
DESIGNS = (
    "Confounding covariates, Gaussian",
    "2% mutations, 95% censored",
    "Single carriers, 30% censored",
    "Log-normal, 30% censored",
    "15 families with a shared frailty",
    "Pools: 20 carriers, 10% events",
    "Pools: families",
)


def _lambdas(study: dict[str, Any]) -> list[float]:
    options = {"null": "score", "check_data": False}
    return [torchpic.lambda_pdb(**study, **options, seed=seed) for seed in range(SEEDS)]


def _with_independent_signs(study: dict[str, Any]) -> list[float]:
    """Use one team, and a pool for each subject."""
    most = max(len(study["time"]), pools.MOST_POOLS)
    with (
        mock.patch.multiple(score_null, _TEAMS=1, MOST_POOLS=most),
        mock.patch.object(pools, "MOST_POOLS", most),
    ):
        return _lambdas(study)


def spreads() -> None:
    print("| Design | λ over that of independent signs | Its spread | Theirs |\n|---|---|---|---|")
    for name in DESIGNS:
        studies = [SCENARIOS[name](np.random.default_rng(seed)) for seed in range(DATASETS)]
        found = np.array([[*map(way, studies)] for way in (_lambdas, _with_independent_signs)])
        found /= found[1].mean(axis=-1, keepdims=True)
        ours, theirs = found.var(axis=-1, ddof=1).mean(axis=-1) ** 0.5
        print(f"| {name} | {found[0].mean():.3f} | {ours:.1%} | {theirs:.1%} |", flush=True)


def tails() -> None:
    """Count small p-values among 200,000 tests on noise, as multiples of what is expected."""
    random, levels = np.random.default_rng(0), np.array([0.05, 0.01, 1e-3, 1e-4])
    gaussian = random.standard_normal((5000, 2001), dtype=np.float32)
    variants = np.c_[gaussian[:, :1], random.random((5000, 2000), dtype=np.float32) < 0.004]
    print(f"\n| Features | {' | '.join(map(str, levels))} | SD of z |\n|---|{'---|' * 5}")
    for name, x, censoring in (
        ("Gaussian, 70% events", gaussian, 0.3),
        ("Gaussian, 1% events", gaussian, 0.99),
        ("About 20 carriers, 70% events", variants, 0.3),
        ("About 20 carriers, 10% events", variants, 0.9),
    ):
        data = simulate(
            x=gaussian[:, :1], s=1, sizes=(0.5, 0.5), censoring=censoring, n_outcomes=100
        )
        results = torchpic.fit_batch(x, data.event, data.time, unpenalized=[0], check_data=False)
        tests = [result.associations().dropna(subset="p_value") for result in results]
        p_values, z = (np.concatenate([part[key] for part in tests]) for key in ("p_value", "z"))
        ratios = (p_values[:, None] <= levels).mean(axis=0) / levels
        print(f"| {name} | {' | '.join(f'{r:.2f}' for r in ratios)} | {z.std():.3f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", torchpic.PICWarning)
    spreads()
    tails()
