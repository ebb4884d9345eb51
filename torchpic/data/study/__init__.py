"""A cBioPortal study, in a folder or an archive: a table of patients, and matrices to join."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from itertools import chain
from pathlib import Path

from torchpic.data.cohort.sources import StudyTable
from torchpic.data.data_types import CLINICAL, type_in
from torchpic.data.io.archives import is_archive
from torchpic.data.io.formats import open_table
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions
from torchpic.data.study import clinical, profiles
from torchpic.data.study.catalog import PANELS, PATIENTS, SAMPLES, Catalog
from torchpic.data.study.clinical import PATIENT_ID, SAMPLE_ID, Samples
from torchpic.data.study.profiles import Profile
from torchpic.messages import InputError, listed, option, option_name

_NOT_FOR_STUDIES = ("samples_path", "sheet", "header_row")


def is_study(path: object) -> bool:
    """Say whether a path is a folder or an archive, and so can only be a study."""
    if not isinstance(path, str | os.PathLike):
        return False
    return Path(path).expanduser().is_dir() or is_archive(Path(path).expanduser())


@dataclass
class Study:
    """A study's files, patients and samples, before any data type is chosen."""

    catalog: Catalog
    options: FileOptions
    patients: Table | None
    samples: Samples
    notes: Notes

    @classmethod
    def open(cls, path: Path, options: FileOptions, expected: Collection[str] = ()) -> "Study":
        """Read the clinical tables."""
        for name in _NOT_FOR_STUDIES:
            if getattr(options, name) is not None:
                message = f"{option_name(f'data.{name}')} does not apply to a study. Remove it."
                raise InputError("bad_option", message, option=name)
        catalog, notes = Catalog(path, options.encoding), Notes()
        # The format has no separator of thousands, so 1.234 is not in doubt.
        options = replace(options, decimal=options.decimal or ".", key=None)
        tables = {
            role: open_table(file, "samples", options, [PATIENT_ID, SAMPLE_ID, *expected])
            for role in (PATIENTS, SAMPLES)
            if (file := catalog.first(role)) is not None
        }
        for name, kind in catalog.absent.items():
            message = f"A meta file of {catalog.source} names {name!r}, which is not there."
            if kind in (PATIENTS, SAMPLES) and kind not in tables:
                raise InputError("missing_file", f"{message} Download the study again.", file=name)
            if kind != PANELS and not catalog.of_kind(kind):
                notes.warn("missing_file", f"{message} The download may be cut short.", file=name)
        if not tables:
            message = f"{catalog.source} has no data_clinical_patient.txt. Download it again."
            raise InputError("missing_file", message)
        for table in tables.values():
            notes.take_over(table.notes)
        for more in catalog.supplements():
            try:
                _supplement(tables, more.path, options, notes)
            except InputError as error:
                message = f"Did not use the columns of {more.name!r}. {error}"
                notes.add("unused_supplement", message, file=more.name)
        if SAMPLES not in tables:
            versions = profiles.profiles_of(catalog, options).values()
            matrices = [profile for profile in chain(*versions) if not profile.file.is_pointer]
            ids = [sample for profile in matrices for sample in profile.samples]
            patients = tables[PATIENTS]
            ids = ids or patients.text(clinical.id_column(patients, PATIENT_ID)).tolist()
            source = "the study's matrices"
            tables[SAMPLES] = clinical.id_table(source, SAMPLE_ID, list(dict.fromkeys(ids)))
        samples = clinical.read_samples(tables[SAMPLES], tables.get(PATIENTS), options, notes)
        return cls(catalog, options, tables.get(PATIENTS), samples, notes)

    def choose(self, trained: Mapping[str, str] | None = None) -> dict[str, Profile]:
        """Return the file of each data type to use.

        Args:
            trained: For new subjects, each type that the model was given, with its file's name.
        """
        found = self.catalog, self.samples, self.options
        if self.options.types is not None:
            return profiles.named_profiles(self.options.types, *found)
        if trained and all(name or type_in(kind) for kind, name in trained.items()):
            return profiles.trained_profiles(trained, *found, self.notes)
        if trained is not None and not trained:
            return {}
        return profiles.usual_profiles(*found, self.notes)

    def table(self, chosen: Mapping[str, Profile]) -> StudyTable:
        """Return a row for each patient, with the columns of one tumour."""
        samples, notes, options = self.samples, self.notes, self.options
        files = {kind: profile.file.name for kind, profile in chosen.items()}
        self._note_files(files)
        sample_of = clinical.choose_samples(
            samples, [profile.covers(samples) for profile in chosen.values()]
        )
        clinical.note_samples(samples, sample_of, notes)
        lack = "no sample left"
        if options.keep_samples is None:
            lack = "no primary tumour" if options.tumors == "primary" else "no tumour"
            if chosen:
                clinical.note_other_tumors(samples, sample_of, notes)
        table = clinical.one_table(self.patients, samples, sample_of)
        sampled = set(samples.owners)
        cells = {field.name: getattr(table, field.name) for field in fields(Table) if field.init}
        cells |= {"notes": notes, "is_lenient": True}
        return StudyTable(
            **cells,
            readers={kind: profile.read for kind, profile in chosen.items()},
            files=files,
            samples=clinical.id_table(samples.table.source, SAMPLE_ID, samples.ids),
            sample_of=sample_of,
            without_sample={
                patient: lack if patient in sampled else "no sample"
                for patient in table.text(0)
                if patient not in sample_of
            },
            with_clinical=options.types is None or CLINICAL in map(str.casefold, options.types),
        )

    def _note_files(self, files: Mapping[str, str]) -> None:
        took = ", ".join(f"{kind} from {name!r}" for kind, name in files.items())
        message = f"Of the study {self.catalog.source}, took {took or 'the clinical tables alone'}."
        self.notes.add("chosen_types", message, files=files)
        tables = map(self.catalog.first, (PATIENTS, SAMPLES, PANELS))
        used = {*files.values(), *(path.name for path in tables if path is not None)}
        used |= {file.name for file in self.catalog.supplements()}
        if others := sorted({file.name for file in self.catalog.files} - used):
            message = f"Did not read {listed(others, 30)} (see {option('data.types')})."
            self.notes.add("unread_files", message, files=others)


def _supplement(tables: dict[str, Table], path: Path, options: FileOptions, notes: Notes) -> None:
    more = open_table(path, "samples", options, [PATIENT_ID, SAMPLE_ID])
    is_of_samples = SAMPLES in tables and more.index.find(SAMPLE_ID) is not None
    role = SAMPLES if is_of_samples or PATIENTS not in tables else PATIENTS
    before = len(tables[role].names)
    key = SAMPLE_ID if is_of_samples else PATIENT_ID
    tables[role] = clinical.supplemented(tables[role], more, key)
    added = tables[role].names[before:]
    message = f"From {more.source}, took {listed(added) or 'nothing new'}."
    notes.add("supplement", message, columns=added)
