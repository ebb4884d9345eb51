"""The shapes that a batch may have, and the outcomes inside it."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import default_collate

from torchpic.inputs.vectors import to_array
from torchpic.messages import listed, nearest_hint

Rows = NDArray[np.intp]

_DESIGN = ("strata", "weight", "entry")


def _as_vector(values: Any, name: str) -> NDArray[Any]:
    is_half = isinstance(values, Tensor) and values.dtype in (torch.float16, torch.bfloat16)
    if is_half and name in ("time", "entry"):
        raise ValueError(
            f"{name} is {values.dtype}, which cannot tell 2,048 from 2,049. "
            "Give times as integers, float32 or float64."
        )
    vector = to_array(values)
    if vector.ndim == 2 and vector.shape[1] == 1:
        return vector[:, 0]
    if vector.ndim != 1:
        raise ValueError(f"{name} has shape {vector.shape}, but it must be one value a subject.")
    return vector


@dataclass(frozen=True)
class Outcomes:
    """Events, times and the study's design, in NumPy so that no precision setting casts them."""

    event: NDArray[Any]
    time: NDArray[Any]
    strata: NDArray[Any] | None = None
    weight: NDArray[Any] | None = None
    entry: NDArray[Any] | None = None

    @classmethod
    def of(cls, event: Any, time: Any, **design: Any) -> Self:
        """Take tensors, arrays, series or lists of one length."""
        given = {"event": event, "time": time} | {k: v for k, v in design.items() if v is not None}
        columns = {name: _as_vector(values, name) for name, values in given.items()}
        for name, column in columns.items():
            if len(column) != len(columns["event"]):
                raise ValueError(
                    f"{name} has {len(column):,} values but event has {len(columns['event']):,}. "
                    "Give one for each subject."
                )
        return cls(**columns)

    @classmethod
    def join(cls, parts: Sequence["Outcomes"]) -> Self:
        """Put batches end to end."""
        names = parts[0].columns()
        return cls(**{n: np.concatenate([getattr(part, n) for part in parts]) for n in names})

    def __len__(self) -> int:
        return len(self.event)

    def columns(self) -> dict[str, Any]:
        """Return what is given, under the names that ``fit`` has for it."""
        return {name: column for name, column in vars(self).items() if column is not None}

    def take(self, rows: Rows) -> Self:
        """Return the outcomes of some subjects."""
        return type(self)(**{name: column[rows] for name, column in self.columns().items()})

    def fingerprint(self) -> str:
        """Return a digest that tells whether two runs, or two ranks, hold the same subjects."""
        text = repr({name: column.tolist() for name, column in self.columns().items()})
        return hashlib.sha256(text.encode()).hexdigest()


def split_batch(batch: Any) -> tuple[Any, Outcomes]:
    """Part a batch into the backbone's input and the outcomes."""
    x, event, time, design = _parts(batch)
    for key in design:
        if key not in _DESIGN:
            raise ValueError(
                f"A batch's last part holds {key!r}, but it may hold only {listed(_DESIGN)}."
                f"{nearest_hint(key, _DESIGN)}"
            )
    return x, Outcomes.of(event, time, **design)


def input_of(batch: Any) -> Any:
    """Return the input of a batch that may or may not carry outcomes."""
    if not isinstance(batch, list | tuple):
        return batch
    if len(batch) == 1 and not isinstance(batch[0], str):
        return batch[0]
    try:
        x, event, _, _ = _parts(batch)
    except ValueError:
        return batch
    # Three bags, or three strings, are no (x, event, time).
    return x if isinstance(event, Tensor) and event.numel() == count_subjects(x) else batch


def is_one_subject(batch: Any) -> bool:
    """Tell an uncollated subject, whose event is a scalar, from a batch."""
    return bool(np.ndim(_parts(batch)[1]) == 0)


def _parts(batch: Any) -> tuple[Any, Any, Any, Mapping[str, Any]]:
    parts = list(batch) if isinstance(batch, list | tuple) else [batch]
    design = parts.pop() if len(parts) > 2 and isinstance(parts[-1], Mapping) else {}
    if len(parts) == 2 and isinstance(parts[1], list | tuple):
        parts = [parts[0], *parts[1]]
    if len(parts) != 3:
        found = ", ".join(type(part).__name__ for part in parts)
        raise ValueError(
            f"A subject or batch must be (x, event, time) or (x, (event, time)), but got ({found})."
        )
    return parts[0], parts[1], parts[2], design


def collate(items: Sequence[Any]) -> tuple[Any, ...]:
    """Stack subjects into a batch. Bags of different sizes stay a list; masked text is padded."""
    inputs, events, times, designs = zip(*map(_parts, items), strict=True)
    batch = (_collate_inputs(inputs), default_collate(list(events)), default_collate(list(times)))
    return (*batch, default_collate(list(designs))) if designs[0] else batch


def _collate_inputs(inputs: Sequence[Any], *, pad: bool = False) -> Any:
    first = inputs[0]
    if isinstance(first, Mapping):
        # Zeros are safe padding only where a mask tells the backbone to pass over them.
        masked = any("mask" in str(key) for key in first)
        return {key: _collate_inputs([one[key] for one in inputs], pad=masked) for key in first}
    if isinstance(first, str):
        return list(inputs)
    if isinstance(first, tuple):
        return tuple(_collate_inputs(part) for part in zip(*inputs, strict=True))
    tensors = [as_tensor(one) for one in inputs]
    if len({one.shape for one in tensors}) == 1:
        return torch.stack(tensors)
    return pad_sequence(tensors, batch_first=True) if pad else tensors


def as_tensor(values: Any) -> Tensor:
    """Return numbers as a tensor of their own precision."""
    if isinstance(values, Tensor):
        return values
    if isinstance(values, pd.DataFrame):
        words = [name for name, kind in values.dtypes.items() if kind.kind not in "biuf"]
        if words:
            raise ValueError(
                f"The columns {listed(words)} are not numbers. Encode them first, for example "
                "with torchpic.data.Encoder."
            )
        values = values.to_numpy(dtype=np.float64, na_value=np.nan)
    if hasattr(values, "toarray"):
        values = values.toarray()
    return torch.from_numpy(np.array(values, order="C"))


def by_name(table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Return the columns that training had, in its order."""
    table = table.rename(columns=str)
    if missing := [name for name in columns if name not in table.columns]:
        raise ValueError(
            f"x lacks the columns {listed(missing)}, which training had."
            f"{nearest_hint(missing[0], set(table.columns) - set(columns))}"
        )
    return table[list(columns)]


def count_subjects(x: Any) -> int:
    """Return how many subjects an input holds."""
    if isinstance(x, Mapping | tuple):
        counts = {count_subjects(part) for part in (x.values() if isinstance(x, Mapping) else x)}
        if len(counts) != 1:
            raise ValueError(
                f"The parts of x have the lengths {sorted(counts)}. Give each one row a subject."
            )
        return counts.pop()
    return int(x.shape[0]) if getattr(x, "shape", ()) else len(x)


def take(x: Any, rows: Any) -> Any:
    """Return the input of one subject, or the batch of an array of them."""
    if isinstance(x, Mapping):
        if np.ndim(rows) and any(isinstance(part, list) for part in x.values()):
            return _collate_inputs([take(x, row) for row in rows])
        return {key: take(part, rows) for key, part in x.items()}
    if isinstance(x, tuple):
        return tuple(take(part, rows) for part in x)
    if isinstance(x, pd.DataFrame):
        table = as_tensor(x.iloc[np.atleast_1d(rows)])
        return table if np.ndim(rows) else table[0]
    if isinstance(x, pd.Series):
        x = x.to_numpy()
    if isinstance(x, list) or (isinstance(x, np.ndarray) and x.dtype.kind in "OU"):
        return _collate_inputs([x[row] for row in rows]) if np.ndim(rows) else x[rows]
    return as_tensor(x[rows])
