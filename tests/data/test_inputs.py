"""Each file of inputs/ gives the result that its README states."""

import pytest

import torchpic
from tests.data.helpers import CBIOPORTAL, INPUTS, XENA, assert_is_clean, read, told
from torchpic.data import Encoder, read_cohort

SAVED_WAYS = {
    "clean": {"path": INPUTS / "clean.csv"},
    "spreadsheet": {"path": INPUTS / "spreadsheet.csv"},
    "r": {"path": INPUTS / "r_write_table.txt"},
    "1_2": {"path": INPUTS / "status_1_2.csv", "event": "status", "event_values": [2]},
    "0_1_2": {"path": INPUTS / "status_0_1_2.csv", "event": "status", "event_values": [2]},
    "censorship": {"path": INPUTS / "censorship.csv", "event": "censorship", "event_values": [0]},
    "cbioportal": CBIOPORTAL,
    "xena": XENA,
}


@pytest.mark.parametrize("way", SAVED_WAYS)
def test_every_way_gives_the_clean_cohort_and_its_fit(way):
    cohort = read(**SAVED_WAYS[way])
    assert_is_clean(cohort)
    x = Encoder.fit(cohort.features).transform(cohort.features)
    assert list(torchpic.fit(x, cohort.event, cohort.time).selected_names) == ["MKI67", "HLA-DRB1"]


@pytest.mark.parametrize(
    ("name", "event", "message"),
    [
        ("status_1_2.csv", "status", r"1 \(34 rows\) and 2 \(56\).*event_values=.*\[2\]"),
        ("status_0_1_2.csv", "status", r"0 \(29 rows\), 1 \(5\) and 2 \(56\).*event_values="),
        ("censorship.csv", "censorship", r"could mean censored.*event_values= to \[0\]"),
    ],
)
def test_unclear_codes_are_refused(name, event, message):
    with pytest.raises(ValueError, match=message):
        read(INPUTS / name, event=event)


def test_cbioportal_explains_both_dropped_patients():
    notes = told(read_cohort(**CBIOPORTAL))
    assert "Dropped 1 subject with a missing time: 'DEMO-A0-2000'" in notes
    assert "Dropped 1 subject with no sample in 'data_mrna.txt': 'DEMO-A0-2001'" in notes


def test_xena_says_how_ids_were_matched():
    assert "90 by ignoring punctuation" in told(read_cohort(**XENA))
