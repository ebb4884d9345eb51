"""Spotting (entry, time] rows that would be read as if each began at 0."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchpic.data.cells import Texts
from torchpic.data.cohort.outcomes import Endpoint
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.data.options import ReadOptions, as_names
from torchpic.messages import InputError, option

# More than this share of a subject's later rows must start where the previous row ends.
_CHAINED_SHARE = 0.5
_FEWEST_LINKS = 3


def check_not_episodes(
    table: Table,
    subject: Texts,
    endpoints: Mapping[str, Endpoint],
    options: ReadOptions,
    notes: Notes,
) -> None:
    """Refuse a table in which, though no entry was named, rows begin where others end."""
    outcome = next(iter(endpoints.values()))
    time_at = table.index.find(outcome.time_name)
    if time_at is None or time_at in table.texts:
        return
    ends, codes = table.values[:, time_at], pd.factorize(subject)[0]
    order = np.lexsort((ends, codes))
    follows = (np.diff(codes[order]) == 0) & (np.diff(ends[order]) > 0)
    earlier, later = order[:-1][follows], order[1:][follows]
    if len(later) < _FEWEST_LINKS:
        return
    some = slice(None, None, 1 + len(later) // 200)
    shares = (table.values[later[some]] == ends[earlier[some], None]).mean(axis=0)
    for position in np.flatnonzero(shares > _CHAINED_SHARE).tolist():
        name = table.names[position]
        if (table.values[:, position] >= ends).mean() > 1 - _CHAINED_SHARE:
            continue
        found = f"Each subject's rows follow one another, from {name!r} to {table.names[time_at]!r}"
        remedy = f"For (entry, time] rows, set {option('data.entry', name)}"
        if name.casefold() in map(str.casefold, as_names(options.start)):
            text = (
                f"{found}, and {option('data.start')} restarts the clock in each. {remedy} instead."
            )
            # Restarting the clock after each event is a valid design, but not after a censored row.
            if (outcome.event[earlier] == 0).mean() > _CHAINED_SHARE:
                text += (
                    f" If each row does have its own clock, give its length in "
                    f"{option('data.time')}, and no start."
                )
                raise InputError("clock_restarts", text, column=name)
            notes.warn("clock_restarts", text, column=name)
        elif name not in (options.exclude or ()):
            text = (
                f"{found}, but would all be at risk from 0. {remedy}; if they are, list it in "
                f"{option('data.exclude')}."
            )
            raise InputError("episodes_without_entry", text, column=name)
