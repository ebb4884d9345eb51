"""Lists at a false discovery rate."""

import numpy as np
import pytest
import torch
from scipy import stats
from sksurv.util import Surv

import torchpic
from benchmarks import designs
from tests import oracles
from torchpic.core.refinement import price
from torchpic.data import simulate
from torchpic.messages import InputError
from torchpic.sklearn import PICCox

QUICK = {"n_draws": 199, "check_data": False}


def test_the_prices_are_the_quantiles_of_holm_and_of_benjamini_and_hochberg():
    width, earlier = torch.tensor([[1], [2], [9]]), torch.arange(40)
    share = torch.tensor(1 / 500, dtype=torch.float64)
    for fdr, tails in [(None, 0.05 / (500 - earlier.double())), (0.1, 0.1 * share * (earlier + 1))]:
        for widths in (width, width[:1]):
            found = price(share, widths, earlier, 0.05, fdr)
            np.testing.assert_allclose(found, stats.chi2.isf(tails, widths), rtol=1e-9)


def test_with_many_events_the_list_is_benjamini_and_hochbergs_on_the_full_model():
    data = simulate(6000, 100, 60, sizes=(0.03, 0.06), censoring=0)
    given = data.x, data.event, data.time
    coef = torchpic.fit(*given, lam=0, check_data=False).coef.numpy()
    # The information of independent standardised features with faint effects is the event count.
    adjusted = stats.false_discovery_control(stats.chi2.sf(6000 * coef**2, 1))
    listed = set(torchpic.fit(*given, fdr=0.1, **QUICK).selected)
    assert {*np.flatnonzero(adjusted < 0.06)} <= listed <= {*np.flatnonzero(adjusted < 0.15)}
    assert len(listed) > 45


def test_the_rule_steps_up_past_lists_that_do_not_pay():
    data = simulate(4000, 30, 1, sizes=(0.3, 0.3), censoring=0)
    (strong,) = data.support
    order = np.argsort(data.time)
    residuals = np.empty(4000)
    risks = np.exp(data.x @ data.coef)[order]
    residuals[order] = 1 - risks * np.cumsum(1 / np.cumsum(risks[::-1])[::-1])
    # Orthogonal columns: twelve have a χ² near 2.8. The 7th term costs 3.3, and the 13th 2.3.
    basis = np.linalg.qr(
        np.c_[np.ones(4000), data.x[:, strong], residuals, np.delete(data.x, strong, 1)]
    )[0]
    x = basis[:, 3:] * 4000**0.5
    x[:, :12] += 3.1**0.5 * residuals[:, None] / np.linalg.norm(residuals)
    x = np.c_[x, data.x[:, strong]]
    assert torchpic.fit(x, data.event, data.time, fdr=0.3, **QUICK).selected == [*range(12), 29]
    assert torchpic.fit(x, data.event, data.time, fdr=0.1, **QUICK).selected == [29]


@pytest.mark.parametrize(
    ("name", "runs", "power"),
    [
        ("500 × 200, s = 30 of U(0.15, 0.35)", 8, 0.8),
        ("Categories", 15, 0.95),
        ("Strata", 25, 0.85),
    ],
)
def test_the_rate_is_kept_and_the_list_is_long(name, runs, power):
    study = designs.DESIGNS[name](runs, 7)
    lists = [set(result.selected_terms) for result in study.fit(fdr=0.1, n_draws=199)]
    pairs = [*zip(lists, study.true, strict=True)]
    false = np.array([len(listed - true) / max(1, len(listed)) for listed, true in pairs])
    assert 0.02 < false.mean() < 0.1 + 2 * stats.sem(false)
    assert np.mean([len(listed & true) / len(true) for listed, true in pairs]) > power


def test_a_crowded_list_of_middling_effects_is_found_and_its_noise_is_not_confirmed():
    study = designs.gaussian(300, 2000, 20, (0.3, 0.5), 25, 7)
    pairs = [*zip(study.fit(fdr=0.1, n_draws=199), study.true, strict=True)]
    found = np.array([len(true & {*result.selected_terms}) / 20 for result, true in pairs])
    assert found.mean() > 0.48 - 2 * stats.sem(found)
    # At a rate of 0.05, more than 4 of 25 come once in 140 runs.
    assert sum(not true >= {*result.confirmed_terms} for result, true in pairs) <= 4


@pytest.mark.filterwarnings("ignore::torchpic.PICWarning")
@pytest.mark.parametrize("options", [{"fdr": 0.1}, {"refine": True}])
def test_a_gene_with_no_deaths_does_not_stop_the_search(options):
    data = simulate(300, 60, 12, sizes=(0.25, 0.45), seed=3)
    immune = np.random.default_rng(0).random(300) < 0.08
    given = np.c_[data.x, immune], data.event & ~immune, np.where(immune, 99, data.time)
    plain, searched = (torchpic.fit(*given, **QUICK, **more) for more in ({}, options))
    assert plain.status == "separated"
    assert 60 in searched.selected
    assert len({*searched.selected} & {*data.support}) > len({*plain.selected} & {*data.support})
    assert searched.runaway == ("x60",)
    assert searched.predict(given[0]).abs().max() < 10


def test_a_batch_a_saved_model_and_scikit_learn_give_the_single_fit(tmp_path):
    data = simulate(200, 60, 10, sizes=(0.2, 0.5), n_outcomes=4)
    batch = torchpic.fit_batch(data.x, data.event, data.time, fdr=0.2, **QUICK)
    for result, event, time in zip(batch, data.event, data.time, strict=True):
        oracles.assert_same_fit(result, torchpic.fit(data.x, event, time, fdr=0.2, **QUICK))
    model = PICCox(fdr=0.2, refine=True, **QUICK).fit(data.x, Surv.from_arrays(event, time))
    assert model.result_.selected == result.selected
    result.save(tmp_path / "model.pt")
    assert "false discovery rate 0.2" in str(torchpic.load(tmp_path / "model.pt").summary())


def test_on_noise_a_rate_below_alpha_is_kept():
    data = simulate(80, 20, 0, n_outcomes=400)
    results = torchpic.fit_batch(data.x, data.event, data.time, fdr=0.01, n_draws=399)
    # At a rate of 0.01, more than 10 of 400 come once in 370 runs. At 0.05, 20 are expected.
    assert sum(bool(result.selected) for result in results) <= 10


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *(({"fdr": bad}, "fdr is .* above 0 and below 1") for bad in (0, 1, 10, True, np.nan, "x")),
        ({"fdr": 0.1, "lam": 0.05}, "fdr starts from the calibrated fit.* lam"),
        ({"fdr": 0.1, "lam": 0}, "fdr starts from the calibrated fit.* lam"),
        ({"fdr": 1e-4}, "fdr is 0.0001, too small for n_draws"),
    ],
)
def test_a_rate_that_cannot_be_kept_is_refused(pbc_data, options, words):
    for fit in (torchpic.fit, torchpic.fit_batch):
        with pytest.raises(InputError, match=words):
            fit(*pbc_data, **options)


def test_a_path_refuses_a_rate(pbc_data):
    with pytest.raises(InputError, match="Leave fdr out"):
        torchpic.coefficient_path(*pbc_data, fdr=0.1)
