"""The stage that every fit ends with: calibrating and solving on fixed features."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import nn

from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import Fitting
from torchpic.inputs.outcomes import check_cohort
from torchpic.lightning.batches import Outcomes, Rows
from torchpic.lightning.extractor import Extractor
from torchpic.lightning.history import trained_on
from torchpic.lightning.overlap import Roster
from torchpic.lightning.subjects import Subjects
from torchpic.messages import PICWarning
from torchpic.options.fit import FitOptions
from torchpic.results.result import PICResult

_SEEN = "the backbone was trained on the outcomes of the subjects that selection used"


def start_fitting(x: Any, outcomes: Outcomes, extractor: Extractor, options: FitOptions) -> Fitting:
    """Check and calibrate; beside a backbone, the unpenalised covariates are the last columns."""
    names = extractor.columns
    if extractor.backbone is not None:
        names = extractor.names(x.shape[1])
        covariates = names[len(names) - len(extractor.bypass) :]
        options = {**options, "unpenalized": covariates or None}
    cohort = check_cohort(x, feature_names=names, **outcomes.columns())
    return Fitting(Problem.pose(*cohort, options), options)


@dataclass(frozen=True)
class Training:
    """What the first stage of this run knew: everyone's outcomes and digests, and whom it saw."""

    outcomes: Outcomes
    roster: Roster
    rows: Rows


def _saw(backbone: nn.Module, subjects: Subjects, rows: Rows, training: Training | None) -> bool:
    """Whether this run, or an earlier one, trained the backbone on any of these rows."""
    earlier = trained_on(backbone)
    if training is not None:
        if np.isin(rows, training.rows).any():
            return True
        own = training.roster.take(training.rows).packed()
        earlier = [packed for packed in earlier if packed != own]
    if not earlier:
        return False
    roster = (subjects.survey(0)[1] if training is None else training.roster).take(rows)
    return any(Roster.unpack(packed).overlaps(roster) for packed in earlier)


class Selection:
    """``fit``, a step at a time, on some subjects' features.

    Args:
        training: The first stage, if there was one.
    """

    def __init__(
        self,
        extractor: Extractor,
        subjects: Subjects,
        rows: Rows,
        options: FitOptions,
        training: Training | None,
    ) -> None:
        self.features, outcomes = extractor.features(subjects, rows, options["seed"])
        self.fitting = start_fitting(self.features, outcomes, extractor, options)
        self.cohort = (outcomes if training is None else training.outcomes).fingerprint()
        self.seen, self.note = False, ""
        if extractor.backbone is None:
            return
        self.seen = _saw(extractor.backbone, subjects, rows, training)
        self.note = "The backbone must not have been pretrained or chosen on these outcomes."
        if len(rows) < len(subjects):
            self.note = (
                f"Selected on {len(rows):,} held-out subjects; the backbone was trained on the "
                f"other {len(subjects) - len(rows):,}. {self.note}"
            )

    def logs(self) -> dict[str, float]:
        """Return the solver's present state."""
        fitting = self.fitting
        return {"objective": fitting.objective, "kkt": fitting.kkt, "size": float(fitting.size)}

    def result(self) -> PICResult:
        """Return the result as it stands, with a warning for whatever needs care."""
        result = self.fitting.result()
        if self.seen:
            warnings.warn(
                f"There is no false-selection guarantee: {_SEEN}, and then pure noise is usually "
                "selected too. Use a new backbone with holdout above 0, or select on others.",
                PICWarning,
                stacklevel=2,
            )
            return result.without_guarantee(_SEEN)
        return replace(result, notes=(self.note, *result.notes)) if self.note else result

    def interim_result(self) -> PICResult:
        """Return the result without warnings, which the final one will give if they still hold."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PICWarning)
            return self.result()
