"""Telling times in another unit from a follow-up that is merely shorter or longer.

A shorter follow-up still has the events that the model expects. In another unit the events come
many times too soon or too late, and the follow-up has changed in the same way.
"""

from collections.abc import Callable

import numpy as np

from torchpic.checks.units import vouching
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError

# Weeks for days, 7, is the smallest common mix-up. Cohorts seldom differ by these factors.
_FOLLOW_UP, _PACE = 2.5, 3.5
# In standard errors, and so that a few extreme risks do not make up the expected events.
_SURE, _MOST_EXPECTED = 2.5, 4.0


def check_time_unit(outcomes: Outcomes, hazard_by: Callable[[Array], Array], end: float) -> None:
    """Refuse times that are not in the unit of training.

    Args:
        hazard_by: Gives each row's cumulative hazard under the model, at a time for each row.
        end: When the training follow-up ended.
    """
    last = float(outcomes.time.max())
    if end / _FOLLOW_UP <= last <= end * _FOLLOW_UP or not last:
        return
    # Grant the cohort a much faster or slower course, and see whether even that is too little.
    pace = _PACE if last < end else 1 / _PACE
    time, counts = pace * outcomes.time, outcomes.case_weights > 0
    before = 0 if outcomes.entry is None else hazard_by(pace * outcomes.entry)
    expected = float((hazard_by(time) - before).clip(max=_MOST_EXPECTED)[counts].sum())
    observed = int((outcomes.event & (time <= end))[counts].sum())
    # Roots of counts have the standard error 1/2.
    excess = 2 * (np.sqrt(observed + 3 / 8) - np.sqrt(expected + 3 / 8))
    if (excess if last < end else -excess) > _SURE:
        raise InputError(
            "other_time_unit",
            f"The times run up to {last:.4g} here and ran up to {end:.4g} in training, and the "
            f"events come far {'sooner' if last < end else 'later'} than the model expects. So "
            "they seem to be in another unit. Convert them to that of training. If it is the "
            f"same, {vouching(['time'])}.",
            training=end,
            here=last,
        )
