"""PIC-Cox as a scikit-learn estimator and feature selector."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from torchpic.data.io.frames import as_pandas
from torchpic.fitting.frames import check_table, encoded
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import Fitting
from torchpic.inputs.features import (
    ArrayLike,
    check_features,
    default_names,
    is_frame,
    materialised,
)
from torchpic.inputs.labels import check_aligned
from torchpic.inputs.outcomes import DESIGN, Outcomes
from torchpic.inputs.vectors import Array, label_text
from torchpic.messages import InputError, import_extra, listed
from torchpic.metrics.scores import harrell_c
from torchpic.options.declaring import refuse_unknown, takes_options
from torchpic.options.fit import DEFAULTS, FitOptions, check_options
from torchpic.results.new_data import model_columns
from torchpic.results.predictor import Predictor
from torchpic.results.result import PICResult

if not TYPE_CHECKING:
    import_extra("sklearn", "sklearn", "torchpic.sklearn")

from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["PICCox"]

# Values are checked by the fit, whose messages name the column and the row.
_ACCEPTED = {"accept_sparse": True, "ensure_all_finite": False}


class PICCox(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """A sparse Cox model that sets its own penalty level. Its options are those of ``fit``.

    ``y`` is scikit-survival's structured array: the event and then the time, under any names.
    Further fields named ``strata``, ``weight``, ``entry`` and ``subject`` give the design, and so
    follow the rows through every split; only a splitter such as ``GroupKFold`` keeps a subject's
    rows together. As a selector it keeps the selected and unpenalised columns.
    The predictions, the score and ``coef_`` are all of one model: the refit of the selection, the
    penalised fit at a given ``lam``, or with ``predictor=True`` the predictor.

    Attributes:
        result_: The ``PICResult``.
        coef_: The log hazard ratios per unit that ``predict`` uses, beside what ``result_.bent``
            adds. There is one for each of ``result_.names``, in which a frame's categories are
            one-hot coded. The penalised estimate is ``result_.coef``.
        confirmed_: A mask of the confirmed features, in the same order.
        lam_: The penalty level.
        unique_times_: The distinct training times.
        n_iter_: How many steps the solver took.

    >>> from sksurv.util import Surv
    >>> from torchpic.data import load_cohort
    >>> pbc = load_cohort("pbc")
    >>> model = PICCox().fit(pbc.features, Surv.from_arrays(pbc.event, pbc.time))
    >>> model.get_feature_names_out().tolist()
    ['age', 'edema', 'bili', 'albumin', 'copper', 'stage']
    """

    @takes_options
    def __init__(self, **options: Unpack[FitOptions]) -> None:
        """Store the options as they are; ``fit`` checks them."""
        refuse_unknown(FitOptions, options)
        for name, value in {**DEFAULTS, **options}.items():
            setattr(self, name, value)

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Select features and estimate their effects. ``sample_weight`` gives case weights."""
        X = materialised(X)
        doubts = check_aligned(X=X, y=y, sample_weight=sample_weight)
        given, options = _outcomes(y, sample_weight), check_options(self.get_params())
        self._labels = list(X.columns) if is_frame(X) else None
        if is_frame(X):
            validate_data(self, X, skip_check_array=True)
            features, options = encoded(check_table(X), options)
            if features.encoding is None and not hasattr(self, "feature_names_in_"):
                # To scikit-learn, labels that are not text are no names.
                features = replace(features, names=default_names(X.shape[1]), named=False)
        else:
            features = check_features(validate_data(self, X, **_ACCEPTED))
        outcomes = Outcomes.check(**given, length=features.source.shape[0])
        outcomes = replace(outcomes, notes=doubts)
        self.result_ = Fitting(Problem.pose(features, outcomes, options), options).run().result()
        self.coef_ = self._model.risk_coef.numpy()
        self.confirmed_ = np.isin(np.arange(len(self.coef_)), self.result_.confirmed)
        self.lam_, self.n_iter_ = self.result_.lam, self.result_.steps
        self.unique_times_ = np.unique(outcomes.time).astype(np.float64)
        return self

    @property
    def _model(self) -> PICResult | Predictor:
        return self.result_.predictor if self.result_.has_predictor else self.result_

    @property
    def cum_baseline_hazard_(self) -> Any:
        """The cumulative hazard of a subject whose features are all 0, as a step function."""
        return self._at_zero(survival=False)

    @property
    def baseline_survival_(self) -> Any:
        """The same subject's survival."""
        return self._at_zero(survival=True)

    def vouch_for(self, columns: str | Sequence[str]) -> Self:
        """As ``PICResult.vouch_for``."""
        check_is_fitted(self)
        vouched = copy.copy(self)
        vouched.result_ = self.result_.vouch_for(columns)
        return vouched

    def predict(self, X: ArrayLike) -> Array:
        """Return log-hazards ``(n,)``: the higher, the sooner the event."""
        values = self._checked(X)
        return self._model.predict(values).numpy()

    def predict_survival(self, X: ArrayLike, times: ArrayLike, strata: ArrayLike = None) -> Array:
        """Return the chances of surviving past the times, ``(n, len(times))``."""
        values = self._checked(X, strata)
        return self._model.predict_survival(values, times, strata).numpy()

    def predict_survival_function(
        self, X: ArrayLike, strata: ArrayLike = None, return_array: bool = False
    ) -> Array:
        """Return one of scikit-survival's step functions a subject, as its own models do.

        With ``return_array``, return their values at ``unique_times_`` instead.
        """
        return self._curves(X, strata, return_array, survival=True)

    def predict_cumulative_hazard_function(
        self, X: ArrayLike, strata: ArrayLike = None, return_array: bool = False
    ) -> Array:
        """Return the same for the cumulative hazard."""
        return self._curves(X, strata, return_array, survival=False)

    def transform(self, X: ArrayLike) -> ArrayLike:
        """Keep the selected and the unpenalised columns, encoded and imputed as in the fit."""
        check_is_fitted(self)
        if self.result_.encoder is None and not _has_gaps(X):
            return super().transform(self._in_order(X))
        return model_columns(self._checked(X), self.result_, self.result_.used).numpy()

    def get_feature_names_out(self, input_features: ArrayLike = None) -> Array:
        """Name the columns that ``transform`` gives. A category has one for each level."""
        names: Array = super().get_feature_names_out(input_features)
        if self.result_.encoder is None:
            return names
        return np.array(self.result_.names, dtype=object)[self.result_.used]

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None) -> float:
        """Return Harrell's C, within the strata of ``y`` and with its weights and entry times."""
        check_aligned(X=X, y=y, sample_weight=sample_weight)
        values, outcomes = self._checked(X), _outcomes(y, sample_weight)
        if self.result_.encoder is not None and is_frame(values):
            # A rare level may lie in a test fold alone.
            values = self.result_.encoder.transform(values, unseen="mean")
        log_hz = self._model.predict(values).numpy()
        # Log-hazards do not compare across strata. Weights and entry belong to the new subjects.
        if "strata" in self.result_.design and "strata" not in outcomes:
            raise InputError(
                "design_missing",
                "The model was fitted with strata. Give y a field 'strata' here too.",
                missing=["strata"],
            )
        return harrell_c(log_hz, **outcomes)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        if (encoder := self.result_.encoder) is None:
            return np.isin(np.arange(len(self.coef_)), self.result_.used)
        used = encoder.sources(self.result_.names[at] for at in self.result_.used)
        # The encoder may have left out columns of ids or dates.
        return np.isin([*map(str, self._labels or ())], used)

    def _in_order(self, X: ArrayLike) -> ArrayLike:
        """Put a frame's columns in training order by their labels, if those are not all text.

        Scikit-learn ignores such labels, and would take the columns by position.
        """
        X, names = materialised(X), getattr(self, "feature_names_in_", None)
        if not is_frame(X) or (names is not None and all(isinstance(c, str) for c in X.columns)):
            return X
        # After a fit on an array, labels that count from 0 are taken as positions.
        labels = self._labels if names is None else names
        given = {label_text(label): label for label in X.columns}
        wanted = [*map(label_text, range(len(given)) if labels is None else labels)]
        if sorted(given) == sorted(wanted):
            ordered = X[[given[label] for label in wanted]]
            return ordered if names is None else ordered.set_axis(names, axis=1)
        by_default = [*map(str, range(len(given)))]
        is_default = [*given] == by_default or (wanted == by_default and not given.keys() & wanted)
        if labels is not None and len(given) == len(wanted) and not is_default:
            missing = [label for label in wanted if label not in given]
            text = f"X lacks the columns {listed(missing)}, which the fit had. Add or rename them."
            raise InputError("missing_columns", text, columns=missing)
        return X

    def _checked(self, X: ArrayLike, strata: ArrayLike = None) -> ArrayLike:
        check_is_fitted(self)
        check_aligned(X=X, strata=strata)
        X = self._in_order(X)
        if is_frame(X) and (self.result_.encoder is not None or _has_gaps(X)):
            validate_data(self, X, reset=False, skip_check_array=True)
            return X if self.result_.named else as_pandas(X).set_axis(self.result_.names, axis=1)
        return validate_data(self, _as_numbers(X), reset=False, **_ACCEPTED)

    def _curves(self, X: ArrayLike, strata: ArrayLike, as_array: bool, survival: bool) -> Array:
        values = self._checked(X, strata)
        baseline = self._model.parts()[1].baseline
        if isinstance(strata, bool) and baseline.strata is None:
            # In scikit-survival the second argument is return_array.
            strata, as_array = None, strata
        # Steps at both ends make each curve right before the first event and after the last.
        steps = np.union1d([0.0, self.unique_times_[-1]], baseline.times.numpy())
        times = self.unique_times_ if as_array else steps
        # Scorers refuse NaN, so a stratum's curve stays flat after its follow-up ends.
        hazards = baseline.cumulative_hazard(self._model.predict(values), times, strata).numpy()
        curves = np.exp(-hazards) if survival else hazards
        return curves if as_array else np.array([_step_function(times, row) for row in curves])

    def _at_zero(self, survival: bool) -> Any:
        if not hasattr(self, "result_") or "strata" in self.result_.design:
            raise AttributeError("Only a fitted model without strata has one baseline.")
        origin = -(self.result_.center @ self._model.risk_coef).reshape(1)
        for term in self._model.bent:
            origin += term.log_hazard(term.center.unsqueeze(0) * 0)
        baseline = self._model.parts()[1].baseline
        hazard = baseline.cumulative_hazard(origin, self.unique_times_, None)[0].numpy()
        return _step_function(self.unique_times_, np.exp(-hazard) if survival else hazard)


def _step_function(times: Array, values: Array) -> Any:
    step = import_extra("sksurv.functions", "studies", "A step function").StepFunction
    return step(times, values, domain=(0, times[-1]))


def _has_gaps(X: ArrayLike) -> bool:
    return is_frame(X := materialised(X)) and bool(as_pandas(X).isna().to_numpy().any())


def _as_numbers(X: ArrayLike) -> ArrayLike:
    """Spare scikit-learn the frames whose types it cannot convert, such as objects with gaps."""
    is_pandas = hasattr(X, "iloc") and is_frame(X)
    if not is_pandas or all(isinstance(k, np.dtype) and k.kind in "biuf" for k in set(X.dtypes)):
        return X
    values = check_features(X).source.block(0, X.shape[1]).numpy()
    return type(X)(values, index=X.index, columns=X.columns)


def _outcomes(y: ArrayLike, sample_weight: ArrayLike) -> dict[str, Any]:
    """Return ``y``'s fields under the names of ``fit``'s arguments."""
    records = y if is_frame(y) else np.asarray(y)
    fields = tuple(y.columns) if is_frame(y) else records.dtype.names or ()
    outcome = [name for name in fields if name not in DESIGN]
    if len(outcome) != 2:
        found = f"has the fields {list(fields)}" if fields else "has no fields"
        raise InputError(
            "bad_outcome_fields",
            f"y {found}. Give a structured array or a DataFrame of the event and then the time, "
            f"as sksurv.util.Surv.from_arrays makes, with any of {listed([*DESIGN])}.",
            fields=list(fields),
        )
    given = {name: records[name] for name in fields if name in DESIGN}
    if sample_weight is not None:
        if "weight" in given:
            raise InputError(
                "options_conflict",
                "y has a field 'weight', and sample_weight is given too. Keep one.",
                options=["y", "sample_weight"],
            )
        given["weight"] = sample_weight
    given |= {"event": records[outcome[0]], "time": records[outcome[1]]}
    # A field of a structured array has strides that torch cannot share.
    return {name: np.array(values) for name, values in given.items()}
