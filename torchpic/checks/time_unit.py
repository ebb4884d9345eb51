"""Telling times in another unit from a follow-up that is merely shorter or longer.

A shorter follow-up still has the events that the model expects. In another unit the events come
many times too soon or too late, and usually the follow-up has changed in the same way.
"""

from collections.abc import Callable

import numpy as np

from torchpic.checks.units import vouching
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError

# Sound cohorts seldom differ by these factors in the length of follow-up and in the pace of events.
# The smallest common mix-up, weeks for days, is a factor of 7.
_FOLLOW_UP, _PACE = 2.5, 3.5
# If the length of follow-up is as in training, the pace must differ by this larger factor.
_PACE_ALONE = 7.0
# The z-score needed, and a cap on a row's expected events, so that extreme risks do not dominate.
_SURE, _MOST_EXPECTED = 2.5, 4.0


def check_time_unit(
    outcomes: Outcomes, risks: Array, hazard_by: Callable[[Array], Array], end: float, events: int
) -> None:
    """Refuse times that are not in the unit of training.

    Args:
        risks: Each row's hazard ratio to the average training subject.
        hazard_by: Gives that subject's cumulative hazard, at a time for each row.
        end: When the training follow-up ended.
        events: How many events there were in training.
    """
    last, counts = float(outcomes.time.max()), outcomes.case_weights > 0
    if not last:
        return

    def excess(pace: float, ratios: Array | float = risks) -> float:
        """Return the z-score of the events observed, if the disease ran ``pace`` times as fast."""
        time = pace * outcomes.time
        before = 0 if outcomes.entry is None else hazard_by(pace * outcomes.entry)
        expected = float(
            (ratios * (hazard_by(time) - before)).clip(max=_MOST_EXPECTED)[counts].sum()
        )
        observed = int((outcomes.event & (time <= end))[counts].sum())
        # Roots of counts have the standard error 1/2.
        return float(2 * (np.sqrt(observed + 3 / 8) - np.sqrt(expected + 3 / 8)))

    def with_controls(pace: float) -> list[float]:
        """Add the z-scores without the risks and at the usual pace, which must agree.

        Otherwise a few extreme risks, or late entry under a falling hazard, could be the cause.
        """
        return [excess(pace), excess(pace, 1.0), excess(1)]

    # Few training events leave the expected pace itself uncertain.
    far = _PACE_ALONE * np.exp(_SURE / np.sqrt(max(events, 1)))
    # Refuse only if even a much faster, or slower, disease would not explain the events.
    sooner = [excess(_PACE)] if last < end / _FOLLOW_UP else with_controls(far)
    later = [excess(1 / _PACE)] if last > end * _FOLLOW_UP else with_controls(1 / far)
    is_sooner, is_later = min(sooner) > _SURE, max(later) < -_SURE and outcomes.event.any()
    if is_sooner or is_later:
        raise InputError(
            "other_time_unit",
            f"The times run up to {last:.4g} here and ran up to {end:.4g} in training, and the "
            f"events come far {'sooner' if is_sooner else 'later'} than the model expects. So "
            "they seem to be in another unit. Convert them to that of training. If it is the "
            f"same, {vouching(['time'])}.",
            training=end,
            here=last,
        )
