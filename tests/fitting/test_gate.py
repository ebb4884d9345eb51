"""The gate for features that predict censoring."""

import numpy as np
import pytest

import torchpic
from benchmarks import noise
from tests import oracles
from torchpic.fitting import gate
from torchpic.report import methods, sections

BATCHES = noise.draw_group(
    "A batch with longer follow-up and wider features", np.random.default_rng(0)
)
QUICK = {"n_draws": 199, "check_data": False}


@pytest.fixture(scope="module")
def fits():
    nulls = "auto", "permutation", "score"
    return [
        *zip(*(torchpic.fit_batch(**BATCHES, null=null, **QUICK) for null in nulls), strict=True)
    ]


def is_shut(result):
    return any(note.code == "censoring_gate" for note in result.notes)


def test_a_selection_must_beat_both_nulls_and_lambda_stays(fits):
    assert sum(is_shut(default) for default, _, _ in fits) >= 5
    for default, shuffled, flipped in fits:
        assert (default.lam, default.null, shuffled.gate_p_value) == (
            shuffled.lam,
            "permutation",
            None,
        )
        assert default.selected == (shuffled.selected if flipped.selected else [])
        assert is_shut(default) == bool(shuffled.selected and not flipped.selected)
        if shuffled.selected:
            assert default.gate_p_value == flipped.p_value
            assert default.p_value == max(shuffled.p_value, flipped.p_value)
            assert float(default.marginal_p_values.min()) == default.p_value


def test_a_shut_gate_shows_wherever_the_fit_does(fits, tmp_path):
    at = next(at for at, (default, _, _) in enumerate(fits) if is_shut(default))
    study, (batched, _, flipped) = {name: each[at] for name, each in BATCHES.items()}, fits[at]
    result = torchpic.fit(**study, **QUICK, refine=True)
    oracles.assert_same_fit(result, batched)
    np.testing.assert_allclose(result.associations()["z"], flipped.associations()["z"], rtol=1e-3)
    result.save(tmp_path / "model.pt")
    assert torchpic.load(tmp_path / "model.pt").summary() == result.summary()
    said = f"the score null too (p = {result.p_value:.2g}), and did not"
    assert said in " ".join(result.summary().split())
    assert said in sections.selected(result, None, None)
    assert f"it did not (p = {result.p_value:.2g})" in methods.methods_text(result, [], [])
    path = torchpic.coefficient_path(**study, lams=[result.lam / 2], **QUICK)
    assert path.coef_std.any(dim=1).tolist() == [False, True]


def test_pbc_trips_the_test_and_passes(pbc_data):
    result = torchpic.fit(*pbc_data)
    assert result.selected_names == ["age", "edema", "bili", "albumin", "copper", "stage"]
    assert (result.gate_p_value, result.guarantee, result.notes) == (1 / 2001, "exact", ())


def test_an_empty_fit_pays_nothing(fits, monkeypatch):
    at = next(at for at, (_, shuffled, _) in enumerate(fits) if not shuffled.selected)
    for name in ("_mean_squares", "_predict_censoring"):
        monkeypatch.delattr(gate, name)
    result = torchpic.fit(**{name: each[at] for name, each in BATCHES.items()}, **QUICK)
    assert result.gate_p_value is None
    assert "Gate: not run" in result.summary()
    assert "Gate" not in fits[at][1].summary()


def test_a_feature_that_drives_only_the_event_seldom_trips_it():
    found = [one for (one,) in noise.fits("Four strata", 200, True, n_draws=99) if one.selected]
    assert len(found) > 100
    # Two tests at 0.01, and three standard errors.
    assert (
        np.mean([one.gate_p_value is not None for one in found]) <= 0.02 + 3 * (0.02 / 100) ** 0.5
    )
