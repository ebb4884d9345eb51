"""Joining a features file to the main table by id."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchpic.data.cohort.orient import label_columns, transposed
from torchpic.data.guards.ids import (
    Match,
    id_candidates,
    is_row_number,
    match_ids,
    patient_column,
    tcga_patient,
)
from torchpic.data.io.cells import Positions, Texts, counted
from torchpic.data.io.formats import open_table
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions
from torchpic.messages import listed

_ROW_NUMBER_NAMES = ("", "unnamed: 0", "index", "x", "v1", "row", "...1")
_SAMPLES_HEADER = ("PATIENT_ID", "SAMPLE_ID")


@dataclass
class Joined:
    """A features file with one row a sample, and each sample's place in the main table.

    Attributes:
        features: The features file.
        samples: Each sample's id.
        owners: Each sample's first row in the main table, or -1.
        main_id: The main table's column of ids, if it has one.
        features_id: The features file's column of ids, if it has one.
    """

    features: Table
    samples: Texts
    owners: Positions
    main_id: int | None
    features_id: int | None


class _Way(NamedTuple):
    """One way to join: a column of the main table against a column, or the header, of the other."""

    main_id: int
    features_id: int | None
    match: Match
    route: str


def read_samples(options: FileOptions, notes: Notes) -> Table | None:
    """Open the sample-to-patient file, if there is one."""
    if options.samples_path is None:
        return None
    table = open_table(options.samples_path, "samples", options, _SAMPLES_HEADER)
    if len(table.names) < 2:
        raise ValueError(
            f"--data.samples_path needs a column of samples and one of patients, but "
            f"{table.source} has only {listed(table.names)}."
        )
    notes.add(*table.notes)
    return table


def _link_columns(links: Table) -> list[int]:
    return list(range(len(links.names))) if len(links.names) <= 4 else id_candidates(links)


def _linked(ids: Texts, links: Table, sample_at: int, patient_at: int) -> tuple[Texts, Match]:
    """Return each id's patient, which is empty if the file does not list it."""
    samples, patients = links.text(sample_at), links.text(patient_at)
    match = match_ids(ids, samples)
    return np.where(match.positions >= 0, patients[match.positions], ""), match


def _check_one_patient_each(links: Table, sample_at: int, patient_at: int) -> None:
    patient_of: dict[str, str] = {}
    pairs = zip(links.text(sample_at), links.text(patient_at), strict=True)
    for row, (sample, patient) in enumerate(pairs):
        if sample and patient_of.setdefault(sample, patient) != patient:
            raise ValueError(
                f"{links.place(row, sample_at)} gives sample {sample!r} to {patient!r}, but an "
                f"earlier row gives it to {patient_of[sample]!r}. Correct one of them."
            )


def linked_patients(ids: Texts, links: Table) -> Texts | None:
    """Return each id's patient, if these ids are the samples of the sample-to-patient file."""
    columns = _link_columns(links)
    named = patient_column(links)
    counts = {at: match_ids(ids, links.text(at)).matched for at in columns}
    if not any(counts.values()):
        raise ValueError(
            f"No column of {links.source} holds ids such as {listed(list(ids), 2)}. Check "
            "--data.samples_path and --data.id."
        )
    own = max(counts, key=lambda at: (counts[at], at == named))
    patient_at = min(columns, key=lambda at: len(set(links.text(at)))) if named is None else named
    if own == patient_at or (named is None and len(columns) > 2):
        return None
    _check_one_patient_each(links, own, patient_at)
    return _linked(ids, links, own, patient_at)[0]


def join_features(
    main: Table, main_id: int | None, links: Table | None, options: FileOptions, notes: Notes
) -> Joined:
    """Open the features file, find which way round it is, and match its samples to subjects."""
    assert options.features_path is not None
    main_ids = _usable(main, id_candidates(main)) if main_id is None else [main_id]
    expected = [main.names[at] for at in main_ids if main.names[at]]
    table = open_table(options.features_path, "features", options, expected)
    notes.add(*table.notes)
    chosen = (
        None if options.features_id is None else table.column(options.features_id, "features_id")
    )
    columns = _usable(table, id_candidates(table)) if chosen is None else [chosen]
    if table.matrix_start is not None and not columns:
        return _by_position(main, main_ids[0] if main_ids else None, table, notes)
    if chosen is None:
        same_name = (table.index.find(name) for name in expected)
        columns = list(dict.fromkeys([at for at in same_name if at is not None] + columns))
    sides: list[int | None] = [*columns]
    if table.matrix_start is None and options.features_in != "columns":
        sides = [None] if options.features_in == "rows" else [*sides, None]
    ids_of = {at: _ids(table, at) for at in sides}
    ways = [
        _Way(at, side, *_match(ids, main.text(at), links))
        for at in main_ids
        for side, ids in ids_of.items()
    ]
    way = _best(ways, main, main_ids, table, ids_of)
    owners, features_id = way.match.positions, way.features_id
    layout = "one row a sample"
    if features_id is None:
        matched = np.flatnonzero(owners >= 0).tolist()
        table = transposed(table, chosen, notes, samples=matched)
        owners, features_id, layout = owners[table.rows - 1], 0, "features in rows"
    loosened = "".join(f"; {count:,} by {how}" for how, count in way.match.loosened.items())
    notes.add(
        f"Matched {way.match.matched:,} of {counted(len(table), 'sample')} of {table.source} "
        f"({layout}) to the ids in {_called(main, way.main_id)}{way.route}{loosened}."
    )
    return Joined(table, table.verbatim(features_id), owners, way.main_id, features_id)


def _usable(table: Table, candidates: list[int]) -> list[int]:
    """Drop row numbers, which agree between any two files, even once rows have been filtered."""
    nameless = [at for at in candidates if table.names[at].lower() in _ROW_NUMBER_NAMES]
    has_other = len(nameless) < len(candidates)
    numbers = [
        at for at in nameless if is_row_number(table, at) or (has_other and not table.is_wordy(at))
    ]
    return [at for at in candidates if at not in numbers]


def _ids(table: Table, position: int | None) -> Texts:
    if position is None:
        header = np.array(table.names, dtype=object)
        header[label_columns(table)[:1]] = ""
        return header
    return table.text(position)


def _called(table: Table, position: int) -> str:
    return repr(table.names[position]) if table.names[position] else "the row names"


def _match(samples: Texts, subjects: Texts, links: Table | None) -> tuple[Match, str]:
    """Match samples to subjects: through the sample-to-patient file, directly, or by barcode."""
    best, route = match_ids(samples, subjects), ""
    if links is None:
        if not best.matched and any(tcga_patient(text) != text for text in samples[:100]):
            for length, how in ((15, "sample"), (12, "patient")):
                short = [text[:length] if tcga_patient(text) != text else "" for text in samples]
                if (found := match_ids(short, subjects)).matched:
                    return found, f", by the {how} part of their TCGA barcodes"
        return best, route
    columns = _link_columns(links)
    counts = {at: match_ids(samples, links.text(at)).matched for at in columns}
    for sample_at in [at for at in columns if counts[at] == max(counts.values()) > 0]:
        for patient_at in [at for at in columns if at != sample_at]:
            patients, first = _linked(samples, links, sample_at, patient_at)
            second = match_ids(patients, subjects)
            if second.matched > best.matched:
                _check_one_patient_each(links, sample_at, patient_at)
                best = Match(second.positions, first.loosened | second.loosened)
                route = f", through {links.source}"
    return best, route


def _best(
    ways: list[_Way],
    main: Table,
    main_ids: list[int],
    table: Table,
    ids_of: dict[int | None, Texts],
) -> _Way:
    if not main_ids:
        raise ValueError(
            f"{main.source} has no evident column of ids to join {table.source} by. Name it in "
            f"--data.id; its columns are {listed(main.names, 12)}."
        )

    def subjects(way: _Way) -> int:
        return len(set(way.match.positions.tolist()) - {-1})

    most = max(map(subjects, ways), default=0)
    if not most:
        seen = "; ".join(
            f"{'its header' if at is None else _called(table, at)} has "
            f"{listed([text for text in ids if text][-2:])}"
            for at, ids in list(ids_of.items())[-3:]
        )
        raise ValueError(
            f"No id in {table.source} matches {_called(main, main_ids[0])} of {main.source}, "
            f"which has {listed(list(main.text(main_ids[0])[:2]))}; {seen or 'it has no ids'}. "
            "Set --data.id and --data.features_id, or give each sample's patient in "
            "--data.samples_path."
        )
    best, *rivals = [way for way in ways if subjects(way) == most]
    # Numbered samples and numbered genes overlap by chance, so a near tie settles nothing.
    if any(
        (way.features_id is None) != (best.features_id is None) and 2 * subjects(way) > most
        for way in ways
    ):
        raise ValueError(
            f"Both the rows and the columns of {table.source} match the subjects' ids. Set "
            "--data.features_in to rows or columns."
        )
    for rival in rivals:
        ours = main.text(best.main_id)
        if (ours[best.match.positions] != ours[rival.match.positions]).any():
            raise ValueError(
                f"{table.source} can be joined to {main.source} by more than one pair of id "
                "columns, and they disagree. Set --data.id and --data.features_id."
            )
    return best


def _by_position(main: Table, main_id: int | None, table: Table, notes: Notes) -> Joined:
    if len(table) != len(main):
        raise ValueError(
            f"{table.source} has no ids, so its rows must be those of {main.source} in order; but "
            f"it has {len(table):,} rows, against {len(main):,}. Save it as .npz with an array "
            "'ids', or set --data.features_in to rows if it is the other way round."
        )
    notes.add(f"{table.source} has no ids: its rows were taken in the order of {main.source}.")
    samples = np.array([f"row {row}" for row in table.rows], dtype=object)
    return Joined(table, samples, np.arange(len(main)), main_id, None)
