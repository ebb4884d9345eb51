"""Reading lists with a row for each change to a gene: mutations, fusions and copy number."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path, PurePosixPath

import numpy as np

from torchpic.data.cells import MISSING, Texts, mapped, tidy
from torchpic.data.data_types import COPY_NUMBER, FUSION, MUTATION
from torchpic.data.io.lines import (
    check_quotes,
    find_separator,
    is_lfs_pointer,
    read_lines,
    read_start,
    records,
)
from torchpic.data.io.progress import progress
from torchpic.messages import InputError, counted, listed

SAMPLE, CLASS = "Tumor_Sample_Barcode", "Variant_Classification"
STATUS, VALIDATION, FILTER, VALUE = "Mutation_Status", "Validation_Status", "FILTER", "Value"
GDC_FILTER, GDC_VALIDATION = "GDC_FILTER", "GDC_Validation_Status"
GDC_SOMATIC, IN_MC3 = "GDC_Valid_Somatic", "MC3_Overlap"
_LONG_SAMPLE, _SYMBOL, ENTREZ, ENSEMBL = "Sample_Id", "Hugo_Symbol", "Entrez_Gene_Id", "Gene"
_SITES = ("Site1_", "Site2_")
# The ending of the name of cBioPortal's list of the samples that each kind of list covers.
CASE_LISTS = {MUTATION: "sequenced", COPY_NUMBER: "cna", FUSION: "sv"}
# What is read besides the sample and the gene. A MAF and copy number need their first.
_COLUMNS = {
    MUTATION: (
        *(CLASS, STATUS, VALIDATION, FILTER, ENSEMBL),
        *(GDC_FILTER, GDC_VALIDATION, GDC_SOMATIC, IN_MC3),
    ),
    COPY_NUMBER: (VALUE,),
    FUSION: (STATUS,),
}
_SEQUENCED = re.compile(r'"?#\s*sequenced_samples\s*:(.*)', re.IGNORECASE)
_ROWS_SEARCHED = 200
_OF_XENA = {"sample": SAMPLE, "sampleid": SAMPLE, "gene": _SYMBOL, "effect": CLASS}
_OF_FUSIONS = {"svstatus": STATUS, "fusionstatus": STATUS}


@dataclass
class Changes:
    """The rows of such a list. A fusion has a row for each of its genes.

    Attributes:
        samples: Each row's sample.
        genes: Each row's gene: its symbol, or else its Entrez id, or else nothing.
        columns: The gene's ids, and what else the file has of a row's class, status and value.
        sequenced: The samples that a comment above the header lists.
        kind: Their data type.
        meta: For a file of a cBioPortal study, the fields of its meta file, if it has one.
    """

    source: str
    samples: Texts
    genes: Texts
    columns: dict[str, Texts]
    sequenced: list[str]
    kind: str = MUTATION
    meta: Mapping[str, str] | None = None


def word_key(name: str) -> str:
    """Return a column's name or a value in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", str(name)).casefold()


def _keys(header: Sequence[str]) -> list[str]:
    keys = [*map(word_key, header)]
    is_xenas = {"gene", "effect"} <= {*keys} and word_key(CLASS) not in keys
    return [word_key((_OF_XENA if is_xenas else _OF_FUSIONS).get(key, key)) for key in keys]


def is_maf_name(name: PurePosixPath) -> bool:
    """Say whether a file is named as a MAF."""
    return name.name.lower().removesuffix(".gz").removesuffix(".txt").endswith(".maf")


def _header(lines: Sequence[str]) -> tuple[int, str, str] | None:
    """Return the header's place, its column of samples and its data type, if this is a list."""
    for place, line in enumerate(lines[:_ROWS_SEARCHED]):
        if "sample" not in line.casefold():
            continue
        names = set(_keys(re.split(r"[\t,;|]", line, maxsplit=500)[:500]))
        genes = names & {word_key(_SYMBOL), word_key(ENTREZ)}
        if word_key(SAMPLE) in names and names & {word_key(CLASS), "startposition"}:
            return place, SAMPLE, MUTATION
        if word_key(SAMPLE) in names and genes and "fusion" in names:
            return place, SAMPLE, FUSION
        if word_key(_LONG_SAMPLE) in names:
            if names & {word_key(site + name) for site in _SITES for name in (_SYMBOL, ENTREZ)}:
                return place, _LONG_SAMPLE, FUSION
            if genes and word_key(VALUE) in names:
                return place, _LONG_SAMPLE, COPY_NUMBER
    return None


def list_kind(path: Path, encoding: str | None) -> str | None:
    """Return the data type of a list of changes, and nothing for any other file."""
    found = _header(read_start(path, encoding))
    return None if found is None else found[2]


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
    start, sample, kind = found
    sep = "\t" if "\t" in lines[start] else find_separator(lines[start:])
    body, width = lines[start:], lines[start].count(sep)
    # A lone quote is common in annotations, so quotes count only where they hide a separator.
    if sep != "\t" or any('"' in line and line.count(sep) > width for line in body):
        body = list(records(body, sep))
        check_quotes(body, sep, width + 1, source, start + 1)
    names = _keys(body[0].split("\t"))
    sites = _SITES if (sample, kind) == (_LONG_SAMPLE, FUSION) else ("",)
    wanted = sample, *(site + name for site in sites for name in (_SYMBOL, ENTREZ)), *_COLUMNS[kind]
    at = {name: names.index(word_key(name)) for name in wanted if word_key(name) in names}
    if kind == MUTATION and (CLASS not in at or not at.keys() & {_SYMBOL, ENTREZ}):
        absent = _SYMBOL if CLASS in at else CLASS
        message = f"{source} has no column {absent!r}. Annotate it first, as vcf2maf does."
        raise InputError("not_a_maf", message, column=absent)
    cells = _cells(body, at, source, start + 1)
    columns = {name: mapped(_plain, column) for name, column in zip(at, cells.T, strict=True)}

    def of_sites(name: str) -> Texts:
        blank = np.full(len(cells), "", dtype=object)
        return np.array([columns.pop(site + name, blank) for site in sites]).ravel()

    symbols, numbers = mapped(_symbol, of_sites(_SYMBOL)), mapped(_entrez_id, of_sites(ENTREZ))
    genes = np.where(symbols != "", symbols, mapped(lambda n: n and f"{ENTREZ}:{n}", numbers))
    # A variant with no gene at either end keeps one row, which shows that its sample was tested.
    is_kept = (genes != "").reshape(len(sites), len(cells))
    is_kept[0] |= ~is_kept.any(axis=0)
    columns = {name: np.tile(column, len(sites)) for name, column in columns.items()}
    columns = {
        name: texts[is_kept.ravel()] for name, texts in (columns | {ENTREZ: numbers}).items()
    }
    comments = [ids[1] for line in lines[:start] if (ids := _SEQUENCED.match(line))]
    return Changes(
        source=source,
        samples=columns.pop(sample),
        genes=genes[is_kept.ravel()],
        columns=columns,
        sequenced=split_ids(" ".join(comments)),
        kind=kind,
        meta=_meta_beside(path, encoding),
    )


def _meta_beside(path: Path, encoding: str | None) -> dict[str, str] | None:
    """Return the fields of the meta file that makes a file a part of a cBioPortal study."""
    metas = path.parent.glob("meta_*.txt") if path.name.startswith("data_") else ()
    found = (read_fields(meta, encoding) for meta in metas if not is_lfs_pointer(meta))
    return next((fields for fields in found if fields.get("data_filename") == path.name), None)


def _plain(cell: str) -> str:
    return tidy(cell).strip('"').strip()


def _symbol(text: str) -> str:
    # NAN is a gene.
    return "" if text.casefold() in {*MISSING, "unknown", "-"} and text != "NAN" else text


def _entrez_id(text: str) -> str:
    number = text.removesuffix(".0").lstrip("0")
    return number if number.isdecimal() else ""


def _cells(body: list[str], columns: Mapping[str, int], source: str, first_row: int) -> Texts:
    """Return these columns of the records below the header, and refuse a ragged one."""
    header, last, pick = body[0], max(columns.values()), itemgetter(*columns.values())
    # The cells that only tag a call may be empty, and so may be dropped at a row's end.
    needed = max(at for name, at in columns.items() if name not in _COLUMNS[MUTATION][1:])
    padding = "\t" * (last - needed)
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
            if count < needed or is_cut or is_long:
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
            rows.append(pick((line + padding).split("\t", last + 1)))
        bar.update(len(body) - 1 - bar.n)
    return np.array(rows, dtype=object).reshape(len(rows), len(columns))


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
