"""The stage that every fit ends with: calibrating and solving on fixed features."""

import warnings
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from torch import nn

from torchpic.lightning.batches import Outcomes, Rows
from torchpic.lightning.extractor import Extractor
from torchpic.lightning.subjects import Subjects
from torchpic.messages import PICWarning
from torchpic.model.fitting import Fitting
from torchpic.model.options import FitOptions
from torchpic.model.result import PICResult

_SEEN = "the backbone was trained on the outcomes of the subjects that selection used"
# For each live backbone: the rows that it was trained on, by their cohort's fingerprint.
_TRAINED_ON: WeakKeyDictionary[nn.Module, dict[str, set[int]]] = WeakKeyDictionary()


def start_fitting(x: Any, outcomes: Outcomes, extractor: Extractor, options: FitOptions) -> Fitting:
    """Check and calibrate; beside a backbone, the unpenalised covariates are the last columns."""
    names = extractor.columns
    if extractor.backbone is not None:
        names = extractor.names(x.shape[1])
        covariates = names[len(names) - len(extractor.bypass) :]
        options = replace(options, unpenalized=covariates or None)
    return Fitting(x, options=options, feature_names=names, **outcomes.columns())


def remember_training(backbone: nn.Module, outcomes: Outcomes, rows: Rows) -> None:
    """Note whom a backbone is trained on, in case a later fit selects on them with it."""
    cohorts = _TRAINED_ON.setdefault(backbone, {})
    cohorts.setdefault(outcomes.fingerprint(), set()).update(rows.tolist())


class Selection:
    """``fit``, a step at a time, on some subjects' features.

    Args:
        cohort: The outcomes of all subjects, if ``rows`` are only some of them.
    """

    def __init__(
        self,
        extractor: Extractor,
        subjects: Subjects,
        rows: Rows,
        options: FitOptions,
        cohort: Outcomes | None,
    ) -> None:
        self.features, outcomes = extractor.features(subjects, rows, options.seed)
        self.fitting = start_fitting(self.features, outcomes, extractor, options)
        self.seen, self.note = False, ""
        if extractor.backbone is None:
            return
        fingerprint = (outcomes if cohort is None else cohort).fingerprint()
        trained_on = _TRAINED_ON.get(extractor.backbone, {}).get(fingerprint, set())
        self.seen = not trained_on.isdisjoint(rows.tolist())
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
