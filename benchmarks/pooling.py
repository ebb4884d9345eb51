"""Print how often a true gene is found in three studies, pooled and apart, and how often noise is.

python -m benchmarks.pooling [--runs 100] [--noise-runs 1000] [--seed 0]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import torchpic
from torchpic.data import read_cohort

PATIENTS, GENES, MUTATIONS, DRAWS = 150, 200, 20, 399
BASELINES, UNITS = (0.5, 1.0, 2.0), (1.0, 4.0, 0.3)


def studies(random: np.random.Generator, effect: float) -> list[pd.DataFrame]:
    """Draw studies whose means and mutation rates follow their baselines. G0 has the effect."""
    tables, batch_effects = [], random.uniform(0.5, 2, GENES)
    for baseline, unit in zip(BASELINES, UNITS, strict=True):
        z = random.standard_normal((PATIENTS, GENES))
        death = random.exponential(np.exp(-effect * z[:, 0]) / baseline)
        end = random.uniform(0, 3, PATIENTS)
        scales = unit * random.uniform(0.5, 2, GENES)
        genes = pd.DataFrame(z * scales + 4 * baseline * batch_effects).add_prefix("G")
        is_mutated = random.random((PATIENTS, MUTATIONS)) < 0.1 * baseline
        outcome = pd.DataFrame({"time": np.minimum(death, end), "event": death <= end})
        mutations = pd.DataFrame(is_mutated.astype(float)).add_prefix("M")
        tables.append(pd.concat([outcome, genes, mutations], axis=1))
    return tables


def selected(tables: list[pd.DataFrame]) -> list[str]:
    """Read and fit one study or several, as a user would."""
    cohort = read_cohort(tables, time="time", event="event")
    data = cohort.features, cohort.event, cohort.time
    return torchpic.fit(*data, strata=cohort.strata, n_draws=DRAWS).selected_names


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--noise-runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchpic.PICWarning)
    random = np.random.default_rng(arguments.seed)
    print("| Hazard ratio per SD | Pooled | Best single study | Any single study |")
    print("|---|---|---|---|")
    for ratio in (1.3, 1.5) if arguments.runs else ():
        found = []
        for _ in range(arguments.runs):
            tables = studies(random, np.log(ratio))
            found.append(["G0" in selected(some) for some in (tables, *([t] for t in tables))])
        pooled, *single = np.mean(found, axis=0)
        anywhere = np.array(found)[:, 1:].any(axis=1).mean()
        print(f"| {ratio} | {pooled:.2f} | {max(single):.2f} | {anywhere:.2f} |", flush=True)
    random = np.random.default_rng([arguments.seed, 1])
    selects = [bool(selected(studies(random, 0))) for _ in range(arguments.noise_runs)]
    print(f"\nOn noise, {sum(selects)} of {len(selects):,} runs select.")


if __name__ == "__main__":
    main()
