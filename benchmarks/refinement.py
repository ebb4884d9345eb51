"""Print exact recovery with and without the dip and refinement, beside abess on the same data sets.

python -m benchmarks.refinement [--runs 300] [--rows WORD ...] [--without-abess]
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import torchpic
from benchmarks.peers import abess_ebic
from torchpic.data import Simulation, load_cohort, simulate

WEAK, MIDDLING = (0.35, 0.7), (0.6, 1.2)


def _planted(name: str, genes: int, **design: Any) -> Simulation:
    x = load_cohort(f"survset:{name}").features.select_dtypes("number").to_numpy()
    return simulate(x=x[:, np.argsort(-x.var(axis=0))[:genes]], **design)


_partial = functools.partial
CELLS: dict[str, Callable[..., Simulation]] = {
    **{f"100 × 100, s = {s}": _partial(simulate, 100, 100, s) for s in (2, 4, 6, 8, 12)},
    "250 × 50, s = 35": _partial(simulate, 250, 50, 35),
    "200 × 500, s = 4, weak": _partial(simulate, 200, 500, 4, sizes=WEAK),
    # The price was fixed before any of the following was run.
    "150 × 200, s = 6, AR(0.7)": _partial(simulate, 150, 200, 6, correlation=0.7),
    "200 × 100, s = 5, middling, all correlated 0.5": _partial(
        simulate, 200, 100, 5, sizes=MIDDLING, correlation=0.5, structure="equal"
    ),
    "200 × 100, s = 3, middling, 70% censored": _partial(
        simulate, 200, 100, 3, sizes=MIDDLING, censoring=0.7
    ),
    "DLBCL, 240 × 500 genes, s = 5": _partial(_planted, "DLBCL", 500, s=5),
    "DBCD, 295 × 500 genes, s = 3, weak": _partial(_planted, "DBCD", 500, s=3, sizes=WEAK),
    "250 × 50, s = 30": _partial(simulate, 250, 50, 30),
}
OPTIONS = {"no dip": {"dip": False}, "plain": {}, "refined": {"refine": True}}


def _selections(method: str, data: Simulation) -> list[list[int]]:
    if method == "abess":
        # Its default sizes can stop short of the truth, so it is told that to within five.
        sizes = range(max(0, data.support.shape[1] - 5), data.support.shape[1] + 6)
        return [
            abess_ebic(data.x, *outcome, sizes)
            for outcome in zip(data.event, data.time, strict=True)
        ]
    results = torchpic.fit_batch(data.x, data.event, data.time, **OPTIONS[method])
    return [result.selected for result in results]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--rows", nargs="+", default=[""], help="Only rows with such words.")
    parser.add_argument("--without-abess", action="store_true")
    arguments = parser.parse_args()
    # abess works on one thread, so both get one and are compared by CPU time.
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchpic.PICWarning)
    methods = (*OPTIONS,) + ("abess",) * (not arguments.without_abess)
    print("Exact recovery, and in brackets the share of runs with a false feature.\n")
    print(f"| Design | {' | '.join(methods)} | Time, refined / {methods[-1]} |")
    print("|---" * (len(methods) + 2) + "|")
    for seed, (name, make) in enumerate(CELLS.items()):
        if not any(word in name for word in arguments.rows):
            continue
        data, cells, times = make(n_outcomes=arguments.runs, seed=seed), [], []
        for method in methods:
            start = time.process_time()
            selections = _selections(method, data)
            times.append(time.process_time() - start)
            pairs = [*zip(map(set, selections), map(set, data.support.tolist()), strict=True)]
            exact, false = np.mean([(ours == true, bool(ours - true)) for ours, true in pairs], 0)
            cells.append(f"{exact:.2f} ({false:.2f})")
        print(f"| {name} | {' | '.join(cells)} | {times[2] / times[-1]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
