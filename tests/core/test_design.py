import numpy as np
import pytest
import torch

import torchpic
from tests import oracles
from torchpic.core.design import DenseSource, StreamedDesign
from torchpic.data import simulate

NONE = torch.zeros(0, dtype=torch.int64)


@pytest.fixture
def no_copy(monkeypatch):
    monkeypatch.setattr(StreamedDesign, "_copied", lambda self: pytest.fail("X was copied"))


@pytest.mark.parametrize("size", [60, 40], ids=["all rows", "some rows"])
def test_a_few_columns_far_from_zero_keep_their_digits_without_a_copy(size, no_copy):
    random = np.random.default_rng(0)
    x = random.normal(size=(60, 24)).astype("float32")
    x[:, 3], x[:, 7], x[size:, 9] = 1e6 + random.integers(9, size=60), 1e25 * x[:, 7], np.nan
    some = {} if size == 60 else {"rows": torch.arange(size)[None], "sizes": [size]}
    design = StreamedDesign(DenseSource(torch.from_numpy(x)), NONE, **some)
    vector = random.normal(size=size)
    vector -= vector.mean()
    found = design.correlate(torch.from_numpy(vector)[None], torch.tensor([0]))[0]
    np.testing.assert_allclose(
        found, vector @ oracles.standardised(x[:size].astype(float)), atol=1e-5
    )


@pytest.mark.parametrize("options", [{}, {"early_stop": True}, {"n_draws": 7000}], ids=str)
def test_a_large_float_array_is_never_copied(options, no_copy):
    data = simulate(300, 4000, 2)
    x = data.x.astype("float32")
    x[:, 0] += 2000
    assert torchpic.fit(x, data.event, data.time, **options).selected == data.support.tolist()
