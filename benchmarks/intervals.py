"""How often the refit's 95% intervals cover the truth, and its PH test rejects a true model."""

import numpy as np
import torch

import torchpic
from torchpic.data import simulate
from torchpic.inference.hazard_ratios import log_contrast

RUNS = 300


def after_selection(seed: int) -> dict[str, list[bool]]:
    """One weak signal among 100 features, where selection biases most."""
    drawn = simulate(500, 100, 1, sizes=(0.15, 0.3), seed=seed)
    data = drawn.x, drawn.event, drawn.time
    refits = {
        "same subjects: covered": torchpic.refit(torchpic.fit(*data, n_draws=199), *data),
        "split: covered": torchpic.split_refit(*data, n_draws=199, seed=seed),
    }
    return {name: covered(refit, drawn.coef) for name, refit in refits.items()}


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
    runs = [
        after_selection(seed) | weighted(seed, 1000) | weighted(seed, 5000) | of_terms(seed)
        for seed in range(RUNS)
    ]
    for name in runs[0]:
        flags = [flag for run in runs for flag in run[name]]
        print(f"{name}: {np.mean(flags):.3f} of {len(flags)}")
