"""Checks of what the metrics take."""

import numpy as np

from torchpic.inputs.features import ArrayLike, is_frame
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array, as_vector, check_numbers, in_days, refuse, to_array
from torchpic.messages import InputError, listed


def check_follow_up(event: ArrayLike, time: ArrayLike, **others: ArrayLike) -> Outcomes:
    """``Outcomes.check``, for outcomes of which some must count."""
    outcomes = Outcomes.check(event, time, **others)
    if not outcomes.case_weights.any():
        raise InputError(
            "no_subjects", "weight is 0 in every row. Give some subjects a positive weight."
        )
    return outcomes


def check_scores(log_hz: ArrayLike, outcomes: Outcomes) -> Array:
    """Return one finite float64 score for each subject."""
    scores = as_vector("log_hz", log_hz, len(outcomes), "time")
    return check_numbers("log_hz", scores).astype(np.float64)


def check_grid(times: ArrayLike) -> Array:
    """Return the times at which to assess, as float64."""
    grid = np.atleast_1d(to_array(times))
    if grid.ndim != 1 or not len(grid):
        raise InputError(
            "wrong_shape",
            f"times has the shape {grid.shape}. Give one time or a list of them.",
            argument="times",
            shape=grid.shape,
        )
    grid = check_numbers("times", grid).astype(np.float64)
    refuse("times", grid, grid < 0, None, "Times are durations from 0 up.")
    return grid


def check_by_time(name: str, values: ArrayLike, outcomes: Outcomes, grid: Array) -> Array:
    """Return finite float64 values, one for each subject at each time of the grid."""
    count = len(grid)
    if is_frame(values):
        _refuse_other_times(name, list(values.columns), grid)
    table = to_array(values)
    table = table[:, None] if table.ndim == 1 else table
    if table.shape != (len(outcomes), count):
        raise InputError(
            "wrong_shape",
            f"{name} has the shape {table.shape}, but there are {len(outcomes)} subjects and "
            f"{count} times. Give one row a subject and one column a time.",
            argument=name,
            shape=table.shape,
        )
    return np.stack([check_numbers(name, column) for column in table.T], axis=1).astype(np.float64)


def _refuse_other_times(name: str, labels: list[object], grid: Array) -> None:
    """Columns that are labelled by time must be those of the grid."""
    if labels == [*range(len(labels))] or len(labels) != len(grid):
        return
    try:
        labelled = in_days(np.array(labels, dtype=object)).astype(np.float64)
    except (TypeError, ValueError):
        return
    # Labels may be rounded, so long as that puts no time in another's place.
    if (
        not np.allclose(labelled, grid, rtol=0.01)
        or np.isin(labelled, grid)[labelled != grid].any()
    ):
        raise InputError(
            "labels_differ",
            f"The columns of {name} are labelled {listed(labels)}, but times is "
            f"{listed(grid.tolist())}. Give times={name}.columns or, if the labels are no times "
            f"in this unit, {name}.to_numpy().",
            inputs=[name, "times"],
        )
