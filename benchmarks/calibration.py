"""Print the false selections and power of docs/measurements/selection.md.

python -m benchmarks.calibration [--nulls] [--datasets 2000] [--with-signal 500] [--rows WORD ...]
"""

import argparse

from joblib import Parallel, delayed

from benchmarks.noise import SCENARIOS, Power, level_and_power

NULLS = ("permutation", "score", "multiplier", "riskset", "pivotal", "gaussian", "bonferroni")


def default_row(scenario: str, count: int, **settings: int) -> list[str]:
    """Measure the default null beside the oracle."""
    found = level_and_power(scenario, count, both_signs=True, **settings)
    assert found.opposite is not None
    powers = found.power, found.opposite
    harmful_first = powers if SCENARIOS[scenario].effect > 0 else powers[::-1]
    return [scenario, found.null, f"{found.level:.3f}", *map(_against_oracle, harmful_first)]


def _against_oracle(power: Power) -> str:
    # Below that, a ratio is mostly sampling error.
    ratio = f" = {power.found / power.oracle:.2f}" if power.oracle >= 0.1 else ""
    return f"{power.found:.2f} / {power.oracle:.2f}{ratio}"


def nulls_row(scenario: str, count: int, **settings: int) -> list[str]:
    """Measure every null that the design allows, by its name, on the same data sets."""
    cells, oracle = [scenario], float("nan")
    for null in NULLS:
        try:
            found = level_and_power(scenario, count, null=null, **settings)
        except ValueError as error:
            if getattr(error, "code", None) != "null_does_not_hold":
                raise
            cells.append("–")
        else:
            cells.append(f"{found.level:.3f}, {found.power.found:.2f}")
            oracle = found.power.oracle
    return [*cells, f"{oracle:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nulls", action="store_true", help="Compare the nulls by name.")
    parser.add_argument("--datasets", type=int, default=2000, help="Noise data sets a row.")
    parser.add_argument("--with-signal", type=int, default=500, help="The most for a power.")
    parser.add_argument("--draws", type=int, default=399, help="Draws of the null for each.")
    parser.add_argument("--rows", nargs="+", default=[""], help="Only rows with such words.")
    parser.add_argument("--jobs", type=int, default=2, help="Processes.")
    arguments = parser.parse_args()
    rows = [name for name in SCENARIOS if any(word in name for word in arguments.rows)]
    header = (*NULLS, "Oracle") if arguments.nulls else ("Null", "Level", "Harmful", "Protective")
    print(f"| Data | {' | '.join(header)} |\n|---|{'---|' * len(header)}")
    measure = delayed(nulls_row if arguments.nulls else default_row)
    settings = {"n_draws": arguments.draws, "with_signal": arguments.with_signal}
    work = (measure(name, arguments.datasets, **settings) for name in rows)
    for cells in Parallel(arguments.jobs, return_as="generator")(work):
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
