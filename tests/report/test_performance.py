"""The plots of a validation, the volcano, and their place on the page."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import torchpic
from torchpic import report
from torchpic.data import simulate

DRAWN = simulate(240, 5, 2)
OLD = DRAWN.x[:120], DRAWN.event[:120], DRAWN.time[:120]
X, TIME = DRAWN.x[120:], DRAWN.time[120:] * 1.01


@pytest.fixture(scope="module")
def result():
    return torchpic.fit(*OLD, predictor=True, n_draws=199, ties="efron", alpha=0.1)


@pytest.fixture(scope="module")
def check(result):
    """With no censoring, what was observed is a plain share."""
    return torchpic.validate(result, X, np.ones(120), TIME)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_calibration_sets_mean_predictions_against_shares(result, check, ax):
    horizon = float(np.median(TIME))
    report.plot_calibration(check, horizon, ax=ax, model="predictor", n_groups=4)
    chances = 1 - result.predictor.predict_survival(X, [horizon]).numpy()[:, 0]
    groups = np.argsort(chances).reshape(4, 30)
    predicted, observed = ax.lines[0].get_data()
    np.testing.assert_allclose(predicted, chances[groups].mean(axis=1))
    np.testing.assert_allclose(observed, (TIME[groups] <= horizon).mean(axis=1))


def test_calibration_shows_nothing_past_the_follow_up(result, ax):
    end = np.median(TIME)
    # All others are followed to the end: a curve that falls to 0 would be known for ever after.
    event = np.less(TIME, end) & (np.arange(120) % 2 == 0)
    check = torchpic.validate(result, X, event, np.where(event, TIME, end))
    assert not report.plot_calibration(check, 2 * end, ax=ax).lines


def test_numbers_at_risk(result, check, ax):
    report.plot_validation_groups(check, ax=ax)
    thirds = np.argsort(result.predictor.predict(X).numpy()).reshape(3, 40)
    expected = [str((TIME[rows] >= tick).sum()) for rows in thirds for tick in ax.get_xticks()]
    assert [text.get_text() for text in ax.texts if text.get_text().isdigit()] == expected


def test_the_gain_is_over_chance_without_covariates(check, ax):
    report.plot_gain(check, ax=ax)
    gains = [line.get_xdata()[0] for line in ax.lines[:2]]
    assert gains == pytest.approx([check.c_index[n] - 0.5 for n in ("selection", "predictor")])
    assert "chance" in ax.get_title()


def test_the_volcano_shows_the_associations(result, ax):
    report.plot_volcano(result, ax=ax)
    table = result.associations().iloc[result.selected].sort_values("z")
    z, height = ax.lines[-1].get_data()
    np.testing.assert_allclose(z, table["z"])
    np.testing.assert_allclose(10**-height, table["p_value"])


@pytest.mark.usefixtures("rendered")
def test_the_page_takes_a_validation_and_saves_its_figures(result, check, tmp_path):
    report.write_report(tmp_path / "r.html", result, validation=check, horizon=3, figures=tmp_path)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    for words in (f"C-index of {check.c_index['predictor']:.3f}", "Efron", "α = 0.1", "199 draws"):
        assert words in page
    assert "cross-validation" not in page
    assert len([*tmp_path.glob("*.svg")]) == len([*tmp_path.glob("*.pdf")]) == page.count("<img")
    assert ">Training data</text>" in (tmp_path / "volcano.svg").read_text(encoding="utf-8")
    calibration = (tmp_path / "held_out_calibration.svg").read_text(encoding="utf-8")
    assert "Calibration at time 3, held out</text>" in calibration
    assert b"/FontFile2" in (tmp_path / "held_out_gain.pdf").read_bytes()
