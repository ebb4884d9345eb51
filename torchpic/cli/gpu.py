"""``torchpic gpu``: check a GPU against the CPU, time it, and print tables to send on."""

import math
import platform
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from torchpic import __version__
from torchpic.cli._config import Parser
from torchpic.core.backend import has_matrix_units, without_matrix_units
from torchpic.core.nulls import quantile_rank, takes_shifts
from torchpic.data import open_matrix, simulate
from torchpic.fitting.batch import fit_batch
from torchpic.messages import InputError, PICWarning, listed
from torchpic.options import checks
from torchpic.results.record import Status
from torchpic.results.result import PICResult
from torchpic.studies.timing import unit_seconds, warm_seconds


@dataclass(frozen=True)
class _Work:
    """A batch of fits on simulated data.

    Attributes:
        shape: Subjects, features and outcomes.
        own_rows: Whether each outcome lacks its own tenth of the subjects.
    """

    options: Mapping[str, Any] = field(default_factory=dict)
    shape: tuple[int, int, int] = (160, 30, 2)
    true_features: int = 3
    own_rows: bool = False
    on_disk: bool = False
    in_float32: bool = False

    @contextmanager
    def prepared(self) -> Iterator[Callable[..., list[PICResult]]]:
        """Give a function that fits the batch, with any further options."""
        n, p, outcomes = self.shape
        data = simulate(n, p, self.true_features, n_outcomes=outcomes)
        subset = np.random.default_rng(0).random((outcomes, n)) > 0.1 if self.own_rows else None
        x: Any = data.x
        with ExitStack() as stack:
            if self.on_disk:
                path = Path(stack.enter_context(TemporaryDirectory()), "x.npy")
                np.save(path, x.astype(np.float32))
                x = open_matrix(path)
            if self.in_float32:
                stack.enter_context(without_matrix_units())
            yield partial(
                fit_batch, x, data.event, data.time, subset, progress=False, **self.options
            )

    def size(self) -> str:
        n, p, outcomes = self.shape
        return f"{n:,} × {p:,}" + f", {outcomes:,} outcomes" * (outcomes > 1)


_ROW, _WIDE = np.arange(160), (160, 4_000, 2)
_BY_PRODUCT, _ADJUSTED = {"sampler": "product"}, {"unpenalized": [0, 1]}
_SCREEN = {**_ADJUSTED, "early_stop": True}
_CASES = {
    "permutation null, by shifts": _Work({"sampler": "shifts"}),
    "permutation null, by product": _Work(_BY_PRODUCT),
    "a wide matrix, by product": _Work(_BY_PRODUCT, _WIDE),
    "a matrix on disk": _Work(shape=_WIDE, on_disk=True),
    "a screen with own rows": _Work(_SCREEN, true_features=5, own_rows=True),
    "score null, by pools": _Work(_ADJUSTED, (2_500, 30, 2)),
    "strata, Efron ties": _Work({"strata": _ROW % 3, "ties": "efron"}),
    "a covariate and weights": _Work({"unpenalized": [0], "weight": 1 + _ROW % 3}),
    "two rows a subject": _Work({"subject": _ROW // 2}),
    "multiplier null, MCP": _Work({"null": "multiplier", "penalty": "mcp"}),
    "risk-set null, lasso": _Work({"null": "riskset", "penalty": "lasso"}),
    "pivotal null, refined": _Work({"null": "pivotal", "refine": True}),
    "Gaussian null": _Work({"null": "gaussian"}),
    "groups": _Work({"groups": np.arange(30) // 2}),
}
# Rounding explains this much of a coefficient's difference, and chance this much of λ's.
_COEFFICIENTS_WITHIN, _STANDARD_ERRORS_WITHIN = 1e-6, 4.0
# The order of a float32 sum explains this share of a draw. Bfloat16 alone is off by far more.
_DRAWS_WITHIN = 1e-5
_SAMPLERS = ("shifts", "product")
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
_OMICS = (500, 20_000, 1)
_PATHS = {
    "The score null, by pools": _Work(_ADJUSTED, (50_000, 1_000, 10)),
    "The product, on any matrix units": _Work(_BY_PRODUCT, _OMICS),
    "The product, in float32": _Work(_BY_PRODUCT, _OMICS, in_float32=True),
    "The paper's sampler": _Work({"null": "pivotal"}, _OMICS),
    "An empty screen with own rows": _Work(_SCREEN, (500, 20_000, 40), 0, own_rows=True),
    "A matrix on disk": _Work(_ADJUSTED, (5_000, 10_000, 4), on_disk=True),
}


def main(argv: Sequence[str]) -> None:
    """Print the tables as Markdown, and end with an error if any check failed."""
    parser = Parser(
        prog="torchpic gpu",
        description="Check a GPU's fits against the CPU's, and time both. It uses simulated "
        "data, and keeps and sends nothing.",
    )
    add = parser.add_flag
    add("--device", type=str | None, help="By default cuda, or cpu if there is no GPU.")
    add("--repeats", type=int, default=3, help="Each time is the median of so many fits.")
    add("--quick", type=bool, default=False, help="Whether to time small shapes only.")
    config = parser.parse_args(argv)
    found = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    device = checks.check_device(config.device, found)
    repeats = checks.check_count("repeats", config.repeats, 1)
    _print_machine(device)
    with warnings.catch_warnings(action="ignore", category=PICWarning):
        failed = _print_agreements(str(device)) + _print_rounding(device)
        places = list(dict.fromkeys([str(device), "cpu"]))
        _print_samplers(places, _QUICK_SHAPES if config.quick else _SHAPES, repeats)
        _print_paths(places, repeats, is_quick=config.quick)
    units = ", ".join(f"{1e3 * unit_seconds(place):.3g} ms on {place}" for place in places)
    print(f"\nOne 2000³ float32 product: {units}")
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
    for case, work in _CASES.items():
        with work.prepared() as fits:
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


def _print_rounding(device: torch.device) -> list[str]:
    """Compare the same draws on the matrix units and in float32; return the check if it fails."""
    if not has_matrix_units(device):
        print(f"\nOn {device} there are no matrix units, so every product is in float32.")
        return []
    draws = []
    for in_float32 in (False, True):
        with _Work(_BY_PRODUCT, _WIDE, in_float32=in_float32).prepared() as fits:
            draws.append(np.array([result.null_draws for result in fits(device=str(device))]))
    gap, case = np.abs(draws[0] / draws[1] - 1).max(), "the matrix units against float32"
    _print_header("Check", "Draws differ by", "Verdict")
    _print_row(case, f"{gap:.0e}", "ok" if gap <= _DRAWS_WITHIN else "FAILED")
    return [] if gap <= _DRAWS_WITHIN else [case]


def _print_samplers(places: list[str], shapes: list[tuple[int, int, int]], repeats: int) -> None:
    """Time a whole default fit, from the host's arrays, with each sampler in each place."""
    ways = [(place, sampler) for place in places for sampler in _SAMPLERS]
    _print_header("Whole fit, ms", *map(", ".join, ways), f"The default on {places[0]}")
    for shape in shapes:
        work = _Work(shape=shape, true_features=6)
        with work.prepared() as fits:
            times = [_time(partial(fits, sampler=name), place, repeats) for place, name in ways]
        is_shifted = takes_shifts("auto", shape[0], torch.device(places[0]))
        _print_row(work.size(), *times, "shifts" if is_shifted else "product")


def _print_paths(places: list[str], repeats: int, *, is_quick: bool) -> None:
    """Time the ways of fitting large data, in each place."""
    _print_header("Whole fit, ms", "Size", *places)
    for name, work in _PATHS.items():
        if is_quick:
            n, p, outcomes = work.shape
            work = replace(work, shape=(n // 5, p // 10, min(outcomes, 4)))
        with work.prepared() as fits:
            _print_row(name, work.size(), *(_time(fits, place, repeats) for place in places))


def _time(fits: Callable[..., object], place: str, repeats: int) -> str:
    return f"{1e3 * warm_seconds(partial(fits, device=place), repeats, place):,.0f}"


def _print_header(*names: str) -> None:
    print()
    _print_row(*names)
    print("|---" * len(names) + "|")


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
