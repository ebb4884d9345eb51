"""The GDC's clinical.tsv, which has a row for each treatment of each diagnosis of a case."""

import re
from dataclasses import replace

import numpy as np

from torchpic.data.io.table import Table
from torchpic.data.options import ReadOptions
from torchpic.messages import counted, option

# Newer files put each column's own table before its name.
_CASES = ("cases.submitter_id", "case_submitter_id")
_TREATMENTS = ("treatments.treatment_type", "treatment_type")
_OF_A_TREATMENT = re.compile(r"treatments\..*|(?:days_to_)?treatment_.*|therapeutic_agents")
_PRIMARY = {"diagnosis_is_primary_disease": "true", "classification_of_tumor": "primary"}


def one_row_a_case(table: Table, options: ReadOptions) -> Table:
    """Keep each case's primary diagnosis: a row of a recurrence would give the outcome away.

    Any other table is returned as it is, and so is this one if the user says what its rows are.
    """
    case = next((table.names.index(name) for name in _CASES if name in table.names), None)
    is_settled = options.patient is not None or options.subject is not None
    if case is None or is_settled or {*_TREATMENTS}.isdisjoint(table.names):
        return table
    own = [name.removeprefix("diagnoses.") for name in table.names]
    is_other = [
        [text.casefold() != word for text in table.text(own.index(name))]
        for name, word in _PRIMARY.items()
        if name in own
    ]
    order = np.lexsort([np.arange(len(table)), *reversed(is_other)])
    rows = np.sort(order[np.unique(table.text(case)[order], return_index=True)[1]])
    others = (at for at, name in enumerate(table.names) if not _OF_A_TREATMENT.fullmatch(name))
    cases = _with_columns(table.take(rows), [*dict.fromkeys([case, *others])])
    message = (
        f"Of the {counted(len(table), 'row')} of {table.source}, took the primary diagnosis of "
        f"each of {counted(len(rows), 'case')}, without the treatments, which came during "
        f"follow-up. To read every row, set {option('data.patient')} or {option('data.subject')}."
    )
    cases.notes.add("gdc_cases", message, rows=len(table), cases=len(rows))
    return replace(cases, is_lenient=True)


def _with_columns(table: Table, kept: list[int]) -> Table:
    place = {at: new for new, at in enumerate(kept)}
    return replace(
        table,
        names=[table.names[at] for at in kept],
        values=table.values[:, kept],
        texts={place[at]: texts for at, texts in table.texts.items() if at in place},
        categories={place[at]: own for at, own in table.categories.items() if at in place},
        written=lambda positions: [table.verbatim(kept[at]) for at in positions],
    )
