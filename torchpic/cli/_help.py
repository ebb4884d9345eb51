"""The text of ``--help`` and ``--help-all``.

jsonargparse's own help lists every type, and every class of torch that a flag could name.
"""

import argparse
import json
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args, get_origin

_WIDTH, _INDENT = 100, 32
_TITLES = {
    "data": "The data",
    "model": "The model",
    "cv": "Cross-validation",
    "report": "The report",
    "": "The run",
    "trainer": "Lightning's Trainer, whose manual says more",
}


def help_text(
    parser: argparse.ArgumentParser, kinds: Mapping[str, Any], shown: Sequence[str] | None
) -> str:
    """Return the help of the flags with these keys, or of all flags, with the data first."""
    actions = [action for action in parser._actions if action.help != argparse.SUPPRESS]
    positional = [str(action.metavar) for action in actions if not action.option_strings]
    listed = actions
    if shown is not None:
        by_key = {action.dest: action for action in actions}
        listed = [by_key[key] for key in dict.fromkeys(shown) if key in by_key]
    lines = [" ".join(["usage:", parser.prog, *positional, "[FLAGS]"]), ""]
    lines += textwrap.wrap(parser.description or "", _WIDTH)
    for section, title in _TITLES.items():
        if members := [action for action in listed if _section(action) == section]:
            lines += ["", f"{title}:", *(_entry(action, kinds) for action in members)]
    if hidden := len(actions) - len(listed):
        lines += ["", f"{parser.prog} --help-all shows {hidden} more flags."]
    lines += textwrap.wrap(parser.epilog or "", _WIDTH)
    return "\n".join(lines) + "\n"


def _section(action: argparse.Action) -> str:
    """Return the part of the help that a flag belongs to. A positional argument is data."""
    section = action.dest.partition(".")[0] if action.option_strings else "data"
    return section if section in _TITLES else ""


def _placeholder(action: argparse.Action, kind: Any) -> str:
    if action.nargs == 0 or not action.option_strings:
        return ""
    if get_origin(kind) is Literal:
        return "|".join(get_args(kind))
    return "true|false" if kind in (bool, bool | None) else "VALUE"


def _entry(action: argparse.Action, kinds: Mapping[str, Any]) -> str:
    # jsonargparse adds spellings such as --flag+, which appends to a list.
    flags = [flag for flag in action.option_strings if not {"+", ":"} & set(flag)]
    value = _placeholder(action, kinds.get(f"--{action.dest}"))
    name = f"  {', '.join(flags) or action.metavar} {value}".rstrip()
    text = " ".join((action.help or "").replace("%%", "%").split())
    if action.dest.endswith(".help"):
        text = "Show the arguments of the class that is named after this flag, and exit."
    elif _section(action) == "trainer":
        text = text.replace("``", "").split(". ")[0].rstrip(".") + "."
    if action.nargs != 0 and action.default not in (None, [], argparse.SUPPRESS):
        default = action.default if isinstance(action.default, str) else json.dumps(action.default)
        text += f" Default: {default}."
    margin = " " * _INDENT
    body = textwrap.fill(
        text, _WIDTH, initial_indent=margin, subsequent_indent=margin, break_on_hyphens=False
    )
    return name + (body[len(name) :] if len(name) < _INDENT - 1 else f"\n{body}")
