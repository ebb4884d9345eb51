"""Timing in units of one matrix product, peak memory, and counts of operations."""

import gc
import multiprocessing
import threading
from collections.abc import Callable
from typing import Any

import psutil
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchpic.studies.timing import Work, seconds, unit_seconds


def in_units(work: Work, repeats: int, device: str = "cpu") -> float:
    """Return the best time of warm work over the best T, measured in turns with it."""
    pairs = [(unit_seconds(device), seconds(work, device)) for _ in range(repeats)]
    units, times = zip(*pairs, strict=True)
    return min(times) / min(units)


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


class _Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not function.is_view
        return function(*args, **(kwargs or {}))


def operations(work: Work) -> int:
    """Return how many operations torch dispatches, views aside: about a GPU's kernel launches."""
    with _Operations() as counter:
        work()
    return counter.count


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function where no earlier work has left freed memory to reuse."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)
