"""One p-value for "these risks predict", from folds whose models never saw them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import Fitting
from torchpic.inputs.features import check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError
from torchpic.options.fit import FitOptions, check_options
from torchpic.results.record import Guarantee
from torchpic.results.result import PICResult

_DRAWS = 9999
# Risks that agree this far differ by rounding alone.
_DECIMALS = 10


class FoldTest(NamedTuple):
    """A fold's p-value, and whether its null is exact."""

    p_value: float
    is_exact: bool


def fold_test(risk: Array, covariates: Array, outcomes: Outcomes, options: FitOptions) -> FoldTest:
    """Test whether a risk adds to the covariates, under the null that holds for the design.

    The risk did not come from these outcomes, so it is tested as a fit tests a single column.
    Only its ranks are used, so subtract the covariates' part of it first: ranks would distort
    that part, which the covariates then no longer explain. If higher risks do not fare worse, or
    nothing can be tested, the p-value is 1.
    """
    x = np.column_stack([_normal_scores(risk), covariates[:, np.ptp(covariates, axis=0) > 0]])
    # A user picks one of these where permutations do not hold, so the test must keep it.
    null = options["null"] if options["null"] in ("multiplier", "riskset", "score") else "auto"
    shared = {"ties": options["ties"], "seed": options["seed"], "check_data": False}
    shared["unpenalized"] = list(range(1, x.shape[1])) or None

    def fitted(**more: object) -> PICResult:
        checked = check_options(shared | more)
        (result,) = (
            Fitting(Problem.pose(check_features(x), outcomes, checked), checked).run().results()
        )
        return result

    try:
        tested, points_right = fitted(null=null, n_draws=_DRAWS), fitted(lam=0).coef[0] > 0
    except InputError:
        return FoldTest(1.0, True)
    p_value = tested.p_value if points_right else None
    return FoldTest(p_value or 1.0, tested.guarantee == Guarantee.EXACT)


def _normal_scores(risk: Array) -> Array:
    """Replace risks by the normal quantiles of their ranks, so that no outlier blunts the test."""
    scores: Array = ndtri(pd.Series(risk.round(_DECIMALS)).rank().to_numpy() / (len(risk) + 1))
    return scores


def combined(p_values: Sequence[float]) -> float:
    """Return K times the least of K, which is a p-value under any dependence.

    Each fold's outcomes train the other folds' models, so their p-values are dependent.

    >>> combined([0.01, 0.4]), combined([0.6, 0.9])
    (0.02, 1.0)
    """
    return min(1.0, len(p_values) * min(p_values))
