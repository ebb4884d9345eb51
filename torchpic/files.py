"""Writing files so that a failure spoils nothing and a spreadsheet runs nothing."""

import os
import shutil
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from torchpic.messages import FolderError, option_name

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` only if the block succeeds."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    # The suffix stays, since writers choose the format by it.
    scratch = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}.part{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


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
        with _signals_deferred():
            _move_all(moves)
        for emptied in {path.parent for path in leaving} - {folder}:
            with suppress(OSError):
                emptied.rmdir()
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    for count, (source, target) in enumerate(moves):
        try:
            source.replace(target)
        except BaseException:
            for origin, moved in reversed(moves[:count]):
                moved.replace(origin)
            raise


@contextmanager
def _signals_deferred() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    usual = {
        number: signal.signal(number, lambda received, _: caught.append(received))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])


def as_spreadsheet_text(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    >>> as_spreadsheet_text("=1+1"), as_spreadsheet_text(-1.5)
    ("'=1+1", -1.5)
    """
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


def write_csv(table: "pd.DataFrame", path: PathLike) -> None:
    """Write a table, without its index, atomically and with its text kept as text."""
    safe = table.copy()
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufmM":
            safe.isetitem(position, safe.iloc[:, position].map(as_spreadsheet_text).to_numpy())
    header = [str(as_spreadsheet_text(str(name))) for name in safe.columns]
    with atomic_path(path) as scratch:
        safe.to_csv(scratch, index=False, header=header, encoding="utf-8")
