"""The program of one rank: ``python -m tests.fitting.two_ranks FOLDER RANK``."""

import os
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import scipy.sparse
import torch.distributed as dist

import torchpic
from torchpic.core import solver
from torchpic.data import open_matrix, simulate
from torchpic.fitting import distributed, memory

N, P = 120, 41
RANDOM = np.random.default_rng(1)
X = RANDOM.standard_normal((N, P))
X[:, 5::6] = np.exp(X[:, 5::6])
X[:, 30], X[:, 7], X[:, 22] = 3 - 2 * X[:, 2], X[:, 35], 1.0
RISK = 1.2 * (X[:, 2] - X[:, 38]) + 0.8 * (X[:, 20] + X[:, 35])
TIME = RANDOM.exponential(np.exp(-RISK))
EVENT = RANDOM.random(N) < 0.8
NOISE = RANDOM.permutation(TIME)
WEIGHT = RANDOM.uniform(0.5, 2, N)
SUBSETS = RANDOM.random((3, N)) < 0.85
# Each rank's half of this is too large to be held in float64.
WIDE = simulate(150, 7101, 3)
WIDE_X = np.asarray(WIDE.x, dtype=np.float32)


def changed(row, column, value):
    x = X.copy()
    x[row, column] = value
    return x


def censored_by_a_feature():
    random = np.random.default_rng(5)
    censoring, time = random.exponential(np.exp(2 * X[:, 1])), random.exponential(size=N)
    x = np.exp(X[:, :20] + X[:, [1]]).clip(0, 200)
    return {"x": x, "event": time < censoring, "time": np.minimum(time, censoring)}


def fits(folder, **how):
    """Return the work that must give the same with any number of ranks."""
    how, path = how | {"n_draws": 399}, folder / "wide.npy"
    fit = partial(torchpic.fit, event=EVENT, time=TIME, **how)
    batch = partial(torchpic.fit_batch, **how)
    wide = partial(torchpic.fit, event=WIDE.event, time=WIDE.time, **how)
    frame = pd.DataFrame(X).add_prefix("g").assign(site=np.tile([*"abc"], N // 3))
    times = np.stack([TIME, NOISE, TIME**2])
    types = {"first": [*range(10)], "second": [*range(10, P)]}
    return {
        "plain": lambda: fit(X, predictor=True),
        "gate": lambda: fit(**censored_by_a_feature(), check_data=False, alpha=0.2),
        "covariates": lambda: fit(X, unpenalized=[0, 35], fdr=0.1),
        "strata": lambda: fit(X, strata=np.arange(N) % 3, refine=True),
        "weights and entry": lambda: fit(X, weight=WEIGHT, entry=TIME * (WEIGHT - 0.5) / 3),
        "families": lambda: fit(X, subject=np.arange(N) // 2, refine=True),
        **{
            null: partial(fit, X, null=null)
            for null in ("riskset", "multiplier", "pivotal", "gaussian", "bonferroni")
        },
        "given lam": lambda: fit(X, lam=0.1),
        "sparse": lambda: fit(scipy.sparse.csc_array(X * (X > 0))),
        "blocks": lambda: fit(X, blocks=types),
        "terms": lambda: fit(frame, groups=True, smooth=["g2", "g38"], interactions=[("g1", "g3")]),
        "causes": lambda: torchpic.fit_competing(X, EVENT * (1 + np.arange(N) % 2), TIME, **how),
        "outcomes": lambda: batch(X, EVENT, times, early_stop=True),
        "own rows": lambda: batch(X, EVENT, times, SUBSETS, unpenalized=[40]),
        "cohorts": lambda: batch([X, X[:99]], [EVENT, EVENT[:99]], [TIME, TIME[:99]]),
        "memory map": lambda: wide(np.load(path, mmap_mode="r")),
        "file": lambda: torchpic.fit(open_matrix(path), WIDE.event, WIDE.time, unpenalized=[7000]),
        "file for a batch": lambda: torchpic.fit_batch(
            open_matrix(path), WIDE.event, WIDE.time, np.arange(150) % [[5], [7]] > 0, n_draws=99
        ),
        "wild cell": lambda: fit(changed(3, 33, 1e4)),
        "leak": lambda: fit(changed(slice(None), 33, TIME)),
        "code": lambda: fit(changed(slice(9), 38, -999)),
        "gap": lambda: fit(changed(4, 33, np.nan)),
    }


def mishaps(folder, rank):
    """Return the work in which rank 1 goes its own way. Its death comes last."""
    fit = partial(torchpic.fit, x=X, event=EVENT, time=TIME, n_draws=99, distributed=True)

    def except_on_rank_1(**others):
        return lambda: fit(**others if rank else {})

    def patched_on_rank_1(owner, name, work=fit, **behaviour):
        def patched():
            with mock.patch.object(owner, name, **behaviour):
                return work()

        return patched if rank else work

    large = np.tile(WIDE_X, 5)
    screen = partial(torchpic.fit_batch, X, EVENT, [TIME] * 4, n_draws=99, distributed=True)
    return {
        "cell": except_on_rank_1(x=changed(3, 1, 0.5)),
        "large": lambda: fit(x=large[:: 1 - 2 * rank], event=WIDE.event, time=WIDE.time),
        "file": lambda: fit(x=open_matrix(folder / "wide.npy")[:N], seed=rank, distributed=None),
        "shape": except_on_rank_1(x=X[:, 1:]),
        "time": except_on_rank_1(time=NOISE),
        "strata": except_on_rank_1(strata=np.arange(N) % 2),
        "seed": except_on_rank_1(seed=1),
        "covariates": except_on_rank_1(unpenalized=[3]),
        "bad option": except_on_rank_1(alpha=2),
        "error": patched_on_rank_1(solver.Solver, "step", side_effect=MemoryError("no room")),
        "out of step": patched_on_rank_1(solver, "_DIP_TO", new=0.2),
        "one column": lambda: fit(x=X[:, 2]),
        "little memory": patched_on_rank_1(memory, "free_host_bytes", screen, return_value=4e6),
        "unrelated": lambda: fit(time=NOISE if rank else TIME, distributed=None),
        "death": patched_on_rank_1(solver.Solver, "step", side_effect=lambda: os._exit(9)),
        "after the death": fit,
    }


def outcome_of(work):
    """Return what the work returns or raises."""
    with warnings.catch_warnings(action="ignore", category=torchpic.PICWarning):
        try:
            return work()
        except (torchpic.PICError, MemoryError) as error:
            return error


def main(folder, rank):
    warnings.simplefilter("error")
    distributed.MINUTES_TO_JOIN = 1
    for kind, works in (("fit", fits(folder, distributed=True)), ("mishap", mishaps(folder, rank))):
        # The first goes the way of any backend but plain Gloo, such as NCCL.
        backend, meeting = "cpu:gloo" if kind == "fit" else "gloo", (folder / kind).as_uri()
        dist.init_process_group(backend, init_method=meeting, rank=rank, world_size=2)
        for name, work in works.items():
            (folder / f"{kind} {name} {rank}").write_bytes(pickle.dumps(outcome_of(work)))
        dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
