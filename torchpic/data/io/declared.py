"""The types that a clinical file of cBioPortal declares in a comment above its header."""

import re
from collections.abc import Sequence

from torchpic.data.io.names import words
from torchpic.data.io.numbers import is_number
from torchpic.data.io.table import Table
from torchpic.messages import listed, option

_TYPES = {"STRING", "NUMBER", "BOOLEAN"}
_NAMES_OF_CODES = {"code", "id", "center", "centre", "site", "batch", "hospital", "institution"}
_FEW_VALUES, _MANY_VALUES = 10, 20


def apply_declared_types(table: Table, above: Sequence[str]) -> None:
    """Make a category of each column of numbers that these lines declare a STRING."""
    rows = (line.lstrip("#").upper().split() for line in above if line.startswith("#"))
    types = next((row for row in rows if len(row) > 1 and {*row} <= _TYPES), [])
    if len(types) != len([name for name in table.names if name]):
        return
    measured = []
    for at, declared in enumerate(types):
        if declared != "STRING" or table.is_wordy(at):
            continue
        if _is_measured(table, at):
            measured.append(table.names[at])
        else:
            table.categories[at] = []
    if measured:
        message = (
            f"{table.source} declares {listed(measured)} as text, but so many different numbers "
            f"are taken for a measurement (see {option('data.categorical')})."
        )
        table.notes.add("declared_text", message, columns=measured)


def _is_measured(table: Table, at: int) -> bool:
    """Studies also declare ages and purities as STRING, to allow for a cell such as ">89"."""
    cells = [cell for cell in table.text(at) if is_number(cell)]
    values = set(cells)
    is_padded = any(re.match(r"0\d", value) for value in values)
    if is_padded or _NAMES_OF_CODES.intersection(words(table.names[at])[-1:]):
        return False
    is_varied = 2 * len(values) > len(cells) or any(re.search(r"\.0*[1-9]", v) for v in values)
    return len(values) > (_FEW_VALUES if is_varied else _MANY_VALUES)
