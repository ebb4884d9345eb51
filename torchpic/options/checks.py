"""Checks of what users set. Each takes the option's key, such as ``model.alpha``, and a value."""

import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import torch

from torchpic.core.penalties import KINDS
from torchpic.messages import InputError, listed, nearest_hint, option, option_name

TIES = ("breslow", "efron")


def refused_option(key: str, problem: str, **fields: Any) -> InputError:
    """Return the error that names an option, and goes on with what is wrong with it."""
    text = f"{option_name(key)} {problem}"
    return InputError("bad_option", text, option=key.rpartition(".")[2], **fields)


def bad_option(key: str, value: object, remedy: str) -> InputError:
    """Return the error for a value that an option does not take."""
    return refused_option(key, f"is {value!r}{remedy}", value=value)


def as_plain(given: Any) -> Any:
    """Return an array, a tensor, a series or a scalar of theirs as plain Python."""
    return given.tolist() if hasattr(given, "tolist") else given


def is_list(given: Any) -> bool:
    """Say whether an option was given several values, in any container but a mapping."""
    return isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)


def as_list(given: Any) -> list[Any]:
    """Return one value or several as a list of plain ones."""
    return [*map(as_plain, given)] if is_list(given := as_plain(given)) else [given]


def as_given(key: str, value: Any) -> Any:
    """Return a value that only the data can judge, such as a column's name; a path as text."""
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def check_choice(key: str, value: object, choices: Sequence[str]) -> str:
    """Return one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise bad_option(
            key, value, f".{nearest_hint(value, choices)} Choose from {listed(choices)}."
        )
    return str(value)


def check_number(
    key: str, value: Any, low: float, high: float = math.inf, *, low_allowed: bool = False
) -> float:
    """Return a plain float that lies between the bounds."""
    try:
        # A tuple, since torch 2.8 cannot compile a union.
        found = math.nan if isinstance(value, (bool, str)) else float(value)
    except (TypeError, ValueError, RuntimeError):
        found = math.nan
    if not (low < found < high or (low_allowed and found == low)):
        lower = f"from {low:g} up" if low_allowed else f"above {low:g}"
        upper = f" and below {high:g}" if high < math.inf else ""
        raise bad_option(key, value, f". Give a finite number {lower}{upper}.")
    return found


def check_count(key: str, value: Any, low: int) -> int:
    """Return a plain integer of at least ``low``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise bad_option(key, value, f". Give a whole number from {low} up.")
    return int(value)


def check_flag(key: str, value: Any) -> bool:
    """Return a plain boolean."""
    if value not in (True, False):
        raise bad_option(key, value, ". Give True or False.")
    return bool(value)


def choice(choices: Sequence[str]) -> Callable[[str, Any], str]:
    """Return ``check_choice`` for an ``Option``."""
    return partial(check_choice, choices=choices)


def number(
    low: float, high: float = math.inf, *, low_allowed: bool = False
) -> Callable[[str, Any], float]:
    """Return ``check_number`` for an ``Option``."""
    return partial(check_number, low=low, high=high, low_allowed=low_allowed)


def count(low: int) -> Callable[[str, Any], int]:
    """Return ``check_count`` for an ``Option``."""
    return partial(check_count, low=low)


def columns_in(key: str, given: Any) -> list[str | int]:
    """Return one or several names or positions as a list."""
    columns = as_list(sorted(given, key=str) if isinstance(given, set | frozenset) else given)
    for column in columns:
        if isinstance(column, bool) or not isinstance(column, str | int):
            problem = f"holds {column!r}. List column names or positions."
            raise refused_option(key, problem, value=column)
    return [str(column) if isinstance(column, str) else int(column) for column in columns]


def check_columns(key: str, columns: Any) -> list[str | int] | None:
    """Return ``columns_in``, with none as ``None``."""
    return columns_in(key, [*columns] if isinstance(columns, Mapping) else columns) or None


def check_names(key: str, names: Any) -> list[str] | None:
    """Return one or several columns' names as a list of text, and none as ``None``."""
    return [*map(str, check_columns(key, names) or ())] or None


def check_concavity(kind: str, concavity: float | None) -> float | None:
    """Check a penalty's name, and return its a (SCAD) or γ (MCP) if one is given."""
    check_choice("model.penalty", kind, KINDS)
    if concavity is None:
        return None
    if kind == "lasso":
        raise bad_option("model.concavity", concavity, ", but the lasso has none. Leave it out.")
    return check_number("model.concavity", concavity, 2 if kind == "scad" else 1)


def check_device(wanted: str | torch.device | None, data: torch.device) -> torch.device:
    """Return the device to work on: the one asked for, or else the data's."""
    if wanted is None:
        return data
    try:
        device = torch.device(wanted)
    except (RuntimeError, TypeError):
        device = None
    if device is not None and device.type == "mps":
        return torch.device("cpu")  # Apple's GPUs have no float64.
    if device is None or device.type not in ("cpu", "cuda"):
        raise bad_option("model.device", wanted, ". Use 'cpu', 'cuda' or, say, 'cuda:1'.")
    if device.type == "cuda" and (device.index or 0) >= (found := torch.cuda.device_count()):
        raise bad_option(
            "model.device",
            str(wanted),
            f", but torch {torch.__version__} finds {found} CUDA devices here. Use "
            f"{option('model.device', 'cpu')}, or a CUDA build of torch on a machine with a GPU.",
        )
    return device
