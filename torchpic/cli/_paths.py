"""The files that a command reads, and the folder in which it writes."""

import glob
import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml

from torchpic.data import builtin
from torchpic.data.options import as_paths
from torchpic.files import Output, atomic_path
from torchpic.files.output import RECORDS
from torchpic.messages import InputError, Note, warn

# The files that make a cohort. Another validation file or case list leaves it the same input.
_OF_THE_COHORT = ("path", "features_path", "slides_path", "visits_path", "model")
# These choose a table, an outcome or subjects within the files, and so make another input.
_CHOICES = (
    *("sheet", "key", "slides_key", "types"),
    *("time", "event", "event_values", "causes", "outcomes"),
    *("where", "cohort", "keep_samples"),
)
_SOURCE = f"{RECORDS}/source"


def data_name(path: list[str] | str | None) -> str:
    """Return the data's bare name, after which a default folder is called.

    >>> data_name("studies/brca.tsv.gz"), data_name("builtin:pbc"), data_name("luad/")
    ('brca', 'pbc', 'luad')
    """
    if isinstance(path, list):
        return "+".join(map(data_name, path[:2])) + f"+{len(path) - 2}" * (len(path) > 2)
    return re.split(r"[:/\\]", (path or "").rstrip("/\\"))[-1].partition(".")[0]


def data_files(data: Mapping[str, Any]) -> dict[str, list[str]]:
    """Return the files that the ``--data.*`` options name, as ``Output.prepare`` takes them."""
    return {f"data.{key}": as_paths(given) for key, given in data.items() if key.endswith("path")}


def single_file(out: Path, command: str) -> Output:
    """Return the output of a command that writes one file."""
    return Output(out.parent, command, [glob.escape(out.name)])


def is_chosen(out: str, usual: str, argv: Sequence[str]) -> bool:
    """Say whether the user chose ``out``. A saved config that holds the default is no choice."""
    return out != usual or any(word.startswith("--out") for word in argv)


class RunFolder:
    """The folder that ``--out`` gives, or else a default one that no other input has.

    Args:
        usual: The default folder's name, in ``runs/``. If another input has that folder, a digest
            of this one is added.
        data: The ``--data.*`` options.
    """

    def __init__(self, out: str | None, usual: str, data: Mapping[str, Any]) -> None:
        self._is_default = out is None
        self.path = self._usual = Path("runs", usual) if out is None else Path(out).expanduser()
        self._source = source_of(data, self.path)
        if self._is_default:
            key = hashlib.sha256(self._source.encode()).hexdigest()[:6]
            apart = Path("runs", f"{usual}-{key}")
            if apart.exists() or _source_in(self.path) not in (None, self._source):
                self.path = apart

    @contextmanager
    def reserved(self) -> Iterator[None]:
        """Keep other inputs' default runs out of the folder, from now on."""
        record, before = self.path / _SOURCE, {*self.path.glob("*")}
        existed = self.path.exists()
        if is_new := _source_in(self.path) is None:
            record.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError), record.open("x", encoding="utf-8") as file:
                file.write(self._source)
        if self._is_default and _source_in(self.path) != self._source:
            text = f"A run on another input has just taken {self.path}. Give a folder in --out."
            raise InputError("folder_taken", text, option="out", path=str(self.path))
        if self.path != self._usual:
            text = (
                f"{self._usual} was taken by another input, so this run goes to {self.path}. "
                "Choose a folder with --out."
            )
            warn(Note("folder_taken", text, path=str(self.path)))
        try:
            yield
        except BaseException:
            # A run that wrote nothing, as after a slip in a name, has no need of the folder.
            if is_new and {*self.path.glob("*")} <= {*before, record.parent}:
                record.unlink()
                with suppress(OSError):
                    record.parent.rmdir()
                    if not existed:
                        self.path.rmdir()
            raise
        with atomic_path(record) as scratch:
            scratch.write_text(self._source, encoding="utf-8")


def source_of(data: Mapping[str, Any], out: Path) -> str:
    """Name an input by its paths and what is chosen in them, so a corrected file is the same input.

    The paths start beside ``out``, so that a project can be moved.
    """
    paths = []
    for given in (path for key in _OF_THE_COHORT for path in as_paths(data.get(key))):
        if not given.startswith(builtin.PREFIXES):
            given = str(Path(given).expanduser().resolve())
            with suppress(ValueError):  # It is on another drive.
                given = os.path.relpath(given, out.absolute().parent)
        paths.append(given)
    choices = _what_is_set({key: data.get(key) for key in _CHOICES})
    return json.dumps([sorted(paths), choices], default=str, sort_keys=True)


def _what_is_set(setting: Any) -> Any:
    """Leave out empty values at any depth, as a saved config may."""
    if not isinstance(setting, Mapping):
        return setting
    return {str(key): _what_is_set(value) for key, value in setting.items() if value is not None}


def _source_in(folder: Path) -> str | None:
    """Return the input of the run that a folder holds, if it holds one."""
    with suppress(OSError):
        return (folder / _SOURCE).read_text(encoding="utf-8")
    # Releases 1 and 2 name it only in their config.
    with suppress(OSError, ValueError, AttributeError, yaml.YAMLError):
        settings = yaml.safe_load((folder / "config.yaml").read_bytes())
        return source_of(settings.get("data", {}), folder)
    return None
