"""How options are declared, checked and shown.

Every option is an ``Option``. Those that a function takes as ``**options: Unpack[...]`` annotate
the fields of a ``TypedDict``, which editors and type checkers read. Those that an object keeps are
the fields of a ``Checked`` dataclass. ``declared`` lists either kind, for checks, docstrings,
flags and YAML keys.
"""

import dataclasses
import functools
import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar, cast, get_args, get_type_hints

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
        is_common: Whether ``--help`` shows it. ``--help-all`` shows every option.
        kind: Its type, filled in from the annotation.
    """

    default: Any
    check: Callable[[str, Any], Any]
    help: str
    changes_result: bool = True
    is_common: bool = False
    kind: Any = None

    def field(self) -> Any:
        """Return the option as a field of a ``Checked`` dataclass."""
        return dataclasses.field(default=self.default, metadata={"option": self})


@dataclass(frozen=True, kw_only=True)
class Checked:
    """Options that are checked, and made plain Python, when the object is made."""

    _section: ClassVar[str] = "data"

    def __post_init__(self) -> None:
        values: Any = checked(type(self), vars(self), self._section)
        vars(self).update(values)


@functools.cache
def declared(options: type) -> dict[str, Option]:
    """Return the declarations in a set of options, by name."""
    if dataclasses.is_dataclass(options):
        fields = {field.name: field for field in dataclasses.fields(options)}
        # A subclass's options matter most to its users, so they come before the inherited ones.
        names = [name for base in options.__mro__ for name in inspect.get_annotations(base)]
        return {
            name: replace(fields[name].metadata["option"], kind=fields[name].type)
            for name in names
            if name in fields
        }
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
    values = {name: option.default for name, option in known.items()}
    for name, value in given.items():
        if value is not None or values[name] is not None:
            values[name] = known[name].check(f"{section}.{name}", value)
    return cast(_Options, values)


def takes_options(function: _Function) -> _Function:
    """Spell out a function's ``**options`` in its signature and in its docstring's ``Args``."""
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    known = declared(get_args(rest.annotation)[0])
    spelt = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=option.default, annotation=option.kind)
        for name, option in known.items()
    ]
    function.__signature__ = signature.replace(parameters=[*named, *spelt])  # type: ignore[attr-defined]
    function.__doc__ = _with_arguments(function.__doc__ or "", known)
    return function


def documented(options: type[_Options]) -> type[_Options]:
    """Add the help of a ``Checked`` dataclass's fields to its docstring, as ``Args``."""
    options.__doc__ = _with_arguments(options.__doc__ or "", declared(cast(type, options)))
    return options


def _with_arguments(docstring: str, known: Mapping[str, Option]) -> str:
    wrapper = textwrap.TextWrapper(96, initial_indent=" " * 4, subsequent_indent=" " * 8)
    lines = "\n".join(wrapper.fill(f"{name}: {option.help}") for name, option in known.items())
    parts = inspect.cleandoc(docstring).split("\n\n")
    for at, part in enumerate(parts):
        if part.startswith("Args:"):
            return "\n\n".join([*parts[:at], f"{part}\n{lines}", *parts[at + 1 :]])
    return "\n\n".join([*parts, f"Args:\n{lines}"])
