"""The stage that every fit ends with: calibrating and solving on fixed features."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchpic.deep.batches import Rows
from torchpic.deep.extractor import Extractor
from torchpic.deep.guarding import check_embedded, unguaranteed
from torchpic.deep.predictor import steadied
from torchpic.deep.subjects import SubjectReader
from torchpic.fitting.guarding import cautions
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import Fitting
from torchpic.inputs.features import check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import Note, warn
from torchpic.options.fit import FitOptions
from torchpic.results.result import PICResult, Status
from torchpic.results.saving import plain

SEEN = "the backbone was trained on the outcomes of the subjects that selection used"


def start_fitting(x: Any, outcomes: Outcomes, extractor: Extractor, options: FitOptions) -> Fitting:
    """Calibrate; beside a backbone, the unpenalised covariates are the last columns."""
    names = extractor.layout.names
    if extractor.backbone is not None:
        names = extractor.names(x.shape[1])
        options = options | {"unpenalized": names[len(names) - len(extractor.bypass) :] or None}
        options["check_data"] = False  # The input is looked at, and not its units.
        options["predictor"] = options["predictor"] is not False
    return Fitting(Problem.pose(check_features(x, names), outcomes, options), options)


class Selection:
    """``fit``, a step at a time, on some subjects' features.

    Args:
        seen: Whether the backbone was trained on any of these subjects.
        doubts: Those about the backbone's input, if that has been checked.
        trained_head: The first stage's coefficients, if early stopping has vouched for them.
    """

    def __init__(
        self,
        extractor: Extractor,
        subjects: SubjectReader,
        rows: Rows,
        options: FitOptions,
        seen: bool,
        doubts: Sequence[Note] | None,
        trained_head: Tensor | None = None,
    ) -> None:
        self.rows, self._notes = rows, list[Note]()
        self.features, self.outcomes = extractor.features(subjects, self.rows, options["seed"])
        self.fitting = start_fitting(self.features, self.outcomes, extractor, options)
        self._subjects, self._seen = subjects, seen
        self._extractor, self._trained_head = extractor, trained_head
        if extractor.backbone is not None:
            text = "The backbone must not have been pretrained or chosen on these outcomes."
            if others := len(subjects) - len(rows):
                of_others = "" if self.outcomes.subject is None else " rows"
                text = (
                    f"Selected on {self.outcomes.n_subjects:,} held-out subjects; the backbone was "
                    f"trained on the other {others:,}{of_others}. {text}"
                )
            if with_head := trained_head is not None and options["predictor"] is not False:
                text += " The predictor is averaged with the head from that training."
            if not seen:
                fields = {"trained_on": others, "with_head": with_head}
                self._notes.append(Note("behind_backbone", text, **fields))
            if options["check_data"] and doubts is None:
                doubts = check_embedded(extractor, subjects, self.features, self.outcomes, options)
            self._notes += doubts or ()

    def logs(self) -> dict[str, float]:
        """Return the solver's present state."""
        fitting = self.fitting
        return {"objective": fitting.objective, "kkt": fitting.kkt, "size": float(fitting.size)}

    def resume(self, solver: dict[str, Any], *, verified: bool) -> None:
        """Go on from a solver's state or, unless it is known to be of these features, do without.

        The solver's own check of a state is blind to a column's sign, among much else.
        """
        fresh = None if verified else plain(self.fitting.state_dict())
        self.fitting.load_state_dict(solver)
        if fresh is not None:
            self.fitting.load_state_dict(fresh)
            while not self.fitting.done:
                self.fitting.step()

    def result(self, *, final: bool) -> PICResult:
        """Return the result as it stands. Only the final one warns, and on one rank."""
        (result,) = self.fitting.results(is_last=final)
        if (extractor := self._extractor).backbone is not None:
            units = len(result.names) - len(extractor.joined) - len(extractor.bypass)
            result = steadied(result, self.features, self.outcomes, units, self._trained_head)
        result = replace(result, notes=(*self._notes, *result.notes))
        result = unguaranteed(result, SEEN) if self._seen else result
        doubts = cautions(result)
        if result.status != Status.CONVERGED:
            doubts.append(Note.of(result.reason))
        for note in doubts if final and self._subjects.ranks.rank == 0 else ():
            warn(note)
        return result
