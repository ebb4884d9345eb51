"""The risks that each fold's model gives some new subjects, and the mean of its predictions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchpic.inference.validation import Fold
from torchpic.inputs.features import ArrayLike
from torchpic.results.follow_up import within_follow_up
from torchpic.results.paths import Paths
from torchpic.results.result import PICResult

_CELLS_AT_ONCE = 1 << 22


@dataclass(frozen=True, eq=False)
class FoldRisks:
    """Each fold's log-hazards for the same subjects. Index it with positions to keep some."""

    folds: Sequence[Fold]

    @classmethod
    def of(cls, results: Sequence[PICResult], features: Sequence[Any]) -> Self:
        """Score each fold's own features of the subjects."""
        folds = []
        for result, x in zip(results, features, strict=True):
            # The predictor weighs every feature, so it checks their units for all the models.
            rows = np.arange(len(result.predictor.predict(x)))
            folds.append(Fold.scored(rows, result, x))
        return cls(folds)

    def __len__(self) -> int:
        return len(self.folds[0].rows)

    def __getitem__(self, rows: Any) -> Self:
        folds = []
        for fold in self.folds:
            kept = {name: risks[rows] for name, risks in fold.log_hazards.items()}
            folds.append(Fold(np.arange(len(kept["predictor"])), fold.result, kept))
        return type(self)(folds)

    def log_hazard(self) -> Tensor:
        """Return the mean of the predictors' log-hazards."""
        return torch.stack([fold.log_hazards["predictor"] for fold in self.folds]).mean(dim=0)

    def survival(self, times: ArrayLike, strata: ArrayLike, paths: Paths) -> Tensor:
        """Return the mean chance of surviving past each time that any fold followed up to."""
        baselines = [fold.result.predictor.baseline for fold in self.folds]
        curves = self._mean_curves(times, strata, paths)
        return within_follow_up(curves, baselines, times, strata, paths)

    def median(self, strata: ArrayLike, paths: Paths) -> Tensor:
        """Return the time at which each subject's mean curve first reaches a half, or infinity."""
        times = [fold.result.predictor.baseline.times.double() for fold in self.folds]
        steps = torch.cat(times).unique()
        steps_above = [torch.zeros(0, dtype=torch.int64)]
        for rows, owner in paths.blocks(max(1, _CELLS_AT_ONCE // len(steps))):
            labels = None if strata is None else np.asarray(strata)[rows.numpy()]
            block = Paths(owner, paths.start[rows], paths.stop[rows])
            steps_above.append((self[rows]._mean_curves(steps, labels, block) > 0.5).sum(dim=1))
        return torch.cat([steps, steps.new_tensor([torch.inf])])[torch.cat(steps_above)]

    def _mean_curves(self, times: ArrayLike, strata: ArrayLike, paths: Paths) -> Tensor:
        total = torch.zeros(())
        for fold in self.folds:
            baseline, risks = fold.result.predictor.baseline, fold.log_hazards["predictor"]
            total = total + baseline.cumulative_hazard(risks, times, strata, paths).neg_().exp_()
        return total / len(self.folds)
