"""The stage that every fit ends with: calibrating and solving on fixed features."""

import warnings
from dataclasses import replace
from typing import Any

from torchpic.lightning.batches import Outcomes, Rows
from torchpic.lightning.extractor import Extractor
from torchpic.lightning.subjects import Subjects
from torchpic.messages import PICWarning
from torchpic.model.fitting import Fitting
from torchpic.model.options import FitOptions
from torchpic.model.result import PICResult

_SEEN = "the backbone was trained on the outcomes of the subjects that selection used"


def start_fitting(x: Any, outcomes: Outcomes, extractor: Extractor, options: FitOptions) -> Fitting:
    """Check and calibrate; beside a backbone, the unpenalised covariates are the last columns."""
    names = extractor.columns
    if extractor.backbone is not None:
        names = extractor.names(x.shape[1])
        covariates = names[len(names) - len(extractor.bypass) :]
        options = replace(options, unpenalized=covariates or None)
    return Fitting(x, options=options, feature_names=names, **outcomes.columns())


class Selection:
    """``fit``, a step at a time, on some subjects' features.

    Args:
        seen: Whether the backbone was trained on these subjects, which voids the guarantee.
    """

    def __init__(
        self,
        extractor: Extractor,
        subjects: Subjects,
        rows: Rows,
        options: FitOptions,
        *,
        seen: bool,
    ) -> None:
        self.seen = seen
        self.trained_on = len(subjects) - len(rows)
        self.held_out = len(rows)
        features, outcomes = extractor.features(subjects, rows, options.seed)
        self.fitting = start_fitting(features, outcomes, extractor, options)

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
                "selected too. Set holdout above 0, or freeze a backbone that never saw them.",
                PICWarning,
                stacklevel=2,
            )
            return result.without_guarantee(_SEEN)
        if self.trained_on:
            note = (
                f"Selected on {self.held_out:,} held-out subjects; the backbone was trained "
                f"on the other {self.trained_on:,}."
            )
            return replace(result, notes=(note, *result.notes))
        return result

    def interim_result(self) -> PICResult:
        """Return the result without warnings, which the final one will give if they still hold."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PICWarning)
            return self.result()
