"""Reading new subjects for a model, and many outcomes for a screen."""

import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import (
    CBIOPORTAL,
    EVENT,
    GENES,
    IDS,
    INPUTS,
    TIME,
    X,
    clean,
    outcomes,
    read,
    save,
    told,
)
from torchpic.data import Encoder, Outcome, read_screen, read_subjects
from torchpic.messages import PICWarning

USED = ["NAN", "MKI67"]
ENCODER = Encoder.fit(read(clean().assign(grade=[1, 2, 3] * 30), categorical=["grade"]).features)


@pytest.mark.parametrize(
    "name",
    ["spreadsheet.csv", "r_write_table.txt", "xena/expression.tsv", "cbioportal/data_mrna.txt"],
)
def test_any_layout(name):
    subjects = read_subjects(INPUTS / name, ENCODER, USED)
    assert list(subjects.features) == USED
    np.testing.assert_array_equal(subjects.features[:90], X[:, [5, 2]])
    assert [text[:12].replace(".", "-") for text in subjects.ids[:90]] == IDS


@pytest.mark.parametrize("wanted", [GENES[::-1], []])
def test_all_rows_of_a_matrix_in_another_order_or_none(wanted):
    subjects = read_subjects(INPUTS / "xena/expression.tsv", ENCODER, wanted)
    np.testing.assert_array_equal(subjects.features, X[:, ::-1][:, : len(wanted)])


def test_two_files():
    files = {key: CBIOPORTAL[key] for key in ("features_path", "samples_path")}
    subjects = read_subjects(CBIOPORTAL["path"], ENCODER, USED, usual_id="PATIENT_ID", **files)
    found = subjects.features.set_axis(subjects.ids).loc[IDS]
    np.testing.assert_array_equal(found, X[:, [5, 2]])


def test_embeddings(tmp_path):
    np.savez(tmp_path / "a.npz", ids=IDS, x=X)
    encoder = Encoder.fit(read(outcomes(), features_path=tmp_path / "a.npz").features)
    subjects = read_subjects(tmp_path / "a.npz", encoder, ["x3"], usual_id="id")
    assert (subjects.ids.tolist(), subjects.features["x3"].tolist()) == (IDS, X[:, 3].tolist())


def test_types_are_those_of_training_and_other_columns_may_hold_anything(tmp_path):
    path = save(tmp_path, "code,grade,TP53,MKI67,site\n007,2.0,oops,8,2.0\n")
    wanted = ["grade=2", "MKI67"]
    subjects = read_subjects(path, ENCODER, wanted, usual_id="code", strata="site")
    assert (subjects.ids.tolist(), subjects.strata.tolist()) == (["007"], ["2"])
    assert ENCODER.transform(subjects.features, wanted).to_numpy().tolist() == [[1, 8]]
    with pytest.raises(ValueError, match=r"Row 2, column 'TP53'.*'oops'"):
        read_subjects(path, ENCODER, ["TP53"])
    with pytest.raises(ValueError, match="no column 'KRAS', which the model uses"):
        read_subjects(path, ENCODER, ["KRAS"])


def test_one_column_and_no_ids(tmp_path):
    subjects = read_subjects(save(tmp_path, "MKI67\n8.5\n7\n"), ENCODER, ["MKI67"])
    assert (subjects.ids.tolist(), subjects.features["MKI67"].tolist()) == (["1", "2"], [8.5, 7])


def test_subject_with_no_values_is_kept_with_a_warning(tmp_path):
    path = save(tmp_path, "id,NAN,MKI67\na,1,2\nb,,\n")
    with pytest.warns(PICWarning, match="missing for 'b'"):
        assert len(read_subjects(path, ENCODER, USED)) == 2


def test_repeated_ids_are_kept_unless_told(tmp_path):
    path = save(tmp_path, "id,MKI67\na,1.5\na,2.5\nb,4\n")
    for how, expected in [("refuse", [1.5, 2.5, 4]), ("first", [1.5, 4]), ("mean", [2, 4])]:
        subjects = read_subjects(path, ENCODER, ["MKI67"], repeated=how)
        assert subjects.features["MKI67"].tolist() == expected


def two_endpoints():
    frame = clean().rename(columns={"time": "A_time", "event": "A_code"})
    frame = frame.assign(B_time=TIME[::-1], B_code=EVENT[::-1].astype(int))
    frame.loc[[0, 1], "A_time"] = frame.loc[[1, 2], "B_time"] = np.nan
    return frame


@pytest.mark.parametrize(
    "named",
    [
        {
            "outcomes": {
                "A": Outcome("A_time", "A_code"),
                "B": {"time": "B_time", "event": "B_code"},
            }
        },
        {"time": "*_time", "event": "*_code"},
    ],
)
def test_subject_who_lacks_one_outcome_stays_in_the_other(named):
    screen = read_screen(two_endpoints(), **named)
    assert (screen.outcomes, screen.cohorts, list(screen.features)) == (("A", "B"), None, GENES)
    assert screen.ids.tolist() == IDS[:1] + IDS[2:]
    assert screen.subset[:, :3].tolist() == [[False, True, True], [True, False, True]]
    np.testing.assert_array_equal(screen.time[:, 2:], [TIME[3:], TIME[::-1][3:]])
    np.testing.assert_array_equal(screen.event[:, 2:], [EVENT[3:], EVENT[::-1][3:]])
    assert np.isfinite(screen.time).all()
    assert "Dropped 1 subject with no outcome" in told(screen)


def test_cohorts_may_number_their_patients_separately():
    frame = clean().assign(id=[*range(5, 50)] * 2, study=["lung"] * 45 + ["Breast"] * 45)
    screen = read_screen(frame, cohort="study", time="time", event="event")
    assert (screen.cohorts, list(screen.features)) == (("Breast", "lung"), GENES)
    np.testing.assert_array_equal(screen.subset, [np.arange(90) >= 45, np.arange(90) < 45])


def test_each_outcome_in_each_cohort():
    frame = two_endpoints().assign(study=["x", "y"] * 45)
    screen = read_screen(frame, cohort="study", time="*_time", event="*_code")
    assert list(zip(screen.outcomes, screen.cohorts, strict=True)) == [
        ("A", "x"),
        ("A", "y"),
        ("B", "x"),
        ("B", "y"),
    ]
    assert screen.subset.sum(axis=1).tolist() == [44, 44, 44, 44]
    assert screen.time[2, screen.subset[2]][0] == TIME[-1]


def test_badly_given_outcomes():
    with pytest.raises(ValueError, match="needs the keys time and event"):
        read_screen(clean(), outcomes={"A": {"time": "time"}})
    with pytest.raises(ValueError, match="No pair of columns"):
        read_screen(pd.DataFrame(clean()), time="*_days", event="*_code")
