"""``open_matrix``: a matrix that stays in its file, and is read a few columns at a time."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchpic.core.ranks import SHARING
from torchpic.data.cells import Floats, Mask, Positions, Texts, as_slice, as_texts
from torchpic.data.imputing import Imputed
from torchpic.data.io import limits
from torchpic.data.io.formats import open_matrix_file
from torchpic.data.io.frames import Frame, as_pandas
from torchpic.data.io.names import NameIndex, made_distinct
from torchpic.data.io.plink import BedFile, Packed, are_swapped
from torchpic.data.io.stored import MatrixFile
from torchpic.data.matching import match_ids
from torchpic.files import PathLike
from torchpic.inputs.features import (
    Features,
    OnDisk,
    check_features,
    default_names,
    doubts_of,
    needs_memory,
    references_of,
    repeated_columns,
    repeated_ids,
)
from torchpic.inputs.genes import Genes
from torchpic.messages import InputError, Note, counted, listed
from torchpic.options.checks import check_choice

# So many columns tell rows apart, and show what kind of numbers a file holds.
_SAMPLED_COLUMNS = 128


def open_matrix(
    path: PathLike,
    key: str | None = None,
    *,
    features_in: Literal["rows", "columns"] = "columns",
    ids: Sequence[object] | None = None,
    names: Sequence[object] | None = None,
) -> "Matrix":
    """Open a matrix of any size, which ``fit`` and ``predict`` then read where it lies.

    Args:
        path: PLINK's ``.bed`` with its ``.fam`` and ``.bim``, a ``.npy``, an HDF5 file, an
            ``.h5ad``, or a Zarr store.
        key: The array in a file that holds several, or a layer or an ``obsm`` entry of AnnData.
        features_in: "rows" for an array that has a column for each subject.
        ids: Each subject's id, in place of the file's.
        names: Each feature's name, likewise.
    """
    check_choice("features_in", features_in, ("rows", "columns"))
    file = open_matrix_file(Path(path).expanduser(), key, features_in == "rows")
    for argument, given, count in (("ids", ids, file.shape[0]), ("names", names, file.shape[1])):
        if given is not None and len(given) != count:
            text = f"{argument} has {len(given):,} entries, but {file.source} needs {count:,}."
            raise InputError("wrong_length", text, argument=argument)
    if ids is not None:
        file.ids, file.id_column = as_texts(ids), "id"
        file.annotations = pd.DataFrame({"id": file.ids})
    if names is not None:
        file.names = [*as_texts(names)]
    file.notes.finish()
    return Matrix.of(file)


@dataclass(frozen=True, eq=False, repr=False)
class Matrix(OnDisk):
    """Some rows and columns of a file, after those of a table. Make one with ``open_matrix``.

    ``matrix[rows]`` and ``matrix[rows, columns]`` choose among them, and read nothing. Each takes
    positions, a slice, booleans, or ids and names as text.

    Attributes:
        table: The columns that are held in memory, such as covariates, under the rows' labels.
        stored_names: The names of the other columns.
        places: Their positions in the file.
        rows: The rows' positions there; ``None`` for all.
        swapped: Which of the stored columns count the allele that the file does not.
        missing: Numbers that stand for a gap.
    """

    file: MatrixFile
    table: pd.DataFrame
    stored_names: Texts
    places: Positions
    swapped: Mask
    rows: Positions | None = None
    missing: tuple[float, ...] = ()

    @classmethod
    def of(cls, file: MatrixFile) -> Self:
        """Return the whole of a file."""
        length, width = file.shape
        names = default_names(width) if file.names is None else made_distinct(file.names)[0]
        names = [name or f"column {at + 1}" for at, name in enumerate(names)]
        table = pd.DataFrame(index=pd.RangeIndex(length) if file.ids is None else file.ids)
        return cls(file, table, np.array(names, object), np.arange(width), np.zeros(width, bool))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self.table), self.table.shape[1] + len(self.places)

    @property
    def ids(self) -> list[str] | None:
        """Each row's id in the file, if that has any."""
        ids = self.file.ids
        return None if ids is None else [*(ids if self.rows is None else ids[self.rows])]

    @cached_property
    def names(self) -> list[str]:
        """Each column's name: ``x0``, ``x1`` and so on if the file has none."""
        return [*map(str, self.table.columns), *self.stored_names]

    @property
    def index(self) -> pd.Index:
        """The rows' labels, as a DataFrame has them."""
        return self.table.index

    @property
    def columns(self) -> pd.Index:
        """The names, likewise."""
        return pd.Index(self.names, dtype=object)

    @property
    def attrs(self) -> dict[Any, Any]:
        """What readers and encoders have noted, likewise."""
        return self.table.attrs

    @property
    def is_named(self) -> bool:
        """Whether any name is more than a position."""
        return self.file.names is not None or bool(self.table.shape[1])

    @cached_property
    def alleles(self) -> dict[str, str]:
        """Each variant's counted allele and its other one, as in ``{"rs4680": "A/G"}``."""
        if self.file.alleles is None:
            return {}
        pairs = self.file.alleles[self.places]
        pairs[self.swapped] = ["/".join(pair.split("/")[::-1]) for pair in pairs[self.swapped]]
        return dict(zip(self.stored_names, pairs, strict=True))

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        return f"Matrix({self.shape[0]:,} × {self.shape[1]:,}, in {self.file.source})"

    def __getitem__(self, key: Any) -> Self:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        if _is_text(rows):
            rows = self._rows_of(rows)
        elif self.file.ids is not None and _may_be_ids(rows, len(self)):
            text = (
                "These numbers may be ids, but numbers choose rows by position. Give ids as text, "
                f"as with table.index.astype(str), or an array of positions below {len(self):,}."
            )
            raise InputError("ids_or_positions", text)
        chosen = self.take(rows)
        if _is_text(columns):
            columns = self._name_index.require_all([*np.atleast_1d(columns)], self.file.source)
        positions, held = np.atleast_1d(np.arange(self.shape[1])[columns]), self.table.shape[1]
        table = chosen.table.iloc[:, positions[positions < held]]
        return replace(chosen._with_stored(positions[positions >= held] - held), table=table)

    def take(self, rows: Any) -> Self:
        """Return the rows at these positions."""
        positions = np.atleast_1d(np.arange(len(self))[rows])
        in_file = positions if self.rows is None else self.rows[positions]
        is_whole = np.array_equal(in_file, np.arange(self.file.shape[0]))
        return replace(self, table=self.table.iloc[positions], rows=None if is_whole else in_file)

    def reset_index(self, *, drop: Literal[True]) -> Self:
        """Label the rows by their positions, as a DataFrame does."""
        return replace(self, table=self.table.reset_index(drop=drop))

    def beside(self, table: Frame) -> Self:
        """Return a table's subjects, in its order, with its columns before the file's.

        Its index must hold their ids. If the file has none, it must have the same rows.
        """
        table = as_pandas(table).rename(columns=str)
        if self.table.shape[1]:
            text = "The matrix has a table beside it already. Join the two tables first."
            raise InputError("options_conflict", text)
        if self.file.ids is not None:
            # Where the ids are 1, 2, 3 and so on, row numbers would match the wrong subjects.
            if _counts_rows(table.index) and self.ids != [*map(str, range(len(self)))]:
                text = (
                    "The table's index has no name, and may count its rows. Make the ids of "
                    f"{self.file.source} its index, as with table.set_index('IID'), or name it "
                    "with table.rename_axis('IID') if it holds them."
                )
                raise InputError("ids_or_positions", text)
            return self.take(self._rows_of(table.index)).with_table(table)
        if len(table) != len(self):
            text = (
                f"{self.file.source} has no ids, so its {len(self):,} rows must be the table's, "
                f"which has {len(table):,}. Give open_matrix the ids."
            )
            raise InputError("row_counts_differ", text, rows=len(self), expected=len(table))
        return self.with_table(table)

    def renamed(self, names: Sequence[str]) -> Self:
        """Give the columns other names."""
        held = self.table.shape[1]
        table, stored_names = (
            self.table.set_axis([*names[:held]], axis=1),
            np.array(names[held:], object),
        )
        return replace(self, table=table, stored_names=stored_names)

    def with_table(self, table: pd.DataFrame) -> Self:
        """Put another table of the same rows in front."""
        if shared := [*table.columns.intersection([*self.stored_names])]:
            raise repeated_columns(shared)
        return replace(self, table=table)

    def to_frame(self) -> pd.DataFrame:
        """Load everything into memory, with NaN for the gaps."""
        limits.check_shape(self.file.source, *self.shape)
        values = self.read(np.arange(len(self.places))).astype(np.float64, copy=False)
        frame = pd.DataFrame(
            values, self.index, pd.Index(self.stored_names, dtype=object), copy=False
        )
        frame = pd.concat([self.table, frame], axis=1) if self.table.shape[1] else frame
        frame.attrs = self.attrs
        return frame

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        # An array would lose the names and alleles by which a model finds its columns.
        raise needs_memory("Making an array")

    def sample(self) -> pd.DataFrame:
        """Load the table with a few of the file's columns, evenly spaced."""
        step = max(1, -(-len(self.places) // _SAMPLED_COLUMNS))
        return self._with_stored(np.arange(0, len(self.places), step)).to_frame()

    def matched(
        self, names: Iterable[str], alleles: Mapping[str, str] | None = None, trained: Any = None
    ) -> Self:
        """Keep the table, and those of a model's columns that the file has, in the model's order.

        Args:
            alleles: Those that training counted. Swapped variants are turned to count them too.
            trained: The model's ``Encoder``, by whose ids genes are found.
        """
        held, names, index = self.table.shape[1], [*names], self._name_index
        genes, columns = (Genes(), names) if trained is None else (trained.genes, trained.columns)
        is_short = self.file.alleles is None and len(index.present(names)) < len(names)
        if is_short or (genes and self.file.genes and genes != Genes.on(self)):
            index = NameIndex(genes.renaming(columns, self.names, Genes.of(self.file.genes)))
        found = index.positions(names)
        found = {name: at - held for name, at in found.items() if at >= held}
        chosen = self._with_stored(np.array([*found.values()], dtype=np.intp))
        chosen = replace(chosen, stored_names=np.array([*found], dtype=object))
        if alleles is None or self.file.alleles is None or not found:
            return chosen
        if not alleles:
            text = (
                "The model was not fitted on PLINK's files, so does not know which alleles it "
                f"counted, and {self.file.source} may count the others. Fit it on a .bed or, if "
                "they are the same, give the model's variants as a table, by to_frame."
            )
            raise InputError("alleles_unknown", text)
        turned = are_swapped(chosen.alleles, alleles, lambda: self.alleles, self.file.source)
        return replace(chosen, swapped=chosen.swapped ^ turned)

    def read(self, columns: slice | Positions) -> NDArray[Any]:
        """Return some of the stored columns, as new floats with NaN for the gaps."""
        places: Any = self.places[columns]
        if not len(places):
            return np.empty((len(self), 0), dtype=np.float32)
        if not isinstance(columns, slice):
            values = self.file.read(places, self.rows)
        elif isinstance(run := as_slice(places), slice):
            values = self.file.read(run, self.rows)
        elif np.ptp(places) < 4 * len(places):
            # Where most columns are kept, a run is read faster than its members are.
            first = int(places.min())
            run = slice(first, int(places.max()) + 1)
            values = self.file.read(run, self.rows)[:, places - first]
        else:
            values = self.file.read(places, self.rows)
        if (swapped := self.swapped[columns]).any():
            values[:, swapped] = 2 - values[:, swapped]
        if self.missing:
            values[np.isin(values, np.array(self.missing, dtype=values.dtype))] = np.nan
        return values

    @cached_property
    def is_packed(self) -> bool:
        """Whether the stored columns are a run of a .bed's variants, as they lie there."""
        is_run = isinstance(as_slice(self.places), slice)
        return isinstance(self.file, BedFile) and is_run and not self.swapped.any()

    def packed(self, columns: slice) -> Packed:
        """Return some of those undecoded."""
        assert isinstance(self.file, BedFile)
        first = int(self.places[0])
        return self.file.packed(slice(first + columns.start, first + columns.stop), self.rows)

    def within(self, columns: slice) -> Self:
        """Keep a range of the stored columns, for a reader that will want no others."""
        some = self._with_stored(np.arange(len(self.places))[columns])
        if not len(places := some.places):
            return some
        return replace(some, file=self.file.within(range(places.min(), places.max() + 1)))

    def as_features(self, held: Floats | None = None, fills: Floats | None = None) -> Features:
        """Return the numbers to fit.

        Args:
            held: The table's columns, encoded, unless they are numbers already.
            fills: What each column's gaps take; by default its mean.
        """
        beside = check_features(self.table) if held is None and self.table.shape[1] else None
        held = self.table.to_numpy(np.float64, na_value=np.nan) if held is None else held
        source, table = self.file.source, self.table
        text = f"{source} was read where it lies, and any gaps took their column's training mean."
        return Features(
            Imputed(held, self, fills),
            tuple(self.names),
            True,
            references_of(table),
            repeated_ids(table),
            notes=(*doubts_of(table), *self.file.notes, Note("on_disk", text)),
            beside=beside,
            genes=Genes.on(table) or Genes.of(self.file.genes),
            is_genotypes=self.file.alleles is not None,
        )

    def digest(self) -> str:
        """Return a checksum of the values, which takes a pass over the file's bytes."""
        hashed = pd.util.hash_pandas_object(self.table.reset_index(drop=True)).to_numpy()
        rows = np.arange(len(self)) if self.rows is None else self.rows
        part = getattr(self.file, "key", ""), getattr(self.file, "is_turned", False)
        # Ranks that share a fit write no checkpoint, and none of them is to read the whole file.
        content = self.file.digest if SHARING.get() is None else ""
        texts = repr([content, part, self.names, self.missing]).encode()
        arrays = (array.tobytes() for array in (hashed, rows, self.places, self.swapped))
        return hashlib.sha256(b"".join([texts, *arrays])).hexdigest()

    @cached_property
    def _name_index(self) -> NameIndex:
        return NameIndex(self.names)

    def _with_stored(self, positions: Positions) -> Self:
        parts = ("stored_names", "places", "swapped")
        return replace(self, **{name: getattr(self, name)[positions] for name in parts})

    def _rows_of(self, ids: Any) -> Positions:
        """Find subjects by their ids."""
        wanted, known = as_texts(np.atleast_1d(ids).tolist()), self.ids or []
        positions, source = match_ids(wanted, known).positions, self.file.source
        if len(absent := wanted[positions < 0]) == len(wanted):
            has = f"has ids such as {listed(known[:2])}" if known else "has no ids"
            text = (
                f"No id matches a subject: {source} {has}, and those given are "
                f"{listed([*wanted[:2]])}. Give the file's ids, and a table's as its index."
            )
            raise InputError("no_id_matches", text)
        if len(absent):
            text = (
                f"{source} lacks {counted(len(absent), 'subject')}: {listed([*absent], 5)}. Drop "
                "them first, as with table[table.index.astype(str).isin(matrix.ids)]."
            )
            raise InputError("unknown_ids", text, ids=[*absent])
        is_repeated = pd.Index(known).duplicated(keep=False)[positions]
        if twice := [*dict.fromkeys(wanted[is_repeated])]:
            text = f"{source} has several rows of {listed(twice, 5)}. Choose the rows by position."
            raise InputError("repeated_ids", text, ids=twice)
        return positions


def sample_of(features: "pd.DataFrame | Matrix") -> pd.DataFrame:
    """Return a frame as it is, and enough columns of a matrix to tell its rows apart."""
    return features.sample() if isinstance(features, Matrix) else features


def _counts_rows(index: pd.Index) -> bool:
    """Say whether an index may be the one that pandas gives, even after rows were dropped."""
    return index.name is None and index.dtype.kind in "iu"


def _may_be_ids(key: Any, length: int) -> bool:
    if isinstance(key, slice) or (numbers := np.asarray(key)).dtype.kind not in "iu":
        return False
    return isinstance(key, pd.Index | pd.Series) or bool((numbers >= length).any())


def _is_text(key: Any) -> bool:
    return not isinstance(key, slice) and np.asarray(key).dtype.kind in "OU"
