import html
import json
import re

import numpy as np
import pandas as pd
import pytest
import yaml

import torchpic
from tests.data.test_preparation import GENES, cohort, log_cpm
from torchpic.cli import main

STAGES = ["Stage IA", "Stage IB", "Stage IIA", "Stage IIB", "Stage III"]
STEPS = """
where: {age: {at_least: 50}, treated: no}
levels: {stage: {late: Stage III, early: ["Stage I*", "Stage II*"]}, grade: {3: 3, 1: [1, 2]}}
reference: {stage: early}
censor_at: 2
transform: log_cpm
top_variance: 12
"""


def write(folder, name, seed):
    """Write a clinical table and a matrix of counts, and return them as the steps leave them."""
    random, counts = np.random.default_rng(seed), cohort(150, seed)[GENES]
    x = log_cpm(counts)
    table = pd.DataFrame({"id": [f"{name}{at}" for at in range(150)]})
    table["time"] = random.exponential(np.exp(-(x["g25"] - x["g25"].mean())))
    table["event"], table["age"] = random.binomial(1, 0.8, 150), random.integers(45, 80, 150)
    table["stage"], table["grade"] = random.choice(STAGES, 150), random.integers(1, 4, 150)
    table["treated"] = random.choice(["No", "No", "No", "Yes"], 150)
    table.loc[:2, "time"] = np.nan
    table.to_csv(folder / f"{name}.csv", index=False)
    counts.set_axis(table["id"]).T.to_csv(folder / f"{name}_counts.csv", index_label="gene")
    x["age"], x["stage=late"], x["grade=1"] = table.age, table.stage == "Stage III", table.grade < 3
    is_kept = (table["age"] >= 50) & (table["treated"] == "No")
    return table[is_kept], x[is_kept].astype(float)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prepared")
    old, new = write(folder, "old", 0), write(folder, "new", 1)
    data = {"path": f"{folder}/old.csv", "features_path": f"{folder}/old_counts.csv"}
    data |= {"time": "time", "event": "event"} | yaml.safe_load(STEPS)
    config = {"data": data, "model": {"n_draws": 199, "unpenalized": ["stage", "grade"]}}
    (folder / "fit.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    assert not main(["fit", "--config", f"{folder}/fit.yaml", "--out", f"{folder}/out"])
    return folder, old, new


def test_the_fit_is_that_of_a_matrix_prepared_with_pandas(run):
    folder, (table, x), _ = run
    x, table = x[table["time"].notna()], table.dropna()
    kept = [gene for gene in GENES if gene in x[GENES].var().nlargest(12).index]
    x, event = x[["age", "stage=late", "grade=1", *kept]], table["event"] * (table["time"] <= 2)
    options = {"n_draws": 199, "unpenalized": ["stage=late", "grade=1"]}
    expected = torchpic.fit(x, event, table["time"].clip(upper=2), **options)
    found = torchpic.load(folder / "out/model.pt")
    assert (found.names, found.selected_names) == (expected.names, ["g25"])
    np.testing.assert_allclose(found.center, expected.center)
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-6)
    again = yaml.safe_load((folder / "out/config.yaml").read_text())["data"]["levels"]
    assert [[*map(str, levels)] for levels in again.values()] == [["late", "early"], ["3", "1"]]


def test_predict_takes_a_new_cohort_through_the_same_steps(run):
    folder, _, (table, x) = run
    files = ["--data", f"{folder}/new.csv", "--data.features_path", f"{folder}/new_counts.csv"]
    command = ["predict", "--model", f"{folder}/out", *files, "--out", f"{folder}/p.csv"]
    assert not main(command)
    found, result = pd.read_csv(folder / "p.csv"), torchpic.load(folder / "out/model.pt")
    assert found["id"].tolist() == table["id"].tolist()
    centred = x[list(result.names)].to_numpy() - result.center.numpy()
    np.testing.assert_allclose(found["log_hazard"], centred @ result.coef.numpy())
    np.testing.assert_allclose(found.predictor_log_hazard, centred @ result.predictor.coef.numpy())
    assessed = json.loads((folder / "p.assessment.json").read_text())
    assert assessed["events"] == (table["event"] * (table["time"] <= 2)).sum()
    counts = pd.read_csv(folder / "new_counts.csv", index_col=0).T
    raw = table.join(counts, on="id")
    np.testing.assert_allclose(result.predict(raw), found["log_hazard"])

    assert not main([*command, "--data.where", "{}"])
    assert len(pd.read_csv(folder / "p.csv")) == 150


def test_the_report_shows_each_loss_and_the_patients_as_they_were_fitted(run):
    folder, (table, _), _ = run
    page, everyone = (folder / "out/report.html").read_text(), pd.read_csv(folder / "old.csv")
    opening = " ".join(html.unescape(re.sub("<.*?>", " ", page.split("<h2>")[2])).split())
    young, fitted = everyone["age"] < 50, table.dropna()
    treated, events = (
        (everyone.treated[~young] == "Yes").sum(),
        fitted.event[fitted.time <= 2].sum(),
    )
    assert opening.startswith(
        f"Cohort 150 subjects in the files Left out {young.sum()} whose 'age' is below 50 "
        f"{treated} whose 'treated' is other than 'no' {len(table) - len(fitted)} with a "
        f"missing time {len(fitted)} subjects fitted, with {events} events"
    )
    late = fitted["stage"] == "Stage III"
    assert f"stage late {late.sum()} ({late.mean():.0%}) early {(~late).sum()}" in opening
    assert f"age median (Q1–Q3) {fitted['age'].median():g} (" in opening
    assert "g25" not in opening
    assert "We used log2(counts per million + 1) of 30 " in page


def test_a_class_that_a_condition_names_is_never_imported(capsys):
    where = "{age: {class_path: collections.Counter, init_args: {}}}"
    assert main(["fit", "--data.path", "builtin:pbc", "--data.where", where])
    assert "where" in capsys.readouterr().err


def test_a_new_stage_is_refused_until_predict_is_told_its_level(run, tmp_path, capsys):
    folder = run[0]
    table = pd.read_csv(folder / "new.csv").replace({"Stage III": "Stage IVA"})
    table.to_csv(tmp_path / "new.csv", index=False)
    words = [
        "predict",
        "--model",
        f"{folder}/out",
        "--data.features_path",
        f"{folder}/new_counts.csv",
    ]
    changed = [*words, "--data", f"{tmp_path}/new.csv", "--out", f"{tmp_path}/a.csv"]
    assert main(changed)
    assert "List 'Stage IVA' in full" in capsys.readouterr().err
    levels = '{stage: {late: Stage IVA, early: ["Stage I*", "Stage II*"]}}'
    assert not main([*changed, "--data.levels", levels])
    assert not main([*words, "--data", f"{folder}/new.csv", "--out", f"{tmp_path}/b.csv"])
    pd.testing.assert_frame_equal(*(pd.read_csv(tmp_path / name) for name in ("a.csv", "b.csv")))
