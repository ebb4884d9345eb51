"""From tables to subjects: who is kept, with which outcome and which features."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchpic.data.cells import Mask, Texts, mapped, to_category
from torchpic.data.clinical import Chosen
from torchpic.data.cohort import Screen
from torchpic.data.cohort.episodes import check_not_episodes
from torchpic.data.cohort.features import Part, choose_features
from torchpic.data.cohort.genes import Trained
from torchpic.data.cohort.join import linked_patients
from torchpic.data.cohort.layers import Joined
from torchpic.data.cohort.losses import check_losses
from torchpic.data.cohort.outcomes import Endpoint, named_endings, read_endpoints
from torchpic.data.cohort.repeats import (
    averaged,
    check_pairing,
    check_patients_whole,
    found_subjects,
    group_by_patient,
    read_subject,
    settle_repeats,
)
from torchpic.data.cohort.slides import Patients
from torchpic.data.cohort.sources import StudyTable
from torchpic.data.cohort.times import read_weight
from torchpic.data.flow import Flow
from torchpic.data.guards.hidden_repeats import OutcomeCodes, find_copies, refuse_hidden_patients
from torchpic.data.guards.ids import id_candidates, patient_column, tcga_patient
from torchpic.data.io.table import Table
from torchpic.data.matrix import Matrix, sample_of
from torchpic.data.naming import Naming
from torchpic.data.notes import Notes
from torchpic.data.options import Outcome, ReadOptions, including
from torchpic.messages import InputError, Note, counted, listed, option


def assemble(
    main: Table,
    outcomes: Mapping[str, Outcome],
    options: ReadOptions,
    *,
    cohort: str | None = None,
    unpaired: Mapping[str, Note] | None = None,
    trained: Trained | None = None,
    slides: Patients | None = None,
) -> Screen:
    """Return one problem for each outcome in each cohort.

    Args:
        cohort: The column that splits the subjects into cohorts.
        unpaired: The outcomes that a pattern found only half of, each with the reason.
        trained: For a second cohort, the first one's features.
        slides: The slides of the main table's patients, beside which there need be no features.
    """
    assembly = _Assembly(main, outcomes, options, cohort, slides)
    assembly.choose_rows(trained or Trained())
    assembly.settle_repeats()
    assembly.skip_biased_outcomes(unpaired or {})
    return assembly.finish()


class _Assembly:
    """The steps of ``assemble``, in order. Each sets the attributes that later ones need."""

    def __init__(
        self,
        main: Table,
        outcomes: Mapping[str, Outcome],
        options: ReadOptions,
        cohort: str | None,
        slides: Patients | None,
    ) -> None:
        """Read the columns of the main table that have a role."""
        self.options, self.slides, self.notes = options, slides, Notes()
        self.rows_read = len(main) if slides is None else slides.rows_read
        message = f"Read {counted(self.rows_read, 'row')} from {main.source}."
        self.notes.add("read", message, rows=self.rows_read)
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
        # Columns of numbers that ``include`` names in full are measurements, and so no ids.
        included = (at for name in options.include or () for at in main.index.alike(name))
        self.measured = {at for at in included if not main.is_wordy(at)}

    def choose_rows(self, trained: Trained) -> None:
        """Find the ``rows`` that have all that a fit needs, and their ``samples`` in the matrix."""
        main, options, design = self.main, self.options, self.design
        subject_at = self.roles.get("subject")
        barred = self.measured | (self.taken - {subject_at})
        likely_id = next((at for at in id_candidates(main) if at not in barred), subject_at)
        unit = "subject" if subject_at is None else "row"
        joined = Joined(main, self.roles.get("id"), likely_id, options, trained, unit, self.notes)
        for is_lost, why in self.chosen.losses:
            joined.drop("where", is_lost, why)
        if "entry time" in design and (horizon := options.censor_at) is not None:
            is_late = design["entry time"] >= horizon
            joined.drop("censor_at", is_late, f"entering at or after {horizon:g}")
        joined.drop_without_tumor()
        # Those who are dropped from here on are lost, which may bias the result.
        self.joined, self.is_wanted = joined, joined.is_kept
        for what, is_missing in self._gaps().items():
            joined.drop(what.removeprefix("a ").replace(" ", "_"), is_missing, f"with {what}")
        joined.drop_unmeasured()
        if self.slides is not None:
            joined.drop("no_slide", ~self.slides.has_slide, "with no slide")
        if subject_at is not None:
            design["subject"] = read_subject(main, subject_at, joined.is_kept)
            if options.entry is None:
                check_not_episodes(main, design["subject"], self.endpoints, options, self.notes)
        self.rows, self.samples, self.sample_names = joined.pairs()

    def _gaps(self) -> dict[str, Mask]:
        """Flag the rows that lack an outcome or a part of the design, by what they lack."""
        ends = list(self.endpoints.values())
        if len(ends) == 1:
            gaps = {"a missing time": np.isnan(ends[0].time)}
            gaps["a missing event status"] = np.isnan(ends[0].event)
        else:
            gaps = {"no outcome": np.all([np.isnan(end.time + end.event) for end in ends], axis=0)}
        for role, values in self.design.items():
            noun = "stratum" if role == "strata" else role
            gaps[f"a missing {noun}"] = values == "" if values.dtype == object else np.isnan(values)
        return gaps

    def settle_repeats(self) -> None:
        """Group the rows by patient, and find the ``first`` row of each group."""
        main, rows, options, joined = self.main, self.rows, self.options, self.joined
        patient_at = self.roles.get("patient", patient_column(main, self.measured))
        self.patients = _patients(joined, patient_at)
        # A patient may be in several cohorts of one table, and then counts once in each.
        cohorts = self.design.get("cohort") if joined.plain is None else None
        self.groups = group_by_patient(
            [self.patients[rows], joined.ids[rows]], None if cohorts is None else cohorts[rows]
        )
        who = np.where(self.patients != "", self.patients, joined.called)
        self.counted_as = who if cohorts is None else who + cohorts
        if "subject" in self.roles and options.repeated == "refuse":
            check_patients_whole(self.groups, who[rows], self.design["subject"][rows])
            check_pairing(rows, self.samples, joined.called)
            self.first = np.arange(len(rows))
            return
        must_agree = {f"the {role}": values[rows] for role, values in self.design.items()}
        for end in self.endpoints.values():
            must_agree[repr(end.time_name)] = end.time[rows]
            must_agree[repr(end.event_name)] = end.event[rows]
        guessed = [patient_at, joined.id_at if joined.plain is None else None]
        or_else = _other_remedies(main, [at for at in guessed if at not in self.taken], options)
        names, how = self.sample_names, options.repeated
        self.first = settle_repeats(
            self.groups, who[rows], names, must_agree, how, self.notes, or_else=or_else
        )

    def skip_biased_outcomes(self, unpaired: Mapping[str, Note]) -> None:
        """Leave out each outcome that the loss of rows biases, and warn of all that are skipped."""
        notes, is_kept = self.notes, np.isin(np.arange(len(self.main)), self.rows[self.first])
        # A patient's other episodes do not make up for a lost one. Any other patient counts once,
        # by the kept row if there is one.
        is_counted = self.is_wanted
        if "subject" not in self.roles or self.options.entry is None:
            order = np.r_[np.flatnonzero(is_kept), np.flatnonzero(is_counted & ~is_kept)]
            first = np.unique(self.counted_as[order], return_index=True)[1]
            is_counted = np.isin(np.arange(len(is_kept)), order[first])
        ends = {name: (end.event, end.time) for name, end in self.endpoints.items()}
        cohorts = self.design.get("cohort")
        self.biased = check_losses(ends, is_counted, is_kept, self.options, notes, cohorts)
        self.endpoints = {k: self.endpoints[k] for k in ends if (k, None) not in self.biased}
        self.skipped |= unpaired
        for (name, cohort), reason in self.biased.items():
            self.skipped[name if cohort is None else f"{name} in {cohort}"] = reason
        for name, reason in self.skipped.items():
            notes.append(reason.after(f"Skipped the outcome {name!r}. ", outcome=name))
        if names := list(self.skipped):
            message = (
                f"Skipped {counted(len(names), 'outcome')} that cannot be used: "
                f"{listed(names, 20)}. {self.skipped[names[0]]}"
            )
            notes.warn("skipped_outcomes", message, outcomes=names)

    def finish(self) -> Screen:
        """Take the kept rows' outcomes and features, and look for patients among them twice."""
        main, options, notes, joined = self.main, self.options, self.notes, self.joined
        rows = self.rows[self.first]
        event = np.stack([end.event[rows] for end in self.endpoints.values()])
        time = np.stack([end.time[rows] for end in self.endpoints.values()])
        subset = ~np.isnan(event + time)
        # Any finite time after every entry will do outside the subset.
        event, time = subset & (event == 1), np.where(subset, time, np.nanmax(time))
        kept = {role: values[rows] for role, values in self.design.items()}
        compared = OutcomeCodes.of(event, time, subset, kept.get("cohort"))
        # A user who names the patients has settled who is who.
        if may_refuse := options.patient is None and options.subject is None:
            self._refuse_hidden_patients(compared)
        features, types = self._features()
        if "subject" not in self.roles:
            copies = find_copies(
                sample_of(features), compared, joined.called[rows], may_refuse=may_refuse
            )
            names = np.where(self.patients != "", self.patients, joined.ids)[rows]
            found = found_subjects(joined.called[rows], names, copies, kept.get("cohort"), notes)
            kept |= {} if found is None else {"subject": found}
        subjects = len(set(kept.get("subject", range(len(rows)))))
        self._note_kept(subjects, event, subset, features.shape[1])
        notes.attach_doubts(features)
        lost, naming = tuple(dict.fromkeys(notes.losses)), self._naming(types)
        naming.attach_types(features)
        end = next(iter(self.endpoints.values()))
        flow = Flow(self.rows_read, lost, len(rows), subjects, (), naming, time[0], end.usual_time)
        joined.genes.attach(features)
        notes[0] = flow.attached_to(notes[0])
        screen = Screen(
            features=features,
            types=types,
            ids=joined.called[rows].astype(str),
            patient=np.where(self.patients != "", self.patients, joined.called)[rows].astype(str),
            id_column=joined.id_column,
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
            unlisted_codes=tuple(end.unlisted_codes),
            skipped=self.skipped,
            flow=flow,
            study_files=main.files if isinstance(main, StudyTable) else {},
            is_joined_by_position=any(layer.id_at is None for layer in joined.layers),
            notes=notes.finish(),
        )
        return self._by_cohort(screen, kept["cohort"]) if "cohort" in kept else screen

    def _naming(self, types: Mapping[str, str]) -> Naming:
        """Take the endpoint and the unit of time from the options, or else from the columns."""
        unit = self.options.time_unit
        if any(note.fields.get("in_days") for note in self.notes):
            if unit is not None and unit.casefold() not in ("day", "days"):
                message = (
                    f"Dates and durations are counted in days, not in {unit}. Leave out "
                    f"{option('data.time_unit')}."
                )
                raise InputError("options_conflict", message, options=["time_unit"])
            unit = "days"
        naming = Naming(self.options.endpoint, unit, types=types)
        end, *others = self.endpoints.values()
        if others:
            return naming
        return naming.or_else(Naming.in_columns(end.event_name, end.time_name))

    def _refuse_hidden_patients(self, outcomes: OutcomeCodes) -> None:
        rows, samples = self.rows[self.first], self.samples[self.first]
        refuse_hidden_patients(self.main, rows, self.outcome_columns, outcomes, is_main=True)
        if (plain := self.joined.plain) is not None:
            names = {self.main.names[at] for at in self.outcome_columns}
            copies = {at for at, name in enumerate(plain.table.names) if name in names}
            refuse_hidden_patients(plain.table, samples, copies, outcomes, is_main=False)

    def _features(self) -> tuple[pd.DataFrame, dict[str, str]]:
        """Return each kept patient's features, and their data types."""
        main, options, notes, joined = self.main, self.options, self.notes, self.joined
        is_unasked = isinstance(main, StudyTable) and not main.with_clinical
        if is_unasked and options.clinical is None and options.include is None:
            remedy = f"List any that you need in {option('data.clinical')}."
            notes.add("no_clinical", f"Took no clinical column. {remedy}")
            options = replace(options, clinical=[])
        used = slice(None) if options.repeated == "mean" else self.first
        rows, slide_at = self.rows[used], None if self.slides is None else self.slides.slide_at
        parts = [Part.of(main, rows, {*self.taken, joined.id_at, slide_at}, notes)]
        parts += joined.parts(rows, self.samples[used], {main.names[at] for at in self.taken})
        features, types = choose_features(parts, options, notes, beside_slides=slide_at is not None)
        if len(rows) > len(self.first):
            if isinstance(features, Matrix):
                text = (
                    f"{option('data.repeated', 'mean')} does not work on {features.file.source}, "
                    f"which stays on disk. Use {option('data.repeated', 'first')}."
                )
                raise InputError("options_conflict", text, options=["repeated", "on_disk"])
            features = averaged(features, self.groups, notes)
        return features, types

    def _note_kept(self, subjects: int, event: Mask, subset: Mask, features: int) -> None:
        counts = zip(self.endpoints, (~subset).sum(axis=1).tolist(), strict=True)
        if lacking := listed([f"{name} ({count:,})" for name, count in counts if count], 20):
            message = f"Subjects who lack an outcome are left out of it alone: {lacking}."
            self.notes.add("subjects_lack_outcome", message)
        outcomes, rows = event.shape
        events = f", {counted(int(event.sum()), 'event')}" if outcomes == 1 else ""
        whom = f"{counted(rows, 'row')} of " * (subjects < rows) + counted(subjects, "subject")
        message = f"Kept {whom}{events} and {counted(features, 'feature')}."
        self.notes.add("kept", message, subjects=subjects, rows=rows, features=features)

    def _by_cohort(self, whole: Screen, labels: Texts) -> Screen:
        """Make a problem of each outcome in each cohort, but for those that were refused."""
        every = product(enumerate(whole.outcomes), to_category(labels).categories)
        problems = [
            (at, cohort) for (at, name), cohort in every if (name, cohort) not in self.biased
        ]
        outcomes, cohorts = map(list, zip(*problems, strict=True))
        return replace(
            whole,
            outcomes=tuple(whole.outcomes[at] for at in outcomes),
            cohorts=tuple(cohorts),
            event=whole.event[outcomes],
            time=whole.time[outcomes],
            subset=whole.subset[outcomes] & (labels == np.array(cohorts, dtype=object)[:, None]),
        )


def _read_design(
    main: Table, at: Mapping[str, int], endpoints: list[Endpoint]
) -> dict[str, NDArray[Any]]:
    weight = read_weight(main, at["weight"]) if "weight" in at else None
    entries = [end.entry for end in endpoints if end.entry is not None]
    if not all(np.array_equal(entries[0], other, equal_nan=True) for other in entries):
        message = f"With {option('data.entry')}, all outcomes need one start. Screen them apart."
        raise InputError("entry_with_several_starts", message)
    design = {"weight": weight, "cause": endpoints[0].cause, "entry time": endpoints[0].entry}
    return {role: values for role, values in design.items() if values is not None}


def _patients(joined: Joined, patient_at: int | None) -> Texts:
    """Return each row's patient where anything tells it, and else nothing."""
    if patient_at is not None:
        return joined.main.text(patient_at)
    linked = None if joined.links is None else linked_patients(joined.ids, joined.links)
    return mapped(tcga_patient, joined.ids) if linked is None else linked


def _other_remedies(main: Table, guessed: list[int | None], options: ReadOptions) -> str:
    """Say how to keep repeated rows, or overrule the ``guessed`` columns of ids."""
    remedies = (
        f" To keep them all, name the patients' column in {option('data.subject')}. If they are "
        f"different patients, name their ids in {option('data.id')} and {option('data.patient')}."
    )
    for at in guessed:
        if at is not None and not main.is_wordy(at) and len(set(main.text(at))) < len(main):
            setting = including(main.names[at], options.include)
            return f"{remedies} If {main.names[at]!r} is a measurement, set {setting}."
    return remedies
