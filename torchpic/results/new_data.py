"""Finding a model's columns in new data, and the rows there that are one subject's."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpic.checks.rows import grouped
from torchpic.core.design import DenseSource
from torchpic.inputs.features import (
    ArrayLike,
    Features,
    OnDisk,
    check_features,
    is_frame,
    materialised,
    not_finite,
    repeated_columns,
    repeated_ids,
)
from torchpic.inputs.genes import Genes
from torchpic.inputs.outcomes import Outcomes
from torchpic.messages import InputError, Note, listed, nearest_hint, refusal
from torchpic.results.backbone_ends import has_ends_alike, refuse_other_end
from torchpic.results.record import FitRecord

if TYPE_CHECKING:
    from torchpic.data.encoder import Encoder


def model_columns(x: ArrayLike, record: FitRecord, positions: Iterable[int]) -> Tensor:
    """Return some of a fit's columns in new data, finite, as float64 ``(n, k)`` on the CPU.

    A frame is matched by name and encoded as in training, and its gaps take the training means.

    Args:
        x: Subjects by features, or one subject's features.
    """
    names, named, used = record.names, record.named, list(positions)
    wanted, x = [names[position] for position in used], materialised(x)
    if isinstance(x, OnDisk):
        x, named = matched_on_disk(x, record, used).to_frame(), True
    elif hasattr(x, "iloc") and not is_frame(x):
        if len(names) > 1:
            x = x.to_frame().T.infer_objects()
        elif named and isinstance(x.name, str) and len(x) > 1:
            x = x.to_frame()
    # The names x0, x1 and so on are labels too, once a frame has them.
    if is_frame(x) and (named or set(map(str, x.columns)) == set(names)):
        if record.encoder is None:
            x = Genes().matched(x, names, wanted)
        values = _by_name(x, wanted, record.encoder)
        values = torch.where(values.isnan(), record.center[used], values)
    else:
        values = by_position(x, len(names), used)
        if has_ends_alike(record):
            whole = by_position(x, len(names), [*range(len(names))])
            refuse_other_end(record, whole, wants_input=False)
    if not (finite := values.isfinite()).all():
        row, column = (~finite).nonzero()[0].tolist()
        count = int((~finite[:, column]).sum())
        raise refusal(not_finite(wanted[column], row, float(values[row, column]), count))
    return values


def all_features(result: FitRecord, x: ArrayLike) -> Features:
    """Find all of the model's columns. A matrix is not copied, since it may not fit in memory."""
    if isinstance(x, Features) and x.names is result.names:
        return x  # It has been matched already.
    if isinstance(x, OnDisk):
        return _all_on_disk(result, x)
    row_ids = repeated_ids(x) if is_frame(x) else None
    if is_frame(x):
        x = model_columns(x, result, range(len(result.names)))
    features = check_features(x)
    # This refuses a matrix of another width.
    model_columns(features, result, result.used)
    return Features(features.source, result.names, result.named, row_ids=row_ids)


def matched_on_disk(matrix: Any, record: FitRecord, used: list[int]) -> Any:
    """Keep, of a matrix's file, the columns that some of a fit's need, under the fit's names."""
    wanted, encoder = [record.names[position] for position in used], record.encoder
    if not (record.named and matrix.is_named):
        _check_width(matrix.shape[1], len(record.names))
        return matrix.renamed(record.names).matched(wanted)
    if encoder is None:
        # A module's selection has no encoder, since the module has matched the alleles already.
        is_matched = any(Note.of(note).code == "counted_allele" for note in record.notes)
        return matrix.matched(wanted, None if is_matched else {})
    return matrix.matched(encoder.needed(wanted), encoder.alleles, encoder)


def _all_on_disk(record: FitRecord, matrix: Any) -> Features:
    """Find all of a model's columns in a matrix on disk. Its gaps take the training means."""
    every = [*range(len(record.names))]
    found = matched_on_disk(matrix, record, every)
    held = len(every) - len(found.stored_names)
    is_prepared = record.encoder is not None and record.encoder.transforms_any(found.stored_names)
    if is_prepared or tuple(found.stored_names) != record.names[held:]:
        values = model_columns(matrix, record, every)
        return Features(DenseSource(values), record.names, record.named)
    beside = model_columns(found.table, record, every[:held]).numpy()
    features: Features = found.as_features(beside, record.center.numpy())
    return replace(features, names=record.names, named=record.named, notes=())


def regrouped(result: FitRecord, x: ArrayLike, outcomes: Outcomes) -> Outcomes:
    """Group the rows that are plainly one subject's, as the fit did or would."""
    is_checked = result.options["check_data"] and "subject" not in (result.options["vouch"] or ())
    if outcomes.subject is not None or not (is_checked or "subject" in result.design):
        return outcomes
    try:
        return grouped(all_features(result, x), outcomes)
    except InputError:
        # With only the model's own columns, a fit that needs the subjects asks for them.
        return outcomes


def _by_name(frame: Any, wanted: list[str], encoder: "Encoder | None") -> Tensor:
    if not wanted or not len(frame):
        return torch.zeros(len(frame), len(wanted), dtype=torch.float64, device="cpu")
    labels = {str(label): label for label in frame.columns}
    # A frame that has indicator columns in place of their source is encoded already.
    if encoder is not None and (
        labels.keys() >= set(encoder.sources(wanted)) or not labels.keys() >= set(wanted)
    ):
        return _by_name(encoder.transform(frame, wanted), wanted, None)
    if missing := [name for name in wanted if name not in labels]:
        raise InputError(
            "missing_columns",
            f"x lacks the columns {listed(missing)}, which the model uses."
            f"{nearest_hint(missing[0], labels.keys() - wanted)} Add or rename them.",
            columns=missing,
        )
    counts = Counter(map(str, frame.columns))
    if repeated := [name for name in wanted if counts[name] > 1]:
        raise repeated_columns(repeated)
    frame = frame[[labels[name] for name in wanted]]
    if hasattr(frame, "iloc"):
        # The model took these columns as numbers, whichever type holds them now.
        frame = frame.astype(dict.fromkeys(frame.select_dtypes("category").columns, object))
    return check_features(frame).source.block(0, len(wanted)).double()


def by_position(x: ArrayLike, width: int, used: list[int]) -> Tensor:
    """Return some columns of a matrix that must have this width, or of one subject's vector."""
    source = (x if isinstance(x, Features) else check_features(x)).source
    index = torch.tensor(used, dtype=torch.int64, device="cpu")
    is_one_row = source.shape == (width, 1) and getattr(x, "ndim", 1) == 1
    if is_one_row:
        return source.block(0, 1).cpu().double().T[:, index]
    _check_width(source.shape[1], width)
    return source.take(index).cpu().double()


def _check_width(found: int, width: int) -> None:
    if found != width:
        raise InputError(
            "wrong_width",
            f"x has {found} columns, but the model was fitted on {width}. Give them all "
            "in the same order, or a DataFrame with the model's column names.",
            columns=found,
            expected=width,
        )
