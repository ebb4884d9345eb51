"""Which codes are causes, and which are censorings."""

import ast

import numpy as np
import pandas as pd
import pytest

import torchpic
from torchpic.messages import InputError, PICWarning
from torchpic.metrics import aalen_johansen

ENDINGS = np.array([1, 0, 2, 3, 1, 2, 0, 1, 3, 2])
TIME = np.arange(1.0, 11)
RIGHT = aalen_johansen(ENDINGS % 3, TIME)[1].incidence


def coded(*codes):
    return np.array(codes)[ENDINGS]


@pytest.mark.parametrize(
    "codes",
    [
        (1, 2, 3, 1),
        (0, 1, 2, 99),
        (0, 1, 2, -1),
        (0, 1, 2, 88),
        (0, 1, 2, 98),
        *(("Alive", "Relapse", "Death", word) for word in ("Relapse-free", "No failure")),
        *(
            ("censored", "Relapse", "Death", word)
            for word in ("In remission", "Study completed", "Discontinued", "Not dead", "No", "NA")
        ),
        ("Alive", "Relapse", "Death", "Lost to follow-up"),
        ("Alive", "Relapse", "Death", "Left the country"),
        ("censored", "Relapse", "Death", "withdrew_consent"),
        ("0", "Relapse", "Death", "LTFU"),
        ("well", "Relapse", "Death", "well"),
    ],
)
def test_unclear_censoring_is_refused_and_the_remedy_gives_the_right_incidence(codes):
    cause = coded(*codes)
    for door in (aalen_johansen, lambda *ended: torchpic.fit_competing(TIME[:, None], *ended)):
        with pytest.raises(InputError, match="causes=") as caught:
            door(cause, TIME)
        assert caught.value.code == "unclear_events"
    try:
        found = aalen_johansen(cause, TIME, causes=codes[1:3])
    except InputError as error:
        setting = str(error).partition("set causes=")[2].removesuffix(".")
        found = aalen_johansen(cause, TIME, causes=ast.literal_eval(setting))
    assert [*found] == [*codes[1:3]]
    assert found[codes[1]].incidence.equal(RIGHT)


@pytest.mark.parametrize(
    "codes",
    [
        ("Alive", "Relapse", "Death during follow-up", "Alive"),
        ("censored", "melanoma", "other", "Alive"),
        (0, 10, 20, 0),
    ],
)
def test_clear_codes_need_no_setting(codes):
    assert aalen_johansen(coded(*codes), TIME)[codes[1]].incidence.equal(RIGHT)


def test_an_unlisted_code_beside_the_censoring_is_refused():
    with pytest.raises(InputError) as caught:
        aalen_johansen(ENDINGS, TIME, causes=[1, 2])
    assert (caught.value.code, caught.value.fields["codes"]) == ("unlisted_cause", ["3"])
    with pytest.raises(InputError, match="'3'"):
        aalen_johansen(ENDINGS, TIME, causes={0: "censored", 1: 1, 2: 2})


def test_listing_every_code_says_that_nobody_was_censored():
    found = aalen_johansen([1, 2, 2, 1], [1, 2, 3, 4], causes=[1, 2])
    assert [float(curve.incidence[-1]) for curve in found.values()] == [0.5, 0.5]


@pytest.mark.parametrize("other", ["Lost graft", "Transferred to ICU", "Alive with relapse"])
def test_an_event_with_a_censoring_word_is_not_censored_unasked(other):
    with pytest.raises(InputError, match="does not list") as caught:
        aalen_johansen(coded("Alive", "Relapse", "Death", other), TIME, causes=["Relapse", "Death"])
    assert caught.value.fields["codes"] == [other]


def test_a_single_unlisted_death_is_not_the_censoring():
    with pytest.raises(InputError, match="'Death', which causes does not list"):
        aalen_johansen(coded("Relapse", "Death", "Relapse", "Death"), TIME, causes=["Relapse"])


def test_a_blank_cause_is_refused_by_its_row():
    with pytest.raises(InputError, match="row 3") as caught:
        aalen_johansen(coded("censored", "Relapse", "Death", ""), TIME)
    assert caught.value.code == "bad_value"


def test_a_fit_keeps_the_doubt_that_rows_were_paired_by_position():
    x = pd.DataFrame({"a": TIME % 4}, index=[*"abcdefghij"])
    with pytest.warns(PICWarning, match="paired by position"):
        fitted = torchpic.fit_competing(x, pd.Series(ENDINGS % 3), TIME, lam=1)
    assert "paired_by_position" in [note.code for note in fitted.results[1].notes]
