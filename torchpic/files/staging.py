"""Staging without records, until ``torchpic predict`` writes through ``Output``."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchpic.files.writing import move_together
from torchpic.messages import FolderError, option_name


@contextmanager
def staged(folder: Path, stale: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose files replace those in ``folder`` if the block succeeds.

    Args:
        stale: Files that an earlier run may have left, which go even if nothing replaces them.
    """
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".part-", dir=folder))
    new, old = scratch / "new", scratch / "old"
    try:
        new.mkdir()
        old.mkdir()
        yield new
        names = [written.relative_to(new) for written in new.rglob("*") if written.is_file()]
        for name in names:
            with (new / name).open("rb+") as file:
                os.fsync(file.fileno())
        for name in names:
            if (folder / name).is_dir():
                text = f"{folder / name} is a folder. Move it, or change {option_name('out')}."
                raise FolderError("folder_in_the_way", text, path=str(folder / name))
            (folder / name).parent.mkdir(exist_ok=True)
        # All the old files leave before a new one comes, so no moment shows a mix of two runs.
        leaving = [path for path in {*stale, *(folder / name for name in names)} if path.is_file()]
        moves = [(path, old / "-".join(path.relative_to(folder).parts)) for path in sorted(leaving)]
        moves += [(new / name, folder / name) for name in names]
        move_together(moves)
        for emptied in {path.parent for path in leaving} - {folder}:
            with suppress(OSError):
                emptied.rmdir()
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
