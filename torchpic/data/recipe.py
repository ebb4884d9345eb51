"""How the training data were read and encoded, so that new subjects are treated alike."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from torchpic.data import builtin
from torchpic.data.cohort import Cohort, Subjects
from torchpic.data.cohort.slides import SlideOptions
from torchpic.data.data_types import data_types_in
from torchpic.data.encoder import Encoder, Unseen
from torchpic.data.io.frames import Frame
from torchpic.data.io.table import Table
from torchpic.data.naming import Naming
from torchpic.data.notes import Notes
from torchpic.data.options import FileOptions, ReadOptions, as_names, as_paths
from torchpic.data.rules import joined_missing
from torchpic.data.slides import Slides, read_new_slides
from torchpic.data.study import is_study
from torchpic.data.study_scales import StudyScales
from torchpic.data.subjects import open_new_table, read_subjects
from torchpic.files import PathLike
from torchpic.inputs.clusters import are_episodes
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, listed, option

# The outcome's two columns, each with the options that say how it is coded.
_CODED_BY = {
    "time": ("start", "date_format", "entry"),
    "event": ("event_values", "causes", "blank_event"),
}
OUTCOME_OPTIONS = (
    *("time", "event", *_CODED_BY["time"], *_CODED_BY["event"]),
    *("weight", "subject", "censor_at"),
)
# These options mean the same for any new table, and these choose among a patient's samples.
_FOR_ANY_TABLE = ("strata", "where", "levels", "missing_types", "mutation_classes")
_FOR_SAMPLES = ("keep_samples", "repeated")
# The other options name the training files or describe their format, and are not saved.
_SAVED = (
    *(*OUTCOME_OPTIONS, *_FOR_ANY_TABLE, *_FOR_SAMPLES),
    *("patient", "na_values", "tumors", "key", "endpoint", "time_unit"),
)


@dataclass(frozen=True, eq=False)
class Recipe:
    """What turns new files into a model's input. A model fitted on a frame has only an encoder.

    The methods take the reading options that are ``given`` for the new files, which override
    those of training.

    Attributes:
        options: The options that training was read with.
        id_column: The column that named the training rows, given or found.
        suffix: The suffix of the file that held the features.
        files: The file from which each data type of a study was taken.
        episodes: Whether a subject's rows followed one another in time.
        slide: The column that named each row's slides, if that option was set.
        slides_key: The array that held the features in the slides' files, likewise.
    """

    encoder: Encoder
    options: ReadOptions = field(default_factory=ReadOptions)
    id_column: str | None = None
    suffix: str | None = None
    files: Mapping[str, str] = field(default_factory=dict)
    episodes: bool = False
    slide: str | None = None
    slides_key: str | None = None

    @classmethod
    def of(
        cls,
        path: str | list[str],
        options: ReadOptions,
        slides: SlideOptions | None,
        cohort: Cohort,
        encoder: Encoder,
        fitted: Outcomes,
    ) -> Self:
        """Record how a cohort was read from a path. ``fitted`` are its training rows' outcomes."""
        if str(path).startswith(builtin.PREFIXES):
            # A named cohort brings the names of its outcome's columns.
            named = builtin.open_named(str(path), options)[1]
            roles = ("time", "event", "entry", "subject")
            options = replace(options, **{role: getattr(named, role) for role in roles})
        naming = Naming() if cohort.flow is None else cohort.flow.naming
        return cls(
            encoder,
            replace(options, endpoint=naming.endpoint, time_unit=naming.time_unit),
            id_column=cohort.id_column,
            suffix=_suffix(path, options.features_path),
            files=dict(cohort.study_files),
            episodes=are_episodes(fitted),
            slide=None if slides is None else slides.slide,
            slides_key=None if slides is None else slides.slides_key,
        )

    @property
    def naming(self) -> Naming:
        """What a report calls the endpoint, the unit of time and the features."""
        options = self.options
        return Naming(options.endpoint, options.time_unit, options.event, self.encoder.types)

    def open(self, path: PathLike | Frame, **given: Any) -> Table:
        """Open the main table of new subjects."""
        options, files = self._completed(path, given), self.files
        study, studies = options.pop("study", None), self.encoder.studies
        if studies and (scale := studies.by_name.get(studies.name_of(path, study))):
            files = scale.files
        expected = [*self.encoder.columns, *as_names(self.id_column)]
        expected += as_names(options.pop("strata"))
        settings = FileOptions.from_keywords(options)
        return open_new_table(path, settings, expected, self.encoder, files)

    def read(
        self,
        path: PathLike | Frame,
        columns: Iterable[str] | None = None,
        *,
        table: Table | None = None,
        **given: Any,
    ) -> Subjects:
        """Read new subjects, not yet encoded, as ``read_subjects`` does with these arguments.

        Args:
            table: What ``open`` returned for the path, to spare opening it again.
        """
        options = self._completed(path, given)
        if table is None:
            known = {entry.name for entry in fields(FileOptions)} | {"study"}
            table = self.open(path, **{name: given[name] for name in given.keys() & known})
        if studies := self.encoder.studies:
            options["study"] = studies.name_of(path, given.get("study"))
            # These subjects may be rows of the stacked cohort itself.
            if StudyScales.of_frame(path):
                raise InputError(
                    "prepared_already", "This frame is scaled. Predict from it as it is."
                )
        subjects = read_subjects(table, self.encoder, columns, usual_id=self.id_column, **options)
        if (patterns := self.options.keep_samples) and "keep_samples" not in options:
            text = (
                f"Training kept only samples like {listed(patterns)}; to do so, set "
                f"{option('data.keep_samples')}."
            )
            return replace(subjects, notes=(Note("every_sample_kept", text), *subjects.notes))
        return subjects

    def read_slides(
        self, path: PathLike | Frame | None, slides: SlideOptions, width: int, **given: Any
    ) -> Slides:
        """Read new patients whose slides must have patches of this width."""
        slides = replace(slides, slides_key=slides.slides_key or self.slides_key)
        columns = {"id": self.id_column, "patient": self.options.patient, "slide": self.slide}
        options = self._completed(path, given, has_slides=True)
        return read_new_slides(path, slides, self.encoder, width, columns, **options)

    def encode(
        self,
        frame: pd.DataFrame,
        columns: Iterable[str] | None = None,
        unseen: Unseen = "error",
    ) -> pd.DataFrame:
        """Do as ``Encoder.transform`` does, but by default for the columns that a frame has."""
        wanted = self.encoder.available(frame) if columns is None else columns
        encoded: pd.DataFrame = self.encoder.transform(frame, wanted, unseen=unseen)
        return encoded

    def outcome_options(
        self, table: Table | None, given: Mapping[str, Any], notes: Notes
    ) -> ReadOptions | None:
        """Return the options that read a new table's outcomes; ``None`` if it shows no sign of any.

        Args:
            given: The outcome's options for this table.
        """
        trained = {name: getattr(self.options, name) for name in OUTCOME_OPTIONS}
        for role, codings in _CODED_BY.items():
            # Another column need not be coded as the training column was.
            if role in given and as_names(given[role]) != as_names(trained[role]):
                trained |= dict.fromkeys(codings)
        options = {name: value for name, value in trained.items() if value is not None} | {**given}

        def has(role: str) -> bool:
            names = as_names(options.get(role))
            return table is not None and any(table.index.find(name) is not None for name in names)

        if not given and not has("time") and not has("event"):
            return None
        if table is None or "time" not in options or "event" not in options:
            flags = f"{option('data.time')} and {option('data.event')}"
            raise InputError("no_outcome", f"Give a table, and its outcome's columns in {flags}.")
        inherited = [r for r in ("weight", "entry", "subject") if r in options and r not in given]
        if absent := [role for role in inherited if not has(role)]:
            names, roles = listed([options.pop(role) for role in absent]), " and ".join(absent)
            text = f"Training had {names} for its {roles}; this table has not."
            notes.add("design_missing", text, missing=absent)
        return ReadOptions(**options)

    def _completed(
        self, path: PathLike | Frame | None, given: Mapping[str, Any], has_slides: bool = False
    ) -> dict[str, Any]:
        """Add to the given options those of training that hold for these files too."""
        names = [*_FOR_ANY_TABLE, *["tumors"] * is_study(path)]
        # A model of one plain table or matrix scores every sample, unless the user chooses some.
        if has_slides or is_study(path) or data_types_in(self.encoder.types):
            names += _FOR_SAMPLES
        # The name of a layer or an array means nothing in a file of another kind.
        if _suffix(path, given.get("features_path")) == self.suffix:
            names.append("key")
        missing = joined_missing(self.options.na_values, given.get("na_values"))
        trained = {name: getattr(self.options, name) for name in names}
        return {**trained, **given, "na_values": missing}

    def state_dict(self) -> dict[str, Any]:
        """Return what a saved model holds. No path of the training files is in it."""
        options = {name: getattr(self.options, name) for name in _SAVED}
        return vars(self) | {"encoder": self.encoder.state_dict(), "options": options}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> Self:
        """Rebuild a recipe from its ``state_dict``."""
        encoder, options = Encoder.from_state_dict(state["encoder"]), state["options"]
        return cls(**{**state, "encoder": encoder, "options": ReadOptions(**options)})


def _suffix(path: Any, features_path: Any) -> str | None:
    """Return the suffix of the file that holds the features, if they are in a file."""
    files = as_paths(features_path) or as_paths(path)
    return Path(files[0]).suffix.lower() if files else None
