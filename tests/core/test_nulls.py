import numpy as np
import pytest
import torch
from scipy import stats

import torchpic
from benchmarks import noise
from tests import oracles
from torchpic.core import samplers
from torchpic.data import simulate

NULLS = ["permutation", "multiplier", "riskset", "pivotal", "gaussian"]
PBC = oracles.FITS["pbc"]


def test_pbc_levels_match_r(pbc_data):
    spread = PBC["lambda_pivotal_sd_at_2000_draws"]
    assert torchpic.zero_threshold(*pbc_data) == pytest.approx(PBC["zero_threshold"], abs=1e-8)
    assert torchpic.lambda_pdb(pbc_data[0]) == pytest.approx(PBC["lambda_pivotal"], abs=3 * spread)
    assert torchpic.lambda_pdb(*pbc_data) == pytest.approx(
        PBC["lambda_permutation"], abs=3 * spread
    )


def test_the_level_is_the_stated_order_statistic(pbc_data):
    draws = torchpic.null_statistics(*pbc_data, n_draws=199).sort().values
    assert torchpic.lambda_pdb(*pbc_data, n_draws=199) == draws[189]
    assert torchpic.lambda_pdb(*pbc_data, n_draws=199, alpha=0.005) == draws[198]
    assert torchpic.fit(*pbc_data, n_draws=199).lam == draws[189]


@pytest.mark.parametrize("stratified", [False, True])
def test_permutation_draws_follow_real_shuffles_of_the_outcomes(stratified):
    random = np.random.default_rng(0)
    strata = random.integers(3 if stratified else 1, size=40)
    x = np.exp(random.normal(size=(40, 6)) + strata[:, None])
    event, time = random.random(40) < 0.6, random.integers(1, 9, 40) + 3 * strata
    shuffles = np.tile(np.arange(40), (1500, 1))
    for stratum in set(strata):
        shuffles[:, strata == stratum] = random.permuted(shuffles[:, strata == stratum], axis=1)
    refitted = torchpic.fit_batch(
        x, event[shuffles], time[shuffles], strata=strata, lam=9.0, check_data=False
    )
    draws = torchpic.null_statistics(x, event, time, strata=strata)
    assert stats.ks_2samp(draws, [one.zero_threshold for one in refitted]).pvalue > 0.01


def test_the_permutation_p_value_is_uniform_even_on_a_small_grid():
    random, ranks = np.random.default_rng(0), []
    for seed in range(100):
        x, time = np.exp(random.normal(size=(12, 12, 2))), random.random((12, 12))
        fits = torchpic.fit_batch(
            x, np.ones(12), time, n_draws=7, alpha=0.2, seed=seed, penalty="lasso", check_data=False
        )
        ranks += [round(8 * one.p_value) for one in fits]
    assert stats.chisquare(np.bincount(ranks, minlength=9)[1:]).pvalue > 0.01


def test_composed_permutations_give_as_precise_a_level_as_independent_ones():
    data = simulate(60, 10)
    everything = torchpic.null_statistics(data.x, data.event, data.time, n_draws=100_000).numpy()
    level = np.quantile(everything, 0.9)
    counts = [
        (torchpic.null_statistics(data.x, data.event, data.time, n_draws=400, seed=s) > level).sum()
        for s in range(200)
    ]
    # The variance of 200 binomial counts is known to a tenth of itself.
    assert np.var(counts) == pytest.approx(400 * 0.1 * 0.9, rel=0.3)


def test_pivotal_draws_follow_the_papers_formula():
    random = np.random.default_rng(0)
    x, size, slow = np.exp(random.normal(size=(30, 5))), np.arange(1, 31), []
    for _ in range(2000):
        e = random.random(30) < 0.5
        u = random.permutation(e - np.cumsum((e / size)[::-1])[::-1])
        slow.append(
            np.abs(u @ oracles.standardised(x)).max() / (2 * np.sqrt(30 * e @ np.log(size)))
        )
    assert stats.ks_2samp(torchpic.null_statistics(x), slow).pvalue > 0.01
    sampler = samplers.pivotal(30, 50, torch.Generator().manual_seed(0))
    scores = sampler.scorer(slice(0, 50), torch.tensor([0]))(torch.ones(1, 30, 1))
    assert scores.exact().abs().max() < 1e-6


@pytest.mark.parametrize("shape", [(60, 8), (8, 60)])
def test_gaussian_draws_follow_the_limit_and_stay_under_bonferroni(shape):
    n, p = shape
    x = simulate(n, p, correlation=0.7).x
    normal = np.random.default_rng(0).multivariate_normal(np.zeros(p), np.corrcoef(x.T), 2000)
    unit = 1 / (2 * np.sqrt(n * np.log(n)))
    draws = torchpic.null_statistics(x, null="gaussian")
    assert stats.ks_2samp(draws, np.abs(normal).max(axis=1) * unit).pvalue > 0.01
    bound = torchpic.lambda_pdb(x, null="bonferroni")
    assert bound == pytest.approx(stats.norm.isf(0.05 / (2 * p)) * unit)
    assert torchpic.lambda_pdb(x, null="gaussian") < bound


@pytest.mark.parametrize("null", NULLS)
def test_draws_depend_on_the_seed_and_the_problem_alone(null):
    data = simulate(100, 6000)
    arguments = data.x, data.event, data.time
    state, usual = (
        torch.get_rng_state(),
        torchpic.null_statistics(*arguments, null=null, n_draws=50),
    )
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", dtype=torch.bfloat16):
            little = {"memory_gb": 0.009, "check_data": False}
            tight = torchpic.null_statistics(*arguments, null=null, n_draws=50, **little)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(tight, usual, rtol=2e-6, atol=0)
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(
        torchpic.null_statistics(*arguments, null=null, n_draws=50, seed=1), usual
    )


@pytest.mark.parametrize(
    ("scenario", "null"),
    [
        ("Gaussian, times in whole years", "auto"),
        ("Expression, DLBCL, shuffled", "auto"),
        ("Log-normal, 30% censored", "permutation"),
        ("2% mutations, 10% censored", "permutation"),
        ("2% mutations, 95% censored", "permutation"),
        ("Strata of three that the features track", "auto"),
        ("A batch with longer follow-up and wider features", "auto"),
        ("The batch, across four strata", "auto"),
        ("Confounding covariates, Efron ties", "auto"),
        ("Late entry that the features track", "auto"),
        ("Twenty covariates and strata", "auto"),
        ("Each row twice", "auto"),
        ("60 families, one with a quarter of the rows", "auto"),
        ("Case-cohort weights and strata", "multiplier"),
        ("Confounding covariates, Gaussian", "multiplier"),
        ("Confounding covariates and strata", "riskset"),
        ("Late entry", "riskset"),
    ],
)
def test_a_null_selects_on_noise_at_its_stated_rate(scenario, null):
    rate, _ = noise.false_selections(scenario, 600, null, n_draws=99, seed=1)
    error = 3 * (0.05 * 0.95 / 600) ** 0.5
    assert 0.04 - error <= rate <= 0.05 + error


@pytest.mark.parametrize(
    "scenario",
    [
        "Case-cohort weights and strata",
        "Coarse times, strata and covariates",
        "Strata of three and a covariate",
        "Matched sets of three, also as strata",
    ],
)
def test_the_default_has_the_oracles_power_at_its_level(scenario):
    found = noise.level_and_power(scenario, 400, n_draws=99, seed=1)
    assert found.level <= 0.05 + 3 * (0.05 * 0.95 / 400) ** 0.5
    assert found.power.found >= 0.8 * found.power.oracle > 0.2


def test_a_threshold_on_an_atom_of_the_null_selects_nothing():
    # Every subject is the only carrier of one feature, so every shuffle gives the same threshold.
    for seed in range(10):
        data = simulate(37, 1, seed=seed)
        result = torchpic.fit(np.eye(37, dtype=np.float32), data.event, data.time, n_draws=99)
        assert (result.selected, result.p_value) == ([], 1.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"null": "permutation"}, "both event and time"),
        ({"strata": np.arange(20) % 2}, "With strata, both event and time"),
        ({"null": "bonferroni"}, "no draws"),
    ],
)
def test_what_needs_outcomes_or_has_no_draws_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        torchpic.null_statistics(simulate(20, 3).x, **arguments)
