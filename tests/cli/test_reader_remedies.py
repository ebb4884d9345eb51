"""The flags that the readers' refusals name work when they are pasted into a shell."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import EVENT, IDS, TIME, X, clean, outcomes, save_anndata
from torchpic.cli import main

pytestmark = pytest.mark.filterwarnings("always::torchpic.PICWarning")
OUTCOME = ["--data.time", "time", "--data.event", "event"]
QUICK = ["--cv.folds", "0", "--model.predictor", "false", "--model.n_draws", "99"]
FIT = ["fit", "--data.path", "table.csv", *OUTCOME, *QUICK, "--out", "run"]
BLANK = clean().assign(event=np.where(EVENT, "1", ""))
TIMELESS = clean().assign(time=np.where(EVENT, TIME, np.nan))
NORMAL = clean().assign(id=[f"TCGA-AB-{number:04}-11A" for number in range(90)])
DEATHS = clean().assign(event=np.where(EVENT, ["dead", "died"] * 45, "alive"))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pasted(message, flag):
    """Return a flag with the value that a message gives it, as a shell would split them."""
    typed = re.search(rf"[Ss]et ({flag} ('.*?'|[^\s;]*[^\s;.]))", " ".join(message.split()))
    return shlex.split(typed[1])


def summary():
    return json.loads(Path("run/summary.json").read_text())


@pytest.mark.parametrize(
    ("table", "given", "flag", "kept"),
    [
        (BLANK, [], "--data.blank_event", 90),
        (TIMELESS, [], "--data.losses", 56),
        (NORMAL, [], "--data.keep_samples", 90),
        (DEATHS, ["--data.event_values", "[dead]"], "--data.event_values", 90),
    ],
)
def test_a_refused_fit(table, given, flag, kept, capsys):
    table.to_csv("table.csv", index=False)
    assert main([*FIT, *given])
    assert not main([*FIT, *pasted(capsys.readouterr().err, flag)])
    assert (summary()["n"], summary()["events"]) == (kept, 56)


def test_a_code_that_is_no_cause(capsys):
    codes = np.where(EVENT, [1, 2] * 45, [0, 3] * 45)
    clean().assign(event=codes).to_csv("table.csv", index=False)
    assert main([*FIT, "--data.causes", "[1,2]"])
    assert not main([*FIT, *pasted(capsys.readouterr().err, "--data.causes")])


def test_row_numbers_that_are_ids(capsys):
    save_anndata("x.h5ad", X=X)
    outcomes().assign(id=range(90))[::-1].to_csv("table.csv", index=False)
    command = [*FIT, "--data.features_path", "x.h5ad"]
    assert main(command)
    assert not main([*command, *pasted(capsys.readouterr().err, "--data.features_id")])
    assert len(summary()["selected"]) == 2


def test_a_copied_row_counts_once_and_a_biased_assessment_is_withheld(capsys):
    pd.concat([clean(), clean()[:1].assign(id="copy")]).to_csv("table.csv", index=False)
    assert not main(FIT)
    assert summary()["n"] == 90
    capsys.readouterr()
    TIMELESS.assign(id=[f"new {name}" for name in IDS]).to_csv("new.csv", index=False)
    command = ["predict", "--model", "run", "--data", "new.csv", *OUTCOME]
    main(command)
    told = capsys.readouterr()
    assert "C-index" not in told.out
    assert not main([*command, *pasted(told.err, "--data.losses")])
    assert "C-index" in capsys.readouterr().out
