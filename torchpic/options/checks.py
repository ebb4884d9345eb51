"""Numbers, names and devices that users set."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import torch

from torchpic.core.penalties import KINDS
from torchpic.messages import listed, nearest_hint

TIES = ("breslow", "efron")


def check_choice(name: str, value: object, choices: Sequence[str]) -> str:
    """Return one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} is {value!r}.{nearest_hint(value, choices)} Choose from {listed(choices)}."
        )
    return str(value)


def check_number(
    name: str, value: Any, low: float, high: float = math.inf, *, low_allowed: bool = False
) -> float:
    """Return a plain float that lies between the bounds."""
    number = math.nan
    if not isinstance(value, bool | str):
        try:
            number = float(value)
        except (TypeError, ValueError, RuntimeError):
            number = math.nan
    if not (low < number < high or (low_allowed and number == low)):
        lower = f"from {low:g} up" if low_allowed else f"above {low:g}"
        upper = f" and below {high:g}" if high < math.inf else ""
        raise ValueError(f"{name} is {value!r}. Give a finite number {lower}{upper}.")
    return number


def check_count(name: str, value: Any, low: int) -> int:
    """Return a plain integer of at least ``low``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise ValueError(f"{name} is {value!r}. Give a whole number from {low} up.")
    return int(value)


def check_concavity(kind: str, concavity: float | None) -> float | None:
    """Check a penalty's name, and return its a (SCAD) or γ (MCP) if one is given."""
    check_choice("penalty", kind, KINDS)
    if concavity is None:
        return None
    if kind == "lasso":
        raise ValueError(f"concavity is {concavity!r}, but the lasso has none. Leave it out.")
    return check_number("concavity", concavity, 2 if kind == "scad" else 1)


def check_device(wanted: str | torch.device | None, data: torch.device) -> torch.device:
    """Return the device to work on: the one asked for, or else the data's."""
    if wanted is None:
        return data
    try:
        device = torch.device(wanted)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"device is {wanted!r}. Use 'cpu', 'cuda' or, say, 'cuda:1'.")
    if device.type == "cuda" and (device.index or 0) >= (found := torch.cuda.device_count()):
        raise ValueError(
            f"device is {str(wanted)!r}, but torch {torch.__version__} finds {found} CUDA devices "
            "here. Use device='cpu', or a CUDA build of torch on a machine with a GPU."
        )
    return device
