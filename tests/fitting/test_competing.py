"""``fit_competing``, and cumulative incidence."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchpic
from tests.oracles import REFERENCE
from torchpic import PICWarning, fit_competing
from torchpic.results import incidence

R = json.loads((REFERENCE / "competing.json").read_text())
MGUS = pd.read_csv(REFERENCE.parents[1] / "torchpic/data/builtin/mgus2.csv").dropna()
NEW = pd.DataFrame(R["new"])
DESIGNS = {
    "plain": {},
    "efron": {"ties": "efron"},
    "weight": {"weight": 1 + MGUS["id"] % 3},
    "strata": {"strata": MGUS["sex"]},
    "entry": {"entry": np.minimum(MGUS["id"] % 40, MGUS["time"] - 1)},
}


def simulated(n=200, seed=0):
    """Feature 0 drives cause 1, and feature 1 cause 2."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 8))
    latent = rng.exponential(size=(n, 3)) / np.exp(np.c_[np.zeros(n), x[:, :2]])
    return x, latent.argmin(axis=1), latent.min(axis=1)


X, CAUSE, TIME = simulated()


@pytest.fixture(scope="module")
def causes():
    return fit_competing(X, CAUSE, TIME, predictor=True)


@pytest.mark.parametrize("design", DESIGNS)
def test_matches_r(design):
    found = fit_competing(MGUS[NEW.columns], MGUS["status"], MGUS["time"], lam=0, **DESIGNS[design])
    coef = [found.results[cause].coef for cause in (1, 2)]
    np.testing.assert_allclose(coef, R[design]["coef"], atol=1e-7)
    each = [
        torch.stack([*found.predict_incidence(NEW, R["times"], stratum).values()])
        for stratum in (("F", "M") if design == "strata" else [None])
    ]
    np.testing.assert_allclose(torch.cat(each, dim=-1), R[design]["incidence"], atol=1e-7)


def test_each_cause_is_a_fit_at_its_share_of_alpha(causes):
    assert causes.selected_names == {1: ["x0"], 2: ["x1"]}
    for cause, result in causes.results.items():
        alone = torchpic.fit(X, cause == CAUSE, TIME, alpha=0.025)
        assert result.lam == pytest.approx(alone.lam)
        torch.testing.assert_close(result.coef, alone.coef)
    assert causes.p_value == 2 * min(one.p_value for one in causes.results.values())
    assert causes.to_frame()[["cause", "feature"]].to_numpy().tolist() == [[1, "x0"], [2, "x1"]]
    assert "at most 0.05. Each cause has 0.025" in " ".join(causes.summary().split())


def test_incidences_stay_chances_at_any_risk(causes):
    x = np.zeros((3, 8))
    x[:, :2] = [[8, 8], [8, -8], [0, 0]]
    found = torch.stack([*causes.predict_incidence(x, np.r_[-1, np.sort(TIME), np.inf]).values()])
    assert (found[..., 0] == 0).all()
    assert (found.diff() >= 0).all()
    assert found.sum(dim=0).max() <= 1 + 1e-12
    assert found.sum(dim=0)[:2, -1].tolist() == pytest.approx([1, 1])


def test_a_path_chains_the_incidences_of_its_rows(causes, monkeypatch):
    monkeypatch.setattr(incidence, "_CELLS_AT_ONCE", 1)
    found = causes.predict_incidence(X[:3], 0.6, entry=[0.2, 0, 0], subject=["b", "a", "b"])
    early = causes.predict_incidence(X[2:3], 0.2)
    late = causes.predict_incidence(X[:1], 0.6, entry=[0.2])
    for cause, own in found.items():
        chained = early[cause] + (1 - sum(early.values())) * late[cause]
        torch.testing.assert_close(own[:1], chained)
        torch.testing.assert_close(own[1:], causes.predict_incidence(X[1:2], 0.6)[cause])


def test_saves_and_loads(causes, tmp_path):
    causes.save(tmp_path / "model.pt")
    loaded = torchpic.load(tmp_path / "model.pt")
    assert loaded.summary() == causes.summary()
    each = {use: loaded.predict_incidence(X, 0.5, use=use) for use in ("selection", "predictor")}
    for use, found in each.items():
        torch.testing.assert_close(found, causes.predict_incidence(X, 0.5, use=use), atol=0, rtol=0)
    assert not torch.allclose(each["selection"][1], each["predictor"][1])
    with pytest.raises(ValueError, match="each competing cause"):
        torchpic.PICResult.from_state_dict(causes.state_dict())


def test_causes_may_be_named_and_merged():
    words = np.array(["Censored", "relapse", "death"])[CAUSE]
    expected = {"relapse": ["x0"], "death": ["x1"]}
    assert fit_competing(X, words, TIME).selected_names == expected
    split = np.where((CAUSE == 2) & (X[:, 7] > 0), 3.0, CAUSE)
    names = {1: "relapse", 2: "death", 3: "death"}
    assert fit_competing(X, split, TIME, causes=names).selected_names == expected


@pytest.mark.parametrize(
    ("cause", "given", "message"),
    [
        (np.array([0, 1, 3])[CAUSE], None, "Cause '2' has no events"),
        (pd.Categorical(CAUSE, [0, 1, 2, 9]), None, "Cause '9' has no events"),
        (CAUSE == 1, None, "only cause '1'"),
    ],
)
def test_doubtful_codes_are_warned_of(cause, given, message):
    with pytest.warns(PICWarning, match=message):
        fit_competing(X, cause, TIME, causes=given, check_data=False)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"causes": [1, 2, 3]}, "Cause 3 has no events"),
        ({"cause": np.r_[3, CAUSE[1:]]}, "Cause 3 has 1 event"),
        ({"weight": CAUSE != 2}, "Cause 2 has no events"),
        ({"cause": CAUSE * 0}, "every row is censored"),
        ({"cause": np.r_[np.nan, CAUSE[1:]]}, "cause holds nan in row 0"),
        ({"cause": CAUSE - 1}, "may be no cause"),
        ({"cause": np.array(["a", "b", "c"])[CAUSE]}, "are causes in causes="),
        ({"cause": TIME, "time": CAUSE}, "swapped"),
        ({"cause": CAUSE[1:]}, "cause has the shape"),
        ({"causes": []}, "List the codes"),
        ({"n_draws": 19}, "For each of 2 causes, alpha is 0.025"),
        ({"x": np.where(X > 2.5, np.inf, X)}, "inf"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises(torchpic.PICError, match=message):
        fit_competing(**{"x": X, "cause": CAUSE, "time": TIME} | changes)
