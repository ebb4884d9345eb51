"""The one place that reaches into the Trainer's loops, to take over their loaders."""

from collections.abc import Callable
from typing import Any, Literal, NoReturn

from lightning_utilities.core.apply_func import apply_to_collection
from pytorch_lightning import LightningDataModule, LightningModule, Trainer
from torch.utils.data import DataLoader

from torchpic.lightning.batches import input_of
from torchpic.lightning.runtime import Ranks
from torchpic.lightning.subjects import ArrayDataset, Subjects

Loop = Literal["train", "val", "validate", "test", "predict"]


def _source(trainer: Trainer, loop: Loop) -> Any:
    loops = {
        "train": trainer.fit_loop,
        "val": trainer.fit_loop.epoch_loop.val_loop,
        "validate": trainer.validate_loop,
        "test": trainer.test_loop,
        "predict": trainer.predict_loop,
    }
    return loops[loop]._data_source  # type: ignore[attr-defined]


def subjects_of(trainer: Trainer, loop: Loop) -> Subjects | None:
    """Return the subjects that a loop was given, by loader or by data module."""
    source = _source(trainer, loop)
    loader = source.dataloader() if source.is_defined() else []
    if isinstance(loader, list) and not loader:
        # A source with no loader at all, since Lightning warns of an empty list.
        source.instance = LightningDataModule()
        return None
    subjects = Subjects.from_loader(loader, Ranks(trainer.global_rank, trainer.world_size))
    subjects.progress = trainer.is_global_zero and trainer.progress_bar_callback is not None
    return subjects


class Uncast:
    """A batch's input, in a wrapper that Lightning's precision settings leave alone."""

    def __init__(self, x: Any) -> None:
        self.x = x


class _Collate:
    def __init__(self, collate_fn: Callable[[Any], Any]) -> None:
        self.collate_fn = collate_fn

    def __call__(self, items: Any) -> Uncast:
        return Uncast(input_of(self.collate_fn(items)))


class _Refusal:
    """A loader that raises an error as soon as it is read."""

    def __init__(self, error: Exception) -> None:
        self.error = error

    def __iter__(self) -> NoReturn:
        raise self.error


class _AlignedSource(LightningModule):
    """Of a data module, Lightning would call the Trainer's own instead of this one."""

    def __init__(self, loaders: Any, align: Callable[[ArrayDataset], ArrayDataset]) -> None:
        super().__init__()
        self.loaders, self.align = loaders, align

    def predict_dataloader(self) -> Any:
        try:
            return apply_to_collection(self.loaders, DataLoader, self._aligned)
        except ValueError as error:
            # Lightning patches DataLoader around this hook, and an error would leave it patched.
            return _Refusal(error)

    def _aligned(self, loader: DataLoader[Any]) -> DataLoader[Any]:
        if not isinstance(loader.dataset, ArrayDataset):
            return loader
        batching: dict[str, Any] = {"batch_size": loader.batch_size, "sampler": loader.sampler}
        if loader.batch_size is None and loader.batch_sampler is not None:
            batching = {"batch_sampler": loader.batch_sampler}
        collate_fn = _Collate(loader.collate_fn)
        return DataLoader(self.align(loader.dataset), collate_fn=collate_fn, **batching)


def align_predictions(trainer: Trainer, align: Callable[[ArrayDataset], ArrayDataset]) -> None:
    """Have the predict loop pass its tables through ``align``, once any checkpoint is loaded."""
    source = _source(trainer, "predict")
    if source.is_defined():
        source.instance = _AlignedSource(source.dataloader(), align)
        source.instance.trainer = trainer


def count_steps_only(trainer: Trainer, loop: Loop, steps: int) -> None:
    """Have a loop count ``steps`` an epoch on every rank, while the module reads the subjects."""
    _source(trainer, loop).instance = range(steps)
    if loop == "train":
        # By default only every 50th step is logged, and a whole fit may have fewer.
        every = min(trainer.log_every_n_steps, steps)  # type: ignore[attr-defined]
        trainer.log_every_n_steps = every  # type: ignore[attr-defined]
