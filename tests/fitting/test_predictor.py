"""The predictor against a slow Bayesian average that shares no code with it."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchpic
from tests import oracles
from torchpic.core import directions, posterior
from torchpic.core.design import HeldDesign
from torchpic.data import simulate
from torchpic.fitting.predictor import VARIANCES
from torchpic.metrics import assess, harrell_c
from torchpic.sklearn import PICCox

N = 30
ROW = np.arange(N)


def small(p):
    data = simulate(N, p, 1, sizes=(1.3, 1.3), seed=1)
    return data.x + 0.7 * data.x[:, 1:2], data.event, np.ceil(data.time * 2)


def slow_average(result, x, event, time, **design):
    """Every model by Newton's method in the coefficients themselves, with exact Hessians."""
    z = (torch.tensor(x) - result.center) / result.scale
    dense = [at for at in range(x.shape[1]) if at not in result.unpenalized]
    _, values, right = torch.linalg.svd(z[:, dense], full_matrices=False)
    roots = []
    for tilt in [values] if len(dense) > N else [values, torch.ones_like(values)]:
        roots.append(torch.zeros(x.shape[1], len(values)).double())
        roots[-1][dense] = (
            right.T * (tilt * values.square().sum() / (tilt @ values.square())).sqrt()
        )
    own = torch.eye(x.shape[1]).double()
    spread = float(result.coef_std[result.selected].square().mean().sqrt().clamp(0.5, 3))
    price = math.log(math.comb(len(dense), len(result.selected)))

    def loss(log_hz):
        return N * oracles.cox_loss(log_hz, event, time, **design)

    coefs, evidence = [], []
    for extra, paid in ((own[:, :0], 0), (spread * own[:, result.selected], price)):
        for root, variance in itertools.product(roots, VARIANCES):
            parts = root * (variance / len(dense)) ** 0.5, own[:, result.unpenalized], extra
            to_coef = torch.cat(parts, dim=1)
            columns = z @ to_coef
            u = to_coef.pinverse() @ coefs[-1] if variance > VARIANCES[0] else to_coef[0] * 0
            for _ in range(4):
                curvature = torch.autograd.functional.hessian(loss, columns @ u, vectorize=True)
                hessian = columns.T @ curvature @ columns + torch.eye(len(u))
                u = u - hessian.inverse() @ (columns.T @ torch.func.grad(loss)(columns @ u) + u)
            coefs.append(to_coef @ u)
            evidence.append(-loss(columns @ u) - u @ u / 2 - hessian.logdet() / 2 - paid)
    weights = torch.stack(evidence).softmax(dim=0)
    return weights @ torch.stack(coefs), float(weights[len(weights) // 2 :].sum())


@pytest.mark.parametrize(
    ("p", "design", "options"),
    [
        (45, {"ties": "efron"}, {"unpenalized": [2]}),
        (6, {"strata": ROW % 2, "entry": ROW % 3 * 0.6 - 0.3}, {"unpenalized": [2]}),
    ],
)
def test_it_is_the_average_of_bayesian_cox_models(p, design, options):
    data = small(p)
    result = torchpic.fit(*data, **design, **options, lam=0.08, predictor=True)
    coef, share = slow_average(result, *data, **design)
    assert result.selected
    assert 1e-4 < share < 0.999
    assert result.predictor.sparse_share == pytest.approx(share, rel=0.02)
    np.testing.assert_allclose(result.predictor.coef_std, coef, atol=2e-3)
    expected = (data[0] - result.center.numpy()) @ result.predictor.coef.numpy()
    np.testing.assert_allclose(result.predictor.predict(data[0]), expected, atol=1e-9)


def test_its_curves_are_breslows_and_it_leaves_the_selection_alone():
    data = simulate(90, 200, 2)
    given, weight = (data.x, data.event, data.time), 1.0 + np.arange(90) % 3
    result = torchpic.fit(*given, weight=weight, predictor=True, n_draws=99)
    oracles.assert_same_fit(result, torchpic.fit(*given, weight=weight, n_draws=99))
    risk, moment = result.predictor.predict(data.x).exp().numpy(), np.median(data.time)
    events = np.flatnonzero(data.event & (data.time <= moment))
    hazard = sum(weight[at] / (weight * risk)[data.time >= data.time[at]].sum() for at in events)
    survival = result.predictor.predict_survival(data.x, moment)[:, 0]
    np.testing.assert_allclose(survival, np.exp(-hazard * risk), atol=1e-5)
    assert np.ptp(np.bincount(result.predictor.risk_groups(data.x))) <= 2
    assert "guarantee is not about it" in " ".join(result.summary().split())


def test_it_beats_the_selection_where_many_features_matter_and_matches_it_where_few_do():
    def c_indexes(count, size):
        data = simulate(900, 150, count, sizes=(size, size))
        train, test = (
            [part[rows] for part in (data.x, data.event, data.time)]
            for rows in (slice(250), slice(250, None))
        )
        result = torchpic.fit(*train, predictor=True, n_draws=199)
        scores = [assess(model, *test).harrell_c for model in (result, result.predictor)]
        return *scores, result.predictor.sparse_share

    # A C-index on 650 subjects has a standard error of about 0.015, and a paired gap far less.
    selection, predictor, share = c_indexes(100, 0.12)
    assert predictor > selection + 0.08
    assert share < 0.5
    selection, predictor, share = c_indexes(2, 1.0)
    assert predictor > selection - 0.005
    assert share > 0.99


@pytest.mark.parametrize("shape", ["shared", "stack", "subsets", "streamed"])
def test_a_batch_gives_each_single_predictor(shape):
    data = simulate(80, 7000 if shape == "streamed" else 12, 2, n_outcomes=3)
    data.time[2] = np.random.default_rng(0).exponential(size=80)
    subset = np.arange(80) >= np.array([[0], [9], [20]]) * (shape in ("subsets", "streamed"))
    x = np.stack([data.x] * 3) if shape == "stack" else data.x
    options = {"predictor": True, "n_draws": 39, "unpenalized": [0], "check_data": False}
    results = torchpic.fit_batch(x, data.event, data.time, subset, **options)
    for result, rows, event, time in zip(results, subset, data.event, data.time, strict=True):
        single = torchpic.fit(data.x[rows], event[rows], time[rows], **options).predictor
        torch.testing.assert_close(
            result.predictor.predict(data.x), single.predict(data.x), atol=2e-3, rtol=0
        )


def test_a_memory_map_is_streamed_to_the_same_predictor(tmp_path):
    data = simulate(100, 60_000, 2)
    np.save(tmp_path / "x.npy", data.x.astype(np.float32))
    x, options = np.load(tmp_path / "x.npy", mmap_mode="r"), {"predictor": True, "n_draws": 19}
    # The budget is below the 24 MB of one copy, on top of the fit's own needs.
    streamed = torchpic.fit(x, data.event, data.time, memory_gb=0.03, **options).predictor
    held = torchpic.fit(x, data.event, data.time, **options).predictor
    torch.testing.assert_close(streamed.predict(x), held.predict(x), atol=1e-4, rtol=0)


def test_leading_directions_serve_where_there_are_too_many(monkeypatch):
    random = np.random.default_rng(0)
    factors = random.normal(size=(150, 6))
    x = factors @ random.normal(size=(6, 120)) + 0.3 * random.normal(size=(150, 120))
    outcomes = np.ones(150, bool), random.exponential(size=150) / np.exp(factors[:, :3].sum(axis=1))
    whole = torchpic.fit(x, *outcomes, lam=1.0, predictor=True).predictor.predict(x)
    monkeypatch.setattr(directions, "EXACT_UP_TO", 100)
    monkeypatch.setattr(directions, "_LEADING", 20)
    result = torchpic.fit(x, *outcomes, lam=1.0, predictor=True)
    assert [note.code for note in result.notes] == ["predictor_truncated"]
    found = result.predictor.predict(x)
    assert np.corrcoef(whole, found)[0, 1] > 0.99
    assert float(found.max()) == pytest.approx(float(result.mixture.score_quantiles[-1]), abs=1e-4)


@pytest.mark.parametrize(("columns", "most"), [(70, 40), (70, 25), (9, 25)])
def test_directions_are_the_singular_vectors_of_the_marked_columns(columns, most):
    x, dense = np.random.default_rng(0).normal(size=(40, 100)), torch.zeros(100, dtype=torch.bool)
    dense[10 : 11 + columns], dense[12] = True, False
    design = HeldDesign([torch.tensor(x)], torch.zeros(0, dtype=torch.int64))
    found = directions.find_directions(design, 0, 40, dense, most)
    own = oracles.standardised(x)[:, dense]
    left, sizes, _ = (one[..., :most] for one in np.linalg.svd(own, full_matrices=False))
    expected = (left * sizes**2) @ left.T / columns
    np.testing.assert_allclose(found.scores.T @ found.scores, expected, atol=1e-5)
    weights = torch.ones(len(found.scores), dtype=torch.float64)
    log_hz = own @ own.T @ found.to_subjects(weights).numpy() / columns
    np.testing.assert_allclose(log_hz, weights @ found.scores, atol=1e-4)


def test_odd_columns_and_no_penalised_one_are_fine():
    x, event, time = small(3)
    odd = np.column_stack([x, np.ones(N), x[:, 0]])
    result = torchpic.fit(odd, event, time, predictor=True, n_draws=39)
    assert result.predictor.used == [0, 1, 2]
    alone = torchpic.fit(x, event, time, unpenalized=[0, 1, 2], predictor=True, n_draws=39)
    assert np.corrcoef(alone.predictor.predict(x), alone.predict(x))[0, 1] > 0.98


def test_it_is_saved_matched_by_name_and_used_by_the_estimator(pbc_data, tmp_path):
    x, event, time = pbc_data
    result = torchpic.fit(*pbc_data, predictor=True, n_draws=99)
    result.save(tmp_path / "model.pt")
    loaded = torchpic.load(tmp_path / "model.pt").predictor
    expected = result.predictor.predict_survival(x, [900])
    torch.testing.assert_close(loaded.predict_survival(x.iloc[:, ::-1], [900]), expected)
    assert loaded.summary() == result.predictor.summary()
    with pytest.raises(ValueError, match="lacks the columns 'trt'"):
        loaded.predict(x.drop(columns="trt"))
    y = pd.DataFrame({"event": event, "time": time})
    model = PICCox(predictor=True, n_draws=99).fit(x, y)
    assert model.score(x, y) == pytest.approx(harrell_c(loaded.predict(x), event, time))
    assert model.get_feature_names_out().tolist() == result.selected_names


def test_one_that_was_not_fitted_or_did_not_converge_says_so(pbc_data, monkeypatch):
    with pytest.raises(ValueError, match=r"no predictor\. Fit it with predictor=True"):
        _ = torchpic.fit(*pbc_data, n_draws=39).predictor
    monkeypatch.setattr(posterior, "_MOST_STEPS", 1)
    with pytest.warns(torchpic.PICWarning, match="predictor did not converge"):
        result = torchpic.fit(*pbc_data, n_draws=39, predictor=True)
    assert (result.status, result.predictor.status) == ("converged", "max_iter")


def test_features_on_another_scale_are_refused():
    data = simulate(50, 40, 1)
    result = torchpic.fit(data.x, data.event, data.time, predictor=True, n_draws=39)
    with pytest.raises(torchpic.PICError, match="on another scale"):
        result.predictor.predict(data.x + 8)
    with pytest.raises(torchpic.PICError, match="on another scale"):
        result.predict(data.x + 8)
