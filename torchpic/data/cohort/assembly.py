"""From tables to subjects: who is kept, with which outcome and which features."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchpic.data.cells import Mask, Positions, Texts
from torchpic.data.clinical import Chosen
from torchpic.data.cohort import Screen
from torchpic.data.cohort.episodes import check_not_episodes
from torchpic.data.cohort.features import Part, choose_features, types_of
from torchpic.data.cohort.join import Joined, id_names, join_features, linked_patients, pair_samples
from torchpic.data.cohort.layers import Layer, beside_layers, join_layers, with_tumor, with_types
from torchpic.data.cohort.losses import check_losses
from torchpic.data.cohort.outcomes import Endpoint, named_endings, read_endpoints
from torchpic.data.cohort.repeats import averaged, found_subjects, group_by_patient, settle_repeats
from torchpic.data.cohort.samples import samples_in_use
from torchpic.data.cohort.sources import StudyTable
from torchpic.data.cohort.subject import check_pairing, check_patients_whole, read_subject
from torchpic.data.cohort.times import read_weight
from torchpic.data.flow import Flow
from torchpic.data.guards.hidden_repeats import Outcomes, find_copies, refuse_hidden_patients
from torchpic.data.guards.ids import id_candidates, patient_column, tcga_patient
from torchpic.data.io.formats import open_links, open_table
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import Outcome, ReadOptions, including, is_one_table
from torchpic.messages import InputError, Note, counted, listed, option


def assemble(
    main: Table,
    outcomes: Mapping[str, Outcome],
    unpaired: Mapping[str, Note],
    cohort: str | None,
    options: ReadOptions,
    slide_at: int | None = None,
    trained: Mapping[str, str] | None = None,
    has_slide: Mask | None = None,
) -> tuple[Screen, Texts | None]:
    """Return one problem for each outcome, and each subject's cohort.

    Args:
        slide_at: The column that names slides, beside which there need be no features.
        trained: For a second cohort, the data type of each of the first one's features.
        has_slide: Which rows have a slide. The others are lost.
    """
    notes = Notes()
    notes.add("read", f"Read {counted(len(main), 'row')} from {main.source}.", rows=len(main))
    notes.take_over(main.notes)
    chosen = Chosen(main, options, notes)
    main = chosen.table
    roles = {"id": options.id, "weight": options.weight, "patient": options.patient}
    roles["subject"] = options.subject
    at = {role: main.column(name, role) for role, name in roles.items() if name is not None}
    by = {"strata": main.named(options.strata), "cohort": main.named(cohort)}
    design = {role: main.labels(names, role) for role, names in by.items() if names}
    endpoints, unread, own = read_endpoints(main, outcomes, options, notes, chosen.is_kept)
    design |= _read_design(main, at, list(endpoints.values()))
    taken = {*at.values(), *own, *(main.column(name, role) for role in by for name in by[role])}
    measured = _included_numbers(main, options)

    links = open_links(options, notes)
    layers, id_at = join_layers(main, at.get("id"), links, options, trained, notes)
    options, joined = _for_main_table(main, layers, options, notes), None
    if is_one_table(options.features_path):
        matrix = open_table(
            options.features_path, "features", options, id_names(main, at.get("id"))
        )
        joined = join_features(main, at.get("id"), matrix, links, options, notes)
        id_at = joined.main_id
    elif id_at is None:
        candidates = (c for c in id_candidates(main) if c not in measured)
        likely = (c for c in candidates if c not in taken or c == at.get("subject"))
        id_at = at.get("id", next(likely, at.get("subject")))
        if id_at is not None and "id" not in at and main.names[id_at]:
            message = f"Took {main.names[id_at]!r} for the ids (see {option('data.id')})."
            notes.add("id_column", message, column=main.names[id_at])
    ids = main.ids(id_at)
    called = np.where(ids != "", ids, main.row_names())

    is_row_kept, is_sample_kept = samples_in_use(main, ids, joined, options, notes)
    unit = "row" if "subject" in at else "subject"
    chosen.drop_late(design.get("entry time"), options.censor_at)
    is_row_kept = chosen.among(is_row_kept, called, unit, notes)
    is_row_kept = with_tumor(main, called, is_row_kept, notes)
    is_usable = _usable_rows(endpoints, design, called, is_row_kept, unit, notes)
    is_usable = with_types(layers, called, is_usable, options.missing_types, unit, notes)
    if has_slide is not None:
        notes.dropped("no_slide", called[is_usable & ~has_slide], unit, "with no slide")
        is_usable &= has_slide
    if "subject" in at:
        design["subject"] = read_subject(main, at["subject"], is_usable)
        if options.entry is None:
            check_not_episodes(main, design["subject"], endpoints, options, notes)
    rows, samples = np.flatnonzero(is_usable), None
    if joined is not None:
        rows, samples = pair_samples(joined, ids, called, is_usable, is_sample_kept, notes)
    if not len(rows):
        message = f"No subject of {main.source} is left. {' '.join(notes.finish()[1:])}"
        raise InputError("no_subjects", message)

    patient_at = at.get("patient", patient_column(main, measured))
    patients = _patients(main, patient_at, ids, links)
    if joined is None or samples is None:
        sample_names = main.row_names()[rows]
        within = design["cohort"][rows] if "cohort" in design else None
    else:
        sample_names, within = joined.samples[samples], None
    groups = group_by_patient([patients[rows], ids[rows]], within)
    must_agree = {f"the {role}": values[rows] for role, values in design.items()}
    for end in endpoints.values():
        must_agree[repr(end.time_name)] = end.time[rows]
        must_agree[repr(end.event_name)] = end.event[rows]
    who = np.where(patients != "", patients, called)
    if "subject" in at and options.repeated == "refuse":
        check_patients_whole(groups, who[rows], design["subject"][rows])
        if samples is not None:
            check_pairing(rows, samples, called)
        first = np.arange(len(rows))
    else:
        guessed = [c for c in (patient_at, id_at if joined is None else None) if c not in taken]
        or_else = _if_measurement(main, guessed, options)
        first = settle_repeats(
            groups, who[rows], sample_names, must_agree, options.repeated, notes, or_else=or_else
        )
    used = np.arange(len(rows)) if options.repeated == "mean" else first

    is_kept = np.isin(np.arange(len(main)), rows[first])
    if "subject" in at and options.entry is not None:
        # A patient's other episodes do not make up for a lost one.
        is_counted = is_row_kept
    else:
        whose = who if within is None else who + design["cohort"]
        is_counted = _one_row_each(whose, is_row_kept, is_kept)
    ends = {name: (end.event, end.time) for name, end in endpoints.items()}
    biased = check_losses(ends, is_counted, is_kept, options, notes, design.get("cohort"))
    skipped = {**unread, **unpaired, **biased}
    _warn_of_skipped(skipped, notes)
    endpoints = {name: end for name, end in endpoints.items() if name not in biased}

    event, time, subset = _stacked(endpoints, rows[first], notes)
    kept = {role: values[rows[first]] for role, values in design.items()}
    compared = Outcomes.of(event, time, subset, kept.get("cohort"))
    # A user who names the patients has settled who is who.
    is_open = options.patient is None and options.subject is None
    if is_open:
        refuse_hidden_patients(main, rows[first], own, compared, is_main=True)
        if joined is not None and samples is not None:
            copies = _copies_of(joined.features, {main.names[column] for column in own})
            refuse_hidden_patients(joined.features, samples[first], copies, compared, is_main=False)

    parts = [Part.of(main, rows[used], {*taken, id_at, slide_at}, notes)]
    copied = {main.names[column] for column in taken}
    if joined is not None and samples is not None:
        parts.append(_features_part(joined, samples[used], copied, notes))
    parts += [layer.part(rows[used], called, copied, options.repeated, notes) for layer in layers]
    features = choose_features(parts, options, notes, beside_slides=slide_at is not None)
    types = types_of(parts, features)
    id_columns = [layer.id_at for layer in layers] + ([joined.features_id] if joined else [])
    # The files' own copies of the matrices are as large as the features.
    del parts, layers, joined
    if len(used) > len(first):
        features = averaged(features, groups, notes)

    rows = rows[first]
    if "subject" not in at:
        copies_of = find_copies(features, compared, called[rows], may_refuse=is_open)
        names = np.where(patients != "", patients, ids)[rows]
        found = found_subjects(called[rows], names, copies_of, kept.get("cohort"), notes)
        kept |= {} if found is None else {"subject": found}
    screen = Screen(
        features=features,
        types=types,
        ids=called[rows].astype(str),
        id_column=None if id_at is None else main.names[id_at] or None,
        strata=kept["strata"].astype(str) if "strata" in kept else None,
        outcomes=tuple(endpoints),
        cohorts=None,
        event=event,
        time=time,
        subset=subset,
        weight=kept.get("weight"),
        entry=kept.get("entry time"),
        subject=kept["subject"].astype(str) if "subject" in kept else None,
        cause=named_endings(kept["cause"], options) if "cause" in kept else None,
        skipped=skipped,
        study_files=main.files if isinstance(main, StudyTable) else {},
        is_joined_by_position=None in id_columns,
    )
    events = f", {counted(int(event.sum()), 'event')}" if len(endpoints) == 1 else ""
    count = len(set(kept.get("subject", range(len(rows)))))
    whom = f"{counted(len(rows), 'row')} of " * (count < len(rows)) + counted(count, "subject")
    message = f"Kept {whom}{events} and {counted(features.shape[1], 'feature')}."
    notes.add("kept", message, subjects=count, rows=len(rows), features=features.shape[1])
    notes.attach_doubts(features)
    flow = Flow(len(main), tuple(dict.fromkeys(notes.losses)), len(rows), count)
    notes[0] = flow.attached_to(notes[0])
    return replace(screen, notes=notes.finish(), flow=flow), kept.get("cohort")


def _included_numbers(main: Table, options: ReadOptions) -> set[int]:
    """Return the columns of numbers that ``include`` names in full, and so says are no ids."""
    named = (at for name in options.include or () for at in main.index.alike(name))
    return {at for at in named if not main.is_wordy(at)}


def _if_measurement(main: Table, guessed: list[int | None], options: ReadOptions) -> str:
    """Say how to overrule ids that were guessed, if they are numbers that repeat."""
    for at in guessed:
        if at is not None and not main.is_wordy(at) and len(set(main.text(at))) < len(main):
            name = main.names[at]
            return f" If {name!r} is a measurement, set {including(name, options.include)}."
    return ""


def _for_main_table(
    main: Table, layers: list[Layer], options: ReadOptions, notes: Notes
) -> ReadOptions:
    is_unasked = isinstance(main, StudyTable) and not main.with_clinical
    if is_unasked and options.clinical is None and options.include is None:
        message = f"Took no clinical column. List any that you need in {option('data.clinical')}."
        notes.add("no_clinical", message)
        options = replace(options, clinical=[])
    return beside_layers(main, layers, options)


def _read_design(
    main: Table, at: Mapping[str, int], endpoints: list[Endpoint]
) -> dict[str, NDArray[Any]]:
    design = {}
    if "weight" in at:
        design["weight"] = read_weight(main, at["weight"])
    if endpoints[0].cause is not None:
        design["cause"] = endpoints[0].cause
    if (entry := endpoints[0].entry) is not None:
        if not all(np.array_equal(entry, np.asarray(e.entry), equal_nan=True) for e in endpoints):
            raise InputError(
                "entry_with_several_starts",
                f"With {option('data.entry')}, all outcomes need the same start. Screen them "
                "apart.",
            )
        design["entry time"] = entry
    return design


def _usable_rows(
    endpoints: Mapping[str, Endpoint],
    design: Mapping[str, NDArray[Any]],
    called: Texts,
    is_kept: Mask,
    unit: str,
    notes: Notes,
) -> Mask:
    """Drop, each for its first reason, the rows that lack an outcome or a part of the design."""
    ends = list(endpoints.values())
    if len(ends) == 1:
        gaps = {"a missing time": np.isnan(ends[0].time)}
        gaps["a missing event status"] = np.isnan(ends[0].event)
    else:
        gaps = {"no outcome": np.all([np.isnan(end.time + end.event) for end in ends], axis=0)}
    for role, values in design.items():
        noun = "stratum" if role == "strata" else role
        gaps[f"a missing {noun}"] = values == "" if values.dtype == object else np.isnan(values)
    is_usable = is_kept.copy()
    for why, is_missing in gaps.items():
        notes.dropped(
            why.removeprefix("a ").replace(" ", "_"),
            called[is_usable & is_missing],
            unit,
            f"with {why}",
        )
        is_usable &= ~is_missing
    return is_usable


def _one_row_each(patients: Texts, is_chosen: Mask, is_kept: Mask) -> Mask:
    """Return a row for each chosen patient, the kept one if any: further rows are no loss."""
    order = np.r_[np.flatnonzero(is_kept), np.flatnonzero(is_chosen & ~is_kept)]
    first = np.unique(patients[order], return_index=True)[1]
    return np.isin(np.arange(len(patients)), order[first])


def _warn_of_skipped(skipped: Mapping[str, Note], notes: Notes) -> None:
    for name, reason in skipped.items():
        notes.append(reason.after(f"Skipped the outcome {name!r}. ", outcome=name))
    if skipped:
        message = (
            f"Skipped {counted(len(skipped), 'outcome')} that cannot be used: "
            f"{listed(list(skipped), 20)}. {next(iter(skipped.values()))}"
        )
        notes.warn("skipped_outcomes", message, outcomes=list(skipped))


def _patients(main: Table, patient_at: int | None, ids: Texts, links: Table | None) -> Texts:
    """Return each row's patient where anything tells it, and else nothing."""
    if patient_at is not None:
        return main.text(patient_at)
    if links is not None and (linked := linked_patients(ids, links)) is not None:
        return linked
    return np.array([tcga_patient(text) for text in ids], dtype=object)


def _copies_of(table: Table, names: set[str]) -> set[int]:
    return {position for position, name in enumerate(table.names) if name in names}


def _features_part(joined: Joined, samples: Positions, roles: set[str], notes: Notes) -> Part:
    table = joined.features
    taken: set[int | None] = {joined.features_id, *range(table.matrix_start or 0)}
    if table.matrix_start is None:
        # A copy of the outcome or of the design is no feature.
        taken |= _copies_of(table, roles)
    return Part.of(table, samples, taken, notes)


def _stacked(
    endpoints: Mapping[str, Endpoint], rows: Positions, notes: Notes
) -> tuple[Mask, NDArray[np.float64], Mask]:
    event = np.stack([end.event[rows] for end in endpoints.values()])
    time = np.stack([end.time[rows] for end in endpoints.values()])
    subset = ~np.isnan(event + time)
    lacking = [
        f"{name} ({count:,})"
        for name, count in zip(endpoints, (~subset).sum(axis=1).tolist(), strict=True)
        if count
    ]
    if lacking:
        message = f"Subjects who lack an outcome are left out of it alone: {listed(lacking, 20)}."
        notes.add("subjects_lack_outcome", message)
    # Any finite time after every entry will do outside the subset.
    return subset & (event == 1), np.where(subset, time, np.nanmax(time)), subset
