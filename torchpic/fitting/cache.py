"""Finished work on disk, from which a screen, a study or a cross-fitting resumes."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchpic import __version__
from torchpic.files import clear_scratch
from torchpic.messages import InputError
from torchpic.results import saving

# Raise this when the same data and options come to give another result.
_REVISION = 4


def digest(*parts: object) -> str:
    """Fingerprint arrays by their contents and everything else by its JSON."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype.str}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).data)
        else:
            state.update(json.dumps(part, sort_keys=True).encode())
        state.update(b"\0")
    return state.hexdigest()[:32]


class Cache:
    """A file ``GROUP_KEY.pt`` for each piece of work, marked with the run that made it.

    Args:
        folder: Where the files are. With none, nothing is kept.
        run: A digest of each thing that decides the work, under the words that name it in a
            message. Give it if the keys are plain names, which a user's file may have too: a file
            that is damaged or of another run is then refused. Without it the keys must be digests
            of all that decides the work, and such a file is made again.
    """

    def __init__(self, folder: Path | None, run: Mapping[str, str] | None = None) -> None:
        self._folder, self._run = folder, run

    def read(self, group: str, key: str | int) -> Any:
        """Return the dict that was saved, or None if that work is still to be done."""
        if self._folder is None or not (path := self._folder / _name(group, key)).exists():
            return None
        try:
            saved = saving.read(path)
        except InputError as error:
            if self._run is None:
                return None
            text = f"{path} is damaged. Remove it, or move it if it is a file of yours, and that "
            raise InputError(error.code, f"{text}work is done again.", path=str(path)) from error
        then = saved.pop("run", {}) if isinstance(saved, dict) else {}
        differs = [name for name, value in self._mark(path).items() if then.get(name) != value]
        if differs and self._run is not None:
            raise InputError(
                "other_run",
                f"{path} is from a run that differed in its {differs[0]}. Resume with the same "
                f"data and settings, or move the files {_name(group, '*')} away to start anew.",
                differs=differs[0],
                path=str(path),
            )
        return None if differs else saved

    def write(self, group: str, key: str | int, work: Mapping[str, Any]) -> None:
        """Save plain values and tensors."""
        if self._folder is not None:
            path = self._folder / _name(group, key)
            saving.write(saving.plain(work) | {"run": self._mark(path)}, path)

    def clear_scratch(self, group: str = "*") -> None:
        """Remove the files that a killed run was writing."""
        if self._folder is not None:
            clear_scratch(self._folder, _name(group, "*"))

    def discard(self, group: str, keys: Iterable[str | int]) -> None:
        """Remove these pieces of work, and the folder if it holds nothing else."""
        if self._folder is not None:
            for key in keys:
                (self._folder / _name(group, key)).unlink(missing_ok=True)
            with suppress(OSError):
                self._folder.rmdir()

    def _mark(self, path: Path) -> dict[str, str]:
        release = f"{__version__}, revision {_REVISION}"
        return {"release of torchpic": release, **(self._run or {}), "file name": path.name}


def _name(group: str, key: str | int) -> str:
    return f"{group}_{key}.pt"
