"""Writing files so that a failure leaves none half written, and a run loses no user's file."""

from torchpic.files.output import Output
from torchpic.files.writing import (
    PathLike,
    as_spreadsheet_text,
    atomic_path,
    clear_scratch,
    write_csv,
    write_json,
)

__all__ = [
    "Output",
    "PathLike",
    "as_spreadsheet_text",
    "atomic_path",
    "clear_scratch",
    "write_csv",
    "write_json",
]
