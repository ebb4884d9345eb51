"""The Lightning module: an optional stage that trains a backbone, then selection."""

import copy
from collections.abc import Collection, Sequence
from typing import Any, Literal, Self, Unpack

import pandas as pd
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.optim import Optimizer

from torchpic.core.backend import full_precision
from torchpic.deep import saving
from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.assessment import Assessor
from torchpic.deep.batches import input_of
from torchpic.deep.blueprints import describe
from torchpic.deep.explaining import explain
from torchpic.deep.exporting import LogHazard
from torchpic.deep.fitted import Fitted, warn_unless_converged
from torchpic.deep.options import ModuleOptions, check_stages
from torchpic.deep.run import Progress, Run
from torchpic.deep.runtime import trainable
from torchpic.deep.selection import on_gpu_of
from torchpic.lightning.loops import (
    Loops,
    Uncast,
    rewrite_latest_checkpoints,
    takes_no_step,
)
from torchpic.lightning.namespaces import EitherCallback, EitherModule
from torchpic.messages import InputError, Note, NotFittedError, refusal, warn
from torchpic.metrics.pairs import concordance
from torchpic.options.checks import bad_option, check_count
from torchpic.options.declaring import takes_options
from torchpic.results.result import PICResult

_MAKERS = ("optimizer", "scheduler")
_NOT_FITTED = Note("not_fitted", "Nothing has been selected yet. Call Trainer.fit first.")
_OTHER_WEIGHTS = Note(
    "other_backbone",
    "The frozen backbone's weights are not the checkpoint's, which now replace them. To select on "
    "the weights that were given, start without a checkpoint.",
)


class PICCoxModule(EitherModule):
    """PIC-Cox on raw features, or on the output of a backbone. Training stops by itself.

    It works under the Trainer of ``pytorch_lightning`` and under that of ``lightning``.

    Attributes:
        fit_options: The options of ``torchpic.fit``, checked.
        training_options: Those of the backbone's training, checked.
        blueprint: The backbone's ``class_path`` and ``init_args``, if a saved file can name them.
    """

    @takes_options
    def __init__(
        self,
        backbone: nn.Module | None = None,
        freeze_backbone: bool = False,
        backbone_epochs: int | None = None,
        **options: Unpack[ModuleOptions],
    ) -> None:
        """Check the options.

        Args:
            backbone: A network that gives one vector a subject.
            freeze_backbone: Only embed with the backbone, and select on all subjects.
            backbone_epochs: The most epochs of the first stage, which trains the backbone: by
                default 200, or 15 without early stopping.
        """
        super().__init__()
        self.training_options, self.fit_options = check_stages(options)
        epochs = backbone_epochs
        if epochs is not None:
            epochs = check_count("model.backbone_epochs", epochs, 0)
        if backbone is not None and not isinstance(backbone, nn.Module):
            raise bad_option("model.backbone", backbone, ", but it must be a torch.nn.Module.")
        self.backbone, self.blueprint = backbone, None if backbone is None else describe(backbone)
        self._epochs = 0 if freeze_backbone else epochs
        # Without a weight to step, Lightning writes no checkpoint and DDP does not start.
        self._placeholder = nn.Parameter(torch.zeros(()))
        self._loops: Loops | None = None
        self._is_loading = False
        self._resumed_at: tuple[int, int] | None = None
        self._run: Run | None = None
        self._fitted: Fitted | None = None
        self._progress: Progress | None = None
        self._assessor: Assessor | None = None
        self._why_unfitted = _NOT_FITTED
        self._modes: list[tuple[nn.Module, bool]] = []
        stages = {"freeze_backbone": bool(freeze_backbone), "backbone_epochs": epochs}
        # Checked options are plain values, so a checkpoint loads with weights_only=True.
        settings = {**stages, **self.training_options, **self.fit_options}
        self.hparams.update(
            {name: value for name, value in settings.items() if name not in _MAKERS}
        )

    # What a fitted module offers

    @property
    def result(self) -> PICResult:
        """The selection. With a backbone its features are those of ``embed``."""
        fitted = self.fitted
        if fitted.result is None:
            fitted.result = saving.to_result(fitted, self.blueprint)
        return fitted.result

    @property
    def selection_rows(self) -> list[int]:
        """Positions, in the training dataset, of the subjects that selection used."""
        return list(self.fitted.rows)

    def vouch_for(self, columns: str | Sequence[str]) -> Self:
        """As ``PICResult.vouch_for``. The copy shares this module's backbone."""
        vouched = copy.copy(self)
        vouched._fitted = self.fitted.vouch_for(columns)
        return vouched

    def embed(self, x: Any, batch_size: int = 256) -> Any:
        """Return what ``result`` takes for these inputs: the units, then the covariates."""
        return self.fitted.embed(x, batch_size)

    def forward(self, x: Any) -> Tensor:
        """Return the log-hazards of a batch of inputs."""
        with full_precision(self.device, exact_products=False):
            # Only with no backbone does the result itself replay the encoding.
            result = self.result if self.backbone is None else self.fitted.selection
            return result.predict(self.embed(x))

    def to_module(self, use: Literal["selection", "predictor"] = "selection") -> LogHazard:
        """Return a plain copy, in eval mode, from a batch of inputs to ``(n,)`` log-hazards.

        It is differentiable in its inputs, and passes ``torch.export`` and ONNX.
        """
        return LogHazard(self.fitted, use)

    def explain(self, data: Any, subjects: int = 5, patches: int = 3) -> pd.DataFrame:
        """Return the subjects, and their patches, at both ends of each selected learned feature.

        Args:
            data: Inputs as ``embed`` takes them, a dataset, a loader, or a data module.
            subjects: How many at each end.
            patches: With ``AttentionMIL``, how many of each such subject; 0 for none.

        Returns:
            The columns ``feature``, ``end``, ``rank``, ``subject``, ``row``, the standardised
            value ``z``, and what that adds to the ``log_hazard``. With patches there is a row for
            each: ``patch``, ``attention``, its share ``patch_z`` of ``z`` and, for slides from
            files, ``slide``, ``x`` and ``y``.
        """
        if hasattr(data, "train_dataloader"):
            data.setup("fit")
            data = data.train_dataloader()
        with full_precision(self.device, exact_products=False):
            return explain(self.fitted, data, subjects, patches)

    @classmethod
    def from_result(
        cls, result: PICResult, backbone: nn.Module | None = None, *, trust: Collection[str] = ()
    ) -> Self:
        """Return a module that predicts as the one that gave a result, such as a loaded file's.

        Args:
            backbone: An instance to fill with the saved weights; by default one is built.
            trust: Installed packages whose classes the file may name as its backbone.
        """
        fitted, blueprint = saving.from_result(result, backbone, trust)
        warn_unless_converged(result)
        module = cls(fitted.extractor.backbone, freeze_backbone=True)
        module._fitted, module.blueprint = fitted, blueprint
        return module.eval()

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """Load as Lightning does, but refuse a file that is damaged."""
        with saving.verified(checkpoint_path):
            replaced = saving.replaced_arguments(checkpoint_path, kwargs.get("weights_only"))
            return super().load_from_checkpoint(checkpoint_path, *args, **replaced | kwargs)

    @property
    def fitted(self) -> Fitted:
        """The selection, with all that turns an input into its features."""
        if self._fitted is None and self._run is not None and self._selecting():
            self._fitted = self._run.fitted()
        if self._fitted is None:
            raise NotFittedError(self._why_unfitted.code, str(self._why_unfitted))
        return self._fitted

    # The start and the end of a call of the Trainer

    def setup(self, stage: str) -> None:
        """Take over the loaders, and refuse a split that cannot work before anything is trained."""
        self._give_back()
        self._loops = loops = Loops(self.trainer, self.fit_options["seed"])
        self._run = self._assessor = None
        if stage == "predict":
            loops.align_predictions(self._aligned)
        elif (assessed := loops.assessed_subjects(stage)) is not None:
            self._assessor = Assessor(assessed)
        elif stage != "fit":
            raise InputError(
                "no_data",
                f"Trainer.{'test' if stage == 'test' else 'validate'} has no subjects. Give it a "
                "loader or a data module; Trainer.validate takes a data module's val_share, "
                "val_path or val_data, and Trainer.test all its subjects if it has none of these.",
            )
        if stage == "fit":
            self._start_fit(loops)
        self._is_loading = True  # Lightning now reads any checkpoint.

    def _start_fit(self, loops: Loops) -> None:
        trainer, subjects = self.trainer, loops.training_subjects()
        if subjects is None:
            text = "There is no data. Give Trainer.fit a datamodule or a loader."
            raise InputError("no_data", text)
        for layer, training in [] if self.training else self._modes:
            layer.training = training
        self._fitted, self._why_unfitted = None, _NOT_FITTED
        options = on_gpu_of(trainer.strategy.root_device, self.fit_options)
        epochs = self._epochs if self.trained_weights() else 0
        self._run = run = Run(self.backbone, subjects, epochs, self.training_options, options)
        run.extractor.precision = trainer.precision_plugin.forward_context
        loops.count_steps(run.steps_per_epoch)
        self._resumed_at = None
        if self._assessor is not None:
            # Which columns a linear model needs is known only once it has selected.
            self._assessor.align(run.extractor.layout, [] if self.backbone is None else None)
            _refuse_steering_by_held_out(trainer, run, self._assessor)
        if run.training is None:
            self.train()  # Embedding sets eval mode itself, and Lightning warns if it finds it.
            # Otherwise DDP would wait for a gradient of each frozen weight.
            for weight in trainable(self.backbone):
                weight.requires_grad_(False)
                loops.callback(weight.requires_grad_, True)

    def teardown(self, stage: str) -> None:
        """Leave the Trainer, and a frozen backbone, as they came."""
        self._give_back()

    def _give_back(self) -> None:
        if self._loops is not None:
            self._loops.close()
        self._loops, self._is_loading = None, False

    def configure_callbacks(self) -> EitherCallback:
        """Return the callback that cleans up after an error, for which a module has no hook."""
        return _AfterError()

    def train_dataloader(self) -> list[Any]:
        """The module has no subjects of its own."""
        return []

    val_dataloader = test_dataloader = train_dataloader

    # Training

    def configure_optimizers(self) -> Any:
        """Return the backbone's optimizer. The head and the solver take their own steps."""
        if self._run is None or self._run.training is None:
            return torch.optim.SGD([self._placeholder], lr=0.0)
        optimizer, scheduler = self._run.training.make_optimizer(self.trained_weights())
        if scheduler is None:
            return optimizer
        # Lightning saves it and shows it to callbacks, but has no metric to give it.
        return [optimizer], [{"scheduler": scheduler, "reduce_on_plateau": False}]

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        """Do nothing: ``Training`` steps the scheduler, so that resuming cannot shift it."""

    def training_step(self, batch: int, batch_idx: int) -> Tensor:
        """Take a step of the backbone's training or, once that is over, of the solver."""
        run, trainer, weights = self._run, self.trainer, self.trained_weights()
        assert run is not None
        self._fitted = None
        with full_precision(self.device, exact_products=False):
            scaler = getattr(trainer.precision_plugin, "scaler", None)
            gradients, logs = run.step(weights, 1.0 if scaler is None else scaler.get_scale())
            for name, value in logs.items():
                self.log(name, value, prog_bar=True, batch_size=1)
            if trainer.strategy.reduce_boolean_decision(run.done):
                trainer.should_stop = True
            # Return a loss whose gradient is the one just found, so that clipping, accumulation
            # and DDP work as usual. DDP averages the ranks' parts, but their sum is wanted.
            link = self._placeholder.float() * 0
            for weight, gradient in zip(weights, gradients, strict=True):
                link = link + (weight * (gradient * trainer.world_size)).sum()
            return link - link.detach() + logs.get("train_loss", logs.get("objective", 0.0))

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """Keep momentum and weight decay from moving the backbone during selection."""
        if self._selecting():
            optimizer.zero_grad(set_to_none=True)

    def configure_gradient_clipping(self, optimizer: Optimizer, *args: Any, **kwargs: Any) -> None:
        """Clip as the Trainer asks, while there are gradients."""
        if not self._selecting():
            super().configure_gradient_clipping(optimizer, *args, **kwargs)

    def on_train_epoch_end(self) -> None:
        """Log ``inner_loss`` and ``inner_c_index``, of the split that early stopping watches."""
        if self._run is not None and self._run.training is not None:
            with full_precision(self.device, exact_products=False):
                self.log_dict(self._run.training.review(), prog_bar=True, sync_dist=True)

    def on_fit_start(self) -> None:
        """Select now if no step will follow: the next hook finds the module off its device."""
        if takes_no_step(self.trainer, self._resumed_at):
            self._finish()

    def on_train_end(self) -> None:
        """Leave a result, in the last checkpoint too, however early the Trainer stopped."""
        is_late = self._run is not None and not self._run.done
        self._finish()
        if self.trainer.strategy.reduce_boolean_decision(is_late, all=False):
            rewrite_latest_checkpoints(self.trainer)

    def on_fit_end(self) -> None:
        """Leave a result whatever the Trainer did, and the module ready to predict."""
        self._finish()
        self._modes = [(layer, layer.training) for layer in self.modules()]
        self.eval()

    def _finish(self) -> None:
        if self._run is not None:
            self._fitted, self._progress = self._run.finish()
            self._run = None

    def trained_weights(self) -> list[Tensor]:
        """Return the backbone's weights that a fit trains: none if it is frozen."""
        return trainable(self.backbone) if self._epochs != 0 else []

    def _selecting(self) -> bool:
        return self._run is not None and self._run.selection is not None

    # Assessment

    def validation_step(self, batch: int, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Log ``val_c_index`` and, once the solver has stopped, ``val_brier``."""
        if not self.trainer.sanity_checking:
            self._assess("val")

    def test_step(self, batch: int, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Log ``test_c_index`` and ``test_brier``."""
        self._assess("test")

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Return a batch's log-hazards."""
        batch = apply_to_collection(batch, Uncast, lambda wrapped: wrapped.values)
        return self.forward(input_of(batch))

    def _aligned(self, table: ArrayDataset) -> Any:
        fitted = self.fitted
        return fitted.layout.align(table, fitted.needed, unseen="error")

    def _assess(self, prefix: str) -> None:
        run, assessor = self._run, self._assessor
        assert assessor is not None
        with full_precision(self.device, exact_products=False):
            if run is None:
                assessor.align(self.fitted.layout, self.fitted.needed)
            if run is not None and run.training is not None and not self._selecting():
                log_hz, outcomes = run.training.score(assessor.subjects)
                metrics = {"c_index": concordance(log_hz.numpy(), outcomes)}
            else:
                metrics = assessor.of_selection(self.fitted, final=run is None or run.done)
            named = {f"{prefix}_{name}": value for name, value in metrics.items()}
            self.log_dict(
                named, prog_bar=True, batch_size=1, sync_dist=True, add_dataloader_idx=False
            )

    # Checkpoints. The result is extra state, not buffers: its sizes come with the data, half
    # precision must not round it, and a spawned process hands back only the state_dict.

    def get_extra_state(self) -> dict[str, Any]:
        """Return the result, in plain values and tensors."""
        fitted = self.fitted if self._selecting() else self._fitted
        return saving.write_module(fitted, self.backbone, self.blueprint)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Restore the result."""
        self._fitted, blueprint = saving.read_module(state, self.backbone, cast=self._run is None)
        self.blueprint = self.blueprint or blueprint
        if self._fitted is not None and self._run is None:
            warn_unless_converged(self._fitted.selection)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the progress of both stages."""
        progress = self._progress if self._run is None else self._run.progress()
        saving.write_checkpoint(checkpoint, progress, self.backbone is not None)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Rebuild a backbone that was not passed in, and pick up the progress."""
        if self._is_loading:
            self._is_loading = False
            saving.check_file(self.trainer.ckpt_path)
        progress = saving.read_progress(checkpoint)
        if self._run is not None:
            if progress is None:
                text = "The checkpoint is from a module that was not being trained."
                raise InputError("other_run", text)
            self._run.resume(progress)
            self._resumed_at = checkpoint["global_step"], checkpoint["epoch"]
            frozen = self.backbone if self._run.training is None else None
            if frozen is not None and saving.holds_other_weights(checkpoint, frozen):
                warn(_OTHER_WEIGHTS)
            for name, value in (progress.latest_weights or {}).items():
                checkpoint["state_dict"][f"backbone.{name}"] = value
            return
        if progress is not None and not saving.holds_selection(checkpoint):
            why = _no_selection_in(checkpoint["global_step"])
            if self._loops is not None:
                # Refuse now, before the Trainer overwrites this module's weights and result.
                raise refusal(why)
            self._why_unfitted = why
        self._progress = progress
        if self.backbone is None:
            self.backbone = saving.backbone_of(checkpoint)


class _AfterError(EitherCallback):
    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        if isinstance(pl_module, PICCoxModule):  # The Trainer keeps this callback for later fits.
            was_loading = pl_module._is_loading
            pl_module._give_back()
            if was_loading:
                saving.check_file(trainer.ckpt_path, failed_to_load=True)


def _refuse_steering_by_held_out(trainer: Any, run: Run, assessor: Assessor) -> None:
    for callback in (*trainer.early_stopping_callbacks, *trainer.checkpoint_callbacks):
        watches = str(getattr(callback, "monitor", "")).startswith("val_")
        if watches and run.holds_out_any_of(assessor.subjects):
            raise InputError(
                "not_held_out",
                f"{type(callback).__name__} watches validation data that repeats subjects held "
                "out for selection, so the backbone would be chosen on their outcomes. Validate "
                "on other subjects, as val_share does, or leave the choice to patience.",
            )


def _no_selection_in(step: int) -> Note:
    return Note(
        "no_selection_in_checkpoint",
        f"The checkpoint is from step {step} of the backbone's training, so it holds no selection. "
        f"To select on the backbone as it was then, run Trainer(max_steps={step}).fit(module, "
        "datamodule=data, ckpt_path=...) and use that module. With patience, a fit keeps its "
        "best backbone by itself.",
        step=step,
    )
