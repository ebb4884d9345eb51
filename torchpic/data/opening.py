"""Opening what ``path`` names: a file or a frame, a study, or a cohort that has a name."""

from collections.abc import Collection, Mapping
from pathlib import Path

from torchpic.data import builtin
from torchpic.data.data_types import UNNAMED, data_types_in
from torchpic.data.io.formats import open_table
from torchpic.data.io.frames import Frame
from torchpic.data.io.table import Table
from torchpic.data.options import ReadOptions, named_columns
from torchpic.data.study import Study, is_study
from torchpic.data.study.gdc import one_row_a_case
from torchpic.files import PathLike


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
    if isinstance(path, str) and path.startswith(builtin.PREFIXES):
        return builtin.open_named(path, options)
    expected = [*expected, *named_columns(vars(options))]
    if is_study(path):
        study = Study(Path(str(path)).expanduser(), options, expected)
        return study.table(study.choose(files)), options
    if isinstance(path, Table):
        return path, options
    return one_row_a_case(open_table(path, "main", options, expected), options, path), options


def trained_files(types: Mapping[str, str], names: Mapping[str, str]) -> dict[str, str] | None:
    """Return the ``files`` of a model's columns; nothing if it does not know their types."""
    if not types or UNNAMED in types.values():
        return None
    return {kind: names.get(kind, "") for kind in data_types_in(types)}
