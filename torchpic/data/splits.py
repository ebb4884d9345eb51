"""Reading folds from files: CLAM's ``splits_0.csv`` and its like, or a table of ids and folds."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchpic.data.io.formats import open_table
from torchpic.data.io.slides import slide_name
from torchpic.data.options import FileOptions
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, MissingFileError, Note, counted, listed, option_name

_PARTS = {"train": "train", "val": "val", "valid": "val", "validation": "val", "test": "test"}
# Beside each, CLAM writes splits_0_bool.csv and splits_0_descriptor.csv.
_SPLIT_FILE = re.compile(r"(?:splits?|fold)[_-]?(\d+)\.[ct]sv", re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"0*(\d+?)(?:\.0)?")


def read_splits(
    sources: Sequence[Any], ids: Sequence[Iterable[str]] | None, encoding: str | None
) -> tuple[dict[str, tuple[Array, Array]], list[Note]]:
    """Return each fold's rows to train on and to assess, by its name, and what did not match.

    Args:
        sources: Files, folders of them, or frames.
        ids: For each row of the cohort, all that a file may call it.
    """
    if ids is None:
        raise InputError(
            "no_ids",
            f"{option_name('cross_fit.folds')} names subjects by id, but these data have no ids. "
            "Give a fold's label for each row, or give the data module subject=ids.",
        )
    finder, splits = _RowFinder(ids), dict[str, tuple[Array, Array]]()
    for source in (file for given in sources for file in _expanded(given)):
        table = open_table(source, "main", FileOptions(encoding=encoding), [*_PARTS, "fold"])
        columns = {name: table.text(at).tolist() for at, name in enumerate(table.names)}
        for name, parts in _folds_in(columns, finder, table.source).items():
            name = name.strip("'")  # A file's name is quoted already.
            name = f"{name} ({len(splits)})" if name in splits else name
            splits[name] = _as_split(parts, finder, name)
    if not finder.unknown:
        return splits, []
    unknown = list(finder.unknown)
    text = f"The folds name {counted(len(unknown), 'id')} that the data lack: {listed(unknown)}."
    return splits, [Note("ids_not_in_data", text, ids=unknown)]


def _expanded(source: Any) -> list[Any]:
    if not isinstance(source, str | os.PathLike) or (path := Path(source).expanduser()).is_file():
        return [source]
    matches = [(_SPLIT_FILE.fullmatch(file.name), file) for file in path.glob("*")]
    if files := sorted((int(match[1]), file) for match, file in matches if match):
        return [file for _, file in files]
    raise MissingFileError(
        "no_split_files",
        f"The folds are {str(source)!r}, which is neither a file nor a folder that holds "
        "splits_0.csv and the like. Give one of these, or a count.",
        path=str(source),
    )


class _RowFinder:
    """Finds rows by an id as it is, without a slide's extension, or as a number."""

    def __init__(self, ids: Sequence[Iterable[str]]) -> None:
        self.example = [name for names in ids[:2] for name in names]
        self.unknown: dict[str, None] = {}
        self._rows: dict[str, list[int]] = {}
        for row, names in enumerate(ids):
            for name in names:
                self._rows.setdefault(name, []).append(row)
        self._numbered: dict[str, list[str]] = {}
        for name in self._rows:
            if number := _WHOLE_NUMBER.fullmatch(name):
                self._numbered.setdefault(number[1], []).append(name)

    def find(self, name: str) -> list[int]:
        if rows := self._rows.get(name) or self._rows.get(slide_name(name)):
            return rows
        # A column of numbers that is padded with blanks is written as 17.0.
        number = _WHOLE_NUMBER.fullmatch(name)
        alike = self._numbered.get(number[1], []) if number else []
        return self._rows[alike[0]] if len(alike) == 1 else []

    def rows(self, names: Iterable[str]) -> Array:
        found = {name: self.find(name) for name in names if name}
        self.unknown |= dict.fromkeys(name for name, rows in found.items() if not rows)
        return np.unique(np.array([row for rows in found.values() for row in rows], dtype=np.intp))


def _folds_in(
    columns: Mapping[str, list[str]], finder: _RowFinder, source: str
) -> dict[str, dict[str, list[str]]]:
    """Return the ids of each part of each fold that a table holds."""
    parts = {_PARTS[k.lower()]: cells for k, cells in columns.items() if k.lower() in _PARTS}
    are_flags = all({*map(str.lower, cells)} <= {"true", "false"} for cells in parts.values())
    if parts and not are_flags:
        return {source: parts}
    roles = {name: cells for name, cells in columns.items() if _holds_parts(cells)}
    labels = [name for name in columns if name.lower() in ("fold", "folds", "kfold", "split")]
    others = {name: cells for name, cells in columns.items() if name not in (*roles, *labels)}
    if not others or not (parts or roles or labels):
        raise InputError(
            "bad_split_file",
            f"{source} has the columns {listed(list(columns))}. A file of folds has the columns "
            "train and test (or val), which hold ids, or else a column of ids and one named fold.",
            path=source,
        )
    ids = _id_column(others, finder)

    def where(values: list[str], wanted: Iterable[str]) -> list[str]:
        wanted = set(wanted)
        return [name for name, value in zip(ids, values, strict=True) if value.lower() in wanted]

    if parts:
        return {source: {part: where(flags, ["true"]) for part, flags in parts.items()}}
    if roles:
        spellings = {part: [k for k in _PARTS if _PARTS[k] == part] for part in _PARTS.values()}
        return {
            name: {part: where(values, words) for part, words in spellings.items()}
            for name, values in roles.items()
        }
    values = columns[labels[0]]
    names = sorted({value.lower() for value in values} - {""}, key=lambda name: (len(name), name))
    return {
        name: {"train": where(values, set(names) - {name}), "test": where(values, [name])}
        for name in names
    }


def _holds_parts(values: list[str]) -> bool:
    return any(values) and all(value.lower() in _PARTS for value in values if value)


def _id_column(columns: Mapping[str, list[str]], finder: _RowFinder) -> list[str]:
    """Return the column that names the most rows. A column of row numbers comes last."""

    def merit(name: str) -> tuple[bool, int]:
        rows = {row for cell in columns[name] for row in finder.find(cell)}
        is_counter = columns[name] == [*map(str, range(len(columns[name])))]
        return bool(rows) and not (is_counter and "id" not in name.lower()), len(rows)

    return columns[max(columns, key=merit)]


def _as_split(parts: Mapping[str, list[str]], finder: _RowFinder, name: str) -> tuple[Array, Array]:
    """Assess the test part, or else the validation part. Each model makes its own inner split."""
    train, val, test = (parts.get(part, []) for part in ("train", "val", "test"))
    # Some files repeat the test part as the validation part.
    if not any(test) or set(val) == set(test):
        val, test = [], test if any(test) else val
    split = finder.rows([*train, *val]), finder.rows(test)
    if not all(map(len, split)):
        given = [cell for cell in (*train, *test) if cell][:2]
        raise InputError(
            "no_id_matches",
            f"Fold {name!r} names no subject to {'assess' if len(split[0]) else 'train on'}. Its "
            f"ids are like {listed(given)}, and those of the data like {listed(finder.example)}.",
            fold=name,
        )
    return split
