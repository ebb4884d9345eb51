"""Print the rate of each null on noise, as in docs/measurements/false-selections.md.

python -m benchmarks.calibration [--datasets 2000] [--draws 399] [--rows WORD ...] [--jobs 2]
"""

import argparse

from joblib import Parallel, delayed

from benchmarks.noise import SCENARIOS, false_selections

NULLS = ("permutation", "multiplier", "riskset", "pivotal", "gaussian", "bonferroni")


def table_row(scenario: str, count: int, n_draws: int) -> str:
    """Run every null that the design allows; the default is in bold."""
    _, default = false_selections(scenario, 50, n_draws=19)
    cells = []
    for null in NULLS:
        try:
            rate, _ = false_selections(scenario, count, null, n_draws)
        except ValueError as error:
            if "does not hold" not in str(error):
                raise
            cells.append("–")
        else:
            cells.append(f"**{rate:.3f}**" if null == default else f"{rate:.3f}")
    return f"| {scenario} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=2000, help="Noise data sets a row.")
    parser.add_argument("--draws", type=int, default=399, help="Draws of the null for each.")
    parser.add_argument("--rows", nargs="+", default=[""], help="Only rows with such words.")
    parser.add_argument("--jobs", type=int, default=2, help="Processes.")
    arguments = parser.parse_args()
    rows = [name for name in SCENARIOS if any(word in name for word in arguments.rows)]
    print(f"| Data | {' | '.join(NULLS)} |\n|---|{'---|' * len(NULLS)}")
    work = (delayed(table_row)(name, arguments.datasets, arguments.draws) for name in rows)
    for line in Parallel(arguments.jobs, return_as="generator")(work):
        print(line, flush=True)


if __name__ == "__main__":
    main()
