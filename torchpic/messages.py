"""The warning class, and the wording that errors and notes share."""

import difflib
import importlib
from collections.abc import Iterable, Sequence
from types import ModuleType


class PICWarning(UserWarning):
    """The result needs care before it is trusted."""


def listed(items: Sequence[object], limit: int = 8) -> str:
    """Quote the first few items and count the rest.

    >>> listed(["a", "b", "c"], limit=2)
    "'a', 'b' and 1 more"
    """
    shown = ", ".join(repr(str(item)) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def nearest_hint(word: object, choices: Iterable[object]) -> str:
    """Suggest the choice nearest to a misspelt word, or return nothing.

    >>> nearest_hint("Albumen", ["age", "albumin"])
    " Did you mean 'albumin'?"
    """
    by_folded = {str(choice).casefold(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(word).casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the package {module.partition('.')[0]!r}. "
            f'Install it from the torchpic folder with: pip install ".[{extra}]"'
        ) from error
