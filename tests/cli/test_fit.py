"""``torchpic fit``: its outputs, its options and its errors."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import torchpic
from tests.cli.quick import without_page
from torchpic.cli import _fit_outputs, main
from torchpic.data import Encoder, load_cohort
from torchpic.metrics import harrell_c

ROOT = Path(__file__).parents[2]
INPUTS = ROOT / "tests" / "data" / "inputs"
OUTPUTS = {
    "model.pt",
    "coefficients.csv",
    "hazard_ratios.csv",
    "summary.json",
    "summary.txt",
    "config.yaml",
    "report.html",
    "predictor.csv",
    "comparison.csv",
    "out_of_fold.csv",
    "associations.csv",
    "associations.rnk",
    "stand_ins.csv",
}
FOLDERS = {"checkpoints", "logs", ".torchpic"}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes most of a run's time, and the first tests cover it."""
    without_page(monkeypatch)


def fit(words, *more):
    assert main(["fit", "--out", "out", *words.split(), *map(str, more)]) == 0
    return json.loads(Path("out/summary.json").read_text(encoding="utf-8"))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def test_the_pbc_config_gives_the_published_coefficients_from_any_folder(capsys):
    shutil.copy(ROOT / "configs" / "pbc.yaml", "copy.yaml")
    assert main(["fit", "--config", "copy.yaml"]) == 0
    published = {
        "age": 0.303,
        "edema": 0.264,
        "bili": 0.473,
        "albumin": -0.307,
        "copper": 0.304,
        "stage": 0.376,
    }
    out = Path("runs/pbc")
    assert {path.name for path in out.iterdir()} == OUTPUTS | FOLDERS
    table = pd.read_csv(out / "coefficients.csv", index_col="feature")
    assert table["coef_std"].to_dict() == pytest.approx(published, abs=5e-4)
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    assert summary["selected"] == torchpic.load(out / "model.pt").selected_names == list(published)
    assert (summary["n"], summary["events"], summary["status"]) == (276, 111, "converged")
    ratios = pd.read_csv(out / "hazard_ratios.csv", index_col="feature")
    assert np.log(ratios["hr_per_sd"]).to_dict() == pytest.approx(published, abs=1e-3)
    assert "Read 276 rows" in (out / "report.html").read_text(encoding="utf-8")
    printed = capsys.readouterr()
    assert "Selected 6 features" in printed.out
    assert printed.err == ""


def test_set_aside_subjects_reach_neither_the_encoder_nor_the_selection():
    pbc = load_cohort("pbc")
    table = pbc.features.assign(time=pbc.time + np.arange(276) / 1000, event=pbc.event)
    table.loc[::7, "bili"] = np.nan
    table.to_csv("gaps.csv", index=False)
    options = {"time": "time", "event": "event", "val_share": 0.2, "refit_share": 0.3}
    flags = " ".join(f"--data.{name} {value}" for name, value in options.items())
    summary = fit(f"--data.path gaps.csv {flags}")

    data = torchpic.lightning.SurvivalDataModule("gaps.csv", **options)
    data.setup()
    train, val, honest = (
        table.iloc[[int(number) - 1 for number in part.ids]]
        for part in (data.train_data, data.val_data, data.refit_data)
    )
    assert sorted([*train.index, *val.index, *honest.index]) == list(range(276))
    assert (len(val), len(honest)) == (55, 82)
    fill = {"bili": train["bili"].mean()}
    names = list(pbc.features.columns)
    expected = torchpic.fit(train.fillna(fill)[names], train["event"], train["time"])
    assert "bili" in summary["selected"]
    torch.testing.assert_close(torchpic.load("out/model.pt").coef, expected.coef)
    chosen = honest.fillna(fill)[summary["selected"]]
    plain = torchpic.fit(chosen, honest["event"], honest["time"], lam=0, check_data=False)
    ratios = pd.read_csv("out/hazard_ratios.csv", index_col="feature")["hr_per_unit"]
    assert ratios[chosen.columns].tolist() == pytest.approx(plain.coef.exp().tolist())
    index = harrell_c(plain.predict(val.fillna(fill)), val["event"], val["time"])
    assert summary["held_out"]["harrell_c"] == pytest.approx(index)


@pytest.mark.usefixtures("no_plots")
def test_a_design_in_yaml_equals_fit_and_the_written_config_repeats_it():
    pbc = load_cohort("pbc")
    design = {
        "strata": pbc.features["trt"],
        "weight": 1 + np.arange(276) % 3,
        "entry": pbc.time // 9,
    }
    features = pbc.features.drop(columns="trt").astype({"stage": int}).astype({"stage": str})
    features.assign(days=pbc.time, died=pbc.event, **design).to_csv("design.csv", index=False)
    Path("design.yaml").write_text(
        "data: {path: design.csv, time: days, event: died, strata: strata, weight: weight,\n"
        "       entry: entry, categorical: [stage]}\n"
        "model: {unpenalized: [stage, age], ties: efron, refine: true, null: riskset}\n"
    )
    summary = fit("--config design.yaml")
    covariates = ["age", "stage=2", "stage=3", "stage=4"]
    x = Encoder.fit(features.astype({"stage": "category"})).transform(features)
    expected = torchpic.fit(
        x, pbc.event, pbc.time, **design, unpenalized=covariates, ties="efron", refine=True
    )
    assert (summary["unpenalized"], summary["null"]) == (covariates, "riskset")
    assert summary["selected"] == expected.selected_names != []
    torch.testing.assert_close(torchpic.load("out/model.pt").coef, expected.coef)
    assert summary["cross_validation"]["models"]["predictor"]["gain"] > 0
    first = contents("out")
    fit("--config out/config.yaml")
    assert contents("out") == first


@pytest.mark.usefixtures("no_plots")
def test_a_cbioportal_download_needs_no_preparation():
    study = INPUTS / "cbioportal"
    summary = fit(
        "--data.time OS_MONTHS --data.event OS_STATUS",
        *("--data.path", study / "data_clinical_patient.txt"),
        *("--data.features_path", study / "data_mrna.txt"),
        *("--data.samples_path", study / "data_clinical_sample.txt"),
    )
    assert (summary["n"], set(summary["selected"])) == (90, {"MKI67", "HLA-DRB1"})


@pytest.mark.usefixtures("no_plots")
def test_an_empty_model_and_a_second_file_for_validation():
    lung = load_cohort("lung")
    table = lung.features.assign(days=lung.time, died=lung.event)
    table[:100].to_csv("a.csv", index=False)
    table[100:].to_csv("b.csv", index=False)
    summary = fit(
        "--data.path a.csv --data.val_path b.csv --data.time days --data.event died --model.lam 9"
    )
    assert (summary["selected"], summary["held_out"]["harrell_c"]) == ([], 0.5)
    assert pd.read_csv("out/hazard_ratios.csv").empty


@pytest.mark.usefixtures("no_plots")
@pytest.mark.filterwarnings("always::torchpic.messages.PICWarning")
def test_a_validation_file_may_lack_columns_and_never_costs_the_model(capsys):
    pbc = load_cohort("pbc")
    table = pbc.features.assign(days=pbc.time, died=pbc.event)
    table[:200].to_csv("a.csv", index=False)
    command = "--data.path a.csv --data.val_path b.csv --data.time days --data.event died"
    table[200:].drop(columns="bili").to_csv("b.csv", index=False)
    summary = fit(command)
    assert summary["held_out"] is None
    assert "b.csv lacks the columns 'bili'" in capsys.readouterr().err
    assert "b.csv lacks the columns 'bili'" in summary["notes"][-1]
    table[200:][["days", "died", *summary["selected"]]].to_csv("b.csv", index=False)
    found = fit(command)["held_out"]["harrell_c"]
    scores = torchpic.load("out/model.pt").predict(table[200:])
    assert found == pytest.approx(harrell_c(scores, pbc.event[200:], pbc.time[200:]))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "Set --data.path"),
        ("--data.path absent.csv", "absent.csv"),
        ("--config absent.yaml", "absent.yaml"),
        ("--model.alhpa 0.1", "Did you mean '--model.alpha'?"),
        ("--data.alpha=0.1", "Did you mean '--model.alpha'?"),
        ("--config key.yaml", "Did you mean 'data.event_values'?"),
        ("--config section.yaml", "Did you mean 'model"),
        ("--config broken.yaml", "line 2"),
        ("--data.path builtin:pbc --model.alpha many", "model.alpha"),
        ("--data.path builtin:pbc --model.unpenalized aeg", "Did you mean 'age'?"),
        ("--model.backbone MLP --model.backbone.hiden [3]", "Did you mean 'hidden'?"),
        ("--data.path builtin:pbc --model.alpha 2", "alpha is 2"),
        ("--data.path builtin:pbc --model.unpenalized [aeg]", "Did you mean 'age'?"),
        ("--data.path builtin:pbc --data.val_share 0.01", "val_share sets aside 1%"),
        ("--data.path builtin:pbc --model.backbone no.Such", "no.Such"),
        ("--config narrow.yaml", "The backbone was given input of shape (164, 17)"),
        ("--data.path builtin:pbc --trainer.max_epochs -5", "max_epochs"),
        ("--data.path builtin:pbc --ckpt_path key.yaml", "key.yaml"),
        ("--data.path builtin:pbc --out key.yaml", "which is a file"),
        ("--data.path codes.csv --data.time time --data.event status", "--data.event_values"),
    ],
)
def test_an_error_is_one_line(words, message, capsys):
    Path("key.yaml").write_text("data: {path: builtin:pbc, event_value: [2]}")
    Path("section.yaml").write_text("modle: {alpha: 0.1}")
    Path("narrow.yaml").write_text(
        "data: {path: builtin:pbc}\n"
        "model: {backbone: {class_path: torch.nn.Linear,\n"
        "                   init_args: {in_features: 5, out_features: 2}}}"
    )
    Path("broken.yaml").write_text("data: {path: [")
    shutil.copy(INPUTS / "status_0_1_2.csv", "codes.csv")
    assert main(["fit", *words.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.usefixtures("no_plots")
def test_callbacks_and_loggers_may_come_from_either_namespace_but_not_from_both(capsys):
    pytest.importorskip("lightning.pytorch")
    config = (
        "data: {path: builtin:pbc}\n"
        "model: {backbone: torchpic.lightning.backbones.MLP, backbone_epochs: 1}\n"
        "trainer:\n"
        "  callbacks: [{class_path: lightning.pytorch.callbacks.LearningRateMonitor}]\n"
        "  logger: {class_path: NAMESPACE.loggers.CSVLogger, init_args: {save_dir: own}}\n"
    )
    Path("one.yaml").write_text(config.replace("NAMESPACE", "lightning.pytorch"))
    fit("--config one.yaml")
    flag = "--trainer.callbacks+=lightning.pytorch.callbacks.LearningRateMonitor"
    assert main(["fit", flag, "--data.path", "builtin:pbc"]) == 0
    assert "lr-AdamW" in next(Path("own").rglob("metrics.csv")).read_text()
    assert Path("out/checkpoints/last.ckpt").exists()
    recipe = torchpic.load("out/model.pt").backbone["recipe"]
    assert recipe == yaml.safe_load(Path("out/config.yaml").read_text())["model"]["backbone"]
    assert recipe["class_path"] == "torchpic.lightning.MLP"
    assert capsys.readouterr().err == ""
    script = (
        "import sys; from torchpic.cli import main\n"
        "assert main() == 0\n"
        "assert not {'lightning', 'pytorch_lightning'} & set(sys.modules)"
    )
    words = ["predict", "--model", "out", "--data", "builtin:pbc"]
    subprocess.run([sys.executable, "-c", script, *words], check=True)

    Path("two.yaml").write_text(config.replace("NAMESPACE", "pytorch_lightning"))
    assert main(["fit", "--config", "two.yaml"]) == 1
    assert "No Trainer takes both lightning.pytorch.callbacks.Learn" in capsys.readouterr().err


@pytest.mark.usefixtures("no_plots")
def test_resuming_after_a_correction_or_from_a_damaged_file_is_refused(capsys):
    pbc = load_cohort("pbc")
    table = pbc.features.assign(days=pbc.time, died=pbc.event)
    table.to_csv("t.csv", index=False)
    command, path = (
        "--data.path t.csv --data.time days --data.event died",
        "out/checkpoints/last.ckpt",
    )
    assert fit(command) == fit(command, "--ckpt_path", path)
    before, whole = contents("out"), Path(path).read_bytes()
    table.assign(edema=1 - table["edema"]).to_csv("t.csv", index=False)
    Path("damaged.ckpt").write_bytes(whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:])
    for checkpoint, message in [
        (path, "values of 'edema' differ"),
        ("damaged.ckpt", "damaged"),
    ]:
        assert main(["fit", "--out", "out", *command.split(), "--ckpt_path", checkpoint]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert message in line
    assert (contents("out"), Path(path).read_bytes()) == (before, whole)


@pytest.mark.usefixtures("no_plots")
def test_time_and_strata_in_two_columns_each_reach_the_fit_and_its_predictions(capsys):
    pbc = load_cohort("pbc")
    time, by = pd.Series(pbc.time), pbc.features[["trt", "hepato"]]
    table = pbc.features.assign(to_death=time.where(pbc.event), seen=time.mask(pbc.event))
    table = table.assign(died=pbc.event)
    table[:200].to_csv("a.csv", index=False)
    table[200:].to_csv("b.csv", index=False)
    command = "--data.path a.csv --data.time [to_death,seen] --data.event died"
    command += " --data.strata [trt,hepato] --data.val_path b.csv"
    assert fit(command)["held_out"]["n"] == 76
    x = pbc.features.drop(columns=by.columns)
    expected = torchpic.fit(x[:200], pbc.event[:200], pbc.time[:200], strata=by[:200])
    survival = expected.predict_survival(x[200:], [900], by[200:])[:, 0]
    for flags in ("", "--data.strata hepato trt", "--data.strata [trt,hepato]"):
        assert main(f"predict --model out --data b.csv --times 900 {flags}".split()) == 0
        np.testing.assert_allclose(pd.read_csv("predictions.csv")["survival_900"], survival)
    assert main(["fit", *command.split(), "--model.unpenalized", "[hepato]"]) == 1
    assert "column of --data.strata, which cannot" in capsys.readouterr().err


@pytest.mark.filterwarnings("always::torchpic.messages.PICWarning")
@pytest.mark.parametrize("more", ["", "--model.backbone MLP --model.backbone_epochs 2"])
def test_a_code_and_a_leak_are_refused_and_a_doubt_is_one_warning(more, capsys):
    pbc = load_cohort("pbc")
    table = pbc.features.assign(days=pbc.time, died=pbc.event, flag=pbc.event * 1.0)
    table.loc[:9, "flag"] = 1 - table["flag"]
    table.loc[5, "albumin"] = -999
    table.loc[:2, "chol"] = [31_000, 52_000, 87_000]
    table.to_csv("t.csv", index=False)
    command = f"--data.path t.csv --data.time days --data.event died {more}"
    as_gap = """--data.na_values '{"albumin": [-999]}'"""
    for column, remedy in [("albumin", as_gap), ("flag", "--data.exclude")]:
        assert main(["fit", *command.split()]) == 1
        error = capsys.readouterr().err.splitlines()[-1]
        assert f"'{column}'" in error
        assert remedy in error
        command += ' --data.na_values {"albumin":[-999]}'
    summary = fit(command, "--data.exclude", "[flag]")
    assert capsys.readouterr().err.count("most of the variance") == 1
    assert sum("most of the variance" in note for note in summary["notes"]) == 1


def test_print_config_lists_the_readers_options(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--print_config"])
    settings = yaml.safe_load(capsys.readouterr().out)
    assert set(vars(torchpic.data.ReadOptions())) < set(settings["data"])
    assert set(torchpic.options.fit.DEFAULTS) < set(settings["model"])


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(
    ("fault", "code"), [(OSError("The disk is full."), 1), (KeyboardInterrupt(), 130)]
)
def test_a_run_that_fails_at_its_last_file_leaves_the_earlier_outputs(fault, code, monkeypatch):
    fit("--data.path builtin:pbc --cv.folds 2")
    before = contents("out")

    def fail(*_, **__):
        raise fault

    monkeypatch.setattr(_fit_outputs, "write_page", fail)
    assert main(["fit", "--data.path", "builtin:lung", "--out", "out"]) == code
    assert contents("out") == before
    assert {path.name for path in Path("out").iterdir()} == OUTPUTS | FOLDERS


@pytest.mark.parametrize("flag", ["--data.path", "--data.val_path"])
def test_an_input_named_like_an_output_is_not_overwritten(flag, tmp_path, capsys):
    table = tmp_path / "coefficients.csv"
    table.write_text(text := "time,event,a\n1,1,3\n2,1,1\n3,0,2\n")
    words = ["--data.path", "builtin:pbc", flag, str(table), "--out", str(tmp_path)]
    assert main(["fit", *words]) == 1
    assert f"{flag} is {str(table)!r}, which the outputs would replace" in capsys.readouterr().err
    assert table.read_text() == text
