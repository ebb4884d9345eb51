"""The commands on a file whose subjects have several rows."""

import json

import numpy as np
import pandas as pd

import torchpic
from benchmarks import noise
from torchpic.cli import main


def families(path, seed):
    study = noise.SCENARIOS["100 families with a shared frailty"](np.random.default_rng(seed), True)
    table = pd.DataFrame(study["x"][:, -3:], columns=list("abc"))
    table = table.assign(years=study["time"], died=study["event"] * 1)
    table.assign(family=[f"F{seed}-{one}" for one in study["subject"]]).to_csv(path, index=False)
    return pd.read_csv(path)


def test_subject_goes_from_yaml_to_every_output_and_on_to_new_data(tmp_path):
    table, out = families(tmp_path / "old.csv", 0), tmp_path / "run"
    (tmp_path / "fit.yaml").write_text(
        f"data: {{path: {tmp_path / 'old.csv'}, time: years, event: died, subject: family}}\n"
        "model: {n_draws: 99, predictor: false}\ncv: {folds: 2}\n"
    )
    assert main(["fit", "--config", str(tmp_path / "fit.yaml"), "--out", str(out)]) == 0
    data = table[list("abc")], table["died"], table["years"]
    expected = torchpic.fit(*data, subject=table["family"], n_draws=99)
    summary = json.loads((out / "summary.json").read_text())
    assert [summary[key] for key in ("n", "rows", "null", "selected")] == [100, 200, "score", ["c"]]
    np.testing.assert_allclose(summary["lam"], expected.lam, rtol=1e-6)
    errors = torchpic.refit(expected, *data, subject=table["family"]).se
    np.testing.assert_allclose(pd.read_csv(out / "hazard_ratios.csv")["se"], errors)
    folds = pd.read_csv(out / "out_of_fold.csv")
    assert (len(folds), folds.groupby("family")["fold"].nunique().max()) == (200, 1)
    assert "100 subjects in 200 rows" in (out / "report.html").read_text(encoding="utf-8")

    new = families(tmp_path / "new.csv", 1)
    words = f"predict --model {out} --data {tmp_path / 'new.csv'} --out {tmp_path / 'risk.csv'}"
    assert main(words.split()) == 0
    found = json.loads((tmp_path / "risk.assessment.json").read_text())
    check = torchpic.validate(expected, new, new["died"], new["years"], subject=new["family"])
    assert found["n"] == 100
    selection = found["models"]["selection"]
    np.testing.assert_allclose(selection["c_index_lower"], check.c_index_interval["selection"][0])
