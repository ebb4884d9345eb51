"""Writing files so that a failure spoils nothing and a spreadsheet runs nothing."""

import json
import os
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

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


def clear_scratch(folder: Path, name: str) -> None:
    """Remove what ``atomic_path`` was writing when it was killed, for a name or a glob pattern."""
    target = Path(name)
    pattern = target.with_name(f".{target.stem}.{'[0-9a-f]' * 8}.part{target.suffix}")
    for scratch in folder.glob(str(pattern)):
        scratch.unlink(missing_ok=True)


def move_together(moves: list[tuple[Path, Path]]) -> None:
    """Rename each file to its target. After a failure all are back where they were."""
    with _signals_deferred():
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


def write_json(values: dict[str, Any], path: Path) -> None:
    """Write JSON that people can read too."""
    path.write_text(json.dumps(values, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def write_csv(table: "pd.DataFrame", path: PathLike) -> None:
    """Write a table, without its index, atomically and with its text kept as text."""
    safe = table.copy()
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufmM":
            safe.isetitem(position, safe.iloc[:, position].map(as_spreadsheet_text).to_numpy())
    header = [str(as_spreadsheet_text(str(name))) for name in safe.columns]
    with atomic_path(path) as scratch:
        safe.to_csv(scratch, index=False, header=header, encoding="utf-8")
