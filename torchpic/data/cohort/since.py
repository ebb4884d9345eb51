"""Times other than the outcome's, on the scale of follow-up."""

from torchpic.data.cohort.times import _read_days, _read_durations
from torchpic.data.io.cells import Floats, Positions
from torchpic.data.io.dates import looks_like_dates
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.messages import InputError, option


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
        days, origins = _read_days(table, [position, start_at], date_format)
        return days - origins[rows]
    if is_dated:
        (days,) = _read_days(table, [position], date_format)
        return days - _read_days(starts, [start_at], date_format)[0][rows]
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
