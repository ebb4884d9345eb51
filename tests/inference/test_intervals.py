"""Intervals after selection, Firth's profiles and ratios over time, against slow formulas."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchpic
from torchpic.data import load_cohort, simulate
from torchpic.inference.hazard_ratios import log_interval
from torchpic.inference.selective import least_mean


def slow_cox(coef, x, event, time, entry, weight):
    """Return Breslow's log likelihood, each row's score and the information, event by event."""
    value, scores, information = 0, np.zeros_like(x), 0
    for row in np.flatnonzero(event):
        risk = weight * np.exp(x @ coef) * ((entry < time[row]) & (time >= time[row]))
        share = risk / risk.sum()
        gaps = x - share @ x
        value += weight[row] * (x[row] @ coef - np.log(risk.sum()))
        scores -= weight[row] * share[:, None] * gaps
        scores[row] += weight[row] * gaps[row]
        information += weight[row] * (gaps.T * share) @ gaps
    return value, scores, information


@pytest.fixture(scope="module")
def pbc():
    cohort = load_cohort("pbc")
    data = cohort.features, cohort.event, cohort.time
    return torchpic.fit(*data), data


@pytest.mark.parametrize(("z", "bar"), [(3.0, 3.0), (3.4, 3.0), (4.5, 3.0), (9.0, 4.0), (1.0, 0.0)])
def test_the_limit_inverts_a_normal_with_a_band_cut_out(z, bar):
    mean = float(least_mean(*torch.tensor([z, bar], dtype=torch.float64), 1.959964))
    law = stats.norm(mean)
    assert law.sf(z) / (law.sf(bar) + law.cdf(-bar)) == pytest.approx(0.025)


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95, 0.9999])
def test_an_interval_excludes_no_effect_just_where_its_p_value_does(pbc, level):
    table = torchpic.refit(pbc[0], *pbc[1], level=level).to_frame()
    lower, upper = table["hr_per_sd_lower"], table["hr_per_sd_upper"]
    assert (((lower > 1) | (upper < 1)) == (table["p_value"] < 1 - level)).all()
    assert (lower < table["usual_hr_per_sd_lower"]).all()
    assert (upper > table["usual_hr_per_sd_upper"]).all()


def test_a_confirmed_term_near_the_bar_is_explained(pbc):
    (note,) = torchpic.refit(pbc[0], *pbc[1]).notes
    assert (note.code, note.fields["terms"]) == ("near_the_bar", ["copper", "stage"])


def test_only_what_was_selected_on_these_subjects_is_adjusted(pbc):
    _, data = pbc
    result = torchpic.fit(*data, unpenalized=["age"])
    refits = {
        "after selection": torchpic.refit(result, *data),
        "optimistic": torchpic.refit(result.without_guarantee("they were learned"), *data),
        "no selection": torchpic.refit(torchpic.fit(*data, lam=0), *data),
        "held out": torchpic.split_refit(*data),
    }
    for kind, refit in refits.items():
        table = refit.to_frame()
        adjusted = (table["role"] == "selected") & (kind in ("after selection", "optimistic"))
        assert ((table["p_value"] != table["usual_p_value"]) == adjusted).all()
        assert ((table["hr_per_sd_lower"] != table["usual_hr_per_sd_lower"]) == adjusted).all()
        assert table["intervals"].iloc[-1] == f"95%, {kind}"


def test_far_from_the_bar_the_interval_is_the_usual_one():
    drawn = simulate(400, 50, 1, sizes=(1, 1))
    data = drawn.x, drawn.event, drawn.time
    refit = torchpic.refit(torchpic.fit(*data, n_draws=199), *data)
    torch.testing.assert_close(log_interval(refit, "sd"), log_interval(refit, "sd", usual=True))


@pytest.mark.parametrize("options", [{"alpha": 0.3}, {"alpha": 0.3, "fdr": 0.3}, {"lam": 0.05}])
def test_intervals_cover_on_noise_where_the_usual_ones_never_do(options):
    drawn = simulate(150, 40, 0, n_outcomes=150)
    draws = {} if "lam" in options else {"n_draws": 99}
    results = torchpic.fit_batch(drawn.x, drawn.event, drawn.time, **draws, **options)
    each = zip(results, drawn.event, drawn.time, strict=True)
    refits = [torchpic.refit(result, drawn.x, *data) for result, *data in each if result.selected]
    p_values = torch.cat([refit.p_values for refit in refits])
    assert len(p_values) > 30
    assert (p_values < 0.05).sum() <= stats.binom.ppf(0.995, len(p_values), 0.05)
    assert (torch.cat([refit.usual_p_values for refit in refits]) < 0.05).double().mean() > 0.9


@pytest.mark.filterwarnings("ignore::torchpic.PICWarning")
def test_a_gene_without_deaths_has_firths_estimate_and_profile():
    drawn = simulate(80, 1, 1, sizes=(1, 1))
    x, event, time = np.c_[drawn.x, np.arange(80) < 6], drawn.event.copy(), drawn.time.copy()
    event[:6], time[:6] = False, np.quantile(time, 0.8)
    refit = torchpic.refit(torchpic.fit(x, event, time, lam=0), x, event, time)

    def loss(coef):
        value, _, information = slow_cox(np.array(coef), x, event, time, -1, np.ones(80))
        return -value - np.linalg.slogdet(information)[1] / 2

    best = optimize.minimize(loss, [0, 0])
    np.testing.assert_allclose(refit.coef, best.x, atol=1e-3)

    def ratio(held):
        return 2 * (optimize.minimize_scalar(lambda other: loss([other, held])).fun - best.fun)

    for limit in log_interval(refit, "unit")[1:, 1].tolist():
        assert ratio(limit) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)
    assert refit.p_values[1] == pytest.approx(stats.chi2.sf(ratio(0), 1), rel=1e-3)


@pytest.mark.filterwarnings("ignore::torchpic.PICWarning")
@pytest.mark.parametrize("rows", [30, 200])
def test_covariates_alone_are_refitted_as_they_predict(rows):
    drawn = simulate(rows, 8, 0)
    x, event = np.c_[drawn.x, np.arange(rows) < 5], drawn.event & (np.arange(rows) >= 5)
    result = torchpic.fit(x, event, drawn.time, unpenalized=[0, 1, 8], alpha=0.01)
    refit = torchpic.refit(result, x, event, drawn.time)
    assert refit.is_firth
    assert not result.selected
    torch.testing.assert_close(refit.model.predict_survival(x, 5), result.predict_survival(x, 5))


@pytest.mark.parametrize("design", ["plain", "weight", "entry"])
def test_early_and_late_ratios_are_those_of_split_episodes(pbc, design):
    frame, event, time = pbc[1]
    x, row = frame[["bili", "age", "edema", "protime"]].to_numpy(), np.arange(len(time))
    weight = 1 + row % 3 / 2 * (design == "weight")
    entry = np.floor(time * (row % 4 / 8)) * (design == "entry")
    given = {"plain": {}, "weight": {"weight": weight}, "entry": {"entry": entry}}[design]
    refit = torchpic.refit(torchpic.fit(x, event, time, lam=0, **given), x, event, time, **given)
    table = refit.to_frame()
    drifts, cut = (table["ph_p_value"] < 0.05).to_numpy(), np.median(time[event])
    assert drifts.any()
    np.testing.assert_array_equal(table["cut_time"], np.where(drifts, cut, np.nan))

    rows, is_late = np.r_[row, row], np.arange(2 * len(row)) >= len(row)
    halves = (x[rows][:, drifts] * (is_late == late)[:, None] for late in (False, True))
    columns = np.column_stack([*halves, x[rows][:, ~drifts]])
    died = np.r_[event & (time <= cut), event & (time > cut)]
    spans = np.r_[time.clip(max=cut), time], np.r_[entry, entry.clip(min=cut)]
    coef = np.zeros(columns.shape[1])
    for _ in range(30):
        _, scores, information = slow_cox(coef, columns, died, *spans, weight[rows])
        coef += np.linalg.solve(information, scores.sum(axis=0)).clip(-0.2, 0.2)
    covariance = np.linalg.inv(information)
    if design == "weight":
        influence = (scores[~is_late] + scores[is_late]) @ covariance
        covariance = influence.T @ influence
    for end, z in {"": 0, "_lower": -1.959964, "_upper": 1.959964}.items():
        ours = table.loc[drifts, [f"early_hr_per_unit{end}", f"late_hr_per_unit{end}"]]
        expected = np.exp(coef + z * np.sqrt(covariance.diagonal()))[: ours.size]
        np.testing.assert_allclose(ours.to_numpy().T.ravel(), expected, rtol=1e-5)


def test_the_curve_over_time_follows_a_fading_effect():
    random = np.random.default_rng(0)
    x, step = (random.random((3000, 1)) < 0.5) * 1.0, 0.002
    grid = np.arange(0, 1, step)
    hazard = np.exp(x * (1 - 1.5 * grid)).cumsum(axis=1) * step
    time = (hazard < random.exponential(size=(3000, 1))).sum(axis=1) * step
    data = x, time < 0.999, time
    drift = torchpic.refit(torchpic.fit(*data, lam=0, check_data=False), *data).drifts["x0"]
    middle, lower, upper = drift.curve
    assert ((middle - (1 - 1.5 * drift.times)).abs() < 0.75 * (upper - lower)).all()
    assert drift.early[1] > drift.late[2]


def test_pbc_gives_bilirubin_early_and_late(pbc):
    refit = torchpic.refit(pbc[0], *pbc[1])
    assert [*refit.drifts] == ["bili"]
    assert "up to time 1191" in refit.summary()
