"""Every kind of ``torchpic fit`` writes the same files, and prints one screen."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.cli.quick import without_page
from tests.fitting.test_competing import simulated
from torchpic.cli import main

X, CAUSE, TIME = simulated(240)
FEATURES = pd.DataFrame(X[:, :4], columns=list("abcd"))
FIT = "fit --data.path t.csv --data.time days --data.event status --model.n_draws 199 --out run"
KINDS = {
    "single": "--data.event_values [1]",
    "causes": "--data.causes [1,2]",
    "folds": "--data.event_values [1] --cross_fit 3",
}
EVERY_RUN = {
    *("model.pt", "report.html", "config.yaml", "summary.json", "summary.txt"),
    *("coefficients.csv", "predictor.csv", "associations.csv", "comparison.csv", "out_of_fold.csv"),
}
pytestmark = pytest.mark.filterwarnings("always::torchpic.messages.PICWarning")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    without_page(monkeypatch)


def fit(words, features=FEATURES):
    features.assign(status=CAUSE, days=TIME).to_csv("t.csv", index=False)
    assert main(f"{FIT} {words}".split()) == 0
    return {path.name for path in Path("run").iterdir() if path.is_file()}


def unwrapped(text):
    return " ".join(text.split())


def test_each_cause_has_the_files_of_a_single_fit():
    ranked = {f"cause_{number}_associations.rnk" for number in (1, 2)}
    assert fit(KINDS["causes"]) == EVERY_RUN | {"hazard_ratios.csv", "stand_ins.csv"} | ranked
    risks, rivals = pd.read_csv("run/out_of_fold.csv"), pd.read_csv("run/stand_ins.csv")
    for cause, result in torchpic.load("run/model.pt").results.items():
        data = FEATURES, cause == CAUSE, TIME
        expected = torchpic.cross_validate(*data, alpha=0.025, n_draws=199)
        rows = risks[risks["cause"] == cause]
        assert rows["event"].tolist() == (cause == CAUSE).tolist()
        for model, values in expected.out_of_fold.items():
            np.testing.assert_allclose(rows[f"{model}_log_hazard"], values, atol=1e-6)
        sets = torchpic.stand_ins(result, *data)
        chances = [chance for candidates in sets.values() for chance in candidates.values()]
        assert chances
        np.testing.assert_allclose(rivals["probability"][rivals["cause"] == cause], chances)
        order = result.associations().sort_values("z", ascending=False)["feature"].tolist()
        assert Path(f"run/cause_{cause}_associations.rnk").read_text().split()[::2] == order

    # A fit of another kind leaves none of these behind.
    single = {"hazard_ratios.csv", "stand_ins.csv", "associations.rnk"}
    assert fit(KINDS["single"]) == EVERY_RUN | single
    assert ["cause", *pd.read_csv("run/out_of_fold.csv")] == list(risks)


def test_each_fold_has_its_coefficients():
    assert fit(KINDS["folds"]) == EVERY_RUN
    table, risks = pd.read_csv("run/coefficients.csv"), pd.read_csv("run/out_of_fold.csv")
    assert table["fold"].unique().tolist() == [0, 1, 2]
    for fold, rows in table.groupby("fold"):
        inside = FEATURES[risks["fold"] == fold][rows["feature"]] @ rows["refit_coef"].to_numpy()
        assert np.ptp(inside - risks["selection_log_hazard"][inside.index]) < 1e-9


@pytest.mark.parametrize("kind", KINDS)
def test_a_doubt_is_printed_once_and_kept_in_the_files(kind, capsys):
    wild = FEATURES.assign(d=np.where(np.arange(240) % 80, FEATURES["d"], [90, 150, 210] * 80))
    fit(KINDS[kind], wild)
    out, err = capsys.readouterr()
    doubt = "most of the variance"
    assert (err.count(doubt), unwrapped(out).count(doubt)) == (1, 0)
    assert "1 warning above" in out
    (warning,) = json.loads(Path("run/summary.json").read_bytes())["warnings"]
    assert doubt in warning
    assert f"Warning: {warning}" in unwrapped(Path("run/summary.txt").read_text("utf-8"))


def test_pbc_takes_one_screen_and_the_rest_is_in_the_text(capsys, pbc_data):
    assert main(["fit", "--data.path", "builtin:pbc"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) <= 40
    assert max(map(len, lines)) <= 100
    result = torchpic.load("runs/pbc/model.pt")
    refit = torchpic.refit(result, *pbc_data)
    for name, ratio in refit.to_frame().set_index("feature")["hr_per_sd"].items():
        assert (
            sum(line.startswith(f"  {name} ") and f"{ratio:.2f} (" in line for line in lines) == 1
        )
    shown = unwrapped("\n".join(lines))
    assert "The intervals allow for the selection" in shown
    assert "not proportional for 'bili'" in shown.partition("Needs attention:")[2]
    text = Path("runs/pbc/summary.txt").read_text("utf-8")
    assert result.summary() in text
    assert refit.summary() in text


def test_a_study_with_many_notes_still_takes_one_screen(capsys):
    example = Path(__file__).parents[2] / "examples" / "simulate_study.py"
    runpy.run_path(str(example))["simulate"]("study", patients=150, genes=20, mutations=300)
    outcome = "--data.time OS_MONTHS --data.event OS_STATUS --data.transform log"
    assert main(f"fit --data.path study {outcome} --model.n_draws 399 --cv.folds 2".split()) == 0
    out = capsys.readouterr().out
    assert len(out.splitlines()) <= 45
    for words in ("the event is '1:DECEASED'", "with a missing time", "more notes on the data"):
        assert words in unwrapped(out)
    notes = json.loads(Path("runs/study/summary.json").read_bytes())["notes"]
    text = unwrapped(Path("runs/study/summary.txt").read_text("utf-8"))
    assert len(notes) > 20
    assert all(unwrapped(note) in text for note in notes)


def test_a_users_summary_in_the_folder_of_an_earlier_release_is_kept(capsys):
    Path("run").mkdir()
    Path("run/summary.txt").write_text("My own conclusions.")
    Path("run/summary.json").write_text('{"version": 1, "torchpic": "2.0.0"}')
    assert main(["fit", "--data.path", "builtin:pbc", "--out", "run"]) == 1
    assert "summary.txt" in capsys.readouterr().err
    assert Path("run/summary.txt").read_text() == "My own conclusions."
