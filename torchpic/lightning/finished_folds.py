"""Keeping each finished fold on disk, for a run of the same data and options to pick up."""

import re
from collections.abc import Mapping
from pathlib import Path
from types import FunctionType
from typing import Any

from torch import nn

from torchpic.files import PathLike, clear_scratch
from torchpic.lightning.module import PICCoxModule
from torchpic.messages import InputError
from torchpic.results import saving
from torchpic.results.result import PICResult

# What a Trainer shows or writes, or where it runs, does not change a model.
_OF_NO_EFFECT = ("enable_", "log", "default_root_dir", "profiler", "accelerator", "devices")


class FinishedFolds:
    """A folder with a saved model a fold, each marked with what it is a run of.

    Args:
        run: A digest of each thing that decides the models, by its name in a sentence.
    """

    def __init__(self, folder: PathLike, run: Mapping[str, str]) -> None:
        self.folder, self.run = Path(folder).expanduser(), dict(run)
        if self.folder.is_file():
            text = f"{self.folder} is a file, but finished folds need a folder. Give another."
            raise InputError("bad_option", text, option="resume_dir", value=str(folder))

    def _path(self, number: int) -> Path:
        return self.folder / f"fold_{number}.pt"

    def read(self, number: int) -> PICResult | None:
        """Return a fold's model if it is finished, and refuse that of another run."""
        if not (path := self._path(number)).exists():
            return None
        try:
            state = saving.read(path)
        except InputError as error:
            text = (
                f"{path} is damaged. Remove it, or move it if it is a file of yours, and that "
                "fold is fitted again."
            )
            raise InputError(error.code, text, path=str(path)) from error
        then = state.get("run", {}) if isinstance(state, dict) else {}
        # An option that came with a later release is unknown to an earlier one's run.
        known = [name for name in self.run if name in then or not then]
        if differs := next((name for name in known if then.get(name) != self.run[name]), None):
            raise InputError(
                "other_run",
                f"{self.folder} holds the folds of a run that differed in its {differs}. Resume "
                "with the same data and settings, or remove its fold_*.pt to start anew.",
                differs=differs,
                path=str(path),
            )
        return PICResult.from_state_dict(state)

    def write(self, number: int, result: PICResult) -> None:
        """Keep a fold's model. ``torchpic.load`` reads it."""
        clear_scratch(self.folder, self._path(number).name)
        saving.write(result.state_dict() | {"run": self.run}, self._path(number))


def module_digests(modules: list[PICCoxModule]) -> dict[str, str]:
    """Return digests of the options and the networks of modules that are yet to be trained."""
    each = []
    for module in modules:
        given = {**module.hparams, **module._training}
        deciding = {k: v for k, v in given.items() if k not in ("device", "memory_gb")}
        layers = module.backbone or nn.Identity()
        weights = [one for one in layers.parameters() if not nn.parameter.is_lazy(one)]
        network = [_text(layers), module._recipe, [one.requires_grad for one in weights], weights]
        each.append({k: _text(v) for k, v in deciding.items()} | {"backbone": network})
    return {name: saving.content_digest([one.get(name) for one in each]) for name in each[0]}


def trainer_digest(settings: Any) -> str:
    """Return a digest of those of a Trainer's settings that may change a model."""
    if not isinstance(settings, Mapping):
        return _text(settings)
    deciding = {k: v for k, v in sorted(settings.items()) if not k.startswith(_OF_NO_EFFECT)}
    return saving.content_digest([(name, _text(value)) for name, value in deciding.items()])


def _text(value: object) -> str:
    """Describe a setting alike in every process: an object by its plain attributes too."""
    if isinstance(value, list | tuple):
        return repr([_text(one) for one in value])
    held = [*getattr(value, "__dict__", {}).items()]
    if isinstance(value, FunctionType):
        held = [*enumerate((*value.__code__.co_consts, *value.__code__.co_names))]
    plain = [(name, one) for name, one in held if isinstance(one, int | float | str)]
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr((value, plain)))
