"""Refits, stand-ins and validation of a fit on terms."""

import itertools
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchpic
from tests.oracles import REFERENCE
from tests.report.pages import page_of
from torchpic.data import Encoder
from torchpic.inference.hazard_ratios import log_contrast

R = json.loads((REFERENCE / "terms.json").read_text())
TERMS = {"groups": True, "smooth": True, "interactions": True, "n_draws": 399}


@pytest.fixture(scope="module")
def fitted(table):
    frame, event, time = table
    x = Encoder.fit(frame).transform(frame)
    result = torchpic.fit(x, event, time, **TERMS)
    assert result.selected_terms == ["stage", "age (curve)", "bili × dose"]
    return result, x, event, time


def test_the_refit_matches_r(pbc_data):
    features, event, time = pbc_data
    stage = features["stage"].clip(lower=2).astype(int).astype("category")
    frame = features[["age", "albumin", "bili"]].assign(stage=stage)
    x = Encoder.fit(frame).transform(frame)
    terms = {"groups": True, "smooth": ["bili"], "interactions": ["age", "albumin"]}
    refit = torchpic.refit(torchpic.fit(x, event, time, lam=0, **terms), x, event, time)
    rows = refit.to_frame().set_index("feature")
    rows = rows.loc[["age", "albumin", "stage=3", "stage=4", "age × albumin"]]
    np.testing.assert_allclose(rows[["coef", "se"]].T, [R["coef"], R["se"]], rtol=1e-6)
    tests = refit.term_table().set_index("term").loc[["stage", "bili (curve)", "age × albumin"]]
    assert tests["df"].tolist() == [2, 3, 1]
    np.testing.assert_allclose(tests["chi_square"], [*R["chi_square"].values()], rtol=1e-6)
    assert tests["ph_p_value"]["stage"] == pytest.approx(R["stage_ph"], rel=1e-6)
    survival = refit.model.predict_survival(x[:5], 2000)[:, 0]
    np.testing.assert_allclose(survival, R["survival_at_2000"], atol=1e-7)
    values = torch.tensor(x.iloc[[0] * 4].assign(bili=[1.4, *R["bili"]]).to_numpy())
    middle, _, upper = log_contrast(refit, values[1:], values[:1])
    expected = [R["contrast"], R["contrast_se"]]
    np.testing.assert_allclose([middle, (upper - middle) / 1.959964], expected, rtol=1e-6)


def test_a_trial_s_arms_are_named_and_tested_as_one(fitted):
    _, *data = fitted
    options = TERMS | {"interactions": [("stage", "*"), ("bili", "dose")]}
    result = torchpic.fit(*data, unpenalized=["stage"], **options)
    assert [result.names[at] for at in result.unpenalized] == ["stage=II", "stage=III", "stage=IV"]
    assert result.term_table(all_terms=True).set_index("term")["df"]["stage × age"] == 3
    forced, selected = (torchpic.refit(one, *data).term_table() for one in (result, fitted[0]))
    assert forced["role"][forced["term"] == "stage"].tolist() == ["unpenalized"]
    pd.testing.assert_frame_equal(forced.drop(columns="role"), selected.drop(columns="role"))


def test_a_refit_adds_what_a_bent_term_builds_on(fitted, tmp_path):
    result, x, event, time = fitted
    refit = torchpic.refit(*fitted)
    tests = refit.term_table().set_index("term")
    assert tests.index[tests["role"] == "parent"].tolist() == ["age", "bili", "dose"]
    assert refit.to_frame()["hr_per_sd"].isna().sum() == 3
    refit.model.save(tmp_path / "model.pt")
    model = torchpic.load(tmp_path / "model.pt")
    assert model.selected_terms == result.selected_terms
    assert "bili × dose" in model.summary()
    # At the maximum, the model's own log-hazard has a slope of 1.
    again = torchpic.fit(model.predict(x)[:, None], event, time, lam=0)
    assert float(again.coef) == pytest.approx(1)
    with pytest.raises(ValueError, match="subjects that made the selection"):
        torchpic.refit(*fitted, held_out=True)


def test_a_terms_test_does_not_depend_on_its_coding(fitted, table):
    _, x, event, time = fitted
    full = pd.get_dummies(table[0], prefix_sep="=", dtype=float).iloc[:, ::-1]
    options = {"groups": True, "interactions": [["stage", "sex"]], "lam": 0}
    refits = [
        torchpic.refit(torchpic.fit(one, event, time, **options), one, event, time)
        for one in (x, full)
    ]
    first, second = (
        one.term_table().set_index("term").loc[["site", "stage × sex"]] for one in refits
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-6)
    torch.testing.assert_close(refits[0].model.predict(x), refits[1].model.predict(full))


def test_a_level_without_events_has_a_ratio_like_the_rest(fitted):
    result, x, event, time = fitted
    refit = torchpic.refit(result, x, event & (x["stage=III"] == 0), time, held_out=True)
    assert refit.coef.isfinite().all()
    level = refit.to_frame().set_index("feature").loc["stage=III"]
    assert 0 < level["hr_per_unit_lower"] < level["hr_per_unit"] < level["hr_per_unit_upper"] < 1
    assert refit.term_table()["p_value"][0] < 1e-4


@pytest.mark.parametrize("rows", [260, 130])
def test_the_refit_is_the_model_that_predicts(fitted, rows):
    data = [part[:rows] for part in fitted[1:]]
    result = torchpic.fit(*data, **TERMS | {"alpha": 0.3})
    refit = torchpic.refit(result, *data)
    assert result.bent
    assert refit.is_firth == result.is_firth == (rows == 130)
    torch.testing.assert_close(
        refit.model.predict(fitted[1]), result.predict(fitted[1]), atol=1e-6, rtol=0
    )


def test_selection_widens_bands_and_raises_the_p_values_of_terms(fitted):
    result, x, *_ = fitted
    refit = torchpic.refit(*fitted)
    tests = refit.term_table()
    raised = tests["p_value"] - tests["usual_p_value"]
    assert (raised >= 0).all()
    assert {*tests["role"][raised > 0]} == {"selected"}
    values = torch.tensor(x.to_numpy()[:20, result.used])
    ours, usual = (
        log_contrast(r, values[1:], values[:1]) for r in (refit, replace(refit, bars={}))
    )
    assert (ours[1] < usual[1]).all()
    assert (ours[2] > usual[2]).all()


def test_single_columns_have_stand_ins_given_the_other_terms(outcomes_of):
    x = np.random.default_rng(0).normal(size=(300, 5))
    x[:, 2] = x[:, 1] + 0.2 * x[:, 2]
    event, time = outcomes_of(1.5 * np.abs(x[:, 0]) + 0.7 * x[:, 0] + x[:, 1])
    result = torchpic.fit(x, event, time, smooth=True, n_draws=399)
    assert {"x0", "x0 (curve)"} < {*result.selected_terms}
    wide = np.c_[x, result.bent[0].columns(torch.tensor(x[:, :1]))]
    plain = torchpic.fit(wide, event, time, unpenalized=[0, 5, 6, 7], lam=result.lam)
    found, expected = (
        torchpic.stand_ins(*one, event, time) for one in ((result, x), (plain, wide))
    )
    assert found.keys() == expected.keys() != set()
    for name, rivals in found.items():
        assert rivals == pytest.approx(expected[name])


def test_a_groups_column_is_no_stand_in(outcomes_of):
    x = np.random.default_rng(0).normal(size=(150, 4))
    x[:, 1] = x[:, 0] + 0.2 * x[:, 1]
    event, time = outcomes_of(x[:, 0])
    result = torchpic.fit(x, event, time, groups={"g": [1, 2]}, n_draws=99)
    assert torchpic.stand_ins(result, x, event, time) == {"x0": {"x0": pytest.approx(1)}}


def test_each_fold_makes_its_own_terms(table):
    frame, event, time = table
    # Only one fold's training subjects vary in this column.
    frame = frame.assign(rare=["b", *"a" * 259])
    folds = np.arange(260) % 2
    options = TERMS | {"smooth": ["age"], "interactions": ["bili", "dose", "rare"]}
    check = torchpic.cross_validate(frame, event, time, folds, predictor=False, **options)
    encoder = Encoder.fit(frame[folds == 1])
    options["interactions"] = ["bili", "dose"]
    alone = torchpic.fit(encoder.transform(frame[folds == 1]), event[1::2], time[1::2], **options)
    assert alone.bent
    expected = alone.predict(encoder.transform(frame[folds == 0].assign(rare="a")))
    torch.testing.assert_close(check.out_of_fold["selection"][::2], expected)


def test_a_feature_that_is_only_in_a_curve_is_missed_on_another_platform(fitted):
    result, x, *_ = fitted
    with pytest.raises(ValueError, match="'age'"):
        torchpic.adapt(result, x.drop(columns="age"), standardize=True)
    with pytest.warns(torchpic.PICWarning, match="does not measure"):
        found = torchpic.adapt(result, x.drop(columns="age"), fill_absent=True)
    assert found.attrs["missing_weight"]["selection"] > 0.1
    moved = torchpic.adapt(result, x.assign(age=x["age"] * 12 + 3), standardize=True)
    torch.testing.assert_close(result.predict(moved), result.predict(x))


def two_genes_that_matter_together():
    rng = np.random.default_rng(5)
    x = pd.DataFrame(rng.normal(size=(400, 2)), columns=["age", "size"])
    x = x.assign(a=1.0 * (rng.random(400) < 0.4), b=1.0 * (rng.random(400) < 0.3))
    x["a"] = x["a"].where(x["age"] < 1, 1.0)
    risk = 2.8 * x["a"] * x["b"] + 0.6 * x["size"] ** 2 + 1.5 * x["age"] * (x["a"] - 0.5)
    return x, rng.random(400) < 0.9, rng.exponential(np.exp(-risk))


def test_the_fits_table_and_the_refits_give_a_side_or_a_line_one_slope():
    data = two_genes_that_matter_together()
    result = torchpic.fit(*data, smooth=True, interactions=True, n_draws=199)
    assert {"a × b", "age × a", "size (curve)"} <= {*result.selected_terms}
    refit = torchpic.refit(result, *data)
    ours, theirs = (fit.to_frame().set_index("feature") for fit in (result, refit))
    np.testing.assert_allclose(ours["refit_coef"], theirs["coef"][ours.index], atol=1e-6)
    assert f"{theirs['coef']['b']:.4g}" in result.summary()
    # Per SD, the product of two rare mutations would hide as large an effect as either alone.
    assert {*itertools.compress(refit.names, refit.is_indicator)} == {"a", "b", "a × b"}
    page = page_of(result, refit=refit)
    ratio, per = re.search(r"a × b</td>.*?<div>(\S+) .*?>(.*?)<", page, re.DOTALL).groups()
    assert float(ratio) == pytest.approx(theirs["hr_per_unit"]["a × b"], abs=0.06)
    assert per == "per unit"
