"""``torchpic gpu``: check a GPU against the CPU, time it, and print tables to send on."""

import platform
import warnings
from collections.abc import Sequence

import torch

from torchpic import __version__
from torchpic.cli._config import Parser
from torchpic.core.nulls import takes_shifts
from torchpic.messages import InputError, PICWarning, listed
from torchpic.options import checks
from torchpic.studies import devices
from torchpic.studies.timing import unit_seconds


def _parser() -> Parser:
    parser = Parser(
        prog="torchpic gpu",
        description="Check a GPU's fits against the CPU's, and time both ways of drawing the "
        "null. It uses simulated data, and writes and sends nothing.",
    )
    add = parser.add_flag
    add("--device", type=str | None, help="By default cuda, or cpu if there is no GPU.")
    add("--repeats", type=int, default=3, help="Each time is the median of so many fits.")
    add("--quick", type=bool, default=False, help="Whether to time two small shapes only.")
    return parser


def main(argv: Sequence[str]) -> None:
    """Print the tables as Markdown, and end with an error if any check failed."""
    config = _parser().parse_args(list(argv))
    found = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    device = checks.check_device(config.device, found)
    repeats = checks.check_count("repeats", config.repeats, 1)
    _print_machine(device)
    with warnings.catch_warnings(action="ignore", category=PICWarning):
        failed = _print_agreements(str(device))
        _print_times(device, devices.QUICK_SHAPES if config.quick else devices.SHAPES, repeats)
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
    _print_header("Check", "Coefficients differ by", "λ differs by, in standard errors", "Verdict")
    failed = []
    for found in devices.agreements(device):
        verdict = "ok" if found.holds else "FAILED"
        _print_row(found.case, f"{found.coefficients:.0e}", f"{found.level:.1f}", verdict)
        failed += [found.case] * (not found.holds)
    return failed


def _print_times(device: torch.device, shapes: Sequence[devices.Shape], repeats: int) -> None:
    places = list(dict.fromkeys([str(device), "cpu"]))
    columns = [f"{place}, {sampler}" for place in places for sampler in devices.SAMPLERS]
    _print_header("Whole fit, ms", *columns, f"The default on {device}")
    for shape in shapes:
        times = [
            seconds for place in places for seconds in devices.fit_seconds(shape, place, repeats)
        ]
        default = "shifts" if takes_shifts("auto", shape.n, device) else "product"
        _print_row(str(shape), *(f"{1e3 * seconds:,.0f}" for seconds in times), default)
    units = ", ".join(f"{1e3 * unit_seconds(place):.3g} ms on {place}" for place in places)
    print(f"\nOne 2000³ float32 product: {units}")


def _print_header(*names: str) -> None:
    print()
    _print_row(*names)
    print("|---" * len(names) + "|")


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
