"""Labelled rows and columns are matched or refused, at every door."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchpic
from torchpic import metrics
from torchpic.data import simulate
from torchpic.sklearn import PICCox

N = 60
DATA = simulate(N, 4, 1, seed=2)
IDS = [f"P{row:03}" for row in range(N)]
X = pd.DataFrame(DATA.x, index=IDS, columns=list("abcd"))
PER_ROW = {
    "event": DATA.event,
    "time": DATA.time,
    "strata": np.arange(N) % 2,
    "weight": 1.0 + np.arange(N) % 3,
    "entry": DATA.time / 3,
}
SERIES = {name: pd.Series(values, index=IDS) for name, values in PER_ROW.items()}
PLAIN = torchpic.fit(X, DATA.event, DATA.time, n_draws=39)
STRATIFIED = torchpic.fit(X, DATA.event, DATA.time, strata=PER_ROW["strata"], n_draws=39)
SCORES = X["a"]
CURVES = pd.DataFrame(0.5, index=IDS, columns=[1.0, 2.0])
EVERY, OUTCOME = tuple(PER_ROW), ("event", "time")


def estimator(**given):
    return PICCox(n_draws=39).fit(X, pd.DataFrame(SERIES)[["event", "time"]], given["weight"])


DOORS = {
    "fit": (lambda **given: torchpic.fit(X, **given), EVERY),
    "fit_batch": (lambda **given: torchpic.fit_batch(X, **given), EVERY),
    "lambda_pdb": (lambda **given: torchpic.lambda_pdb(X, **given), EVERY),
    "zero_threshold": (lambda **given: torchpic.zero_threshold(X, **given), EVERY),
    "stability": (lambda **given: torchpic.selection_stability(X, **given), EVERY),
    "path": (lambda **given: torchpic.coefficient_path(X, **given), EVERY),
    "split_refit": (lambda **given: torchpic.split_refit(X, **given), EVERY),
    "refit": (lambda **given: torchpic.refit(PLAIN, X, **given), EVERY),
    "assess": (lambda **given: metrics.assess(STRATIFIED, X, **given), EVERY),
    "censoring": (lambda **given: torchpic.check_censoring(X, **given), (*OUTCOME, "strata")),
    "survival": (lambda **given: STRATIFIED.predict_survival(X, 1, **given), ("strata",)),
    "median": (lambda **given: STRATIFIED.predict_median(X, **given), ("strata",)),
    "harrell": (lambda **given: metrics.harrell_c(SCORES, **given), EVERY),
    "uno": (lambda **given: metrics.uno_c(SCORES, **given), OUTCOME),
    "auc": (lambda **given: metrics.time_dependent_auc(SCORES, **given, times=[1]), OUTCOME),
    "brier": (lambda **given: metrics.brier_score(CURVES, **given, times=[1, 2]), OUTCOME),
    "kaplan_meier": (metrics.kaplan_meier, (*OUTCOME, "weight", "entry")),
    "estimator": (estimator, ("weight",)),
}


@pytest.mark.parametrize("door", DOORS)
def test_every_per_row_argument_is_checked(door):
    call, names = DOORS[door]
    for name in names:
        for moved in (SERIES[name].iloc[::-1], SERIES[name].set_axis([*IDS[1:], "P999"])):
            with pytest.raises(torchpic.PICError) as caught:
                call(**{one: SERIES[one] for one in names} | {name: moved})
            assert caught.value.code == "labels_differ", name


def fit_with(x_labels, labels):
    time = pd.Series(DATA.time, index=labels)
    return torchpic.fit(X.set_axis(x_labels), DATA.event, time, n_draws=39)


ROW = np.arange(N)
BARCODES = [f"TCGA-ZZ-{1000 + row}" for row in ROW]
SPELLINGS = [
    (ROW + 5, [str(row + 5) for row in ROW]),
    (ROW + 5, (ROW + 5).astype(float)),
    (ROW + 5, [f"{row + 5:04}" for row in ROW]),
    (BARCODES, [code.replace("-", ".").lower() for code in BARCODES]),
    (BARCODES, [f"{code}-01A" for code in BARCODES]),
    (pd.CategoricalIndex(IDS), pd.Index(IDS, dtype="string")),
    (pd.MultiIndex.from_arrays([ROW // 7, IDS]), list(zip(ROW // 7, IDS, strict=True))),
    (pd.date_range("2020", periods=N), pd.date_range("2020", periods=N).astype(object)),
]


@pytest.mark.parametrize(("ours", "theirs"), SPELLINGS)
def test_labels_of_any_type_and_spelling_are_compared(ours, theirs):
    assert fit_with(ours, theirs).lam == PLAIN.lam
    with pytest.raises(ValueError, match="same index labels in a different order"):
        fit_with(ours, theirs[::-1])


@pytest.mark.parametrize("labels", [IDS, 2 * ROW, 2 * ROW[::-1]])
def test_a_default_index_beside_other_labels_is_paired_by_position(labels):
    with pytest.warns(torchpic.PICWarning, match="paired by position, since one has the default"):
        assert fit_with(ROW, labels).selected == PLAIN.selected


def test_labels_with_nothing_in_common_are_refused():
    with pytest.raises(torchpic.PICError, match=r"no index label in common.*pass arrays"):
        fit_with(IDS, BARCODES)


def test_a_default_index_does_not_excuse_two_others_that_disagree():
    with pytest.raises(ValueError, match="event and time have the same index labels"):
        torchpic.fit(X.reset_index(drop=True), SERIES["event"], SERIES["time"].iloc[::-1])


def test_column_labels_are_matched_or_refused():
    with pytest.raises(ValueError, match="feature_names puts 'b', 'a' in other places"):
        torchpic.fit(X, DATA.event, DATA.time, feature_names=list("bacd"))
    with pytest.raises(ValueError, match="The columns of survival are labelled"):
        metrics.brier_score(CURVES, DATA.event, DATA.time, [2, 1])
    with pytest.raises(ValueError, match="lacks the columns 'a'"):
        torchpic.fit(X[["a"]], DATA.event, DATA.time, lam=0).predict(X["b"])
    unnamed = torchpic.fit(DATA.x, DATA.event, DATA.time, lam=0)
    named = X.set_axis(list(unnamed.names), axis=1)
    assert torch.allclose(unnamed.predict(named.iloc[:, ::-1]), unnamed.predict(DATA.x))


def test_the_estimator_matches_labels_that_are_numbers():
    genes = X.set_axis([7157, 672, 2064, 4609], axis=1)
    model = PICCox(n_draws=39).fit(genes, np.rec.fromarrays([DATA.event, DATA.time]))
    np.testing.assert_array_equal(model.predict(genes.iloc[:, ::-1]), model.predict(genes))
    np.testing.assert_array_equal(model.transform(genes.iloc[:, ::-1]), model.transform(genes))
    with pytest.raises(ValueError, match="lacks the columns '4609'"):
        model.predict(genes.rename(columns={4609: 1}))
    y, plain = np.rec.fromarrays([DATA.event, DATA.time]), pd.DataFrame(DATA.x)
    for fitted_on in (plain, plain.rename(columns=str), DATA.x):
        other = PICCox(n_draws=39).fit(fitted_on, y)
        np.testing.assert_allclose(other.predict(plain.iloc[:, ::-1]), model.predict(genes))
    with pytest.raises(ValueError, match="lacks the columns '0'"):
        PICCox(n_draws=39).fit(plain, y).predict(plain.set_axis([3, 2, 1, 9], axis=1))
