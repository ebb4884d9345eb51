"""Dates and durations. pandas parses a date once the order of its day and month is certain."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from torchpic.data.cells import NOT_A_NUMBER, Floats, Texts, mapped
from torchpic.data.io.table import Table
from torchpic.messages import InputError, option

_EXAMPLES = "such as %d/%m/%Y or %m/%d/%Y"
_CLOCK = r"(?:[ T]\d{1,2}:\d\d.*)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_CLOCK}")
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")
_NAMED = re.compile(
    rf"(?:\d\d?[ -]?{_MONTH}|{_MONTH} \d\d?),?[ -]?(?P<year>\d{{4}}|\d\d){_CLOCK}", re.IGNORECASE
)
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(?P<year>\d{{4}}|\d\d)({_CLOCK})")
# Durations as pandas, Python, R and ISO 8601 write them. pandas.to_timedelta is of no use here: it
# takes "5 m" for minutes, where a clinician means months, and a bare 5 for nanoseconds.
_AMOUNT = r"\d+(?:\.\d+)?"
_DURATIONS = (
    re.compile(rf"(?=.)(?:(-?{_AMOUNT}) ?(?:days?|d))?(?:,? ?\+?(\d+):(\d\d):({_AMOUNT}))?"),
    re.compile(rf"p(?=.)(?:({_AMOUNT})d)?(?:t(?:(\d+)h)?(?:(\d+)m)?(?:({_AMOUNT})s)?)?"),
)


def duration_in_days(text: str) -> float | None:
    """Read a duration, or return None for other text.

    >>> duration_in_days("3 days 12:00:00"), duration_in_days("P3D"), duration_in_days("3")
    (3.5, 3.0, None)
    """
    for form in _DURATIONS:
        if found := form.fullmatch(text.casefold()):
            days, hours, minutes, seconds = map(float, found.groups("0"))
            return days + (3600 * hours + 60 * minutes + seconds) / 86_400
    return None


def looks_like_dates(texts: Texts, compact: bool = False) -> bool:
    """Say whether most of a column's first values are dates; with ``compact``, also 20240131."""
    sample = [text for text in texts[texts != ""][:50] if text.casefold() not in NOT_A_NUMBER]
    patterns = [_YEAR_FIRST, _NAMED, _YEAR_LAST, *([_COMPACT] if compact else [])]
    return 2 * sum(any(p.fullmatch(text) for p in patterns) for text in sample) > len(sample)


def read_days(table: Table, positions: Sequence[int], date_format: str | None) -> list[Floats]:
    """Read columns of dates as days since 1970. They settle the order of day and month together."""
    # Row by row, so that a message quotes the first bad cell.
    cells = np.stack([table.text(position) for position in positions], axis=1).ravel()
    cells = mapped(lambda text: "" if text.casefold() in NOT_A_NUMBER else text, cells)
    dates = [text for text in dict.fromkeys(cells) if text]

    def refusal(code: str, text: str, what: str) -> InputError:
        row, column = divmod(int(np.argmax(cells == text)), len(positions))
        return table.refusal(code, row, positions[column], what)

    if date_format is None:
        spelt = _unambiguous(dates, refusal)
        parsed = pd.to_datetime(spelt, format="mixed", errors="coerce", utc=True)
    else:
        parsed = pd.to_datetime(dates, format=date_format, errors="coerce", utc=True)
        # A workbook's true dates arrive as ISO text, beside those typed as text.
        iso = [text if _YEAR_FIRST.fullmatch(text) else "" for text in dates]
        others = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)
        parsed = parsed.where(parsed.notna(), others)
    days = ((parsed - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(np.float64)
    if (is_bad := np.isnan(days)).any():
        form = f" of the form {date_format}" if date_format else ""
        remedy = f"Correct it, or set {option('data.date_format')} ({_EXAMPLES})."
        what = f", which is not a date{form}. {remedy}"
        raise refusal("not_a_date", dates[is_bad.argmax()], what)
    day_of = {"": np.nan, **dict(zip(dates, days, strict=True))}
    return list(np.array([day_of[text] for text in cells]).reshape(-1, len(positions)).T)


def _unambiguous(dates: list[str], refusal: Callable[[str, str, str], InputError]) -> list[str]:
    """Respell dates with the year first or the month named; what is no date becomes empty."""
    for text in dates:
        found = _YEAR_LAST.fullmatch(text) or _NAMED.fullmatch(text)
        if found and len(found["year"]) == 2:
            remedy = f"Set {option('data.date_format')}, such as %d/%m/%y or %d-%b-%y."
            raise refusal("unclear_date", text, f", whose year is unclear. {remedy}")
    year_last = {text: found for text in dates if (found := _YEAR_LAST.fullmatch(text))}
    day_first = [text for text, found in year_last.items() if int(found[1]) > 12]
    month_first = [text for text, found in year_last.items() if int(found[3]) > 12]
    if day_first and month_first:
        what = f", with the month first, but {day_first[0]!r} has the day first."
        raise refusal("mixed_dates", month_first[0], f"{what} Write all dates one way.")
    # Where points separate a date, the day comes first by convention.
    unsettled = [t for t, found in year_last.items() if found[2] != "." and found[1] != found[3]]
    if unsettled and not day_first and not month_first:
        what = ", and no date shows whether the day or the month comes first."
        remedy = f"Set {option('data.date_format')}, {_EXAMPLES}."
        raise refusal("unclear_date", unsettled[0], f"{what} {remedy}")

    def respelt(text: str) -> str:
        if found := year_last.get(text):
            month, day = (found[1], found[3]) if month_first else (found[3], found[1])
            text = f"{found['year']}-{month}-{day}{found[5]}"
        if _YEAR_FIRST.fullmatch(text):
            # pandas would take 2024-13-01 for the 13th of January.
            return text if int(re.split("[-/.]", text)[1]) <= 12 else ""
        return text if _NAMED.fullmatch(text) or _COMPACT.fullmatch(text) else ""

    return [respelt(text) for text in dates]
