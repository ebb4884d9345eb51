"""A cBioPortal study, in a folder or an archive: a table of patients, and matrices to join."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields, replace
from itertools import chain
from pathlib import Path

import pandas as pd

from torchpic.data.cohort.sources import StudyTable
from torchpic.data.cohort.tables import zero_matrix
from torchpic.data.data_types import CLINICAL, FUSION, KNOWN, MUTATION, type_in
from torchpic.data.io.archives import is_archive
from torchpic.data.io.formats import open_table
from torchpic.data.io.table import Table
from torchpic.data.matching import merged_depths
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions
from torchpic.data.study import clinical
from torchpic.data.study.catalog import PANELS, PATIENTS, SAMPLES, Catalog, DataFile
from torchpic.data.study.clinical import PATIENT_ID, SAMPLE_ID
from torchpic.data.study.profiles import Profile, best_version
from torchpic.messages import InputError, listed, nearest_hint, option, option_name

_NOT_FOR_STUDIES = ("samples_path", "sheet", "header_row")
# Methylation by probe can be ten times all else together.
_LARGE_METHYLATION = 2**30


def is_study(path: object) -> bool:
    """Say whether a path is a folder or an archive, and so can only be a study."""
    if not isinstance(path, str | os.PathLike):
        return False
    return Path(path).expanduser().is_dir() or is_archive(Path(path).expanduser())


class Study:
    """A study's files, patients and samples, before any data type is chosen.

    Attributes:
        versions: The files of each data type that it has.
    """

    def __init__(self, path: Path, options: FileOptions, expected: Collection[str] = ()) -> None:
        for name in _NOT_FOR_STUDIES:
            if getattr(options, name) is not None:
                message = f"{option_name(f'data.{name}')} does not apply to a study. Remove it."
                raise InputError("bad_option", message, option=name)
        self.catalog, self.notes = Catalog(path, options.encoding), Notes()
        # The format has no separator of thousands, so 1.234 is not in doubt.
        self.options = options = replace(options, decimal=options.decimal or ".", key=None)
        self.versions = {
            kind: [Profile(file, kind, self.catalog, options) for file in files]
            for kind in sorted(KNOWN, key=lambda kind: kind != "expression")
            if (files := self.catalog.of_kind(kind))
        }
        tables = self._clinical_tables([PATIENT_ID, SAMPLE_ID, *expected])
        self.patients = tables.get(PATIENTS)
        if SAMPLES not in tables:
            real = [found for found in chain(*self.versions.values()) if not found.file.is_pointer]
            ids = [name for profile in real if profile.kind != FUSION for name in profile.samples]
            ids = ids or [*tables[PATIENTS].text(clinical.id_column(tables[PATIENTS], PATIENT_ID))]
            tables[SAMPLES] = zero_matrix(
                "the study's matrices", [*dict.fromkeys(ids)], [SAMPLE_ID]
            )
        self.samples = clinical.read_samples(tables[SAMPLES], self.patients, options, self.notes)
        everyone = self.samples.ids
        if self.catalog.first(SAMPLES) is None:
            everyone = merged_depths(everyone, by_sample=True)
        self.catalog.samples = [*dict.fromkeys(everyone[everyone != ""])]

    def _clinical_tables(self, expected: Collection[str]) -> dict[str, Table]:
        """Read the tables of patients and of samples, with the columns of any supplements."""
        catalog, notes = self.catalog, self.notes
        tables = {
            role: open_table(file, "samples", self.options, expected)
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
        for supplement in catalog.supplements():
            try:
                more = open_table(supplement.path, "samples", self.options, [PATIENT_ID, SAMPLE_ID])
                clinical.supplement(tables, more, notes)
            except InputError as error:
                message = f"Did not use the columns of {supplement.name!r}. {error}"
                notes.add("unused_supplement", message, file=supplement.name)
        return tables

    def choose(self, trained: Mapping[str, str] | None = None) -> dict[str, Profile]:
        """Return the file of each data type to use.

        Args:
            trained: For new subjects, each type that the model was given, with its file's name.
        """
        if self.options.types is not None:
            return self._named(self.options.types)
        if trained is not None and all(name or type_in(kind) for kind, name in trained.items()):
            return self._as_trained(trained)
        return self._usual()

    def _named(self, wanted: Sequence[str]) -> dict[str, Profile]:
        """Return what ``types`` asks for, by data type or by file."""
        catalog = self.catalog
        chosen: dict[str, Profile] = {}
        for word in wanted:
            file = next((file for file in catalog.files if file.is_called(word)), None)
            if word.casefold() == CLINICAL or file in catalog.supplements():
                continue
            if file is not None and not file.has_values:
                message = (
                    f"{option_name('data.types')} has {word!r}, but segments, timelines, panels "
                    "and the like hold no value for each sample and feature. Take it out."
                )
                raise InputError("unknown_type", message, type=word, types=[*self.versions])
            if file is not None and word.casefold() not in KNOWN:
                profile = Profile(file, file.kind or file.stem, catalog, self.options)
            elif "." not in word and "z" not in word and (kind := type_in(word)) in self.versions:
                profile = best_version(self.versions[kind], self.samples)
            else:
                choices = [CLINICAL, *self.versions]
                hint = nearest_hint(word, choices + [file.name for file in catalog.files])
                message = (
                    f"{option_name('data.types')} has {word!r}, but {catalog.source} has "
                    f"{listed(choices)}.{hint} Or name a file."
                )
                raise InputError("unknown_type", message, type=word, types=choices)
            if chosen.setdefault(profile.kind, profile).file != profile.file:
                chosen[profile.file.stem] = profile
        return chosen

    def _as_trained(self, files: Mapping[str, str]) -> dict[str, Profile]:
        """Return the types that a model was given, each in the version nearest to the model's."""
        chosen = {}
        for old, name in files.items():
            if same := [file for file in self.catalog.files if file.name == name]:
                chosen[old] = Profile(same[0], old, self.catalog, self.options)
            elif (kind := type_in(old)) in self.versions:
                scale, versions = DataFile(Path(name), kind, {}).scale[1], self.versions[kind]
                alike = [profile for profile in versions if profile.file.scale[1] == scale]
                chosen[old] = best_version(alike or versions, self.samples)
                if name and kind != MUTATION:
                    message = (
                        f"The model's {old} came from {name!r}, but this study's is "
                        f"{chosen[old].file.name!r}. Check that the two are on one scale."
                    )
                    self.notes.warn("other_version", message, type=old)
        return chosen

    def _usual(self) -> dict[str, Profile]:
        """Take types, the most complete first, while half of the first one's patients have all."""
        best = {kind: best_version(found, self.samples) for kind, found in self.versions.items()}
        best = {kind: profile for kind, profile in best.items() if not profile.is_empty}
        patients = {kind: profile.patients(self.samples) for kind, profile in best.items()}
        # Fusions come last, since a study often only assumes that everyone was tested for them.
        order = sorted(best, key=lambda kind: (kind == FUSION, -len(patients[kind])))
        common = most = patients[order[0]] if order else set()
        for kind in order:
            # One that shares no id with the study is taken, so that the join says what is wrong.
            is_known = patients[kind] or best[kind].covers(self.samples).any()
            left = common & patients[kind] if is_known else common
            if kind == "methylation" and best[kind].file.path.stat().st_size > _LARGE_METHYLATION:
                why = "whose file is over 1 GiB"
            elif 2 * len(left) < len(most):
                why = f"which would leave {len(left):,} patients"
            else:
                common = left
                continue
            message = f"Left out {kind}, {why}. Name it in {option('data.types')} to use it."
            self.notes.add("left_out_type", message, type=kind)
            del best[kind]
        return best

    def table(self, chosen: Mapping[str, Profile]) -> StudyTable:
        """Return a row for each patient, with the columns of one tumour."""
        notes, options = self.notes, self.options
        samples = self.samples.including(chain(*(profile.samples for profile in chosen.values())))
        files = {kind: profile.file.name for kind, profile in chosen.items()}
        self._note_files(files)
        coverage = [profile.covers(samples) for profile in chosen.values()]
        sample_of = clinical.rank_samples(samples, coverage)
        clinical.note_samples(samples, sample_of, coverage, notes)
        lack = "no sample left"
        if options.keep_samples is None:
            lack = "no primary tumour" if options.tumors == "primary" else "no tumour"
            if chosen:
                clinical.note_other_tumors(samples, sample_of, notes)
        table = clinical.one_table(self.patients, samples, sample_of)
        patients = pd.Index(table.text(0))
        cells = {field.name: getattr(table, field.name) for field in fields(Table) if field.init}
        cells |= {"notes": notes, "is_lenient": True}
        return StudyTable(
            **cells,
            readers={kind: profile.read for kind, profile in chosen.items()},
            files=files,
            samples=zero_matrix(samples.table.source, samples.ids, [SAMPLE_ID]),
            sample_of=[sample_of.get(patient, []) for patient in table.text(0)],
            without_sample={
                lack: patients.isin(samples.owners) & ~patients.isin(sample_of),
                "no sample": ~patients.isin(samples.owners),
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
        used |= {path.name for path in self.catalog.panel_files}
        if others := sorted({file.name for file in self.catalog.files} - used):
            usable = {file.name for file in self.catalog.files if file.has_values}
            hint = f" (see {option('data.types')})" * bool(usable.intersection(others))
            self.notes.add(
                "unread_files", f"Did not read {listed(others, 30)}{hint}.", files=others
            )
