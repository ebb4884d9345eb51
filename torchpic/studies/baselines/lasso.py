"""The ordinary Cox lasso, tuned by cross-validated partial likelihood as ``cv.glmnet`` does."""

import warnings
from collections.abc import Sequence
from types import ModuleType

import numpy as np
import torch
from numpy.typing import NDArray

from torchpic.core import likelihood
from torchpic.inputs.features import ArrayLike
from torchpic.messages import import_extra
from torchpic.options.checks import bad_option, check_count
from torchpic.studies.baselines.selection import Floats, Selection, Standardised, standardise

_LEVELS = 100
# The nearly saturated end of a path costs many times the rest. It is left out once the
# cross-validated deviance stands this far above its minimum.
_CLEAR_RISE = 10.0
# scikit-survival cannot resume a path, so a later stretch is reached in strides of this length.
_LEAD_IN_STRIDE = 5


def load_coxnet() -> ModuleType:
    return import_extra("sksurv.linear_model", "studies", "The cross-validated lasso")


def cv_lasso(
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    *,
    folds: int = 10,
    seed: int = 0,
    vouch: Sequence[str] | None = None,
) -> Selection:
    """Fit the Cox lasso at the λ of least cross-validated deviance (``lambda.min``).

    The 100 values of λ and the deviance are glmnet's, and the paths come from scikit-survival.
    ``seed`` fixes the folds. ``vouch`` is as in ``fit``.
    """
    check_count("folds", folds, 2)
    check_count("seed", seed, 0)
    return select(Standardised.of(x, event, time, vouch, seed), folds)


def select(data: Standardised, folds: int) -> Selection:
    """``cv_lasso`` for checked inputs."""
    if folds > len(data.x):
        raise bad_option("folds", folds, f", but there are only {len(data.x)} subjects; lower it.")
    levels = penalty_levels(data)
    if levels[0] == 0:
        return data.selection()
    fold = np.random.default_rng(data.seed).permutation(len(data.x)) % folds
    best = int(deviance_curve(data, levels, fold).argmin())
    if best == 0:
        return data.selection()
    path = _path(data, levels, 0, best + 1)
    reached = np.flatnonzero(np.isfinite(path).all(axis=0))[-1]
    selected = np.flatnonzero(path[:, reached])
    status = "converged" if reached == best else "max_iter"
    return data.selection(selected.tolist(), path[selected, reached].tolist(), status)


def penalty_levels(data: Standardised) -> Floats:
    """Go down from the level at which the first feature enters."""
    (n, p), risk = data.x.shape, data.risk
    at_zero = likelihood.evaluate(risk, torch.zeros(1, n, dtype=torch.float64))
    residuals = risk.unsort(likelihood.residuals(risk, at_zero))[0].numpy()
    highest = float(np.abs(residuals @ data.x).max()) / n
    return np.asarray(highest * np.geomspace(1, 1e-2 if n < p else 1e-4, _LEVELS))


def deviance_curve(data: Standardised, levels: Floats, fold: NDArray[np.int64]) -> Floats:
    """Return the cross-validated deviance, up to a constant, until it has clearly risen."""
    # With many events for each feature the minimum lies deeper, and paths are cheaper.
    first, further = (45, 15) if data.event.sum() > 2 * data.x.shape[1] else (24, 6)
    curve = _held_out_deviance(data, levels, fold, 0, first)
    while len(curve) < len(levels) and curve[-1] < curve.min() + _CLEAR_RISE:
        stop = min(len(curve) + further, len(levels))
        curve = np.append(curve, _held_out_deviance(data, levels, fold, len(curve), stop))
    return curve


def _held_out_deviance(
    data: Standardised, levels: Floats, fold: NDArray[np.int64], start: int, stop: int
) -> Floats:
    """A fold adds the deviance of everyone less that of the others, both at the others' fit."""
    total = np.zeros(stop - start)
    for held_out in np.unique(fold):
        others = data.take(fold != held_out)
        coef = _path(others, levels, start, stop)
        total += _deviance(data, coef) - _deviance(others, coef)
    return np.nan_to_num(total, nan=np.inf, posinf=np.inf)


def _deviance(data: Standardised, coef: Floats) -> Floats:
    risk = data.risk.select(torch.zeros(coef.shape[1], dtype=torch.int64))
    loss = likelihood.evaluate(risk, risk.sort(torch.from_numpy(coef.T @ data.x.T))).loss
    return (2 * loss * risk.total).numpy()


def _path(data: Standardised, levels: Floats, start: int, stop: int) -> Floats:
    """Return the coefficients at ``levels[start:stop]``, ``(p, levels)``; NaN if out of reach."""
    x, scale = standardise(data.x)
    lead_in = levels[:start:_LEAD_IN_STRIDE]
    wanted = np.concatenate([lead_in, levels[start:stop]])
    coef = _coxnet(x, data, wanted) if data.event.any() else np.zeros((x.shape[1], len(wanted)))
    return coef[:, len(lead_in) :] / scale[:, None]


def _coxnet(x: Floats, data: Standardised, levels: Floats) -> Floats:
    outcome = np.rec.fromarrays([data.event, data.time], "?,f8")
    coef = np.full((x.shape[1], len(levels)), np.nan)
    coef[:, 0] = 0
    for count in range(len(levels), 0, -1):
        model = load_coxnet().CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=levels[:count])
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "all coefficients are zero")
                warnings.filterwarnings("error", "Optimization terminated early")
                found = model.fit(x, outcome).coef_
        except (ArithmeticError, UserWarning):
            # An overflow loses the whole path, and a stalled one cannot be trusted.
            continue
        # Like glmnet's, a path ends once the fit stops improving, and its last point stands.
        coef[:, :count] = np.pad(found, ((0, 0), (0, count - found.shape[1])), "edge")
        break
    return coef
