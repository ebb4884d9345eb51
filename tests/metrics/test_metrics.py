"""The metrics against torchsurv, scikit-survival and slow, obvious sums."""

import numpy as np
import pandas as pd
import pytest
import torch
from sksurv import metrics as peer
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv
from torchsurv.metrics.cindex import ConcordanceIndex

import torchpic
from torchpic import PICWarning, metrics
from torchpic.metrics import pairs
from torchpic.metrics.checks import check_follow_up


def cohort(n=120, seed=0, tied=False):
    rng = np.random.default_rng(seed)
    score = rng.normal(size=n)
    death, loss = rng.exponential(np.exp(-score)), rng.exponential(2, n)
    if tied:
        score, death, loss = score.round(), np.ceil(3 * death), np.ceil(3 * loss)
    return score, death <= loss, np.minimum(death, loss)


def slow_c(score, event, time, strata, weight, entry):
    outlived = (time[None] > time[:, None]) | ((time[None] == time[:, None]) & ~event[None])
    pair = event[:, None] & outlived & (strata[None] == strata[:, None])
    pair = (pair & (entry[None] < time[:, None])) * np.outer(weight, weight)
    return (pair * (np.sign(score[:, None] - score[None]) + 1) / 2).sum() / pair.sum()


def design_for(time, seed):
    rng, n = np.random.default_rng(seed), len(time)
    return {
        "strata": rng.integers(3, size=n),
        "weight": rng.integers(4, size=n) / 2,
        "entry": np.floor(time * rng.random(n)),
    }


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("n", [4, 33, 200])
def test_harrell_equals_torchsurv(n, tied):
    given = [torch.from_numpy(part) for part in cohort(n, seed=n, tied=tied)]
    assert metrics.harrell_c(*given) == pytest.approx(float(ConcordanceIndex()(*given)), abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_harrell_honours_strata_weights_and_entry(seed):
    score, event, time = cohort(seed=seed, tied=True)
    design = design_for(time, seed)
    expected = slow_c(score, event, time, **design)
    assert metrics.harrell_c(score, event, time, **design) == pytest.approx(expected, abs=1e-12)


def test_harrell_error_is_the_infinitesimal_jackknife():
    score, event, time = cohort(50, tied=True)
    design = design_for(time, 1)
    index = slow_c(score, event, time, **design)
    nudged = [design | {"weight": design["weight"] * (1 + 1e-6 * row)} for row in np.eye(50)]
    slopes = [(slow_c(score, event, time, **one) - index) / 1e-6 for one in nudged]
    found = pairs.concordance_and_error(score, check_follow_up(event, time, **design))
    assert found == pytest.approx((index, np.linalg.norm(slopes)), rel=1e-4)


def test_scores_within_rounding_are_tied():
    assert metrics.harrell_c([0.1 + 0.2, 0.3], [1, 1], [1, 2]) == 0.5


@pytest.mark.parametrize("n", [150, 2500])
def test_uno_equals_scikit_survival_at_either_size(n):
    score, event, time = cohort(n)
    y = Surv.from_arrays(event, time)
    expected = peer.concordance_index_ipcw(y, y, score, tau=2.0)[0]
    assert metrics.uno_c(score, event, time, tmax=2.0) == pytest.approx(expected, abs=1e-5)


def test_auc_and_brier_equal_scikit_survival():
    score, event, time = cohort()
    y, grid = Surv.from_arrays(event, time), np.geomspace(0.1, 2, 40)
    survival = np.exp(-np.outer(np.exp(score), grid))
    auc = metrics.time_dependent_auc(score.round(1), event, time, grid)
    np.testing.assert_allclose(
        auc, peer.cumulative_dynamic_auc(y, y, score.round(1), grid)[0], 1e-6
    )
    brier = metrics.brier_score(survival, event, time, grid)
    np.testing.assert_allclose(brier, peer.brier_score(y, y, survival, grid)[1], 1e-6)
    assert metrics.integrated_brier_score(survival, event, time, grid) == pytest.approx(
        peer.integrated_brier_score(y, y, survival, grid)
    )


def test_censoring_weights_add_up_when_events_tie_with_censorings():
    _, event, time = cohort(tied=True)
    brier = metrics.brier_score(np.full((len(time), 3), 0.5), event, time, [1, 2, 4])
    np.testing.assert_allclose(brier, 0.25)


def test_times_and_scores_that_float32_would_merge_stay_apart():
    score, event, time = cohort()
    far_score, far_time = 1e4 + score / 1e3, 1e9 + time
    assert metrics.uno_c(far_score, event, far_time) == metrics.uno_c(score, event, time)
    far = metrics.time_dependent_auc(far_score, event, far_time, [1e9 + 0.5])
    assert far == metrics.time_dependent_auc(score, event, time, [0.5])


def test_a_grid_may_be_unsorted_with_repeats():
    score, event, time = cohort()
    ordered = metrics.time_dependent_auc(score, event, time, [0.5, 1.0])
    shuffled = metrics.time_dependent_auc(score, event, time, [1.0, 0.5, 1.0])
    assert shuffled.tolist() == ordered[[1, 0, 1]].tolist()


@pytest.mark.parametrize("metric", [metrics.harrell_c, metrics.uno_c])
@pytest.mark.parametrize("event", [[0, 0, 0], [0, 0, 1]])
def test_no_comparable_pair_gives_nan_and_says_so(metric, event):
    with pytest.warns(PICWarning, match="No pair"):
        assert np.isnan(metric([1, 2, 3], event, [1, 2, 3]))


def test_times_outside_follow_up_give_nan():
    event, time = [0, 1, 1, 0], [1, 2, 3, 4]
    with pytest.warns(PICWarning, match="'1.5', '4'"):
        auc = metrics.time_dependent_auc([0, 3, 2, 1], event, time, [1.5, 2, 4])
    np.testing.assert_equal(auc.numpy(), [np.nan, 1, np.nan])
    with pytest.warns(PICWarning, match="follow-up has ended"):
        brier = metrics.brier_score(np.full((4, 2), 0.5), event, time, [3, 9])
    np.testing.assert_allclose(brier, [0.25, np.nan])


def test_brier_without_events():
    assert metrics.brier_score([0.9, 0.9, 0.9], [0, 0, 0], [1, 5, 6], 2).item() == pytest.approx(
        0.01
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.harrell_c([1, np.nan], [1, 1], [1, 2]), "log_hz holds nan in row 1"),
        (lambda: metrics.uno_c([1, np.inf], [1, 1], [1, 2]), "log_hz holds inf"),
        (lambda: metrics.harrell_c([1, 2, 3], [1, 1], [1, 2]), "log_hz has the shape"),
        (lambda: metrics.harrell_c([1, 2], [1, 2], [1, 2]), "unclear which mean an event"),
        (lambda: metrics.brier_score([[2.0], [0.5]], [1, 1], [1, 2], [1]), "between 0 and 1"),
        (lambda: metrics.brier_score([[1.0], [0.5]], [1, 1], [1, 2], [1, 2]), "one column a time"),
        (lambda: metrics.integrated_brier_score([1, 1], [1, 1], [1, 2], [1]), "at least two"),
        (lambda: metrics.support_metrics([True, False], [0]), "flatnonzero"),
        (lambda: metrics.support_metrics([0], [0, 1, 1, 0]), "each feature once"),
        (lambda: metrics.support_metrics([0], ["age"]), "mix names with positions"),
        (
            lambda: metrics.harrell_c(pd.Series([1, 2], [1, 0]), [1, 1], pd.Series([1, 2])),
            "different order",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("selected", "truth", "expected"),
    [
        ([1, 2, 3, 9], torch.tensor([1, 2, 3, 4, 5, 6]), (False, 0.5, 0.25, 0.6)),
        (["b", "a"], ["a", "b"], (True, 1, 0, 1)),
        ([], [], (True, 1, 0, 1)),
        ([3], [], (False, 1, 1, 0)),
        ([], np.array([3]), (False, 0, 0, 0)),
    ],
)
def test_support_metrics(selected, truth, expected):
    assert tuple(vars(metrics.support_metrics(selected, truth)).values()) == expected


@pytest.mark.parametrize("late", [False, True])
def test_kaplan_meier_equals_scikit_survival(late):
    _, event, time = cohort(tied=True)
    entry = np.floor(time * np.linspace(0, 0.6, len(time))) if late else None
    curve = metrics.kaplan_meier(event, time, entry=entry)
    times, survival, band = kaplan_meier_estimator(event, time, entry, conf_type="log-log")
    np.testing.assert_allclose(curve.at(times), survival)
    shared = np.isin(times, curve.times) & (survival > 0)
    ours = torch.stack([curve.lower, curve.upper])[:, curve.survival > 0]
    np.testing.assert_allclose(ours, band[:, shared])
    assert curve.median == times[survival <= 0.5][0]


def test_kaplan_meier_weights_act_like_repeats_but_give_no_band():
    _, event, time = cohort(tied=True)
    weight = np.arange(len(time)) % 3
    curve = metrics.kaplan_meier(event, time, weight=weight)
    repeated = metrics.kaplan_meier(event.repeat(weight), time.repeat(weight))
    np.testing.assert_allclose(curve.survival, repeated.survival)
    assert curve.lower.isnan().all()


def test_assess_gathers_the_single_metrics():
    score, event, time = cohort()
    result = torchpic.fit(score, event, time)
    score, event, time = cohort(seed=1)
    found = metrics.assess(result, score, event, time)
    y, grid = Surv.from_arrays(event, time), found.times.numpy()
    survival = result.predict_survival(score, grid).numpy()
    assert found.harrell_c == pytest.approx(peer.concordance_index_censored(event, time, score)[0])
    assert found.uno_c == pytest.approx(
        peer.concordance_index_ipcw(y, y, score, tau=grid[-1] + 1e-9)[0], abs=1e-5
    )
    assert found.integrated_brier_score == pytest.approx(
        peer.integrated_brier_score(y, y, survival, grid)
    )
    assert found.integrated_brier_score < found.reference_brier_score
    assert f"{found.uno_c:.3f}" in str(found)
    assert found.to_frame().set_index("metric")["value"].to_dict() == found.to_dict()


def test_assess_at_one_time_shows_that_time():
    score, event, time = cohort()
    found = metrics.assess(torchpic.fit(score, event, time), score, event, time, times=[1, 99])
    assert found.mean_auc == metrics.time_dependent_auc(score, event, time, 1).item()
    assert "'99' are left out" in found.notes[0]


def test_assess_an_empty_model():
    score, event, time = cohort()
    found = metrics.assess(torchpic.fit(score, event, time, lam=9), score, event, time)
    assert (found.harrell_c, found.uno_c, found.mean_auc) == pytest.approx((0.5, 0.5, 0.5))
    assert found.integrated_brier_score == pytest.approx(found.reference_brier_score, abs=1e-3)


def test_assess_with_strata_compares_curves_across_them():
    score, event, time = cohort(300)
    strata = np.arange(300) % 2
    time = time * 20.0**strata
    result = torchpic.fit(score, event, time, strata=strata)
    found = metrics.assess(result, score, event, time, strata=strata)
    assert found.harrell_c == metrics.harrell_c(score, event, time, strata=strata)
    assert found.uno_c is None
    assert (found.auc > metrics.time_dependent_auc(score, event, time, found.times)).all()
    with pytest.raises(ValueError, match="Give strata="):
        metrics.assess(result, score, event, time)
    unseen = metrics.assess(result, score, event, time, strata=strata + 1)
    assert unseen.auc is None
    assert "strata '2'" in unseen.notes[0]


@pytest.mark.parametrize(("name", "words"), [("weight", "case weights"), ("entry", "late entry")])
def test_assess_leaves_out_what_does_not_hold(name, words):
    score, event, time = cohort(tied=True)
    design = {name: design_for(time, 0)[name]}
    found = metrics.assess(torchpic.fit(score, event, time), score, event, time, **design)
    assert found.to_dict().keys() == {"harrell_c", "harrell_c_se"}
    assert found.harrell_c == pytest.approx(metrics.harrell_c(score, event, time, **design))
    assert words in found.notes[0]
    without = metrics.assess(torchpic.fit(score, event, time, **design), score, event, time)
    assert f"had {name}=" in without.notes[0]


def test_assess_without_events():
    score, event, time = cohort()
    found = metrics.assess(torchpic.fit(score, event, time), score, event & False, time)
    assert found.to_dict() == {}
    assert "No pair" in found.summary()


def test_assess_counts_repeated_rows_as_one_subject_as_validate_does():
    old, new = (torchpic.data.simulate(80, 6, 2, seed=seed) for seed in (0, 1))
    result = torchpic.fit(old.x, old.event, old.time, lam=0)
    once = metrics.assess(result, new.x, new.event, new.time)
    twice = metrics.assess(result, *(np.repeat(a, 2, axis=0) for a in (new.x, new.event, new.time)))
    assert (twice.n, twice.notes[0].code) == (80, "repeated_rows")
    assert twice.harrell_c_se == pytest.approx(once.harrell_c_se)
