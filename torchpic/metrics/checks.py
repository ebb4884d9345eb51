"""Checks of what the metrics take."""

import numpy as np

from torchpic.inputs.features import ArrayLike
from torchpic.inputs.labels import check_aligned
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array, as_vector, check_numbers, refuse, to_array
from torchpic.messages import InputError


def check_follow_up(event: ArrayLike, time: ArrayLike, **others: ArrayLike) -> Outcomes:
    """``Outcomes.check``, for outcomes of which some must count."""
    outcomes = Outcomes.check(event, time, **others)
    if not outcomes.case_weights.any():
        raise InputError(
            "no_subjects", "weight is 0 in every row. Give some subjects a positive weight."
        )
    return outcomes


def check_scores(log_hz: ArrayLike, time: ArrayLike) -> Array:
    """Return one finite float64 score for each of the times."""
    check_aligned(log_hz=log_hz, time=time)
    scores = as_vector("log_hz", log_hz, len(time), "time")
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


def check_by_time(name: str, values: ArrayLike, time: ArrayLike, count: int) -> Array:
    """Return finite float64 values, one for each subject at each of ``count`` times."""
    check_aligned(**{name: values, "time": time})
    table = to_array(values)
    table = table[:, None] if table.ndim == 1 else table
    if table.shape != (len(time), count):
        raise InputError(
            "wrong_shape",
            f"{name} has the shape {table.shape}, but there are {len(time)} subjects and "
            f"{count} times. Give one row a subject and one column a time.",
            argument=name,
            shape=table.shape,
        )
    return np.stack([check_numbers(name, column) for column in table.T], axis=1).astype(np.float64)
