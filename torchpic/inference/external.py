"""A fitted model on another cohort: putting that on the training scale, and assessing it there."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchpic.data.encoder import Encoder
from torchpic.data.io.frames import as_pandas
from torchpic.data.io.names import NameIndex
from torchpic.inference.validation import Validation, models_of, validate_on
from torchpic.inputs.features import ArrayLike, check_features, is_frame
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import (
    InputError,
    Note,
    counted,
    in_command,
    listed,
    note_of,
    option,
    option_name,
    warn,
)
from torchpic.metrics.checks import check_follow_up
from torchpic.metrics.follow_up import SEEN, seem_fitted
from torchpic.metrics.scores import NO_PAIRS
from torchpic.options.checks import bad_option
from torchpic.results.new_data import regrouped
from torchpic.results.predictor import Submodel
from torchpic.results.result import PICResult

if TYPE_CHECKING:
    import pandas as pd

# With fewer, a cohort's own means and spreads are mostly noise.
_LEAST_TO_STANDARDIZE = 10
# Log-hazards this close are one subject's, computed twice.
_SAME_RISK = 2e-5


class _Trained(NamedTuple):
    """The columns in training, which behind a backbone are those of its input."""

    names: Sequence[str]
    center: Array
    scale: Array
    unpenalized: list[int]


def validate(
    result: PICResult,
    x: ArrayLike,
    event: ArrayLike,
    time: ArrayLike,
    *,
    strata: ArrayLike = None,
    weight: ArrayLike = None,
    entry: ArrayLike = None,
    subject: ArrayLike = None,
    standardize: bool | Sequence[str] = False,
    fill_absent: bool = False,
) -> Validation:
    """Measure how well a fit's covariates, selection and predictor do on another cohort.

    Args:
        result: The fit. Nothing of it is fitted again.
        x: The cohort's features, as ``result.predict`` takes them. If it lacks columns that only
            the predictor uses, the predictor is left out, with a warning.
        event: Booleans or 0/1, with 1 for the event.
        time: Durations from 0 up, in the unit of the training data.
        strata: Needed if the fit had strata.
        weight: Case weights.
        entry: Entry times.
        subject: An id for each row, where rows are not independent.
        standardize: As in ``adapt``.
        fill_absent: As in ``adapt``.

    >>> from torchpic import fit
    >>> from torchpic.data import load_cohort
    >>> old, new = (load_cohort("pbc").take(range(start, 276, 2)) for start in (0, 1))
    >>> result = fit(old.features, old.event, old.time, predictor=True)
    >>> round(validate(result, new.features, new.event, new.time).c_index["predictor"], 1)
    0.8
    """
    given, notes = x, list[Note]()
    if standardize or fill_absent:
        if result.backbone is not None:
            raise _not_behind_backbone("Call adapt, and validate on the module's embed of that.")
        x, notes = adapted(result, x, standardize, fill_absent)
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    outcomes = check_follow_up(event, time, beside=given, length=len(result.predict(x)), **design)
    found = compare_on(result, x, outcomes, notes)
    for note in doubts(found.notes):
        warn(note)
    return found


def adapt(
    result: PICResult,
    x: ArrayLike,
    *,
    standardize: bool | Sequence[str] = False,
    fill_absent: bool = False,
) -> "pd.DataFrame":
    """Put a cohort from another platform on the scale of a fit's training data.

    Args:
        result: The fit.
        x: The whole new cohort.
        standardize: Shift and scale columns so that, over this cohort, they have their training
            mean and standard deviation. That assumes a like mix of patients. ``True`` takes every
            penalised column with over two values; or give names, or patterns with * and ?.
        fill_absent: Give the training mean to columns that ``x`` lacks, and to gaps, with a
            warning that says how much of each model's weight was missing.

    Returns:
        Every encoded column, for ``result`` and its predictor or, behind a backbone that takes a
        table, for the module's ``embed``. Without a backbone, ``attrs["missing_weight"]`` holds,
        for each model, the share of its absolute coefficients per standard deviation that lies on
        columns which are absent, empty, or constant where they were to be standardised.
    """
    frame, notes = adapted(result, x, standardize, fill_absent)
    for note in doubts(notes):
        warn(note)
    return frame


def is_on_other_scale(error: InputError) -> bool:
    """Whether a refusal is of the cohort as a whole, and not just of its assessment."""
    return error.code in ("other_units", "other_time_unit", "missing_code")


def doubts(notes: Sequence[str]) -> list[Note]:
    """Return the notes on another cohort that call for care."""
    codes = "missing_weight", "predictor_left_out", "assessed_on_fitted"
    return [note for note in map(Note.of, notes) if note.code in codes]


def compare_on(
    result: PICResult, x: ArrayLike, outcomes: Outcomes, notes: Sequence[str] = ()
) -> Validation:
    """``validate`` for checked outcomes. It notes what that warns of."""
    outcomes = regrouped(result, x, outcomes)
    notes, is_seen = [*notes, *outcomes.notes], seem_fitted(result, outcomes)
    try:
        found = validate_on(result, x, outcomes)
    except InputError as error:
        if not result.has_predictor or error.code == "other_time_unit":
            raise
        # If the fault is not the predictor's, this raises it again.
        found = validate_on(result := replace(result, mixture=None), x, outcomes)
        notes.append(predictor_left_out(error))
    if math.isnan(found.c_index["selection"]):
        raise InputError(NO_PAIRS.code, str(NO_PAIRS))
    if result.unpenalized and result.covariates_alone is None:
        text = "The model was saved without its covariates' own fit, so there is no gain over it."
        notes.append(Note("no_covariates_alone", text))
        found = _without_covariates(found)
    if is_seen := is_seen or _repeats_training_risks(result, found, outcomes):
        notes.append(SEEN)
    return replace(found, notes=(*notes, *found.notes), includes_fitted=is_seen)


def _repeats_training_risks(result: PICResult, found: Validation, outcomes: Outcomes) -> bool:
    """Tell fitted subjects, where times tie, by the training log-hazards that a model keeps."""
    baseline = result._fitted_baseline()
    if np.isin(baseline.times.numpy(), outcomes.time[outcomes.event]).mean() < 0.5:
        return False
    for name, model in models_of(result).items():
        kept, risks = model._parts()[1].score_quantiles.numpy(), found.out_of_fold[name].numpy()
        distinct = np.unique(kept.round(4))
        # A few categories give the same risks in any cohort, and a large one is near every value.
        if name != "covariates" and len(distinct) > 0.9 * min(len(kept), result.n):
            same, near = (
                np.mean([np.abs(risks - one - shift).min() < _SAME_RISK for one in kept])
                for shift in (0, 10 * _SAME_RISK)
            )
            if same > near + 0.5:
                return True
    return False


def predictor_left_out(error: InputError) -> Note:
    """Say why a table that serves the selection does not serve the predictor."""
    text = f"The predictor is left out, since it weighs every feature. {note_of(error)}"
    if error.code in ("missing_columns", "unseen_level"):
        switch = option("fill_absent") if in_command() else option("fill_absent", True)
        text += f" Or have the training means stand in, with {switch}."
    return Note("predictor_left_out", text, **{"cause": error.code, **error.fields})


def _without_covariates(found: Validation) -> Validation:
    unknown = dict.fromkeys(found.gain, math.nan)
    changes: dict[str, Any] = {
        name: getattr(found, name) | {"covariates": math.nan}
        for name in ("c_index", "integrated_brier_score", "calibration_slope")
    }
    changes["c_index_interval"] = found.c_index_interval | {"covariates": (math.nan, math.nan)}
    intervals = dict.fromkeys(unknown, (math.nan, math.nan))
    return replace(found, gain=unknown, gain_interval=intervals, **changes)


def _encoder_of(result: PICResult) -> Encoder:
    """Return a fit's encoder. That of arrays leaves each gap for the model to fill."""
    if result.encoding is not None:
        return Encoder.from_state_dict(result.encoding)
    return Encoder(result.names, {}, [math.nan] * len(result.names))


def adapted(
    result: PICResult,
    x: ArrayLike,
    standardize: bool | Sequence[str],
    fill_absent: bool,
    clinical: Sequence[str] = (),
) -> tuple["pd.DataFrame", list[Note]]:
    """``adapt`` with its notes. ``standardize=True`` leaves the ``clinical`` columns alone too."""
    import pandas as pd

    check_adaptable(result)
    if result.backbone is not None:
        return _adapted_input(result.backbone, as_pandas(x), standardize, fill_absent, clinical)
    encoder, names = _encoder_of(result), list(result.names)
    frame = _named_frame(result, x)
    weights = {name: _weights(model) for name, model in models_of(result).items()}
    weight = np.sum(list(weights.values()), axis=0)
    is_needed = weight > 0
    origins = encoder.origins
    sources = [origins[at] for at in encoder._positions(names)]
    present = set(NameIndex([*map(str, frame.columns)]).present(encoder.columns))
    is_read = np.array([source in present for source in sources]) | is_needed & (not fill_absent)
    values = np.full((len(frame), len(names)), np.nan)
    wanted = [names[at] for at in np.flatnonzero(is_read)]
    if wanted:
        unseen = "mean" if fill_absent else "error"
        values[:, is_read] = encoder._encoded(frame, wanted, unseen, imputes=False).to_numpy()
    is_missing, center = np.isnan(values).all(axis=0), result.center.numpy()

    notes = []
    if standardize:
        is_measured = np.array([source not in encoder.levels for source in sources]) & ~is_missing
        trained = _Trained(names, center, result.scale.numpy(), result.unpenalized)
        chosen = _chosen(trained, values, is_measured, standardize, clinical)
        is_missing[chosen] = _standardize(values, chosen, center, result.scale.numpy())
        others = np.setdiff1d(np.flatnonzero(is_needed & ~is_missing), chosen)
        kept = list(dict.fromkeys(sources[at] for at in others))
        notes.append(_standardized(len(chosen), kept))
    fill = encoder.means_of(names)
    fill = np.where(is_missing & (fill_absent | ~is_needed), center, fill)
    fill = np.where(np.isnan(fill) & (fill_absent | ~is_needed), center, fill)
    np.copyto(values, fill, where=np.isnan(values))

    shares = {
        name: float(w[is_missing].sum() / w.sum()) if w.any() else 0.0
        for name, w in weights.items()
    }
    if (is_missing & is_needed).any():
        lost = np.flatnonzero(is_missing & is_needed)
        lost = lost[np.argsort(-weight[lost], kind="stable")]
        columns = list(dict.fromkeys(sources[at] for at in lost))
        if len(lost) == is_needed.sum():
            text = f"The data have values for none of the model's columns, {listed(columns)}."
            raise InputError("missing_columns", f"{text} Add or rename them.", columns=columns)
        each = ", ".join(
            f"{shares[name]:.1%} of the {name}" for name in shares if weights[name].any()
        )
        text = (
            f"The training mean stands in for {counted(len(columns), 'column')} that this cohort "
            f"does not measure ({listed(columns, 5)}). The weight that is missing: {each}."
        )
        notes.append(Note("missing_weight", text, columns=columns, shares=shares))
    found = pd.DataFrame(values, index=frame.index, columns=names, copy=False)
    found.attrs["missing_weight"] = shares
    encoder.mark(found)
    return found, notes


def _standardized(count: int, kept: list[str]) -> Note:
    text = (
        f"Standardised {counted(count, 'column')} on this cohort"
        f"{f', and kept the scale of {listed(kept)}' * bool(kept)}. So each prediction "
        "depends on the other subjects, and survival holds only for a like mix of patients."
    )
    return Note("standardized", text, count=count, kept=kept)


def _adapted_input(
    backbone: dict[str, Any],
    frame: "pd.DataFrame",
    standardize: bool | Sequence[str],
    fill_absent: bool,
    clinical: Sequence[str],
) -> tuple["pd.DataFrame", list[Note]]:
    """``adapted`` for the table that a backbone takes, whose columns have no weights."""
    encoder = Encoder.from_state_dict(backbone["encoding"])
    names, sources = encoder.names, encoder.origins
    present = set(NameIndex([*map(str, frame.columns)]).present(encoder.columns))
    pairs = zip(names, sources, strict=True)
    wanted = [name for name, source in pairs if source in present or not fill_absent]
    unseen = "mean" if fill_absent else "error"
    found = encoder._encoded(frame, wanted, unseen, imputes=False).reindex(columns=names)
    values, notes = found.to_numpy(np.float64, copy=True), []
    is_missing, center = np.isnan(values).all(axis=0), encoder._means
    if standardize:
        if encoder.spreads is None:
            raise _not_behind_backbone(
                "This one was saved without its input's scale. Fit it again."
            )
        bypass = [at for at, name in enumerate(names) if name in backbone["bypass"]]
        trained = _Trained(names, center, encoder.spreads, bypass)
        is_measured = np.array([source not in encoder.levels for source in sources]) & ~is_missing
        chosen = _chosen(trained, values, is_measured, standardize, clinical)
        is_missing[chosen] = _standardize(values, chosen, center, trained.scale)
        others = np.setdiff1d(np.flatnonzero(~is_missing), chosen)
        notes.append(_standardized(len(chosen), [*dict.fromkeys(sources[at] for at in others)]))
    if lost := list(dict.fromkeys(sources[at] for at in np.flatnonzero(is_missing))):
        if is_missing.all():
            text = f"The data have values for none of the model's columns, {listed(lost)}."
            raise InputError("missing_columns", f"{text} Add or rename them.", columns=lost)
        text = (
            f"The training mean stands in for {len(lost):,} of the backbone's "
            f"{counted(len(set(sources)), 'column')}, which this cohort does not measure "
            f"({listed(lost, 5)}). How much they weigh in the network is unknown."
        )
        notes.append(Note("missing_weight", text, columns=lost, shares={}))
    found.iloc[:] = np.where(np.isnan(values), center, values)
    return found, notes


def _weights(model: PICResult | Submodel) -> Array:
    """Return each feature's absolute coefficient, with an equal part of each bent term's size."""
    weights: Array = model.coef_std.abs().numpy()
    for term in model.bent:
        weights[term.features] += abs(term.size) / len(term.features)
    return weights


def check_adaptable(result: PICResult) -> None:
    """Refuse a model whose input is no table."""
    result._fitted_baseline()
    if result.backbone and (not result.backbone["encoding"] or result.backbone.get("parts")):
        raise _not_behind_backbone("This one takes no table from a file. Prepare as in training.")


def _not_behind_backbone(remedy: str) -> InputError:
    flags = f"{option_name('standardize')} and {option_name('fill_absent')}"
    text = f"Behind a backbone, {flags} act on the table that it takes. {remedy}"
    return InputError("options_conflict", text, options=["standardize", "fill_absent"])


def _named_frame(result: PICResult, x: ArrayLike) -> "pd.DataFrame":
    import pandas as pd

    if is_frame(x) and (result.named or set(map(str, x.columns)) <= set(result.names)):
        return as_pandas(x)
    source = check_features(x).source
    if (width := source.shape[1]) != len(result.names):
        raise InputError(
            "wrong_width",
            f"x has {width} columns, but the model was fitted on {len(result.names)}. Give a "
            "DataFrame with the model's column names, or NaN in the columns that are absent.",
            columns=width,
            expected=len(result.names),
        )
    values = source.block(0, width).double().numpy(force=True)
    return pd.DataFrame(values, index=getattr(x, "index", None) if is_frame(x) else None).set_axis(
        list(result.names), axis=1
    )


def _chosen(
    trained: _Trained,
    values: Array,
    is_measured: Array,
    standardize: bool | Sequence[str],
    clinical: Sequence[str],
) -> Array:
    """Return the positions to standardise: never a category, and by default no marker."""
    if len(values) < _LEAST_TO_STANDARDIZE:
        raise InputError(
            "too_few_subjects",
            f"{option_name('standardize')} needs at least {_LEAST_TO_STANDARDIZE} subjects, and "
            f"there are {len(values)}. Give the whole cohort.",
            subjects=len(values),
        )
    if isinstance(standardize, bool | np.bool_):
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        is_between = ((values > low) & (values < high)).any(axis=0)
        center, variance = trained.center, trained.scale**2
        was_indicator = np.isclose(variance, center * (1 - center))
        # A constant is a gene that this platform does not see, unless it is a marker nobody has.
        is_chosen = is_between | ((low == high) & ~was_indicator)
        is_chosen[trained.unpenalized] = False
        is_chosen &= ~np.isin(trained.names, list(clinical))
    else:
        place = {name: at for at, name in enumerate(trained.names)}
        is_chosen = np.zeros(len(place), dtype=bool)
        for word in [standardize] if isinstance(standardize, str) else map(str, standardize):
            found = [word] if word in place else [n for n in place if fnmatchcase(n, word)]
            if not found:
                raise bad_option("standardize", word, ", which fits no numeric column of the fit.")
            is_chosen[[place[name] for name in found]] = True
    return np.flatnonzero(is_chosen & is_measured)


def _standardize(values: Array, chosen: Array, center: Array, scale: Array) -> Array:
    """Map columns in place, with their gaps at the mean; return which of them are constant."""
    part = values[:, chosen]
    is_constant: Array = np.fmin.reduce(part) == np.fmax.reduce(part)
    part = np.nan_to_num(part - np.nanmean(part, axis=0))
    part /= np.where(is_constant, np.inf, part.std(axis=0))
    values[:, chosen] = center[chosen] + scale[chosen] * part
    return is_constant
