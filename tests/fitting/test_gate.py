"""The gate for features that predict censoring."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchpic
from benchmarks import noise
from tests import oracles
from tests.report.pages import page_of
from torchpic.core import nulls
from torchpic.data import simulate
from torchpic.report import write_report

BATCHES = noise.draw_group(
    "A batch with longer follow-up and wider features", np.random.default_rng(0)
)
QUICK = {"n_draws": 199, "check_data": False, "predictor": False}


@pytest.fixture(scope="module")
def fits():
    both = (torchpic.fit_batch(**BATCHES, null=null, **QUICK) for null in ("auto", "permutation"))
    return [*zip(*both, strict=True)]


@pytest.fixture
def drawn(monkeypatch):
    kinds, draw = [], nulls.draw

    def recorded(request, *others):
        kinds.append(request.kind)
        return draw(request, *others)

    monkeypatch.setattr(nulls, "draw", recorded)
    return kinds


def study_at(at):
    return {name: each[at] for name, each in BATCHES.items()}


def is_shut(result):
    return any(note.code == "censoring_gate" for note in result.notes)


def test_the_gate_only_removes_selections_and_every_p_value_agrees(fits):
    assert sum(is_shut(default) for default, _ in fits) >= 5
    for default, shuffled in fits:
        assert (default.lam, default.null) == (shuffled.lam, "permutation")
        assert shuffled.gate_p_value is None
        assert default.selected == ([] if is_shut(default) else shuffled.selected)
        assert (default.gate_p_value is not None) == bool(shuffled.selected)
        assert default.p_value == max(shuffled.p_value, default.gate_p_value or 0)
        assert (default.p_value <= 0.05) == bool(default.selected)
        assert float(default.marginal_p_values.min()) == default.p_value


@pytest.mark.parametrize(
    ("sampler", "stratified"), [("product", False), ("shifts", False), ("product", True)]
)
def test_the_p_value_is_that_of_all_shuffles(sampler, stratified, monkeypatch):
    monkeypatch.setattr("torchpic.fitting.gate._FIRST_DRAWS", 0)
    random, time = np.random.default_rng(3), np.arange(1.0, 9)
    event, strata = np.array([1, 1, 1, 0, 1, 1, 0, 1.0]), np.arange(8) % (1 + stratified)
    x = np.exp(random.standard_normal((8, 3)) + time[:, None] * [0.3, 0, 0]) + 3 * strata[:, None]
    together = strata[:, None] == strata
    at_risk = (time[:, None] >= time) & together
    expected = at_risk @ (event / at_risk.sum(axis=0))
    centred = x - together @ x / together.sum(axis=1, keepdims=True)
    orders = np.array([*itertools.permutations(range(8))])
    orders = orders[(strata[orders] == strata).all(axis=1)]
    spreads = np.sqrt(event[orders] @ centred**2) + 2 * np.sqrt(expected[orders] @ centred**2)
    largest = abs((event - expected)[orders] @ centred / spreads).max(axis=1)
    exact = np.mean(largest >= largest[0] * (1 - 1e-9))

    options = QUICK | {"n_draws": 20_000, "alpha": 0.9, "sampler": sampler, "penalty": "lasso"}
    result = torchpic.fit(x, event, time, strata=strata if stratified else None, **options)
    assert 0.02 < exact < 0.8
    # Draws that share a row of the grid, or a cycle, are not quite independent.
    assert result.gate_p_value == pytest.approx(exact, abs=0.02)


def test_a_shut_gate_shows_wherever_the_fit_does(fits, tmp_path):
    at = max(range(len(fits)), key=lambda at: fits[at][0].gate_p_value or 0)
    study, (batched, shuffled) = study_at(at), fits[at]
    result = torchpic.fit(**study, **QUICK, refine=True)
    oracles.assert_same_fit(result, batched)
    assert result.associations()["q_value"].min() > 0.05 > shuffled.associations()["q_value"].min()
    result.save(tmp_path / "model.pt")
    assert torchpic.load(tmp_path / "model.pt").summary() == result.summary()
    said = f"its own spread too (p = {result.p_value:.2g}), and did not"
    assert said in " ".join(result.summary().split())
    write_report(tmp_path / "page.html", result)
    assert said in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "it rests on the gate, and is approximate" in result.guarantee_text
    assert f"it did not (p = {result.p_value:.2g})" in page_of(result)
    path = torchpic.coefficient_path(**study, lams=[result.lam / 2], **QUICK)
    assert path.coef_std.any(dim=1).tolist() == [False, True]


def test_a_result_that_met_the_score_null_says_so(fits):
    stored = replace(next(default for default, _ in fits if default.selected), gate_null="score")
    assert "had to beat the score null too" in " ".join(stored.summary().split())
    assert "it rests on the score null" in stored.guarantee_text
    assert "flips the sign" in page_of(stored)


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "product", "ties": "efron"},
        {"strata": np.arange(200) % 3, "early_stop": True},
        {"groups": {"three": [0, 1, 2], "two": [3, 4]}},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize("width", [30, 3000], ids=["held", "streamed"])
def test_a_batch_is_gated_as_its_single_fits_are(options, width):
    random, later = np.random.default_rng(1), np.arange(200) < 60
    x = random.standard_normal((200, width)) * (1 + 3 * later[:, None])
    death, leaving = random.exponential(size=(2, 6, 200))
    leaving *= np.where(later, 5, 0.3)
    event, time = death < leaving, np.minimum(death, leaving).round(2)
    subset = np.arange(200) < 200 - np.arange(6)[:, None] % 2 * (width == 30)
    batch = torchpic.fit_batch(x, event, time, subset, **QUICK, **options)
    assert any(map(is_shut, batch))
    for batched, rows, *outcomes in zip(batch, subset, event, time, strict=True):
        own = {name: one[rows] if name == "strata" else one for name, one in options.items()}
        single = torchpic.fit(x[rows], *(one[rows] for one in outcomes), **QUICK, **own)
        assert (single.selected, single.gate_p_value) == (batched.selected, batched.gate_p_value)


def test_a_category_is_gated_alike_whatever_its_reference_level():
    random = np.random.default_rng(2)
    levels = random.choice(4, 200, p=[0.6, 0.25, 0.1, 0.05])
    death = random.exponential(size=200) / np.exp(0.6 * (levels == 1))
    others, found = random.standard_normal((200, 4)), []
    for kept in ([1, 2, 3], [0, 1, 2]):
        x = np.c_[np.eye(4)[levels][:, kept], others]
        options = {"groups": {"stage": [0, 1, 2]}, "alpha": 0.5, "n_draws": 999}
        found.append(torchpic.fit(x, death < 1, death.clip(max=1), **options).gate_p_value)
    assert found[0] == found[1] > 0.001


def test_pbc_passes_without_draws(pbc_data, drawn):
    result = torchpic.fit(*pbc_data)
    assert result.selected_names == ["age", "edema", "bili", "albumin", "copper", "stage"]
    assert (result.gate_p_value, result.guarantee, result.notes) == (1 / 2001, "exact", ())
    assert drawn == ["permutation"]


def test_a_first_look_at_few_draws_changes_no_verdict(monkeypatch):
    data = simulate(100, 100, 6, n_outcomes=16)
    arguments, options = (data.x, data.event, data.time), QUICK | {"n_draws": 2000, "dip": False}
    hasty = torchpic.fit_batch(*arguments, **options)
    monkeypatch.setattr("torchpic.fitting.gate._FIRST_DRAWS", 0)
    patient = torchpic.fit_batch(*arguments, **options)
    assert [one.selected for one in hasty] == [one.selected for one in patient]
    first, full = ([one.p_value for one in found] for found in (hasty, patient))
    assert first != full
    assert first == pytest.approx(full, abs=0.0125)


def test_an_empty_fit_draws_nothing_more(fits, drawn):
    at = next(at for at, (_, shuffled) in enumerate(fits) if not shuffled.selected)
    result = torchpic.fit(**study_at(at), **QUICK)
    assert (result.gate_p_value, drawn) == (None, ["permutation"])
    assert "Gate: not run" in result.summary()
    assert "Gate" not in fits[at][1].summary()


def test_without_censoring_there_is_no_gate():
    data = simulate(80, 12, 2)
    result = torchpic.fit(data.x, np.ones(80), data.time, **QUICK)
    assert result.selected
    assert result.gate_p_value is None
    assert "gate" not in result.summary().lower()


def test_the_level_holds_where_skewed_features_predict_censoring():
    scenario = "Correlated log-normal, one prolongs follow-up"
    gated, shuffled = (
        noise.false_selections(scenario, 600, null, n_draws=99, seed=1)[0]
        for null in ("auto", "permutation")
    )
    assert gated <= 0.05 + 2 * (0.05 * 0.95 / 600) ** 0.5 < shuffled


def test_the_check_of_censoring_takes_words_and_repeated_rows():
    random, later = np.random.default_rng(0), np.arange(200) < 60
    frame = pd.DataFrame(random.standard_normal((200, 20))).add_prefix("x")
    frame["site"] = np.where(later, "north", "south")
    death, leaving = random.exponential(size=200), random.exponential(np.where(later, 5, 0.3))
    event, time, twice = death < leaving, np.minimum(death, leaving), np.arange(200).repeat(2)
    assert "site" in torchpic.check_censoring(frame, event, time).predictors[0]
    doubled = frame.iloc[twice].reset_index(drop=True), event[twice], time[twice]
    found = torchpic.check_censoring(*doubled)
    assert found == torchpic.check_censoring(*doubled, subject=twice)
    assert all("site" in name for name in found.predictors[:1])
    assert found.p_value == 1 / 2001
