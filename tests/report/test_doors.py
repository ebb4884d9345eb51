"""Plots, the page, the baselines and the loss take labels, Polars and durations as ``fit`` does."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from matplotlib.figure import Figure

import torchpic
from torchpic import report, studies
from torchpic.data import read_cohort, simulate
from torchpic.report.gallery import Gallery

N = 60
DESIGN = ("strata", "weight", "entry")


def labelled():
    data, ids = simulate(N, 3, 1), [f"P{row}" for row in range(N)]
    days = np.ceil(100 * data.time) + 1
    columns = {"event": data.event, "time": days, "strata": np.arange(N) % 2}
    columns |= {"weight": 1.0 + np.arange(N) % 3, "entry": days // 4}
    x = pd.DataFrame(data.x, ids, ["a", "b", "c"])
    return {"x": x} | {name: pd.Series(values, ids) for name, values in columns.items()}


def model():
    result = torchpic.fit(**labelled(), lam=0.05)
    assert result.selected
    return result


def page(path, **given):
    report.write_report(path, model(), **given, time_unit="days")
    return path.read_text(encoding="utf-8")


def curves(_, **given):
    ax = report.plot_risk_groups(model(), **given, ax=Figure().add_subplot())
    return [line.get_xydata().tolist() for line in ax.lines]


def baseline(selector, **options):
    def select(_, **given):
        found = selector(**given, **options)
        return found.selected_names, np.round(found.coef_std, 8).tolist()

    return select


def comparison(_, x, event, time):
    cohort = read_cohort(labelled()["x"].assign(t=1 + np.arange(N), e=1), time="t", event="e")
    cohort = replace(cohort, features=x, event=event, time=time)
    few = {"splits": 1, "methods": ["bic"], "progress": False}
    return studies.compare(cohort, **few).table["median_c"].tolist()


def loss(_, **given):
    return torchpic.SqrtCoxLoss()(torch.linspace(-1, 1, N), **given).item()


def mapped_loss(_, **given):
    return torch.vmap(torchpic.SqrtCoxLoss())(torch.eye(N), **given).tolist()


PLAIN = ("x", "event", "time")
DOORS = {
    "page": (page, (*PLAIN, *DESIGN)),
    "held out": (lambda path, **given: page(path, held_out=given), (*PLAIN, *DESIGN)),
    "risk groups": (curves, (*PLAIN, "weight", "entry")),
    "cox_bh": (baseline(studies.cox_bh), PLAIN),
    "forward_bic": (baseline(studies.forward_bic), PLAIN),
    "cv_lasso": (baseline(studies.cv_lasso, folds=2), PLAIN),
    "compare": (comparison, PLAIN),
    "loss": (loss, ("event", "time", *DESIGN)),
    "mapped loss": (mapped_loss, ("event", "time", *DESIGN)),
}


@pytest.fixture(autouse=True)
def only_outcomes_are_drawn(monkeypatch):
    """Pictures are slow, so only those that the subjects' outcomes reach are drawn."""
    draw = Gallery.draw

    def draw_some(gallery, name, *arguments, **keywords):
        if name.startswith(("training", "held_out", "out_of_fold", "volcano")):
            return draw(gallery, name, *arguments, **keywords)
        return None

    monkeypatch.setattr(Gallery, "draw", draw_some)


@pytest.fixture
def enter(door, tmp_path):
    function, names = DOORS[door]
    return lambda given: function(tmp_path / "page.html", **{name: given[name] for name in names})


@pytest.mark.parametrize(
    ("door", "name"), [(door, name) for door, (_, names) in DOORS.items() for name in names]
)
def test_labels_that_disagree_are_refused(enter, name):
    given = labelled()
    for values in (given[name].iloc[::-1], given[name].rename(index={"P7": "Q7"})):
        with pytest.raises(torchpic.PICError) as refused:
            enter(given | {name: values})
        assert refused.value.code == "labels_differ"
        assert name in refused.value.fields["inputs"]


@pytest.mark.parametrize("door", DOORS)
def test_containers_and_durations_change_nothing_and_a_default_index_warns(enter, door):
    given = labelled()
    expected = enter(given)
    spans = {name: pd.to_timedelta(given[name], unit="D") for name in ("time", "entry")}
    assert enter(given | spans) == expected
    polars = {
        name: pl.Series(one.to_numpy()) for name, one in (given | spans).items() if name != "x"
    }
    x = given["x"] if door == "compare" else pl.DataFrame(given["x"].to_dict("list"))
    assert enter(polars | {"x": x}) == expected
    with pytest.warns(torchpic.PICWarning) as caught:
        found = enter(given | {"time": given["time"].reset_index(drop=True)})
    assert {warning.message.code for warning in caught} == {"paired_by_position"}
    if door in ("page", "held out"):
        found, count = re.subn(
            r"<[^<>]+>x and time are paired by position[^<]+</\w+>\n?", "", found
        )
        assert count == 1
    assert found == expected


def test_a_feature_plot_finds_its_column_by_name_in_any_frame():
    result, x = model(), labelled()["x"]
    drawn = [
        report.plot_feature_survival(result, one, ax=Figure().add_subplot()).lines[0].get_ydata()
        for one in (x, x.iloc[::-1, ::-1], pl.DataFrame(x.iloc[:, ::-1].to_dict("list")))
    ]
    np.testing.assert_array_equal(drawn[1:], [drawn[0]] * 2)
