"""A study's patient and sample tables, made into one table with a row a patient."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from torchpic.data.cells import Mask, Positions, Texts
from torchpic.data.cohort.join import check_one_patient_each
from torchpic.data.cohort.samples import EVERY_SAMPLE, all_fitting, choose, fitting
from torchpic.data.cohort.tables import of_columns, with_gaps, zero_matrix
from torchpic.data.guards.ids import id_candidates, tcga_parts, tcga_patient
from torchpic.data.io.table import Table
from torchpic.data.matching import match_ids, match_samples, merged_depths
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
        patients: The ids in the patient table.
        options: The options that say which samples may be used.
    """

    table: Table
    ids: Texts
    owners: Texts
    tissues: Positions
    is_eligible: Mask
    patients: Texts
    options: FileOptions

    def __len__(self) -> int:
        if self.table.matrix_start is None:
            return len(self.table)
        return len(set(merged_depths(self.ids, by_sample=True)))

    def including(self, ids: Iterable[str]) -> "Samples":
        """Add the ids of a data file that are not listed here, but that tell their patient."""
        listed_ids = set(self.ids)
        new = np.array([name for name in dict.fromkeys(ids) if name not in listed_ids], object)
        known = np.concatenate([self.owners, self.patients])
        owners = match_samples(new, known).take(known)
        is_patient = np.array([len(tcga_parts(name)) < 2 for name in new], dtype=bool)
        is_new = match_ids(new, self.ids).positions < 0
        is_new &= (owners != "") & (is_patient | (match_samples(new, self.ids).positions < 0))
        new, owners, is_patient = new[is_new], owners[is_new], is_patient[is_new]
        # An id that stops at the patient stands for that patient's best sample.
        best = pd.Series(self.tissues).groupby(self.owners).min().reindex(owners)
        is_alias = is_patient & (best < NORMAL).to_numpy()
        tissues = np.where(is_alias, best.fillna(0).to_numpy(np.intp), _tissues([], new))
        if self.options.keep_samples is None:
            is_eligible = tissues <= self.tissues[self.is_eligible].max(initial=UNSTATED)
            is_eligible |= (tissues == OTHER) & (self.options.tumors == "any")
        else:
            fits = np.any([np.zeros(len(new)), *fitting(self.options, new).values()], axis=0)
            is_eligible = fits & ((tissues < NORMAL) | (EVERY_SAMPLE in self.options.keep_samples))
        is_eligible = np.where(
            is_alias, pd.Index(owners).isin(self.owners[self.is_eligible]), is_eligible
        )
        return replace(
            self,
            ids=np.concatenate([self.ids, new]),
            owners=np.concatenate([self.owners, owners]),
            tissues=np.concatenate([self.tissues, tissues]),
            is_eligible=np.concatenate([self.is_eligible, is_eligible]),
        )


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
    known = ids[:0] if patients is None else patients.text(id_column(patients, PATIENT_ID))
    if patients is not None:
        match = match_samples(owners, known)
        if len(ids) and not match.matched:
            message = (
                f"No patient of {table.source} ({listed(list(owners), 2)}) is in "
                f"{patients.source} ({listed(list(known), 2)}). They must share {PATIENT_ID!r}."
            )
            raise InputError("no_id_matches", message)
        owners = np.where(match.positions >= 0, match.take(known), owners)
    if at is not None:
        check_one_patient_each(table, ids, owners, at)
    columns = (table.index.find(name) for name in _TYPE_COLUMNS)
    tissues = _tissues([table.text(at) for at in columns if at is not None], ids)
    is_eligible = tissues <= (UNSTATED if options.tumors == "primary" else OTHER)
    if options.keep_samples is not None:
        fits = {p: _at_any_depth(ids, found) for p, found in all_fitting(options, ids).items()}
        is_eligible = choose(ids, tissues == NORMAL, fits, "sample", notes)
    elif not is_eligible.any() and len(ids):
        is_eligible = tissues <= OTHER
        notes.add("no_primary_tumors", f"{table.source} has no primary tumour, so any is taken.")
    # A sample that is listed twice is one sample.
    is_listed = ~pd.Index(ids).duplicated() & (ids != "") & (owners != "")
    return Samples(table, ids, owners, tissues, is_eligible & is_listed, known, options)


def _at_any_depth(ids: Texts, is_chosen: Mask) -> Mask:
    """Also flag the barcodes that start a chosen one, or go on from a chosen sample's."""
    chosen = {tcga_parts(name) for name in ids[is_chosen]}
    starts = {parts[:depth] for parts in chosen for depth in range(1, len(parts) + 1)}
    is_related = [
        parts in starts or any(parts[:depth] in chosen for depth in range(2, len(parts)))
        for parts in map(tcga_parts, ids)
    ]
    return np.asarray(is_chosen | is_related)


def _tissues(columns: Sequence[Texts], ids: Texts) -> Positions:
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


def rank_samples(samples: Samples, coverage: Collection[Mask]) -> dict[str, list[int]]:
    """Return each patient's samples in order: primary tumours, the most data types, the first id.

    Each data type is taken from the first of them that has it.
    """
    counts = np.sum([*coverage, np.zeros(len(samples.ids))], axis=0)

    def rank(row: int) -> tuple[bool, int, float, str]:
        return not counts[row], samples.tissues[row], -counts[row], samples.ids[row]

    ranked: dict[str, list[int]] = {}
    for row in sorted(np.flatnonzero(samples.is_eligible).tolist(), key=rank):
        ranked.setdefault(samples.owners[row], []).append(row)
    return ranked


def note_samples(
    samples: Samples, ranked: Mapping[str, list[int]], coverage: Collection[Mask], notes: Notes
) -> None:
    """Say which samples stand for their patients, and why the others do not."""
    is_used, mixed = np.zeros(len(samples.ids), dtype=bool), 0
    for patient, rows in ranked.items():
        firsts = (next((row for row in rows if has[row]), rows[0]) for has in coverage)
        used = {rows[0], *firsts}
        # An id that stops at the patient, or another aliquot, is not another sample.
        names = {tcga_parts(name)[:2] or name for name in samples.ids[[*used]]}
        names -= {patient, tcga_parts(patient)[:1]}
        is_used[[*used, *_listed(samples, rows)[:1]]] = True
        mixed += len(names) > 1
    is_primary = bool((samples.tissues[is_used] <= UNSTATED).all())
    message = (
        f"Took one {'primary tumour' if is_primary else 'sample'} for each of "
        f"{counted(len(ranked), 'patient')}, of {counted(len(samples), 'sample')}."
    )
    if mixed:
        message += f" For {mixed:,}, a data type that it lacks is from another of their samples."
    ids = {patient: samples.ids[rows[0]] for patient, rows in ranked.items()}
    notes.add("chosen_samples", message, samples=ids)
    is_barred = ~samples.is_eligible
    is_alias = (samples.ids == samples.owners) & pd.Index(samples.owners).duplicated(keep=False)
    for reason, is_dropped, why in [
        ("normal_tissue", is_barred & (samples.tissues == NORMAL), "of normal tissue"),
        ("not_primary", is_barred & (samples.tissues == OTHER), "from no primary tumour"),
        ("second_sample", ~is_barred & ~is_used, "whose patient has another"),
    ]:
        # With keep_samples, choosing the samples has said why the others are out.
        if reason == "second_sample" or samples.options.keep_samples is None:
            notes.dropped(reason, samples.ids[is_dropped & ~is_alias], "sample", why)


def _listed(samples: Samples, rows: Iterable[int]) -> list[int]:
    """Return those of some samples that have a row in the sample table."""
    return [row for row in rows if row < len(samples.table)]


def note_other_tumors(samples: Samples, chosen: Collection[str], notes: Notes) -> None:
    """Offer the patients whose only tumours are not primary."""
    if others := set(samples.owners[samples.tissues == OTHER]).difference(chosen):
        message = (
            f"For {counted(len(others), 'patient')} the only tumours are metastases, recurrences "
            f"or the like. {option('data.tumors', 'any')} keeps them."
        )
        report = notes.warn if 4 * len(others) > len(chosen) else notes.add
        report("other_tumors", message, patients=len(others))


def one_table(patients: Table | None, samples: Samples, ranked: Mapping[str, list[int]]) -> Table:
    """Return each patient's id, own columns, and the columns of the first listed sample."""
    chosen = {patient: row for patient in ranked for row in _listed(samples, ranked[patient])[:1]}
    known = [] if patients is None else patients.text(id_column(patients, PATIENT_ID)).tolist()
    listed_before = {*known, ""}
    ids = known + [owner for owner in dict.fromkeys(samples.owners) if owner not in listed_before]
    table = zero_matrix("", ids, [PATIENT_ID])
    if patients is None:
        # The outcomes are in the sample table, where any sample tells them.
        owners = samples.owners[: len(samples.table)]
        chosen = {owner: row for row, owner in reversed([*enumerate(owners)])} | chosen
    else:
        rows = np.arange(len(ids))
        padded = with_gaps(patients, np.where(rows < len(known), rows, -1))
        if len(ids) > len(known):
            padded.source = f"{patients.source} and {samples.table.source}"
        table = _beside(table, padded, id_column(patients, PATIENT_ID), like=padded)
    of_samples = with_gaps(samples.table, np.array([chosen.get(patient, -1) for patient in ids]))
    like = of_samples if patients is None else table
    return _beside(table, of_samples, id_column(samples.table, SAMPLE_ID), like=like)


def _beside(left: Table, right: Table, without: int, *, like: Table) -> Table:
    """Add the columns that are new, but for one."""
    new = [at for at, name in enumerate(right.names) if at != without and name not in left.names]
    return of_columns(like, [*product([left], range(len(left.names))), *product([right], new)])
