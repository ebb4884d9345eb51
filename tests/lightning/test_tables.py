"""New tables get the columns and the encoding of training, and validation files are held out."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.lightning.helpers import network, train, trainer
from torchpic.data import simulate
from torchpic.lightning import PICCoxModule, SurvivalDataModule
from torchpic.messages import PICWarning
from torchpic.metrics import harrell_c

from_arrays = SurvivalDataModule.from_arrays
DATA = simulate(240, 5, 0, seed=0)
TABLE = pd.DataFrame(DATA.x, columns=list("abcde")).round(4)
TABLE.insert(0, "stage", np.array(["I", "II", "III"])[np.arange(240) % 3])
TABLE["time"] = (DATA.time / np.exp(2 * TABLE["a"] + 2 * (TABLE["stage"] == "III"))).round(9)
TABLE["event"] = DATA.event.astype(int)
TABLE["id"] = [f"P{row}" for row in range(240)]
TRAIN, NEW = TABLE[:160], TABLE[160:]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def file(table, name="train.csv", val=None, **options):
    table.to_csv(name, index=False)
    if val is not None:
        val.to_csv("val.csv", index=False)
        options["val_path"] = "val.csv"
    return SurvivalDataModule(name, time="time", event="event", **options)


def predict(module, data, **options):
    return torch.cat(trainer().predict(module, datamodule=data, **options))


def index_on(module, data):
    return trainer().test(module, datamodule=data, verbose=False)[0]["test_c_index"]


@pytest.mark.parametrize("backbone", [None, network(5)], ids=["linear", "backbone"])
def test_frames_and_named_arrays_are_matched_by_name(backbone):
    x, new, outcome = TRAIN[list("abcde")], NEW[list("abcde")], (NEW["event"], NEW["time"])
    module = PICCoxModule(backbone, freeze_backbone=True)
    train(
        module,
        from_arrays(x, TRAIN["event"], TRAIN["time"], val_data=(new.iloc[:, ::-1], *outcome)),
    )
    expected = module(new.to_numpy())
    index = pytest.approx(harrell_c(expected, *outcome))
    assert expected.std() > 0.3
    assert float(module.trainer.callback_metrics["val_c_index"]) == index
    for data in (
        from_arrays(new.iloc[:, ::-1], *outcome, 32),
        from_arrays(new.to_numpy()[:, ::-1], *outcome, feature_names=list("edcba")),
    ):
        torch.testing.assert_close(predict(module, data), expected, atol=1e-5, rtol=0)
        assert index_on(module, data) == index
    with pytest.raises(ValueError, match="x lacks the columns 'a'"):
        predict(module, from_arrays(new.drop(columns="a"), *outcome))


@pytest.mark.parametrize("backbone", [None, network(7)], ids=["linear", "backbone"])
def test_a_file_gets_the_levels_and_means_of_training(backbone):
    module = train(PICCoxModule(backbone, freeze_backbone=True), file(TRAIN))
    module.trainer.save_checkpoint("last.ckpt")
    new = NEW[NEW["stage"] != "I"].assign(a=lambda t: (t["a"] + 2).mask(t.index % 4 == 0))
    stages = [new["stage"] == "II", new["stage"] == "III"]
    by_hand = np.column_stack([*stages, new["a"].fillna(TRAIN["a"].mean()), new[list("bcde")]])
    expected = module(by_hand)
    data = file(new.iloc[:, ::-1], "new.csv")
    fresh = PICCoxModule(backbone, freeze_backbone=True)
    torch.testing.assert_close(predict(fresh, data, ckpt_path="last.ckpt"), expected)
    index = harrell_c(expected, new["event"], new["time"])
    assert index_on(module, data) == pytest.approx(index)


def test_predict_casts_no_table_and_assessment_says_what_is_wrong():
    x = TRAIN[list("abcde")].to_numpy() + 1000
    data = from_arrays(x, TRAIN["event"], TRAIN["time"])
    module = train(PICCoxModule(), data)
    (scores,) = trainer(precision="bf16-true").predict(module, datamodule=data)
    torch.testing.assert_close(scores, module.result.predict(x))
    with pytest.warns(PICWarning, match="subjects that were fitted"):
        index_on(module, data)
    with pytest.raises(ValueError, match=r"Trainer\.validate has no subjects"):
        trainer().validate(module, datamodule=data)
    with pytest.raises(ValueError, match="fitted on columns without names"):
        predict(module, file(NEW))


@pytest.mark.parametrize("backbone", [None, network(6)], ids=["linear", "backbone"])
def test_a_position_counts_before_one_hot_coding_and_may_not_be_anothers_name(backbone):
    def module(*unpenalized):
        return PICCoxModule(backbone, freeze_backbone=True, unpenalized=list(unpenalized))

    result = train(module(2, "b"), file(TRAIN)).result
    assert [result.names[at] for at in result.unpenalized] == ["b"]
    numbered = TRAIN.rename(columns={"e": "2"})
    frame = from_arrays(numbered[list("abcd2")], TRAIN["event"], TRAIN["time"])
    for data in (file(numbered), frame):
        with pytest.raises(ValueError, match="a position or the column named '2'"):
            train(module(2), data)
    with pytest.raises(ValueError, match=r"column of strata, which cannot also be a covariate"):
        train(module("stage"), file(TRAIN, strata="stage"))


def test_an_external_cohort_needs_only_the_columns_that_the_model_uses():
    options = {"include": ["stage", "a", "b", "c"], "exclude": ["c"]}
    module = train(PICCoxModule(), file(TRAIN, val=NEW.drop(columns=list("bcde")), **options))
    index = harrell_c(module(NEW), NEW["event"], NEW["time"])
    assert float(module.trainer.callback_metrics["val_c_index"]) == pytest.approx(index)
    lacking = file(TRAIN, val=NEW.drop(columns="a"))
    with pytest.warns(PICWarning, match=r"val\.csv lacks the columns 'a', which the model uses"):
        assert train(module, lacking).trainer.callback_metrics["val_c_index"].isnan()
    with pytest.raises(ValueError, match=r"val\.csv lacks the columns 'a', which the model uses"):
        train(PICCoxModule(network(7)), lacking)


def samples(table, prefix):
    return table.rename(columns={"id": "patient_id"}).assign(sample_id=prefix + table["id"])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda: file(TRAIN, val_path="./train.csv"), "is the training data"),
        (lambda: file(TRAIN, val=TABLE[158:]), "shares 2 ids or patients.*'P158'"),
        (
            lambda: file(samples(TRAIN, "A"), val=samples(TABLE[159:], "B"), id="sample_id"),
            "shares 1 ids or patients.*'P159'",
        ),
        (lambda: file(TRAIN.iloc[:, :-1], val=TABLE.iloc[159:, :-1]), "repeats rows"),
        (lambda: file(TABLE[:80], val=NEW, features_path="train.npy"), "has no ids, so its rows"),
    ],
)
def test_a_validation_file_that_is_not_held_out_is_refused(data, message):
    np.save("train.npy", np.random.default_rng(0).normal(size=(80, 3)))
    with pytest.raises(ValueError, match=message):
        data().setup()


def test_two_cohorts_may_each_number_their_subjects():
    data = file(TRAIN.assign(id=range(160)), val=NEW.assign(id=range(80)), id="id")
    data.setup()
    assert len(data.val_data) == 80
