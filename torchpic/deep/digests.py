"""Telling whether the data at hand are those that a saved digest was taken of."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np

from torchpic.inputs.features import Features
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array

# Opens a digest from format 1, which took the outcomes in the types that the user gave.
AS_GIVEN = "as given:"
# The name of its digest of the inputs.
ROUGH = "inputs, roughly"
_CELLS_AT_ONCE = 1 << 18


def column_digests(features: Features, rows: Array) -> str:
    """Return a checksum of each column's values in some rows, whichever types they came in."""
    length, width = features.source.shape
    # Odd weights, so that no change of a single cell can leave the sum as it was.
    weights = np.frombuffer(hashlib.shake_128(b"rows").digest(8 * len(rows)), "<u8") | np.uint64(1)
    step, sums = max(1, _CELLS_AT_ONCE // length), np.empty(width, dtype="<u8")
    for start in range(0, width, step):
        block = features.source.block(start, min(start + step, width)).cpu().double().numpy()
        # Adding 0 makes one of the two zeros.
        bits = ((block if len(rows) == length else block[rows]) + 0.0).view(np.uint64)
        # Left in the top bit alone, an even number of changed signs would cancel.
        bits ^= bits >> np.uint64(32)
        sums[start : start + step] = np.einsum("i,ij->j", weights, bits)
    return sums.tobytes().hex()


def changed_columns(then: str, now: str) -> list[int]:
    """Return the positions at which two results of ``column_digests`` differ."""
    first, second = (np.frombuffer(bytes.fromhex(one), "<u8") for one in (then, now))
    return np.flatnonzero(first != second).tolist() if len(first) == len(second) else []


def has_digest(outcomes: Outcomes, digest: str) -> bool:
    """Whether a digest, of either format, is of these outcomes."""
    if not digest.startswith(AS_GIVEN):
        return outcomes.digest() == digest
    spellings = [
        {f"{name!r}: {values.tolist()!r}" for values in _in_each_type(column)}
        for name, column in outcomes.loss_columns().items()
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
