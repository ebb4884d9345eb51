"""Checking that a table for a backbone is in the same units of measurement as in training."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpic.checks.units import TrainingScales, UnitCheck
from torchpic.data import Slides
from torchpic.deep.columns import InputLayout
from torchpic.inputs.features import Features, check_features, is_frame
from torchpic.inputs.vectors import Array

_CELLS_AT_ONCE = 1 << 22


def measure_input(x: Any) -> dict[str, Any] | None:
    """Return, in a form that can be saved, the scale of an input that is a table."""
    if (table := _as_table(x)) is None:
        return None
    parts = [
        np.stack([values.mean(axis=0), values.std(axis=0), values.min(axis=0), values.max(axis=0)])
        for _, values in _blocks(table)
    ]
    return {"rows": table.source.shape[0], "summary": torch.from_numpy(np.hstack(parts))}


def check_input(x: Any, layout: InputLayout, vouch: Collection[str] | None) -> None:
    """Refuse a table, with the columns of training, that is not on the scale of training."""
    names, measured = layout.names, layout.measured
    if measured is None or (table := _as_table(x)) is None:
        return
    summary, check = measured["summary"].numpy(force=True), UnitCheck(vouch)
    if len(table.names) != summary.shape[1]:
        return
    scales = TrainingScales(
        names or table.names, summary[0], summary[1], summary[2:], measured["rows"]
    )
    for at, values in _blocks(table):
        # The network's weights are unknown, so each column has an equal part of its variance.
        check.add(values, scales.take(at), np.full(len(at), len(table.names) ** -0.5))
    check.finish()


def _as_table(x: Any) -> Features | None:
    """Return an input that is a table of measurements, or else ``None``.

    Integers are token ids. A tensor that needs a gradient comes from an attribution method, which
    also tries points that are no subject's.
    """
    x = x.features if isinstance(x, Slides) else x
    if isinstance(x, Tensor):
        is_table = x.ndim == 2 and x.is_floating_point() and not x.requires_grad
    else:
        is_table = is_frame(x) or (
            isinstance(x, np.ndarray) and x.ndim == 2 and x.dtype.kind == "f"
        )
    return check_features(x) if is_table and all(x.shape) else None


def _blocks(table: Features) -> Iterator[tuple[Array, Array]]:
    length, width = table.source.shape
    step = max(1, _CELLS_AT_ONCE // length)
    for start in range(0, width, step):
        values = table.source.block(start, start + step).cpu().double().numpy(force=True)
        # Whatever else is wrong with these is refused by name where they are used.
        yield np.arange(start, start + values.shape[1]), np.where(np.isinf(values), np.nan, values)
