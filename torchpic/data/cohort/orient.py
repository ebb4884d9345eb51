"""Turning a matrix with features in rows into a table with one row a sample."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from torchpic.data.cells import as_slice
from torchpic.data.cohort.tables import zero_matrix
from torchpic.data.io import limits
from torchpic.data.io.names import made_distinct
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.inputs.genes import Gene, labelled_genes
from torchpic.messages import InputError, counted, listed, option

# Entrez ids and positions are numbers, so only their names tell them from samples.
_LABEL_NAME = re.compile(
    r"(?:hugo|hgnc|entrez|gene|ensembl|probe|locus|composite.element|entity)[a-z_. ]*"
    r"|id.ref|id|symbol|name|description|transcript_id|cytoband|chr|chrom|chromosome|start|end"
    r"|strand|length|unnamed: 0|",
    re.IGNORECASE,
)
_FORMER_GENE = re.compile(r"\d\d?-(?:Mar|Sep|Dec|Oct)|\d{4}-(?:03|09|10|12)-\d\d")
_PART_OF_GENE = re.compile(r"probe|composite|entity|id.ref|transcript", re.IGNORECASE)
_PROBE = re.compile(r"c[gh][.\d]{7}|rs\d|ENS[A-Z]*T\d|[NX][MR]_\d|ILMN_|AFFX|A_\d+_P|\w+_at$")
_MOST_LABELS = 12


def is_label_name(name: str) -> bool:
    """Say whether a column's name is that of a label of features, and so of no sample."""
    return _LABEL_NAME.fullmatch(name) is not None


def label_columns(table: Table) -> list[int]:
    """Return the columns that would describe features, were these in rows; their name first."""
    named = [at for at, name in enumerate(table.names) if is_label_name(name)]
    # If words are everywhere, they are bad values and not labels.
    wordy = list(table.texts) if len(table.texts) <= _MOST_LABELS else [0, *named[:_MOST_LABELS]]
    wordy = [at for at in wordy if table.is_wordy(at)]
    labels = sorted({*named, *wordy})
    first = table.values[:, 0]
    if 0 not in labels and not wordy and (0 in table.texts or (first == np.floor(first)).all()):
        labels.insert(0, 0)

    def rank(position: int) -> tuple[bool, bool, bool]:
        texts = table.text(position)
        is_varied = 2 * len(set(texts) - {""}) > len(texts)
        return not is_varied, position not in wordy, table.is_row_number(position)

    return sorted(labels[:_MOST_LABELS], key=rank) + labels[_MOST_LABELS:]


def feature_names(table: Table, name_at: int | None) -> tuple[list[str], list[str]]:
    """Name each row, by the first label unless another is chosen; also list repeated names."""
    labels = label_columns(table)
    if name_at is None and not labels:
        return [""] * len(table), []
    name_at = labels[0] if name_at is None else name_at
    names = list(table.verbatim(name_at))
    others = [position for position in labels if position != name_at and table.names[position]]
    if not others:
        return made_distinct(names)
    second, kind = list(table.text(others[0])), table.names[others[0]]
    names = [
        name if name not in ("", "NA") or not label else f"{kind}:{label}"
        for name, label in zip(names, second, strict=True)
    ]
    return made_distinct(names, second)


def row_genes(table: Table, name_at: int | None, names: Sequence[str]) -> dict[str, Gene]:
    """Return the gene of each named row, from its name and the labels beside it."""
    labels = label_columns(table)
    name_at = labels[0] if name_at is None and labels else name_at
    # A probe or a transcript is not its gene, whichever gene stands beside it.
    if name_at is None or _PART_OF_GENE.search(table.names[name_at]):
        return {}
    beside = {table.names[at]: table.text(at) for at in labels if at != name_at}
    genes = labelled_genes(names, beside)
    # Names such as cg00000029 or ENST00000269305 show the same, under any header.
    return {} if all(map(_PROBE.match, genes)) else genes


def transposed(
    table: Table,
    name_at: int | None,
    notes: Notes,
    *,
    samples: Sequence[int] | None = None,
    wanted: Sequence[int] | None = None,
) -> Table:
    """Return one row for each sample, with its id in the first column.

    Args:
        name_at: The column that names the features, if the user chose it.
        samples: The columns whose cells matter; others may hold anything. All by default.
        wanted: The rows that matter. All by default.
    """
    limits.check_width(table.source, len(table))
    names, repeated = feature_names(table, name_at)
    labels = {*label_columns(table), name_at} - set(samples or ())
    columns = [at for at, name in enumerate(table.names) if name and at not in labels]
    named = [row for row, name in enumerate(names) if name]
    rows = np.array(named if wanted is None else wanted, dtype=np.intp)
    if not named:
        raise InputError(
            "nameless_rows",
            f"The rows of {table.source} have no names. Add a column that names the features, or "
            f"name it in {option('data.features_id')}.",
        )
    genes = row_genes(table, name_at, names)
    if wanted is None:
        _note_names(table, names, repeated, notes)
        _note_shared_ids(genes, table.source, notes)
    if not np.array_equal(rows, np.arange(len(table))):
        table = table.take(rows)
    ids = [table.names[position] for position in columns]
    turned = zero_matrix(table.source, ids, ["", *(names[row] for row in rows.tolist())])
    values, turned.rows, turned.genes = turned.values, np.array(columns) + 1, genes
    values[:, 1:] = table.values[:, as_slice(columns)].T
    needed = set(columns if samples is None else samples)
    for place, position in enumerate(columns):
        if position not in needed:
            values[place] = np.nan
        elif position in table.texts:
            values[place, 1:] = table.numbers(position)
    table.check_finite(values[:, 1:].T, np.arange(len(table)), columns)
    return turned


def _note_names(table: Table, names: list[str], repeated: list[str], notes: Notes) -> None:
    if nameless := names.count(""):
        message = (
            f"Left out {counted(nameless, 'feature')} of {table.source} with no name, the first "
            f"in row {table.rows[names.index('')]}."
        )
        notes.add("nameless_features", message, count=nameless)
    note_repeated(repeated, table.source, notes)
    if dates := [name for name in names if "-" in name and _FORMER_GENE.match(name)]:
        message = (
            f"The features {listed(dates)} of {table.source} look like gene symbols that a "
            "spreadsheet has turned into dates."
        )
        notes.warn("genes_as_dates", message, columns=dates)


def _note_shared_ids(genes: dict[str, Gene], source: str, notes: Notes) -> None:
    symbols: dict[str, set[str]] = defaultdict(set)
    for gene in genes.values():
        symbols[gene.id].update(gene.symbols[:1])
    if shared := [
        " = ".join(sorted(some)) for key, some in symbols.items() if key and len(some) > 1
    ]:
        message = (
            f"{source} has rows for {counted(len(shared), 'gene')} under several symbols "
            f"({listed(shared, 5)}). Each row is a feature of its own, and any of the symbols "
            "finds them all in a gene set."
        )
        notes.add("shared_ids", message, genes=shared)


def note_repeated(repeated: Sequence[str], source: str, notes: Notes) -> None:
    """Say that repeated names were told apart."""
    if repeated:
        message = (
            f"{source} repeats {counted(len(repeated), 'name')} ({listed(repeated, 5)}). Each "
            "copy is a feature of its own, marked with '|' and its second id, or '#' and its "
            "number."
        )
        notes.add("repeated_names", message, columns=list(repeated))
