"""Fits whose subjects have several rows."""

import numpy as np
import pytest
import torch

import torchpic
from benchmarks import noise
from tests import oracles
from torchpic.data import simulate

DATA = simulate(80, 8, 2, seed=4)
X, EVENT, TIME = (np.asarray(part) for part in (DATA.x, DATA.event, DATA.time))
QUICK = {"n_draws": 199}


def cut(study, seed=0):
    """Cut some rows in two at a random time, and shuffle all."""
    random, n = np.random.default_rng(seed), len(study["time"])
    study = {"entry": np.zeros(n), "subject": np.arange(n)} | study
    chosen = np.flatnonzero(random.random(n) < 0.7)
    found = {name: np.concatenate([values, values[chosen]]) for name, values in study.items()}
    middle = random.uniform(study["entry"][chosen], study["time"][chosen])
    found["time"][chosen], found["event"][chosen], found["entry"][n:] = middle, False, middle
    order = random.permutation(len(found["time"]))
    return {name: values[order] for name, values in found.items()}


def study_of(scenario, seed=0):
    study = noise.SCENARIOS[scenario](np.random.default_rng(seed), has_signal=True)
    return study | {"x": study["x"][:, -10:]}


@pytest.mark.parametrize("parts", [(), ("strata", "weight", "entry")])
def test_cutting_follow_up_changes_no_coefficient_and_no_null(parts):
    design = oracles.random_design(np.random.default_rng(0), TIME, parts)
    study = {"x": X, "event": EVENT, "time": TIME, **design}
    whole, pieces = (torchpic.fit(**one, lam=0.03) for one in (study, cut(cut(study), 1)))
    assert whole.selected
    oracles.assert_same_fit(whole, pieces)
    whole, pieces = (torchpic.fit(**one) for one in (study, cut(cut(study), 1)))
    assert (pieces.null, pieces.guarantee) == (whole.null, whole.guarantee)
    assert pieces.lam == pytest.approx(whole.lam, rel=0.05)


def test_cutting_follow_up_changes_no_test_and_no_stand_in():
    study, found = {"x": X, "event": EVENT, "time": TIME, "subject": np.arange(80)}, []
    for one in (study, cut(study)):
        result = torchpic.fit(**one, lam=0.03)
        refit, rivals = torchpic.refit(result, **one), torchpic.stand_ins(result, **one)
        found.append([*refit.se.tolist(), *refit.ph_p_values.tolist(), *rivals["x0"].values()])
    assert found[1] == pytest.approx(found[0], rel=1e-6)


def test_slips_in_making_episodes_are_refused():
    study = study_of("Visits")
    died = np.bincount(study["subject"], study["event"]) > 0
    with pytest.raises(ValueError, match=f"in none, so {died.sum()} subjects would count"):
        torchpic.fit(**study | {"event": died[study["subject"]]}, lam=1)
    rows = np.r_[0 : len(study["time"]), 7]
    with pytest.raises(ValueError, match=f"1 subject overlap, as in row {len(rows) - 1} "):
        torchpic.fit(**{name: values[rows] for name, values in study.items()}, lam=1)
    assert torchpic.fit(**{name: at[rows] for name, at in study.items()}, lam=1, vouch="entry").n
    # Neither families whose members have episodes, nor recurrent events, are slips.
    for fine in (study | {"subject": study["subject"] // 2}, study_of("Recurrent events")):
        assert torchpic.fit(**fine, lam=1).notes == ()


@pytest.mark.parametrize(
    "scenario", ["Visits", "Recurrent events", "30 families with a shared frailty"]
)
def test_cutting_rows_that_are_not_independent_changes_nothing(scenario):
    study = study_of(scenario)
    whole, pieces = (torchpic.fit(**one, **QUICK, predictor=True) for one in (study, cut(study)))
    oracles.assert_same_fit(whole, pieces)
    torch.testing.assert_close(whole.predictor.coef, pieces.predictor.coef, atol=1e-3, rtol=0)


def test_rows_are_standardised_by_their_share_of_follow_up_and_n_counts_subjects():
    study = study_of("Visits")
    result = torchpic.fit(**study, lam=0.01, penalty="lasso")
    length, subject = study["time"] - study["entry"], study["subject"]
    share = length / np.bincount(subject, length)[subject]
    center = np.average(study["x"], axis=0, weights=share)
    scale = np.average((study["x"] - center) ** 2, axis=0, weights=share) ** 0.5
    np.testing.assert_allclose([result.center, result.scale], [center, scale], atol=1e-12)
    coef = result.coef_std.clone().requires_grad_()
    log_hz = torch.tensor((study["x"] - center) / scale) @ coef
    by_rows = oracles.cox_loss(log_hz, study["event"], study["time"], entry=study["entry"])
    (gradient,) = torch.autograd.grad((by_rows * len(length) / 200).sqrt(), coef)
    assert (result.n, result.n_rows, bool(result.selected)) == (200, len(length), True)
    np.testing.assert_allclose(gradient[result.selected].abs(), 0.01, atol=1e-8)


def test_copies_of_rows_add_no_evidence():
    rows = np.arange(80).repeat(3)
    options = {"predictor": True, "null": "score"}
    once = torchpic.fit(X, EVENT, TIME, **options)
    thrice = torchpic.fit(X[rows], EVENT[rows], TIME[rows], subject=rows, **options)
    assert thrice.selected == once.selected
    torch.testing.assert_close(thrice.marginal_p_values, once.marginal_p_values)
    torch.testing.assert_close(
        thrice.predictor.coef_std, once.predictor.coef_std, atol=0.05, rtol=0
    )


def test_one_row_a_subject_is_the_plain_fit():
    plain = torchpic.fit(X, EVENT, TIME, **QUICK)
    oracles.assert_same_fit(plain, torchpic.fit(X, EVENT, TIME, subject=np.arange(80), **QUICK))


def test_a_batch_gives_each_problem_its_own_fit():
    study = study_of("Visits")
    subsets = np.stack([study["subject"] % 3 != 0, study["entry"] == 0, study["subject"] < 150])
    options = {"predictor": True, **QUICK}
    for rows, found in zip(
        subsets, torchpic.fit_batch(**study, subset=subsets, **options), strict=True
    ):
        alone = torchpic.fit(**{name: values[rows] for name, values in study.items()}, **options)
        oracles.assert_same_fit(found, alone)
        torch.testing.assert_close(found.predictor.coef, alone.predictor.coef, atol=1e-4, rtol=0)


def test_few_subjects_withdraw_the_guarantee(tmp_path):
    study = study_of("15 families with a shared frailty")
    with pytest.warns(torchpic.PICWarning, match="only 15 subjects"):
        result = torchpic.fit(**study, **QUICK)
    result.save(tmp_path / "model.pt")
    for one in (result, torchpic.load(tmp_path / "model.pt")):
        assert (one.guarantee, one.p_value, one.n, one.n_rows) == ("none", None, 15, 200)
        assert "too few independent subjects" in one.guarantee_text
    with pytest.warns(torchpic.PICWarning, match="only 15 subjects"):
        torchpic.lambda_pdb(**study, **QUICK)
    with pytest.warns(torchpic.PICWarning, match="Robust errors from only 15 subjects"):
        torchpic.refit(result, **study)


def test_a_subject_with_half_the_rows_is_refused_but_not_one_with_many_visits():
    study = study_of("60 families, one with half the rows")
    with pytest.raises(ValueError, match=r"count as 3 \(the largest has 51%.*vouch=\['subject'"):
        torchpic.fit(**study, **QUICK)
    with pytest.warns(torchpic.PICWarning, match="no guarantee"):
        result = torchpic.fit(**study, **QUICK, vouch=["subject"])
    assert result.guarantee == "none"
    result = torchpic.fit(**study_of("60 families, one with a quarter of the rows"), **QUICK)
    assert result.guarantee == "asymptotic"

    ends = np.linspace(0, TIME[0], 201)
    study = {
        "x": np.r_[np.random.default_rng(0).normal(size=(200, 8)), X[1:]],
        "event": np.r_[np.zeros(200, bool), EVENT[1:]],
        "time": np.r_[ends[1:], TIME[1:]],
        "entry": np.r_[ends[:-1], np.zeros(79)],
        "subject": np.r_[np.zeros(200, int), 1:80],
    }
    assert torchpic.fit(**study, **QUICK).guarantee == "asymptotic"


def test_bad_input_is_named():
    subject = np.arange(80) // 2
    with pytest.raises(ValueError, match="does not hold with several rows a subject"):
        torchpic.fit(X, EVENT, TIME, subject=subject, null="permutation")
    with pytest.raises(ValueError, match="subject holds nan in row 6"):
        torchpic.fit(X, EVENT, TIME, subject=np.where(subject == 3, np.nan, subject))
    with pytest.raises(ValueError, match="subject holds '' in row 6"):
        torchpic.fit(X, EVENT, TIME, subject=np.where(subject == 3, "", subject.astype(str)))
