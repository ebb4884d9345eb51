"""Feature matrices: tensors, arrays, memory maps, sparse matrices and frames."""

import functools
import sys
import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpic.core.design import DenseSource, Source
from torchpic.inputs.genes import Genes
from torchpic.messages import InputError, Note, listed, nearest_hint, option, option_name

# Tensors, arrays, frames, sparse matrices and nested lists share no type that mypy could check.
ArrayLike = Any

# The key in ``attrs`` by which an ``Encoder`` marks its frames.
ENCODED = "encoded"

_TORCH_READS = {np.dtype(code) for code in ("?", "u1", "i1", "i2", "i4", "i8", "f2", "f4", "f8")}


@dataclass(frozen=True)
class SparseSource:
    """A SciPy matrix in compressed columns, made dense a few columns at a time."""

    matrix: Any

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.matrix.shape[0]), int(self.matrix.shape[1])

    def block(self, start: int, stop: int) -> Tensor:
        return _as_tensor(self.matrix[:, start:stop].toarray())

    def take(self, columns: Tensor) -> Tensor:
        return _as_tensor(self.matrix[:, columns.cpu().numpy()].toarray())


@dataclass(frozen=True)
class SomeRows:
    """Some rows of another source, which are copied only as its columns are read."""

    whole: Source
    rows: NDArray[np.intp]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.whole.shape[1]

    def block(self, start: int, stop: int) -> Tensor:
        return self.whole.block(start, stop)[torch.from_numpy(self.rows)]

    def take(self, columns: Tensor) -> Tensor:
        return self.whole.take(columns)[torch.from_numpy(self.rows)]


@dataclass(frozen=True)
class Features:
    """A matrix whose shape and type are checked. Its values are checked as it is first read.

    Attributes:
        source: The values, shared with the caller where their type allows.
        names: One for each column.
        named: Whether the caller gave the names.
        references: For an indicator that an ``Encoder`` made, the category that it left out.
        row_ids: The rows' labels as codes, if some rows share one.
        is_encoded: Whether an ``Encoder`` made the values, and so may have imputed some.
        encoding: The ``Recipe`` whose encoder made the values of a frame, for the result.
        beside: Of a matrix on disk, the columns in front that are in memory, if there are any.
        is_genotypes: Whether all but a few covariates are counts of alleles.
        genes: What the files said of the genes that the columns are named for.
        notes: What was done to the values, or doubted in them, which a result keeps.
    """

    source: Source
    names: tuple[str, ...]
    named: bool
    references: Mapping[str, str] = field(default_factory=dict)
    row_ids: NDArray[np.intp] | None = None
    is_encoded: bool = False
    encoding: Any = None
    beside: "Features | None" = None
    is_genotypes: bool = False
    genes: Genes = field(default_factory=Genes)
    notes: tuple[Note, ...] = ()
    # What the checks have read of the values, so that the problems of a batch share it.
    read: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def device(self) -> torch.device:
        """Where the values lie."""
        dense = isinstance(self.source, DenseSource)
        return self.source.values.device if dense else torch.device("cpu")  # type: ignore[attr-defined]

    def columns(self, positions: Sequence[int] | NDArray[np.intp]) -> NDArray[np.float64]:
        """Return some columns as they were given, on the host."""
        index = torch.as_tensor(positions, dtype=torch.int64, device="cpu")
        return self.source.take(index).double().numpy(force=True)

    def origin(self, position: int) -> str:
        """Return a column's name before one-hot coding."""
        name = self.names[position]
        return category_of(name, self.references[name]) if name in self.references else name

    def describe_bad_column(self, column: int, rows: NDArray[np.int64] | None = None) -> Note:
        """Say why a column could not be standardised."""
        values = self.columns([column])[:, 0]
        rows = np.arange(len(values)) if rows is None else rows
        bad = rows[~np.isfinite(values[rows])]
        if len(bad):
            return not_finite(self.names[column], int(bad[0]), values[bad[0]], len(bad))
        return Note(
            "too_large_to_square",
            f"Column {self.names[column]!r} of x reaches {np.abs(values[rows]).max():.3g}, whose "
            "square float64 cannot hold. Change its units.",
            column=self.names[column],
        )


class OnDisk(ABC):
    """A table whose values stay in a file. ``torchpic.data.Matrix`` is one, but needs pandas."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def index(self) -> Any: ...

    @abstractmethod
    def as_features(self) -> Features:
        """Return its numbers, with each gap filled by its column's mean."""


def needs_memory(what: str) -> InputError:
    """Return the error for work that cannot be done on a matrix on disk."""
    text = (
        f"{what} needs the features in memory, but they stay on disk. Load them with the "
        f"matrix's to_frame() or, unless they are in a .bed, with {option('data.on_disk', False)}."
    )
    return InputError("stays_on_disk", text)


def category_of(indicator: str, reference: str) -> str:
    """Return the column of an indicator ``column=level``, even one such as ``age>=65=yes``."""
    cuts = [at for at, sign in enumerate(indicator) if sign == "="]
    cuts = [at for at in cuts if reference.startswith(indicator[: at + 1])]
    return indicator[: next((at for at in cuts[::-1] if indicator[at - 1] not in "<>!"), cuts[0])]


def find_covariates(
    wanted: Sequence[str | int] | None, names: Sequence[str], key: str = "model.unpenalized"
) -> list[int]:
    """Return the sorted positions of the columns that an option lists, or of a category's."""
    found = set[int]()
    for column in wanted or ():
        if not isinstance(column, str):
            found.add(_checked_position(column, names, key))
        elif column in names:
            found.add(names.index(column))
        elif levels := [at for at, name in enumerate(names) if name.startswith(f"{column}=")]:
            found.update(levels)
        else:
            raise unknown_column(key, column, names)
    return sorted(found)


def unknown_column(
    key: str, column: str, names: Sequence[str], other_names: Sequence[str] = ()
) -> InputError:
    """Return the error for an option that names no column, nor a category or a group."""
    text = (
        f"{option_name(key)} names {column!r}, which is no column of x."
        f"{nearest_hint(column, [*other_names, *names])} The columns are {listed(names)}."
    )
    return InputError("unknown_column", text, column=column, option=key.rpartition(".")[2])


def _checked_position(column: int, names: Sequence[str], key: str) -> int:
    if str(column) in names and names.index(str(column)) != column:
        text = (
            f"{option_name(key)} holds {column}, which could be a position or the column named "
            f"'{column}'. Give names, in quotes."
        )
        raise InputError("ambiguous_column", text, column=column)
    if not 0 <= column < len(names):
        text = (
            f"{option_name(key)} holds the position {column}, but x has {len(names)} columns. "
            f"Use 0 to {len(names) - 1}, or names."
        )
        raise InputError("unknown_column", text, column=column)
    return column


def column_names(
    wanted: Sequence[str | int] | None, names: Sequence[str], key: str = "model.unpenalized"
) -> list[str]:
    """Return the columns that an option lists, with each position replaced by its name."""
    return [
        column if isinstance(column, str) else names[_checked_position(column, names, key)]
        for column in wanted or ()
    ]


def not_finite(name: str, row: int, value: float, count: int) -> Note:
    """Return the error for NaN or infinite features."""
    others = f", and {count - 1:,} more such values" if count > 1 else ""
    return Note(
        "not_finite",
        f"Column {name!r} of x holds {value} in row {row} (counting from 0){others}. Give a "
        "finite value, or drop the row. Only in a DataFrame is NaN a gap, and imputed.",
        column=name,
        row=row,
        count=count,
    )


def is_frame(x: object) -> bool:
    """Tell a pandas or Polars frame, without importing either."""
    return hasattr(type(x), "columns") and hasattr(type(x), "dtypes")


def is_labelled(x: object) -> bool:
    """Tell what has an ``index`` and ``attrs``: pandas' frames and series, and a matrix on disk."""
    return hasattr(x, "iloc") or isinstance(x, OnDisk)


def materialised(x: ArrayLike) -> ArrayLike:
    """Return an Arrow table or a lazy Polars frame as a frame, and anything else as it is."""
    if hasattr(type(x), "column_names") and hasattr(x, "to_pandas"):
        return x.to_pandas()
    return x.collect() if is_frame(x) and hasattr(type(x), "collect") else x


def is_sparse(x: object) -> bool:
    """Tell a SciPy sparse matrix, without importing SciPy."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(x))


def check_features(x: ArrayLike, names: Sequence[str] | None = None) -> Features:
    """Wrap a matrix of subjects by features; a vector is one feature."""
    if isinstance(x, Features):
        return x
    if isinstance(x, OnDisk):
        features = x.as_features()
        check_own_names(features.names, names)
        return features
    if is_frame(x := materialised(x)):
        names = frame_names(x, names)
    source: Source = SparseSource(x.tocsc()) if is_sparse(x) else DenseSource(_dense(x))
    if source.shape[1] == 0:
        raise InputError(
            "no_features", f"x has the shape {source.shape}. Give at least one column."
        )
    if names is None:
        return Features(source, default_names(source.shape[1]), named=False)
    names = tuple(names) if is_frame(x) else _checked_names(names, source.shape[1])
    is_encoded = hasattr(x, "iloc") and ENCODED in x.attrs
    return Features(
        source,
        names,
        True,
        references_of(x),
        repeated_ids(x),
        is_encoded,
        genes=Genes.on(x),
        notes=doubts_of(x),
    )


def check_own_names(names: Sequence[str], given: Sequence[str] | None) -> None:
    """Refuse other names for a matrix on disk."""
    if given is not None and tuple(given) != tuple(names):
        text = "feature_names does not rename a matrix on disk. Give open_matrix the names."
        raise InputError("options_conflict", text, options=["feature_names"])


def frame_names(frame: Any, names: Sequence[str] | None) -> tuple[str, ...]:
    """Return a frame's column labels as text, or the names that replace them."""
    labels = frame.columns.tolist() if hasattr(frame.columns, "tolist") else frame.columns
    if names is not None:
        _refuse_other_order([*map(str, labels)], [*map(str, names)])
    return _checked_names(labels if names is None else names, len(labels))


def doubts_of(x: ArrayLike) -> tuple[Note, ...]:
    """Return what a reader warned of, and noted on its frame."""
    noted = x.attrs.get("doubts", ()) if is_labelled(x) else ()
    return tuple(Note.of(note).as_warned() for note in noted)


def repeated_ids(x: ArrayLike) -> NDArray[np.intp] | None:
    """Return a frame's row labels as codes, if some rows share one."""
    if not hasattr(x, "iloc") or x.index.is_unique:
        return None
    return np.asarray(x.index.factorize(use_na_sentinel=False)[0])


def references_of(x: ArrayLike) -> Mapping[str, str]:
    """Return the reference categories that an ``Encoder`` noted on its frame."""
    noted = x.attrs.get("references") if hasattr(x, "iloc") else None
    return noted if isinstance(noted, Mapping) else {}


def _refuse_other_order(labels: list[str], given: list[str]) -> None:
    """New names may replace a frame's, but must not give one column the name of another."""
    others = set(labels)
    moved = [new for old, new in zip(labels, given, strict=False) if new != old and new in others]
    if moved and len(labels) == len(given):
        raise InputError(
            "labels_differ",
            f"feature_names puts {listed(moved)} in other places than x has them. Leave it out, "
            "or reorder x's columns.",
            columns=moved,
        )


def are_default(names: Sequence[str]) -> bool:
    """Whether these are the names that columns get where the caller gave none."""
    return tuple(names) == default_names(len(names))


@functools.lru_cache(maxsize=4)
def default_names(count: int) -> tuple[str, ...]:
    """Return x0, x1 and so on."""
    return tuple(f"x{position}" for position in range(count))


def _checked_names(names: Sequence[str], count: int) -> tuple[str, ...]:
    texts = tuple(map(str, names))
    if len(texts) != count or isinstance(names, str):
        raise InputError(
            "wrong_length",
            f"feature_names has {len(texts)} names, but x has {count} columns. "
            "Give a list with one name a column.",
            argument="feature_names",
        )
    if len(set(texts)) < count:
        raise repeated_columns([name for name, times in Counter(texts).items() if times > 1])
    return texts


def repeated_columns(names: list[str]) -> InputError:
    """Return the error for names that several columns have."""
    text = f"There are several columns named {listed(names)}. Rename or drop all but one."
    return InputError("repeated_columns", text, columns=names)


def _not_numbers(text: str, **fields: Any) -> InputError:
    return InputError("not_numbers", text, argument="x", **fields)


def _dense(x: ArrayLike) -> Tensor:
    if isinstance(x, list | tuple) and x and all(isinstance(row, Tensor) for row in x):
        x = torch.stack(list(x))
    if isinstance(x, Tensor):
        if x.layout != torch.strided or x.is_complex():
            remedy = "Give real, dense values, or a SciPy sparse matrix."
            raise _not_numbers(f"x is a {x.layout} tensor of {x.dtype}. {remedy}")
        # Apple's GPUs have no float64, which the solver needs.
        values = x.detach().cpu() if x.device.type == "mps" else x.detach()
    elif not is_frame(x):
        values = _as_tensor(_numeric_array(x))
    elif (plain := plain_numbers(x)) is not None:
        values = _as_tensor(plain)
    else:
        columns = [column for _, column in x.items()] if hasattr(x, "iloc") else x
        values = _as_tensor(np.stack([*map(_column_values, columns)]).T)
    if values.ndim == 1:
        return values.unsqueeze(-1)
    if values.ndim != 2:
        text = (
            f"x has the shape {tuple(values.shape)}, but must be (subjects, features). "
            "For a stack of matrices use fit_batch."
        )
        raise InputError("wrong_shape", text, argument="x", shape=tuple(values.shape))
    return values


def _numeric_array(x: ArrayLike) -> NDArray[Any]:
    if isinstance(x, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(x.astype(np.float64), np.nan))
    remedy = "Give categories in a DataFrame."
    try:
        array = np.asarray(x)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise _not_numbers(f"x is no matrix of numbers ({error}). {remedy}") from None
    if array.dtype.kind not in "biuf":
        raise _not_numbers(f"x holds values of type {array.dtype}, not real numbers. {remedy}")
    return array


def plain_numbers(frame: Any) -> NDArray[Any] | None:
    """Return a frame's values, uncopied where possible, if every column has a type of numbers."""
    if not hasattr(frame, "iloc"):
        is_plain = all(kind.is_integer() or kind.is_float() for kind in set(frame.dtypes))
        return _numeric_array(frame.to_numpy()) if is_plain else None
    kinds = frame.dtypes.unique()
    if any(kind.kind not in "biuf" for kind in kinds):
        return None
    if all(isinstance(kind, np.dtype) for kind in kinds):
        return np.asarray(frame.to_numpy(dtype=None if len(kinds) == 1 else np.float64))
    return np.asarray(frame.to_numpy(dtype=np.float64, na_value=np.nan))


def _column_values(column: Any) -> NDArray[np.float64]:
    """Return the numbers that a column of any type holds, with NaN for its gaps."""
    if getattr(column.dtype, "kind", "O") in "biuf":
        return np.asarray(column.to_numpy(dtype=np.float64, na_value=np.nan))
    name, cells = str(column.name), np.array(column.to_list(), dtype=object)
    cells[np.asarray(column.isna() if hasattr(column, "isna") else column.is_null())] = np.nan
    if "categ" not in str(column.dtype).lower():
        with suppress(TypeError, ValueError):  # Numbers may be held as text too.
            cells = np.array([float(c) if isinstance(c, str) else c for c in cells], dtype=object)
    if others := [cell for cell in cells if not isinstance(cell, Real | Decimal | np.bool_)]:
        text = (
            f"Column {name!r} of x has the type {column.dtype}, with values such as {others[:1]}. "
            "Drop it, convert it to numbers, or encode it with torchpic.data.Encoder."
        )
        raise _not_numbers(text, column=name)
    if len(getattr(column.dtype, "categories", ())) > 2 and not column.dtype.ordered:
        text = (
            f"Column {name!r} of x has unordered categories. For one effect a category, encode it "
            "with torchpic.data.Encoder; if they are amounts, convert it to numbers."
        )
        raise _not_numbers(text, column=name)
    return cells.astype(np.float64)


def _as_tensor(array: NDArray[Any]) -> Tensor:
    if array.dtype not in _TORCH_READS:
        array = array.astype(np.float64)
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        # Read-only maps are welcome, since nothing here writes to a source.
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)
