"""A cohort for Lightning: from files, arrays or a dataset."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from torchpic.data import Cohort, Encoder, ReadOptions, read_cohort
from torchpic.inputs.labels import check_aligned
from torchpic.lightning.batches import Outcomes, Rows, by_name, collate, split_batch
from torchpic.lightning.columns import encode_present
from torchpic.lightning.external import read_external
from torchpic.lightning.shares import check_share, set_aside
from torchpic.lightning.subjects import ArrayDataset

_ROLES = ("id", "patient", "time", "event", "start", "strata", "weight", "entry")


class SurvivalDataModule(LightningDataModule):
    """A cohort from a file. Categories and gaps are encoded as the training rows suggest.

    Args:
        path: A table with a row a subject, or builtin:pbc, builtin:lung, builtin:gbsg or
            survset:NAME.
        batch_size: Subjects that pass through a backbone at once; all of them by default.
        val_share: Share of the subjects set aside, stratified on the event, for held-out metrics.
        val_path: A table of other subjects, for held-out metrics. Of the features it needs only
            those that the model uses.
        refit_share: Share of the subjects kept from selection, on which the hazard ratios are
            then estimated with honest intervals.
        seed: Seed of these splits.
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
        **options: Any,
    ) -> None:
        super().__init__()
        ReadOptions.from_keywords(options)  # Refuses a misspelt name with its nearest match.
        # From this call the command's parser learns which options there are.
        self._options = vars(ReadOptions(**options))
        if batch_size is not None and batch_size < 1:
            raise ValueError(f"batch_size is {batch_size}, but it must be at least 1, or None.")
        if val_path is not None and val_share:
            raise ValueError("val_path and val_share are both set. Give one of them.")
        self._path, self._val_path = path, val_path
        self._val_share = check_share("val_share", val_share)
        self._refit_share = check_share("refit_share", refit_share)
        self._seed = seed
        self._loader_options: dict[str, Any] = {"collate_fn": collate}
        self.batch_size = batch_size
        self.train_data: Any = None
        self.val_data: Any = None
        self.refit_data: Any = None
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
        feature_names: Sequence[str] | None = None,
        val_data: Sequence[Any] | None = None,
        val_share: float = 0.0,
        seed: int = 0,
    ) -> Self:
        """Hold a cohort that is in memory.

        Args:
            x: What ``fit`` takes; for a backbone also a tensor of any shape, a list of bags or
                strings, or a dict of these, with the subjects along the first axis.
            val_data: ``(x, event, time)`` of other subjects, for held-out metrics. A fourth part
                may be a dict with their ``strata``, ``weight`` and ``entry``.
            val_share: Share of the subjects set aside for held-out metrics instead.
            seed: Seed of that split.
        """
        if val_data is not None and val_share:
            raise ValueError("val_data and val_share are both set. Give one of them.")
        data = cls(batch_size=batch_size, val_share=val_share, seed=seed)
        check_aligned(x=x, event=event, time=time, strata=strata, weight=weight, entry=entry)
        outcomes = Outcomes.of(event, time, strata=strata, weight=weight, entry=entry)
        names = None if feature_names is None else [str(name) for name in feature_names]
        data.train_data = everyone = ArrayDataset(_indexable(x), outcomes, names)
        if val_share:
            train, val, _ = data._split(outcomes)
            data.train_data, data.val_data = everyone.subset(train), everyone.subset(val)
        elif val_data is not None:
            val_x, val_outcomes = split_batch(val_data)
            if names and isinstance(x, pd.DataFrame) and isinstance(val_x, pd.DataFrame):
                val_x = by_name(val_x, [str(name) for name in x.columns])
            data.val_data = ArrayDataset(_indexable(val_x), val_outcomes, names, origin="val_data")
        return data

    @classmethod
    def from_dataset(
        cls,
        dataset: Dataset[Any],
        batch_size: int = 32,
        *,
        val_data: Dataset[Any] | None = None,
        collate_fn: Callable[[Any], Any] | None = None,
        num_workers: int = 0,
    ) -> Self:
        """Hold a dataset whose items are ``(x, event, time)`` or ``(x, (event, time))``.

        Args:
            val_data: Other subjects, for held-out metrics.
            collate_fn: By default inputs of one shape are stacked, bags of different sizes stay
                a list, and tokenised text is padded.
        """
        data = cls(batch_size=batch_size)
        data.train_data, data.val_data = dataset, val_data
        data._loader_options = {"collate_fn": collate_fn or collate, "num_workers": num_workers}
        return data

    def setup(self, stage: str = "fit") -> None:
        """Read, split and encode the file, once."""
        if self.train_data is not None:
            return
        if self._path is None:
            raise ValueError("There is no data. Set --data.path to a file, or to builtin:pbc.")
        cohort = read_cohort(self._path, **self._options)
        train, val, refit = self._split(_outcomes(cohort))
        training = cohort if len(train) == len(cohort) else cohort.take(train)
        encoder = Encoder.fit(training.features)
        notes = list(cohort.notes)
        if len(val):
            self.val_data = self._encoded(cohort.take(val), encoder, self._path)
            notes.append(f"Set aside {len(val):,} subjects for held-out metrics.")
        if len(refit):
            self.refit_data = self._encoded(cohort.take(refit), encoder, self._path)
            notes.append(f"Set aside {len(refit):,} subjects for the hazard ratios.")
        if self._val_path is not None:
            other = read_external(self._val_path, self._path, cohort, self._options)
            self.val_data = self._encoded(other, encoder, self._val_path)
            notes += [f"Validation data: {note}" for note in other.notes]
        self.train_data = self._encoded(training, encoder, self._path)
        self.id_column, self.notes = cohort.id_column, (*notes, *encoder.notes)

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

    def _encoded(self, cohort: Cohort, encoder: Encoder, path: str) -> ArrayDataset:
        # A wide table that encoding leaves as it is need not be held twice.
        is_plain = not encoder.levels and not cohort.features.isna().to_numpy().any()
        named = {role: self._options[role] for role in _ROLES}
        return ArrayDataset(
            encode_present(cohort.features, encoder, "mean"),
            _outcomes(cohort),
            ids=cohort.ids.tolist(),
            encoder=encoder,
            source=None if is_plain else cohort.features,
            origin=str(path),
            roles={column.casefold(): role for role, column in named.items() if column},
        )

    def _loader(self, dataset: Any) -> DataLoader[Any]:
        batch_size = self.batch_size or max(len(dataset), 1)
        return DataLoader(dataset, batch_size=batch_size, **self._loader_options)

    def _split(self, outcomes: Outcomes) -> tuple[Rows, Rows, Rows]:
        rows = np.arange(len(outcomes))
        if self._val_share + self._refit_share >= 1:
            raise ValueError("val_share and refit_share leave no subjects to fit. Lower them.")
        rows, val = set_aside(outcomes, rows, self._val_share, self._seed, "val_share")
        share_of_rest = self._refit_share / (1 - self._val_share)
        rows, refit = set_aside(outcomes, rows, share_of_rest, self._seed, "refit_share")
        return rows, val, refit


def _outcomes(cohort: Cohort) -> Outcomes:
    return Outcomes(cohort.event, cohort.time, cohort.strata, cohort.weight, cohort.entry)


def _indexable(x: Any) -> Any:
    """Return x so that an array of rows can index it."""
    if isinstance(x, Mapping):
        return {key: _indexable(part) for key, part in x.items()}
    return x.tocsr() if hasattr(x, "tocsr") else x
