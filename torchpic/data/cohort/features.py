"""Choosing the feature columns, and giving each its type."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchpic.data.cells import (
    Floats,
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
_CELLS_AT_ONCE = 2**20


@dataclass
class Part:
    """The candidate features of one file, and its row for each subject or sample.

    Attributes:
        kind: Their data type, if the file is one of several.
        slots: In such a file, the subject whom each row serves, and the number of subjects.
    """

    table: Table
    rows: Positions
    positions: list[int]
    names: list[str]
    kind: str | None = None
    slots: tuple[Positions, int] | None = None

    @classmethod
    def of(
        cls, table: Table, rows: Positions, taken: Collection[int | None], notes: Notes
    ) -> "Part":
        """Offer every column that has no other role."""
        names, repeated = made_distinct(table.names)
        # The first column may be R's row names. Any other needs a name, for exclude to give.
        names = [name or f"column {at + 1}" * (at > 0) for at, name in enumerate(names)]
        note_repeated(repeated, table.source, notes)
        positions = [at for at in range(len(names)) if at not in taken]
        return cls(table, rows, positions, [names[at] for at in positions])

    def keep(self, places: Sequence[int]) -> "Part":
        """Return the part with only these of its columns."""
        positions, names = [self.positions[k] for k in places], [self.names[k] for k in places]
        return replace(self, positions=positions, names=names)

    def set_missing(self, na_values: Missing | None) -> None:
        """Apply the ``na_values`` that name columns, which by now have their final names."""
        if isinstance(na_values, dict):
            named = {name: values for name, values in na_values.items() if name != EVERY_COLUMN}
            self.table.set_missing(named, dict(zip(self.positions, self.names, strict=True)))

    def is_annotation(self, place: int) -> bool:
        """Say whether a column stands beside the file's matrix, if it has one."""
        return self.table.matrix_start is None or self.positions[place] < self.table.matrix_start


def choose_features(
    parts: list[Part], options: ReadOptions, notes: Notes, *, beside_slides: bool = False
) -> pd.DataFrame:
    """Apply the user's lists, leave out ids and endpoints, and type what remains."""
    names = [name for part in parts for name in part.names]
    # Columns with another role may be listed too, harmlessly.
    others = {name for part in parts for name in part.table.names}.difference(names)
    others -= {part.table.names[at] for part in parts if part.kind for at in part.positions}
    index = NameIndex([*names, *sorted(others)])
    wanted, named = set(range(len(names))), set[int]()
    if isinstance(table := parts[0].table, StudyTable) and table.is_one_of_many:
        options = _without_absent(options, index, notes)
    else:
        _check_missing_fits(options.na_values, index)
    for part in parts:
        part.set_missing(options.na_values)
    if options.include is not None:
        wanted, named = index.matching(options.include, "include")
        unlisted = [name for at, name in enumerate(names) if name and at not in wanted]
        if options.clinical is None:
            notes.left_out("include", unlisted, f"that {option_name('data.include')} does not list")
    if options.clinical is not None:
        main = parts[0]
        is_beside = beside_slides or main.table.is_lenient
        if len(parts) == 1 and main.table.matrix_start is None and not is_beside:
            message = (
                f"{option_name('data.clinical')} chooses among the columns beside a features "
                f"file, and there is none. Use {option('data.include')}."
            )
            raise InputError("bad_option", message, option="clinical")
        clinical = [place for place in range(len(main.names)) if main.is_annotation(place)]
        of_main = NameIndex([main.names[place] for place in clinical] + sorted(others))
        fitting, in_full = of_main.matching(options.clinical, "clinical")
        wanted = (wanted - set(clinical)) | {clinical[k] for k in fitting if k < len(clinical)}
        named |= {clinical[k] for k in in_full if k < len(clinical)}
    excluded = index.matching(options.exclude or (), "exclude")[0] & wanted
    notes.left_out(
        "exclude",
        [names[k] for k in sorted(excluded) if k < len(names)],
        f"by {option('data.exclude')}",
    )
    forced, in_full = index.matching(options.categorical or (), "categorical")
    wanted, named = wanted - excluded, named | in_full

    insisted = {names[k] for k in named if k < len(names)}
    categorical = {names[k] for k in forced if k < len(names)}
    chosen, offset = [], 0
    for part in parts:
        places = [place for place in range(len(part.names)) if place + offset in wanted]
        offset += len(part.names)
        chosen.append(_without_intruders(part.keep(places), insisted, options, notes))
    if parts[-1].kind is None:
        frames = [typed_frame(part, categorical, notes=notes) for part in chosen]
    else:
        frames = [_in_one_block(chosen, categorical, notes)]
    if beside_slides and not any(frame.shape[1] for frame in frames):
        return frames[0]
    return _side_by_side(frames, parts)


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


def _in_one_block(parts: list[Part], categorical: Collection[str], notes: Notes) -> pd.DataFrame:
    """Join several matrices, a few columns at a time, so that none is ever held three times.

    Their tables are emptied on the way.
    """
    size, width = len(parts[0].rows), sum(len(part.names) for part in parts)
    floats, step = np.empty((size, width), order="F"), max(1, _CELLS_AT_ONCE // size)
    names: list[str] = []
    categories: dict[int, pd.Series[Any]] = {}
    for part in parts:
        told, before = Notes(), len(names)
        for start in range(0, len(part.names), step):
            some = part.keep(range(start, min(start + step, len(part.names))))
            frame = typed_frame(some, categorical, notes=told)
            is_float = np.array([dtype.kind == "f" for dtype in frame.dtypes.tolist()], dtype=bool)
            at = len(names) - len(categories)
            numeric = frame if is_float.all() else frame.loc[:, is_float]
            floats[:, at : at + numeric.shape[1]] = numeric.to_numpy()
            categories |= {
                len(names) + k: frame.iloc[:, k] for k in np.flatnonzero(~is_float).tolist()
            }
            names += frame.columns.tolist()
        notes.take_over(told, without="left_out_columns")
        kept = set(names[before:])
        notes.left_out(
            "no_values", [name for name in part.names if name not in kept], "with no values"
        )
        if part.kind is not None:
            part.table.values = part.table.values[:, :0].copy()
    labels = pd.Index([name for at, name in enumerate(names) if at not in categories], dtype=object)
    joined = pd.DataFrame(floats[:, : len(labels)], columns=labels, copy=False)
    for at, column in categories.items():
        joined.insert(at, names[at], column, allow_duplicates=True)
    return joined


def types_of(parts: list[Part], features: pd.DataFrame) -> dict[str, str]:
    """Return the data type of each chosen feature; a lone table has none."""
    main = parts[0]
    if len(parts) == 1 and main.table.matrix_start is None and not main.table.is_lenient:
        return {}
    clinical = {name for place, name in enumerate(main.names) if main.is_annotation(place)}
    kinds = dict.fromkeys(clinical, CLINICAL)
    kinds |= {name: part.kind for part in parts if part.kind for name in part.names}
    return {name: kinds.get(name, UNNAMED) for name in features.columns.tolist()}


def _side_by_side(frames: list[pd.DataFrame], parts: list[Part]) -> pd.DataFrame:
    frames = [frame for frame in frames if frame.shape[1]]
    sources = " and ".join(part.table.source for part in parts)
    if not frames:
        raise InputError(
            "no_features",
            f"No features are left in {sources}, once ids, outcomes and empty columns are set "
            f"aside. Give {option('data.features_path')}, or name columns in "
            f"{option('data.include')}.",
        )
    if len(frames) == 1:
        return frames[0]
    if shared := frames[0].columns.intersection(frames[1].columns).tolist():
        message = (
            f"{sources} both have the column {listed(shared)}. List the columns to take from the "
            f"first in {option('data.clinical')} ([] for none)."
        )
        raise InputError("shared_columns", message, columns=shared)
    return pd.concat(frames, axis=1)


def _without_intruders(
    part: Part, insisted: Collection[str], options: ReadOptions, notes: Notes
) -> Part:
    table, ids = part.table, set(named_ids(part.table))
    could_count = (table.values[0] <= 1) & (table.values[-1] - table.values[0] == len(table) - 1)
    kept: list[int] = []
    left_out: dict[str, list[str]] = {}
    for place, (position, name) in enumerate(zip(part.positions, part.names, strict=True)):
        why = None
        if not table.names[position]:
            if name:
                _check_nameless(table, position, name, options, notes)
            continue
        if name in insisted or not part.is_annotation(place):
            pass
        elif position in ids or (could_count[position] and table.is_row_number(position)):
            why = "ids"
        elif is_endpoint(table, position):
            why = "endpoints"
        elif position in table.texts:
            texts = table.text(position)
            if looks_like_dates(texts):
                why = "dates"
            elif is_mostly_distinct(texts) and table.is_wordy(position):
                why = "free_text"
            elif table.is_lenient and _has_stray_words(table, position, name, options, notes):
                continue
        if why is None:
            kept.append(place)
        else:
            left_out.setdefault(why, []).append(name)
    for why, names in left_out.items():
        remedy = f" (to use one too, set {including(names[0], options.include)})" * (why != "dates")
        notes.left_out(why, names, _INTRUDERS[why] + remedy)
    return part.keep(kept)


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
    table = part.table
    values = _gathered(table, part.rows, part.positions)
    categories, problems = {}, []
    lists = f"{option('data.categorical')} or {option('data.exclude')}"
    remedy = "" if notes is None else f"{na_remedy()}; or list the column in {lists}"
    chosen = table.take(part.rows, with_values=False)
    for place, (position, name) in enumerate(zip(part.positions, part.names, strict=True)):
        if (
            position not in table.texts
            and position not in table.categories
            and name not in categorical
        ):
            continue
        is_category = name in categorical
        if notes is not None and not is_category:
            is_category = position in table.categories or table.is_wordy(position)
        if is_category:
            order = declared = table.categories.get(position, ())
            if isinstance(categorical, Mapping):
                order, declared = [*categorical[name], *order], categorical[name]
            texts = chosen.levels(position, declared)
            category = to_category(texts, order)
            if notes is not None:
                check_case_is_clear(name, texts, order)
                limits.check_levels(name, len(category.categories))
                _note_spellings(name, set(texts), [*category.categories], notes)
            categories[place] = category
            values[:, place] = np.where(category.codes < 0, np.nan, 0)
            continue
        try:
            values[:, place] = chosen.numbers(position, remedy)
        except InputError as error:
            problems.append((name, error))
    if problems:
        (_, first), also = problems[0], [name for name, _ in problems[1:]]
        more = f" The same goes for {listed(also, 30)}." if also else ""
        raise InputError(first.code, f"{first}{more}", **first.fields, other_columns=also)
    table.check_finite(values, part.rows, part.positions)
    is_kept = np.ones(len(part.names), dtype=bool)
    if notes is not None:
        is_kept &= ~np.isnan(values).all(axis=0)
        notes.left_out(
            "no_values", [part.names[k] for k in np.flatnonzero(~is_kept)], "with no values"
        )
    frame = pd.DataFrame(values, columns=pd.Index(part.names, dtype=object), copy=False)
    if categories:
        # Joined once: setting columns one by one would split the block of floats each time.
        coded = pd.DataFrame({part.names[place]: found for place, found in categories.items()})
        frame = pd.concat([frame.drop(columns=coded.columns), coded], axis=1)[frame.columns]
    frame = frame if is_kept.all() else frame.loc[:, is_kept]
    return (
        frame
        if part.slots is None
        else _in_slots(frame, *part.slots, Notes() if notes is None else notes)
    )


def _in_slots(frame: pd.DataFrame, slots: Positions, size: int, notes: Notes) -> pd.DataFrame:
    """Return a row for each subject: the mean of its samples, or gaps if it has none."""
    present, groups = np.unique(slots, return_inverse=True)
    if len(present) < len(slots):
        frame = averaged(frame, groups, notes)
    if len(present) == size:
        return frame
    frame.index = pd.Index(present)
    return frame.reindex(pd.RangeIndex(size))


def _gathered(table: Table, rows: Positions, positions: Sequence[int]) -> Floats:
    """Copy these cells, in the order in which they lie in memory, for speed."""
    chosen = table.values[:, as_slice(positions)]
    return chosen.T.take(rows, axis=1).T if chosen.flags.f_contiguous else chosen[rows]


def _note_spellings(name: str, texts: set[str], levels: list[str], notes: Notes) -> None:
    if merged := sorted(texts - {*levels, ""}):
        found = zip(merged[:5], find_levels(merged, levels), strict=False)
        pairs = ", ".join(f"{text!r} as {levels[at]!r}" for text, at in found if at is not None)
        notes.add("merged_spellings", f"In {name!r}, read {pairs}.", column=name, spellings=merged)
