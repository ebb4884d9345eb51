"""Selection on held-out subjects at the end of the training of a user's own module."""

import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Unpack

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.utils.data import Dataset

from torchpic.deep import history, saving
from torchpic.deep.exposure import Exposure
from torchpic.deep.extractor import reference_weight, unit_names
from torchpic.deep.guarding import check_repeats, check_units
from torchpic.deep.options import refuse_terms_of_units
from torchpic.deep.own_batches import Embed
from torchpic.deep.own_features import HeldOutFeatures, as_loader, embed_each, subject_of_rows
from torchpic.deep.runtime import ALONE, Ranks, placed, trainable
from torchpic.deep.selection import Selector, on_gpu_of
from torchpic.files import PathLike
from torchpic.inputs.features import ArrayLike, Features, check_features
from torchpic.lightning.loops import device_after, rewrite_latest_checkpoints
from torchpic.lightning.namespaces import EitherCallback
from torchpic.messages import InputError, Note, NotFittedError, WrongTypeError, warn
from torchpic.options.declaring import takes_options
from torchpic.options.fit import PREDICTOR, FitOptions, check_options
from torchpic.results.result import PICResult
from torchpic.results.saving import read as read_model

_VERSION = 1
_TRAINED = "the network was trained on subjects that selection used"
_CHOSEN = "the network's weights were chosen by validating on subjects that selection used"


class SelectionOptions(FitOptions, total=False):
    """The options of a fit, with the predictor."""

    predictor: Annotated[bool | None, replace(PREDICTOR, default=True)]


class PICSelection(EitherCallback):
    """Selects among your own module's features, on held-out subjects, when its training ends.

    It refuses to select if those subjects are found among the ones that trained the features, or
    whose validation chose the weights.
    """

    @takes_options
    def __init__(
        self,
        embed: Embed,
        loader: Any,
        *,
        subject: ArrayLike = None,
        feature_names: Sequence[str] | None = None,
        name: str = "",
        **options: Unpack[SelectionOptions],
    ) -> None:
        """Check the options.

        Args:
            embed: A function of ``(module, batch)`` or of ``(batch)``, a submodule, or the name
                of a method or submodule. It gets the batch or, if it does not take that, the
                batch's input. It returns ``(subjects, features)``, or ``(features, event, time)``
                where the batch does not show its outcomes.
            loader: The held-out subjects: a loader, a dataset, or a function that returns either.
            subject: An id for each item of the loader's dataset, where some are not independent,
                such as the slides of one patient. None of theirs may be trained on.
            feature_names: By default ``unit_0``, ``unit_1`` and so on.
            name: Tells several of these callbacks apart in a checkpoint.
        """
        super().__init__()
        if not (isinstance(embed, str) or callable(embed)):
            text = f"embed is a {type(embed).__name__}, not a function, a submodule or a name."
            raise WrongTypeError("wrong_type", text, argument="embed")
        if isinstance(loader, str) or not (
            isinstance(loader, Iterable | Dataset) or callable(loader)
        ):
            text = f"loader is a {type(loader).__name__}, not a loader of held-out subjects."
            raise WrongTypeError("wrong_type", text, argument="loader")
        self._options = check_options({"predictor": True, **options})
        refuse_terms_of_units(self._options)
        self._embed, self._names, self._name = embed, feature_names, name
        self._loader = list(loader) if isinstance(loader, Iterator) else loader
        self._subject = subject
        self._result: PICResult | None = None
        # A Trainer that spawns its processes hands nothing of a callback back, so a file does.
        self._home = os.getpid()
        self._handover = Path(tempfile.gettempdir(), f"torchpic-{uuid.uuid4().hex}.pt")
        self._forget()

    def _forget(self) -> None:
        self._training, self._validation = Exposure(), Exposure()
        self._before: history.Snapshot | None = None
        self._selected_on: history.Snapshot | None = None
        self._training_keys: set[str] | None = None
        self._is_due = self._is_training = False

    @property
    def result(self) -> PICResult:
        """The selection. Its features are those of ``embed``."""
        if os.getpid() == self._home and self._handover.exists():
            self._result = PICResult.from_state_dict(read_model(self._handover))
            self._handover.unlink()
        if self._result is None:
            text = "Nothing has been selected on these weights yet. Call Trainer.fit, or select."
            raise NotFittedError("not_fitted", text)
        return self._result

    def select(self, module: nn.Module) -> PICResult:
        """Select again, on a module's present weights, such as those of its best checkpoint."""
        trainer = None
        with suppress(AttributeError, RuntimeError):  # None is attached.
            trainer = module.trainer
        return self._select(trainer, module, ALONE)

    @staticmethod
    def load_result(path: PathLike, name: str = "") -> PICResult:
        """Return the result in a checkpoint, which needs neither the module nor the data."""
        with saving.verified(path):
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        state = checkpoint.get("callbacks", {}).get(_state_key(name), {})
        if state.get("result") is None:
            raise InputError(
                "no_selection_in_checkpoint",
                f"{path} holds no selection: it is from before the end of training, or of weights "
                "alone. Load the module from it, and give that to the callback's select.",
                path=str(path),
            )
        return PICResult.from_state_dict(state["result"])

    # Watching the training

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """Begin a fit with no result."""
        if stage == "fit":
            self._forget()
            self._result, self._is_due = None, True
            self._handover.unlink(missing_ok=True)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        """Try one batch, so that a mistake shows before the training and not after it."""
        self._named(self._embedded(trainer, pl_module, Ranks.of(trainer), trial=True))
        self._result, self._is_due, self._is_training = None, True, True
        self._before = history.snapshot(pl_module)

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        """Watch the first epochs."""
        self._training.begin_pass(trainer.train_dataloader, Ranks.of(trainer))

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, *_: Any) -> None:
        """Note whom the module is trained on."""
        self._training.see(batch)

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        """Watch the first validations of a fit."""
        if self._is_training:
            if self._training_keys is None:
                self._training_keys = set(trainer.callback_metrics)
            self._validation.begin_pass(trainer.val_dataloaders, Ranks.of(trainer))

    def on_validation_batch_start(self, trainer: Any, pl_module: Any, batch: Any, *_: Any) -> None:
        """Note whom it is validated on."""
        if self._is_training:
            self._validation.see(batch)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        """Select, and put the result into the checkpoints of the run's end."""
        assert self._before is not None
        ranks, loader = Ranks.of(trainer), as_loader(self._loader)
        self._training.finish(trainer.train_dataloader, loader, ranks)
        history.remember_since(self._before, self._training.finished)
        if self._is_steered(trainer):
            self._validation.finish(trainer.val_dataloaders, loader, ranks)
        self._select(trainer, pl_module, ranks)
        # Of several such callbacks the last rewrites the checkpoints, so they hold every result.
        if self is [other for other in trainer.callbacks if isinstance(other, PICSelection)][-1]:
            rewrite_latest_checkpoints(trainer)
        self._is_training = False

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """Select if no step was taken, or if averaging or a checkpoint has replaced the weights."""
        is_stale = self._selected_on is not None and history.changed_since(self._selected_on)
        if self._is_due or (is_stale and stage == "fit"):
            with placed(pl_module, device_after(trainer)):
                self._select(trainer, pl_module, Ranks.of(trainer))
        if os.getpid() != self._home and trainer.is_global_zero and self._result is not None:
            self._result.save(self._handover)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        """Leave the weights marked with whom they have seen."""
        if self._before is not None:
            history.remember_since(self._before, self._training.rosters())
        self._is_due = self._is_training = False

    def _is_steered(self, trainer: Any) -> bool:
        """Whether stopping, the best checkpoint or the learning rate follows a validation score."""
        if self._training_keys is None:
            return False
        followers = (*trainer.callbacks, *trainer.lr_scheduler_configs)
        watched = {getattr(follower, "monitor", None) for follower in followers}
        watched -= {"step", "epoch", *self._training_keys}
        return any(isinstance(key, str) and not key.startswith("train") for key in watched)

    # Selecting

    def _select(self, trainer: Any, module: nn.Module, ranks: Ranks) -> PICResult:
        embedded = self._embedded(trainer, module, ranks)
        if len(set(ranks.gather(embedded.outcomes.digest()))) > 1:
            raise InputError(
                "ranks_differ",
                "The ranks hold out different subjects. Give every rank the whole held-out "
                "dataset, and seed any random split.",
            )
        result = (
            self._selector(embedded, reference_weight(module).device).run().results(is_last=True)[0]
        )
        if ranks.count > 1:  # Running statistics differ by rank, and the first one's are saved.
            result = PICResult.from_state_dict(ranks.gather(result.state_dict())[0])
        self._result, self._selected_on, self._is_due = result, history.snapshot(module), False
        self._handover.unlink(missing_ok=True)
        for note in result.cautions if ranks.rank == 0 else ():
            warn(note)
        return result

    def _selector(self, embedded: HeldOutFeatures, device: torch.device) -> Selector:
        features, outcomes = self._named(embedded), embedded.outcomes
        names, options = features.names, on_gpu_of(device, self._options)
        selector = Selector(embedded.features, names, outcomes, options, units=len(names))
        if why := self._why_void(embedded):
            remedy = "Hold out subjects that neither training nor validation uses."
            selector.void_guarantee(why, remedy, in_validation=why == _CHOSEN)
        else:
            text = (
                f"Selected on {outcomes.n_subjects:,} held-out subjects. The network must not have "
                "been trained or chosen on their outcomes."
            )
            selector.notes.append(Note("behind_backbone", text))
        if options["check_data"]:
            check_repeats(features, outcomes, options, lambda: embedded.roster)
            selector.notes += check_units(features, names, outcomes, options)
        return selector

    def _why_void(self, embedded: HeldOutFeatures) -> str | None:
        if embedded.is_among(history.trained_on(embedded.layers)):
            return _TRAINED
        # Layers that this training did not change have learned nothing from its subjects.
        if self._before is not None and not history.changed_since(self._before, embedded.layers):
            return None
        # A module that was loaded from a file has no record on its layers, so use the callback's.
        for why, exposure in ((_TRAINED, self._training), (_CHOSEN, self._validation)):
            if exposure.shares_items or embedded.is_among(exposure.finished):
                return why
        return None

    def _named(self, embedded: HeldOutFeatures) -> Features:
        units = unit_names(embedded.features.shape[1])
        return check_features(embedded.features, units if self._names is None else self._names)

    def _embedded(
        self, trainer: Any, module: nn.Module, ranks: Ranks, trial: bool = False
    ) -> HeldOutFeatures:
        deliver, seed = partial(_delivered, trainer, module), self._options["seed"]
        loader = as_loader(self._loader)
        with _predicting(trainer):
            found = embed_each(self._embed, module, loader, deliver, ranks, seed, trial=trial)
        subject = subject_of_rows(loader, self._subject, ranks)
        return found if trial else replace(found, outcomes=replace(found.outcomes, subject=subject))

    # Checkpoints

    @property
    def state_key(self) -> str:
        """The key of this callback's state in a checkpoint."""
        return _state_key(self._name)

    def state_dict(self) -> dict[str, Any]:
        """Return the result, if there is one, in plain values and tensors."""
        return {"version": _VERSION, "result": self._result and self._result.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the result. If the checkpoint has none, the present one is of other weights."""
        saved, had_one = state_dict["result"], self._result is not None or self._handover.exists()
        self._is_due = saved is None and (self._is_due or had_one)
        self._result, self._selected_on = saved and PICResult.from_state_dict(saved), None
        self._handover.unlink(missing_ok=True)

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        """Add whom the weights have seen, for a run that goes on with other loaders."""
        if state := checkpoint.get("callbacks", {}).get(self.state_key):
            trained = [*history.trained_on(pl_module), *self._training.rosters()]
            chosen = [*self._validation.finished]
            chosen += self._validation.rosters() if self._is_steered(trainer) else []
            state["trained_on"] = history.as_tensors(dict.fromkeys(trained))
            state["chosen_on"] = history.as_tensors(dict.fromkeys(chosen))

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        """Restore that."""
        state = checkpoint.get("callbacks", {}).get(self.state_key, {})
        for layer in pl_module.modules():
            if len(trainable(layer)) == len(list(layer.parameters())):
                history.restore_history(layer, state.get("trained_on", ()))
        self._validation.finished += history.as_packed(state.get("chosen_on", ()))


def _state_key(name: str) -> str:
    return f"PICSelection[{name}]" if name else "PICSelection"


@contextmanager
def _predicting(trainer: Any) -> Iterator[None]:
    """Keep hooks that ask ``trainer.training`` from augmenting a batch."""
    if trainer is None:
        yield
        return
    stage, trainer.predicting = trainer.state.stage, True
    try:
        yield
    finally:
        trainer.state.stage = stage


def _delivered(trainer: Any, module: Any, batch: Any) -> tuple[Any, Any]:
    """Pass a batch through the transfer hooks twice: at full precision, and as training does."""
    real = (weight for weight in module.parameters() if weight.is_floating_point())
    weight = next(real, torch.empty(0))
    if trainer is None:
        moved = apply_to_collection(batch, Tensor, Tensor.to, weight.device, allow_frozen=True)
        return moved, moved

    def transferred(batch: Any) -> Any:
        # Lightning asks the data module if that overrides the hook, and otherwise the module.
        hook = getattr(trainer.datamodule, "on_before_batch_transfer", None)
        if hook is None or hook.__qualname__.startswith("DataHooks."):
            hook = module.on_before_batch_transfer
        return trainer.strategy.batch_to_device(hook(batch, 0), weight.device)

    def cast(values: Tensor, dtype: torch.dtype) -> Tensor:
        return values.to(dtype, copy=True) if values.is_floating_point() else values

    if not trainer.precision.endswith("-true") or trainer.precision == "32-true":
        moved = transferred(apply_to_collection(batch, Tensor, Tensor.clone, allow_frozen=True))
        return moved, moved
    wide = apply_to_collection(batch, Tensor, cast, weight.dtype, allow_frozen=True)
    return transferred(wide), transferred(trainer.precision_plugin.convert_input(batch))
