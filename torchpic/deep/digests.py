"""Telling whether the data at hand are those that a saved digest was taken of."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import product

from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array

# Opens a digest from format 1, which took the outcomes in the types that the user gave.
AS_GIVEN = "as given:"


def has_digest(outcomes: Outcomes, digest: str) -> bool:
    """Whether a digest, of either format, is of these outcomes."""
    if not digest.startswith(AS_GIVEN):
        return outcomes.digest() == digest
    spellings = [
        {f"{name!r}: {values.tolist()!r}" for values in _in_each_type(column)}
        for name, column in outcomes.columns().items()
    ]
    texts = ("{" + ", ".join(parts) + "}" for parts in product(*spellings))
    return any(AS_GIVEN + hashlib.sha256(text.encode()).hexdigest() == digest for text in texts)


def _in_each_type(column: Array) -> Iterator[Array]:
    yield column
    if column.dtype.kind == "U" and set(column.tolist()) <= {"True", "False"}:
        column = column == "True"
    with suppress(ValueError):  # Labels that are no numbers were given as text.
        numbers = column.astype(float)
        yield numbers
        if (numbers == numbers.round()).all():
            yield column.astype(int) if column.dtype.kind == "U" else numbers.astype(int)
        if set(numbers.tolist()) <= {0, 1}:
            yield numbers.astype(bool)
