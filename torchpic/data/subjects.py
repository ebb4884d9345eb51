"""Reading new subjects for a fitted model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchpic.checks.units import FEWEST_ROWS
from torchpic.data import opening
from torchpic.data.cells import Positions, Texts
from torchpic.data.clinical import Chosen
from torchpic.data.cohort import Subjects
from torchpic.data.cohort.features import Part, typed_frame
from torchpic.data.cohort.genes import Trained, note_renamed
from torchpic.data.cohort.layers import Joined
from torchpic.data.cohort.orient import feature_names, row_genes, transposed
from torchpic.data.cohort.repeats import averaged, group_by_patient, settle_repeats
from torchpic.data.cohort.sources import StudyTable
from torchpic.data.data_types import AMPLIFICATION, CLINICAL, DELETION, data_types_in
from torchpic.data.encoder import Encoder
from torchpic.data.guards.ids import id_candidates
from torchpic.data.io.frames import Frame, table_from_frame
from torchpic.data.io.names import NameIndex, made_distinct
from torchpic.data.io.table import Table
from torchpic.data.matrix import Matrix
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions, Names, ReadOptions, as_names
from torchpic.data.study_scales import crossed
from torchpic.files import PathLike
from torchpic.inputs.genes import Genes
from torchpic.messages import InputError, counted, in_command, listed, option
from torchpic.options.checks import bad_option


def read_subjects(
    path: PathLike | Frame | Table,
    encoder: Encoder,
    columns: Iterable[str] | None = None,
    *,
    strata: Names | None = None,
    usual_id: str | None = None,
    skip_absent: bool = False,
    every_type: bool = False,
    study: str | None = None,
    **options: Any,
) -> Subjects:
    """Read the columns that a model uses, with the types that it learned. No outcome is needed.

    Each sample is a row of its own, unless ``repeated`` is "first" or "mean".

    Args:
        path: A table with one row a subject, a matrix with features in rows, or an embedding file.
            Or a cBioPortal study's folder or archive.
        encoder: The encoder of the training data.
        columns: The encoded columns that the model uses; all by default.
        strata: The column or columns of strata, for a stratified model.
        usual_id: The training data's column of ids, used if this file has it too.
        skip_absent: Leave out the columns that the data lack, and impute empty ones, instead
            of refusing them.
        every_type: Drop the subjects who lack a data type even if none of ``columns`` has it.
        study: After training on several studies, the one that these subjects are of. By default
            the one whose files these are, and else they are scaled as a new one.
        **options: The fields of ``FileOptions``.
    """
    settings = FileOptions.from_keywords(options)
    wanted = encoder.names if columns is None else list(columns)
    needed = encoder.sources(wanted)
    notes, by = Notes(), as_names(strata)
    main = open_new_table(path, settings, [*encoder.columns, *as_names(usual_id), *by], encoder)
    notes.take_over(main.notes)
    id_at = None if usual_id is None else main.index.find(usual_id)
    is_alone = settings.features_path is None and not isinstance(main, StudyTable)
    if is_alone and _has_features_in_rows(main, encoder, settings):
        main, id_at = _turned(main, encoder, wanted, settings, notes, skip_absent), 0
    elif settings.id is not None:
        id_at = main.column(settings.id, "id")
    chosen = Chosen(main, settings, notes, is_new=True)
    main, features = chosen.table, {*encoder.columns, *by}
    likely_id = next((at for at in id_candidates(main) if main.names[at] not in features), None)
    joined = Joined(
        main, id_at, likely_id, settings, Trained.of(encoder), "subject", notes, is_new=True
    )
    is_typed = not is_alone and bool(data_types_in(encoder.types))
    if is_typed and not every_type:
        kinds = {encoder.types.get(name) for name in needed}
        joined.layers = [layer for layer in joined.layers if layer.kind in kinds]
    for is_lost, why in chosen.losses:
        joined.drop("where", is_lost, why, "row")
    joined.drop_without_tumor()
    joined.drop_unmeasured()
    rows, samples, labels = joined.pairs()

    # Where the data types are known, a clinical column must not stand in for a gene of its name.
    genes = {name for name, kind in encoder.types.items() if kind != CLINICAL and is_typed}
    columns_of_main = enumerate(made_distinct(main.names)[0])
    parts = [Part(main, rows, {at: name for at, name in columns_of_main if name not in genes})]
    parts += joined.parts(rows, samples)
    _check_type_is_known(parts, needed, encoder)
    if joined.plain is not None and (stored := joined.plain.matrix) is not None:
        parts.append(_loaded_part(stored.take(samples), encoder.needed(wanted), encoder))
    if not is_typed:
        parts = _named_as_trained(parts, joined.genes, encoder, notes)
    for part in parts:
        part.set_missing(settings.na_values)
    names, ids = [name for part in parts for name in part.names.values()], joined.ids
    needed = _needed(
        encoder, wanted, NameIndex(names), skip_absent, is_typed and bool(joined.layers)
    )
    frame = _needed_columns(parts, needed, encoder)
    groups = group_by_patient([ids[rows]], None)
    if settings.repeated != "refuse":
        first = settle_repeats(groups, ids[rows], labels, {}, settings.repeated, notes)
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
    stratum = _read_strata(main, main.named(strata), rows) if by else None
    if studies := encoder.studies:
        name = studies.name_of(path, study)
        needed = NameIndex(needed).present(encoder.sources(wanted))
        frame = studies.scaled(frame, name, notes)[needed]
        stratum = crossed(name, stratum, len(rows))
    elif study is not None:
        raise bad_option(
            "data.study", study, ", but the model was fitted on one cohort. Leave it out."
        )
    _note_gaps(frame, ids[rows], notes, skip_absent)
    notes.attach_doubts(frame)
    encoder.genes.attach(frame)
    return Subjects(
        features=frame,
        ids=ids[rows].astype(str),
        id_column=joined.id_column,
        strata=stratum,
        notes=notes.finish(),
        types={name: encoder.types[name] for name in needed if name in encoder.types},
    )


def open_new_table(
    path: PathLike | Frame | Table,
    options: FileOptions,
    expected: list[str],
    encoder: Encoder,
    files: Mapping[str, str] | None = None,
) -> Table:
    """Open the main table of new subjects, whose header is likely to hold the expected names.

    Args:
        files: The file from which training took each data type.
    """
    usual = opening.trained_files(encoder.types, files or {})
    return opening.open_main(path, ReadOptions(**vars(options)), expected, usual)[0]


def _loaded_part(matrix: Matrix, needed: Sequence[str], encoder: Encoder) -> Part:
    """Read, of a matrix on disk, only the columns that a model uses."""
    frame = matrix.matched(needed, encoder.alleles, encoder).to_frame()
    table = table_from_frame(frame, matrix.file.source, [*frame.columns])
    return Part(table, np.arange(len(frame)), dict(enumerate(table.names)))


def _named_as_trained(
    parts: list[Part], genes: Genes, encoder: Encoder, notes: Notes
) -> list[Part]:
    """Give the model's names to the columns that hold its genes under others."""
    names = [name for part in parts for name in part.names.values()]
    renamed = iter(encoder.genes.renaming(encoder.columns, names, genes))
    named = [replace(part, names={at: next(renamed) for at in part.names}) for part in parts]
    for old, new in zip(parts, named, strict=True):
        pairs = zip(old.names.values(), new.names.values(), strict=True)
        note_renamed(pairs, old.table.source, notes)
    return named


def _row_names(table: Table, encoder: Encoder, options: FileOptions) -> tuple[list[str], list[str]]:
    """Return the names of a matrix's rows: the file's, and as the model would call them."""
    name_at = table.optional_column(options.features_id, "features_id")
    names = feature_names(table, name_at)[0]
    genes = Genes.of(row_genes(table, name_at, names))
    return names, encoder.genes.renaming(encoder.columns, names, genes)


def _has_features_in_rows(table: Table, encoder: Encoder, options: FileOptions) -> bool:
    if table.matrix_start is not None or options.features_in != "auto":
        return table.matrix_start is None and options.features_in == "rows"
    known = {name.casefold() for name in encoder.columns}
    header = encoder.genes.renaming(encoder.columns, table.names, Genes())
    across = len(known.intersection(name.casefold() for name in header))
    if across >= min(len(known), len(table)):
        return False
    names = _row_names(table, encoder, options)[1]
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
    written, names = _row_names(table, encoder, options)
    index = NameIndex(names)
    needed = _needed(encoder, wanted, index, skip_absent, has_type=False)
    notes.add("features_in_rows", f"{table.source} has its features in rows.")
    kinds = data_types_in({name: encoder.types[name] for name in needed if name in encoder.types})
    if len(kinds) > 1:
        message = (
            f"The model uses the data types {listed(kinds)}, and {table.source} is a single "
            "matrix. Give a table of the subjects, and a file for each type in "
            f"{option('data.features_path')}."
        )
        raise InputError("type_unknown", message, types=kinds)
    if kinds and len(data_types_in(encoder.types)) > 1:
        notes.add("type_assumed", f"{table.source} is taken to hold {kinds[0]!r}.", type=kinds[0])
    rows = _required(index, needed, table.source, encoder)
    note_renamed(((written[row], names[row]) for row in rows), table.source, notes)
    turned = transposed(table, name_at, notes, wanted=rows)
    return replace(turned, names=["", *(names[row] for row in rows)])


def _required(index: NameIndex, needed: Sequence[str], source: str, encoder: Encoder) -> list[int]:
    """Return the positions of the needed columns, and say what to do about a gene not found."""
    try:
        return index.require_all(needed, source)
    except InputError as error:
        absent = error.fields.get("columns", ())
        if all(encoder.types.get(name, CLINICAL) == CLINICAL for name in absent):
            raise
        text = (
            f"{error} A gene may be unmeasured there, or go by another symbol: give both cohorts "
            f"Entrez or Ensembl ids, or rename it. Or have the training mean stand in, with "
            f"{_fill_switch()}."
        )
        raise InputError(error.code, text, **error.fields) from None


def _fill_switch() -> str:
    return option("fill_absent") if in_command() else option("skip_absent", True)


def _needed(
    encoder: Encoder, wanted: Sequence[str], has: NameIndex, skip_absent: bool, has_type: bool
) -> list[str]:
    """Return the columns of the files that the wanted ones are encoded from."""
    needed = encoder.needed(wanted, has.names)
    # Data that have none of the model's columns are the wrong data, unless they have its types.
    if skip_absent and needed and not (has_type or has.present(encoder.columns)):
        text = (
            f"The data have none of the columns that the model was fitted on, such as "
            f"{listed(needed, 3)}, so {_fill_switch()} would give everyone one prediction. They "
            f"have {listed(has.names, 5)}. Rename them, or give both cohorts gene ids."
        )
        raise InputError("missing_columns", text, columns=needed)
    return has.present(needed) if skip_absent else needed


def _check_type_is_known(parts: Sequence[Part], needed: Sequence[str], encoder: Encoder) -> None:
    """Refuse several data types for a model that does not know which one its genes were of."""
    kinds, clinical = [part.kind for part in parts[1:]], NameIndex([*parts[0].names.values()])
    if len(kinds) < 2 or data_types_in(encoder.types):
        return
    bare = (
        name for name in needed if name.rpartition(":")[2] not in (*kinds, AMPLIFICATION, DELETION)
    )
    if genes := [name for name in bare if clinical.find(name) is None]:
        message = (
            f"The model does not know the data type of {listed(genes, 3)}, and the data have "
            f"{listed(kinds)}. Give only that one, in {option('data.types')} or "
            f"{option('data.features_path')}."
        )
        raise InputError("type_unknown", message, types=kinds)


def _needed_columns(parts: list[Part], needed: Sequence[str], encoder: Encoder) -> pd.DataFrame:
    offered = [(part, at) for part in parts for at in part.names]
    files = [*dict.fromkeys(part.table.source for part in parts)]
    source = " with ".join(files)
    if len(files) > 2:
        source = f"{files[0]}, with its {len(files) - 1} matrices,"
    index = NameIndex([part.names[at] for part, at in offered])
    places = _required(index, needed, source, encoder)
    found = dict(zip(needed, (offered[k] for k in places), strict=True))
    levels, frames = {name: encoder.known_levels(name) for name in encoder.levels}, []
    for part in parts:
        names = {at: name for name, (holder, at) in found.items() if holder is part}
        frames.append(typed_frame(replace(part, names=names), levels))
    return frames[0] if len(frames) == 1 else pd.concat(frames, axis=1)[list(needed)]


def _note_gaps(frame: pd.DataFrame, ids: Texts, notes: Notes, skip_absent: bool) -> None:
    gaps = frame.isna().to_numpy()
    if not gaps.any():
        return
    holed = list(frame.columns[np.flatnonzero(gaps.any(axis=0))])
    message = (
        f"The training mean stands in for {counted(int(gaps.sum()), 'missing value')} in "
        f"{listed(holed)}."
    )
    notes.add("imputed", message, count=int(gaps.sum()), columns=holed)
    empty = list(frame.columns[np.flatnonzero(gaps.all(axis=0))])
    if empty and len(frame) >= FEWEST_ROWS and not skip_absent:
        message = (
            f"No subject has a value for {listed(empty)}, which the model uses. Fill them in, or "
            f"have the training means stand in, with {_fill_switch()}."
        )
        raise InputError("empty_columns", message, columns=empty)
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
