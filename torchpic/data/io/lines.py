"""From a text file to records: one string a row, with tabs between its cells and no quotes.

A record stays one string because splitting every row in Python would cost more than parsing all
its numbers. The csv module reads only the lines whose quotes hide something.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from torchpic.data.io import limits
from torchpic.files.text import LFS_POINTER, decoded_lines, unpacked_blocks
from torchpic.messages import InputError, option

_SEPARATORS = "\t;,| "
# Stands for a tab that was inside quotes. It counts as white space, so tidying removes it.
_QUOTED_TAB = "\x1f"
_LINES_AT_START = 30
_LINES_SNIFFED = 100
_CHARACTERS_SNIFFED = 2_000_000


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """Read a text file, unless it is too large."""
    source, content = repr(path.name), bytearray()
    limits.check_text_size(source, path.stat().st_size)
    for block in unpacked_blocks(path):
        content += block
        limits.check_text_size(source, len(content))
    # Each line costs about as much memory as four cells, which matters only if lines are short.
    if content.count(b"\n", 0, _CHARACTERS_SNIFFED) > _CHARACTERS_SNIFFED / 100:
        limits.check_shape(source, content.count(b"\n"), 4)
    return decoded_lines(content, path.name, encoding, remedy=_encoding_remedy())


def read_start(path: Path, encoding: str | None) -> list[str]:
    """Return a text file's first lines, which tell what it holds."""
    start = next(unpacked_blocks(path), b"")
    lines = decoded_lines(start, path.name, encoding, remedy=_encoding_remedy(), is_whole=False)
    return lines[:_LINES_AT_START]


def _encoding_remedy() -> str:
    return (
        f"Save it as UTF-8, or name its encoding in {option('data.encoding')}: such as cp1252 "
        "(Western European), cp1250 (Central European), cp1251, gbk, shift_jis or utf-16"
    )


def is_lfs_pointer(path: Path) -> bool:
    """Say whether Git LFS has left a pointer in a file's place."""
    with path.open("rb") as file:
        return file.read(len(LFS_POINTER)) == LFS_POINTER


def is_comment(line: str) -> bool:
    """Say whether a line starts as comments do. GEO's start with '!'."""
    return line.lstrip(" ").startswith(("#", "!", "```"))


def records(lines: Sequence[str], sep: str) -> Iterator[str]:
    """Yield the records of lines whose cells are separated by ``sep``.

    >>> [*records(['a,"b, c"', '1,"two', 'lines"'], ",")]
    ['a\\tb, c', '1\\ttwo\\nlines']
    """
    remaining = iter(lines)
    for line in remaining:
        line = line if sep == "\t" else line.replace("\t", " ")
        line = line.strip(" ") if sep == " " else line
        if '"' in line:
            pieces = line.split('"')
            is_closed = len(pieces) % 2 == 1
            if is_closed and '""' not in line and sep not in "".join(pieces[1::2]):
                line = "".join(pieces)
            elif is_closed or not is_comment(line):
                yield _quoted_record(line, remaining, sep)
                continue
        if sep == " " and "  " in line:
            line = re.sub(" +", " ", line)
        yield line.replace(sep, "\t")


def _quoted_record(line: str, remaining: Iterator[str], sep: str) -> str:
    """Read one record, taking further lines for as long as a quote stays open."""
    lines = chain([line], (f"\n{following}" for following in remaining))
    try:
        cells = next(csv.reader(lines, delimiter=sep, skipinitialspace=True))
    except csv.Error:
        # Only an open quote makes a cell too long for the csv module. check_quotes refuses this.
        cells = ['"\n' + sep * limits.MAX_FEATURES]
    return "\t".join(cell.replace("\t", _QUOTED_TAB) for cell in cells)


def check_quotes(body: Sequence[str], sep: str, width: int, source: str, first_row: int) -> None:
    """Refuse a quoted cell that spans lines and holds a whole row's worth of separators."""
    quoted_separator = sep.replace("\t", _QUOTED_TAB)
    for row, record in enumerate(body, first_row):
        if "\n" in record and record.count(quoted_separator) >= max(width - 1, 2):
            message = (
                f'A quote (") opens in row {row} of {source} and swallows the rows below it. '
                "Close or remove it."
            )
            raise InputError("open_quote", message, row=row)


def find_separator(lines: Sequence[str]) -> str:
    """Return the separator that splits the most of the first lines into equal parts.

    ``csv.Sniffer``, which pandas uses too, is misled by a title or by decimal commas.
    """
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
        return declared[1]
    sample: list[str] = []
    filled = (line for line in lines if line.strip() and not is_comment(line))
    for line in islice(filled, _LINES_SNIFFED):
        sample.append(line)
        if len(sample) > 10 and sum(map(len, sample)) > _CHARACTERS_SNIFFED:
            break
    sample = sample or [line for line in lines[:_LINES_SNIFFED] if line.strip()]
    scores = {sep: _agreement(sample, sep) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > 0 else "\t"


def _agreement(lines: Sequence[str], sep: str) -> float:
    """Return the share of these lines that a separator splits into the usual number of cells."""
    if not any(sep in line for line in lines):
        return 0
    counts = [record.count("\t") for record in records(lines, sep)]
    usual = usual_count(counts)
    if usual == 0 or not any(counts[: len(counts) // 2 or 1]):
        return 0
    # R's header is one cell short.
    share = (counts.count(usual) + (counts[0] == usual - 1 and usual > 1)) / len(counts)
    # Spaces also stand between words, so they must do clearly better than a real separator.
    unquoted = "".join(lines[0].split('"')[::2])
    has_rival = sep == " " and any(other in unquoted for other in _SEPARATORS[:-1])
    return share - 0.5 * has_rival


def usual_count(counts: Sequence[int]) -> int:
    """Return the commonest count; of equals, the latest, since titles come first."""
    return Counter(reversed(counts)).most_common(1)[0][0] if counts else 0
