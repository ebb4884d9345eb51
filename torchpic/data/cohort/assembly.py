"""From tables to subjects: who is kept, with which outcome and which features."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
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
from torchpic.data.guards.hidden_repeats import OutcomeCodes, find_copies, refuse_hidden_patients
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
        unpaired: The outcomes that a pattern found only half of, each with the reason.
        slide_at: The column that names slides, beside which there need be no features.
        trained: For a second cohort, the data type of each of the first one's features.
        has_slide: Which rows have a slide. The others are lost.
    """
    assembly = _Assembly(main, outcomes, cohort, options)
    assembly.join_files(trained)
    assembly.choose_rows(has_slide)
    assembly.settle_repeats()
    assembly.skip_biased_outcomes(unpaired)
    return assembly.finish(slide_at)


class _Assembly:
    """The steps of ``assemble``, in order. Each sets the attributes that later ones need."""

    def __init__(
        self, main: Table, outcomes: Mapping[str, Outcome], cohort: str | None, options: ReadOptions
    ) -> None:
        """Read the columns of the main table that have a role."""
        self.options, self.notes = options, Notes()
        message = f"Read {counted(len(main), 'row')} from {main.source}."
        self.notes.add("read", message, rows=len(main))
        self.notes.take_over(main.notes)
        self.chosen = Chosen(main, options, self.notes)
        self.main = main = self.chosen.table
        named = {role: getattr(options, role) for role in ("id", "weight", "patient", "subject")}
        self.roles = {
            role: main.column(name, role) for role, name in named.items() if name is not None
        }
        labels = {"strata": main.named(options.strata), "cohort": main.named(cohort)}
        self.design = {role: main.labels(names, role) for role, names in labels.items() if names}
        self.endpoints, self.skipped, self.outcome_columns = read_endpoints(
            main, outcomes, options, self.notes, self.chosen.is_kept
        )
        self.design |= _read_design(main, self.roles, list(self.endpoints.values()))
        # The columns that have a role, and so are no features.
        self.taken = {*self.roles.values(), *self.outcome_columns}
        self.taken |= {main.column(name, role) for role in labels for name in labels[role]}
        self.measured = _included_numbers(main, options)

    def join_files(self, trained: Mapping[str, str] | None) -> None:
        """Match the files of features to the main table, and find its ids."""
        main, notes, given = self.main, self.notes, self.roles.get("id")
        self.links = open_links(self.options, notes)
        self.layers, self.id_at = join_layers(main, given, self.links, self.options, trained, notes)
        self.options = options = _for_main_table(main, self.layers, self.options, notes)
        self.joined: Joined | None = None
        if is_one_table(options.features_path):
            matrix = open_table(options.features_path, "features", options, id_names(main, given))
            self.joined = join_features(main, given, matrix, self.links, options, notes)
            self.id_at = self.joined.main_id
        elif self.id_at is None:
            self.id_at = self._likely_id_column()
        self.ids = main.ids(self.id_at)
        self.called = np.where(self.ids != "", self.ids, main.row_names())

    def _likely_id_column(self) -> int | None:
        subject_at = self.roles.get("subject")
        barred = self.measured | (self.taken - {subject_at})
        at = next((at for at in id_candidates(self.main) if at not in barred), subject_at)
        if at is not None and (name := self.main.names[at]):
            message = f"Took {name!r} for the ids (see {option('data.id')})."
            self.notes.add("id_column", message, column=name)
        return at

    def choose_rows(self, has_slide: Mask | None) -> None:
        """Find the ``rows`` that have all that a fit needs, and their ``samples`` in the matrix."""
        main, options, notes, called = self.main, self.options, self.notes, self.called
        unit = "row" if "subject" in self.roles else "subject"
        is_wanted, is_sample_kept = samples_in_use(main, self.ids, self.joined, options, notes)
        self.chosen.drop_late(self.design.get("entry time"), options.censor_at)
        is_wanted = self.chosen.among(is_wanted, called, unit, notes)
        self.is_wanted = with_tumor(main, called, is_wanted, notes)
        is_usable = _usable_rows(self.endpoints, self.design, called, self.is_wanted, unit, notes)
        is_usable = with_types(self.layers, called, is_usable, options.missing_types, unit, notes)
        if has_slide is not None:
            notes.dropped("no_slide", called[is_usable & ~has_slide], unit, "with no slide")
            is_usable &= has_slide
        if "subject" in self.roles:
            self.design["subject"] = read_subject(main, self.roles["subject"], is_usable)
            if options.entry is None:
                check_not_episodes(main, self.design["subject"], self.endpoints, options, notes)
        self.rows = self.samples = np.flatnonzero(is_usable)
        if self.joined is not None:
            self.rows, self.samples = pair_samples(
                self.joined, self.ids, called, is_usable, is_sample_kept, notes
            )
        if not len(self.rows):
            message = f"No subject of {main.source} is left. {' '.join(notes.finish()[1:])}"
            raise InputError("no_subjects", message)

    def settle_repeats(self) -> None:
        """Group the rows by patient, and find the ``first`` row of each group."""
        main, rows, options = self.main, self.rows, self.options
        patient_at = self.roles.get("patient", patient_column(main, self.measured))
        self.patients = _patients(main, patient_at, self.ids, self.links)
        # A patient may be in several cohorts of one table, and then counts once in each.
        cohorts = self.design.get("cohort") if self.joined is None else None
        self.groups = group_by_patient(
            [self.patients[rows], self.ids[rows]], None if cohorts is None else cohorts[rows]
        )
        who = np.where(self.patients != "", self.patients, self.called)
        self.counted_as = who if cohorts is None else who + cohorts
        if "subject" in self.roles and options.repeated == "refuse":
            check_patients_whole(self.groups, who[rows], self.design["subject"][rows])
            if self.joined is not None:
                check_pairing(rows, self.samples, self.called)
            self.first = np.arange(len(rows))
            return
        must_agree = {f"the {role}": values[rows] for role, values in self.design.items()}
        for end in self.endpoints.values():
            must_agree[repr(end.time_name)] = end.time[rows]
            must_agree[repr(end.event_name)] = end.event[rows]
        names = main.row_names() if self.joined is None else self.joined.samples
        guessed = [patient_at, self.id_at if self.joined is None else None]
        self.first = settle_repeats(
            self.groups,
            who[rows],
            names[self.samples],
            must_agree,
            options.repeated,
            self.notes,
            or_else=_if_measurement(main, [at for at in guessed if at not in self.taken], options),
        )

    def skip_biased_outcomes(self, unpaired: Mapping[str, Note]) -> None:
        """Leave out each outcome that the loss of rows biases, and warn of all that are skipped."""
        is_kept = np.isin(np.arange(len(self.main)), self.rows[self.first])
        if "subject" in self.roles and self.options.entry is not None:
            # A patient's other episodes do not make up for a lost one.
            is_counted = self.is_wanted
        else:
            is_counted = _one_row_each(self.counted_as, self.is_wanted, is_kept)
        ends = {name: (end.event, end.time) for name, end in self.endpoints.items()}
        cohorts = self.design.get("cohort")
        biased = check_losses(ends, is_counted, is_kept, self.options, self.notes, cohorts)
        self.skipped = {**self.skipped, **unpaired, **biased}
        _warn_of_skipped(self.skipped, self.notes)
        self.endpoints = {name: end for name, end in self.endpoints.items() if name not in biased}

    def finish(self, slide_at: int | None) -> tuple[Screen, Texts | None]:
        """Take the kept rows' outcomes and features, and look for patients among them twice."""
        main, options, notes, rows = self.main, self.options, self.notes, self.rows[self.first]
        event, time, subset = _stacked(self.endpoints, rows, notes)
        kept = {role: values[rows] for role, values in self.design.items()}
        compared = OutcomeCodes.of(event, time, subset, kept.get("cohort"))
        # A user who names the patients has settled who is who.
        may_refuse = options.patient is None and options.subject is None
        if may_refuse:
            self._refuse_hidden_patients(compared)
        id_columns = [layer.id_at for layer in self.layers]
        id_columns += [] if self.joined is None else [self.joined.features_id]
        features, types = self._features(slide_at)
        if "subject" not in self.roles:
            copies = find_copies(features, compared, self.called[rows], may_refuse=may_refuse)
            names = np.where(self.patients != "", self.patients, self.ids)[rows]
            found = found_subjects(self.called[rows], names, copies, kept.get("cohort"), notes)
            kept |= {} if found is None else {"subject": found}
        subjects = len(set(kept.get("subject", range(len(rows)))))
        _note_kept(subjects, event, features.shape[1], notes)
        notes.attach_doubts(features)
        flow = Flow(len(main), tuple(dict.fromkeys(notes.losses)), len(rows), subjects)
        notes[0] = flow.attached_to(notes[0])
        screen = Screen(
            features=features,
            types=types,
            ids=self.called[rows].astype(str),
            id_column=None if self.id_at is None else main.names[self.id_at] or None,
            strata=kept["strata"].astype(str) if "strata" in kept else None,
            outcomes=tuple(self.endpoints),
            cohorts=None,
            event=event,
            time=time,
            subset=subset,
            weight=kept.get("weight"),
            entry=kept.get("entry time"),
            subject=kept["subject"].astype(str) if "subject" in kept else None,
            cause=named_endings(kept["cause"], options) if "cause" in kept else None,
            unlisted_codes=tuple(next(iter(self.endpoints.values())).unlisted_codes),
            skipped=self.skipped,
            flow=flow,
            study_files=main.files if isinstance(main, StudyTable) else {},
            is_joined_by_position=None in id_columns,
            notes=notes.finish(),
        )
        return screen, kept.get("cohort")

    def _refuse_hidden_patients(self, outcomes: OutcomeCodes) -> None:
        rows, samples = self.rows[self.first], self.samples[self.first]
        refuse_hidden_patients(self.main, rows, self.outcome_columns, outcomes, is_main=True)
        if self.joined is not None:
            table = self.joined.features
            copies = _copies_of(table, {self.main.names[at] for at in self.outcome_columns})
            refuse_hidden_patients(table, samples, copies, outcomes, is_main=False)

    def _features(self, slide_at: int | None) -> tuple[pd.DataFrame, dict[str, str]]:
        """Return each kept patient's features, and their data types."""
        options, notes = self.options, self.notes
        used = np.arange(len(self.rows)) if options.repeated == "mean" else self.first
        rows, with_role = self.rows[used], {self.main.names[at] for at in self.taken}
        parts = [Part.of(self.main, rows, {*self.taken, self.id_at, slide_at}, notes)]
        if self.joined is not None:
            parts.append(_features_part(self.joined, self.samples[used], with_role, notes))
        parts += [
            layer.part(rows, self.called, with_role, options.repeated, notes)
            for layer in self.layers
        ]
        features = choose_features(parts, options, notes, beside_slides=slide_at is not None)
        types = types_of(parts, features)
        # Free the files' copies of the matrices, which are as large as the features.
        parts, self.layers, self.joined = [], [], None
        if len(used) > len(self.first):
            features = averaged(features, self.groups, notes)
        return features, types


def _note_kept(subjects: int, event: Mask, features: int, notes: Notes) -> None:
    outcomes, rows = event.shape
    events = f", {counted(int(event.sum()), 'event')}" if outcomes == 1 else ""
    whom = f"{counted(rows, 'row')} of " * (subjects < rows) + counted(subjects, "subject")
    message = f"Kept {whom}{events} and {counted(features, 'feature')}."
    notes.add("kept", message, subjects=subjects, rows=rows, features=features)


def _included_numbers(main: Table, options: ReadOptions) -> set[int]:
    """Return the columns of numbers that ``include`` names in full, which are therefore no ids."""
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
    """Flag one row of each chosen patient, the kept one if any, so that no patient counts twice."""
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
