"""The full Cox fit, with its Wald tests corrected by Benjamini and Hochberg's rule."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.stats import false_discovery_control
from torch import Tensor

from torchpic.core import likelihood
from torchpic.inputs.features import ArrayLike
from torchpic.options.checks import check_number
from torchpic.studies.baselines.selection import Selection, Standardised


def cox_bh(
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    *,
    fdr: float = 0.05,
    vouch: Sequence[str] | None = None,
) -> Selection:
    """Fit all features, and keep those whose Wald test passes at false discovery rate ``fdr``.

    The coefficients are those of the full fit. A column that is constant, or a combination of
    earlier ones, is not tested. Unless events outnumber features, nothing is selected and the
    status is ``"not_applicable"``. ``vouch`` is as in ``fit``.
    """
    check_number("fdr", fdr, 0, 1)
    return select(Standardised.of(x, event, time, vouch), fdr)


def select(data: Standardised, fdr: float) -> Selection:
    """``cox_bh`` for checked inputs."""
    if data.event.sum() <= data.x.shape[1]:
        return data.selection(status="not_applicable")
    risk, columns = data.risk, data.columns
    if not (tested := _independent(columns)):
        return data.selection()
    full = data.fit_unpenalised(tested)
    at = likelihood.evaluate(risk, (full.coef_std @ columns[tested]).unsqueeze(0))
    information = likelihood.hessian(risk, at, columns[tested].unsqueeze(0))[0] * risk.total
    # A direction with no information has a huge variance, so its features pass no test.
    curvature, directions = torch.linalg.eigh(information)
    variance = directions.square() @ curvature.clamp(min=1e-12).reciprocal()
    p_values = torch.erfc(full.coef_std.abs() / (2 * variance).sqrt())
    passed = np.flatnonzero(false_discovery_control(p_values.numpy()) <= fdr).tolist()
    return data.selection(
        [tested[j] for j in passed], full.coef_std[passed].tolist(), full.status.value
    )


def _independent(columns: Tensor) -> list[int]:
    """List the standardised columns that are not combinations of earlier ones."""
    left = columns @ columns.T / columns.shape[1]
    kept = []
    for j in range(len(left)):
        # This is the share of the column's variance that the kept ones leave unexplained.
        if left[j, j] > 1e-9:
            kept.append(j)
            left = left - torch.outer(left[j], left[j]) / left[j, j]
    return kept
