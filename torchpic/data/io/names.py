"""Finding columns by name, as people type names."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property

from torchpic.data.cells import tidy, wildcard
from torchpic.messages import InputError, listed, nearest_hint, option_name

_JOINERS = re.compile(r"(?<=\w)[ _.\-]+(?=[^\W_])")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+|[^\W\d_]+")


def _loosely(name: str) -> str:
    # A last sign stays: CD4+ and CD4- are different columns.
    return _JOINERS.sub("_", tidy(name).casefold())


def words(name: str) -> list[str]:
    """Split a column name into its words, in lower case.

    >>> words("OS.time"), words("PatientID")
    (['os', 'time'], ['patient', 'id'])
    """
    return [word.lower() for word in _WORD.findall(name)]


class NameIndex:
    """Finds a name as typed, or else if only one differs from it in case or in its joiners."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._exact = {name: position for position, name in enumerate(names)}
        self._repeated = {name for at, name in enumerate(names) if self._exact[name] != at}

    @cached_property
    def _loose(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            found.setdefault(_loosely(name), []).append(position)
        return found

    def alike(self, name: str) -> list[int]:
        """Return the positions of every name that differs at most in case or in its joiners."""
        return self._loose.get(_loosely(str(name)), [])

    def find(self, name: str) -> int | None:
        """Return the name's position, or None if it is absent."""
        if name in self._exact and name not in self._repeated:
            return self._exact[name]
        matches = self.alike(name)
        if len(matches) > 1:
            message = (
                f"The name {name!r} fits {len(matches)} columns: "
                f"{listed([self.names[position] for position in matches])}. Rename all but one."
            )
            raise InputError("unclear_column", message, column=name)
        return matches[0] if matches else None

    def positions(self, names: Sequence[str]) -> dict[str, int]:
        """Return the positions of those of a model's columns that are here."""
        # A loose match must not take a column that another of the names matches exactly.
        owner = {self._exact[name]: name for name in names if name in self._exact}
        found = ((name, self.find(name)) for name in names)
        return {
            name: at for name, at in found if at is not None and owner.setdefault(at, name) == name
        }

    def present(self, names: Sequence[str]) -> list[str]:
        """Return those of a model's columns that are here."""
        return list(self.positions(names))

    def require_all(self, names: Sequence[str], source: str = "The data") -> list[int]:
        """Return the positions of the columns that a model needs."""
        found = self.positions(names)
        if absent := [name for name in dict.fromkeys(names) if name not in found]:
            message = (
                f"{source} has no column {listed(absent)}, which the model "
                f"uses.{nearest_hint(absent[0], self.names)}"
            )
            raise InputError("missing_columns", message, columns=absent)
        return [found[name] for name in names]

    def fitting(self, pattern: str) -> list[int]:
        """Return the position of a name, or else those of the names that fit it as a pattern."""
        if (position := self.find(pattern)) is not None:
            return [position]
        fits = re.compile(rf"{wildcard(pattern)}(?:#\d+|[|:].+)?", re.IGNORECASE).fullmatch
        return [position for position, name in enumerate(self.names) if fits(name)]

    def matching(self, patterns: Iterable[str], flag: str) -> tuple[set[int], set[int]]:
        """Return the positions that these names and patterns fit, and those named in full."""
        found = {pattern: self.fitting(pattern) for pattern in map(str, patterns)}
        for pattern, positions in found.items():
            if not positions:
                message = (
                    f"{option_name(f'data.{flag}')} names {pattern!r}, but no column fits "
                    f"it.{nearest_hint(pattern, self.names)}"
                )
                raise InputError("unknown_column", message, column=pattern, option=flag)
        named = {position for position in map(self.find, found) if position is not None}
        return set().union(*found.values()), named


def made_distinct(
    names: Sequence[str], second: Sequence[str] | None = None
) -> tuple[list[str], list[str]]:
    """Tell repeated names apart, by a second label or else by number; also list those repeated.

    No copy keeps the bare name, so a file with only one of them is never matched by chance.

    >>> made_distinct(["A", "B", "A"])
    (['A#1', 'B', 'A#2'], ['A'])
    """
    counts = Counter(names)
    repeated = [name for name, count in counts.items() if count > 1 and name]
    if repeated and second is not None:
        labelled = [
            f"{name}|{label}" if name and label and counts[name] > 1 else name
            for name, label in zip(names, second, strict=True)
        ]
        return made_distinct(labelled)[0], repeated
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(f"{name}#{seen[name]}" if name and counts[name] > 1 else name)
    return distinct, repeated
