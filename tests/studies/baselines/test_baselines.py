"""The baselines against the paper's PBC table, and against slow, obvious versions of themselves."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.util import Surv

from torchpic.data import load_cohort
from torchpic.data.simulation import simulate
from torchpic.fitting.batch import fit_batch
from torchpic.studies import cox_bh, cv_lasso, forward_bic
from torchpic.studies.baselines import lasso
from torchpic.studies.baselines.selection import Standardised
from torchpic.studies.experiments import published

BASELINES = [cox_bh, forward_bic, cv_lasso]


@pytest.fixture(scope="module")
def pbc():
    cohort = load_cohort("pbc")
    return cohort.features, cohort.event, cohort.time


def by_name(selection):
    return dict(zip(selection.selected_names, selection.coef_std, strict=True))


def summed_loss(log_hz, event, time):
    at_risk = torch.tensor(time[None, :] >= time[:, None])
    log_hz = torch.as_tensor(log_hz)
    return (torch.where(at_risk, log_hz, -torch.inf).logsumexp(dim=1) - log_hz)[event].sum()


def fit_every_candidate(x, event, time):
    chosen, best = [], 2 * float(summed_loss(np.zeros(len(x)), event, time))
    while len(chosen) < x.shape[1]:
        models = [[*chosen, j] for j in range(x.shape[1]) if j not in chosen]
        fits = fit_batch([x[:, model] for model in models], event, time, lam=0)
        scores = [
            2 * float(summed_loss(fit.predict(x[:, model]), event, time))
            + len(model) * math.log(event.sum())
            for fit, model in zip(fits, models, strict=True)
        ]
        if min(scores) >= best:
            break
        chosen, best = models[np.argmin(scores)], min(scores)
    return chosen


@pytest.mark.parametrize(("selector", "column"), [(forward_bic, "bic"), (cox_bh, "cox-bh")])
def test_pbc_matches_the_paper(pbc, selector, column):
    assert by_name(selector(*pbc)) == pytest.approx(published.PBC[column], abs=0.002)


def test_cv_lasso_on_pbc_is_near_the_paper(pbc):
    found, paper = by_name(cv_lasso(*pbc)), published.PBC["cv-lasso"]
    # Other folds move the level by a few steps, and a step moves a coefficient by about 0.015.
    assert max(abs(found.get(name, 0) - paper.get(name, 0)) for name in pbc[0]) < 0.06


@pytest.mark.filterwarnings("ignore::torchpic.messages.PICWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["strong", "correlated", "skewed", "rare", "tied"])
def test_bic_takes_the_steps_of_an_exhaustive_search(kind, seed):
    x = simulate(70, 24, correlation=0.9 * (kind == "correlated"), seed=seed).x
    x = {"skewed": np.exp(1.5 * x), "rare": (x > 1.3) * 1.0}.get(kind, x)
    data = simulate(x=x, s=5, sizes=(1, 3) if kind == "strong" else (0.4, 1), seed=seed)
    time = np.ceil(stats.rankdata(data.time) / 8) if kind == "tied" else data.time
    order = fit_every_candidate(x, data.event, time)
    assert len(order) >= 2
    assert forward_bic(x, data.event, time).selected == sorted(order)
    assert forward_bic(x, data.event, time, max_steps=2).selected == sorted(order[:2])


def test_bic_stops_at_a_perfect_ranking_and_says_so():
    data = simulate(40, 6, censoring=0)
    x = np.column_stack([data.x, -stats.rankdata(data.time)])
    with pytest.raises(ValueError, match="'x6' may give the outcome away"):
        forward_bic(x, data.event, data.time)
    with pytest.warns(UserWarning, match="x6"):
        found = forward_bic(x, data.event, data.time, vouch=["x6"])
    assert (found.selected, found.status) == ([6], "separated")


def benjamini_hochberg(p_values, fdr):
    ordered = sorted(p_values)
    passing = [p for rank, p in enumerate(ordered, 1) if p <= fdr * rank / len(ordered)]
    return [at for at, p in enumerate(p_values) if p <= max(passing, default=-1)]


def test_cox_bh_agrees_with_autograd_and_the_step_up_rule():
    data = simulate(120, 25, 12, sizes=(0.1, 0.7), correlation=0.5)
    x, time = torch.tensor(data.x), np.ceil(data.time)
    (full,) = fit_batch(x, data.event, time, lam=0)
    information = torch.autograd.functional.hessian(
        lambda coef: summed_loss(x @ coef, data.event, time), full.coef
    )
    p_values = 2 * stats.norm.sf(full.coef.abs() / information.inverse().diagonal().sqrt())
    adjusted = stats.false_discovery_control(p_values)
    for edge in np.unique(adjusted)[1:5]:
        for fdr in (0.999 * edge, 1.001 * edge):
            expected = benjamini_hochberg(p_values, fdr)
            assert cox_bh(x, data.event, time, fdr=fdr).selected == expected


def test_benjamini_hochberg_steps_up_past_a_failure():
    assert benjamini_hochberg([0.03, 0.036, 0.5, 0.02], 0.05) == [0, 1, 3]
    assert benjamini_hochberg([0.03, 0.06], 0.05) == []


def test_cox_bh_needs_more_events_than_features():
    data = simulate(20, 20, 1, censoring=0)
    found = cox_bh(data.x, data.event, data.time)
    assert (found.selected, found.status) == ([], "not_applicable")


@pytest.mark.parametrize(("n", "p", "s"), [(60, 70, 4), (120, 10, 8)])
def test_cv_lasso_picks_the_level_of_a_plain_search_of_the_path(n, p, s):
    data = simulate(n, p, s)
    x, event, time = data.x, data.event, data.time
    outcome = Surv.from_arrays(event, time)
    whole = CoxnetSurvivalAnalysis(l1_ratio=1.0, alpha_min_ratio=0.01 if n < p else 1e-4)
    levels = whole.fit(x, outcome).alphas_
    ours = lasso.penalty_levels(Standardised.of(x, event, time))
    np.testing.assert_allclose(ours[: len(levels)], levels, rtol=1e-6)

    fold, deviance = np.random.default_rng(0).permutation(n) % 4, np.zeros(len(levels))
    for rows in (fold != k for k in range(4)):
        z = (x - x[rows].mean(axis=0)) / x[rows].std(axis=0)
        path = CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=levels).fit(z[rows], outcome[rows]).coef_
        for level in range(len(levels)):
            log_hz = z @ path[:, min(level, path.shape[1] - 1)]
            deviance[level] += summed_loss(log_hz, event, time)
            deviance[level] -= summed_loss(log_hz[rows], event[rows], time[rows])
    expected = whole.coef_[:, deviance.argmin()]
    found = cv_lasso(x, event, time, folds=4)
    assert found.selected == np.flatnonzero(expected).tolist()
    np.testing.assert_allclose(found.coef_std, expected[found.selected], atol=1e-4)


def test_cv_lasso_solves_the_breslow_lasso_under_heavy_ties(pbc):
    x, event, time = pbc[0].to_numpy(), pbc[1], np.floor(pbc[2] / 730)
    found = cv_lasso(x, event, time)
    coef = torch.zeros(x.shape[1], dtype=torch.float64)
    coef[found.selected] = torch.tensor(found.coef_std, dtype=torch.float64)
    z = torch.tensor(stats.zscore(x))
    pull = torch.autograd.functional.jacobian(lambda b: summed_loss(z @ b, event, time), coef).abs()
    assert len(found.selected) > 3
    np.testing.assert_allclose(pull[found.selected], pull.max(), rtol=0.02)


@pytest.mark.parametrize("selector", BASELINES)
def test_units_and_a_constant_column_change_nothing(selector):
    data = simulate(80, 5, 2, sizes=(0.8, 1))
    x = np.column_stack([data.x * 1e3 + 1e9, np.full(80, 0.1)])
    unix_time = 1_700_000_000_000_000_000 + stats.rankdata(data.time).astype(np.int64)
    plain, moved = selector(data.x, data.event, data.time), selector(x, data.event, unix_time)
    assert set(data.support) <= set(plain.selected)
    assert by_name(moved) == pytest.approx(by_name(plain), abs=1e-4)
    assert selector(x[:, -1], data.event, data.time).selected == []


@pytest.mark.parametrize("selector", [cox_bh, forward_bic])
def test_of_identical_columns_one_is_kept(selector):
    data = simulate(80, 3, 3, sizes=(0.8, 1))
    found = selector(np.tile(data.x, 2), data.event, data.time)
    assert sorted(j % 3 for j in found.selected) == [0, 1, 2]


@pytest.mark.parametrize("selector", BASELINES)
def test_bad_input_is_named(selector):
    data = simulate(30, 3)
    with pytest.raises(ValueError, match="event holds"):
        selector(data.x, data.event + 1, data.time)
    data.x[4, 1] = np.nan
    with pytest.raises(ValueError, match=r"'x1'.*row 4"):
        selector(data.x, data.event, data.time)


@pytest.mark.parametrize("selector", BASELINES)
def test_repeated_patients_are_refused(selector):
    data, rows = simulate(40, 4), np.repeat(np.arange(40), 3)
    with pytest.raises(ValueError, match="120 rows seem to be of 40 subjects"):
        selector(data.x[rows], data.event[rows], data.time[rows])
