"""Limits on what is read. Each is well above real studies, and is checked before memory fills."""

from torchpic.machine import free_host_bytes
from torchpic.messages import InputError, TooLargeError, option

MAX_FILE_BYTES = 16 * 2**30
MAX_FEATURES = 2_000_000
MAX_LEVELS = 1_000
MAX_MEMBERS = 100_000

# The array itself, the subjects and features chosen from it, and their encoded copy.
_BYTES_PER_CELL = 3 * 8
# The bytes, their text, and its lines.
_COPIES_OF_TEXT = 3


def _gib(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB"


def _too_large(problem: str, **fields: float) -> TooLargeError:
    remedy = (
        "Keep fewer features in the file. Or fit it where it lies, as a .npy, HDF5, .h5ad or Zarr "
        f"file, with {option('data.on_disk', True)} or open_matrix."
    )
    return TooLargeError("too_large", f"{problem}. {remedy}", **fields)


def _check_memory(source: str, what: str, needed: int) -> None:
    if needed > (free := free_host_bytes()):
        problem = f"{source} holds {what}, which needs about {_gib(needed)} of memory"
        raise _too_large(f"{problem}; {_gib(free)} is free", needed=needed, free=free)


def check_file_size(source: str, size: int) -> None:
    """Refuse a file of this many bytes, once unpacked, if it is past the limit."""
    if size > MAX_FILE_BYTES:
        problem = f"{source} is larger than the limit of {_gib(MAX_FILE_BYTES)}, unpacked"
        raise _too_large(problem, limit=MAX_FILE_BYTES)


def check_archive(source: str, size: int, members: int) -> None:
    """Refuse an archive of at least this many bytes and members if it is past a limit."""
    if size > MAX_FILE_BYTES or members > MAX_MEMBERS:
        message = (
            f"{source} unpacks to more than the limit of {_gib(MAX_FILE_BYTES)} or of "
            f"{MAX_MEMBERS:,} files. Unpack it yourself, and give the folder."
        )
        raise TooLargeError("too_large", message, limit=MAX_FILE_BYTES)


def check_text_size(source: str, size: int) -> None:
    """Refuse text of at least this many bytes if it is past the limit or cannot fit in memory."""
    check_file_size(source, size)
    _check_memory(source, f"at least {_gib(size)} of text", _COPIES_OF_TEXT * size)


def check_width(source: str, columns: int) -> None:
    """Refuse too many columns."""
    if columns > MAX_FEATURES:
        message = (
            f"{source} has {columns:,} columns or features; the limit is {MAX_FEATURES:,}. Keep "
            "fewer features in the file."
        )
        raise InputError("too_many_columns", message, columns=columns)


def check_shape(source: str, rows: int, columns: int) -> None:
    """Refuse a table that is too wide or cannot fit in memory."""
    check_width(source, columns)
    _check_memory(source, f"{rows:,} × {columns:,} values", _BYTES_PER_CELL * rows * columns)


def check_levels(name: str, levels: int) -> None:
    """Refuse a category with too many levels."""
    if levels > MAX_LEVELS:
        message = (
            f"Column {name!r} has {levels:,} different values; the limit for a category is "
            f"{MAX_LEVELS:,}. Group its values, or leave it out with {option('data.exclude')}."
        )
        raise InputError("too_many_levels", message, column=name, levels=levels)
