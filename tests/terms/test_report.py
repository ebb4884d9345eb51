"""The plots and the page of a fit on terms."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import torchpic
from tests.report.pages import page_of
from torchpic.data import Encoder
from torchpic.report import plot_feature_survival, plot_term, plot_volcano, write_report


@pytest.fixture(scope="module")
def fitted(table):
    frame, event, time = table
    x = Encoder.fit(frame).transform(frame)
    terms = {"groups": True, "smooth": True, "interactions": True}
    result = torchpic.fit(x, event, time, n_draws=399, **terms)
    return result, x, event, time


@pytest.fixture(scope="module")
def refit(fitted):
    return torchpic.refit(*fitted)


def axes():
    return Figure().add_subplot()


def at_means(x, count, **changes):
    return x.mean().to_frame().T.iloc[[0] * count].assign(**changes)


@pytest.mark.parametrize("is_refit", [True, False])
def test_a_curve_is_the_models_own_log_hazard(fitted, refit, is_refit):
    result, x, *_ = fitted
    ax = plot_term(refit if is_refit else result, x, "age (curve)", ax=axes())
    ages, drawn = ax.lines[0].get_data()
    reference = float(ax.get_ylabel().split()[-1])
    assert reference == pytest.approx(x["age"].median(), abs=0.05)
    model = refit.model if is_refit else result
    log_hz = model.predict(at_means(x, len(ages) + 1, age=[reference, *ages]))
    np.testing.assert_allclose(drawn, log_hz[1:] - log_hz[0], atol=1e-9)
    band, rug = ax.collections
    assert bool(band.get_paths()) == is_refit
    assert len(rug.get_segments()) == len(x)


def test_an_interaction_is_curves_at_values_of_the_other_feature(fitted, refit):
    ax = plot_term(refit, fitted[1], "bili × dose", ax=axes())
    doses = [float(text.get_text()) for text in ax.get_legend().get_texts()]
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in ax.lines[:4]]
    product = float(refit.coef[refit.names.index("bili × dose")])
    assert np.polyfit(doses, slopes, 1)[0] == pytest.approx(product, rel=0.01)


def test_a_category_is_its_levels(fitted, refit, table):
    ax = plot_term(refit, fitted[1], "stage", ax=axes())
    counts = table[0]["stage"].value_counts().sort_index()
    names = [f"{level} ({count})" for level, count in counts.items()]
    assert [label.get_text() for label in ax.get_yticklabels()] == names
    np.testing.assert_allclose(ax.lines[0].get_xdata(), refit.coef[:3])
    with pytest.raises(ValueError, match="Did you mean 'stage'"):
        plot_term(refit, term="stge")


@pytest.mark.parametrize("unpenalized", [None, ["stage"]])
def test_a_category_with_gaps_is_still_its_levels(table, unpenalized):
    frame, event, time = table
    frame = frame[["stage", "noise"]].copy()
    frame.loc[:9, "stage"] = None
    x = Encoder.fit(frame).transform(frame)
    result = torchpic.fit(x, event, time, groups=True, unpenalized=unpenalized, n_draws=99)
    counts = frame["stage"].value_counts().sort_index().tolist()
    for given in (x, x.to_numpy()):
        ax = plot_term(result, given, "stage", ax=axes())
        np.testing.assert_allclose(ax.lines[0].get_xdata(), result.coef[:3])
        assert [int(one.get_text().split("(")[1][:-1]) for one in ax.get_yticklabels()] == counts
    counted = "of 1 candidate feature." if unpenalized else ": 1 single column and 1 group"
    assert counted in page_of(result)


def test_the_volcano_has_each_terms_own_p_value(fitted):
    ax = plot_volcano(fitted[0], ax=axes(), named=99)
    table = fitted[0].associations().dropna().set_index("feature")
    assert {text.get_text() for text in ax.texts} == {*table.index}
    for text in ax.texts:
        z, p_value = table.loc[text.get_text(), ["z", "p_value"]]
        assert text.xy == pytest.approx((z, -np.log10(p_value)))


def test_a_gene_set_is_the_genes_that_carry_it(outcomes_of):
    x = np.random.default_rng(1).normal(size=(300, 40))
    event, time = outcomes_of(0.25 * x[:, :12].sum(axis=1))
    result = torchpic.fit(x, event, time, gene_sets={"P": range(16)}, n_draws=399)
    ax = plot_term(torchpic.refit(result, x, event, time), x, "P", ax=axes())
    genes = result.gene_table().query("carries")["gene"].tolist()
    assert genes
    assert [label.get_text() for label in ax.get_yticklabels()] == genes


def test_survival_by_feature_follows_the_curve(fitted):
    result, x, *_ = fitted
    ax = plot_feature_survival(result, x, "age", ax=axes())
    ages = np.quantile(x["age"], [0.125, 0.375, 0.625, 0.875], method="inverted_cdf")
    expected = result.predict_survival(at_means(x, 4, age=ages), ax.lines[0].get_xdata()[1:])
    np.testing.assert_allclose([line.get_ydata()[1:] for line in ax.lines], expected)


def test_the_page_speaks_of_terms(fitted, tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    monkeypatch.setattr("torchpic.findings.repeating._RESAMPLES", 2)
    monkeypatch.setattr("torchpic.findings.limits._PATH_WORK", 0)
    for given in (fitted, fitted[:1]):
        write_report(tmp_path / "page.html", *given, validation=False)
        page = (tmp_path / "page.html").read_text()
        for name in fitted[0].selected_terms:
            assert f'alt="{name}"' in page
            assert f"<td>{name}</td>" in page
        assert "natural cubic splines" in page
        assert ">nan<" not in page


def test_the_settings_count_long_gene_sets(fitted):
    sets = {f"S{at}": [f"G{gene}" for gene in range(100)] for at in range(30)}
    text = page_of(fitted[0], settings={"gene_sets": sets, "smooth": ["age"]}).split("<pre>")[1]
    assert "3,000 entries" in text
    assert "age" in text
    assert "G99" not in text
