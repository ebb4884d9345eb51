"""The one place that reaches into the Trainer, to take over its loaders for the length of a call.

Every loader passes through the strategy's ``process_dataloader``. It is swapped there for a
counter of steps, and the module reads the subjects itself.
"""

import sys
import warnings
from collections import UserList
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from lightning_utilities.core.apply_func import apply_to_collection
from torch.utils.data import DataLoader

from torchpic.core.backend import float64_device
from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.batches import input_of
from torchpic.deep.runtime import Ranks
from torchpic.deep.saving import verified
from torchpic.deep.subjects import SubjectReader

if TYPE_CHECKING:
    from pytorch_lightning import Trainer

# Until an epoch's length is known: so long that none of the Trainer's intervals exceeds it.
_UNKNOWN_STEPS = 10**9


class _Counter:
    """Stands in for a loader, and yields the numbers of its steps."""

    def __init__(self, loader: Any, steps: int) -> None:
        self.loader, self.steps = loader, range(0 if _is_none(loader) else steps)

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[int]:
        return iter(self.steps)


class Uncast:
    """A batch's input, in a wrapper that Lightning's precision settings leave alone."""

    def __init__(self, x: Any) -> None:
        self.x = x


@dataclass
class _CollateUncast:
    collate_fn: Callable[[Any], Any]

    def __call__(self, items: Any) -> Uncast:
        return Uncast(input_of(self.collate_fn(items)))


class Loops:
    """What is changed on a Trainer for one call, until ``give_back``."""

    def __init__(self, trainer: "Trainer") -> None:
        self._trainer: Any = trainer
        self._undo = ExitStack()
        self._steps = 1
        self._saved_at: dict[str, int] = {}
        load = trainer.strategy.load_checkpoint

        def load_if_whole(path: Any, *args: Any, **kwargs: Any) -> Any:
            with verified(path):
                return load(path, *args, **kwargs)

        self._set(trainer.strategy, load_checkpoint=load_if_whole)

    def give_back(self) -> None:
        """Leave the Trainer as it came."""
        self._undo.close()

    def assessed_subjects(self, stage: str) -> SubjectReader | None:
        """Take over the loaders; return the subjects to validate or test on, if there are any."""
        trainer = self._trainer
        self._set(trainer.strategy, process_dataloader=self._counter)
        if trainer.distributed_sampler_kwargs:
            # Lightning's sampler would hide the user's, and this switch has no public name.
            self._set(trainer._accelerator_connector, use_distributed_sampler=False)
        if stage == "test":
            return self._subjects(trainer.test_loop, "test_dataloaders", "limit_test_batches")
        if stage == "validate":
            return self._subjects(trainer.validate_loop, "val_dataloaders", "limit_val_batches")
        loop, found = trainer.fit_loop.epoch_loop.val_loop, None
        if trainer.enable_validation:
            found = self._subjects(loop, "val_dataloaders", "limit_val_batches")
        if found is None:
            self._set(trainer, limit_val_batches=0)
        return found

    def training_subjects(self) -> SubjectReader | None:
        """Return the subjects to fit, once the loaders have been taken over."""
        self._steps = _UNKNOWN_STEPS
        return self._subjects(self._trainer.fit_loop, "train_dataloader", "limit_train_batches")

    def count_steps(self, steps: int) -> None:
        """Have an epoch of training count so many steps on every rank."""
        trainer, self._steps = self._trainer, steps
        # By default only every 50th step is logged, and a whole fit may have fewer.
        self._set(trainer, log_every_n_steps=min(trainer.log_every_n_steps, steps))
        # At this interval a reload is always due.
        with _changed(trainer, reload_dataloaders_every_n_epochs=-1, overfit_batches=0):
            trainer.fit_loop.setup_data()

    def align_predictions(self, align: Callable[[ArrayDataset], ArrayDataset]) -> None:
        """Have the predict loop pass its tables through ``align``, once a checkpoint is loaded."""
        usual = self._trainer.strategy.process_dataloader

        def aligned(loader: Any) -> Any:
            if not (isinstance(loader, DataLoader) and isinstance(loader.dataset, ArrayDataset)):
                return usual(loader)
            batching: dict[str, Any] = {"batch_sampler": loader.batch_sampler}
            if loader.batch_sampler is None:
                batching = {"batch_size": None, "sampler": loader.sampler}
            collate_fn = _CollateUncast(loader.collate_fn)
            return usual(DataLoader(align(loader.dataset), collate_fn=collate_fn, **batching))

        strategy = self._trainer.strategy
        self._set(strategy, process_dataloader=aligned)
        if float64_device(strategy.root_device) != strategy.root_device:
            # A float64 batch cannot go there. The backbone's input is cast first, and then moved.
            self._set(strategy, batch_to_device=lambda batch, *_, **__: batch)

    def watch_checkpoints(self) -> None:
        """Note which checkpoints are written, and at which step."""
        trainer, save = self._trainer, self._trainer.save_checkpoint

        def noted(filepath: Any, *args: Any, **kwargs: Any) -> None:
            self._saved_at[str(filepath)] = trainer.global_step
            save(filepath, *args, **kwargs)

        self._set(trainer, save_checkpoint=noted)

    def rewrite_latest(self) -> None:
        """Write the checkpoints of the run's end again, now that they can hold its selection.

        One that was kept for a monitored score stays the model that had this score.
        """
        trainer = self._trainer
        for saver in trainer.checkpoint_callbacks:
            paths = [getattr(saver, "last_model_path", "")]
            best = getattr(saver, "best_model_path", "")
            if self._saved_at.get(best) == trainer.global_step and saver.monitor is None:
                paths.append(best)
            for path in sorted(self._saved_at.keys() & paths):
                trainer.save_checkpoint(path, saver.save_weights_only)

    def _subjects(self, loop: Any, loaders: str, limit: str) -> SubjectReader | None:
        trainer = self._trainer
        with _changed(trainer, overfit_batches=0, **{limit: getattr(trainer, limit) or 1}):
            with warnings.catch_warnings():
                # No loader is no fault, and the order of one changes nothing.
                warnings.filterwarnings("ignore", "Total length of|.* sampler has shuffling")
                try:
                    loop.setup_data()
                except TypeError:
                    self._keep_lists_whole(loop)
                    loop.setup_data()
            given = apply_to_collection(getattr(trainer, loaders), _Counter, lambda one: one.loader)
        if _is_none(given):
            return None
        subjects = SubjectReader.from_loader(given, Ranks(trainer.global_rank, trainer.world_size))
        subjects.progress = trainer.is_global_zero and trainer.progress_bar_callback is not None
        return subjects

    def _keep_lists_whole(self, loop: Any) -> None:
        """Have a loop take a list of subjects as one loader, and not each of their numbers."""
        home = sys.modules[loop.setup_data.__module__]

        class Whole(home.CombinedLoader):  # type: ignore[misc, name-defined]
            def __init__(self, given: Any, *args: Any) -> None:
                super().__init__(
                    UserList(given) if isinstance(given, list | tuple) else given, *args
                )

        self._set(home, CombinedLoader=Whole)

    def _counter(self, loader: Any) -> _Counter:
        return _Counter(loader, self._steps if self._trainer.training else 1)

    def _set(self, owner: Any, **values: Any) -> None:
        self._undo.enter_context(_changed(owner, **values))


def _is_none(loader: Any) -> bool:
    return isinstance(loader, list) and not loader


@contextmanager
def _changed(owner: Any, **values: Any) -> Iterator[None]:
    own = vars(owner)
    before = {name: own[name] for name in values if name in own}
    own.update(values)
    try:
        yield
    finally:
        for name in values:
            del own[name]
        own.update(before)
