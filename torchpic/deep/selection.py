"""The stage that every fit ends with: calibrating and solving on fixed features."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from torch import Tensor

from torchpic.deep.predictor import steadied
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import Fitting
from torchpic.inputs.features import check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, option
from torchpic.options.fit import FitOptions
from torchpic.results.result import PICResult
from torchpic.results.saving import plain


class Selector:
    """``fit``, a step at a time.

    Attributes:
        amendments: What is done, in turn, to the solver's result before it is reported.
    """

    def __init__(
        self, x: Any, names: Sequence[str] | None, outcomes: Outcomes, options: FitOptions
    ) -> None:
        self.features = x
        self.amendments: list[Callable[[PICResult], PICResult]] = []
        self.fitting = Fitting(Problem.pose(check_features(x, names), outcomes, options), options)

    def solve(self) -> None:
        """Take the steps that remain."""
        while not self.fitting.done:
            self.fitting.step()

    def logs(self) -> dict[str, float]:
        """Return the solver's present state."""
        fitting = self.fitting
        return {"objective": fitting.objective, "kkt": fitting.kkt, "size": float(fitting.size)}

    def resume(self, solver: dict[str, Any], *, same_features: bool) -> None:
        """Go on from a solver's state if it is known to be of these features, or else solve anew.

        Loading refuses the state of another problem, but misses changes such as a column's sign.
        """
        fresh = None if same_features else plain(self.fitting.state_dict())
        self.fitting.load_state_dict(solver)
        if fresh is not None:
            self.fitting.load_state_dict(fresh)
            self.solve()

    def result(self, *, final: bool = True) -> PICResult:
        """Return the result as it stands. Only a final one is sure to have its predictor."""
        (result,) = self.fitting.results(is_last=final)
        for amend in self.amendments:
            result = amend(result)
        return result


@dataclass(frozen=True)
class Seen:
    """How the subjects that selection uses have shaped the network, which voids the guarantee.

    Args:
        remedy: What the refusal advises; ``None`` if the user asked for this, so there is none.
        fields: Those of the refusal, or of the note.
    """

    why: str
    remedy: str | None
    fields: Mapping[str, Any] = field(default_factory=dict)


def select_behind(
    x: Tensor,
    names: Sequence[str],
    outcomes: Outcomes,
    options: FitOptions,
    *,
    units: int,
    verdict: Note | Seen,
    check: Callable[[], Sequence[Note]],
    trained_head: Tensor | None = None,
) -> Selector:
    """Begin a selection among a network's features.

    Args:
        units: How many of the features, from the first, are learned.
        verdict: The note that says on whom the selection is made, or why it has no guarantee.
        check: Checks the data and returns the doubts that remain. It takes the place of the fit's
            own checks, which are made for measured columns.
        trained_head: The coefficients that training left, if early stopping has validated them.
    """
    if isinstance(verdict, Seen) and verdict.remedy and "backbone" not in (options["vouch"] or ()):
        text = (
            f"Nothing is selected, since {verdict.why}, and then pure noise is usually selected "
            f"too. {verdict.remedy} To select all the same, with no guarantee, set "
            f"{option('model.vouch', ['backbone'])}."
        )
        raise InputError("backbone_saw_outcomes", text, **verdict.fields)

    selector = Selector(x, names, outcomes, options | {"check_data": False})
    doubts = check() if options["check_data"] else ()
    selector.amendments = [
        partial(steadied, x=x, outcomes=outcomes, units=units, trained=trained_head),
        partial(_with_notes, verdict=verdict, doubts=doubts),
    ]
    return selector


def _with_notes(result: PICResult, verdict: Note | Seen, doubts: Sequence[Note]) -> PICResult:
    notes = (*doubts, *result.notes)
    if not isinstance(verdict, Seen):
        return replace(result, notes=(verdict, *notes))
    why = verdict.why
    text = f"There is no false-selection guarantee: {why}, and then pure noise is usually selected."
    note = Note("backbone_saw_outcomes", text, **verdict.fields)
    return replace(result, notes=(note, *notes)).without_guarantee(why)
