"""Other packages' selectors, at their defaults, on standardised features."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np


def _standardised(x: Any) -> Any:
    x = np.asarray(x, dtype=float)
    return (x - x.mean(axis=0)) / x.std(axis=0)


def coxnet_path(x: Any, event: Any, time: Any, alphas: Any = None) -> Any:
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    model = CoxnetSurvivalAnalysis(l1_ratio=1, alphas=alphas, alpha_min_ratio=0.01)
    return model.fit(_standardised(x), Surv.from_arrays(event, time))


def coxnet_cross_validated(x: Any, event: Any, time: Any) -> None:
    """Fit the path and its ten folds, two at a time. Scoring the folds is not even counted."""
    x = np.asarray(x)
    alphas, fold = coxnet_path(x, event, time).alphas_, np.arange(len(time)) % 10
    with ThreadPoolExecutor(2) as pool:
        training = (fold != held_out for held_out in range(10))
        list(pool.map(lambda rows: coxnet_path(x[rows], event[rows], time[rows], alphas), training))


def adelie_cross_validated(x: Any, event: Any, time: Any) -> None:
    """Choose the lasso's level by ten folds, and fit all subjects down to it."""
    import adelie

    time, standardised = np.asarray(time, dtype=float), np.asfortranarray(_standardised(x))
    cox = adelie.glm.cox(start=np.zeros_like(time), stop=time, status=np.asarray(event, float))
    given = {"X": standardised, "glm": cox, "intercept": False, "progress_bar": False}
    adelie.cv_grpnet(n_folds=10, seed=0, **given).fit(**given)


def abess_ebic(x: Any, event: Any, time: Any, sizes: range | None = None) -> list[int]:
    """Return the best subset by EBIC, of one of the ``sizes`` if they are given."""
    from abess.linear import CoxPHSurvivalAnalysis

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = CoxPHSurvivalAnalysis(ic_type="ebic", support_size=sizes)
        model.fit(_standardised(x), np.column_stack([time, event]))
    return np.flatnonzero(model.coef_).tolist()
