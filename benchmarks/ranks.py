"""Print each rank's peak memory and time beside one process's, and how far their results differ.

python -m benchmarks.ranks [--ranks 2]
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

import torchpic
from benchmarks import measure
from torchpic.data import open_matrix, simulate

SHAPE = 2000, 100_000
FORMS = {
    "Memory map, by rows": lambda folder: np.load(folder / "rows.npy", mmap_mode="r"),
    "Memory map, by columns": lambda folder: np.load(folder / "columns.npy", mmap_mode="r"),
    "`open_matrix`, by rows": lambda folder: open_matrix(folder / "rows.npy"),
}


def _write(folder: Path) -> None:
    x = np.random.default_rng(0).standard_normal(SHAPE, dtype=np.float32)
    data = simulate(x=x[:, :: SHAPE[1] // 10], s=10, sizes=(0.2, 0.5))
    np.savez(folder / "outcomes.npz", event=data.event, time=data.time)
    np.save(folder / "rows.npy", x)
    np.save(folder / "columns.npy", np.asfortranarray(x))


def _on_a_rank(folder: Path, form: str, rank: int, count: int) -> tuple[float, float, Any]:
    """Return the peak in MB, mapped pages included, the processor's seconds, and the result."""
    torch.set_num_threads(1)
    if count > 1:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
        meeting = (folder / f"meeting{[*FORMS].index(form)}").as_uri()
        dist.init_process_group("gloo", init_method=meeting, rank=rank, world_size=count)
    outcomes, x, results = dict(np.load(folder / "outcomes.npz")), FORMS[form](folder), []

    def fit(x: Any) -> None:
        results.append(torchpic.fit(x, **outcomes, unpenalized=[1, 2], distributed=True))

    fit(np.random.default_rng(1).standard_normal((SHAPE[0], 300)))
    start = time.thread_time()
    peak = measure.peak_megabytes(lambda: fit(x))
    seconds = time.thread_time() - start
    if count > 1:
        dist.destroy_process_group()
    return peak, seconds, results[-1]


def _on_ranks(folder: Path, form: str, count: int) -> list[tuple[float, float, Any]]:
    with multiprocessing.get_context("spawn").Pool(count) as pool:
        found = pool.starmap(_on_a_rank, [(folder, form, rank, count) for rank in range(count)], 1)
        pool.close()
        pool.join()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=2)
    count = parser.parse_args().ranks
    print(f"{SHAPE[0]:,} × {SHAPE[1]:,} in float32 is {4 * np.prod(SHAPE) / 1e6:,.0f} MB.\n")
    print("| Input | One process, MB | Each rank, MB | A rank's share of the work |", end="")
    print(" Same selection | λ differs by | Coefficients differ by |\n" + "|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as name:
        measure.in_new_process(_write, folder := Path(name))
        for form in FORMS:
            ((peak, seconds, alone),) = _on_ranks(folder, form, 1)
            peaks, times, results = zip(*_on_ranks(folder, form, count), strict=True)
            cells = (
                form,
                f"{peak:,.0f}",
                ", ".join(f"{each:,.0f}" for each in peaks),
                f"{max(times) / seconds:.2f}",
                "Yes" if all(each.selected == alone.selected for each in results) else "No",
                f"{max(abs(each.lam / alone.lam - 1) for each in results):.0e}",
                f"{max(float((each.coef - alone.coef).abs().max()) for each in results):.0e}",
            )
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
