"""The Lightning module: an optional stage that trains a backbone, then selection."""

from collections.abc import Callable, Collection, Iterable
from typing import Any, Literal, Self, Unpack

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer

from torchpic.lightning.assessment import Assessor
from torchpic.lightning.batches import input_of
from torchpic.lightning.checkpoints import no_selection_in, rewrite_latest, warn_unless_converged
from torchpic.lightning.fitted import Fitted
from torchpic.lightning.history import restore_history, saved_history
from torchpic.lightning.joint import Schedule
from torchpic.lightning.loops import Loop, Uncast, align_predictions, count_steps_only, subjects_of
from torchpic.lightning.run import Run
from torchpic.lightning.runtime import full_precision, plain
from torchpic.lightning.saved import FORMAT_VERSION, check_version, describe, rebuild, set_precision
from torchpic.lightning.subjects import ArrayDataset
from torchpic.options.declaring import takes_options
from torchpic.options.fit import FitOptions, check_options
from torchpic.results.result import PICResult

# A whole-cohort step comes once an epoch and has no sampling noise, so it can be far longer.
_DEFAULT_LR = {"cohort": 2e-2, "batch": 1e-3}
_NOT_FITTED = "Nothing has been selected yet. Call Trainer.fit first."


class PICCoxModule(LightningModule):
    """PIC-Cox on raw features, or on the output of a backbone. Training stops by itself.

    Args:
        backbone: A network that gives one vector a subject.
        freeze_backbone: Only embed with the backbone, and select on all subjects.
        backbone_epochs: Length of the first stage, which trains backbone and head together.
        holdout: Share of the subjects that this stage never sees, and that selection uses. With
            0, both use everyone and there is no guarantee.
        risk_sets: In this stage, "cohort" takes one exact step an epoch, in two passes; "batch"
            takes a step a batch, on that batch's own risk sets.
        backbone_lr: AdamW's learning rate: by default 0.02 for "cohort" and 0.001 for "batch".
            Both suit a new network; a pretrained one needs less.
        optimizer: Makes the backbone's optimizer from its parameters, in AdamW's place.
        patience: End this stage after so many epochs with no gain on an inner split, and keep the
            best weights.
        inner_share: Share of this stage's subjects in that inner split.
    """

    @takes_options
    def __init__(
        self,
        backbone: nn.Module | None = None,
        freeze_backbone: bool = False,
        backbone_epochs: int = 15,
        *,
        holdout: float = 0.3,
        risk_sets: Literal["cohort", "batch"] = "cohort",
        backbone_lr: float | None = None,
        optimizer: Callable[[Iterable[Tensor]], Optimizer] | None = None,
        patience: int | None = None,
        inner_share: float = 0.15,
        **options: Unpack[FitOptions],
    ) -> None:
        super().__init__()
        given = dict(locals())
        self._options = check_options(given.pop("options"))
        given |= self._options
        self._schedule = Schedule(backbone_epochs, risk_sets, patience, holdout, inner_share)
        if backbone is not None and not isinstance(backbone, nn.Module):
            raise ValueError(f"backbone is {backbone!r}, but it must be a torch.nn.Module.")
        if optimizer is not None and backbone_lr is not None:
            raise ValueError("optimizer and backbone_lr are both set. Give the optimizer its rate.")
        if backbone_lr is not None and not backbone_lr > 0:
            raise ValueError(f"backbone_lr is {backbone_lr}, but it must be above 0.")
        self.backbone = backbone
        self._frozen = bool(freeze_backbone) or backbone_epochs == 0
        self._backbone_lr, self._make_optimizer = backbone_lr, optimizer
        self._recipe = describe(backbone)
        # Without a weight to step, Lightning writes no checkpoint and DDP does not start.
        self._placeholder = nn.Parameter(torch.zeros(()))
        self._run: Run | None = None
        self._fitted: Fitted | None = None
        self._progress: dict[str, Any] | None = None
        self._assessor: Assessor | None = None
        self._why_unfitted = _NOT_FITTED
        self._modes: list[tuple[nn.Module, bool]] = []
        self._held_still: list[Tensor] = []
        for name in ("self", "__class__", "backbone", "optimizer"):
            del given[name]
        self._set_hparams({name: plain(value) for name, value in given.items()})

    # What a fitted module offers

    @property
    def result(self) -> PICResult:
        """The selection. With a backbone its features are those of ``embed``."""
        return self._ready().result(self._recipe)

    @property
    def selection_rows(self) -> list[int]:
        """Positions, in the training dataset, of the subjects that selection used."""
        return list(self._ready().rows)

    def embed(self, x: Any, batch_size: int = 256) -> Any:
        """Return what ``result`` takes for these inputs: the units, then the covariates."""
        return self._ready().embed(x, batch_size)

    def forward(self, x: Any) -> Tensor:
        """Return the log-hazards of a batch of inputs."""
        with full_precision(self.device):
            # Only with no backbone does the result itself replay the encoding.
            result = self.result if self.backbone is None else self._ready().selection
            return result.predict(self.embed(x))

    @classmethod
    def from_result(
        cls, result: PICResult, backbone: nn.Module | None = None, *, trust: Collection[str] = ()
    ) -> Self:
        """Return a module that predicts as the one that gave a result, such as a loaded file's.

        Args:
            backbone: An instance to fill with the saved weights; by default one is built.
            trust: Installed packages whose classes the file may name as its backbone.
        """
        fitted = Fitted.from_result(result, backbone, trust)
        warn_unless_converged(result)
        module = cls(fitted.extractor.backbone, freeze_backbone=True)
        module._fitted = fitted
        module._recipe = (result.backbone or {}).get("recipe")
        return module.eval()

    def _ready(self) -> Fitted:
        if self._fitted is None and self._run is not None:
            self._fitted = self._run.interim()
        if self._fitted is None:
            raise RuntimeError(self._why_unfitted)
        return self._fitted

    # Training

    def setup(self, stage: str) -> None:
        """Take over the loaders, and refuse a split that cannot work before anything is trained."""
        trainer = self.trainer
        if stage == "predict":
            align_predictions(trainer, self._aligned)
            return
        loop: Loop = "val" if stage == "fit" else "test" if stage == "test" else "validate"
        self._run = self._assessor = None
        if (assessed := subjects_of(trainer, loop)) is not None:
            self._assessor = Assessor(assessed, self._options["seed"])
            count_steps_only(trainer, loop, 1)
        elif stage != "fit":
            raise ValueError(
                f"Trainer.{loop} has no subjects. Give it a loader or a data module; "
                "Trainer.validate takes a data module's val_share, val_path or val_data, and "
                "Trainer.test all its subjects if it has none of these."
            )
        if stage != "fit":
            return
        subjects = subjects_of(trainer, "train")
        if subjects is None:
            raise ValueError("There is no data. Give Trainer.fit a datamodule or a loader.")
        options, root = self._options, trainer.strategy.root_device
        if options["device"] is None and root.type == "cuda":
            options = {**options, "device": str(root)}
        for layer, training in [] if self.training else self._modes:
            layer.training = training
        trained = bool(self._weights())
        self._fitted, self._why_unfitted = None, _NOT_FITTED
        self._run = Run(self.backbone, subjects, self._schedule if trained else None, options)
        self._run.extractor.precision = trainer.precision_plugin.forward_context
        count_steps_only(trainer, "train", self._run.steps_per_epoch)
        if self._assessor is not None:
            self._assessor.follow(self._run, trainer)
        if not trained:
            self.train()  # Embedding sets eval mode itself, and Lightning warns if it finds it.
            self._held_still = [] if self.backbone is None else _trainable(self.backbone)
            # DDP would keep, and wait for, a gradient of every one of them.
            for weight in self._held_still:
                weight.requires_grad_(False)

    def configure_callbacks(self) -> Callback:
        """Return what gives a frozen backbone back as it came, also after an error."""
        return _Thaw()

    def configure_optimizers(self) -> Optimizer:
        """Return the backbone's optimizer. The head and the solver take their own steps."""
        weights = self._weights()
        if not weights:
            return torch.optim.SGD([self._placeholder], lr=0.0)
        if self._make_optimizer is not None:
            return self._make_optimizer(weights)
        rate = self._backbone_lr or _DEFAULT_LR[self._schedule.risk_sets]
        if weights[0].dtype == torch.float16:
            # The usual epsilon and second moments round to 0 there, and the step becomes NaN.
            return torch.optim.AdamW(weights, rate, betas=(0.9, 0.9), eps=1e-3)
        return torch.optim.AdamW(weights, rate)

    def training_step(self, batch: int, batch_idx: int) -> Tensor:
        """Take a step of the backbone's training or, once that is over, of the solver."""
        run, trainer, weights = self._run, self.trainer, self._weights()
        assert run is not None
        self._fitted = None
        with full_precision(self.device):
            scaler = getattr(trainer.precision_plugin, "scaler", None)
            gradients, logs = run.step(weights, 1.0 if scaler is None else scaler.get_scale())
            for name, value in logs.items():
                self.log(name, value, prog_bar=True, batch_size=1)
            if trainer.strategy.reduce_boolean_decision(run.done):
                trainer.should_stop = True
            # Its gradient is the one just found, so clipping, accumulation and DDP work as usual.
            # DDP averages the ranks' parts, where their sum is wanted.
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

    def on_train_end(self) -> None:
        """Leave a result, in the last checkpoint too, however early the Trainer stopped."""
        is_late = self._run is not None and self.backbone is not None and not self._run.done
        self._finish()
        if self.trainer.strategy.reduce_boolean_decision(is_late, all=False):
            rewrite_latest(self.trainer)

    def _finish(self) -> None:
        if self._run is not None:
            self._fitted, self._progress = self._run.finish()
            self._run = None

    def on_fit_end(self) -> None:
        """Leave a result even if the Trainer took no step, and the module ready to predict."""
        self._finish()
        self._release_weights()
        self._modes = [(layer, layer.training) for layer in self.modules()]
        self.eval()

    def _weights(self) -> list[Tensor]:
        return [] if self.backbone is None or self._frozen else _trainable(self.backbone)

    def _release_weights(self) -> None:
        while self._held_still:
            self._held_still.pop().requires_grad_(True)

    def _selecting(self) -> bool:
        return self._run is not None and self._run.selection is not None

    # Assessment

    def val_dataloader(self) -> list[Any]:
        """Validation is opt-in, so that by default every subject is used."""
        return []

    def validation_step(self, batch: int, batch_idx: int) -> None:
        """Log ``val_c_index`` and, once the solver has stopped, ``val_brier``."""
        if not self.trainer.sanity_checking:
            self._assess("val")

    def test_step(self, batch: int, batch_idx: int) -> None:
        """Log ``test_c_index`` and ``test_brier``."""
        self._assess("test")

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Return the log-hazards of a batch, with or without outcomes."""
        return self.forward(batch.x if isinstance(batch, Uncast) else input_of(batch))

    def _aligned(self, table: ArrayDataset) -> Any:
        fitted = self._ready()
        return fitted.layout.align(table, fitted.needed, unseen="error")

    def _assess(self, prefix: str) -> None:
        assert self._assessor is not None
        with full_precision(self.device):
            if self._run is None:
                self._assessor.align(self._ready().layout, self._ready().needed)
            if self._run is not None and self._run.joint is not None and not self._selecting():
                metrics = self._assessor.of_training(self._run.joint)
            else:
                final = self._run is None or self._run.done
                metrics = self._assessor.of_selection(self._ready(), final=final)
            for name, value in metrics.items():
                self.log(f"{prefix}_{name}", value, prog_bar=True, batch_size=1, sync_dist=True)

    # Checkpoints. The result is extra state, not buffers: its sizes come with the data, half
    # precision must not round it, and a spawned process hands back only the state_dict.

    def get_extra_state(self) -> dict[str, Any]:
        """Return the result, in plain values and tensors."""
        selected = self._fitted is not None or self._selecting()
        fitted = self._ready().state_dict() if selected else None
        return {
            "version": FORMAT_VERSION,
            "recipe": self._recipe,
            "fitted": fitted,
            "trained_on": saved_history(self.backbone),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Restore the result."""
        check_version(state)
        self._recipe = self._recipe or state["recipe"]
        saved = state["fitted"]
        if saved is not None and self.backbone is not None and self._run is None:
            set_precision(self.backbone, saved["dtype"])
        self._fitted = None if saved is None else Fitted.from_state_dict(saved, self.backbone)
        if self.backbone is not None:
            restore_history(self.backbone, state["trained_on"])
        if self._fitted is not None and self._run is None:
            warn_unless_converged(self._fitted.selection)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the progress of both stages."""
        checkpoint["torchpic"] = {
            "version": FORMAT_VERSION,
            "has_backbone": self.backbone is not None,
            "run": self._progress if self._run is None else self._run.state_dict(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Rebuild a backbone that was not passed in, and pick up the progress."""
        if "torchpic" not in checkpoint:
            raise ValueError("The checkpoint was not written by a PICCoxModule.")
        state = checkpoint["torchpic"]
        check_version(state)
        if self._run is not None:
            if state["run"] is None:
                raise ValueError("The checkpoint is of a module that was not being trained.")
            self._run.load_state_dict(state["run"])
            for name, value in state["run"].get("latest_weights", {}).items():
                checkpoint["state_dict"][f"backbone.{name}"] = value
            return
        if state["run"] is not None and checkpoint["state_dict"]["_extra_state"]["fitted"] is None:
            problem = no_selection_in(checkpoint["global_step"])
            if self._trainer is not None:
                # Before the weights and the result that this module has are overwritten.
                raise ValueError(problem)
            self._why_unfitted = problem
        self._progress = state["run"]
        if state["has_backbone"] and self.backbone is None:
            self.backbone = rebuild(checkpoint["state_dict"]["_extra_state"]["recipe"])


class _Thaw(Callback):
    def on_exception(self, trainer: Trainer, module: LightningModule, error: BaseException) -> None:
        assert isinstance(module, PICCoxModule)
        module._release_weights()


def _trainable(network: nn.Module) -> list[Tensor]:
    return [weight for weight in network.parameters() if weight.requires_grad]
