"""Finding the header and the data among titles, comments, units and totals.

pandas must be told where these are, and pads a row that was cut short without a word.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from torchpic.data.cells import MISSING, NOT_A_NUMBER
from torchpic.data.io import limits
from torchpic.data.io.lines import (
    HIDDEN_LINE_END,
    HIDDEN_SEPARATOR,
    cell_text,
    is_comment,
    usual_count,
)
from torchpic.data.io.numbers import is_number
from torchpic.data.notes import Notes
from torchpic.messages import InputError, counted, listed, option
from torchpic.options.checks import bad_option

_ROWS_SEARCHED = 200
# A row's kind shows in its first cells, however wide it is.
_CELLS_SEARCHED = 200
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average|median):?", re.IGNORECASE)


@dataclass
class Layout:
    """A header, and the records of data with their row numbers. All have the header's width."""

    names: list[str]
    records: list[str]
    rows: list[int]


@dataclass
class _Sheet:
    """The records that are not empty."""

    source: str
    sep: str
    records: list[str]
    rows: list[int]

    def start(self, place: int) -> list[str]:
        cells = self.records[place].split(self.sep, _CELLS_SEARCHED)[:_CELLS_SEARCHED]
        return [cell_text(cell, self.sep) for cell in cells]

    def width(self, place: int) -> int:
        return self.records[place].count(self.sep) + 1

    def numbers(self, place: int) -> int:
        return sum(map(is_number, self.start(place)))

    def filled(self, place: int) -> int:
        return sum(map(bool, self.start(place)))


def find_layout(
    records: Sequence[str],
    sep: str,
    source: str,
    notes: Notes,
    *,
    expected: Collection[str] = (),
    header_row: int | None = None,
    is_quoted: bool = False,
) -> Layout:
    """Split records into a header and data.

    Args:
        expected: Names that the header is likely to hold.
        header_row: The header's row, if the user gave it.
        is_quoted: Whether the file quoted its text.
    """
    blank = f" \t\xa0{sep}"
    rows = [row for row, record in enumerate(records, 1) if record.lstrip(blank)]
    sheet = _Sheet(source, sep, [records[row - 1] for row in rows], rows)
    if not rows:
        raise InputError("no_rows", f"{source} is empty. Export it again.")
    limits.check_width(source, max(map(sheet.width, range(min(len(rows), 10)))))
    if header_row is None:
        header = _find_header(sheet, expected)
    elif header_row in rows:
        header = rows.index(header_row)
    else:
        raise bad_option("data.header_row", header_row, f", but that row of {source} is empty.")
    names = [cell_text(cell, sep) for cell in sheet.records[header].split(sep)]
    if names[0].startswith("#") and names[0] not in expected:
        names = names[1:] if sep == " " and names[0] == "#" else [names[0].lstrip("# "), *names[1:]]
    if header_row is None:
        _check_is_header(sheet, header, names)
    if header:
        message = f"Skipped {counted(header, 'row')} above the header of {source}."
        notes.add("skipped_rows", message, rows=rows[:header])
    body = _data_places(sheet, header, len(names), notes)
    if not body:
        message = f"{source} has a header in row {rows[header]}, but no rows of data."
        raise InputError("no_rows", message)
    names, kept = _squared(sheet, names, body, is_quoted, notes)
    return Layout(names, kept, [rows[place] for place in body])


def _find_header(sheet: _Sheet, expected: Collection[str]) -> int:
    places = range(min(len(sheet.records), _ROWS_SEARCHED))
    plain = [place for place in places if not is_comment(sheet.records[place])]
    width = usual_count([sheet.width(place) for place in plain or places])
    wide = [place for place in places if sheet.width(place) >= max(width - 1, min(width, 2))]
    # Past a few rows of numbers there is no header to find.
    searched, numeric = [], 0
    for place in wide:
        searched.append(place)
        numeric += place in plain and 2 * sheet.numbers(place) > min(width, _CELLS_SEARCHED)
        if numeric > 8:
            break
    if not searched:
        return 0
    exact, folded = set(expected), {name.casefold() for name in expected}

    def hits(place: int) -> tuple[int, bool, int]:
        # A row of a matrix starts with an expected name too, but goes on with numbers or gaps.
        start = [cell for cell in sheet.start(place) if cell]
        values = sum(is_number(cell) or cell.casefold() in MISSING for cell in start)
        if 2 * values >= len(start):
            return 0, False, 0
        found = {cell.strip() for cell in sheet.records[place].lstrip("# ").split(sheet.sep)}
        return len({c.casefold() for c in found} & folded), place in plain, len(found & exact)

    scores = {place: hits(place) for place in searched} if expected else {}
    if any(score[0] for score in scores.values()):
        return max(scores, key=scores.__getitem__)
    most = max(map(sheet.filled, searched))
    full = [p for p in searched if 2 * sheet.filled(p) > most or sheet.filled(p) == most - 1 > 0]
    full = full or searched
    first = next((place for place in full if place in plain), full[0])
    if first - 1 in full and not sheet.numbers(first - 1) and sheet.numbers(first):
        is_like_next = first + 1 in places and sheet.numbers(first + 1) == sheet.numbers(first)
        if is_like_next and not _is_counting(sheet.start(first)):
            return first - 1
    # Group names above the column names repeat themselves.
    if first + 1 in full and first + 2 in places:
        is_text = not sheet.numbers(first + 1) and 2 * sheet.numbers(first + 2) > most
        if is_text and len(set(sheet.start(first + 1))) > len(set(sheet.start(first))):
            return first + 1
    return first


def _is_counting(cells: Sequence[str]) -> bool:
    """Say whether the numbers among these cells rise or fall, as numbers used for names do."""
    numbers = [cell.replace(",", ".") for cell in cells if re.fullmatch(r"-?\d+[.,]?\d*", cell)]
    steps = np.diff([float(number) for number in numbers])
    return len(steps) > 1 and bool((steps > 0).all() or (steps < 0).all())


def _check_is_header(sheet: _Sheet, header: int, names: Sequence[str]) -> None:
    start = names[:_CELLS_SEARCHED]
    decimals = [name for name in start if is_number(name) and not name.isdigit()]
    if 2 * len(decimals) >= len(start) and not _is_counting(start):
        message = (
            f"Row {sheet.rows[header]} of {sheet.source} holds numbers ({listed(decimals, 3)}) "
            f"where column names should be. Add a header row, or set {option('data.header_row')}."
        )
        raise InputError("no_header", message, row=sheet.rows[header])


def _data_places(sheet: _Sheet, header: int, width: int, notes: Notes) -> list[int]:
    skipped: dict[str, list[int]] = {}
    after = range(header + 1, len(sheet.records))
    marked = {place for place in after if is_comment(sheet.records[place])}
    body = []
    for place in after:
        record = sheet.records[place]
        if HIDDEN_LINE_END in record and record.count(HIDDEN_SEPARATOR) >= max(width - 1, 2):
            message = (
                f'A quote (") opens in row {sheet.rows[place]} of {sheet.source} and swallows '
                "the rows below it. Close or remove it."
            )
            raise InputError("open_quote", message, row=sheet.rows[place])
        if record == sheet.records[header]:
            skipped.setdefault("a repeat of the header", []).append(place)
        elif place in marked and _is_remark(sheet, place, width, 2 * len(marked) > len(after)):
            skipped.setdefault("a comment", []).append(place)
        else:
            body.append(place)
    while len(body) > 2 and _is_second_header(sheet, body):
        skipped.setdefault("units or labels", []).append(body.pop(0))
    while len(body) > 2 and _is_footer(sheet, body, width):
        skipped.setdefault("a total or a footnote", []).insert(0, body.pop())
    for kind, places in skipped.items():
        rows = ", ".join(str(sheet.rows[place]) for place in places[:8])
        rows = f"row {rows}" if len(places) == 1 else f"{len(places):,} rows ({rows})"
        message = f"Skipped {rows} of {sheet.source} as {kind}."
        notes.add("skipped_rows", message, rows=[sheet.rows[at] for at in places])
    return body


def _is_remark(sheet: _Sheet, place: int, width: int, most_are_marked: bool) -> bool:
    first = sheet.start(place)[0]
    if first.casefold() in MISSING:
        return False
    if sheet.width(place) < width or sheet.filled(place) == 1:
        return True
    if most_are_marked:
        return False
    if not sheet.numbers(place):
        return True
    message = (
        f"Row {sheet.rows[place]} of {sheet.source} starts with {first!r}, so it could be a "
        f"comment or data. Delete the row, or its {first[0]!r}."
    )
    raise InputError("unclear_comment", message, row=sheet.rows[place])


def _is_second_header(sheet: _Sheet, body: list[int]) -> bool:
    if sheet.numbers(body[0]):
        return False
    below = [sheet.start(place) for place in body[3:13] or body[1:]]
    cells = sheet.start(body[0])
    if set(cells) <= {"", "-", "--", "---"}:
        return True
    is_numeric = [
        2 * sum(position < len(row) and is_number(row[position]) for row in below) > len(below)
        for position in range(len(cells))
    ]
    is_word = [cell.casefold() not in MISSING | NOT_A_NUMBER for cell in cells]
    over_numbers = sum(word and numeric for word, numeric in zip(is_word, is_numeric, strict=True))
    # One word, in a row that also has an id, is a subject's stray word.
    has_id = over_numbers < sum(is_word)
    return sum(is_numeric) > 1 and over_numbers >= (2 if has_id else 1)


def _is_footer(sheet: _Sheet, body: list[int], width: int) -> bool:
    cells = sheet.start(body[-1])
    if len(cells) == 1 and width > 2:
        return not is_number(cells[0])
    position, label = next(((i, cell) for i, cell in enumerate(cells) if cell), (0, ""))
    if not _SUMMARY.fullmatch(label):
        return False
    # In a column of categories, "Total" is one more value.
    above = [sheet.start(place)[position : position + 1] for place in body[-41:-1]]
    labels = [cell[0] for cell in above if cell and cell[0] and not is_number(cell[0])]
    return label not in labels and len(set(labels)) >= 0.75 * len(labels)


def _squared(
    sheet: _Sheet, names: list[str], body: list[int], is_quoted: bool, notes: Notes
) -> tuple[list[str], list[str]]:
    """Return names and records of one width. A row that differs could be shifted, so is refused."""
    sep = sheet.sep
    kept = [sheet.records[place] for place in body]
    widths = [record.count(sep) + 1 for record in kept]
    width = usual_count(widths)
    while len(names) > width and not names[-1]:
        names = names[:-1]
    extra = width - len(names)
    if extra > 0 and all(record.rstrip(" ").endswith(sep * extra) for record in kept):
        names = names + [""] * extra
    elif extra == 1 and _has_row_names(kept, sep, is_quoted):
        names = ["", *names]
        message = f"The first column of {sheet.source} has no header, and holds row names."
        notes.add("row_names", message)
    for place, found in zip(body, widths, strict=True):
        if found != len(names):
            cause = (
                "Quote cells that hold the separator, and give every column a name"
                if found > len(names)
                else "The file may be cut short; give each row all its cells"
            )
            message = (
                f"Row {sheet.rows[place]} of {sheet.source} has {counted(found, 'cell')}, but its "
                f"header ({listed(names, 3)}) has {len(names):,}. {cause}. If the header or the "
                f"separator {sep!r} is wrong, set {option('data.header_row')} or "
                f"{option('data.sep')}."
            )
            raise InputError("ragged_row", message, row=sheet.rows[place], cells=found)
    return names, kept


def _has_row_names(records: list[str], sep: str, is_quoted: bool) -> bool:
    if len({record[: record.find(sep)] for record in records}) < len(records):
        return False
    # Between commas, an unquoted decimal comma also makes each row one cell too long.
    return sep != "," or is_quoted or any(re.search(r",-?\d+\.\d", row) for row in records[:20])
