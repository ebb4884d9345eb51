"""Slides from YAML alone: the example as written, and then what else a user does with them."""

import functools
import json
import runpy
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchpic
from tests.lightning.helpers import train, trainer
from tests.report.pages import PRIVATE, words_of
from torchpic.cli import main
from torchpic.data.io.slides import SlideFile
from torchpic.lightning import AttentionMIL, PICCoxModule, SurvivalDataModule, read_slides

ROOT = Path(__file__).parents[2]
NEW = ["--data", "simulated_slides/new.csv", "--data.slides_path", "simulated_slides/new"]
OUTCOME = {"time": "survival_months", "event": "censorship", "event_values": [0]}
pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|available but not used)")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slides")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        # Opening the same files in every epoch would take half of the time.
        patch.setattr(SlideFile, "features", functools.cache(SlideFile.features))
        runpy.run_path(str(ROOT / "examples" / "simulate_slides.py"))
        assert main(["fit", "--config", str(ROOT / "configs" / "slides.yaml")]) == 0
        table = pd.read_csv("simulated_slides/cohort.csv")
        table[:150].to_csv("small.csv", index=False)
    return folder


@pytest.fixture(autouse=True)
def _in_the_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def small(**options):
    return SurvivalDataModule(
        "small.csv", slides_path="simulated_slides/cohort", **OUTCOME, **options
    )


def quick(data, **options):
    torch.manual_seed(0)
    return train(PICCoxModule(AttentionMIL(), backbone_epochs=2, **options), data)


def test_the_example_learns_from_the_slides_beside_the_clinical_columns():
    summary = json.loads(Path("runs/slides/summary.json").read_text(encoding="utf-8"))
    assert summary["held_out"]["n"] == 80
    assert summary["held_out"]["harrell_c"] > 0.5 + 3 * 0.04  # Three standard errors.
    assert summary["unpenalized"] == ["age"]
    assert any(name.startswith("unit_") for name in summary["selected"])
    assert torchpic.load("runs/slides/model.pt").names[-3:] == ("site=B", "site=C", "age")


def test_the_report_names_no_patient_slide_or_option():
    words, table = words_of("runs/slides/report.html"), pd.read_csv("simulated_slides/cohort.csv")
    assert "outputs of a neural network" in words
    assert "Time is in months." in words
    assert not PRIVATE.findall(words)
    assert not [name for name in ("simulated_slides", *table["case_id"]) if name in words]


def test_predictions_are_those_of_the_pooled_bags_and_attention_finds_the_tumour():
    assert main(["predict", "--model", "runs/slides", *NEW, "--attention", "attention"]) == 0
    found, table = pd.read_csv("predictions.csv"), pd.read_csv("simulated_slides/new.csv")
    files = sorted(Path("simulated_slides/new").iterdir())
    bags = [
        torch.cat([torch.load(file)["features"] for file in files if file.name.startswith(patient)])
        for patient in found["case_id"]
    ]
    patients = table.drop_duplicates("case_id")
    result = torchpic.load("runs/slides/model.pt")
    module = PICCoxModule.from_result(result)
    with torch.no_grad():
        units = module.backbone(bags).double().numpy()
    by_hand = np.c_[units, patients["site"] == "B", patients["site"] == "C", patients["age"]]
    assert found["case_id"].tolist() == patients["case_id"].tolist()
    for scores in (
        found["log_hazard"],
        module({"slides": bags, "columns": patients}),
        module(read_slides(result, "simulated_slides/new", table)),
    ):
        np.testing.assert_allclose(scores, result.predict(by_hand), atol=1e-4)

    patches = pd.concat(map(pd.read_csv, sorted(Path("attention").glob("*.csv"))))
    coords = torch.cat([torch.load(file)["coords"] for file in files])
    assert patches[["x", "y"]].to_numpy().tolist() == coords.tolist()
    np.testing.assert_allclose(patches.groupby("patient")["attention"].sum(), 1, atol=1e-5)
    in_tumour = patches.groupby(patches["x"] == 0)["attention"].mean()
    assert in_tumour[True] > in_tumour[False]


@pytest.mark.filterwarnings("always::torchpic.messages.PICWarning")
def test_new_slides_are_chosen_as_in_training(tmp_path, capsys):
    fit = ["fit", "--config", str(ROOT / "configs" / "slides.yaml"), "--out", str(tmp_path)]
    fit += ["--data.path", "small.csv", "--data.clinical", "[]", "--model.unpenalized", "null"]
    assert main([*fit, "--data.keep_samples", "*-DX1", "--model.backbone_epochs", "1"]) == 0
    predict = ["predict", "--model", str(tmp_path), "--out", str(tmp_path / "risks.csv")]
    assert main([*predict, *NEW, "--attention", str(tmp_path / "seen")]) == 0
    seen = sorted(file.name for file in (tmp_path / "seen").glob("*.csv"))
    assert seen == [f"P{patient}-DX1.attention.csv" for patient in range(400, 420)]
    (tmp_path / "other").mkdir()
    shutil.copy("simulated_slides/new/P400-DX2.pt", tmp_path / "other")
    assert main([*predict, "--data", str(tmp_path / "other")]) == 0
    assert "that pattern is not applied" in capsys.readouterr().err


def test_the_drivers_are_patches_with_their_slides_and_coordinates():
    drivers, result = pd.read_csv("runs/slides/drivers.csv"), torchpic.load("runs/slides/model.pt")
    assert set(drivers["feature"]) == {n for n in result.selected_names if n.startswith("unit_")}
    for line in drivers.itertuples():
        assert line.slide.startswith(line.subject)
        (file,) = Path("simulated_slides/cohort").glob(f"{Path(line.slide).stem}.*")
        assert torch.load(file)["coords"][line.patch].tolist() == [line.x, line.y]
    assert (drivers["x"] == 0).mean() > 0.5  # The tumour's patches.


def test_the_plain_module_takes_slides_or_bags_and_columns():
    module = PICCoxModule.from_result(torchpic.load("runs/slides/model.pt"))
    slides, plain = read_slides(module.result, NEW[3], NEW[1]), module.to_module()
    x = plain.encode(slides)
    torch.testing.assert_close(plain(slides), module(slides))
    torch.testing.assert_close(plain(x["slides"], columns=x["columns"]), module(slides))
    assert plain.column_names == ["age", "site=B", "site=C"]


def test_predict_says_what_it_lacks_and_names_a_slide_of_another_width(capsys):
    predict = ["predict", "--model", "runs/slides", "--out", "unwritten.csv"]
    assert main([*predict, "--data", "simulated_slides/new"]) != 0
    assert "'age', 'site'" in capsys.readouterr().err
    shutil.copytree("simulated_slides/new", "other")
    torch.save(torch.randn(5, 7), "other/P403-DX1.pt")
    assert main([*predict, *NEW[:3], "other"]) != 0
    assert "P403-DX1.pt has 7 features" in capsys.readouterr().err


def test_slides_alone_are_validated_on_a_second_folder_and_predict_with_no_table():
    flags = ["--config", str(ROOT / "configs" / "slides.yaml"), "--data.path", "small.csv"]
    flags += ["--data.clinical", "[]", "--model.unpenalized", "null", "--data.val_share", "0"]
    flags += ["--data.val_path", NEW[1], "--data.val_slides_path", NEW[3]]
    flags += ["--model.backbone", "torchpic.lightning.AttentionMIL"]
    flags += ["--model.backbone.pooling", "mean", "--model.backbone_epochs", "2"]
    assert main(["fit", *flags, "--out", "alone"]) == 0
    assert json.loads(Path("alone/summary.json").read_text("utf-8"))["held_out"]["n"] == 20
    assert main(["predict", "--model", "alone", "--data", NEW[3], "--out", "alone.csv"]) == 0
    assert len(pd.read_csv("alone.csv")) == 25


def test_workers_give_the_same_model_and_load_every_bag(monkeypatch):
    expected, loads, load = quick(small(num_workers=0)), Counter(), SlideFile.features
    monkeypatch.setattr(SlideFile, "features", lambda one: loads.update([one.name]) or load(one))
    data = small(num_workers=1)
    module = quick(data)
    assert not loads
    assert torch.equal(module.result.coef, expected.result.coef)
    scores = torch.cat(trainer().predict(module, datamodule=data))
    torch.testing.assert_close(scores, expected(data.train_data.x), atol=1e-5, rtol=0)


def test_a_penalised_column_is_selected_beside_the_slides():
    table = pd.read_csv("simulated_slides/cohort.csv")
    noise = (
        table.groupby("case_id").ngroup().map(pd.Series(np.random.default_rng(0).normal(size=400)))
    )
    table["gene"] = noise
    table["survival_months"] *= np.exp(-1.5 * noise)
    table.to_csv("genes.csv", index=False)
    data = SurvivalDataModule("genes.csv", slides_path="simulated_slides/cohort", **OUTCOME)
    assert "gene" in quick(data).result.selected_names


@pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint that ended before the epoch")
def test_a_changed_slide_is_noticed_on_resuming(tmp_path):
    shutil.copytree("simulated_slides/cohort", tmp_path / "slides")

    def fit(ckpt_path=None):
        data = SurvivalDataModule("small.csv", slides_path=tmp_path / "slides", **OUTCOME)
        fitting = trainer(max_steps=1 if ckpt_path is None else 2)
        fitting.fit(PICCoxModule(AttentionMIL()), datamodule=data, ckpt_path=ckpt_path)
        fitting.save_checkpoint(tmp_path / "last.ckpt")

    fit()
    fit(tmp_path / "last.ckpt")
    slide = torch.load(tmp_path / "slides" / "P007-DX1.pt")
    slide["features"][17, 3] += 1
    torch.save(slide, tmp_path / "slides" / "P007-DX1.pt")
    with pytest.raises(torchpic.PICError) as caught:
        fit(tmp_path / "last.ckpt")
    assert caught.value.code == "other_run"


def test_slides_need_a_backbone():
    with pytest.raises(torchpic.PICError) as caught:
        train(PICCoxModule(), small())
    assert caught.value.code == "no_backbone"
