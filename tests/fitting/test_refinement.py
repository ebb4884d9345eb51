import numpy as np
import pytest

import torchpic
from tests import oracles
from torchpic.data import simulate


def recovery(results, data):
    return np.mean([r.selected == list(s) for r, s in zip(results, data.support, strict=True)])


@pytest.mark.parametrize(
    ("n", "p", "s", "sizes", "target"),
    [(100, 100, 4, (1, 3), 0.92), (100, 100, 12, (1, 3), 0.85), (200, 500, 4, (0.35, 0.7), 0.52)],
)
def test_exact_recovery_reaches_its_target(n, p, s, sizes, target):
    data = simulate(n, p, s, sizes=sizes, n_outcomes=100, seed=11)
    results = torchpic.fit_batch(data.x, data.event, data.time, null="pivotal", refine=True)
    assert recovery(results, data) >= target - 2 * (target * (1 - target) / 100) ** 0.5


def test_an_empty_fit_stays_empty_and_no_other_becomes_so():
    data = simulate(60, 30, 1, sizes=(0.1, 0.6), n_outcomes=100)
    plain, refined = (
        torchpic.fit_batch(data.x, data.event, data.time, null="pivotal", alpha=0.2, refine=refine)
        for refine in (False, True)
    )
    found = [bool(result.selected) for result in plain]
    assert 20 < sum(found) < 80
    assert [bool(result.selected) for result in refined] == found


def test_the_coefficients_are_the_unpenalised_fit_and_covariates_stay(pbc_data):
    x, event, time = pbc_data
    result = torchpic.fit(*pbc_data, refine=True, unpenalized=["trt"], strata=x["sex"])
    assert result.unpenalized == [0]
    assert "bili" in result.selected_names
    _, gradient = oracles.root_loss_and_gradient(result.coef_std, x, event, time, strata=x["sex"])
    assert np.abs(gradient[result.used]).max() < 1e-9


def test_a_true_feature_that_separates_is_kept_and_reported():
    data = simulate(150, 10, 1, sizes=(1, 1))
    immune = np.random.default_rng(0).random(150) < 0.25
    arguments = np.column_stack([data.x, immune]), data.event & ~immune, data.time
    with pytest.warns(torchpic.PICWarning, match="'x10' have no finite"):
        result = torchpic.fit(*arguments, penalty="lasso", refine=True, check_data=False)
    assert result.selected == [*data.support, 10]
