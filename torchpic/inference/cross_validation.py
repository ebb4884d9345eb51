"""``cross_validate``: everything that a fit learns, learned again inside each fold."""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Unpack

import numpy as np
import pandas as pd

from torchpic.data.data_types import usual_blocks
from torchpic.data.encoder import Encoder
from torchpic.data.io.frames import as_pandas
from torchpic.data.matrix import Matrix
from torchpic.data.preparation import Preparation
from torchpic.data.recipe import Recipe
from torchpic.data.study_scales import check_stratified
from torchpic.fitting.batch import fit_inputs, warn_of_trouble
from torchpic.fitting.frames import ENCODED_AT_ONCE, check_tissue
from torchpic.fitting.stepping import check_whole
from torchpic.inference.folds import FoldRows, Folds
from torchpic.inference.validation import Fold, Validation, models_of, slopes_of, validate
from torchpic.inputs.batches import BatchInput
from torchpic.inputs.features import (
    ArrayLike,
    Features,
    SomeRows,
    check_features,
    check_own_names,
    column_names,
    doubts_of,
    find_covariates,
    frame_names,
    is_frame,
    materialised,
)
from torchpic.inputs.labels import check_aligned
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.terms import for_encoded
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, Note, PICWarning, listed
from torchpic.options.declaring import takes_options
from torchpic.options.fit import PREDICTOR, FitOptions, check_options
from torchpic.options.terms import asked_for
from torchpic.results.result import PICResult

_CELLS_AT_ONCE = 1 << 22


class ValidationOptions(FitOptions, total=False):
    """A fit's options, with the predictor on."""

    predictor: Annotated[bool | None, replace(PREDICTOR, default=True)]


@takes_options
def cross_validate(
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    folds: Any = 5,
    repeats: int = 1,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    feature_names: Sequence[str] | None = None,
    preparation: Preparation | None = None,
    types: Mapping[str, str] | None = None,
    progress: bool | None = None,
    **options: Unpack[ValidationOptions],
) -> Validation:
    """Measure how well the covariates, the selection and the predictor do on new subjects.

    Preparing, imputing, encoding, standardising, making terms, calibrating, selecting and the
    predictor are all repeated inside each fold. Nothing is tuned on them.

    Args:
        x: As in ``fit``, but it may have gaps and, as a frame, categories.
        event: As in ``fit``.
        time: As in ``fit``.
        folds: How many, stratified on the event. Or your own: a label for each subject, a list of
            ``(train, test)`` positions, or one of scikit-learn's splitters. The ``study`` of a
            stacked cohort leaves out one study at a time.
        repeats: How often to draw the folds.
        strata: As in ``fit``.
        weight: As in ``fit``.
        entry: As in ``fit``.
        subject: As in ``fit``. A subject's rows share a fold, and count as one in the intervals.
        feature_names: As in ``fit``.
        preparation: Transforms and filters, as in ``Encoder.fit``. No filter drops a covariate.
        types: Each column's data type, as in ``Encoder.fit``.
        progress: As in ``fit_batch``.

    >>> from torchpic.data import load_cohort
    >>> pbc = load_cohort("pbc")
    >>> check = cross_validate(pbc.features, pbc.event, pbc.time, unpenalized=["age"])
    >>> {name: round(c_index, 1) for name, c_index in check.c_index.items()}
    {'covariates': 0.6, 'selection': 0.8, 'predictor': 0.8}
    """
    checked = check_options({"predictor": True, **options})
    check_tissue(x := materialised(x), checked)
    table = _plain_or_raw(x, feature_names, is_raw=bool(preparation or types))
    length = table.source.shape[0] if isinstance(table, Features) else len(table)
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    outcomes = Outcomes.check(event, time, beside=x, length=length, **design)
    outcomes, encoder = replace(outcomes, notes=(*outcomes.notes, *doubts_of(x))), None
    if not isinstance(table, Features):
        encoder, notes = Encoder.learn(table, preparation, types)
        if checked["check_data"]:
            notes.finish()
    if checked["check_data"]:
        check_stratified(x, strata)
        whole = table if encoder is None else encoder.transform(table)
        outcomes = check_whole(check_features(whole), outcomes, checked)
        del whole
    check_aligned(x={"x": x, "event": event, "time": time}, folds=folds)
    folds = Folds.of(folds, outcomes, seed=checked["seed"], repeats=repeats)
    found = _cross_validate(table, outcomes, folds, checked, encoder, progress=progress)
    return replace(found, notes=(*outcomes.notes, *found.notes))


def cross_validate_on(
    x: ArrayLike,
    outcomes: Outcomes,
    folds: Folds,
    options: FitOptions,
    encoder: Encoder | None = None,
    finish: Callable[[PICResult, Array], PICResult] | None = None,
) -> Validation:
    """``cross_validate`` for checked outcomes and folds, on data that a fit has looked at.

    Args:
        encoder: The fit's own, if ``x`` is the table that it was learned from.
        finish: A last step of the fit, which takes a fold's result and its training rows.
    """
    table = _plain_or_raw(x, None, is_raw=encoder is not None and encoder.prepares)
    return _cross_validate(table, outcomes, folds, options, encoder, finish)


def _cross_validate(
    table: Any,
    outcomes: Outcomes,
    folds: Folds,
    options: FitOptions,
    encoder: Encoder | None,
    finish: Callable[[PICResult, Array], PICResult] | None = None,
    progress: bool | None = None,
) -> Validation:
    # The doubts about the whole are given once, and not by each fold.
    outcomes = replace(outcomes, notes=())
    prepare, step, scored = _on_shared, len(folds.splits), list[Fold]()
    if not isinstance(table, Features):
        encoder = encoder or Encoder([], {}, [])
        width = len(encoder.names) or table.shape[1]
        prepare, step = partial(_encoded, encoder), max(1, ENCODED_AT_ONCE // (len(table) * width))
        # Folds can keep different columns, which the options on terms name.
        step = 1 if asked_for(options) else step
    for start in range(0, len(folds.splits), step):
        splits = folds.splits[start : start + step]
        inputs, held_out, encoders = zip(
            *(prepare(table, outcomes, split, options) for split in splits), strict=True
        )
        in_fold = {**options, "check_data": False}
        if encoders[0] is not None and asked_for(options):
            in_fold |= _terms_in_fold(options, encoders[0])
        results = fit_inputs(list(inputs), in_fold, progress)
        del inputs
        for split, result, x, fold_encoder in zip(splits, results, held_out, encoders, strict=True):
            result.require_fitted(f"Fold {len(scored)} could not be fitted. ")
            result = result if finish is None else finish(result, split.train)
            fold = Fold.scored(split.test, result, x, split.repeat)
            if fold_encoder is not None:
                fold = fold._replace(result=result.with_recipe(Recipe(fold_encoder)))
            scored.append(fold)
    fits = [fold.result for fold in scored]
    # The folds only predict, which a refit can do where a penalised coefficient has run away.
    mended = [at for at, fit in enumerate(fits) if fit.is_mended]
    warn_of_trouble(fits, excused=mended)
    first_repeat = [fold.result for fold in scored if fold.repeat == 0]
    found = validate(scored, outcomes, _instability(first_repeat))
    if runaway := [*dict.fromkeys(name for at in mended for name in fits[at].runaway)]:
        text = (
            f"In {len(mended)} of {len(fits)} folds, {listed(runaway)} separated the outcomes, as "
            "a marker does whose carriers have no events. Those folds predict with Firth's refit."
        )
        found = replace(found, notes=(*found.notes, Note("firth_folds", text, columns=runaway)))
    if encoder is not None and _are_studies(folds, encoder, outcomes):
        text = "Each fold is one study. Left out, it has no baseline hazard, and so no curves."
        found = replace(found, notes=(Note("studies_as_folds", text), *found.notes))
    return found


def _are_studies(folds: Folds, encoder: Encoder, outcomes: Outcomes) -> bool:
    study_of = encoder.studies.studies_in(outcomes.stratum_names) if encoder.studies else None
    return study_of is not None and all(
        np.array_equal(np.flatnonzero(study_of == study_of[split.test[0]]), split.test)
        for split in folds.splits
    )


def _terms_in_fold(options: FitOptions, encoder: Encoder) -> dict[str, Any]:
    """Return the options on terms for the columns that a fold has kept."""
    blocks: Any = options["blocks"]
    by_type = usual_blocks(None, encoder.types)
    # A fit's blocks list only its own columns, and a fold's filters may keep others.
    if isinstance(blocks, dict) and by_type:
        is_by_type = all(
            isinstance(columns, list) and {*columns} <= {*by_type.get(label, ())}
            for label, columns in blocks.items()
        )
        blocks = by_type if is_by_type and blocks.keys() == by_type.keys() else blocks
    return for_encoded({**options, "blocks": blocks}, encoder.columns, encoder.origins)


def _plain_or_raw(x: ArrayLike, names: Sequence[str] | None, *, is_raw: bool) -> Any:
    """Return features that every fold can share, or else a frame to impute and encode in each."""
    if isinstance(x, Matrix):
        check_own_names(x.names, names)
        return x
    if is_frame(x := materialised(x)):
        x = as_pandas(x)
        if is_raw or Encoder.is_needed(x):
            named = x.copy(deep=False)
            named.columns = pd.Index(frame_names(x, names))
            return named
    features = check_features(x, names)
    length, width = features.source.shape
    step = max(1, _CELLS_AT_ONCE // max(1, length))
    gaps = (features.source.block(at, at + step).isnan().any() for at in range(0, width, step))
    if not is_raw and not any(gaps):
        return features
    values = features.source.block(0, width).double().numpy(force=True)
    return pd.DataFrame(values, columns=list(features.names), copy=False)


def _on_shared(
    features: Features, outcomes: Outcomes, split: FoldRows, options: FitOptions
) -> tuple[BatchInput, ArrayLike, Encoder | None]:
    training = outcomes.within(split.train)
    covariates = find_covariates(options["unpenalized"], features.names)
    held_out = replace(features, source=SomeRows(features.source, split.test))
    varying = _varying(features, covariates, split.train)
    return BatchInput(features, training, len(training), options["lam"], varying), held_out, None


def _encoded(
    whole: Encoder, frame: Any, outcomes: Outcomes, split: FoldRows, options: FitOptions
) -> tuple[BatchInput, ArrayLike, Encoder | None]:
    raw, training = frame.take(split.train), outcomes.take(split.train)
    wanted = column_names(options["unpenalized"], frame.columns.tolist())
    encoder = whole.refit(raw, wanted)
    features, covariates = check_features(encoder.transform(raw)), []
    for name in wanted:
        try:
            covariates += find_covariates(encoder.expand([name]), features.names)
        except InputError:
            # A category that only assessed rows have gets no column here, and that is no error.
            if not (whole if whole.columns else whole.refit(frame)).expand([name]):
                raise
    with warnings.catch_warnings(action="ignore", category=PICWarning):
        held_out = encoder.transform(frame.take(split.test), unseen="mean")
    # A matrix on disk keeps its gaps, for the fold's model to fill.
    held_out = held_out if isinstance(held_out, Matrix) else check_features(held_out)
    varying = _varying(features, sorted({*covariates}), slice(None))
    problem = BatchInput(features, training, len(training), options["lam"], varying)
    return problem, held_out, encoder


def _varying(features: Features, covariates: list[int], rows: Array | slice) -> list[int]:
    """Return the covariates that vary in the training rows, as a rare indicator may not."""
    return [*itertools.compress(covariates, np.ptp(features.columns(covariates)[rows], axis=0))]


def _instability(results: list[PICResult]) -> dict[str, float]:
    """Return the share of each model's coefficients that is noise from its training subjects.

    Two of K folds' training sets share (K − 2) / (K − 1) of their subjects, and that is the cosine
    between two models that are pure noise. Between two without noise it is 1.
    """
    models = [model for result in results for model in models_of(result).values()]
    bent = (term.name for model in models for term in model.bent)
    every = dict.fromkeys(itertools.chain(bent, *(result.names for result in results)))
    places = {name: at for at, name in enumerate(every)}
    shares = {}
    for name in set.intersection(*(set(models_of(result)) for result in results)):
        coefs = np.zeros((len(results), len(places)))
        for row, result in zip(coefs, results, strict=True):
            model = models_of(result)[name]
            row[[places[column] for column in result.names]] = slopes_of(model)
            row[[places[term.name] for term in model.bent]] = [term.size for term in model.bent]
        coefs /= np.linalg.norm(coefs, axis=1, keepdims=True).clip(1e-300)
        cosine = (coefs @ coefs.T)[np.triu_indices(len(results), 1)].mean()
        shares[name] = float(np.clip((1 - cosine) * (len(results) - 1), 0, 1))
    return shares
