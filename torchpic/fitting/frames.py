"""Data frames with words or gaps, which every fit encodes and imputes as the command does."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch

from torchpic.core.design import DenseSource
from torchpic.inputs.batches import BatchInput
from torchpic.inputs.features import (
    ArrayLike,
    Features,
    OnDisk,
    check_features,
    check_own_names,
    column_names,
    doubts_of,
    frame_names,
    is_frame,
    materialised,
)
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.terms import for_encoded
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, counted, note_of, option
from torchpic.options.fit import FitOptions

# A problem with its own rows gets its own encoded copy of the table. A batch holds this many cells.
ENCODED_AT_ONCE = 1 << 25
_NORMAL = "normal_tissue"


@dataclass(frozen=True, kw_only=True)
class RawTable(Features):
    """A frame, or a matrix on disk, yet to be encoded. Its ``source`` has only the shape."""

    frame: Any


def check_table(x: ArrayLike, names: Sequence[str] | None = None) -> Features:
    """Return a frame that needs encoding as a ``RawTable``, and anything else as a matrix."""
    if isinstance(x, OnDisk):
        return _raw_matrix(x, names)
    if not is_frame(x := materialised(x)):
        return check_features(x, names)
    # Imported here, since these load pandas and arrays do not need it.
    from torchpic.data.encoder import Encoder
    from torchpic.data.io.frames import as_pandas
    from torchpic.data.recipe import Recipe

    if Encoder.is_needed(x):
        checked, frame = frame_names(x, names), as_pandas(x).copy(deep=False)
        frame.columns = list(checked)
        shape = DenseSource(torch.zeros((), device="cpu").expand(frame.shape))
        table: Features = RawTable(shape, checked, named=True, notes=doubts_of(x), frame=frame)
        table.read[_NORMAL] = _normal_rows(frame)
        return table
    table = check_features(x, names)
    if table.genes:
        # There is nothing to encode, but the model needs an encoder to keep the genes' ids.
        encoder = Encoder.unchanged(table.names)
        encoder.genes = table.genes
        table = replace(table, encoding=Recipe(encoder))
    # In a frame of numbers, only row labels that are text can name a tissue.
    if hasattr(x, "iloc") and x.index.dtype.kind == "O":
        table.read[_NORMAL] = _normal_rows(x.iloc[:, :0])
    return table


def _raw_matrix(matrix: Any, names: Sequence[str] | None) -> RawTable:
    check_own_names(matrix.names, names)
    shape = DenseSource(torch.zeros((), device="cpu").expand(matrix.shape))
    table = RawTable(shape, tuple(matrix.names), named=True, frame=matrix)
    table.read[_NORMAL] = _normal_rows(matrix.table)
    return table


def check_tissue(x: ArrayLike, options: FitOptions, rows: Array | None = None) -> None:
    """Refuse normal tissue beside tumours, since no row can be dropped from a user's arrays.

    Args:
        x: What the user gave, or what ``check_table`` made of it.
        rows: The rows that are fitted, if not all.
    """
    if not options["check_data"] or _NORMAL in (options["vouch"] or ()):
        return
    is_normal = x.read.get(_NORMAL) if isinstance(x, Features) else _normal_rows(x)
    if is_normal is None:
        return
    rows = np.arange(len(is_normal)) if rows is None else rows
    if 0 < len(found := rows[is_normal[rows]]) < len(rows):
        text = (
            f"By its barcodes or sample types, x has {counted(len(found), 'row')} of normal tissue "
            f"beside tumours, the first in row {found[0]} (counting from 0). Drop them from x and "
            "the outcomes, or read the table with read_cohort, which does. To fit them too, set "
            f"{option('model.vouch', [_NORMAL])}."
        )
        raise InputError("normal_tissue", text, rows=found.tolist())


def _normal_rows(x: ArrayLike) -> Array | None:
    if not is_frame(x := materialised(x)):
        return None
    from torchpic.data.cohort.samples import normal_rows

    return normal_rows(x)


def check_studies(
    table: Features, strata: ArrayLike, options: FitOptions, rows: Array | None = None
) -> None:
    """Refuse several stacked studies that have no strata."""
    if isinstance(table, RawTable) and options["check_data"]:
        from torchpic.data.study_scales import check_stratified

        check_stratified(table.frame, strata, rows)


def check_fit(
    x: ArrayLike, feature_names: Sequence[str] | None, options: FitOptions, **given: ArrayLike
) -> tuple[Features, Outcomes, FitOptions]:
    """Check a user's features and outcomes, and return the options as they hold once encoded."""
    table = check_table(x, feature_names)
    check_studies(table, given.get("strata"), options)
    outcomes = Outcomes.check(**given, beside=x, length=table.source.shape[0])
    features, options = encoded(table, options)
    return features, outcomes, options


def encoded(
    table: Features, options: FitOptions, rows: Array | None = None
) -> tuple[Features, FitOptions]:
    """Encode a ``RawTable``, or some of its rows. Positions in the options count its columns."""
    check_tissue(table, options, rows)
    if not isinstance(table, RawTable):
        return table, options
    from torchpic.data.encoder import Encoder
    from torchpic.data.recipe import Recipe

    frame = table.frame if rows is None else table.frame.take(rows)
    encoder = Encoder.fit(frame)
    covariates = encoder.expand(column_names(options["unpenalized"], table.names))
    terms = for_encoded(options, encoder.columns, encoder.origins)
    features = replace(
        check_features(encoder.transform(frame)),
        encoding=Recipe(encoder),
    )
    notes = dict.fromkeys([*table.notes, *encoder.notes, *features.notes])
    features = replace(features, notes=tuple(notes))
    return features, cast(FitOptions, {**options, **terms, "unpenalized": covariates or None})


def encoded_batches(
    inputs: Sequence[BatchInput], options: FitOptions
) -> Iterator[tuple[dict[int, BatchInput], Mapping[str, Any]]]:
    """Encode each problem's rows alone, and yield the problems that can be fitted together."""
    # Problems share an encoding if they have the same rows of the same table.
    sharers: dict[object, list[int]] = defaultdict(list)
    for number, problem in enumerate(inputs):
        rows = _rows_of(problem)
        if isinstance(problem.outcomes, Outcomes):
            check_studies(problem.features, problem.outcomes.strata, options, rows)
        sharers[id(problem.features), None if rows is None else rows.tobytes()].append(number)
    plain: dict[int, BatchInput] = {}
    batch: dict[int, BatchInput] = {}
    shared, cells = options, 0
    for numbers in sharers.values():
        table, rows = inputs[numbers[0]].features, _rows_of(inputs[numbers[0]])
        try:
            features, expanded = encoded(table, options, rows)
        except InputError as error:
            # A column that the whole table lacks is a mistake in the options.
            if error.code in ("unknown_feature", "unknown_column") and rows is None:
                raise
            failed = {number: _refused(inputs[number], error) for number in numbers}
            yield failed, options | {"unpenalized": None}
            continue
        if features is table:
            plain |= {number: inputs[number] for number in numbers}
            continue
        if batch and (expanded != shared or cells > ENCODED_AT_ONCE):
            yield batch, shared
            batch, cells = {}, 0
        shared, cells = expanded, cells + int(np.prod(features.source.shape))
        for number in numbers:
            outcomes = inputs[number].outcomes
            if rows is not None and isinstance(outcomes, Outcomes):
                outcomes = replace(outcomes, rows=None)
            batch[number] = replace(inputs[number], features=features, outcomes=outcomes)
    if batch:
        yield batch, shared
    if plain:
        yield dict(sorted(plain.items())), options


def _refused(problem: BatchInput, error: InputError) -> BatchInput:
    """Give a problem an error as its reason, unless its outcomes were refused already."""
    is_sound = isinstance(problem.outcomes, Outcomes)
    return replace(problem, outcomes=note_of(error)) if is_sound else problem


def _rows_of(problem: BatchInput) -> Array | None:
    """Return the rows to encode. A matrix on disk is encoded once, so one read serves all."""
    is_shared = isinstance(getattr(problem.features, "frame", None), OnDisk)
    return (
        None if is_shared or not isinstance(problem.outcomes, Outcomes) else problem.outcomes.rows
    )
