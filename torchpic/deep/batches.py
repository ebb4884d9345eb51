"""The shapes that a batch may have, and the outcomes inside it."""

import math
from collections.abc import Iterable, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import is_dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import default_collate

from torchpic.data.io.frames import as_pandas
from torchpic.data.slides import Slides
from torchpic.inputs.features import OnDisk, check_features, is_frame, needs_memory
from torchpic.inputs.outcomes import LOSS_DESIGN
from torchpic.inputs.vectors import Array, as_vector
from torchpic.messages import InputError, listed, nearest_hint

Rows = NDArray[np.intp]
# Outcomes by name, unchecked, so that a bad one can be named by its row in the whole cohort.
Columns = dict[str, Array]
# The keys of a batch of slides that has columns of a table beside it.
SLIDES, COLUMNS = "slides", "columns"
# Not "censored", whose 1 means the opposite.
_EVENT_KEYS = ("event", "events", "status")
_TIME_KEYS = ("time", "times", "duration", "durations")


def parts_of(batch: Any, *, by_name: bool = False) -> tuple[Any, dict[str, Any]]:
    """Part a subject or a batch into the backbone's input, and the outcomes by name.

    Args:
        by_name: Also take a dict, a dataclass or a named tuple that names its outcomes, and
            ``(x, such a dict)``. If it names none, the outcomes are empty.
    """
    if by_name and isinstance(named := as_mapping(batch), Mapping):
        return _named_parts(named)
    parts = list(batch) if isinstance(batch, list | tuple) else [batch]
    if by_name and len(parts) == 2 and isinstance(parts[1], Mapping):
        return parts[0], _named_parts(parts[1])[1]
    design = parts.pop() if len(parts) > 2 and isinstance(parts[-1], Mapping) else {}
    if len(parts) == 2 and isinstance(parts[1], list | tuple):
        parts = [parts[0], *parts[1]]
    if len(parts) != 3:
        found = ", ".join(type(part).__name__ for part in parts)
        raise InputError(
            "bad_batch",
            f"A subject or batch must be (x, event, time) or (x, (event, time)), not ({found}).",
        )
    design = {name: values for name, values in design.items() if values is not None}
    return parts[0], {**design, "event": parts[1], "time": parts[2]}


def as_mapping(batch: Any) -> Any:
    """Return a dataclass, or a named tuple that names its outcomes, as a dict."""
    if hasattr(batch, "_asdict") and _named_parts(batch._asdict())[1]:
        return batch._asdict()
    return vars(batch) if is_dataclass(batch) and hasattr(batch, "__dict__") else batch


def _named_parts(batch: Mapping[Any, Any]) -> tuple[Any, dict[str, Any]]:
    folded = {str(key).casefold(): key for key in batch}
    events = [folded[name] for name in _EVENT_KEYS if name in folded]
    times = [folded[name] for name in _TIME_KEYS if name in folded]
    keys = {}
    if events and times:
        keys = {"event": events[0], "time": times[0]}
        keys |= {name: name for name in LOSS_DESIGN if name in batch}
    rest = {key: part for key, part in batch.items() if key not in keys.values()}
    x = next(iter(rest.values())) if len(rest) == 1 else rest
    return x, {name: batch[key] for name, key in keys.items()}


def checked_parts(batch: Any, *, by_name: bool = False) -> tuple[Any, dict[str, Any]]:
    """Return ``parts_of`` a batch whose outcomes are going to be used."""
    x, given = parts_of(batch, by_name=by_name)
    for key in given.keys() - {"event", "time", *LOSS_DESIGN}:
        raise InputError(
            "bad_batch",
            f"A batch's last part holds {key!r}, but it may hold only {listed(list(LOSS_DESIGN))}."
            f"{nearest_hint(key, LOSS_DESIGN)}",
            key=key,
        )
    return x, given


def split_batch(batch: Any) -> tuple[Any, Columns]:
    """Part a batch into the backbone's input and vectors of outcomes."""
    x, given = checked_parts(batch)
    refuse_half(given)
    strata = given.get("strata")
    if isinstance(strata, list | tuple) and len(strata) and math.prod(np.shape(strata[0])) > 1:
        # Collating transposes tuples, and in a square batch rows cannot be told from columns.
        text = 'Give a subject\'s several strata as a dict, such as {"sex": ..., "site": ...}.'
        raise InputError("bad_batch", text, key="strata")
    length = len(given["event"]) if np.ndim(given["event"]) else 1
    return x, {name: as_vector(name, values, length, "event") for name, values in given.items()}


def refuse_half(given: Mapping[str, Any]) -> None:
    """Refuse times that half precision has rounded."""
    for name in ("time", "entry"):
        times = given.get(name)
        if isinstance(times, Tensor) and times.dtype in (torch.float16, torch.bfloat16):
            raise InputError(
                "half_precision_times",
                f"{name} is {times.dtype}, which cannot tell 2,048 from 2,049. "
                "Give times as integers, float32 or float64.",
                argument=name,
            )


def one_subject(x: Any, columns: Columns, row: int) -> tuple[Any, ...]:
    """Return a row of a batch as a dataset's item."""
    return _joined(take(x, row), {name: column[row] for name, column in columns.items()})


def _joined(x: Any, outcomes: dict[str, Any]) -> tuple[Any, ...]:
    batch = (x, outcomes.pop("event"), outcomes.pop("time"))
    return (*batch, outcomes) if outcomes else batch


def input_of(batch: Any) -> Any:
    """Return the input of a batch that may or may not carry outcomes."""
    if not isinstance(batch, list | tuple):
        return batch
    if len(batch) == 1 and not isinstance(batch[0], str):
        return batch[0]
    try:
        x, given = parts_of(batch)
    except InputError:
        return batch
    event = given["event"]
    # Three bags, or three strings, are no (x, event, time).
    return x if isinstance(event, Tensor) and event.numel() == count_subjects(x) else batch


def collate(items: Sequence[Any]) -> tuple[Any, ...]:
    """Stack subjects into a batch. Bags of different sizes stay a list; masked text is padded."""
    inputs, outcomes = zip(*map(parts_of, items), strict=True)
    columns = {name: [subject[name] for subject in outcomes] for name in outcomes[0]}
    for name, values in columns.items():
        is_duration = isinstance(values[0], timedelta | np.timedelta64)
        columns[name] = values if is_duration else default_collate(values)
    return _joined(_collate_inputs(inputs), columns)


def _collate_inputs(inputs: Sequence[Any], *, pad: bool = False) -> Any:
    first = inputs[0]
    if isinstance(first, Slides):
        return _loaded(inputs)
    if isinstance(first, Mapping):
        # Zeros are safe padding only where a mask tells the backbone to pass over them.
        masked = any("mask" in str(key) for key in first)
        return {key: _collate_inputs([x[key] for x in inputs], pad=masked) for key in first}
    if isinstance(first, str):
        return list(inputs)
    if isinstance(first, tuple):
        return tuple(_collate_inputs(part) for part in zip(*inputs, strict=True))
    tensors = [as_tensor(x) for x in inputs]
    if len({tensor.shape for tensor in tensors}) == 1:
        return torch.stack(tensors)
    return pad_sequence(tensors, batch_first=True) if pad else tensors


def _loaded(patients: Sequence[Slides]) -> Any:
    """Return a list of bags, or a dict of that and of the columns that join the head."""
    bags = [patient.bag(0) for patient in patients]
    if patients[0].features.shape[1] == 0:
        return bags
    columns = np.concatenate([patient.features.to_numpy(np.float64) for patient in patients])
    return {SLIDES: bags, COLUMNS: torch.from_numpy(columns)}


def as_tensor(values: Any) -> Tensor:
    """Return numbers as a tensor of their own precision."""
    if isinstance(values, Tensor):
        return values
    if is_frame(values):
        return _frame_values(values).clone(memory_format=torch.contiguous_format)
    if hasattr(values, "toarray"):
        values = values.toarray()
    return torch.from_numpy(np.array(values, order="C"))


def indexable(x: Any) -> Any:
    """Return a user's input so that ``take`` can index it, with its frames in pandas."""
    if isinstance(x, Mapping):
        return {key: indexable(part) for key, part in x.items()}
    if isinstance(x, tuple):
        return tuple(map(indexable, x))
    if is_frame(x):
        x = as_pandas(x)
        if not all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in set(x.dtypes)):
            with suppress(InputError):  # Words are left for a model's encoder.
                x, attrs = pd.DataFrame(_frame_values(x).numpy(), x.index, x.columns), x.attrs
                x.attrs = attrs
    elif hasattr(x, "to_frame"):
        series, x = x, x.to_numpy()
        if x.dtype.kind == "O" and len(x) and not isinstance(x[0], Sized):
            x = _frame_values(series.to_frame())[:, 0]
    return x.tocsr() if hasattr(x, "tocsr") else x


def labelled(x: Any) -> Any:
    """Return an input as ``check_aligned`` looks into it."""
    if not isinstance(x, Mapping | tuple):
        return x
    return {key: labelled(part) for key, part in parts_by_key(x)}


def parts_by_key(x: Mapping[Any, Any] | tuple[Any, ...]) -> Iterable[tuple[Any, Any]]:
    """Return the parts of a dict or a tuple, each with its key or position."""
    return x.items() if isinstance(x, Mapping) else enumerate(x)


def _frame_values(frame: Any) -> Tensor:
    source = check_features(frame).source
    return source.block(0, source.shape[1]).double()


def count_subjects(x: Any) -> int:
    """Return how many subjects an input holds."""
    if isinstance(x, Mapping | tuple):
        counts = {count_subjects(part) for part in (x.values() if isinstance(x, Mapping) else x)}
        if len(counts) != 1:
            raise InputError(
                "wrong_length",
                f"The parts of x have the lengths {sorted(counts)}. Give each one row a subject.",
                lengths=sorted(counts),
            )
        return counts.pop()
    return int(x.shape[0]) if getattr(x, "shape", ()) else len(x)


def take(x: Any, rows: Any) -> Any:
    """Return the input of one subject, or the batch of an array of them."""
    if isinstance(x, OnDisk):
        raise needs_memory("A backbone, or anything else that takes subjects in batches,")
    if isinstance(x, Slides):
        return _loaded([x.take(row) for row in rows]) if np.ndim(rows) else x.take(rows)
    if isinstance(x, Mapping):
        if np.ndim(rows) and any(isinstance(part, list) for part in x.values()):
            return _collate_inputs([take(x, row) for row in rows])
        return {key: take(part, rows) for key, part in x.items()}
    if isinstance(x, tuple):
        return tuple(take(part, rows) for part in x)
    if isinstance(x, pd.DataFrame):
        table = as_tensor(x.iloc[np.atleast_1d(rows)])
        return table if np.ndim(rows) else table[0]
    if isinstance(x, list) or (isinstance(x, np.ndarray) and x.dtype.kind in "OU"):
        return _collate_inputs([x[row] for row in rows]) if np.ndim(rows) else x[rows]
    return as_tensor(x[rows])
