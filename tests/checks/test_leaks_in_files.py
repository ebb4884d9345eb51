"""Columns of a file that give the outcome away."""

import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.checks.helpers import quietly
from tests.data.helpers import EVENT, IDS, TIME, clean, outcomes, read, save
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


def leaks_in(cohort):
    """Return what a fit that selects nothing says of each column that leaks."""
    notes = quietly(torchpic.fit, cohort.features, cohort.event, cohort.time, lam=9.0).notes
    return {name: note for note in notes if note.code == "leak" for name in note.fields["columns"]}


@pytest.mark.parametrize(("how", "spy"), LEAKS)
def test_column_that_gives_the_outcome_away(how, spy):
    cohort = read(clean().assign(spy=spy))
    assert [*leaks_in(cohort)] == ["spy"]
    with pytest.raises(torchpic.PICError, match=f"'spy' may give the outcome away: {how}"):
        torchpic.fit(cohort.features, cohort.event, cohort.time, predictor=True)


def test_gaps_that_follow_one_outcome_of_a_wide_screen():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 1200))).add_prefix("g")
    frame = noise.assign(a_t=TIME[::-1], a_e=EVENT[::-1], b_t=TIME, b_e=EVENT, spy=LEAKS[2][1])
    screen = read_screen(frame, time="*_t", event="*_e")
    with pytest.warns(
        PICWarning, match="1 of 2.*Problem 1: 'spy' may give the outcome away: the gaps"
    ):
        torchpic.fit_batch(screen.features, screen.event, screen.time, lam=9.0)


def test_cost_that_grows_with_a_stay_that_is_never_censored():
    assert [*leaks_in(read(clean().assign(event=1, cost=TIME + 10 * NOISE)))] == ["cost"]


def test_chance_among_many_features_is_no_leak():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(10, 3000))).add_prefix("g")
    assert not leaks_in(read(pd.concat([outcomes()[:10], noise], axis=1)))


def test_a_leak_in_the_reference_level_of_a_category(pbc_data):
    x, event, time = pbc_data
    levels = np.where(event & (x.index % 2 == 0), "a", np.array([*"bcdefgh"])[x.index % 7])
    with pytest.raises(torchpic.PICError, match="'spy' may give the outcome away"):
        torchpic.fit(x.assign(spy=levels), event, time, predictor=True)


def test_genes_with_the_same_gaps_are_named_once(tmp_path):
    noise = np.random.default_rng(0).normal(size=(90, 1100))
    genes = pd.DataFrame(noise.round(2), pd.Index(IDS, name="id")).add_prefix("g")
    genes["g1"], genes.loc[~EVENT, ["g2", "g3"]] = EVENT + noise[:, 0] / 20, np.nan
    options = {"features_path": save(tmp_path, genes.reset_index(), "genes.csv")}
    assert sorted(leaks_in(read(outcomes().assign(spy=EVENT * 1), **options))) == [
        "g1",
        "g2",
        "spy",
    ]
