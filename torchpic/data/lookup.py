"""Further columns of the main table, for subjects who were read without them."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchpic.data.cells import Positions
from torchpic.data.clinical import Chosen
from torchpic.data.cohort import Subjects
from torchpic.data.cohort.losses import check_losses
from torchpic.data.cohort.outcomes import named_outcome, read_endpoints
from torchpic.data.cohort.repeats import read_subject
from torchpic.data.cohort.times import read_since, read_weight
from torchpic.data.guards.ids import patient_column, tcga_patient
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions, ReadOptions
from torchpic.messages import InputError, listed, option


def rows_of(
    table: Table, id_column: str | None, ids: Sequence[object], options: FileOptions
) -> list[list[int]]:
    """Return the rows that bear each subject's id, among those that ``where`` keeps."""
    kept = np.flatnonzero(Chosen(table, options, Notes(), is_new=True).is_kept).tolist()
    at = None if id_column is None else table.index.find(id_column)
    nameless = [position for position, name in enumerate(table.names) if not name]
    for position in [*nameless, None] if at is None else [at]:
        rows = defaultdict(list)
        names, fallbacks = table.ids(position)[kept], table.row_names()[kept]
        for row, name, fallback in zip(kept, names, fallbacks, strict=True):
            rows[name].append(row)
            if not name:
                rows[fallback].append(row)
        if all(str(name) in rows for name in ids):
            return [rows[str(name)] for name in ids]
    text = f"The subjects cannot be traced to the rows of {table.source}. Set {option('data.id')}."
    raise InputError("no_ids", text)


def row_by_row(rows: list[list[int]], ids: Sequence[object]) -> list[list[int]]:
    """Where an id was read as often as it has rows, give each reading its own row."""
    counts, unread = Counter(ids), dict(zip(ids, map(iter, rows), strict=True))
    pairs = zip(ids, rows, strict=True)
    return [[next(unread[name])] if counts[name] == len(its) else its for name, its in pairs]


def one_value_each(
    values: NDArray[Any], rows: list[list[int]], ids: Sequence[object], what: str
) -> NDArray[Any]:
    """Return each subject's value, on which those of its rows that have one must agree."""
    is_given = values != "" if values.dtype == object else ~np.isnan(values)
    chosen = []
    for name, its_rows in zip(ids, rows, strict=True):
        given = [row for row in its_rows if is_given[row]] or its_rows[:1]
        if len({*values[given].tolist()}) > 1:
            text = f"The rows of {str(name)!r} disagree on {what}. Correct them."
            raise InputError("repeats_disagree", text, ids=[str(name)])
        chosen.append(given[0])
    return values[chosen]


def read_outcomes(
    table: Table, id_column: str | None, ids: Sequence[object], options: ReadOptions, notes: Notes
) -> tuple[Positions, dict[str, NDArray[Any]]]:
    """Return the positions of the subjects who have an outcome, and its columns for them."""
    outcome, rows = {"": named_outcome(table, options)}, rows_of(table, id_column, ids, options)
    among = np.isin(np.arange(len(table)), np.concatenate(rows))
    (end,) = read_endpoints(table, outcome, options, notes, among)[0].values()
    if end.entry is not None:
        # A subject who enters after ``censor_at`` has no follow-up left, and so no outcome.
        end.time[end.entry >= end.time] = np.nan
    found = {"event": end.event, "time": end.time, "entry": end.entry, "cause": end.cause}
    if options.weight is not None:
        found["weight"] = read_weight(table, table.column(options.weight, "weight"))
    if options.subject is None:
        _refuse_repeats(table, rows, ids, options.patient)
    else:
        rows = row_by_row(rows, ids)
    columns = {
        name: one_value_each(values, rows, ids, f"the {name}")
        for name, values in found.items()
        if values is not None
    }
    is_kept = ~np.isnan(np.sum(list(columns.values()), axis=0))
    if not (columns["event"][is_kept] == 1).any():
        raise InputError("no_events", "No subject has both an event and a time.")
    notes.dropped("no_outcome", np.asarray(ids)[~is_kept], "subject", "from the assessment alone")
    ends = {end.event_name: (columns["event"], columns["time"])}
    check_losses(ends, np.ones_like(is_kept), is_kept, options, notes)
    if options.subject is not None:
        first_rows = np.array([some[0] for some in rows])
        is_used = np.isin(np.arange(len(table)), first_rows[is_kept])
        subject = read_subject(table, table.column(options.subject, "subject"), is_used)
        columns["subject"] = subject[first_rows]
    return np.flatnonzero(is_kept), {name: values[is_kept] for name, values in columns.items()}


def read_episodes(
    table: Table, subjects: Subjects, options: ReadOptions
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return each row's entry time and subject, from the columns that the options name."""
    ids = [*subjects.ids]
    traced = rows_of(table, subjects.id_column, ids, options)
    rows = [some[0] for some in row_by_row(traced, ids)]
    entry_at = table.column(options.entry or "", "entry")
    subject_at = table.column(options.subject or "", "subject")
    start = table.optional_column(options.start, "start")
    entry = read_since(table, entry_at, table, start, options.date_format, Notes())
    return entry[rows], read_subject(table, subject_at, np.isin(np.arange(len(table)), rows))[rows]


def _refuse_repeats(
    table: Table, rows: list[list[int]], ids: Sequence[object], patient: str | None
) -> None:
    """Several rows of one patient would make every interval too narrow."""
    at = patient_column(table) if patient is None else table.column(patient, "patient")
    names = [tcga_patient(str(name)) for name in ids]
    if at is not None:
        patients = table.text(at)
        names = [patients[some[0]] or name for some, name in zip(rows, names, strict=True)]
    counts = Counter(map(str.casefold, names))
    if repeated := sorted({name for name in names if counts[name.casefold()] > 1}):
        raise InputError(
            "repeated_patients",
            f"Some patients have several rows, such as {listed(repeated, 3)}. Give one row each, "
            f"or the patients' column in {option('data.subject')}, or in {option('data.id')} with "
            f"{option('data.repeated')}.",
            ids=repeated,
        )
