"""Patients whose features are the patches of their slides, which stay on disk until needed."""

import hashlib
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor
from tqdm import tqdm

from torchpic.data.cohort import Cohort, Subjects
from torchpic.data.cohort.samples import EVERY_SAMPLE
from torchpic.data.cohort.slides import Patients, SlideOptions, chosen_files, one_row_a_patient
from torchpic.data.encoder import Encoder
from torchpic.data.guards.ids import patient_column
from torchpic.data.io.formats import open_table
from torchpic.data.io.frames import Frame
from torchpic.data.io.slides import SlideFile
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions, Names, ReadOptions, as_names, named_columns
from torchpic.data.reading import cohort_of
from torchpic.data.subjects import read_subjects
from torchpic.files import PathLike
from torchpic.messages import InputError, Note, listed, option

# A batch holds about so many numbers, 256 MB in float32.
_BATCH_VALUES = 1 << 26
_LARGEST_BATCH = 32
_Read = TypeVar("_Read")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Slides(Subjects):
    """Patients, one a row, with the files of their slides. A module takes it as its input.

    Attributes:
        files: Each patient's slides, as a tuple.
        features: The columns that join the slides' features in the head, if any.
    """

    files: NDArray[Any]

    @property
    def width(self) -> int:
        """The number of features of a patch."""
        return int(self.files[0][0].width)

    @property
    def mean_size(self) -> float:
        """The mean number of values in a patient's bag."""
        patches = sum(int(file.patches) for files in self.files for file in files)
        return patches * self.width / len(self)

    @property
    def batch_size(self) -> int:
        """As many patients as are loaded at once by default."""
        return int(np.clip(_BATCH_VALUES // self.mean_size, 2, _LARGEST_BATCH))

    def bag(self, row: int) -> Tensor:
        """Load all the patches of a patient, slide after slide."""
        bags = [file.features() for file in self.files[row]]
        return bags[0] if len(bags) == 1 else torch.cat(bags)

    def patches(self, row: int) -> pd.DataFrame:
        """Return, for each patch of that bag, its slide, its row there, and its x and y."""
        frames = []
        for file in self.files[row]:
            found = file.coordinates()
            x, y = np.full((2, file.patches), np.nan) if found is None else found.T
            columns = {"slide": file.name, "patch": np.arange(file.patches), "x": x, "y": y}
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    def digests(self) -> NDArray[np.int64]:
        """Return a number for each patient's slides, without reading them again."""
        joined = (b"".join(file.digest for file in files) for files in self.files)
        digests = (hashlib.blake2b(part, digest_size=8).digest() for part in joined)
        return np.frombuffer(b"".join(digests), "<i8")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SlideCohort(Cohort):
    """A cohort whose patients have slides, as ``Slides.files`` holds them."""

    files: NDArray[Any]


def read_slide_cohort(
    path: PathLike | Frame, slides: SlideOptions, width: int | None = None, **options: Any
) -> SlideCohort:
    """Do as ``read_cohort`` does, for a table that may have a row a slide and no features."""
    settings, notes, roles = ReadOptions.from_keywords(options), Notes(), named_columns(options)
    table = open_table(path, "main", settings, [*roles, *as_names(slides.slide)])
    outcome = [name for name, role in roles.items() if role not in ("id", "patient")]
    patients = one_row_a_patient(table, slides, settings, settings.patient, outcome)
    cohort = _read_pooled(
        lambda changes: cohort_of(patients.table, replace(settings, **changes), slides=patients),
        patients,
        settings,
    )
    patients.check_varying(cohort.features.columns, settings.repeated, notes)
    files = _checked([patients.paths[name] for name in cohort.ids], slides.slides_key, width)
    if settings.subject is None:
        _refuse_copies(files, cohort.ids)
    if columns := list(cohort.features.columns):
        text = (
            f"Beside the slides, the head takes {listed(columns)}. For the slides alone, set "
            f"{option('data.clinical', [])}."
        )
        notes.add("columns_beside_slides", text, columns=columns)
    return SlideCohort(**vars(replace(cohort, notes=(*cohort.notes, *notes))), files=files)


def read_new_slides(
    path: PathLike | Frame | None,
    slides: SlideOptions,
    encoder: Encoder,
    width: int,
    trained: Mapping[str, str | None],
    *,
    patient: str | None = None,
    strata: Names | None = None,
    **options: Any,
) -> Slides:
    """Do as ``read_subjects`` does. With no table, each file of the folder is a patient.

    Args:
        trained: The training table's columns ``id``, ``patient`` and ``slide``, each used if this
            table has it too.
    """
    settings, notes = FileOptions.from_keywords(options), Notes()
    if path is None:
        if needed := [*encoder.sources(encoder.names), *as_names(strata)]:
            raise InputError(
                "missing_columns",
                f"Beside the slides, the model takes {listed(needed)}. Give a table that has "
                f"these and the slides' names, in {option('data.path')}.",
                columns=needed,
            )
        found = chosen_files(slides.slides_path, settings, notes)
        text = "With no table, each file was scored alone. Give one to pool a patient's slides."
        return Slides(
            files=_checked([[file] for file in found.values()], slides.slides_key, width),
            features=pd.DataFrame(index=range(len(found))),
            ids=np.array(list(found)),
            id_column="slide",
            notes=(*notes.finish(), Note("no_table", text)),
        )
    expected = [*encoder.columns, *as_names(strata), *as_names(slides.slide), *as_names(patient)]
    table = open_table(path, "main", settings, expected)
    known = {
        role: name
        for role in ("id", "patient", "slide")
        if (name := trained.get(role)) is not None and table.index.find(name) is not None
    }
    patient = patient or known.get("patient")
    slides = replace(slides, slide=slides.slide or known.get("slide"))
    if patient is not None or patient_column(table) is None:
        settings = replace(settings, id=settings.id or known.get("id"))
    by = as_names(strata)
    patients = one_row_a_patient(table, slides, settings, patient, by, is_new=True)
    patients.check_varying(encoder.columns, settings.repeated, notes)
    has_slide, ids = patients.has_slide, patients.table.text(patients.id_at)
    notes.dropped("no_slide", ids[~has_slide], "subject", "with no slide")
    scored = patients.table.take(np.flatnonzero(has_slide))
    subjects = _read_pooled(
        lambda changes: read_subjects(scored, encoder, strata=strata, **options | changes),
        patients,
        settings,
    )
    files = _checked([patients.paths[name] for name in subjects.ids], slides.slides_key, width)
    return Slides(**vars(replace(subjects, notes=(*subjects.notes, *notes))), files=files)


def _read_pooled(
    read: Callable[[dict[str, Any]], _Read], patients: Patients, options: FileOptions
) -> _Read:
    """Read the table of patients, without the options that pooling has applied.

    A pattern that chose among the slides also chooses among a features file's samples, if any fit.
    """
    changes = {"id": patients.table.names[patients.id_at], "where": None}
    used = patients.patterns if options.features_path is None else ()
    patterns = [pattern for pattern in options.keep_samples or () if pattern not in used]
    # Without a features file, the slides' names have already told the tissue.
    usual = [EVERY_SAMPLE] if options.features_path is None else None
    while True:
        try:
            return read(changes | {"keep_samples": patterns or usual})
        except InputError as error:
            if error.code != "no_sample_fits":
                raise
            if (unused := error.fields["pattern"]) not in patients.patterns:
                error.fields["others"] = [p for p in options.keep_samples or () if p != unused]
                raise
            patterns.remove(unused)


def _checked(paths: Sequence[list[Path]], key: str | None, width: int | None) -> NDArray[Any]:
    """Read every file once, so that all the bad ones are named before any work is done."""
    files, errors = {}, []
    every = list(dict.fromkeys(path for bag in paths for path in bag))
    for path in tqdm(every, "Checking slides", leave=False, delay=5, disable=None):
        try:
            files[path] = SlideFile.check(path, key)
        except InputError as error:
            errors.append(error)
    whose = "most slides have" if width is None else "the model takes"
    width = width or statistics.mode([file.width for file in files.values()] or [0])
    for path, file in files.items():
        if file.width != width:
            text = f"{path} has {file.width:,} features a patch, but {whose} {width:,}."
            remedy = "Extract all with one encoder."
            errors.append(InputError("wrong_width", f"{text} {remedy}", path=str(path)))
    if errors:
        bad, first = [error.fields["path"] for error in errors], errors[0]
        names = listed([Path(path).name for path in bad[1:]], 50)
        more = f" These cannot be used either: {names}." if names else ""
        refusal = InputError(first.code, f"{first}{more}", **first.fields, paths=bad)
        raise refusal from first.__cause__
    checked = np.empty(len(paths), dtype=object)
    for row, bag in enumerate(paths):
        checked[row] = tuple(files[path] for path in bag)
    return checked


def _refuse_copies(files: NDArray[Any], ids: NDArray[Any]) -> None:
    seen: dict[bytes, tuple[SlideFile, str]] = {}
    for bag, name in zip(files, ids.tolist(), strict=True):
        for file in bag:
            other, owner = seen.setdefault(file.digest, (file, name))
            if owner != name:
                raise InputError(
                    "copied_slides",
                    f"{other.path} of {owner!r} and {file.path} of {name!r} hold the same "
                    "features. Copies are not independent subjects, so take one of them out, or "
                    f"name a column that gives both one value in {option('data.subject')}.",
                    paths=[str(other.path), str(file.path)],
                )
