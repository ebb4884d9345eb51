"""A code such as -999 is refused; a skewed column is only a doubt."""

import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.checks.helpers import codes, quietly
from tests.lightning.conftest import _ignore_advice  # noqa: F401
from torchpic.data import simulate


@pytest.mark.parametrize(("n", "cells"), [(40, 1), (200, 1), (200, 15), (5000, 40)])
def test_codes_are_named_in_one_line(n, cells):
    data = simulate(n, 600, 0)
    x = data.x + 8
    x[20 : 20 + cells, 3] = -999
    x[:, 500:550] = np.random.default_rng(0).poisson(0.03, (n, 50))
    x[5, 100:300] = 9999
    with pytest.raises(torchpic.PICError, match=r"holds -999 in row 20.*\[-999, 9999\]") as refused:
        torchpic.fit(x, data.event, data.time, lam=1.0)
    assert refused.value.fields["columns"] == ["x3", *(f"x{at}" for at in range(100, 300))]
    assert len(str(refused.value)) < 500


@pytest.mark.parametrize("cells", [13, 48, 90])
def test_a_code_in_many_cells_is_named_too(cells):
    data = simulate(120, 4, 0)
    x = data.x.copy()
    x[-cells:, 1] = -999
    with pytest.raises(torchpic.PICError, match=f"'x1' holds -999 in row {120 - cells}"):
        torchpic.fit(x, data.event, data.time, lam=1.0)


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("alk.phos", [-999]),
        ("albumin", [-1]),
        ("albumin", [350]),
        ("age", [999]),
        ("age", [-1000]),
        ("bili", [-99, -98]),
        ("copper", [-9]),
        ("sex", [9, 9]),
        ("sex", [7, 7]),
        ("stage", [9] * 40),
        ("age", [-3] * 30),
        ("stage", [99]),
        ("protime", [999.9]),
    ],
)
def test_a_code_is_refused_and_each_remedy_works(column, values, pbc_data):
    x, event, time = pbc_data
    coded, holed = x.astype(np.float32), x.copy()
    coded.loc[1 : len(values), column], holed.loc[1 : len(values), column] = (
        np.float32(values),
        np.nan,
    )
    with pytest.raises(torchpic.PICError) as refused:
        torchpic.fit(coded, event, time)
    assert (refused.value.code, refused.value.fields["columns"]) == ("missing_code", [column])
    assert codes(coded, event, time, vouch=[column]) == codes(holed, event, time) == []


def test_in_a_batch_only_the_problems_with_that_row_are_refused(pbc_data):
    x, event, time = pbc_data
    x = x.assign(bili=x["bili"].mask(x.index == 9, -999))
    results = quietly(torchpic.fit_batch, x, event, time, [x.index < 200, x.index > 50], lam=0.1)
    assert [result.status for result in results] == ["invalid", "converged"]


@pytest.mark.parametrize("code", [0, 9999, 99999])
def test_a_code_for_the_time_of_the_censored_is_refused(code, pbc_data):
    x, event, time = pbc_data
    time = np.where(event, time, code)
    with pytest.raises(torchpic.PICError, match=rf"time is {code} in 165 rows.*vouch=\['time'\]"):
        torchpic.fit(x, event, time)
    assert quietly(torchpic.fit, x, event, time, lam=9.0, vouch="time").n == 276


def test_a_refit_refuses_a_code_in_other_subjects(pbc_data):
    x, event, time = pbc_data
    result = torchpic.fit(x[:150], event[:150], time[:150], unpenalized=["age"])
    coded = x.assign(age=x["age"].mask(x.index > 271, -999))
    with pytest.raises(torchpic.PICError, match="'age' holds -999"):
        torchpic.refit(result, coded[150:], event[150:], time[150:], held_out=True)


def test_true_values_that_resemble_codes_are_taken():
    random, data = np.random.default_rng(0), simulate(300, 1, 0)
    x = pd.DataFrame(
        {
            "age": np.r_[99, random.integers(30, 90, 299)],
            "constant": 9,
            "copy number": random.integers(-1, 3, 300),
            "contrast": random.choice([-1, 1], 300),
            "score": random.integers(0, 10, 300),
            "change": random.integers(-9, 20, 300),
            "platelets": np.r_[999, random.integers(100, 700, 299)],
            "heavy tails": random.standard_t(1, 300),
            "skewed": np.exp(3 * random.normal(size=300)),
        }
    )
    assert codes(x, data.event, data.time, lam=1.0) == ["wild_cells"]
    counts = np.exp(random.normal(3, 1, 5000) + 1.5 * random.normal(size=(300, 5000))).round()
    assert codes(counts, data.event, data.time, lam=1.0) in ([], ["wild_cells"])


def test_small_parts_of_pbc_are_only_skewed(pbc_data):
    x, event, time = pbc_data
    parts = (np.random.default_rng(seed).permutation(276)[:85] for seed in range(20))
    assert sum(bool(codes(x.iloc[at], event[at], time[at], lam=1.0)) for at in parts) <= 2
