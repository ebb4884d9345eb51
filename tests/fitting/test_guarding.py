"""Leaks, repeated rows and wild cells are named; strong predictors and ordinary ties are not."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchpic
from torchpic.checks.leaks import find_leaks
from torchpic.data import load_cohort, simulate
from torchpic.sklearn import PICCox


def codes(*data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torchpic.fit(*data, n_draws=39, **options)
    return [warning.message.code for warning in caught]


LEAKS = {
    "the event": lambda random, event, time: event * 1.0,
    "progression": lambda random, event, time: random.random(len(time)) < 0.15 + 0.75 * event,
    "a cause of death": lambda random, event, time: event & (random.random(len(time)) < 0.5),
    "visits": lambda random, event, time: random.poisson(12 * time / time.mean()),
    "months to relapse": lambda random, event, time: time / 30 * random.uniform(0.2, 1, len(time)),
    "days to treatment": lambda random, event, time: time * random.random(len(time)),
    "imputed days to death": lambda random, event, time: np.where(event, time, time[event].mean()),
}


@pytest.mark.parametrize("name", ["pbc", "lung", "gbsg"])
def test_clean_cohorts_pass_and_each_kind_of_leak_is_named(name):
    cohort = load_cohort(name)
    outcomes = cohort.event, cohort.time
    assert codes(cohort.features, *outcomes) == []
    for kind, make in LEAKS.items():
        x = cohort.features.assign(late=make(np.random.default_rng(0), *outcomes))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = torchpic.fit(x, *outcomes, n_draws=39)
        found = [note.fields for note in result.notes if note.code == "leak"]
        assert [one["columns"] for one in found] == [["late"]], kind
        assert found[0]["in_model"] == ("late" in result.selected_names)


def test_a_leak_is_found_among_thousands_of_columns_and_by_its_gaps():
    data = simulate(150, 5000, 2)
    x = data.x.copy()
    x[:, 77] = data.time * np.random.default_rng(0).uniform(0.3, 1, 150)
    with pytest.warns(torchpic.PICWarning, match="'x77'.* may give the outcome away"):
        torchpic.fit(x, data.event, data.time, lam=1.0)
    x[~data.event, 4321] = np.nan
    notes = find_leaks(x, [f"x{at}" for at in range(5000)], data.event, data.time)
    assert {note.fields["columns"][0]: note.fields["finding"] for note in notes} == {
        "x77": "bound",
        "x4321": "gaps_event",
    }


@pytest.mark.parametrize("n", [100, 300, 3000])
def test_strong_predictors_and_ordinary_ties_raise_no_alarm(n):
    alarms = 0
    for seed in range(24):
        random = np.random.default_rng(seed)
        x = random.normal(size=(n, [1, 3, 20][seed % 3]))
        x = [x, x.round(), x > 0, np.tanh(x @ random.normal(size=(x.shape[1], 16)))][seed % 4] * 1.0
        risk = x[:, 0] / x[:, 0].std() * (1.0 if seed % 4 == 2 else 2.5)
        failure, end = random.exponential(size=n) / np.exp(risk), random.exponential(2, n)
        time = np.minimum(failure, end)
        time = [time, np.ceil(time * 100), np.ceil(time * 3)][seed // 8]
        alarms += bool(codes(x, failure <= end, time, lam=1.0))
    assert alarms == 0


@pytest.mark.parametrize("sizes", [[1.0], [2.0], [1.0, -1.0]])
def test_a_predictor_of_censoring_as_well_is_no_leak(sizes):
    for seed in range(10):
        random = np.random.default_rng(seed)
        x = random.normal(size=(200, len(sizes)))
        time = np.ceil(500 * random.exponential(size=200) * np.exp(x @ sizes))
        assert codes(x + 8, random.random(200) < 0.7, time, lam=1.0) == []


def slides(copies=3, noise=0.2, p=50, share=1.0, step=0.1, subjects=120):
    random = np.random.default_rng(0)
    rows = np.repeat(
        np.arange(subjects), np.where(np.arange(subjects) < share * subjects, copies, 1)
    )
    rows = random.permutation(rows)
    x = random.normal(size=(subjects, p))[rows] + noise * random.normal(size=(len(rows), p))
    time = np.ceil(random.exponential(500, subjects) / step) * step
    return x, (random.random(subjects) < 0.7)[rows], time[rows]


REPEATS = {
    "three slides": slides(),
    "exact copies": slides(2, 0),
    "a few copies": slides(2, 0, share=0.03),
    "slides that differ much": slides(noise=2),
    "unrelated slides": slides(noise=100),
    "times in years": slides(2, 0.7, step=365),
    "few features": slides(2, 0.1, p=2, step=7),
    "wide": slides(2, 0.5, p=4000, step=30),
    "many rows": slides(2, 0.5, p=10, subjects=10_000, step=1),
    "ten slides": slides(10, 0.5, subjects=40),
    "other outcomes": (slides(2, 0.1)[0], *slides(1, subjects=240)[1:]),
    "mutations": (slides(2, 0, p=300)[0] > 1.5, *slides(2, 0, p=300, step=30)[1:]),
}


@pytest.mark.parametrize("kind", REPEATS)
def test_repeated_subjects_cost_the_guarantee(kind):
    with pytest.warns(torchpic.PICWarning, match="repeated subjects.*subject="):
        result = torchpic.fit(*REPEATS[kind], n_draws=39)
    assert (result.guarantee, result.p_value) == ("none", None)
    assert "one subject" in result.guarantee_text


def test_repeats_are_found_at_every_door_unless_the_check_is_off():
    x, event, time = slides()
    with pytest.warns(torchpic.PICWarning, match="In 1 of 2 problems.*Problem 0.*repeated"):
        both = torchpic.fit_batch(x, event, time, [np.ones(360, bool), _firsts(time)], n_draws=39)
    assert [one.guarantee for one in both] == ["none", "exact"]
    with pytest.warns(torchpic.PICWarning, match="repeated subjects"):
        PICCox(n_draws=39).fit(x, np.rec.fromarrays([event, time]))
    with pytest.warns(torchpic.PICWarning, match="repeated subjects"):
        torchpic.selection_stability(x, event, time, 2, n_draws=39)
    with pytest.warns(torchpic.PICWarning, match="repeated subjects"):
        torchpic.lambda_pdb(x, event, time, n_draws=39)
    assert torchpic.fit(x, event, time, n_draws=39, check_data=False).guarantee == "exact"


def _firsts(time):
    return np.isin(np.arange(len(time)), np.unique(time, return_index=True)[1])


def test_episodes_of_one_follow_up_are_no_repeats():
    data = simulate(80, 20, 1)
    half = data.time / 2
    outcomes = np.r_[np.zeros(80, bool), data.event], np.r_[half, data.time]
    assert codes(np.r_[data.x, data.x], *outcomes, entry=np.r_[half * 0, half]) == []


@pytest.mark.parametrize(("n", "cells"), [(40, 1), (200, 1), (200, 15), (5000, 40)])
def test_wild_cells_are_named_in_one_line(n, cells):
    data = simulate(n, 600, 0)
    x = data.x + 8
    x[20 : 20 + cells, 3] = -999
    x[:, 500:550] = np.random.default_rng(0).poisson(0.03, (n, 50))
    x[5, 100:300] = 9999
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torchpic.fit(x, data.event, data.time, lam=1.0)
    (found,) = [one.message for one in caught if one.message.code == "wild_cells"]
    assert sorted(found.fields["columns"]) == sorted(["x3", *(f"x{at}" for at in range(100, 300))])
    assert "holds 9999 in row 5" in str(found)
    assert len(str(found)) < 500


@pytest.mark.parametrize("cells", [13, 48, 90])
def test_a_code_in_many_cells_is_named_too(cells):
    data = simulate(120, 4, 0)
    x = data.x.copy()
    x[-cells:, 1] = -999
    with pytest.warns(torchpic.PICWarning, match=f"1 column.*'x1' holds -999 in row {120 - cells}"):
        torchpic.fit(x, data.event, data.time, lam=1.0)


def test_small_parts_of_pbc_are_only_skewed(pbc_data):
    x, event, time = pbc_data
    parts = (np.random.default_rng(seed).permutation(276)[:85] for seed in range(20))
    assert sum(bool(codes(x.iloc[at], event[at], time[at], lam=1.0)) for at in parts) <= 2


def test_visits_and_a_strong_indicator_raise_no_alarm():
    for seed in range(15):
        random = np.random.default_rng(seed)
        x, failure = random.normal(size=(400, 3)), random.exponential(size=400)
        end = random.uniform(0, 4, 400)
        at_visits = np.where(failure <= end, np.ceil(12 * failure) / 12, end)
        assert codes(x[:200], (failure <= end)[:200], at_visits[:200], lam=1.0) == []
        end = random.uniform(1, 2, 400)
        for log_ratio in (2.0, 4.0):
            fails = failure * 5 / np.exp(log_ratio * (x[:, 0] > 0))
            assert codes(x > 0, fails <= end, np.minimum(fails, end), lam=1.0) == []


def test_rows_that_share_a_label_and_an_outcome_are_repeats():
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.normal(size=(120, 5)), index=np.arange(40).repeat(3))
    event, years = random.random(120) < 0.7, np.ceil(random.exponential(3, 120))
    assert codes(x, event[x.index], years[x.index], lam=1.0) == ["repeated_rows"]
    assert codes(x, event, years, lam=1.0) == []
