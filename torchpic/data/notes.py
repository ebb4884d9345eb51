"""The record of what reading did."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from torchpic.data.flow import Dropped
from torchpic.messages import Note, counted, listed, warn

# pandas copies attrs with every frame, so the warnings kept there hold only the start of a list.
_LONGEST_LIST = 20


class Notes(list[Note]):
    """Notes for the summary and the report. Those that call for care are also warnings.

    Attributes:
        losses: The subjects, rows and samples that were dropped, by reason.
    """

    def __init__(self) -> None:
        self.losses: list[Dropped] = []
        self._warnings: list[Note] = []

    def add(self, code: str, text: str, /, **fields: Any) -> None:
        """Record what was done."""
        self.append(Note(code, text, **fields))

    def warn(self, code: str, text: str, /, **fields: Any) -> None:
        """Record something that the user should check."""
        self.append(Note(code, text, **fields).as_warned())
        self._warnings.append(self[-1])

    def take_over(self, other: "Notes", without: str | None = None) -> None:
        """Record another's notes and warnings, but for those with one code."""
        self.extend(note for note in other if note.code != without)
        self.losses += other.losses
        self._warnings += other._warnings

    def dropped(
        self, reason: str, ids: Iterable[object], noun: str, why: str, detail: str = ""
    ) -> None:
        """Count and name the subjects or samples dropped for one reason.

        Args:
            why: The reason in words. The report prints it, so it names no file, option or id.
            detail: What follows those words in the note alone.
        """
        if names := list(map(str, ids)):
            text = f"Dropped {counted(len(names), noun)} {why}{detail}: {listed(names, 5)}."
            self.add(f"dropped_{noun}s", text, reason=reason, ids=names, why=why)
            self.losses.append(Dropped(tuple(names), noun, reason, why))

    def left_out(self, reason: str, names: Sequence[str], why: str) -> None:
        """Count and name the columns left out for one reason."""
        if names:
            text = f"Left out {counted(len(names), 'column')} {why}: {listed(names, 20)}."
            self.add("left_out_columns", text, reason=reason, columns=list(names))

    def attach_doubts(self, frame: pd.DataFrame) -> None:
        """Add the warnings to a frame's ``attrs["doubts"]``, from which a fit takes them."""
        doubts = [*frame.attrs.get("doubts", ()), *map(_shortened, self._warnings)]
        if doubts:
            frame.attrs["doubts"] = tuple(dict.fromkeys(doubts))

    def finish(self) -> tuple[Note, ...]:
        """Raise the warnings, now that reading has succeeded, and return every note."""
        for note in dict.fromkeys(self._warnings):
            warn(note)
        return tuple(dict.fromkeys(self))


def _shortened(note: Note) -> Note:
    fields = {
        name: value[:_LONGEST_LIST] if isinstance(value, list) else value
        for name, value in note.fields.items()
    }
    return Note(note.code, str(note), **fields)
