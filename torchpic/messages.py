"""Errors, warnings and notes. Each has a code and fields; only people read its wording."""

import difflib
import importlib
import json
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from types import FrameType, ModuleType
from typing import Any, Self

# In a command, the sections that its flags have, such as "data" in --data.path.
_FLAG_SECTIONS: ContextVar[Collection[str] | None] = ContextVar("flag_sections", default=None)
# In a command, the warnings that it has printed.
_PRINTED: ContextVar[Sequence[str]] = ContextVar("printed", default=())
_PLAIN = re.compile(r"-?[\w.]+")


class Note(str):
    """A sentence for people, with a code and fields for programs.

    >>> note = Note("few_events", "There is 1 event.", events=1)
    >>> note, note.code, note.fields
    ('There is 1 event.', 'few_events', {'events': 1})
    """

    code: str
    fields: dict[str, Any]

    def __new__(cls, code: str, text: str, /, **fields: Any) -> Self:
        note = super().__new__(cls, text)
        note.code, note.fields = code, fields
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Note, **self.fields), (self.code, str(self))

    @classmethod
    def of(cls, text: str) -> "Note":
        """Return a note as it is, and other text as a note with the code ``"text"``."""
        return text if isinstance(text, Note) else cls("text", text)

    def after(self, opening: str, **fields: Any) -> "Note":
        """Return the same note, opened by words that say where it arose."""
        return Note(self.code, f"{opening}{self}", **(self.fields | fields))

    def as_warned(self) -> "Note":
        """Return the same note, marked as a doubt of which the user has been warned."""
        return self.after("", warned=True)


class PICError(Exception):
    """The base of every error raised here. Each is also a built-in, mostly ``ValueError``.

    Attributes:
        code: A short name for the cause, such as ``"too_few_events"``.
        fields: The facts, such as the column and the row.
    """

    def __init__(self, code: str, text: str, /, **fields: Any) -> None:
        super().__init__(text)
        self.code, self.fields = code, fields

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, str(self)), vars(self)


class InputError(PICError, ValueError):
    """The data, a file or an option cannot be used."""


class UnknownOptionError(PICError, TypeError):
    """A keyword names no option."""


class WrongTypeError(PICError, TypeError):
    """An argument is another kind of object than the function takes."""


class NotFittedError(PICError, RuntimeError):
    """There is no model yet."""


class TooLargeError(InputError, MemoryError):
    """The request would not fit in memory, and was refused before it began."""


class MissingPackageError(PICError, ImportError):
    """An optional package is not installed."""


class MissingFileError(PICError, FileNotFoundError):
    """A file is not there."""


class FolderError(PICError, IsADirectoryError):
    """A folder stands where a file should."""


class RankError(PICError, ConnectionError):
    """Another rank of a distributed fit has failed, died or gone another way."""


class PICWarning(UserWarning):
    """The result needs care before it is trusted."""

    @property
    def code(self) -> str:
        """A short name for the cause."""
        return Note.of(self.args[0]).code

    @property
    def fields(self) -> dict[str, Any]:
        """The facts, such as the columns."""
        return Note.of(self.args[0]).fields


def note_of(error: PICError) -> Note:
    """Return an error as a note, to record instead of raising it."""
    return Note(error.code, str(error), **error.fields)


def refusal(note: Note) -> InputError:
    """Return the error that says what a note says."""
    return InputError(note.code, str(note), **note.fields)


def warn(note: Note) -> None:
    """Raise a ``PICWarning`` at the first caller outside the package."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("torchpic."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(PICWarning(note), stacklevel=depth)


@contextmanager
def collected_warnings() -> Iterator[list[Note]]:
    """Yield a list that takes each ``PICWarning`` of the block, in place of the user."""
    notes: list[Note] = []
    with warnings.catch_warnings(action="always", category=PICWarning):
        _divert_warnings(notes.append)
        yield notes


@contextmanager
def warnings_printed_once() -> Iterator[None]:
    """Print each ``PICWarning`` of the block as a plain line, unless it has been printed."""
    printed: list[Note] = []

    def show(note: Note) -> None:
        # A later step may repeat a warning, after words that say where it is.
        is_repeat = any(note.code == line.code and note.endswith(line) for line in printed)
        if not is_repeat and not_yet_printed([note]):
            printed.append(note)
            sys.stdout.flush()  # Where both go to one file, the lines keep their order.
            print(f"Warning: {note}", file=sys.stderr)

    before = _PRINTED.set(printed)
    try:
        with warnings.catch_warnings():
            _divert_warnings(show)
            yield
    finally:
        _PRINTED.reset(before)


def printed_warnings() -> list[str]:
    """Return the warnings that the running command has printed."""
    return list(_PRINTED.get())


def not_yet_printed(notes: Iterable[str]) -> list[str]:
    """Return each note once, without those that the running command has printed as warnings."""
    # A warning may open with where it arose, as in "Fold 2: ".
    printed = _PRINTED.get()
    return [note for note in dict.fromkeys(notes) if not any(note in line for line in printed)]


def _divert_warnings(take: Callable[[Note], None]) -> None:
    """Hand each ``PICWarning`` to a function, until the enclosing ``catch_warnings`` ends."""
    usual = warnings.showwarning

    def show(message: Warning | str, *details: Any, **named: Any) -> None:
        if isinstance(message, PICWarning):
            take(Note.of(message.args[0]))
        else:
            usual(message, *details, **named)

    warnings.showwarning = show


@contextmanager
def worded_for_command(sections: Collection[str]) -> Iterator[None]:
    """Have ``option`` and ``option_name`` spell flags, with these sections and without others."""
    before = _FLAG_SECTIONS.set(sections)
    try:
        yield
    finally:
        _FLAG_SECTIONS.reset(before)


def in_command() -> bool:
    """Whether the caller typed a command, for a remedy that only one kind of caller has."""
    return _FLAG_SECTIONS.get() is not None


def option_name(key: str) -> str:
    """Name an option, given by its YAML key, as the caller knows it.

    >>> with worded_for_command(["data"]):
    ...     option_name("data.sep"), option_name("model.alpha")
    ('--data.sep', '--alpha')
    >>> option_name("data.sep")
    'sep'
    """
    sections, (section, _, name) = _FLAG_SECTIONS.get(), key.rpartition(".")
    if sections is None:
        return name
    return f"--{key if section in sections else name}"


def option(key: str, value: object = ...) -> str:
    """Spell the setting of an option, with or without a value, as the caller would type it.

    >>> with worded_for_command(["data"]):
    ...     option("data.event_values", [2, "dead"])
    '--data.event_values [2,dead]'
    >>> option("data.event_values"), option("model.null", "riskset")
    ('event_values=', "null='riskset'")
    """
    if not in_command():
        return f"{option_name(key)}={'' if value is ... else repr(value)}"
    return option_name(key) if value is ... else f"{option_name(key)} {_as_typed(value)}"


def _as_typed(value: object) -> str:
    """Spell a flag's value so that a shell and then YAML hand it on as it is."""
    if isinstance(value, list) and all(_PLAIN.fullmatch(str(item)) for item in value):
        return f"[{','.join(map(str, value))}]"
    is_nested = isinstance(value, list | dict)
    return shlex.quote(json.dumps(value, ensure_ascii=False) if is_nested else str(value))


def counted(count: int, noun: str) -> str:
    """Count a regular noun.

    >>> counted(1, "row"), counted(1200, "row")
    ('1 row', '1,200 rows')
    """
    return f"{count:,} {noun}{'s' * (count != 1)}"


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
        raise MissingPackageError(
            "missing_extra",
            f"{purpose} needs the package {module.partition('.')[0]!r}. "
            f'Install it from the torchpic folder with: pip install ".[{extra}]"',
            extra=extra,
        ) from error
