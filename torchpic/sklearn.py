"""PIC-Cox as a scikit-learn estimator and feature selector."""

from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from torchpic.fitting.single import fit
from torchpic.inputs.features import ArrayLike
from torchpic.inputs.labels import check_aligned
from torchpic.inputs.outcomes import DESIGN
from torchpic.inputs.vectors import Array
from torchpic.messages import import_extra, listed
from torchpic.metrics.scores import harrell_c
from torchpic.options.declaring import refuse_unknown, takes_options
from torchpic.options.fit import DEFAULTS, FitOptions

if not TYPE_CHECKING:
    import_extra("sklearn", "sklearn", "torchpic.sklearn")

from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from torchpic.messages import InputError

__all__ = ["PICCox"]

# Values are checked by the fit, whose messages name the column and the row.
_ACCEPTED = {"accept_sparse": True, "ensure_all_finite": False}


class PICCox(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """A sparse Cox model that sets its own penalty level. Its options are those of ``fit``.

    ``y`` is scikit-survival's structured array: the event and then the time, under any names.
    Further fields named ``strata``, ``weight`` and ``entry`` give the design, and so follow the
    subjects through every split. As a selector it keeps the selected and unpenalised columns.

    Attributes:
        result_: The ``PICResult``.
        coef_: The log hazard ratios per unit, ``(p,)``.
        lam_: The penalty level.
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of an earlier release lacks the options that came later.
        super().__setstate__({**DEFAULTS, **state})

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Select features and estimate their effects. ``sample_weight`` gives case weights."""
        outcomes = _outcomes(X, y, sample_weight)
        values = validate_data(self, X, **_ACCEPTED)
        names = getattr(self, "feature_names_in_", None)
        self.result_ = fit(values, **outcomes, feature_names=names, **self.get_params())
        self.coef_ = self.result_.coef.numpy()
        self.lam_, self.n_iter_ = self.result_.lam, self.result_.steps
        return self

    def predict(self, X: ArrayLike) -> Array:
        """Return log-hazards ``(n,)``: the higher, the sooner the event."""
        values = self._checked(X)
        return self.result_.predict(values).numpy()

    def predict_survival(self, X: ArrayLike, times: ArrayLike, strata: ArrayLike = None) -> Array:
        """Return the chances of surviving past the times, ``(n, len(times))``."""
        values = self._checked(X)
        return self.result_.predict_survival(values, times, strata).numpy()

    def predict_survival_function(self, X: ArrayLike, strata: ArrayLike = None) -> Array:
        """Return one of scikit-survival's step functions a subject, as its own models do."""
        return self._step_functions(X, strata, survival=True)

    def predict_cumulative_hazard_function(self, X: ArrayLike, strata: ArrayLike = None) -> Array:
        """Return the same for the cumulative hazard."""
        return self._step_functions(X, strata, survival=False)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None) -> float:
        """Return Harrell's C, within the strata of ``y`` and with its weights and entry times."""
        log_hz, outcomes = self.predict(X), _outcomes(X, y, sample_weight)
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
        return np.isin(np.arange(len(self.coef_)), self.result_.used)

    def _checked(self, X: ArrayLike) -> ArrayLike:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_ACCEPTED)

    def _step_functions(self, X: ArrayLike, strata: ArrayLike, survival: bool) -> Array:
        step = import_extra("sksurv.functions", "studies", "A step function").StepFunction
        values = self._checked(X)
        baseline = self.result_.baseline
        assert baseline is not None
        # A step at 0 makes each curve right before the first event too.
        times = np.union1d(0.0, baseline.times.numpy())
        hazards = self.result_.predict_cumulative_hazard(values, times, strata).numpy()
        curves = np.exp(-hazards) if survival else hazards
        return np.array([step(times, curve, domain=(0, np.inf)) for curve in curves])


def _outcomes(X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike) -> dict[str, Any]:
    """Return ``y``'s fields under the names of ``fit``'s arguments."""
    check_aligned(X=X, y=y, sample_weight=sample_weight)
    records = y.to_records(index=False) if hasattr(y, "to_records") else np.asarray(y)
    fields = records.dtype.names or ()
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
