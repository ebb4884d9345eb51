"""An unpenalised category in which nobody, or everybody, has the event."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchpic
from tests import oracles
from torchpic.data import simulate
from torchpic.fitting.categories import PRIOR_SD

DATA = simulate(120, 8, 1, seed=4)
STAGES = ["stage=II", "stage=III", "stage=IV"]


def cohort(odd_stage, rows):
    others = [stage for stage in ("I", "II", "III", "IV") if stage != odd_stage]
    stage = np.array(others, dtype=object)[np.arange(120) % 3]
    stage[rows] = odd_stage
    dummies = pd.get_dummies(stage, prefix="stage", prefix_sep="=", drop_first=True, dtype=float)
    return pd.concat([pd.DataFrame(DATA.x).add_prefix("g"), dummies], axis=1)


CENSORED = np.flatnonzero(~DATA.event)[:8]
FIRST_TO_DIE = np.argsort(np.where(DATA.event, DATA.time, np.inf))[:5]


def fit(x, message, event=DATA.event, time=DATA.time, **options):
    with pytest.warns(torchpic.PICWarning, match=message):
        result = torchpic.fit(x, event, time, unpenalized=STAGES, **options)
    assert result.status == "converged"
    assert result.coef.abs().max() < 10
    return result


@pytest.mark.parametrize(
    ("stage", "rows", "message", "held"),
    [
        ("III", CENSORED, "'stage=III' has no events among its 8", ["stage=III"]),
        ("I", CENSORED, r"reference category \(none of .* has no events", STAGES),
        ("IV", FIRST_TO_DIE, "'stage=IV' has no survivors.*weak prior", ["stage=IV"]),
        ("I", FIRST_TO_DIE, r"reference category \(none of .* has no survivors", STAGES),
    ],
)
def test_the_true_category_is_named_and_the_fit_is_the_mode_under_the_prior(
    stage, rows, message, held
):
    x = cohort(stage, rows)
    result = fit(x, message, lam=1.0)
    coef = result.coef[8:].clone().requires_grad_()
    loss = oracles.cox_loss(torch.tensor(x[STAGES].to_numpy()) @ coef, DATA.event, DATA.time)
    prior = (coef * torch.tensor([name in held for name in STAGES]) / PRIOR_SD).square().sum() / 2
    (120 * loss + prior).backward()
    assert coef.grad.abs().max() < 1e-5


@pytest.mark.parametrize("options", [{}, {"refine": True}, {"null": "riskset", "ties": "efron"}])
def test_selection_and_the_other_hazard_ratios_go_on(options):
    x = cohort("III", CENSORED)
    result = fit(x, "no events", **options)
    rest = np.setdiff1d(np.arange(120), CENSORED)
    others = x.iloc[rest].drop(columns="stage=III"), DATA.event[rest], DATA.time[rest]
    without = torchpic.fit(*others, unpenalized=["stage=II", "stage=IV"], **options)
    assert result.selected == without.selected == list(DATA.support)
    ratios = torchpic.refit(result, x, DATA.event, DATA.time).to_frame().set_index("feature")
    assert 0 < ratios["hr_per_unit"]["stage=III"] < ratios["hr_per_unit_upper"]["stage=III"] < 1
    expected = torchpic.refit(without, *others).coef
    np.testing.assert_allclose(ratios["coef"].drop("stage=III"), expected, atol=0.1)


def test_the_fit_is_empty_exactly_from_the_zero_threshold_up():
    x = cohort("I", CENSORED)
    edge = fit(x, "no events").zero_threshold
    assert not fit(x, "no events", lam=edge * 1.0001).selected
    assert fit(x, "no events", lam=edge * 0.9999).selected


def test_a_category_censored_before_any_event_and_a_named_reference():
    x, time = cohort("I", CENSORED), DATA.time.copy()
    time[CENSORED] = 0
    x.attrs["references"] = dict.fromkeys(STAGES, "stage=I")
    fit(x, "reference category 'stage=I' has no events", time=time)
    fit(cohort("II", CENSORED), "'stage=II' has no events", time=time)


def test_the_level_on_noise_holds_beside_such_a_category():
    runs, random = 400, np.random.default_rng(0)
    x = cohort("I", np.arange(8))
    event = (random.random((runs, 120)) < 0.6) & (np.arange(120) >= 8)
    with pytest.warns(torchpic.PICWarning, match="no events"):
        results = torchpic.fit_batch(
            x, event, random.exponential(size=(runs, 120)), unpenalized=STAGES, n_draws=199
        )
    share = np.mean([bool(result.selected) for result in results])
    assert abs(share - 0.05) < 3 * (0.05 * 0.95 / runs) ** 0.5
