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
from torchpic.fitting.frames import check_fit
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import Fitting
from torchpic.options.fit import check_options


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
        result = torchpic.fit(
            x, event, time, feature_names=["a", "b", "leak"], check_data=False, **options
        )
    assert result.status == "separated"
    assert result.steps < 60
    assert result.coef.isfinite().all()
    assert result.predict_survival(x, [1.0, 3.0]).isfinite().all()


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
    def start(**given):
        x, event, time = pbc_data
        features, outcomes, options = check_fit(
            x, None, check_options(given), event=event, time=time
        )
        return Fitting(Problem.pose(features, outcomes, options), options)

    running, objectives = start(lam=0.0407, refine=True), []
    while not running.done:
        running.step()
        objectives.append(float(running.solution.objective))
        torch.save(running.state_dict(), file := io.BytesIO())
        running = start(lam=0.0407, refine=True)
        running.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert np.diff(objectives).max() < 1e-11
    oracles.assert_same_fit(
        running.result(), torchpic.fit(*pbc_data, lam=0.0407, refine=True), 1e-12
    )
    with pytest.raises(ValueError, match="other data or other options"):
        start(lam=0.05).load_state_dict(running.state_dict())


def with_outlier(value):
    data = simulate(200, 6, 2, sizes=(0.8, 1), seed=5)
    first, column = data.time.argmin(), data.support[0]
    x, event = data.x.copy(), data.event.copy()
    x[first, column], event[first] = value * np.sign(data.coef[column]), True
    return x, event, data.time, np.arange(200) != first, int(column)


@pytest.mark.parametrize("value", [99, 3000])
def test_an_outlier_who_fails_first_changes_neither_the_fit_nor_the_null(value):
    x, event, time, others, column = with_outlier(value)
    without = x[others], event[others], time[others]
    np.testing.assert_allclose(
        torchpic.fit(x, event, time, lam=0, check_data=False).coef,
        torchpic.fit(*without, lam=0, check_data=False).coef,
        atol=1e-5,
    )
    options = {"unpenalized": [column], "null": "riskset"}
    level = torchpic.lambda_pdb(x, event, time, **options)
    assert level == pytest.approx(torchpic.lambda_pdb(*without, **options), rel=0.05)


def test_shifting_a_covariate_in_each_stratum_alters_nothing():
    data, strata = simulate(120, 6, 2), np.arange(120) % 4
    options = {"unpenalized": data.support[:1], "strata": strata, "weight": 1 + strata % 3}
    shifted = data.x.copy()
    shifted[:, data.support[0]] += 300 * strata
    far, usual = (torchpic.fit(x, data.event, data.time, **options) for x in (shifted, data.x))
    assert far.lam == pytest.approx(usual.lam, rel=1e-4)
    np.testing.assert_allclose(far.coef, usual.coef, atol=1e-5)


def test_a_loose_tolerance_still_goes_on_from_the_lasso():
    data = simulate(200, 10, 1, sizes=(0.3, 0.3), n_outcomes=20)
    lams = [
        0.85 * r.zero_threshold for r in torchpic.fit_batch(data.x, data.event, data.time, lam=9)
    ]
    for result, *outcome in zip(
        torchpic.fit_batch(data.x, data.event, data.time, lam=lams, tol=1e-3),
        data.event,
        data.time,
        strict=True,
    ):
        assert oracles.kkt_violation(result, data.x, *outcome) <= 1e-3


def test_the_lasso_converges_with_nearly_as_many_features_as_subjects():
    data = simulate(40, 200, 2)
    result = torchpic.fit(data.x, data.event, data.time, lam=0.005, penalty="lasso")
    assert len(result.selected) > 25
    assert oracles.kkt_violation(result, data.x, data.event, data.time) < 1e-8


def test_weights_that_make_the_loss_negative_are_named_and_spare_the_unpenalised_fit():
    random = np.random.default_rng(0)
    x, is_case = random.normal(size=(400, 2)), np.arange(400) % 2 == 0
    x[is_case, 0] += 2
    design = {"strata": np.arange(400) // 2, "weight": np.where(is_case, 1, 10) / 5.5}
    arguments = x, is_case, np.ones(400)
    coef = torchpic.fit(*arguments, lam=0, check_data=False, **design).coef.requires_grad_()
    loss = oracles.cox_loss(torch.tensor(x) @ coef, *arguments[1:], **design)
    assert loss < 0
    assert torch.autograd.grad(loss, coef)[0].abs().max() < 1e-8
    with pytest.warns(PICWarning, match="With these weights.*not positive"):
        torchpic.fit(*arguments, lam=0.01, check_data=False, **design)
