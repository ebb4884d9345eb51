"""One p-value for "these risks predict", from folds whose models never saw them."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from torchpic.inference.validation import plain_fit
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.options.fit import FitOptions
from torchpic.results.record import Guarantee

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
    # The normal quantiles of the ranks, so that no outlier blunts the test.
    scores = ndtri(pd.Series(risk.round(_DECIMALS)).rank().to_numpy() / (len(risk) + 1))
    x = np.column_stack([scores, covariates[:, np.ptp(covariates, axis=0) > 0]])
    # A user picks one of these where permutations do not hold, so the test must keep it.
    null = options["null"] if options["null"] in ("multiplier", "riskset", "score") else "auto"
    shared = {"ties": options["ties"], "seed": options["seed"]}
    fit = partial(plain_fit, x, outcomes, unpenalized=[*range(1, x.shape[1])] or None, **shared)
    tested, estimated = fit(null=null, n_draws=_DRAWS), fit(lam=0)
    if tested is None or estimated is None:
        return FoldTest(1.0, True)
    p_value = tested.p_value if estimated.coef[0] > 0 else None
    return FoldTest(p_value or 1.0, tested.guarantee == Guarantee.EXACT)


def combined(p_values: Sequence[float]) -> float:
    """Return K times the least of K, which is a p-value under any dependence.

    Each fold's outcomes train the other folds' models, so their p-values are dependent.

    >>> combined([0.01, 0.4]), combined([0.6, 0.9])
    (0.02, 1.0)
    """
    return min(1.0, len(p_values) * min(p_values))
