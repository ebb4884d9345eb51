"""Numbers as people write them: decimal commas, grouped thousands, and stray words.

pandas and Arrow take one decimal mark on trust, so they cannot notice that 1.234 beside 987 may
mean 1234. Only the columns that are not plain numbers come here.
"""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from torchpic.data.cells import MISSING, NARROW, NOT_A_NUMBER, Floats, Texts


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    # All groups have the same separator. The second form of grouping is India's: 12,34,567.
    whole = (
        rf"(?:[0-9]+|[1-9][0-9]{{0,2}}([{group} '’])[0-9]{{3}}(?:\1[0-9]{{3}})*"
        rf"|[1-9][0-9]?(?:[{group}][0-9]{{2}})+[{group}][0-9]{{3}})"
    )
    return re.compile(
        rf"[+-]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[+-]?[0-9]+)?|[+-]?inf(?:inity)?"
    )


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_TRUTH = {"true": "1", "false": "0"}
_WITH_UNIT = re.compile(r"[<>≤≥=~$€£(]* ?[+-]?[0-9][0-9.,]* ?(?:[^\W\d]|[%/°$€£)²])*")
_NO_VALUE = MISSING | NOT_A_NUMBER
# With more different numbers than this, a column is a measurement and not a set of codes.
MOST_CODES = 10


class Numbers(NamedTuple):
    """A column of text, read as numbers, or the first row that stands in the way."""

    values: Floats
    problem: Literal["word", "mark"] | None = None
    row: int = 0


def _folded(text: str) -> str:
    text = text if text.isascii() else text.translate(NARROW)
    # Spreadsheets guard text with an apostrophe.
    text = text.casefold().removeprefix("'") if text != "'--" else ""
    return _TRUTH.get(text, text)


def _marks(folded: str) -> str:
    """Return the decimal marks under which this is a number."""
    if folded[:1].isalpha() and not folded.startswith("inf"):
        return ""
    return "".join(mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(folded))


def is_number(text: str) -> bool:
    """Say whether this is a number under either decimal mark."""
    return bool(_marks(_folded(text)))


def stray_words(texts: Iterable[str]) -> list[str]:
    """Return the different cells that are neither a number nor missing."""
    return sorted(t for t in set(texts) if _folded(t) not in _NO_VALUE and not is_number(t))


def proven_marks(texts: Iterable[str]) -> Counter[str]:
    """Count, for each decimal mark, the cells that are numbers under it alone."""
    marks = (_marks(_folded(text)) for text in texts if "." in text or "," in text)
    return Counter(mark for mark in marks if len(mark) == 1)


def looks_numeric(texts: Texts) -> bool:
    """Say whether a column was meant to hold numbers, whatever stray words it has."""
    # A quick answer for long columns of names.
    names = sum(text[:1].isalpha() for text in set(texts))
    if names > 100 and len(texts) - names <= MOST_CODES:
        return False
    counts = {text: n for text, n in Counter(texts).items() if _folded(text) not in _NO_VALUE}
    numbers = [text for text in counts if is_number(text.removesuffix("%").rstrip())]
    fractions = sum("." in text or "," in text for text in numbers)
    if not counts or len(numbers) > MOST_CODES or fractions > 1:
        return True
    if 2 * sum(counts[text] for text in numbers) >= sum(counts.values()):
        return True
    with_unit = sum(_WITH_UNIT.fullmatch(text) is not None for text in counts)
    return with_unit > 2 * MOST_CODES and with_unit > 0.9 * len(counts)


def read_numbers(texts: Texts, file_mark: str | None = ".", told: bool = False) -> Numbers:
    """Read tidy text as numbers.

    A cell such as 1,234 or 1.234 is settled by the other cells of its column, or else by the file.

    Args:
        texts: The column.
        file_mark: The decimal mark of the rest of the file, if it shows one.
        told: Whether the user gave that mark.
    """
    codes, distinct = pd.factorize(texts)
    folded = [_folded(text) for text in distinct]
    cells = {code: text for code, text in enumerate(folded) if text not in _NO_VALUE}
    if cells and all(text.endswith("%") for text in cells.values()):
        cells = {code: text[:-1].rstrip() for code, text in cells.items()}
    marks = {code: _marks(text) for code, text in cells.items()}
    values = np.full(len(distinct), np.nan)

    def stopped(problem: Literal["word", "mark"], code: int) -> Numbers:
        return Numbers(values[codes], problem, int(np.argmax(codes == code)))

    proven = Counter(mark for mark in marks.values() if len(mark) == 1)
    mark = proven.most_common(1)[0][0] if proven else file_mark or "."
    for code in cells:
        if mark not in marks[code]:
            return stopped("word", code)
    # Where other numbers have points, 1,2 may be a list.
    if mark == "," and file_mark == "." and not told:
        return stopped("mark", next(code for code in cells if marks[code] == ","))
    if not proven and not told:
        dotted = [code for code, text in cells.items() if "." in text]
        with_comma = [code for code, text in cells.items() if "," in text]
        # 987 beside 1.234, where nothing shows a decimal point, may well be 987 beside 1234.
        whole = any(text.isdigit() and text != "0" for text in cells.values())
        # A leading apostrophe marks a 1.234 that a workbook holds as text, which is as unclear.
        whole = whole or any(text.startswith("'") for text in distinct)
        if file_mark is None and with_comma:
            return stopped("mark", with_comma[0])
        if dotted and (file_mark == "," or (file_mark is None and whole)):
            return stopped("mark", dotted[0])
    for code, text in cells.items():
        values[code] = float(text.translate(_TO_PLAIN[mark]))
    return Numbers(values[codes])
