"""How often the refit's 95% intervals cover the truth, and its PH test rejects a true model."""

import numpy as np

import torchpic
from torchpic.data import simulate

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


def covered(refit: torchpic.Refit, coef: np.ndarray) -> list[bool]:
    table, truth = refit.to_frame(), np.exp(coef[refit.selection.used])
    return ((table["hr_per_unit_lower"] < truth) & (truth < table["hr_per_unit_upper"])).tolist()


if __name__ == "__main__":
    runs = [
        after_selection(seed) | weighted(seed, 1000) | weighted(seed, 5000) for seed in range(RUNS)
    ]
    for name in runs[0]:
        flags = [flag for run in runs for flag in run[name]]
        print(f"{name}: {np.mean(flags):.3f} of {len(flags)}")
