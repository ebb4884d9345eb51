import numpy as np
import pytest
import torch
from scipy import stats

import torchpic
from torchpic.core import nulls
from torchpic.data import simulate

ROW = np.arange(100)


def has_stopped(result):
    return "stopped_early" in [note.code for note in result.notes]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"strata": ROW % 2},
        {"unpenalized": [0]},
        {"unpenalized": [0], "null": "riskset"},
        {"groups": np.arange(12) // 2},
    ],
    ids=lambda options: "-".join(options),
)
def test_it_spares_draws_and_changes_no_selection(options):
    data = simulate(100, 12, 1, sizes=(0.01, 0.6), n_outcomes=40)
    given = data.x, data.event, data.time
    hasty, whole = (torchpic.fit_batch(*given, early_stop=on, **options) for on in (True, False))
    assert 8 <= sum(map(has_stopped, hasty)) <= 32
    ratios = [one.lam / other.lam for one, other in zip(hasty, whole, strict=True)]
    assert np.median(ratios) == pytest.approx(1, abs=0.15)
    for one, other in zip(hasty, whole, strict=True):
        assert one.selected == other.selected
        np.testing.assert_allclose(one.coef_std, other.coef_std, atol=1e-9)
        assert has_stopped(one) == (len(one.null_draws) < 2000)
        if has_stopped(one):
            assert one.p_value > 0.05
            # 31 draws all miss the top third of their distribution 3 times in a million.
            assert other.null_draws.quantile(2 / 3) < one.lam <= one.null_draws.max()
            assert one.lam > one.zero_threshold
        else:
            assert (one.lam, one.p_value) == pytest.approx((other.lam, other.p_value), rel=1e-5)


@pytest.mark.parametrize("sampler", ["shifts", "product"])
def test_its_p_value_is_valid_and_wastes_little(sampler):
    p_values, options = [], {"sampler": sampler, "early_stop": True, "check_data": False}
    for seed in range(10):
        data = simulate(100, 3, n_outcomes=100, seed=seed)
        fits = torchpic.fit_batch(data.x, data.event, data.time, seed=seed, **options)
        p_values += [fit.p_value for fit in fits]
    for level in (0.05, 0.1, 0.2, 0.4, 0.7):
        error = np.sqrt(level * (1 - level) / len(p_values))
        assert np.mean(np.array(p_values) <= level) == pytest.approx(level, abs=3 * error)


def test_most_empty_problems_give_up_after_32_draws():
    data = simulate(100, 12, n_outcomes=200)
    fits = torchpic.fit_batch(data.x, data.event, data.time, early_stop=True, check_data=False)
    # Ten or more of 31 draws reach λ₀ with the chance 22 / 32.
    assert np.mean([len(fit.null_draws) < 32 for fit in fits]) == pytest.approx(22 / 32, abs=0.1)


@pytest.mark.parametrize(("alpha", "n_drawn"), [(0.05, 31), (0.05, 255), (0.001, 32), (0.5, 31)])
def test_a_borderline_selection_is_all_but_never_given_up(alpha, n_drawn):
    # Row r has r draws that reach the bar.
    draws, rows = torch.ones(n_drawn + 1, n_drawn).tril(-1), torch.arange(n_drawn + 1)
    enough = nulls.enough_to_be_empty(torch.ones(n_drawn + 1), alpha, 100_000)
    least = int(enough.stops(draws, rows, n_drawn).nonzero()[0])
    assert (
        stats.binom.sf(least - 1, n_drawn, alpha)
        <= 2e-6
        < stats.binom.sf(least - 2, n_drawn, alpha)
    )


def test_a_result_says_that_its_level_is_an_estimate_also_once_saved(tmp_path):
    data = simulate(100, 12, seed=1)
    torchpic.fit(data.x, data.event, data.time, early_stop=True).save(tmp_path / "model.pt")
    loaded = torchpic.load(tmp_path / "model.pt")
    assert has_stopped(loaded)
    assert "estimate" in " ".join(loaded.summary().split())


def test_a_path_is_drawn_round_the_whole_null():
    data = simulate(100, 12, seed=1)
    given = data.x, data.event, data.time
    assert torchpic.coefficient_path(*given, early_stop=True).lam_pdb == torchpic.fit(*given).lam
