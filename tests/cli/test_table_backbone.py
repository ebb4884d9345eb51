"""Cross-validation behind a frozen backbone, and another platform before one."""

import json

import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.cli.quick import without_page
from torchpic.cli import main
from torchpic.data import load_cohort
from torchpic.lightning import PICCoxModule

PBC = load_cohort("pbc")
TABLE = PBC.features[["age", "bili", "albumin", "copper", "sex"]]
FIT = """fit --data.path old.csv --data.time t --data.event e --out run --cv.folds 3
--model.backbone MLP --model.freeze_backbone true
--model.unpenalized [age] --model.n_draws 199"""


@pytest.fixture(scope="module", autouse=True)
def module(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("frozen"))
        without_page(patch)
        TABLE.assign(t=PBC.time, e=PBC.event).to_csv("old.csv", index=False)
        assert main(FIT.split()) == 0
        yield PICCoxModule.from_result(torchpic.load("run/model.pt"))


def predict(table, flags=""):
    table.to_csv("new.csv", index=False)
    assert main(f"predict --model run --data new.csv --out p.csv {flags}".split()) == 0
    return pd.read_csv("p.csv")["predictor_log_hazard"]


def test_each_fold_is_a_fit_on_the_embedding_of_the_others(module):
    found, x = pd.read_csv("run/out_of_fold.csv"), module.embed(TABLE)
    rest = (found["fold"] != 1).to_numpy()
    own = torchpic.fit(
        x[rest], PBC.event[rest], PBC.time[rest], unpenalized=[x.shape[1] - 1], n_draws=199
    )
    assert own.selected
    np.testing.assert_allclose(
        found["selection_log_hazard"][~rest], own.predict(x[~rest]), atol=1e-4
    )
    with open("run/summary.json") as file:
        assert json.load(file)["cross_validation"]["folds"] == 3


def test_standardizing_undoes_another_platforms_scale():
    shifted = TABLE.assign(bili=TABLE["bili"] * 17 + 3, copper=TABLE["copper"] / 64)
    np.testing.assert_allclose(predict(shifted, "--standardize"), predict(TABLE), atol=1e-5)


@pytest.mark.filterwarnings("default::torchpic.PICWarning")
def test_an_absent_column_gets_its_training_mean(capsys):
    found = predict(TABLE.drop(columns="copper"), "--fill_absent")
    assert "1 of the backbone's 5 columns" in capsys.readouterr().err
    np.testing.assert_allclose(found, predict(TABLE.assign(copper=TABLE.copper.mean())), atol=1e-5)
