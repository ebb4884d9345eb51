"""A fitted model on another cohort: putting that on the training scale, and assessing it there."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from torchpic.data.encoder import Encoder
from torchpic.data.io.frames import as_pandas
from torchpic.data.matrix import Matrix
from torchpic.data.notes import Notes
from torchpic.inference.validation import Validation, models_of, slopes_of, validate_on
from torchpic.inputs.causes import Cause, Endings
from torchpic.inputs.features import ArrayLike, is_frame
from torchpic.inputs.outcomes import NEW_STUDY, Outcomes
from torchpic.inputs.vectors import Array
from torchpic.messages import (
    InputError,
    Note,
    counted,
    in_command,
    listed,
    note_of,
    option_name,
    refusal,
    warn,
)
from torchpic.metrics.checks import check_follow_up
from torchpic.metrics.follow_up import SEEN, rounded, seem_fitted
from torchpic.metrics.scores import NO_PAIRS
from torchpic.options.checks import bad_option
from torchpic.results.competing import CompetingRisks, hazards
from torchpic.results.model import Model, predictor_left_out
from torchpic.results.new_data import by_position, regrouped
from torchpic.results.predictor import Submodel
from torchpic.results.result import PICResult

# Of a table with more numbers, only the columns that the model uses are adapted.
_MOST_ADAPTED = 1 << 26
# With fewer, a cohort's own means and spreads are mostly noise.
_LEAST_TO_STANDARDIZE = 10
# Log-hazards this close are one subject's, computed twice.
_SAME_RISK = 2e-5


class Adapted(NamedTuple):
    """A cohort's features, what was done to them, and what calls for care and is warned of."""

    x: Any
    notes: tuple[Note, ...] = ()
    cautions: tuple[Note, ...] = ()

    def noted_in(self, found: Validation) -> Validation:
        """Return a validation on this cohort, with these notes before its own."""
        notes = (*self.notes, *self.cautions, *found.notes)
        return replace(found, notes=notes, cautions=(*self.cautions, *found.cautions))


def validate(
    result: Model,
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
) -> Validation | Any:
    """Measure how well a fit's covariates, selection and predictor do on another cohort.

    Args:
        result: The fit, which is not fitted again. ``CompetingRisks`` give a dict with a
            ``Validation`` for each cause, and a ``CrossFit`` gives that of its folds' mean.
        x: The cohort's features, as ``result.predict`` takes them. If it lacks columns that only
            the predictor uses, the predictor is left out, with a warning.
        event: Booleans or 0/1, with 1 for the event. For competing causes, each row's cause.
        time: Durations from 0 up, in the unit of the training data.
        strata: Needed if the fit had strata, other than its studies beside ``standardize``.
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
    cohort = Adapted(x)
    if standardize or fill_absent:
        if check_adaptable(result).fits[0].backbone is not None:
            raise _not_behind_backbone("Call adapt, and validate on the module's embed of that.")
        cohort = adapted(result, x, standardize, fill_absent)
        studies, baseline = _Trained(result).encoder.studies, result.fits[0].require_fitted()
        if (
            standardize
            and strata is None
            and studies
            and {*(baseline.strata or ())} <= {*studies.by_name}
        ):
            strata = np.full(len(cohort.x), NEW_STUDY)
    design = {"strata": strata, "weight": weight, "entry": entry, "subject": subject}
    if not isinstance(result, PICResult | CompetingRisks):
        # A CrossFit, whose package lies above this one.
        return cast(Any, result).compare_on(x, event, time, design)
    found: dict[Any, Validation]
    if isinstance(result, CompetingRisks):
        found = _compare_causes(result, cohort.x, event, time, design)
    else:
        length = len(result.predict(cohort.x))
        outcomes = check_follow_up(event, time, beside=x, length=length, **design)
        found = {None: compare_on(result, cohort.x, outcomes)}
    found = {cause: cohort.noted_in(validation) for cause, validation in found.items()}
    for note in dict.fromkeys(note for each in found.values() for note in each.cautions):
        warn(Note.of(note))
    return found.get(None, found)


def _compare_causes(
    model: CompetingRisks, x: ArrayLike, cause: Any, time: ArrayLike, design: dict[str, Any]
) -> dict[Cause, Validation]:
    """Assess each cause with the others censored. One that cannot be assessed is left out."""
    if isinstance(cause, Endings):
        endings, outcomes = cause, check_follow_up(cause.any_event, time, **design)
    else:
        endings, outcomes = model.check_endings(x, cause, time, **design)
    found, failures = {}, []
    for name, result in model.results.items():
        try:
            found[name] = compare_on(result, x, endings.of(name, outcomes))
        except InputError as error:
            if is_on_other_scale(error):
                raise
            failures.append(note_of(error).after(f"Cause {name!r} was not assessed: "))
    if not found:
        raise refusal(failures[0])
    for note in failures:
        warn(note)
    return found


def adapt(
    result: PICResult | CompetingRisks,
    x: ArrayLike,
    *,
    standardize: bool | Sequence[str] = False,
    fill_absent: bool = False,
) -> pd.DataFrame:
    """Put a cohort from another platform on the scale of a fit's training data.

    Args:
        result: The fit, or those of competing causes.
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
    cohort = adapted(result, x, standardize, fill_absent)
    for note in cohort.cautions:
        warn(note)
    return cast(pd.DataFrame, cohort.x)


def is_on_other_scale(error: InputError) -> bool:
    """Whether a refusal is of the cohort as a whole, and not just of its assessment."""
    return error.code in ("other_units", "other_time_unit", "missing_code")


def compare_on(result: PICResult, x: ArrayLike, outcomes: Outcomes) -> Validation:
    """``validate`` for checked outcomes. What that would warn of is left in ``cautions``."""
    outcomes = regrouped(result, x, outcomes)
    notes, cautions, is_seen = [*outcomes.notes], [], seem_fitted(result, outcomes)
    try:
        found = validate_on(result, x, outcomes)
    except InputError as error:
        if not result.has_predictor or error.code == "other_time_unit":
            raise
        # If the selection has the same fault, this raises it again.
        found = validate_on(result := result.without_predictor(), x, outcomes)
        cautions.append(predictor_left_out(error))
    if math.isnan(found.c_index["selection"]):
        raise refusal(NO_PAIRS)
    if result.unpenalized and result.covariates_alone is None:
        text = "The model was saved without its covariates' own fit, so there is no gain over it."
        notes.append(Note("no_covariates_alone", text))
        found = _without_covariates(found)
    if is_seen := is_seen or _repeats_training_risks(result, found, outcomes):
        cautions.append(SEEN)
    every_note = (*notes, *cautions, *found.notes)
    return replace(found, notes=every_note, cautions=tuple(cautions), includes_fitted=is_seen)


def _repeats_training_risks(result: PICResult, found: Validation, outcomes: Outcomes) -> bool:
    """Whether these subjects have the very log-hazards that the model kept from its training.

    That shows fitted subjects even where times are too coarse to tell cohorts apart.
    """
    baseline = result.require_fitted()
    if (
        np.isin(rounded(baseline.times.numpy()), rounded(outcomes.time[outcomes.event])).mean()
        < 0.5
    ):
        return False
    for name, model in models_of(result).items():
        kept, risks = model.parts()[1].score_quantiles.numpy(), found.out_of_fold[name].numpy()
        distinct = np.unique(kept.round(4))
        # A model of a few categories gives the same risks in any cohort, so it shows nothing.
        if name != "covariates" and len(distinct) > 0.9 * min(len(kept), result.n):
            # A large cohort comes near any value, so compare with values that are shifted a little.
            same, near = (
                np.mean([np.abs(risks - old - shift).min() < _SAME_RISK for old in kept])
                for shift in (0, 10 * _SAME_RISK)
            )
            if same > near + 0.5:
                return True
    return False


def _without_covariates(found: Validation) -> Validation:
    unknown = dict.fromkeys(found.gain, math.nan)
    changes: dict[str, Any] = {
        name: getattr(found, name) | {"covariates": math.nan}
        for name in ("c_index", "integrated_brier_score", "calibration_slope")
    }
    changes["c_index_interval"] = found.c_index_interval | {"covariates": (math.nan, math.nan)}
    intervals = dict.fromkeys(unknown, (math.nan, math.nan))
    return replace(found, gain=unknown, gain_interval=intervals, **changes)


def adapted(
    model: Model,
    x: ArrayLike,
    standardize: bool | Sequence[str],
    fill_absent: bool,
    clinical: Sequence[str] = (),
) -> Adapted:
    """``adapt`` with its notes. ``standardize=True`` leaves the ``clinical`` columns alone too."""
    trained, first = _Trained(check_adaptable(model)), model.fits[0]
    is_large = x.shape[0] * len(trained.names) > _MOST_ADAPTED if hasattr(x, "shape") else False
    if first.named and trained.needs and (is_large or isinstance(x, Matrix)):
        trained.keep(np.flatnonzero(np.any(trained.needs, axis=0)))
    encoder, names, center = trained.encoder, trained.names, trained.center
    if isinstance(x, Matrix):
        x = x.matched(encoder.needed(names), encoder.alleles, encoder).to_frame()
    frame = _named_frame(first, x) if first.backbone is None else as_pandas(x)
    if standardize and encoder.studies:
        frame = encoder.genes.matched(frame, encoder.columns, encoder.columns)
        frame = encoder.studies.scaled(frame, None, Notes())
    weights = trained.weights
    weight = np.sum([*weights.values()], axis=0) if weights else np.ones(len(names))
    is_needed = weight > 0
    origin = dict(zip(encoder.names, encoder.origins, strict=True))
    sources, present = [origin[name] for name in names], set(encoder.available(frame))
    is_read = np.array([name in present for name in names]) | is_needed & (not fill_absent)
    values = np.full((len(frame), len(names)), np.nan)
    if wanted := [names[at] for at in np.flatnonzero(is_read)]:
        unseen = "mean" if fill_absent else "error"
        values[:, is_read] = encoder.transform_with_gaps(frame, wanted, unseen).to_numpy()
    is_missing = np.isnan(values).all(axis=0)

    notes: tuple[Note, ...] = ()
    if standardize:
        is_measured = np.array([source not in encoder.levels for source in sources]) & ~is_missing
        chosen = np.flatnonzero(trained.to_standardize(values, standardize, clinical) & is_measured)
        is_missing[chosen] = trained.standardize(values, chosen)
        others = np.setdiff1d(np.flatnonzero(is_needed & ~is_missing), chosen)
        kept = [*dict.fromkeys(sources[at] for at in others)]
        text = (
            f"Standardised {counted(len(chosen), 'column')} on this cohort"
            f"{f', and kept the scale of {listed(kept)}' * bool(kept)}. So each prediction "
            "depends on the other subjects, and survival holds only for a like mix of patients."
        )
        notes = (Note("standardized", text, count=len(chosen), kept=kept),)
    # A gap that gets no value here is left for the model, which fills it or refuses its column.
    means = encoder.means_of(names)
    takes_center = (is_missing | np.isnan(means)) & (fill_absent | ~is_needed)
    np.copyto(values, np.where(takes_center, center, means), where=np.isnan(values))

    found = pd.DataFrame(values, index=frame.index, columns=names, copy=False)
    encoder.mark(found)
    shares = {
        name: float(each[is_missing].sum() / each.sum()) if each.any() else 0.0
        for name, each in weights.items()
    }
    if weights:
        found.attrs["missing_weight"] = shares
    lost = np.flatnonzero(is_missing & is_needed)
    columns = [*dict.fromkeys(sources[at] for at in sorted(lost, key=lambda at: -weight[at]))]
    cautions = (trained.missing_weight(is_missing, columns, shares),) if columns else ()
    return Adapted(found, notes, cautions)


class _Trained:
    """The columns in training, which behind a backbone are those of its input.

    Attributes:
        scale: Their standard deviations; ``None`` for a backbone that was saved without them.
        weights: The absolute coefficients of each model, by its name; none behind a backbone.
        needs: For each fit, the columns that any of its models uses.
    """

    def __init__(self, model: Model) -> None:
        first = model.fits[0]
        self.encoder = first.recipe.encoder if first.recipe else Encoder.unchanged(first.names)
        self.weights: dict[str, Array] = {}
        self.needs: list[Array] = []
        if first.backbone is not None:
            self.names, self.covariates = self.encoder.names, first.backbone["bypass"]
            self.center, self.scale = self.encoder.means_of(self.names), self.encoder.spreads
            return
        self.names = list(first.names)
        self.covariates = [first.names[at] for at in first.unpenalized]
        self.center, self.scale = first.center.numpy(), first.scale.numpy()
        for cause, fit in hazards(model).items():
            whose = "" if cause is None else f" for {cause}"
            of_fit = {name + whose: _weights(part) for name, part in models_of(fit).items()}
            self.weights |= of_fit
            self.needs.append(np.any([*of_fit.values()], axis=0))

    def keep(self, positions: Array) -> None:
        """Forget all but some of the columns."""
        assert self.scale is not None
        self.names = [self.names[at] for at in positions]
        self.center, self.scale = self.center[positions], self.scale[positions]
        self.weights = {name: each[positions] for name, each in self.weights.items()}
        self.needs = [need[positions] for need in self.needs]

    def to_standardize(
        self, values: Array, wanted: bool | Sequence[str], clinical: Sequence[str]
    ) -> Array:
        """Mark the columns that the user named, or else the penalised ones that are not 0/1."""
        if self.scale is None:
            raise _not_behind_backbone(
                "This one was saved without that table's scale. Fit it again."
            )
        if len(values) < _LEAST_TO_STANDARDIZE:
            raise InputError(
                "too_few_subjects",
                f"{option_name('standardize')} needs at least {_LEAST_TO_STANDARDIZE} subjects, "
                f"and there are {len(values)}. Give the whole cohort.",
                subjects=len(values),
            )
        if isinstance(wanted, bool | np.bool_):
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
            is_between: Array = ((values > low) & (values < high)).any(axis=0)
            was_indicator = np.isclose(self.scale**2, self.center * (1 - self.center))
            # A constant column is chosen, to be reported as unmeasured, unless it was a 0/1 marker.
            is_chosen: Array = is_between | ((low == high) & ~was_indicator)
            return is_chosen & ~np.isin(self.names, [*self.covariates, *clinical])
        known, chosen = set(self.names), list[str]()
        for word in [wanted] if isinstance(wanted, str) else map(str, wanted):
            found = [word] if word in known else [n for n in known if fnmatchcase(n, word)]
            if not found:
                raise bad_option("standardize", word, ", which fits no numeric column of the fit.")
            chosen += found
        return np.isin(self.names, chosen)

    def standardize(self, values: Array, chosen: Array) -> Array:
        """Map columns in place, with their gaps at the mean; return which of them are constant."""
        assert self.scale is not None
        part = values[:, chosen]
        is_constant: Array = np.fmin.reduce(part) == np.fmax.reduce(part)
        part = np.nan_to_num(part - np.nanmean(part, axis=0))
        part /= np.where(is_constant, np.inf, part.std(axis=0))
        values[:, chosen] = self.center[chosen] + self.scale[chosen] * part
        return is_constant

    def missing_weight(
        self, is_missing: Array, columns: list[str], shares: dict[str, float]
    ) -> Note:
        """Say what the columns that a cohort lacks count for. Refuse if a fit has no others."""
        if is_missing.all() or any(need.any() and is_missing[need].all() for need in self.needs):
            text = f"The data have values for none of the model's columns, {listed(columns)}."
            raise InputError("missing_columns", f"{text} Add or rename them.", columns=columns)
        if self.weights:
            used = [name for name, each in self.weights.items() if each.any()]
            parts = ", ".join(f"{shares[name]:.1%} of the {name}" for name in used)
            text = (
                f"The training mean stands in for {counted(len(columns), 'column')} that this "
                f"cohort does not measure ({listed(columns, 5)}). The weight that is missing: "
                f"{parts}."
            )
        else:
            text = (
                f"The training mean stands in for {len(columns):,} of the backbone's "
                f"{counted(len(set(self.encoder.origins)), 'column')}, which this cohort does not "
                f"measure ({listed(columns, 5)}). How much they weigh in the network is unknown."
            )
        return Note("missing_weight", text, columns=columns, shares=shares)


def _weights(model: PICResult | Submodel) -> Array:
    """Return each feature's absolute coefficient, with an equal part of each bent term's size."""
    weights: Array = np.abs(slopes_of(model))
    for term in model.bent:
        weights[term.features] += abs(term.size) / len(term.features)
    return weights


def check_adaptable(model: Model) -> Model:
    """Refuse folds, and a model whose input is no table."""
    if not isinstance(model, PICResult | CompetingRisks):
        what = option_name("standardize") if in_command() else "Adapting a cohort"
        text = (
            f"{what} does not work with a cross-fitted model, whose folds each have their own "
            "scale. Put the columns on the training scale yourself."
        )
        raise InputError("options_conflict", text, options=["standardize", "model"])
    first = model.fits[0]
    first.require_fitted("This problem was not fitted, so it cannot predict. ")
    if first.backbone and (first.recipe is None or first.backbone.get("parts")):
        raise _not_behind_backbone("This one takes no table from a file. Prepare as in training.")
    return model


def _not_behind_backbone(remedy: str) -> InputError:
    flags = f"{option_name('standardize')} and {option_name('fill_absent')}"
    text = f"Behind a backbone, {flags} act on the table that it takes. {remedy}"
    return InputError("options_conflict", text, options=["standardize", "fill_absent"])


def _named_frame(result: PICResult, x: ArrayLike) -> pd.DataFrame:
    if is_frame(x) and (result.named or set(map(str, x.columns)) <= set(result.names)):
        return as_pandas(x)
    width = len(result.names)
    values = by_position(x, width, [*range(width)]).numpy(force=True)
    index = getattr(x, "index", None) if is_frame(x) else None
    return pd.DataFrame(values, index=index, columns=list(result.names))
