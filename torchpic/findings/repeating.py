"""A fit repeated with its own options: along a path, on subsamples, and in folds."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from torchpic.core.design import DenseSource
from torchpic.data.encoder import Encoder
from torchpic.data.io.frames import as_pandas
from torchpic.data.matrix import Matrix
from torchpic.deep.predictor import steadied
from torchpic.findings.record import Sample
from torchpic.fitting.resampling import CoefficientPath, path_of, stability_of
from torchpic.inference.cross_validation import cross_validate_on
from torchpic.inference.folds import Folds
from torchpic.inference.validation import Validation
from torchpic.inputs.features import ArrayLike, Features, is_frame
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, Note, collected_warnings
from torchpic.options.fit import FitOptions, check_options
from torchpic.results.new_data import all_features
from torchpic.results.result import PICResult

_RESAMPLES, _SHARE = 50, 0.8


def along_path(result: PICResult, training: Sample) -> CoefficientPath:
    """Repeat a fit at other penalty levels."""
    features = _in_float64(result, training)
    with collected_warnings():  # The path holds each fit's status.
        options = _options(result, refine=False, fdr=None)
        return path_of(features, training.outcomes, None, options)


def on_subsamples(result: PICResult, training: Sample) -> pd.DataFrame:
    """Repeat a fit on subsamples, and count how often it selects each feature."""
    features = _in_float64(result, training)
    with collected_warnings():  # The table counts the subsamples that could be fitted.
        return stability_of(features, training.outcomes, _RESAMPLES, _SHARE, _options(result))


def in_folds(result: PICResult, training: Sample, folds: Folds, device: Any) -> Validation:
    """Cross-validate a fit. What the folds warn of becomes the answer's notes."""
    covariates = [result.names[at] for at in result.unpenalized]
    options = _options(
        result, unpenalized=covariates, predictor=result.has_predictor, device=device
    )
    with collected_warnings() as notes:
        if raw := _raw_table(result, training.table):
            found = cross_validate_on(raw[0], training.outcomes, folds, options, encoder=raw[1])
        else:
            x = _in_float64(result, training)
            finish = None if result.backbone is None else partial(_steadied, x, training.outcomes)
            found = cross_validate_on(x, training.outcomes, folds, options, finish=finish)
    _refuse_leaks(result, found)
    if result.backbone is not None:
        text = "The backbone is fixed, so its input was prepared and embedded once, for all folds."
        notes.append(Note("embedded_once", text))
    if result.voided_because:
        text = f"These figures are optimistic, since {result.voided_because.rstrip('.')}."
        notes.append(Note("optimistic", text))
    return replace(found, notes=(*notes, *found.notes))


def _in_float64(result: PICResult, training: Sample) -> Features:
    """Return all the features on the CPU, so that their type and device cannot move a figure."""
    features = all_features(result, training.x)
    values = features.source.block(0, len(result.names)).cpu().double()
    return replace(features, source=DenseSource(values))


def _options(result: PICResult, **changes: Any) -> FitOptions:
    # What looks wrong in the data is in the result's notes already.
    usual = {"check_data": False, "device": None, "predictor": False}
    return check_options(result.options | usual | {"unpenalized": result.unpenalized} | changes)


def _raw_table(result: PICResult, table: ArrayLike) -> tuple[Any, Encoder] | None:
    """Return the table with the fit's encoder, if it is one that has yet to be encoded."""
    if not (is_frame(table) or isinstance(table, Matrix)) or (encoder := result.encoder) is None:
        return None
    if isinstance(table, Matrix):
        return table, encoder
    frame = as_pandas(table)
    if not set(encoder.columns) <= set(map(str, frame.columns)) or encoder.is_prepared(frame):
        return None
    if frame.columns.tolist() != encoder.columns:
        frame = frame.rename(columns=str)[encoder.columns]
    frame = frame.copy(deep=False)
    for name in encoder.levels:
        if frame[name].dtype != "category":
            frame[name] = frame[name].astype("category")
    return frame, encoder


def _steadied(x: Features, outcomes: Outcomes, result: PICResult, rows: Array) -> PICResult:
    """Give a fold the predictor that a fit behind a backbone has."""
    units = sum(name == f"unit_{at}" for at, name in enumerate(result.names))
    return steadied(result, x.columns([*range(len(x.names))])[rows], outcomes.take(rows), units)


def _refuse_leaks(result: PICResult, validation: Validation) -> None:
    """Refuse folds that select a column which the fit had found to leak the outcome."""
    selected = {name for fold in validation.results for name in fold.selected_names}
    if {*result.leaks} & {*selected, *(name.partition("=")[0] for name in selected)}:
        why = " ".join(note for note in result.cautions if note.code == "leak")
        raise InputError("leak", f"A fold selects a leak. {why}", columns=[*result.leaks])
