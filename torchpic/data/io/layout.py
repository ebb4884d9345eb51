"""Finding the header and the data among titles, comments, units and totals.

No library does this: pandas and Arrow must be told where these are, and pandas silently pads a row
that was cut short.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from torchpic.data.cells import MISSING, NOT_A_NUMBER, tidy
from torchpic.data.io import limits
from torchpic.data.io.lines import check_quotes, is_comment, usual_count
from torchpic.data.io.numbers import is_number
from torchpic.data.notes import Notes
from torchpic.messages import InputError, counted, listed, option
from torchpic.options.checks import bad_option

_ROWS_SEARCHED = 200
# A row's kind shows in its first cells, however wide it is.
_CELLS_SEARCHED = 200
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average|median):?", re.IGNORECASE)


@dataclass
class Grid:
    """The records of a file that are not empty. ``find_grid`` narrows them down to the data.

    A *place* is an index into the records.

    Attributes:
        source: What to call the file in messages.
        rows: Each record's row number in the file.
        names: The header's cells.
        footer_row: The number of the file's last row, if it was skipped.
        notes: What was skipped.
    """

    source: str
    records: list[str]
    rows: list[int]
    names: list[str] = field(default_factory=list)
    footer_row: int | None = None
    notes: Notes = field(default_factory=Notes)

    def start(self, place: int) -> list[str]:
        cells = self.records[place].split("\t", _CELLS_SEARCHED)[:_CELLS_SEARCHED]
        return [*map(tidy, cells)]

    def width(self, place: int) -> int:
        return self.records[place].count("\t") + 1

    def numbers(self, place: int) -> int:
        return sum(map(is_number, self.start(place)))

    def filled(self, place: int) -> int:
        return sum(map(bool, self.start(place)))


def find_grid(
    records: Sequence[str],
    source: str,
    expected: Collection[str],
    header_row: int | None,
    sep: str = "\t",
    is_quoted: bool = False,
) -> Grid:
    """Split records into a header, and data that all have its width.

    Args:
        expected: Names that the header is likely to hold.
        header_row: The header's row, if the user gave it.
        sep: The file's own separator, which the records have replaced by tabs.
        is_quoted: Whether the file quoted its text.
    """
    rows = [row for row, record in enumerate(records, 1) if record.lstrip(" \t\xa0")]
    grid = Grid(source, [records[row - 1] for row in rows], rows)
    if not rows:
        raise InputError("no_rows", f"{source} is empty. Export it again.")
    limits.check_width(source, max(map(grid.width, range(min(len(rows), 10)))))
    if header_row is None:
        header = _find_header(grid, expected)
    elif header_row in rows:
        header = rows.index(header_row)
    else:
        raise bad_option("data.header_row", header_row, f", but that row of {source} is empty.")
    names = [*map(tidy, grid.records[header].split("\t"))]
    if names[0].startswith("#") and names[0] not in expected:
        names = names[1:] if sep == " " and names[0] == "#" else [names[0].lstrip("# "), *names[1:]]
    if header_row is None:
        _check_is_header(grid, header, names)
    if header:
        message = f"Skipped {counted(header, 'row')} above the header of {source}."
        grid.notes.add("skipped_rows", message, rows=rows[:header])
    check_quotes(records[rows[header] :], sep, len(names), source, rows[header] + 1)
    body = _data_places(grid, header, len(names))
    if not body:
        message = f"{source} has a header in row {rows[header]}, but no rows of data."
        raise InputError("no_rows", message)
    grid.names, grid.footer_row = names, rows[-1] if body[-1] < len(rows) - 1 else None
    grid.records, grid.rows = [grid.records[at] for at in body], [rows[at] for at in body]
    _fit_header_to_rows(grid, sep, is_quoted)
    return grid


def _find_header(grid: Grid, expected: Collection[str]) -> int:
    """Return the place of the row with the most expected names, or else of the first full row."""
    places = range(min(len(grid.records), _ROWS_SEARCHED))
    plain = [place for place in places if not is_comment(grid.records[place])]
    width = usual_count([grid.width(place) for place in plain or places])
    wide = [place for place in places if grid.width(place) >= max(width - 1, min(width, 2))]
    # Past a few rows of numbers there is no header to find.
    searched, numeric = [], 0
    for place in wide:
        searched.append(place)
        numeric += place in plain and 2 * grid.numbers(place) > min(width, _CELLS_SEARCHED)
        if numeric > 8:
            break
    if not searched:
        return 0
    scores = {place: _score_as_header(grid, place, expected) for place in searched}
    if any(score[0] for score in scores.values()):
        return max(scores, key=scores.__getitem__)
    most = max(map(grid.filled, searched))
    full = [p for p in searched if 2 * grid.filled(p) > most or grid.filled(p) == most - 1 > 0]
    full = full or searched
    first = next((place for place in full if place in plain), full[0])
    # The header may be the last of the comments, if what follows it looks like data.
    if first - 1 in full and not grid.numbers(first - 1) and grid.numbers(first):
        is_like_next = first + 1 in places and grid.numbers(first + 1) == grid.numbers(first)
        if is_like_next and not _is_counting(grid.start(first)):
            return first - 1
    # Group names above the column names repeat themselves.
    if first + 1 in full and first + 2 in places:
        is_text = not grid.numbers(first + 1) and 2 * grid.numbers(first + 2) > most
        if is_text and len(set(grid.start(first + 1))) > len(set(grid.start(first))):
            return first + 1
    return first


def _score_as_header(grid: Grid, place: int, expected: Collection[str]) -> tuple[int, bool, int]:
    """Count a row's expected names. Ties go to a row that is no comment, then to exact case."""
    # A row of a matrix starts with an expected name too, but goes on with numbers or gaps.
    start = [cell for cell in grid.start(place) if cell]
    if 2 * sum(is_number(cell) or cell.casefold() in MISSING for cell in start) >= len(start):
        return 0, False, 0
    record = grid.records[place]
    found = {cell.strip() for cell in record.lstrip("# ").split("\t")}
    in_any_case = {*map(str.casefold, found)}.intersection(map(str.casefold, expected))
    return len(in_any_case), not is_comment(record), len(found.intersection(expected))


def _is_counting(cells: Sequence[str]) -> bool:
    """Say whether the numbers among these cells rise or fall, as numbers used for names do."""
    numbers = [cell.replace(",", ".") for cell in cells if re.fullmatch(r"-?\d+[.,]?\d*", cell)]
    steps = np.diff([float(number) for number in numbers])
    return len(steps) > 1 and bool((steps > 0).all() or (steps < 0).all())


def _check_is_header(grid: Grid, header: int, names: Sequence[str]) -> None:
    start = names[:_CELLS_SEARCHED]
    decimals = [name for name in start if is_number(name) and not name.isdigit()]
    if 2 * len(decimals) >= len(start) and not _is_counting(start):
        message = (
            f"Row {grid.rows[header]} of {grid.source} holds numbers ({listed(decimals, 3)}) "
            f"where column names should be. Add a header row, or set {option('data.header_row')}."
        )
        raise InputError("no_header", message, row=grid.rows[header])


def _data_places(grid: Grid, header: int, width: int) -> list[int]:
    """Return the places of the data, and note the other rows below the header."""
    skipped: dict[str, list[int]] = {}
    after = range(header + 1, len(grid.records))
    marked = {place for place in after if is_comment(grid.records[place])}
    body = []
    for place in after:
        if grid.records[place] == grid.records[header]:
            skipped.setdefault("a repeat of the header", []).append(place)
        elif place in marked and _is_remark(grid, place, width, 2 * len(marked) > len(after)):
            skipped.setdefault("a comment", []).append(place)
        else:
            body.append(place)
    while len(body) > 2 and _is_second_header(grid, body):
        skipped.setdefault("units or labels", []).append(body.pop(0))
    while len(body) > 2 and _is_footer(grid, body, width):
        skipped.setdefault("a total or a footnote", []).insert(0, body.pop())
    for kind, places in skipped.items():
        rows = ", ".join(str(grid.rows[place]) for place in places[:8])
        rows = f"row {rows}" if len(places) == 1 else f"{len(places):,} rows ({rows})"
        message = f"Skipped {rows} of {grid.source} as {kind}."
        grid.notes.add("skipped_rows", message, rows=[grid.rows[at] for at in places])
    return body


def _is_remark(grid: Grid, place: int, width: int, most_are_marked: bool) -> bool:
    """Say whether a row that starts like a comment is one. Ids such as #1 start so too."""
    first = grid.start(place)[0]
    if first.casefold() in MISSING:
        return False
    if grid.width(place) < width or grid.filled(place) == 1:
        return True
    if most_are_marked:
        return False
    if not grid.numbers(place):
        return True
    message = (
        f"Row {grid.rows[place]} of {grid.source} starts with {first!r}, so it could be a "
        f"comment or data. Delete the row, or its {first[0]!r}."
    )
    raise InputError("unclear_comment", message, row=grid.rows[place])


def _is_second_header(grid: Grid, body: list[int]) -> bool:
    """Say whether the first row holds units or labels: words above columns of numbers."""
    if grid.numbers(body[0]):
        return False
    below = [grid.start(place) for place in body[3:13] or body[1:]]
    cells = grid.start(body[0])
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


def _is_footer(grid: Grid, body: list[int], width: int) -> bool:
    """Say whether the last row is a footnote, or a total or the like."""
    cells = grid.start(body[-1])
    if len(cells) == 1 and width > 2:
        return not is_number(cells[0])
    position, label = next(((i, cell) for i, cell in enumerate(cells) if cell), (0, ""))
    if not _SUMMARY.fullmatch(label):
        return False
    # In a column of categories, "Total" is one more value.
    above = [grid.start(place)[position : position + 1] for place in body[-41:-1]]
    labels = [cell[0] for cell in above if cell and cell[0] and not is_number(cell[0])]
    return label not in labels and len(set(labels)) >= 0.75 * len(labels)


def _fit_header_to_rows(grid: Grid, sep: str, is_quoted: bool) -> None:
    """Allow for trailing separators and R's row names. Refuse a row that is long or short."""
    widths = [record.count("\t") + 1 for record in grid.records]
    names, width = grid.names, usual_count(widths)
    while len(names) > width and not names[-1]:
        names.pop()
    extra = width - len(names)
    if extra > 0 and all(record.rstrip(" ").endswith("\t" * extra) for record in grid.records):
        names += [""] * extra
    elif extra == 1 and _has_row_names(grid.records, sep, is_quoted):
        names.insert(0, "")
        message = f"The first column of {grid.source} has no header, and holds row names."
        grid.notes.add("row_names", message)
    for row, found in zip(grid.rows, widths, strict=True):
        if found != len(names):
            cause = (
                "Quote cells that hold the separator, and give every column a name"
                if found > len(names)
                else "The file may be cut short; give each row all its cells"
            )
            message = (
                f"Row {row} of {grid.source} has {counted(found, 'cell')}, but its header "
                f"({listed(names, 3)}) has {len(names):,}. {cause}. If the header or the separator "
                f"{sep!r} is wrong, set {option('data.header_row')} or {option('data.sep')}."
            )
            raise InputError("ragged_row", message, row=row, cells=found)


def _has_row_names(records: list[str], sep: str, is_quoted: bool) -> bool:
    if len({record[: record.find("\t")] for record in records}) < len(records):
        return False
    # Between commas, an unquoted decimal comma also makes each row one cell too long.
    return sep != "," or is_quoted or any(re.search(r"\t-?\d+\.\d", row) for row in records[:20])
