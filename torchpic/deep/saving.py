"""What a saved model and a checkpoint hold of a module: every key, written and read here alone.

Each part is plain values and tensors, so it loads with ``weights_only=True``, and has a version.

    PICResult.backbone              version, recipe, weights, trained_on, and the inputs
    state_dict["_extra_state"]      version, recipe, trained_on, fitted (selection and the inputs)
    checkpoint["torchpic"]          version, has_backbone, run, seal
    the inputs                      encoding, bypass, columns, parts, rows, cohort, dtype

Read a new key with ``get`` and a default, so that earlier files keep opening.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchpic.data import Encoder
from torchpic.data.recipe import Recipe
from torchpic.deep.blueprints import Blueprint, rebuild
from torchpic.deep.columns import InputLayout
from torchpic.deep.digests import AS_GIVEN, ROUGH
from torchpic.deep.extractor import Extractor
from torchpic.deep.fitted import Fitted
from torchpic.deep.history import restore_history, saved_history
from torchpic.deep.run import Progress
from torchpic.deep.runtime import copy_weights
from torchpic.deep.training import TrainingProgress
from torchpic.messages import InputError
from torchpic.options.fit import of_release_1
from torchpic.results.result import PICResult
from torchpic.results.saving import check_container, content_digest

VERSION = 2

State = dict[str, Any]

_EARLY_STOPPING_KEYS = ("epochs_reviewed", "best_epoch", "best_loss", "best_weights", "inner")
_TRAINING_KEYS = ("steps", "finished", "lam", "head", "best_head", *_EARLY_STOPPING_KEYS)

# A saved model


def to_result(fitted: Fitted, blueprint: Blueprint | None) -> PICResult:
    """Return a result whose saved file is enough to predict from raw input."""
    backbone, encoder = fitted.extractor.backbone, fitted.layout.encoder
    recipe = None if encoder is None else Recipe(encoder)
    if backbone is None:
        return fitted.selection.with_recipe(recipe)
    saved = {
        "version": VERSION,
        "recipe": blueprint,
        "weights": copy_weights(backbone),
        "trained_on": saved_history(backbone),
    }
    return replace(fitted.selection, backbone=saved | _write_inputs(fitted)).with_recipe(recipe)


def from_result(
    result: PICResult, backbone: nn.Module | None, trust: Collection[str]
) -> tuple[Fitted, Blueprint | None]:
    """Undo ``to_result``, filling the given backbone or else a new one."""
    bare, saved = replace(result.with_recipe(None), backbone=None), result.backbone
    if saved is None:
        if backbone is not None:
            text = "backbone is given, but the result was fitted without one."
            raise InputError("backbone_mismatch", text)
        return Fitted(bare, Extractor(None, [], layout_of(result)), []), None
    version = _version(saved)
    backbone = rebuild(saved["recipe"], trust) if backbone is None else backbone
    _set_precision(backbone, saved["dtype"])
    try:
        backbone.load_state_dict(saved["weights"])
    except RuntimeError as error:
        text = f"The saved weights do not fit the backbone. {' '.join(str(error).split())}"
        raise InputError("backbone_mismatch", text) from None
    restore_history(backbone, saved["trained_on"])
    return _read_inputs(saved, version, bare, backbone, layout_of(result).encoder), saved["recipe"]


def layout_of(result: PICResult) -> InputLayout:
    """Return the columns of the table that a result was fitted on."""
    encoder = None if result.recipe is None else result.recipe.encoder
    if result.backbone is None:
        return InputLayout(list(result.names) if result.named else None, encoder)
    return InputLayout(result.backbone["columns"], encoder, result.backbone.get("parts"))


def reading_of(result: PICResult) -> State:
    """Return how the training data were read."""
    encoding = result.encoding if result.backbone is None else result.backbone["encoding"]
    return dict((encoding or {}).get("reading", {}))


# A module's state, which is all that a spawned process hands back


def write_module(
    fitted: Fitted | None, backbone: nn.Module | None, recipe: Blueprint | None
) -> State:
    """Return all but the backbone's weights."""
    return {
        "version": VERSION,
        "recipe": recipe,
        "trained_on": saved_history(backbone),
        "fitted": fitted and _write_fitted(fitted),
    }


def _write_fitted(fitted: Fitted) -> State:
    encoder = fitted.layout.encoder
    encoding = None if encoder is None else encoder.state_dict()
    return {
        "selection": fitted.selection.state_dict(),
        "encoding": encoding,
        **_write_inputs(fitted),
    }


def read_module(
    state: State, backbone: nn.Module | None, *, cast: bool
) -> tuple[Fitted | None, Blueprint | None]:
    """Undo ``write_module``.

    Args:
        cast: Whether to give the backbone the precision that it had.
    """
    version, saved = _version(state), state["fitted"]
    if backbone is not None:
        restore_history(backbone, state["trained_on"])
        if cast and saved is not None:
            _set_precision(backbone, saved["dtype"])
    if saved is None:
        return None, state["recipe"]
    selection = PICResult.from_state_dict(saved["selection"])
    encoder = saved["encoding"] and Encoder.from_state_dict(saved["encoding"])
    return _read_inputs(saved, version, selection, backbone, encoder), state["recipe"]


def _write_inputs(fitted: Fitted) -> State:
    names = fitted.layout.names
    return {
        "bypass": list(fitted.extractor.bypass),
        "columns": None if names is None else list(names),
        "parts": fitted.layout.parts,
        "measured": fitted.layout.measured,
        "rows": fitted.rows,
        "cohort": fitted.cohort,
        "dtype": str(fitted.extractor.dtype),
    }


def _read_inputs(
    saved: State,
    version: int,
    selection: PICResult,
    backbone: nn.Module | None,
    encoder: Encoder | None,
) -> Fitted:
    layout = InputLayout(saved["columns"], encoder, saved.get("parts"), saved.get("measured"))
    extractor = Extractor(backbone, saved["bypass"], layout)
    cohort = AS_GIVEN + saved["cohort"] if version == 1 and saved["cohort"] else saved["cohort"]
    return Fitted(selection, extractor, saved["rows"], cohort)


def _set_precision(backbone: nn.Module, saved: str) -> None:
    """Cast a backbone as a ``-true`` precision left it, so that it gives the same features."""
    own = next((weight.dtype for weight in backbone.parameters()), None)
    for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64):
        if saved == str(dtype) and own not in (None, dtype):
            backbone.to(dtype)


# A checkpoint, which holds the module's state and a run's progress


def write_checkpoint(checkpoint: State, progress: Progress | None, has_backbone: bool) -> None:
    """Add the progress of both stages."""
    training = progress and progress.training
    run = progress and {
        "options": progress.options,
        "digests": progress.digests,
        "steps_per_epoch": progress.steps_per_epoch,
        "training": training and {key: getattr(training, key) for key in _TRAINING_KEYS},
        "selection": progress.selection,
        "latest_weights": progress.latest_weights,
    }
    checkpoint["torchpic"] = {"version": VERSION, "has_backbone": has_backbone, "run": run}
    checkpoint["torchpic"]["seal"] = _seal(checkpoint)


def read_progress(checkpoint: State) -> Progress | None:
    """Return the progress of the run that wrote a checkpoint, if a run did."""
    if "torchpic" not in checkpoint:
        raise InputError("not_a_checkpoint", "The checkpoint was not written by a PICCoxModule.")
    version, run = _version(checkpoint["torchpic"]), checkpoint["torchpic"]["run"]
    if version > 1:
        then, now = checkpoint["torchpic"]["seal"], _seal(checkpoint)
        # A subclass may leave weights out, such as a frozen backbone's.
        if any(then.get(part, digest) != digest for part, digest in now.items()):
            raise _damaged(None)
    if run is None:
        return None
    if version == 1:
        run = _run_of_format_1(run)
    return Progress(
        # There was only joint training before there was that option.
        options=({"training": "joint"} if run["training"] else {}) | run["options"],
        digests=run["digests"],
        steps_per_epoch=run["steps_per_epoch"],
        training=run["training"] and TrainingProgress(**run["training"]),
        selection=run["selection"],
        latest_weights=run["latest_weights"],
    )


@contextmanager
def verified(source: Any) -> Iterator[None]:
    """Refuse a checkpoint that the block is to load if its file fails its own checksums."""
    is_path = isinstance(source, str | PathLike)
    if is_path and not Path(source).is_file():  # A remote one has only its seal.
        yield
        return
    with open(source, "rb") if is_path else nullcontext(source) as file:
        is_zip, failure = file.read(2) == b"PK", None
        try:
            check_container(file)
        except Exception:  # A damaged archive raises many kinds.
            failure = _damaged(str(source) if is_path else None)
        file.seek(0)
    if failure and is_zip:
        raise failure
    try:
        yield
    except Exception as error:
        # What is no archive may be in a plugin's format, so only now is it known to be damaged.
        if failure:
            raise failure from error
        raise


def holds_other_weights(checkpoint: State, backbone: nn.Module) -> bool:
    """Whether loading a checkpoint would change a backbone."""
    for name, own in backbone.named_parameters(prefix="backbone"):
        saved = checkpoint["state_dict"].get(name)
        if saved is not None and not torch.equal(saved.cpu(), own.cpu().to(saved.dtype)):
            return True
    return False


def holds_selection(checkpoint: State) -> bool:
    """Whether a checkpoint can predict."""
    return checkpoint["state_dict"]["_extra_state"]["fitted"] is not None


def backbone_of(checkpoint: State) -> nn.Module | None:
    """Build a checkpoint's backbone, if it has one, for its weights to be loaded into."""
    recipe = checkpoint["state_dict"]["_extra_state"]["recipe"]
    return rebuild(recipe) if checkpoint["torchpic"]["has_backbone"] else None


def _seal(checkpoint: State) -> dict[str, str]:
    """Return digests of our parts of a checkpoint, and of its weights under one of their names."""
    state = checkpoint["state_dict"]
    weights = {k: v for k, v in state.items() if isinstance(v, Tensor) and not v.is_quantized}
    own = [checkpoint["torchpic"]["run"], state["_extra_state"]]
    return {"own": content_digest(own), content_digest(list(weights)): content_digest(weights)}


def _damaged(path: str | None) -> InputError:
    text = f"{path or 'The file'} is damaged, or no checkpoint. Use an earlier one, or fit anew."
    return InputError("damaged_file", text, path=path)


def _run_of_format_1(run: State) -> State:
    """Format 1 kept options and digests together, and digests only of a backbone's training."""
    options, joint = of_release_1(run["settings"]), run["joint"]
    options["unpenalized"] = options["unpenalized"] or None
    outcomes = options.pop("outcomes", None)
    digests = {"outcomes": outcomes and AS_GIVEN + outcomes, ROUGH: options.pop("inputs", None)}
    return {
        "steps_per_epoch": options.pop("steps an epoch", 1),
        "options": options,
        "digests": {name: digest for name, digest in digests.items() if digest},
        "training": joint and {**joint["progress"], "head": joint["head"]},
        "selection": run["selection"],
        "latest_weights": run.get("latest_weights"),
    }


def _version(state: State) -> int:
    if (version := state.get("version")) not in range(1, VERSION + 1):
        raise InputError(
            "newer_format",
            f"The saved module has format version {version!r}, and this release reads up to "
            f"{VERSION}. Upgrade torchpic.",
            version=version,
        )
    return int(state["version"])
