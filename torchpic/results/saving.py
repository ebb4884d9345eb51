"""The saved model's format.

A file is a dict of plain values and tensors, so it loads with ``weights_only=True``. To change the
fields, raise ``VERSION``, add a step to ``_MIGRATIONS``, and add a fixture of the new version.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpic import __version__
from torchpic.files import PathLike, atomic_path

FORMAT = "torchpic.model"
VERSION = 1

# Each step turns the fields of the version that is its key into those of the next.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}


def stamped(fields: dict[str, Any]) -> dict[str, Any]:
    """Wrap a result's fields with the format's name and version."""
    return {"format": FORMAT, "version": VERSION, "torchpic": __version__, "fields": _own(fields)}


def current_fields(state: Any) -> dict[str, Any]:
    """Unwrap a result's fields, brought up to this version."""
    if not isinstance(state, dict) or state.get("format") != FORMAT:
        raise ValueError(
            "This is no torchpic model. Give the model.pt that save() or 'torchpic fit' wrote; "
            "a Lightning checkpoint opens with PICCoxModule.load_from_checkpoint."
        )
    if state["version"] > VERSION:
        raise ValueError(
            f"The model has format version {state['version']}, from torchpic {state['torchpic']}, "
            f"and this release reads up to {VERSION}. Upgrade torchpic."
        )
    fields = dict(state["fields"])
    for version in range(state["version"], VERSION):
        fields = _MIGRATIONS[version](fields)
    return fields


def write(state: dict[str, Any], path: PathLike) -> None:
    """Write a state, leaving an earlier file whole on failure."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        torch.save(state, file)


def read(path: PathLike) -> Any:
    """Read a state, without running anything that the file holds."""
    with open(path, "rb") as file:
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # Torch raises a dozen kinds for files that are not its own.
            raise ValueError(
                f"{path} is damaged or no torchpic model ({type(error).__name__}). "
                "Give the model.pt that save() or 'torchpic fit' wrote."
            ) from error


def _own(value: Any) -> Any:
    # A result from a batch views the batch's tensors, and torch.save would write them whole.
    if isinstance(value, dict):
        return {key: _own(held) for key, held in value.items()}
    return value.clone() if isinstance(value, Tensor) else value
