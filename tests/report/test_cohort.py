from dataclasses import replace

import numpy as np
import pandas as pd

import torchpic
from tests.data.helpers import clean, read
from torchpic.data import load_cohort, read_cohort
from torchpic.data.flow import Flow
from torchpic.metrics.checks import check_follow_up
from torchpic.report import characteristics, write_report
from torchpic.report.cohort import Analysed, stages
from torchpic.report.describing import usual_table

LUNG = load_cohort("lung")


def test_the_flow_accounts_for_every_row():
    frame = clean()
    frame.loc[:1, "time"] = np.nan
    cohort = read(pd.concat([frame, frame[5:8]], ignore_index=True), repeated="first")
    flow = replace(cohort.flow, set_aside=((20, "held-out metrics"),))
    assert stages(flow, Analysed(60, 31)) == [
        ([], "93 rows in the files"),
        (
            [(2, "with a missing time"), (3, "further rows of the same subjects")],
            "88 subjects in the cohort",
        ),
        (
            [(20, "set aside for held-out metrics"), (8, "not given to the fit")],
            "60 subjects fitted, with 31 events",
        ),
    ]
    assert Flow.among([*cohort.notes, *LUNG.notes]) == cohort.flow
    assert Flow.among(map(str, cohort.notes)) is None


def test_characteristics_by_group_agree_with_pandas():
    frame = LUNG.features[["age", "ph.ecog"]].copy()
    frame.loc[:9, "age"] = np.nan
    sex = LUNG.features["sex"].map({1: "male", 2: "female"})
    table = characteristics(frame, LUNG.event, LUNG.time, by=sex)
    table = table.set_index(["characteristic", "level"])
    for name, own in frame.groupby(sex):
        low, middle, high = own["age"].quantile([0.25, 0.5, 0.75])
        assert table[name]["age", "median (Q1–Q3)"] == f"{middle:.3g} ({low:.3g}–{high:.3g})"
        assert table[name]["age", "missing"] == str(own["age"].isna().sum())
        is_one = own["ph.ecog"] == 1
        assert table[name]["ph.ecog", "1"] == f"{is_one.sum()} ({is_one.mean():.0%})"


def test_follow_up_is_that_of_the_censored_and_a_subject_counts_once():
    # Of a, b and c, only b and c are censored: after 4 half are still followed.
    rows = {"entry": [2, 0, 0, 0], "subject": ["b", "b", "a", "c"]}
    frame = pd.DataFrame({"dose": [0, 1, 1, 0]})
    table = characteristics(frame, [0, 0, 1, 0], [4, 2, 1, 9], **rows)
    found = dict(zip(table["characteristic"], table["All"], strict=True))
    assert [found[row] for row in ("Subjects", "Median follow-up", "dose")] == ["3", "4", "2 (67%)"]


def test_names_and_levels_stay_text(tmp_path):
    frame = pd.DataFrame({"<b>": ["<script>", "x", "x"]})
    table = characteristics(frame, [1, 0, 1], [1, 2, 3], by=["<i>", "<i>", "a"])
    result = torchpic.fit(LUNG.features, LUNG.event, LUNG.time, lam=1)
    write_report(tmp_path / "page.html", result, characteristics=table)
    page = (tmp_path / "page.html").read_text(encoding="utf-8").split("<h2>")[2]
    assert "<th>&lt;i&gt;</th>" in page
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert "<b>" not in page


def test_the_reports_table_is_short_and_names_no_rare_level():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({f"lab{at}": rng.choice(list("abcd"), 168) for at in range(15)})
    x = x.assign(age=LUNG.features["age"].to_numpy())
    result = torchpic.fit(x, LUNG.event, LUNG.time, lam=1)
    outcomes = check_follow_up(LUNG.event, LUNG.time, strata=np.arange(168) // 2)
    table = usual_table(result, {"All": (x, outcomes)})
    assert table["level"][3:5].tolist() == ["84 levels", "median (Q1–Q3)"]
    assert (len(table), table.attrs["left_out"]) == (21, 11)


def test_the_flow_does_not_count_samples_as_subjects():
    ids = [f"P{at}-T" for at in range(20)] + ["P0-N", "P1-N"]
    main = pd.DataFrame({"id": ids, "time": np.arange(22) % 20 + 1, "event": 1})
    genes = pd.DataFrame({"id": ids, "TP53": np.arange(22) * 7 % 11})
    for table, more in [(main, {"features_path": genes}), (main.merge(genes), {})]:
        flow = read_cohort(table, time="time", event="event", keep_samples="*-T", **more).flow
        assert stages(flow, Analysed(20, 20))[0].left == "22 rows in the files"
