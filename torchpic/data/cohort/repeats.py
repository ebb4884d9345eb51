"""Several rows or samples of one patient, which are never independent subjects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchpic.data.cells import Mask, Positions, Texts, mapped
from torchpic.data.guards.hidden_repeats import if_strangers
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.messages import InputError, counted, listed, option


def group_by_patient(labels: Sequence[Texts], within: Texts | None) -> Positions:
    """Number the patients in order of appearance. Rows that share any label are one patient.

    Args:
        labels: Each row's id, its patient and so on; an empty label joins nothing.
        within: Each row's cohort, where cohorts number their patients separately.
    """
    size = len(labels[0])
    groups = np.arange(size)
    keys = []
    for label in labels:
        codes = pd.factorize(label if within is None else within + "\t" + label)[0]
        keys.append(np.where(label == "", size + np.arange(size), codes))
    while True:
        before = groups
        for key in keys:
            least = np.full(2 * size, size)
            np.minimum.at(least, key, groups)
            groups = least[key]
        if (groups == before).all():
            return np.asarray(pd.factorize(groups)[0])


def found_subjects(
    called: Texts, patients: Texts, copies: Texts, within: Texts | None, notes: Notes
) -> Texts | None:
    """Return each row's subject, if some rows are copies or their patients differ only in case.

    Args:
        copies: A label that each set of copies shares, and nothing for the other rows.
        within: As for ``group_by_patient``.
    """
    groups = group_by_patient([mapped(str.casefold, patients), copies], within)
    _, first, sizes = np.unique(groups, return_index=True, return_counts=True)
    if not len(shared := np.flatnonzero(sizes > 1)):
        return None
    rows = groups == shared[0]
    sign = "the same outcome and features" if all(copies[rows]) else "ids that differ only in case"
    message = (
        f"Found {counted(len(shared), 'set')} of rows that seem to be one subject's, such as "
        f"{listed(list(called[rows]), 4)}, with {sign}. Each set counts as one subject. "
        f"{if_strangers()}"
    )
    notes.add("grouped_rows", message, sets=len(shared), ids=called[sizes[groups] > 1].tolist())
    return called[first[groups]]


def settle_repeats(
    groups: Positions,
    patients: Texts,
    samples: Texts,
    outcomes: Mapping[str, NDArray[Any]],
    how: str,
    notes: Notes,
    where: str = "",
    or_else: str = "",
) -> Positions:
    """Refuse repeats unless told what to do with them, and return each patient's first row.

    Args:
        groups: Each row's patient, numbered in order of appearance.
        patients: What to call each row's patient.
        samples: What to call each row.
        outcomes: What must agree between the rows of a patient, by name.
        where: Names the file, if there are several.
        or_else: Further remedies for the refusal.
    """
    _, first, sizes = np.unique(groups, return_index=True, return_counts=True)
    repeated = first[sizes > 1]
    if not len(repeated):
        return first
    example = list(samples[groups == groups[repeated[0]]])
    found = (
        f"{counted(len(repeated), 'patient')} {'has' if len(repeated) == 1 else 'have'} several "
        f"rows or samples{where} ({patients[repeated[0]]!r} has {listed(example, 4)})"
    )
    if how == "refuse":
        message = (
            f"{found}, which are not independent. Set {option('data.repeated')} to first or mean, "
            f"or choose among them with {option('data.keep_samples')}.{or_else}"
        )
        raise InputError("repeated_patients", message, patients=len(repeated), ids=[*samples])
    for name, values in outcomes.items():
        leading = values[first[groups]]
        differs = (values != leading) & ~(pd.isna(values) & pd.isna(leading))
        if differs.any():
            who = list(dict.fromkeys(patients[differs]))
            problem = f"The rows of {listed(who, 5)} disagree on {name}"
            if how == "mean":
                message = f"{problem}, so they cannot be averaged. Correct them."
                raise InputError("repeats_disagree", message, ids=who)
            notes.warn("repeats_disagree", f"{problem}; the first row of each was used.", ids=who)
    extra = counted(len(groups) - len(first), "more row")
    done = f"Kept the first of each, and dropped {extra}" if how == "first" else "Took their mean"
    notes.add("settled_repeats", f"{found}. {done}.", patients=len(repeated), how=how)
    return first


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


def averaged(features: pd.DataFrame, groups: Positions, notes: Notes) -> pd.DataFrame:
    """Average each patient's rows. A category on which they disagree becomes missing."""
    numeric = features.select_dtypes("float").groupby(groups).mean()
    coded = {}
    for name in features.columns.difference(numeric.columns):
        codes = features[name].cat.codes.astype(float).replace(-1, np.nan).groupby(groups)
        least, most = codes.min(), codes.max()
        if disagreeing := int((least < most).sum()):
            message = (
                f"{name!r} differs between the rows of {counted(disagreeing, 'patient')}, for "
                "whom it is now missing."
            )
            notes.add("category_disagrees", message, column=name, patients=disagreeing)
        agreed = least.where(least == most, -1).to_numpy().astype(np.intp)
        coded[name] = pd.Categorical.from_codes(agreed, features[name].cat.categories)
    merged = pd.concat([numeric, pd.DataFrame(coded, index=numeric.index)], axis=1)
    return merged[features.columns].reset_index(drop=True)
