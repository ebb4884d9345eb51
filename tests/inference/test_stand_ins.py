import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse, special

import torchpic
from tests import oracles
from torchpic.core import rivals
from torchpic.data import Encoder, simulate
from torchpic.data.recipe import Recipe
from torchpic.inference.stand_ins import stand_in_text

ALL = 1 - 1e-9


@pytest.fixture(scope="module")
def data():
    found = simulate(150, 40, 2, sizes=(0.6, 0.8), correlation=0.9, seed=2)
    return found.x, found.event, found.time


def laplace(columns, event, time, worth, **design):
    """The log evidence, with the prior's standard deviation 0.5 for the first column, else 3."""
    spread = torch.tensor([0.5] + [3.0] * (columns.shape[1] - 1)).double()
    columns, u = torch.tensor(columns) * spread, torch.zeros_like(spread)

    def cost(u):
        return oracles.cox_loss(columns @ u, event, time, **design) * len(time) * worth + u @ u / 2

    for _ in range(4):
        hessian = torch.autograd.functional.hessian(cost, u, vectorize=True)
        u = u - torch.linalg.solve(hessian, torch.autograd.functional.jacobian(cost, u))
    return float(-cost(u) - hessian.logdet() / 2)


def test_probabilities_agree_with_quadrature():
    data = simulate(150, 60, 1, sizes=(0.5, 0.6), correlation=0.8, structure="equal")
    result = torchpic.fit(data.x, data.event, data.time)
    result = dataclasses.replace(result, selected=result.selected[:1])
    order, grid = np.argsort(-data.time), np.linspace(-2, 2, 201)
    log_hz = oracles.standardised(data.x)[order, :, None] * grid
    terms = (log_hz - np.logaddexp.accumulate(log_hz))[data.event[order]]
    expected = special.softmax(special.logsumexp(terms.sum(axis=0) - grid**2 / 0.5, axis=1))
    (found,) = torchpic.stand_ins(result, data.x, data.event, data.time).values()
    best = np.argsort(-expected)[: np.searchsorted(np.sort(expected)[::-1].cumsum(), 0.95) + 1]
    assert len(best) > 1
    assert list(found) == [f"x{column}" for column in best]
    np.testing.assert_allclose(list(found.values()), expected[best], rtol=0.01)


@pytest.mark.parametrize("parts", [(), ("strata", "weight", "entry")])
def test_they_are_given_the_other_features_in_every_design(parts):
    data = simulate(60, 6, 3, sizes=(0.4, 0.6), correlation=0.8)
    time = np.ceil(np.argsort(np.argsort(data.time)) / 12) + 1
    design = oracles.random_design(np.random.default_rng(0), time, parts)
    result = torchpic.fit(data.x, data.event, time, unpenalized=[0], ties="efron", **design)
    result = dataclasses.replace(result, selected=[2, 4])
    found = torchpic.stand_ins(result, data.x, data.event, time, ALL, **design)["x2"]
    log_hz = torch.zeros(60, dtype=torch.float64, requires_grad=True)
    oracles.cox_loss(log_hz, data.event, time, ties="efron", **design).backward()
    squares = log_hz.grad.numpy() ** 2
    worth = (squares / design.get("weight", 1)).sum() / squares.sum()
    x, candidates = oracles.standardised(data.x), [1, 2, 3, 5]
    logs = [
        laplace(x[:, [j, 0, 4]], data.event, time, worth, ties="efron", **design)
        for j in candidates
    ]
    expected = {f"x{j}": p for j, p in zip(candidates, special.softmax(logs), strict=True)}
    assert found == pytest.approx(expected, rel=0.01)


def test_columns_that_were_not_fitted_get_nearly_their_weight(monkeypatch):
    data = simulate(150, 400, 2, sizes=(0.4, 0.5), correlation=0.95, structure="equal")
    arguments = data.x, data.event, data.time
    result = dataclasses.replace(torchpic.fit(*arguments), selected=data.support.tolist())
    found = torchpic.stand_ins(result, *arguments, ALL)
    monkeypatch.setattr(rivals, "_ROUNDS", (400,))
    for name, exact in torchpic.stand_ins(result, *arguments, ALL).items():
        assert sum(sorted(exact.values())[:-200]) > 0.05
        assert sum(abs(found[name][other] - p) for other, p in exact.items()) < 0.02


def test_duplicates_share_their_evidence(data):
    x, event, time = data
    result = torchpic.fit(*data)
    name, column = result.selected_names[0], result.selected[0]
    wide = np.column_stack([x, 1 - 2 * x[:, column], np.ones(150)])
    found = torchpic.stand_ins(torchpic.fit(wide, event, time), wide, event, time, ALL)
    before = torchpic.stand_ins(result, *data, ALL)
    assert found[name][name] == found[name]["x40"] == pytest.approx(before[name][name] / 2)
    assert not any("x41" in candidates for candidates in found.values())
    assert not {name, "x40"} & set(found[result.selected_names[1]])


def test_x_comes_as_predict_takes_it(data):
    x, event, time = data
    raw = pd.DataFrame(x).add_prefix("g").assign(site=list("abc") * 50)
    raw.loc[3, "g1"] = np.nan
    encoder = Encoder.fit(raw)
    coded = encoder.transform(raw)
    result = torchpic.fit(coded, event, time).with_recipe(Recipe(encoder))
    expected = torchpic.stand_ins(result, coded, event, time)
    assert list(expected) == result.selected_names != []
    for given in (raw[raw.columns[::-1]], coded.to_numpy(), sparse.csr_array(coded.to_numpy())):
        found = torchpic.stand_ins(result, given, event, time)
        assert all(found[name] == pytest.approx(expected[name]) for name in expected)


def test_a_streamed_matrix_gives_the_same_and_allocations_name_their_device(data, monkeypatch):
    result = torchpic.fit(*data)
    held = torchpic.stand_ins(result, *data)
    monkeypatch.setattr("torchpic.fitting.memory.HELD_AT_MOST", 0)
    monkeypatch.setattr(rivals, "_CELLS_AT_ONCE", 1000)
    monkeypatch.setattr(rivals, "_CACHE_FRIENDLY", 1000)
    with torch.device("meta"):
        streamed = torchpic.stand_ins(result, *data)
    assert all(streamed[name] == pytest.approx(held[name], rel=1e-3) for name in held)


def test_bad_input_is_refused_and_an_empty_selection_has_none(data):
    x, event, time = data
    result, holed = torchpic.fit(*data), x.copy()
    holed[5, min({*range(40)} - {*result.selected})] = np.nan
    for arguments, code in [
        ((result, x[:, 1:], event, time), "wrong_width"),
        ((result, holed, event, time), "not_finite"),
        ((result, x, event[1:], time[1:]), "wrong_length"),
        ((torchpic.fit(*data, strata=np.arange(150) % 2), *data), "design_missing"),
    ]:
        with pytest.raises(torchpic.PICError) as caught:
            torchpic.stand_ins(*arguments)
        assert caught.value.code == code
    with pytest.raises(torchpic.PICError, match="level"):
        torchpic.stand_ins(result, *data, level=95)
    assert torchpic.stand_ins(torchpic.fit(*data, lam=10), *data) == {}


def test_the_text_tells_the_three_cases_apart():
    assert stand_in_text("a", {"a": 0.99}) == "pinned down"
    assert stand_in_text("a", {"b\n": 0.96}) == "stand-ins: 'b\\n' (0.96)"
    many = {f"g{at}": 0.01 for at in range(95)}
    assert stand_in_text("g0", many).startswith("not pinned down: 95 candidates, led by g0 (0.01)")
