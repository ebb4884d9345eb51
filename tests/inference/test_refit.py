"""The refit against R's stored answers, and against slow, obvious formulas."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import torchpic
from torchpic import PICWarning, metrics
from torchpic.data import Encoder, load_cohort
from torchpic.data.recipe import Recipe
from torchpic.inference.hazard_ratios import log_interval

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "fits.json").read_text())
LUNG_FEATURES = ["age", "ph.ecog", "wt.loss"]


@pytest.fixture(scope="module")
def pbc():
    cohort = load_cohort("pbc")
    data = cohort.features, cohort.event, cohort.time
    return torchpic.fit(*data), data


def lung(*kinds):
    cohort = load_cohort("lung")
    row = np.arange(1, len(cohort) + 1)
    design = {
        "strata": cohort.features["sex"].to_numpy(),
        "weight": 1 + row % 3 / 2,
        "entry": np.floor(cohort.time * (row % 4 / 5)),
    }
    data = cohort.features[LUNG_FEATURES], cohort.event, cohort.time
    return data, {kind: design[kind] for kind in kinds if kind != "plain"}


def simulated(rng, n, coef):
    x = rng.normal(size=(n, len(coef)))
    death, loss = rng.exponential(np.exp(-x @ coef)), rng.exponential(3, n)
    return x, death <= loss, np.minimum(death, loss)


def slow_log_likelihood(coef, weight, x, event, time, strata, entry, efron):
    """A loop over event times; the second half of coef is a drift with the rank of time."""
    rank, total, k = stats.rankdata(time) / len(time), 0, x.shape[1]
    for stratum, moment in {*zip(strata[event], time[event], strict=True)}:
        at_risk = (strata == stratum) & (entry < moment) & (time >= moment)
        dead = at_risk & event & (time == moment)
        log_hz = torch.from_numpy(x) @ (coef[:k] + rank[dead][0] * coef[k:])
        risk, gone = weight * log_hz.exp(), efron * torch.arange(dead.sum()).double() / dead.sum()
        sums = risk[at_risk].sum() - gone * risk[dead].sum()
        total = total + (weight * log_hz)[dead].sum() - weight[dead].mean() * sums.log().sum()
    return total


def test_pbc_matches_r(pbc):
    result, data = pbc
    found, expected = torchpic.refit(result, *data), REFERENCE["pbc_refit"]
    assert found.names == tuple(expected["coef"])
    np.testing.assert_allclose(found.coef, [*expected["coef"].values()], rtol=1e-6)
    np.testing.assert_allclose(found.se, [*expected["se"].values()], rtol=1e-6)
    ph = [*found.ph_p_values, found.global_ph_p_value]
    np.testing.assert_allclose(ph, [*expected["proportional_hazards_p"].values()], rtol=1e-6)
    index = metrics.harrell_c(found.model.predict(data[0]), *data[1:])
    assert index == pytest.approx(expected["harrell_c"], abs=1e-10)
    survival = found.model.predict_survival(data[0].to_numpy()[:2], [10, 365, 1825, 3650])
    np.testing.assert_allclose(survival, [[*row.values()] for row in expected["survival"]], 1e-5)


def test_the_table_labels_both_scales_and_both_kinds_of_interval(pbc):
    result, data = pbc
    found, expected = torchpic.refit(result, *data, level=0.9), REFERENCE["pbc_refit"]
    row = found.to_frame().set_index("feature").loc["bili"]
    coef, se, sd = expected["coef"]["bili"], expected["se"]["bili"], data[0]["bili"].std(ddof=0)
    assert row["hr_per_unit"] == pytest.approx(np.exp(coef))
    assert row["usual_hr_per_sd_lower"] == pytest.approx(np.exp((coef - 1.644854 * se) * sd))
    assert row["usual_p_value"] == pytest.approx(2 * stats.norm.sf(coef / se), rel=1e-4, abs=0)
    assert row["intervals"] == "90%, after selection"
    for words in ("HR per unit (90% CI)", "HR per SD", "allow for their selection", "1.0035 (0.99"):
        assert words in str(found)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("kind", ["plain", "strata", "weight", "entry"])
def test_lung_matches_r_in_every_design(kind, ties):
    data, design = lung(kind)
    result = torchpic.fit(*data, **design, ties=ties, lam=1e-3, penalty="lasso", unpenalized=[0])
    expected = REFERENCE["lung_unpenalised"][f"{kind}_{ties}"]
    found = torchpic.refit(result, *data, **design)
    np.testing.assert_allclose(found.coef, [*expected.values()], rtol=1e-6)
    assert found.robust == (kind == "weight")
    assert found.to_frame()["role"].tolist() == ["unpenalized", "selected", "selected"]


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("weighted", [False, True])
def test_errors_and_ph_test_equal_derivatives_of_a_slow_likelihood(weighted, ties):
    (x, event, time), design = lung("strata", "entry", *["weight"] * weighted)
    time, design["entry"] = np.ceil(time / 90), np.floor(design["entry"] / 90)
    result = torchpic.fit(x, event, time, **design, ties=ties, lam=0)
    found = torchpic.refit(result, x, event, time, **design)

    weight = torch.from_numpy(design.pop("weight", np.ones(len(x)))).requires_grad_()
    coef = torch.cat([found.coef, 0 * found.coef]).requires_grad_()
    value = slow_log_likelihood(
        coef, weight, x.to_numpy(), event, time, **design, efron=ties == "efron"
    )
    (score,) = torch.autograd.grad(value, coef, create_graph=True)
    rows = [torch.autograd.grad(part, (coef, weight), retain_graph=True) for part in score]
    information = -torch.stack([row[0] for row in rows])
    # A subject's influence on the score is the derivative in the log of its weight.
    influence = torch.stack([row[1] for row in rows]) * weight.detach()
    meat = influence @ influence.T if weighted else information
    bread = information[:3, :3].inverse()
    np.testing.assert_allclose(found.covariance, bread @ meat[:3, :3] @ bread, rtol=1e-6)

    net = torch.cat([-information[3:, :3] @ bread, torch.eye(3)], dim=1)
    drift, variance = score.detach()[3:], net @ meat @ net.T
    each = stats.chi2.sf(drift**2 / variance.diagonal(), 1)
    np.testing.assert_allclose(found.ph_p_values, each, rtol=1e-5)
    together = stats.chi2.sf(drift @ variance.inverse() @ drift, 3)
    assert found.global_ph_p_value == pytest.approx(together, rel=1e-5)


@pytest.mark.parametrize("kind", ["strata", "weight", "entry"])
def test_another_design_is_never_used_silently(kind):
    data, design = lung(kind)
    with_design = torchpic.fit(*data, **design, lam=0)
    with pytest.raises(ValueError, match=f"Give {kind}="):
        torchpic.refit(with_design, *data)
    with pytest.warns(PICWarning, match="selection was made without"):
        torchpic.refit(torchpic.fit(*data, lam=0), *data, **design)
    other = design[kind] // 2 if kind == "entry" else design[kind][::-1]
    with pytest.warns(PICWarning, match="not the data that made the selection"):
        torchpic.refit(with_design, *data, **{kind: other})


def test_the_training_subjects_cannot_pass_for_held_out(pbc):
    result, (x, event, time) = pbc
    with pytest.raises(ValueError, match="these are the subjects that made the selection"):
        torchpic.refit(result, x[::-1], event[::-1], time[::-1], held_out=True)


def test_a_weight_of_zero_drops_the_row():
    (x, event, time), design = lung("weight")
    weight = design["weight"] * (np.arange(len(x)) >= 20)
    result = torchpic.fit(x, event, time, weight=weight, lam=0)
    whole = torchpic.refit(result, x, event, time, weight=weight)
    cut = torchpic.refit(result, x[20:], event[20:], time[20:], weight=7 * weight[20:])
    np.testing.assert_allclose(whole.se, cut.se)


def test_the_encoding_is_replayed(pbc, tmp_path):
    _, (x, event, time) = pbc
    raw = x[["bili"]].assign(stage=x["stage"].map({1: "a", 2: "a", 3: "b", 4: "c"}))
    raw.loc[3, "bili"] = np.nan
    encoder = Encoder.fit(raw)
    plain = torchpic.fit(encoder.transform(raw), event, time, lam=0)
    found = torchpic.refit(plain.with_recipe(Recipe(encoder)), raw, event, time)
    assert found.names == ("bili", "stage=b", "stage=c")
    assert "no selection" in repr(found)
    found.model.save(tmp_path / "refit.pt")
    np.testing.assert_allclose(
        torchpic.load(tmp_path / "refit.pt").predict(raw), plain.predict(encoder.transform(raw))
    )


def test_an_empty_model_gives_the_nelson_aalen_curve(pbc):
    _, data = pbc
    found = torchpic.refit(torchpic.fit(*data, lam=1), *data)
    curve = metrics.kaplan_meier(*data[1:])
    hazard = found.model.predict_cumulative_hazard(data[0][:1], curve.times)[0]
    np.testing.assert_allclose(hazard, (curve.events / curve.at_risk).cumsum(0))
    assert found.to_frame().empty
    assert "empty" in found.summary()


@pytest.mark.parametrize("leak", ["orders the times", "marks the first deaths"])
def test_a_separated_refit_gives_firths_numbers(leak):
    x, event, time = simulated(np.random.default_rng(0), 80, np.array([1.0, 0.0]))
    x[:, 1] = -time if leak == "orders the times" else time < np.quantile(time, 0.1)
    result = torchpic.fit(x, event, time, penalty="lasso", lam=0.01, check_data=False)
    found = torchpic.refit(result, x, event, time)
    assert "no finite value" in found.notes[0]
    assert "Firth's refit" in found.summary()
    _, lower, upper = log_interval(found, "unit")
    assert 0 < lower[1] < found.coef[1] < upper[1] < np.inf


def test_features_that_the_held_out_subjects_cannot_tell_apart_get_no_ratio():
    rng, coef = np.random.default_rng(0), np.ones(4)
    result = torchpic.fit(*simulated(rng, 200, coef))
    x, event, time = simulated(rng, 100, coef)
    x[:, 0], x[:, 2] = 1, x[:, 1]
    with pytest.warns(PICWarning, match="'x0', 'x1', 'x2'"):
        found = torchpic.refit(result, x, event, time, held_out=True)
    assert found.se.isnan().tolist() == [True, True, True, False]
    assert found.model.predict(x).isfinite().all()


def test_a_ratio_beyond_float64_is_not_printed_as_zero():
    x, event, time = simulated(np.random.default_rng(0), 60, -np.ones(1))
    data = x * 1e-9, event, time
    assert "exp(-" in torchpic.refit(torchpic.fit(*data), *data).summary()


def test_few_events_a_feature_get_a_note():
    data = simulated(np.random.default_rng(0), 40, np.zeros(5))
    assert "too narrow" in torchpic.refit(torchpic.fit(*data, lam=0), *data).notes[0]


def test_one_event_time_leaves_nothing_to_test():
    x, event, _ = simulated(np.random.default_rng(0), 60, np.ones(2))
    time = np.where(event, 1, 2)
    found = torchpic.refit(torchpic.fit(x, event, time, lam=0), x, event, time)
    assert found.se.isfinite().all()
    assert found.ph_p_values.isnan().all()
    assert "too few event times" in found.summary()


def test_a_split_is_a_fit_on_one_part_and_a_refit_on_the_other():
    (x, event, time), design = lung("strata", "weight", "entry")
    options = {"ties": "efron", "unpenalized": ["age"], "alpha": 0.5, "seed": 3}
    found = torchpic.split_refit(x, event, time, refit_share=0.4, **design, **options)
    aside = np.isin(np.arange(len(x)), found.rows)
    assert (aside.sum(), event[aside].sum()) == (67, 48)

    def part(rows):
        return {k: v[rows] for k, v in {"x": x, "event": event, "time": time, **design}.items()}

    result = torchpic.fit(**part(~aside), **options)
    np.testing.assert_allclose(found.selection.coef, result.coef)
    np.testing.assert_allclose(found.se, torchpic.refit(result, **part(aside), held_out=True).se)
    assert "played no part" in found.summary()


def test_a_split_that_leaves_too_few_events_is_refused(pbc):
    with pytest.raises(ValueError, match=r"refit_share is 0\.02"):
        torchpic.split_refit(*pbc[1], refit_share=0.02)


def test_split_intervals_cover_where_the_usual_ones_do_not():
    rng, coef = np.random.default_rng(0), np.zeros(25)
    coef[0] = 0.5
    covered = {True: [], False: []}
    for seed in range(50):
        data = simulated(rng, 1000, coef)
        split = torchpic.split_refit(*data, lam=0.0125, seed=seed)
        same = torchpic.refit(split.selection, *(np.delete(v, split.rows, 0) for v in data))
        for found in (split, same):
            error = found.coef.numpy() - coef[found.selection.used]
            covered[found.held_out].extend(abs(error) < 1.96 * found.se.numpy())
    count = len(covered[True])
    assert count > 200
    assert np.mean(covered[True]) == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / count))
    assert np.mean(covered[False]) < 0.8
