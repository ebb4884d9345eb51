"""Settings for messages, spelt so that they work when pasted."""

import json
import shlex
from collections.abc import Sequence

from torchpic.messages import in_command, option


def setting(name: str, value: object) -> str:
    """Spell a data option whose value is a list or a mapping, quoted for a shell in a command."""
    typed = shlex.quote(json.dumps(value, ensure_ascii=False)) if in_command() else value
    return option(f"data.{name}", typed)


def including(column: str, included: Sequence[str] | None = None) -> str:
    """Spell the setting that brings a column back, and keeps the other features too.

    >>> including("site_id")
    "include=['*', 'site_id']"
    """
    return setting("include", [*(included or ["*"]), column])
