import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import torchpic
from tests import oracles
from torchpic.data import simulate

DATA = simulate(100, 8, 2, seed=4)
OUTCOMES = DATA.event, DATA.time


def test_the_default_fit_of_pbc_is_the_published_one(pbc_data):
    result = torchpic.fit(*pbc_data)
    assert result.selected_names == ["age", "edema", "bili", "albumin", "copper", "stage"]
    published = [0.303, 0.264, 0.473, -0.307, 0.304, 0.376]
    np.testing.assert_allclose(result.coef_std[result.selected], published, atol=6e-4)
    np.testing.assert_allclose(result.coef * pbc_data[0].std(ddof=0).to_numpy(), result.coef_std)
    assert (result.status, result.guarantee, result.p_value) == ("converged", "exact", 1 / 2001)
    assert json.dumps([result.status, result.selected]) == '["converged", [1, 6, 7, 9, 10, 16]]'


def test_the_guarantee_follows_the_null():
    assert torchpic.fit(DATA.x, *OUTCOMES, null="pivotal").guarantee == "asymptotic"
    by_hand = torchpic.fit(DATA.x, *OUTCOMES, lam=0.05)
    assert (by_hand.guarantee, by_hand.p_value) == ("none", None)
    assert "given by hand" in by_hand.summary()


@pytest.mark.parametrize("null", ["permutation", "bonferroni"])
def test_something_is_selected_exactly_when_the_p_value_is_at_most_alpha(null):
    data = simulate(60, 10, 1, sizes=(0.2, 0.6), n_outcomes=100)
    results = torchpic.fit_batch(data.x, data.event, data.time, null=null, n_draws=199)
    assert 10 < sum(bool(result.selected) for result in results) < 90
    for result in results:
        assert bool(result.selected) == (result.p_value <= 0.05)
        assert result.marginal_p_values.min() == result.p_value


def test_an_empty_model_says_so_and_lists_the_near_misses():
    data = simulate(80, 30)
    result = torchpic.fit(data.x, data.event, data.time)
    _, gradient = oracles.root_loss_and_gradient(np.zeros(30), data.x, data.event, data.time)
    np.testing.assert_allclose(result.scores, np.abs(gradient), atol=1e-7)
    lines = result.summary().splitlines()
    misses = lines[lines.index("No feature was selected. The near misses:") + 2 :][:5]
    assert [line.split()[0] for line in misses] == [f"x{j}" for j in np.argsort(-abs(gradient))[:5]]
    assert result.predict(data.x).tolist() == [0] * 80
    assert result.to_frame().empty


def memory_mapped(x, folder):
    np.save(folder / "x.npy", x)
    return np.load(folder / "x.npy", mmap_mode="r")


FORMS = {
    "tensor": lambda x, _: torch.tensor(x, requires_grad=True),
    "float32": lambda x, _: x.astype(np.float32),
    "bfloat16": lambda x, _: torch.tensor(x).bfloat16(),
    "uint16": lambda x, _: x.astype(np.uint16),
    "big-endian": lambda x, _: x.astype(">f4"),
    "reversed": lambda x, _: x[::-1].copy()[::-1],
    "frame": lambda x, _: pd.DataFrame(x),
    "sparse": lambda x, _: scipy.sparse.csr_matrix(x),
    "sparse array": lambda x, _: scipy.sparse.coo_array(x),
    "memory map": memory_mapped,
}


@pytest.mark.parametrize("width", [8, 6000])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_x_gives_one_fit_and_is_left_alone(form, width, tmp_path):
    x = np.random.default_rng(0).poisson(0.5, (100, width)).astype(float)
    data, before = simulate(x=x[:, :8], s=2), x.copy()
    given = FORMS[form](x, tmp_path)
    result = torchpic.fit(given, data.event, data.time, n_draws=39)
    usual = torchpic.fit(x, data.event, data.time, n_draws=39)
    assert result.selected
    oracles.assert_same_fit(result, usual, atol=1e-10)
    torch.testing.assert_close(result.predict(given), usual.predict(before))
    np.testing.assert_array_equal(x, before)


def test_constant_and_repeated_columns_are_noted():
    first = DATA.support[0]
    rounding = np.where(DATA.event, 0.1 + 0.2, 0.3)
    x = np.column_stack(
        [DATA.x, np.full(100, 1e9), rounding, DATA.x[:, first], 5 - 2 * DATA.x[:, first]]
    )
    result, usual = torchpic.fit(x, *OUTCOMES), torchpic.fit(DATA.x, *OUTCOMES)
    np.testing.assert_allclose(result.coef, [*usual.coef, 0, 0, 0, 0], atol=1e-9)
    assert result.duplicates == {"x10": f"x{first}", "x11": f"x{first}"}
    assert "Constant columns stay at 0: 'x8', 'x9'" in result.summary()
    assert f"'x10' repeats 'x{first}'" in result.notes[1]


def test_one_column_works_even_if_it_is_constant():
    assert torchpic.fit(DATA.x[:, DATA.support[0]], *OUTCOMES).selected == [0]
    constant = torchpic.fit(np.ones((100, 1)), *OUTCOMES)
    assert (constant.selected, constant.status, constant.p_value) == ([], "converged", 1.0)


def changed(values, row, value):
    values = values.astype(type(value) if isinstance(value, float) else object)
    values[row] = value
    return values


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": changed(DATA.x, (5, 2), np.nan)}, "Column 'x2' of x holds nan in row 5.*DataFrame"),
        ({"x": changed(DATA.x, (0, 7), np.inf)}, "Column 'x7' of x holds inf in row 0"),
        ({"x": np.ma.masked_greater(DATA.x, 2)}, "holds nan in row"),
        ({"x": DATA.x * 1e200}, "Column 'x0'.*Change its units"),
        ({"x": DATA.x * 1e-200}, "Column 'x0'.*Change its units"),
        ({"x": np.full((100, 2), "m")}, "Give categories in a DataFrame"),
        ({"x": pd.DataFrame(DATA.x[:, :2], columns=["a", "a"])}, "several columns named 'a'"),
        ({"x": DATA.x[None]}, "use fit_batch"),
        ({"x": DATA.x[:, :0]}, "at least one column"),
        ({"time": DATA.time[:99]}, r"time has the shape \(99,\), but x has 100 rows"),
        ({"time": changed(DATA.time, 3, -1.0)}, "time holds -1.0 in row 3"),
        ({"time": changed(DATA.time, 3, np.nan)}, "time holds nan in row 3"),
        ({"time": changed(DATA.time, 3, "soon")}, "time holds 'soon' in row 3"),
        ({"time": np.arange(100).astype("datetime64[D]")}, "durations in days"),
        (
            {"event": DATA.event + 1},
            r"event holds 1 \(\d+ rows\), 2 \(\d+ rows\), so it is unclear",
        ),
        ({"event": changed(DATA.event, 9, np.nan)}, "event holds nan in row 9"),
        ({"event": DATA.time, "time": DATA.event}, "swapped"),
        ({"event": np.arange(100) == 0}, "marks 1 of 100 subjects.*at least 2 events"),
        ({"alpha": 1}, "alpha is 1.*above 0 and below 1"),
        ({"alpha": 1e-4}, "too small for n_draws=2000.*at least 9,999"),
        ({"lam": -0.1}, "lam is -0.1"),
        ({"null": "permute"}, "Did you mean 'permutation'"),
        ({"feature_names": ["a"]}, "1 names, but x has 8 columns"),
        (
            {"x": pd.DataFrame(DATA.x), "time": pd.Series(DATA.time).sort_values()},
            "same index labels in a different order",
        ),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        torchpic.fit(**{"x": DATA.x, "event": DATA.event, "time": DATA.time} | change)


def test_a_misspelt_option_gets_the_nearest_match():
    with pytest.raises(TypeError, match="Did you mean 'unpenalized'"):
        torchpic.fit(DATA.x, *OUTCOMES, unpenalised=[0])


def test_a_request_too_large_for_memory_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB"):
        torchpic.fit(DATA.x, *OUTCOMES, n_draws=10**13)
    with pytest.raises(MemoryError, match=r"needs about [\d.]+ GB of memory, and 0.001 GB"):
        torchpic.fit(DATA.x, *OUTCOMES, memory_gb=0.001)


def test_a_fit_on_arrays_loads_nothing_heavy():
    script = (
        "import sys, torchpic; assert 'torch' not in sys.modules;"
        "print(torchpic.fit([[1.0], [3.0], [2.0], [0.0]], [1, 1, 0, 1], [1, 2, 3, 4]).summary());"
        "print([m for m in ('pytorch_lightning', 'torchsurv', 'pandas', 'matplotlib')"
        " if m in sys.modules])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines()[-1] == "[]"
