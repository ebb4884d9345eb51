"""The options ``where`` and ``levels``: plain data, checked once and matched against cells."""

import numbers
import operator
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from torchpic.data.cells import MISSING, as_text, is_case_kept, wildcard
from torchpic.data.patterns import Choice, choose, is_pattern, value_key
from torchpic.messages import InputError, listed, nearest_hint, option_name
from torchpic.options.checks import as_list, refused_option

# Spelt out, since jsonargparse would import a class that a value of any type named.
Value = bool | int | float | str
Values = Value | list[Value]
Conditions = dict[str, Values | dict[str, Values]]
Levels = dict[str, list[Value] | dict[Value, Values]]
Missing = list[int | float | str] | dict[str, Values]

EVERY_COLUMN = "*"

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


def chosen_by(value: Value, cells: Collection[str], listed_too: Collection[str] = ()) -> Choice:
    """Match a value against the different cells of a column, as ``choose`` does.

    >>> chosen_by(True, ["Yes", "No"]).sure, chosen_by(2, ["2.0", "20"]).sure
    ({'Yes'}, {'2.0'})
    """
    if not isinstance(value, bool):
        return choose(spelt(value), cells, listed_too)
    keys = set(map(value_key, _TRUTHS[value]))
    return Choice({cell for cell in cells if value_key(cell) in keys}, set(), set())


def by_column(key: str, given: Any, example: str) -> dict[str, Any]:
    """Return an option that gives something for each of some columns."""
    if not isinstance(given, Mapping):
        raise refused_option(key, f"is {given!r}. Give it by column, as in {example}.")
    return {str(column): rule for column, rule in given.items()}


def check_values(key: str, column: str, given: Any) -> list[Value]:
    """Return one value or several as a list of plain ones."""
    values = as_list(given)
    if not values or not all(isinstance(value, Value) for value in values):
        remedy = "Give a value, or a list of values."
        raise refused_option(key, f"has {given!r} for {column!r}. {remedy}")
    return values


def missing_by_column(given: Any) -> dict[str, list[Any]]:
    """Return ``na_values`` by column. A plain list is for the column *."""
    if not isinstance(given, Mapping):
        return {EVERY_COLUMN: list(given)} if given else {}
    return {str(name): check_values("data.na_values", name, given[name]) for name in given}


def joined_missing(first: Any, second: Any) -> Any:
    """Return the ``na_values`` that has both of these.

    >>> joined_missing([9], [8]), joined_missing({"q": [9]}, [8])
    ([9, 8], {'q': [9], '*': [8]})
    """
    joined = missing_by_column(first)
    for name, values in missing_by_column(second).items():
        joined[name] = list(dict.fromkeys([*joined.get(name, ()), *values]))
    return joined if joined.keys() - {EVERY_COLUMN} else joined.get(EVERY_COLUMN)


def check_conditions(key: str, given: Any) -> dict[str, dict[str, Any]]:
    """Return ``where`` with each column's condition in full.

    >>> check_conditions("data.where", {"sex": "F", "age": {"at_least": 18}})
    {'sex': {'is': ['F']}, 'age': {'at_least': 18}}
    """
    checked: dict[str, dict[str, Any]] = {}
    for column, rule in by_column(key, given, "{SEX: Female, AGE: {at_least: 18}}").items():
        checked[column] = tests = dict(rule) if isinstance(rule, Mapping) else {"is": rule}
        for test, value in tests.items():
            if test not in _TESTS:
                hint = f"{nearest_hint(test, _TESTS)} The tests are {listed(_TESTS)}."
                raise refused_option(key, f"has the test {test!r} for {column!r}.{hint}")
            if test in ("is", "not"):
                tests[test] = check_values(key, column, value)
                continue
            is_flag = test == "or_missing"
            is_number = isinstance(value, numbers.Real) and not np.isnan(float(value))
            if not is_number or isinstance(value, bool) != is_flag:
                kind = "true or false" if is_flag else "a number"
                raise refused_option(key, f"has {test}: {value!r} for {column!r}. Give {kind}.")
        if not tests.keys() - {"or_missing"}:
            raise refused_option(key, f"has no test for {column!r}. Give one of {listed(_TESTS)}.")
    return checked


def check_levels(key: str, given: Any) -> dict[str, dict[str, list[Value]]]:
    """Return ``levels`` with, for each column, the values that each new level takes in.

    >>> check_levels("data.levels", {"grade": ["low", "high"], "stage": {"I": "I?"}})
    {'grade': {'low': ['low'], 'high': ['high']}, 'stage': {'I': ['I?']}}
    """
    checked = {}
    for column, rule in by_column(key, given, "{STAGE: {I: [IA, IB], II: [IIA]}}").items():
        if isinstance(rule, Mapping) and rule:
            pairs = [("NA" if new is None else new, old) for new, old in rule.items()]
        else:
            pairs = [(level, level) for level in check_values(key, column, rule)]
        merges: dict[str, list[Value]] = {}
        for new, old in pairs:
            merges.setdefault(spelt(new), []).extend(check_values(key, column, old))
        _check_one_level_each(key, column, merges)
        checked[column] = merges
    return checked


def _check_one_level_each(key: str, column: str, merges: Mapping[str, Sequence[Value]]) -> None:
    """A new level holds its own name too, so that merging twice is merging once."""
    owners: dict[str, str] = {}
    # A word in two cases can go into two levels, but only alleles can name two.
    has_alleles = is_case_kept((), merges)
    names: dict[str, str] = {}
    for new, olds in merges.items():
        twin = names.setdefault(value_key(new, keeps_case=has_alleles), new)
        for old in (new, *map(spelt, olds)):
            first = owners.setdefault(value_key(old, keeps_case=True), twin)
            if first != new:
                raise refused_option(
                    key,
                    f"has {old!r} of {column!r} in two levels, {first!r} and {new!r}. List each "
                    "value once, and give no level the name of another, or of a value in another.",
                )


def merged_levels(
    column: str, cells: Collection[str], merges: Mapping[str, Sequence[Value]]
) -> dict[str, str | None]:
    """Return the level that takes each cell in; empty if that means missing, else ``None``."""
    owners = [(old, new) for new, olds in merges.items() for old in (new, *olds)]
    values = [spelt(old) for old, _ in owners]
    choices = [chosen_by(old, cells, values) for old, _ in owners]
    found: dict[str, str | None] = {}
    problems: dict[str, str] = {}
    for cell in sorted(cells):
        fitting = [at for at, choice in enumerate(choices) if cell in choice.sure]
        best = [k for k in fitting if not any(_beats(values[j], values[k], cell) for j in fitting)]
        levels = list(dict.fromkeys(owners[at][1] for at in best or fitting))
        if len(levels) > 1:
            problems[cell] = f"lets {cell!r} of {column!r} go into {listed(levels)}"
        # The bare * takes the other stages, but a number that is cut in two stays in doubt.
        is_in_doubt = all(values[at] == "*" for at in fitting)
        for value, choice in zip(values, choices, strict=True):
            is_unplaced = cell in choice.other_stage and not fitting
            if is_unplaced or (cell in choice.doubtful and is_in_doubt):
                problems[cell] = f"has {value!r}, which cuts the number in {cell!r} of {column!r}"
        found[cell] = None if not levels else "" if levels[0].casefold() in MISSING else levels[0]
    if unclear := list(problems):
        text = (
            f"{option_name('data.levels')} {problems[unclear[0]]}. List {listed(unclear, 30)} in "
            "full under the right level, or write that level in the data."
        )
        raise InputError("unclear_level", text, column=column, values=unclear)
    return found


def _beats(value: str, other: str, cell: str) -> bool:
    """Say whether, of two values that fit a cell, the first is the more specific."""
    if cell in (value, other) or not (is_pattern(value) or is_pattern(other)):
        return value == cell != other
    if not is_pattern(value) or not is_pattern(other):
        return is_pattern(other)
    is_within = re.fullmatch(wildcard(other), value, re.IGNORECASE) is not None
    return is_within and value.casefold() != other.casefold()
