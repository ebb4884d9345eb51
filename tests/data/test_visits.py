"""Features that change with time: their files, ``merge_visits``, and survival along a path."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from matplotlib.figure import Figure

import torchpic
from tests.cli.quick import without_page
from tests.oracles import REFERENCE
from torchpic import PICWarning
from torchpic.cli import main
from torchpic.data import load_cohort, merge_visits, read_cohort
from torchpic.report import plot_risk_groups

R = json.loads((REFERENCE / "visits.json").read_text())
PBCSEQ = REFERENCE.parents[1] / "torchpic/data/builtin/pbcseq.csv"
DEATH = {"subject": "id", "visit_time": "day", "time": "futime", "event": "status"}
COLUMNS = ["age", "bili", "albumin"]
VISITS = pd.DataFrame({"id": [*"abaab"], "day": [30, 10, -5, 60, 20], "crp": [2, 7, 1, None, 8]})
ENDS = pd.DataFrame({"id": [*"ab"], "days": [90, 40], "died": [1, 0], "sex": [*"FM"]})
NAMED = {"subject": "id", "visit_time": "day", "time": "days", "event": "died"}


@pytest.fixture(scope="module")
def rows():
    return merge_visits(PBCSEQ, **DEATH, event_values=[2])


@pytest.fixture(scope="module")
def result(rows):
    design = {"entry": rows["entry"], "subject": rows["id"]}
    return torchpic.fit(rows[COLUMNS], rows["event"], rows["time"], lam=0, **design)


def test_the_rows_are_those_of_tmerge(rows):
    theirs = pd.read_csv(REFERENCE / "tmerge.csv")
    ours = rows[["id", "entry", "time", "event", "bili", "chol"]][: len(theirs)].astype(float)
    expected = theirs[["id", "tstart", "tstop", "death", "bili", "chol"]].astype(float)
    np.testing.assert_array_equal(ours, expected)
    assert len(rows) == R["rows"]


def test_the_fit_and_the_paths_match_r(rows, result):
    design = {"entry": rows["entry"], "subject": rows["id"]}
    refit = torchpic.refit(result, rows[COLUMNS], rows["event"], rows["time"], **design)
    np.testing.assert_allclose([refit.coef, refit.se], [R["coef"], R["robust_se"]], atol=1e-7)
    some = rows[rows["id"].astype(int).isin(R["subjects"])][::-1]
    found = result.predict_survival(some, R["times"], entry=some["entry"], subject=some["id"])
    np.testing.assert_allclose(found, R["paths"][::-1], atol=1e-7)


@pytest.mark.parametrize("has_strata", [False, True])
def test_a_paths_median_is_where_its_curve_reaches_a_half(rows, has_strata):
    rows = rows[:400].sample(frac=1, random_state=0)
    # A subject may move from one stratum to another.
    strata = rows["edema"] > 0 if has_strata else None
    path = {"entry": rows["entry"], "subject": rows["id"]}
    result = torchpic.fit(rows[COLUMNS], rows["event"], rows["time"], lam=0, strata=strata, **path)
    times = np.unique(rows["time"])
    for along in (path, {"entry": rows["entry"]}, {}):
        is_past = result.predict_survival(rows, times, strata, **along).numpy() <= 0.5
        expected = np.where(is_past.any(axis=1), times[is_past.argmax(axis=1)], np.inf)
        assert 0.1 < np.isfinite(expected).mean() < 0.9
        np.testing.assert_array_equal(result.predict_median(rows, strata, **along), expected)


def test_the_end_of_an_episode_is_not_drawn_as_a_censoring(rows, result):
    for some, has_ticks in ((rows[:90], False), (rows[:90].drop_duplicates("id"), True)):
        design = {"entry": some["entry"], "subject": some["id"], "ax": Figure().add_subplot()}
        ax = plot_risk_groups(result, some, some["event"], some["time"], **design)
        assert any(line.get_marker() == "|" for line in ax.lines) == has_ticks


def test_an_entry_conditions_on_being_alive(rows, result):
    whole = result.predict_survival(rows[:2], [1000, 2000])
    found = result.predict_survival(rows[:2], [500, 2000], entry=[1000, 1000])
    np.testing.assert_allclose(found, np.c_[[1, 1], whole[:, 1] / whole[:, 0]])
    with pytest.raises(ValueError, match="rows of subject '1' start at once"):
        result.predict_survival(rows[:2], 500, subject=rows["id"][:2])


@pytest.mark.parametrize(
    ("name", "entry", "time", "event"),
    [("tmerge", "tstart", "tstop", "death"), ("lifelines", "start", "stop", "event")],
)
def test_reads_what_others_write(rows, name, entry, time, event):
    path, outcome = REFERENCE / f"{name}.csv", {"time": time, "event": event}
    final = ["futime", "status"] * (name == "tmerge")
    cohort = read_cohort(path, subject="id", entry=entry, exclude=final, **outcome)
    ours = rows[rows["id"].astype(int) <= 40]
    if name == "lifelines":
        # It makes no new row for a visit at which nothing changed.
        ours = ours.groupby(ours[COLUMNS].diff().ne(0).any(axis=1).cumsum())
        ours = ours.last().assign(entry=ours["entry"].first())
    assert sorted(cohort.features.columns.drop("chol", errors="ignore")) == sorted(COLUMNS)
    np.testing.assert_array_equal(cohort.features[COLUMNS], ours[COLUMNS])
    read = np.c_[cohort.subject.astype(int), cohort.entry, cohort.time, cohort.event]
    np.testing.assert_array_equal(read, ours[["id", "entry", "time", "event"]].astype(float))
    with pytest.raises(ValueError, match="subject="):
        read_cohort(path, entry=entry, **outcome)
    with pytest.raises(ValueError, match=f"set entry='{entry}'"):
        read_cohort(path, subject="id", **outcome)
    with pytest.raises(ValueError, match="restarts the clock"):
        read_cohort(path, subject="id", start=entry, **outcome)


@pytest.mark.parametrize("given", ["", "--data.subject id", "--data.entry tstart"])
def test_inspect_keeps_every_episode(given, capsys):
    words = f"inspect {REFERENCE / 'tmerge.csv'} --data.time tstop --data.event death {given}"
    assert main(words.split()) == 0
    data = yaml.safe_load(capsys.readouterr().out.rpartition("\n\n")[2])["data"]
    assert (data["subject"], data["entry"], data.get("repeated")) == ("id", "tstart", None)


def test_survset_has_episodes():
    pytest.importorskip("SurvSet")
    heart = load_cohort("heart")
    assert (len(heart), len(set(heart.subject)), heart.event.sum()) == (172, 103, 75)
    assert (heart.entry > 0).sum() == 69


def test_survset_has_two_eyes_a_subject():
    pytest.importorskip("SurvSet")
    eyes = load_cohort("retinopathy")
    assert (len(eyes), len(set(eyes.subject))) == (394, 197)


def table(frame):
    return frame.astype(object).where(frame.notna(), None).to_numpy().tolist()


def test_values_go_forward_and_never_back():
    with pytest.warns(PICWarning, match=r"\('b'\) start before any visit"):
        found = merge_visits(VISITS, ENDS, **NAMED)
    assert list(found) == ["id", "entry", "time", "event", "sex", "crp"]
    expected = [
        ["a", 0, 30, 0, "F", 1],
        ["a", 30, 60, 0, "F", 2],
        ["a", 60, 90, 1, "F", 2],
        ["b", 0, 10, 0, "M", None],
        ["b", 10, 20, 0, "M", 7],
        ["b", 20, 40, 0, "M", 8],
    ]
    assert table(found) == expected
    late = merge_visits(VISITS, ENDS, **NAMED, before_first="drop")
    assert table(late) == expected[:3] + expected[4:]
    assert merge_visits(VISITS, ENDS, **NAMED, initial={"crp": 0})["crp"][3] == 0
    entered = merge_visits(VISITS, ENDS.assign(since=[45, 10]), **NAMED, entry="since")
    assert table(entered) == [["a", 45, 60, 0, "F", 2], expected[2], *expected[4:]]


def test_dates_and_causes():
    origin = pd.Timestamp("2020-02-01")
    visits = VISITS.assign(day=origin + pd.to_timedelta(VISITS["day"], "D"))
    ends = ENDS.assign(days=origin + pd.to_timedelta(ENDS["days"], "D"), on=origin, died=[2, 1])
    found = merge_visits(visits, ends, **NAMED, start="on", causes=[1, 2], before_first="drop")
    assert found[["time", "cause"]].to_numpy().T.tolist() == [[30, 60, 90, 20, 40], [0, 0, 2, 0, 1]]


@pytest.mark.parametrize(
    ("visits", "ends", "message"),
    [
        (VISITS, ENDS.assign(days=[90, 15]), "1 visit after the end of follow-up, of 'b'"),
        (VISITS, ENDS[:1], "no outcome for 'b'"),
        (VISITS, ENDS.assign(died=[1, None]), "with no outcome: 'b'"),
        (VISITS[VISITS["id"] == "a"], ENDS, "with no visit: 'b'"),
    ],
)
def test_what_is_dropped_is_named(visits, ends, message):
    with pytest.warns(PICWarning, match=message):
        found = merge_visits(visits, ends, **NAMED, before_first="drop")
    assert 8 not in found["crp"].tolist()


@pytest.mark.parametrize(
    ("visits", "ends", "message"),
    [
        (VISITS.assign(id=["a", None, *"aab"]), ENDS, "has no subject"),
        (VISITS.assign(day=[30, None, -5, 60, 20]), ENDS, "a visit of 'b' has no time"),
        (VISITS.assign(day=[30, 20, -5, 60, 20]), ENDS, "visits of 'b' at time 20 disagree"),
        (VISITS.assign(id=[*"xyxxy"]), ENDS, "No id is in both"),
        (VISITS, ENDS.assign(id="a"), "several rows of 'a'"),
        (VISITS.assign(days=90, died=[0, 0, 0, 1, 0]), None, "rows of 'a' disagree"),
        (VISITS.assign(time=1), ENDS, "a column 'time', a name that the"),
    ],
)
def test_bad_tables_are_refused_by_name(visits, ends, message):
    with pytest.raises(ValueError, match=message):
        merge_visits(visits, ends, **NAMED)


def test_a_clock_may_restart_after_each_event():
    ends = np.arange(1.0, 13).reshape(4, 3) ** 2
    rows = {"id": np.arange(4).repeat(3), "from": np.c_[np.zeros(4), ends[:, :2]].ravel()}
    rows |= {"to": ends.ravel(), "event": [1, 1, 0] * 4, "dose": np.sin(np.arange(12))}
    with pytest.warns(PICWarning, match="restarts the clock"):
        cohort = read_cohort(
            pd.DataFrame(rows), subject="id", start="from", time="to", event="event"
        )
    assert cohort.time[:3].tolist() == [1, 3, 5]


def test_visits_that_lose_the_censored_or_are_in_another_unit():
    ends = pd.DataFrame({"id": [*"abcdefghij"], "days": 90, "died": [1, 0] * 5})
    visits = pd.DataFrame({"id": ends["id"].repeat(2), "day": [0, 30] * 10, "crp": range(20)})
    of_the_dead = visits[visits["id"].isin([*"acegi"])]
    for tables, options, message in [
        ((visits, ends[::2]), {}, "5 subjects with no event status"),
        ((visits, ends.assign(died=[1, None] * 5)), {}, "blank_event='censored'"),
        ((of_the_dead, ends), {"before_first": "drop"}, "5 of 5 censored"),
        ((visits, ends.assign(days=3)), {}, "in one unit"),
    ]:
        with pytest.raises(ValueError, match=message):
            merge_visits(*tables, **NAMED, **options)
        with pytest.warns(PICWarning):
            assert merge_visits(*tables, **NAMED, **options, losses="accept")["event"].sum() == 5
    assert len(merge_visits(visits.assign(id=visits["id"].str.upper()), ends, **NAMED)) == 20


def test_late_entry_allows_for_those_who_died_before_a_first_visit():
    ends = pd.DataFrame(
        {"id": range(30), "days": [5] * 10 + [90] * 20, "died": [1] * 15 + [0] * 15}
    )
    visits = pd.DataFrame({"id": range(10, 30), "day": 30, "crp": range(20)})
    with pytest.warns(PICWarning, match="10 subjects with no visit"):
        assert (
            merge_visits(visits, ends, **NAMED, before_first="drop")["entry"].tolist() == [30] * 20
        )


def test_the_commands_go_from_visits_to_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    without_page(monkeypatch)
    read = f"--data.visits_path {PBCSEQ} --data.subject id --data.visit_time day"
    commands = [
        f"visits {read} --data.time futime --data.event status --data.event_values [2]",
        "fit --data.path rows.csv --data.subject id --data.entry entry --data.time time "
        "--data.event event --data.include [age,bili,albumin] --model.lam 0 --cv.folds 0 "
        "--model.predictor false --out run",
        f"visits {read} --out new.csv",
        "predict --model run --data new.csv --times 500 1500",
    ]
    assert [main(command.split()) for command in commands] == [0] * 4
    found = pd.read_csv("predictions.csv").drop_duplicates("id").set_index("id")
    curves = found.loc[R["subjects"], ["survival_500", "survival_1500"]]
    np.testing.assert_allclose(curves, np.array(R["paths"])[:, 1::2], atol=1e-7)
    each = pd.read_csv("predictions.csv")
    assert ((each["median_survival"] <= 1500) == (each["survival_1500"] <= 0.5)).all()

    # Alone in a table, a later visit starts its curve where it would beside other subjects' paths.
    later = pd.read_csv("new.csv").iloc[[1]]
    later.to_csv("later.csv", index=False)
    words = "predict --model run --data later.csv --times 500 --out predictions.csv"
    assert main(words.split()) == 0
    expected = (
        torchpic.load("run/model.pt").predict_survival(later, 500, entry=later["entry"]).item()
    )
    assert pd.read_csv("predictions.csv")["survival_500"].item() == pytest.approx(expected)
