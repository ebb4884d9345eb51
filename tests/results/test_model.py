"""What a single fit, competing causes and folds have in common, and the recipe that they hold."""

import numpy as np
import pandas as pd
import pytest

import torchpic
from torchpic.data import Encoder, load_cohort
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
