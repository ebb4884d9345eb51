import numpy as np
import pytest

import torchpic
from tests import oracles
from torchpic.data import simulate
from torchpic.fitting.problems import Problem
from torchpic.fitting.stepping import Fitting
from torchpic.inputs.features import check_features
from torchpic.inputs.outcomes import Outcomes
from torchpic.options.fit import check_options


def criterion(result, x, event, time):
    coef = result.coef_std.numpy()
    root, _ = oracles.root_loss_and_gradient(coef, x, event, time)
    return root + oracles.penalty_value(np.abs(coef), result.lam, result.options["penalty"]).sum()


def with_and_without(data, **options):
    given = data.x, data.event, data.time
    return (torchpic.fit_batch(*given, dip=dip, n_draws=199, **options) for dip in (True, False))


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
def test_a_dip_ends_at_a_minimum_of_the_same_criterion_and_never_a_higher_one(penalty):
    data, gains = simulate(100, 60, 8, n_outcomes=12), []
    fits = with_and_without(data, penalty=penalty)
    for dipped, plain, event, time in zip(*fits, data.event, data.time, strict=True):
        assert dipped.lam == plain.lam
        assert oracles.kkt_violation(dipped, data.x, event, time) < 1e-8
        gains.append(criterion(plain, data.x, event, time) - criterion(dipped, data.x, event, time))
    assert min(gains) > -1e-12
    assert max(gains) > 1e-3


def test_a_dip_leaves_an_empty_fit_empty_however_near_it_is():
    data = simulate(100, 60, 8)
    given = data.x, data.event, data.time
    threshold = torchpic.zero_threshold(*given)
    assert not torchpic.fit(*given, lam=threshold * 1.0001).selected
    assert torchpic.fit(*given, lam=threshold * 0.9999).selected


def test_a_dip_recovers_many_strong_features_more_often():
    data = simulate(250, 50, 30, n_outcomes=40)
    dipped, plain = (
        np.mean(
            [fit.selected == truth for fit, truth in zip(fits, data.support.tolist(), strict=True)]
        )
        for fits in with_and_without(data, check_data=False)
    )
    # 0.8, less two standard errors of 40 runs.
    assert dipped >= 0.67
    assert dipped > plain + 0.15


def test_a_fit_cut_short_in_its_dip_says_so_and_stands_at_the_first_minimum():
    data = simulate(100, 60, 8, seed=3)
    features, outcomes = check_features(data.x), Outcomes.check(data.event, data.time)
    first, options = torchpic.fit(data.x, data.event, data.time, dip=False), check_options({})
    fitting = Fitting(Problem.pose(features, outcomes, options), options)
    for _ in range(first.steps):
        fitting.step()
    with pytest.warns(torchpic.PICWarning, match="at a minimum, but looking for a lower one"):
        result = fitting.result()
    np.testing.assert_allclose(result.coef_std, first.coef_std, atol=1e-9)
