"""Every outcome that a screen is asked for is read, or listed with the reason."""

import numpy as np
import pytest

from tests.data.helpers import EVENT, GENES, TIME, clean, save
from torchpic.data import read_screen
from torchpic.messages import InputError, PICWarning

STATUS = np.where(EVENT, "1:PROGRESSION", "0:CENSORED")
PATTERNS = {"time": "*_MONTHS", "event": "*_STATUS"}


def study(**columns):
    return clean().rename(columns={"time": "OS_MONTHS", "event": "OS_STATUS"}).assign(**columns)


def test_pairs_in_another_case_or_with_another_joiner():
    frame = study(dfs_months=TIME, DFS_Status=STATUS, **{"DSS Months": TIME, "DSS.STATUS": STATUS})
    screen = read_screen(frame, **PATTERNS)
    assert (screen.outcomes, screen.skipped) == (("OS", "dfs", "DSS"), {})
    np.testing.assert_array_equal(screen.event, [EVENT] * 3)


def test_what_cannot_be_read_is_listed_and_is_no_feature(tmp_path):
    frame = study(PFS_MONTHS=TIME, PF_STATUS=STATUS, ER_STATUS=["pos", "neg"] * 45)
    frame = frame.assign(A_MONTHS=TIME, A_STATUS=EVENT + 1, B_MONTHS=TIME - 5, B_STATUS=STATUS)
    with pytest.warns(PICWarning, match="Skipped 4 outcomes"):
        screen = read_screen(save(tmp_path, frame), **PATTERNS)
    assert {name: why.code for name, why in screen.skipped.items()} == {
        "A": "unclear_event_codes",
        "B": "negative_time",
        "PFS": "unpaired_column",
        "PF": "unpaired_column",
    }
    assert (screen.outcomes, list(screen.features)) == (("OS",), [*GENES, "ER_STATUS"])


def test_outcome_that_nobody_has_stays_a_problem_with_no_subjects():
    with pytest.warns(PICWarning, match="'DFS': Dropped 90 of 90"):
        screen = read_screen(study(DFS_MONTHS="[Not Available]", DFS_STATUS=np.nan), **PATTERNS)
    assert screen.subset.sum(axis=1).tolist() == [90, 0]


def test_bare_star_lists_no_features():
    frame = clean().rename(columns={"time": "OS.time", "event": "OS"}).assign(male=[0, 1] * 45)
    assert read_screen(frame, time="*.time", event="*").skipped == {}


def test_misspelt_column_and_no_readable_outcome_are_refused():
    named = {"OS": {"time": "OS_MONTHS", "event": "OS_STATUS"}}
    with pytest.raises(InputError, match="Did you mean 'OS_MONTHS'"):
        read_screen(study(), outcomes=named | {"B": {"time": "OS_MONTH", "event": "OS_STATUS"}})
    with pytest.raises(InputError, match="unclear which mean"):
        read_screen(study(OS_STATUS=EVENT + 1), outcomes=named)


def test_a_code_that_one_outcome_lacks_is_a_slip_only_beside_an_unclear_one():
    slip = np.where(EVENT, ["2", "22"] * 45, "0")
    frame = study(A_MONTHS=TIME, A_STATUS=slip, B_MONTHS=TIME, B_STATUS=2 * EVENT)
    with pytest.warns(PICWarning, match="Skipped 1 outcome"):
        screen = read_screen(frame, **PATTERNS, event_values=[1, 2])
    assert (screen.outcomes, screen.skipped["A"].code) == (("OS", "B"), "absent_event_code")
    np.testing.assert_array_equal(screen.event, [EVENT] * 2)
