"""Timing work on any device, in units of one matrix product."""

import statistics
import time
from collections.abc import Callable

import torch

Work = Callable[[], object]


def seconds(work: Work, device: str = "cpu") -> float:
    """Return the time of one call, to the end of its last kernel."""
    start = time.perf_counter()
    work()
    if device != "cpu":
        torch.cuda.synchronize(device)
    return time.perf_counter() - start


def warm_seconds(work: Work, repeats: int, device: str = "cpu") -> float:
    """Return the median time of some calls, after one that is not counted."""
    return statistics.median([seconds(work, device) for _ in range(1 + repeats)][1:])


def unit_seconds(device: str = "cpu") -> float:
    """Return T: one warm 2000 × 2000 × 2000 float32 product."""
    matrix = torch.randn(2000, 2000, device=device)
    return warm_seconds(lambda: matrix @ matrix, 3, device)
