"""Base classes that a Trainer of either of Lightning's two namespaces takes for its own.

``pytorch_lightning`` and ``lightning.pytorch`` are copies of one code that share no class. Where
both are installed, both are imported at once, since a class cannot gain a base later.
"""

import importlib.util
import inspect
import sys
from contextlib import suppress
from types import ModuleType
from typing import TYPE_CHECKING, Any

from lightning_utilities.core import rank_zero


def _import_installed() -> list[ModuleType]:
    # Each takes over the log that they share. It stays with the one that the user imported.
    log = rank_zero.log if {"pytorch_lightning", "lightning.pytorch"} & set(sys.modules) else None
    found = []
    with suppress(ImportError, ValueError):
        # A script of that name is not the package, and must not be run.
        if (spec := importlib.util.find_spec("lightning")) and spec.submodule_search_locations:
            found.append(importlib.import_module("lightning.pytorch"))
    found.insert(0, importlib.import_module("pytorch_lightning"))
    rank_zero.log = log or rank_zero.log
    return found


NAMESPACES = _import_installed()


class _OfOwnTrainer:
    """An inherited method, taken from the namespace of the Trainer that is attached.

    A Trainer would take the other namespace's copy of a hook for one that the user overrode.
    """

    def __init__(self, copies: list[Any]) -> None:
        self.copies = copies

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        trainer = None
        with suppress(AttributeError, RuntimeError):  # None is attached.
            trainer = instance.trainer
        return self.copies[isinstance(trainer, NAMESPACES[1].Trainer)].__get__(instance, owner)


def _of_either(base: str, name: str) -> type:
    bases: tuple[type, ...] = tuple(getattr(namespace, base) for namespace in NAMESPACES)
    members: dict[str, Any] = {"__module__": __name__}
    for member in dir(bases[0]):
        copies = [inspect.getattr_static(kind, member, None) for kind in bases]
        differ = all(map(inspect.isfunction, copies)) and copies[0] is not copies[-1]
        if differ and not member.startswith("__"):
            members[member] = _OfOwnTrainer(copies)
    return type(name, bases, members)


if TYPE_CHECKING:
    import pytorch_lightning as pl

    class EitherModule(pl.LightningModule): ...

    class EitherDataModule(pl.LightningDataModule): ...

    class EitherCallback(pl.Callback): ...

else:
    EitherModule = _of_either("LightningModule", "EitherModule")
    EitherDataModule = _of_either("LightningDataModule", "EitherDataModule")
    EitherCallback = _of_either("Callback", "EitherCallback")
