"""Recognising columns of ids, and what a TCGA barcode says."""

import re
from collections.abc import Collection

import numpy as np

from torchpic.data.cells import Floats, Texts
from torchpic.data.io.dates import looks_like_dates
from torchpic.data.io.names import words
from torchpic.data.io.table import Table

_PERSON = "patient|subject|participant|pat|pt|subj|person|individual"
_CODE = "id|ids|barcode|uuid|identifier"
_NUMBER = f"{_CODE}|no|nr|num|number|code|name"
_PATIENT_NAME = re.compile(
    rf"(?:bcr )?(?:{_PERSON}|case|donor|cases? submitter) ?(?:{_NUMBER})"
    r"|patient|subject|participant|pid|usubjid|mrn|submitter id"
)
_ID_NAME = re.compile(
    rf"(?:.* )?(?:{_CODE})|(?:sample|slide|specimen|record|study|row|case) ?(?:{_NUMBER})"
    rf"|{_PATIENT_NAME.pattern}|unnamed \d+|seqn|eid|iid|fid|geo accession|sample title|"
)
# Ids only if their values are many: a donor may also be "related" or "unrelated".
_VAGUE_NAME = re.compile("samples?|case|donor|slide|specimen|name|index")
# A quick test that spares thousands of gene names the slower ones.
_PERHAPS = re.compile(
    rf"{_PERSON}|id|barcode|case|donor|sample|slide|specimen|record|study|row|name|index|mrn|seqn"
    r"|accession|^\W*$",
    re.IGNORECASE,
)
# With more different values than this, a column with the name of an id is no category.
_MOST_CODES = 20
# Project, site and patient; then the sample's type, and vial, portion, analyte, plate and centre.
_TCGA = re.compile(r"(TCGA|TARGET)[\W_](\w\w)[\W_]([^\W_]{4,6})(?:[\W_](\d\d.*))?", re.IGNORECASE)


def phrase_of(name: str) -> str:
    """Return a name's words in lower case, with a space between them."""
    return " ".join(words(name))


def _is_serial(values: Floats) -> bool:
    """Say whether these are many whole numbers, each above the last."""
    return len(values) >= 20 and bool(
        (values == np.floor(values)).all() & (np.diff(values) > 0).all()
    )


def named_ids(table: Table) -> list[int]:
    """Return the columns whose names say that they are ids, and whose values agree."""
    found = []
    for position, name in enumerate(table.names[: table.matrix_start]):
        if not _PERHAPS.search(name):
            continue
        values = table.values[:, position]
        is_whole = bool((np.isnan(values) | (values == np.floor(values))).all())
        if is_whole and _has_values_of_ids(table, position, phrase_of(name)):
            found.append(position)
    return found


def _has_values_of_ids(table: Table, position: int, phrase: str) -> bool:
    """A few codes that many rows share are a feature, such as PID of 0 and 1, or a site_id."""
    is_sure = _ID_NAME.fullmatch(phrase) is not None
    if not is_sure and not _VAGUE_NAME.fullmatch(phrase):
        return False
    texts = table.text(position)
    rows, distinct = int((texts != "").sum()), set(texts) - {""}
    if distinct <= {"0", "1"} and rows > len(distinct):
        return False
    if is_sure:
        most_codes = _MOST_CODES // 2 if _PATIENT_NAME.fullmatch(phrase) else _MOST_CODES
        return len(distinct) > min(rows // 4, most_codes)
    # An index may be a score, whose values many rows share.
    may_repeat = position in table.texts or phrase != "index"
    return len(distinct) > min(max(rows / 2, 2), _MOST_CODES if may_repeat else rows)


def is_mostly_distinct(texts: Texts) -> bool:
    """Say whether text has too many different values to be a category."""
    present = texts[texts != ""]
    distinct = len(set(present))
    return (distinct > 20 and 2 * distinct > len(present)) or distinct == len(texts) >= 8


def id_candidates(table: Table) -> list[int]:
    """Return the columns that could name the rows, the likeliest first."""
    named = named_ids(table)
    is_numbered = 0 not in named and table.matrix_start != 0 and _is_serial(table.values[:, 0])
    unnamed = [0] if is_numbered else []
    for position in table.texts:
        if position not in named and (position < 100 or position > len(table.names) - 10):
            texts = table.text(position)
            is_label = position == 0 and len(set(texts)) == len(texts) > 1
            is_varied = is_label or is_mostly_distinct(texts)
            if is_varied and table.is_wordy(position) and not looks_like_dates(texts):
                unnamed.append(position)

    def rank(position: int) -> int:
        phrase = phrase_of(table.names[position])
        if position not in named:
            return 6 if position not in table.texts else 3 if position == 0 else 5
        if not phrase or phrase.startswith(("unnamed", "index", "row")):
            return 2 if position in table.texts else 6
        if re.fullmatch(rf"(?:sample|slide)(?: ?(?:{_CODE}))?|{_CODE}|iid|geo accession", phrase):
            return 0
        if _PATIENT_NAME.fullmatch(phrase):
            return 1
        return 4 if is_mostly_distinct(table.text(position)) else 7

    ranks = {position: rank(position) for position in named + unnamed}
    return sorted((p for p in ranks if ranks[p] < 7), key=lambda p: (ranks[p], p))


def patient_column(table: Table, features: Collection[int] = ()) -> int | None:
    """Return the column of ids whose name says that it gives each row's patient."""
    for position in (at for at in named_ids(table) if at not in features):
        phrase = phrase_of(table.names[position])
        if phrase in ("case", "donor"):
            return position
        if not _PATIENT_NAME.fullmatch(phrase) or phrase.endswith("name"):
            continue
        # A column "patient" of yes and no names nobody.
        if " " in phrase or len(set(table.text(position)) - {""}) > min(2, len(table) // 3):
            return position
    return None


def tcga_patient(sample: str) -> str:
    """Return the patient of a TCGA barcode, or else the id itself.

    >>> tcga_patient("TCGA.A1.A0SB.01A.11R")
    'TCGA-A1-A0SB'
    """
    found = _TCGA.fullmatch(sample)
    return "-".join(found.groups()[:3]).upper() if found else sample


def tcga_parts(sample: str) -> tuple[str, ...]:
    """Split a TCGA or TARGET barcode at each depth from the patient on; other ids have no parts.

    >>> tcga_parts("TCGA.A1.A0SB.01A.11R")
    ('TCGA-A1-A0SB', '01', 'A', '11', 'R')
    """
    if not (found := _TCGA.fullmatch(sample)):
        return ()
    return tcga_patient(sample), *re.findall(r"\d+|[A-Z]+", (found[4] or "").upper())


def is_tcga_normal(sample: str) -> bool:
    """Say whether a TCGA barcode is that of normal tissue."""
    found = _TCGA.fullmatch(sample)
    return bool(found and found[4] and found[4].startswith("1"))
