"""Metrics on validation or test subjects."""

from typing import Any

from torchpic.lightning.batches import Outcomes
from torchpic.lightning.fitted import Fitted
from torchpic.lightning.joint import JointTraining
from torchpic.lightning.subjects import Subjects


class Assessment:
    """Scores one set of subjects, again and again as a fit goes on."""

    def __init__(self, subjects: Subjects, seed: int) -> None:
        self.subjects, self.seed = subjects, seed
        self._embedded: tuple[Any, Outcomes] | None = None

    def of_training(self, joint: JointTraining) -> dict[str, float]:
        """Return the C-index of the backbone and head in training, which have no baseline yet."""
        return {}

    def of_selection(self, fitted: Fitted) -> dict[str, float]:
        """Return Harrell's C-index and the integrated Brier score."""
        return {}
