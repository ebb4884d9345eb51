"""Opening any supported file as a table: text, Excel, Parquet, Stata, AnnData and embeddings."""

import os
import re
import warnings
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import parquet

from torchpic.data.cells import as_text
from torchpic.data.io import limits, matrices
from torchpic.data.io.arrays import is_zarr, naming_damage
from torchpic.data.io.frames import Frame, as_pandas, table_from_frame
from torchpic.data.io.layout import find_grid
from torchpic.data.io.lines import is_lfs_pointer
from torchpic.data.io.plink import open_bed
from torchpic.data.io.stored import MatrixFile
from torchpic.data.io.table import Table
from torchpic.data.io.text import parse_table, read_text
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions
from torchpic.files import PathLike
from torchpic.files.text import LFS_POINTER, check_is_text
from torchpic.messages import (
    InputError,
    MissingFileError,
    PICError,
    import_extra,
    listed,
    nearest_hint,
    option,
    option_name,
)
from torchpic.options.checks import bad_option

_EXCEL = (".xlsx", ".xlsm")
_PARQUET = (".parquet", ".pq")
_STATA = (".dta",)
_PLINK = ".bed"
_PICKLES = (".pkl", ".pickle", ".joblib")
_GROUPED = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")
_FLAGS = {"main": "path", "features": "features_path", "samples": "samples_path"}


def open_table(
    path: PathLike | Frame | Table, role: str, options: FileOptions, expected: Collection[str] = ()
) -> Table:
    """Read one file.

    Args:
        role: "main", "features" or "samples", which decides the options that apply.
        expected: Names that its header is likely to hold.
    """
    if isinstance(path, Table):
        return path
    if not isinstance(path, str | os.PathLike):
        frame = as_pandas(path)
        limits.check_shape("the table", *frame.shape)
        table = table_from_frame(frame, "the table")
    else:
        try:
            table = _open_file(Path(path).expanduser(), role, options, expected)
        except PICError as error:
            error.fields["path"] = str(path)
            raise
    if not len(table):
        raise InputError("no_rows", f"There are no rows of data in {table.source}.")
    if table.mark is None and options.decimal is not None:
        table.mark, table.mark_told = options.decimal, True
    # A features file's columns are named only once it is known which way round it is.
    table.set_missing(options.na_values, {} if role == "features" else None)
    return table


def open_links(options: FileOptions, notes: Notes) -> Table | None:
    """Open the sample-to-patient file, if there is one."""
    if options.samples_path is None:
        return None
    table = open_table(options.samples_path, "samples", options, ("PATIENT_ID", "SAMPLE_ID"))
    if len(table.names) < 2:
        message = (
            f"{option_name('data.samples_path')} needs a column of samples and one of patients, "
            f"but {table.source} has only {listed(table.names)}."
        )
        raise InputError("bad_option", message, option="samples_path")
    notes.extend(table.notes)
    return table


def _open_file(path: Path, role: str, options: FileOptions, expected: Collection[str]) -> Table:
    source, suffix = repr(path.name), ".zarr" if is_zarr(path) else path.suffix.lower()
    if suffix != ".zarr":
        check_exists(path, _FLAGS[role])
    limits.check_file_size(source, path.stat().st_size)
    header_row = options.header_row if role == "main" else None
    holds_features = role == "features" or (role == "main" and options.features_path is None)
    key = options.key if holds_features else None
    sheet = options.sheet if role == "main" else key
    if suffix in _PICKLES:
        raise InputError(
            "pickle",
            f"{source} is a pickle, which can run code and is never loaded. Save it as Parquet.",
        )
    if suffix == _PLINK:
        text = (
            f"{source} holds genotypes, which stay on disk. Give it as the only "
            f"{option_name('data.features_path')}, beside a table of the subjects."
        )
        raise InputError("stays_on_disk", text)
    if key is not None and suffix not in matrices.SUFFIXES + (_EXCEL if role != "main" else ()):
        raise bad_option("data.key", key, f", but {source} has no named parts. Remove it.")
    if role == "main" and sheet is not None and suffix not in _EXCEL:
        raise bad_option("data.sheet", sheet, f", but {source} is no workbook. Remove it.")
    if suffix not in _EXCEL + _PARQUET + _STATA + matrices.SUFFIXES:
        return read_text(path, options, expected, header_row, role)
    if path.is_file() and is_lfs_pointer(path):
        check_is_text(LFS_POINTER, path.name)
    with naming_damage(path, source):
        if suffix in (*_EXCEL, ".npz", ".pt", ".pth") and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                limits.check_text_size(source, sum(part.file_size for part in archive.infolist()))
        if suffix in _EXCEL:
            flag = "sheet" if role == "main" else "key"
            return _read_excel(path, source, sheet, flag, expected, header_row)
        if suffix in _PARQUET:
            return _read_parquet(path, source)
        if suffix in _STATA:
            return _read_stata(path, source)
        if suffix == ".h5ad" and not holds_features:
            return matrices.read_obs(path, source)
        in_rows = holds_features and options.features_in == "rows"
        if suffix in matrices.IN_PLACE:
            return matrices.loaded(open_matrix_file(path, key, in_rows))
        return matrices.read_embeddings(path, source, key, in_rows)


def can_stay_on_disk(path: Path) -> bool:
    """Say whether a file is of a kind whose columns can be read a few at a time."""
    return is_zarr(path) or path.suffix.lower() in (_PLINK, *matrices.IN_PLACE)


def open_matrix_file(path: Path, key: str | None, features_in_rows: bool) -> MatrixFile:
    """Open a matrix, and read only its ids and its names."""
    source = repr(path.name)
    if not is_zarr(path):
        check_exists(path, "features_path")
        if not can_stay_on_disk(path):
            kinds = ", ".join([_PLINK, *matrices.IN_PLACE])
            text = f"{source} cannot be read where it lies. Give one of these kinds: {kinds}."
            raise InputError("unknown_format", text, path=str(path))
        if is_lfs_pointer(path):
            check_is_text(LFS_POINTER, path.name)
    with naming_damage(path, source):
        if path.suffix.lower() != _PLINK:
            file: MatrixFile = matrices.open_array_file(path, key, features_in_rows)
        elif key is None:
            file = open_bed(path)
        else:
            raise bad_option("data.key", key, f", but {source} has no named parts. Remove it.")
    if not all(file.shape):
        text = f"The matrix in {source} has the shape {file.shape}, and so holds nothing."
        raise InputError("no_features" if file.shape[0] else "no_rows", text)
    return file


def is_text_file(path: Path) -> bool:
    """Say whether a file would be read as text, and can be read twice, as a pipe cannot."""
    endings = _EXCEL + _PARQUET + _STATA + _PICKLES + (_PLINK, *matrices.SUFFIXES)
    return path.is_file() and path.suffix.lower() not in endings


def check_exists(path: Path, flag: str) -> None:
    """Refuse a folder, or a path at which there is nothing."""
    if path.is_dir():
        inside = listed(sorted(entry.name for entry in path.iterdir()))
        message = (
            f"{option_name(f'data.{flag}')} is the folder {str(path)!r}. Name a file in it: "
            f"{inside}."
        )
        raise InputError("path_is_folder", message, option=flag)
    if not path.exists():
        beside = os.listdir(path.parent) if path.parent.is_dir() else []
        message = (
            f"{option_name(f'data.{flag}')} is {str(path)!r}, but there is no such "
            f"file.{nearest_hint(path.name, beside)}"
        )
        raise MissingFileError("missing_file", message, option=flag)


def _read_excel(
    path: Path,
    source: str,
    sheet: str | None,
    flag: str,
    expected: Collection[str],
    header_row: int | None,
) -> Table:
    openpyxl = import_extra("openpyxl", "excel", f"Reading {source}")
    with path.open("rb") as file, warnings.catch_warnings():
        # Its warnings are of styles and extensions, none of values.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for page in book.worksheets:
            # Some writers state a size that would cut the sheet short.
            page.reset_dimensions()
        page = _choose_sheet(book.worksheets, source, sheet, flag, expected)
        rows: list[list[str]] = []
        width = 1
        for cells in page.iter_rows(values_only=True):
            rows.append([_sheet_text(cell) for cell in cells])
            while rows[-1] and not rows[-1][-1]:
                rows[-1].pop()
            width = max(width, len(rows[-1]))
            if len(rows) % 10_000 == 0:
                limits.check_shape(source, len(rows), width)
    if len(book.worksheets) > 1:
        source = f"sheet {page.title!r} of {source}"
    records = ["\t".join(row + [""] * (width - len(row))) if row else "" for row in rows]
    table = parse_table(find_grid(records, source, expected, header_row), ".", told=False)
    # Real numbers are parsed by now; the mark bears only on numbers stored as text.
    table.mark = None
    return table


def _sheet_text(cell: object) -> str:
    """Write a cell, with an apostrophe before a 1.234 that is text and so may be thousands."""
    text = as_text(cell)
    return f"'{text}" if isinstance(cell, str) and _GROUPED.fullmatch(text) else text


def _choose_sheet(
    pages: list[Any], source: str, sheet: str | None, flag: str, expected: Collection[str]
) -> Any:
    titles = [page.title for page in pages]
    if sheet is not None:
        for page in pages:
            if page.title.strip().casefold() == str(sheet).strip().casefold():
                return page
        raise bad_option(
            f"data.{flag}", sheet, f", but the sheets of {source} are {listed(titles)}."
        )
    wanted = {name.casefold() for name in expected}
    hits = {}
    for page in pages:
        top = [
            {as_text(cell).casefold() for cell in row} - {""}
            for row in page.iter_rows(max_row=30, values_only=True)
        ]
        if any(top):
            hits[page] = max(len(row & wanted) for row in top)
    best = [page for page, count in hits.items() if count == max(hits.values())]
    if len(best) > 1:
        message = f"{source} has the sheets {listed(titles)}. Name one in {option(f'data.{flag}')}."
        raise InputError("unclear_sheet", message, sheets=titles)
    return (best or pages)[0]


def _read_parquet(path: Path, source: str) -> Table:
    with parquet.ParquetFile(path) as file:
        limits.check_shape(source, file.metadata.num_rows, file.metadata.num_columns)
        stored = file.read(use_pandas_metadata=True)
    frame: pd.DataFrame = stored.to_pandas()
    for column in stored.schema:
        if column.name in frame and column.type.num_fields:
            frame = _with_list_spread(frame, column.name, source)
    return table_from_frame(frame, source)


def _with_list_spread(frame: pd.DataFrame, name: str, source: str) -> pd.DataFrame:
    """Replace a column of vectors, as embeddings are often stored, by one column a component."""
    try:
        vectors = np.stack(frame[name].tolist()).astype(np.float64)
        names = [f"{name}_{position}" for position in range(vectors.shape[1])]
        spread = pd.DataFrame(vectors, index=frame.index, columns=names)
    except (ValueError, TypeError, IndexError):
        message = (
            f"Column {name!r} of {source} is nested, but does not hold vectors of numbers of one "
            "length. Remove it from the file."
        )
        raise InputError("nested_column", message, column=name) from None
    return pd.concat([frame.drop(columns=name), spread], axis=1)


def _read_stata(path: Path, source: str) -> Table:
    limits.check_text_size(source, path.stat().st_size)
    table = table_from_frame(pd.read_stata(path), source)
    # A label on a few values, such as 99 "refused", does not make a measurement a category.
    table.categories = {
        position: levels
        for position, levels in table.categories.items()
        if not any(level.lstrip("-").replace(".", "", 1).isdigit() for level in levels)
    }
    return table
