"""The two parts of a GEO series matrix: the samples' characteristics, and the table of probes."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import starmap

from torchpic.data.cells import MISSING, NOT_A_NUMBER, tidy
from torchpic.data.io.layout import Grid, find_grid
from torchpic.data.io.numbers import is_number
from torchpic.messages import InputError, counted

_ACCESSIONS = "!Sample_geo_accession"
_LABELS = {
    _ACCESSIONS: "geo_accession",
    "!Sample_title": "sample_title",
    "!Sample_source_name_ch1": "source_name",
}
_CHARACTERISTICS = "!Sample_characteristics_ch"
_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_NO_KEY, _UNMARKED = "characteristic", "not stated"
_WITH_UNIT = re.compile(r"(-?[\d.]+) ?(day|week|month|mo|year|yr|y|[cm]m|%)s?", re.IGNORECASE)
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
# A value goes on to the next key, which starts with a letter. The colon of 1:2 ends no key.
_PAIR = r"([^{0}]+){0}(.*?)(?:[;,|]\s*(?=[^\W\d][^;,|{0}]*(?:(?<!\d){0}|{0}(?!\d)))|$)"


def is_series(records: Sequence[str]) -> bool:
    """Say whether these are the records of a series matrix."""
    return any(record.startswith(_ACCESSIONS) for record in records)


def samples_grid(records: Sequence[str], source: str) -> Grid:
    """Return a row for each sample, and a column for each key of the characteristics."""
    tagged = [
        (row, [tidy(cell).strip('"') for cell in record.split("\t")])
        for row, record in enumerate(records, 1)
        if record.startswith((*_LABELS, _CHARACTERISTICS))
    ]
    width = next(len(cells) for _, cells in tagged if cells[0].startswith(_ACCESSIONS))
    for row, cells in tagged:
        if len(cells) != width:
            message = (
                f"Row {row} of {source} describes {counted(len(cells) - 1, 'sample')}, but the "
                f"series has {width - 1:,}. Download it again."
            )
            raise InputError("ragged_row", message, row=row, cells=len(cells))
    rows = [cells for _, cells in tagged]
    labels = {name: cells[1:] for tag, name in _LABELS.items() for cells in rows if cells[0] == tag}
    described = [cells for cells in rows if cells[0].startswith(_CHARACTERISTICS)]
    columns = [*labels.items(), *_columns(described, width - 1)]
    samples = ["\t".join(cells) for cells in zip(*(cells for _, cells in columns), strict=True)]
    return Grid(source, samples, [*range(1, width)], [name for name, _ in columns])


def _columns(rows: Sequence[list[str]], samples: int) -> Iterator[tuple[str, list[str]]]:
    """Gather each sample's values by their keys: a sample that lacks one has the rest moved up."""
    spelt: dict[str, str] = {}
    found: dict[str, list[dict[str, list[str]]]] = defaultdict(
        lambda: [defaultdict(list) for _ in range(samples)]
    )
    for sample in range(samples):
        pairs = [(cells[0], *pair) for cells in rows for pair in _pairs(cells[sample + 1])]
        counts = Counter((tag, key) for tag, key, _ in pairs)
        for tag, key, value in pairs:
            # A repeated key may be a heading, as in "Clinical info: Follow up status: DEAD".
            is_heading = counts[tag, key] > 1 and ": " in value
            for name, text in _pairs(value) if is_heading else [(key, value)]:
                channel = tag.removeprefix(_CHARACTERISTICS)
                found[spelt.setdefault(name.casefold(), name)][sample][channel].append(text)
    for key, by_sample in found.items():
        yield from starmap(_with_unit_in_name, _columns_of(key, by_sample))


def _columns_of(
    key: str, by_sample: Sequence[Mapping[str, list[str]]]
) -> Iterator[tuple[str, list[str]]]:
    """Make one column of a key, or several if a sample has it in two channels or repeats it."""
    if any(len(channels) > 1 for channels in by_sample):
        parts = {
            key if at == "1" else f"{key} (ch{at})": [each.get(at, []) for each in by_sample]
            for at in sorted({at for channels in by_sample for at in channels})
        }
    else:
        # Where dyes were swapped, the patient is in either channel.
        parts = {key: [next(iter(channels.values()), []) for channels in by_sample]}
    for name, values in parts.items():
        distinct = [[*dict.fromkeys(filter(None, texts))] for texts in values]
        sizes = {len(texts) for texts in values} - {0}
        # Only if no sample lacks one of the repeats does their order tell them apart.
        if len(sizes) == 1 and max(map(len, distinct)) > 1:
            for at in range(sizes.pop()):
                yield f"{name} #{at + 1}", [texts[at] if texts else "" for texts in values]
            continue
        cells = ["; ".join(texts) for texts in distinct]
        # A key with a single word marks some samples. Imputing would give it to all.
        if len(marks := {*cells} - {""}) == 1 and _is_word(*marks):
            cells = [cell or _UNMARKED for cell in cells]
        yield name, cells


def _is_word(cell: str) -> bool:
    return not is_number(cell) and cell.casefold() not in MISSING | NOT_A_NUMBER


def _with_unit_in_name(name: str, cells: list[str]) -> tuple[str, list[str]]:
    """Make numbers of values such as "23 months", if all have one unit."""
    known = (cell for cell in cells if cell.casefold() not in MISSING | NOT_A_NUMBER)
    parts = {cell: _WITH_UNIT.fullmatch(cell) for cell in known}
    units = {found[2].casefold() if found else "" for found in parts.values()}
    if len(units) != 1 or not (unit := units.pop()):
        return name, cells
    unit += "s" * (unit in ("day", "week", "month", "mo", "year", "yr"))
    return f"{name} ({unit})", [found[1] if (found := parts.get(cell)) else cell for cell in cells]


def _pairs(cell: str) -> list[tuple[str, str]]:
    """Split a cell into keys and values. Signs within brackets do not count.

    >>> _pairs("status (0: alive; 1: dead): 1; drawn: 12:30, fasting")
    [('status (0: alive; 1: dead)', '1'), ('drawn', '12:30, fasting')]
    """
    masked = cell
    while _BRACKETS.search(masked):
        masked = _BRACKETS.sub(lambda found: "_" * len(found[0]), masked)
    pairs = [
        (cell[slice(*found.span(1))].strip(), cell[slice(*found.span(2))].strip(" ;"))
        for found in re.finditer(_PAIR.format(":" if ":" in masked else "="), masked)
    ]
    return pairs or [(_NO_KEY, cell)] * bool(cell)


def probes_grid(records: Sequence[str], source: str) -> Grid | None:
    """Return the table of probes. A series of sequencing has none."""
    begin, end = (
        next((at for at, record in enumerate(records) if record.startswith(mark)), None)
        for mark in (_BEGIN, _END)
    )
    if begin is None:
        return None
    if end is None:
        raise InputError("cut_short", f"{source} ends before its {_END}. Download it again.")
    table = records[begin + 1 : end]
    if sum(bool(record.strip()) for record in table) < 2:
        return None
    return find_grid([""] * (begin + 1) + [*table], source, ["ID_REF"], None)
