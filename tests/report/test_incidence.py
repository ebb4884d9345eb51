"""Observed incidence, its plot, and the page of competing causes."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import torchpic
from tests.fitting.test_competing import CAUSE, DESIGNS, MGUS, TIME, R, X
from torchpic.metrics import aalen_johansen
from torchpic.report import plot_incidence, write_report


@pytest.fixture(scope="module")
def causes():
    return torchpic.fit_competing(X, CAUSE, TIME, causes={1: "relapse", 2: "death"}, n_draws=399)


@pytest.mark.parametrize("design", ["plain", "weight", "entry"])
def test_the_observed_incidence_matches_r(design):
    found = aalen_johansen(MGUS["status"], MGUS["time"], **DESIGNS[design]).values()
    expected = R["observed"][design]
    np.testing.assert_allclose([one.at(R["times"]) for one in found], expected["incidence"])
    for one, se in zip(found, expected["se"], strict=True):
        ours = one.se[np.searchsorted(one.times, R["times"][2:], side="right") - 1]
        if design == "weight":
            assert ours.isnan().all()
        else:
            # With late entry, R's jackknife agrees with Greenwood's form only in the limit.
            np.testing.assert_allclose(ours, se[2:], rtol=1e-6 if design == "plain" else 0.2)


def test_the_plot_draws_each_group_as_observed_and_as_predicted(causes):
    ax = plot_incidence(causes, X, CAUSE, TIME, of="death", ax=Figure().add_subplot())
    is_high = causes.results["death"].risk_groups(X).numpy() == 2
    observed, predicted = ax.lines[-2:]
    expected = aalen_johansen(CAUSE[is_high], TIME[is_high])[2].incidence
    np.testing.assert_allclose(observed.get_ydata()[1:], expected)
    mean = causes.predict_incidence(X[is_high], predicted.get_xdata())["death"].mean(dim=0)
    np.testing.assert_allclose(predicted.get_ydata(), mean)


def test_the_page_keeps_each_causes_figures_apart(causes, tmp_path):
    page, figures = tmp_path / "page.html", tmp_path / "figures"
    write_report(page, causes, X, CAUSE, TIME, validation=False, figures=figures)
    names = {path.stem for path in figures.iterdir()}
    assert names >= {f"cause_{k}_{plot}" for k in (1, 2) for plot in ("null", "training_incidence")}
    assert not any("risk_groups" in name or "baseline" in name for name in names)
    with pytest.raises(ValueError, match="Leave out 'horizon'"):
        write_report(page, causes, horizon=1)
