"""Refinement of a non-empty fit."""

from typing import Any

from torchpic.core.solution import Solution


def refine(*args: Any, **options: Any) -> Solution:
    """Not built yet."""
    raise NotImplementedError("refine=True is not available yet.")
