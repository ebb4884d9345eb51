"""From a file to text: unpacked, and decoded as UTF-8 or in an encoding that the user names."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchpic.messages import InputError

LFS_POINTER = b"version https://git-lfs"

# By a file's first bytes, since browsers and pipes lose the ending.
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_NOT_TEXT = {
    LFS_POINTER: "is only a Git LFS pointer. Download the file that it stands for (git lfs pull)",
    rb"(?s:.{257})ustar": "is a tar archive. Unpack it, or give a study the ending .tar.gz",
    rb"PK\x03\x04": "is a zip archive. Unpack it, or give a workbook the ending .xlsx",
    rb"\xd0\xcf\x11\xe0": "is an old or encrypted Excel file. Save it as .xlsx or CSV",
    rb"\x80[\x02-\x05]": "is a pickle, which can run code and is never loaded. Save it as Parquet",
    rb"RD[XA][23]\n|X\n\x00": "is in R's own format. Save it with write.csv",
    rb"\x89HDF": "is an HDF5 file. Give it the ending .h5, or .h5ad if it is AnnData",
    rb"(?i:\s*<(?:!doctype|html|\?xml))": "is a web page or XML. Save its table as CSV",
}
# Several control characters. After UTF-16's byte-order mark, such bytes are halves of letters.
_BINARY = re.compile(rb"(?!\xff\xfe|\xfe\xff)(?:[^\x0e-\x19]*[\x0e-\x19]){6}")
# Enough for the comments and the header of 50,000 samples.
_BLOCK_BYTES = 2**22


def unpacked_blocks(path: Path) -> Iterator[bytes]:
    """Yield a file's content a few megabytes at a time, undoing gzip, bzip2 or xz."""
    with path.open("rb") as file:
        start = file.peek(8)
        unpack = next((how for magic, how in _UNPACKERS.items() if start.startswith(magic)), None)
        stream = file if unpack is None else unpack(file)
        try:
            while block := stream.read(_BLOCK_BYTES):
                yield block
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            message = f"{path.name!r} is cut short or damaged ({error}). Copy or download it again."
            raise InputError("damaged_file", message, path=str(path)) from None


def check_is_text(start: bytes | bytearray, name: str) -> None:
    """Refuse a file whose first bytes are those of a known format that is not text."""
    for signature, remedy in _NOT_TEXT.items():
        if re.match(signature, start[:300]):
            raise InputError("unknown_format", f"{name!r} {remedy}.")


def decoded_lines(
    content: bytes | bytearray,
    name: str,
    encoding: str | None = None,
    *,
    remedy: str = "Save it as UTF-8",
    is_whole: bool = True,
) -> list[str]:
    """Return the lines of a file's content, whatever their line ends.

    Args:
        name: The file's name, for messages.
        encoding: The encoding of content that is not UTF-8. One option serves several files, and
            those that are UTF-8 must not be garbled by it.
        remedy: What to tell the user if the content is in neither encoding.
        is_whole: False for a file's start, which may end in the middle of a character.
    """
    check_is_text(content, name)
    if encoding is None and _BINARY.match(content[:300]):
        message = f"{name!r} is neither text nor a known format. Save it as plain text."
        raise InputError("unknown_format", message)
    for codec in filter(None, ["utf-8", encoding]):
        row = 1
        try:
            decode_start = codecs.getincrementaldecoder(codec)().decode
            text = content.decode(codec) if is_whole else decode_start(content)
        except UnicodeError as error:
            row += content.count(b"\n", 0, getattr(error, "start", 0))
            continue
        # UTF-16 passes for most other encodings, with a zero beside each letter.
        if "\0" not in text[:16]:
            text = text.lstrip("\ufeff").rstrip("\x1a")
            # Searching is several times as quick as replacing nothing.
            if "\0" in text:
                text = text.replace("\0", "")
            if "\r" in text:
                text = text.replace("\r\n", "\n").replace("\r", "\n")
            return text.split("\n")
    tried = "not UTF-8" if encoding is None else f"neither UTF-8 nor {encoding}"
    raise InputError("wrong_encoding", f"Row {row} of {name!r} is {tried} text. {remedy}.", row=row)
