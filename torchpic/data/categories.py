"""Preparing a table's categories: merging and pooling levels, and choosing the reference."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchpic.data.cells import check_case_is_clear, level_key, mapped, to_category
from torchpic.data.clinical import merge
from torchpic.data.guards.ids import is_mostly_distinct
from torchpic.data.io import limits
from torchpic.data.io.columns import FrameReader
from torchpic.data.io.dates import looks_like_dates
from torchpic.data.io.names import NameIndex
from torchpic.data.notes import Notes
from torchpic.data.patterns import is_pattern
from torchpic.data.preparation import Preparation, Scopes
from torchpic.data.rules import chosen_by
from torchpic.messages import InputError, counted, listed, nearest_hint, option, option_name

OTHER = "Other"


def without_labels(columns: FrameReader, preparation: Preparation, notes: Notes) -> FrameReader:
    """Leave out dates, ids and free text, as the readers do, unless they are called categories."""
    dtypes, names = columns.frame.dtypes.tolist(), columns.names
    positions = [at for at in columns.not_plain() if dtypes[at].name != "category"]
    if not positions:
        return columns
    called_categories = [*(preparation.levels or ()), *(preparation.reference or ())]
    listed_at = set(map(NameIndex(names).find, called_categories))
    dates, texts = [names[at] for at in positions if dtypes[at].kind == "M"], []
    positions = [at for at in positions if dtypes[at].kind != "M" and at not in listed_at]
    table = columns.table(positions)
    for place in table.texts:
        if looks_like_dates(table.text(place)):
            dates.append(table.names[place])
        elif is_mostly_distinct(table.text(place)) and table.is_wordy(place):
            texts.append(table.names[place])
    if len(dates + texts) == len(names):
        text = f"There is no feature: each of {listed(names)} holds dates, ids or free text."
        raise InputError("no_features", text, columns=names)
    notes.left_out("dates", dates, "of dates")
    notes.left_out("free_text", texts, "of ids or free text (give one the category type to use it)")
    return columns.without({*dates, *texts})


def learn_categories(
    columns: FrameReader, preparation: Preparation, scopes: Scopes, notes: Notes
) -> tuple[dict[int, "pd.Categorical[str]"], dict[str, Any], dict[str, list[str]]]:
    """Find the categories: the text and category columns, and those whose levels are listed.

    Returns:
        The categories by position, each with its reference first; and, by a category's exact name,
        its merges and the levels that went into "Other".
    """
    merges = _by_position("levels", preparation.levels, scopes)
    references = _by_position("reference", preparation.reference, scopes)
    positions = sorted({*columns.not_plain(), *merges, *references})
    table, coded = columns.table(positions), {}
    for place, at in enumerate(positions):
        order, name = table.categories.get(place, []), columns.names[at]
        if at in merges:
            texts = merge(name, table.text(place), merges[at], notes)
            coded[at] = to_category(texts, [*merges[at], *order])
        elif place in table.categories or table.is_wordy(place) or at in references:
            texts = table.levels(place, order)
            if scopes.is_strict:
                check_case_is_clear(name, texts, order)
            coded[at] = to_category(texts, order)
    is_coded, pooled = np.isin(np.arange(len(columns.names)), [*coded]), {}
    for _, chosen, least in scopes.groups("pool_rare", preparation.pool_rare, is_coded, is_coded):
        for at in chosen.tolist():
            name = columns.names[at]
            coded[at], rare = _pooled(name, coded[at], least, references.get(at), notes)
            if rare:
                pooled[name] = rare
    for at, level in references.items():
        coded[at] = _with_reference(columns.names[at], coded[at], level, scopes.is_strict)
    for at, category in coded.items():
        limits.check_levels(columns.names[at], len(category.categories))
    return coded, {columns.names[at]: rule for at, rule in merges.items()}, pooled


def _by_position(name: str, given: Mapping[str, Any] | None, scopes: Scopes) -> dict[int, Any]:
    found = {}
    for column, rule in (given or {}).items():
        if (at := scopes.index.find(column)) is not None:
            found[at] = rule
        elif scopes.is_strict:
            text = (
                f"{option_name(f'data.{name}')} names {column!r}, which is no feature."
                f"{nearest_hint(column, scopes.columns)} Correct it, or take it out."
            )
            raise InputError("unknown_column", text, column=column, option=name)
    return found


def _named_levels(wanted: str | None, levels: list[str]) -> set[str]:
    if wanted is None:
        return set()
    if is_pattern(wanted):
        return {wanted} & {*levels}
    # YAML may have made yes or no of a column's true or false.
    return chosen_by({"yes": True, "no": False}.get(wanted, wanted), levels).sure


def _pooled(
    name: str, category: "pd.Categorical[str]", least: float, reference: str | None, notes: Notes
) -> tuple["pd.Categorical[str]", list[str]]:
    levels = list(category.categories)
    counts = np.bincount(category.codes[category.codes >= 0], minlength=len(levels))
    sizes = counts / max(counts.sum(), 1) if least < 1 else counts
    other = next((level for level in levels if level_key(level) == level_key(OTHER)), OTHER)
    kept = {other, *_named_levels(reference, levels)}
    rare = [
        level
        for level, size in zip(levels, sizes, strict=True)
        if size < least and level not in kept
    ]
    if not rare:
        return category, []
    few = f"under {100 * least:g}% of the" if least < 1 else f"fewer than {least:g}"
    text = (
        f"In {name!r}, pooled as {other!r} {counted(len(rare), 'level')} with {few} subjects: "
        f"{listed(rare)}."
    )
    notes.add("pooled_levels", text, column=name, levels=rare, rule=f"{few} subjects")
    texts = np.array([*levels, ""], dtype=object)[category.codes]
    order = [level for level in levels if level != other]
    return to_category(mapped(lambda cell: other if cell in rare else cell, texts), order), rare


def _with_reference(
    name: str, category: "pd.Categorical[str]", wanted: str, is_strict: bool
) -> "pd.Categorical[str]":
    levels = list(category.categories)
    named = _named_levels(wanted, levels)
    if is_strict and not named:
        text = (
            f"{option_name('data.reference')} is {wanted!r} for {name!r}, but no subject has that "
            f"level.{nearest_hint(wanted, levels)} Choose from {listed(levels, 12)}, as they are "
            f"after any {option('data.levels')}."
        )
        raise InputError("unknown_level", text, column=name, level=wanted)
    return category.reorder_categories(sorted(levels, key=lambda level: level not in named))
