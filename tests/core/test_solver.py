import io

import numpy as np
import pytest
import torch
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.util import Surv

import torchpic
from tests import oracles
from torchpic import PICWarning
from torchpic.data import simulate
from torchpic.model.fitting import Fitting
from torchpic.model.options import FitOptions


@pytest.mark.parametrize("penalty", ["lasso", "scad"])
def test_pbc_matches_r(pbc_data, penalty):
    result = torchpic.fit(*pbc_data, lam=0.0407, penalty=penalty)
    found = dict(zip(result.selected_names, result.coef_std[result.selected].tolist(), strict=True))
    expected = oracles.FITS["pbc"]["coef_std_at_lambda_0.0407"][penalty]
    assert found == pytest.approx(expected, abs=1e-5)


def test_mcp_is_a_kkt_point_no_worse_than_its_lasso_start(pbc_data):
    def objective(result):
        root, _ = oracles.root_loss_and_gradient(result.coef_std, *pbc_data)
        return root + oracles.penalty_value(result.coef_std.abs().numpy(), 0.0407, "mcp").sum()

    mcp, lasso = (torchpic.fit(*pbc_data, lam=0.0407, penalty=kind) for kind in ("mcp", "lasso"))
    assert oracles.kkt_violation(mcp, *pbc_data) < 1e-9
    assert objective(mcp) < objective(lasso)


@pytest.mark.parametrize(("n", "p", "lam"), [(150, 20, 0.02), (60, 2000, 0.08), (90, 6000, 0.05)])
def test_the_lasso_agrees_with_scikit_survival(n, p, lam):
    data = simulate(n, p, 3, correlation=0.6)
    result = torchpic.fit(data.x, data.event, data.time, penalty="lasso", lam=lam)
    root, _ = oracles.root_loss_and_gradient(result.coef_std, data.x, data.event, data.time)
    alphas = 2 * lam * root * np.geomspace(2, 1, 5)
    peer = CoxnetSurvivalAnalysis(l1_ratio=1, alphas=alphas, tol=1e-16, max_iter=10**7)
    peer.fit(oracles.standardised(data.x), Surv.from_arrays(data.event, data.time))
    assert len(result.selected) >= 3
    np.testing.assert_allclose(result.coef_std, peer.coef_[:, -1], atol=1e-5)


@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp"])
@pytest.mark.parametrize("parts", oracles.DESIGNS)
def test_the_reported_kkt_violation_is_true_for_all_features(parts, penalty):
    data = simulate(90, 60, 3, correlation=0.95, seed=len(parts))
    time = np.ceil(5 * np.log1p(data.time))
    design = oracles.random_design(np.random.default_rng(0), time, parts)
    arguments = data.x, data.event, time
    design["ties"] = "efron" if parts else "breslow"
    result = torchpic.fit(*arguments, lam=0.04, penalty=penalty, unpenalized=[7], **design)
    assert result.selected
    assert result.kkt <= 1e-9
    assert oracles.kkt_violation(result, *arguments, **design) == pytest.approx(
        result.kkt, abs=1e-12
    )


def test_row_order_units_and_the_clock_alter_nothing():
    data = simulate(120, 30, 4, seed=3)
    random = np.random.default_rng(0)
    order, units = random.permutation(120), 10.0 ** random.uniform(-8, 8, 30)
    usual = torchpic.fit(data.x, data.event, data.time, lam=0.06)
    changed = torchpic.fit(
        (data.x * units)[order], data.event[order], data.time[order] ** 3, lam=0.06
    )
    oracles.assert_same_fit(changed, usual)
    np.testing.assert_allclose(changed.coef * units, usual.coef, atol=1e-7)


def test_features_near_1e9_and_unix_times_lose_nothing():
    data = simulate(120, 30, 4, seed=3)
    x, ranks = np.round(data.x * 1024) / 1024, data.time.argsort().argsort()
    usual = torchpic.fit(x, data.event, ranks)
    for origin in (1.7e9, 1_700_000_000_000_000_000):
        far = torchpic.fit(x + 1e9, data.event, ranks + origin)
        oracles.assert_same_fit(far, usual)
        np.testing.assert_allclose(far.predict(x + 1e9), usual.predict(x), atol=1e-5)


def test_the_fit_is_empty_exactly_from_the_zero_threshold_up(pbc_data):
    threshold = torchpic.zero_threshold(*pbc_data)
    assert torchpic.fit(*pbc_data, lam=threshold).selected == []
    assert torchpic.fit(*pbc_data, lam=threshold * (1 - 1e-4), penalty="lasso").selected_names == [
        "bili"
    ]


def separating_cases():
    data = simulate(80, 5, seed=1)
    ranks = data.time.argsort().argsort()
    yield "perfect ranking", -ranks, data.event, data.time, {}
    yield "the time itself", data.time, data.event, data.time, {}
    yield "carriers die first", ranks < 12, data.event | (ranks < 12), data.time, {}
    yield "carriers never die", ~data.event, data.event, data.time, {"lam": 0.0}
    yield "one carrier", ranks == 0, data.event | (ranks == 0), data.time, {"lam": 0.02}
    yield "tied times", -(ranks // 20), data.event, ranks // 20, {}


@pytest.mark.parametrize("case", separating_cases(), ids=lambda case: case[0])
def test_separation_ends_quickly_and_is_named(case):
    _, leak, event, time, options = case
    x = np.column_stack([simulate(80, 2, seed=2).x, leak])
    with pytest.warns(PICWarning, match="coefficients of 'leak' have no finite"):
        result = torchpic.fit(x, event, time, feature_names=["a", "b", "leak"], **options)
    assert result.status == "separated"
    assert result.steps < 60
    assert result.coef.isfinite().all()
    assert result.predict_survival(x, [1.0, 5.0]).isfinite().all()


def test_saturation_and_collinearity_are_not_passed_off_as_fits():
    data = simulate(20, 50)
    with pytest.warns(PICWarning, match="no finite, unique value"):
        assert torchpic.fit(data.x, data.event, data.time, lam=0).status == "separated"
    x = np.column_stack([data.x[:, :3], data.x[:, 0] + data.x[:, 1]])
    with pytest.warns(PICWarning, match="'x0', 'x1', 'x3' have no finite, unique"):
        torchpic.fit(x, data.event, data.time, lam=0)


def test_very_strong_signals_are_not_taken_for_separation():
    data = simulate(250, 35, 35, n_outcomes=10)
    results = torchpic.fit_batch(data.x, data.event, data.time, lam=0)
    assert {result.status for result in results} == {"converged"}


def test_running_out_of_steps_warns(pbc_data):
    with pytest.warns(PICWarning, match="stopped after 2 steps.*Raise max_iter"):
        result = torchpic.fit(*pbc_data, max_iter=2)
    assert result.status == "max_iter"
    assert result.kkt > 1e-9


def test_a_fit_resumes_from_any_step_and_never_climbs(pbc_data):
    options = FitOptions(lam=0.0407, refine=True)
    running, objectives = Fitting(*pbc_data, options), []
    while not running.done:
        running.step()
        objectives.append(running.objective)
        torch.save(running.state_dict(), file := io.BytesIO())
        running = Fitting(*pbc_data, options)
        running.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert np.diff(objectives).max() < 1e-11
    oracles.assert_same_fit(
        running.result(), torchpic.fit(*pbc_data, lam=0.0407, refine=True), 1e-12
    )
    with pytest.raises(ValueError, match="other data, other options"):
        Fitting(*pbc_data, FitOptions(lam=0.05)).load_state_dict(running.state_dict())
