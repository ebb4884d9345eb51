"""Ordinary inputs give the result of their plain form."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import torchpic
from tests import oracles
from torchpic import metrics
from torchpic.data import simulate
from torchpic.sklearn import PICCox

DATA = simulate(90, 4, 2, seed=1)
X = pd.DataFrame((DATA.x * 10).round(), columns=list("abcd"))
EVENT, DAYS = DATA.event, np.ceil(DATA.time * 20)
PLAIN = torchpic.fit(X, EVENT, DAYS, n_draws=39)
SPANS = pd.Series(pd.to_timedelta(DAYS, unit="D"))
BY = pd.DataFrame({"sex": np.arange(90) % 2, "arm": np.arange(90) // 45})


@pytest.mark.parametrize(
    "time",
    [
        SPANS,
        SPANS.to_numpy().astype("m8[h]"),
        SPANS.tolist(),
        [span.to_pytimedelta() for span in SPANS],
        SPANS.astype("duration[s][pyarrow]"),
        pl.Series(SPANS.to_numpy()),
    ],
)
def test_durations_are_days(time):
    result = torchpic.fit(X, EVENT, time, n_draws=39)
    assert torch.equal(result.baseline.times, PLAIN.baseline.times)
    with pytest.raises(torchpic.PICError, match="fitted on plain numbers"):
        PLAIN.predict_survival(X, time[:3])
    assert torch.equal(result.predict_survival(X, time[:3]), PLAIN.predict_survival(X, DAYS[:3]))
    assert metrics.kaplan_meier(EVENT, time).median == metrics.kaplan_meier(EVENT, DAYS).median
    (batched,) = torchpic.fit_batch(X, EVENT, time, n_draws=39)
    assert torch.equal(batched.baseline.times, PLAIN.baseline.times)


def test_a_missing_duration_or_an_entry_of_another_type_is_named():
    with pytest.raises(ValueError, match="time holds nan in row 4"):
        torchpic.fit(X, EVENT, SPANS.mask(SPANS.index == 4))
    with pytest.raises(ValueError, match="only one holds durations"):
        torchpic.fit(X, EVENT, SPANS, entry=DAYS / 60)


@pytest.mark.parametrize(
    "strata",
    [BY, BY.to_numpy(), [BY["sex"], BY["arm"]], pl.DataFrame(BY.to_dict("list")), dict(BY.items())],
)
def test_several_strata_columns_are_crossed(strata):
    crossed = 2 * BY["arm"] + BY["sex"]
    expected = torchpic.fit(X, EVENT, DAYS, strata=crossed, n_draws=39)
    result = torchpic.fit(X, EVENT, DAYS, strata=strata, n_draws=39)
    oracles.assert_same_fit(result, expected)
    torch.testing.assert_close(
        result.predict_median(X, strata), expected.predict_median(X, crossed)
    )


def test_the_order_of_strata_columns_does_not_matter_and_a_gap_is_named():
    (result,) = torchpic.fit_batch(X, EVENT, DAYS, strata=BY, n_draws=39)
    assert result.baseline.strata[1] == "arm=0, sex=1"
    assert torch.equal(result.predict_median(X, BY[["arm", "sex"]]), result.predict_median(X, BY))
    with pytest.raises(ValueError, match="strata holds None in row 3"):
        torchpic.fit(X, EVENT, DAYS, strata=BY.mask(BY.index.to_series() == 3, axis=0))


CONVERSIONS = {
    **{kind: lambda v, kind=kind: v.astype(kind) for kind in ("Int64", "Float32", "O")},
    "arrow": lambda values: values.astype("int32[pyarrow]"),
    "sparse": lambda values: values.astype(pd.SparseDtype(float, 0)),
    "text": lambda values: values.astype("string") if values.name else values,
    "decimal": lambda values: values.map(Decimal),
}


@pytest.mark.parametrize("kind", CONVERSIONS)
def test_numbers_may_be_held_in_any_pandas_type(kind):
    convert = CONVERSIONS[kind]
    x = X.assign(a=convert(X["a"]), c=convert(X["c"]))
    event, time = convert(pd.Series(EVENT * 1.0)), convert(pd.Series(DAYS))
    result = torchpic.fit(x, event, time, n_draws=39)
    oracles.assert_same_fit(result, PLAIN)
    torch.testing.assert_close(result.predict(x), PLAIN.predict(X))
    model = PICCox(n_draws=39).fit(x, pd.DataFrame({"event": event, "time": time}))
    np.testing.assert_allclose(model.predict(x), PLAIN.predict(X), atol=1e-7)


@pytest.mark.parametrize("ordered", [False, True])
def test_a_category_of_numbers_is_coded_unless_the_model_took_it_as_numbers(ordered):
    x = X.astype({"a": pd.CategoricalDtype(ordered=ordered)})
    levels = [f"a={level:g}" for level in sorted(X["a"].unique())[1:]]
    assert [*torchpic.fit(x, EVENT, DAYS, lam=1).names] == [*levels, *"bcd"]
    model = torchpic.fit(X, EVENT, DAYS, lam=0)
    torch.testing.assert_close(model.predict(x), model.predict(X))


def test_polars_frames_work_wherever_pandas_ones_do():
    x = pl.DataFrame(X.to_dict("list")).with_columns(pl.col("a").cast(pl.Decimal(8, 1)))
    y = pl.DataFrame({"died": EVENT, "days": DAYS})
    result = torchpic.fit(x, y["died"], y["days"], n_draws=39)
    oracles.assert_same_fit(result, PLAIN)
    torch.testing.assert_close(result.predict(x.select(list("dcba"))), PLAIN.predict(X))
    found = metrics.assess(result, x, y["died"], y["days"]).harrell_c
    assert PICCox(n_draws=39).fit(x, y).score(x, y) == pytest.approx(found)
    assert torchpic.refit(result, x, y["died"], y["days"]).names == tuple(PLAIN.selected_names)
    staged = x.with_columns(stage=pl.Series(["I", "II"] * (len(x) // 2)))
    assert torchpic.fit(staged, EVENT, DAYS, lam=1).names[-1] == "stage=II"


def test_code_for_scikit_survival_gets_its_answers():
    y = Surv.from_arrays(EVENT, DAYS)
    ours, theirs = PICCox(lam=0).fit(X, y), CoxPHSurvivalAnalysis(tol=1e-12).fit(X, y)
    np.testing.assert_array_equal(ours.unique_times_, theirs.unique_times_)
    for name in ("predict_survival_function", "predict_cumulative_hazard_function"):
        expected = getattr(theirs, name)(X[:5], return_array=True)
        np.testing.assert_allclose(getattr(ours, name)(X[:5], return_array=True), expected, 1e-5)
        np.testing.assert_allclose(getattr(ours, name)(X[:5], True), expected, 1e-5)
    for name in ("cum_baseline_hazard_", "baseline_survival_"):
        np.testing.assert_allclose(getattr(ours, name)(DAYS), getattr(theirs, name)(DAYS), 1e-5)
    assert not hasattr(PICCox(), "baseline_survival_")


def test_a_list_of_series_is_of_columns_whatever_their_names_and_number():
    twins = [X["c"] > -5, X["c"] > 5]
    result = torchpic.fit(X, EVENT, DAYS, strata=twins, n_draws=39)
    assert len(result.baseline.strata) == 3
    two = result.predict_median(X[:2], [part[:2] for part in twins])
    assert torch.equal(two, result.predict_median(X, twins)[:2])
    with pytest.raises(ValueError, match="square list"):
        result.predict_median(X[:2], [[False, False], [True, False]])
    with pytest.raises(ValueError, match="differ in length"):
        torchpic.fit(X, EVENT, DAYS, strata=[EVENT, EVENT[:50]])


def test_arrow_tables_and_lazy_frames_are_matched_by_name():
    reverse = X.iloc[:, ::-1].to_dict("list")
    model = PICCox(n_draws=39).fit(X, Surv.from_arrays(EVENT, DAYS))
    for x in (pa.table(reverse), pl.LazyFrame(reverse)):
        torch.testing.assert_close(PLAIN.predict(x), PLAIN.predict(X))
        assert set(torchpic.fit(x, EVENT, DAYS).selected_names) == set(PLAIN.selected_names)
        with pytest.raises(ValueError, match="same order"):
            model.predict(x)
