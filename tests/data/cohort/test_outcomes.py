"""Event codes, times, dates and the design."""

import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import clean, read, save, told
from torchpic.data import Encoder, read_subjects


def table(**columns):
    size = len(next(iter(columns.values())))
    return pd.DataFrame({"time": 5.0, "event": 1, "x": np.arange(size) ** 2 + 0.5} | columns)


@pytest.mark.parametrize(
    "codes",
    [
        (1, 0),
        ("1.0", "0.0"),
        (True, False),
        ("Yes", " NO"),
        ("T", "F"),
        ("Deceased", "living"),
        ("1:Recurred/Progressed", "0:DiseaseFree"),
        ("1:DEAD WITH TUMOR", "0:ALIVE OR DEAD TUMOR FREE"),
    ],
)
def test_known_codes(tmp_path, codes):
    path = save(tmp_path, table(event=[*codes, "[Unknown]", "unknown", codes[0]]))
    cohort = read(path)
    assert cohort.event.tolist() == [True, False, True]
    assert "Dropped 2 subjects with a missing event status" in told(cohort)


@pytest.mark.parametrize(
    "codes",
    [
        (1, 2),
        (-1, 1),
        (0.5, 1),
        ("relapse", "none"),
        ("2:OTHER", "0:LIVING"),
        ("1:LIVING", "0:DEAD"),
    ],
)
def test_other_codes_are_never_guessed(codes):
    with pytest.raises(ValueError, match=r"event_values="):
        read(table(event=codes))


REVERSIBLE = """censored is_Censor CNSR cens alive event_free Survival survival_status oscens OScens
    OS_cens PFSCNSR Cen csr isalive surv5 eventfree disease_free_status no_event cens_event"""


@pytest.mark.parametrize("name", REVERSIBLE.split())
def test_digits_under_a_name_that_may_reverse_them(name):
    with pytest.raises(ValueError, match="could mean censored"):
        read(table(**{name: [1, 0]}), event=name)
    assert read(table(**{name: [1, 0]}), event=name, event_values=0).event.tolist() == [False, True]


@pytest.mark.parametrize(
    "name", ["OS", "OS_STATUS", "disease_free_survival_event", "license_lost", "recent_relapse"]
)
def test_name_that_leaves_no_doubt(name):
    assert read(table(**{name: [1, 0]}), event=name).event.tolist() == [True, False]


@pytest.mark.parametrize("name", [*REVERSIBLE.split(), "OS", "PFS_status"])
def test_name_that_may_reverse_the_codes(name):
    with pytest.raises(ValueError, match="could mean censored"):
        read(table(**{name: ["yes", "no"]}), event=name)
    assert read(table(**{name: ["dead", "alive"]}), event=name).event.tolist() == [True, False]


@pytest.mark.parametrize(
    ("codes", "given", "expected"),
    [
        ([0, 1, 2], [1, "2"], [False, True, True]),
        (["Relapse", "None", "relapse"], "RELAPSE", [True, False, True]),
        (["0:LIVING", "2:OTHER", "1:TUMOR"], [2, "tumor"], [False, True, True]),
        (["yes", "no", "moved"], [False], [False, True, False]),
        (["TRUE", "FALSE", "TRUE"], [0], [False, True, False]),
    ],
)
def test_event_values(codes, given, expected):
    assert read(table(event=codes), event_values=given).event.tolist() == expected


def test_slips_around_event_values():
    with pytest.raises(ValueError, match=r"has 'relaps'.*Did you mean 'relapse'"):
        read(table(event=["relapse", "died", "well"]), event_values=["died", "relaps"])
    with pytest.raises(ValueError, match=r"Row 3.*'2\?' among numeric codes"):
        read(table(event=["1", "2", "2?"]), event_values=[2])
    with pytest.raises(ValueError, match=r"Set event_values=\['dead', 'deceased'\]"):
        read(table(event=["dead", "deceased", "well"]), event_values=["dead"])
    competing = read(table(event=["event", "death", "well"]), event_values=["event"])
    assert competing.event.tolist() == [True, False, False]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%Y%m%d",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y/%m/%d %H:%M",
    ],
)
def test_time_from_dates(tmp_path, form):
    start = pd.to_datetime(["2020-01-02", "2020-02-28", "2019-12-01"])
    end = pd.to_datetime(["2020-02-01", "2020-03-01", None])
    path = save(tmp_path, table(begin=start.strftime(form), time=end.strftime(form)))
    cohort = read(path, start="begin")
    assert cohort.time.tolist() == [30, 2]
    assert list(cohort.features) == ["x"]
    with pytest.raises(ValueError, match=r"holds dates.*start="):
        read(path)


def test_day_and_month_that_could_be_swapped():
    frame = table(begin=["01/02/2020", "01/03/2020"], time=["01/04/2020", "02/03/2020"])
    with pytest.raises(ValueError, match=r"Row 1.*date_format="):
        read(frame, start="begin")
    assert read(frame, start="begin", date_format="%d/%m/%Y").time.tolist() == [60, 1]
    assert read(frame, start="begin", date_format="%m/%d/%Y").time.tolist() == [2, 31]


@pytest.mark.parametrize(
    ("end", "message"),
    [
        ("2021-02-30", "not a date"),
        ("2021-13-01", "not a date"),
        ("ongoing", "not a date"),
        ("12/25/2021", "Write all dates one way"),
        ("25/12/21", "year is unclear"),
        ("2019-01-01", "before its 'begin'"),
    ],
)
def test_bad_dates(end, message):
    with pytest.raises(ValueError, match=f"Row 2, column 'time'.*{message}"):
        read(table(begin=["20/01/2020"] * 2, time=["2021-01-01", end]), start="begin")


def test_typed_dates_and_entry_dates():
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 10, 40], "D")
    frame = table(born=day[:1], joined=day[1:2], time=day[2:])
    cohort = read(frame, start="born", entry="joined")
    assert (cohort.entry.tolist(), cohort.time.tolist()) == ([10], [40])


def test_design_columns_are_read_and_are_no_features():
    frame = table(site=["A", "a", "B", None, "A"], w=[1, 2, 0.5, 1, None], t0=[0, 1, 2, 3, 4])
    cohort = read(frame, strata="site", weight="w", entry="t0")
    assert list(cohort.features) == ["x"]
    assert cohort.strata.tolist() == ["A", "A", "B"]
    assert (cohort.weight.tolist(), cohort.entry.tolist()) == ([1, 2, 0.5], [0, 1, 2])
    assert "1 subject with a missing stratum" in told(cohort)
    taken = cohort.take([2, 0])
    assert (taken.strata.tolist(), taken.weight.tolist()) == (["B", "A"], [0.5, 1])
    assert taken.features["x"].tolist() == [4.5, 0.5]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"time": [1, -2]}, {}, "Row 2, column 'time'.*-2.*negative time"),
        ({"time": [1, np.inf]}, {}, "Row 2, column 'time'.*inf"),
        ({"w": [1, -1]}, {"weight": "w"}, "Row 2, column 'w'.*negative weight"),
        ({"t0": [1, 5]}, {"entry": "t0"}, "Row 2, column 't0'.*not before its 'time'"),
        ({"time": [None, None]}, {}, "No subject .* is left.*missing time"),
        ({"time": [1, 2]}, {"time": None}, "time="),
        ({"time": [1, 2]}, {"event": "time"}, "both name"),
        ({"time": [1, 2]}, {"evnt_values": [1]}, "Did you mean 'event_values'"),
        ({"time": [1, 2]}, {"repeated": "last"}, "Choose from"),
    ],
)
def test_bad_input(columns, options, message):
    with pytest.raises(ValueError, match=message):
        read(table(**columns), **options)


def test_several_columns_of_strata():
    frame = table(site=[1, 2, 1, None], sex=["F", "F", "f", "M"])
    cohort = read(frame, strata=["site", "sex"])
    assert cohort.strata.tolist() == ["sex=F, site=1", "sex=F, site=2", "sex=F, site=1"]
    assert list(cohort.features) == ["x"]
    assert read(frame, strata=["site"]).strata.tolist() == ["1", "2", "1"]
    encoder = Encoder.fit(cohort.features)
    new = read_subjects(frame.fillna(2), encoder, strata=("sex", "site"))
    assert new.strata[:3].tolist() == cohort.strata.tolist()
    with pytest.raises(ValueError, match="Row 4, column 'site'"):
        read_subjects(frame, encoder, strata=["sex", "site"])


def test_time_known_only_for_the_dead():
    frame = clean()
    with pytest.raises(ValueError, match="34 of 34 censored subjects have no time"):
        read(frame.assign(time=frame["time"].where(frame["event"] == 1)))
