"""A test of whether the features predict censoring, which the permutation null rules out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpic.checks.rows import checked_rows
from torchpic.core import nulls
from torchpic.core.design import Source
from torchpic.fitting.calibration import calibrate
from torchpic.fitting.frames import check_fit
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import exactly, single_null_fit
from torchpic.inputs.features import ArrayLike, Features
from torchpic.messages import listed
from torchpic.options.fit import DEFAULTS, FitOptions, check_options

_OVERALL = "overall spread"


@dataclass(frozen=True)
class CensoringCheck:
    """Whether the mean or the spread of any feature predicts censoring.

    Attributes:
        p_value: Of "none does", adjusted for all features.
        predictors: What passed the test, strongest first.
    """

    p_value: float
    predictors: list[str]

    def __str__(self) -> str:
        if not self.predictors:
            return f"No sign that the features predict censoring (p = {self.p_value:.2g})."
        return (
            f"The features predict censoring (p = {self.p_value:.2g}): {listed(self.predictors)}. "
            "The permutation null alone may then select too often, which the default's gate "
            "guards against. It is better to stratify on the cause, such as a batch, or to use "
            "null='score'."
        )


@dataclass(frozen=True)
class _WithSpreads:
    """The p features, then their p distances from the mean, then the mean of those distances."""

    features: Source
    center: Tensor
    overall: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.overall), 2 * len(self.center) + 1

    def block(self, start: int, stop: int) -> Tensor:
        return self.take(torch.arange(start, stop, device=self.center.device))

    def take(self, columns: Tensor) -> Tensor:
        columns, width = columns.to(self.center.device), len(self.center)
        values = self.features.take(columns % width).to(self.center) - self.center[columns % width]
        values = torch.where(columns < width, values, values.abs())
        return torch.where(columns < 2 * width, values, self.overall.unsqueeze(-1))


def check_censoring(
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    *,
    strata: ArrayLike = None,
    subject: ArrayLike = None,
    feature_names: Sequence[str] | None = None,
    alpha: float = DEFAULTS["alpha"],
    n_draws: int = DEFAULTS["n_draws"],
    seed: int = DEFAULTS["seed"],
    device: str | torch.device | None = None,
) -> CensoringCheck:
    """Test whether the features predict censoring. The arguments are those of ``fit``.

    Censoring takes the place of the event, and the risk-set null sets the bound, so features
    that drive only the event do not trip it. Spreads are tested too, since a batch with wider
    features and longer follow-up harms the permutation null without any shift in the means.
    Where subjects have several rows, the score null sets the bound.
    """
    options = check_options({"alpha": alpha, "n_draws": n_draws, "seed": seed, "device": device})
    features, outcomes, options = check_fit(
        x, feature_names, options, event=event, time=time, strata=strata, subject=subject
    )
    outcomes = checked_rows(features, outcomes, options)
    null_name = "score" if outcomes.has_repeats else "riskset"
    options = {**options, "null": null_name}
    censored = replace(outcomes, event=~outcomes.event)
    if censored.event.sum() < 2:
        return CensoringCheck(1.0, [])
    problem = Problem.of_checked_rows(_with_spreads(features, options), censored, options)
    null = single_null_fit(problem, options)
    with exactly(null.device):
        scores, draws = null.scores()[0], calibrate(null).draws
    assert draws is not None
    ordered, positions = scores.sort(descending=True)
    p_values = nulls.p_values(draws[0], ordered)
    passing = positions[p_values <= options["alpha"]].tolist()
    return CensoringCheck(float(p_values[0]), [problem.features.names[at] for at in passing])


def _with_spreads(features: Features, options: FitOptions) -> Features:
    design = single_null_fit(Problem.of_features(features), options).design
    overall = torch.stack([block.abs().sum(dim=1) for block in design.blocks(0)]).sum(dim=0)
    source = _WithSpreads(features.source, design.columns.center[0], overall.double())
    names = (*features.names, *(f"spread of {name}" for name in features.names), _OVERALL)
    return Features(source, names, named=True)
