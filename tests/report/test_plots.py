"""What the plots draw, read back from their artists."""

import io
import xml.etree.ElementTree as ET

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import torchpic
from torchpic import metrics, report
from torchpic.data import load_cohort, simulate

ODD_NAMES = [r"$\notmath{$", "_a $b$", "tab\there", "x" * 200]


def new_axes(size=(6.4, 4)):
    return Figure(figsize=size, layout="constrained").add_subplot()


def drawn_texts(ax):
    picture = io.BytesIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture, format="svg")
    return [node.text for node in ET.fromstring(picture.getvalue()).iterfind(".//{*}text")]


def row_names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


@pytest.fixture(scope="module")
def pbc():
    cohort = load_cohort("pbc")
    data = cohort.features, cohort.event, cohort.time
    return torchpic.fit(*data), data


def test_the_null_plot_holds_every_draw_and_both_levels(pbc):
    result, _ = pbc
    ax = report.plot_null(result, ax=new_axes())
    assert ax.patches[0].get_data().values.sum() == 2000
    lines = [lines.get_segments()[0][0, 0] for lines in ax.collections]
    assert lines == [result.lam, result.zero_threshold]


def test_scores_stand_beside_their_names(pbc):
    result, _ = pbc
    ax = report.plot_scores(result, ax=new_axes(), others=2)
    assert {*row_names(ax)} == {*result.selected_names, "ascites", "protime"}
    expected = [float(result.scores[result.names.index(name)]) for name in row_names(ax)]
    assert [bar.get_width() for bar in ax.patches] == expected


@pytest.mark.parametrize("per", ["sd", "unit"])
def test_the_forest_shows_the_table_and_its_caveat(pbc, per):
    result, data = pbc
    refit = torchpic.refit(result, *data)
    ax = report.plot_hazard_ratios(refit, ax=new_axes(), per=per)
    table = refit.to_frame().set_index("feature").loc[row_names(ax)]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table[f"hr_per_{per}"])
    limits = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(limits, table[[f"hr_per_{per}_lower", f"hr_per_{per}_upper"]])
    assert "allowing for the selection" in ax.get_xlabel()
    confirmed = len(result.confirmed)
    assert {*row_names(ax)[:confirmed]} == {*result.confirmed_names}
    assert ax.lines[1].get_ydata().tolist() == [*range(confirmed, len(result.selected))]


def test_the_forest_draws_an_indicator_per_unit():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"rare": (np.arange(400) < 8) * 1.0, "dose": rng.normal(0, 3, 400)})
    data = x, np.ones(400), rng.exponential(np.exp(-x @ [np.log(17), 0.2]))
    refit = torchpic.refit(torchpic.fit(*data, n_draws=99), *data)
    ax, table = report.plot_hazard_ratios(refit, ax=new_axes()), refit.to_frame()
    assert row_names(ax) == ["rare", "dose"]
    expected = table["hr_per_unit"][0], table["hr_per_sd"][1]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), expected)
    assert [text.get_text().partition(" per ")[2] for text in ax.texts] == ["unit", "SD"]


def test_the_ratio_over_time_agrees_with_the_table(pbc):
    result, data = pbc
    refit = torchpic.refit(result, *data)
    ax = report.plot_ratio_over_time(refit, ax=new_axes())
    row = refit.to_frame().set_index("feature").loc["bili"]
    (_, early), (late, _) = ax.collections[1].get_segments()
    np.testing.assert_allclose(
        [*early, *late],
        row[["cut_time", "early_hr_per_sd", "cut_time", "late_hr_per_sd"]].astype(float),
    )
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), np.exp(row["sd"] * refit.drifts["bili"].curve[0].numpy())
    )
    with pytest.raises(ValueError, match="those are: 'bili'"):
        report.plot_ratio_over_time(refit, "albumin", ax=new_axes())


def test_a_shrunken_features_curves_follow_the_refit():
    drawn = simulate(200, 5, 1)
    data = drawn.x, drawn.event, drawn.time
    result = torchpic.fit(*data, penalty="lasso", n_draws=99)
    (at,) = result.selected
    ax = report.plot_feature_survival(result, drawn.x, ax=new_axes())
    low, high = (np.log(line.get_ydata()[20]) for line in (ax.lines[0], ax.lines[-1]))
    gap = np.ptp(np.quantile(drawn.x[:, at], [0.125, 0.875], method="inverted_cdf"))
    assert np.log(high / low) / gap == pytest.approx(float(torchpic.refit(result, *data).coef))
    assert abs(result.coef[at]) < 0.95 * abs(result.risk_coef[at])


def test_the_path_names_each_selected_line_at_its_end(pbc):
    result, data = pbc
    path = torchpic.coefficient_path(*data, lams=[0.1, 0.03])
    ax = report.plot_path(path, ax=new_axes())
    ends = {text.get_text(): text.xy[1] for text in ax.texts[1:]}
    assert ends == {
        name: path.coef_std[-1, path.names.index(name)] for name in result.selected_names
    }


def test_stability_marks_the_fits_own_selection(pbc):
    result, _ = pbc
    table = pd.DataFrame({"feature": ["bili", "ast", "age", "sex"], "share": [1, 0.6, 0.3, 0]})
    ax = report.plot_stability(table, result, ax=new_axes())
    assert row_names(ax) == ["bili", "ast", "age"]
    colours = [bar.get_facecolor() for bar in ax.patches]
    assert colours[0] == colours[2] != colours[1]


def test_curves_equal_predictions_at_the_means(pbc):
    result, (x, _, _) = pbc
    typical = x.mean().to_frame().T
    (line,) = report.plot_baseline(result, ax=new_axes(), kind="hazard").lines
    hazard = result.predict_cumulative_hazard(typical, line.get_xdata())
    np.testing.assert_allclose(line.get_ydata(), hazard[0])
    ax = report.plot_feature_survival(result, x, "albumin", ax=new_axes())
    values = [float(text.get_text()) for text in ax.get_legend().get_texts()]
    assert np.searchsorted(x["albumin"].quantile([0.25, 0.5, 0.75]), values).tolist() == [
        0,
        1,
        2,
        3,
    ]
    for value, line in zip(values, ax.lines, strict=True):
        survival = result.predict_survival(typical.assign(albumin=value), line.get_xdata())
        np.testing.assert_allclose(line.get_ydata(), survival[0])
    with pytest.raises(ValueError, match="Did you mean 'albumin'"):
        report.plot_feature_survival(result, x, "albumen", ax=new_axes())


def test_a_rare_count_still_shows_a_contrast(pbc):
    _, (x, event, time) = pbc
    rare = x[["bili"]].where(x["bili"] > 15, 0)
    ax = report.plot_feature_survival(torchpic.fit(rare, event, time), rare, ax=new_axes())
    assert len(ax.lines) == 3


def test_risk_groups_are_weighted_kaplan_meier_curves(pbc):
    result, (x, event, time) = pbc
    weight, high = 1 + np.arange(len(x)) % 3, result.risk_groups(x, 2).numpy() == 1
    ax = report.plot_risk_groups(result, x, event, time, ax=new_axes(), n_groups=2, weight=weight)
    curve = metrics.kaplan_meier(event[high], time[high], weight=weight[high])
    np.testing.assert_allclose(ax.lines[-1].get_ydata()[1:], curve.survival)
    assert ax.get_legend().get_texts()[1].get_text().startswith("high risk: 138 subjects")


def test_names_stay_text_in_every_plot():
    drawn = simulate(150, 4, 4)
    x, strata = pd.DataFrame(drawn.x, columns=ODD_NAMES), np.resize(ODD_NAMES, 150)
    data = x, drawn.event, drawn.time
    result = torchpic.fit(*data, strata=strata)
    plots = [
        report.plot_scores(result, ax=new_axes()),
        report.plot_hazard_ratios(torchpic.refit(result, *data, strata=strata), ax=new_axes()),
        report.plot_path(torchpic.coefficient_path(*data, lams=[0.02]), ax=new_axes()),
        report.plot_stability(pd.DataFrame({"feature": ODD_NAMES, "share": 1.0}), ax=new_axes()),
        report.plot_baseline(result, ax=new_axes()),
    ]
    for ax in plots:
        assert {*ODD_NAMES[:2], "tab here", "x" * 17 + "…" + "x" * 12} <= {*drawn_texts(ax)}
    ax = report.plot_feature_survival(result, x, 0, ax=new_axes(), stratum=ODD_NAMES[1])
    assert {ODD_NAMES[0], f"Time, in stratum {ODD_NAMES[1]}"} <= {*drawn_texts(ax)}


def test_thirty_names_do_not_overlap_on_small_axes():
    names = [f"feature {number}" for number in range(30)]
    ax = report.plot_stability(pd.DataFrame({"feature": names, "share": 0.9}), ax=new_axes())
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 30


def test_an_empty_model_says_so(pbc):
    _, data = pbc
    result = torchpic.fit(*data, lam=1)
    plots = {
        "no null was drawn": report.plot_null(result, ax=new_axes()),
        "not selected": report.plot_scores(result, ax=new_axes()),
        "No feature was": report.plot_hazard_ratios(torchpic.refit(result, *data), ax=new_axes()),
        "No feature": report.plot_feature_survival(result, data[0], ax=new_axes()),
        "empty model: 276 subjects": report.plot_risk_groups(result, *data, ax=new_axes()),
    }
    for words, ax in plots.items():
        assert words in " ".join(filter(None, drawn_texts(ax)))


def test_a_stability_table_under_other_names_is_refused(pbc):
    table = pd.DataFrame({"feature": ["x1", "x7"], "share": [0.9, 0.8]})
    with pytest.raises(ValueError, match="lacks the selected 'age'"):
        report.plot_stability(table, pbc[0], ax=new_axes())
    part = table.assign(feature=["bili", "ast"])
    assert row_names(report.plot_stability(part, pbc[0], ax=new_axes())) == ["bili", "ast"]
