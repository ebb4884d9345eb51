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

from torch import nn

from torchpic.deep import backbones
from torchpic.deep.backbones import MLP, PUBLIC_MODULE, HuggingFaceBackbone
from torchpic.deep.bags import AttentionMIL
from torchpic.deep.runtime import seeded
from torchpic.messages import InputError, MissingPackageError, in_command

# A class_path and its init_args, as in a YAML file.
Blueprint = dict[str, Any]

READY = {kind.__name__: kind for kind in (MLP, AttentionMIL, HuggingFaceBackbone)}
_HOMES_OF_READY = (PUBLIC_MODULE, backbones.__name__)


def describe(backbone: Any) -> Blueprint | None:
    """Return the blueprint of one of the package's own backbones."""
    name = type(backbone).__name__
    if READY.get(name) is not type(backbone):
        return None
    return {"class_path": f"{PUBLIC_MODULE}.{name}", "init_args": dict(backbone.init_args)}


def rebuild(blueprint: Blueprint | None, trust: Collection[str] = ()) -> nn.Module:
    """Build the untrained backbone that a saved file describes.

    Args:
        trust: Installed packages whose modules the file may name.
    """
    if blueprint is None:
        raise InputError(
            "no_recipe",
            "This model's backbone was built in Python, so the file cannot describe it. Load it "
            "in Python and pass an instance as backbone=; its weights are then filled in.",
        )
    # Its first weights are thrown away, so drawing them must not move the global random state.
    with seeded(0):
        backbone: nn.Module = _build(blueprint, trust)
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
        raise _bad_class(
            value["class_path"], f"does not take its saved arguments: {error}"
        ) from None


def _bad_class(path: str, why: str) -> InputError:
    return InputError("bad_recipe", f"The saved backbone {path!r} {why}", path=path)


def _trusted_class(path: str, trust: Collection[str]) -> type[nn.Module]:
    """Import a class only if that runs no code but torch's layers, ours, or the user's own."""
    module, _, name = path.rpartition(".")
    package = module.partition(".")[0]
    if not re.fullmatch(r"\w+(\.\w+)+", path) or "__main__" in path.split("."):
        raise _bad_class(path, "is not the path of an importable class.")
    is_ready = module in _HOMES_OF_READY and name in READY
    if package == "torchpic":
        # It fetches whichever model the file names.
        package = "transformers" if name == "HuggingFaceBackbone" else package
        allowed = is_ready and package == "torchpic"
    elif package == "torch":
        allowed = re.fullmatch(r"torch\.nn(\.modules\.\w+)?", module) is not None
    else:
        allowed = package in trust or _is_own_class(module, name)
    if not allowed and package not in trust:
        in_python = f"from_result trust=[{package!r}], or an instance as backbone="
        raise InputError(
            "untrusted_backbone",
            f"The model names the backbone {path!r}, which would run code outside torch.nn that "
            "is not a class of your own. If you trust the file, pass "
            f"{f'--trust {package}' if in_command() else in_python}.",
            path=path,
            package=package,
        )
    # The ready ones are not looked up in their public module, which would import Lightning.
    kind = READY[name] if is_ready else getattr(importlib.import_module(module), name, None)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise _bad_class(path, "is not a torch.nn.Module, so it is refused.")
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
            raise MissingPackageError(
                "backbone_not_found",
                f"The model's backbone is in {module!r}, which is not found. Install it, or put "
                "its folder on PYTHONPATH.",
                module=module,
            )
        places = [spec.origin] if spec.origin else list(spec.submodule_search_locations or ())
        if any(
            Path(p).resolve().is_relative_to(Path(i).resolve()) for p in places for i in installed
        ):
            return False
    # A script that merely lies on the path must not be run.
    source = Path(spec.origin).read_text("utf-8", "replace") if spec and spec.origin else ""
    return re.search(rf"^\s*class {name}\b", source, re.MULTILINE) is not None
