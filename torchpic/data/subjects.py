"""Reading new subjects for a fitted model."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchpic.data import builtin
from torchpic.data.clinical import Chosen
from torchpic.data.cohort import Subjects
from torchpic.data.cohort.features import Part, typed_frame
from torchpic.data.cohort.join import id_names, join_features, pair_samples
from torchpic.data.cohort.orient import feature_names, transposed
from torchpic.data.cohort.repeats import averaged, group_by_patient, settle_repeats
from torchpic.data.cohort.samples import chosen_samples, warn_of_normal_tissue
from torchpic.data.encoder import Encoder
from torchpic.data.guards.ids import id_candidates
from torchpic.data.io.cells import Positions, Texts
from torchpic.data.io.formats import open_links, open_table
from torchpic.data.io.frames import Frame
from torchpic.data.io.names import NameIndex, made_distinct
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions, Names, ReadOptions, as_names
from torchpic.files import PathLike
from torchpic.messages import counted, listed, option


def read_subjects(
    path: PathLike | Frame | Table,
    encoder: Encoder,
    columns: Iterable[str] | None = None,
    *,
    strata: Names | None = None,
    usual_id: str | None = None,
    skip_absent: bool = False,
    **options: Any,
) -> Subjects:
    """Read the columns that a model uses, with the types that it learned. No outcome is needed.

    Each sample is a row of its own, unless ``repeated`` is "first" or "mean".

    Args:
        path: A table with one row a subject, a matrix with features in rows, or an embedding file.
        encoder: The encoder of the training data.
        columns: The encoded columns that the model uses; all by default.
        strata: The column or columns of strata, for a stratified model.
        usual_id: The training data's column of ids, used if this file has it too.
        skip_absent: Leave out the columns that the data lack, instead of refusing them.
        **options: The fields of ``FileOptions``.
    """
    settings = FileOptions.from_keywords(options)
    wanted = encoder.names if columns is None else list(columns)
    needed = encoder.sources(wanted)
    notes, by = Notes(), as_names(strata)
    main = open_main(path, settings, [*encoder.columns, *as_names(usual_id), *by])
    notes.extend(main.notes)
    id_at: int | None
    if settings.features_path is None and _has_features_in_rows(main, encoder, settings):
        main, id_at = _turned(main, encoder, wanted, settings, notes, skip_absent), 0
    elif settings.id is not None:
        id_at = main.column(settings.id, "id")
    else:
        id_at = None if usual_id is None else main.index.find(usual_id)
    chosen = Chosen(main, settings, notes, is_new=True)
    main = chosen.table

    joined = None
    if settings.features_path is not None:
        matrix = open_table(settings.features_path, "features", settings, id_names(main, id_at))
        joined = join_features(main, id_at, matrix, open_links(settings, notes), settings, notes)
        id_at = joined.main_id
    elif id_at is None:
        features = {*encoder.columns, *by}
        id_at = next((at for at in id_candidates(main) if main.names[at] not in features), None)
    ids = main.ids(id_at)
    is_row_kept, is_sample_kept = chosen_samples(
        ids, None if joined is None else joined.own_ids, settings, notes
    )
    is_row_kept = chosen.among(
        is_row_kept, np.where(ids != "", ids, main.row_names()), "row", notes
    )
    rows = np.flatnonzero(is_row_kept)
    tables = [(main, rows)]
    labels = main.row_names()[rows]
    if joined is not None:
        rows, samples = pair_samples(joined, ids, ids, is_row_kept, is_sample_kept, notes)
        tables, labels = [(main, rows), (joined.features, samples)], joined.samples[samples]

    names = [name for table, _ in tables for name in made_distinct(table.names)[0]]
    needed = encoder.needed(wanted, names)
    if skip_absent:
        needed = NameIndex(names).present(needed) or needed
    frame = _needed_columns(tables, needed, encoder)
    groups = group_by_patient([ids[rows]], None)
    if settings.repeated != "refuse":
        first = settle_repeats(groups, ids[rows], labels, {}, settings.repeated, notes)
        # Under a patient's id, nothing else would show which tissue was scored.
        warn_of_normal_tissue(labels if settings.repeated == "mean" else labels[first], notes)
        if settings.repeated == "mean" and needed:
            frame = averaged(frame, groups, notes)
        else:
            frame = frame.iloc[first].reset_index(drop=True)
        rows = rows[first]
    elif extra := len(groups) - len(set(groups)):
        message = (
            f"{counted(extra, 'row')} repeat an id; each is kept (see {option('data.repeated')})."
        )
        notes.add("repeated_ids", message, rows=extra)
    _note_gaps(frame, ids[rows], notes)
    return Subjects(
        features=frame,
        ids=ids[rows].astype(str),
        id_column=None if id_at is None else main.names[id_at] or None,
        strata=_read_strata(main, main.named(strata), rows) if by else None,
        notes=notes.finish(),
    )


def open_main(path: PathLike | Frame | Table, options: FileOptions, expected: list[str]) -> Table:
    """Open the main table of new subjects, whose header is likely to hold the expected names."""
    if isinstance(path, str) and path.startswith(builtin.PREFIXES):
        return builtin.open_named(path, ReadOptions(**vars(options)))[0]
    return open_table(path, "main", options, [*expected, *as_names(options.id)])


def _has_features_in_rows(table: Table, encoder: Encoder, options: FileOptions) -> bool:
    if table.matrix_start is not None or options.features_in != "auto":
        return table.matrix_start is None and options.features_in == "rows"
    known = {name.casefold() for name in encoder.columns}
    across = len(known.intersection(name.casefold() for name in table.names))
    if across >= min(len(known), len(table)):
        return False
    names = feature_names(table, table.optional_column(options.features_id, "features_id"))[0]
    return len(known.intersection(name.casefold() for name in names)) > across


def _turned(
    table: Table,
    encoder: Encoder,
    wanted: Sequence[str],
    options: FileOptions,
    notes: Notes,
    skip_absent: bool,
) -> Table:
    name_at = table.optional_column(options.features_id, "features_id")
    index = NameIndex(feature_names(table, name_at)[0])
    needed = encoder.needed(wanted, index.names)
    needed = (index.present(needed) or needed) if skip_absent else needed
    notes.add("features_in_rows", f"{table.source} has its features in rows.")
    return transposed(table, name_at, notes, wanted=index.require_all(needed, table.source))


def _needed_columns(
    tables: list[tuple[Table, Positions]], needed: Sequence[str], encoder: Encoder
) -> pd.DataFrame:
    names = [name for table, _ in tables for name in made_distinct(table.names)[0]]
    source = " with ".join(table.source for table, _ in tables)
    found = dict(zip(needed, NameIndex(names).require_all(needed, source), strict=True))
    frames, start = [], 0
    for table, rows in tables:
        end = start + len(table.names)
        own = {
            name: position - start for name, position in found.items() if start <= position < end
        }
        frames.append(typed_frame(Part(table, rows, list(own.values()), list(own)), encoder.levels))
        start = end
    return frames[0] if len(frames) == 1 else pd.concat(frames, axis=1)[list(needed)]


def _note_gaps(frame: pd.DataFrame, ids: Texts, notes: Notes) -> None:
    gaps = frame.isna().to_numpy()
    if not gaps.any():
        return
    holed = list(frame.columns[np.flatnonzero(gaps.any(axis=0))])
    message = (
        f"The training mean stands in for {counted(int(gaps.sum()), 'missing value')} in "
        f"{listed(holed)}."
    )
    notes.add("imputed", message, count=int(gaps.sum()), columns=holed)
    if empty := list(frame.columns[np.flatnonzero(gaps.all(axis=0))]):
        message = f"No subject has a value for {listed(empty)}, which the model uses."
        notes.warn("empty_columns", message, columns=empty)
    if blank := list(ids[gaps.all(axis=1)]):
        message = (
            f"Every feature that the model uses is missing for {listed(blank, 5)}, so the "
            "prediction there is only that of an average subject."
        )
        notes.warn("empty_subjects", message, ids=blank)


def _read_strata(table: Table, names: list[str], rows: Positions) -> Texts:
    positions = table.index.require_all(names, table.source)
    for position in positions:
        if len(empty := rows[table.text(position)[rows] == ""]):
            what = ", but the model needs each stratum."
            raise table.refusal("missing_stratum", empty[0], position, what)
    return table.labels(names, "strata")[rows].astype(str)
