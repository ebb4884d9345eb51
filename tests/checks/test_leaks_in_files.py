"""Columns of a file that give the outcome away."""

import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.data.helpers import EVENT, IDS, TIME, clean, outcomes, read, save, told
from torchpic.data import read_screen
from torchpic.messages import PICWarning

NOISE = np.random.default_rng(0).normal(size=90)
CAUSES = np.where(NOISE > 0, "heart", "tumour")
LEAKS = [
    ("the values .* the follow-up time", TIME * 30.4 + NOISE),
    ("the values follow the event", EVENT ^ (np.arange(90) < 3)),
    ("the gaps follow the event", np.where(EVENT, NOISE, np.nan)),
    ("the gaps follow the event", np.where(EVENT, CAUSES, None)),
    ("the values follow the event", np.where(EVENT, CAUSES, "no")),
]


@pytest.mark.parametrize(("how", "spy"), LEAKS)
def test_column_that_gives_the_outcome_away(how, spy):
    with pytest.warns(PICWarning, match=f"'spy' may give the outcome away: {how}") as caught:
        assert "spy" in read(clean().assign(spy=spy)).features
    assert len(caught) == 1


def test_gaps_that_follow_one_outcome_of_a_wide_screen():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 1200))).add_prefix("g")
    frame = noise.assign(a_t=TIME[::-1], a_e=EVENT[::-1], b_t=TIME, b_e=EVENT, spy=LEAKS[2][1])
    with pytest.warns(PICWarning, match="^'spy' may give the outcome away: the gaps"):
        read_screen(frame, time="*_t", event="*_e")


def test_cost_that_grows_with_a_stay_that_is_never_censored():
    cost = TIME + 10 * NOISE
    with pytest.warns(PICWarning, match="^'cost' may give the outcome away"):
        read(clean().assign(event=1, cost=cost))


def test_chance_among_many_features_is_no_leak():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(10, 3000))).add_prefix("g")
    assert "away" not in told(read(pd.concat([outcomes()[:10], noise], axis=1)))


WIDE_NOISE = np.random.default_rng(0).normal(size=(90, 1100))


def test_a_wide_matrix_is_left_to_the_fit_but_for_its_gaps(tmp_path):
    genes = pd.DataFrame(WIDE_NOISE.round(2), pd.Index(IDS, name="id")).add_prefix("g")
    genes["g1"], genes.loc[~EVENT, ["g2", "g3"]] = EVENT + WIDE_NOISE[:, 0] / 20, np.nan
    options = {"features_path": save(tmp_path, genes.reset_index(), "genes.csv")}
    with pytest.warns(PICWarning) as caught:
        cohort = read(outcomes().assign(spy=EVENT * 1), **options)
    assert sorted(one.message.fields["columns"] for one in caught) == [["g2"], ["spy"]]
    x = cohort.features.drop(columns=["spy", "g2", "g3"])
    with pytest.warns(PICWarning, match="'g1'.* may give the outcome away"):
        torchpic.fit(x, cohort.event, cohort.time, n_draws=199)
