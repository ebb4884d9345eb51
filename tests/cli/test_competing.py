"""``torchpic fit --data.causes``, and ``torchpic predict`` with its model."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from matplotlib.figure import Figure

import torchpic
from tests.conftest import RENDER
from tests.fitting.test_competing import simulated
from torchpic.cli import main
from torchpic.data import read_cohort, read_screen
from torchpic.lightning import SurvivalDataModule

X, CAUSE, TIME = simulated(260)
FEATURES = pd.DataFrame(X[:, :4], columns=list("abcd"))
TABLE = FEATURES.assign(id=np.arange(260) + 100, status=CAUSE, days=TIME)
NAMES = {1: "relapse", 2: "<b>death</b>"}
READ = {"time": "days", "event": "status"}


@pytest.fixture(scope="module", autouse=True)
def _in_a_folder_with_a_model(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("competing"))
        TABLE[:200].to_csv("train.csv", index=False)
        TABLE[200:].to_csv("new.csv", index=False)
        data = {"path": "train.csv", "val_path": "new.csv", "causes": NAMES, **READ}
        config = {"data": data, "model": {"unpenalized": ["d"], "n_draws": 399}, "cv": {"folds": 2}}
        Path("run.yaml").write_text(yaml.safe_dump(config))
        with pytest.MonkeyPatch.context() as rendering:
            rendering.setattr(Figure, "savefig", RENDER)
            assert main(["fit", "--config", "run.yaml", "--out", "run"]) == 0
        yield


@pytest.fixture(scope="module")
def expected():
    return torchpic.fit_competing(
        FEATURES[:200], CAUSE[:200], TIME[:200], causes=NAMES, unpenalized=["d"], n_draws=399
    )


def test_the_command_fits_what_the_function_does(expected):
    table = expected.to_frame()
    pd.testing.assert_frame_equal(pd.read_csv("run/coefficients.csv")[table.columns], table)
    summary = json.loads(Path("run/summary.json").read_text())
    selected = {cause: one["selected"] for cause, one in summary["causes"].items()}
    assert selected == {"relapse": ["a"], "<b>death</b>": ["b"]}
    compared = pd.read_csv("run/comparison.csv").query("model == 'predictor'")
    assert len(compared) == 4
    assert (compared["c_index"] > 0.6).all()
    assert yaml.safe_load(Path("run/config.yaml").read_text())["data"]["causes"] == NAMES
    page = Path("run/report.html").read_text()
    assert page.count('alt="Incidence of') == 4
    assert "<b>death" not in page


def test_predict_gives_incidences_and_assesses_each_cause(expected):
    words = ["predict", "--model", "run", "--data", "new.csv", "--times", "0.5", "--out", "out.csv"]
    assert main(words) == 0
    found, truth = pd.read_csv("out.csv"), expected.predict_incidence(FEATURES[200:], 0.5)
    for cause, incidence in truth.items():
        np.testing.assert_allclose(found[f"incidence_{cause}_0.5"], incidence[:, 0])
    np.testing.assert_allclose(found["event_free_0.5"], 1 - sum(truth.values())[:, 0])
    held_out = pd.read_csv("run/comparison.csv").query("subjects == 'held out'")
    np.testing.assert_allclose(pd.read_csv("out.assessment.csv")["c_index"], held_out["c_index"])


@pytest.mark.filterwarnings("always::torchpic.messages.PICWarning")
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "For competing risks, set --data.causes"),
        ("--data.causes [1,2,3]", "Cause 3 has no events"),
        ("--data.causes [1,2] --data.event_values [1]", "leave out --data.event_values"),
        ("--data.causes [1,2] --data.slides_path .", "--data.slides_path does not go with"),
        ("--data.causes [1,2] --cross_fit 3", "--cross_fit does not go with --data.causes"),
    ],
)
def test_bad_requests_are_refused(words, message, capsys):
    usual = "fit --data.path train.csv --data.time days --data.event status --out other"
    assert main([*usual.split(), *words.split()]) == 1
    assert message in capsys.readouterr().err


def test_the_reader_names_the_causes():
    words = TABLE.assign(status=np.array(["censor", "PCM", "death"])[CAUSE])
    cohort = read_cohort(words, causes={"pcm": "relapse", "death": "death"}, **READ)
    assert cohort.cause.tolist() == [[0, "relapse", "death"][code] for code in CAUSE]
    assert (cohort.event == (CAUSE > 0)).all()
    blank = TABLE.assign(status=np.where(CAUSE, CAUSE, np.nan))
    assert (read_cohort(blank, causes=[1, 2], blank_event="censored", **READ).cause == CAUSE).all()
    with pytest.raises(torchpic.PICError, match="'2', which causes does not list"):
        read_cohort(TABLE, causes=[1], **READ)


def test_what_fits_one_outcome_refuses_causes():
    with pytest.raises(ValueError, match="does not work in a screen"):
        read_screen(TABLE, causes=[1, 2], **READ)
    with pytest.raises(ValueError, match="compared on one outcome"):
        torchpic.studies.compare(read_cohort(TABLE, causes=[1, 2], **READ))
    data = SurvivalDataModule("train.csv", causes=[1, 2], **READ)
    data.setup()
    with pytest.raises(ValueError, match="does not work under a Trainer"):
        data.train_dataloader()
