"""Files that hold a matrix: AnnData, and embeddings saved by NumPy, torch or safetensors."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchpic.data.cells import Texts, as_text, as_texts
from torchpic.data.io import limits
from torchpic.data.io.arrays import open_arrays
from torchpic.data.io.frames import table_from_frame, with_quiet_gaps
from torchpic.data.io.table import Table
from torchpic.messages import InputError, import_extra, listed, nearest_hint, option
from torchpic.options.checks import bad_option

SUFFIXES = (".h5ad", ".npy", ".npz", ".pt", ".pth", ".safetensors")

_NAME_KEYS = ("feature_names", "columns", "var_names", "genes")


def read_anndata(path: Path, source: str, key: str | None, with_features: bool) -> Table:
    """Read the ``obs`` of an AnnData file and, if it is wanted, one of its matrices."""
    read = import_extra("anndata", "anndata", f"Reading {source}").io.read_elem
    h5py = import_extra("h5py", "anndata", f"Reading {source}")
    # Part by part, so that only the wanted matrix is loaded.
    with h5py.File(path, "r") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*without encoding metadata")
        annotations = table_from_frame(read(file["obs"]), source)
        if not with_features:
            return annotations
        parts = [part for part in ("X", "raw/X") if part in file]
        parts += [f"{group}/{name}" for group in ("layers", "obsm") for name in file.get(group, ())]
        part = _choose_part(parts, "X" if key is None else key, source)
        stored = file[part]
        shape = stored.attrs["shape"] if "shape" in stored.attrs else getattr(stored, "shape", None)
        if shape is not None and len(shape) == 2:
            limits.check_shape(source, int(shape[0]), int(shape[1]))
        matrix = read(stored)
        if isinstance(matrix, pd.DataFrame):
            names = list(matrix.columns)
        elif part.startswith("obsm/"):
            names = [f"{part[5:]}_{position}" for position in range(matrix.shape[-1])]
        else:
            names = list(read(file["raw/var" if part == "raw/X" else "var"]).index)
    matrix = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)
    _check_matrix(matrix, f"{part!r} of {source}")
    annotations.notes.add("matrix_part", f"The matrix of {source} is its {part!r}.", key=part)
    return _with_matrix(annotations, matrix, names)


def _choose_part(parts: list[str], key: str, source: str) -> str:
    fitting = [part for part in parts if part == key] or [
        part for part in parts if (key in part.split("/") and part != "raw/X") or key == part[:-2]
    ]
    if len(fitting) != 1:
        message = (
            f"{source} has {'more than one' if fitting else 'no'} matrix {key!r}. Set "
            f"{option('data.key')} to one of "
            f"{listed(parts, 20)}.{'' if fitting else nearest_hint(key, parts)}"
        )
        raise InputError("unknown_key", message, keys=parts)
    return fitting[0]


def _as_array(value: Any) -> NDArray[Any]:
    if isinstance(value, list | tuple) and value and hasattr(value[0], "detach"):
        return np.stack([_as_array(item) for item in value])
    if hasattr(value, "detach"):
        value = value.detach().to_dense()
        value = value.float() if value.is_floating_point() and value.itemsize < 4 else value
    return np.asarray(value)


def _check_matrix(matrix: NDArray[Any], what: str) -> None:
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        message = (
            f"{what} has shape {matrix.shape} and type {matrix.dtype}, but must be real numbers "
            "with one row a sample. Pool patches or tokens into one vector a sample."
        )
        raise InputError("not_a_matrix", message, shape=matrix.shape)


def read_embeddings(path: Path, source: str, key: str | None, features_in_rows: bool) -> Table:
    """Read a matrix with one row a sample, beside the vectors that describe its rows."""
    if path.suffix.lower() != ".npy":  # That is mapped, so its shape is checked before it is read.
        limits.check_text_size(source, path.stat().st_size)
    with open_arrays(path) as stored:
        arrays = {as_text(name) or "x": _as_array(value) for name, value in stored.items()}
    shapes = {array.shape for array in arrays.values()}
    is_by_id = len(arrays) > 1 and len(shapes) == 1 and all(s[:-1] in ((), (1,)) for s in shapes)
    if key is None and is_by_id and all(array.dtype.kind == "f" for array in arrays.values()):
        vectors = np.stack([array.reshape(-1) for array in arrays.values()])
        arrays, features_in_rows = {"id": np.array(list(arrays)), "x": vectors}, False
    if key is None:
        found = [name for name, array in arrays.items() if array.ndim > 1] or list(arrays)
        if len(found) != 1:
            message = (
                f"{source} holds the arrays {listed(found)}. Name the matrix in "
                f"{option('data.key')}; it needs one vector a sample."
            )
            raise InputError("unclear_key", message, keys=found)
        key = found[0]
    elif key not in arrays:
        raise bad_option("data.key", key, f", but {source} holds {listed(list(arrays))}.")
    matrix = arrays[key].T if features_in_rows else arrays[key]
    _check_matrix(matrix, f"The array in {source}")
    rows, width = matrix.shape
    limits.check_shape(source, rows, width)
    names = [f"x{position}" for position in range(width)]
    beside = {}
    for name, array in arrays.items():
        if name in _NAME_KEYS and array.shape == (width,):
            names = list(array)
        elif array.shape == (rows,):
            beside[name] = array.tolist()
        elif array.ndim == 1 and (array.dtype.kind in "US" or name in ("id", "ids")):
            message = (
                f"{name!r} in {source} has {len(array):,} entries, but the matrix has {rows:,} "
                f"rows. Save one for each row, or set {option('data.features_in')}."
            )
            raise InputError("row_counts_differ", message, rows=len(array), expected=rows)
    annotations = table_from_frame(pd.DataFrame(beside, index=pd.RangeIndex(rows)), source)
    return _with_matrix(annotations, matrix, names)


def _with_matrix(annotations: Table, matrix: NDArray[Any], labels: Iterable[object]) -> Table:
    """Put a matrix of features beside the table that describes its rows."""
    start, names = len(annotations.names), [*annotations.names, *map(as_text, labels)]
    values = np.empty((len(matrix), len(names)))
    with np.errstate(invalid="ignore"):
        values[:, :start], values[:, start:] = annotations.values, with_quiet_gaps(matrix)

    def written(positions: Sequence[int]) -> list[Texts]:
        return [
            annotations.verbatim(at) if at < start else as_texts(values[:, at]) for at in positions
        ]

    return replace(annotations, names=names, values=values, written=written, matrix_start=start)
