"""What ``examine`` takes, and what it gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import pandas as pd

from torchpic.fitting.resampling import CoefficientPath
from torchpic.inference.hazard_ratios import Refit
from torchpic.inference.validation import Validation
from torchpic.inputs.causes import Cause, Endings
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import Note
from torchpic.metrics.assessment import Assessment
from torchpic.results.result import PICResult

# The code of the note on a result that predicts with hazard ratios from other subjects.
HELD_OUT_RATIOS = "held_out_ratios"


@dataclass(frozen=True)
class Sample:
    """Some subjects, whose outcomes have been checked.

    Attributes:
        x: Their features, as ``result.predict`` takes them.
        endings: Which cause ended each row, if causes compete.
        table: Their table before encoding, which each fold of a cross-validation encodes anew.
    """

    x: ArrayLike
    outcomes: Outcomes
    endings: Endings | None = None
    table: ArrayLike = None

    def of(self, cause: Cause | None) -> Self:
        """Return the same subjects with every other cause censored."""
        if cause is None or self.endings is None:
            return self
        return replace(self, outcomes=self.endings.of(cause, self.outcomes))


@dataclass(kw_only=True)
class Findings:
    """All that is known of the model of one hazard. What was not worked out is ``None``.

    Attributes:
        result: The fit, which predicts with ``refit`` if that is on subjects kept for it. Of a
            cross-fitted model, the first fold's.
        cause: The hazard's cause, if causes compete.
        training: The subjects that made the selection, with any other causes censored.
        held_out: Other subjects, likewise.
        refit: The hazard ratios.
        by_study: The same in each study, if several were stacked.
        stand_ins: For each selected feature, the features that could take its place.
        why_no_stand_ins: Why these were not sought.
        cross_validation: The models side by side, out of fold.
        held_out_comparison: The same on the held-out subjects.
        assessment: The selection's metrics on the held-out subjects.
        notes: What else was left out, and why.
        warnings: What the steps would have warned of, had they been called by themselves.
    """

    result: PICResult
    cause: Cause | None = None
    training: Sample | None = None
    held_out: Sample | None = None
    refit: Refit | None = None
    by_study: pd.DataFrame | None = None
    stand_ins: Mapping[str, Mapping[str, float]] | None = None
    why_no_stand_ins: Note | None = None
    coefficient_path: CoefficientPath | None = None
    stability: pd.DataFrame | None = None
    cross_validation: Validation | None = None
    held_out_comparison: Validation | None = None
    assessment: Assessment | None = None
    notes: list[Note] = field(default_factory=list)
    warnings: list[Note] = field(default_factory=list)

    @property
    def predicts_with(self) -> str:
        """``"refit"``, ``"held-out refit"``, or the fit: ``"penalised"`` or ``"unpenalised"``."""
        result = self.result
        if not result.is_refitted:
            return "penalised" if result.selected and result.is_penalised else "unpenalised"
        is_held_out = any(Note.of(note).code == HELD_OUT_RATIOS for note in result.notes)
        return "held-out refit" if is_held_out else "refit"

    @property
    def ratios_predict(self) -> bool:
        """Whether the hazard ratios are those of the model that predicts."""
        if self.refit is None or self.refit.held_out:
            return self.predicts_with == "held-out refit"
        is_plain = self.predicts_with == "unpenalised" and not self.refit.is_firth
        return is_plain or self.predicts_with == "refit"

    @property
    def rivals(self) -> dict[str, list[str]]:
        """For each feature whose stand-ins were sought, those other than itself."""
        sets = (self.stand_ins or {}).items()
        return {name: [other for other in others if other != name] for name, others in sets}

    @property
    def validations(self) -> list[Validation]:
        """The comparisons that were made, with the one out of fold first."""
        both = self.cross_validation, self.held_out_comparison
        return [validation for validation in both if validation is not None]

    @property
    def omissions(self) -> list[Note]:
        """The notes, with the one on stand-ins."""
        return [*self.notes, *filter(None, [self.why_no_stand_ins])]
