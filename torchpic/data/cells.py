"""The text of single cells: tidying, spellings of missing, patterns and levels of categories."""

import re
import string
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchpic.messages import InputError, listed, option

Texts = NDArray[Any]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Positions = NDArray[np.intp]

# Missing as an outcome or a number, but valid levels of a category.
UNKNOWN = frozenset(
    {"unknown", "unk", "missing", "nd", "n.d.", "n/d", "no data", "unspecified", "undetermined"}
    | {"pending", "discrepancy", "redacted", "restricted", "restricted access"}
    | {
        f"not{space}{word}"
        for space in " _"
        for word in (
            *("available", "applicable", "reported", "done", "evaluated", "performed", "known"),
            *("collected", "provided", "submitted", "determined", "assessed", "specified"),
            *("recorded", "allowed to collect"),
        )
    }
)
# Missing wherever they stand.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "\\n", "?"}
    | {"(null)", "<null>", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"}
    # R
    | {"na_real_", "na_integer_", "na_character_"}
    # SAS, Stata and SPSS
    | {".", *(f".{letter}" for letter in f"_{string.ascii_lowercase}"), "#null!", "$null$"}
    # Spreadsheets, in English and in the commonest other languages
    | {"#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#spill!", "#calc!"}
    | {"#error!", "#n/a n/a", "#nv", "#n/d", "#n/b", "#wert!", "#zahl!", "#valeur!", "#¡valor!"}
    # The GDC, and TCGA's own tables, which cBioPortal passes on
    | {"--", "'--", "---", *(f"[{word}]" for word in (*UNKNOWN, "completed", "null", "na"))}
)
# Missing only among numbers: "none" is a treatment, and "-" is a receptor status.
NOT_A_NUMBER = UNKNOWN | {"none", "-", "–", "—"}

# Full-width signs, and the true minus. Unicode's own folding would also turn 10² into 102.
NARROW = {0xFEE0 + code: code for code in range(0x21, 0x7F)} | {ord("−"): ord("-")}

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\ufeff\u200b\u200e\u200f\u2060\xad]")
_PLAIN_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_WHOLE_WITH_POINT = re.compile(r"(-?[0-9]+)[.,]0{1,2}")
# A letter, or a genotype such as Aa or AaBb. I and II are stages.
_SYMBOL = re.compile(r"[a-hj-z]|(?:([a-hj-z])/?\1)+")
# Initials of sex, yes and no, true and false, side and sign; each may have U beside it.
_ANSWERS = ("fm", "ny", "ft", "lr", "np")
# A spelling in another case is taken for a typo if it has at most this share of a level's cells.
_SLIPS = 0.2


def tidy(cell: str) -> str:
    """Remove what cannot be seen: outer and doubled spaces, marks, and split accents."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))
    return " ".join(cell.split())


def as_text(value: object) -> str:
    """Write any cell as tidy text, with whole numbers whole and a missing value empty.

    >>> as_text(2.0), as_text(" a "), as_text(float("nan"))
    ('2', 'a', '')
    """
    if isinstance(value, str):
        return tidy(value)
    if isinstance(value, bytes):
        return tidy(value.decode(errors="replace"))
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating | Decimal):
        number = float(value)
        if np.isnan(number):
            return ""
        return str(int(value)) if number.is_integer() and abs(number) < 1e18 else str(value)
    if isinstance(value, datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    return tidy(str(value))


def as_texts(values: Iterable[object]) -> Texts:
    """Apply ``as_text`` to each value."""
    return np.array([as_text(value) for value in values], dtype=object)


def mapped(function: Callable[[str], str], texts: Texts) -> Texts:
    """Apply a function to a column of text, once for each different cell."""
    codes, distinct = pd.factorize(texts)
    return np.array([function(text) for text in distinct], dtype=object)[codes]


def is_plain_number(text: str) -> bool:
    """Say whether this is a number as a program writes it."""
    return _PLAIN_NUMBER.fullmatch(text) is not None


def level_key(text: str) -> str:
    """Return what the spellings of one level have in common.

    >>> level_key("Male"), level_key("2.0"), level_key("02")
    ('male', '2', '2')
    """
    return spelling_key(text).casefold()


def spelling_key(text: str) -> str:
    """Return ``level_key`` in the text's own letter case."""
    text = text if text.isascii() else text.translate(NARROW)
    if text.endswith(".") and text[-2:-1].isalpha():
        text = text[:-1]
    if whole := _WHOLE_WITH_POINT.fullmatch(text):
        text = whole[1]
    if text.isascii() and text.isdigit():
        return text.lstrip("0") or "0"
    return text


def wildcard(pattern: str) -> str:
    """Translate a pattern to a regular expression. Only * and ? are wild: names have brackets."""
    return re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".")


def _by_level(spellings: Iterable[str]) -> dict[str, set[str]]:
    found: dict[str, set[str]] = {}
    for text in spellings:
        if text and level_key(text) not in UNKNOWN:
            found.setdefault(level_key(text), set()).add(spelling_key(text))
    return found


def _symbols_in_two_cases(levels: dict[str, set[str]]) -> list[set[str]]:
    """Return the spellings of each such symbol, unless the column shows that case means nothing."""
    varied = [key for key, spellings in levels.items() if len(spellings) > 1]
    is_answer = "".join(sorted(levels.keys() - {"u"})) in _ANSWERS
    if is_answer or not all(map(_SYMBOL.fullmatch, varied)):
        return []
    return [levels[key] for key in varied]


def is_case_kept(spellings: Iterable[str], order: Collection[str] = ()) -> bool:
    """Say whether a column holds alleles or genotypes, which only letter case tells apart.

    Args:
        order: The levels, where the user, the file or a model lists them.

    >>> is_case_kept(["A", "a"]), is_case_kept(["M", "m", "F"]), is_case_kept(["Lung", "lung"])
    (True, False, False)
    """
    if _symbols_in_two_cases(_by_level(order)):
        return True
    levels = _by_level([*spellings, *order])
    if not (symbols := _symbols_in_two_cases(levels)):
        return False
    has_one_locus = sum(len(key) < 4 or bool(_SYMBOL.fullmatch(key)) for key in levels) == 1
    has_heterozygote = any(
        not text.islower() and not text.isupper() for spelt in symbols for text in spelt
    )
    return has_one_locus or has_heterozygote


def check_case_is_clear(column: str, texts: Texts, order: Collection[str] = ()) -> None:
    """Refuse letters in two cases that could as well be slips of typing as different alleles."""
    counts = Counter(texts)
    symbols = _symbols_in_two_cases(_by_level(counts))
    # Three or more letters that each come in both cases are careless typing, not alleles.
    if not 0 < len(symbols) < 3 or is_case_kept(counts, order):
        return
    for spelt in symbols:
        sizes = [sum(n for text, n in counts.items() if spelling_key(text) == s) for s in spelt]
        if min(sizes) > max(1, _SLIPS * sum(sizes)):
            apart = sorted(set(counts) - {""})
            merged = list(to_category(texts).categories)
            message = (
                f"Column {column!r} holds {listed(sorted(spelt))}, which could be one level or "
                f"two. Set {option('data.levels', {column: merged})} if letter case means nothing, "
                f"or {option('data.levels', {column: apart})} if it does."
            )
            raise InputError("unclear_case", message, column=column, levels=apart)


def find_levels(texts: Collection[str], levels: Sequence[str]) -> list[int | None]:
    """Return the position of the level that each cell spells, if any."""
    exact = {spelling_key(level): at for at, level in enumerate(levels)}
    folded = {level_key(level): at for at, level in enumerate(levels)}
    has_alleles, may_have_genotypes = is_case_kept((), levels), is_case_kept(texts, levels)

    def find(text: str) -> int | None:
        if spelling_key(text) in exact:
            return exact[spelling_key(text)]
        key = level_key(text)
        is_allele = has_alleles or (may_have_genotypes and len(key) > 1)
        return None if is_allele and _SYMBOL.fullmatch(key) else folded.get(key)

    return [find(text) for text in texts]


def _natural_order(level: str) -> list[tuple[float, str]]:
    if is_plain_number(level):
        return [(-np.inf, ""), (float(level), "")]
    parts = re.split("([0-9]+)", level.casefold())
    return [(float(p), "") if i % 2 else (-np.inf, p) for i, p in enumerate(parts)]


def to_category(texts: Texts, order: Iterable[str] = ()) -> "pd.Categorical[str]":
    """Make a category of tidy text, in which empty cells are missing.

    Spellings of one level take the commonest. Levels follow ``order``, then sort naturally.
    """
    counts, order = Counter(texts), list(order)
    counts.pop("", None)
    has_alleles = is_case_kept(counts, order)

    def key_of(text: str) -> str:
        is_allele = has_alleles and _SYMBOL.fullmatch(level_key(text))
        return spelling_key(text) if is_allele else level_key(text)

    spelling: dict[str, str] = {}
    for text in sorted(counts, key=lambda text: (-counts[text], text)):
        spelling.setdefault(key_of(text), text)
    rest = sorted(spelling, key=lambda key: (_natural_order(key), key))
    keys = [key for key in dict.fromkeys([*map(key_of, order), *rest]) if key in spelling]
    position = {key: code for code, key in enumerate(keys)}
    code_of = {text: position[key_of(text)] for text in counts}
    codes = [code_of.get(text, -1) for text in texts]
    return pd.Categorical.from_codes(codes, pd.Index([spelling[key] for key in keys], dtype=object))


def as_slice(positions: Sequence[int] | Positions) -> slice | Positions:
    """Return positions as a slice if they are a run, since a slice copies much faster."""
    array = np.asarray(positions, dtype=np.intp)
    is_run = len(array) and (np.diff(array) == 1).all()
    return slice(int(array[0]), int(array[-1]) + 1) if is_run else array
