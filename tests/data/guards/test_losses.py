"""No large or lopsided loss of subjects is quiet."""

import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import EVENT, GENES, TIME, assert_is_clean, clean, outcomes, read, save
from torchpic.data import read_screen
from torchpic.messages import InputError, PICWarning


def warned(*arguments, reader=read, **options):
    with pytest.warns(PICWarning) as caught:
        reader(*arguments, **options)
    (only,) = caught
    return only.message


@pytest.mark.parametrize(
    ("event", "censored", "blank"),
    [
        ("1", "", "censored"),
        ("Dead", "NA", "censored"),
        (True, None, "censored"),
        ("", "Alive", "event"),
    ],
)
def test_status_that_is_written_for_one_side_only(tmp_path, event, censored, blank):
    frame = clean().assign(event=[event if dead else censored for dead in EVENT])
    for source in (frame, save(tmp_path, frame)):
        found = warned(source)
        assert found.code == "blank_events_dropped"
        assert f"blank_event={blank!r}" in str(found)
        assert_is_clean(read(source, blank_event=blank))


def test_blank_status_beside_given_codes_or_one_stray_zero():
    assert warned(clean().assign(event=np.where(EVENT, "relapse", "")), event_values="relapse")
    codes = np.where(EVENT, 1, np.nan)
    codes[np.argmin(EVENT)] = 0
    assert warned(clean().assign(event=codes)).fields["lost"] == 33


def test_date_of_death_as_the_event():
    end = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(np.ceil(TIME), "D"))
    frame = clean().drop(columns=["time", "event"])
    frame = frame.assign(begin="2020-01-01", died=end.where(EVENT), seen=end.where(~EVENT))
    options = {"time": ["died", "seen"], "event": "died", "start": "begin"}
    with pytest.raises(InputError, match="blank_event='censored'"):
        read(frame, **options)
    cohort = read(frame, **options, blank_event="censored")
    assert (cohort.event.tolist(), cohort.time.tolist()) == (list(EVENT), list(np.ceil(TIME)))


@pytest.mark.parametrize("gap", ["time", "site", "w", "sample"])
@pytest.mark.parametrize("side", ["censored", "uncensored"])
def test_loss_on_one_side(tmp_path, gap, side):
    lost = np.flatnonzero((side == "uncensored") == EVENT)[: 12 if side == "censored" else 17]
    main, features = outcomes().assign(site="a", w=1.0), clean()[["id", *GENES]]
    if gap == "sample":
        features = features.drop(index=lost)
    else:
        main.loc[lost, gap] = None
    found = warned(main, features_path=save(tmp_path, features), strata="site", weight="w")
    assert (found.code, found.fields["side"], found.fields["lost"]) == (
        "lopsided_loss",
        side,
        len(lost),
    )


def test_even_loss_warns_only_if_large():
    assert len(read(clean().assign(time=np.where(np.arange(90) % 9, TIME, np.nan)))) == 80
    found = warned(clean().assign(time=np.where(np.arange(90) % 3, TIME, np.nan)))
    assert (found.code, found.fields["lost"]) == ("large_loss", 30)


def test_further_rows_of_a_patient_are_no_loss():
    assert len(read(pd.concat([clean(), clean().assign(time=np.nan)]))) == 90


def test_one_line_names_the_outcomes_of_a_screen():
    blank = np.where(EVENT, 1, np.nan)
    frame = clean().rename(columns={"time": "A_time", "event": "A_code"})
    frame = frame.assign(B_time=TIME, B_code=blank, C_time=TIME, C_code=blank)
    found = warned(frame, reader=read_screen, time="*_time", event="*_code")
    assert (found.code, found.fields["outcomes"]) == ("blank_events_dropped", ["B", "C"])
