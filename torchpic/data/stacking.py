"""``stack``: several studies as one cohort, stratified by study."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchpic.data.cells import Mask, is_plain_number, level_key, to_category
from torchpic.data.cohort import Cohort
from torchpic.data.cohort.sources import StudyTable
from torchpic.data.data_types import CLINICAL, FUSION, MUTATION, data_types_in, gene_of
from torchpic.data.encoder import Encoder
from torchpic.data.flow import Dropped, Flow
from torchpic.data.guards.ids import tcga_patient
from torchpic.data.guards.shared_patients import shared_patients
from torchpic.data.io.names import NameIndex
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions, ReadOptions
from torchpic.data.scales import Scales
from torchpic.data.study_scales import (
    LEAST_SUBJECTS,
    StudyScale,
    StudyScales,
    crossed,
    learn_transforms,
    transformed_by,
)
from torchpic.data.subjects import read_subjects
from torchpic.inputs.genes import Genes
from torchpic.messages import InputError, Note, counted, listed, option

# Times that are so many times as long are in another unit: if nothing tells the unit (half of
# a year's months), if the files name it, and if the user does.
_OTHER_UNIT, _OTHER_NAMED_UNIT, _OTHER_STATED_UNIT = 6, 10, 25
# Whole numbers that span no more are codes, such as a stage or a genotype, and keep their unit.
_SPAN_OF_CODES = 4


def stack(
    studies: Mapping[str, Cohort],
    options: ReadOptions,
    transform: Any,
    digests: Mapping[str, str],
) -> Cohort:
    """Put cohorts under each other, on the features that they share, each scaled in its study.

    Args:
        studies: Each cohort, as it was read by itself, under its name, with genes ``named_alike``.
        options: Those with which they were read.
        transform: As in a ``Preparation``. Each study gets it before it is scaled.
        digests: Each study's ``digest_of`` its path.
    """
    notes = Notes()
    flows = {name: study.flow for name, study in studies.items() if study.flow is not None}
    _check_units(flows, options)
    rows_read = sum(flow.rows for flow in flows.values())
    text = f"Read {counted(rows_read, 'row')} from the studies {listed([*studies], 20)}."
    notes.add("read", text, rows=rows_read)
    for name, study in studies.items():
        _take_over(notes, name, study.notes)
    studies = _each_patient_once(_numbers_as_numbers(studies), options, notes)
    features, types = _scaled(studies, _shared_columns(studies, notes), transform, digests, notes)

    def joined(field: str, usual: float | None = None) -> Any:
        parts = [(getattr(study, field), len(study)) for study in studies.values()]
        if all(values is None for values, _ in parts):
            return None
        return np.concatenate([np.full(n, usual) if v is None else v for v, n in parts])

    study_of = np.repeat([*studies], [*map(len, studies.values())])
    ids, subject = joined("ids"), None
    if len({*ids}) < len({*zip(study_of, ids, strict=True)}):
        ids = _within(study_of, ids)
    if any(study.subject is not None for study in studies.values()):
        subject = _within(study_of, np.concatenate([*map(_subjects_of, studies.values())]))
    event, time = joined("event"), joined("time")
    subjects = len(ids) if subject is None else len({*subject})
    _note_kept(studies, subjects, features.shape[1], notes)
    notes.attach_doubts(features)
    naming = replace(next(iter(flows.values())).naming, types=types)
    naming.attach_types(features)
    dropped = _by_reason(
        [*(lost for flow in flows.values() for lost in flow.dropped), *notes.losses]
    )
    flow = Flow(rows_read, dropped, len(ids), subjects, naming=naming, times=time)
    notes[0] = flow.attached_to(notes[0])
    first = next(iter(studies.values()))
    return Cohort(
        features=features,
        types=types,
        ids=ids,
        id_column=first.id_column,
        study=study_of,
        strata=np.concatenate([crossed(name, s.strata, len(s)) for name, s in studies.items()]),
        event=event,
        time=time,
        weight=joined("weight", 1.0),
        entry=joined("entry", 0.0),
        subject=subject,
        cause=joined("cause"),
        unlisted_codes=tuple({code: 0 for s in studies.values() for code in s.unlisted_codes}),
        flow=flow,
        notes=notes.finish(),
    )


def with_unaltered_genes(
    study: Cohort, table: Table, options: ReadOptions, others: Sequence[Cohort]
) -> Cohort:
    """Add the genes that only other studies' lists name, if this one sequenced them."""
    kinds = {MUTATION, FUSION}.intersection(study.types.values())
    types = {name: kind for o in others for name, kind in o.types.items() if kind in kinds}
    shares = pd.concat([o.features.filter([*types]).mean() for o in others], axis=1).mean(axis=1)
    if not (lacking := [name for name in shares.index[shares > 0] if name not in study.types]):
        return study
    encoder = Encoder([*types], {}, shares[[*types]].fillna(0).to_numpy(), types=types)
    encoder.genes = Genes.on(study.features)
    if isinstance(table, StudyTable):
        table = replace(table, readers={k: r for k, r in table.readers.items() if k in kinds})
    settings = {entry.name: getattr(options, entry.name) for entry in fields(FileOptions)}
    read = read_subjects(
        table, encoder, lacking, usual_id=study.id_column, skip_absent=True, **settings
    )
    more = read.features.groupby(read.ids).first().reindex(study.ids).dropna(axis=1, how="all")
    uncovered = {gene for note in read.notes for gene in Note.of(note).fields.get("uncovered", ())}
    names = [name for name in map(str, more) if gene_of(name, types[name]) not in uncovered]
    if not names:
        return study
    features = pd.concat([study.features, more[names].set_axis(study.features.index)], axis=1)
    features.attrs = study.features.attrs
    text = (
        f"No call counts in {counted(len(names), 'gene')} that another study has "
        f"({listed(names, 5)}), so each is 0 wherever it was sequenced."
    )
    notes = *study.notes, Note("unmutated_genes", text, genes=names)
    types = {**study.types, **{name: types[name] for name in names}}
    return replace(study, features=features, types=types, notes=notes)


@contextmanager
def in_study(name: str) -> Iterator[None]:
    """Say in which study the block's refusal arose."""
    try:
        yield
    except InputError as error:
        error.args = (f"In {name!r}: {error}",)
        raise


def _take_over(notes: Notes, study: str, others: Sequence[str]) -> None:
    """Record a study's notes under its name, but for the counts, which stacking changes."""
    for note in map(Note.of, others):
        if note.code not in ("read", "kept"):
            record = notes.warn if note.fields.get("warned") else notes.add
            record(note.code, f"In {study!r}: {note}", **note.fields | {"in_study": study})


def _by_reason(losses: Sequence[Dropped]) -> tuple[Dropped, ...]:
    ids: dict[Dropped, tuple[str, ...]] = {}
    for lost in losses:
        reason = lost._replace(ids=())
        ids[reason] = ids.get(reason, ()) + lost.ids
    return tuple(reason._replace(ids=some) for reason, some in ids.items())


def _within(study_of: NDArray[Any], ids: NDArray[Any]) -> NDArray[Any]:
    return np.char.add(np.char.add(study_of, ":"), ids.astype(str))


def _subjects_of(study: Cohort) -> NDArray[Any]:
    return study.ids if study.subject is None else study.subject


def _check_units(flows: Mapping[str, Flow], options: ReadOptions) -> None:
    units = {flow.naming.time_unit for flow in flows.values()} - {None}
    lengths = [flow.usual_time for flow in flows.values()]
    most = _OTHER_NAMED_UNIT if options.time_unit is None else _OTHER_STATED_UNIT
    if not all(flow.naming.time_unit for flow in flows.values()):
        most = _OTHER_UNIT
    if len(units) > 1 or max(lengths) > most * min(lengths):
        each = "; ".join(
            f"{name!r} has times around {flow.usual_time:.4g}"
            + f" (read as {flow.naming.time_unit})" * bool(flow.naming.time_unit)
            for name, flow in flows.items()
        )
        text = f"The studies' times seem to be in different units: {each}. Convert them to one."
        if len(units) < 2 and max(lengths) <= _OTHER_STATED_UNIT * min(lengths):
            text += f" If they are in one already, name it in {option('data.time_unit')}."
        raise InputError("other_time_unit", text, studies=[*flows])


def _each_patient_once(
    studies: Mapping[str, Cohort], options: ReadOptions, notes: Notes
) -> dict[str, Cohort]:
    """Keep each patient in the first study that has them."""
    earlier, kept = dict[str, pd.DataFrame](), {}
    for name, study in studies.items():
        called = study.subject if options.subject is not None else study.patient
        assert called is not None
        who = pd.Index([tcga_patient(patient).casefold() for patient in called])
        rows = pd.DataFrame({"time": study.time, "event": study.event}, index=who)
        ends = rows.sort_values("time").groupby(level=0).last().loc[who.unique()]
        is_kept = np.ones(len(study), dtype=bool)
        for other, its_ends in earlier.items():
            common = its_ends.index.intersection(ends.index)
            # One file of features for all studies knows one patient by each id.
            same = [*common] if options.features_path else shared_patients(its_ends, ends)
            is_repeat = is_kept & who.isin(same)
            noun = "subject" if study.subject is None else "row"
            why, where = "already in another study", f" (of {name!r}, in {other!r})"
            notes.dropped("in_two_studies", study.ids[is_repeat], noun, why, where)
            is_kept &= ~is_repeat
            _warn_of_other_deaths({other: its_ends.loc[same], name: ends.loc[same]}, notes)
            if (count := len(common) - len(same)) and study.id_column is not None:
                text = (
                    f"{other!r} and {name!r} share {counted(count, 'id')} that seem only to number "
                    "their patients, with other outcomes. These count as different people."
                )
                notes.add("ids_collide", text, count=count)
        if (left := len(who[is_kept].unique())) < LEAST_SUBJECTS:
            text = (
                f"{name!r} has {counted(left, 'subject')} that no earlier study has, and scaling a "
                f"study takes {LEAST_SUBJECTS}. Leave it out of {option('data.path')}."
            )
            raise InputError("too_few_subjects", text, subjects=left, study=name)
        earlier[name], kept[name] = ends, study if is_kept.all() else study.take(is_kept)
    return kept


def _warn_of_other_deaths(ends: Mapping[str, pd.DataFrame], notes: Notes) -> None:
    """Warn if most of two studies' shared patients have their events at different times."""
    first, second = ends.values()
    both = first["event"] & second["event"]
    apart = int((both & ~np.isclose(first["time"], second["time"], rtol=0.1, atol=0.1)).sum())
    if 2 * apart > both.sum():
        text = (
            f"Of the patients whom {listed([*ends])} share by id, {apart:,} have their event at "
            "another time in each. Each counts once. If they are other people, give them other ids."
        )
        notes.warn("repeats_died_apart", text, count=apart)


def _numbers_as_numbers(studies: Mapping[str, Cohort]) -> dict[str, Cohort]:
    """Take a category whose levels are numbers for a number, if another study has it as one."""
    numeric = NameIndex(
        [*{c for s in studies.values() for c in s.features.select_dtypes("number").columns}]
    )
    found = {}
    for name, study in studies.items():
        coded = study.features.select_dtypes("category")
        changed = [
            c
            for c in coded.columns
            if numeric.alike(c) and all(map(is_plain_number, coded[c].cat.categories))
        ]
        features = (
            study.features.astype(dict.fromkeys(changed, float)) if changed else study.features
        )
        found[name] = replace(study, features=features)
    return found


def _shared_columns(studies: Mapping[str, Cohort], notes: Notes) -> dict[str, dict[str, str]]:
    """Return, for each study, what it calls each column that all have alike."""
    indexes = {name: NameIndex([*study.features.columns]) for name, study in studies.items()}
    shared = [*next(iter(studies.values())).features.columns]
    for index in indexes.values():
        shared = index.present(shared)
    called = pd.DataFrame(
        {
            name: [index.names[at] for at in index.require_all(shared)]
            for name, index in indexes.items()
        },
        index=shared,
    )
    is_category = np.array(
        [(study.features.dtypes == "category")[called[name]] for name, study in studies.items()]
    )
    is_mixed: Mask = np.asarray(is_category.any(axis=0) & ~is_category.all(axis=0))
    if mixed := [*called.index[is_mixed]]:
        text = (
            f"Left out {listed(mixed)}, which some studies give as numbers and others as words. "
            f"Give them the same levels, in {option('data.levels')}."
        )
        notes.warn("left_out_columns", text, reason="numbers_and_words", columns=mixed)
    # Two columns of the first study may both resemble one of another.
    called = called[
        ~is_mixed & ~called.apply(pd.Series.duplicated, keep=False).any(axis=1).to_numpy()
    ]
    if called.empty:
        each = "; ".join(f"{name!r} has {_inventory(study)}" for name, study in studies.items())
        text = f"The studies have no feature in common: {each}. Name them alike, or fit them apart."
        raise InputError("no_common_features", text, studies=[*studies])
    for name, study in studies.items():
        if others := [*study.features.columns.difference([*called[name], *mixed], sort=False)]:
            text = (
                f"In {name!r}: Left out {counted(len(others), 'column')} that another study "
                f"lacks: {listed(others, 5)}."
            )
            notes.add("left_out_columns", text, reason="unshared", columns=others, in_study=name)
    return {name: dict(zip(called[name], called.index, strict=True)) for name in studies}


def _inventory(study: Cohort) -> str:
    kinds = ", ".join(data_types_in(study.types))
    return f"{listed([*study.features.columns], 6)}{f' ({kinds})' * bool(kinds)}"


def _scaled(
    studies: Mapping[str, Cohort],
    renamed: Mapping[str, Mapping[str, str]],
    transform: Any,
    digests: Mapping[str, str],
    notes: Notes,
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the shared features of all rows, and their data types."""
    frames, transforms, types, settled = {}, {}, dict[str, str](), None
    for name, study in studies.items():
        names, said = renamed[name], Notes()
        frames[name] = study.features[[*names]].set_axis([*names.values()], axis=1)
        kinds = {new: study.types[old] for old, new in names.items() if old in study.types}
        types = kinds | types
        with in_study(name):
            if transform is None:
                # The whole study shows best whether it holds counts.
                found = learn_transforms(study.features, study.types, None, said, is_new=False)[0]
                transforms[name] = Scales([names[old] for old in found.logged if old in names])
            else:
                transforms[name], settled = learn_transforms(
                    frames[name], kinds, transform, said, is_new=False
                )
        _take_over(notes, name, said)
    first = next(iter(frames.values()))
    numeric = first.select_dtypes("number").columns
    transformed = transformed_by(transforms.values())
    is_code = _are_codes(
        [f[numeric].to_numpy() for f in frames.values()], numeric.isin(transformed)
    )
    columns = [*numeric[~is_code]]
    by_name = {
        name: replace(
            StudyScale.of(frames[name], transforms[name], columns),
            files={**study.study_files},
            digest=digests[name],
        )
        for name, study in studies.items()
    }
    coded = first.columns.difference(numeric, sort=False)
    parts = [by_name[name].scaled(frame[numeric]) for name, frame in frames.items()]
    categories = {column: _joined_levels(column, [*frames.values()]) for column in coded}
    features = pd.concat([pd.concat(parts, ignore_index=True), pd.DataFrame(categories)], axis=1)
    clinical = [n for n in (*coded, *numeric[is_code]) if types.get(n, CLINICAL) == CLINICAL]
    unlike = _coded_differently(clinical, [*frames.values()], notes)
    features = features[first.columns.drop(unlike)]
    types = {name: kind for name, kind in types.items() if name not in unlike}
    features.attrs = {}
    Genes.on(first).attach(features)
    scaled_types = {column: types[column] for column in columns if types}
    StudyScales(by_name, scaled_types, settled).mark(features)
    text = (
        f"Scaled {counted(len(columns), 'column')} to mean 0 and SD 1 within each study, so that "
        "a unit is one SD. Indicators, small whole codes and categories are as they were."
    )
    if columns:
        notes.add("scaled_within_studies", text, count=len(columns))
    return features, types


def _are_codes(studies: Sequence[NDArray[np.float64]], is_transformed: Mask) -> Mask:
    """Flag the columns that have two values in all studies together, or a few whole ones."""
    low = np.fmin.reduce([np.fmin.reduce(values) for values in studies])
    high = np.fmax.reduce([np.fmax.reduce(values) for values in studies])
    has_third = np.any([((v > low) & (v < high)).any(axis=0) for v in studies], axis=0)
    has_fraction = np.any([(v > np.floor(v)).any(axis=0) for v in studies], axis=0)
    # The counts of a gene that is hardly expressed are no codes.
    return np.asarray(
        ~has_third | (~has_fraction & ~is_transformed & (high - low <= _SPAN_OF_CODES))
    )


def _joined_levels(column: str, frames: Sequence[pd.DataFrame]) -> "pd.Categorical[str]":
    """Join a category by its levels, whose order is kept if one study has them all."""
    texts = np.concatenate([frame[column].astype(object).fillna("") for frame in frames])
    order = max(([*frame[column].cat.categories] for frame in frames), key=len)
    joined = to_category(texts)
    return to_category(texts, order) if len(order) == len(joined.categories) else joined


def _coded_differently(
    columns: list[str], frames: Sequence[pd.DataFrame], notes: Notes
) -> list[str]:
    """Return the columns that cannot be joined: M and F beside Male and Female, or 0/1 and 1/2."""
    unlike = []
    for column in columns:
        codes = [{level_key(str(code)) for code in f[column].dropna().unique()} for f in frames]
        varied = [each for each in codes if len(each) > 1]
        if varied and len(set.intersection(*varied)) < 2:
            unlike.append(column)
    if unlike:
        text = (
            f"The studies seem to code {listed(unlike)} differently, so each is left out. To keep "
            f"one, give it the same levels in all, in {option('data.levels')}."
        )
        notes.warn("coded_differently", text, columns=unlike)
    return unlike


def _note_kept(studies: Mapping[str, Cohort], subjects: int, features: int, notes: Notes) -> None:
    each = "; ".join(
        f"{name!r} has {len({*_subjects_of(study)}):,} with "
        + counted(int(study.event.sum()), "event")
        for name, study in studies.items()
    )
    rows = sum(map(len, studies.values()))
    text = (
        f"Kept {counted(subjects, 'subject')} and {counted(features, 'shared feature')}, "
        f"stratified by study: {each}."
    )
    notes.add("kept", text, subjects=subjects, rows=rows, features=features)
