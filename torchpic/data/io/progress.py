"""Showing the progress of a long read."""

import sys
from typing import NoReturn

from tqdm import tqdm

from torchpic.messages import in_command

_LONG_SECONDS = 1


def progress(what: str, total: int, unit: str) -> "tqdm[NoReturn]":
    """Count work once it proves slow: in a terminal, and more sparsely in a command's log."""
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(
        desc=what,
        total=total,
        unit=unit,
        unit_scale=True,
        delay=_LONG_SECONDS,
        mininterval=0.1 if is_terminal else 5,
        disable=not (is_terminal or in_command()),
    )
