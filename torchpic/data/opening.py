"""Opening what ``path`` names: a file or a frame, a study, or a cohort that has a name."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from torchpic.data import builtin
from torchpic.data.data_types import UNNAMED, data_types_in
from torchpic.data.io.formats import open_table
from torchpic.data.io.frames import Frame
from torchpic.data.io.table import Table
from torchpic.data.options import ReadOptions, named_columns
from torchpic.data.study import Study, is_study
from torchpic.data.study.gdc import one_row_a_case
from torchpic.files import PathLike
from torchpic.messages import InputError, option_name

_COLUMN_LISTS = ("include", "exclude", "clinical", "categorical")


def open_main(
    path: PathLike | Frame | Table,
    options: ReadOptions,
    expected: Collection[str] = (),
    files: Mapping[str, str] | None = None,
) -> tuple[Table, ReadOptions]:
    """Return the main table, and the options with those that a named cohort brings.

    Args:
        expected: Names that its header is likely to hold, besides those in the options.
        files: For new subjects, each data type that the model was given, with its file's name.
    """
    if isinstance(path, list | tuple):
        text = (
            f"{option_name('data.path')} is a list, but only read_cohort and a fit without slides "
            "stack several studies. Give them one at a time."
        )
        raise InputError("options_conflict", text, options=["path"])
    if isinstance(path, str) and path.startswith(builtin.PREFIXES):
        return builtin.open_named(path, options)
    expected = [*expected, *named_columns(vars(options))]
    if is_study(path):
        study = Study(Path(str(path)).expanduser(), options, expected)
        return study.table(study.choose(files)), options
    if isinstance(path, Table):
        return path, options
    return one_row_a_case(open_table(path, "main", options, expected), options, path), options


def without_absent_columns(
    options: ReadOptions, others: Sequence[Table], table: Table
) -> ReadOptions:
    """Drop, from the options that name columns, those that only the other tables have."""

    def has(holder: Table, pattern: str) -> bool:
        if holder.index.find(pattern) is not None:
            return True
        return any(fnmatchcase(name.casefold(), pattern.casefold()) for name in holder.names)

    def applies(pattern: str) -> bool:
        return has(table, pattern) or not any(has(other, pattern) for other in others)

    changes: dict[str, Any] = {}
    for key in _COLUMN_LISTS:
        patterns = [*map(str, getattr(options, key) or ())]
        kept = [*filter(applies, patterns)]
        # An empty include would take every column, so one that fits nothing stays, to be refused.
        if patterns and (kept or key != "include"):
            changes[key] = kept
    for key in ("levels", "na_values"):
        if isinstance(rules := getattr(options, key), Mapping):
            changes[key] = {name: rule for name, rule in rules.items() if applies(name)}
    return replace(options, **changes)


def trained_files(types: Mapping[str, str], names: Mapping[str, str]) -> dict[str, str] | None:
    """Return the ``files`` of a model's columns; nothing if it does not know their types."""
    if not types or UNNAMED in types.values():
        return None
    return {kind: names.get(kind, "") for kind in data_types_in(types)}
