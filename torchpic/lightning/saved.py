"""Describing a backbone in a saved file, and rebuilding it without trusting that file."""

import importlib
import importlib.util
import re
import site
import sys
import sysconfig
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchpic.lightning.backbones import MLP, HuggingFaceBackbone
from torchpic.lightning.runtime import seeded

FORMAT_VERSION = 1


def check_version(state: Mapping[str, Any]) -> None:
    """Refuse a state that another release wrote in a format unknown here."""
    if state.get("version") != FORMAT_VERSION:
        raise ValueError(
            f"The saved module has format version {state.get('version')!r}, and this release "
            f"reads version {FORMAT_VERSION}. Upgrade torchpic."
        )


def describe(backbone: nn.Module | None) -> dict[str, Any] | None:
    """Return the ``class_path`` and ``init_args`` of one of the package's own backbones."""
    if type(backbone) not in (MLP, HuggingFaceBackbone):
        return None
    assert isinstance(backbone, MLP | HuggingFaceBackbone)
    return {
        "class_path": f"torchpic.lightning.{type(backbone).__name__}",
        "init_args": dict(backbone.init_args),
    }


def set_precision(backbone: nn.Module, saved: str) -> None:
    """Cast a backbone as a ``-true`` precision left it, so that it gives the same features."""
    own = next((weight.dtype for weight in backbone.parameters()), None)
    for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64):
        if saved == str(dtype) and own not in (None, dtype):
            backbone.to(dtype)


def rebuild(recipe: Mapping[str, Any] | None, trust: Collection[str] = ()) -> nn.Module:
    """Build the untrained backbone that a saved file describes.

    Args:
        trust: Installed packages whose modules the file may name.
    """
    if recipe is None:
        raise ValueError(
            "This model's backbone was built in Python, so the file cannot describe it. Load it "
            "in Python and pass an instance as backbone=; its weights are then filled in."
        )
    # Its first weights are thrown away, so drawing them must not move the global random state.
    with seeded(0):
        backbone: nn.Module = _build(recipe, trust)
    return backbone


def _build(value: Any, trust: Collection[str]) -> Any:
    if isinstance(value, list | tuple):
        return [_build(part, trust) for part in value]
    if not isinstance(value, Mapping):
        return value
    if "class_path" not in value:
        return {key: _build(part, trust) for key, part in value.items()}
    kind = _trusted_class(str(value["class_path"]), trust)
    arguments = _build({**value.get("init_args", {}), **value.get("dict_kwargs", {})}, trust)
    try:
        return kind(**arguments)
    except TypeError as error:
        raise ValueError(
            f"{value['class_path']} does not take its saved arguments: {error}"
        ) from None


def _trusted_class(path: str, trust: Collection[str]) -> type[nn.Module]:
    """Import a class only if that runs no code but torch's layers, ours, or the user's own."""
    module, _, name = path.rpartition(".")
    package = module.partition(".")[0]
    if not re.fullmatch(r"\w+(\.\w+)+", path) or "__main__" in path.split("."):
        raise ValueError(f"The saved backbone {path!r} is not the path of an importable class.")
    if package == "torchpic":
        # It fetches whichever model the file names.
        package = "transformers" if name == "HuggingFaceBackbone" else package
        allowed = module in ("torchpic.lightning", MLP.__module__) and name == "MLP"
    elif package == "torch":
        allowed = re.fullmatch(r"torch\.nn(\.modules\.\w+)?", module) is not None
    else:
        allowed = package in trust or _is_own_class(module, name)
    if not allowed and package not in trust:
        raise ValueError(
            f"The model names the backbone {path!r}, which would run code outside torch.nn that "
            f"is not a class of your own. If you trust the file, pass --trust {package}; in "
            f"Python, pass from_result trust=[{package!r}], or an instance as backbone=."
        )
    kind = getattr(importlib.import_module(module), name, None)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise ValueError(f"The saved backbone {path!r} is not a torch.nn.Module, so it is refused.")
    return kind


def _is_own_class(module: str, name: str) -> bool:
    """Whether source outside Python's own and the installed packages defines this class."""
    package = module.partition(".")[0]
    if package in sys.stdlib_module_names:
        return False
    installed = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    # Finding a module imports its parents, so the outermost one is judged first.
    for part in (package, module):
        spec = importlib.util.find_spec(part)
        if spec is None:
            raise ImportError(
                f"The model's backbone is in {module!r}, which is not found. Install it, or put "
                "its folder on PYTHONPATH."
            )
        places = [spec.origin] if spec.origin else list(spec.submodule_search_locations or ())
        if any(
            Path(p).resolve().is_relative_to(Path(i).resolve()) for p in places for i in installed
        ):
            return False
    # A script that merely lies on the path must not be run.
    source = Path(spec.origin).read_text("utf-8", "replace") if spec and spec.origin else ""
    return re.search(rf"^\s*class {name}\b", source, re.MULTILINE) is not None
