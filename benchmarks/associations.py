"""False discoveries of q-values, coverage of stand-in sets, and what both cost.

Run ``python -m benchmarks.associations``, or name parts: discoveries, stand_ins, cost.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy import stats

import torchpic
from torchpic.core import likelihood
from torchpic.core.risksets import RiskSets
from torchpic.core.tallies import Tally
from torchpic.data import Encoder, Simulation, load_cohort, simulate

RUNS = 40


def _row(*cells: object) -> None:
    print("|", " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in cells), "|")


def _cox_p_values(x: Any, event: Any, times: Any) -> Any:
    """Return the p-values of univariate Cox score tests."""
    risk = RiskSets.build(torch.tensor(event)[None], torch.tensor(times)[None])
    at = likelihood.evaluate(risk, torch.zeros_like(risk.event_weight))
    columns = torch.tensor(x.T)[None, :, risk.order[0]]
    variance = (likelihood.hessian_product(risk, at, columns) * columns).sum(dim=-1)[0]
    score = columns[0] @ likelihood.residuals(risk, at)[0]
    return stats.chi2.sf((score.square() / variance).nan_to_num(0.0), 1)


def _rates(q_values: list[Any], is_true: Any) -> list[str]:
    found = np.stack(q_values) <= 0.1
    false = (found & ~is_true).sum(axis=1) / found.sum(axis=1).clip(min=1)
    power = f"{found[is_true].mean():.2f}" if is_true.any() else "-"
    return [f"{false.mean():.2f} ± {stats.sem(false):.2f}", power]


def discoveries() -> None:
    """Independent features at q ≤ 0.1, beside Benjamini-Hochberg on univariate Cox tests."""
    random = np.random.default_rng(0)
    gaussian = random.standard_normal((300, 2000))
    mixed = np.hstack([gaussian[:, :1000], random.random((300, 1000)) < 0.02])
    settings: dict[str, tuple[Any, int, float, dict[str, Any]]] = {
        "2,000 Gaussian, 20 true": (gaussian, 20, 0.3, {}),
        "The same, with a covariate": (gaussian, 20, 0.3, {"unpenalized": [0]}),
        "The same, in 3 strata": (gaussian, 20, 0.3, {"strata": np.arange(300) % 3}),
        "10,000 Gaussian, 5 true": (random.standard_normal((300, 10_000)), 5, 0.3, {}),
        "Half of 2,000 have 2% carriers, 20 true, 70% censored": (mixed, 20, 0.7, {}),
        "The same, none true": (mixed, 0, 0.7, {}),
    }
    _row("Features", "False discovery rate", "Power", "Cox: false discovery rate", "Cox: power")
    for name, (x, s, censoring, options) in settings.items():
        data = simulate(x=x, s=s, sizes=(0.3, 0.5), censoring=censoring, n_outcomes=RUNS)
        results = torchpic.fit_batch(x, data.event, data.time, check_data=False, **options)
        ours = [result.associations().q_value for result in results]
        theirs = ["", ""]
        if not options:
            p_values = [_cox_p_values(x, *pair) for pair in zip(data.event, data.time, strict=True)]
            theirs = _rates([*map(stats.false_discovery_control, p_values)], data.coef != 0)
        _row(name, *_rates(ours, data.coef != 0), *theirs)


def _coverage(name: str, data: Simulation) -> None:
    sets = []
    results = torchpic.fit_batch(data.x, data.event, data.time, check_data=False, n_draws=499)
    for result, event, times, support in zip(
        results, data.event, data.time, data.support, strict=True
    ):
        true = {result.names[column] for column in support}
        for own, found in torchpic.stand_ins(result, data.x, event, times).items():
            sets.append((own in true, bool(true & set(found)), len(found), list(found) == [own]))
    is_true, holds, sizes, pinned = map(np.array, zip(*sets, strict=True))
    spread = f"{np.median(sizes):.0f}, {np.quantile(sizes, 0.9):.0f}"
    _row(
        name,
        len(sets),
        is_true.mean(),
        holds.mean(),
        spread,
        f"{holds[pinned].sum()} of {pinned.sum()}",
    )


def stand_ins() -> None:
    """Genes planted in real matrices, and one feature among 200 that are all correlated 0.9."""
    _row("Matrix", "Sets", "Selected is true", "Set holds a true one", "Sizes", "Pinned and true")
    for name in ("DLBCL", "DBCD", "chop"):
        features = load_cohort(f"survset:{name}").features
        x = Encoder.fit(features).transform(features).to_numpy()
        data = simulate(x=x, s=3, sizes=(0.4, 0.8), n_outcomes=RUNS)
        _coverage(f"{name}, {x.shape[0]} × {x.shape[1]:,}", data)
    for low, high in ((0.3, 0.6), (0.6, 1.0)):
        options: dict[str, Any] = {"correlation": 0.9, "structure": "equal", "n_outcomes": 2 * RUNS}
        data = simulate(200, 200, 1, sizes=(low, high), **options)
        _coverage(f"200 × 200, all correlated 0.9, one true of {low} to {high}", data)


def _cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _skip(*_: object) -> None:
    """Do nothing, and unlike a mock keep no argument alive."""


def cost() -> None:
    """CPU time with the tally over that without, and of the stand-ins over their fit."""
    wide, many = simulate(500, 20_000, 10), simulate(100, 100, 6, n_outcomes=300)
    arguments = wide.x, wide.event, wide.time
    works: dict[str, Callable[[], object]] = {
        "500 × 20,000": lambda: torchpic.fit(*arguments),
        "The same, with a covariate": lambda: torchpic.fit(*arguments, unpenalized=[0]),
        "300 outcomes on 100 × 100": lambda: torchpic.fit_batch(many.x, many.event, many.time),
    }
    for name, work in works.items():
        ratios = []
        for _ in range(3):
            with (
                mock.patch.object(Tally, "add_", _skip),
                mock.patch.object(Tally, "marginals", lambda tally: [tally._scores] * 2),
            ):
                without = _cpu_seconds(work)
            ratios.append(_cpu_seconds(work) / without)
        _row(name, *sorted(ratios))
    result = torchpic.fit(*arguments)
    seconds = _cpu_seconds(lambda: torchpic.stand_ins(result, *arguments))
    _row(
        f"{len(result.selected)} stand-in sets",
        seconds,
        seconds / _cpu_seconds(works["500 × 20,000"]),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", torchpic.PICWarning)
    for part in sys.argv[1:] or ["discoveries", "stand_ins", "cost"]:
        {"discoveries": discoveries, "stand_ins": stand_ins, "cost": cost}[part]()
