"""The matrix units' path, forced on, against float32 alone."""

import numpy as np
import pytest
import torch

import torchpic
from torchpic.core import backend, nulls, products, samplers
from torchpic.data import simulate
from torchpic.fitting import calibration

N, P = 80, 1100
QUICK = {"n_draws": 199, "check_data": False, "predictor": False}


def features(kind):
    random = np.random.default_rng(0)
    normal = random.normal(size=(N, P))
    rare = (random.random((N, P)) < 0.04) * 1.0
    mixed = np.where(np.arange(P) % 2, rare, normal)
    return {"normal": normal, "heavy": np.exp(2 * normal), "rare": rare, "mixed": mixed}[kind]


@pytest.fixture
def both_ways(monkeypatch):
    """Run some work without the units and with them, and check that only the second used them."""
    types, multiply = [], products._multiply

    def recorded(vectors, columns):
        types.append(vectors.dtype)
        return multiply(vectors, columns)

    def run(work):
        for has_units in (False, True):
            monkeypatch.setattr(backend, "has_matrix_units", lambda _, answer=has_units: answer)
            yield work()
            assert (torch.bfloat16 in types) == has_units

    monkeypatch.setattr(products, "_multiply", recorded)
    monkeypatch.setattr(products, "_SMALLEST_ON_CPU", (1, 512))
    return lambda work: [*run(work)]


@pytest.mark.parametrize("kind", ["normal", "heavy", "rare"])
@pytest.mark.parametrize("null", ["permutation", "multiplier", "riskset", "pivotal", "gaussian"])
def test_every_draw_is_the_float32_one(both_ways, kind, null):
    data = simulate(x=features(kind))
    given = data.x, data.event, np.ceil(data.time / 5)
    plain, fast = both_ways(lambda: torchpic.null_statistics(*given, null=null, n_draws=199))
    np.testing.assert_allclose(fast, plain, rtol=3e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"strata": np.arange(N) % 2, "early_stop": True},
        {"groups": np.minimum(np.arange(P), 600 + np.arange(P) // 3), "null": "permutation"},
        {"subset": np.arange(N) != np.arange(6)[:, None], "unpenalized": [0], "null": "multiplier"},
    ],
    ids=lambda options: "-".join(options),
)
def test_fits_and_their_adjusted_p_values_are_the_same(both_ways, options):
    data = simulate(x=features("mixed"), s=1, sizes=(0.3, 1.5), n_outcomes=6)
    given = data.x, data.event, np.ceil(data.time / 2)
    plain, fast = both_ways(lambda: torchpic.fit_batch(*given, **QUICK, **options))
    assert any(result.selected for result in plain)
    for expected, found in zip(plain, fast, strict=True):
        assert (found.selected, found.p_value) == (expected.selected, expected.p_value)
        assert found.gate_p_value == expected.gate_p_value
        np.testing.assert_allclose(found.null_draws, expected.null_draws, rtol=3e-6)
        np.testing.assert_array_equal(found.marginal_p_values, expected.marginal_p_values)


@pytest.mark.parametrize("kind", ["heavy", "rare"])
@pytest.mark.parametrize("groups", [None, np.arange(P) // 2], ids=["columns", "pairs"])
def test_every_draw_of_the_gate_is_the_float32_one(both_ways, monkeypatch, kind, groups):
    drawn = []
    monkeypatch.setattr(
        calibration,
        "pass_gate",
        lambda null, *_: drawn.append(null.draw(nulls.STUDENTISED, [0, 1])),
    )
    data = simulate(x=features(kind), n_outcomes=2)
    both_ways(lambda: torchpic.fit_batch(data.x, data.event, data.time, groups=groups, **QUICK))
    np.testing.assert_allclose(*drawn, rtol=1e-5)


def test_associations_keep_their_ties_and_their_significant_counts(both_ways):
    data = simulate(x=features("mixed"), s=1)
    given = data.x, data.event, np.ceil(data.time / 5)
    plain, fast = both_ways(lambda: torchpic.fit(*given, check_data=False).associations())
    np.testing.assert_array_equal(fast.z, plain.z)
    is_rare, is_counted = np.arange(P) % 2 == 1, plain.p_value > 0.01
    is_kept = is_counted & (is_rare | (plain.z.abs() > 1.81))
    assert (is_kept & ~is_rare).sum() > 10
    np.testing.assert_array_equal(fast.p_value[is_kept], plain.p_value[is_kept])
    np.testing.assert_allclose(fast.p_value, plain.p_value, rtol=0.1)


def test_a_block_of_constant_columns_has_no_contenders(both_ways):
    x = features("normal") * (np.arange(P) >= 600)
    plain, fast = both_ways(lambda: torchpic.null_statistics(x, n_draws=199))
    np.testing.assert_allclose(fast, plain, rtol=3e-6)


def test_the_margin_holds_where_all_roundings_go_one_way(both_ways):
    # The first column's entries round to ±1, so the units score it 0 and prefer the second.
    step, columns = 2.0**-8, torch.zeros(1, 64, 512)
    columns[0, ::2, 0], columns[0, 1::2, 0] = 1 + 0.99 * step, -1 + 0.49 * step
    columns[0, :, 1] = 0.7 * step
    product = products.times(torch.ones(128, 64))(columns)
    given = product, None, torch.abs_, torch.zeros(1, 128), 512, None
    _, fast = both_ways(lambda: products.measure(*given))
    assert fast.values[0, 0].argmax() == 1
    np.testing.assert_allclose(fast.largest, 64 * 0.74 * step, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"strata": np.arange(60) % 2}, {"null": "multiplier"}, {"null": "riskset"}],
    ids=str,
)
def test_problems_of_one_room_draw_together_what_each_draws_alone(monkeypatch, options):
    monkeypatch.setattr(samplers, "room_for", lambda size, device: 64)
    compared = []

    def compare(null, *_):
        for kind in (options["null"],) if "null" in options else ("permutation", nulls.STUDENTISED):
            alone = torch.cat([null.draw(kind, [row]) for row in range(3)])
            compared.append((null.draw(kind, [0, 1, 2]), alone))

    monkeypatch.setattr(calibration, "pass_gate", compare)
    data, subset = simulate(60, 5, n_outcomes=3), np.arange(60) >= np.array([[9], [0], [20]])
    torchpic.fit_batch(data.x, data.event, data.time, subset, **QUICK, **options)
    assert compared
    for together, alone in compared:
        np.testing.assert_allclose(together, alone, rtol=1e-4)
