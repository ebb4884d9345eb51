"""One-hot coding and imputation."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from torchpic.data import Encoder
from torchpic.messages import PICWarning

TRAINING = pd.DataFrame(
    {
        "age": [50, None, 70, 60, 60],
        "stage": ["II", "I", "III", "II", None],
        "smoker": [True, False, True, True, False],
    }
)
ENCODER = Encoder.fit(TRAINING)


def test_agrees_with_scikit_learn():
    preprocessing = pytest.importorskip("sklearn.preprocessing")
    impute = pytest.importorskip("sklearn.impute")
    rng = np.random.default_rng(0)
    numbers = np.where(rng.random((80, 4)) < 0.2, np.nan, rng.normal(size=(80, 4)))
    words = rng.choice(list("abcd"), (80, 2))
    frame = pd.concat([pd.DataFrame(words, columns=["u", "v"]), pd.DataFrame(numbers)], axis=1)
    coded = preprocessing.OneHotEncoder(drop="first").fit(words[:50]).transform(words[50:])
    filled = impute.SimpleImputer().fit(numbers[:50]).transform(numbers[50:])
    found = Encoder.fit(frame[:50]).transform(frame[50:])
    np.testing.assert_allclose(found, np.hstack([coded.toarray(), filled]))


def test_missing_values_take_the_training_means_and_are_reported():
    new = pd.DataFrame({"smoker": [None, True], "Stage": ["NA", " iii"], "age": [None, "41"]})
    found = ENCODER.transform(new)
    assert list(found) == ["age", "stage=II", "stage=III", "smoker"]
    np.testing.assert_allclose(found, [[60, 0.5, 0.25, 0.6], [41, 0, 1, 1]])
    assert "'stage=I'" in ENCODER.notes[0]
    assert "Imputed 2 missing values in 2 columns" in ENCODER.notes[1]


def test_only_the_sources_of_wanted_columns_are_needed():
    assert ENCODER.sources(["stage=III", "stage=II", "age"]) == ["stage", "age"]
    assert ENCODER.transform(TRAINING[["stage"]], ["stage=III"]).iloc[:3, 0].tolist() == [0, 0, 1]
    assert ENCODER.transform(TRAINING[[]], []).shape == (5, 0)
    with pytest.raises(ValueError, match="no column 'age', which the model uses"):
        ENCODER.transform(TRAINING[["stage"]], ["age"])


def test_one_column_never_serves_two_features():
    encoder = Encoder.fit(pd.DataFrame({"Kit": [1.0, 2], "KIT": [3.0, 5]}))
    with pytest.raises(ValueError, match="no column 'Kit'"):
        encoder.transform(pd.DataFrame({"KIT": [1.0]}))


def test_indicators_know_their_reference_level():
    found = ENCODER.transform(TRAINING, ["age", "stage=III"])
    assert found.attrs["references"] == {"stage=III": "stage=I"}


def test_expand():
    assert ENCODER.expand(["Stage", "age", "stage=II"]) == ["stage=II", "stage=III", "age"]
    with pytest.raises(ValueError, match="Did you mean 'stage'"):
        ENCODER.expand(["stge"])


def test_unseen_level_is_never_silent():
    new = pd.DataFrame({"stage": ["I", "IV"]})
    with pytest.raises(ValueError, match=r"'IV' \(first in subject 2\).*'I', 'II', 'III'"):
        ENCODER.transform(new, ["stage=II"])
    with pytest.warns(PICWarning, match="'IV'"):
        assert ENCODER.transform(new, ["stage=II"], unseen="mean")["stage=II"].tolist() == [0, 0.5]


def test_levels_come_from_the_rows_in_the_order_of_their_type():
    grade = pd.Categorical([3, 2, 3], categories=[3, 1, 2])
    encoder = Encoder.fit(pd.DataFrame({"grade": grade}))
    assert encoder.levels == {"grade": ["3", "2"]}
    assert encoder.transform(pd.DataFrame({"grade": [2.0, 3.0]}))["grade=2"].tolist() == [1, 0]


def test_constant_column_with_gaps_stays_constant():
    frame = pd.DataFrame({"a": [0.1, 0.1, 0.1, None], "b": np.nan})
    assert Encoder.fit(frame).transform(frame).nunique().tolist() == [1, 1]


def test_result_shares_no_memory_with_the_input():
    frame = pd.DataFrame(np.ones((3, 2)), columns=["a", "b"])
    assert not np.shares_memory(Encoder.fit(frame).transform(frame).to_numpy(), frame.to_numpy())


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a": [1.5, 2.5, "high"]}, "Row 3, column 'a'.*'high', where a number is needed"),
        ({"a": [1, np.inf]}, "Row 2, column 'a'.* is inf"),
        ({"a": pd.to_datetime(["2020-01-01"])}, "holds dates"),
        ({"a": ["x", "y"], "a=y": [1, 2]}, "several columns named 'a=y'"),
    ],
)
def test_bad_frames(columns, message):
    with pytest.raises(ValueError, match=message):
        Encoder.fit(pd.DataFrame(columns))


@pytest.mark.parametrize("form", ["plain", "nullable", "arrow", "objects", "categories", "polars"])
def test_every_dtype_gives_the_same_numbers(form):
    frame = TRAINING.assign(site=pd.Categorical([2, 0, 1, 2, 0], [0, 1, 2, 9], ordered=True))
    if form == "nullable":
        frame = frame.convert_dtypes()
    elif form == "arrow":
        table = pytest.importorskip("pyarrow").Table.from_pandas(frame)
        frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    elif form == "objects":
        frame = frame.assign(age=["50", "unknown", 70, 60.0, "60"]).astype({"smoker": object})
    elif form == "categories":
        frame = frame.astype({"stage": "category"})
    elif form == "polars":
        polars = pytest.importorskip("polars")
        frame = polars.from_pandas(frame.astype({"site": str}).astype({"site": "category"}))
    expected = ENCODER.transform(TRAINING)
    expected = expected.assign(**{"site=1": [0.0, 0, 1, 0, 0], "site=2": [1.0, 0, 0, 1, 0]})
    assert Encoder.is_needed(frame)
    pd.testing.assert_frame_equal(Encoder.fit(frame).transform(frame), expected)


def test_a_frame_of_numbers_needs_encoding_only_for_its_gaps():
    frame = pd.DataFrame({0: [1, 2, 3], ("a", 1): [True, False, True], "c": [0.5, 1, 2]})
    for plain in (frame, frame.convert_dtypes(), frame[["c"]], frame[:0]):
        assert not Encoder.is_needed(plain)
    holed = frame.assign(c=[0.5, None, 2])
    assert Encoder.is_needed(holed)
    assert Encoder.is_needed(holed.convert_dtypes())
    assert Encoder.is_needed(Encoder.fit(holed).transform(holed).assign(sex=["F", "M", "F"]))


def test_dates_ids_and_free_text_are_left_out_in_every_fold():
    days = pd.date_range("2020-01-01", periods=30)
    frame = pd.DataFrame({"x": np.arange(30.0), "seen": days, "typed": days.astype(str)})
    frame["who"] = [f"P{at}" for at in range(30)]
    encoder = Encoder.fit(frame)
    assert encoder.names == encoder.refit(frame[:5]).names == ["x"]
    assert [note.fields["columns"] for note in encoder.notes] == [["seen", "typed"], ["who"]]
    assert len(Encoder.fit(frame.astype({"who": "category"})).names) == 30


def test_state_loads_with_weights_only():
    file = io.BytesIO()
    torch.save(ENCODER.state_dict(), file)
    file.seek(0)
    loaded = Encoder.from_state_dict(torch.load(file, weights_only=True))
    pd.testing.assert_frame_equal(loaded.transform(TRAINING), ENCODER.transform(TRAINING))


def test_format_version_1():
    state = json.loads((Path(__file__).parent / "fixtures/encoder_v1.json").read_text())
    found = Encoder.from_state_dict(state).transform(TRAINING)
    pd.testing.assert_frame_equal(found, ENCODER.transform(TRAINING).drop(columns="smoker"))
    with pytest.raises(ValueError, match="version 2"):
        Encoder.from_state_dict(state | {"version": 2})


def test_durations_are_days():
    frame = pd.DataFrame({"wait": pd.to_timedelta([12, None, 60], unit="h")})
    assert Encoder.is_needed(frame)
    assert Encoder.fit(frame).transform(frame)["wait"].tolist() == [0.5, 1.5, 2.5]
