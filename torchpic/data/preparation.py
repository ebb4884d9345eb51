"""The options of preparation, and the columns that each of them is for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np

from torchpic.data.cells import Mask, Positions
from torchpic.data.io.names import NameIndex
from torchpic.data.options import ReadOptions
from torchpic.data.rules import Levels, Value, by_column, check_levels, check_values, spelt
from torchpic.messages import InputError, listed, nearest_hint, option_name
from torchpic.options.checks import bad_option, check_choice, check_count, check_number

CLINICAL, MUTATION = "clinical", "mutation"
LOGS, RANKS = ("log", "log_cpm"), "rank_normal"


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """What an ``Encoder`` does before it codes and imputes. None of it looks at the outcomes.

    A plain value is for every data type that it suits. A mapping gives a value by data type, by
    column or by a pattern of columns, as in ``{"expression": "log", "bili": "log"}``.

    Args:
        transform: log is log2(x + 1); log_cpm is that of the counts per million of each subject;
            rank_normal is the normal quantile of each value's rank in its column; none keeps the
            values. A list, such as [log_cpm, rank_normal], does both. By default raw counts get
            log, and all else none.
        min_variance: Leave out the columns whose variance is below this, after any logarithm.
        top_variance: Keep this many columns of each data type, those of largest variance.
        max_missing: Leave out the columns that more than this share of the subjects lack.
        pool_rare: Pool, as Other, the levels of a category that have fewer subjects than this; or,
            below 1, a smaller share.
        reference: The level that the others are compared with, by column; by default the first.
        min_carriers: As in ``ReadOptions``.
        levels: As in ``ReadOptions``.

    >>> Preparation(transform={"expression": "log_cpm"}, top_variance=2000).top_variance
    2000
    """

    transform: str | list[str] | dict[str, str | list[str] | None] | None = None
    min_variance: float | dict[str, float | None] | None = None
    top_variance: int | dict[str, int | None] | None = None
    max_missing: float | dict[str, float | None] | None = None
    min_carriers: int | None = None
    pool_rare: int | float | dict[str, int | float | None] | None = None
    reference: dict[str, Value] | None = None
    levels: Levels | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {}
        for name, check in _CHECKS.items():
            if isinstance(given := getattr(self, name), Mapping):
                checked[name] = {
                    str(key): None if one is None else check(f"data.{name}", one)
                    for key, one in given.items()
                }
            elif given is not None:
                checked[name] = check(f"data.{name}", given)
        if self.min_carriers is not None:
            checked["min_carriers"] = check_count("data.min_carriers", self.min_carriers, 0)
        if self.reference is not None:
            checked["reference"] = {
                column: spelt(check_values("reference", column, [level])[0])
                for column, level in by_column("reference", self.reference, "{STAGE: I}").items()
            }
        if self.levels is not None:
            checked["levels"] = check_levels(self.levels)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> Self:
        """Take the preparation out of a command's data options."""
        return cls(**{one.name: options.get(one.name) for one in fields(cls)})

    def for_columns(self, columns: Iterable[object]) -> Self:
        """Keep the levels of features only: a reader also merges those of strata and conditions."""
        if not self.levels:
            return self
        index = NameIndex([*map(str, columns)])
        own = {name: rule for name, rule in self.levels.items() if index.find(name) is not None}
        return replace(self, levels=own or None)


@dataclass(frozen=True, kw_only=True)
class DataOptions(Preparation, ReadOptions):
    """The ``--data.*`` flags of a command that reads a cohort and then encodes it."""

    def __post_init__(self) -> None:
        ReadOptions.__post_init__(self)
        Preparation.__post_init__(self)


def for_reading(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return a command's data options without those that only an ``Encoder`` takes."""
    later = {one.name for one in fields(Preparation)} - {one.name for one in fields(ReadOptions)}
    return {name: value for name, value in options.items() if name not in later}


# jsonargparse takes a flag's help from the docstring of the class that it is given.
if ReadOptions.__doc__ and Preparation.__doc__:
    _own = Preparation.__doc__.partition("Args:")[2].partition("min_carriers: As in")[0]
    DataOptions.__doc__ = ReadOptions.__doc__.rstrip() + _own


def _check_transform(key: str, given: Any) -> list[str]:
    steps = list(given) if isinstance(given, list | tuple) else [given]
    steps = [check_choice(key, step, (*LOGS, RANKS, "none")) for step in steps]
    if len(steps) != 1 and not (len(steps) == 2 and steps[0] in LOGS and steps[1] == RANKS):
        raise bad_option(key, given, f". Give one transform, or a logarithm and then {RANKS}.")
    return steps


def _check_share(key: str, given: Any) -> float:
    if (share := check_number(key, given, 0, low_allowed=True)) > 1:
        raise bad_option(key, given, ". Give a share from 0 to 1, such as 0.2.")
    return share


_from_zero = partial(check_number, low=0, low_allowed=True)
_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "transform": _check_transform,
    "min_variance": _from_zero,
    "top_variance": partial(check_count, low=1),
    "max_missing": _check_share,
    "pool_rare": _from_zero,
}


class Scopes:
    """A table's columns by data type, which tells whom a setting is for.

    Args:
        is_strict: Whether a key that fits nothing is an error.
    """

    def __init__(self, columns: Sequence[str], types: Mapping[str, str], is_strict: bool) -> None:
        self.columns, self.is_strict = columns, is_strict
        kinds = np.array([types.get(name, CLINICAL if types else "") for name in columns], object)
        self.of_type: dict[str, Mask] = {kind: kinds == kind for kind in dict.fromkeys(kinds)}

    def groups(
        self, name: str, given: Any, usual: Mask, possible: Mask
    ) -> list[tuple[str, Positions, Any]]:
        """Return each group of columns that an option is for, with its key and its value.

        A name in full overrides a pattern, and a pattern a data type.

        Args:
            usual: The columns that a plain value is for. Each data type is then a group.
            possible: The columns that the option can act on at all.
        """
        if not isinstance(given, Mapping):
            found = [(key, usual & possible & own, given) for key, own in self.of_type.items()]
        else:
            index, owner = NameIndex(self.columns), np.full(len(self.columns), -1)
            keys = sorted(given, key=lambda key: (key not in self.of_type, not {*"*?"} & {*key}))
            for number, key in enumerate(keys):
                owner[self._fitting(name, key, index, possible)] = number
            found = [(key, owner == number, given[key]) for number, key in enumerate(keys)]
        return [(k, np.flatnonzero(own), v) for k, own, v in found if v is not None and own.any()]

    def _fitting(self, name: str, key: str, index: NameIndex, possible: Mask) -> Mask:
        fits = self.of_type.get(key, np.zeros(len(self.columns), dtype=bool))
        if not fits.any():
            try:
                fits[list(index.matching([key], name)[0])] = True
            except InputError as error:
                if error.code != "unknown_column":
                    raise
        if self.is_strict and not (fits & possible).any():
            types = [kind for kind in self.of_type if kind]
            why = f"is no {'data type and no ' * bool(types)}feature."
            why += nearest_hint(key, [*types, *self.columns])
            why += f" The data types are {listed(types)}." * bool(types)
            if fits.any():
                why = f"holds no {'category' if name == 'pool_rare' else 'numbers'}. Take it out."
            text = f"{option_name(f'data.{name}')} names {key!r}, which {why}"
            raise InputError("unknown_column", text, column=key, option=name)
        return fits & possible
