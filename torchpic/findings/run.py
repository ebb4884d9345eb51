"""``write_run``: the tables and the summaries of a run, which are alike for every kind of model."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchpic.files import write_csv, write_json
from torchpic.findings.record import AnyModel, Findings
from torchpic.findings.summaries import full_text, run_summary
from torchpic.findings.tables import TABLES, tables_of
from torchpic.messages import InputError, Note, note_of
from torchpic.results.associations import association_columns, write_ranked_list
from torchpic.results.result import PICResult

# Glob patterns for all that ``write_run`` may write.
RUN_FILES = (
    *("summary.json", "summary.txt"),
    *(f"{name}.csv" for name in TABLES),
    *("associations.rnk", "cause_[0-9]*_associations.rnk"),
)


def write_run(
    folder: Path, model: AnyModel, findings: Sequence[Findings], notes: Sequence[str], ids: pd.Index
) -> list[Findings]:
    """Write the files, and return the findings with a note on whatever those have to leave out.

    Args:
        notes: What was read and dropped.
        ids: Those of the training rows, under the name of their column.
    """
    noted = list(findings)
    for at, found in enumerate(findings):
        if found.training is not None:  # Folds have no one ranking.
            name = "associations.rnk" if found.cause is None else f"cause_{at + 1}_associations.rnk"
            gaps = _write_ranking(found.result, folder / name)
            noted[at] = replace(found, notes=(*found.notes, *gaps))
    for name, table in tables_of(model, noted, ids).items():
        write_csv(table, folder / f"{name}.csv")
    write_json(run_summary(model, noted, notes), folder / "summary.json")
    text = full_text(model, noted, notes)
    (folder / "summary.txt").write_text(f"{text}\n", encoding="utf-8", errors="backslashreplace")
    return noted


def _write_ranking(result: PICResult, path: Path) -> list[Note]:
    """Write the features by their z, and say what the files of associations lack."""
    columns, gap = association_columns(result)
    notes = [] if gap is None else [gap]
    if not np.isnan(columns["z"]).all():
        try:
            write_ranked_list(result.names, columns["z"], path)
        except InputError as error:
            notes.append(note_of(error).after(f"There is no {path.name}. "))
    return notes
