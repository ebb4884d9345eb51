"""The record of what reading did."""

import warnings
from collections.abc import Iterable, Sequence

from torchpic.data.io.cells import counted
from torchpic.messages import PICWarning, listed


class Notes:
    """Sentences for the summary and the report. Those that call for care are also warnings."""

    def __init__(self) -> None:
        self._sentences: list[str] = []
        self._warnings: list[str] = []

    def add(self, *sentences: str) -> None:
        """Record what was done."""
        self._sentences += sentences

    def warn(self, sentence: str) -> None:
        """Record something that the user should check."""
        self._sentences.append(sentence)
        self._warnings.append(sentence)

    def dropped(self, ids: Iterable[object], noun: str, why: str) -> None:
        """Count and name the subjects or samples dropped for one reason."""
        if names := list(ids):
            self.add(f"Dropped {counted(len(names), noun)} {why}: {listed(names, 5)}.")

    def left_out(self, names: Sequence[str], why: str) -> None:
        """Count and name the columns left out for one reason."""
        if names:
            self.add(f"Left out {counted(len(names), 'column')} {why}: {listed(names, 20)}.")

    def finish(self) -> tuple[str, ...]:
        """Raise the warnings, now that reading has succeeded, and return every sentence."""
        for sentence in dict.fromkeys(self._warnings):
            warnings.warn(sentence, PICWarning, stacklevel=4)
        return tuple(dict.fromkeys(self._sentences))
