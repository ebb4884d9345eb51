"""Opening what ``path`` names: a file or a frame, a study, or a cohort that has a name."""

from collections.abc import Collection, Mapping
from pathlib import Path

from torchpic.data import builtin
from torchpic.data.io.formats import open_table
from torchpic.data.io.frames import Frame
from torchpic.data.io.table import Table
from torchpic.data.options import ReadOptions, named_columns
from torchpic.data.study import Study, is_study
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
        study = Study.open(Path(str(path)).expanduser(), options, expected)
        return study.table(study.choose(files)), options
    return open_table(path, "main", options, expected), options
