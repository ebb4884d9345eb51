"""Reordering, renaming, retyping and saving leave a prediction as it was, or raise."""

import contextlib
import pickle

import numpy as np
import pandas as pd
import polars as pl
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpic
from torchpic.data import simulate

N = 50
DATA = simulate(N, 4, 2, seed=3)
TABLE = pd.DataFrame((DATA.x * 8).round(), index=[f"P{row}" for row in range(N)], columns=[*"abcd"])
TABLE = TABLE.assign(event=DATA.event, time=np.ceil(DATA.time * 50), strata=np.arange(N) % 2)
TIMES = np.quantile(TABLE["time"], [0.2, 0.5])
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=30)
orders = st.permutations(range(N)) | st.just([*range(N)])


def fitted(x, rest=TABLE):
    return torchpic.fit(x, rest["event"], rest["time"], strata=rest["strata"], lam=0.03)


X = TABLE[[*"abcd"]]
MODEL = fitted(X)
EXPECTED = MODEL.predict_survival(X, TIMES, TABLE["strata"])


def assert_predicts(model, x, strata=TABLE["strata"], rows=slice(None)):
    found = model.predict_survival(x, TIMES, strata)
    torch.testing.assert_close(found, EXPECTED[rows], atol=1e-6, rtol=0)


@seeded
@given(orders, st.permutations("abcd"), st.sets(st.sampled_from(["event", "time", "strata"])))
def test_reordering_labelled_rows_and_columns(rows, columns, following):
    moved = TABLE.iloc[rows]
    rest = {name: (moved if name in following else TABLE)[name] for name in TABLE}
    try:
        model = fitted(moved[columns], rest)
    except torchpic.PICError:
        assert len(following) < 3
        assert rows != sorted(rows)
    else:
        assert_predicts(model, X)
    with contextlib.suppress(*[torchpic.PICError] * ("strata" not in following)):
        assert_predicts(MODEL, moved[columns], rest["strata"], rows)


labels = st.text(min_size=1, max_size=6) | st.integers(-5, 10**6)


@seeded
@given(st.lists(labels, min_size=4, max_size=4, unique_by=str), st.permutations(range(4)))
def test_renaming_columns(names, order):
    renamed = X.set_axis(names, axis=1)
    assert_predicts(fitted(renamed), renamed.iloc[:, order])


CONTAINERS = [
    lambda x: x,
    lambda x: pl.DataFrame(x.astype(float).to_dict("list")),
    lambda x: x.to_numpy(dtype=float),
    lambda x: torch.tensor(x.to_numpy(dtype=np.float32)),
    lambda x: x.astype(float).to_numpy().tolist(),
]
kinds = st.sampled_from(["f8", "f4", "i2", "Int32", "Float64", "O", "int64[pyarrow]"])


@seeded
@given(st.lists(kinds, min_size=4, max_size=4), *[st.sampled_from(CONTAINERS)] * 2)
def test_changing_type_or_container(types, when_fitting, when_predicting):
    x = X.astype(dict(zip("abcd", types, strict=True)))
    assert_predicts(fitted(when_fitting(x)), when_predicting(x))


@seeded
@given(st.lists(st.sampled_from(["file", "state", "pickle"]), min_size=1, max_size=3))
def test_saving_and_loading(tmp_path_factory, ways):
    model, path = MODEL, tmp_path_factory.mktemp("saved") / "model.pt"
    for way in ways:
        if way == "file":
            model.save(path)
            model = torchpic.load(path)
        elif way == "state":
            model = torchpic.PICResult.from_state_dict(model.state_dict())
        else:
            model = pickle.loads(pickle.dumps(model))
    assert_predicts(model, X)
