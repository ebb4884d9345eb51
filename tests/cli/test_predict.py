"""``torchpic predict``."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.cli.quick import without_page
from torchpic.cli import main
from torchpic.data import load_cohort
from torchpic.messages import PICWarning

PBC = load_cohort("pbc")
TABLE = PBC.features[["age", "bili", "chol"]].assign(
    patient=[f"{row:04d}" for row in range(276)],
    edema=np.where(PBC.features["edema"] > 0, "present", "absent"),
    site=np.where(PBC.features["trt"] == 1, "east", "west"),
)


@pytest.fixture(scope="module", autouse=True)
def _in_a_folder_with_a_model(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("predict"))
        without_page(patch)
        TABLE.assign(days=PBC.time, died=PBC.event).to_csv("train.csv", index=False)
        data = "path train.csv,id patient,time days,event died,strata site,na_values [-99]"
        words = [word for flag in data.split(",") for word in f"--data.{flag}".split()]
        assert main(["fit", "--out", "run", *words, "--data.exclude", "[chol]"]) == 0
        yield


def predict(table, *words, model="run/model.pt"):
    table.to_csv("new.csv", index=False)
    assert main(["predict", "--model", model, "--data", "new.csv", "--out", "out.csv", *words]) == 0
    return pd.read_csv("out.csv", dtype={"patient": str})


def test_replays_the_encoding_and_the_strata_and_keeps_the_ids():
    x = TABLE[["age", "bili"]].assign(edema=(TABLE["edema"] == "present") * 1.0)
    expected = torchpic.fit(x, PBC.event, PBC.time, strata=TABLE["site"])
    assert len(expected.selected) == 3
    rows = [9, 0, 4]
    new, x = TABLE.iloc[rows, ::-1].drop(columns="chol"), x.iloc[rows].copy()
    new.loc[0, "bili"], x.loc[0, "bili"] = -99, TABLE["bili"].mean()
    new.loc[4, "patient"] = "=1+1"
    found = predict(new, "--times", "[365,1000]")
    assert found["patient"].tolist() == ["0009", "0000", "'=1+1"]
    np.testing.assert_allclose(found["log_hazard"], expected.predict(x))
    survival = expected.predict_survival(x, [365, 1000], new["site"])
    np.testing.assert_allclose(found[["survival_365", "survival_1000"]], survival)
    np.testing.assert_allclose(found["median_survival"], expected.predict_median(x, new["site"]))


@pytest.mark.filterwarnings("always::torchpic.messages.PICWarning")
def test_warns_of_what_the_table_does_not_show(capsys):
    last = PBC.time[PBC.event & (TABLE["site"] == "west")].max()
    west = TABLE[TABLE["site"] == "west"]
    predict(west, "--times", f"{last:g}")
    assert capsys.readouterr().err == ""
    with pytest.warns(PICWarning):
        torchpic.fit(PBC.features, PBC.event, PBC.time, max_iter=1).save("cut.pt")
    predict(PBC.features, model="cut.pt")
    assert "status 'max_iter'" in capsys.readouterr().err


@pytest.mark.filterwarnings("always::torchpic.messages.PICWarning")
def test_a_warning_is_printed_once_and_not_again_as_a_note(capsys):
    options = {"unpenalized": ["alk.phos"], "predictor": True}
    torchpic.fit(PBC.features, PBC.event, PBC.time, **options).save("both.pt")
    new = PBC.features.assign(days=PBC.time * 1.01, died=PBC.event).drop(columns="chol")
    # The selection uses only the first, and the predictor both.
    new.loc[0, ["alk.phos", "trig"]] = 130_000, 4600
    outcome = ["--data.time", "days", "--data.event", "died"]
    predict(new, "--fill_absent", *outcome, model="both.pt")
    printed = " ".join("".join(capsys.readouterr()).split())
    assert printed.count("does not measure") == printed.count("extrapolate") == 1


def test_a_config_gives_what_the_flags_give():
    expected = predict(TABLE, "--times", "365", "--data.where", "{site: east}")
    Path("predict.yaml").write_text("times: [365]\ndata: {where: {site: east}}")
    pd.testing.assert_frame_equal(predict(TABLE, "--config", "predict.yaml"), expected)
    assert len(expected) == (TABLE["site"] == "east").sum()


def test_an_infinite_horizon_undoes_that_of_training():
    result = torchpic.load("run/model.pt")
    recipe = replace(result.recipe, options=replace(result.recipe.options, censor_at=1000))
    result.with_recipe(recipe).save("short.pt")
    for words, end in (([], 1000), (["--data.censor_at", "inf"], np.inf)):
        predict(TABLE.assign(days=PBC.time, died=PBC.event), *words, model="short.pt")
        assessed = json.loads(Path("out.assessment.json").read_text())
        assert assessed["events"] == (PBC.event & (PBC.time <= end)).sum()


@pytest.mark.parametrize("words", ["000? 0275", "000?,0275", "0001,000? 0275"])
def test_takes_several_patterns_of_samples(words):
    found = predict(TABLE, "--data.keep_samples", *words.split())
    assert found["patient"].tolist() == [*TABLE["patient"][:10], "0275"]


@pytest.mark.parametrize("named", [True, False])
def test_a_model_saved_in_python_needs_only_its_own_columns_and_imputes_gaps(named, capsys):
    x = PBC.features if named else PBC.features.to_numpy()
    result = torchpic.fit(x, PBC.event, PBC.time)
    result.save("python.pt")
    table = pd.DataFrame(np.asarray(x), columns=result.names)[result.selected_names]
    np.testing.assert_allclose(predict(table, model="python.pt")["log_hazard"], result.predict(x))
    gaps = table == table.iloc[3, 0]
    filled = table.mask(gaps, float(result.center[result.selected[0]]))
    expected = predict(filled, model="python.pt")["log_hazard"]
    np.testing.assert_allclose(predict(table.mask(gaps), model="python.pt")["log_hazard"], expected)
    assert "training mean" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "words", "message"),
    [
        (lambda t: t.rename(columns={"bili": "bilirubin"}), "", "'bili'"),
        (lambda t: t.assign(site="north"), "", "north"),
        (lambda t: t.assign(edema="severe"), "", "severe"),
        (lambda t: t, "--times soon", "--times is 'soon'"),
        (lambda t: t, "--data.feature_path x.csv", "Did you mean '--data.features_path'?"),
        (lambda t: t, "--out new.csv", "the outputs would replace"),
        (lambda t: t, "--model train.csv", "no torchpic model"),
    ],
)
def test_an_error_is_one_line_and_spoils_no_earlier_output(change, words, message, capsys):
    predict(TABLE)
    earlier = Path("out.csv").read_text()
    change(TABLE).to_csv("new.csv", index=False)
    command = f"predict --model run --data new.csv --out out.csv {words}"
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert Path("out.csv").read_text() == earlier


def test_strata_and_time_in_several_columns(tmp_path):
    data = torchpic.data.simulate(120, 4, 2)
    by = pd.DataFrame({"site": [1, 2, 3] * 40, "sex": ["F", "M"] * 60})
    x = pd.DataFrame(data.x, columns=list("abcd"))
    table = x.join(by).assign(dead=data.event, end=data.time, seen=data.time / (1 + data.event))
    table.assign(end=table.end.where(data.event)).to_csv(path := tmp_path / "t.csv", index=False)
    flags = ["--data.time", "[end,seen]", "--data.event", "dead", "--data.strata", "[site,sex]"]
    out = tmp_path / "run"
    assert main(["fit", "--data.path", str(path), *flags, "--out", str(out)]) == 0
    expected = torchpic.fit(x, data.event, data.time, strata=by).predict_survival(x, [2], by)
    for given in ([], ["--data.strata", "sex", "site"], ["--data.strata", "[sex,site]"]):
        files = ["--model", str(out), "--data", str(path), "--out", str(tmp_path / "p.csv")]
        assert main(["predict", *files, "--times", "2", *given]) == 0
        found = pd.read_csv(tmp_path / "p.csv").filter(like="survival_")
        np.testing.assert_allclose(found, expected, atol=1e-4)
