"""Keeping what a checkpoint holds in step with what its user takes it for."""

import warnings

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelCheckpoint

from torchpic.messages import PICWarning
from torchpic.results.result import PICResult, Status


def rewrite_latest(trainer: Trainer) -> None:
    """Write the checkpoints of the run's end again, now that they can hold its selection.

    One that was kept for a monitored score stays the model that had this score.
    """
    for saver in trainer.checkpoint_callbacks:
        if not isinstance(saver, ModelCheckpoint) or not saver._last_checkpoint_saved:
            continue
        is_link = saver.save_last == "link" and saver.save_top_k != 0
        paths = ["" if is_link else saver.last_model_path]
        if saver.monitor is None and saver._last_global_step_saved == trainer.global_step:
            paths.append(saver.best_model_path)
        for path in dict.fromkeys(filter(None, paths)):
            trainer.save_checkpoint(path, saver.save_weights_only)


def no_selection_in(step: int) -> str:
    """Word the error for a checkpoint of the first stage."""
    return (
        f"The checkpoint is from step {step} of the backbone's training, so it holds no selection. "
        f"To select on the backbone as it was then, run Trainer(max_steps={step}).fit(module, "
        "datamodule=data, ckpt_path=...) and use that module. To have a fit keep its best "
        "backbone by itself, set patience."
    )


def warn_unless_converged(result: PICResult) -> None:
    """Repeat, for a model that is being loaded, the warning that its fit gave or held back."""
    if result.status != Status.CONVERGED:
        warnings.warn(
            f"The loaded model has the status {result.status.value!r}. {result.reason}",
            PICWarning,
            stacklevel=3,
        )
