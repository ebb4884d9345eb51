"""How options are declared, checked and shown.

A set of options is a ``TypedDict`` whose every field is ``Annotated`` with an ``Option``. A
function takes it as ``**options: Unpack[...]``, which editors and type checkers read.
``takes_options`` shows the same to ``help()``, scikit-learn and the commands' parser.
"""

import functools
import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast, get_args, get_type_hints

from torchpic.messages import UnknownOptionError, nearest_hint

_Options = TypeVar("_Options")
_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Option:
    """One option.

    Attributes:
        default: Its value unless it is given. If that is ``None``, ``None`` needs no check.
        check: Takes the option's key and a value, and returns plain Python or raises an error.
        help: For docstrings and ``--help``.
        changes_result: False for one that says only how the work is done, and so may differ when
            a run is resumed.
        kind: Its type, filled in from the annotation.
    """

    default: Any
    check: Callable[[str, Any], Any]
    help: str
    changes_result: bool = True
    kind: Any = None


@functools.cache
def declared(options: type) -> dict[str, Option]:
    """Return the declarations in a set of options, by name."""
    hints = get_type_hints(options, include_extras=True)
    return {
        name: replace(get_args(hint)[1], kind=get_args(hint)[0]) for name, hint in hints.items()
    }


def refuse_unknown(options: type, given: Mapping[str, Any]) -> None:
    """Refuse a name that is not in a set of options, with the nearest one that is."""
    known = declared(options)
    for name in given.keys() - known.keys():
        text = f"There is no option {name!r}.{nearest_hint(name, known)}"
        raise UnknownOptionError("unknown_option", text, option=name)


def checked(options: type[_Options], given: Mapping[str, Any], section: str = "model") -> _Options:
    """Return every option of a set: the given ones checked, and the others at their defaults."""
    known = declared(cast(type, options))
    refuse_unknown(options, given)
    values = {name: one.default for name, one in known.items()}
    for name, value in given.items():
        if value is not None or values[name] is not None:
            values[name] = known[name].check(f"{section}.{name}", value)
    return cast(_Options, values)


def takes_options(function: _Function) -> _Function:
    """Spell out a function's ``**options`` in its signature and in its docstring's ``Args``."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    known = declared(get_args(rest.annotation)[0])
    spelt = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=one.default, annotation=one.kind)
        for name, one in known.items()
    ]
    function.__signature__ = signature.replace(parameters=[*own, *spelt])  # type: ignore[attr-defined]
    function.__doc__ = _with_arguments(function.__doc__ or "", known)
    return function


def _with_arguments(docstring: str, known: Mapping[str, Option]) -> str:
    lines = "\n".join(
        textwrap.fill(f"{name}: {one.help}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, one in known.items()
    )
    parts = inspect.cleandoc(docstring).split("\n\n")
    for at, part in enumerate(parts):
        if part.startswith("Args:"):
            return "\n\n".join([*parts[:at], f"{part}\n{lines}", *parts[at + 1 :]])
    return "\n\n".join([*parts, f"Args:\n{lines}"])
