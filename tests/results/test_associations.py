from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchpic
from tests import oracles
from torchpic.core import backend, drawing
from torchpic.data import simulate

NUMBERS = ["z", "p_value", "q_value", "p_adjusted"]
RELEASE_1 = Path(__file__).parents[1] / "fixtures" / "model_v1.pt"


@pytest.fixture(scope="module")
def data():
    return simulate(120, 8, 2, sizes=(0.3, 0.6), correlation=0.6, seed=1)


def table_of(data, x=None, **options):
    return torchpic.fit(data.x if x is None else x, data.event, data.time, **options).associations()


def residuals(event, time, **design):
    log_hz = torch.zeros(len(time), dtype=torch.float64, requires_grad=True)
    oracles.cox_loss(log_hz, event, time, **design).backward()
    return -log_hz.grad.numpy()


def score_tests(x, event, time, covariates, **design):
    """Cox's signed score tests, given the first few columns, by Newton steps on the oracle."""
    x, coef, k = torch.tensor(x), torch.zeros(x.shape[1], dtype=torch.float64), covariates

    def loss(coef):
        return oracles.cox_loss(x @ coef, event, time, **design) * len(x)

    for _ in range(3 if k else 1):
        gradient = torch.autograd.functional.jacobian(loss, coef)
        hessian = torch.autograd.functional.hessian(loss, coef, vectorize=True)
        inverse = hessian[:k, :k].inverse()
        coef[:k] -= inverse @ gradient[:k]
    variance = (hessian[k:, k:] - hessian[k:, :k] @ inverse @ hessian[:k, k:]).diagonal()
    return (-gradient[k:] / variance.sqrt()).numpy()


@pytest.mark.parametrize("stratified", [False, True])
def test_they_agree_with_a_loop_over_shuffles(data, stratified):
    random, x = np.random.default_rng(0), data.x.copy()
    strata = np.arange(120) % (3 if stratified else 1)
    x[:, 0] += 2 * strata
    x[:, 1] = np.arange(120) < 2
    m, shuffled = residuals(data.event, data.time, strata=strata), np.empty((10_000, 120))
    for stratum in set(strata):
        own = strata == stratum
        shuffled[:, own] = random.permuted(np.tile(m[own], (len(shuffled), 1)), axis=1)
    draws, observed = shuffled @ x, m @ x
    expected = (abs(draws) >= abs(observed) * (1 - 1e-9)).mean(axis=0)

    result = torchpic.fit(x, data.event, data.time, strata=strata, n_draws=9999)
    table = result.associations()
    assert list(table) == ["feature", *NUMBERS]
    assert tuple(table.feature) == result.names
    np.testing.assert_allclose(table.z, observed / draws.std(axis=0), rtol=0.04)
    error = np.sqrt(2 * expected * (1 - expected) / 10_000)
    assert (abs(table.p_value - expected) < 4 * error + 5e-4).all()
    np.testing.assert_allclose(table.q_value, stats.false_discovery_control(table.p_value))
    np.testing.assert_array_equal(table.p_adjusted, result.marginal_p_values)


@pytest.mark.parametrize(
    ("parts", "options", "margin"),
    [
        ((), {"unpenalized": [0]}, 0.2),
        (("strata",), {"unpenalized": [0], "ties": "efron"}, 0.1),
        (("entry",), {}, 0.06),
        *(((), {"null": null}, 0.2) for null in ("pivotal", "gaussian", "bonferroni")),
    ],
)
def test_z_is_close_to_the_cox_score_test(parts, options, margin):
    data = simulate(200, 5, 1, sizes=(0.2, 0.3), correlation=0.9, seed=3)
    time, k = np.ceil(stats.rankdata(data.time) / 8) + 1, len(options.get("unpenalized", ()))
    design = oracles.random_design(np.random.default_rng(0), time, parts)
    table = torchpic.fit(data.x, data.event, time, **design, **options).associations()
    ties = options.get("ties", "breslow")
    expected = score_tests(data.x, data.event, time, k, ties=ties, **design)
    assert abs(expected).max() > 1.5
    np.testing.assert_allclose(table.z[k:], expected, rtol=margin, atol=0.05)
    np.testing.assert_allclose(table.p_value[k:], 2 * stats.norm.sf(abs(table.z[k:])), atol=0.05)
    assert table[NUMBERS][:k].isna().all(axis=None)


@pytest.mark.parametrize("options", [{}, {"unpenalized": [0]}, {"weight": 1 + np.arange(100) % 3}])
def test_pooled_tails_hold_for_rare_and_gaussian_features_alike(options):
    random = np.random.default_rng(0)
    rare = random.permuted(np.tile(np.arange(100) < 4, (1000, 1)), axis=1).T
    x = np.hstack([random.standard_normal((100, 1000)), rare])
    noise = simulate(x=x, censoring=0.85, n_outcomes=40)
    results = torchpic.fit_batch(x, noise.event, noise.time, n_draws=199, **options)
    p = np.stack([result.associations().p_value for result in results])
    # Own counts would stop at 1/200. At 1/1000, 40 of each kind are due. With so few events the
    # multiplier null is conservative at every level.
    assert (1 if options else 15) <= (p[:, :1000] <= 1e-3).sum() <= 65
    assert (p[:, 1000:] <= 1e-3).sum() <= 65


def test_q_values_keep_the_false_discovery_rate():
    data = simulate(300, 500, 15, sizes=(0.3, 0.4), n_outcomes=40)
    results = torchpic.fit_batch(data.x, data.event, data.time, n_draws=399)
    found = np.stack([result.associations().q_value <= 0.1 for result in results])
    false = (found & (data.coef == 0)).sum(axis=1) / found.sum(axis=1).clip(min=1)
    assert abs(false.mean() - 0.097) < 3 * false.std() / 40**0.5
    assert found[data.coef != 0].mean() > 0.3


def test_draws_may_come_in_many_blocks(monkeypatch):
    data = simulate(100, 600, 3)
    whole = table_of(data, unpenalized=[0])
    monkeypatch.setattr(drawing, "DRAWS_AT_ONCE", 150)
    parts = table_of(data, unpenalized=[0])
    np.testing.assert_allclose(parts.z, whole.z, rtol=0.1)
    np.testing.assert_allclose(parts.p_value, whole.p_value, atol=0.06)


def test_constant_repeated_and_determined_columns(data):
    x, strata = data.x, np.arange(120) % 2
    wide = np.column_stack(
        [x, 3 - 2 * x[:, 2], np.ones(120), x[:, 0] * 5, x[:, 0] + x[:, 1], strata]
    )
    options = {"unpenalized": [0, 1], "strata": strata}
    table, narrow = table_of(data, wide, **options), table_of(data, **options)
    np.testing.assert_allclose(table[NUMBERS[:3]][:8], narrow[NUMBERS[:3]], rtol=1e-4)
    assert list(table.loc[8, NUMBERS]) == list(table.loc[2, NUMBERS] * [-1, 1, 1, 1])
    assert table[NUMBERS[:3]][9:].isna().all(axis=None)


@pytest.mark.parametrize("options", [{}, {"unpenalized": [0]}, {"null": "pivotal"}])
def test_a_batch_and_a_saved_model_give_a_single_fits_table(data, options, tmp_path):
    subsets = np.arange(120) >= np.array([[0], [30], [0]])
    events, times = np.tile(data.event, (3, 1)), np.tile(data.time, (3, 1))
    events[0] = False
    with pytest.warns(torchpic.PICWarning):
        failed, *results = torchpic.fit_batch(data.x, events, times, subsets, **options)
    with pytest.raises(torchpic.PICError, match="no associations"):
        failed.associations()
    for result, rows in zip(results, subsets[1:], strict=True):
        alone = torchpic.fit(data.x[rows], data.event[rows], data.time[rows], **options)
        result.save(tmp_path / "model.pt")
        loaded = torchpic.load(tmp_path / "model.pt")
        pd.testing.assert_frame_equal(loaded.associations(), alone.associations(), rtol=1e-4)


def test_what_is_not_valid_is_left_out_with_the_reason(data, tmp_path):
    usual = torchpic.fit(data.x, data.event, data.time)
    for result, why, valid in [
        (torchpic.fit(data.x, data.event, data.time, lam=0.05), "λ was given", "z"),
        (usual.without_guarantee("of a test"), "of a test", "z"),
        (torchpic.load(RELEASE_1), "Fit it again", "p_adjusted"),
    ]:
        with pytest.warns(torchpic.PICWarning, match=why):
            table = result.associations()
        assert list(table.dropna(axis=1, how="all")) == ["feature", valid]
        if valid == "z":
            np.testing.assert_allclose(table.z, usual.associations().z)
    with pytest.raises(torchpic.PICError, match="Fit it again"):
        result.associations(tmp_path / "genes.rnk")
    with pytest.raises(torchpic.PICError, match="λ was given"):
        table_of(data, lam=0.05, unpenalized=[0])


def test_the_table_and_the_ranked_list_are_written(data, tmp_path):
    names = ["age", "=1+1", "TP53", "HLA-A", "é, b", "1e5", "NA", "MARCH1"]
    result = torchpic.fit(data.x, data.event, data.time, feature_names=names, unpenalized=["age"])
    table = result.associations(tmp_path / "genes.csv")
    safe = table.replace({"feature": {"=1+1": "'=1+1"}})
    read = pd.read_csv(tmp_path / "genes.csv", keep_default_na=False, na_values=[""])
    pd.testing.assert_frame_equal(read, safe)
    result.associations(tmp_path / "genes.rnk")
    lines = [line.split("\t") for line in (tmp_path / "genes.rnk").read_text("utf-8").splitlines()]
    ranked = safe.dropna().sort_values("z", ascending=False)
    assert [[name, float(z)] for name, z in lines] == ranked[["feature", "z"]].to_numpy().tolist()
    with pytest.raises(torchpic.PICError, match=r"\.rnk"):
        result.associations(tmp_path / "genes.xlsx")


@pytest.mark.parametrize("name", ["a\tb", "a\nb", "#a", '"a', " "])
def test_names_that_would_spoil_a_ranked_list_are_refused(data, name, tmp_path):
    result = torchpic.fit(data.x[:, :2], data.event, data.time, feature_names=[name, "b"])
    with pytest.raises(torchpic.PICError) as caught:
        result.associations(tmp_path / "genes.rnk")
    assert caught.value.code == "unwritable_names"
    assert not list(tmp_path.iterdir())


def test_problems_that_are_drawn_a_few_at_a_time_keep_their_counts(monkeypatch):
    data = simulate(80, 6, 1, n_outcomes=3)
    pairs = zip(data.event, data.time, strict=True)
    singles = [torchpic.fit(data.x, event, time, n_draws=199) for event, time in pairs]
    monkeypatch.setattr(backend, "chunk_elements", lambda device: 1)
    batch = torchpic.fit_batch(data.x, data.event, data.time, n_draws=199)
    for result, single in zip(batch, singles, strict=True):
        found, expected = (fit.associations()["p_value"] for fit in (result, single))
        np.testing.assert_allclose(found, expected, rtol=1e-4)
