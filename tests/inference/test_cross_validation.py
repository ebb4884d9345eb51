"""``cross_validate`` against a plain loop over folds, and scikit-survival's metrics."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.model_selection import RepeatedStratifiedKFold
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored, integrated_brier_score
from sksurv.util import Surv

import torchpic
from torchpic.data import Encoder, simulate
from torchpic.fitting.resampling import stratified_subsets

N = 120
DATA = simulate(N, 8, 2, sizes=(0.8, 1.2), seed=1)
OUTCOMES = DATA.event, DATA.time
RAW = pd.DataFrame(DATA.x).add_prefix("g").assign(grade=np.array([*"abc"])[np.arange(N) % 3])
RAW = RAW.mask(np.random.default_rng(0).random(RAW.shape) < 0.1)
QUICK = {"n_draws": 39}


@pytest.fixture(scope="module")
def check():
    return torchpic.cross_validate(RAW, *OUTCOMES, 3, unpenalized=["grade"], **QUICK)


def test_everything_is_learned_inside_each_fold(check):
    for fold in range(3):
        test = check.folds.numpy() == fold
        assert abs(DATA.event[test].sum() - DATA.event.sum() / 3) < 1
        encoder = Encoder.fit(RAW[~test])
        x, covariates = encoder.transform(RAW), encoder.expand(["grade"])
        training = DATA.event[~test], DATA.time[~test]
        result = torchpic.fit(x[~test], *training, unpenalized=covariates, predictor=True, **QUICK)
        alone = torchpic.fit(x.loc[~test, covariates], *training, lam=0)
        models = {"covariates": alone, "selection": result, "predictor": result.predictor}
        for name, model in models.items():
            found = check.out_of_fold[name][test], check.predict_survival([2.0], name)[test]
            expected = model.predict(x[test]), model.predict_survival(x[test], [2.0])
            torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)
        torch.testing.assert_close(check.results[fold].predict(RAW), result.predict(x))


def test_the_metrics_are_scikit_survivals_within_folds(check):
    y, folds = Surv.from_arrays(*OUTCOMES), check.folds.numpy()
    for name, risks in check.out_of_fold.items():
        counts = sum(
            np.array(
                concordance_index_censored(*(v[folds == f] for v in (*OUTCOMES, risks.numpy())))[
                    1:4
                ]
            )
            for f in range(3)
        )
        assert check.c_index[name] == pytest.approx(counts @ [1, 0, 0.5] / counts.sum())
        curves = check.predict_survival(check.times, name).numpy()
        expected = integrated_brier_score(y, y, curves, check.times.numpy())
        assert check.integrated_brier_score[name] == pytest.approx(expected, abs=1e-6)
        slope = torchpic.fit(risks, *OUTCOMES, strata=folds, lam=0).coef.item()
        assert check.calibration_slope[name] == pytest.approx(slope)
    assert check.gain["predictor"] == check.c_index["predictor"] - check.c_index["covariates"]
    assert 0 < check.gain_interval["predictor"][0] < check.gain["predictor"]
    assert check.to_frame()["c_index"].tolist() == list(check.c_index.values())
    assert np.ptp(np.bincount(check.risk_groups(2))) == 0
    pooled = CoxPHSurvivalAnalysis().fit(check.out_of_fold["predictor"].numpy()[:, None], y)
    assert check.calibration_slope["predictor"] == pytest.approx(pooled.coef_[0], abs=0.15)


def test_a_folds_own_outcomes_do_not_reach_its_risks():
    folds, time = np.arange(N) % 4, DATA.time.copy()
    before = torchpic.cross_validate(DATA.x, *OUTCOMES, folds, **QUICK).out_of_fold
    time[folds == 0] = time[folds == 0][::-1]
    after = torchpic.cross_validate(DATA.x, DATA.event, time, folds, **QUICK).out_of_fold
    for name in ("selection", "predictor"):
        change = (after[name] - before[name]).abs()
        assert change[folds == 0].max() < 1e-3 < change[folds == 1].max()


def test_noise_scores_a_half_within_its_interval_and_empty_models_are_counted():
    runs, found = 24, []
    for seed in range(runs):
        data = simulate(60, 100, 0, seed=seed)
        found.append(torchpic.cross_validate(data.x, data.event, data.time, 3, **QUICK))
    c_indexes = [check.c_index["predictor"] for check in found]
    assert abs(np.mean(c_indexes) - 0.5) < 3 * np.std(c_indexes) / runs**0.5
    intervals = np.array([check.c_index_interval["predictor"] for check in found])
    # Five or more misses in 24 have a chance under 1% at a coverage of 0.95.
    assert ((intervals[:, 0] > 0.5) | (intervals[:, 1] < 0.5)).sum() < 5
    empty = next(check for check in found if check.empty_folds == 3)
    assert empty.c_index["selection"] == empty.c_index["covariates"] == 0.5
    assert "Nothing was selected in 3 of 3 folds" in empty.summary()


def test_repeats_splitters_and_designs():
    splitter = RepeatedStratifiedKFold(n_splits=2, n_repeats=2, random_state=0)
    design = {"strata": np.arange(N) % 2, "weight": 1 + np.arange(N) % 3, "entry": DATA.time / 4}
    check = torchpic.cross_validate(DATA.x, *OUTCOMES, splitter, **design, **QUICK)
    _, first = next(splitter.split(DATA.x, DATA.event))
    assert np.flatnonzero(check.folds[0] == 0).tolist() == first.tolist()
    each = [
        torchpic.metrics.harrell_c(
            risks, *OUTCOMES, **design | {"strata": 2 * folds + design["strata"]}
        )
        for risks, folds in zip(check.out_of_fold["predictor"], check.folds.numpy(), strict=True)
    ]
    assert check.c_index["predictor"] == pytest.approx(np.mean(each))
    assert np.isnan(check.integrated_brier_score["predictor"])
    assert "case weights" in check.notes[0]
    drawn = torchpic.cross_validate(DATA.x, *OUTCOMES, 2, 3, predictor=False, **QUICK)
    assert (drawn.folds.shape, [*drawn.c_index]) == ((3, N), ["covariates", "selection"])
    assert not torch.equal(*drawn.folds[:2])
    with pytest.raises(ValueError, match="predictor=True"):
        drawn.risk_groups(model="predictor")


@pytest.mark.filterwarnings("ignore::torchpic.PICWarning")
@pytest.mark.parametrize("encoded", [False, True])
def test_a_covariate_whose_only_carrier_is_in_the_fold_stops_nothing(encoded):
    rare = np.arange(N) == np.argsort(DATA.time)[N // 2]
    x = pd.DataFrame(DATA.x).assign(site=rare * 1.0 if encoded else np.where(rare, "b", "a"))
    check = torchpic.cross_validate(x, *OUTCOMES, 3, unpenalized=["site"], **QUICK)
    assert sorted(len(result.unpenalized) for result in check.results) == [0, 1, 1]


def test_repeated_rows_share_a_fold():
    twice = [np.repeat(part, 2, axis=0) for part in (DATA.x, *OUTCOMES)]
    with pytest.warns(torchpic.PICWarning, match="count as one subject"):
        check = torchpic.cross_validate(*twice, 2, **QUICK)
    assert (check.notes[0].code, check.n) == ("repeated_rows", len(DATA.x))
    assert torch.equal(check.folds[::2], check.folds[1::2])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"folds": 100}, r"folds is 100, but there are \d+ events.*Use fewer folds"),
        ({"folds": None}, "folds is None"),
        ({"folds": 1}, "folds is 1"),
        ({"folds": np.where(DATA.event, np.arange(N) % 2, 7)}, "Fold '7' has no events. Merge"),
        ({"folds": np.zeros(N)}, "holds every subject"),
        ({"folds": np.arange(N) % 2, "repeats": 2}, "the folds are given"),
        ({"folds": [(np.arange(60), np.arange(50, N))]}, "Split 0 does not"),
        ({"folds": [(np.arange(60), np.arange(60, N))]}, "The last splits do not"),
        ({"folds": pd.Series(np.arange(N) % 2)[::-1]}, "in a different order"),
        ({"unpenalized": ["grad"]}, "Did you mean 'grade'"),
    ],
)
def test_bad_folds_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        torchpic.cross_validate(RAW, *OUTCOMES, **given, **QUICK)


@pytest.mark.parametrize("options", [{}, {"unpenalized": ["rare"]}])
@pytest.mark.filterwarnings("ignore:.*The category 'rare' has no events")
def test_a_gene_without_deaths_costs_no_figure_and_no_warning(options):
    random = np.random.default_rng(0)
    x = pd.DataFrame(1.0 * (random.random((400, 10)) < 0.3)).add_prefix("gene")
    x["rare"] = rare = np.arange(400) < 15
    life, end = random.exponential(np.exp(-x["gene0"])), random.uniform(0.5, 4, 400)
    event = (life < end) & ~rare
    check = torchpic.cross_validate(x, event, np.where(event, life, end), **options)
    assert all(fit.is_firth and fit.risk_coef[-1] > -6 for fit in check.results)
    assert np.isfinite(check.to_frame().iloc[1:, 1:].to_numpy(float)).all()
    assert 0.7 < check.calibration_slope["selection"] < 1.3
    assert ("firth_folds" in [note.code for note in check.notes]) == (not options)


def test_resamples_and_paths_keep_the_penalised_sizes_and_count_verdicts():
    data = simulate(150, 20, 4, sizes=(0.4, 0.8), correlation=0.8, seed=1)
    given, options = (data.x, data.event, data.time), {"penalty": "lasso", "smooth": True}
    table = torchpic.selection_stability(*given, 6, **options).set_index("feature")
    subsets = stratified_subsets(data.event, 6, 0.8, 0)
    fits = torchpic.fit_batch(*given, subsets, **options)
    counts = [sum(name in fit.confirmed_terms for fit in fits) for name in table.index]
    assert table["confirmed"].tolist() == counts
    assert 0 < table["confirmed"].sum() < table["selected"].sum()
    at = fits[0].names.index(best := table.index[0])
    assert table["median_coef_std"][best] == pytest.approx(
        np.median([f.coef_std[at] for f in fits])
    )
    path, fit = torchpic.coefficient_path(*given, [], **options), torchpic.fit(*given, **options)
    assert path.coef_std[0, path.names.index(best)] == pytest.approx(float(fit.coef_std[at]))
