"""A loss of subjects that biases the result is refused, and a large one is warned of."""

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


def refused(*arguments, **options):
    """Return the refusal, and check that the setting that it names overrules it."""
    with pytest.raises(InputError, match="losses='accept'") as caught:
        read(*arguments, **options)
    assert warned(*arguments, **options, losses="accept").code == caught.value.code
    return caught.value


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
        found = refused(source)
        assert found.code == "blank_events_dropped"
        assert f"blank_event={blank!r}" in str(found)
        assert_is_clean(read(source, blank_event=blank))


def test_blank_status_beside_given_codes_or_one_stray_zero():
    assert refused(clean().assign(event=np.where(EVENT, "relapse", "")), event_values="relapse")
    codes = np.where(EVENT, 1, np.nan)
    codes[np.argmin(EVENT)] = 0
    assert refused(clean().assign(event=codes)).fields["lost"] == 33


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
    table, features = outcomes().assign(site="a", w=1.0), clean()[["id", *GENES]]
    if gap == "sample":
        features = features.drop(index=lost)
    else:
        table.loc[lost, gap] = None
    found = refused(table, features_path=save(tmp_path, features), strata="site", weight="w")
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


def test_the_censored_with_neither_a_status_nor_a_time():
    gaps = np.where(EVENT, 1, np.nan)
    assert refused(clean().assign(event=gaps, time=TIME * gaps)).fields["lost"] == 34


def test_all_of_a_few_censored():
    frame = pd.concat([clean()[EVENT], clean()[~EVENT][:3].assign(time=np.nan)])
    assert refused(frame).fields["lost"] == 3


def test_episodes_whose_status_is_blank_but_for_the_events():
    early = clean().assign(entry=0, time=TIME / 2, event=np.nan)
    rows = pd.concat([early, clean().assign(entry=TIME / 2, event=1)]).query("time > 0")
    assert refused(rows, entry="entry", subject="id").code == "blank_events_dropped"
    assert len(read(rows, entry="entry", subject="id", blank_event="censored")) == len(rows)


def test_unknown_status_beside_rare_events_is_no_fault():
    codes = np.r_[np.ones(5), np.full(30, np.nan), np.zeros(55)]
    assert warned(clean().assign(event=codes)).code == "large_loss"


def test_an_assay_that_only_the_earlier_patients_had_leaves_the_hazard_as_it_is():
    random = np.random.default_rng(0)
    due, end = random.exponential(5, 1000), random.uniform(0, 8, 1000)
    table = pd.DataFrame({"time": np.minimum(due, end), "event": due < end})
    table.insert(0, "id", [f"P{number}" for number in range(1000)])
    assay = table[["id"]].assign(marker=random.normal(size=1000))[end > 3]
    shares = table["id"].isin(assay["id"]).groupby(table["event"]).mean()
    assert shares[True] > shares[False] + 0.2
    assert warned(table, features_path=assay).code == "large_loss"


def test_a_screen_refuses_only_the_outcomes_at_fault():
    frame = clean().rename(columns={"time": "A_time", "event": "A_code"})
    frame = frame.assign(B_time=TIME, B_code=np.where(EVENT, 1, np.nan))
    frame = frame.assign(C_time=np.where(EVENT, TIME, np.nan), C_code=EVENT)
    with pytest.warns(PICWarning, match="Skipped 2 outcomes"):
        screen = read_screen(frame, time="*_time", event="*_code")
    codes = {name: why.code for name, why in screen.skipped.items()}
    assert codes == {"B": "blank_events_dropped", "C": "lopsided_loss"}
    assert (screen.outcomes, screen.time.tolist()) == (("A",), [list(TIME)])
    found = warned(frame, reader=read_screen, time=["C_time"], event="C_code", losses="accept")
    assert found.fields["outcomes"] == ["C_code"]


def test_a_screen_refuses_only_the_cohort_at_fault():
    site = np.array(["north", "south"] * 45)
    frame = clean().assign(site=site, time=np.where(EVENT | (site == "north"), TIME, np.nan))
    options = {"time": "time", "event": "event", "cohort": "site"}
    with pytest.warns(PICWarning, match="Skipped 1 outcome"):
        screen = read_screen(frame, **options)
    assert (screen.cohorts, list(screen.skipped)) == (("north",), ["event in south"])
    assert screen.time[screen.subset].tolist() == list(TIME[::2])
    with pytest.raises(InputError, match="34 of 34 censored"):
        read_screen(clean().assign(site=np.where(EVENT, site, None)), **options)
