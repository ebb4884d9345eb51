"""The cache of a cross-fitting, and the digests that tell one run's folds from another's."""

import re
from collections.abc import Mapping
from pathlib import Path
from types import FunctionType
from typing import Any

from torch import nn

from torchpic.deep.runtime import made
from torchpic.deep.subjects import SubjectReader
from torchpic.files import PathLike
from torchpic.fitting.cache import Cache
from torchpic.inference.folds import Folds
from torchpic.lightning.module import PICCoxModule
from torchpic.messages import InputError
from torchpic.results.saving import content_digest

# The cache's name for a fold's model, which ``torchpic.load`` opens too.
FOLD = "fold"
# What a Trainer shows or writes, or where it runs, does not change a model.
_OF_NO_EFFECT = ("enable_", "log", "default_root_dir", "profiler", "accelerator", "devices")


def finished_folds(
    folder: PathLike | None,
    subjects: SubjectReader,
    folds: Folds,
    modules: list[PICCoxModule],
    trainer: Any,
) -> Cache:
    """Return a cache that refuses the folds of other data or settings."""
    if folder is None:
        return Cache(None)
    if (path := Path(folder).expanduser()).is_file():
        text = f"{path} is a file, but finished folds need a folder. Give another."
        raise InputError("bad_option", text, option="resume_dir", value=str(folder))
    run = {
        "seed": str(subjects.seed),
        **subjects.digests(),
        "folds": content_digest([(s.train.tolist(), s.test.tolist()) for s in folds.splits]),
        "batch size": str(subjects.batch_size),
        **_module_digests(modules),
        "trainer": trainer_digest(trainer or {}),
    }
    return Cache(path, run)


def _module_digests(modules: list[PICCoxModule]) -> dict[str, str]:
    """Return digests of the options and the networks of modules that are yet to be trained."""
    described = []
    for module in modules:
        given = {**module.hparams, **module.training_options}
        deciding = {k: _text(v) for k, v in given.items() if k not in ("device", "memory_gb")}
        layers = module.backbone or nn.Identity()
        weights = made(layers.parameters())
        is_trained = [weight.requires_grad for weight in weights]
        network = [_text(layers), module.blueprint, is_trained, weights]
        described.append(deciding | {"backbone": network})
    return {name: content_digest([fold.get(name) for fold in described]) for name in described[0]}


def trainer_digest(settings: Any) -> str:
    """Return a digest of those of a Trainer's settings that may change a model."""
    if not isinstance(settings, Mapping):
        return _text(settings)
    deciding = {k: v for k, v in sorted(settings.items()) if not k.startswith(_OF_NO_EFFECT)}
    return content_digest([(name, _text(value)) for name, value in deciding.items()])


def _text(value: object) -> str:
    """Describe a setting in words that are the same in every process, so without addresses."""
    if isinstance(value, list | tuple):
        return repr([_text(item) for item in value])
    held = [*getattr(value, "__dict__", {}).items()]
    if isinstance(value, FunctionType):
        held = [*enumerate((*value.__code__.co_consts, *value.__code__.co_names))]
    plain = [(name, item) for name, item in held if isinstance(item, int | float | str)]
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr((value, plain)))
