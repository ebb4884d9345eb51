"""A new cohort in other units is refused, and no curve is used past the training follow-up."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import torchpic
from torchpic import report
from torchpic.data import load_cohort
from torchpic.messages import InputError, PICWarning
from torchpic.metrics import assess
from torchpic.sklearn import PICCox

PBC = load_cohort("pbc")
X, EVENT, TIME = PBC.features, np.asarray(PBC.event), np.asarray(PBC.time)


@pytest.fixture(scope="module")
def model():
    return torchpic.fit(X, EVENT, TIME, predictor=True)


def as_stored_by_release_2(model):
    return replace(model, limits=None, baseline=replace(model.baseline, ends=None))


def by_hand(model, x):
    return (x[list(model.names)] - X.mean()).to_numpy() @ model.coef.numpy()


def code_of(call, *arguments, **keywords):
    with pytest.raises(InputError) as caught:
        call(*arguments, **keywords)
    return caught.value.code


def drawn(seed, end, n=600):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n)})
    death = rng.exponential(6 * np.exp(-0.7 * x.a))
    return x, death <= end, np.minimum(death, end)


@pytest.mark.parametrize(
    ("column", "change", "rows"),
    [
        ("bili", lambda v: v * 17.1, 276),
        ("bili", lambda v: v / 17.1, 276),
        ("bili", np.log, 276),
        ("age", lambda v: v * 365.25, 1),
        ("bili", lambda v: v * 17.1, 1),
        ("albumin", lambda v: v * 2, 276),
        ("albumin", lambda v: v.mask(v.index < 20, v * 10), 276),
        ("copper", lambda v: v.mask(v.index == 7, 9999), 276),
        ("stage", lambda v: v.mask(v.index < 30, 9), 276),
        ("albumin", lambda v: v / 10, 3),
        ("copper", lambda v: v.mask(v.index == 7, -999), 276),
        ("age", lambda v: v.mask(v.index == 0, 999), 2),
    ],
)
def test_other_units_are_refused_until_the_column_is_vouched_for(model, column, change, rows):
    x = X.assign(**{column: change(X[column])})[:rows]
    for door in (model.predict, model.predictor.risk_groups, model.predict_median):
        with pytest.raises(InputError, match=rf"vouch_for\(\['{column}'\]\)"):
            door(x)
    np.testing.assert_allclose(model.vouch_for([column]).predict(x), by_hand(model, x))
    assert len(model.predictor.vouch_for(column).predict(x)) == rows


def test_a_plain_scale_is_refused_by_a_model_of_logs_and_a_recoded_indicator_too():
    x = pd.DataFrame({"bili": np.log(X.bili), "edema": (X.edema > 0) * 1.0})
    fitted = torchpic.fit(x, EVENT, TIME, lam=0)
    assert code_of(fitted.predict, x.assign(bili=X.bili)) == "other_units"
    assert code_of(fitted.predict, x.assign(edema=x.edema + 1)) == "other_units"


SOUND = {
    "the sickest": X.nlargest(25, "bili"),
    "the healthiest": X.nsmallest(60, "bili"),
    "a sicker cohort": X.assign(bili=X.bili * 2, age=X.age + 10, albumin=X.albumin - 0.5),
    "one far value": X.assign(bili=X.bili.mask(X.index == 0, 99)),
    "one very sick patient": X[:1].assign(bili=60, copper=1500, albumin=1.2),
    "a plot's grid": X[:50].assign(bili=np.linspace(0, 80, 50)),
    "an attribution's baseline": X * 0,
}


@pytest.mark.parametrize("name", SOUND)
def test_what_is_merely_unusual_is_predicted(model, name):
    for fitted in (model, as_stored_by_release_2(model)):
        np.testing.assert_allclose(fitted.predict(SOUND[name]), by_hand(model, SOUND[name]))


def test_narrow_columns_show_a_small_factor_but_a_later_year_passes():
    rng, (_, event, time) = np.random.default_rng(0), drawn(0, 10)
    x = pd.DataFrame({"calcium": rng.normal(9.5, 0.5, 600), "grade": rng.integers(1, 4, 600)})
    x["year"] = rng.integers(1990, 2000, 600)
    fitted = torchpic.fit(x, event, time, lam=0)
    assert code_of(fitted.predict, x.assign(calcium=x.calcium / 2)) == "other_units"
    assert code_of(fitted.predict, x.assign(grade=x.grade * 10)) == "other_units"
    assert len(fitted.predict(x.assign(year=x.year + 15))) == 600


def test_a_rescaled_column_is_not_called_a_code(model):
    assert code_of(model.predict, X.assign(age=X.age.round() * 12)) == "other_units"


@pytest.mark.filterwarnings("ignore:.*extrapolate")
def test_ordinary_counts_of_77_or_97_are_no_codes():
    for seed in range(12):
        x = np.random.default_rng(seed).lognormal(2, 1.2, size=(5060, 1)).round()
        fitted = torchpic.fit(x[:60], *drawn(seed, 10, 60)[1:], lam=0, check_data=False)
        assert len(fitted.predict(x[60:])) == 5000


def test_an_older_model_refuses_other_units_too(model):
    for factor in (17.1, 1 / 17.1):
        x = X.assign(bili=X.bili * factor)
        assert code_of(as_stored_by_release_2(model).predict, x) == "other_units"


def test_the_estimator_and_competing_causes_refuse_and_can_vouch():
    wrong = X.assign(bili=X.bili * 17.1)
    estimator = PICCox(n_draws=200).fit(X, pd.DataFrame({"event": EVENT, "time": TIME}))
    assert code_of(estimator.predict_survival_function, wrong) == "other_units"
    found = estimator.vouch_for("bili").predict(wrong)
    np.testing.assert_allclose(found, by_hand(estimator.result_, wrong))
    causes = torchpic.fit_competing(X, EVENT * (1 + X.index % 2), TIME, n_draws=200)
    assert code_of(causes.predict_incidence, wrong, 365) == "other_units"
    assert causes.vouch_for("bili").predict_incidence(wrong, 365)[1].max() <= 1
    assert code_of(causes.predict_incidence, X, 9000) == "past_follow_up"


def test_an_empty_column_is_refused_but_one_patients_gap_is_imputed(model):
    x = X.assign(bili=np.nan)
    assert code_of(model.predict, x) == "empty_columns"
    expected = by_hand(model, X.assign(bili=X.bili.mean()))
    np.testing.assert_allclose(model.vouch_for("bili").predict(x), expected)
    np.testing.assert_allclose(model.predict(x[:1]), expected[:1])


@pytest.mark.parametrize("factor", [1 / 30.4, 1 / 7, 12, 365.25])
@pytest.mark.parametrize("door", [torchpic.validate, assess])
def test_times_in_another_unit_are_refused(door, factor):
    fitted, (x, event, time) = torchpic.fit(*drawn(0, 10), lam=0), drawn(1, 10)
    assert code_of(door, fitted, x, event, time * factor) == "other_time_unit"
    assert door(fitted.vouch_for("time"), x, event, time * factor).events == event.sum()


def test_another_unit_is_refused_though_it_makes_the_follow_ups_alike():
    fitted, (x, event, time) = torchpic.fit(*drawn(0, 2), lam=0), drawn(1, 10, 300)
    assert code_of(torchpic.validate, fitted, x, event, time / 12) == "other_time_unit"
    assert assess(fitted, x, event, time / 4).events == event.sum()


def test_a_much_shorter_follow_up_is_assessed():
    found = assess(torchpic.fit(*drawn(0, 10), lam=0), *drawn(1, 0.4))
    assert found.integrated_brier_score == pytest.approx(found.reference_brier_score, abs=0.003)


def test_brier_scores_and_calibration_stop_at_the_training_follow_up():
    fitted, new = torchpic.fit(*drawn(0, 2), lam=0), drawn(1, 10)
    check = torchpic.validate(fitted, *new)
    grid = check.times.numpy()
    truth = np.exp(-grid * np.exp(0.7 * new[0].a.to_numpy())[:, None] / 6)
    squares = (((new[2][:, None] > grid) - truth) ** 2).mean(axis=0)
    expected = np.trapezoid(squares, grid) / np.ptp(grid)
    assert 1.5 < grid[-1] <= check.follow_up == 2
    assert check.integrated_brier_score["selection"] == pytest.approx(expected, abs=0.005)
    assert assess(fitted, *new).integrated_brier_score == pytest.approx(expected, abs=0.005)
    ax = Figure().add_subplot()
    assert float(report.plot_calibration(check, ax=ax).get_title().split()[3][:-1]) <= 2
    assert code_of(report.plot_calibration, check, 2.1, ax=ax) == "past_follow_up"
    assert code_of(assess, fitted, *new, times=[1, 5]) == "past_follow_up"


def test_ranks_are_not_cut_at_the_training_follow_up():
    new = drawn(1, 10)
    fits = (torchpic.fit(x[["a"]], *ended, lam=0) for x, *ended in (drawn(0, 2), drawn(0, 10)))
    short, long = (assess(fitted, *new) for fitted in fits)
    assert (short.mean_auc, short.uno_c) == pytest.approx((long.mean_auc, long.uno_c))


def test_one_short_stratum_is_left_out_and_cuts_nobody_else():
    site = np.where(np.arange(600) < 20, "short", np.where(np.arange(600) % 2, "odd", "even"))
    fitted = torchpic.fit(*drawn(0, np.where(site == "short", 0.5, 10)), strata=site, lam=0)
    new = drawn(1, 10)
    found = assess(fitted, *new, strata=site, times=[2, 5])
    others = assess(fitted, *(part[20:] for part in new), strata=site[20:], times=[2, 5])
    assert found.brier_score.equal(others.brier_score)
    assert found.auc.equal(others.auc)
    assert any("leave out 20 rows" in note for note in found.notes)
    check = torchpic.validate(fitted, *new, strata=site)
    others = assess(fitted, *(part[20:] for part in new), strata=site[20:], times=check.times)
    assert check.integrated_brier_score["selection"] == pytest.approx(others.integrated_brier_score)
    assert check.predict_survival([5])[:, 0].isnan().tolist() == (site == "short").tolist()
    line = report.plot_calibration(check, 5, ax=Figure().add_subplot()).lines[0]
    assert np.abs(np.diff(line.get_xydata())).max() < 0.2


def test_an_older_model_says_that_it_knows_only_its_last_event(model):
    check = torchpic.validate(as_stored_by_release_2(model), X, EVENT, TIME + 0.5)
    with pytest.raises(InputError, match=r"4191\.0, its last training event.* fit it again"):
        check.predict_survival([4300])


def test_each_stratum_has_its_own_follow_up(tmp_path):
    site = np.where(np.arange(600) % 2, "short", "long")
    old, new = drawn(0, np.where(site == "short", 2, 10)), drawn(1, 10)
    torchpic.fit(*old, strata=site, lam=0).save(tmp_path / "model.pt")
    fitted = torchpic.load(tmp_path / "model.pt")
    assert torchpic.validate(fitted, *new, strata=site).times.max() <= 2
    assert assess(fitted, *new, strata="long" + np.full(600, "", object)).times.max() > 5
    assert torchpic.cross_validate(*old, strata=site, lam=0).times.max() <= 2
    with pytest.warns(PICWarning, match="NaN"):
        survival = fitted.predict_survival(new[0][:2], [2, 5], site[:2])
    assert survival.isnan().tolist() == [[False, False], [False, True]]
    assert code_of(fitted.predict_survival, new[0], 12, site) == "past_follow_up"


def test_a_curve_is_flat_from_the_last_event_to_the_last_censoring():
    x, event, time = drawn(0, 10)
    fitted = torchpic.fit(x, event & (time < 3), time, lam=0)
    assert torch.equal(fitted.predict_survival(x, 10), expected := fitted.predict_survival(x, 3))
    with pytest.warns(PICWarning, match="held flat"):
        assert torch.equal(as_stored_by_release_2(fitted).predict_survival(x, 10), expected)


def test_frames_with_words_and_gaps_pass_every_door():
    def with_words(x, event, time):
        return x.assign(b=x.b.mask(x.index < 9), a=np.where(x.a > 0, "high", "low")), event, time

    old, new = with_words(*drawn(0, 10)), with_words(*drawn(1, 10))
    fitted = torchpic.fit(*old, predictor=True, n_draws=200)
    expected = torchpic.metrics.harrell_c((new[0].a == "high") * 1.0, *new[1:])
    assert assess(fitted, *new).harrell_c == expected
    for adapted in (False, True):
        found = torchpic.validate(fitted, *new, standardize=adapted, fill_absent=adapted)
        assert found.c_index["selection"] == pytest.approx(expected)
    cause = old[1] * (1 + np.arange(600) % 2)
    causes = torchpic.fit_competing(old[0], cause, old[2], n_draws=200)
    incidence = causes.predict_incidence(new[0], 5)[1][:, 0].numpy()
    assert incidence[new[0].a == "high"].min() > incidence[new[0].a == "low"].max()
    assert report.plot_incidence(causes, old[0], cause, old[2], ax=Figure().add_subplot()).lines


def test_an_array_of_raw_counts_is_refused_by_a_model_that_logged_its_frame():
    rng = np.random.default_rng(0)
    levels = rng.normal(5, 1.5, size=(150, 300))
    counts = pd.DataFrame(rng.poisson(np.exp(levels))).add_prefix("gene")
    time = rng.exponential(np.exp(5 - levels[:, 0]))
    fitted = torchpic.fit(counts, rng.random(150) < 0.8, time, n_draws=200)
    with pytest.raises(InputError, match="raw values in a frame"):
        fitted.predict(counts.to_numpy())


def test_a_far_value_that_moves_its_log_hazard_little_is_only_warned_of():
    x, *ended = drawn(0, 10)
    with pytest.warns(PICWarning, match="standard deviations from the training mean"):
        torchpic.fit(x, *ended, lam=0).predict(x.assign(b=x.b.mask(x.index == 0, 55)))
