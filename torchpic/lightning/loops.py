"""Taking over a Trainer's data for one call, so that the module reads the subjects itself.

This file alone uses private parts of Lightning, which is why its version is bounded. It replaces
what a loop's ``_data_source`` holds, as Lightning does anew at the start of every call, because
no public hook can do these things:

- Give the loaders that were passed to ``Trainer.fit`` in time. ``trainer.train_dataloader`` is set
  only after DDP has wrapped the backbone, whose lazy layers need the data before that. By then a
  ``DistributedSampler`` has also replaced the user's sampler.
- Let an epoch have more steps than the loader has batches. ``dataloader_iter`` and returning -1
  from ``on_train_batch_start`` can only shorten one, and manual optimisation rules out the
  Trainer's gradient clipping and accumulation.
"""

import copy
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchpic.core.backend import float64_device
from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.exposure import each_loader
from torchpic.deep.runtime import Ranks
from torchpic.deep.subjects import SubjectReader
from torchpic.lightning.namespaces import NAMESPACES

_Align = Callable[[ArrayDataset], ArrayDataset]


class Loops(ExitStack):
    """Has a Trainer's loops count steps in place of reading batches, until it is closed."""

    def __init__(self, trainer: Any, seed: int) -> None:
        super().__init__()
        self._trainer, self._seed = trainer, seed

    def training_subjects(self) -> SubjectReader | None:
        """Return the subjects to fit, if there are any."""
        return self._take_subjects(self._trainer.fit_loop)

    def assessed_subjects(self, stage: str) -> SubjectReader | None:
        """Return the subjects to validate or test on, if there are any. They take one step."""
        trainer = self._trainer
        if stage != "fit":
            loop = trainer.test_loop if stage == "test" else trainer.validate_loop
            return self._take_subjects(loop)
        subjects = None
        if trainer.enable_validation:
            subjects = self._take_subjects(trainer.fit_loop.epoch_loop.val_loop)
        if subjects is None:
            self._set("limit_val_batches", 0)
        return subjects

    def count_steps(self, steps: int) -> None:
        """Have an epoch of training count so many steps on every rank."""
        self._trainer.fit_loop._data_source.instance = range(steps)
        # By default only every 50th step is logged, and a whole fit may have fewer.
        self._set("log_every_n_steps", min(self._trainer.log_every_n_steps, steps))

    def align_predictions(self, align: _Align) -> None:
        """Have the predict loop pass its tables through ``align``."""
        source, device = self._trainer.predict_loop._data_source, self._trainer.strategy.root_device
        given = _loaders_of(source)
        has_table = any(map(_holds_table, each_loader(given)))
        if has_table or float64_device(device) != device:
            source.instance = apply_to_collection(given, DataLoader, _for_prediction, align, device)

    def _take_subjects(self, loop: Any) -> SubjectReader | None:
        trainer, given = self._trainer, _loaders_of(loop._data_source)
        if isinstance(given, list) and not given:
            return None
        loop._data_source.instance = range(1)
        subjects = SubjectReader.from_loader(given, self._seed, Ranks.of(trainer))
        subjects.progress = trainer.is_global_zero and trainer.progress_bar_callback is not None
        return subjects

    def _set(self, name: str, value: Any) -> None:
        self.callback(setattr, self._trainer, name, getattr(self._trainer, name))
        setattr(self._trainer, name, value)


def takes_no_step(trainer: Any, resumed: tuple[int, int] | None) -> bool:
    """Whether a fit is sure to skip training, given the step and the epoch that it resumes at."""
    step, epoch = resumed or (trainer.global_step, trainer.current_epoch)
    has_ended = 0 <= trainer.max_steps <= step or 0 <= trainer.max_epochs <= epoch
    return bool(has_ended or trainer.limit_train_batches == 0)


def device_after(trainer: Any) -> torch.device | None:
    """Return the Trainer's device, if this process may go on using it after a fit."""
    # A process that has used CUDA can fork no more ranks.
    forks = getattr(trainer.strategy.launcher, "is_interactive_compatible", False)
    return None if forks else trainer.strategy.root_device


def _loaders_of(source: Any) -> Any:
    given = source.dataloader()
    return getattr(given, "iterables", given)  # Those of a CombinedLoader.


def _holds_table(loader: Any) -> bool:
    return isinstance(getattr(loader, "dataset", None), ArrayDataset)


class Uncast:
    """A tensor in a wrapper, so that Lightning neither casts it nor moves it to the device."""

    def __init__(self, values: Tensor) -> None:
        self.values = values


@dataclass
class _CollateUncast:
    collate_fn: Callable[[Any], Any]

    def __call__(self, items: Any) -> Any:
        def wrapped(values: Tensor) -> Tensor | Uncast:
            return Uncast(values) if values.is_floating_point() else values

        return apply_to_collection(self.collate_fn(items), Tensor, wrapped)


@dataclass
class _Aligned(Dataset[Any]):
    """A table that is aligned when it is first read, by when any checkpoint has been loaded."""

    table: ArrayDataset
    align: _Align

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, row: int) -> Any:
        return self._aligned[row]

    @cached_property
    def _aligned(self) -> ArrayDataset:
        return self.align(self.table)


def _for_prediction(loader: Any, align: _Align, device: torch.device) -> Any:
    collate_fn = _CollateUncast(loader.collate_fn)
    if _holds_table(loader):
        has_batch_sampler = loader.batch_size is None and loader.batch_sampler is not None
        names = ["batch_sampler"] if has_batch_sampler else ["batch_size", "sampler"]
        batching = {name: getattr(loader, name) for name in names}
        return DataLoader(_Aligned(loader.dataset, align), collate_fn=collate_fn, **batching)
    if float64_device(device) != device:
        # A float64 batch cannot go to this device. The module casts its input before moving it.
        loader = copy.copy(loader)
        loader.collate_fn = collate_fn
    return loader


def rewrite_latest_checkpoints(trainer: Any) -> None:
    """Write the checkpoints of the run's end again, now that they can hold its selection.

    One that was kept for a monitored score stays the model that had this score.
    """
    kinds = tuple(namespace.callbacks.ModelCheckpoint for namespace in NAMESPACES)
    for saver in trainer.checkpoint_callbacks:
        if not isinstance(saver, kinds):
            continue
        is_link = saver.save_last == "link" and saver.save_top_k != 0
        paths = [saver.last_model_path] if saver.save_last and not is_link else []
        # No public attribute or hook tells at which step a ModelCheckpoint wrote its file.
        if saver.monitor is None and saver._last_global_step_saved == trainer.global_step:
            paths.append(saver.best_model_path)
        for path in filter(None, paths):
            trainer.save_checkpoint(path, saver.save_weights_only)
