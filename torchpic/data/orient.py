"""Turning a matrix with features in rows into a table with one row a sample."""

import re
from collections.abc import Sequence

import numpy as np

from torchpic.data import limits
from torchpic.data.cells import counted
from torchpic.data.names import made_distinct, words
from torchpic.data.notes import Notes
from torchpic.data.numbers import looks_numeric
from torchpic.data.table import Table
from torchpic.messages import listed

# Entrez ids and positions are numbers, so only their names tell them from samples.
_LABEL_NAME = re.compile(
    r"(?:hugo|entrez|gene|ensembl|probe|locus|composite element|entity|id ref)(?: [a-z ]+)?"
    r"|id|symbol|name|description|cytoband|chr|chrom|chromosome|start|end|strand|length|"
)
_FORMER_GENE = re.compile(r"\d\d?-(?:Mar|Sep|Dec|Oct)|\d{4}-(?:03|09|10|12)-\d\d")
_MOST_LABELS = 12


def label_columns(table: Table) -> list[int]:
    """Return the leading columns that would describe features, were these in rows."""
    labels = [0]
    for position in range(1, min(len(table.names) - 1, _MOST_LABELS)):
        is_text = position in table.texts and not looks_numeric(table.text(position))
        if not is_text and not _LABEL_NAME.fullmatch(" ".join(words(table.names[position]))):
            break
        labels.append(position)
    return labels


def feature_names(table: Table, name_at: int | None) -> tuple[list[str], list[str]]:
    """Name each row, by the first label unless another is chosen; also list repeated names."""
    labels = label_columns(table)
    if name_at is None:
        # R and pandas may have put row numbers first.
        is_numbered = not table.names[0] and 0 not in table.texts and len(labels) > 1
        labels = labels[is_numbered:]
        name_at = labels[0]
    names = list(table.verbatim(name_at))
    others = [position for position in labels if position != name_at]
    if not others:
        return made_distinct(names)
    second, kind = list(table.text(others[0])), table.names[others[0]]
    names = [
        name if name not in ("", "NA") or not label else f"{kind}:{label}"
        for name, label in zip(names, second, strict=True)
    ]
    return made_distinct(names, second)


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
    rows = np.array([row for row, name in enumerate(names) if name] if wanted is None else wanted)
    if wanted is None:
        _note_names(table, names, repeated, notes)
    if len(rows) < len(table):
        table = table.take(rows)
    values = np.empty((len(columns), len(rows) + 1))
    values[:, 0] = np.nan
    values[:, 1:] = table.values.T[columns]
    needed = set(columns if samples is None else samples)
    for place, position in enumerate(columns):
        if position not in needed:
            values[place] = np.nan
        elif position in table.texts:
            values[place, 1:] = table.numbers(position)
    table.check_finite(values[:, 1:].T, np.arange(len(table)), columns)
    return Table(
        source=table.source,
        names=["", *(names[row] for row in rows.tolist())],
        values=values,
        texts={0: np.array([table.names[position] for position in columns], dtype=object)},
        rows=np.array(columns) + 1,
        matrix_start=1,
    )


def _note_names(table: Table, names: list[str], repeated: list[str], notes: Notes) -> None:
    if nameless := names.count(""):
        notes.add(
            f"Left out {counted(nameless, 'feature')} of {table.source} with no name, the first "
            f"in row {table.rows[names.index('')]}."
        )
    note_repeated(repeated, table.source, notes)
    if dates := [name for name in names if "-" in name and _FORMER_GENE.match(name)]:
        notes.warn(
            f"The features {listed(dates)} of {table.source} look like gene symbols that a "
            "spreadsheet has turned into dates."
        )


def note_repeated(repeated: Sequence[str], source: str, notes: Notes) -> None:
    """Say that repeated names were told apart."""
    if repeated:
        notes.add(
            f"{source} repeats {counted(len(repeated), 'name')} ({listed(repeated, 5)}). Each copy "
            "is a feature of its own, marked with '|' and its second id, or '#' and its number."
        )
