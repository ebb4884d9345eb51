"""Follow-up times, entry times and weights."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchpic.data.cells import NOT_A_NUMBER, Floats, Mask, Positions
from torchpic.data.io.dates import duration_in_days, looks_like_dates, read_days
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.messages import InputError, counted, listed, option, option_name

# The event's column is filled in more often for events than for the censored. It must lead every
# other column in that difference of shares by this much.
_CLEAR_LEAD = 0.2
# What the GDC and Xena call the time of death.
_DAYS_TO_DEATH = re.compile("days_to_death|death_days_to", re.IGNORECASE)
# The last follow-up may stand in for the time of this many events, or this share of them.
_FEW_EVENTS, _FEW_SHARE = 4, 0.2


class OutcomeColumns(NamedTuple):
    """The positions of one outcome's columns."""

    times: list[int]
    event: int
    start: int | None
    entry: int | None


def read_times(
    table: Table, columns: OutcomeColumns, event: Floats, date_format: str | None, notes: Notes
) -> tuple[Floats, Floats | None]:
    """Return each row's time and entry time."""
    time_columns, _, start_at, entry_at = columns
    given = [at for at in (*time_columns, start_at, entry_at) if at is not None]
    dated = [at for at in given if looks_like_dates(table.text(at), compact=True)]
    if start_at is None and dated:
        raise _dates_without_start(table, dated[0])
    if start_at is not None and (date_format or set(dated) - {entry_at}):
        dated = [at for at in given if at != entry_at or at in dated or at in table.texts]
        read = dict(zip(dated, read_days(table, dated, date_format), strict=True))
    else:
        dated, read = [], {}
    read |= {at: _read_durations(table, at, notes) for at in given if at not in read}
    times = np.array([read[at] for at in time_columns])
    chosen = _choose_times(times, event, table, time_columns, notes)
    time, time_at = times[chosen, np.arange(len(table))], np.array(time_columns)[chosen]
    entry = None if entry_at is None else read[entry_at]
    called = " or ".join(repr(table.names[at]) for at in time_columns)
    if start_at is not None:
        time = time - read[start_at]
        # An entry that is no date, beside dates, is already a number of days from the start.
        if entry is not None and (entry_at in dated or not dated):
            entry = entry - read[start_at]
        notes.add(
            "time_from_start",
            f"Time is {'the days ' if dated else ''}from {table.names[start_at]!r} to {called}.",
            in_days=bool(dated),
        )
    wrong = "a negative time" if start_at is None else f"before its {table.names[start_at]!r}"
    if table.is_lenient and start_at is None and (count := int((time < 0).sum())):
        message = f"{called} is negative in {counted(count, 'row')}, and was taken as missing."
        notes.warn("negative_time", message, rows=table.rows[time < 0].tolist())
        time = np.where(time < 0, np.nan, time)
    _refuse_where("negative_time", time < 0, table, time_at, wrong)
    if entry is not None and entry_at is not None:
        _refuse_where("late_entry", entry >= time, table, entry_at, f"not before its {called}")
    return time, entry


def read_since(
    table: Table,
    position: int,
    starts: Table,
    start_at: int | None,
    date_format: str | None,
    notes: Notes,
    rows: Positions | slice = slice(None),
) -> Floats:
    """Read a column on the scale of follow-up, whose starts are in these rows of ``starts``."""
    is_dated = looks_like_dates(table.text(position), compact=True)
    if start_at is None:
        if is_dated:
            raise _dates_without_start(table, position)
        return _read_durations(table, position, notes)
    is_dated |= date_format is not None and position in table.texts
    if is_dated and starts is table:
        days, origins = read_days(table, [position, start_at], date_format)
        return days - origins[rows]
    if is_dated:
        (days,) = read_days(table, [position], date_format)
        return days - read_days(starts, [start_at], date_format)[0][rows]
    numbers = _read_durations(table, position, notes)
    # Numbers beside dates are already days from the start.
    if date_format or looks_like_dates(starts.text(start_at), compact=True):
        return numbers
    return numbers - _read_durations(starts, start_at, notes)[rows]


def _dates_without_start(table: Table, position: int) -> InputError:
    message = (
        f"Column {table.names[position]!r} of {table.source} holds dates, not durations. Name "
        f"the column of start dates in {option('data.start')}."
    )
    return InputError("dates_as_times", message, column=table.names[position])


def _choose_times(
    times: Floats, event: Floats, table: Table, positions: Sequence[int], notes: Notes
) -> Positions:
    """Return which of several columns gives each row's time.

    A censored row takes the latest of its times. An event takes the event's column, since follow-up
    may go on after a relapse. That column is the one that is filled in for events above all.
    """
    if len(times) == 1:
        return np.zeros(len(event), dtype=np.intp)
    happened, censored = event == 1, event == 0
    # A column that is 0 for most of one side has 0 for "does not apply".
    zeros = (times == 0) & (times > 0).any(axis=0)
    pads = [zeros[:, side].sum(axis=1) > side.sum() / 2 for side in (happened, censored)]
    is_filled = ~np.isnan(times) & ~(
        zeros & (pads[0][:, None] & happened | pads[1][:, None] & censored)
    )
    latest: Positions = np.where(is_filled, times, -np.inf).argmax(axis=0)
    shares = [is_filled[:, side].sum(axis=1) / max(side.sum(), 1) for side in (happened, censored)]
    event_at = int(np.argmax(shares[0] - shares[1]))
    names = [table.names[at] for at in positions]
    lead = np.sort(shares[0] - shares[1])
    differ = (is_filled & (times != times[event_at]))[:, happened & is_filled[event_at]].any()
    if differ and lead[-1] - lead[-2] < _CLEAR_LEAD:
        event_at = _column_of_deaths(names)
    name = names[event_at]
    message = (
        f"The time of an event is its {name!r}; other times are the latest of {listed(names)}."
    )
    notes.add("time_in_several_columns", message, column=name, columns=names)
    is_undated = happened & ~is_filled[event_at] & is_filled.any(axis=0)
    if rows := table.rows[is_undated].tolist():
        problem = f"{name!r} is empty for {counted(len(rows), 'event')} (first in row {rows[0]})"
        if len(rows) > max(_FEW_EVENTS, _FEW_SHARE * happened.sum()):
            other = names[int(latest[is_undated][0])]
            message = (
                f"{problem}, too many for the last follow-up to stand in. Fill it in; or, if "
                f"{other!r} is the time of every event, give only that in {option('data.time')}."
            )
            raise InputError("event_at_follow_up", message, column=name, rows=rows)
        message = f"{problem}, so the last follow-up stands in for the time of the event."
        notes.warn("event_at_follow_up", message, column=name, rows=rows)
    return np.where(happened & is_filled[event_at], event_at, latest)


def _column_of_deaths(names: list[str]) -> int:
    """Find the event's column by its name, where the gaps do not show it, as when all died."""
    for place, name in enumerate(names):
        if _DAYS_TO_DEATH.search(name):
            return place
    message = (
        f"{listed(names)} differ, and their gaps do not show which holds the time of the event. "
        f"Give {option_name('data.time')} the one column that holds every subject's time, or empty "
        "the event's column for the censored."
    )
    raise InputError("unclear_time_column", message, columns=names)


def _read_durations(table: Table, position: int, notes: Notes) -> Floats:
    """Read a column of numbers, or of durations such as "123 days"."""
    name = table.names[position]
    texts = table.text(position).tolist() if position in table.texts else []
    days = {text: duration_in_days(text) for text in set(texts)}
    if all(day is None for day in days.values()):
        # R gives -Inf as the latest of no visits.
        values = table.numbers(position)
        if rows := table.rows[values == -np.inf].tolist():
            message = f"Took -Inf for a missing value in {counted(len(rows), 'row')} of {name!r}."
            notes.add("minus_infinity", message, column=name, rows=rows)
        return _finite(np.where(values == -np.inf, np.nan, values), table, position)
    gaps = {"", *NOT_A_NUMBER}
    is_other = np.array([days[text] is None and text.casefold() not in gaps for text in texts])
    _refuse_where("not_a_duration", is_other, table, position, "no duration like the rest")
    notes.add(
        "durations", f"The durations in {name!r} were read as days.", column=name, in_days=True
    )
    return np.array([days[text] for text in texts], dtype=np.float64)


def read_weight(table: Table, position: int) -> Floats:
    """Read a column of case weights."""
    weight = _finite(np.array(table.numbers(position)), table, position)
    _refuse_where("negative_weight", weight < 0, table, position, "a negative weight")
    return weight


def _finite(values: Floats, table: Table, position: int) -> Floats:
    table.check_finite(values[:, None], np.arange(len(table)), [position])
    return values


def _refuse_where(code: str, is_wrong: Mask, table: Table, at: int | Positions, what: str) -> None:
    if is_wrong.any():
        row, count = int(np.argmax(is_wrong)), int(is_wrong.sum())
        position = at if isinstance(at, int) else int(at[row])
        more = f" ({count:,} rows are like this)" if count > 1 else ""
        remedy = "Correct it, or empty the cell to leave the subject out."
        raise table.refusal(code, row, position, f", which is {what}{more}. {remedy}")
