"""Metrics on validation or test subjects."""

from typing import Any

import numpy as np

from torchpic.lightning.batches import Outcomes
from torchpic.lightning.fitted import Fitted
from torchpic.lightning.joint import JointTraining
from torchpic.lightning.subjects import Subjects
from torchpic.model.assessment import assess
from torchpic.model.metrics import harrell_c


class Assessor:
    """Scores one set of subjects, again and again as a fit goes on."""

    def __init__(self, subjects: Subjects, seed: int) -> None:
        self.subjects, self.rows, self.seed = subjects, np.arange(len(subjects)), seed
        self._embedded: tuple[Any, Outcomes] | None = None

    def of_training(self, joint: JointTraining) -> dict[str, float]:
        """Return the C-index of the backbone and head in training, which have no baseline yet."""
        log_hz, outcomes = joint.score(self.subjects, self.rows)
        return {"c_index": harrell_c(log_hz, **outcomes.columns())}

    def of_selection(self, fitted: Fitted, *, final: bool) -> dict[str, float]:
        """Return Harrell's C and, for a final model, the far slower integrated Brier score."""
        # The backbone no longer changes, so once is enough.
        if self._embedded is None:
            self._embedded = fitted.extractor.features(self.subjects, self.rows, self.seed)
        features, outcomes = self._embedded
        metrics = {"c_index": harrell_c(fitted.selection.predict(features), **outcomes.columns())}
        if final:
            brier = assess(fitted.selection, features, **outcomes.columns()).integrated_brier_score
            metrics |= {} if brier is None else {"brier": brier}
        return metrics
