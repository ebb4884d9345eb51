"""The commands refuse a new cohort in other units, and each remedy works as it is printed."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchpic
from torchpic.cli import main
from torchpic.data import load_cohort
from torchpic.lightning import PICCoxModule

pytestmark = pytest.mark.filterwarnings("always::torchpic.messages.PICWarning")

PBC = load_cohort("pbc")
TABLE = PBC.features[["age", "bili", "albumin"]].assign(days=PBC.time, died=PBC.event * 1)
OLD, NEW = TABLE[::2], TABLE[1::2]
FIT = "fit --data.path old.csv --data.time days --data.event died --model.n_draws 200"
BACKBONE = "--model.backbone MLP --model.backbone_epochs 2"
KINDS = {
    "plain": "--cv.folds 0",
    "causes": "--cv.folds 0 --data.causes [1]",
    "backbone": BACKBONE,
    "folds": f"{BACKBONE} --cross_fit 2",
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    OLD.to_csv("old.csv", index=False)


def mended(line, table, capsys, flag):
    """Run a command that is refused, and again with the flag that its message gives."""
    table.to_csv("new.csv", index=False)
    assert main(line.split()) == 1
    remedy = re.search(rf"{flag}( '.*?'| \S+?)?(?=[.,]?\s)", capsys.readouterr().err)[0]
    assert main([*line.split(), *shlex.split(remedy)]) == 0


@pytest.mark.parametrize("kind", KINDS)
def test_predict(kind, capsys):
    assert main(f"{FIT} {KINDS[kind]} --out run".split()) == 0
    line, x = "predict --model run --data new.csv", NEW.drop(columns=["days", "died"])
    mended(line, x.assign(bili=x.bili * 17.1), capsys, "--vouch")
    mended(line, x.assign(bili=np.nan), capsys, "--fill_absent")
    expected = pd.read_csv("predictions.csv")[:1]
    mended(line, x.assign(bili=x.bili.mask(x.index == 1, -999)), capsys, "--data.na_values")
    pd.testing.assert_frame_equal(pd.read_csv("predictions.csv")[:1], expected)
    assert main([*line.split(), "--data.na_values", "-999", "--times", "9000"]) == 1
    assert "training follow-up ends" in capsys.readouterr().err
    if kind in ("plain", "causes"):
        mended(line, NEW.assign(days=NEW.days / 30.4), capsys, "--vouch")


def test_causes_that_are_numbered_otherwise_than_in_training_are_not_assessed(capsys):
    table = TABLE.assign(died=TABLE.died * (1 + (TABLE.age > 50)))
    table[::2].to_csv("old.csv", index=False)
    table.assign(died=table.died + 1)[1::2].to_csv("new.csv", index=False)
    assert main(f"{FIT} --cv.folds 0 --data.causes [1,2] --out run".split()) == 0
    line = ["predict", "--model", "run", "--data", "new.csv"]
    assert main(line) == 0
    assert "Not assessed: 'died' holds '3'" in capsys.readouterr().out
    assert not Path("predictions.assessment.csv").exists()
    assert main([*line, "--data.causes", "{2: 1, 3: 2}"]) == 0
    assert Path("predictions.assessment.csv").exists()


@pytest.mark.parametrize("change", [{"bili": NEW.bili * 17.1}, {"days": NEW.days / 30.4}])
def test_val_path(change, capsys):
    line = f"{FIT} --cv.folds 0 --data.val_path new.csv --out run"
    mended(line, NEW.assign(**change), capsys, "--model.vouch")
    assert Path("run/model.pt").exists()


def test_a_module_checks_the_table_that_its_backbone_takes(capsys):
    line = f"{FIT} {BACKBONE} --data.val_path new.csv --out run"
    wrong = NEW.assign(age=NEW.age / 12)
    mended(line, wrong, capsys, "--model.vouch")
    module = PICCoxModule.from_result(torchpic.load("run/model.pt"))
    wrong = NEW.assign(albumin=NEW.albumin * 10)
    with pytest.raises(torchpic.PICError, match="'albumin'"):
        module(wrong)
    embedded = module.vouch_for("albumin").embed(wrong)
    assert not torch.equal(embedded, module.embed(NEW))


def test_a_model_remembers_an_odd_code_for_censoring():
    table = TABLE.assign(died=np.where(TABLE.died, 1 + (TABLE.age > 50), 3))
    table[::2].to_csv("old.csv", index=False)
    table[1::2].to_csv("new.csv", index=False)
    assert main(f"{FIT} --cv.folds 0 --data.causes [1,2] --out run".split()) == 0
    assert main(["predict", "--model", "run", "--data", "new.csv"]) == 0
    assert Path("predictions.assessment.csv").exists()
