"""Print how a fit with ten rows a subject grows with the rows, and what the score null costs.

python -m benchmarks.subjects
"""

import functools
import time
from typing import Any

import numpy as np

import torchpic
from benchmarks import measure
from torchpic.data import simulate

ROWS_EACH, FEATURES = 10, 100


def _cpu_seconds(work: measure.Work) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _episodes(subjects: int) -> dict[str, Any]:
    """Recurrent events, on features that change with every episode."""
    random, rows = np.random.default_rng(0), subjects * ROWS_EACH
    x = random.standard_normal((rows, FEATURES), dtype=np.float32)
    ends = random.uniform(0.5, 1.5, (subjects, ROWS_EACH)).cumsum(axis=1)
    return {
        "x": x,
        "event": random.random(rows) < 0.05 * np.exp(x[:, :3] @ [0.5, -0.4, 0.3]),
        "time": ends.ravel(),
        "entry": np.c_[np.zeros(subjects), ends[:, :-1]].ravel(),
        "subject": np.arange(subjects).repeat(ROWS_EACH),
    }


def one_size(subjects: int) -> tuple[float, float]:
    """Return a fit's CPU seconds, and its peak above the input in MB."""
    torchpic.fit(**_episodes(100))
    work = functools.partial(torchpic.fit, **_episodes(subjects))
    peak = measure.peak_megabytes(work)
    return min(_cpu_seconds(work) for _ in range(2)), peak


def main() -> None:
    sizes = 5000, 10_000, 20_000, 40_000, 80_000
    found = [measure.in_new_process(one_size, subjects) for subjects in sizes]
    print("| Rows | Time, against the first | Peak above the input, MB |\n|---|---|---|")
    for subjects, (seconds, peak) in zip(sizes, found, strict=True):
        print(f"| {subjects * ROWS_EACH:,} | {seconds / found[0][0]:.1f} | {peak:.0f} |")
    print("\n| Two covariates | Score null over multiplier null, whole fit |\n|---|---|")
    for n, p in (500, 20_000), (10_000, 200):
        data = simulate(n, p, 3)
        fit = functools.partial(torchpic.fit, data.x, data.event, data.time, unpenalized=[0, 1])
        turns = [
            [_cpu_seconds(functools.partial(fit, null=null)) for null in ("score", "multiplier")]
            for _ in range(3)
        ]
        print(f"| {n:,} × {p:,} | {np.divide(*np.min(turns, axis=0)):.2f} |", flush=True)


if __name__ == "__main__":
    main()
