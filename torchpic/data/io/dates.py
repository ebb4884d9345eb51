"""The forms in which dates and durations are written."""

import re

from torchpic.data.cells import NOT_A_NUMBER, Texts

_CLOCK = r"(?:[ T]\d{1,2}:\d\d.*)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_CLOCK}")
COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")
NAMED = re.compile(
    rf"(?:\d\d?[ -]?{_MONTH}|{_MONTH} \d\d?),?[ -]?(?P<year>\d{{4}}|\d\d){_CLOCK}", re.IGNORECASE
)
YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(?P<year>\d{{4}}|\d\d)({_CLOCK})")
# As pandas, Python and R write a duration, and as ISO 8601 does. "5 m" could be months.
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
    patterns = [YEAR_FIRST, NAMED, YEAR_LAST, *([COMPACT] if compact else [])]
    return 2 * sum(any(p.fullmatch(text) for p in patterns) for text in sample) > len(sample)
