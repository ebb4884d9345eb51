"""Print how time grows with the size of X, and the peak memory of a very large fit.

python -m benchmarks.scale [--device cuda]
"""

import argparse
import functools
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import torchpic
from benchmarks import measure
from torchpic.data import simulate

LARGE = 2000, 200_000
FORMS = ("float32 array", "memory map, memory_gb=0.5", "sparse (1%), memory_gb=0.5")


def _fit(x: Any, **options: Any) -> measure.Work:
    # Strong effects of sparse columns can separate the outcomes, which does no harm here.
    warnings.simplefilter("ignore", torchpic.PICWarning)
    first = x[:, :10]
    data = simulate(x=first.toarray() if scipy.sparse.issparse(x) else np.array(first), s=10)
    torchpic.fit(data.x, data.event, data.time, n_draws=19, **options)
    return functools.partial(torchpic.fit, x, data.event, data.time, **options)


def _normal(shape: tuple[int, int]) -> Any:
    return np.random.default_rng(0).standard_normal(shape, dtype=np.float32)


def large_fit(form: str, device: str) -> tuple[float, float]:
    """Return the peak above the input, and the time in T."""
    with tempfile.TemporaryDirectory() as folder:
        if form.startswith("sparse"):
            x = scipy.sparse.random_array(LARGE, density=0.01, format="csc", rng=0)
        else:
            x = _normal(LARGE)
        if form.startswith("memory map"):
            np.save(Path(folder) / "x.npy", x)
            x = np.load(Path(folder) / "x.npy", mmap_mode="r")
            x.sum()  # Mapped pages count as resident once read, and they are the input.
        work, times = _fit(x, device=device, memory_gb=0.5 if "memory_gb" in form else None), []
        peak = measure.peak_megabytes(lambda: times.append(measure.seconds(work, device)), device)
    return peak, times[0] / measure.unit_seconds(device)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    print("| From | To | Time grows by |\n|---|---|---|")
    for shapes in (((2000, 2000), (20_000, 2000)), ((500, 10_000), (500, 100_000))):
        fits = [_fit(_normal(shape), device=device) for shape in shapes]
        turns = [[measure.seconds(work, device) for work in fits] for _ in range(3)]
        small, large = np.median(turns, axis=0)
        sizes = " | ".join(f"{n:,} × {p:,}" for n, p in shapes)
        print(f"| {sizes} | {large / small:.1f} |", flush=True)
    copy = 4 * np.prod(LARGE) / 1e6
    print(f"\nOne float32 copy of {LARGE[0]:,} × {LARGE[1]:,} is {copy:,.0f} MB.\n")
    print("| Input | Peak above the input, MB | Time in T |\n|---|---|---|")
    for form in FORMS:
        peak, time = measure.in_new_process(large_fit, form, device)
        print(f"| {form} | {peak:,.0f} | {time:.0f} |", flush=True)


if __name__ == "__main__":
    main()
