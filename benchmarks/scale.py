"""Print how time grows with the size of X, and the peak memory of a very large fit.

python -m benchmarks.scale [--device cuda]
python -m benchmarks.scale --bed [--variants 100000]
"""

import argparse
import functools
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import scipy.sparse
import torch

import torchpic
from benchmarks import measure
from torchpic.data import open_matrix, simulate

LARGE = 2000, 200_000
SUBJECTS, _DRAWN = 50_000, 250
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


def write_bed(path: Path, variants: int) -> Any:
    """Write genotypes with 1% gaps, and return outcomes in which ten variants and an age matter."""
    from bed_reader import to_bed

    random = np.random.default_rng(0)
    calls = random.binomial(2, random.uniform(0.01, 0.5, _DRAWN), (SUBJECTS, _DRAWN)).astype("i1")
    x = np.c_[calls[:, :10], random.normal(size=SUBJECTS)]
    calls[random.random(calls.shape) < 0.01] = -127
    to_bed(path, calls)
    drawn = np.fromfile(path, np.uint8, offset=3).reshape(_DRAWN, -1)
    with path.open("ab") as file:
        # The other variants are those with their subjects turned, which is far quicker to make.
        for turn in range(1, variants // _DRAWN):
            np.roll(drawn, turn, axis=1).tofile(file)
    path.with_suffix(".bim").write_text("".join(f"1 rs{at} 0 {at} A G\n" for at in range(variants)))
    times = random.exponential(np.exp(-0.12 * ((x - x.mean(axis=0)) / x.std(axis=0)).sum(axis=1)))
    end = np.quantile(times, 0.1)
    return x[:, -1], times < end, times.clip(max=end)


def bed_fit(path: Path, is_adjusted: bool, age: Any, *outcomes: Any) -> tuple[Any, ...]:
    """Return the process's peak in MB, the seconds to fit and to decode, and the selection."""
    from bed_reader import open_bed

    def decode() -> None:
        bed = open_bed(path, SUBJECTS, x.file.shape[1], num_threads=torch.get_num_threads())
        for start in range(0, bed.sid_count, 500):
            bed.read(np.s_[:, start : start + 500])

    x, results = open_matrix(path), []
    x = x.beside(pd.DataFrame({"age": age}, x.ids)) if is_adjusted else x
    fit = functools.partial(torchpic.fit, x, *outcomes, unpenalized=["age"] * is_adjusted or None)
    before, seconds = psutil.Process().memory_info().rss / 1e6, []
    peak = measure.peak_megabytes(lambda: seconds.append(_timed(lambda: results.append(fit()))))
    return before + peak, seconds[0], _timed(decode), results[0].selected


def _timed(work: measure.Work) -> float:
    """With one thread, count the processor's time, which other programs hardly change."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    start = clock()
    work()
    return clock() - start


def on_disk(variants: int) -> None:
    print(
        "| Variants | Covariate | Peak, MB | Seconds | In decodings | Selected |\n"
        + "|---" * 6
        + "|"
    )
    for width in (variants // 10, variants):
        with tempfile.TemporaryDirectory() as folder:
            data = write_bed(path := Path(folder) / "calls.bed", width)
            for is_adjusted in (True, False):
                found = measure.in_new_process(bed_fit, path, is_adjusted, *data)
                peak, seconds, decoding, selected = found
                cells = f"{peak:,.0f} | {seconds:.1f} | {seconds / decoding:.1f} | {len(selected)}"
                print(f"| {width:,} | {'age' if is_adjusted else 'none'} | {cells} |", flush=True)
            if width < variants:
                array = open_matrix(path).as_features().source.block(0, width)
                is_same = torchpic.fit(array, *data[1:]).selected == selected
                del array
    print(f"\nAt {variants // 10:,} variants, an array selects the same: {is_same}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--bed", action="store_true", help="Fit genotypes on disk instead.")
    parser.add_argument("--variants", type=int, default=100_000)
    arguments = parser.parse_args()
    device = arguments.device
    if arguments.bed:
        on_disk(arguments.variants)
        return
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
        peak, units = measure.in_new_process(large_fit, form, device)
        print(f"| {form} | {peak:,.0f} | {units:.0f} |", flush=True)


if __name__ == "__main__":
    main()
