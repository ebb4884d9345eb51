"""From a file's bytes to records with one separator and no quotes.

The csv module reads only the lines whose quotes hide something: splitting every line into cells
would cost as much as parsing all the numbers. Its ``Sniffer`` takes a title or a decimal comma
for the dialect, and pandas knows compression only by a file's ending, so both are found here.
"""

import bz2
import codecs
import csv
import gzip
import lzma
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from torchpic.data.cells import tidy
from torchpic.data.io import limits
from torchpic.data.notes import Notes
from torchpic.messages import InputError, option

# Stand for a separator and a line end that were inside quotes. Both count as white space.
HIDDEN_SEPARATOR = "\x1f"
HIDDEN_LINE_END = "\x1e"

_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32 comes first, since its mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LFS_POINTER = b"version https://git-lfs"
_NOT_TEXT = {
    _LFS_POINTER: "is only a Git LFS pointer. Download the file that it stands for (git lfs pull)",
    rb"(?s:.{257})ustar": "is a tar archive. Unpack it, or give a study the ending .tar.gz",
    rb"PK\x03\x04": "is a zip archive. Unpack it, or give a workbook the ending .xlsx",
    rb"\xd0\xcf\x11\xe0": "is an old or encrypted Excel file. Save it as .xlsx or CSV",
    rb"\x80[\x02-\x05]": "is a pickle, which can run code and is never loaded. Save it as Parquet",
    rb"RD[XA][23]\n|X\n\x00": "is in R's own format. Save it with write.csv",
    rb"\x89HDF": "is an HDF5 file. Only AnnData is read, with the ending .h5ad",
    rb"(?i:\s*<(?:!doctype|html|\?xml))": "is a web page or XML. Save its table as CSV",
}
_SEPARATORS = "\t;,| "
_BLOCK = 2**24
# Enough for the comments and the header of 50,000 samples.
_START = 2**22
_LINES_AT_START = 30
_LINES_SNIFFED = 100
_CHARACTERS_SNIFFED = 2_000_000


def _read_bytes(path: Path, source: str, only_start: bool = False) -> bytes | bytearray:
    if not only_start:
        limits.check_text_size(source, path.stat().st_size)
    with path.open("rb") as file:
        start = file.peek(8)
        opener = next((o for magic, o in _UNPACKERS.items() if start.startswith(magic)), None)
        if opener is None and path.is_file():
            return file.read(_START if only_start else -1)
        stream = file if opener is None else opener(file)
        unpacked = bytearray()
        try:
            if only_start:
                return bytes(stream.read(_START))
            while block := stream.read(_BLOCK):
                unpacked += block
                limits.check_text_size(source, len(unpacked))
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            message = f"{source} is cut short or damaged ({error}). Copy or download it again."
            raise InputError("damaged_file", message) from None
        return unpacked


def _wide_encoding(raw: bytes | bytearray) -> str | None:
    marked = next((name for bom, name in _BYTE_ORDER_MARKS.items() if raw.startswith(bom)), None)
    start = raw[:2000]
    if marked is None and start.count(0) > 0.3 * len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return marked


def _decode(raw: bytes | bytearray, source: str, encoding: str | None, notes: Notes) -> str:
    marked, start = _wide_encoding(raw), raw[:2000]
    if marked is None and len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > 0.02 * len(start):
        message = f"{source} is neither text nor a known format. Save it as CSV or Parquet."
        raise InputError("unknown_format", message)
    try:
        return raw.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        failure = error
    if marked is None and encoding is not None:
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError as error:
            failure = error
    # Western text has lone accents; a run of such bytes is another script.
    elif marked is None and not re.search(rb"[\x80-\xff]{4}", raw):
        notes.add(
            "guessed_encoding",
            f"{source} is not UTF-8, and was read as Windows-1252 (see {option('data.encoding')}).",
        )
        return raw.decode("cp1252", errors="replace")
    line = raw.count(b"\n", 0, failure.start) + 1
    message = (
        f"Row {line} of {source} is not {marked or encoding or 'UTF-8'} text. Save the file as "
        f"UTF-8, or set {option('data.encoding')} (such as cp1251, gbk or shift_jis)."
    )
    raise InputError("wrong_encoding", message, row=line)


def read_lines(path: Path, source: str, encoding: str | None, notes: Notes) -> list[str]:
    """Unpack and decode a text file."""
    raw = _read_bytes(path, source)
    _check_is_text(raw, source)
    text = _decode(raw, source, encoding, notes).lstrip("\ufeff").rstrip("\x1a")
    del raw
    if "\x00" in text:
        text = text.replace("\x00", "")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Each line costs about as much memory as four cells, which matters only if lines are short.
    if text.count("\n", 0, _CHARACTERS_SNIFFED) > _CHARACTERS_SNIFFED / 100:
        limits.check_shape(source, text.count("\n"), 4)
    return text.split("\n")


def _check_is_text(raw: bytes | bytearray, source: str) -> None:
    for start, what in _NOT_TEXT.items():
        if re.match(start, raw[:300]):
            raise InputError("unknown_format", f"{source} {what}.")


def read_start(path: Path, source: str) -> list[str]:
    """Return a text file's first lines, well enough decoded to tell what it holds."""
    raw = _read_bytes(path, source, only_start=True)
    _check_is_text(raw, source)
    text = raw.decode(_wide_encoding(raw) or "utf-8", errors="replace").lstrip("\ufeff")
    return re.split(r"\r\n?|\n", text, maxsplit=_LINES_AT_START)[:_LINES_AT_START]


def is_lfs_pointer(path: Path) -> bool:
    """Say whether Git LFS has left a pointer in a file's place."""
    with path.open("rb") as file:
        return file.read(len(_LFS_POINTER)) == _LFS_POINTER


def is_comment(line: str) -> bool:
    """Say whether a line starts as comments do. GEO's start with '!'."""
    return line.lstrip(" ").startswith(("#", "!", "```"))


def records(lines: Sequence[str], sep: str) -> Iterator[str]:
    """Yield each record without its quotes, so that it splits on the bare separator."""
    remaining = iter(lines)
    for line in remaining:
        if sep == " ":
            line = line.replace("\t", " ").strip(" ")
        if '"' in line:
            pieces = line.split('"')
            is_closed = len(pieces) % 2 == 1
            if is_closed and '""' not in line and sep not in "".join(pieces[1::2]):
                line = "".join(pieces)
            elif is_closed or not is_comment(line):
                yield _quoted_record(line, remaining, sep)
                continue
        yield re.sub(" +", " ", line) if sep == " " and "  " in line else line


def _quoted_record(line: str, remaining: Iterator[str], sep: str) -> str:
    def continued() -> Iterator[str]:
        yield line
        for following in remaining:
            yield HIDDEN_LINE_END + following

    try:
        cells = next(csv.reader(continued(), delimiter=sep, skipinitialspace=True))
    except csv.Error:
        # A cell past the csv module's limit is a quote left open, which the caller reports.
        return HIDDEN_LINE_END + HIDDEN_SEPARATOR * limits.MAX_FEATURES
    return sep.join(cell.replace(sep, HIDDEN_SEPARATOR) for cell in cells)


def cell_text(cell: str, sep: str) -> str:
    """Return the tidy text of one cell of a record."""
    return tidy(cell.replace(HIDDEN_SEPARATOR, sep))


def find_separator(lines: Sequence[str]) -> str:
    """Return the separator that splits the most of the first lines into equal parts."""
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
        return declared[1]
    sample: list[str] = []
    size = 0
    filled = (line for line in lines if line.strip() and not is_comment(line))
    for line in islice(filled, _LINES_SNIFFED):
        sample.append(line)
        size += len(line)
        if size > _CHARACTERS_SNIFFED and len(sample) > 10:
            break
    sample = sample or [line for line in lines[:_LINES_SNIFFED] if line.strip()]

    def agreement(sep: str) -> float:
        if not any(sep in line for line in sample):
            return 0
        counts = [record.count(sep) for record in records(sample, sep)]
        usual = usual_count(counts)
        if usual == 0 or not any(counts[: len(counts) // 2 or 1]):
            return 0
        # R's header is one cell short.
        agreeing = counts.count(usual) + (counts[0] == usual - 1 and usual > 1)
        # Spaces also stand between words, so they must do clearly better than a real separator.
        return agreeing / len(counts) - (0.5 if sep == " " and _has_separator(sample[0]) else 0)

    best = max(_SEPARATORS, key=agreement)
    return best if agreement(best) > 0 else "\t"


def _has_separator(line: str) -> bool:
    unquoted = "".join(line.split('"')[::2])
    return any(sep in unquoted for sep in _SEPARATORS[:-1])


def usual_count(counts: Sequence[int]) -> int:
    """Return the commonest count; of equals, the latest, since titles come first."""
    return Counter(reversed(counts)).most_common(1)[0][0] if counts else 0
