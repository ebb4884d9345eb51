"""A cohort for Lightning: from files, arrays or a dataset."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

from torch.utils.data import DataLoader, Dataset

from torchpic.data import Preparation, ReadOptions, Slides
from torchpic.data.cohort.slides import SlideOptions
from torchpic.data.flow import Flow
from torchpic.data.preparation import DataOptions, for_reading
from torchpic.data.recipe import Recipe
from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.batches import checked_parts, collate
from torchpic.deep.columns import InputLayout
from torchpic.deep.grouping import with_subject
from torchpic.deep.options import both_set
from torchpic.deep.shares import Split, read_shares, with_frames_encoded, with_repeats_grouped
from torchpic.deep.slides import suitable_workers
from torchpic.inputs.features import is_frame
from torchpic.lightning.namespaces import EitherDataModule
from torchpic.messages import InputError, option_name
from torchpic.options.checks import check_count


class SurvivalDataModule(EitherDataModule):
    """A cohort from a file. Categories and gaps are encoded as the training rows suggest.

    Args:
        path: A table with a row a subject, or builtin:pbc, builtin:lung, builtin:gbsg or
            survset:NAME.
        batch_size: Subjects that pass through a backbone at once; all of them by default, or
            as many as hold some 250 MB of slides.
        val_share: Share of the subjects set aside, stratified on the event, for held-out metrics.
        val_path: A table of other subjects, for held-out metrics. Of the features it needs only
            those that the model uses.
        refit_share: Share of the subjects kept from selection, on which the hazard ratios are
            then estimated with honest intervals.
        seed: Seed of these splits.
        slides_path: A folder of .pt, .h5 or .npy files of patch features, one a slide. The table
            may then have a row a slide. A patient's slides are pooled into one bag, and the
            table's features join the head.
        slide: Column that names each row's slides. Found by default.
        slides_key: The array that holds the features in those files. Found by default.
        missing_slides: What to do with the slides that the table names but that have no file.
        val_slides_path: The folder of the slides of val_path, if it is another.
        num_workers: Processes that load slides. By default up to 4, where the slides are large.
        **options: The fields of ``torchpic.data.ReadOptions``, such as ``time`` and ``event``,
            and of ``torchpic.data.Preparation``, such as ``transform``.

    Attributes:
        read_options: The options with which the file is read.
        split: The settings that keep subjects from the fit.
        subject: The ids that ``from_arrays`` or ``from_dataset`` was given.
        recipe: After ``setup``, how the file was read and encoded. A model's ``with_recipe``
            takes it, so that ``torchpic predict`` reads new files alike.
        flow: After ``setup``, the counts of the subjects read, dropped and set aside.
    """

    def __init__(
        self,
        path: str | None = None,
        *,
        batch_size: int | None = None,
        val_share: float = 0.0,
        val_path: str | None = None,
        refit_share: float = 0.0,
        seed: int = 0,
        slides_path: str | None = None,
        slide: str | None = None,
        slides_key: str | None = None,
        missing_slides: Literal["refuse", "drop"] = "refuse",
        val_slides_path: str | None = None,
        num_workers: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        DataOptions.from_keywords(options)  # Refuses a misspelt name with its nearest match.
        # From this call the command's parser learns which options there are.
        checked = vars(DataOptions(**options))
        self.read_options = ReadOptions(**for_reading(checked))
        self._preparation = Preparation.among(checked)
        self._path, self.split = path, Split.check(val_share, val_path, refit_share, seed)
        self._loader_options: dict[str, Any] = {"collate_fn": collate}
        if num_workers is not None:
            self._loader_options["num_workers"] = check_count("data.num_workers", num_workers, 0)
        self._slides = SlideOptions.check(
            slides_path, slide, slides_key, missing_slides, val_slides_path, val_path
        )
        self.batch_size = (
            None if batch_size is None else check_count("data.batch_size", batch_size, 1)
        )
        self.subject: Any = None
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
        data = cls(batch_size=batch_size, val_share=val_share, seed=seed)
        data.subject = subject
        given = {"event": event, "time": time, "strata": strata, "weight": weight, "entry": entry}
        everyone = ArrayDataset.check(x, given | {"subject": subject}, feature_names)
        data.train_data = everyone = with_repeats_grouped(everyone)
        if val_share:
            everyone.require_outcomes()
            train, val, _ = data.split.rows(everyone.outcomes)
            data.train_data, data.val_data = everyone.subset(train), everyone.subset(val)
        elif val_data is not None:
            val_x, given = checked_parts(val_data)
            names = None if feature_names is None else everyone.names
            if names and is_frame(val_x):
                # It has the new names already or, as x may, those that they replace.
                is_renamed = set(names) <= set(map(str, val_x.columns))
                if is_renamed or is_frame(x):
                    val_x = InputLayout(names if is_renamed else [*map(str, x.columns)]).match(
                        val_x
                    )
            data.val_data = ArrayDataset.check(val_x, given, names, origin="val_data")
        data.train_data, data.val_data = with_frames_encoded(data.train_data, data.val_data)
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
        shares = read_shares(
            self._path, self.read_options, self.split, self._slides, self._preparation
        )
        self.train_data, self.val_data, self.refit_data = shares.train, shares.val, shares.refit
        self.recipe, self.id_column = shares.recipe, shares.recipe.id_column
        self.flow, self.notes = shares.flow, shares.notes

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
            options = {"num_workers": suitable_workers(slides, batch_size)} | options
        return DataLoader(dataset, batch_size=batch_size, **options)
