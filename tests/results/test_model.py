"""What a single fit, competing causes and folds have in common, and the recipe that they hold."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchpic
from torchpic.data import Encoder, load_cohort, simulate
from torchpic.lightning import SurvivalDataModule
from torchpic.metrics import harrell_c

MGUS = load_cohort("mgus2", causes={1: "progression", 2: "death"})
OLD, NEW = (MGUS.take(range(start, len(MGUS), 2)) for start in (0, 1))


@pytest.fixture(scope="module")
def causes():
    return torchpic.fit_competing(OLD.features, OLD.cause, OLD.time, n_draws=200)


def test_competing_causes_are_validated_each_with_the_others_censored(causes):
    found = causes.validate(NEW.features, NEW.cause, NEW.time)
    assert [*found] == [*causes.results]
    for cause, result in causes.results.items():
        expected = harrell_c(result.predict(NEW.features), NEW.cause == cause, NEW.time)
        assert found[cause].c_index["selection"] == pytest.approx(float(expected))


def test_a_cause_without_events_costs_only_its_own_validation(causes):
    without = np.where(NEW.cause == "progression", "censored", NEW.cause)
    with pytest.warns(torchpic.PICWarning, match="'progression' was not assessed"):
        assert [*torchpic.validate(causes, NEW.features, without, NEW.time)] == ["death"]


def test_a_table_names_its_times_and_the_chances_of_all_endings_sum_to_one(causes):
    table = causes.prediction_table(NEW.features, [60.0, "1.2e2"])
    for label, time in {"60": 60, "1.2e2": 120}.items():
        death = causes.predict_incidence(NEW.features, time)["death"][:, 0]
        np.testing.assert_allclose(table[f"incidence_death_{label}"], death)
        np.testing.assert_allclose(table.filter(regex=f"^(inc|event).*_{label}$").sum(axis=1), 1)


def test_the_causes_store_one_recipe_and_build_its_encoder_once(causes, tmp_path, monkeypatch):
    causes.save(tmp_path / "model.pt")
    built, build = [], Encoder.from_state_dict
    monkeypatch.setattr(Encoder, "from_state_dict", lambda state: built.append(1) or build(state))
    loaded = torchpic.load(tmp_path / "model.pt").vouch_for("age")
    expected = causes.prediction_table(NEW.features, [60])
    pd.testing.assert_frame_equal(loaded.prediction_table(NEW.features, [60]), expected)
    assert len(built) == 1


def test_a_saved_recipe_reads_new_files_as_training_was_read(tmp_path):
    table = load_cohort("pbc").features[["age", "bili"]].assign(arm=["a", "b", "c"] * 92)
    table.assign(t=np.arange(1, 277), e=1).to_csv(tmp_path / "secret.csv", index=False)
    options = {"na_values": [-1], "levels": {"arm": {"a": ["a"], "rest": ["b", "c"]}}}
    data = SurvivalDataModule(str(tmp_path / "secret.csv"), time="t", event="e", **options)
    data.setup()
    result = torchpic.fit(data.train_data.x, np.ones(276), np.arange(1, 277), lam=0.0)
    result.with_recipe(data.recipe).save(tmp_path / "model.pt")
    assert b"secret" not in (tmp_path / "model.pt").read_bytes()

    (tmp_path / "new.csv").write_text("arm,bili,age\nc,-1,50\na,2,60\n")
    recipe = torchpic.load(tmp_path / "model.pt").recipe
    x = recipe.encode(recipe.read(tmp_path / "new.csv").features)
    assert x.columns.tolist() == ["age", "bili", "arm=rest"]
    np.testing.assert_allclose(x, [[50, table["bili"].mean(), 1], [60, 2, 0]])


@pytest.fixture(scope="module")
def pbc_fit(pbc_data):
    return torchpic.fit(*pbc_data, n_draws=200, predictor=True)


@pytest.mark.parametrize("times", ["365", 365, [365.0], torch.tensor([365.0]), np.array([365])])
def test_a_table_takes_times_in_any_form_and_keeps_the_row_labels(pbc_fit, pbc_data, times):
    x = pbc_data[0][5:9]
    column = pbc_fit.prediction_table(x, times)["survival_365"]
    assert column.index.tolist() == [5, 6, 7, 8]
    np.testing.assert_allclose(column, pbc_fit.predict_survival(x, [365])[:, 0])


def test_a_table_without_the_predictors_columns_gets_the_selections(pbc_fit, pbc_data):
    x = pbc_data[0][pbc_fit.selected_names]
    with pytest.warns(torchpic.PICWarning, match="predictor is left out"):
        table = pbc_fit.prediction_table(x)
    assert table.columns.tolist() == ["log_hazard", "risk_group", "median_survival"]


def test_fitted_subjects_are_known_although_their_times_lost_a_digit():
    data = simulate(300, 5, 2)
    result = torchpic.fit(data.x, data.event, data.time, n_draws=200)
    with pytest.warns(torchpic.PICWarning):
        found = result.validate(data.x[:100], data.event[:100], np.nextafter(data.time[:100], 0))
    assert found.includes_fitted


def test_a_pickle_that_lacks_a_field_is_refused_with_the_remedy(pbc_fit):
    assert pickle.loads(pickle.dumps(pbc_fit)).selected == pbc_fit.selected
    earlier = copy.copy(pbc_fit)
    del vars(earlier)["leaks"]
    with pytest.raises(ValueError, match="call its save"):
        pickle.loads(pickle.dumps(earlier))
