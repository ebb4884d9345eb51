"""``torchpic gpu``: check a GPU against the CPU, time it, and print tables to send on."""

import math
import platform
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from torchpic import __version__
from torchpic.cli._config import Parser
from torchpic.core.nulls import quantile_rank, takes_shifts
from torchpic.data import simulate
from torchpic.fitting.batch import fit_batch
from torchpic.messages import InputError, PICWarning, listed
from torchpic.options import checks
from torchpic.results.record import Status
from torchpic.results.result import PICResult
from torchpic.studies.timing import unit_seconds, warm_seconds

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
# Rounding explains this much of a coefficient's difference, and chance this much of λ's.
_COEFFICIENTS_WITHIN, _STANDARD_ERRORS_WITHIN = 1e-6, 4.0
_SAMPLERS = ("shifts", "product")
# Subjects, features and outcomes.
_QUICK_SHAPES = [(276, 17, 1), (100, 100, 10)]
_SHAPES = [
    (276, 17, 1),
    (240, 7_399, 1),
    (500, 20_000, 1),
    (2_000, 2_000, 1),
    (10_000, 768, 1),
    (100_000, 100, 1),
    (100, 100, 300),
]


def main(argv: Sequence[str]) -> None:
    """Print the tables as Markdown, and end with an error if any check failed."""
    parser = Parser(
        prog="torchpic gpu",
        description="Check a GPU's fits against the CPU's, and time both ways of drawing the "
        "null. It uses simulated data, and writes and sends nothing.",
    )
    add = parser.add_flag
    add("--device", type=str | None, help="By default cuda, or cpu if there is no GPU.")
    add("--repeats", type=int, default=3, help="Each time is the median of so many fits.")
    add("--quick", type=bool, default=False, help="Whether to time two small shapes only.")
    config = parser.parse_args(argv)
    found = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    device = checks.check_device(config.device, found)
    repeats = checks.check_count("repeats", config.repeats, 1)
    _print_machine(device)
    with warnings.catch_warnings(action="ignore", category=PICWarning):
        failed = _print_agreements(str(device))
        _print_times(device, _QUICK_SHAPES if config.quick else _SHAPES, repeats)
    if failed:
        raise InputError(
            "device_disagrees",
            f"On {device}, these checks failed: {listed(failed)}. Fit on the CPU for now, and "
            "report the tables above.",
            cases=failed,
        )


def _print_machine(device: torch.device) -> None:
    print(f"torchpic {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    print(f"CPU: {platform.machine()}, {torch.get_num_threads()} threads")
    if device.type == "cpu":
        print("No GPU is used, so the CPU is checked against itself with other random numbers.")
    else:
        card = torch.cuda.get_device_properties(device)
        print(f"GPU: {card.name}, {card.total_memory / 1e9:.0f} GB, CUDA {torch.version.cuda}")


def _print_agreements(device: str) -> list[str]:
    """Fit each case on the device and on the CPU, and return those in which they disagree."""
    _print_header("Check", "Coefficients differ by", "λ differs by, in standard errors", "Verdict")
    failed = []
    for case, given in _CASES.items():
        options = dict(given)
        data = simulate(len(_ROW), options.pop("width", _USUAL_WIDTH), 3, n_outcomes=2)
        fits = partial(fit_batch, data.x, data.event, data.time, check_data=False, **options)
        there, with_other_draws = fits(device=device), fits(device="cpu", seed=1)
        at_same_level = fits(device="cpu", lam=[result.lam for result in there])
        coefficients = np.max([*map(_coefficient_gap, there, at_same_level)])
        level = np.max([*map(_level_gap, there, with_other_draws)])
        holds = coefficients <= _COEFFICIENTS_WITHIN and level <= _STANDARD_ERRORS_WITHIN
        _print_row(case, f"{coefficients:.0e}", f"{level:.1f}", "ok" if holds else "FAILED")
        if not holds:
            failed.append(case)
    return failed


def _coefficient_gap(there: PICResult, here: PICResult) -> float:
    if there.status != Status.CONVERGED or not there.selected:
        return math.nan
    return float(np.abs(np.asarray(there.coef_std) - np.asarray(here.coef_std)).max())


def _level_gap(there: PICResult, here: PICResult) -> float:
    """Return by how many standard errors the device's λ misses its rank among the CPU's draws."""
    if here.null_draws is None or not math.isfinite(there.lam):
        return math.nan
    count = len(here.null_draws)
    due = quantile_rank(here.options["alpha"], count) / (count + 1)
    below = float((here.null_draws < there.lam).double().mean())
    # Both sets of draws are random.
    return abs(below - due) / math.sqrt(2 * due * (1 - due) / count)


def _print_times(device: torch.device, shapes: list[tuple[int, int, int]], repeats: int) -> None:
    """Time a whole default fit, from the host's arrays, with each sampler in each place."""
    places = list(dict.fromkeys([str(device), "cpu"]))
    ways = [(place, sampler) for place in places for sampler in _SAMPLERS]
    _print_header("Whole fit, ms", *map(", ".join, ways), f"The default on {device}")
    for n, p, outcomes in shapes:
        data = simulate(n, p, 6, n_outcomes=outcomes)
        fits = partial(fit_batch, data.x, data.event, data.time, progress=False)
        cells = [f"{n:,} × {p:,}" + f", {outcomes:,} outcomes" * (outcomes > 1)]
        for place, sampler in ways:
            seconds = warm_seconds(partial(fits, device=place, sampler=sampler), repeats, place)
            cells.append(f"{1e3 * seconds:,.0f}")
        _print_row(*cells, "shifts" if takes_shifts("auto", n, device) else "product")
    units = ", ".join(f"{1e3 * unit_seconds(place):.3g} ms on {place}" for place in places)
    print(f"\nOne 2000³ float32 product: {units}")


def _print_header(*names: str) -> None:
    print()
    _print_row(*names)
    print("|---" * len(names) + "|")


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
