"""Reading lists with a row for each change to a gene: MAF, Xena's like, and long copy number."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path, PurePosixPath

import numpy as np

from torchpic.data.cells import MISSING, Texts, mapped, tidy
from torchpic.data.io.lines import check_quotes, find_separator, read_lines, read_start, records
from torchpic.data.io.progress import progress
from torchpic.messages import InputError, counted, listed

SAMPLE, CLASS = "Tumor_Sample_Barcode", "Variant_Classification"
STATUS, VALUE = "Mutation_Status", "Value"
_LONG_SAMPLE, _SYMBOL, _ENTREZ = "Sample_Id", "Hugo_Symbol", "Entrez_Gene_Id"
_SEQUENCED = re.compile(r'"?#\s*sequenced_samples\s*:(.*)', re.IGNORECASE)
_ROWS_SEARCHED = 200
_OF_XENA = {"sample": SAMPLE, "sampleid": SAMPLE, "gene": _SYMBOL, "effect": CLASS}


@dataclass
class Changes:
    """The rows of such a list.

    Attributes:
        samples: Each row's sample.
        genes: Each row's gene: its symbol, or else its Entrez id, or else nothing.
        columns: The class and the status of a mutation, or the value of a copy number.
        sequenced: The samples that a comment above the header lists.
    """

    source: str
    samples: Texts
    genes: Texts
    columns: dict[str, Texts]
    sequenced: list[str]


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def _keys(header: Sequence[str]) -> list[str]:
    keys = [*map(_key, header)]
    if {"gene", "effect"} <= {*keys} and _key(CLASS) not in keys:
        return [_key(_OF_XENA.get(key, key)) for key in keys]
    return keys


def is_maf_name(name: PurePosixPath) -> bool:
    """Say whether a file is named as a MAF."""
    return name.name.lower().removesuffix(".gz").removesuffix(".txt").endswith(".maf")


def _header(lines: Sequence[str]) -> tuple[int, str] | None:
    """Return the header's place and its column of samples, if these lines start such a list."""
    for place, line in enumerate(lines[:_ROWS_SEARCHED]):
        if "sample" not in line.casefold():
            continue
        names = set(_keys(re.split(r"[\t,;|]", line, maxsplit=500)[:500]))
        if _key(SAMPLE) in names and names & {_key(CLASS), "startposition"}:
            return place, SAMPLE
        if {_key(_LONG_SAMPLE), _key(VALUE)} <= names and names & {_key(_SYMBOL), _key(_ENTREZ)}:
            return place, _LONG_SAMPLE
    return None


def list_kind(path: Path, encoding: str | None) -> str | None:
    """Return "mutation" for a MAF, "cna" for copy number in the long form, and else nothing."""
    found = _header(read_start(path, encoding))
    return None if found is None else "mutation" if found[1] == SAMPLE else "cna"


def read_changes(path: Path, encoding: str | None) -> Changes:
    """Read the few columns that matter. A MAF has a hundred more, which are never split."""
    source = repr(path.name)
    lines = read_lines(path, encoding)
    if (found := _header(lines)) is None:
        first = next((line for line in lines if line.strip() and line[0] != "#"), "")
        message = (
            f"{source} is no MAF: it needs the columns {listed([_SYMBOL, CLASS, SAMPLE])}, and "
            f"starts with {listed(first.split(find_separator(lines)), 4)}."
        )
        raise InputError("not_a_maf", message)
    start, sample = found
    sep = "\t" if "\t" in lines[start] else find_separator(lines[start:])
    body, width = lines[start:], lines[start].count(sep)
    # A lone quote is common in annotations, so quotes count only where they hide a separator.
    if sep != "\t" or any('"' in line and line.count(sep) > width for line in body):
        body = list(records(body, sep))
        check_quotes(body, sep, width + 1, source, start + 1)
    names = _keys(body[0].split("\t"))
    others = [CLASS, STATUS] if sample == SAMPLE else [VALUE]
    at = {n: names.index(_key(n)) for n in (sample, _SYMBOL, _ENTREZ, *others) if _key(n) in names}
    if others[0] not in at or not at.keys() & {_SYMBOL, _ENTREZ}:
        absent = _SYMBOL if others[0] in at else others[0]
        message = f"{source} has no column {absent!r}. Annotate it first, as vcf2maf does."
        raise InputError("not_a_maf", message, column=absent)
    cells = _cells(body, list(at.values()), source, start + 1)
    columns = {name: mapped(_plain, column) for name, column in zip(at, cells.T, strict=True)}
    symbols, numbers = (columns.pop(n, np.full(len(cells), "", object)) for n in (_SYMBOL, _ENTREZ))
    symbols = mapped(_symbol, symbols)
    comments = [ids[1] for line in lines[:start] if (ids := _SEQUENCED.match(line))]
    return Changes(
        source=source,
        samples=columns.pop(sample),
        genes=np.where(symbols != "", symbols, mapped(_entrez_name, numbers)),
        columns=columns,
        sequenced=split_ids(" ".join(comments)),
    )


def _plain(cell: str) -> str:
    return tidy(cell).strip('"').strip()


def _symbol(text: str) -> str:
    # NAN is a gene.
    return "" if text.casefold() in {*MISSING, "unknown", "-"} and text != "NAN" else text


def _entrez_name(text: str) -> str:
    number = text.removesuffix(".0").lstrip("0")
    return f"{_ENTREZ}:{number}" if number.isdecimal() else ""


def _cells(body: list[str], positions: list[int], source: str, first_row: int) -> Texts:
    """Return these columns of the records below the header, and refuse a ragged one."""
    header, last, pick = body[0], max(positions), itemgetter(*positions)
    width = shortest = header.rstrip("\t").count("\t")
    rows = []
    with progress(f"Reading {source}", len(body) - 1, "row") as bar:
        for place, line in enumerate(body[1:], 1):
            if not place % 10_000:
                bar.update(10_000)
            # Files that were joined end to end repeat their comments and header.
            if line == header or not line.strip(" \t") or line.lstrip('"').startswith("#"):
                continue
            count = line.count("\t")
            # Some writers drop the empty cells at a row's end, but then not in the last row alone.
            is_cut = place == len(body) - 1 and count < shortest
            is_long = count > width and line.rstrip(" \t").count("\t") > width
            if count < last or is_cut or is_long:
                cause = (
                    "Remove the separators that stand inside cells"
                    if is_long
                    else "The file may be cut short: download it again"
                )
                message = (
                    f"Row {first_row + place} of {source} has {counted(count + 1, 'cell')}, but "
                    f"its header has {width + 1:,}. {cause}."
                )
                raise InputError("ragged_row", message, row=first_row + place, cells=count + 1)
            shortest = min(shortest, count)
            rows.append(pick(line.split("\t", last + 1)))
        bar.update(len(body) - 1 - bar.n)
    return np.array(rows, dtype=object).reshape(len(rows), len(positions))


def read_fields(path: Path, encoding: str | None) -> dict[str, str]:
    """Read the ``key: value`` lines of a meta file, a case list or a gene panel."""
    lines = read_lines(path, encoding)
    pairs = (line.partition(":") for line in lines if not line.startswith("#"))
    return {tidy(key).casefold(): value.strip() for key, colon, value in pairs if colon}


def split_ids(text: str) -> list[str]:
    """Split a list of samples or genes."""
    return list(dict.fromkeys(re.findall(r'[^\s,;"]+', text)))


def read_case_list(path: Path, encoding: str | None) -> list[str]:
    """Read the samples of a cBioPortal case list, or of a file that holds nothing but ids."""
    fields = read_fields(path, encoding)
    if "case_list_ids" in fields:
        return split_ids(fields["case_list_ids"])
    if "stable_id" in fields or "cancer_study_identifier" in fields:
        message = f"{path.name!r} has no line 'case_list_ids'. It may be cut short."
        raise InputError("damaged_file", message)
    return split_ids(" ".join(read_lines(path, encoding)))
