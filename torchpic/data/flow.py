"""The counts of subjects on their way from the files to a cohort, which a report draws."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torchpic.data.naming import Naming
from torchpic.messages import Note


class Dropped(NamedTuple):
    """The subjects, rows, samples or slides (the ``noun``) that were left out for one reason."""

    ids: tuple[str, ...]
    noun: str
    reason: str
    why: str


@dataclass(frozen=True)
class Flow:
    """How many rows were read, who was lost, and who was left.

    Attributes:
        rows: The number of rows in the main table.
        dropped: What the reader left out, in order.
        kept_rows: The number of rows in the cohort.
        subjects: The number of subjects in those rows.
        set_aside: How many of these subjects the fit does not get, and for what purpose.
        naming: What the files and the options say of the endpoint, the times and the features.
        times: The times as they were read, by which to tell if a fit had them in another unit.
        usual_time: A usual length of follow-up, before any ``censor_at``, which hints at the unit.
    """

    rows: int
    dropped: tuple[Dropped, ...]
    kept_rows: int
    subjects: int
    set_aside: tuple[tuple[int, str], ...] = ()
    naming: Naming = field(default_factory=Naming, compare=False)
    times: Sequence[float] = field(default=(), compare=False, repr=False)
    usual_time: float = field(default=0.0, compare=False, repr=False)

    def attached_to(self, note: str) -> Note:
        """Return a copy of a note that leads back to this flow.

        ``write_report`` is given a cohort's notes and not the cohort, and finds the flow so.
        """
        note = Note.of(note)
        attached = _NoteWithFlow(note.code, note, **note.fields)
        attached.flow = self
        return attached

    @staticmethod
    def among(notes: Iterable[str]) -> "Flow | None":
        """Return the first flow that is attached to any of these notes."""
        return next((note.flow for note in notes if isinstance(note, _NoteWithFlow)), None)


class _NoteWithFlow(Note):
    flow: Flow
