"""Every study's quick setting, through the command and its config."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from matplotlib.image import imread

from torchpic.cli import main
from torchpic.studies import run_study
from torchpic.studies.api import STUDIES
from torchpic.studies.experiments import published
from torchpic.studies.settings import DEFAULT_METHODS, check_settings

CONFIGS = Path(__file__).parents[3] / "configs"


def run_quick(name, out):
    config = str(CONFIGS / f"study-{name}.yaml")
    assert main(["study", name, "--config", config, "--quick", "--out", str(out)]) == 0
    assert imread(out / "figure.png").std() > 0.05
    return pd.read_csv(out / "table.csv")


@pytest.mark.parametrize("name", STUDIES)
def test_a_config_holds_the_defaults_that_a_wheel_runs_with(name, capsys):
    written = yaml.safe_load((CONFIGS / f"study-{name}.yaml").read_text())
    defaults = yaml.safe_load(yaml.safe_dump(check_settings(STUDIES[name].settings, {})))
    assert written == defaults
    with pytest.raises(SystemExit):
        main(["study", name, "--print_config"])
    printed = yaml.safe_load(capsys.readouterr().out)
    assert {key: printed[key] for key in written} == written


def test_pivotality(tmp_path):
    table = run_quick("pivotality", tmp_path)
    np.testing.assert_allclose(table["censored"], [0.3, 0.5, 0.7, 0.9], atol=0.01)
    # The gradient scales as the root of the event share: by √7 here.
    assert table["gradient_quantile"].iloc[0] > 2 * table["gradient_quantile"].iloc[-1]
    np.testing.assert_allclose(table["zero_threshold_quantile"], table["lam"], rtol=0.1)
    assert abs(table["false_selection"].mean() - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 1200)
    limit = pd.read_csv(tmp_path / "limit.csv").query("n >= 200")
    # ℓ(0) is near (log n - 1) / 2 where the limit has (log n) / 2.
    np.testing.assert_allclose(
        limit["ratio_of_means"], (1 - 1 / np.log(limit["n"])) ** -0.5, rtol=0.06
    )


def test_phase_transition(tmp_path, capsys):
    table = run_quick("phase-transition", tmp_path).set_index(["n", "s", "method"]).sort_index()
    assert len(table) == 2 * 3 * len(DEFAULT_METHODS)
    assert (table.loc[250, 2]["true_positive_rate"] == 1).all()
    assert table.loc[100, 2, "cv-lasso"]["false_discovery_rate"] > 0.3
    assert table.loc[100, 2, "cox-bh"]["runs"] == 0
    assert np.isnan(table.loc[100, 2, "cox-bh"]["exact_recovery"])
    assert table.loc[250, 0]["true_positive_rate"].isna().all()
    printed = capsys.readouterr()
    assert "False discovery rate" in printed.out
    assert "108/108" in printed.err


def test_cohorts(tmp_path):
    table = run_quick("cohorts", tmp_path).set_index(["cohort", "method"]).sort_index()
    assert len(table) == 5 * len(DEFAULT_METHODS)
    assert table.index[table["splits"] == 0].tolist() == [("mcl", "cox-bh"), ("nki70", "cox-bh")]
    # One split's C has a spread of about 0.03 on these two.
    for name in ("pbc", "gbsg"):
        row = table.loc[name, "pic-scad"]
        assert row["median_c"] == pytest.approx(row["published_c"], abs=0.07)
    assert table.loc["mcl", "bic"]["unsettled"] > 0


def test_pbc(tmp_path):
    table = run_quick("pbc", tmp_path).set_index("feature")
    for column in ("mle", "pic-lasso", "pic-scad", "bic", "cox-bh"):
        assert table[column].dropna().to_dict() == pytest.approx(published.PBC[column], abs=0.002)


def test_a_study_repeats_from_the_config_that_it_wrote(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    regimes = "[{n: 40, p: 6, s: [1]}]"
    options = ["--regimes", regimes, "--methods", "[pic-scad]", "--seed", "4", "--null", "gaussian"]
    assert main(["study", "phase-transition", "--quick", *options]) == 0
    first = Path("runs/study-phase-transition-quick")
    assert main(["study", "phase-transition", "--config", str(first / "config.yaml")]) == 0
    second = Path("runs/study-phase-transition")
    for name in ("summary.txt", "config.yaml"):
        assert (first / name).read_text() == (second / name).read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cohorts", "--split", "3"], "--splits"),
        (["cohorts", "--methods", "[pic-scda]"], "Did you mean 'pic-scad'"),
        (["cohorts", "--methods", "[bic,bic]"], "more than once"),
        (["cohorts", "--cohorts", "[lung,pcb]"], "'pcb'"),
        (["cohorts", "--test_share", "30"], "test_share is 30"),
        (["pbc", "--null", "pivot"], "Did you mean 'pivotal'"),
        (["pbc", "--jobs", "0"], "jobs is 0"),
        (["phase-transition", "--regimes", "[{n: 50, p: 5, s: [6]}]"], "s holds 6"),
        (["pivotality", "--censoring", "[1.5]"], "censoring is 1.5"),
    ],
)
def test_a_bad_setting_gets_one_line(arguments, message, tmp_path, capsys):
    assert main(["study", *arguments, "--out", str(tmp_path)]) == 1
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1


def test_misspelt_names_get_the_nearest_match(capsys):
    with pytest.raises(SystemExit):
        main(["study", "phase_transition"])
    assert "Did you mean 'phase-transition'" in capsys.readouterr().err
    with pytest.raises(ValueError, match="Did you mean 'runs'"):
        run_study("pivotality", run=100)


def test_a_study_can_leave_out_the_dip():
    settings = {"regimes": [{"n": 250, "p": 50, "s": [35]}], "runs": 8, "methods": ["pic-scad"]}
    dipped, plain = (
        run_study("phase-transition", dip=dip, jobs=1, **settings).tables["table"]
        for dip in (True, False)
    )
    assert dipped["true_positive_rate"].item() > plain["true_positive_rate"].item()
