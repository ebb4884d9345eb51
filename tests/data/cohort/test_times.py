"""Times that are durations, or that stand in several columns."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import EVENT, TIME, assert_is_clean, clean, read, save
from torchpic.data import read_screen
from torchpic.messages import InputError, PICWarning

DAYS = [123, 1.5, 0.25]
SPANS = [timedelta(days=days) for days in DAYS]


def table(**columns):
    return pd.DataFrame({"event": [1, 0, 1], "x": [0.5, 2.5, 1.5]} | columns)


@pytest.mark.parametrize(
    "time",
    [
        pd.to_timedelta(SPANS),
        pd.to_timedelta(SPANS).as_unit("s"),
        pd.Series(SPANS, dtype=object),
        [str(span) for span in SPANS],
        [span.isoformat() for span in pd.to_timedelta(SPANS)],
        ["123 days", "1.5 days", "0.25 Days"],
    ],
)
def test_durations_are_days(tmp_path, time):
    for source in (table(time=time), save(tmp_path, table(time=time))):
        assert read(source).time.tolist() == DAYS


def test_entry_as_a_duration():
    frame = table(time=["9 days", "8 days", "7 days"], t0=["1 day", "NaT", "0 days"])
    assert read(frame, entry="t0").entry.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("time", "code"),
    [
        (["3 days", "4", "5 days"], "not_a_duration"),
        (["3 days", "4 months", "5 days"], "not_a_duration"),
        (["3", "4 m", "5"], "not_a_number"),
        (["3 days", "-1 days +23:00:00", "5 days"], "negative_time"),
    ],
)
def test_unit_is_never_guessed(time, code):
    with pytest.raises(InputError) as caught:
        read(table(time=time))
    assert (caught.value.code, caught.value.fields["row"]) == (code, 2)


def as_the_gdc_gives_it():
    # Half of the dead also have a last visit, some time before.
    visit = np.where(EVENT, np.where(np.arange(90) % 2, TIME / 2, np.nan), TIME)
    return clean().drop(columns="time").assign(end=np.where(EVENT, TIME, np.nan), visit=visit)


@pytest.mark.parametrize("time", [["end", "visit"], ("visit", "end")])
def test_time_in_two_columns_in_either_order(tmp_path, time):
    path = save(tmp_path, as_the_gdc_gives_it().to_csv(sep="\t", index=False, na_rep="'--"))
    assert_is_clean(read(path, time=time))
    screen = read_screen(path, outcomes={"OS": {"time": time, "event": "event"}})
    np.testing.assert_array_equal(screen.time, [TIME])


def test_relapse_keeps_its_time_although_follow_up_went_on():
    frame = table(visit=[9, 8, 7], relapse=[2, None, 3])
    assert read(frame, time=["visit", "relapse"]).time.tolist() == [2, 8, 3]


def test_death_from_another_cause_is_censored_when_it_happened():
    frame = table(end=[4, 6, 5], visit=[None, 2, None])
    assert read(frame, time=["end", "visit"]).time.tolist() == [4, 6, 5]


def test_event_without_its_own_time_is_warned_of():
    with pytest.warns(PICWarning) as caught:
        cohort = read(table(end=[4, None, None], visit=[None, 2, 3]), time=["end", "visit"])
    assert (cohort.time.tolist(), caught[0].message.fields["rows"]) == ([4, 2, 3], [3])


def test_two_columns_that_are_always_filled_do_not_depend_on_their_order_in_silence():
    frame = table(event=[1, 0, 1], end=[4, 0, 5], visit=[0, 6, 0])
    for columns in (["end", "visit"], ["visit", "end"]):
        assert read(frame, time=columns).time.tolist() == [4, 6, 5]
    frame = table(event=[1, 0, 1], end=[4, 6, 5], visit=[9, 6, 8])
    with pytest.raises(InputError, match="do not show which holds the time of the event"):
        read(frame, time=["visit", "end"])
    frame = table(event=[1, 1, 1], days_to_death=[4, 6, 5], visit=[3, 6, 2])
    assert read(frame, time=["visit", "days_to_death"]).time.tolist() == [4, 6, 5]


def test_the_last_visit_does_not_stand_in_for_many_events():
    frame = as_the_gdc_gives_it()
    frame["end"] = frame["end"].where(frame["visit"].isna())
    with pytest.raises(InputError, match="too many for the last follow-up to stand in"):
        read(frame, time=["end", "visit"])


def test_minus_infinity_is_a_missing_time():
    assert read(table(time=[4, "-Inf", 5])).time.tolist() == [4, 5]
