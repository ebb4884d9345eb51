"""Order, labels, dtype and container change nothing of what is read and encoded."""

import importlib.util
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.helpers import GENES, IDS, assert_is_clean, clean, outcomes, read
from torchpic.data import Encoder

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=25)

TRAINING = pd.DataFrame(
    {
        "age": [50.5, None, 70, 61.125, 987],
        "stage": ["II", "I", "III", "II", None],
        "nodes": [0.0, 3, 1, 0, 12],
    }
)
# Worked out by hand: the gaps take the means.
ENCODED = np.array(
    [[50.5, 1, 0, 0], [292.15625, 0, 0, 3], [70, 0, 1, 1], [61.125, 1, 0, 0], [987, 0.5, 0.25, 12]]
)
CASTS = st.sampled_from(
    [
        lambda column: column,
        lambda column: column.astype(object),
        lambda column: column.astype("Float64"),
        lambda column: column.astype(pd.SparseDtype(float, 0)),
        lambda column: column.map(lambda number: Decimal(str(number))),
    ]
)
LABELS = st.one_of(
    st.integers(-5, 5),
    st.floats(-5, 5, width=16),
    st.text("aAb_ .", min_size=1, max_size=3),
    st.dates().map(str),
    st.tuples(st.integers(0, 2), st.sampled_from("xy")),
)


def contained(frame, as_polars):
    if not as_polars or importlib.util.find_spec("polars") is None:
        return frame
    import polars

    return polars.DataFrame(frame.astype(object).where(frame.notna(), None).to_dict("list"))


@seeded
@given(
    st.lists(LABELS, min_size=3, max_size=3, unique_by=str),
    st.lists(LABELS, min_size=5, max_size=5),
    st.permutations(range(5)),
    st.permutations(range(3)),
    CASTS,
)
def test_encoder_follows_labels_of_any_type(names, index, rows, columns, cast):
    def labelled(frame):
        frame = frame.set_axis(pd.Index(names, dtype=object, tupleize_cols=False), axis=1)
        return frame.set_axis(pd.Index(index, dtype=object, tupleize_cols=False))

    recast = TRAINING.assign(age=cast(TRAINING["age"]), nodes=cast(TRAINING["nodes"]))
    new = labelled(recast).iloc[rows, columns]
    for training in (TRAINING, recast.iloc[rows]):
        training = training.set_axis(labelled(TRAINING).columns, axis=1)
        found = Encoder.from_state_dict(Encoder.fit(training).state_dict()).transform(new)
        np.testing.assert_array_equal(found, ENCODED[rows])
        assert found.index.equals(new.index)


@seeded
@given(st.permutations(range(90)), st.permutations(range(15)), CASTS, st.booleans())
def test_one_table_in_any_order_dtype_and_container(rows, columns, cast, as_polars):
    frame = clean()
    if not as_polars:
        frame = frame.assign(
            **{name: cast(frame[name].astype(float)) for name in frame.columns[1:]}
        )
    cohort = read(contained(frame.iloc[rows, columns], as_polars))
    assert cohort.ids.tolist() == [IDS[row] for row in rows]
    assert_is_clean(replace(cohort, features=cohort.features[GENES]))


@seeded
@given(
    st.permutations(range(90)),
    st.permutations(range(90)),
    st.sampled_from([str, lambda i: 7 * i + 3, lambda i: i + 2.0, lambda i: f"s {i}"]),
    st.sampled_from(["column", "index", "header"]),
)
def test_two_tables_are_matched_by_ids_of_any_type(ours, theirs, label, place):
    ids = [label(i) for i in range(90)]
    features = clean().drop(columns=["time", "event"]).assign(id=ids).iloc[theirs]
    features = features if place == "column" else features.set_index("id")
    features = features.T if place == "header" else features
    cohort = read(outcomes().assign(id=ids).iloc[ours], features_path=features)
    np.testing.assert_array_equal(cohort.features, clean()[GENES].iloc[ours])
    np.testing.assert_array_equal(cohort.time, clean()["time"].iloc[ours])
