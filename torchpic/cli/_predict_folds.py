"""What ``torchpic predict`` does with the folds of a cross-fitting."""

from typing import Any

import numpy as np
import pandas as pd

from torchpic import __version__
from torchpic.cli._predict_assessment import not_assessed, outcomes_in
from torchpic.data import Subjects
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.deep.ensemble import Ensemble
from torchpic.deep.out_of_fold import concordance_summary
from torchpic.messages import InputError, Note, refusal
from torchpic.metrics.scores import NO_PAIRS
from torchpic.results.paths import Paths

_SEEN = Note(
    "assessed_on_fitted",
    "These seem to include subjects that were cross-fitted, whom most of the models have "
    "seen. Their honest risks are in out_of_fold.csv; leave them out to assess the others.",
)


def predictions(
    folds: Ensemble, x: Any, subjects: Subjects, times: dict[str, float], paths: Paths | None
) -> pd.DataFrame:
    """Return a row a subject, from the mean of the folds' predictors."""
    along = {} if paths is None else {"entry": paths.start, "subject": paths.owner}
    table = folds.prediction_table(x, list(times), subjects.strata, **along)
    table.insert(0, subjects.id_column or "id", subjects.ids, allow_duplicates=True)
    return table


def assessment(
    folds: Ensemble,
    risk: Any,
    subjects: Subjects,
    table: Table | None,
    usual: dict[str, Any],
    given: dict[str, Any],
) -> tuple[dict[str, Any] | None, list[Note]]:
    """Return the C-index of these risks, if the table has outcomes, and the notes on that."""
    read = Notes()
    try:
        if (known := outcomes_in(subjects, table, usual, given, read)) is None:
            return None, []
        rows, outcomes, _ = known
        if folds._findings.seem_to_include(outcomes):
            raise refusal(_SEEN)
        numbers = concordance_summary(np.asarray(risk)[rows], outcomes)
        if np.isnan(numbers["c_index"]):
            raise refusal(NO_PAIRS)
    except InputError as error:
        return None, not_assessed(error, is_asked_for=bool(given))
    notes = list(read.finish())
    return {"version": 1, "torchpic": __version__, **numbers, "notes": notes}, notes
