"""Clinical columns as papers use them: whom to keep, which levels to merge, when to censor."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchpic.data.cells import Floats, Mask, Texts, mapped, to_category
from torchpic.data.guards.ids import is_mostly_distinct, named_ids
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions, named_columns
from torchpic.data.patterns import is_slip
from torchpic.data.rules import BOUNDS, Value, chosen_by, merged_levels, spelt
from torchpic.messages import InputError, counted, listed, nearest_hint, option, option_name

Merges = Mapping[str, Sequence[Value]]


class Chosen:
    """A main table with its levels merged, and the rows that meet the conditions.

    Args:
        is_new: Whether these are new subjects, who need not have every column and value.

    Attributes:
        losses: The rows that each condition is the first to leave out, with words that say why.
    """

    def __init__(
        self, table: Table, options: FileOptions, notes: Notes, *, is_new: bool = False
    ) -> None:
        self.table = _with_levels(table, options, notes, is_new)
        self.is_kept = np.ones(len(table), dtype=bool)
        self.losses: list[tuple[Mask, str]] = []
        conditions: dict[str, Any] = options.where or {}
        for name, tests in conditions.items():
            if is_new and table.index.find(name) is None:
                text = (
                    f"The model is for subjects whose {name!r} is {_worded(tests)}, but "
                    f"{table.source} has no such column, so nobody was left out by it."
                )
                notes.warn("condition_not_applied", text, column=name)
                continue
            at = table.column(name, "where")
            is_gap, meets = _tested(table, self.table, at, tests, None if is_new else notes)
            name = table.names[at]
            why = f"whose {name!r} is {_worded(_opposite(tests), ' or ')}"
            if {"is", "not"} & tests.keys() and _holds_ids(table, at, options):
                why = f"by their {name!r}"
            self._drop(~meets & ~is_gap, why)
            if not tests.get("or_missing"):
                self._drop(is_gap, f"with {name!r} missing")
            if not self.is_kept.any():
                is_sum = any(spelt(value).startswith(("<", ">")) for value in tests.get("is", ()))
                raise InputError(
                    "no_subjects",
                    f"No row of {table.source} is left once {name!r} must be {_worded(tests)}; "
                    f"it holds {listed(_levels(table.text(at)))}. Change {option('data.where')}."
                    + " Write a bound as in {at_least: 18}."
                    * is_sum,
                    column=name,
                )

    def _drop(self, is_lost: Mask, why: str) -> None:
        """Leave out these rows, unless an earlier reason has."""
        self.losses.append((self.is_kept & is_lost, why))
        self.is_kept = self.is_kept & ~is_lost


def _holds_ids(table: Table, at: int, options: FileOptions) -> bool:
    """Whether a column may name subjects, so that the report must not quote its values."""
    roles = named_columns(vars(options))
    given = [name for name, role in roles.items() if role in ("id", "patient", "subject")]
    is_named = at in [*map(table.index.find, given), *named_ids(table)]
    return is_named or is_mostly_distinct(table.text(at))


def _levels(texts: Texts) -> list[str]:
    return list(to_category(texts).categories)


def _tested(
    raw: Table, merged: Table, at: int, tests: Mapping[str, Any], notes: Notes | None
) -> tuple[Mask, Mask]:
    """Return the rows with a gap, and those that pass. A value may be an old level or a new one."""
    forms = raw.text(at), merged.text(at)
    is_gap, meets = forms[1] == "", np.ones(len(raw), dtype=bool)
    for test, given in tests.items():
        if test in BOUNDS:
            numbers = raw.numbers(at)
            is_gap, meets = is_gap | np.isnan(numbers), meets & BOUNDS[test](numbers, given)
        elif test in ("is", "not"):
            chosen = _chosen_cells(raw.names[at], given, {*forms[0], *forms[1]})
            every = set().union(*chosen)
            fits = np.array([not every.isdisjoint(pair) for pair in zip(*forms, strict=True)], bool)
            meets &= fits == (test == "is")
            unused = [spelt(value) for value, cells in zip(given, chosen, strict=True) if not cells]
            if unused and notes is not None:
                others = {*forms[0][~fits], *forms[1][~fits]} - {""}
                # Any id resembles others, so for ids a near match is no sign of a misspelling.
                others = set() if is_mostly_distinct(forms[0]) else others
                _note_unused(raw.names[at], unused, _levels(forms[1]), others, notes)
    return is_gap, meets


def _chosen_cells(column: str, values: Sequence[Value], cells: set[str]) -> list[set[str]]:
    """Return the cells that each value of a condition chooses."""
    choices = [chosen_by(value, cells, [*map(spelt, values)]) for value in values]
    settled = set().union(*(choice.sure for choice in choices))
    for value, choice in zip(values, choices, strict=True):
        if doubtful := sorted(choice.doubtful - settled):
            text = (
                f"{option_name('data.where')} fits {listed(doubtful)} of {column!r} with "
                f"{value!r}, but only in part of the number. In place of that pattern, list the "
                f"values that you mean, of {listed([*sorted(choice.sure), *doubtful], 30)}."
            )
            raise InputError("unclear_level", text, column=column, values=doubtful)
    return [choice.sure for choice in choices]


def _note_unused(
    column: str, unused: list[str], levels: list[str], others: set[str], notes: Notes
) -> None:
    """Refuse a value that seems misspelt. A level that nobody has does no harm."""
    meant = sorted(cell for cell in others if any(is_slip(value, cell) for value in unused))
    text = (
        f"{option_name('data.where')} names {listed(unused)}, which {column!r} never holds."
        f"{nearest_hint(unused[0], meant)} It holds {listed(levels)}."
    )
    if meant:
        text += " Correct the value, or take it out."
        raise InputError("unused_value", text, column=column, values=unused)
    notes.warn("unused_value", text, column=column, values=unused)


def _opposite(tests: Mapping[str, Any]) -> dict[str, Any]:
    pairs = {"is": "not", "above": "at_most", "at_least": "below"}
    pairs |= {second: first for first, second in pairs.items()}
    return {pairs[test]: given for test, given in tests.items() if test in pairs}


def _worded(tests: Mapping[str, Any], joiner: str = " and ") -> str:
    def either(values: Sequence[Value]) -> str:
        return " or ".join(repr(spelt(value)) for value in values)

    parts = [
        f"{test.replace('_', ' ')} {given:g}"
        if test in BOUNDS
        else "other than " * (test == "not") + either(given)
        for test, given in tests.items()
        if test != "or_missing"
    ]
    return joiner.join(parts) + " or missing" * bool(tests.get("or_missing"))


def _with_levels(table: Table, options: FileOptions, notes: Notes, is_new: bool) -> Table:
    rules: dict[str, Any] = options.levels or {}
    if not rules:
        return table
    roles = {table.index.find(name): role for name, role in named_columns(vars(options)).items()}
    texts, categories = dict(table.texts), dict(table.categories)
    for name, merges in rules.items():
        if is_new and table.index.find(name) is None:
            continue
        at = table.column(name, "levels")
        if (role := roles.get(at, "strata")) != "strata":
            codes = f" List the codes of the event in {option('data.event_values')}."
            text = (
                f"{option_name('data.levels')} names {name!r}, which is the column of "
                f"{option_name(f'data.{role}')}. Take it out.{codes * (role == 'event')}"
            )
            raise InputError("column_has_role", text, column=name, role=role)
        texts[at] = merge(table.names[at], table.text(at), merges, notes, must_fit=not is_new)
        categories[at] = [*merges, *table.categories.get(at, ())]
    return replace(table, texts=texts, categories=categories)


def merge(
    column: str, texts: Texts, merges: Merges, notes: Notes | None = None, *, must_fit: bool = False
) -> Texts:
    """Return a column with its levels merged. A level that is not listed stays as it is.

    Args:
        must_fit: Whether to object if the listed values seem misspelt, or another column's.
    """
    found = merged_levels(column, set(texts), merges)
    if notes is not None:
        cells = _levels(texts)
        _note_merges(column, {cell: found[cell] for cell in cells}, merges, notes)
        if must_fit:
            _check_fit(column, cells, [c for c in cells if found[c] is None], merges, notes)
    return mapped(lambda cell: cell if (new := found[cell]) is None else new, texts)


def _note_merges(
    column: str, found: Mapping[str, str | None], merges: Merges, notes: Notes
) -> None:
    olds = {new: [cell for cell in found if found[cell] == new] for new in (*merges, "")}
    parts = [
        f"{listed(cells, 12)} as {repr(new) if new else 'missing'}"
        for new, cells in olds.items()
        if cells and cells != [new]
    ]
    if parts:
        others = [cell for cell, new in found.items() if new is None]
        rest = f" Left as they are: {listed(others, 12)}." * bool(others)
        notes.add("merged_levels", f"In {column!r}, took {'; '.join(parts)}.{rest}", column=column)


def _check_fit(
    column: str, cells: Collection[str], others: Sequence[str], merges: Merges, notes: Notes
) -> None:
    unused = [
        spelt(old)
        for new, olds in merges.items()
        for old in olds
        if new not in cells and not chosen_by(old, cells).sure
    ]
    if not unused or not others:
        return
    text = (
        f"{option_name('data.levels')} lists {listed(unused)}, which {column!r} never holds, and "
        f"not {listed(others)}, which it does. Correct them, or take them out."
    )
    if len(others) == len(cells) or any(is_slip(old, cell) for old in unused for cell in others):
        raise InputError("unused_value", text, column=column, values=unused)
    notes.warn("unused_value", text, column=column, values=unused)


def censored(
    event: Floats, time: Floats, horizon: float, name: str, notes: Notes
) -> tuple[Floats, Floats]:
    """End follow-up at a horizon. An event at the horizon itself still counts."""
    is_later = time > horizon
    lost = int((event[is_later] == 1).sum())
    if lost and lost == (event[~np.isnan(time)] == 1).sum():
        text = (
            f"{option_name('data.censor_at')} is {horizon:g}, before the first event of {name!r}, "
            f"at {np.nanmin(time[event == 1]):g}. Give it in the unit of the times."
        )
        raise InputError("no_events", text, horizon=horizon)
    text = (
        f"Censored {name!r} at {horizon:g}, which shortens {counted(int(is_later.sum()), 'time')} "
        f"and leaves out {counted(lost, 'later event')}."
    )
    notes.add("censored_at", text, horizon=horizon, events=lost)
    # An unknown status stays unknown: it may have come about before the last visit.
    return np.where(is_later & (event == 1), 0, event), np.where(is_later, horizon, time)
