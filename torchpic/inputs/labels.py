"""Checking row labels: inputs are never paired by position where their labels disagree."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchpic.inputs.features import ArrayLike, is_labelled
from torchpic.inputs.vectors import label_text
from torchpic.messages import InputError, Note, warn


def check_aligned(**inputs: ArrayLike) -> tuple[Note, ...]:
    """Refuse inputs whose row labels disagree. If one has none, warn, and return that doubt."""
    distinct: list[tuple[str, Any]] = []
    for name, index in _indexes(inputs):
        if not any(index.equals(seen) for _, seen in distinct):
            distinct.append((name, index))
    pairs = itertools.combinations(distinct, 2)
    doubts = [_compare(*first, *second) for first, second in pairs]
    if (doubt := next(filter(None, doubts), None)) is None:
        return ()
    warn(doubt)
    return (doubt.as_warned(),)


def _indexes(inputs: dict[str, ArrayLike]) -> Iterator[tuple[str, Any]]:
    for name, values in inputs.items():
        if is_labelled(values):
            yield name, values.index
        elif isinstance(values, dict):
            yield from _indexes({str(key): part for key, part in values.items()})
        elif name == "strata" and isinstance(values, list | tuple) and len(values) < 100:
            yield from _indexes({f"{name}[{at}]": part for at, part in enumerate(values)})


def _keys(index: Any) -> list[str]:
    """Normalise labels, so that 7, 7.0 and "007" are equal, and so are "P.1" and "p-1"."""
    texts = (
        " ".join(map(label_text, label)) if isinstance(label, tuple) else label_text(label)
        for label in index.tolist()
    )
    return [re.sub(r"^0+(?=\d)", "", re.sub(r"[\W_]+", "-", t.strip().casefold())) for t in texts]


def _shortened(keys: list[str], to: list[str]) -> list[str]:
    """Cut ids to as many parts as others have, as from a sample's barcode to its patient's."""
    parts = max(key.count("-") for key in to) + 1
    return ["-".join(key.split("-")[:parts]) for key in keys]


def _is_default(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _compare(name: str, index: Any, other_name: str, other: Any) -> Note | None:
    if len(index) != len(other):
        return None
    ours, theirs = _keys(index), _keys(other)
    has_default = _is_default(index) or _is_default(other)
    if not has_default and set(ours).isdisjoint(theirs):
        ours, theirs = _shortened(ours, theirs), _shortened(theirs, ours)
    if ours == theirs:
        return None
    row = next(at for at, pair in enumerate(zip(ours, theirs, strict=True)) if pair[0] != pair[1])
    example = f"row {row} is {str(index[row])!r} in one and {str(other[row])!r} in the other"
    facts = {"inputs": [name, other_name], "row": row}
    remedy = "If their rows are in one order, give them one index, or pass arrays."
    if sorted(ours) == sorted(theirs):
        problem = "the same index labels in a different order"
        remedy = f"Use {other_name}.loc[{name}.index], or pass arrays to pair them by position."
    elif has_default:
        text = f"{name} and {other_name} are paired by position, since one has the default index"
        return Note("paired_by_position", f"{text}: {example}. {remedy}", **facts)
    elif shared := len(set(ours) & set(theirs)):
        problem = f"partly different index labels, {shared:,} of them shared"
        aligning = f"{name}.align({other_name}, join='inner', axis=0)"
        remedy = f"Keep the shared ones in one order, as with {aligning}."
    else:
        problem = "no index label in common"
    text = f"{name} and {other_name} have {problem}: {example}. {remedy}"
    raise InputError("labels_differ", text, **facts)
