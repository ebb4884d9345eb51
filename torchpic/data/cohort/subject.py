"""The column that says which rows belong together, all of which are then kept."""

import numpy as np
import pandas as pd

from torchpic.data.cells import Mask, Positions, Texts
from torchpic.data.io.table import Table
from torchpic.messages import InputError, listed, option


def read_subject(table: Table, position: int, is_used: Mask) -> Texts:
    """Return each row's subject, and refuse a row in use that has none."""
    subject = table.text(position)
    if len(blank := np.flatnonzero(is_used & (subject == ""))):
        others = f", nor have {len(blank) - 1:,} more" * (len(blank) > 1)
        what = f", so that row has no subject{others}. Fill it in, or remove the row."
        raise table.refusal("missing_subject", blank[0], position, what)
    return subject


def check_patients_whole(groups: Positions, patients: Texts, subject: Texts) -> None:
    """Refuse a patient whose rows lie in two subjects, which are then not independent."""
    first = np.unique(groups, return_index=True)[1][groups]
    if len(apart := np.flatnonzero(subject != subject[first])):
        row = apart[0]
        raise InputError(
            "patient_in_two_subjects",
            f"The rows of {patients[row]!r} belong to the subjects {subject[first[row]]!r} and "
            f"{subject[row]!r}, which are therefore not independent. Name a column in "
            f"{option('data.subject')} that keeps each patient's rows together. If they are "
            f"different patients, name their ids in {option('data.id')} and "
            f"{option('data.patient')}.",
            ids=list(dict.fromkeys(patients[apart])),
        )


def check_pairing(rows: Positions, samples: Positions, ids: Texts) -> None:
    """Refuse to pair each of an id's several rows with each of its several samples."""
    is_crossed = pd.Index(rows).duplicated(keep=False) & pd.Index(samples).duplicated(keep=False)
    if crossed := list(dict.fromkeys(ids[rows[is_crossed]])):
        raise InputError(
            "unclear_join",
            f"{listed(crossed, 3)} must have either one row or one sample: with several of each, "
            "nothing says which go together. Give each row the id of its sample, in "
            f"{option('data.id')}, or choose samples with {option('data.keep_samples')}.",
            ids=crossed,
        )
