"""The files of a run, which replace only what the same command wrote before.

Each file that a run writes gets a record in the folder's ``.torchpic``: the command, a digest of
the content, and any source. With a record for each file, runs that write side by side need no lock.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from torchpic.files.unrecorded import is_from_before_records
from torchpic.files.writing import PathLike, atomic_path, clear_scratch, move_together
from torchpic.messages import FolderError, InputError, listed, option_name

RECORDS = ".torchpic"
# Stands in a record for the digest of a file that is still being written.
_UNFINISHED = "unfinished"


@dataclass(frozen=True)
class Output:
    """Where a run writes, and what.

    Args:
        command: Who writes. Another command's files are never replaced, nor are the user's.
        names: Glob patterns for the files that this run may write.
        stale: Patterns for files of the command's earlier runs, which this run removes.
        kept: A file that stays as it is, even if the run writes one of its name.
        option: The option that says where to write.
        source: One line that names the run's input.
        is_default: The user did not choose the place, so a run on another input is kept too.
    """

    folder: Path
    command: str
    names: Sequence[str]
    stale: Sequence[str] = ()
    kept: str | None = None
    option: str = "out"
    source: str = ""
    is_default: bool = False

    def prepare(self, inputs: Mapping[str, Iterable[PathLike]] | None = None) -> None:
        """Refuse to lose a file, and clear what a killed run left. Call this before any work.

        Args:
            inputs: The files that the run reads, by the option that names them.
        """
        for name in self.names:
            self._check_folders(self.folder / name)
        in_the_way = self._found(self.names)
        self._check_inputs(inputs or {}, [*in_the_way, *self._earlier(self.stale)])
        self._check_replaceable(in_the_way)
        self._clear_leftovers()

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """Yield a scratch folder whose files replace the earlier run's, if the block succeeds."""
        records = self.folder / RECORDS
        records.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=self._scratch_prefix, dir=records))
        new, old = scratch / "new", scratch / "old"
        try:
            new.mkdir()
            old.mkdir()
            yield new
            self._commit(new, old)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
            with suppress(OSError):
                records.rmdir()

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """Let the block write the named files itself. They are on record even after a kill."""
        paths = [self.folder / name for name in self.names]
        for path in paths:
            self._record(path, [_UNFINISHED])
        try:
            yield
        finally:
            for path in paths:
                self._record(path, _digests(path))

    @property
    def _scratch_prefix(self) -> str:
        """The start of the scratch folder's name, which differs between runs side by side."""
        key = hashlib.sha256(os.fsencode(f"{self.command} {self.names[0]}")).hexdigest()
        return f"part-{key[:8]}-"

    def _commit(self, new: Path, old: Path) -> None:
        names = [path.relative_to(new) for path in new.rglob("*") if path.is_file()]
        names = [name for name in names if RECORDS not in name.parts and str(name) != self.kept]
        coming = {self.folder / name: new / name for name in names}
        in_the_way = [path for path in coming if os.path.lexists(path)]
        try:
            self._check_replaceable(in_the_way)
        except (InputError, FolderError) as error:
            # A file appeared or changed during the run. Keep it, and put the run's files aside.
            aside = Path(tempfile.mkdtemp(prefix="outputs-", dir=self.folder))
            shutil.copytree(new, aside, dirs_exist_ok=True)
            error.args = (f"{error} This run's files are in {aside}.",)
            raise
        leaving = sorted({*in_the_way, *self._earlier(self.stale)})
        for path, written in coming.items():
            path.parent.mkdir(exist_ok=True)
            with written.open("rb+") as file:
                os.fsync(file.fileno())
        if self.kept and self._why_not_ours(self.folder / self.kept) is None:
            # A file from release 1 or 2 has no record. Without one, later runs would refuse it.
            self._record(self.folder / self.kept, _digests(self.folder / self.kept))
        # Both contents are on record during the renames, in case of a kill among them.
        digests = {path: _digests(written) for path, written in coming.items()}
        for path in {*leaving, *coming}:
            self._record(path, [*_digests(path), *digests.get(path, ())])
        # All the old files leave before a new one comes, so no moment shows a mix of two runs.
        moves = [(path, old / str(number)) for number, path in enumerate(leaving)]
        move_together([*moves, *((written, path) for path, written in coming.items())])
        for path in leaving:
            self._record(path, digests.get(path, []))
        for emptied in {path.parent for path in leaving} - {self.folder}:
            with suppress(OSError):
                emptied.rmdir()

    def _found(self, patterns: Sequence[str]) -> list[Path]:
        found = {path for pattern in patterns for path in self.folder.glob(pattern)}
        # glob passes over a link that points nowhere.
        found |= {path for name in patterns if (path := self.folder / name).is_symlink()}
        return sorted(path for path in found if self._name(path) != self.kept)

    def _earlier(self, patterns: Sequence[str]) -> list[Path]:
        return [path for path in self._found(patterns) if self._why_not_ours(path) is None]

    def _name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def _record_of(self, path: Path) -> Path:
        return self.folder / RECORDS / f"{self._name(path)}.sha256"

    def _record(self, path: Path, digests: list[str]) -> None:
        if not digests:
            self._record_of(path).unlink(missing_ok=True)
            return
        with atomic_path(self._record_of(path)) as scratch:
            scratch.write_text("\n".join([self.command, *digests, self.source]), encoding="utf-8")

    def _why_not_ours(self, path: Path) -> str | None:
        if path.is_symlink():
            return "is a link"
        if not path.is_file():
            return "is no ordinary file"
        if not (record := self._record_of(path)).is_file():
            is_earlier = is_from_before_records(
                self.command, self.folder, path, lambda other: self._record_of(other).exists()
            )
            return None if is_earlier else "is not known to be an earlier run's"
        command, *lines = record.read_text("utf-8", "replace").split("\n")
        if not {_UNFINISHED, *_digests(path)} & {*lines}:
            return "has changed since torchpic wrote it"
        if command != self.command:
            return f"was written by torchpic {command}"
        if self.is_default and self.source not in lines:
            return f"is another input's. Only a run with {option_name(self.option)} may replace it"
        return None

    def _check_folders(self, path: Path) -> None:
        nearest = next(folder for folder in path.parents if os.path.lexists(folder))
        if not nearest.is_dir():
            self._refuse("bad_option", f"The outputs need the folder {nearest}, which is a file.")

    def _check_inputs(self, inputs: Mapping[str, Iterable[PathLike]], lost: list[Path]) -> None:
        for key, paths in inputs.items():
            for given in paths:
                path = Path(os.path.expanduser(given))
                if os.path.isfile(path) and any(map(path.samefile, filter(Path.exists, lost))):
                    raise InputError(
                        "output_replaces_input",
                        f"--{key} is {str(given)!r}, which the outputs would replace. Change "
                        f"{option_name(self.option)}.",
                        option=key.rpartition(".")[2],
                        path=str(given),
                    )

    def _check_replaceable(self, paths: list[Path]) -> None:
        if folder := next((path for path in paths if path.is_dir()), None):
            text = f"{folder} is a folder. Move it, or change {option_name(self.option)}."
            raise FolderError("folder_in_the_way", text, path=str(folder))
        if reasons := {path: why for path in paths if (why := self._why_not_ours(path))}:
            first, *others = reasons
            text = f"This run would replace {first}, which {reasons[first]}."
            if others:
                text += f" {listed([self._name(path) for path in others], 20)} would be lost too."
            self._refuse("file_in_the_way", text, [*reasons])

    def _refuse(self, code: str, why: str, paths: Sequence[Path] = ()) -> NoReturn:
        text = f"{why} Move {'them' if paths[1:] else 'it'}, or change {option_name(self.option)}."
        raise InputError(code, text, option=self.option, paths=[*map(str, paths)])

    def _clear_leftovers(self) -> None:
        for scratch in self.folder.glob(f"{RECORDS}/{self._scratch_prefix}*"):
            shutil.rmtree(scratch, ignore_errors=True)
        # Releases 1 and 2 staged their files in such a folder.
        for scratch in self.folder.glob(".part-*"):
            if {path.name for path in scratch.glob("*")} in ({"new"}, {"new", "old"}):
                shutil.rmtree(scratch, ignore_errors=True)
        if any(self.folder.glob(".*.part*")):  # A search for each of many names is slow.
            for name in self.names:
                clear_scratch(self.folder, name)


def _digests(path: Path) -> list[str]:
    """Return the digest of a file's content in a list, which is empty if there is no file."""
    if not path.is_file():
        return []
    with path.open("rb") as file:
        return [hashlib.file_digest(file, "sha256").hexdigest()]
