"""``PICCox`` in scikit-learn's and scikit-survival's machinery."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import as_integrated_brier_score_scorer, concordance_index_censored
from sksurv.util import Surv

import torchpic
from torchpic.data import load_cohort
from torchpic.options.fit import DEFAULTS
from torchpic.sklearn import PICCox

PBC = load_cohort("pbc")
X, Y = PBC.features, Surv.from_arrays(PBC.event, PBC.time, "died", "days")
SELECTED = ["age", "edema", "bili", "albumin", "copper", "stage"]


def test_its_parameters_are_the_options_of_fit():
    assert PICCox().get_params() == DEFAULTS


def test_options_reach_the_fit_through_clone_and_pickle():
    options = {"penalty": "mcp", "ties": "efron", "unpenalized": ["sex"], "seed": 2, "alpha": 0.1}
    model = pickle.loads(pickle.dumps(clone(PICCox(**options)).fit(X, Y)))
    result = torchpic.fit(X, PBC.event, PBC.time, **options)
    np.testing.assert_allclose(model.coef_, result.risk_coef)
    np.testing.assert_allclose(model.result_.coef, result.coef)
    np.testing.assert_allclose(model.predict(X), result.predict(X))
    assert model.get_support(indices=True).tolist() == result.used
    assert "sex" in model.get_feature_names_out()


def test_cross_validation_scores_are_harrells_c_of_each_fold():
    values, folds = X.to_numpy(), KFold(3)
    expected = []
    for train, test in folds.split(values):
        log_hz = torchpic.fit(values[train], PBC.event[train], PBC.time[train]).predict(
            values[test]
        )
        expected.append(concordance_index_censored(PBC.event[test], PBC.time[test], log_hz)[0])
    pipeline = make_pipeline(SimpleImputer(), PICCox())
    np.testing.assert_allclose(cross_val_score(pipeline, values, Y, cv=folds), expected)


def test_it_selects_for_another_model():
    pipeline = make_pipeline(PICCox(), CoxPHSurvivalAnalysis()).set_output(transform="pandas")
    assert pipeline.fit(X, Y)[-1].feature_names_in_.tolist() == SELECTED


def test_curves_equal_those_of_scikit_survival():
    x, times = X[SELECTED], [100, 1000, 3000]
    ours, theirs = PICCox(lam=0).fit(x, Y), CoxPHSurvivalAnalysis().fit(x, Y)
    for method in ("predict_survival_function", "predict_cumulative_hazard_function"):
        curves = [[step(times) for step in getattr(one, method)(x[:3])] for one in (ours, theirs)]
        np.testing.assert_allclose(*curves, rtol=1e-4)
    assert ours.predict_survival_function(x[:1])[0](1) == ours.predict_survival(x[:1], [1]) == 1


def test_a_search_with_a_scorer_of_scikit_survival():
    scorer = as_integrated_brier_score_scorer(PICCox(), times=[500, 1000, 2000])
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(scorer, {"estimator__lam": [1.0, 0.05]}, cv=folds, error_score="raise")
    outcomes = Surv.from_arrays(PBC.event & (PBC.time < 3000), PBC.time.clip(max=3000))
    assert search.fit(X, outcomes).best_params_ == {"estimator__lam": 0.05}


@pytest.mark.parametrize("as_records", [False, True])
def test_the_design_travels_in_y(as_records):
    design = {"strata": X["trt"].astype(str), "weight": 1 + X["sex"], "entry": PBC.time // 4}
    y = pd.DataFrame({"event": PBC.event, "time": PBC.time, **design})
    y = y.to_records(index=False) if as_records else y
    model = PICCox(lam=0.04).fit(X, y)
    result = torchpic.fit(X, PBC.event, PBC.time, **design, lam=0.04)
    np.testing.assert_allclose(model.coef_, result.coef)
    index = torchpic.metrics.harrell_c(result.predict(X), PBC.event, PBC.time, **design)
    assert model.score(X, y) == pytest.approx(index)
    with pytest.raises(ValueError, match="strata"):
        model.score(X, Y)


def test_sample_weight_and_sparse_input():
    weight = 1 + np.arange(len(X)) % 2
    model = PICCox(lam=0.04).fit(sparse.csr_array(X.to_numpy()), Y, sample_weight=weight)
    result = torchpic.fit(X, PBC.event, PBC.time, weight=weight, lam=0.04)
    np.testing.assert_allclose(model.coef_, result.coef)


def test_an_empty_model_scores_a_half():
    assert PICCox(lam=1).fit(X, Y).score(X, Y) == 0.5


def test_misuse_is_named():
    with pytest.raises(NotFittedError):
        PICCox().predict(X)
    with pytest.raises(ValueError, match="y has no fields"):
        PICCox().fit(X, PBC.time)
    with pytest.raises(ValueError, match="swapped"):
        PICCox().fit(X, Y[["days", "died"]])
    with pytest.raises(ValueError, match="Column 'age' of x holds inf in row 0"):
        PICCox().fit(X.assign(age=X["age"].shift(fill_value=np.inf)), Y)
    with pytest.raises(ValueError, match="same order"):
        PICCox(lam=1).fit(X, Y).predict(X.iloc[:, ::-1])
    with pytest.raises(ValueError, match="different order"):
        PICCox().fit(X, pd.DataFrame(Y)[::-1])
