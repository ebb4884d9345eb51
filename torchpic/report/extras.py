"""What a report computes beyond the fit: by itself, only where that takes seconds."""

import warnings
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from torchpic.data.encoder import Encoder
from torchpic.data.io.frames import as_pandas
from torchpic.deep.predictor import steadied
from torchpic.fitting import resampling
from torchpic.inference.cross_validation import cross_validate_on
from torchpic.inference.folds import Folds
from torchpic.inference.stand_ins import stand_ins_on
from torchpic.inference.validation import Validation
from torchpic.inputs.features import ArrayLike, Features, check_features, is_frame
from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import InputError, Note, PICWarning, in_command, note_of, option, refusal
from torchpic.options.fit import DEFAULTS, FitOptions, check_options
from torchpic.results.new_data import model_columns
from torchpic.results.result import Guarantee, PICResult, Status

if TYPE_CHECKING:
    import pandas as pd

# The path and the stability take tens of fits, which stay within seconds up to this much work.
_PATH_WORK, _STABILITY_WORK = 2_000_000, 250_000
_RESAMPLES, _SHARE = 50, 0.8
# In multiplications, of which two cores do this many in about ten seconds.
_FOLDS_WORK = 3e11
_TERMS_OVERHEAD = 500
_STAND_IN_CELLS = 5e8
FOLDS = 5
NOT_CROSS_VALIDATED = "Not cross-validated: "

StandIns = dict[str, dict[str, float]]


class Subjects(NamedTuple):
    """Features as ``result.predict`` takes them, and the checked outcomes of their rows."""

    x: ArrayLike
    outcomes: Outcomes


def quick_path(result: PICResult, training: Subjects) -> resampling.CoefficientPath | None:
    """Return the coefficient path, if it is cheap."""
    if _work(result) > _PATH_WORK or (features := _calibrated(result, training)) is None:
        return None
    options = _options(result) | {"refine": False}
    return resampling.path_of(features, training.outcomes, None, options)


def quick_stability(result: PICResult, training: Subjects) -> "pd.DataFrame | None":
    """Return the selection's stability, if it is cheap."""
    work = _work(result) * max(1, result.options["n_draws"] / DEFAULTS["n_draws"])
    if work > _STABILITY_WORK or (features := _calibrated(result, training)) is None:
        return None
    try:
        return resampling.stability_of(
            features, training.outcomes, _RESAMPLES, _SHARE, _options(result)
        )
    except InputError:
        # A cohort can be just large enough to fit, and none of its subsamples.
        return None


def quick_stand_ins(result: PICResult, training: Subjects) -> StandIns | Note:
    """Return the stand-ins, or why there are none."""
    opening = "Stand-ins were not sought: "
    if result.selected and result.status != Status.CONVERGED:
        return Note("no_stand_ins", f"{opening}the fit did not converge.")
    if result.n * len(result.names) * len(result.selected) > _STAND_IN_CELLS:
        text = "that would take more than seconds. torchpic.stand_ins finds them."
        return Note("no_stand_ins", opening + text)
    try:
        return stand_ins_on(result, training.x, training.outcomes) if result.selected else {}
    except InputError as error:
        return note_of(error).after(opening)


def has_fixed_backbone(result: PICResult) -> bool:
    """Whether the features came from a backbone that learned nothing from these outcomes."""
    notes = map(Note.of, result.notes)
    return any(note.code == "behind_backbone" and not note.fields["trained_on"] for note in notes)


def quick_validation(
    result: PICResult, training: Subjects, device: Any = None
) -> Validation | Note:
    """Return the default cross-validation, or why there is none."""
    n, p = result.n, _width(result)
    draws = max(result.options["n_draws"], DEFAULTS["n_draws"])
    work = FOLDS * n * (p + 1000) * (draws + result.has_predictor * min(n, p))
    if result.backbone is not None and not has_fixed_backbone(result):
        way = "--cross_fit" if in_command() else "torchpic.lightning.cross_fit"
        why = f"each fold needs a backbone of its own, which {way} trains."
    elif result.voided_because:
        why = f"it would be optimistic, since {result.voided_because.rstrip('.')}."
    elif result.status != Status.CONVERGED:
        why = "the fit did not converge."
    elif result.events < 2 * FOLDS:
        why = f"{result.events} events are too few for {FOLDS} folds."
    elif work > _FOLDS_WORK:
        remedy = option("cv.folds", FOLDS) if in_command() else "torchpic.cross_validate"
        why = f"that would take more than seconds. {remedy} does it."
    else:
        labels = Folds.of(FOLDS, training.outcomes, seed=result.options["seed"])
        return validation_on(result, training, labels, device)
    return Note("not_cross_validated", NOT_CROSS_VALIDATED + why)


def validation_on(
    result: PICResult, training: Subjects, labels: Folds, device: Any = None
) -> Validation | Note:
    """Repeat a fit in these folds, or say why that failed. Its warnings become its notes."""
    covariates = [result.names[at] for at in result.unpenalized]
    own = {"unpenalized": covariates, "predictor": result.has_predictor, "device": device}
    try:
        with warnings.catch_warnings(record=True, action="always", category=PICWarning) as caught:
            x, encoder = _raw_table(result, training.x)
            options = check_options(_options(result) | own)
            finish = None if result.backbone is None else partial(_steadied, x, training.outcomes)
            found = cross_validate_on(x, training.outcomes, labels, options, encoder, finish)
        _refuse_leaks_in_folds(result, found)
    except InputError as error:
        return Note("not_cross_validated", f"{NOT_CROSS_VALIDATED}{error}", cause=error.code)
    notes = [Note.of(one.message.args[0]) for one in caught if isinstance(one.message, PICWarning)]
    if result.backbone is not None:
        text = "The backbone is fixed, so its input was prepared and embedded once, for all folds."
        notes.append(Note("embedded_once", text))
    if result.voided_because:
        text = f"These figures are optimistic, since {result.voided_because.rstrip('.')}."
        notes.append(Note("optimistic", text))
    return replace(found, notes=(*notes, *found.notes))


def _refuse_leaks_in_folds(result: PICResult, validation: Validation) -> None:
    """Refuse folds that select a leak which the fit itself did not."""
    for note in map(Note.of, result.notes):
        leaks = {*note.fields["columns"]} if note.code == "leak" else set()
        selected = (name for fold in validation.results for name in fold.selected_names)
        if any(leaks & {name, name.partition("=")[0]} for name in selected):
            raise refusal(note.after("A fold selects a leak. "))


def _steadied(x: Features, outcomes: Outcomes, result: PICResult, rows: Array) -> PICResult:
    """Give a fold the predictor that a fit behind a backbone has."""
    units = sum(name == f"unit_{at}" for at, name in enumerate(result.names))
    return steadied(result, x.columns([*range(len(x.names))])[rows], outcomes.take(rows), units)


def _raw_table(result: PICResult, x: ArrayLike) -> tuple[ArrayLike, Encoder | None]:
    """Return the table before encoding, with its encoder, if that is what ``x`` is."""
    if result.encoding is not None and is_frame(x):
        encoder, frame = Encoder.from_state_dict(result.encoding), as_pandas(x)
        if set(encoder.columns) <= set(map(str, frame.columns)) and not encoder._is_prepared(frame):
            if frame.columns.tolist() != encoder.columns:
                frame = frame.rename(columns=str)[encoder.columns]
            frame = frame.copy(deep=False)
            for name in encoder.levels:
                if frame[name].dtype != "category":
                    frame[name] = frame[name].astype("category")
            return frame, encoder
    return _all_features(result, x), None


def _work(result: PICResult) -> int:
    """Guess one fit's cost from its sizes. A clock would make the page differ between runs."""
    fitted = sum(len(term.coef) for term in result.terms)
    has_intervals = not {"strata", "entry"}.isdisjoint(result.design)
    return result.n * (_width(result) + 60 + fitted**2) * (6 if has_intervals else 1)


def _width(result: PICResult) -> int:
    """Count the columns that a fit weighs. Terms cost more, as their fits run one at a time."""
    if result.candidates is None:
        return len(result.names)
    return 2 * int(result.candidates.widths.sum()) + _TERMS_OVERHEAD


def _calibrated(result: PICResult, training: Subjects) -> Features | None:
    """Return the fit's own features, if it is sound and calibrated and they are all here."""
    if result.status != Status.CONVERGED or result.guarantee == Guarantee.NONE:
        return None
    try:
        return _all_features(result, training.x)
    except ValueError:
        # The rest of the page needs only the columns that the model uses.
        return None


def _all_features(result: PICResult, x: ArrayLike) -> Features:
    return check_features(model_columns(x, result, range(len(result.names))), result.names)


def _options(result: PICResult) -> FitOptions:
    # What looks wrong in the data is in the result's notes already.
    own = {"device": None, "unpenalized": result.unpenalized, "check_data": False}
    return check_options(result.options | own | {"predictor": False})
