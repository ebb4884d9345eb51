"""The refit that predicts and the verdicts, against slow formulas."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchpic
from tests import oracles
from torchpic.core.refit import refit_columns
from torchpic.core.risksets import RiskSets

QUICK = {"n_draws": 199, "check_data": False}


def outcomes(random, risk, censored=0.3):
    time = random.exponential(np.exp(-risk))
    return random.random(len(risk)) > censored, time


def minimised(loss, size):
    def with_gradient(values):
        coef = torch.tensor(values, requires_grad=True)
        value = loss(coef)
        return value.item(), torch.autograd.grad(value, coef)[0].numpy()

    found = optimize.minimize(with_gradient, np.zeros(size), jac=True, options={"gtol": 1e-8})
    return found.x, found.fun


def summed_loss(x, event, time, **design):
    values = torch.tensor(x)
    return lambda coef: oracles.cox_loss(values @ coef, event, time, **design) * len(x)


def likelihood_ratios(x, event, time, terms, **design):
    def least(columns):
        return minimised(summed_loss(x[:, columns], event, time, **design), len(columns))[1]

    every = list(range(x.shape[1]))
    return [2 * (least([at for at in every if at not in term]) - least(every)) for term in terms]


def firth_loss(loss):
    def penalised(coef):
        hessian = torch.autograd.functional.hessian(loss, coef, create_graph=True)
        return loss(coef) - torch.logdet(hessian) / 2

    return penalised


def rare_survivors(n=200):
    random = np.random.default_rng(0)
    x = (random.random((n, 10)) < 0.3) * 1.0
    event, time = outcomes(random, 1.2 * x[:, 0], 0.1)
    x[:, 9], event[:8], time[:8] = np.arange(n) < 8, False, np.quantile(time, 0.98)
    return x, event, time


@pytest.mark.parametrize("parts", oracles.DESIGNS)
@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_a_crowded_refit_is_firths_estimate(parts, ties):
    random = np.random.default_rng(1)
    x = oracles.standardised(random.normal(size=(30, 3)))
    event, time = outcomes(random, x[:, 0])
    time = np.ceil(8 * time)
    design = oracles.random_design(random, time, parts)
    given = {name: torch.tensor(values)[None] for name, values in design.items()}
    pair = torch.tensor(event)[None], torch.tensor(time)[None]
    risk = RiskSets.build(*pair, efron=ties == "efron", **given)
    columns = torch.tensor(x)[risk.order].mT
    found = refit_columns(risk, columns, torch.ones(1, 3, dtype=torch.bool))
    loss = summed_loss(x, event, time, ties=ties, **design)
    assert found.is_firth
    assert found.is_done
    slope = torch.autograd.functional.jacobian(firth_loss(loss), found.coef[0])
    np.testing.assert_allclose(slope, 0, atol=1e-7)
    assert float(found.least_loss) == pytest.approx(minimised(loss, 3)[1], abs=1e-8)


def test_a_gene_with_no_deaths_predicts_finitely_and_keeps_the_others_effects():
    x, event, time = rare_survivors()
    with pytest.warns(torchpic.PICWarning, match="The refit.*is finite"):
        result = torchpic.fit(x, event, time, **QUICK)
    assert result.selected == result.confirmed == [0, 9]
    assert result.is_firth
    assert result.predicts_soundly
    expected, _ = minimised(firth_loss(summed_loss(x[:, [0, 9]], event, time)), 2)
    np.testing.assert_allclose(result.risk_coef[[0, 9]], expected, atol=1e-5)
    assert result.verdicts[1][4:6] == (8, 0)
    assert "8 carriers, 0 events" in result.summary()


def test_a_batch_does_not_call_a_gene_with_no_deaths_a_failure():
    x, event, time = rare_survivors()
    with pytest.warns(torchpic.PICWarning, match="In 2 of 2 problems.*is finite") as warned:
        torchpic.fit_batch(x, np.stack([event] * 2), np.stack([time] * 2), **QUICK)
    assert len(warned) == 1


@pytest.mark.filterwarnings("ignore::torchpic.PICWarning")
@pytest.mark.parametrize(("n", "carriers"), [(400, 2), (1500, 1), (1500, 3), (1500, 6)])
def test_a_gene_whose_carriers_all_die_first_has_firths_estimate(n, carriers):
    random = np.random.default_rng(n + carriers)
    x = random.normal(size=(n, 2))
    event, time = outcomes(random, 0.7 * x[:, 0])
    x[:, 1] = np.arange(n) < carriers
    event[:carriers], time[:carriers] = True, time.min() * random.uniform(0.1, 0.9, carriers)
    found = torchpic.refit(torchpic.fit(x, event, time, lam=1e-4, **QUICK), x, event, time)
    assert found.is_firth
    assert 5 < found.coef[1] < 12
    slope = torch.autograd.functional.jacobian(firth_loss(summed_loss(x, event, time)), found.coef)
    np.testing.assert_allclose(slope, 0, atol=1e-5)
    assert np.isfinite(found.to_frame()[["hr_per_unit_lower", "hr_per_unit_upper"]]).all(axis=None)


def test_a_barely_selected_feature_predicts_with_its_whole_effect():
    random = np.random.default_rng(2)
    x = random.normal(size=(200, 20))
    event, time = outcomes(random, 0.45 * x[:, 3])
    result = torchpic.fit(x, event, time, penalty="lasso", **QUICK)
    (plain,), _ = minimised(summed_loss(x[:, [3]], event, time), 1)
    assert result.selected == [3]
    assert result.coef[3] < plain / 2
    centred = x[:, 3] - x[:, 3].mean()
    np.testing.assert_allclose(result.predict(x), centred * plain, atol=1e-6)
    np.testing.assert_allclose(
        result.to_head()(torch.tensor(x)).detach(), centred * plain, atol=1e-6
    )
    # Under Breslow's baseline, the expected events add up to those seen.
    hazards = result.predict_cumulative_hazard(x, time).diagonal()
    assert float(hazards.sum()) == pytest.approx(event.sum())
    assert result.to_frame()["refit_coef"].tolist() == pytest.approx([plain], abs=1e-6)

    given = torchpic.fit(x, event, time, penalty="lasso", lam=result.lam)
    np.testing.assert_allclose(given.predict(x), centred * float(result.coef[3]), atol=1e-6)
    assert given.verdicts[0].p_value == pytest.approx(result.verdicts[0].p_value, rel=1e-3)


def test_the_p_values_on_pbc_are_holms_of_the_corrected_likelihood_ratios(pbc_data):
    frame, event, time = pbc_data
    result = torchpic.fit(*pbc_data)
    x = oracles.standardised(np.asarray(frame)[:, result.selected])
    ratios = np.array(likelihood_ratios(x, event, time, [[at] for at in range(6)]))
    tails = stats.chi2.sf(ratios / (1 + 3 * 5 / 111), 1)
    order = tails.argsort()
    expected = np.maximum.accumulate(tails[order] * (17 - np.arange(6)))
    found = np.array([verdict.p_value for verdict in result.verdicts])
    np.testing.assert_allclose(found[order], expected, rtol=1e-3)
    assert result.confirmed_names == ["bili", "copper", "stage"]
    assert result.summary().index("copper") < result.summary().index("  age")


def test_a_curve_is_refitted_and_tested_beside_its_line():
    random = np.random.default_rng(3)
    x = random.normal(size=(150, 4))
    event, time = outcomes(random, 0.7 * x[:, 1] ** 2)
    result = torchpic.fit(x, event, time, smooth=True, **QUICK)
    (curve,) = result.terms
    made = np.c_[x[:, 1], curve.columns(torch.tensor(x[:, [1]]))]
    coef, _ = minimised(summed_loss(made, event, time), 4)
    np.testing.assert_allclose(result.predict(x), (made - made.mean(axis=0)) @ coef, atol=1e-5)
    (ratio,) = likelihood_ratios(made, event, time, [[1, 2, 3]])
    tail = stats.chi2.sf(ratio / (1 + 3 / event.sum()), 3)
    # Curves have a seventeenth of α, which the four divide.
    assert result.verdicts[0].p_value == pytest.approx(tail * 17 * 4, rel=1e-3, abs=0)
    assert (result.confirmed, result.confirmed_terms) == ([1], ["x1 (curve)"])


def test_copies_of_every_subject_add_no_evidence():
    random = np.random.default_rng(4)
    x = random.normal(size=(150, 10))
    event, time = outcomes(random, 0.5 * x[:, 0])
    once = torchpic.fit(x, event, time, lam=0.05).verdicts[0]
    rows = np.arange(150).repeat(4)
    copied = torchpic.fit(x[rows], event[rows], time[rows], subject=rows, lam=0.08).verdicts[0]
    assert 0.6 * once.statistic < copied.statistic < 1.1 * once.statistic


def test_a_batch_gives_each_problem_the_verdicts_that_it_has_alone():
    random = np.random.default_rng(5)
    xs = [np.c_[random.normal(size=(n, 7)), random.random(n) < 0.4] for n in (70, 90, 120, 100)]
    effects = [2 * xs[0][:, :6].sum(axis=1), xs[1][:, 0] * 0, 2 * xs[2][:, 7], xs[3][:, 2]]
    events, times = zip(*(outcomes(random, risk) for risk in effects), strict=True)
    batch = torchpic.fit_batch(xs, list(events), list(times), **QUICK)
    assert [result.is_firth for result in batch] == [True, False, False, False]
    for result, *data in zip(batch, xs, events, times, strict=True):
        alone = torchpic.fit(*data, **QUICK)
        np.testing.assert_allclose(result.risk_coef, alone.risk_coef, atol=1e-7)
        for ours, theirs in zip(result.verdicts, alone.verdicts, strict=True):
            np.testing.assert_allclose(ours[2:4], theirs[2:4], rtol=1e-3)
            assert (ours[:2], ours[4:]) == (theirs[:2], theirs[4:])
    assert batch[2].verdicts[0].carriers == xs[2][:, 7].sum()


def test_two_carriers_who_die_first_are_too_few_for_a_verdict():
    random = np.random.default_rng(6)
    x = random.normal(size=(300, 5))
    event, time = outcomes(random, x[:, 0])
    first = np.flatnonzero(event)[time[event].argsort()[[0, 2]]]
    x[:, 4] = np.isin(np.arange(300), first)
    result = torchpic.fit(x, event, time, lam=0.004, penalty="lasso", check_data=False)
    assert 4 in result.selected
    assert result.confirmed == [0]
    assert result.verdicts[-1][4:6] == (2, 2)
    assert "too few events" in result.verdicts[-1].reason
    assert "No verdict on 'x4'" in result.summary()


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize(("copies", "gaps"), [([1, 2], 0), ([1, 2], 30), ([1, 1], 30)])
def test_a_homozygote_or_filled_gaps_do_not_hide_that_carriers_are_few(copies, gaps, flipped):
    random = np.random.default_rng(6)
    x = random.normal(size=(300, 5))
    event, time = outcomes(random, x[:, 0])
    # In a screen, the gaps take the mean of more subjects than one outcome has.
    x[:, 4] = 0.004 * (np.arange(300) < gaps)
    x[np.flatnonzero(event)[time[event].argsort()[[0, 2]]], 4] = copies
    x[:, 4] = 2 - x[:, 4] if flipped else x[:, 4]
    result = torchpic.fit(x, event, time, lam=0.004, penalty="lasso", check_data=False)
    assert result.confirmed == [0]
    assert "too few events" in result.verdicts[-1].reason
    carriers = 298 - gaps if flipped else 2
    assert result.verdicts[-1].carriers == (None if 2 in copies else carriers)


def test_a_model_with_as_many_columns_as_events_has_no_verdicts():
    random = np.random.default_rng(7)
    x = random.normal(size=(40, 30))
    event, time = outcomes(random, 2 * x[:, 0], censored=0.7)
    result = torchpic.fit(x, event, time, lam=0.02, penalty="lasso", check_data=False)
    assert 2 * len(result.selected) > result.events
    assert not result.confirmed
    assert all("cannot test a model of" in verdict.reason for verdict in result.verdicts)


def test_an_indicators_filled_gaps_are_no_carriers():
    random = np.random.default_rng(8)
    x = (random.random((200, 4)) < 0.3) * 1.0
    event, time = outcomes(random, 1.5 * x[:, 0])
    x[:20, 0] = x[20:, 0].mean()
    (verdict,) = torchpic.fit(x, event, time, **QUICK).verdicts
    assert verdict[4:6] == ((x[:, 0] == 1).sum(), event[x[:, 0] == 1].sum())


def test_carriers_are_a_familys_members_but_not_a_subjects_episodes():
    random = np.random.default_rng(9)
    x = (random.random((200, 4)) < 0.3) * 1.0
    event, time = outcomes(random, 1.5 * x[:, 0])
    counts = x[:, 0].sum(), event[x[:, 0] == 1].sum()
    families = torchpic.fit(x, event, time, subject=np.arange(200) // 2, **QUICK)
    assert families.verdicts[0][4:6] == counts
    halves = np.c_[np.r_[x, x], random.normal(size=400)], np.r_[event & False, event]
    design = {"entry": np.r_[time * 0, time / 2], "subject": np.arange(400) % 200}
    episodes = torchpic.fit(*halves, np.r_[time / 2, time], **design, **QUICK)
    assert episodes.verdicts[0][4:6] == counts


def test_features_learned_on_the_outcomes_confirm_nothing(pbc_data):
    result = torchpic.fit(*pbc_data).without_guarantee("they were learned")
    assert not result.confirmed
    assert result.to_frame()["joint_p_value"].isna().all()


def test_noise_beside_true_features_is_selected_often_and_confirmed_seldom():
    drawn = torchpic.data.simulate(100, 100, 4, seed=0, n_outcomes=200)
    results = torchpic.fit_batch(drawn.x, drawn.event, drawn.time, **QUICK)
    truths = [set(np.flatnonzero(coef)) for coef in drawn.coef]
    pairs = list(zip(results, truths, strict=True))
    assert np.mean([bool({*result.selected} - true) for result, true in pairs]) > 0.15
    # The level, and three standard errors.
    assert np.mean([bool({*result.confirmed} - true) for result, true in pairs]) < 0.097
    assert np.mean([true <= {*result.confirmed} for result, true in pairs]) > 0.93


def test_a_saved_model_keeps_its_refit_and_verdicts(tmp_path):
    x, event, time = rare_survivors()
    result = torchpic.fit(x, event, time, penalty="lasso", **QUICK)
    result.save(tmp_path / "model.pt")
    loaded = torchpic.load(tmp_path / "model.pt")
    assert loaded.verdicts == result.verdicts
    assert loaded.is_firth
    assert torch.equal(loaded.predict(x), result.predict(x))
