"""Numbers in any dtype, and Polars wherever pandas is taken."""

from datetime import date, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import TIME, X, assert_is_clean, clean, outcomes, read
from torchpic.data import Encoder, read_screen, read_subjects
from torchpic.messages import InputError

# As text, 1.234 beside 987 could be 1234.
NUMBERS = [987, 1.234, None, 0]


def arrow(kind, cells=NUMBERS):
    pyarrow = pytest.importorskip("pyarrow")
    return pd.Series(cells, dtype=pd.ArrowDtype(kind(pyarrow)))


DECIMALS = [None if number is None else Decimal(str(number)) for number in NUMBERS]
COLUMNS = {
    "nullable": lambda: pd.Series(NUMBERS, dtype="Float64"),
    "object": lambda: pd.Series(NUMBERS, dtype=object),
    "object with NA": lambda: pd.Series([np.int64(987), 1.234, pd.NA, False], dtype=object),
    "object with a word": lambda: pd.Series([987, 1.234, "[Not Available]", 0], dtype=object),
    "Decimal": lambda: pd.Series(DECIMALS),
    "sparse": lambda: pd.Series(NUMBERS).astype(pd.SparseDtype(float, 0)),
    "sparse gaps": lambda: pd.Series(NUMBERS).astype(pd.SparseDtype(float)),
    "Arrow": lambda: arrow(lambda pa: pa.float64()),
    "Arrow decimal": lambda: arrow(lambda pa: pa.decimal128(9, 3), DECIMALS),
}


@pytest.mark.parametrize("dtype", COLUMNS)
def test_numbers_in_any_dtype(dtype):
    column = COLUMNS[dtype]()
    frame = pd.DataFrame({"time": [3, 1, 4, 2], "event": [1, 0, 1, 1], "x": column})
    np.testing.assert_array_equal(read(frame).features["x"], [987, 1.234, np.nan, 0])
    assert read(frame.assign(time=column, x=frame["time"])).time.tolist() == [987, 1.234, 0]
    encoded = Encoder.fit(frame[["x"]]).transform(frame)
    np.testing.assert_allclose(encoded["x"], [987, 1.234, 988.234 / 3, 0])


def test_category_of_numbers_is_a_measurement_only_if_they_are_many_and_fine():
    assert_is_clean(read(clean().astype("category")))
    frame = pd.DataFrame({"x": X[:, 0], "dose": [0.5, 1, 2] * 30, "site": [*range(30)] * 3})
    assert list(Encoder.fit(frame.astype("category")).levels) == ["dose", "site"]


@pytest.fixture
def polars():
    return pytest.importorskip("polars")


def test_polars_at_every_door(polars):
    frame = polars.DataFrame(clean().to_dict("list"))
    assert_is_clean(read(frame))
    assert_is_clean(read(frame.lazy()))
    assert_is_clean(read(outcomes(), features_path=frame.drop("time", "event").reverse()))
    np.testing.assert_array_equal(read_screen(frame, time="time", event="event").time, [TIME])
    encoder = Encoder.fit(frame.drop("id", "time", "event"))
    np.testing.assert_array_equal(encoder.transform(frame), X)
    np.testing.assert_array_equal(read_subjects(frame, encoder).features, X)


def test_polars_types(polars):
    frame = polars.DataFrame(
        {
            "id": [2**62 + 1, 2**62 + 2, None],
            "time": [timedelta(days=3), timedelta(hours=12), timedelta(days=1)],
            "event": [True, False, True],
            "seen": [date(2020, 1, 2)] * 3,
            "grade": polars.Series(["low", "high", None], dtype=polars.Enum(["low", "high"])),
            "site": polars.Series(["b", "a", "b"], dtype=polars.Categorical),
            "smoker": [True, None, False],
            "dose": DECIMALS[:3],
        }
    )
    cohort = read(frame)
    assert (cohort.ids[1], cohort.time.tolist()) == (str(2**62 + 2), [3, 0.5, 1])
    encoded = Encoder.fit(cohort.features).transform(frame)
    assert list(encoded) == ["grade=high", "site=b", "smoker", "dose"]
    np.testing.assert_allclose(encoded, [[0, 1, 1, 987], [1, 0, 0.5, 1.234], [0.5, 1, 0, 494.117]])


def test_polars_text_and_whole_numbers_with_gaps(polars):
    frame = polars.DataFrame({"a": ["x", "y"], "b": [1, None]})
    assert Encoder.fit(frame).names == ["a=y", "b"]


@pytest.mark.parametrize("given", [X, pd.Series([1.0]), {"a": [1]}])
def test_what_is_no_frame_is_named(given):
    for call in (Encoder.fit, read):
        with pytest.raises(InputError, match=f"Got a {type(given).__name__}"):
            call(given)
