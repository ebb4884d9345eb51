"""Matrices in files, of which only the columns that are asked for are read."""

import copy
import hashlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchpic.core.backend import spans
from torchpic.data.cells import Positions, Texts, as_slice
from torchpic.data.io.arrays import naming_damage, open_arrays
from torchpic.data.notes import Notes
from torchpic.inputs.genes import Gene
from torchpic.messages import InputError, import_extra

# A file that lies by rows is dear to read a few columns of, so this many numbers are read ahead.
SLAB = 1 << 26
# One read from a file spans this many of its numbers, which bounds the pages that it maps.
_SWEEP = 1 << 24


@dataclass(eq=False, kw_only=True)
class MatrixFile:
    """A matrix of subjects by features. No handle stays open between two reads.

    Attributes:
        names: The columns' names, as the file has them; ``None`` if it has none.
        ids: The rows' ids, likewise.
        annotations: What the file says of its rows, with their ids.
        id_column: The annotation to join by, unless the usual search should find it.
        alleles: For genotypes, each variant's counted allele and its other one, as in "A/G".
        genes: What the file says of the genes that its columns are named for, by those names.
    """

    path: Path
    shape: tuple[int, int]
    names: list[str] | None = None
    ids: Texts | None = None
    annotations: pd.DataFrame
    id_column: str | None = None
    alleles: Texts | None = None
    genes: dict[str, Gene] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)

    def __post_init__(self) -> None:
        self._version = self._current_version()

    @property
    def source(self) -> str:
        """What to call the file in messages."""
        return repr(self.path.name)

    def read(self, columns: slice | Positions, rows: Positions | None = None) -> NDArray[Any]:
        """Return new floats, with NaN for gaps. A slice says that the next columns will follow."""
        raise NotImplementedError

    def within(self, columns: range) -> Self:
        """Return the same file, for a reader of these columns alone."""
        return self

    @cached_property
    def digest(self) -> str:
        """A checksum of the file's content, or of a folder's."""
        digest = hashlib.sha256()
        for part in sorted(self.path.rglob("*")) if self.path.is_dir() else [self.path]:
            if part.is_file():
                with part.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()

    def _current_version(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    @contextmanager
    def _reading(self) -> Iterator[None]:
        if self._current_version() != self._version:
            text = f"{self.source} has changed since it was opened. Open it again."
            raise InputError("file_changed", text, path=str(self.path))
        with naming_damage(self.path, self.source):
            yield


@dataclass(eq=False, kw_only=True)
class ArrayFile(MatrixFile):
    """An array of NumPy, HDF5 or Zarr, dense or in AnnData's compressed rows or columns.

    Attributes:
        key: The array's name in the file.
        is_turned: Whether the file has the features in rows.
        chunk: How many columns the file stores together.
        slab_width: How many are read together.
    """

    key: str
    is_turned: bool = False
    chunk: int
    slab_width: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self._wanted = range(self.shape[1])
        self._slab: tuple[int, Any] | None = None

    def within(self, columns: range) -> Self:
        part, share = copy.copy(self), len(columns) / self.shape[1]
        chunk = self.chunk if self.chunk <= self.slab_width < self.shape[1] else 1
        part._wanted, part._slab = range(columns.start // chunk * chunk, columns.stop), None
        part.slab_width = math.ceil(self.slab_width * share / chunk) * chunk
        return part

    def read(self, columns: slice | Positions, rows: Positions | None = None) -> NDArray[Any]:
        if isinstance(columns, slice):
            parts = [*self._from_slabs(columns)]
        elif self.slab_width >= len(self._wanted):
            parts = [self._slab_at(self._wanted.start)[:, columns - self._wanted.start]]
        else:
            distinct, places = np.unique(columns, return_inverse=True)
            parts = [self._load(as_slice(distinct))[:, places]]
        parts = [part if isinstance(part, np.ndarray) else part.toarray() for part in parts]
        parts = [part if rows is None else part[rows] for part in parts]
        # R's NA is a signalling NaN, of which a cast would warn.
        with np.errstate(invalid="ignore"):
            return np.concatenate(parts, axis=1, dtype=_exact_float(parts[0].dtype))

    def _from_slabs(self, columns: slice) -> Iterator[Any]:
        step = self.slab_width
        start = columns.start - (columns.start - self._wanted.start) % step
        for first in range(start, columns.stop, step):
            part = self._slab_at(first)[:, max(columns.start - first, 0) : columns.stop - first]
            # A view would keep its slab in memory while the next is read.
            part = part if columns.stop <= first + step else copy.copy(part)
            yield part

    def _slab_at(self, first: int) -> Any:
        # Another thread may be reading ahead, so the attribute is read only once.
        if (slab := self._slab) is None or slab[0] != first:
            slab = self._slab = None
            span = slice(first, min(first + self.slab_width, self._wanted.stop))
            slab = self._slab = first, self._load(span)
        return slab[1]

    def _load(self, columns: slice | Positions) -> Any:
        """Read rising columns, into an array or a sparse one."""
        with self._reading():
            with open_arrays(self.path) as file:
                if (layout := sparse_layout(stored := file[self.key])) is not None:
                    return _sparse_columns(stored, layout, self.shape, columns)
                if "column-order" in getattr(stored, "attrs", ()):  # A frame of AnnData.
                    library = import_extra("anndata", "anndata", f"Reading {self.source}")
                    return library.io.read_elem(stored).to_numpy()[:, columns]
                if not isinstance(stored, np.ndarray):
                    dense = getattr(stored, "oindex", stored)
                    return dense[columns, :].T if self.is_turned else dense[:, columns]
                is_by_columns, kind = stored.flags.f_contiguous != self.is_turned, stored.dtype
            return self._mapped(np.arange(self.shape[1])[columns], is_by_columns, kind)

    def _mapped(self, columns: Positions, is_by_columns: bool, kind: np.dtype[Any]) -> Any:
        """Copy columns of a .npy, and map it anew for each sweep, so that its pages are let go."""
        (length, width), every = self.shape, slice(None)
        found = np.empty((length, len(columns)), kind, order="F" if is_by_columns else "C")
        sweeps = [(rows, every) for rows in spans(0, length, max(1, _SWEEP // width))]
        if is_by_columns:
            cuts = np.flatnonzero(np.diff(columns // max(1, _SWEEP // length))) + 1
            sweeps = [(every, slice(*ends)) for ends in pairwise([0, *cuts, len(columns)])]
        for rows, some in sweeps:
            with open_arrays(self.path) as file:
                stored = file[self.key].T if self.is_turned else file[self.key]
                found[rows, some] = stored[rows, as_slice(columns[some])]
        return found


def sparse_layout(stored: Any) -> str | None:
    """Return "csr" or "csc" for a sparse matrix of AnnData, old or new."""
    attrs = getattr(stored, "attrs", {})
    layout = str(attrs.get("encoding-type", attrs.get("h5sparse_format", "")))[:3]
    return layout if layout in ("csr", "csc") else None


def _sparse_columns(stored: Any, layout: str, shape: tuple[int, int], columns: Any) -> Any:
    # Imported here because it is slow to import.
    from scipy import sparse

    starts, length = stored["indptr"][:].astype(np.int64), shape[layout == "csr"]

    def lines(first: int, stop: int) -> Any:
        """Return some of the rows or columns by which the matrix is compressed, as rows."""
        cells = slice(int(starts[first]), int(starts[stop]))
        parts = stored["data"][cells], stored["indices"][cells], starts[first : stop + 1]
        found = sparse.csr_array((*parts[:2], parts[2] - cells.start), (stop - first, length))
        # SciPy trusts the indices, and those of a damaged file would crash it.
        found.check_format()
        return found

    if layout == "csc" and isinstance(columns, slice):
        return lines(columns.start, columns.stop).T
    if layout == "csc":
        return sparse.vstack([lines(at, at + 1) for at in columns], format="csr").T
    sweeps = spans(0, shape[0], max(1, _SWEEP * shape[0] // max(1, int(starts[-1]))))
    return sparse.vstack([lines(s.start, s.stop)[:, columns] for s in sweeps], format="csc")


def _exact_float(kind: np.dtype[Any]) -> type[np.floating[Any]]:
    return np.float32 if np.can_cast(kind, np.float32) else np.float64
