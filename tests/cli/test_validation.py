"""Cross-validation in ``torchpic fit``, and the assessment of ``torchpic predict``."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.cli.quick import without_page
from torchpic.cli import main
from torchpic.data import simulate
from torchpic.metrics import harrell_c
from torchpic.report.gallery import Gallery

DRAWN = simulate(200, 5, 2)
GENES = list("abcd")
X = pd.DataFrame(DRAWN.x, columns=[*GENES, "age"]).assign(site=["east", "west"] * 100)
X.loc[::9, "a"] = np.nan
TABLE = X.assign(id=[f"p{row}" for row in range(200)], days=DRAWN.time, state=DRAWN.event + 1)
OLD, NEW = TABLE[:120], TABLE[120:]
FIT = "fit --data.time days --data.event state --data.event_values [2] --model.n_draws 199"

pytestmark = pytest.mark.filterwarnings("always::torchpic.messages.PICWarning")


@pytest.fixture(scope="module", autouse=True)
def _in_a_folder_with_a_model(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("validation"))
        without_page(patch)
        patch.setattr(Gallery, "draw", lambda *_, **__: None)
        fit(OLD, "--model.unpenalized [age]", out="run")
        yield


def fit(table, words, out="out", code=0):
    table.to_csv("old.csv", index=False)
    assert main(f"{FIT} --data.path old.csv --out {out} {words}".split()) == code
    return None if code else json.loads(Path(out, "summary.json").read_text(encoding="utf-8"))


def predict(table, words=""):
    table.to_csv("new.csv", index=False)
    assert main(f"predict --model run --data new.csv --out p.csv {words}".split()) == 0
    summary = Path("p.assessment.json")
    return pd.read_csv("p.csv"), json.loads(summary.read_bytes()) if summary.exists() else None


def test_the_default_run_cross_validates_the_raw_table():
    expected = torchpic.cross_validate(
        X[:120], DRAWN.event[:120], DRAWN.time[:120], unpenalized=["age"], n_draws=199
    )
    risks = pd.read_csv("run/out_of_fold.csv")
    assert risks["id"].tolist() == OLD["id"].tolist()
    for model, values in expected.out_of_fold.items():
        np.testing.assert_allclose(risks[f"{model}_log_hazard"], values, atol=1e-6)
    table = pd.read_csv("run/comparison.csv", index_col="model")
    assert table["c_index"].to_dict() == pytest.approx(expected.c_index)
    summary, result = (
        json.loads(Path("run/summary.json").read_bytes()),
        torchpic.load("run/model.pt"),
    )
    gain = summary["cross_validation"]["models"]["predictor"]["gain"]
    assert gain == pytest.approx(expected.gain["predictor"])
    assert list(summary["stand_ins"]) == result.selected_names
    assert set(pd.read_csv("run/stand_ins.csv")["feature"]) == set(result.selected_names)
    np.testing.assert_allclose(pd.read_csv("run/predictor.csv")["coef"], result.predictor.coef)
    ranked = result.associations().dropna().sort_values("z", ascending=False)["feature"]
    assert Path("run/associations.rnk").read_text().split()[::2] == ranked.tolist()


def test_own_folds_are_no_feature_and_stale_outputs_go():
    summary = fit(OLD.assign(part=np.arange(120) // 40), "--cv.folds part")
    assert summary["features"] == 6
    assert pd.read_csv("out/out_of_fold.csv")["fold"].tolist() == [0] * 40 + [1] * 40 + [2] * 40
    summary = fit(OLD, "--cv.folds 0 --model.predictor false")
    assert summary["cross_validation"] is summary["predictor"] is None
    for name in ("out_of_fold.csv", "comparison.csv", "predictor.csv"):
        assert not Path("out", name).exists()


def test_few_events_keep_the_fit_and_an_external_table_without_a_column_loses_the_predictor(capsys):
    NEW.drop(columns="site").to_csv("val.csv", index=False)
    state = OLD["state"].where((OLD["state"] == 2).cumsum() < 9, 1)
    summary = fit(OLD.assign(state=state), "--data.val_path val.csv --model.vouch [time]")
    assert "8 events are too few" in capsys.readouterr().out
    assert summary["cross_validation"] is None
    assert list(summary["held_out_comparison"]["models"]) == ["covariates", "selection"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--cv.folds 200", "Use fewer folds"),
        ("--cv.folds part", "--cv.folds is 'part'"),
        ("--report.horizon 1e9", "follow-up ends"),
        ("--cv.repeats 2 --model.backbone torchpic.lightning.MLP", "--model.backbone"),
    ],
)
def test_a_bad_request_is_refused_before_the_fit(words, message, capsys):
    fit(OLD, words, out="never", code=1)
    assert message in capsys.readouterr().err
    assert not Path("never").exists()


def test_a_screen_refuses_the_predictor(capsys):
    assert main(["screen", "--data.path", "builtin:pbc", "--model.predictor", "true"]) == 1
    assert "--model.predictor" in capsys.readouterr().err


def test_outcomes_are_found_as_in_training_and_a_gap_costs_no_prediction(capsys):
    new = NEW.assign(days=NEW["days"].where(NEW.index != 130))[::-1]
    found, summary = predict(new, "--times 1")
    assert capsys.readouterr().err == ""
    predictor = torchpic.load("run/model.pt").predictor
    np.testing.assert_allclose(found["predictor_log_hazard"], predictor.predict(new))
    survival = predictor.predict_survival(new, [1])
    np.testing.assert_allclose(found[["predictor_surv_1"]], survival)
    known = new["days"].notna().to_numpy()
    for model, column in (("selection", "log_hazard"), ("predictor", "predictor_log_hazard")):
        index = harrell_c(
            found[column][known].to_numpy(), new["state"][known] == 2, new["days"][known]
        )
        assert summary["models"][model]["c_index"] == pytest.approx(index)
    assert summary["n"] == 79
    assert f"{index:.3f}" in Path("p.assessment.html").read_text(encoding="utf-8")
    renamed = new.assign(dead=new["state"] - 1).drop(columns="state")
    assert predict(renamed, "--data.event dead")[1]["models"] == summary["models"]


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.drop(columns=["days", "state"]),
        lambda t: t.assign(days="unknown"),
        lambda t: t.assign(days=np.nan, state=np.nan),
        lambda t: pd.concat([t, t[:2]]),
    ],
)
def test_unusable_outcomes_give_predictions_and_no_stale_assessment(change, capsys):
    assert predict(NEW)[1] is not None
    found, summary = predict(change(NEW))
    assert summary is None
    assert len(found) == len(change(NEW))
    assert capsys.readouterr().err == ""


def test_the_training_table_is_no_validation(capsys):
    predict(OLD)
    assert "Not held out: 120 subjects" in capsys.readouterr().out


def test_the_selected_columns_alone_give_the_released_output(capsys):
    result = torchpic.load("run/model.pt")
    found, _ = predict(NEW[["id", "age", *result.selected_names]])
    assert list(found) == ["id", "log_hazard", "risk_group", "median_survival"]
    np.testing.assert_allclose(found["log_hazard"], result.predict(NEW))
    assert "The predictor is left out" in capsys.readouterr().err


def test_another_platform_with_genes_in_rows(capsys):
    result = torchpic.load("run/model.pt")
    moved = NEW.set_index("id")[GENES[:3]] * 7 + 50
    moved.T.rename_axis("gene").to_csv("genes.csv")
    words = "--data.features_path genes.csv --standardize --fill_absent"
    found, summary = predict(NEW.drop(columns=GENES), words)
    assert "weight that is missing" in capsys.readouterr().err
    with pytest.warns(torchpic.PICWarning):
        expected = torchpic.adapt(result, NEW.drop(columns="d"), standardize=True, fill_absent=True)
    np.testing.assert_allclose(found["predictor_log_hazard"], result.predictor.predict(expected))
    assert summary["missing_weight"] == pytest.approx(expected.attrs["missing_weight"])


def test_one_short_stratum_does_not_rule_out_a_horizon():
    table = OLD.assign(site=np.where(OLD["days"].rank() <= 5, "west", "east"))
    words = f"--data.strata site --report.horizon {OLD['days'].median()} --cv.folds 3"
    assert fit(table, words, out="short")["cross_validation"]["models"]


def test_rows_that_where_leaves_out_give_no_outcome_and_no_fold():
    """A long table, as the colon trial's is: a row for each patient and kind of event."""

    def long(table):
        deaths = table.assign(kind="death", part=np.arange(len(table)) % 3)
        relapses = deaths.assign(kind="relapse", days=deaths["days"] / 2, state=2, part=9)
        return pd.concat([relapses, deaths])

    words = ["--data.where", "{kind: death}", "--data.exclude", "kind", "--cv.folds", "part"]
    long(OLD).to_csv("long.csv", index=False)
    assert main([*FIT.split(), "--data.path", "long.csv", "--out", "long", *words]) == 0
    assert pd.read_csv("long/out_of_fold.csv")["fold"].nunique() == 3

    new = NEW.assign(days=NEW["days"].mask(np.arange(len(NEW)) < 3))
    table = long(new)
    table["days"] = table["days"].fillna(1.0).where(table["kind"] == "relapse", table["days"])
    predicted, summary = predict(table, "--model long")
    known = new["days"].notna().to_numpy()
    assert (summary["n"], summary["events"]) == (known.sum(), (new["state"][known] == 2).sum())
    expected = harrell_c(
        predicted["log_hazard"].to_numpy()[known],
        new["state"].to_numpy()[known] == 2,
        new["days"].to_numpy()[known],
    )
    assert summary["models"]["selection"]["c_index"] == pytest.approx(expected)
