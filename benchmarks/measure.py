"""Timing in units of one matrix product, and peak memory."""

import gc
import multiprocessing
import statistics
import threading
import time
from collections.abc import Callable
from typing import Any

import psutil
import torch

Work = Callable[[], object]


def seconds(work: Work, device: str = "cpu") -> float:
    start = time.perf_counter()
    work()
    if device != "cpu":
        torch.cuda.synchronize(device)
    return time.perf_counter() - start


def unit_seconds(device: str = "cpu") -> float:
    """Return T: one warm 2000 × 2000 × 2000 float32 product."""
    matrix = torch.randn(2000, 2000, device=device)
    return statistics.median([seconds(lambda: matrix @ matrix, device) for _ in range(4)][1:])


def in_units(work: Work, repeats: int, device: str = "cpu") -> float:
    """Return the median time of warm work over the median T, measured in turns with it."""
    pairs = [(unit_seconds(device), seconds(work, device)) for _ in range(repeats)]
    units, times = zip(*pairs, strict=True)
    return statistics.median(times) / statistics.median(units)


def peak_megabytes(work: Work, device: str = "cpu") -> float:
    """Return how far the work raises the process's resident memory, or the GPU's."""
    gc.collect()
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return (torch.cuda.max_memory_allocated(device) - before) / 1e6
    process, finished = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not finished.wait(0.002):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        work()
    finally:
        finished.set()
        watcher.join()
    return (max(samples) - samples[0]) / 1e6


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function where no earlier work has left freed memory to reuse."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)
