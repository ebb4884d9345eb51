"""What the commands say of verdicts and hazard ratios, and that their predictions agree."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.cli.quick import without_page
from tests.fitting.test_verdicts import rare_survivors
from torchpic.cli import main
from torchpic.data import load_cohort, simulate
from torchpic.lightning import SurvivalDataModule

pytestmark = pytest.mark.filterwarnings("always::torchpic.messages.PICWarning")
FIT = "fit --data.path t.csv --data.time days --data.event died --model.predictor false --out run"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    without_page(monkeypatch)


def outcome(risk, rng):
    life, end = rng.exponential(40 * np.exp(-risk)), rng.uniform(10, 90, len(risk))
    return {"days": np.minimum(life, end), "died": 1 * (life <= end)}


def fit(table, words="--cv.folds 0"):
    table.to_csv("t.csv", index=False)
    assert main(f"{FIT} {words}".split()) == 0
    # JSON has no NaN and no infinity, and other languages refuse them.
    return json.loads(Path("run/summary.json").read_bytes(), parse_constant=pytest.fail)


def read(name):
    return pd.read_csv(f"run/{name}.csv", index_col="feature")


def predicted(*words):
    assert main(["predict", "--model", "run", "--data", "t.csv", "--out", "p.csv", *words]) == 0
    return pd.read_csv("p.csv")


def row_of(name, printed):
    (row,) = [line for line in printed.splitlines() if line.startswith(f"  {name}  ")]
    return row


def test_the_confirmed_terms_lead_the_screen_and_every_file(capsys, pbc_data):
    x, event, time = pbc_data
    summary = fit(x.assign(days=time, died=event))
    result, printed = torchpic.fit(x, event, time), capsys.readouterr().out
    verdicts = {verdict.term: verdict for verdict in result.verdicts}
    count, sets = len(result.confirmed), torchpic.stand_ins(result, x, event, time)
    assert 0 < count < len(verdicts)
    assert summary["confirmed"] == result.confirmed_names
    assert f"{count} confirmed, {6 - count} tentative" in printed
    assert "guards against noise" in " ".join(printed.split())
    on_screen = sorted(verdicts, key=lambda name: printed.index(row_of(name, printed)))
    assert on_screen == sorted(verdicts, key=lambda name: verdicts[name].p_value)
    assert [entry["term"] for entry in summary["verdicts"]] == on_screen
    for name, verdict in verdicts.items():
        assert row_of(name, printed).split()[1:3] == [verdict.word, f"{verdict.p_value:.2g}"]
    for table in map(read, ("coefficients", "hazard_ratios")):
        assert table.index[:count].tolist() == table.index[table.confirmed].tolist()
        assert table.index[:count].tolist() == result.confirmed_names
        expected = {name: verdict.p_value for name, verdict in verdicts.items()}
        assert table.joint_p_value.to_dict() == pytest.approx(expected)
        assert table.stand_ins["bili"] == "none"
        assert table.stand_ins["age"].split("; ") == [name for name in sets["age"] if name != "age"]
    bili = read("hazard_ratios").loc["bili"]
    under_bili = printed.partition(row_of("bili", printed))[2].splitlines()[1]
    for ratio in (bili.early_hr_per_sd, bili.late_hr_per_sd):
        assert f"{ratio:.2f} (" in under_bili


def test_a_feature_that_barely_passed_predicts_with_its_hazard_ratio():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        x = pd.DataFrame(rng.normal(size=(240, 20))).add_prefix("x")
        x["arm"] = 1.0 * (rng.random(240) < 0.5)
        y = outcome(0.5 * x.arm.to_numpy(), rng)
        result = torchpic.fit(x, y["died"], y["days"])
        if result.selected_names == ["arm"] and result.coef[-1] < 0.1:
            break
    assert fit(x.assign(**y))["predicts_with"] == "refit"
    arm, reported = read("coefficients").loc["arm"], read("hazard_ratios").coef["arm"]
    assert arm.coef < reported / 4
    assert np.ptp(predicted().log_hazard) == pytest.approx(reported) == arm.refit_coef
    assert arm.estimates == "coef is penalised; refit_coef, of the refit, predicts"


def test_a_given_lambda_predicts_with_the_penalised_coefficients_and_says_so(capsys, pbc_data):
    x, event, time = pbc_data
    summary = fit(x.assign(days=time, died=event), "--cv.folds 0 --model.lam 0.07")
    assert summary["predicts_with"] == "penalised"
    assert "Predictions use penalised coefficients" in " ".join(capsys.readouterr().out.split())
    assert set(read("hazard_ratios").estimates) == {"refit; coef of coefficients.csv predicts"}
    coef = read("coefficients").coef
    assert np.ptp(predicted().log_hazard - x[coef.index] @ coef) < 1e-9


def test_a_gene_whose_carriers_all_survive_costs_nothing(capsys):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(1 * (rng.random((625, 20)) < 0.3)).add_prefix("G")
    table = x.assign(**outcome(x.G0.to_numpy() + 1.0, rng), RARE=1 * (np.arange(625) % 62 == 0))
    table.loc[table.RARE == 1, ["days", "died"]] = [[60.0 + at, 0] for at in range(11)]
    table[500:].to_csv("val.csv", index=False)
    summary = fit(table[:500], "--data.val_path val.csv")
    assert (summary["selected"], summary["status"]) == (["G0", "RARE"], "separated")
    ratios = read("hazard_ratios")
    assert np.isfinite(ratios[["hr_per_unit", "hr_per_unit_upper", "p_value"]]).all(axis=None)
    assert ratios.hr_per_unit_lower["G0"] < np.e < ratios.hr_per_unit_upper["G0"]
    assert ratios.loc["RARE", ["carriers", "carrier_events"]].tolist() == [9, 0]
    assert "9 carriers, 0 events" in capsys.readouterr().out
    assert summary["stand_ins"].keys() == {"G0", "RARE"}
    for subjects in ("cross_validation", "held_out_comparison"):
        figures = summary[subjects]["models"]["selection"]
        assert figures["c_index"] > 0.55
        assert None not in figures.values()
    assert np.ptp(predicted().log_hazard - table[:500][ratios.index] @ ratios.coef) < 1e-6
    assert "far off" not in capsys.readouterr().err


def test_a_term_with_too_few_events_is_tentative_with_the_reason(capsys):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(200, 3)), columns=list("abc"))
    table = table.assign(**outcome(table.a.to_numpy(), rng), gene=1 * (np.arange(200) < 3))
    table.loc[:2, ["days", "died"]] = [[0.3, 1], [0.5, 1], [0.8, 1]]
    summary = fit(table, "--cv.folds 0 --model.fdr 0.2")
    gene = summary["verdicts"][-1]
    assert (gene["term"], gene["confirmed"], gene["p_value"]) == ("gene", False, None)
    assert "too few events" in gene["reason"] == read("hazard_ratios").untested_because["gene"]
    printed = capsys.readouterr().out
    assert "tentative" in row_of("gene", printed)
    assert gene["reason"] in " ".join(printed.split())


def test_fdr_gives_pythons_list_and_is_refused_beside_lam(capsys):
    data = simulate(300, 40, 12, sizes=(0.2, 0.4))
    x = pd.DataFrame(data.x).add_prefix("x")
    summary = fit(x.assign(days=data.time, died=data.event), "--model.fdr 0.1")
    longer, usual = (torchpic.fit(x, data.event, data.time, fdr=fdr) for fdr in (0.1, None))
    assert (summary["fdr"], summary["selected"]) == (0.1, longer.selected_names)
    assert len(longer.selected) > len(usual.selected)
    assert summary["cross_validation"] is not None
    assert "at a false discovery rate of 0.1" in capsys.readouterr().out
    for words in ("--model.fdr 1.5", "--model.fdr 0.1 --model.lam 0.1"):
        assert main(f"{FIT} {words}".split()) == 1
        assert "--model.fdr" in capsys.readouterr().err


def test_many_indicators_with_long_names_still_take_one_screen(capsys):
    rng = np.random.default_rng(0)
    genes = pd.DataFrame(1 * (rng.random((900, 14)) < 0.3)).add_prefix("A_LONG_NAME_FOR_GENE_")
    copies = genes.mask(rng.random(genes.shape) < 0.005, 1).add_suffix("_COPY")
    y = outcome(0.8 * genes.sum(axis=1).to_numpy() - 3, rng)
    count = len(fit(genes.join(copies).assign(**y))["selected"])
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) <= 40
    assert max(map(len, lines)) <= 100
    shown = sum(" carriers, " in line for line in lines)
    assert any(line.startswith(f"  and {count - shown} weaker") for line in lines)


def test_a_screen_does_not_call_a_gene_with_no_deaths_a_failure(capsys):
    x, event, time = rare_survivors()
    pd.DataFrame(x).add_prefix("G").assign(days=time, died=event).to_csv("t.csv", index=False)
    screen = "screen --data.path t.csv --data.time days --data.event died --out run"
    assert main(screen.split()) == 0
    warned = " ".join(capsys.readouterr().err.split())
    assert "its refit_coef and hazard ratio are finite" in warned
    assert "did not converge" not in warned
    assert main(f"{screen} --data.time_unit days".split()) == 1
    assert "--data.time_unit is for a report" in capsys.readouterr().err


def test_with_a_refit_share_the_model_predicts_with_the_table():
    pbc = load_cohort("pbc")
    table = pbc.features.assign(days=pbc.time, died=pbc.event)
    summary = fit(table, "--cv.folds 0 --data.refit_share 0.4 --model.unpenalized age")
    assert summary["predicts_with"] == "held-out refit"
    coef, found = read("hazard_ratios").coef, predicted("--times", "2000")
    assert read("coefficients").refit_coef.to_dict() == pytest.approx(coef.to_dict())
    assert np.ptp(found.log_hazard - table[coef.index] @ coef) < 1e-9

    # Breslow's estimate at those coefficients, on the subjects that made the selection.
    data = SurvivalDataModule("t.csv", time="days", event="died", refit_share=0.4)
    data.setup()
    rows = [int(number) - 1 for number in data.train_data.ids]
    time, event, risk = pbc.time[rows], pbc.event[rows], np.exp(found.log_hazard.to_numpy())
    hazard = sum(1 / risk[rows][time >= then].sum() for then in time[event & (time <= 2000)])
    np.testing.assert_allclose(found.survival_2000, np.exp(-hazard * risk))
    assert np.ptp(np.bincount(found.risk_group[rows])) <= 1


def test_so_does_a_model_of_terms():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(700, 4)), columns=list("abcd"))
    table = x.assign(**outcome((x.a**2 / 2 + x.b * x.c + x.d / 2).to_numpy(), rng))
    terms = "--model.smooth true --model.interactions true"
    summary = fit(table, f"--cv.folds 0 --data.refit_share 0.4 {terms}")
    assert {"a (curve)", "b × c", "d"} <= {*summary["confirmed_terms"]}
    data = SurvivalDataModule("t.csv", time="days", event="died", refit_share=0.4)
    data.setup()
    others = table.iloc[[int(number) - 1 for number in data.refit_data.ids]]
    model = torchpic.load("run/model.pt")
    refit = torchpic.refit(model, others, others.died, others.days, held_out=True)
    written = read("hazard_ratios").coef.to_dict()
    assert dict(zip(refit.names, refit.coef.tolist(), strict=True)) == pytest.approx(written)
    assert np.ptp(predicted().log_hazard - refit.model.predict(x).numpy()) < 1e-6
    assert pd.read_csv("run/terms.csv").confirmed[:3].all()


def test_so_does_each_cause():
    words = "--data.path builtin:mgus2 --data.causes [1,2] --data.refit_share 0.3 --cv.folds 0"
    assert main(f"fit {words} --model.predictor false --model.fdr 0.1 --out run".split()) == 0
    model, ratios = torchpic.load("run/model.pt"), read("hazard_ratios")
    summary = json.loads(Path("run/summary.json").read_bytes())
    assert summary["confirmed"] == {str(c): names for c, names in model.confirmed_names.items()}
    assert model.term_table().query("confirmed").term.tolist() == [*ratios.index[ratios.confirmed]]
    assert len(ratios) > 2
    for name, row in ratios.iterrows():
        result = model.results[row.cause]
        assert float(result.risk_coef[result.names.index(name)]) == pytest.approx(row.coef)
