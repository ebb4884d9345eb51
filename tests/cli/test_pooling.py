"""The commands on several studies at once."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchpic
from examples.simulate_study import simulate
from tests.cli.quick import without_page
from tests.data.study.helpers import packed
from tests.data.test_stacking import study, three
from torchpic.cli import main
from torchpic.data import read_cohort

pytestmark = pytest.mark.filterwarnings("always::torchpic.PICWarning")

QUICK = "--model.n_draws 199 --model.predictor false --trainer.logger false --out run"
TABLES = f"fit --data.path [a.csv,b.csv,c.csv] --data.time time --data.event event {QUICK}"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, table in (three() | {"new": study(7, shift=-20, unit=3)}).items():
        table.to_csv(f"{name}.csv", index=False)

    def call(words, code=0):
        status, told = main(words.split()), capsys.readouterr()
        assert status == code, told.err
        return told.out + told.err

    return call


def test_tables_go_to_a_report_with_each_studys_ratios_and_to_predictions(run):
    run(f"{TABLES} --cv.folds study")
    ratios = pd.read_csv("run/by_study.csv").set_index(["feature", "study"])
    cohort = read_cohort(["a.csv", "b.csv", "c.csv"], time="time", event="event")
    for name in "abc":
        part = cohort.take(cohort.study == name)
        x = part.features[["G0", "TP53"]].to_numpy()
        expected = torchpic.fit(x, part.event, part.time, lam=0).coef.exp()
        found = [ratios.loc[(feature, name), "hr"] for feature in ("G0", "TP53")]
        np.testing.assert_allclose(found, expected, rtol=1e-4)
        assert ratios.loc[("TP53", name), ["carriers", "per"]].tolist() == [x[:, 1].sum(), "unit"]
    assert pd.read_csv("run/out_of_fold.csv")["fold"].tolist() == np.repeat([0, 1, 2], 120).tolist()
    page = Path("run/report.html").read_text()
    assert "Hazard ratios in each study" in page
    assert "The folds were the studies" in page
    assert f"{found[1]:.3g} (" in page
    assert f"<td>{three()['b']['age'].median():g} (" in page

    risks = torchpic.load("run/model.pt").predict(cohort.features)
    run("predict --model run --data c.csv --times 10 --out c_out.csv")
    whole = pd.read_csv("c_out.csv")
    np.testing.assert_allclose(whole["log_hazard"], risks[240:], atol=1e-5)
    three()["c"][5:6].drop(columns=["time", "event"]).to_csv("patient.csv", index=False)
    assert "--data.study" in run("predict --model run --data patient.csv --out p.csv", 1)
    run("predict --model run --data patient.csv --data.study c --times 10 --out p.csv")
    np.testing.assert_allclose(
        pd.read_csv("p.csv").iloc[0, 1:].tolist(), whole.iloc[5, 1:].tolist()
    )
    assert "as a new study" in run("predict --model run --data new.csv --out n.csv")
    assert pd.read_csv("n.assessment.csv")["c_index"].max() > 0.65
    assert "no baseline" in run("predict --model run --data new.csv --times 10 --out n.csv", 1)


def test_a_folder_and_an_archive_are_stacked(run, monkeypatch):
    without_page(monkeypatch)
    for seed, name in enumerate(["first", "second"]):
        simulate(Path(name), patients=150, genes=20, mutations=300, seed=seed)
    paths = f"[first,{packed(Path('second'), 'second.tar.gz')}]"
    run(
        f"fit --data.path {paths} --data.time OS_MONTHS --data.event OS_STATUS {QUICK} --cv.folds 0"
    )
    assert torchpic.load("run/model.pt").baseline.strata == ("first", "second")
    assert "training study 'second'" in run("predict --model run --data second --times 10")


@pytest.mark.parametrize(
    "flags",
    [
        "--data.val_path new.csv",
        "--data.top_variance 5",
        "--data.on_disk true",
        "--data.features_path [a.csv,b.csv]",
        "--cv.folds sex",
    ],
)
def test_what_cannot_work_is_refused_by_name(run, flags):
    assert flags.split()[0] in run(f"{TABLES} {flags}", 1)
