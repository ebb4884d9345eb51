"""Joining a features file to the main table by id."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from torchpic.data.cells import Mask, Positions, Texts
from torchpic.data.cohort.orient import label_columns, transposed
from torchpic.data.guards.ids import id_candidates, patient_column, tcga_parts, tcga_patient
from torchpic.data.io.names import words
from torchpic.data.io.numbers import is_number
from torchpic.data.io.table import Table
from torchpic.data.matching import BY_BARCODE, Match, match_ids, match_samples
from torchpic.data.matrix import Matrix
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions
from torchpic.messages import InputError, counted, listed, option

_LEAST_OVERLAP = 0.1
_ROW_NUMBER_NAMES = ("", "unnamed: 0", "index", "x", "v1", "row", "...1")


@dataclass
class Layer:
    """A file of features with one row a sample, matched to the main table.

    Attributes:
        id_at: The table's column of ids, if it has one.
        ids: Each sample's id.
        owners: Each sample's first row in the main table, or -1.
        main_id: The main table's column of ids, if it has one.
        kind: Its data type. A matrix that is the only file of features has none.
        names: The name in the cohort of each of the table's columns.
        matrix: The file's matrix, if that stays on disk. The table then has only annotations.
        samples: For each row of the main table, the samples that it uses: none, one or several.
    """

    table: Table
    id_at: int | None
    ids: Texts
    owners: Positions
    main_id: int | None
    kind: str | None = None
    names: list[str] = field(default_factory=list)
    samples: list[list[int]] = field(default_factory=list)
    matrix: Matrix | None = None

    def has_values(self) -> Mask:
        """Flag the samples for which the file holds anything."""
        table = self.table
        # A list of changes may have none of a model's genes, and still tells who was tested.
        if self.matrix is not None or table.matrix_start == len(table.names):
            return np.ones(len(table), dtype=bool)
        is_filled = ~np.isnan(table.values)
        if table.matrix_start is not None:
            return np.asarray(is_filled[:, table.matrix_start :].any(axis=1))
        is_filled[:, self.id_at] = False
        has_values = is_filled.any(axis=1)
        for position in set(table.texts) - {self.id_at}:
            has_values |= has_values.all() or table.text(position) != ""
        return np.asarray(has_values)

    def pairs(self, rows: Iterable[int]) -> tuple[Positions, Positions]:
        """Pair these rows of the main table, each given by its place, with their samples."""
        pairs = [(place, sample) for place, row in enumerate(rows) for sample in self.samples[row]]
        places, samples = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        return places, samples


def share_within_tumors(layers: Sequence[Layer], ids: Texts) -> None:
    """Give a row that lacks some data type another vial of its tumour, or its patient's data.

    Args:
        ids: The main table's. Only TCGA's barcodes tell which of its rows belong together.
    """
    measured = [row for row in range(len(ids)) if any(layer.samples[row] for layer in layers)]
    for layer in layers:
        held = {tcga_parts(layer.ids[found[0]])[:2]: found for found in layer.samples if found}
        for row in measured:
            if not layer.samples[row] and (parts := tcga_parts(ids[row])):
                layer.samples[row] = held.get(parts[:2]) or held.get(parts[:1], [])


class _Way(NamedTuple):
    """One way to join: a column of the main table against a column, or the header, of the other."""

    main_id: int
    features_id: int | None
    match: Match
    route: str


def _link_columns(links: Table) -> list[int]:
    return list(range(len(links.names))) if len(links.names) <= 4 else id_candidates(links)


def _unpooled(links: Table) -> Table:
    """Read the GDC's "A, A" as the case A, and give each sample of "A-1, A-2" a row of its own."""
    cells = {
        at: [list(dict.fromkeys(cell.split(", "))) for cell in texts]
        for at, texts in links.texts.items()
        if any(", " in cell for cell in texts) and "id" in words(links.names[at])
    }
    if not cells:
        return links
    sizes = np.max([[*map(len, column)] for column in cells.values()], axis=0)
    members = [(row, at) for row in np.flatnonzero(sizes > 1) for at in range(sizes[row])]
    table = links.take(np.array([*range(len(links)), *(row for row, _ in members)]))
    texts = {
        at: np.array(
            [*map(", ".join, column), *(column[row][k % len(column[row])] for row, k in members)],
            dtype=object,
        )
        for at, column in cells.items()
    }
    return replace(table, texts=table.texts | texts)


def check_one_patient_each(table: Table, samples: Texts, patients: Texts, patient_at: int) -> None:
    """Refuse a table that gives a sample to two patients."""
    patient_of: dict[str, str] = {}
    for row, (sample, patient) in enumerate(zip(samples, patients, strict=True)):
        if sample and patient_of.setdefault(sample, patient) != patient:
            what = (
                f", so gives sample {sample!r} to that patient, but an earlier row gives it to "
                f"{patient_of[sample]!r}. Correct one of them."
            )
            raise table.refusal("sample_of_two_patients", row, patient_at, what)


def linked_patients(ids: Texts, links: Table) -> Texts | None:
    """Return each id's patient, if these ids are the samples of the sample-to-patient file."""
    columns = _link_columns(links := _unpooled(links))
    named = patient_column(links)
    matches = {at: match_ids(ids, links.text(at)) for at in columns}
    sample_at = max(matches, key=lambda at: (matches[at].matched, at == named), default=None)
    if sample_at is None or not matches[sample_at].matched:
        raise InputError(
            "no_id_matches",
            f"No column of {links.source} holds ids such as {listed(list(ids), 2)}. Check "
            f"{option('data.samples_path')} and {option('data.id')}.",
        )
    patient_at = min(columns, key=lambda at: len(set(links.text(at)))) if named is None else named
    if sample_at == patient_at or (named is None and len(columns) > 2):
        return None
    check_one_patient_each(links, links.text(sample_at), links.text(patient_at), patient_at)
    return matches[sample_at].take(links.text(patient_at))


def id_names(main: Table, main_id: int | None) -> list[str]:
    """Return the names that the header of a features file may share with the main table."""
    return [main.names[at] for at in _id_columns(main, main_id) if main.names[at]]


def join_features(
    main: Table,
    main_id: int | None,
    table: Table,
    links: Table | None,
    options: FileOptions,
    notes: Notes,
) -> Layer:
    """Find which way round a features file is, and match its samples to subjects."""
    main_ids = _id_columns(main, main_id)
    notes.extend(table.notes)
    chosen = table.optional_column(options.features_id, "features_id")
    columns = _id_columns(table, chosen)
    if table.matrix_start is not None and not columns:
        columns = _numbered_like(main, main_ids, table)
        if not columns:
            return _by_position(main, main_ids[0] if main_ids else None, table, notes)
    if chosen is None:
        same_name = (table.index.find(name) for name in id_names(main, main_id))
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
        table = transposed(table, chosen, notes, samples=np.flatnonzero(owners >= 0).tolist())
        owners, features_id, layout = owners[table.rows - 1], 0, "features in rows"
    loosened = "".join(f"; {count:,} by {how}" for how, count in way.match.loosened.items())
    message = (
        f"Matched {way.match.matched:,} of {counted(len(table), 'sample')} of {table.source} "
        f"({layout}) to the ids in {_called(main, way.main_id)}{way.route}{loosened}."
    )
    notes.add("matched_samples", message, matched=way.match.matched)
    layer = Layer(table, features_id, table.verbatim(features_id), owners, way.main_id)
    _check_overlap(layer, main.text(way.main_id), options, notes)
    return layer


def _check_overlap(layer: Layer, ids: Texts, options: FileOptions, notes: Notes) -> None:
    """Warn if most ids of both files have no match, and refuse matches that may be by chance."""
    is_matched = layer.owners >= 0
    found, subjects = set(ids[layer.owners[is_matched]]), set(ids) - {""}
    share = max(is_matched.mean(), len(found) / len(subjects))
    if share >= 0.5:
        return
    alone = sorted(subjects - found)
    message = (
        f"Most ids of both files found no match ({listed(alone, 2)} against "
        f"{listed(list(layer.ids[~is_matched]), 2)} of {layer.table.source}). Check "
        f"{option('data.id')} and {option('data.samples_path')}."
    )
    # Any two files that number their rows share some numbers.
    if options.losses == "refuse" and (share < _LEAST_OVERLAP or all(map(is_number, found))):
        message += (
            f" If the {len(found):,} that match are right, set {option('data.losses', 'accept')}."
        )
        raise InputError("few_ids_match", message, ids=alone)
    notes.warn("few_ids_match", message, ids=alone)


def _id_columns(table: Table, chosen: int | None) -> list[int]:
    """Return the columns to join by. Not row numbers, which agree between any two files."""
    if chosen is not None:
        return [chosen]
    candidates = id_candidates(table)
    nameless = [at for at in candidates if table.names[at].lower() in _ROW_NUMBER_NAMES]
    has_other = len(nameless) < len(candidates)
    numbers = [
        at for at in nameless if table.is_row_number(at) or (has_other and not table.is_wordy(at))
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
    if links is None:
        return match_samples(samples, subjects), ""
    best, route = match_ids(samples, subjects), ""
    columns = _link_columns(links := _unpooled(links))
    matches = {at: match_ids(samples, links.text(at)) for at in columns}
    if not any(match.matched for match in matches.values()):
        deepest = max(columns, key=lambda at: len(tcga_parts(links.text(at)[0])))
        matches = {deepest: Match(match_samples(samples, links.text(deepest)).positions, {})}
    most = max(match.matched for match in matches.values())
    for (sample_at, first), patient_at in product(matches.items(), columns):
        if first.matched == most and patient_at != sample_at:
            patients = links.text(patient_at)
            second = match_ids(first.take(patients), subjects)
            if second.matched > best.matched:
                check_one_patient_each(links, links.text(sample_at), patients, patient_at)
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
        raise InputError(
            "no_id_column",
            f"{main.source} has no evident column of ids to join {table.source} by. Name it in "
            f"{option('data.id')}; its columns are {listed(main.names, 12)}.",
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
        raise InputError(
            "no_id_matches",
            f"No id in {table.source} matches {_called(main, main_ids[0])} of {main.source}, "
            f"which has {listed(list(main.text(main_ids[0])[:2]))}; {seen or 'it has no ids'}. "
            f"Set {option('data.id')} and {option('data.features_id')}, or give each sample's "
            f"patient in {option('data.samples_path')}.",
        )
    ways = sorted(ways, key=lambda way: BY_BARCODE in way.match.loosened)
    best, *rivals = [way for way in ways if subjects(way) == most]
    # Numbered samples and numbered genes overlap by chance, so a near tie settles nothing.
    if any(
        (way.features_id is None) != (best.features_id is None) and 2 * subjects(way) > most
        for way in ways
    ):
        raise InputError(
            "unclear_orientation",
            f"Both the rows and the columns of {table.source} match the subjects' ids. Set "
            f"{option('data.features_in')} to rows or columns.",
        )
    # A column of samples and one of patients may find different rows of the same patient.
    ours = np.array([*map(tcga_patient, main.text(best.main_id)), ""])
    for rival in rivals:
        if (ours[best.match.positions] != ours[rival.match.positions]).any():
            raise InputError(
                "unclear_join",
                f"{table.source} can be joined to {main.source} by more than one pair of id "
                f"columns, and they disagree. Set {option('data.id')} and "
                f"{option('data.features_id')}.",
            )
    return best


def _numbered_like(main: Table, main_ids: list[int], table: Table) -> list[int]:
    """Return a matrix's row numbers if they are the main table's ids in another order.

    Numbers from 0 may be only the default labels, so the user must say whether they are ids.
    """
    for at, main_at in product(id_candidates(table), main_ids):
        numbers, ids = table.text(at).tolist(), main.text(main_at).tolist()
        if numbers == ids or set(numbers) != set(ids):
            continue
        if numbers[0] != "0":
            return [at]
        message = (
            f"The rows of {table.source} are numbered from 0, and {_called(main, main_at)} of "
            f"{main.source} has those numbers in another order. If they are ids, set "
            f"{option('data.features_id', table.names[at])}. If the rows of both files are in one "
            f"order, name another column in {option('data.id')}, or remove that one."
        )
        raise InputError("unclear_join", message, column=main.names[main_at])
    return []


def _by_position(main: Table, main_id: int | None, table: Table, notes: Notes) -> Layer:
    if len(table) != len(main):
        message = (
            f"{table.source} has no ids, so its rows must be those of {main.source} in order; but "
            f"it has {len(table):,} rows, against {len(main):,}. Save it as .npz with an array "
            f"'ids', or set {option('data.features_in')} to rows if it is the other way round."
        )
        raise InputError("row_counts_differ", message, rows=len(table), expected=len(main))
    message = f"{table.source} has no ids: its rows were taken in the order of {main.source}."
    notes.add("joined_by_position", message)
    return Layer(table, None, table.row_names(), np.arange(len(main)), main_id)
