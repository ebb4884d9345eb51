"""Errors and notes are values, and name an option as the caller would type it."""

import pickle
from unittest.mock import ANY

import pytest

from tests.data.helpers import CBIOPORTAL, CLEAN_TEXT, clean, read, save
from torchpic.data import read_cohort
from torchpic.messages import InputError, PICWarning, worded_for_command


def test_bad_cell_has_its_place(tmp_path):
    with pytest.raises(InputError) as caught:
        read(save(tmp_path, CLEAN_TEXT.replace(",7.8,", ",low,", 1)))
    assert caught.value.code == "not_a_number"
    assert caught.value.fields == {"row": 3, "column": "EGFR", "value": "low", "other_columns": []}


def test_bad_file_has_its_path(tmp_path):
    path = save(tmp_path, CLEAN_TEXT[:-30])
    with pytest.raises(InputError) as caught:
        read(path)
    found = caught.value
    assert (found.code, found.fields["row"], found.fields["path"]) == ("ragged_row", 91, str(path))


def test_notes_say_who_was_dropped_and_survive_pickling():
    notes = pickle.loads(pickle.dumps(read_cohort(**CBIOPORTAL))).notes
    assert [note.fields for note in notes if note.code == "dropped_subjects"] == [
        {"reason": "missing_time", "ids": ["DEMO-A0-2000"], "why": ANY},
        {"reason": "no_sample", "ids": ["DEMO-A0-2001"], "why": ANY},
    ]


def test_warning_has_a_code_and_points_at_the_caller():
    frame = clean().assign(time=lambda table: table["time"].where(table.index % 3 > 0))
    with pytest.warns(PICWarning) as caught:
        read_cohort(frame, time="time", event="event")
    assert (caught[0].message.code, caught[0].filename) == ("large_loss", __file__)


def test_remedy_is_worded_for_the_caller():
    frame = clean().assign(event=[1, 2] * 45)
    with pytest.raises(InputError, match=r"Set event_values="):
        read(frame)
    with (
        worded_for_command(["data"]),
        pytest.raises(InputError, match=r"Set --data\.event_values,"),
    ):
        read(frame)


def test_warnings_travel_with_the_features(tmp_path):
    assert "doubts" not in read(clean()).features.attrs
    frame = clean().assign(time=lambda table: table["time"].where(table.index % 3 > 0))
    with pytest.warns(PICWarning) as caught:
        features = read(frame).take(range(20)).features
    (doubt,) = pickle.loads(pickle.dumps(features.iloc[:, :2])).attrs["doubts"]
    assert (doubt, doubt.code, doubt.fields["lost"]) == (str(caught[0].message), "large_loss", 30)
    pytest.importorskip("pyarrow")
    features.to_parquet(tmp_path / "x.parquet")
