"""Checks for what the metrics take. Unlike a fit, they accept outcomes with no event."""

import numpy as np

from torchpic.inputs.features import ArrayLike
from torchpic.inputs.outcomes import (
    Array,
    Outcomes,
    as_vector,
    check_entry,
    check_events,
    check_numbers,
    check_same_order,
    check_weights,
    code_strata,
    refuse,
    to_array,
)


def check_follow_up(
    event: ArrayLike,
    time: ArrayLike,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
) -> Outcomes:
    """Check outcomes. Every row stays, and weights keep their scale."""
    given = {"event": event, "time": time, "strata": strata, "weight": weight, "entry": entry}
    given = {name: values for name, values in given.items() if values is not None}
    check_same_order(None, **given)
    length = len(np.atleast_1d(to_array(time)))
    if not length:
        raise ValueError("time is empty. Give at least one subject.")
    vectors = {name: as_vector(name, values, length, "time") for name, values in given.items()}
    happened, exits = check_events(vectors["event"]), check_numbers("time", vectors["time"])
    refuse("time", exits, exits < 0, None, "Times are durations from 0 up. Correct it.")
    entries = codes = labels = weights = None
    if entry is not None:
        entries, exits = check_entry(vectors["entry"], exits)
    if strata is not None:
        codes, labels = code_strata(vectors["strata"])
    if weight is not None:
        weights = check_weights(vectors["weight"])
        if not weights.any():
            raise ValueError("weight is 0 in every row. Give some subjects a positive weight.")
    return Outcomes(happened, exits, codes, labels, weights, entries)


def check_scores(log_hz: ArrayLike, time: ArrayLike) -> Array:
    """Return one finite float64 score for each of the times."""
    check_same_order(None, log_hz=log_hz, time=time)
    scores = as_vector("log_hz", log_hz, len(time), "time")
    return check_numbers("log_hz", scores).astype(np.float64)


def check_grid(times: ArrayLike) -> Array:
    """Return the times at which to assess, as float64."""
    grid = np.atleast_1d(to_array(times))
    if grid.ndim != 1 or not len(grid):
        raise ValueError(f"times has the shape {grid.shape}. Give one time or a list of them.")
    grid = check_numbers("times", grid).astype(np.float64)
    refuse("times", grid, grid < 0, None, "Times are durations from 0 up.")
    return grid


def check_by_time(name: str, values: ArrayLike, time: ArrayLike, count: int) -> Array:
    """Return finite float64 values, one for each subject at each of ``count`` times."""
    check_same_order(None, **{name: values, "time": time})
    table = to_array(values)
    table = table[:, None] if table.ndim == 1 else table
    if table.shape != (len(time), count):
        raise ValueError(
            f"{name} has the shape {table.shape}, but there are {len(time)} subjects and "
            f"{count} times. Give one row a subject and one column a time."
        )
    return np.stack([check_numbers(name, column) for column in table.T], axis=1).astype(np.float64)
