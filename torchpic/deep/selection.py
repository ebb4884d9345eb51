"""The stage that every fit ends with: calibrating and solving on fixed features."""

from dataclasses import replace
from typing import Any

from torchpic.deep.batches import Rows
from torchpic.deep.extractor import Extractor
from torchpic.deep.subjects import Subjects
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import Fitting
from torchpic.inputs.features import check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import Note, warn
from torchpic.options.fit import FitOptions
from torchpic.results.result import PICResult

_SEEN = "the backbone was trained on the outcomes of the subjects that selection used"


def start_fitting(x: Any, outcomes: Outcomes, extractor: Extractor, options: FitOptions) -> Fitting:
    """Calibrate; beside a backbone, the unpenalised covariates are the last columns."""
    names = extractor.layout.names
    if extractor.backbone is not None:
        names = extractor.names(x.shape[1])
        options = options | {"unpenalized": names[len(names) - len(extractor.bypass) :] or None}
    return Fitting(Problem.pose(check_features(x, names), outcomes, options), options)


class Selection:
    """``fit``, a step at a time, on some subjects' features.

    Args:
        seen: Whether the backbone was trained on any of these subjects.
    """

    def __init__(
        self, extractor: Extractor, subjects: Subjects, rows: Rows, options: FitOptions, seen: bool
    ) -> None:
        self.features, self.outcomes = extractor.features(subjects, rows, options["seed"])
        self.fitting = start_fitting(self.features, self.outcomes, extractor, options)
        self._seen, self._notes = seen, []
        if extractor.backbone is not None:
            text = "The backbone must not have been pretrained or chosen on these outcomes."
            if others := len(subjects) - len(rows):
                text = (
                    f"Selected on {len(rows):,} held-out subjects; the backbone was trained on "
                    f"the other {others:,}. {text}"
                )
            self._notes = [Note("behind_backbone", text, selected_on=len(rows), trained_on=others)]

    def logs(self) -> dict[str, float]:
        """Return the solver's present state."""
        fitting = self.fitting
        return {"objective": fitting.objective, "kkt": fitting.kkt, "size": float(fitting.size)}

    def result(self, *, final: bool) -> PICResult:
        """Return the result as it stands. Only the final one warns of what needs care."""
        result = self.fitting.result() if final else self.fitting.results()[0]
        if not self._seen:
            return replace(result, notes=(*self._notes, *result.notes))
        if final:
            text = (
                f"There is no false-selection guarantee: {_SEEN}, and then pure noise is usually "
                "selected too. Use a new backbone with holdout above 0, or select on others."
            )
            warn(Note("backbone_saw_outcomes", text))
        return result.without_guarantee(_SEEN)
