"""Which cells a value of ``where`` or ``levels`` chooses. Stage I* does not choose Stage IVA."""

import difflib
import re
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

from torchpic.data.cells import is_case_kept, is_plain_number, level_key, spelling_key, wildcard

_NUMERAL = "(?:i{1,3}|iv|vi{0,3}|ix|xi{0,2})"
# A Roman numeral or a range of them, as in Stage IVB, pIIA or I/II.
_STAGE = re.compile(
    rf"(?<![a-z])(?:stage|grade|figo|y?[cpg])?({_NUMERAL}(?:[a-e]? ?(?:[-/–]|or|to) ?{_NUMERAL})*)"
    r"[a-es]{0,2}(?![a-z])",
    re.IGNORECASE,
)
# One in capitals at the end of any other word, as in AJCCIIB; not that of PELVIC, CERVIX or ACTIVE.
_JOINED_STAGE = re.compile(r"(III?|IV(?!E)|[VX]I{1,3}\b)(?i:[a-es]{0,2}(?![a-z]))")
_NUMBER = re.compile("([0-9]+)")
# Grades and scores end here. Larger numbers are mostly codes, whose first digits are a class.
_GRADES = re.compile("(?<![0-9])1[0-2](?![0-9])")
_RANK = re.compile(r"[#0-9]\w*|\b[a-z]\b")
_GLUE = "\0"
_NEAR = 0.82


class Choice(NamedTuple):
    """The cells of a column that a value fits.

    Attributes:
        sure: Those that it chooses.
        doubtful: Those that it fits only by cutting a number in two, as 1* does 10.
        other_stage: Those that it fits only by cutting a Roman numeral, as I* does IV.
    """

    sure: set[str]
    doubtful: set[str]
    other_stage: set[str]


def is_pattern(value: str) -> bool:
    """Say whether a value has a wildcard."""
    return "*" in value or "?" in value


def value_key(text: str, *, keeps_case: bool = False) -> str:
    """Return what a value and the cells that are equal to it have in common."""
    if is_plain_number(text):
        return repr(float(text) + 0)
    return spelling_key(text) if keeps_case else level_key(text)


def choose(value: str, cells: Collection[str], levels: Collection[str] = ()) -> Choice:
    """Match a value or a pattern against the different cells of a column.

    Args:
        levels: Any other values that are listed for the column.

    >>> choose("I*", ["IA", "IVA"])
    Choice(sure={'IA'}, doubtful=set(), other_stage={'IVA'})
    >>> choose("1*", ["1a", "10"])
    Choice(sure={'1a'}, doubtful={'10'}, other_stage=set())
    """
    key, spelling = value_key(value), value_key(value, keeps_case=True)
    equal = {cell for cell in cells if cell and value_key(cell) == key}
    if not is_pattern(value):
        other_case = {cell for cell in equal if value_key(cell, keeps_case=True) != spelling}
        if other_case and is_case_kept(cells, [value, *levels]):
            equal -= other_case
        return Choice(equal, set(), set())
    flags = 0 if is_case_kept(cells) else re.IGNORECASE
    loosely, wholly = (re.compile(form(value), flags).fullmatch for form in (wildcard, _uncut))
    fitted = {cell for cell in cells if cell and loosely(cell)} - equal
    other_stage = {cell for cell in fitted if not wholly(_glued(cell, _STAGE, _JOINED_STAGE))}
    cut = {cell for cell in fitted - other_stage if not wholly(_glued(cell, _NUMBER))}
    whole = fitted - other_stage - cut
    # A pattern that fits no number whole, such as C5*, is meant as a class of codes.
    doubtful = cut if whole else {cell for cell in cut if _GRADES.search(cell)}
    return Choice(equal | whole | (cut - doubtful), doubtful, other_stage)


def _glued(cell: str, *tokens: re.Pattern[str]) -> str:
    """Mark the places inside each token, where a wildcard may not start or end."""
    spans = (found.span(1) for token in tokens for found in token.finditer(cell))
    inside = {at for start, end in spans for at in range(start + 1, end)}
    return "".join(_GLUE * (at in inside) + sign for at, sign in enumerate(cell))


def _uncut(pattern: str) -> str:
    """Translate a pattern to a regular expression for glued cells."""
    forms = {"*": ".*", "?": f"[^{_GLUE}]"}
    parts = [forms.get(pattern[0], re.escape(pattern[0]))]
    for before, sign in pairwise(pattern):
        turns = (before in forms) != (sign in forms)
        parts.append(f"(?<!{_GLUE})(?!{_GLUE})" if turns else f"{_GLUE}?")
        parts.append(forms.get(sign, re.escape(sign)))
    return "".join(parts)


def is_slip(value: str, cell: str) -> bool:
    """Say whether a value that fits no cell seems to be meant for this one.

    >>> is_slip("Femal", "Female"), is_slip("Normal", "Normal tissue"), is_slip("IIIC", "IIIB")
    (True, True, False)
    """
    value, cell = level_key(value).replace("*", ""), level_key(cell)
    # Another stage, grade or arm is a level that these subjects happen to lack.
    stems = [_RANK.sub("#", _STAGE.sub("#", text)) for text in (value, cell)]
    if stems[0] == stems[1] or value == cell:
        return False
    words = [set(re.findall(r"\w+", text)) for text in (value, cell)]
    if cell.startswith(value) or value.startswith(cell) or words[0] <= words[1]:
        return True
    likeness = difflib.SequenceMatcher(None, value, cell).ratio()
    return likeness > _NEAR or (len(value) > 3 and sorted(value) == sorted(cell))
