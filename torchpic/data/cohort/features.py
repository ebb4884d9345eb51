"""Choosing the feature columns, and giving each its type."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchpic.data.cells import (
    Positions,
    as_slice,
    check_case_is_clear,
    find_levels,
    to_category,
)
from torchpic.data.cohort.orient import note_repeated
from torchpic.data.cohort.repeats import averaged
from torchpic.data.cohort.sources import StudyTable
from torchpic.data.data_types import CLINICAL, UNNAMED
from torchpic.data.guards.endpoints import is_endpoint
from torchpic.data.guards.ids import is_mostly_distinct, named_ids
from torchpic.data.io import limits
from torchpic.data.io.dates import looks_like_dates
from torchpic.data.io.names import NameIndex, made_distinct
from torchpic.data.io.numbers import stray_words
from torchpic.data.io.table import Table, na_remedy
from torchpic.data.matrix import Matrix
from torchpic.data.notes import Notes
from torchpic.data.options import ReadOptions, including
from torchpic.data.rules import EVERY_COLUMN, Missing, joined_missing, missing_by_column
from torchpic.messages import InputError, listed, nearest_hint, option, option_name

_INTRUDERS = {
    "ids": "of ids",
    "endpoints": "of other endpoints or follow-up",
    "dates": "of dates",
    "free_text": "of ids or free text",
}
_MOST_MIXED_CODES = 15


@dataclass(eq=False)
class Part:
    """The candidate features of one file, and its row for each subject or sample.

    Attributes:
        names: The name in the cohort of each column on offer, by its position in the table.
        kind: Their data type, if the file has one.
        slots: In such a file, the subject whom each row serves, and the number of subjects.
        matrix: For a matrix that stays on disk, its rows. ``names`` are then by its positions.
    """

    table: Table
    rows: Positions
    names: dict[int, str]
    kind: str | None = None
    slots: tuple[Positions, int] | None = None
    matrix: Matrix | None = None

    @classmethod
    def of(
        cls, table: Table, rows: Positions, taken: Collection[int | None], notes: Notes
    ) -> "Part":
        """Offer every column that has no other role."""
        names = enumerate(column_names(table, notes))
        return cls(table, rows, {at: name for at, name in names if name and at not in taken})

    def set_missing(self, na_values: Missing | None) -> None:
        """Apply the ``na_values`` that name columns, which by now have their final names."""
        if isinstance(na_values, dict):
            named = {name: values for name, values in na_values.items() if name != EVERY_COLUMN}
            if self.matrix is not None:
                _refuse_for_stored(self, "na_values", named)
            self.table.set_missing(named, self.names if self.matrix is None else {})

    def annotations(self) -> dict[int, str]:
        """Return the columns that stand beside the file's matrix, or all if it has none."""
        start = self.table.matrix_start
        return {at: name for at, name in self.names.items() if start is None or at < start}


def column_names(table: Table, notes: Notes) -> list[str]:
    """Give each column a name of its own, by which the options can list it."""
    names, repeated = made_distinct(table.names)
    note_repeated(repeated, table.source, notes)
    # The first column may be R's row names, and stays nameless.
    return [name or f"column {at + 1}" * (at > 0) for at, name in enumerate(names)]


def choose_features(
    parts: list[Part], options: ReadOptions, notes: Notes, *, beside_slides: bool
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Apply the user's lists, leave out ids and endpoints, and type what remains.

    The tables of all parts but the first are emptied, so that no matrix is held three times.

    Returns:
        The features, and their data types. Those of a lone table have none.
    """
    main, clinical = parts[0], parts[0].annotations()
    is_lone = len(parts) == 1 and main.table.matrix_start is None and not main.table.is_lenient
    names = [name for part in parts for name in part.names.values()]
    # Columns with another role may be listed too, harmlessly.
    others = {name for part in parts for name in part.table.names}.difference(names)
    others -= {part.table.names[at] for part in parts if part.kind for at in part.names}
    index = NameIndex([*names, *sorted(others)])
    if isinstance(main.table, StudyTable) and main.table.is_one_of_many:
        options = _without_absent(options, index, notes)
    else:
        _check_missing_fits(options.na_values, index)
    for part in parts:
        part.set_missing(options.na_values)

    insisted = set[str]()
    if options.include is not None:
        included, insisted = _listed_in(options, "include", index)
        parts = [_keeping(part, included) for part in parts]
        if options.clinical is None:
            why = f"that {option_name('data.include')} does not list"
            notes.left_out("include", [name for name in names if name not in included], why)
    if options.clinical is not None:
        if is_lone and not beside_slides:
            message = (
                f"{option_name('data.clinical')} chooses among the columns beside a features "
                f"file, and there is none. Use {option('data.include')}."
            )
            raise InputError("bad_option", message, option="clinical")
        of_main = NameIndex([*clinical.values(), *sorted(others)])
        fitting, in_full = _listed_in(options, "clinical", of_main)
        of_matrix = {*parts[0].names.values()}.difference(clinical.values())
        parts, insisted = [_keeping(main, fitting | of_matrix), *parts[1:]], insisted | in_full
    excluded = _listed_in(options, "exclude", index)[0]
    wanted = [name for part in parts for name in part.names.values()]
    why = f"by {option('data.exclude')}"
    notes.left_out("exclude", [name for name in wanted if name in excluded], why)
    categorical, in_full = _listed_in(options, "categorical", index)

    frames, kept = [], {*wanted} - excluded
    types: dict[str, str] = {}
    stored = [_keeping(part, kept) for part in parts if part.matrix is not None]
    for part in parts[: len(parts) - len(stored)]:
        part = _without_intruders(_keeping(part, kept), insisted | in_full, options, notes)
        frames.append(typed_frame(part, categorical, notes=notes))
        types |= dict.fromkeys(frames[-1].columns.tolist(), part.kind or UNNAMED)
        if part.table is not main.table:
            part.table.values = part.table.values[:, :0].copy()
    types |= dict.fromkeys(frames[0].columns.intersection([*clinical.values()]), CLINICAL)
    if not stored or not (part := stored[0]).names or part.matrix is None:
        return _side_by_side(frames, parts, beside_slides), {} if is_lone else types
    _refuse_for_stored(part, "categorical", categorical)
    _refuse_shared(frames[0].columns.intersection([*part.names.values()]), parts)
    matrix: Any = part.matrix[:, [*part.names]].with_table(frames[0])
    return matrix, types | dict.fromkeys(part.names.values(), UNNAMED)


def _refuse_for_stored(part: Part, flag: str, names: Collection[str]) -> None:
    if names and (stored := [name for name in part.names.values() if name in names]):
        message = (
            f"{option_name(f'data.{flag}')} names {listed(stored)} of {part.table.source}, which "
            "stays on disk as plain numbers. Move such columns to the main table."
        )
        raise InputError("options_conflict", message, options=[flag, "on_disk"])


def _listed_in(options: ReadOptions, flag: str, index: NameIndex) -> tuple[set[str], set[str]]:
    """Return the names that a list's names and patterns fit, and those that it gives in full."""
    fitting, in_full = index.matching(getattr(options, flag) or (), flag)
    return {index.names[at] for at in fitting}, {index.names[at] for at in in_full}


def _keeping(part: Part, wanted: Collection[str]) -> Part:
    return replace(part, names={at: name for at, name in part.names.items() if name in wanted})


def _check_missing_fits(na_values: Missing | None, index: NameIndex) -> None:
    for name in missing_by_column(na_values):
        if name != EVERY_COLUMN and index.find(name) is None:
            message = (
                f"{option_name('data.na_values')} names {name!r}, which is no column."
                f"{nearest_hint(name, index.names)} Correct it, or take it out."
            )
            raise InputError("unknown_column", message, column=name, option="na_values")


def _without_absent(options: ReadOptions, index: NameIndex, notes: Notes) -> ReadOptions:
    def is_present(pattern: str, flag: str) -> bool:
        try:
            return bool(index.matching([pattern], flag))
        except InputError as error:
            if error.code != "unknown_column":
                raise
            notes.warn("idle_option", idle_text(flag, pattern), option=flag, column=pattern)
            return False

    lists: dict[str, Any] = {
        flag: [pattern for pattern in given if is_present(pattern, flag)]
        for flag in ("exclude", "categorical")
        if (given := getattr(options, flag))
    }
    return replace(options, **lists)


def idle_text(flag: str, name: str) -> str:
    """Say that a setting is for something that one of many studies lacks."""
    return f"{option_name(f'data.{flag}')} has {name!r}, which applies to nothing in this study."


def _side_by_side(
    frames: list[pd.DataFrame], parts: list[Part], may_be_empty: bool
) -> pd.DataFrame:
    filled = [frame for frame in frames if frame.shape[1]]
    sources = " and ".join(part.table.source for part in parts)
    if not filled and not may_be_empty:
        raise InputError(
            "no_features",
            f"No features are left in {sources}, once ids, outcomes and empty columns are set "
            f"aside. Give {option('data.features_path')}, or name columns in "
            f"{option('data.include')}.",
        )
    if len(filled) < 2:
        return (filled or frames)[0]
    _refuse_shared(filled[0].columns.intersection(filled[1].columns), parts)
    return pd.concat(filled, axis=1)


def _refuse_shared(shared: pd.Index, parts: list[Part]) -> None:
    if len(shared):
        message = (
            f"{' and '.join(part.table.source for part in parts)} both have the column "
            f"{listed([*shared])}. List the columns to take from the first in "
            f"{option('data.clinical')} ([] for none)."
        )
        raise InputError("shared_columns", message, columns=[*shared])


def _without_intruders(
    part: Part, insisted: Collection[str], options: ReadOptions, notes: Notes
) -> Part:
    table, ids = part.table, set(named_ids(part.table))
    could_count = (table.values[0] <= 1) & (table.values[-1] - table.values[0] == len(table) - 1)
    kept, annotations, left_out = dict(part.names), part.annotations(), defaultdict(list)
    for position, name in part.names.items():
        if not table.names[position]:
            _check_nameless(table, position, kept.pop(position), options, notes)
        elif name in insisted or position not in annotations:
            continue
        elif position in ids or (could_count[position] and table.is_row_number(position)):
            left_out["ids"].append(kept.pop(position))
        elif is_endpoint(table, position):
            left_out["endpoints"].append(kept.pop(position))
        elif position not in table.texts:
            continue
        elif looks_like_dates(table.text(position)):
            left_out["dates"].append(kept.pop(position))
        elif is_mostly_distinct(table.text(position)) and table.is_wordy(position):
            left_out["free_text"].append(kept.pop(position))
        elif table.is_lenient and _has_stray_words(table, position, name, options, notes):
            del kept[position]
    for why, names in left_out.items():
        remedy = f" (to use one too, set {including(names[0], options.include)})" * (why != "dates")
        notes.left_out(why, names, _INTRUDERS[why] + remedy)
    return replace(part, names=kept)


def _check_nameless(
    table: Table, position: int, name: str, options: ReadOptions, notes: Notes
) -> None:
    """Refuse a column of values with no name. One of ids or of scattered remarks is left out."""
    texts = table.text(position)
    is_label = table.is_row_number(position) or (
        table.is_wordy(position) and is_mostly_distinct(texts)
    )
    where = f"Column {position + 1} of {table.source} has no name"
    if (texts != "").mean() > 0.5 and not is_label and not table.is_lenient:
        remedy = option("data.exclude", [*(options.exclude or ()), name])
        message = f"{where}. Give it one in the file, or leave it out with {remedy}."
        raise InputError("nameless_column", message, position=position + 1, column=name)
    if (texts != "").any():
        notes.add("nameless_column", f"{where}, so was left out.", position=position + 1)


def _has_stray_words(
    table: Table, position: int, name: str, options: ReadOptions, notes: Notes
) -> bool:
    """Warn of a measurement with words in it, such as ">89". Few codes are made a category."""
    if position in table.categories or table.is_wordy(position):
        return False
    try:
        table.numbers(position)
    except InputError as error:
        if len(set(table.text(position))) <= _MOST_MIXED_CODES:
            table.categories[position] = []
            return False
        strays = stray_words(table.text(position)) or [error.fields["value"]]
        as_gaps = option("data.na_values", joined_missing(options.na_values, strays))
        remedy = f"set {as_gaps} to have them imputed, or " * (len(strays) <= _MOST_MIXED_CODES)
        message = (
            f"Left out {name!r}, which holds {listed(strays)} among numbers. To use it, "
            f"{remedy}correct the file."
        )
        notes.warn("left_out_columns", message, reason="stray_words", columns=[name])
        return True
    return False


def typed_frame(
    part: Part, categorical: Collection[str], *, notes: Notes | None = None
) -> pd.DataFrame:
    """Return a part's columns as floats and categories.

    With ``notes``, types are found from the cells and empty columns are left out. Without, only
    the ``categorical`` columns are categories; a mapping gives the levels that a model knows.
    """
    table, names = part.table, pd.Index([*part.names.values()], dtype=object)
    # Copied in the order in which the cells lie in memory, for speed.
    values = table.values[:, as_slice([*part.names])]
    values = values.T.take(part.rows, axis=1).T if values.flags.f_contiguous else values[part.rows]
    categories, problems = {}, []
    lists = f"{option('data.categorical')} or {option('data.exclude')}"
    remedy = "" if notes is None else f"{na_remedy()}; or list the column in {lists}"
    chosen = table.take(part.rows, with_values=False)
    for place, (position, name) in enumerate(part.names.items()):
        has_levels = position in table.categories or (
            position in table.texts and table.is_wordy(position)
        )
        if name in categorical or (has_levels and notes is not None):
            order = declared = table.categories.get(position, ())
            if isinstance(categorical, Mapping):
                order, declared = [*categorical[name], *order], categorical[name]
            texts = chosen.levels(position, declared)
            category = to_category(texts, order)
            if notes is not None:
                check_case_is_clear(name, texts, order)
                limits.check_levels(name, len(category.categories))
                _note_spellings(name, set(texts), [*category.categories], notes)
            categories[name] = category
            values[:, place] = np.where(category.codes < 0, np.nan, 0)
        elif position in table.texts:
            try:
                values[:, place] = chosen.numbers(position, remedy)
            except InputError as error:
                problems.append((name, error))
    if problems:
        (_, first), also = problems[0], [name for name, _ in problems[1:]]
        more = f" The same goes for {listed(also, 30)}." if also else ""
        raise InputError(first.code, f"{first}{more}", **first.fields, other_columns=also)
    table.check_finite(values, part.rows, [*part.names])
    frame = pd.DataFrame(values, columns=names, copy=False)
    if categories:
        # Joined once: setting columns one by one would split the block of floats each time.
        coded = pd.DataFrame(categories)
        frame = pd.concat([frame.drop(columns=coded.columns), coded], axis=1)[names]
    if notes is not None and (is_empty := np.asarray(np.isnan(values).all(axis=0))).any():
        notes.left_out("no_values", names[is_empty].tolist(), "with no values")
        frame = frame.loc[:, ~is_empty]
    if part.slots is None:
        return frame
    # Each subject gets the mean of its samples, or gaps if it has none.
    slots, size = part.slots
    present, groups = np.unique(slots, return_inverse=True)
    if len(present) < len(slots):
        frame = averaged(frame, groups, Notes() if notes is None else notes)
    return frame if len(present) == size else frame.set_axis(present).reindex(pd.RangeIndex(size))


def _note_spellings(name: str, texts: set[str], levels: list[str], notes: Notes) -> None:
    if merged := sorted(texts - {*levels, ""}):
        found = zip(merged[:5], find_levels(merged, levels), strict=False)
        pairs = ", ".join(f"{text!r} as {levels[at]!r}" for text, at in found if at is not None)
        notes.add("merged_spellings", f"In {name!r}, read {pairs}.", column=name, spellings=merged)
