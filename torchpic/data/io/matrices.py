"""Files that hold a matrix: AnnData, and embeddings saved by NumPy, torch or safetensors."""

import json
import pickle
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchpic.data.cells import as_text
from torchpic.data.io import limits
from torchpic.messages import InputError, Note, import_extra, listed, nearest_hint, option
from torchpic.options.checks import bad_option

SUFFIXES = (".h5ad", ".npy", ".npz", ".pt", ".pth", ".safetensors")

_NAME_KEYS = ("feature_names", "columns", "var_names", "genes")


class Stored(NamedTuple):
    """What a file says of its rows and, if that was asked for, its matrix with named columns."""

    annotations: pd.DataFrame
    matrix: NDArray[Any] | None = None
    names: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()


def read_matrix(
    path: Path, source: str, key: str | None, features_in_rows: bool, with_features: bool
) -> Stored:
    """Read a matrix with one row a sample, beside whatever the file says of its rows."""
    suffix = path.suffix.lower()
    if suffix == ".h5ad":
        return _read_anndata(path, source, key, with_features)
    if suffix in (".npy", ".npz"):
        arrays = _load_numpy(path, source)
    elif suffix == ".safetensors":
        arrays = _load_safetensors(path, source)
    else:
        arrays = _load_torch(path, source)
    return _from_arrays(arrays, source, key, features_in_rows)


def _read_anndata(path: Path, source: str, key: str | None, with_features: bool) -> Stored:
    read = import_extra("anndata", "anndata", f"Reading {source}").io.read_elem
    h5py = import_extra("h5py", "anndata", f"Reading {source}")
    # Part by part, so that only the wanted matrix is loaded.
    with h5py.File(path, "r") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*without encoding metadata")
        annotations = read(file["obs"])
        if not with_features:
            return Stored(annotations)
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
    note = Note("matrix_part", f"The matrix of {source} is its {part!r}.", key=part)
    return Stored(annotations, matrix, tuple(map(as_text, names)), (note,))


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


def _load_numpy(path: Path, source: str) -> dict[str, NDArray[Any]]:
    try:
        if path.suffix.lower() == ".npy":
            return {"x": np.load(path, mmap_mode="r", allow_pickle=False)}
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return {name: archive[name] for name in archive.files}
    except ValueError:
        remedy = "Save numbers as floats, and ids with np.array(ids, dtype=str)"
        raise _pickled(source, "NumPy", remedy) from None


def _pickled(source: str, kind: str, remedy: str) -> InputError:
    return InputError(
        "pickle",
        f"{source} holds pickled Python objects, which can run code and are never loaded, or is "
        f"no whole {kind} file. {remedy}.",
    )


def _load_torch(path: Path, source: str) -> dict[str, NDArray[Any]]:
    import torch

    limits.check_text_size(source, path.stat().st_size)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Detected pickle protocol")
            loaded = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        remedy = "Save only tensors, lists of text and dicts of them"
        raise _pickled(source, "torch", remedy) from None
    entries = loaded if isinstance(loaded, Mapping) else {"x": loaded}
    return {as_text(name): _as_array(value) for name, value in entries.items()}


def _load_safetensors(path: Path, source: str) -> dict[str, NDArray[Any]]:
    safetensors = import_extra("safetensors", "safetensors", f"Reading {source}")
    limits.check_text_size(source, path.stat().st_size)
    # Through torch, since NumPy has no bfloat16.
    with safetensors.safe_open(path, framework="pt") as file:
        names = file.keys()
        arrays = {name: _as_array(file.get_tensor(name)) for name in names}
        # The format has no arrays of text, so ids travel in its metadata as JSON.
        for name, value in (file.metadata() or {}).items():
            if value.startswith("[") and name not in arrays:
                arrays[name] = np.array(json.loads(value))
    return arrays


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


def _from_arrays(
    arrays: dict[str, NDArray[Any]], source: str, key: str | None, features_in_rows: bool
) -> Stored:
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
            names = [as_text(label) for label in array]
        elif array.shape == (rows,):
            beside[name] = array.tolist()
        elif array.ndim == 1 and (array.dtype.kind in "US" or name in ("id", "ids")):
            message = (
                f"{name!r} in {source} has {len(array):,} entries, but the matrix has {rows:,} "
                f"rows. Save one for each row, or set {option('data.features_in')}."
            )
            raise InputError("row_counts_differ", message, rows=len(array), expected=rows)
    return Stored(pd.DataFrame(beside, index=pd.RangeIndex(rows)), matrix, tuple(names))
