"""The one policy on what looks wrong.

Where the default result would be wrong, the data are mended if they have only one right reading.
Otherwise they are refused, and the message names the setting by which a user can say what they
mean. What is merely unusual is a doubt: a warning, and a note that the result keeps.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from torchpic.checks import codes, leaks, wild_cells
from torchpic.messages import Note

# The fit warns of these when it ends. All other doubts are warned of when the data are read.
_CAUTIONS = (
    "leak",
    "repeated_rows",
    "similar_rows",
    "few_subjects",
    "odd_episodes",
    "wild_cells",
    "one_sided_category",
    "covariates_held_finite",
    "predictor_not_converged",
    "refit_not_converged",
    "backbone_saw_outcomes",
)


def cautions(notes: Iterable[str]) -> list[Note]:
    """Return those of a result's notes that its fit warns of."""
    return [note for note in map(Note.of, notes) if note.code in _CAUTIONS]


def doubts(notes: Iterable[str]) -> list[Note]:
    """Return, once each, the warnings that also apply to a refit or a report of a result."""
    every = map(Note.of, dict.fromkeys(notes))
    return [note for note in every if note.code in _CAUTIONS or note.fields.get("warned")]


def is_vouched(column: str, vouch: Collection[str] | None) -> bool:
    """Whether a user has vouched for a column, by its name or by a pattern with ``*``.

    >>> is_vouched("unit_3", ["unit_*"]), is_vouched("age", None)
    (True, False)
    """
    return any(fnmatchcase(column, name.replace("[", "[[]")) for name in vouch or ())


@dataclass
class Suspects:
    """The columns that look wrong in one problem. A category is named as before encoding."""

    leaked: list[leaks.Leak] = field(default_factory=list)
    coded: list[codes.Code] = field(default_factory=list)
    wild: list[wild_cells.WildCell] = field(default_factory=list)

    def without(self, vouch: Collection[str] | None) -> "Suspects":
        """Return the suspects that the user has not vouched for."""
        return Suspects(
            [leak for leak in self.leaked if not is_vouched(leak.column, vouch)],
            [code for code in self.coded if not is_vouched(code.column, vouch)],
            [cell for cell in self.wild if not is_vouched(cell.column, vouch)],
        )

    def refusal(self, used: Collection[str] | None = None) -> Note | None:
        """Say why a model that uses these columns would be wrong. By default it uses all."""
        # A code hides a true effect, so it matters even where its column is not selected.
        if self.coded:
            return codes.refusal(self.coded)
        entering = [leak for leak in self.leaked if used is None or leak.column in used]
        return leaks.refusal(entering) if entering else None

    def notes(self) -> Sequence[Note]:
        """Return the doubts that remain about a model that was not refused."""
        return [*leaks.worded(self.leaked), *wild_cells.worded(self.wild)]
