"""Checking a device's fits against the CPU's, and timing the two samplers on it."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchpic.core.nulls import quantile_rank
from torchpic.data import simulate
from torchpic.fitting.batch import fit_batch
from torchpic.results.record import Status
from torchpic.results.result import PICResult
from torchpic.studies.timing import warm_seconds

SAMPLERS = ("shifts", "product")
_ROW = np.arange(160)
_USUAL_WIDTH, _STREAMED_WIDTH = 30, 4000
_CASES: dict[str, dict[str, Any]] = {
    "permutation null, by shifts": {"sampler": "shifts"},
    "permutation null, by product": {"sampler": "product"},
    "a streamed matrix": {"width": _STREAMED_WIDTH},
    "strata, Efron ties": {"strata": _ROW % 3, "ties": "efron"},
    "a covariate and weights": {"unpenalized": [0], "weight": 1 + _ROW % 3},
    "two rows a subject": {"subject": _ROW // 2},
    "multiplier null, MCP": {"null": "multiplier", "penalty": "mcp"},
    "risk-set null, lasso": {"null": "riskset", "penalty": "lasso"},
    "pivotal null, refined": {"null": "pivotal", "refine": True},
    "Gaussian null": {"null": "gaussian"},
    "groups": {"groups": np.arange(_USUAL_WIDTH) // 2},
}
_COEFFICIENTS_WITHIN = 1e-6
_STANDARD_ERRORS_WITHIN = 4.0


class Agreement(NamedTuple):
    """The worst of some fits on a device, beside the CPU's.

    Attributes:
        coefficients: The largest difference of a standardised coefficient, at the device's λ.
        level: By how many Monte Carlo errors that λ misses its rank among the CPU's own draws.
    """

    case: str
    coefficients: float
    level: float

    @property
    def holds(self) -> bool:
        """Whether rounding and chance explain both; not with NaN."""
        return self.coefficients <= _COEFFICIENTS_WITHIN and self.level <= _STANDARD_ERRORS_WITHIN


class Shape(NamedTuple):
    """A matrix and its number of outcomes."""

    n: int
    p: int
    outcomes: int = 1

    def __str__(self) -> str:
        return f"{self.n:,} × {self.p:,}" + f", {self.outcomes:,} outcomes" * (self.outcomes > 1)


QUICK_SHAPES = (Shape(276, 17), Shape(100, 100, 10))
SHAPES = (
    Shape(276, 17),
    Shape(240, 7_399),
    Shape(500, 20_000),
    Shape(2_000, 2_000),
    Shape(10_000, 768),
    Shape(100_000, 100),
    Shape(100, 100, 300),
)


def agreements(device: str) -> Iterator[Agreement]:
    """Fit each case on the device, and on the CPU with other random numbers."""
    for case, given in _CASES.items():
        options = dict(given)
        data = simulate(len(_ROW), options.pop("width", _USUAL_WIDTH), 3, n_outcomes=2)
        fits = functools.partial(
            fit_batch, data.x, data.event, data.time, check_data=False, **options
        )
        there, here = fits(device=device), fits(device="cpu", seed=1)
        at_level = fits(device="cpu", lam=[result.lam for result in there])
        gaps = np.max([*map(_coefficient_gap, there, at_level)])
        yield Agreement(case, float(gaps), float(np.max([*map(_level_gap, there, here)])))


def _coefficient_gap(there: PICResult, here: PICResult) -> float:
    if there.status != Status.CONVERGED or not there.selected:
        return math.nan
    return float(np.abs(np.asarray(there.coef_std) - np.asarray(here.coef_std)).max())


def _level_gap(there: PICResult, here: PICResult) -> float:
    if here.null_draws is None or not math.isfinite(there.lam):
        return math.nan
    count = len(here.null_draws)
    due = quantile_rank(here.options["alpha"], count) / (count + 1)
    below = float((here.null_draws < there.lam).double().mean())
    # Both sets of draws are random.
    return abs(below - due) / math.sqrt(2 * due * (1 - due) / count)


def fit_seconds(shape: Shape, device: str, repeats: int) -> list[float]:
    """Return the time of a whole default fit with each of ``SAMPLERS``, from the host's arrays."""
    data = simulate(shape.n, shape.p, 6, n_outcomes=shape.outcomes)
    fits = functools.partial(fit_batch, data.x, data.event, data.time, device=device)
    return [
        warm_seconds(functools.partial(fits, sampler=sampler, progress=False), repeats, device)
        for sampler in SAMPLERS
    ]
