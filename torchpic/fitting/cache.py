"""Finished work, filed under a digest of everything that went into it."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from torchpic import __version__
from torchpic.files import atomic_path, clear_scratch

# Raise this when the same data and options come to give another result.
_FORMAT = 2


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
    """JSON files in ``folder/group/``. Other data, settings or versions give another name.

    With no folder, nothing is kept.
    """

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder

    def read(self, group: str, key: str) -> Any:
        """Return what was saved, or None if it is missing or damaged."""
        if self._folder is None:
            return None
        try:
            saved = json.loads(_path(self._folder, group, key).read_text(encoding="utf-8"))
            return saved["value"] if saved["check"] == digest(key, saved["value"]) else None
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def write(self, group: str, key: str, value: object) -> None:
        if self._folder is None:
            return
        saved = {"format": _FORMAT, "check": digest(key, value), "value": value}
        with atomic_path(_path(self._folder, group, key)) as scratch:
            scratch.write_text(json.dumps(saved), encoding="utf-8")

    def clear_scratch(self) -> None:
        """Remove the files that a killed run was writing."""
        if self._folder is not None:
            clear_scratch(self._folder, "*/*.json")


def _path(folder: Path, group: str, key: str) -> Path:
    return folder / group / f"{digest(_FORMAT, __version__, key)}.json"
