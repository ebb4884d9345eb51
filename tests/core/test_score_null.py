"""The score null's map against its definition, one event at a time; its pools and its signs."""

import numpy as np
import pytest
import torch

import torchpic
import torchpic.data
from tests.oracles import DESIGNS, assert_same_fit, random_design
from torchpic.core import likelihood, pools, score_null
from torchpic.core.samplers import NullModel
from torchpic.core.score_null import ScoreMap
from torchpic.fitting.problems import build_risk_sets
from torchpic.inputs.outcomes import Outcomes

CPU = torch.device("cpu")


def by_definition(x, z, log_hz, outcomes):
    """Return each subject's corrected score residuals, times 2 n √ℓ."""
    n, weight = len(outcomes), outcomes.case_weights
    strata = np.zeros(n) if outcomes.strata is None else outcomes.strata
    entry = np.full(n, -1) if outcomes.entry is None else outcomes.entry
    owns = np.eye(outcomes.n_subjects)[
        np.arange(n) if outcomes.subject is None else outcomes.subject
    ].T
    residuals, hessian, shrinkage = np.zeros((n, n)), np.zeros((n, n)), np.zeros((2, len(owns)))
    for k in np.flatnonzero(outcomes.event):
        moment = outcomes.time[k]
        risk = (
            weight
            * np.exp(log_hz)
            * (strata == strata[k])
            * (entry < moment)
            * (outcomes.time >= moment)
        )
        share = risk / risk.sum()
        residuals += weight[k] * (np.eye(n)[k] - share)[:, None] * (np.eye(n) - share)
        hessian += weight[k] * (np.diag(share) - np.outer(share, share))
        own = owns @ share
        shrinkage += weight[k] * own * (1 - own) * np.stack([own, np.ones_like(own)])
    leverage = shrinkage[0] / shrinkage[1].clip(1e-9)
    if z.size:
        hat = hessian @ z @ np.linalg.solve(z.T @ hessian @ z, z.T @ hessian)
        x = x - z @ np.linalg.solve(z.T @ hessian @ z, z.T @ hessian @ x)
        fitted = np.maximum(owns @ hat.diagonal(), (owns @ hat @ owns.T).diagonal())
        leverage += fitted / (owns @ hessian.diagonal()).clip(1e-9)
    return (owns @ residuals @ x).T / np.sqrt(1 - leverage.clip(0, 0.75))


def seeded():
    return torch.Generator().manual_seed(0)


def null_model(problems, ties="breslow"):
    """Stack a batch of ``(x, z, log_hz, outcomes)``, padded with each one's first row."""
    risk, strata = build_risk_sets([one[3] for one in problems], ties, CPU)
    length = risk.order.shape[1]

    def stacked(part):
        rows = [
            one[part][np.r_[: len(one[3]), [0] * (length - len(one[3]))].astype(int)]
            for one in problems
        ]
        return torch.from_numpy(np.stack(rows))

    z = stacked(1).mT
    z = z.gather(-1, risk.order.unsqueeze(1).expand_as(z)) if z.shape[1] else None
    model = NullModel(risk, likelihood.evaluate(risk, risk.sort(stacked(2))), z, strata)
    return model, stacked(0).float()


def mapped(problems, ties="breslow"):
    """Return each problem's mapped columns, subject by subject."""
    model, x = null_model(problems, ties)
    found = ScoreMap(model, x.shape[1], seeded())(x)[0].mT * model.divisor().unsqueeze(1)
    counts = [one[3].n_subjects for one in problems]
    dealt = pools.deal(torch.tensor(counts).unsqueeze(-1), max(counts), seeded())
    assert not any(part[:, count:].any() for part, count in zip(found, counts, strict=True))
    return [found[at][:, dealt[at, :count]].numpy() for at, count in enumerate(counts)]


@pytest.fixture
def without_bins(monkeypatch):
    monkeypatch.setattr(pools, "_TURNOVER", 1e-9)


def problem(n, parts, covariates, is_clustered, spread=1.0):
    random = np.random.default_rng(n)
    time, z = random.integers(1, 15, n).astype(float), random.normal(size=(n, covariates))
    design = random_design(random, time, parts)
    design["subject"] = random.integers(n // 2, size=n) if is_clustered else None
    outcomes = Outcomes.check(random.random(n) < 0.7, time, **design).for_fit()
    return random.normal(size=(n, 3)), z, random.normal(size=n) - spread * time, outcomes


@pytest.mark.parametrize("is_clustered", [False, True])
@pytest.mark.parametrize("covariates", [0, 2])
@pytest.mark.parametrize("parts", DESIGNS)
def test_a_padded_batch_is_mapped_as_defined(parts, covariates, is_clustered, without_bins):
    problems = [problem(n, parts, covariates, is_clustered, 0.1) for n in (40, 29)]
    for found, one in zip(mapped(problems), problems, strict=True):
        np.testing.assert_allclose(found, by_definition(*one), atol=1e-3)


def test_hazards_too_far_apart_for_differences_of_sums(without_bins):
    one = problem(60, ("strata", "entry"), 0, False, spread=5)
    np.testing.assert_allclose(mapped([one])[0], by_definition(*one), atol=1e-3)


def exact_variances(model, x):
    columns = x.double().mT.gather(-1, model.risk.order.unsqueeze(1).expand_as(x.mT))
    return score_null.score_residuals(model.risk, model.at, columns).var(dim=-1)[0] * x.shape[1]


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("is_coarse", [False, True])
@pytest.mark.parametrize("stay", [0.1, 2.0])
def test_bins_keep_the_variance_of_features_that_track_time_and_strata(stay, is_coarse, ties):
    random, n = np.random.default_rng(0), 1000
    entry, strata = random.uniform(0, 3, n), random.integers(2, size=n)
    time = entry + random.exponential(stay, n)
    if is_coarse:
        entry, time = np.floor(8 * entry) / 8, np.ceil(8 * time) / 8
    noise = random.normal(size=n)
    x = np.c_[noise, np.exp(noise), noise + 20 * entry, noise + 100 * strata]
    outcomes = Outcomes.check(random.random(n) < 0.5, time, entry=entry, strata=strata).for_fit()
    model, x = null_model([(x, x[:, :0], 0.5 * random.normal(size=n), outcomes)], ties)
    ones = torch.ones_like(model.at.expected)
    found = pools.PooledResiduals(model.risk, model.at, model.risk.order, n, ones, n)(x)[0]
    np.testing.assert_allclose(found.square().sum(dim=1)[0], exact_variances(model, x), rtol=0.03)


def test_pools_keep_the_variance_in_a_sorted_file_and_beside_a_strong_effect():
    random, n = np.random.default_rng(0), 20_000
    time, noise = np.sort(random.exponential(size=(2, n // 2))).ravel(), random.normal(size=n)
    x = np.c_[np.arange(n) < n // 2, noise - np.log(time), noise]
    model, x = null_model([(x, x[:, :0], np.zeros(n), Outcomes.check(np.ones(n), time).for_fit())])
    found = ScoreMap(model, n, seeded())(x)[0] * model.divisor()
    # The standard error is √(2 / 1,024) = 0.044.
    np.testing.assert_allclose(found.square().sum(dim=1)[0], exact_variances(model, x), rtol=0.15)


def test_a_subjects_rows_stay_in_one_pool():
    data = torchpic.data.simulate(1500, 20)
    rows = np.random.default_rng(0).permutation(np.arange(1500).repeat(2))
    twice = data.x[rows], data.event[rows], data.time[rows]
    draws = torchpic.null_statistics(*twice, subject=rows, n_draws=99)
    once = torchpic.null_statistics(data.x, data.event, data.time, null="score", n_draws=99)
    # With twice the rows a subject, scores double, and the loss of each event gains log 2.
    ratio = draws / once
    assert ratio.std() < 0.01 * ratio.mean()


def test_draws_are_distributed_as_with_independent_signs():
    x, z, log_hz, outcomes = problem(100, (), 0, False, 0.0)
    model, x = null_model([(np.exp(x), z, log_hz, outcomes)])
    sampler = score_null.score(model, 100, 2048, seeded())
    scores, some = (
        sampler.scorer(cells, torch.arange(1))(x).scores[0]
        for cells in (slice(0, 2048), slice(23, 70))
    )
    torch.testing.assert_close(some, scores[23:70])
    signs = torch.randint(2, (20_000, 112), generator=seeded()) * 2.0 - 1
    plain = signs @ ScoreMap(model, 100, seeded())(x)[0][0]
    for share in (0.5, 0.05):
        reached = scores.abs().amax(dim=1) > plain.abs().amax(dim=1).quantile(1 - share)
        assert abs(reached.float().mean() - share) < 3.5 * (share * (1 - share) / 2048) ** 0.5


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("parts", DESIGNS)
def test_the_model_expects_the_spread_that_common_features_have(parts, ties):
    _, z, log_hz, outcomes = problem(800, parts, 2, False, 0.0)
    x = np.random.default_rng(1).normal(size=(800, 100)) + 20 * z[:, :1]
    model, x = null_model([(x, z, 0 * log_hz, outcomes)], ties)
    found, by_model = ScoreMap(model, 800, seeded())(x)
    assert float((by_model[0, 0] / found[0].norm(dim=0)).mean()) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("n", [1000, 3000])
@pytest.mark.parametrize("null", ["score", "multiplier"])
def test_variants_whose_carriers_have_no_event_are_no_discoveries(n, null):
    random = np.random.default_rng(0)
    x = np.c_[random.normal(size=n), random.random((n, 1000)) < 20 / n]
    data = torchpic.data.simulate(x=x[:, :1], s=1, sizes=(0.5, 0.5), censoring=0.9)
    result = torchpic.fit(x, data.event, data.time, unpenalized=[0], null=null, check_data=False)
    p_values = result.associations().p_value.dropna()
    assert len(p_values) == 1000
    for level in (0.05, 0.001):
        assert (p_values <= level).mean() < level + 3 * (level / 1000) ** 0.5


def test_a_pooled_problem_with_its_own_rows_is_fitted_as_it_is_alone():
    data = torchpic.data.simulate(1600, 30, 2, sizes=(0.3, 0.4), n_outcomes=3)
    subset = np.random.default_rng(0).random((3, 1600)) < [[0.9], [0.8], [0.5]]
    options = {"unpenalized": [0], "n_draws": 199}
    batch = torchpic.fit_batch(data.x, data.event, data.time, subset, **options)
    for found, rows, event, time in zip(batch, subset, data.event, data.time, strict=True):
        assert_same_fit(found, torchpic.fit(data.x[rows], event[rows], time[rows], **options), 1e-5)
