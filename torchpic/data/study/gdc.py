"""The GDC's clinical.tsv, which has a row for each treatment of each diagnosis of a case."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchpic.data.cohort.tables import of_columns
from torchpic.data.io.formats import open_table
from torchpic.data.io.table import Table
from torchpic.data.options import ReadOptions
from torchpic.messages import InputError, counted, option

# Newer files put each column's own table before its name.
_CASES = ("cases.submitter_id", "case_submitter_id")
_TREATMENTS = ("treatments.treatment_type", "treatment_type")
_OF_A_TREATMENT = re.compile(r"treatments\..*|(?:days_to_)?treatment_.*|therapeutic_agents")
_PRIMARY = {"diagnosis_is_primary_disease": "true", "classification_of_tumor": "primary"}
_VISITS = ("follow_ups.days_to_follow_up", "days_to_follow_up")
_LAST_VISIT = ("diagnoses.days_to_last_follow_up", "days_to_last_follow_up")


def one_row_a_case(table: Table, options: ReadOptions, path: object = None) -> Table:
    """Keep each case's primary diagnosis: a row of a recurrence would give the outcome away.

    Any other table is returned as it is, and so is this one if the user says what its rows are.

    Args:
        path: Where the table came from. A follow_up.tsv beside it gives the last contacts.
    """
    case = _column(table, _CASES)
    is_settled = options.patient is not None or options.subject is not None
    if case is None or is_settled or {*_TREATMENTS}.isdisjoint(table.names):
        return table
    bare = [name.removeprefix("diagnoses.") for name in table.names]
    is_other = [
        [text.casefold() != word for text in table.text(bare.index(name))]
        for name, word in _PRIMARY.items()
        if name in bare
    ]
    order = np.lexsort([np.arange(len(table)), *reversed(is_other)])
    rows = np.sort(order[np.unique(table.text(case)[order], return_index=True)[1]])
    others = (at for at, name in enumerate(table.names) if not _OF_A_TREATMENT.fullmatch(name))
    cases = table.take(rows)
    cases = of_columns(cases, [(cases, at) for at in dict.fromkeys([case, *others])])
    message = (
        f"Of the {counted(len(table), 'row')} of {table.source}, took the primary diagnosis of "
        f"each of {counted(len(rows), 'case')}, without the treatments, which came during "
        f"follow-up. To read every row, set {option('data.patient')} or {option('data.subject')}."
    )
    cases.notes.add("gdc_cases", message, rows=len(table), cases=len(rows))
    if isinstance(path, str | os.PathLike):
        cases = _with_last_visits(
            cases, Path(path).expanduser().with_name("follow_up.tsv"), options
        )
    return replace(cases, is_lenient=True)


def _column(table: Table, names: tuple[str, ...]) -> int | None:
    return next((table.names.index(name) for name in names if name in table.names), None)


def _with_last_visits(cases: Table, path: Path, options: ReadOptions) -> Table:
    """Take last contacts from follow_up.tsv: newer clinical files lack them, or have early ones."""
    if (at := _column(cases, _LAST_VISIT)) is None:
        return cases
    if not path.is_file():
        if cases.names[at] == _LAST_VISIT[0]:
            message = (
                f"There is no {path.name} beside {cases.source}, whose last contacts may be "
                "missing or out of date. Put it there, from the same archive."
            )
            cases.notes.add("gdc_no_follow_up", message)
        return cases
    try:
        visits = open_table(path, "samples", options, _CASES)
    except InputError as error:
        if error.code != "no_rows":
            raise
        return cases
    case, day = _column(visits, _CASES), _column(visits, _VISITS)
    if case is None or day is None:
        return cases
    latest = pd.Series(visits.numbers(day)).groupby(visits.text(case)).max()
    before = cases.numbers(at)
    days = np.fmax(before, latest.reindex(cases.text(0)).to_numpy())
    message = (
        f"{cases.names[at]!r} is each case's last contact, there or in {visits.source}, which "
        f"fills in {(np.isnan(before) & ~np.isnan(days)).sum():,} and extends "
        f"{(days > before).sum():,}."
    )
    cases.notes.add("gdc_follow_up", message)
    filled = replace(cases, names=[cases.names[at]], values=days[:, None], texts={}, written=None)
    columns = [(filled, 0) if k == at else (cases, k) for k in range(len(cases.names))]
    return of_columns(cases, columns)
