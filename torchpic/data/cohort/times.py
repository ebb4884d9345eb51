"""Follow-up times, entry times and weights. Dates are read without guessing day from month."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchpic.data.io.cells import NOT_A_NUMBER, Floats, Mask
from torchpic.data.io.dates import COMPACT, NAMED, YEAR_FIRST, YEAR_LAST, looks_like_dates
from torchpic.data.io.table import Table
from torchpic.data.notes import Notes
from torchpic.messages import InputError, option

_EXAMPLES = "such as %d/%m/%Y or %m/%d/%Y"


def read_times(
    table: Table,
    time_at: int,
    start_at: int | None,
    entry_at: int | None,
    date_format: str | None,
    notes: Notes,
) -> tuple[Floats, Floats | None]:
    given = [at for at in (time_at, start_at, entry_at) if at is not None]
    dated = [at for at in given if looks_like_dates(table.text(at), compact=True)]
    if start_at is None and dated:
        message = (
            f"Column {table.names[dated[0]]!r} of {table.source} holds dates, not durations. Name "
            f"the column of start dates in {option('data.start')}."
        )
        raise InputError("dates_as_times", message, column=table.names[dated[0]])
    if start_at is not None and (date_format or time_at in dated or start_at in dated):
        dated = [at for at in given if at != entry_at or at in dated or at in table.texts]
        read = dict(zip(dated, _read_days(table, dated, date_format), strict=True))
    else:
        dated, read = [], {}
    read |= {at: _finite_numbers(table, at) for at in given if at not in read}
    time, entry = read[time_at], None if entry_at is None else read[entry_at]
    if start_at is not None:
        time = time - read[start_at]
        # An entry that is no date, beside dates, is already a number of days from the start.
        if entry is not None and (entry_at in dated or not dated):
            entry = entry - read[start_at]
        notes.add(
            "time_from_start",
            f"Time is {'the days ' if dated else ''}from {table.names[start_at]!r} to "
            f"{table.names[time_at]!r}.",
        )
    wrong = "a negative time" if start_at is None else f"before its {table.names[start_at]!r}"
    _refuse_where("negative_time", time < 0, table, time_at, wrong)
    if entry is not None and entry_at is not None:
        _refuse_where(
            "late_entry", entry >= time, table, entry_at, f"not before its {table.names[time_at]!r}"
        )
    return time, entry


def read_weight(table: Table, position: int) -> Floats:
    """Read a column of case weights."""
    weight = _finite_numbers(table, position)
    _refuse_where("negative_weight", weight < 0, table, position, "a negative weight")
    return weight


def _finite_numbers(table: Table, position: int) -> Floats:
    """Read a column of numbers that may have gaps."""
    values = np.array(table.numbers(position))
    table.check_finite(values[:, None], np.arange(len(table)), [position])
    return values


def _refuse_where(code: str, is_wrong: Mask, table: Table, position: int, what: str) -> None:
    if is_wrong.any():
        row, count = int(np.argmax(is_wrong)), int(is_wrong.sum())
        more = f" ({count:,} rows are like this)" if count > 1 else ""
        remedy = "Correct it, or empty the cell to leave the subject out."
        raise table.refusal(code, row, position, f", which is {what}{more}. {remedy}")


def _read_days(table: Table, positions: Sequence[int], date_format: str | None) -> list[Floats]:
    """Read columns of dates as days since 1970. They settle the order of day and month together."""
    columns = [
        np.array(["" if text.casefold() in NOT_A_NUMBER else text for text in table.text(position)])
        for position in positions
    ]
    places = {
        str(text): (row, position)
        for position, texts in zip(positions, columns, strict=True)
        for row, text in reversed(list(enumerate(texts)))
        if text
    }
    # The earliest comes first, for messages.
    places = dict(sorted(places.items(), key=lambda item: item[1]))
    if date_format is None:
        spelt = _unambiguous(table, places)
        parsed = pd.to_datetime(spelt, format="mixed", errors="coerce", utc=True)
    else:
        spelt = list(places)
        parsed = pd.to_datetime(spelt, format=date_format, errors="coerce", utc=True)
        # A workbook's true dates arrive as ISO text, beside those typed as text.
        iso = [text if YEAR_FIRST.fullmatch(text) else "" for text in spelt]
        others = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)
        parsed = parsed.where(parsed.notna(), others)
    days = ((parsed - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(np.float64)
    for place, day in zip(places.values(), days, strict=True):
        if np.isnan(day):
            form = f" of the form {date_format}" if date_format else ""
            remedy = f"Correct it, or set {option('data.date_format')} ({_EXAMPLES})."
            raise table.refusal("not_a_date", *place, f", which is not a date{form}. {remedy}")
    day_of = {"": np.nan, **dict(zip(places, days, strict=True))}
    return [np.array([day_of[text] for text in texts]) for texts in columns]


def _unambiguous(table: Table, places: dict[str, tuple[int, int]]) -> list[str]:
    """Respell dates with the year first or the month named; what is no date becomes empty."""
    for text, place in places.items():
        found = YEAR_LAST.fullmatch(text) or NAMED.fullmatch(text)
        if found and len(found["year"]) == 2:
            remedy = f"Set {option('data.date_format')}, such as %d/%m/%y or %d-%b-%y."
            raise table.refusal("unclear_date", *place, f", whose year is unclear. {remedy}")
    year_last = {text: found for text in places if (found := YEAR_LAST.fullmatch(text))}
    day_first = [text for text, found in year_last.items() if int(found[1]) > 12]
    month_first = [text for text, found in year_last.items() if int(found[3]) > 12]
    if day_first and month_first:
        what = f", with the month first, but {day_first[0]!r} has the day first."
        raise table.refusal(
            "mixed_dates", *places[month_first[0]], f"{what} Write all dates one way."
        )
    # Where points separate a date, the day comes first by convention.
    unsettled = [t for t, found in year_last.items() if found[2] != "." and found[1] != found[3]]
    if unsettled and not day_first and not month_first:
        what = ", and no date shows whether the day or the month comes first."
        remedy = f"Set {option('data.date_format')}, {_EXAMPLES}."
        raise table.refusal("unclear_date", *places[unsettled[0]], f"{what} {remedy}")

    def respelt(text: str) -> str:
        if found := year_last.get(text):
            month, day = (found[1], found[3]) if month_first else (found[3], found[1])
            text = f"{found['year']}-{month}-{day}{found[5]}"
        if YEAR_FIRST.fullmatch(text):
            # pandas would take 2024-13-01 for the 13th of January.
            return text if int(re.split("[-/.]", text)[1]) <= 12 else ""
        return text if NAMED.fullmatch(text) or COMPACT.fullmatch(text) else ""

    return [respelt(text) for text in places]
