"""Print how often noise is confirmed, and the false discovery rate and power at fdr=0.1.

python -m benchmarks.findings [--runs 300] [--seed 0] [--rows WORD ...]
"""

import argparse
import warnings

import numpy as np

import torchpic
from benchmarks.designs import DESIGNS, Study

DRAWS, FDR = 399, 0.1
HEADER = (
    "Design",
    "Noise selected",
    "Noise confirmed",
    "True selections confirmed",
    "Power",
    "`fdr`: rate",
    "`fdr`: power",
    "`fdr`: noise confirmed",
)


def _tally(study: Study, lists: list[list[str]]) -> tuple[np.ndarray, ...]:
    """Count each run's terms: all that are listed, the true ones and the noise."""
    counts = [
        (len(listed), len(true & listed), len(listed - true - study.proxies))
        for listed, true in zip(map(set, lists), study.true, strict=True)
    ]
    return tuple(np.array(counts).T)


def _tallies(study: Study, **options: float) -> list[tuple[np.ndarray, ...]]:
    """Fit every run, and count in the selections and among their confirmed terms."""
    results = study.fit(n_draws=DRAWS, **options)
    lists = [fit.selected_terms for fit in results], [fit.confirmed_terms for fit in results]
    return [_tally(study, terms) for terms in lists]


def cells(study: Study) -> list[str]:
    """Return a design's row. Where there are proxies, their share of the list follows the rate."""
    (_, true, noise), (_, true_confirmed, noise_confirmed) = _tallies(study)
    (listed, true_listed, noise_listed), (_, _, listed_noise_confirmed) = _tallies(study, fdr=FDR)
    wanted, listed_or_1 = sum(map(len, study.true)), listed.clip(min=1)
    false_shares = noise_listed / listed_or_1
    rate = f"{false_shares.mean():.3f} ± {false_shares.std() / np.sqrt(len(listed)):.3f}"
    if study.proxies:
        rate += f" (proxies {np.mean((listed - true_listed - noise_listed) / listed_or_1):.2f})"
    return [
        f"{np.mean(noise > 0):.2f}",
        f"{np.mean(noise_confirmed > 0):.3f}",
        f"{true_confirmed.sum() / true.sum():.2f}",
        f"{true.sum() / wanted:.2f}",
        rate,
        f"{true_listed.sum() / wanted:.3f}",
        f"{np.mean(listed_noise_confirmed > 0):.3f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0, help="That of the first design.")
    parser.add_argument("--rows", nargs="+", default=[""], help="Only rows with such words.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchpic.PICWarning)
    print(f"| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|")
    for seed, (name, make) in enumerate(DESIGNS.items(), start=arguments.seed):
        if any(word in name for word in arguments.rows):
            print(f"| {name} | {' | '.join(cells(make(arguments.runs, seed)))} |", flush=True)


if __name__ == "__main__":
    main()
