"""The one place that reaches into the Trainer's loops, to take over their loaders."""

from typing import Any, Literal

from pytorch_lightning import LightningDataModule, Trainer

from torchpic.lightning.runtime import Ranks
from torchpic.lightning.subjects import Subjects

Loop = Literal["train", "val", "validate", "test"]


def _source(trainer: Trainer, loop: Loop) -> Any:
    loops = {
        "train": trainer.fit_loop,
        "val": trainer.fit_loop.epoch_loop.val_loop,
        "validate": trainer.validate_loop,
        "test": trainer.test_loop,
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


def count_steps_only(trainer: Trainer, loop: Loop, steps: int) -> None:
    """Have a loop count ``steps`` an epoch on every rank, while the module reads the subjects."""
    _source(trainer, loop).instance = range(steps)
    if loop == "train":
        # By default only every 50th step is logged, and a whole fit may have fewer.
        every = min(trainer.log_every_n_steps, steps)  # type: ignore[attr-defined]
        trainer.log_every_n_steps = every  # type: ignore[attr-defined]
