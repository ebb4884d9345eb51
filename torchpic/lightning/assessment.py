"""Metrics on validation or test subjects."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from pytorch_lightning import Trainer

from torchpic.lightning.batches import Outcomes
from torchpic.lightning.columns import Layout
from torchpic.lightning.external import warn_of_overlap
from torchpic.lightning.fitted import Fitted
from torchpic.lightning.joint import JointTraining
from torchpic.lightning.run import Run
from torchpic.lightning.subjects import Subjects
from torchpic.messages import PICWarning
from torchpic.metrics.assessment import assess
from torchpic.metrics.scores import harrell_c


class Assessor:
    """Scores one set of subjects, again and again as a fit goes on."""

    def __init__(self, subjects: Subjects, seed: int) -> None:
        self.subjects, self.rows, self.seed = subjects, np.arange(len(subjects)), seed
        self._embedded: tuple[Any, Outcomes] | None = None

    def align(self, layout: Layout, needed: list[str] | None) -> None:
        """Give the subjects the columns of training, before they are first scored."""
        self.subjects = replace(self.subjects, dataset=layout.align(self.subjects.dataset, needed))

    def follow(self, run: Run, trainer: Trainer) -> None:
        """Get ready to validate a fit, and refuse to steer it by its held-out share."""
        # Which columns a linear model needs is known only once it has selected.
        self.align(run.layout, [] if run.extractor.backbone is None else None)
        for callback in (*trainer.early_stopping_callbacks, *trainer.checkpoint_callbacks):
            watches = str(getattr(callback, "monitor", "")).startswith("val_")
            if watches and run.holds_out_any_of(self.subjects):
                raise ValueError(
                    f"{type(callback).__name__} watches validation data that repeats subjects "
                    "held out for selection, so the backbone would be chosen on their outcomes. "
                    "Validate on other subjects, as val_share does, or set patience instead."
                )

    def of_training(self, joint: JointTraining) -> dict[str, float]:
        """Return the C-index of the backbone and head in training, which have no baseline yet."""
        log_hz, outcomes = joint.score(self.subjects, self.rows)
        return {"c_index": harrell_c(log_hz, **outcomes.columns())}

    def of_selection(self, fitted: Fitted, *, final: bool) -> dict[str, float]:
        """Return Harrell's C and, for a final model, the far slower integrated Brier score."""
        if problem := fitted.layout.lack(self.subjects.dataset, fitted.needed):
            # The fit is worth more than its metrics, and may yet drop that column.
            if final:
                warnings.warn(f"There are no held-out metrics. {problem}", PICWarning, stacklevel=2)
            return {"c_index": math.nan}
        # The backbone no longer changes, so once is enough.
        if self._embedded is None:
            self._embedded = fitted.extractor.features(self.subjects, self.rows, self.seed)
            if self._embedded[1].fingerprint() == fitted.cohort:
                warn_of_overlap("The data for assessment")
        features, outcomes = self._embedded
        metrics = {"c_index": harrell_c(fitted.selection.predict(features), **outcomes.columns())}
        if final:
            brier = assess(fitted.selection, features, **outcomes.columns()).integrated_brier_score
            metrics |= {} if brier is None else {"brier": brier}
        return metrics
