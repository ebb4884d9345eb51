"""The paths through time that the rows given to ``torchpic predict`` make up."""

from typing import Any

import numpy as np

from torchpic.data import Subjects
from torchpic.data.cohort.subject import read_subject
from torchpic.data.cohort.times import read_since
from torchpic.data.io.table import Table
from torchpic.data.lookup import row_by_row, rows_of
from torchpic.data.notes import Notes
from torchpic.messages import InputError, Note
from torchpic.results.paths import Paths


def read_paths(
    subjects: Subjects, table: Table | None, reading: dict[str, Any], given: dict[str, Any]
) -> tuple[Paths | None, list[Note]]:
    """Return the rows' paths, if the table has the columns of entry and subject, and a note."""
    # The members of a family may have entries too, and are no path.
    if not reading.get("episodes") and not given.keys() >= {"entry", "subject"}:
        return None, []
    options = reading.get("outcome", {}) | given
    names = [options.get(role) for role in ("entry", "subject")]
    if table is None or any(name is None or table.index.find(name) is None for name in names):
        return None, []
    entry_at, subject_at = (table.column(options[role], role) for role in ("entry", "subject"))
    try:
        ids = [*subjects.ids]
        rows = [own[0] for own in row_by_row(rows_of(table, subjects.id_column, ids), ids)]
        start = table.optional_column(options.get("start"), "start")
        entry = read_since(table, entry_at, table, start, options.get("date_format"), Notes())
        subject = read_subject(table, subject_at, np.isin(np.arange(len(table)), rows))[rows]
        # A subject's curve must not depend on whether others have several rows.
        starts_late = reading.get("episodes") and (entry[rows] > 0).any()
        if len(set(subject)) == len(subject) and not starts_late:
            return None, []
        paths = Paths.check(len(rows), entry[rows], subject)
    except InputError as error:
        remedy = f"To predict each row alone from time 0, give a table without {names[0]!r}."
        if error.code == "rows_overlap":
            problem = f"Several rows of {error.fields['subject']!r} have the same {names[0]!r}."
            error.args = (f"{problem} Give each its own.",)
        error.args = (f"{error} {remedy}",)
        raise
    text = (
        f"The curves follow each {names[1]!r} through its rows from its first {names[0]!r}, and "
        "hold its last values from then on. They are the same in all its rows."
    )
    return paths, [Note("along_paths", text)]
