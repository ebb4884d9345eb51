"""``torchpic fit --cross_fit``, and predicting with the model that it writes."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from torchpic.cli import main
from torchpic.lightning import CrossFit, PICCoxModule, read_slides
from torchpic.metrics import harrell_c

N = 120
FIT = ["fit", "--data.path", "cohort.csv", "--data.time", "time", "--data.event", "event"]
FIT += ["--model.n_draws", "100", "--out", "run"]
pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|available but not used)")


@pytest.fixture(autouse=True)
def cohort(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    table = pd.DataFrame({"case_id": [f"P{row}" for row in range(N)], "a": random.normal(size=N)})
    table["site"] = ["alone", *random.choice(["north", "south"], N - 1)]
    table["time"] = random.exponential(np.exp(-table.a))
    table["event"] = (random.random(N) < 0.8) * 1
    table.to_csv("cohort.csv", index=False)
    return table


def test_a_table_is_cross_fitted_resumed_and_predicted(cohort, monkeypatch, capsys):
    cohort.assign(part=np.arange(N) % 3).to_csv("cohort.csv", index=False)
    command = [*FIT, "--cross_fit", "part", "--model.backbone", "torchpic.lightning.MLP"]
    command += ["--model.backbone_epochs", "2"]
    started = []

    def count(module):
        started.append(module)
        if len(started) == 2:
            raise MemoryError

    monkeypatch.setattr(PICCoxModule, "on_train_start", count, raising=False)
    assert main(command) == 1
    assert main([*command, "--model.backbone_lr", "0.1"]) == 1
    assert "differed in its backbone_lr" in capsys.readouterr().err
    assert main(command) == 0
    assert len(started) == 2 + 2
    assert not Path("run/finished_folds").exists()

    folds, risks = CrossFit.load("run/model.pt"), pd.read_csv("run/out_of_fold.csv")
    assert risks.case_id.tolist() == cohort.case_id.tolist()
    assert risks.fold.tolist() == [0, 1, 2] * 40
    np.testing.assert_allclose(risks.predictor_log_hazard, folds.out_of_fold)
    summary = json.loads(Path("run/summary.json").read_text())
    assert (summary["p_value"], summary["c_index"]) == (folds.p_value, folds.c_index)
    assert f"{folds.c_index:.3f}" in Path("run/report.html").read_text()

    new = cohort.sample(frac=1, random_state=0).assign(time=lambda table: 1.01 * table.time)
    new.to_csv("new.csv", index=False)
    assert main(["predict", "--model", "run", "--data", "new.csv", "--times", "0.5"]) == 0
    found = pd.read_csv("predictions.csv")
    np.testing.assert_allclose(found.log_hazard, folds.predict(new))
    np.testing.assert_allclose(found["survival_0.5"], folds.predict_survival(new, [0.5])[:, 0])
    assert ((found.median_survival <= 0.5) == (found["survival_0.5"] <= 0.5)).all()
    assessed = json.loads(Path("predictions.assessment.json").read_text())
    assert assessed["n"] == N
    c_index = float(
        harrell_c(found.predictor_log_hazard, new.event.to_numpy(), new.time.to_numpy())
    )
    assert assessed["c_index"] == pytest.approx(c_index)
    assert pd.read_csv("predictions.assessment.csv").c_index.iloc[-1] == pytest.approx(c_index)
    assert f"{c_index:.3f}" in Path("predictions.assessment.html").read_text()
    pd.concat([cohort[:30], new[new.index >= 30]]).to_csv("mixed.csv", index=False)
    assert (
        main(["predict", "--model", "run", "--data", "mixed.csv", "--out", "predictions.csv"]) == 0
    )
    assert "seem to include subjects that were cross-fitted" in capsys.readouterr().out
    assert not Path("predictions.assessment.json").exists()


def test_the_mean_curve_follows_a_subject_through_its_episodes(cohort):
    cut = cohort.time / 2
    early = cohort.assign(entry=0.0, time=cut, event=0, a=-cohort.a)
    rows = pd.concat([early, cohort.assign(entry=cut)], ignore_index=True).drop(columns="site")
    rows.to_csv("cohort.csv", index=False)
    design = ["--data.subject", "case_id", "--data.entry", "entry", "--model.check_data", "false"]
    assert main([*FIT, *design, "--cross_fit", "2"]) == 0
    assert main(["predict", "--model", "run", "--data", "cohort.csv", "--times", "0.9"]) == 0
    found, folds = pd.read_csv("predictions.csv"), CrossFit.load("run/model.pt")

    def survival(time):
        curves = []
        for model in (result.predictor for result in folds.results):
            before, after = model.predict(rows[["a"]]).exp().numpy().reshape(2, -1)
            steps, hazard = (one.numpy() for one in model.baseline.curve())
            at_cut, at_end = (
                np.r_[0, hazard][np.searchsorted(steps, t, "right")]
                for t in (np.minimum(cut, time), time)
            )
            curves.append(np.exp(-before * at_cut - after * (at_end - at_cut)))
        return np.mean(curves, axis=0)

    np.testing.assert_allclose(found["survival_0.9"], np.tile(survival(0.9), 2))
    median, again = found.median_survival.to_numpy().reshape(2, -1)
    assert (median == again).all()
    assert (survival(median - 1e-9) > 0.5).all()
    assert (survival(median + 1e-9) <= 0.5)[np.isfinite(median)].all()


def test_split_files_may_name_the_subjects_of_rows(cohort, capsys):
    rows = cohort.drop(columns="site").assign(family=[f"F{row // 2}" for row in range(N)])
    rows.assign(part=np.arange(N) % 2).to_csv("cohort.csv", index=False)
    rows[["family"]].assign(fold=np.arange(N) // 2 % 2).to_csv("folds.csv", index=False)
    command = [*FIT, "--data.subject", "family", "--cross_fit"]
    assert main([*command, "part"]) == 1
    assert "those rows hold 'P0', 'P1'" in capsys.readouterr().err
    assert main([*command, "folds.csv"]) == 0
    assert pd.read_csv("run/out_of_fold.csv").fold.tolist() == [0, 0, 1, 1] * (N // 4)


def test_slides_are_cross_fitted_on_split_files_of_slide_names(cohort, capsys):
    rows = pd.concat([cohort, cohort[:30]], ignore_index=True)
    rows["slide_id"] = [f"S{row}.svs" for row in rows.index]
    rows.to_csv("cohort.csv", index=False)
    for folder in ("features", "splits"):
        Path(folder).mkdir()
    for row in rows.index:
        patches = np.random.default_rng(row).normal(size=(5 + row % 4, 3))
        np.save(f"features/S{row}.npy", patches.astype(np.float32))
    names, fold = rows.slide_id.str.removesuffix(".svs"), rows.index % 2

    def write(fold):
        for k in (0, 1):
            parts = {"train": names[fold != k], "test": names[fold == k]}
            table = pd.DataFrame({name: pd.Series([*one]) for name, one in parts.items()})
            table.to_csv(f"splits/splits_{k}.csv")

    Path("slides.yaml").write_text(
        "cross_fit: splits\ndata: {slides_path: features}\nmodel: {backbone_epochs: 1}"
    )
    write(np.where(rows.index == N, 1, fold))
    assert main([*FIT, "--config", "slides.yaml"]) == 1
    assert "'P0' is both trained on and assessed" in capsys.readouterr().err
    write(fold)
    assert main([*FIT, "--config", "slides.yaml"]) == 0
    assert pd.read_csv("run/out_of_fold.csv").fold.tolist() == [0, 1] * 60

    new = ["--data", "cohort.csv", "--data.slides_path", "features", "--attention", "seen"]
    with warnings.catch_warnings(action="ignore"):  # These files hold no coordinates.
        assert main(["predict", "--model", "run", *new]) == 0
    folds = CrossFit.load("run/model.pt")
    slides = read_slides(folds.results[0], "features", "cohort.csv")
    risk = folds.predict(slides)
    np.testing.assert_allclose(pd.read_csv("predictions.csv").log_hazard, risk)
    odd = slides.take(range(1, N, 2))
    own = folds.results[1].predictor.predict(folds.modules[1].embed(odd))
    torch.testing.assert_close(own, folds.out_of_fold[1::2], atol=1e-5, rtol=0)
    assert pd.read_csv("seen/S40.attention.csv").attention.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("more", "named"),
    [
        (["--cross_fit", "1"], "--cross_fit"),
        (["--cross_fit", "absent"], "no count, file, folder or column"),
        (["--cross_fit", "3", "--data.val_share", "0.2"], "--data.val_share"),
        (["--cross_fit", "3", "--ckpt_path", "last.ckpt"], "--ckpt_path"),
    ],
)
def test_what_cannot_work_is_refused_by_name(more, named, cohort, capsys):
    cohort.drop(columns="site").to_csv("cohort.csv", index=False)
    assert main([*FIT, *more]) == 1
    assert named in capsys.readouterr().err
