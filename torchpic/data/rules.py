"""The options ``where`` and ``levels``: plain data, checked once and matched against cells."""

import numbers
import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from torchpic.data.cells import MISSING, as_text, is_plain_number, level_key, wildcard
from torchpic.messages import InputError, listed, nearest_hint, option_name

# Spelt out, since jsonargparse would import a class that a value of any type named.
Value = bool | int | float | str
Values = Value | list[Value]
Conditions = dict[str, Values | dict[str, Values]]
Levels = dict[str, list[Value] | dict[Value, Values]]

BOUNDS = {
    "above": operator.gt,
    "at_least": operator.ge,
    "below": operator.lt,
    "at_most": operator.le,
}
_TESTS = ("is", "not", *BOUNDS, "or_missing")
# YAML turns all of these words into booleans.
_TRUTHS = {True: ("yes", "true", "on", "1"), False: ("no", "false", "off", "0")}


def spelt(value: Value) -> str:
    """Return a value as text."""
    return _TRUTHS[value][0] if isinstance(value, bool) else as_text(value)


def _key(text: str) -> str:
    return repr(float(text) + 0) if is_plain_number(text) else level_key(text)


def closeness(value: Value, cell: str) -> float:
    """Say how well a value fits a cell: 0 if not, and more the longer a pattern; most if equal.

    >>> closeness("Stage II*", "STAGE IIB"), closeness(2, "2.0"), closeness("I", "II")
    (9, inf, 0)
    """
    if _key(cell) in map(_key, _TRUTHS[value] if isinstance(value, bool) else [spelt(value)]):
        return np.inf
    if isinstance(value, str) and re.fullmatch(wildcard(spelt(value)), cell, re.IGNORECASE):
        return 1 + len(spelt(value).replace("*", ""))
    return 0


def by_column(name: str, given: Any, example: str) -> dict[str, Any]:
    """Return an option that gives something for each of some columns."""
    if not isinstance(given, Mapping):
        raise _refusal(name, f"is {given!r}. Give it by column, as in {example}.")
    return {str(column): rule for column, rule in given.items()}


def _refusal(name: str, text: str) -> InputError:
    return InputError("bad_option", f"{option_name(f'data.{name}')} {text}", option=name)


def check_values(name: str, column: str, given: Any) -> list[Value]:
    """Return one value or several as a list of plain ones."""
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    values = [v.item() if isinstance(v, np.generic) else v for v in (given if several else [given])]
    if not values or not all(isinstance(value, Value) for value in values):
        raise _refusal(name, f"has {given!r} for {column!r}. Give a value, or a list of values.")
    return values


def check_conditions(given: Any) -> dict[str, dict[str, Any]]:
    """Return ``where`` with each column's condition in full.

    >>> check_conditions({"sex": "F", "age": {"at_least": 18}})
    {'sex': {'is': ['F']}, 'age': {'at_least': 18}}
    """
    checked: dict[str, dict[str, Any]] = {}
    for column, rule in by_column("where", given, "{SEX: Female, AGE: {at_least: 18}}").items():
        checked[column] = tests = dict(rule) if isinstance(rule, Mapping) else {"is": rule}
        for test, value in tests.items():
            if test not in _TESTS:
                hint = f"{nearest_hint(test, _TESTS)} The tests are {listed(_TESTS)}."
                raise _refusal("where", f"has the test {test!r} for {column!r}.{hint}")
            if test in ("is", "not"):
                tests[test] = check_values("where", column, value)
                continue
            is_flag = test == "or_missing"
            is_number = isinstance(value, numbers.Real) and not np.isnan(float(value))
            if not is_number or isinstance(value, bool) != is_flag:
                kind = "true or false" if is_flag else "a number"
                raise _refusal("where", f"has {test}: {value!r} for {column!r}. Give {kind}.")
        if not tests.keys() - {"or_missing"}:
            raise _refusal("where", f"has no test for {column!r}. Give one of {listed(_TESTS)}.")
    return checked


def check_levels(given: Any) -> dict[str, dict[str, list[Value]]]:
    """Return ``levels`` with, for each column, the values that each new level takes in.

    >>> check_levels({"grade": ["low", "high"], "stage": {"I": "I?"}})
    {'grade': {'low': ['low'], 'high': ['high']}, 'stage': {'I': ['I?']}}
    """
    checked = {}
    for column, rule in by_column("levels", given, "{STAGE: {I: [IA, IB], II: [IIA]}}").items():
        if isinstance(rule, Mapping) and rule:
            pairs = [("NA" if new is None else new, old) for new, old in rule.items()]
        else:
            pairs = [(level, level) for level in check_values("levels", column, rule)]
        merges: dict[str, list[Value]] = {}
        for new, old in pairs:
            merges.setdefault(spelt(new), []).extend(check_values("levels", column, old))
        _check_one_level_each(column, merges)
        checked[column] = merges
    return checked


def _check_one_level_each(column: str, merges: Mapping[str, Sequence[Value]]) -> None:
    """A new level holds its own name too, so that merging twice is merging once."""
    owners: dict[str, str] = {}
    for new, olds in merges.items():
        for old in (new, *map(spelt, olds)):
            if (first := owners.setdefault(_key(old), new)) != new:
                raise _refusal(
                    "levels",
                    f"has {old!r} of {column!r} in two levels, {first!r} and {new!r}. List each "
                    "value once, and name no level after a value that goes into another.",
                )


def merged_level(column: str, cell: str, merges: Mapping[str, Sequence[Value]]) -> str | None:
    """Return the level that takes a cell in; empty if that means missing, ``None`` if none does."""
    fits = {
        new: np.inf if _key(new) == _key(cell) else max(closeness(old, cell) for old in olds)
        for new, olds in merges.items()
    }
    best = [new for new, fit in fits.items() if fit == max(fits.values()) > 0]
    if not cell or not best:
        return None
    if len(best) > 1:
        raise _refusal(
            "levels", f"lets {cell!r} of {column!r} go into {listed(best)}. List it in one of them."
        )
    return "" if best[0].casefold() in MISSING else best[0]
