"""The options of preparation, and the columns that each of them is for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from torchpic.data.cells import Mask, Positions
from torchpic.data.data_types import CLINICAL
from torchpic.data.io.names import NameIndex
from torchpic.data.options import ReadOptions, optional
from torchpic.data.rules import Levels, Value, by_column, check_values, spelt
from torchpic.messages import InputError, listed, nearest_hint, option_name
from torchpic.options.checks import bad_option, check_choice, check_number, count, number
from torchpic.options.declaring import Checked, declared, documented

LOGS, RANKS = ("log", "log_cpm"), "rank_normal"
_NOTHING = (None, "none", ["none"])


_Check = Callable[[str, Any], Any]


def _by_scope(check: _Check) -> _Check:
    """Extend the check of a plain value to a mapping of values by data type or column."""

    def check_each(key: str, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return check(key, given)
        return {
            str(scope): None if value is None else check(key, value)
            for scope, value in given.items()
        }

    return check_each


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


def _check_reference(key: str, given: Any) -> dict[str, Value]:
    return {
        column: spelt(check_values(key, column, [level])[0])
        for column, level in by_column(key, given, "{STAGE: I}").items()
    }


@documented
@dataclass(frozen=True, kw_only=True)
class Preparation(Checked):
    """What an ``Encoder`` does before it codes and imputes. None of it looks at the outcomes.

    A plain value is for every data type that it suits. A mapping gives a value by data type, by
    column or by a pattern of columns, as in ``{"expression": "log", "bili": "log"}``.

    >>> Preparation(transform={"expression": "log_cpm"}, top_variance=2000).top_variance
    2000
    """

    transform: str | list[str] | dict[str, str | list[str] | None] | None = optional(
        "log is log2(x + 1); log_cpm is that of the counts per million of each subject; "
        "rank_normal is the normal quantile of each value's rank in its column; none keeps the "
        "values. A list, such as [log_cpm, rank_normal], does both. By default raw counts get log, "
        "and all else none.",
        _by_scope(_check_transform),
    )
    min_variance: float | dict[str, float | None] | None = optional(
        "Leave out the columns whose variance is below this, after any logarithm.",
        _by_scope(number(0, low_allowed=True)),
    )
    top_variance: int | dict[str, int | None] | None = optional(
        "Keep this many columns of each data type, those of largest variance.", _by_scope(count(1))
    )
    max_missing: float | dict[str, float | None] | None = optional(
        "Leave out the columns that more than this share of the subjects lack.",
        _by_scope(_check_share),
    )
    min_carriers: int | None = declared(ReadOptions)["min_carriers"].field()
    pool_rare: int | float | dict[str, int | float | None] | None = optional(
        "Pool, as Other, the levels of a category that have fewer subjects than this; or, below 1, "
        "a smaller share.",
        _by_scope(number(0, low_allowed=True)),
    )
    reference: dict[str, Value] | None = optional(
        "The level that the others are compared with, by column; by default the first.",
        _check_reference,
    )
    levels: Levels | None = declared(ReadOptions)["levels"].field()

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> Self:
        """Take the preparation out of a command's data options."""
        return cls(**{name: options.get(name) for name in declared(cast(type, cls))})

    @property
    def of_measurements(self) -> dict[str, Any]:
        """The transforms and filters that are set, by their options' names."""
        names = ("transform", "min_variance", "top_variance", "max_missing")
        return {name: given for name in names if (given := getattr(self, name)) not in _NOTHING}

    def for_columns(self, columns: Iterable[object]) -> Self:
        """Keep the levels of features only: a reader also merges those of strata and conditions."""
        if not self.levels:
            return self
        index = NameIndex([*map(str, columns)])
        kept = {name: rule for name, rule in self.levels.items() if index.find(name) is not None}
        return replace(self, levels=kept or None)


@documented
@dataclass(frozen=True, kw_only=True)
class DataOptions(ReadOptions, Preparation):
    """The ``--data.*`` flags of a command that reads a cohort and then encodes it."""


def for_reading(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return a command's data options without those that only an ``Encoder`` takes."""
    later = declared(Preparation).keys() - declared(ReadOptions).keys()
    reading = {name: value for name, value in options.items() if name not in later}
    is_prepared = options.get("features_path") and Preparation.among(options).of_measurements
    # Transforms and filters need the values in memory.
    return (
        reading | {"on_disk": False} if is_prepared and reading.get("on_disk") is None else reading
    )


class Scopes:
    """A table's columns by data type, to find the columns that a setting is for.

    Args:
        is_strict: Whether a key that fits nothing is an error.
    """

    def __init__(self, columns: Sequence[str], types: Mapping[str, str], is_strict: bool) -> None:
        self.columns, self.is_strict = columns, is_strict
        kinds = np.array([types.get(name, CLINICAL if types else "") for name in columns], object)
        self.of_type: dict[str, Mask] = {kind: kinds == kind for kind in dict.fromkeys(kinds)}

    @cached_property
    def index(self) -> NameIndex:
        """Finds the columns by name."""
        return NameIndex(self.columns)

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
            found = [(key, usual & possible & mask, given) for key, mask in self.of_type.items()]
        else:
            owner = np.full(len(self.columns), -1)
            keys = sorted(given, key=lambda key: (key not in self.of_type, not {*"*?"} & {*key}))
            for place, key in enumerate(keys):
                owner[self._fitting(name, key, possible)] = place
            found = [(key, owner == place, given[key]) for place, key in enumerate(keys)]
        return [
            (key, np.flatnonzero(mask), value)
            for key, mask, value in found
            if value is not None and mask.any()
        ]

    def _fitting(self, name: str, key: str, possible: Mask) -> Mask:
        fits = self.of_type.get(key, np.zeros(len(self.columns), dtype=bool))
        if not fits.any():
            fits[self.index.fitting(key)] = True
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
