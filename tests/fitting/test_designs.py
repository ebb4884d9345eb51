import numpy as np
import pytest

import torchpic
from benchmarks import noise
from tests import oracles
from torchpic.data import load_cohort, simulate

DATA = simulate(90, 8, 2, seed=4)
ARGUMENTS = DATA.x, DATA.event, DATA.time
ROW = np.arange(90)
PARTS = {"strata": ROW % 3, "weight": 1 + ROW % 2, "entry": DATA.time / 2, "unpenalized": [0]}


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("part", ["plain", "strata", "weight", "entry"])
def test_unpenalised_lung_fits_match_r(part, ties):
    lung, row = load_cohort("lung"), np.arange(1, 169)
    design = {
        "strata": lung.features["sex"],
        "weight": 1 + row % 3 / 2,
        "entry": np.floor(lung.time * (row % 4 / 5)),
    }
    expected = oracles.FITS["lung_unpenalised"][f"{part}_{ties}"]
    options = {name: values for name, values in design.items() if name == part}
    x = lung.features[list(expected)]
    result = torchpic.fit(x, lung.event, lung.time, lam=0, ties=ties, **options)
    np.testing.assert_allclose(result.coef, list(expected.values()), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("parts", "holding", "refused"),
    [
        (["strata"], "permutation", "pivotal"),
        (["weight"], "multiplier", "permutation"),
        (["unpenalized"], "multiplier", "gaussian"),
        (["entry"], "riskset", "multiplier"),
        (["strata", "weight"], "riskset", "permutation"),
        (["strata", "unpenalized"], "riskset", "multiplier"),
    ],
)
def test_the_null_suits_the_design_and_others_are_refused(parts, holding, refused):
    design = {name: PARTS[name] for name in parts}
    null = "permutation" if holding == "permutation" else "score"
    assert torchpic.fit(*ARGUMENTS, n_draws=19, null=holding, **design).null == holding
    result = torchpic.fit(*ARGUMENTS, n_draws=99, **design)
    assert (result.null, result.guarantee == "exact") == (null, null == "permutation")
    assert torchpic.lambda_pdb(*ARGUMENTS, n_draws=99, **design) == result.lam
    with pytest.raises(ValueError, match=f"null='{refused}' does not hold.*Use null='{null}'"):
        torchpic.fit(*ARGUMENTS, null=refused, **design)


def test_release_1s_rule_for_the_null_is_refused_with_what_to_write_instead():
    with pytest.raises(ValueError, match=r"removed. Use null='auto', or name.*'multiplier'") as no:
        torchpic.fit(*ARGUMENTS, null="release1")
    assert no.value.code == "bad_option"


def test_covariates_stay_in_an_empty_model_at_their_own_fit(pbc_data):
    x, event, time = pbc_data
    result = torchpic.fit(*pbc_data, unpenalized=["stage", 0], lam=1.0)
    alone = torchpic.fit(x[["trt", "stage"]], event, time, lam=0)
    assert (result.selected, result.unpenalized) == ([], [0, 16])
    np.testing.assert_allclose(result.coef[[0, 16]], alone.coef, atol=1e-8)
    _, gradient = oracles.root_loss_and_gradient(result.coef_std, *pbc_data)
    threshold = torchpic.zero_threshold(*pbc_data, unpenalized=["stage", "trt"])
    assert threshold == pytest.approx(np.abs(gradient).max(), abs=1e-10)


def test_a_feature_that_only_tracks_a_covariate_is_not_selected():
    random = np.random.default_rng(0)
    age = random.normal(size=200)
    data = simulate(x=age[:, None], s=1)
    x = np.column_stack([age + random.normal(0, 0.5, 200), 2 * age, age])
    assert torchpic.fit(x[:, :1], data.event, data.time).selected == [0]
    adjusted = torchpic.fit(x, data.event, data.time, unpenalized=2)
    assert (adjusted.selected, adjusted.duplicates) == ([], {"x1": "x2"})


def test_a_weight_of_zero_drops_the_row_and_the_scale_of_weights_is_nothing():
    x, kept = DATA.x.copy(), ROW % 5 > 0
    x[0] = np.nan
    result = torchpic.fit(x, DATA.event, DATA.time, weight=7.0 * kept)
    oracles.assert_same_fit(result, torchpic.fit(*(part[kept] for part in ARGUMENTS)))
    assert result.notes == ("Rows dropped for a weight of 0: 18.",)
    weighted = [torchpic.fit(*ARGUMENTS, weight=PARTS["weight"] * k) for k in (1, 1e-3)]
    oracles.assert_same_fit(*weighted)


def test_strata_of_one_subject_or_with_no_event_are_fine():
    strata = np.where(ROW < 3, ROW.astype(str), np.where(~DATA.event & (ROW < 30), "none", "rest"))
    for options in ({}, {"unpenalized": [0]}, {"weight": PARTS["weight"], "null": "multiplier"}):
        result = torchpic.fit(*ARGUMENTS, strata=strata, **options)
        assert set(DATA.support) <= set(result.used)
        assert result.predict_survival(DATA.x[:1], [5.0], strata=["none"]).item() == 1


def with_column(values):
    return np.column_stack([DATA.x, values])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weight": np.where(ROW == 4, -2, 1)}, "weight holds -2.0 in row 4"),
        ({"entry": np.where(ROW == 6, DATA.time, 0)}, "in row 6.*not before its time"),
        ({"strata": np.where(ROW == 2, np.nan, 1)}, "strata holds nan in row 2"),
        ({"strata": ["a"] * 89 + [np.nan]}, "strata holds nan in row 89"),
        ({"feature_names": range(7, -1, -1), "unpenalized": [7]}, "a position or the column named"),
        ({"strata": ROW}, "No event has another subject"),
        (
            {
                "strata": ROW // 2,
                "weight": np.where(DATA.event, 1, 1e-9)
                * np.where(DATA.event.argmin() == ROW, 1e12, 1),
            },
            "not positive",
        ),
        ({"unpenalized": ["x9"]}, "'x9', which is no column of x"),
        ({"unpenalized": [8]}, "position 8, but x has 8 columns"),
        ({"unpenalized": [True]}, "names or positions"),
        ({"x": with_column(np.ones(90)), "unpenalized": [8]}, "'x8' is constant"),
        ({"x": with_column(DATA.x[:, 1]), "unpenalized": [1, 8]}, "'x1' and 'x8' are collinear"),
        (
            {"x": with_column(DATA.x[:, 1] - DATA.x[:, 2]), "unpenalized": [0, 1, 2, 8]},
            "covariates 'x1', 'x2', 'x8' have no unique",
        ),
        ({"x": with_column(DATA.event), "unpenalized": [0, 8]}, "covariates 'x8' have no unique"),
        (
            {"x": with_column(ROW % 3), "unpenalized": [8], "strata": ROW % 3},
            "covariates 'x8' have no unique",
        ),
    ],
)
def test_bad_designs_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        torchpic.fit(**{"x": DATA.x, "event": DATA.event, "time": DATA.time} | change)


def test_the_censoring_check_finds_a_shift_and_a_batch_of_wider_features():
    reversed_roles = torchpic.check_censoring(DATA.x, ~DATA.event, DATA.time)
    assert reversed_roles.predictors[0] in [f"x{j}" for j in DATA.support]
    study = noise.SCENARIOS["A batch with longer follow-up and wider features"]
    batch = torchpic.check_censoring(**study(np.random.default_rng(0)))
    assert batch.predictors[0] == "overall spread"
    assert "may then select too often" in str(batch)
    assert torchpic.check_censoring(DATA.x, np.ones(90), DATA.time).p_value == 1


def test_features_that_drive_only_the_event_do_not_trip_the_censoring_check():
    data = simulate(100, 6, 2, n_outcomes=200)
    p_values = [
        torchpic.check_censoring(data.x, event, time, n_draws=39, seed=seed).p_value
        for seed, (event, time) in enumerate(zip(data.event, data.time, strict=True))
    ]
    assert np.mean(np.array(p_values) <= 0.2) == pytest.approx(0.2, abs=3 * (0.16 / 200) ** 0.5)
