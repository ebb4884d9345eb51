"""Joining several matrices to the main table, one for each data type."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from torchpic.data.cells import Mask, Positions, Texts, mapped
from torchpic.data.cohort.features import Part
from torchpic.data.cohort.join import Joined, id_names, join_features, rows_with_values
from torchpic.data.cohort.orient import note_repeated
from torchpic.data.cohort.repeats import settle_repeats
from torchpic.data.cohort.samples import (
    EVERY_SAMPLE,
    choose,
    fitting,
    fitting_samples,
    normal_tissue,
)
from torchpic.data.cohort.sources import Reader, StudyTable, listed_readers
from torchpic.data.data_types import (
    MUTATION,
    as_in_training,
    counterparts,
    data_types_in,
    gene_of,
    told_apart,
)
from torchpic.data.io.formats import open_table
from torchpic.data.io.names import made_distinct
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions, is_one_table
from torchpic.messages import InputError, counted, listed, option, option_name

_Options = TypeVar("_Options", bound=FileOptions)
_SYMBOL = "Hugo_Symbol"
_STUDY_OPTIONS = {"types": None, "tumors": "primary"}


@dataclass
class Layer:
    """One data type, with a row a sample.

    Attributes:
        kind: The data type.
        table: Its matrix.
        id_at: The table's column of ids, if it has one.
        ids: Each sample's id.
        samples: For each row of the main table, its rows here: none, one or several.
        names: The name in the cohort of each of the table's columns.
    """

    kind: str
    table: Table
    id_at: int | None
    ids: Texts
    samples: list[list[int]]
    names: list[str] = field(default_factory=list)

    @property
    def is_present(self) -> Mask:
        """Whether each row of the main table has this type."""
        return np.array([bool(rows) for rows in self.samples], dtype=bool)

    def part(
        self, rows: Positions, called: Texts, roles: Collection[str], how: str, notes: Notes
    ) -> Part:
        """Offer its columns for these rows of the main table, but for copies of the ``roles``."""
        pairs = [(place, at) for place, row in enumerate(rows) for at in self.samples[row]]
        places, samples = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        groups = np.unique(places, return_inverse=True)[1]
        where = f" in {self.table.source}"
        first = settle_repeats(
            groups, called[rows][places], self.ids[samples], {}, how, notes, where
        )
        if how != "mean":
            places, samples = places[first], samples[first]
        is_matrix = self.table.matrix_start is not None
        positions = [
            at
            for at, name in enumerate(self.names)
            if name and (is_matrix or self.table.names[at] not in roles)
        ]
        names = [self.names[at] for at in positions]
        return Part(self.table, samples, positions, names, self.kind, (places, len(rows)))


def join_layers(
    main: Table,
    id_at: int | None,
    links: Table | None,
    options: FileOptions,
    trained: Mapping[str, str] | None,
    notes: Notes,
) -> tuple[list[Layer], int | None]:
    """Read a study's matrices and those of ``features_path``, unless that is one plain matrix.

    Args:
        trained: For new subjects, the data type of each column that the model was given.

    Returns:
        The layers, and the main table's column of ids.
    """
    of_study = main.readers if isinstance(main, StudyTable) else {}
    is_typed = of_study or data_types_in(trained or {})
    if is_typed and isinstance(options.features_path, str):
        options = replace(options, features_path=[options.features_path])
    expected = id_names(main, id_at)
    others = listed_readers(options, expected)
    if is_typed and is_one_table(frame := options.features_path):
        others = {"features": lambda *_: open_table(frame, "features", options, expected)}
    _check_options(main, of_study, others, options)
    before = counterparts([*of_study, *others], trained or {})
    layers = []
    for kind, read in {**of_study, **others}.items():
        genes = None
        if trained and before.get(kind) == MUTATION:
            genes = [gene_of(name, MUTATION) for name, old in trained.items() if old == MUTATION]
        if kind in of_study and isinstance(main, StudyTable):
            layers.append(_of_study(kind, main, read(genes, notes), options, notes))
        else:
            table, is_alone = read(genes, notes), len(of_study) + len(others) == 1
            # Of several files, the flag may be meant for another.
            is_meant = is_alone or table.index.find(options.features_id or "") is not None
            settings = options if is_meant else replace(options, features_id=None)
            joined = join_features(main, id_at, table, links, settings, notes)
            id_at = joined.main_id
            layers.append(_of_file(kind, main, joined, options, notes, is_alone=is_alone))
    _name_columns(main, layers, before, trained, notes)
    return layers, id_at


def beside_layers(main: Table, layers: Sequence[Layer], options: _Options) -> _Options:
    """Return the options for the main table, without those that the layers have applied."""
    if not layers and not isinstance(main, StudyTable):
        return options
    # A study's rows are patients, and a user's patterns have said which tissue to take.
    is_chosen = isinstance(main, StudyTable) or options.keep_samples is not None
    return replace(options, keep_samples=[EVERY_SAMPLE] if is_chosen else None, features_path=None)


def _check_options(
    main: Table, of_study: Mapping[str, Reader], others: Mapping[str, Reader], options: FileOptions
) -> None:
    idle = [
        name
        for name, default in _STUDY_OPTIONS.items()
        if getattr(options, name) != default and not isinstance(main, StudyTable)
    ]
    if idle:
        message = (
            f"{option_name(f'data.{idle[0]}')} chooses within a study's folder, but "
            f"{main.source} is a table. Remove it, or give the folder."
        )
        raise InputError("bad_option", message, option=idle[0])
    if both := sorted(of_study.keys() & others.keys()):
        message = (
            f"The study and {option_name('data.features_path')} both have {listed(both)}. Leave "
            f"it out of {option('data.types')}, or rename the file's type, as in {{extra: FILE}}."
        )
        raise InputError("bad_option", message, option="features_path")


def _of_study(
    kind: str, main: StudyTable, table: Table, options: FileOptions, notes: Notes
) -> Layer:
    assert main.samples is not None
    has_symbols = _SYMBOL in table.names and table.is_wordy(table.names.index(_SYMBOL))
    settings = replace(options, features_in="rows", features_id=_SYMBOL if has_symbols else None)
    told = Notes()
    joined = join_features(main.samples, 0, table, None, settings, told)
    notes.take_over(told, without="matched_samples")
    is_usable = rows_with_values(joined) & (joined.owners >= 0)
    # Where the study names a sample by its patient alone, normal tissue would pass for it.
    is_stray = is_usable & normal_tissue(joined.samples)
    is_stray &= ~normal_tissue(main.samples.text(0))[joined.owners]
    why = f"of normal tissue in {table.source}"
    notes.dropped("normal_tissue", joined.samples[is_stray], "sample", why)
    is_usable &= ~is_stray
    # Of several aliquots of one sample, the first by its barcode.
    ordered = sorted(np.flatnonzero(is_usable).tolist(), key=lambda at: joined.samples[at])
    of_sample: dict[int, list[int]] = {}
    for at in ordered:
        of_sample.setdefault(int(joined.owners[at]), [at])
    copies = [at for at in ordered if of_sample[int(joined.owners[at])] != [at]]
    why = f"of {table.source} for an earlier column or aliquot of the same sample"
    notes.dropped("second_aliquot", joined.samples[copies], "sample", why)
    unknown = joined.samples[joined.owners < 0]
    notes.dropped(
        "no_subject", unknown, "sample", f"of {table.source} that the study does not list"
    )
    samples = [of_sample.get(main.sample_of.get(patient, -1), []) for patient in main.text(0)]
    return Layer(kind, joined.features, joined.features_id, joined.samples, samples)


def _of_file(
    kind: str, main: Table, joined: Joined, options: FileOptions, notes: Notes, *, is_alone: bool
) -> Layer:
    is_kept = _samples_of_file(main, joined, options, notes, is_alone=is_alone)
    unknown = joined.samples[is_kept & (joined.owners < 0)]
    why = f"of {joined.features.source} that matched no subject"
    notes.dropped("no_subject", unknown, "sample", why)
    keys = main.ids(None if joined.features_id is None else joined.main_id)
    of_id: dict[str, list[int]] = {}
    for at in np.flatnonzero(is_kept & (joined.owners >= 0) & rows_with_values(joined)).tolist():
        of_id.setdefault(keys[joined.owners[at]], []).append(at)
    samples = [of_id.get(key, []) for key in keys]
    return Layer(kind, joined.features, joined.features_id, joined.samples, samples)


def _samples_of_file(
    main: Table, joined: Joined, options: FileOptions, notes: Notes, *, is_alone: bool
) -> Mask:
    """Apply ``keep_samples``. Among several files, each may have a pattern of its own."""
    ids, table = joined.own_ids, joined.features
    if ids is None:
        ids, table = main.ids(joined.main_id), main
    is_normal = normal_tissue(ids, table)
    fits = {pattern: fitting(pattern, ids) for pattern in options.keep_samples or ()}
    meant = {pattern: found for pattern, found in fits.items() if found.any()}
    if is_alone or not (meant or set(ids) & set(main.ids(joined.main_id))):
        return fitting_samples(ids, is_normal, options, notes)
    # Beside files of samples there may be one of patients, which no pattern is meant for.
    if fits and not meant:
        message = f"No id of {table.source} fits {option('data.keep_samples')}; all stay."
        notes.warn("no_sample_fits", message)
    return choose(ids, is_normal, meant, "sample", notes)


def _name_columns(
    main: Table,
    layers: Sequence[Layer],
    before: Mapping[str, str],
    trained: Mapping[str, str] | None,
    notes: Notes,
) -> None:
    """Give each layer's columns their names in the cohort; ids and annotations get none."""
    names = {}
    for layer in layers:
        table = layer.table
        names[layer.kind], repeated = made_distinct(table.names)
        note_repeated(repeated, table.source, notes)
        for at in {layer.id_at, *range(table.matrix_start or 0)} - {None}:
            names[layer.kind][at or 0] = ""
    # A model of one plain table knows no types, so its columns go by their names alone.
    if trained and data_types_in(trained):
        names = {
            kind: as_in_training(columns, kind, before.get(kind), trained)
            for kind, columns in names.items()
        }
    else:
        names = told_apart(names, main.names)
    for layer in layers:
        layer.names, layer.kind = names[layer.kind], before.get(layer.kind, layer.kind)


def with_tumor(main: Table, called: Texts, is_usable: Mask, notes: Notes) -> Mask:
    """Drop the patients of a study for whom no sample was chosen, if a matrix needs one."""
    if not isinstance(main, StudyTable) or not main.readers:
        return is_usable
    reasons = mapped(lambda patient: main.without_sample.get(patient, ""), main.text(0))
    for why in sorted(set(reasons) - {""}):
        lost = called[is_usable & (reasons == why)]
        notes.dropped(why.replace(" ", "_"), lost, "subject", f"with {why}")
    return np.asarray(is_usable & (reasons == ""))


def with_types(
    layers: Sequence[Layer], called: Texts, is_usable: Mask, how: str, unit: str, notes: Notes
) -> Mask:
    """Drop the rows that lack a type, or only those that lack all; say what each file costs."""
    if not layers:
        return is_usable
    lacks = np.array([is_usable & ~layer.is_present for layer in layers])
    is_lost = lacks.all(axis=0) if how == "keep" else lacks.any(axis=0)
    if (is_lost == is_usable).all() and is_usable.any():
        seen = "; ".join(
            f"{layer.table.source} has {listed(list(called[is_usable & ~gaps]), 2) or 'none'}"
            for layer, gaps in zip(layers, lacks, strict=True)
        )
        message = (
            f"No patient is in every file. Of those that can be used, {seen}. Leave one out, or "
            f"set {option('data.missing_types', 'keep')}."
        )
        raise InputError("no_common_patients", message)
    if how == "keep":
        notes.dropped("no_sample", called[is_lost], unit, "with none of the data types")
        lacks &= ~is_lost
    else:
        for place, layer in enumerate(layers):
            lost = called[lacks[place] & ~lacks[:place].any(axis=0)]
            why = f"with no {layer.kind} data in {layer.table.source}"
            notes.dropped(f"no_{layer.kind}", lost, unit, why)
    if len(layers) > 1 and lacks.any():
        _note_costs([layer.kind for layer in layers], lacks, how, notes)
    return np.asarray(is_usable & ~is_lost)


def _note_costs(kinds: Sequence[str], lacks: Mask, how: str, notes: Notes) -> None:
    lacking = dict(zip(kinds, lacks.sum(axis=1).tolist(), strict=True))
    alone = dict(zip(kinds, lacks[:, lacks.sum(axis=0) == 1].sum(axis=1).tolist(), strict=True))
    if how == "keep":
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
