import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.data.helpers import EVENT, IDS, outcomes, read, save
from torchpic.messages import PICWarning

NOISE = np.random.default_rng(0).normal(size=(90, 1100))


def test_a_wide_matrix_is_left_to_the_fit_but_for_its_gaps(tmp_path):
    genes = pd.DataFrame(NOISE.round(2), pd.Index(IDS, name="id")).add_prefix("g")
    genes["g1"], genes.loc[~EVENT, ["g2", "g3"]] = EVENT + NOISE[:, 0] / 20, np.nan
    options = {"features_path": save(tmp_path, genes.reset_index(), "genes.csv")}
    with pytest.warns(PICWarning) as caught:
        cohort = read(outcomes().assign(spy=EVENT * 1), **options)
    assert sorted(one.message.fields["columns"] for one in caught) == [["g2"], ["spy"]]
    x = cohort.features.drop(columns=["spy", "g2", "g3"])
    with pytest.warns(PICWarning, match="'g1'.* may give the outcome away"):
        torchpic.fit(x, cohort.event, cohort.time, n_draws=199)
