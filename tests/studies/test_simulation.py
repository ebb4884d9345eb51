import numpy as np
import pytest

from torchpic.data.simulation import simulate


@pytest.mark.parametrize("share", [0.0, 0.3, 0.9])
@pytest.mark.parametrize("s", [0, 3, 30])
def test_censoring_hits_its_target(share, s):
    data = simulate(200, 40, s, censoring=share, n_outcomes=100)
    error = np.sqrt(share * (1 - share) / data.event.size)
    assert abs(1 - data.event.mean() - share) <= 4 * error + 1e-12


def test_times_are_exponential_with_the_stated_hazard():
    data = simulate(20_000, 5, 3, censoring=0)
    waits = np.sort(data.time * 0.1 * np.exp(data.x @ data.coef))
    distance = np.abs(1 - np.exp(-waits) - np.linspace(0, 1, len(waits))).max()
    assert distance < 1.95 / np.sqrt(len(waits))  # Kolmogorov's 0.001 point


def test_truth_has_the_stated_sizes_and_both_signs():
    data = simulate(50, 30, 4, sizes=(0.35, 0.7), n_outcomes=200)
    effects = np.take_along_axis(data.coef_std, data.support, axis=1)
    assert np.count_nonzero(data.coef) == np.count_nonzero(effects) == 800
    assert 0.35 <= np.abs(effects).min() < 0.36
    assert 0.69 < np.abs(effects).max() <= 0.7
    assert abs((effects > 0).mean() - 0.5) < 4 * 0.5 / np.sqrt(800)


@pytest.mark.parametrize(("structure", "two_apart"), [("autoregressive", 0.36), ("equal", 0.6)])
def test_correlated_features_are_standardised(structure, two_apart):
    x = simulate(20_000, 3, correlation=0.6, structure=structure).x
    assert (x.T @ x / len(x))[0] == pytest.approx([1, 0.6, two_apart], abs=4 / np.sqrt(len(x)))
    np.testing.assert_allclose(x.mean(axis=0), 0, atol=1e-12)


def test_units_of_a_given_x_change_only_the_coefficients():
    x = np.column_stack([simulate(60, 3).x, np.full(60, 0.1)])
    plain, scaled = simulate(x=x, s=3), simulate(x=1000 * x + 5, s=3)
    assert plain.support.tolist() == [0, 1, 2]
    np.testing.assert_allclose(scaled.time, plain.time, rtol=1e-6)
    np.testing.assert_allclose(1000 * scaled.coef, plain.coef)


def test_more_outcomes_leave_the_first_and_the_features_alone():
    one, many = simulate(30, 6, 2, seed=3), simulate(30, 6, 2, n_outcomes=4, seed=3)
    np.testing.assert_array_equal(many.time[0], one.time)
    np.testing.assert_array_equal(simulate(30, 6, 5, seed=3).x, one.x)
    assert not np.array_equal(many.time[1], one.time)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"p": 3}, "n is None"),
        ({"n": 9, "p": 3, "s": 4}, "s is 4"),
        ({"n": 9, "p": 3, "censoring": 30}, "censoring is 30"),
        ({"n": 9, "p": 3, "sizes": (3, 1)}, "sizes is"),
        ({"n": 9, "p": 3, "s": 1, "sizes": (900, 900)}, "lower sizes"),
        ({"n": 9, "p": 3, "correlation": 1}, "correlation is 1"),
        ({"n": 9, "x": np.eye(3)}, "n is 9"),
        ({"x": [[1, 2], [np.nan, 3]]}, "row 1, column 0"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate(**arguments)
