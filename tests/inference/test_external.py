"""A fit on another cohort, and on another platform."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchpic
from torchpic.data import Encoder, simulate
from torchpic.data.recipe import Recipe
from torchpic.metrics import harrell_c

GENES = [f"g{number}" for number in range(5)]
DRAWN = simulate(240, 6, 2)
X = pd.DataFrame(DRAWN.x, columns=[*GENES, "age"]).assign(marker=np.arange(240) // 2 % 2 * 1.0)
OLD, NEW = X[:120], X[120:]
OUTCOME = DRAWN.event[120:], DRAWN.time[120:]


@pytest.fixture(scope="module")
def result():
    old = DRAWN.event[:120], DRAWN.time[:120]
    return torchpic.fit(OLD, *old, unpenalized=["age"], predictor=True, n_draws=199)


def test_each_model_is_scored_as_it_stands(result):
    found = torchpic.validate(result, NEW, *OUTCOME).c_index
    assert found["selection"] == pytest.approx(harrell_c(result.predict(NEW), *OUTCOME))
    assert found["predictor"] == pytest.approx(harrell_c(result.predictor.predict(NEW), *OUTCOME))
    by_age = harrell_c(NEW["age"], *OUTCOME)
    assert found["covariates"] in (pytest.approx(by_age), pytest.approx(1 - by_age))


def test_standardising_undoes_a_change_of_scale_and_spares_covariates_and_markers(result):
    moved = OLD.copy()
    moved[GENES] = OLD[GENES] * [2, 3, 4, 5, 6] + 100
    moved["age"], moved["marker"] = OLD["age"] + 1, 1.0
    found = torchpic.adapt(result, moved, standardize=True)
    np.testing.assert_allclose(found[GENES], OLD[GENES], atol=1e-9)
    np.testing.assert_array_equal(found[["age", "marker"]], moved[["age", "marker"]])
    named = torchpic.adapt(result, moved, standardize=["a*", "g0"])
    np.testing.assert_allclose(named[["age", "g0"]], OLD[["age", "g0"]], atol=1e-9)
    np.testing.assert_array_equal(named["g1"], moved["g1"])


def test_a_gap_is_filled_after_standardising(result):
    moved = NEW.assign(g0=(NEW["g0"] + 100).where(NEW.index > 125))
    found = torchpic.adapt(result, moved, standardize=True)["g0"]
    assert found[:6].tolist() == pytest.approx([OLD["g0"].mean()] * 6)
    assert found.std(ddof=0) == pytest.approx(OLD["g0"].std(ddof=0))


def test_an_absent_column_gets_the_mean_and_its_weight_is_told(result):
    at, name = result.selected[0], result.selected_names[0]
    with pytest.raises(ValueError, match=name):
        torchpic.adapt(result, NEW.drop(columns=name), standardize=True)
    with pytest.warns(torchpic.PICWarning) as caught:
        found = torchpic.adapt(result, NEW.drop(columns=name), fill_absent=True)
    assert [one.message.code for one in caught] == ["missing_weight"]
    np.testing.assert_allclose(found, NEW.assign(**{name: OLD[name].mean()}))
    for key, model in (("selection", result), ("predictor", result.predictor)):
        sizes = model.coef_std.abs()
        assert found.attrs["missing_weight"][key] == pytest.approx(float(sizes[at] / sizes.sum()))
    assert found.attrs["missing_weight"]["covariates"] == 0


def test_categories_are_encoded_and_never_standardised():
    raw = X[GENES].assign(site=pd.Categorical(list("abc") * 80))
    encoder = Encoder.fit(raw)
    fitted = torchpic.fit(encoder.transform(raw), DRAWN.event, DRAWN.time, lam=0)
    fitted = fitted.with_recipe(Recipe(encoder))
    found = torchpic.adapt(fitted, raw[:20], standardize=["*"])
    np.testing.assert_array_equal(found["site=b"], raw["site"][:20] == "b")
    assert fitted.predict(found).numpy() == pytest.approx(
        (found - fitted.center.numpy()).to_numpy() @ fitted.coef.numpy()
    )


@pytest.mark.parametrize(
    ("x", "options", "code"),
    [
        (NEW[:5], {"standardize": True}, "too_few_subjects"),
        (NEW, {"standardize": ["ENSG*"]}, "bad_option"),
        (NEW.add_prefix("probe"), {"fill_absent": True}, "missing_columns"),
        (NEW.to_numpy()[:, :3], {"fill_absent": True}, "wrong_width"),
    ],
)
def test_refusals(result, x, options, code):
    with pytest.raises(torchpic.PICError) as caught:
        torchpic.adapt(result, x, **options)
    assert caught.value.code == code


def test_what_spoils_a_validation_is_warned_of(result):
    def code(*data):
        with pytest.warns(torchpic.PICWarning) as caught:
            torchpic.validate(result, *data)
        (one,) = caught
        return one.message.code

    assert code(X, DRAWN.event, DRAWN.time) == "assessed_on_fitted"
    assert code(NEW[[*result.selected_names, "age"]], *OUTCOME) == "predictor_left_out"


def test_a_model_without_its_covariates_own_fit_claims_no_gain(result):
    found = torchpic.validate(replace(result, covariates_alone=None), NEW, *OUTCOME)
    assert np.isnan([found.gain["selection"], found.c_index["covariates"]]).all()


def test_fitted_subjects_are_told_among_others_where_times_tie():
    data = torchpic.data.simulate(400, 30, 0)
    time, fitted, others = np.ceil(data.time / 3), slice(160), slice(200, None)
    result = torchpic.fit(data.x[fitted], data.event[fitted], time[fitted], predictor=True)
    with pytest.warns(torchpic.PICWarning, match="no validation"):
        torchpic.validate(result, data.x[:200], data.event[:200], time[:200])
    assert not torchpic.validate(result, data.x[others], data.event[others], time[others]).notes
