"""What a saved model and a checkpoint hold of a module: every key, written and read here alone.

Each part is plain values and tensors, so it loads with ``weights_only=True``, and has a version.

    PICResult.backbone              version, recipe, weights, trained_on, and the inputs
    state_dict["_extra_state"]      version, recipe, trained_on, fitted (selection, reading, inputs)
    checkpoint["torchpic"]          version, has_backbone, run, seal
    the inputs                      bypass, columns, parts, rows, cohort, dtype

``migration`` brings earlier formats to this one.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import torch
from torch import Tensor, nn

from torchpic.data.recipe import Recipe
from torchpic.deep import history, migration
from torchpic.deep.blueprints import Blueprint, rebuild
from torchpic.deep.columns import InputLayout
from torchpic.deep.extractor import Extractor, reference_weight
from torchpic.deep.fitted import Fitted
from torchpic.deep.migration import SEALED_SINCE, VERSION, State, migrated_module, version_of
from torchpic.deep.run import Progress
from torchpic.deep.runtime import copy_weights, on_host
from torchpic.messages import InputError
from torchpic.results.result import PICResult
from torchpic.results.saving import check_container, content_digest, plain

# A saved model


def to_result(fitted: Fitted, blueprint: Blueprint | None) -> PICResult:
    """Return a result whose saved file is enough to predict from raw input."""
    backbone, saved = fitted.extractor.backbone, None
    if backbone is not None:
        saved = _write_backbone(backbone, blueprint) | {"weights": copy_weights(backbone)}
        saved |= _write_inputs(fitted)
    return replace(fitted.selection, backbone=saved, encoding=fitted.layout.recipe)


def from_result(
    result: PICResult, backbone: nn.Module | None, trust: Collection[str]
) -> tuple[Fitted, Blueprint | None]:
    """Undo ``to_result``, filling the given backbone or else a new one."""
    bare, saved = replace(result, encoding=None, backbone=None), result.backbone
    if saved is None:
        if backbone is not None:
            text = "backbone is given, but the result was fitted without one."
            raise InputError("backbone_mismatch", text)
        return Fitted(bare, Extractor(None, [], layout_of(result)), []), None
    saved = migrated_module(saved)
    backbone = rebuild(saved["recipe"], trust) if backbone is None else backbone
    _set_precision(backbone, saved["dtype"])
    try:
        backbone.load_state_dict(saved["weights"])
    except RuntimeError as error:
        text = f"The saved weights do not fit the backbone. {' '.join(str(error).split())}"
        raise InputError("backbone_mismatch", text) from None
    history.restore_history(backbone, saved["trained_on"])
    return _read_inputs(saved, bare, backbone, result.recipe), saved["recipe"]


def layout_of(result: PICResult) -> InputLayout:
    """Return the columns of the table that a result was fitted on."""
    if result.backbone is None:
        return _layout({"columns": list(result.names) if result.named else None}, result.recipe)
    return _layout(result.backbone, result.recipe)


def _layout(saved: State, recipe: Recipe | None) -> InputLayout:
    encoder = None if recipe is None else recipe.encoder
    return InputLayout(saved["columns"], encoder, saved.get("parts"), saved.get("measured"), recipe)


# A module's state, which is all that a spawned process hands back


def write_module(
    fitted: Fitted | None, backbone: nn.Module | None, blueprint: Blueprint | None
) -> State:
    """Return all but the backbone's weights."""
    saved = None
    if fitted is not None:
        reading = fitted.layout.recipe and plain(fitted.layout.recipe.state_dict())
        saved = {"selection": fitted.selection.state_dict(), "reading": reading}
        saved |= _write_inputs(fitted)
    return _write_backbone(backbone, blueprint) | {"fitted": saved}


def read_module(
    state: State, backbone: nn.Module | None, *, cast: bool
) -> tuple[Fitted | None, Blueprint | None]:
    """Undo ``write_module``.

    Args:
        cast: Whether to give the backbone the precision that it had.
    """
    state = migrated_module(on_host(state))
    saved = state["fitted"]
    if backbone is not None:
        history.restore_history(backbone, state["trained_on"])
        if cast and saved is not None:
            _set_precision(backbone, saved["dtype"])
    if saved is None:
        return None, state["recipe"]
    selection = PICResult.from_state_dict(saved["selection"])
    recipe = saved["reading"] and Recipe.from_state_dict(saved["reading"])
    return _read_inputs(saved, selection, backbone, recipe), state["recipe"]


def _write_backbone(backbone: nn.Module | None, blueprint: Blueprint | None) -> State:
    trained_on = history.as_tensors(history.trained_on(backbone))
    return {"version": VERSION, "recipe": blueprint, "trained_on": trained_on}


def _write_inputs(fitted: Fitted) -> State:
    names = fitted.layout.names
    return {
        "bypass": list(fitted.extractor.bypass),
        "columns": None if names is None else list(names),
        "parts": fitted.layout.parts,
        "measured": fitted.layout.measured,
        "rows": fitted.rows,
        "cohort": fitted.cohort,
        "dtype": str(reference_weight(fitted.extractor.backbone).dtype),
    }


def _read_inputs(
    saved: State, selection: PICResult, backbone: nn.Module | None, recipe: Recipe | None
) -> Fitted:
    extractor = Extractor(backbone, saved["bypass"], _layout(saved, recipe))
    return Fitted(selection, extractor, saved["rows"], saved["cohort"])


def _set_precision(backbone: nn.Module, saved: str) -> None:
    """Cast a backbone as a ``-true`` precision left it, so that it gives the same features."""
    present = next((weight.dtype for weight in backbone.parameters()), None)
    for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64):
        if saved == str(dtype) and present not in (None, dtype):
            backbone.to(dtype)


# A checkpoint, which holds the module's state and a run's progress


def write_checkpoint(checkpoint: State, progress: Progress | None, has_backbone: bool) -> None:
    """Add the progress of both stages."""
    run = progress and dict(vars(progress))
    checkpoint["torchpic"] = {"version": VERSION, "has_backbone": has_backbone, "run": run}
    checkpoint["torchpic"]["seal"] = _seal(checkpoint)


def read_progress(checkpoint: State) -> Progress | None:
    """Return the progress of the run that wrote a checkpoint, if a run did."""
    if "torchpic" not in checkpoint:
        raise InputError("not_a_checkpoint", "The checkpoint was not written by a PICCoxModule.")
    if version_of(checkpoint["torchpic"]) >= SEALED_SINCE:
        then, now = checkpoint["torchpic"]["seal"], _seal(checkpoint)
        # A subclass may leave weights out, such as a frozen backbone's.
        if any(then.get(part, digest) != digest for part, digest in now.items()):
            raise _damaged(None)
    run = migration.migrated_run(checkpoint)
    return None if run is None else Progress(**on_host(run))


def replaced_arguments(source: Any, weights_only: bool | None) -> State:
    """Return the module's arguments that must replace those in a local checkpoint."""
    with _opened(source) as file:
        stored = {} if file is None else torch.load(file, "meta", weights_only=weights_only)
    return migration.migrated_arguments(stored.get("hyper_parameters", {}))


def check_file(source: Any, *, failed_to_load: bool = False) -> None:
    """Refuse a local checkpoint that fails its own checksums. A remote one has only its seal.

    Args:
        failed_to_load: Only then is a file that is no archive refused, since it may be in the
            format of a plugin.
    """
    with _opened(source) as file:
        if file is None or not (file.read(2) == b"PK" or failed_to_load):
            return
        try:
            check_container(file)
        except Exception as error:  # A damaged archive raises many kinds.
            raise _damaged(None if file is source else str(source)) from error


@contextmanager
def verified(source: Any) -> Iterator[None]:
    """Refuse a checkpoint that the block is to load if its file is damaged."""
    check_file(source)
    try:
        yield
    except Exception:
        check_file(source, failed_to_load=True)
        raise


@contextmanager
def _opened(source: Any) -> Iterator[BinaryIO | None]:
    """Open a local file, or rewind a stream before and after the block; give None for the rest."""
    if hasattr(source, "read"):
        source.seek(0)
        yield source
        source.seek(0)
    elif source is not None and Path(source).is_file():
        with open(source, "rb") as file:
            yield file
    else:
        yield None


def holds_other_weights(checkpoint: State, backbone: nn.Module) -> bool:
    """Whether loading a checkpoint would change a backbone."""
    for name, weight in backbone.named_parameters(prefix="backbone"):
        saved = checkpoint["state_dict"].get(name)
        if saved is not None and not torch.equal(saved.cpu(), weight.cpu().to(saved.dtype)):
            return True
    return False


def holds_selection(checkpoint: State) -> bool:
    """Whether a checkpoint can predict."""
    return checkpoint["state_dict"]["_extra_state"]["fitted"] is not None


def backbone_of(checkpoint: State) -> nn.Module | None:
    """Build a checkpoint's backbone, if it has one, for its weights to be loaded into."""
    blueprint = migrated_module(checkpoint["state_dict"]["_extra_state"])["recipe"]
    return rebuild(blueprint) if checkpoint["torchpic"]["has_backbone"] else None


def _seal(checkpoint: State) -> dict[str, str]:
    """Return a digest of our parts of a checkpoint, and one of its weights under their names."""
    state = checkpoint["state_dict"]
    weights = {k: v for k, v in state.items() if isinstance(v, Tensor) and not v.is_quantized}
    ours = [checkpoint["torchpic"]["run"], state["_extra_state"]]
    return {"own": content_digest(ours), content_digest(list(weights)): content_digest(weights)}


def _damaged(path: str | None) -> InputError:
    text = f"{path or 'The file'} is damaged, or no checkpoint. Use an earlier one, or fit anew."
    return InputError("damaged_file", text, path=path)
