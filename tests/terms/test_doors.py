"""A term is a term in every result, saved form, estimator and command."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from pytorch_lightning import Trainer
from sklearn.base import clone
from sksurv.util import Surv

import torchpic
from tests.cli.quick import without_page
from torchpic import cli
from torchpic.data import Encoder
from torchpic.lightning import MLP, PICCoxModule, SurvivalDataModule
from torchpic.sklearn import PICCox

OPTIONS = {"groups": True, "smooth": True, "interactions": True, "n_draws": 199}
FOUND = ["stage", "age (curve)", "bili × dose"]


@pytest.fixture(scope="module")
def data(table):
    frame, event, time = table
    return Encoder.fit(frame).transform(frame), event, time


@pytest.fixture(scope="module")
def result(data):
    return torchpic.fit(*data, predictor=True, **OPTIONS)


def test_a_result_speaks_of_terms_and_takes_the_features(data, result):
    x = data[0]
    assert result.selected_terms == FOUND
    assert result.selected_names == ["age", "bili", "dose", "stage=II", "stage=III", "stage=IV"]
    values, log_hz = torch.tensor(x.to_numpy()), result.predict(x)
    parts = [term.log_hazard(values[:, term.features]) for term in result.terms]
    np.testing.assert_allclose(sum(parts), log_hz, atol=1e-12)
    np.testing.assert_allclose((values - result.center) @ result.risk_coef, parts[0], atol=1e-12)
    # A size leaves out the slopes that the refit added beneath a curve or a pair.
    sizes = [(t.columns(values[:, t.features]) @ t.coef).std(correction=0) for t in result.terms]
    np.testing.assert_allclose(sizes, result.term_table()["size"])
    assert torch.equal(result.predict(x[result.selected_names[::-1]]), log_hz)
    np.testing.assert_allclose(result.predict(x.to_numpy()[7]), log_hz[7:8], atol=1e-12)
    assert result.predict(x[:0]).shape == (0,)
    # The stored quantiles are those of the solver's own log-hazards.
    for model in (result, result.predictor):
        ends = model.parts()[1].score_quantiles[[0, -1]]
        np.testing.assert_allclose(model.predict(x).aminmax(), ends, atol=1e-6)
    assert all(name in result.summary() for name in FOUND)
    assert result.to_frame().set_index("feature")["terms"]["dose"] == "bili × dose"
    with pytest.raises(ValueError, match=r"cannot hold 'age \(curve\)'"):
        result.to_head()


def test_associations_have_a_row_a_term(result, tmp_path):
    table = result.associations().set_index("feature")
    assert table.index[:7].tolist() == ["age", "bili", "dose", "noise", "stage", "site", "sex"]
    assert len(table) == 7 + 4 + 21
    assert table.index[table["p_adjusted"] <= 0.05].tolist() == FOUND
    assert table["z"].isna().tolist() == (result.term_table(all_terms=True)["df"] > 1).tolist()
    assert table.loc["bili × dose", "z"] > 4
    assert (table["p_value"] <= table["q_value"]).all()
    result.associations(tmp_path / "genes.rnk")
    ranked = pd.read_csv(tmp_path / "genes.rnk", sep="\t", header=None)
    assert set(ranked[0]) == {"age", "bili", "dose", "noise", "sex"}


def test_an_empty_fit_names_the_terms_that_came_nearest(data):
    x, event, time = data
    empty = torchpic.fit(x, event, time, lam=1.0, **OPTIONS)
    assert (empty.selected, empty.terms) == ([], ())
    assert "bili × dose" in empty.summary().partition("near misses")[2]
    assert not empty.predict(x).any()


def test_the_saved_model_is_whole(data, result, tmp_path):
    result.save(tmp_path / "model.pt")
    loaded = torchpic.load(tmp_path / "model.pt")
    assert torch.equal(loaded.predict(data[0]), result.predict(data[0]))
    assert torch.equal(loaded.predictor.predict(data[0]), result.predictor.predict(data[0]))
    assert loaded.summary() == result.summary()
    pd.testing.assert_frame_equal(loaded.associations(), result.associations())


def test_stability_and_the_path_count_terms(data, result):
    table = torchpic.selection_stability(*data, n_resamples=3, **OPTIONS)
    assert set(table["feature"][table["share"] == 1]) == set(FOUND)
    path = torchpic.coefficient_path(*data, lams=[1.0], **OPTIONS)
    assert (path.names, path.lam_pdb) == (FOUND, result.lam)
    sizes = result.by_term.used_coef_std.tolist()
    np.testing.assert_allclose(path.coef_std, [[0] * 3, sizes], atol=1e-7)


def test_the_estimator(data, result):
    x, event, time = data
    model = clone(PICCox(**OPTIONS)).fit(x, Surv.from_arrays(event, time))
    assert model.get_feature_names_out().tolist() == result.selected_names
    np.testing.assert_allclose(model.predict(x), result.predict(x), atol=1e-7)
    at_zero = result.predict_survival(x[:1] * 0, [time.mean()]).item()
    assert model.baseline_survival_(time.mean()) == pytest.approx(at_zero, rel=1e-4)


def test_the_module_exports_its_terms(table, result, tmp_path):
    frame, event, time = table
    frame.assign(dead=event, days=time).to_csv(tmp_path / "cohort.csv", index=False)
    cohort = SurvivalDataModule(path=str(tmp_path / "cohort.csv"), time="days", event="dead")
    # These labels and positions count the table's own columns.
    labels = [None] * 4 + ["stage", "site", None]
    module = PICCoxModule(**OPTIONS | {"groups": labels, "smooth": [0, 1, 2, 3]})
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=-1, enable_model_summary=False, **quiet).fit(module, cohort)
    assert module.result.selected_terms == FOUND
    plain, expected = module.to_module(), module.result.predict(frame)
    np.testing.assert_allclose(expected, result.predict(Encoder.fit(frame).transform(frame)), 1e-5)
    np.testing.assert_allclose(plain(frame), expected, atol=1e-9)
    inputs = plain.encode(frame).float()
    exported = torch.export.export(plain.float(), (inputs,)).module()
    np.testing.assert_allclose(exported(inputs), expected, atol=1e-4)
    with pytest.raises(ValueError, match="behind a backbone"):
        Trainer(max_epochs=1, **quiet).fit(PICCoxModule(MLP(10), smooth=True), cohort)


def test_the_commands(table, tmp_path, monkeypatch):
    without_page(monkeypatch)
    frame, event, time = table
    cohort, out = tmp_path / "cohort.csv", tmp_path / "run"
    frame.assign(dead=event, days=time).to_csv(cohort, index=False)
    (tmp_path / "sets.gmt").write_text("LIVER\t\tbili\tnoise\tALB\n")
    model = OPTIONS | {"interactions": [["bili", "*"]], "gene_sets": str(tmp_path / "sets.gmt")}
    model["blocks"] = {"lab": ["bili", "dose", "noise"]}
    config = {"data": {"path": str(cohort), "time": "days", "event": "dead"}, "model": model}
    (tmp_path / "fit.yaml").write_text(yaml.safe_dump(config | {"cv": {"folds": 0}}))
    assert not cli.main(["fit", "--config", str(tmp_path / "fit.yaml"), "--out", str(out)])
    assert json.loads((out / "summary.json").read_text())["selected_terms"] == FOUND
    terms = pd.read_csv(out / "terms.csv").set_index("term")
    assert terms.index[terms["role"] == "selected"].tolist() == FOUND
    assert terms.loc["LIVER", ["genes_found", "genes_listed"]].tolist() == [2, 3]
    assert sorted(pd.read_csv(out / "associations.csv")["feature"]) == sorted(terms.index)

    (tmp_path / "sets.gmt").unlink()
    assert not cli.main(["predict", f"--model={out}", f"--data={cohort}", f"--out={out}/new.csv"])
    expected = torchpic.load(out / "model.pt").predict(frame)
    np.testing.assert_allclose(pd.read_csv(out / "new.csv")["log_hazard"], expected, atol=1e-5)


@pytest.mark.parametrize("has_events", [True, False])
def test_inspect_groups_the_categories_that_can_be_fitted(table, tmp_path, capsys, has_events):
    frame, event, time = table
    frame = frame.copy()
    frame.loc[np.flatnonzero(event == has_events)[:4], "stage"] = "V"
    frame.assign(time=time, event=event).to_csv(tmp_path / "cohort.csv", index=False)
    assert not cli.main(["inspect", str(tmp_path / "cohort.csv")])
    config = capsys.readouterr().out.partition("# Save this")[2].partition("\n")[2]
    assert yaml.safe_load(config).get("model") == ({"groups": True} if has_events else None)
    assert ("the levels of 'stage'" in config) != has_events
