"""Each finding's hazard ratio in each study of a stacked cohort."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from scipy.stats import chi2
from torch import Tensor

from torchpic.fitting.stepping import exactly
from torchpic.inference.estimates import CPU, Estimates, usual_limits
from torchpic.inference.hazard_ratios import Refit, column_roles, with_ratios
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError
from torchpic.metrics.curves import normal_quantile
from torchpic.results.new_data import model_columns


def ratios_by_study(
    refit: Refit, x: ArrayLike, outcomes: Outcomes, study_of: NDArray[Any], is_per_unit: Tensor
) -> pd.DataFrame:
    """Fit a refit's columns in each study alone. Return a row for each selected one in each study.

    The intervals are the usual ones, and ``heterogeneity_p_value`` is Cochran's.

    Args:
        is_per_unit: For each column, whether its ratio is per unit, and not per SD.
    """
    result, layout = refit.selection, refit.layout
    values = model_columns(x, result, result.used)[torch.from_numpy(outcomes.rows_of_x)]
    made = values if layout is None else layout.made_from(values)
    roles, steps = column_roles(result, layout), refit.sd.where(~is_per_unit, 1)
    shown = [at for at in with_ratios(refit) if roles[at] == "selected"]
    # A product of two indicators is centred, so its highest value marks nobody in particular.
    has_carriers = [
        refit.is_indicator[at] and (layout is None or len(layout.columns[at].factors) == 1)
        for at in range(len(refit.names))
    ]
    tables = []
    for study in dict.fromkeys(study_of.tolist()):
        rows = np.flatnonzero(study_of == study)
        part = outcomes.take(rows)
        ratio, lower, upper, error = (_estimates(refit, made[rows], part) * steps)[:, shown].numpy()
        carriers = (made[rows] == made.amax(dim=0)).sum(dim=0).tolist()
        columns = {
            "feature": [refit.names[at] for at in shown],
            "study": study,
            "subjects": part.n_subjects,
            "events": int(part.event.sum()),
            "carriers": pd.array(
                [carriers[at] if has_carriers[at] else None for at in shown], "Int64"
            ),
            "per": ["unit" if is_per_unit[at] else "SD" for at in shown],
            "hr": np.exp(ratio),
            "hr_lower": np.exp(lower),
            "hr_upper": np.exp(upper),
            "log_hr_se": error,
        }
        tables.append(pd.DataFrame(columns))
    logs, errors = np.log([t["hr"] for t in tables]), np.array([t["log_hr_se"] for t in tables])
    weights = np.nan_to_num(errors**-2.0)
    mean = np.nansum(weights * logs, axis=0) / weights.sum(axis=0).clip(1e-300)
    q = np.nansum(weights * (logs - mean) ** 2, axis=0)
    p_values = chi2.sf(q, (weights > 0).sum(axis=0) - 1)
    whole = pd.concat([table.assign(heterogeneity_p_value=p_values) for table in tables])
    return whole.sort_index(kind="stable").reset_index(drop=True)


def _estimates(refit: Refit, made: Tensor, outcomes: Outcomes) -> Tensor:
    """Return the log ratios per unit, their limits and their errors; NaN where there are none."""
    with suppress(InputError), exactly(CPU):  # A study may have too few events.
        outcomes = outcomes.for_fit()
        made = made[torch.from_numpy(outcomes.rows_of_x)]
        fit = Estimates.of(made, outcomes, refit.selection.options["ties"], refit.robust)
        if fit is not None and fit.refits.is_done:
            quantile, error = normal_quantile(refit.level), fit.covariance.diagonal().sqrt()
            limits = usual_limits(fit.coef, error, fit.stretch(quantile), quantile)
            return torch.cat([limits, error[None]])
    return made.new_full((4, made.shape[1]), torch.nan)
