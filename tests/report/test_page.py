"""The page, read back as a reader would find it."""

import base64
import xml.etree.ElementTree as ET
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchpic
from torchpic.data import load_cohort, simulate
from torchpic.findings import Findings, Sample
from torchpic.lightning import PICCoxModule, SurvivalDataModule, cross_fit
from torchpic.messages import Note
from torchpic.metrics.checks import check_follow_up
from torchpic.report import write_report
from torchpic.report.page import write_page, write_validation_page

MARKUP = '<script>alert("x")</script> & $a$ 基因'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.plots, self.links = set(), [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]
        self.plots += [value for name, value in attrs if name == "alt"]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def written(tmp_path):
    def write(*arguments, **keywords):
        write_report(tmp_path / "report.html", *arguments, **keywords)
        return Page(tmp_path / "report.html")

    return write


def small(p=3, s=1, n=120):
    drawn = simulate(n, p, s)
    return drawn.x, drawn.event, drawn.time


@pytest.mark.usefixtures("rendered")
def test_a_full_page_is_self_contained_and_keeps_text_as_text(written):
    x, event, time = small(n=180)
    x = pd.DataFrame(x, columns=[f"{MARKUP}{number}" for number in range(3)])
    data, others = (x[:120], event[:120], time[:120]), (x[120:], event[120:], time[120:])
    result = torchpic.fit(*data, seed=41)
    held_out = dict(zip(("x", "event", "time"), others, strict=True))
    settings = {"data": {"path": MARKUP, "rows": np.int64(3)}}
    page = written(
        result, *data, held_out=held_out, notes=[MARKUP], settings=settings, title=MARKUP
    )

    assert "script" not in page.tags
    assert page.texts.count(MARKUP) == 3
    assert result.selected_names[0] in page.texts
    assert f"{torchpic.metrics.harrell_c(result.predict(others[0]), *others[1:]):.3f}" in page.texts
    for words in (
        "Exact guarantee",
        "allow for the selection",
        "Seed 41",
        "rows: 3",
        torchpic.__version__,
    ):
        assert words in page.text
    assert page.plots == [
        "Hazard ratios",
        "Risk groups of the selection, out of fold",
        f"Calibration at time {float(f'{np.median(time[:120][event[:120]]):.2g}'):g}, out of fold",
        "Gain over chance, out of fold",
        "Risk groups of the selection, held out",
        page.plots[5],
        "Gain over chance, held out",
        "Kaplan–Meier by risk group",
        "Baseline survival",
        "Baseline cumulative hazard",
        "Kaplan–Meier by risk group",
        page.plots[11],
        "The data against pure noise",
        "Feature scores",
        "Coefficient path",
        "Selection stability",
        "Marginal associations",
    ]
    for link in page.links:
        kind, _, picture = link.partition(",")
        assert kind == "data:image/svg+xml;base64"
        assert ET.fromstring(base64.b64decode(picture)).tag.endswith("svg")


@pytest.mark.usefixtures("rendered")
def test_a_saved_model_alone_gives_the_same_page_twice(written, tmp_path):
    pbc = load_cohort("pbc")
    torchpic.fit(pbc.features, pbc.event, pbc.time).save(tmp_path / "model.pt")
    first, second = (written(torchpic.load(tmp_path / "model.pt")) for _ in range(2))
    assert "A higher risk goes with higher bili" in first.text
    assert "The endpoint was not named. The unit of time was not stated." in first.text
    assert (first.texts, first.links) == (second.texts, second.links)
    assert "Hazard ratios" not in first.texts


@pytest.mark.usefixtures("rendered")
def test_an_empty_wide_model_shows_near_misses_in_a_small_file(written, tmp_path):
    data = small(20_000, 0, n=100)
    result = torchpic.fit(*data, n_draws=99)
    page = written(result, *data)
    assert "No feature was selected" in page.text
    assert result.names[result.scores.argmax()] in page.texts
    assert {"Coefficient path", "Selection stability"}.isdisjoint(page.plots)
    assert (tmp_path / "report.html").stat().st_size < 400_000


def test_an_empty_page_says_what_the_predictor_achieves(written):
    data = small(5000, 0, n=60)
    result = torchpic.fit(*data, n_draws=99, predictor=True)
    index = torchpic.cross_validate(*data, n_draws=99).c_index["predictor"]
    text = written(result, *data).text
    assert f"The nearest misses: {result.names[result.scores.argmax()]}," in text
    assert f"Out of fold, the predictor has a C-index of {index:.3f}" in text


@pytest.mark.filterwarnings("ignore::torchpic.PICWarning")
def test_a_separated_fit_is_flagged_and_drawn_from_firths_refit(written):
    x, event, time = small()
    # Those who are followed longest carry it, and none of them has the event.
    x[:, 2] = time > np.quantile(time, 0.8)
    event = event & (x[:, 2] == 0)
    result = torchpic.fit(x, event, time, vouch=["x2"])
    page = written(result, x, event, time, validation=False)
    assert (result.status, result.predicts_soundly) == ("separated", True)
    for words in (
        "'x2' have no finite",
        "with Firth's penalty",
        "24 carriers, 0 events",
        "A lower risk goes with x2 = 1.",
    ):
        assert words in page.text
    assert {"Baseline survival", "Hazard ratios", "x2"} <= {*page.plots}
    unrefitted = torchpic.fit(x, event, time, vouch=["x2"], lam=result.lam)
    assert "Baseline survival" not in written(unrefitted).plots


def test_the_findings_lead_with_the_confirmed_and_mark_the_rest(written, pbc_data):
    result = torchpic.fit(*pbc_data, fdr=0.1)
    page = written(result, *pbc_data, validation=False, endpoint="death", time_unit="days")
    opening = page.texts[page.texts.index("Findings") : page.texts.index("Cohort")]
    cells = [text for text in opening if text.strip()]
    marks = ("confirmed", "tentative")
    rows = [(cells[at - 1], cell) for at, cell in enumerate(cells) if cell in marks]
    assert dict(rows) == {verdict.term: verdict.word for verdict in result.verdicts}
    assert [word for _, word in rows] == sorted(word for _, word in rows)
    for words in ("The endpoint is death. Time is in days.", "rate of 0.1", "against a proxy"):
        assert words in " ".join(opening)
    assert "bili seems to change over time" in " ".join(opening)
    assert "bili, over time" in page.plots
    assert "Not shown: 7 further columns." in page.text


@pytest.mark.filterwarnings("ignore::torchpic.PICWarning")
def test_the_page_claims_only_what_holds_for_its_fit(written, pbc_data):
    def words(result, **more):
        return " ".join(written(result, validation=False, **more).text.split())

    plain = words(torchpic.fit(*pbc_data, lam=0))
    assert "The model holds 17 features, with no selection among them." in plain
    assert "only tentative" not in plain
    assert "are penalised" not in plain
    few = words(torchpic.fit(*pbc_data, subject=np.arange(276) % 20, fdr=0.1, n_draws=199))
    assert "false discovery rate of" not in few
    assert "Without a test, a selection counts as tentative." in few
    assert "are penalised" not in few
    result = torchpic.fit(*pbc_data, n_draws=199)
    usual = words(result, refit=torchpic.refit(result, *pbc_data))
    assert "Those intervals make room for the selection, but do not allow for that test." in usual


def test_a_model_without_verdicts_still_gives_an_indicators_ratio_per_unit(written):
    result = torchpic.load(Path(__file__).parents[1] / "released/release_2/runs/study/model.pt")
    ratio = float(result.coef[result.names.index("TP53:mutation")].exp())
    assert f"{ratio:.3g} per unit" in " ".join(written(result).text.split())


def test_a_ratio_that_has_no_late_value_says_so(written):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"gene": np.arange(300) < 30, "age": rng.normal(size=300)}, dtype=float)
    time = np.where(x["gene"], rng.uniform(0.3, 0.35, 300), rng.exponential(size=300))
    data = x, np.ones(300, dtype=bool), time
    result = torchpic.fit(*data, n_draws=199)
    page = written(result, refit=torchpic.refit(result, *data))
    assert "and not estimable after" in page.text


def test_a_design_and_a_voided_guarantee_are_stated(written):
    x, event, time = small()
    design = {"strata": np.arange(120) % 12, "weight": 1 + np.arange(120) % 5, "entry": time / 3}
    result = torchpic.fit(x, event, time, **design, unpenalized=[0], n_draws=99)
    result = result.without_guarantee("it was learned")
    page = written(result, x, event, time, **design)
    for words in ("No guarantee: it was learned", "12 strata", "robust", "entry times"):
        assert words in page.text
    assert "no feature matters" not in page.text
    with pytest.raises(ValueError, match="Give strata= and weight= and entry="):
        written(result, x, event, time)


def test_an_honest_refit_is_shown_as_such(written):
    refit = torchpic.split_refit(*small())
    page = written(refit.selection, refit=refit)
    assert "60 held-out subjects" in page.text
    assert "optimistic" not in page.text
    with pytest.raises(ValueError, match="other features"):
        written(torchpic.fit(*small(), lam=0), refit=refit)


@pytest.mark.filterwarnings("ignore::torchpic.PICWarning")
def test_a_problem_that_was_not_fitted_says_why(written):
    x, event, time = small()
    (result,) = torchpic.fit_batch(x, [event & False], time)
    doubt = Note("odd_time", "Check the times.").as_warned()
    page = written(result, notes=[doubt])
    assert "Not fitted (no_events)" in page.text
    assert (
        page.texts.count(
            "The analysis gave a warning (odd time), of which the analyst has the details."
        )
        == 1
    )


def test_the_page_shows_the_findings_that_it_is_given_and_fits_nothing(tmp_path, monkeypatch):
    data = small()
    result = torchpic.fit(*data, n_draws=99)
    training = Sample(data[0], check_follow_up(*data[1:]))
    found = Findings(result=result, refit=torchpic.refit(result, *data), training=training)
    monkeypatch.delattr("torchpic.core.solver.Solver.__init__")
    write_page(tmp_path / "page.html", result, [found])
    page = Page(tmp_path / "page.html")
    assert {"Hazard ratios", "Kaplan–Meier by risk group"} <= {*page.plots}
    assert "Cross-validation" not in page.texts


def test_a_cause_has_the_sections_of_a_single_fit_but_for_its_survival_curves(written):
    x, event, time = small(n=200)
    cause = event * (1 + np.arange(200) % 3 // 2)
    names = {1: MARKUP, 2: "death"}
    model = torchpic.fit_competing(x, cause, time, causes=names, n_draws=99)
    both = written(model, x, cause, time)
    alone = written(torchpic.fit(x, cause == 1, time, alpha=0.025, n_draws=99), x, cause == 1, time)

    def part(page, first, last, after=0):
        start = page.texts.index(first, after)
        return page.texts[start : page.texts.index(last, start)]

    details = both.texts.index(f"The selection for {MARKUP}")
    assert part(both, "Selection", "Associations", details) == part(
        alone, "Selection", "Associations"
    )
    assert part(both, "Hazard ratios", "Cross-validation") == part(
        alone, "Hazard ratios", "Cross-validation"
    )
    assert both.texts.index("confirmed") < both.texts.index(f"The hazard of {MARKUP}")
    curves = ("Risk groups", "Calibration", "Baseline", "Kaplan", "x")
    assert {plot for plot in alone.plots if not plot.startswith(curves)} <= {*both.plots}
    assert not any(plot.startswith(curves[:-1]) for plot in both.plots)
    assert "script" not in both.tags


def test_the_flow_is_drawn_from_a_cohorts_notes(written):
    lung = load_cohort("lung")
    result = torchpic.fit(lung.features[:100], lung.event[:100], lung.time[:100], lam=1)
    texts = written(result, notes=lung.notes).texts
    assert {"168 subjects in the files", "68 not given to the fit"} <= {*texts}
    assert "The endpoint is death. Time is in days." in " ".join(texts)
    in_years = torchpic.fit(lung.features, lung.event, lung.time / 365.25, lam=1)
    assert "The unit of time was not stated." in written(in_years, notes=lung.notes).text


def test_half_the_data_is_refused(written):
    x, event, time = small()
    with pytest.raises(ValueError, match="Give 'x', 'event', 'time' together"):
        written(torchpic.fit(x, event, time), x)


def test_an_interruption_leaves_the_earlier_page(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    (tmp_path / "report.html").write_text("earlier")
    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_report(tmp_path / "report.html", torchpic.fit(*small()))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_doubt_about_the_data_stands_once_above_the_figures(written):
    data = [np.repeat(part, 3, axis=0) for part in small(n=40)]
    with pytest.warns(torchpic.PICWarning):
        result = torchpic.fit(*data, n_draws=99)
    text, doubt = written(result, *data).text, "counted as one subject: 120 rows of 40 subjects."
    assert text.count(doubt) == 1
    assert text.index(doubt) < text.index("Hazard ratios")


@pytest.mark.filterwarnings("ignore")
def test_folds_have_a_page_of_their_own_assessment(written, tmp_path):
    data = small()
    module = SurvivalDataModule.from_arrays(*data)
    folds = cross_fit(lambda: PICCoxModule(n_draws=99), module, 2, progress=False)
    folds.write_report(tmp_path / "folds.html")
    for page in (written(folds), Page(tmp_path / "folds.html")):
        assert f"the predictor has a C-index of {folds.c_index:.3f}" in page.text
        assert {"The folds", "Cross-validation"} <= {*page.texts}
        assert "Selection" not in page.texts
    others = simulate(80, 3, 1, seed=1)
    compared = folds.validate(others.x, others.event, others.time)
    found = Findings(result=folds.results[0], held_out_comparison=compared)
    write_validation_page(tmp_path / "others.html", folds, [found])
    page = Page(tmp_path / "others.html")
    assert "Confirmed every time: x" in page.text
    assert "We analysed" not in page.text
    assert "assessed on 80 subjects" in page.text
    with pytest.raises(ValueError, match="Leave out 'x', 'event', 'time'"):
        written(folds, *data)
    folds.save(tmp_path / "folds.pt")
    with pytest.raises(ValueError, match="holds no outcomes"):
        written(type(folds).load(tmp_path / "folds.pt"))
