"""Harrell's C beside torchsurv's: the same number, and the time that each takes."""

from time import perf_counter

import torch
from torchsurv.metrics.cindex import ConcordanceIndex

from torchpic.data import simulate
from torchpic.metrics import harrell_c

if __name__ == "__main__":
    for n in (10_000, 1_000_000):
        drawn = simulate(n, 1, 1)
        given = [torch.as_tensor(v) for v in (drawn.x @ drawn.coef, drawn.event, drawn.time)]
        metrics = {"torchpic": harrell_c, "torchsurv": ConcordanceIndex()}
        for name in list(metrics)[: 2 if n <= 20_000 else 1]:
            start = perf_counter()
            index = float(metrics[name](*given))
            print(f"n = {n:,}, {name}: C = {index:.6f} in {perf_counter() - start:.3f} s")
