"""Which codes are causes, and which are censorings."""

import ast

import numpy as np
import pytest

import torchpic
from torchpic.messages import InputError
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
