"""Files that hold a matrix: AnnData, HDF5, Zarr, and the arrays of NumPy, torch or safetensors."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchpic.data.cells import Texts, as_text, as_texts
from torchpic.data.io import limits, stored
from torchpic.data.io.arrays import open_arrays
from torchpic.data.io.frames import table_from_frame, with_quiet_gaps
from torchpic.data.io.names import made_distinct
from torchpic.data.io.stored import ArrayFile, MatrixFile, sparse_layout
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.inputs.genes import Gene, labelled_genes
from torchpic.messages import InputError, import_extra, listed, nearest_hint, option
from torchpic.options.checks import bad_option

# Parts of the first kind of file can be read alone. The second kind is read whole.
IN_PLACE = (".h5ad", ".h5", ".hdf5", ".zarr", ".npy")
SUFFIXES = (*IN_PLACE, ".npz", ".pt", ".pth", ".safetensors")

_NAME_KEYS = ("feature_names", "columns", "var_names", "genes", "names", "features")
_ID_KEYS = ("ids", "id", "sample_ids", "samples", "obs_names", "row_ids")
# Reading a file more often than this for each pass is worth a warning.
_SLOW_FROM = 4
# A file that lies by columns needs so much less of a slab.
_NARROWER = 16


def open_array_file(path: Path, key: str | None, features_in_rows: bool) -> ArrayFile:
    """Find a file's matrix, its ids and its names, and read none of its values."""
    source, notes = repr(path.name), Notes()
    with open_arrays(path) as file:
        if "obs" in file and "var" in file:
            key, annotations, names, genes = _in_anndata(file, source, key, notes)
            labels = annotations.index
            is_numbered = labels.equals(pd.RangeIndex(len(labels)).astype(str))
            ids, id_column = None if is_numbered else as_texts(labels), None
            shape, features_in_rows = _shape(file[key]), False
            _check_matrix(file[key], f"{key!r} of {source}")
        else:
            arrays, genes = dict(_arrays_in(file)), {}
            key = _choose_array({name: len(_shape(a)) for name, a in arrays.items()}, source, key)
            _check_matrix(arrays[key], f"The array in {source}")
            shape = _shape(arrays[key])[:: -1 if features_in_rows else 1]
            # Other groups may describe other matrices, so only its own and those above it count.
            vectors = {
                name.rpartition("/")[2]: np.asarray(array[:])
                for name, array in sorted(arrays.items(), key=lambda pair: pair[0].count("/"))
                if len(_shape(array)) == 1 and key.startswith(name[: name.rfind("/") + 1])
            }
            annotations, names = _described(vectors, shape, source)
            id_column = next((name for name in _ID_KEYS if name in annotations), None)
            ids = None if id_column is None else as_texts(annotations[id_column])
        chunk, width = _slabs(file[key], shape, features_in_rows, source, notes)
    return ArrayFile(
        path=path,
        shape=(shape[0], shape[1]),
        names=None if names is None else [*as_texts(names)],
        ids=ids,
        annotations=annotations,
        genes=genes,
        id_column=id_column,
        notes=notes,
        key=key,
        is_turned=features_in_rows,
        chunk=chunk,
        slab_width=width,
    )


def annotations_of(file: MatrixFile) -> Table:
    """Return what a file says of its rows, as the table that its matrix would follow."""
    table = table_from_frame(file.annotations, file.source)
    table.notes.take_over(file.notes)
    table.matrix_start, table.genes = len(table.names), file.genes
    return table


def loaded(file: MatrixFile) -> Table:
    """Read all of a file's matrix, beside the annotations of its rows."""
    limits.check_shape(file.source, *file.shape)
    names = file.names or [f"x{position}" for position in range(file.shape[1])]
    return with_matrix(annotations_of(file), file.read(slice(0, file.shape[1])), names)


def read_obs(path: Path, source: str) -> Table:
    """Read only the ``obs`` of an AnnData file."""
    with open_arrays(path) as file:
        return table_from_frame(_read_frame(file["obs"], source), source)


def _in_anndata(
    file: Any, source: str, key: str | None, notes: Notes
) -> tuple[str, pd.DataFrame, list[object] | None, dict[str, Gene]]:
    """Return the part that holds the matrix, the annotations of its rows, its names and genes."""
    annotations = _read_frame(file["obs"], source)
    parts = [part for part in ("X", "raw/X") if part in file]
    for group in ("layers", "obsm"):
        parts += [
            f"{group}/{name}" for name in (file[group] if hasattr(file.get(group), "keys") else ())
        ]
    part = _choose_part(parts, "X" if key is None else key, source)
    notes.add("matrix_part", f"The matrix of {source} is its {part!r}.", key=part)
    genes = {}
    if "column-order" in file[part].attrs:
        frame = _read_frame(file[part], source)
        _check_matrix(frame.to_numpy(), f"{part!r} of {source}")
        names: list[object] = [*frame.columns]
    elif part.startswith("obsm/"):
        names = [f"{part[5:]}_{position}" for position in range(_shape(file[part])[-1])]
    else:
        var = _read_frame(file["raw/var" if part == "raw/X" else "var"], source)
        names, beside = [*var.index], {str(header): as_texts(var[header]) for header in var}
        genes = labelled_genes(made_distinct([*as_texts(names)])[0], beside) if beside else {}
    return part, annotations, names, genes


def _read_frame(element: Any, source: str) -> pd.DataFrame:
    library = import_extra("anndata", "anndata", f"Reading {source}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*without encoding metadata")
        frame = library.io.read_elem(element)
    if not isinstance(frame, pd.DataFrame):
        text = (
            f"{source} is from an AnnData before 0.7. Open it with a newer one, and save it again."
        )
        raise InputError("unknown_format", text)
    return frame


def _arrays_in(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name in group:
        if hasattr(member := group[name], "shape") or sparse_layout(member):
            yield prefix + name, member
        else:
            yield from _arrays_in(member, f"{prefix}{name}/")


def _shape(array: Any) -> tuple[int, ...]:
    """Return the shape of an array, or of AnnData's group for a sparse matrix or a frame."""
    attrs = getattr(array, "attrs", {})
    if "column-order" in attrs:
        return _shape(array[attrs["_index"]])[0], len(attrs["column-order"])
    if sparse_layout(array):
        return tuple(map(int, attrs["shape" if "shape" in attrs else "h5sparse_shape"]))
    return tuple(getattr(array, "shape", None) or ())


def _slabs(
    array: Any, shape: tuple[int, ...], is_turned: bool, source: str, notes: Notes
) -> tuple[int, int]:
    """Return how many columns the file stores together, and how many to read together."""
    layout, chunks = sparse_layout(array), getattr(array, "chunks", None)
    cells = array["data"].shape[0] if layout else shape[0] * shape[1]
    width = max(1, stored.SLAB * shape[1] // max(1, cells))
    if chunks or layout:
        chunk = chunks[not is_turned] if chunks else shape[1] if layout == "csr" else 1
    elif is_turned == (isinstance(array, np.ndarray) and array.flags.f_contiguous):
        # Each row is apart from the next, but a part of it can be read alone.
        return 1, width
    else:
        chunk = 1
    if chunk <= 2 * width:
        return chunk, max(chunk, width // _NARROWER // chunk * chunk)
    if (times := -(-chunk // width)) > _SLOW_FROM:
        text = (
            f"{source} is stored by subjects, so each pass over its columns reads it {times:,} "
            f"times. For speed, save it in compressed columns (CSC), or in chunks of at most "
            f"{width:,} features."
        )
        notes.warn("stored_by_rows", text, times=times)
    return chunk, width


def _choose_part(parts: list[str], key: str, source: str) -> str:
    fitting = [part for part in parts if part == key] or [
        part for part in parts if (key in part.split("/") and part != "raw/X") or key == part[:-2]
    ]
    if not parts:
        raise InputError("no_features", f"{source} holds annotations, but no matrix.")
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


def _check_matrix(matrix: Any, what: str) -> None:
    shape, kind = _shape(matrix), getattr(matrix, "dtype", np.dtype(float))
    if len(shape) != 2 or kind.kind not in "biuf":
        message = (
            f"{what} has shape {shape} and type {kind}, but must be real numbers "
            "with one row a sample. Pool patches or tokens into one vector a sample."
        )
        raise InputError("not_a_matrix", message, shape=shape)


def _choose_array(ranks: dict[str, int], source: str, key: str | None) -> str:
    """Return the name of the matrix, given each array's number of axes."""
    if key is not None and (key := key.strip("/")) not in ranks:
        raise bad_option(
            "data.key", key, f", but {source} holds {listed([n or 'x' for n in ranks])}."
        )
    found = [name for name, rank in ranks.items() if rank > 1] or list(ranks)
    if key is None and len(found) != 1:
        message = (
            f"{source} holds the arrays {listed(found)}. Name the matrix in "
            f"{option('data.key')}; it needs one vector a sample."
        )
        raise InputError("unclear_key", message, keys=found)
    return found[0] if key is None else key


def _described(
    arrays: dict[str, NDArray[Any]], shape: tuple[int, ...], source: str
) -> tuple[pd.DataFrame, list[object] | None]:
    """Return the vectors that describe a matrix's rows, and the one that names its columns."""
    rows, width = shape
    names, beside = None, {}
    for name, array in arrays.items():
        if name in _NAME_KEYS and array.shape == (width,):
            names = list(array)
        elif array.shape == (rows,):
            beside[name] = array.tolist()
        elif array.ndim == 1 and (array.dtype.kind in "USOT" or name in _ID_KEYS):
            message = (
                f"{name!r} in {source} has {len(array):,} entries, but the matrix has {rows:,} "
                f"rows. Save one for each row, or set {option('data.features_in')}."
            )
            if len(array) == width and name not in _ID_KEYS:
                message += f" If it names the features, call it {_NAME_KEYS[0]!r}."
            raise InputError("row_counts_differ", message, rows=len(array), expected=rows)
    return pd.DataFrame(beside, index=pd.RangeIndex(rows)), names


def read_embeddings(path: Path, source: str, key: str | None, features_in_rows: bool) -> Table:
    """Read a matrix with one row a sample, beside the vectors that describe its rows."""
    limits.check_text_size(source, path.stat().st_size)
    with open_arrays(path) as file:
        arrays = {as_text(name) or "x": _as_array(value) for name, value in file.items()}
    shapes = {array.shape for array in arrays.values()}
    is_by_id = len(arrays) > 1 and len(shapes) == 1 and all(s[:-1] in ((), (1,)) for s in shapes)
    if key is None and is_by_id and all(array.dtype.kind == "f" for array in arrays.values()):
        vectors = np.stack([array.reshape(-1) for array in arrays.values()])
        arrays, features_in_rows = {"id": np.array(list(arrays)), "x": vectors}, False
    key = _choose_array({name: array.ndim for name, array in arrays.items()}, source, key)
    matrix = arrays[key].T if features_in_rows else arrays[key]
    _check_matrix(matrix, f"The array in {source}")
    limits.check_shape(source, *matrix.shape)
    annotations, names = _described(arrays, matrix.shape, source)
    labels = names or [f"x{position}" for position in range(matrix.shape[1])]
    return with_matrix(table_from_frame(annotations, source), matrix, labels)


def with_matrix(annotations: Table, matrix: NDArray[Any], labels: Iterable[object]) -> Table:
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
