from pathlib import Path

import numpy as np
import pytest
import torch

import torchpic
from tests import oracles
from torchpic.data import simulate

FIXTURES = Path(__file__).parents[1] / "fixtures"
REFIT = oracles.FITS["pbc_refit"]


@pytest.fixture(scope="module")
def result(pbc_data):
    # SCAD does not shrink these six, so the fit is also R's unpenalised one.
    return torchpic.fit(*pbc_data, lam=0.0407)


def test_survival_matches_r_and_is_one_before_the_first_event(result, pbc_data):
    days = [int(day) for day in REFIT["survival"][0]]
    survival = result.predict_survival(pbc_data[0][:2], days)
    np.testing.assert_allclose(
        survival, [list(row.values()) for row in REFIT["survival"]], rtol=1e-6
    )
    assert survival[:, 0].tolist() == [1, 1]


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("parts", oracles.DESIGNS)
def test_cumulative_hazard_equals_the_slow_formula(parts, ties):
    data = simulate(60, 3, 2)
    time = np.ceil(3 * np.log1p(data.time))
    design = oracles.random_design(np.random.default_rng(0), time, parts)
    fitted = torchpic.fit(data.x, data.event, time, lam=0, ties=ties, **design)
    strata, weight = design.get("strata", np.zeros(60)), design.get("weight", np.ones(60))
    hazard, grid = np.exp(data.x @ fitted.coef.numpy()), np.arange(time.max() + 2)
    steps = np.zeros((60, len(grid)))
    for row in np.flatnonzero(data.event):
        same = strata == strata[row]
        at_risk = same & (time >= time[row]) & (design.get("entry", -1) < time[row])
        tied = same & data.event & (time == time[row])
        gone = tied[:row].sum() / tied.sum() * (weight * hazard)[tied].sum() * (ties == "efron")
        steps[same, int(time[row])] += weight[tied].mean() / (
            (weight * hazard)[at_risk].sum() - gone
        )
    found = fitted.predict_cumulative_hazard(data.x, grid, design.get("strata"))
    np.testing.assert_allclose(found, hazard[:, None] * steps.cumsum(axis=1), rtol=1e-9)


def test_columns_are_matched_by_name_and_only_those_in_use_are_needed(result, pbc_data):
    x = pbc_data[0]
    expected = (x - x.mean()).to_numpy() @ result.coef.numpy()
    few = x[result.selected_names[::-1]].assign(note="text")
    for given in (x, x.to_numpy(), few, x.rename(columns={"bili": "Bili"})):
        np.testing.assert_allclose(result.predict(given), expected, atol=1e-10)
    with pytest.raises(ValueError, match=r"lacks the columns 'bili'.*Did you mean 'billi'"):
        result.predict(x.rename(columns={"bili": "billi"}))
    with pytest.raises(ValueError, match="has 6 columns, but the model was fitted on 17"):
        result.predict(x[result.selected_names].to_numpy())
    with pytest.raises(ValueError, match="No subject has a value for 'age'"):
        result.predict(x.assign(age=np.nan))


def test_one_row_and_one_time_work(result, pbc_data):
    x = pbc_data[0]
    expected = result.predict_survival(x, [1000, 2000])[3:4, :1]
    for row in (x.iloc[[3]], x.iloc[3], x.to_numpy()[3], x.iloc[3].tolist()):
        torch.testing.assert_close(result.predict_survival(row, 1000), expected)


def test_the_median_is_where_the_curve_first_reaches_a_half(result, pbc_data):
    x, _, time = pbc_data
    grid = np.unique(time)
    reached = result.predict_survival(x, grid).numpy() <= 0.5
    expected = np.where(reached.any(axis=1), grid[reached.argmax(axis=1)], np.inf)
    assert 0 < np.isinf(expected).sum() < len(x)
    np.testing.assert_array_equal(result.predict_median(x), expected)


def test_risk_groups_are_cut_on_the_training_subjects(result, pbc_data):
    x = pbc_data[0]
    groups = result.risk_groups(x, 4)
    assert groups.bincount().tolist() == [69] * 4
    assert groups[result.predict(x).argsort()].diff().min() == 0
    assert result.risk_groups(x[groups.numpy() == 3], 4).tolist() == [3] * 69


def test_strata_are_needed_and_an_unseen_one_is_named(pbc_data):
    x = pbc_data[0]
    fitted = torchpic.fit(*pbc_data, strata=x["trt"], lam=0.05)
    as_float, as_text = (fitted.predict_survival(x[:2], 900, s) for s in ([1.0, 2.0], ["1", "2"]))
    assert torch.equal(as_float, as_text)
    with pytest.raises(ValueError, match="strata holds '3', which the model never saw"):
        fitted.predict_survival(x[:2], 900, strata=[1, 3])
    with pytest.raises(ValueError, match="Give strata="):
        fitted.predict_median(x)


def test_one_absurd_value_is_refused_unless_it_weighs_little_and_no_rows_are_fine(result, pbc_data):
    x = pbc_data[0]
    absurd = x.assign(bili=x["bili"].mask(x.index == 0, 400))
    with pytest.raises(ValueError, match="'bili' holds 400"):
        result.predict(absurd)
    faint = torchpic.fit(*pbc_data, penalty="lasso", lam=0.105)
    with pytest.warns(torchpic.PICWarning, match="Values of 'bili' lie up to"):
        faint.predict(absurd)
    assert result.predict_survival(x.to_numpy()[:0], [1, 2]).shape == (0, 2)
