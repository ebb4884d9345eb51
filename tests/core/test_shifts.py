import numpy as np
import pytest
import torch
from scipy import stats

import torchpic
from torchpic.core import nulls
from torchpic.core.backend import few_times
from torchpic.core.shifts import shifts
from torchpic.data import simulate


def scores_of(residuals, columns, n_cells, observed, seed=0):
    sampler = shifts(residuals, n_cells, observed, torch.Generator().manual_seed(seed))
    rows = torch.arange(len(residuals))
    blocks = [
        slice(at, min(at + sampler.blocks.at_once, n_cells)) for at in range(0, n_cells, 2048)
    ]
    return torch.cat([sampler.scorer(cells, rows)(columns).clone() for cells in blocks], dim=1)


@pytest.mark.parametrize(
    ("size", "n_cells"), [(3, 20), (97, 301), (128, 64), (391, 2100), (1501, 150)]
)
def test_every_draw_is_a_shuffle_and_one_is_the_data(size, n_cells):
    random = torch.Generator().manual_seed(1)
    residuals, observed = torch.randn(2, size, generator=random), n_cells - 7
    x = torch.randn(2, size, 5, generator=random)
    shuffled = scores_of(residuals, torch.eye(size)[None], n_cells, observed)
    expected = residuals.sort().values.unsqueeze(1).expand_as(shuffled)
    np.testing.assert_allclose(shuffled.sort().values, expected, atol=1e-5)
    np.testing.assert_allclose(shuffled[:, observed], residuals, atol=1e-5)
    np.testing.assert_allclose(scores_of(residuals, x, n_cells, observed), shuffled @ x, atol=2e-4)


def _features(kind, random, size):
    if kind == "rare":
        return np.eye(size)[:, :8].reshape(size, 4, 2).sum(axis=-1)[random.permutation(size)]
    return np.exp(random.normal(size=(size, 4)))


@pytest.mark.parametrize(
    ("kind", "size", "n_draws"),
    [("ties", 24, 39), ("rare", 40, 39), ("prime", 101, 19), ("sorted", 50, 39)],
)
def test_the_observed_rank_is_uniform(kind, size, n_draws):
    random, ranks, count = np.random.default_rng(0), [], 60
    for seed in range(25):
        x = np.stack([_features(kind, random, size) for _ in range(count)])
        event, time = random.random((count, size)) < 0.6, random.exponential(size=(count, size))
        time = {"ties": np.ceil(2 * time), "sorted": np.sort(time)}.get(kind, time)
        options = {"n_draws": n_draws, "seed": seed, "penalty": "lasso", "check_data": False}
        for fit in torchpic.fit_batch(x, event, time, sampler="shifts", max_iter=50, **options):
            ratios = fit.null_draws.numpy() / fit.zero_threshold
            above, tied = (ratios > 1 + 1e-5).sum(), (np.abs(ratios - 1) <= 1e-5).sum()
            ranks.append(above + random.integers(tied + 1))
    # 0.01 over the four cases.
    assert stats.chisquare(np.bincount(ranks, minlength=n_draws + 1)).pvalue > 0.0025


@pytest.mark.parametrize("order", ["as drawn", "by time"])
def test_shifts_give_the_products_null_also_on_a_sorted_file(order):
    data = simulate(211, 8, 3)
    rows = data.time.argsort() if order == "by time" else slice(None)
    given = data.x[rows], data.event[rows], data.time[rows]
    draws = [torchpic.null_statistics(*given, sampler=name) for name in ("shifts", "product")]
    assert stats.ks_2samp(*draws).pvalue > 0.01


def test_shifts_give_as_precise_a_level_as_independent_shuffles():
    data = simulate(100, 10)
    given = {"x": data.x, "event": data.event, "time": data.time}
    level = torchpic.lambda_pdb(**given, sampler="product", n_draws=50_000, alpha=0.1)
    counts = [
        (torchpic.null_statistics(data.x, data.event, data.time, n_draws=400, seed=s) > level).sum()
        for s in range(100)
    ]
    # The variance of 100 binomial counts is known to a seventh of itself.
    assert np.var(counts) == pytest.approx(400 * 0.1 * 0.9, rel=0.43)
    assert np.mean(counts) == pytest.approx(40, abs=2.5)


@pytest.mark.parametrize(("size", "usual"), [(95, "product"), (96, "shifts")])
def test_the_default_follows_the_stated_rule(size, usual):
    data = simulate(size, 4)
    drawn = {
        name: torchpic.null_statistics(data.x, data.event, data.time, sampler=name, n_draws=39)
        for name in nulls.SAMPLERS
    }
    assert [name for name in drawn if drawn[name].equal(drawn["auto"])] == ["auto", usual]
    assert [nulls.takes_shifts("auto", n, torch.device("cuda")) for n in (4096, 4097)] == [0, 1]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"strata": np.arange(40) % 2}, "permutation null with strata"),
        ({"unpenalized": [0]}, "score null"),
        ({"null": "pivotal"}, "pivotal null"),
    ],
)
def test_shifts_are_refused_where_they_cannot_be_drawn(options, named):
    data = simulate(40, 4)
    with pytest.raises(ValueError, match=f"sampler='shifts' draws only.* the {named}"):
        torchpic.fit(data.x, data.event, data.time, sampler="shifts", **options)
    with pytest.raises(ValueError, match="the pivotal null"):
        torchpic.lambda_pdb(data.x, sampler="shifts")


@pytest.mark.parametrize("shape", [(1, 11), (2, 11), (1, 3, 11), (5, 11)])
def test_a_sliced_product_is_the_product_in_either_layout(shape):
    vectors, matrix = torch.randn(shape).double(), torch.randn(11, 7).double()
    for laid in (matrix, matrix.T.contiguous().T, matrix.repeat_interleave(2, dim=1)[:, ::2]):
        np.testing.assert_allclose(few_times(vectors, laid), vectors @ matrix, atol=1e-12)
