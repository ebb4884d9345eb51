"""A main table with its files of features, and the rows of it that are in use."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchpic.data.cells import Mask, Positions, Texts
from torchpic.data.cohort.alterations import has_lone_alterations, name_alterations
from torchpic.data.cohort.features import Part, column_names
from torchpic.data.cohort.genes import Trained, named_across, note_renamed
from torchpic.data.cohort.join import Layer, id_names, join_features, share_within_tumors
from torchpic.data.cohort.orient import note_repeated
from torchpic.data.cohort.repeats import settle_repeats
from torchpic.data.cohort.samples import all_fitting, choose, fitting, normal_tissue
from torchpic.data.cohort.sources import StudyTable, is_one_matrix, listed_readers, open_features
from torchpic.data.data_types import (
    FUSION,
    MUTATION,
    as_in_training,
    counterparts,
    data_types_in,
    told_apart,
)
from torchpic.data.io.formats import open_links
from torchpic.data.io.names import made_distinct
from torchpic.data.io.table import Table
from torchpic.data.matrix import Matrix
from torchpic.data.naming import type_name
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions
from torchpic.inputs.genes import Gene, Genes
from torchpic.messages import InputError, counted, listed, option, option_name

_STUDY_OPTIONS = {"types": None, "tumors": "primary"}


class Joined:
    """What fitting and prediction both do: join the files, drop rows, and offer the columns.

    Args:
        id_at: The main table's column of ids, if that is known.
        likely_id: The column to take for it, if no file's ids show which it is.
        trained: For new subjects, the columns that the model was given.
        unit: What the notes call a row of the main table.
        is_new: Whether the subjects are read for a model to score.

    Attributes:
        plain: The layer of a lone matrix with no data type. Each of its samples becomes a row,
            where a layer with a type first makes one of a row's samples.
        genes: The table of the files' genes; empty if they are named as a model's are.
        called: Each row's id or, if that is blank, its number.
        is_kept: Whether each row is still in use.
    """

    def __init__(
        self,
        main: Table,
        id_at: int | None,
        likely_id: int | None,
        options: FileOptions,
        trained: Trained,
        unit: str,
        notes: Notes,
        is_new: bool = False,
    ) -> None:
        self.main, self.id_at, self.options = main, id_at, options
        self.unit, self.notes = unit, notes
        self.links = open_links(options, notes)
        self.layers: list[Layer] = []
        self.plain: Layer | None = None
        self.genes = Genes()
        is_study = isinstance(main, StudyTable)
        if not is_study:
            _refuse_study_options(main, options)
        is_typed = (
            bool(data_types_in(trained.types))
            if is_new or trained.types
            else has_lone_alterations(options)
        )
        if not is_study and not is_typed and is_one_matrix(options):
            table, matrix = open_features(options, id_names(main, id_at), is_new)
            self.plain = self._join_file(table, None, matrix, is_alone=True)
            self.plain.names = column_names(self.plain.table, notes)
            self.layers.append(self.plain)
            self.genes = Genes.of(self.plain.table.genes)
        elif is_study or options.features_path is not None:
            self._join_types(trained)
            name_alterations(self.layers, trained.types, is_new, notes)
        if self.id_at is None and self.plain is None and likely_id is not None:
            self.id_at = likely_id
            if name := main.names[likely_id]:
                message = f"Took {name!r} for the ids (see {option('data.id')})."
                notes.add("id_column", message, column=name)
        self.ids = main.ids(self.id_at)
        self.called = np.where(self.ids != "", self.ids, main.row_names())
        self.is_kept = np.ones(len(main), dtype=bool)
        # A study has chosen its samples already, and patterns are for the files' ids, if any.
        has_samples = any(layer.kind or layer.id_at is not None for layer in self.layers)
        if not is_study and not (has_samples and options.keep_samples):
            fits = all_fitting(options, self.ids)
            self.is_kept = choose(self.ids, normal_tissue(self.ids, main), fits, "row", notes)

    @property
    def id_column(self) -> str | None:
        """The name of the column of ids, if it has one."""
        return None if self.id_at is None else self.main.names[self.id_at] or None

    def _join_types(self, trained: Trained) -> None:
        """Read a study's matrices, and those of ``features_path``."""
        main, options, notes = self.main, self.options, self.notes
        of_study = main.readers if isinstance(main, StudyTable) else {}
        others = listed_readers(options, id_names(main, self.id_at))
        if both := sorted(of_study.keys() & others.keys()):
            message = (
                f"The study and {option_name('data.features_path')} both have {listed(both)}. "
                f"Leave it out of {option('data.types')}, or rename the file's type, as in "
                "{extra: FILE}."
            )
            raise InputError("bad_option", message, option="features_path")
        readers = {**of_study, **others}
        before, names = counterparts([*readers], trained.types), {}
        for kind, read in readers.items():
            is_listed = before.get(kind) in (MUTATION, FUSION)
            table = read(trained.of_type(before[kind]) if is_listed else None, notes)
            if kind in of_study and isinstance(main, StudyTable):
                layer = _join_to_study(main, table, options, notes)
            else:
                layer = self._join_file(table, kind, is_alone=len(readers) == 1)
            self.layers.append(layer)
            names[kind], repeated = made_distinct(layer.table.names)
            note_repeated(repeated, table.source, notes)
            # Ids and annotations are no features, so get no name.
            for at in {layer.id_at, *range(layer.table.matrix_start or 0)} - {None}:
                names[kind][at or 0] = ""
        names = self._named_by_identity(names, trained, before)
        # A model of one plain table knows no types, so its columns go by their names alone.
        if data_types_in(types := trained.types):
            names = {k: as_in_training(names[k], k, before.get(k), types) for k in names}
        else:
            names = told_apart(names, main.names)
        for layer, kind in zip(self.layers, readers, strict=True):
            layer.names, layer.kind = names[kind], before.get(kind, kind)

    def _named_by_identity(
        self, names: Mapping[str, list[str]], trained: Trained, before: Mapping[str, str]
    ) -> dict[str, list[str]]:
        """Name each layer's genes as the model does or, if it knows no types, alike in all."""
        files = [
            {name: layer.table.genes.get(name) or Gene.of(name) for name in its_names if name}
            for layer, its_names in zip(self.layers, names.values(), strict=True)
        ]
        if data_types_in(trained.types):
            renamed = []
            for kind, file in zip(names, files, strict=True):
                known = [*trained.of_type(before.get(kind, "")).types]
                new = trained.genes.renaming(known, [*file], Genes.of(file))
                renamed.append(dict(zip(file, new, strict=True)))
        else:
            renamed, self.genes = named_across(files)
        for layer, pairs in zip(self.layers, renamed, strict=True):
            note_renamed(pairs.items(), layer.table.source, self.notes)
        return {
            kind: [pairs.get(name, name) for name in names[kind]]
            for kind, pairs in zip(names, renamed, strict=True)
        }

    def _join_file(
        self, table: Table, kind: str | None, matrix: Matrix | None = None, *, is_alone: bool
    ) -> Layer:
        """Match a file's samples to the rows, and keep those that ``keep_samples`` allows."""
        main, options, notes = self.main, self.options, self.notes
        # Of several files, the option may be meant for another.
        if not is_alone and table.index.find(options.features_id or "") is None:
            options = replace(options, features_id=None)
        if matrix is not None and options.features_id is None:
            options = replace(options, features_id=matrix.file.id_column)
        layer = join_features(main, self.id_at, table, self.links, options, notes)
        layer.matrix = matrix
        self.id_at, is_kept = layer.main_id, np.ones(len(layer.ids), dtype=bool)
        if kind or layer.id_at is not None:
            is_kept = _chosen_samples(main, layer, options, notes, is_alone=is_alone)
        is_matched, has_values = layer.owners >= 0, layer.has_values()
        for reason, is_lost, why in [
            ("no_values", is_matched & ~has_values, "with no values"),
            ("no_subject", ~is_matched, "that matched no subject"),
        ]:
            where = f", in {table.source}" * (kind is not None)
            notes.dropped(reason, layer.ids[is_kept & is_lost], "sample", why, where)
        keys = main.ids(None if layer.id_at is None else layer.main_id)
        of_key: dict[str, list[int]] = {}
        for at in np.flatnonzero(is_kept & is_matched & has_values).tolist():
            of_key.setdefault(keys[layer.owners[at]], []).append(at)
        layer.samples = [of_key.get(key, []) for key in keys]
        return layer

    def drop(
        self, reason: str, is_lost: Mask, why: str, noun: str | None = None, detail: str = ""
    ) -> None:
        """Leave out these rows, and note those that no earlier reason has taken."""
        lost = self.called[self.is_kept & is_lost]
        self.notes.dropped(reason, lost, noun or self.unit, why, detail)
        self.is_kept = self.is_kept & ~is_lost

    def drop_without_tumor(self) -> None:
        """Drop the patients of a study for whom no sample was chosen, if a matrix needs one."""
        if isinstance(self.main, StudyTable) and self.main.readers:
            for why, is_lost in self.main.without_sample.items():
                self.drop(why.replace(" ", "_"), is_lost, f"with {why}", "subject")

    def drop_unmeasured(self) -> None:
        """Drop the rows that a file lacks, or only those that all lack; say what each costs."""
        layers, is_usable = self.layers, self.is_kept
        if not layers:
            return
        if self.options.missing_types == "keep":
            share_within_tumors(layers, self.ids)
        lacks = is_usable & np.array([[not found for found in layer.samples] for layer in layers])
        if self.plain is not None:
            left = " left" * bool(np.isin(np.flatnonzero(lacks[0]), self.plain.owners).any())
            where = f" in {self.plain.table.source}"
            self.drop("no_sample", lacks[0], f"with no sample{left}", "subject", where)
            return
        keeps = self.options.missing_types == "keep"
        if keeps:
            self.drop("no_sample", lacks.all(axis=0), "with none of the data types")
        else:
            for layer, is_lost in zip(layers, lacks, strict=True):
                why, where = (
                    f"with no {type_name(str(layer.kind))} data",
                    f" in {layer.table.source}",
                )
                self.drop(f"no_{layer.kind}", is_lost, why, detail=where)
        if is_usable.any() and not self.is_kept.any():
            seen = "; ".join(
                f"{layer.table.source} has {listed([*self.called[is_usable & ~gaps]], 2) or 'none'}"
                for layer, gaps in zip(layers, lacks, strict=True)
            )
            message = (
                f"No patient is in every file. Of those that can be used, {seen}. Leave one out, "
                f"or set {option('data.missing_types', 'keep')}."
            )
            raise InputError("no_common_patients", message)
        lacks = lacks & self.is_kept if keeps else lacks
        if len(layers) > 1 and lacks.any():
            _note_costs([str(layer.kind) for layer in layers], lacks, keeps, self.notes)

    def pairs(self) -> tuple[Positions, Positions, Texts]:
        """Return the rows in use, each once for each of its samples in a lone matrix.

        Returns:
            The rows, their samples, and what to call these. Without such a matrix, each row is
            its own sample.
        """
        rows = np.flatnonzero(self.is_kept)
        if not len(rows):
            told = " ".join(self.notes.finish())
            raise InputError("no_subjects", f"No subject of {self.main.source} is left. {told}")
        if self.plain is None:
            return rows, rows, self.main.row_names()[rows]
        places, samples = self.plain.pairs(rows)
        return rows[places], samples, self.plain.ids[samples]

    def parts(
        self, rows: Positions, samples: Positions, roles: Collection[str] | None = None
    ) -> list[Part]:
        """Offer the files' columns for some of the ``pairs``.

        Args:
            roles: For training, the columns of the outcome and the design. Their copies are not
                offered, and neither are a matrix's annotations.
        """
        parts = []
        for layer in self.layers:
            taken = {layer.id_at, *(() if roles is None else _no_features(layer.table, roles))}
            offered = {at: name for at, name in enumerate(layer.names) if name and at not in taken}
            part = Part(layer.table, samples, offered, layer.kind)
            if layer.matrix is not None and roles is not None:
                matrix = layer.matrix.take(samples).reset_index(drop=True)
                part = Part(layer.table, samples, dict(enumerate(matrix.names)), matrix=matrix)
            parts.append(part if layer is self.plain else self._settled(part, layer, rows))
        return parts

    def _settled(self, part: Part, layer: Layer, rows: Positions) -> Part:
        """Give a data type's part the samples of these rows, as ``repeated`` says."""
        places, samples = layer.pairs(rows)
        groups, patients = np.unique(places, return_inverse=True)[1], self.called[rows][places]
        how, where = self.options.repeated, f" in {layer.table.source}"
        first = settle_repeats(groups, patients, layer.ids[samples], {}, how, self.notes, where)
        used = slice(None) if how == "mean" else first
        return replace(part, rows=samples[used], slots=(places[used], len(rows)))


def _no_features(table: Table, roles: Collection[str]) -> Collection[int]:
    """Return a features file's annotations or, if it has no matrix, its columns of these names."""
    if table.matrix_start is not None:
        return range(table.matrix_start)
    return [at for at, name in enumerate(table.names) if name in roles]


def _refuse_study_options(main: Table, options: FileOptions) -> None:
    for name, default in _STUDY_OPTIONS.items():
        if getattr(options, name) != default:
            message = (
                f"{option_name(f'data.{name}')} chooses within a study's folder, but "
                f"{main.source} is a table. Remove it, or give the folder."
            )
            raise InputError("bad_option", message, option=name)


def _join_to_study(main: StudyTable, table: Table, options: FileOptions, notes: Notes) -> Layer:
    """Match one of a study's matrices to its samples, and give each patient the best one."""
    symbol = "Hugo_Symbol"
    has_symbols = (at := table.index.find(symbol)) is not None and table.is_wordy(at)
    settings = replace(options, features_in="rows", features_id=symbol if has_symbols else None)
    layer = join_features(main.samples, 0, table, None, settings, told := Notes())
    notes.take_over(told, without="matched_samples")
    ids, owners = layer.ids, layer.owners
    is_usable = layer.has_values() & (owners >= 0)
    # Where the study names a sample by its patient alone, normal tissue would pass for it.
    is_normal = is_usable & normal_tissue(ids) & ~normal_tissue(main.samples.text(0))[owners]
    where = f" in {table.source}"
    notes.dropped("normal_tissue", ids[is_normal], "sample", "of normal tissue", where)
    # Of several aliquots of one sample, the first by its barcode.
    ordered = sorted(np.flatnonzero(is_usable & ~is_normal).tolist(), key=lambda at: ids[at])
    first = {int(owners[at]): [at] for at in reversed(ordered)}
    copies = [at for at in ordered if first[owners[at]] != [at]]
    why = "for an earlier column or aliquot of the same sample"
    notes.dropped("second_aliquot", ids[copies], "sample", why, where)
    notes.dropped(
        "no_subject", ids[owners < 0], "sample", "that the study does not list", f",{where}"
    )
    layer.samples = [
        next((first[at] for at in ranked if at in first), []) for ranked in main.sample_of
    ]
    return layer


def _chosen_samples(
    main: Table, layer: Layer, options: FileOptions, notes: Notes, *, is_alone: bool
) -> Mask:
    """Apply ``keep_samples``. Among several files, each may have a pattern of its own."""
    subjects = main.ids(layer.main_id)
    ids, table = (subjects, main) if layer.id_at is None else (layer.ids, layer.table)
    fits = fitting(options, ids)
    # Beside files of samples there may be one of patients, which no pattern is meant for.
    if is_alone or not (fits or set(ids) & set(subjects)):
        fits = all_fitting(options, ids)
    elif options.keep_samples and not fits:
        message = f"No id of {table.source} fits {option('data.keep_samples')}; all stay."
        notes.warn("no_sample_fits", message)
    return choose(ids, normal_tissue(ids, table), fits, "sample", notes)


def _note_costs(kinds: Sequence[str], lacks: Mask, keeps: bool, notes: Notes) -> None:
    lacking = dict(zip(kinds, lacks.sum(axis=1).tolist(), strict=True))
    alone = dict(zip(kinds, lacks[:, lacks.sum(axis=0) == 1].sum(axis=1).tolist(), strict=True))
    if keeps:
        counts = ", ".join(f"{count:,} lack {kind}" for kind, count in lacking.items() if count)
        message = f"Kept the subjects who lack a type, whose values are imputed: {counts}."
    else:
        counts = ", ".join(f"{kind} {count:,}" for kind, count in alone.items())
        message = (
            f"Subjects who would be kept without each type: {counts}. "
            f"{option('data.missing_types', 'keep')} keeps "
            f"{counted(int((lacks.any(axis=0) & ~lacks.all(axis=0)).sum()), 'subject')} more, and "
            "imputes what they lack."
        )
    notes.add("cost_of_types", message, lacking=lacking, alone=alone)
