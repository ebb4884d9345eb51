"""A frame's rows of normal tissue are never fitted beside tumours unasked."""

import numpy as np
import pandas as pd
import polars
import pytest

import torchpic
from tests.data.helpers import EVENT, GENES, TIME, X
from torchpic.messages import InputError
from torchpic.sklearn import PICCox

IS_NORMAL = np.arange(90) % 9 == 8
BARCODES = [f"TCGA-AB-{at:04}-{int(normal)}1A" for at, normal in enumerate(IS_NORMAL)]
PLAIN = pd.DataFrame(X, columns=GENES)
FRAMES = {
    "index": PLAIN.set_axis(BARCODES),
    "column": PLAIN.assign(sample=BARCODES),
    "words": PLAIN.assign(sample_type=np.where(IS_NORMAL, "Solid Tissue Normal", "Primary Tumor")),
}


@pytest.mark.parametrize("x", FRAMES.values(), ids=FRAMES)
def test_it_is_refused_and_the_remedies_work(x):
    with pytest.raises(InputError, match=r"10 rows of normal tissue .* first in row 8"):
        torchpic.fit(x, EVENT, TIME)
    assert torchpic.fit(x, EVENT, TIME, lam=0.1, vouch=["normal_tissue"]).n == 90
    assert torchpic.fit(x[~IS_NORMAL], EVENT[~IS_NORMAL], TIME[~IS_NORMAL], lam=0.1).n == 80
    table = x.assign(time=TIME, event=EVENT)
    assert len(torchpic.data.read_cohort(table, time="time", event="event")) == 80


@pytest.mark.filterwarnings("ignore::torchpic.messages.PICWarning")
@pytest.mark.parametrize("x", FRAMES.values(), ids=FRAMES)
def test_a_batch_refuses_only_the_problem_that_has_it(x):
    subset = np.stack([np.ones(90, dtype=bool), ~IS_NORMAL])
    results = torchpic.fit_batch(x, EVENT, TIME, subset=subset, lam=0.1)
    assert [result.status.value == "invalid" for result in results] == [True, False]


def test_the_estimator_refuses_it_in_a_polars_frame():
    x = polars.DataFrame(FRAMES["column"].to_dict("list"))
    with pytest.raises(InputError, match="normal tissue"):
        PICCox().fit(x, np.rec.fromarrays([EVENT, TIME], names="event,time"))
