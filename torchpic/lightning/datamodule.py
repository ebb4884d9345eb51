"""A cohort for Lightning: from files, arrays or a dataset."""

import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Self, Unpack, cast

import numpy as np
from torch.utils.data import DataLoader, Dataset

from torchpic.data import Cohort, Encoder, Matrix, Preparation, ReadOptions, Slides, read_cohort
from torchpic.data.cohort.slides import SlideOptions
from torchpic.data.flow import Flow
from torchpic.data.options import named_columns
from torchpic.data.preparation import for_reading
from torchpic.data.recipe import Recipe
from torchpic.data.slides import SlideCohort, read_slide_cohort
from torchpic.data.study_scales import check_stratified
from torchpic.deep.arrays import ArrayDataset, with_subject
from torchpic.deep.batches import Rows, checked_parts, collate
from torchpic.deep.columns import InputLayout
from torchpic.deep.external import read_external
from torchpic.deep.options import DataModuleOptions, both_set
from torchpic.deep.shares import set_aside
from torchpic.inputs.causes import Endings
from torchpic.inputs.clusters import by_subject
from torchpic.inputs.features import is_frame
from torchpic.inputs.outcomes import Outcomes
from torchpic.lightning.namespaces import EitherDataModule
from torchpic.messages import InputError, Note, option_name
from torchpic.options.declaring import declared, takes_options

_Path = list[str] | str
_MOST_WORKERS = 4
# Workers start anew for each pass, which costs more than reading smaller batches does.
_LEAST_VALUES_FOR_WORKERS = 1 << 22
_SHARED_MEMORY = Path("/dev/shm")


class SurvivalDataModule(EitherDataModule):
    """A cohort from a file. Categories and gaps are encoded as the training rows suggest.

    Attributes:
        options: All its options, checked.
        read_options: The options with which the file is read.
        recipe: After ``setup``, how the file was read and encoded. A model's ``with_recipe``
            takes it, so that ``torchpic predict`` reads new files alike.
        flow: After ``setup``, the counts of the subjects read, dropped and set aside.
    """

    # Type checkers unpack only a TypedDict, and the readers keep their options in dataclasses.
    @takes_options
    def __init__(self, path: _Path | None = None, **options: Unpack[DataModuleOptions]) -> None:  # type: ignore[misc]
        """Check the options.

        Args:
            path: A table with one row for each subject, a cBioPortal study's folder or archive,
                builtin:pbc, builtin:lung, builtin:gbsg or survset:NAME. Or a list of them,
                as in [A, B], for one fit that is stratified by study.
        """
        super().__init__()
        self.options = checked = DataModuleOptions.from_keywords(options)
        values = vars(checked)
        values = values | {"on_disk": for_reading(values)["on_disk"]}
        self.read_options = ReadOptions(**{name: values[name] for name in declared(ReadOptions)})
        if isinstance(path, list | tuple):
            path = str(path[0]) if len(path) == 1 else [*map(str, path)]
        if isinstance(path, list) and checked.val_path is not None:
            text = (
                f"{option_name('data.val_path')} does not go with several studies, since it would "
                "have no baseline hazard. Assess the saved model on it, with torchpic predict."
            )
            raise InputError("options_conflict", text, options=["path", "val_path"])
        self._path, self.batch_size = path, checked.batch_size
        self._loader_options: dict[str, Any] = {"collate_fn": collate}
        if checked.num_workers is not None:
            self._loader_options["num_workers"] = checked.num_workers
        of_slides = {field.name: values[field.name] for field in fields(SlideOptions)}
        self._slides = SlideOptions.check(**of_slides, val_path=checked.val_path)
        self.subject: Any = None  # The ids that from_arrays or from_dataset was given.
        self.train_data: Any = None
        self.val_data: Any = None
        self.refit_data: Any = None
        self.recipe: Recipe | None = None
        self.flow: Flow | None = None
        self.id_column: str | None = None
        self.notes: tuple[str, ...] = ()

    @classmethod
    def from_arrays(
        cls,
        x: Any,
        event: Any,
        time: Any,
        batch_size: int | None = None,
        *,
        strata: Any = None,
        weight: Any = None,
        entry: Any = None,
        subject: Any = None,
        feature_names: Sequence[str] | None = None,
        val_data: Sequence[Any] | None = None,
        val_share: float = 0.0,
        seed: int = 0,
    ) -> Self:
        """Hold a cohort that is in memory.

        Args:
            x: What ``fit`` takes; for a backbone also a tensor of any shape, a list of bags or
                strings, or a dict of these, with the subjects along the first axis.
            subject: An id for each row, where some rows are not independent. They stay separate
                rows, and stay together in every split. Selection takes them as ``fit`` does.
            val_data: ``(x, event, time)`` of other subjects, for held-out metrics. A fourth part
                may be a dict with their ``strata`` and the like.
            val_share: Share of the subjects set aside for held-out metrics instead.
            seed: Seed of that split.
        """
        if val_data is not None and val_share:
            raise both_set("val_data", "val_share")
        check_stratified(x, strata)
        data = cls(batch_size=batch_size, val_share=val_share, seed=seed)
        data.subject = subject
        given = {"event": event, "time": time, "strata": strata, "weight": weight, "entry": entry}
        everyone = ArrayDataset.check(x, given | {"subject": subject}, feature_names)
        data.train_data = everyone = everyone.with_repeats_grouped()
        if val_share:
            everyone.require_outcomes()
            train, val, _ = data._split(everyone)
            data.train_data, data.val_data = everyone.subset(train), everyone.subset(val)
        elif val_data is not None:
            val_x, given = checked_parts(val_data)
            names = None if feature_names is None else everyone.names
            if names and is_frame(val_x):
                # It has the new names already or, as x may, those that they replace.
                is_renamed = set(names) <= set(map(str, val_x.columns))
                if is_renamed or is_frame(x):
                    columns = names if is_renamed else [*map(str, x.columns)]
                    val_x = InputLayout(columns).match(val_x)
            data.val_data = ArrayDataset.check(val_x, given, names, origin="val_data")
        parts = data.train_data, data.val_data
        frames = [part for part in parts if part is not None and is_frame(part.x)]
        if isinstance(x, Matrix):
            encoder = Encoder.fit(data.train_data.x)
            data.train_data = data.train_data.encoded(encoder)
            data.val_data = data.val_data and data.val_data.encoded(encoder)
        elif is_frame(everyone.x) and any(Encoder.is_needed(part.x) for part in frames):
            for part in frames:
                part.source = part.x.set_axis(part.names, axis=1)
            encoder = Encoder.fit(data.train_data.source)
            data.train_data = data.train_data.encoded(encoder)
            data.val_data = data.val_data.encoded(encoder) if len(frames) > 1 else data.val_data
        return data

    @classmethod
    def from_dataset(
        cls,
        dataset: Dataset[Any],
        batch_size: int = 32,
        *,
        subject: Any = None,
        val_data: Dataset[Any] | None = None,
        collate_fn: Callable[[Any], Any] | None = None,
        num_workers: int = 0,
    ) -> Self:
        """Hold a dataset whose items are ``(x, event, time)`` or ``(x, (event, time))``.

        Args:
            subject: An id for each item, as in ``from_arrays``.
            val_data: Other subjects, for held-out metrics.
            collate_fn: By default inputs of one shape are stacked, bags of different sizes stay
                a list, and tokenised text is padded.
        """
        data = cls(batch_size=batch_size)
        data.train_data = dataset if subject is None else with_subject(dataset, subject)
        data.val_data, data.subject = val_data, subject
        data._loader_options = {"collate_fn": collate_fn or collate, "num_workers": num_workers}
        return data

    def exclude(self, column: str) -> None:
        """Keep one more column from being a feature. Call it before ``setup``."""
        excluded = [*(self.read_options.exclude or ()), column]
        self.read_options = replace(self.read_options, exclude=excluded)

    def setup(self, stage: str = "fit") -> None:
        """Read, split and encode the file, once."""
        if self.train_data is not None:
            return
        if self._path is None:
            text = f"There is no data. Set {option_name('data.path')} to a file, or to builtin:pbc."
            raise InputError("no_data", text)
        path, options, slides = self._path, self.read_options, self._slides
        preparation = Preparation.among(vars(self.options))
        if slides is not None:
            cohort: Cohort = read_slide_cohort(cast(str, path), slides, **vars(options))
        elif isinstance(path, list):
            # Each study gets the transform before it is scaled.
            cohort = read_cohort(path, transform=preparation.transform, **vars(options))
            preparation = replace(preparation, transform=None)
        else:
            cohort = read_cohort(path, **vars(options))
        whole = self._table_of(cohort, Outcomes.held_by(cohort), path).with_repeats_grouped()

        def part(rows: Rows) -> ArrayDataset:
            if len(rows) == len(whole):
                return whole
            return self._table_of(cohort.take(rows), whole.outcomes.take(rows), path)

        rows, val_rows, refit_rows = self._split(whole)
        train, notes, counts = part(rows), list(cohort.notes), []
        preparation = preparation.for_columns(train.as_read.columns)
        encoder = Encoder.fit(train.as_read, preparation, cohort.types)
        self.recipe = Recipe.of(path, options, slides, cohort, encoder, train.outcomes)

        def aside(rows: Rows, purpose: str) -> ArrayDataset | None:
            if not len(rows):
                return None
            table = part(rows).encoded(encoder)
            count = len(by_subject(table.outcomes, table.outcomes.event)[1])
            text = f"Set aside {count:,} subjects for {purpose}."
            notes.append(Note("set_aside", text, count=count, purpose=purpose))
            counts.append((count, purpose))
            return table

        self.val_data = aside(val_rows, "held-out metrics")
        self.refit_data = aside(refit_rows, "the hazard ratios")
        if (val_path := self.options.val_path) is not None:
            other = read_external(val_path, str(path), cohort, self.recipe, slides)
            self.val_data = self._table_of(other, Outcomes.held_by(other), val_path).encoded(
                encoder
            )
            notes += [
                Note.of(note).after("Validation data: ", of_validation=True) for note in other.notes
            ]
        if cohort.flow is not None:
            self.flow = replace(cohort.flow, set_aside=tuple(counts))
            notes[0] = self.flow.attached_to(notes[0])
        self.id_column, self.notes = cohort.id_column, (*notes, *encoder.notes)
        self.train_data = replace(train.encoded(encoder), recipe=self.recipe)

    def _split(self, table: ArrayDataset) -> tuple[Rows, Rows, Rows]:
        """Return the rows to fit, to validate on and to refit on."""
        options = self.options
        split = partial(set_aside, table.outcomes, seed=options.seed, endings=table.endings)
        rows, val = split(np.arange(len(table)), options.val_share, key="data.val_share")
        share_of_rest = options.refit_share / (1 - options.val_share)
        rows, refit = split(rows, share_of_rest, key="data.refit_share")
        return rows, val, refit

    def _table_of(self, cohort: Cohort, outcomes: Outcomes, path: _Path) -> ArrayDataset:
        """Return what was read from a path as a dataset, which is yet to be encoded."""
        options, endings = self.read_options, None
        x: Any = cohort.features
        if cohort.cause is not None and options.causes is not None:
            endings = Endings.of_names(cohort.cause, options.causes, cohort.unlisted_codes)
        if isinstance(cohort, SlideCohort):
            x = Slides(features=x, ids=cohort.ids, files=cohort.files)
        return ArrayDataset(
            x,
            outcomes,
            ids=cohort.ids.tolist(),
            origin=str(path),
            roles={name.casefold(): role for name, role in named_columns(vars(options)).items()},
            endings=endings,
            subject_ids=cohort.subject,
        )

    def train_dataloader(self) -> DataLoader[Any]:
        """Return the subjects that are fitted."""
        return self._loader(self.train_data)

    def val_dataloader(self) -> DataLoader[Any] | list[DataLoader[Any]]:
        """Return the subjects for held-out metrics, or no loader."""
        return [] if self.val_data is None else self._loader(self.val_data)

    def test_dataloader(self) -> DataLoader[Any]:
        """Return the subjects for held-out metrics or, if there are none, all subjects."""
        return self._loader(self.train_data if self.val_data is None else self.val_data)

    def predict_dataloader(self) -> DataLoader[Any]:
        """Return the subjects that are fitted, in their order."""
        return self._loader(self.train_data)

    def _loader(self, dataset: Any) -> DataLoader[Any]:
        if self.read_options.causes is not None:
            text = (
                f"{option_name('data.causes')} does not work under a Trainer, which fits one "
                "outcome. Use torchpic.fit_competing, or the command torchpic fit."
            )
            raise InputError("options_conflict", text, options=["causes"])
        batch_size, options = self.batch_size or max(len(dataset), 1), self._loader_options
        if isinstance(dataset, ArrayDataset) and isinstance(slides := dataset.x, Slides):
            batch_size = self.batch_size or slides.batch_size
            options = {"num_workers": _suitable_workers(slides, batch_size)} | options
        return DataLoader(dataset, batch_size=batch_size, **options)


def _suitable_workers(slides: Slides, batch_size: int) -> int:
    """Return how many processes should load slides, given their size, the cores and the memory."""
    values = slides.mean_size * batch_size
    if values < _LEAST_VALUES_FOR_WORKERS or not _SHARED_MEMORY.is_dir():
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    # A worker keeps two batches in shared memory, of which a container often has only 64 MB, and
    # the loaders for training and validation may both be at work.
    room = shutil.disk_usage(_SHARED_MEMORY).free / (4 * values * 8)
    return int(min(_MOST_WORKERS, cores - 1, room))
