"""Replacing a run's outputs all together, or not at all."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files replace those in ``folder`` if the block succeeds."""
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".part-", dir=folder))
    new, old = scratch / "new", scratch / "old"
    try:
        new.mkdir()
        old.mkdir()
        yield new
        names = [written.name for written in new.iterdir()]
        for written in new.iterdir():
            with written.open("rb+") as file:
                os.fsync(file.fileno())
        for name in names:
            if (folder / name).is_dir():
                raise IsADirectoryError(f"{folder / name} is a folder. Move it, or change --out.")
        # All the old files leave before a new one comes, so no moment shows a mix of two runs.
        moves = [(folder / name, old / name) for name in names if (folder / name).exists()]
        moves += [(written, folder / written.name) for written in new.iterdir()]
        with _signals_deferred():
            _move_all(moves)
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
