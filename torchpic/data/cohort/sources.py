"""The matrices that go with a main table, each under its data type and not yet read."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from torchpic.data.cells import Mask, as_text
from torchpic.data.cohort.genes import Trained
from torchpic.data.cohort.mutations import Sequenced, changes_table
from torchpic.data.counts import are_counts
from torchpic.data.data_types import CLINICAL, FUSION, MUTATION, UNNAMED, type_in
from torchpic.data.io.archives import Folder, is_archive
from torchpic.data.io.arrays import is_zarr
from torchpic.data.io.formats import (
    can_stay_on_disk,
    check_exists,
    is_text_file,
    open_matrix_file,
    open_table,
)
from torchpic.data.io.gdc_counts import is_sample_sheet, read_counts
from torchpic.data.io.maf import (
    CASE_LISTS,
    Changes,
    is_maf_name,
    list_kind,
    read_case_list,
    read_changes,
)
from torchpic.data.io.matrices import annotations_of, loaded
from torchpic.data.io.numbers import is_number, read_numbers
from torchpic.data.io.progress import progress
from torchpic.data.io.table import Table
from torchpic.data.matrix import Matrix
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions, as_paths
from torchpic.data.rules import EVERY_COLUMN, missing_by_column
from torchpic.inputs.features import is_frame
from torchpic.messages import InputError, counted, option_name
from torchpic.options.checks import bad_option

# The data type of the files that a sample sheet of the GDC lists.
_SHEET = "expression"
_WITH_PARTS = (
    ".h5ad",
    ".h5",
    ".hdf5",
    ".zarr",
    ".npz",
    ".pt",
    ".pth",
    ".safetensors",
    ".xlsx",
    ".xlsm",
)
# A matrix of more numbers than this stays on disk, if it can.
LOADED_UP_TO = 1 << 26

# Reads one data type. Its first argument is the genes that a saved model needs, or None.
Reader = Callable[[Trained | None, Notes], Table]


@dataclass(eq=False, kw_only=True)
class StudyTable(Table):
    """A study's patients, one a row, with what it takes to join its matrices.

    Attributes:
        readers: The reader of each chosen data type.
        files: The name of each chosen data type's file.
        samples: Every sample's id, in one column.
        sample_of: The rows there of each patient's samples that may be used, the best first.
        without_sample: The patients who have none, by the reason.
        with_clinical: Whether the table's own columns are features.
        is_one_of_many: Whether its options are for other studies too, so may name what it lacks.
    """

    readers: Mapping[str, Reader]
    files: Mapping[str, str]
    samples: Table
    sample_of: Sequence[Sequence[int]]
    without_sample: Mapping[str, Mask]
    with_clinical: bool
    is_one_of_many: bool = False


def listed_readers(options: FileOptions, expected: Sequence[str]) -> dict[str, Reader]:
    """Return a reader for each data type in ``features_path``."""
    given: Any = options.features_path
    if isinstance(given, Matrix) or options.on_disk:
        text = (
            "A matrix stays on disk only as the one file of features beside a table, and with no "
            f"data type. Give {option_name('data.features_path')} one file, or load them all."
        )
        raise InputError("options_conflict", text, options=["features_path", "on_disk"])
    if is_frame(given):
        return {UNNAMED: lambda *_: open_table(given, "features", options, expected)}
    paths = [Path(path).expanduser() for path in as_paths(given)]
    forms = [_form(path, options.encoding) for path in paths]
    is_named = isinstance(given, dict)
    labels = list(given) if is_named else _labels(paths, forms)
    readers: dict[str, Reader] = {}
    for label, path, form in zip(labels, paths, forms, strict=True):
        if form == MUTATION and (not is_named or forms.count(MUTATION) == 1):
            # The filter on carriers knows mutations by this name.
            mafs = [file for file, kind in zip(paths, forms, strict=True) if kind == MUTATION]
            readers[MUTATION] = partial(_read_mafs, mafs, options)
        elif label in readers or label == CLINICAL or (label == MUTATION and MUTATION in forms):
            why = f", where {label!r} is taken. Name the types, as in {{rna: FILE, protein: FILE}}."
            raise bad_option("data.features_path", given, why)
        elif form == MUTATION:
            readers[label] = partial(_read_mafs, [path], options)
        else:
            readers[label] = partial(read_matrix, path, form, options, expected)
    return readers


def is_one_matrix(options: FileOptions) -> bool:
    """Say whether ``features_path`` is a frame, or one file that is no list of changes or files."""
    if isinstance(given := options.features_path, str):
        return _form(Path(given).expanduser(), options.encoding) is None
    return is_frame(given) or isinstance(given, Matrix)


def open_features(
    options: FileOptions, expected: Sequence[str], is_new: bool
) -> tuple[Table, Matrix | None]:
    """Read a lone file of features or, if its matrix is to stay on disk, only its annotations.

    Args:
        is_new: Whether it is read for a model, which needs only some of its columns.
    """
    given: Any = options.features_path
    path = Path(given).expanduser() if isinstance(given, str) else None
    if isinstance(given, Matrix):
        matrix = given
    elif path is not None and (options.on_disk or can_stay_on_disk(path)):
        matrix = Matrix.of(open_matrix_file(path, options.key, options.features_in == "rows"))
    else:
        return open_table(given, "features", options, expected), None
    file, is_genotypes = matrix.file, matrix.file.alleles is not None
    stays = is_genotypes or matrix is given or options.on_disk
    if stays is None and file.shape[0] * file.shape[1] > LOADED_UP_TO:
        # Raw counts get a logarithm, for which they must be in memory.
        stays = is_new or not are_counts(matrix.sample().to_numpy(), file.shape[1], UNNAMED)
    if not stays:
        table = loaded(file)
        table.set_missing(options.na_values, {})
        return table, None
    if matrix.table.shape[1]:
        text = f"{option_name('data.features_path')} has a table beside it. Give the matrix alone."
        raise InputError("bad_option", text, option="features_path")
    table = annotations_of(file)
    if matrix.rows is not None:
        table = table.take(matrix.rows)
    codes = [as_text(code) for code in missing_by_column(options.na_values).get(EVERY_COLUMN, ())]
    numbers = read_numbers(np.array([*filter(is_number, codes)], dtype=object)).values
    return table, matrix if is_genotypes else replace(matrix, missing=tuple(numbers.tolist()))


def read_matrix(
    path: Path,
    form: str | None,
    options: FileOptions,
    expected: Sequence[str],
    genes: Trained | None,
    notes: Notes,
) -> Table:
    """Read a matrix or, by its ``form``, a sample sheet's files or a list of changes."""
    if form == _SHEET:
        return read_counts(path, options, notes)
    if form is not None:
        # Beside other files, the user's list is for a MAF, and for fusions from the same reads.
        if form != FUSION and len(as_paths(options.features_path)) > 1:
            options = replace(options, sequenced_path=None)
        tested = _case_list_beside(path, form, options)
        return changes_table(read_changes(path, options.encoding), tested, None, genes, notes)
    has_parts = path.suffix.lower() in _WITH_PARTS
    return open_table(
        path, "features", options if has_parts else replace(options, key=None), expected
    )


def case_list(options: FileOptions, usual: Path | None) -> Sequenced:
    """Read the list of sequenced samples that the user gave, or else the download's own."""
    given = options.sequenced_path
    if (path := usual if given is None else Path(given).expanduser()) is None:
        return Sequenced()
    check_exists(path, "sequenced_path")
    samples = read_case_list(path, options.encoding)
    return Sequenced(samples, repr(path.name), is_given=given is not None)


def _case_list_beside(path: Path, kind: str, options: FileOptions) -> Sequenced:
    beside = path.parent / "case_lists" / f"cases_{CASE_LISTS[kind]}.txt"
    return case_list(options, beside if beside.is_file() else None)


def _form(path: Path, encoding: str | None) -> str | None:
    """Return the data type that a file's form implies; nothing for an ordinary matrix."""
    if is_zarr(path):
        return None
    if path.is_dir() or is_archive(path):
        return MUTATION
    check_exists(path, "features_path")
    if not is_text_file(path):
        return None
    if is_maf_name(PurePosixPath(path.name)):
        return MUTATION
    return _SHEET if is_sample_sheet(path, encoding) else list_kind(path, encoding)


def _labels(paths: Sequence[Path], forms: Sequence[str | None]) -> list[str]:
    """Call each file by the type in its name or, where that does not tell it apart, by its name."""
    kinds = [form or type_in(path.name) for path, form in zip(paths, forms, strict=True)]
    counts = Counter(kinds)
    return [
        kind if kind and counts[kind] == 1 else path.name.partition(".")[0]
        for kind, path in zip(kinds, paths, strict=True)
    ]


def _read_mafs(
    paths: Sequence[Path], options: FileOptions, genes: Trained | None, notes: Notes
) -> Table:
    """Read MAF files as one. The GDC gives a folder or an archive, with a file for each sample."""
    parts = []
    for path in paths:
        folder = Folder(path, is_maf_name, depth=3) if path.is_dir() or is_archive(path) else None
        if folder is not None and not folder.files:
            message = (
                f"{option_name('data.features_path')} is {str(path)!r}, which holds no .maf or "
                f".maf.gz files. Name a matrix, or give a study in {option_name('data.path')}. For "
                "the GDC's expression files, name the gdc_sample_sheet*.tsv that lies beside them."
            )
            raise InputError("path_is_folder", message, option="features_path")
        files = [path] if folder is None else [*folder.files.values()]
        with progress(f"Reading {path.name!r}", len(files), "file") as bar:
            for file in files:
                parts.append(read_changes(file, options.encoding))
                bar.update(folder is not None)
    sequenced = _case_list_beside(paths[0], MUTATION, options)
    changes = parts[0] if len(parts) == 1 else _stacked(parts, notes)
    return changes_table(changes, sequenced, options.mutation_classes, genes, notes)


def _stacked(parts: Sequence[Changes], notes: Notes) -> Changes:
    if empty := [part.source for part in parts if not len(part.samples)]:
        message = f"Left out {counted(len(empty), 'MAF file')} with no rows, and so no sample's id."
        notes.add("empty_mafs", message, files=empty)

    def column(part: Changes, name: str) -> np.typing.NDArray[np.object_]:
        return part.columns.get(name, np.full(len(part.samples), "", dtype=object))

    # The folders have random names. By barcode, a primary tumour comes before a recurrence.
    parts = sorted(parts, key=lambda part: part.samples[:1].tolist())
    names = {name for part in parts for name in part.columns}
    return Changes(
        source=f"the {len(parts):,} MAF files",
        samples=np.concatenate([part.samples for part in parts]),
        genes=np.concatenate([part.genes for part in parts]),
        columns={name: np.concatenate([column(part, name) for part in parts]) for name in names},
        sequenced=list(dict.fromkeys(sample for part in parts for sample in part.sequenced)),
    )
