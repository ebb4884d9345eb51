"""A study's patient and sample tables, made into one table with a row a patient."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from torchpic.data.cells import Mask, Positions, Texts
from torchpic.data.cohort.join import check_one_patient_each
from torchpic.data.cohort.samples import all_fitting, choose
from torchpic.data.cohort.tables import of_columns, with_gaps, zero_matrix
from torchpic.data.guards.ids import id_candidates, tcga_parts, tcga_patient
from torchpic.data.io.table import Table
from torchpic.data.matching import match_ids
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions
from torchpic.data.study.catalog import PATIENTS, SAMPLES
from torchpic.messages import InputError, counted, listed, option

PATIENT_ID, SAMPLE_ID = "PATIENT_ID", "SAMPLE_ID"
# In the order of preference. Samples of no stated type count as primary.
PRIMARY, UNSTATED, OTHER, NORMAL = range(4)

_TYPE_COLUMNS = ("SAMPLE_TYPE", "TUMOR_TYPE", "SAMPLE_CLASS", "TISSUE_TYPE")
_TYPE_WORDS = {
    # Normal-like is a subtype of breast cancer.
    NORMAL: re.compile(r"(?<!ab)normal(?!.?like)|germline|control|non.?tumou?r", re.IGNORECASE),
    OTHER: re.compile(
        r"(?<!non)(?<!non[-_ ])(?:metasta|recur|relaps|progress)|\bmets?\b|additional|xenograft"
        r"|pdx|cell.?line|organoid|c[ft]dna",
        re.IGNORECASE,
    ),
    PRIMARY: re.compile(r"primary|diagnos", re.IGNORECASE),
}
_PRIMARY_CODES = ("01", "03", "09")


@dataclass
class Samples:
    """A study's samples.

    Attributes:
        table: The sample table or, if the study has none, the ids in its matrices.
        ids: Each sample's id.
        owners: Each sample's patient.
        is_eligible: Whether it may stand for its patient.
        tissues: Whether it is primary, other or normal.
    """

    table: Table
    ids: Texts
    owners: Texts
    tissues: Positions
    is_eligible: Mask


def id_column(table: Table, name: str) -> int:
    """Return the column of patients or of samples, which some older studies call otherwise."""
    at = table.index.find(name)
    if at is None and not (others := id_candidates(table)):
        message = f"{table.source} has no column {name!r}; it has {listed(table.names, 12)}."
        raise InputError("no_id_column", message)
    return others[0] if at is None else at


def supplement(tables: dict[str, Table], more: Table, notes: Notes) -> None:
    """Add the new columns of a supplementary table to the table of samples, or of patients."""
    key = SAMPLE_ID if SAMPLES in tables and more.index.find(SAMPLE_ID) is not None else PATIENT_ID
    role = SAMPLES if key == SAMPLE_ID or PATIENTS not in tables else PATIENTS
    table, at = tables[role], id_column(more, key)
    ids = more.text(at)
    rows = match_ids(table.text(id_column(table, key)), ids).positions
    if len(set(ids) - {""}) < (ids != "").sum():
        raise InputError("repeated_ids", f"{more.source} has several rows for one {key!r}.")
    if (rows < 0).all():
        raise InputError("no_id_matches", f"No {key!r} of {more.source} is in {table.source}.")
    tables[role] = _beside(table, with_gaps(more, rows), at, like=table)
    added = tables[role].names[len(table.names) :]
    message = f"From {more.source}, took {listed(added) or 'nothing new'}."
    notes.add("supplement", message, columns=added)


def read_samples(
    table: Table, patients: Table | None, options: FileOptions, notes: Notes
) -> Samples:
    """Find each sample's patient and tissue, and whether the options allow it."""
    ids, at = table.text(id_column(table, SAMPLE_ID)), table.index.find(PATIENT_ID)
    owners = np.array([*map(tcga_patient, ids)], dtype=object) if at is None else table.text(at)
    if patients is not None:
        known = patients.text(id_column(patients, PATIENT_ID))
        match = match_ids(owners, known)
        if len(ids) and not match.matched:
            message = (
                f"No patient of {table.source} ({listed(list(owners), 2)}) is in "
                f"{patients.source} ({listed(list(known), 2)}). They must share {PATIENT_ID!r}."
            )
            raise InputError("no_id_matches", message)
        owners = np.where(match.positions >= 0, match.take(known), owners)
    if at is not None:
        check_one_patient_each(table, ids, owners, at)
    tissues = _tissues(table, ids)
    is_eligible = tissues <= (UNSTATED if options.tumors == "primary" else OTHER)
    if options.keep_samples is not None:
        is_eligible = choose(ids, tissues == NORMAL, all_fitting(options, ids), "sample", notes)
    elif not is_eligible.any() and len(ids):
        is_eligible = tissues <= OTHER
        notes.add("no_primary_tumors", f"{table.source} has no primary tumour, so any is taken.")
    # A sample that is listed twice is one sample.
    is_listed = ~pd.Index(ids).duplicated() & (ids != "") & (owners != "")
    return Samples(table, ids, owners, tissues, is_eligible & is_listed)


def _tissues(table: Table, ids: Texts) -> Positions:
    columns = [table.text(at) for n in _TYPE_COLUMNS if (at := table.index.find(n)) is not None]
    tissues = np.full(len(ids), UNSTATED)
    for row, sample in enumerate(ids):
        words = " ".join(column[row] for column in columns)
        said = [tissue for tissue, pattern in _TYPE_WORDS.items() if pattern.search(words)][:1]
        # Some studies call every sample primary, whatever its barcode says.
        if code := tcga_parts(sample)[1:2]:
            is_normal = code[0].startswith("1")
            said.append(NORMAL if is_normal else PRIMARY if code[0] in _PRIMARY_CODES else OTHER)
        tissues[row] = max(said, default=UNSTATED)
    return tissues


def choose_samples(samples: Samples, coverage: Collection[Mask]) -> dict[str, int]:
    """Return each patient's sample: a primary tumour, with the most data types, first by its id."""
    counts = np.sum([*coverage, np.zeros(len(samples.ids))], axis=0)

    def rank(row: int) -> tuple[bool, int, float, str]:
        return not counts[row], samples.tissues[row], -counts[row], samples.ids[row]

    chosen: dict[str, int] = {}
    for row in sorted(np.flatnonzero(samples.is_eligible).tolist(), key=rank):
        chosen.setdefault(samples.owners[row], row)
    return chosen


def note_samples(samples: Samples, chosen: dict[str, int], notes: Notes) -> None:
    """Say which samples stand for their patients, and why the others do not."""
    is_chosen = np.isin(np.arange(len(samples.ids)), list(chosen.values()))
    is_primary = bool((samples.tissues[is_chosen] <= UNSTATED).all())
    message = (
        f"Took one {'primary tumour' if is_primary else 'sample'} for each of "
        f"{counted(len(chosen), 'patient')}, of {counted(len(samples.ids), 'sample')}."
    )
    ids = {patient: samples.ids[row] for patient, row in chosen.items()}
    notes.add("chosen_samples", message, samples=ids)
    is_barred = ~samples.is_eligible
    for reason, is_dropped, why in [
        ("normal_tissue", is_barred & (samples.tissues == NORMAL), "of normal tissue"),
        ("not_primary", is_barred & (samples.tissues == OTHER), "from no primary tumour"),
        ("second_sample", ~is_barred & ~is_chosen, "whose patient has another"),
    ]:
        notes.dropped(reason, samples.ids[is_dropped], "sample", why)


def note_other_tumors(samples: Samples, chosen: Collection[str], notes: Notes) -> None:
    """Offer the patients whose only tumours are not primary."""
    if others := set(samples.owners[samples.tissues == OTHER]).difference(chosen):
        message = (
            f"For {counted(len(others), 'patient')} the only tumours are metastases, recurrences "
            f"or the like. {option('data.tumors', 'any')} keeps them."
        )
        report = notes.warn if 4 * len(others) > len(chosen) else notes.add
        report("other_tumors", message, patients=len(others))


def one_table(patients: Table | None, samples: Samples, chosen: dict[str, int]) -> Table:
    """Return each patient's id, own columns, and the columns of the chosen sample."""
    known = [] if patients is None else patients.text(id_column(patients, PATIENT_ID)).tolist()
    listed_before = {*known, ""}
    ids = known + [owner for owner in dict.fromkeys(samples.owners) if owner not in listed_before]
    table = zero_matrix("", ids, [PATIENT_ID])
    if patients is None:
        # The outcomes are in the sample table, where any sample tells them.
        chosen = {owner: row for row, owner in reversed([*enumerate(samples.owners)])} | chosen
    else:
        rows = np.arange(len(ids))
        padded = with_gaps(patients, np.where(rows < len(known), rows, -1))
        table = _beside(table, padded, id_column(patients, PATIENT_ID), like=padded)
    of_samples = with_gaps(samples.table, np.array([chosen.get(patient, -1) for patient in ids]))
    like = of_samples if patients is None else table
    return _beside(table, of_samples, id_column(samples.table, SAMPLE_ID), like=like)


def _beside(left: Table, right: Table, without: int, *, like: Table) -> Table:
    """Add the columns that are new, but for one."""
    new = [at for at, name in enumerate(right.names) if at != without and name not in left.names]
    return of_columns(like, [*product([left], range(len(left.names))), *product([right], new)])
