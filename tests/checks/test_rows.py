"""Rows of one subject are grouped where that is plain, and else refused; so are odd episodes."""

import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.checks.helpers import codes, quietly
from tests.lightning.conftest import _ignore_advice  # noqa: F401
from torchpic.cli import main
from torchpic.data import simulate
from torchpic.lightning import SurvivalDataModule
from torchpic.sklearn import PICCox


def slides(copies=3, noise=0.2, p=50, share=1.0, step=0.1, subjects=120):
    random = np.random.default_rng(0)
    rows = np.repeat(
        np.arange(subjects), np.where(np.arange(subjects) < share * subjects, copies, 1)
    )
    rows = random.permutation(rows)
    x = random.normal(size=(subjects, p))[rows] + noise * random.normal(size=(len(rows), p))
    time = np.ceil(random.exponential(500, subjects) / step) * step
    return x, (random.random(subjects) < 0.7)[rows], time[rows]


REPEATS = {
    "three slides": slides(),
    "exact copies": slides(2, 0),
    "a few copies": slides(2, 0, share=0.03),
    "slides that differ much": slides(noise=2),
    "unrelated slides": slides(noise=100),
    "times in years": slides(2, 0.7, step=365),
    "few features": slides(2, 0.1, p=2, step=7),
    "wide": slides(2, 0.5, p=4000, step=30),
    "many rows": slides(2, 0.5, p=10, subjects=10_000, step=1),
    "ten slides": slides(10, 0.5, subjects=40),
    "other outcomes": (slides(2, 0.1)[0], *slides(1, subjects=240)[1:]),
    "mutations": (slides(2, 0, p=300)[0] > 1.5, *slides(2, 0, p=300, step=30)[1:]),
}


PLAIN = ("three slides", "exact copies", "a few copies", "mutations")


@pytest.mark.parametrize("kind", PLAIN)
def test_rows_that_are_plainly_one_subjects_are_grouped(kind):
    with pytest.warns(torchpic.PICWarning, match=r"count as one subject.*subject="):
        assert torchpic.fit(*REPEATS[kind], n_draws=39).n == 120


@pytest.mark.parametrize("kind", [kind for kind in REPEATS if kind not in PLAIN])
def test_other_repeats_are_refused_until_the_subjects_are_named(kind):
    x, event, time = REPEATS[kind]
    with pytest.raises(torchpic.PICError, match=r"repeated subjects.*subject=.*vouch=\['subject"):
        torchpic.fit(x, event, time, n_draws=39)
    assert torchpic.fit(x, event, time, lam=1.0, subject=range(len(x))).n == len(x)
    assert torchpic.fit(x, event, time, lam=1.0, vouch=["subject"]).n == len(x)


@pytest.fixture(scope="module")
def doubled():
    data, subject = simulate(100, 30, 2, seed=1), np.arange(100).repeat(2)
    x = data.x[subject] + 0.05 * np.random.default_rng(0).normal(size=(200, 30))
    return (x, data.event[subject], data.time[subject]), subject


def test_grouped_rows_give_what_their_ids_give_at_every_door(doubled):
    data, subject = doubled
    named, found = torchpic.fit(*data, subject=subject), quietly(torchpic.fit, *data)
    assert (found.n, found.null, found.lam) == (100, "score", named.lam)
    assert found.selected == named.selected != []
    assert quietly(torchpic.lambda_pdb, *data) == named.lam
    assert quietly(PICCox().fit, data[0], np.rec.fromarrays(data[1:])).lam_ == named.lam
    refit = torchpic.refit(found, *data)
    assert refit.to_frame().equals(torchpic.refit(named, *data, subject=subject).to_frame())
    assert "repeated_rows" in [note.code for note in refit.notes]
    assert torchpic.stand_ins(found, *data) == torchpic.stand_ins(named, *data, subject=subject)
    for call, numbers in {
        torchpic.cross_validate: lambda check: check.c_index_interval,
        torchpic.split_refit: lambda split: split.rows,
        torchpic.selection_stability: lambda table: table["share"].tolist(),
    }.items():
        few = {"n_resamples": 3} if call is torchpic.selection_stability else {}
        given = quietly(call, *data, subject=subject, n_draws=39, **few)
        assert numbers(quietly(call, *data, n_draws=39, **few)) == numbers(given)
    assert torchpic.fit(*data, n_draws=39, check_data=False).n == 200


def test_a_data_module_and_the_command_keep_grouped_rows_on_one_side(doubled, tmp_path):
    (x, event, time), _ = doubled
    module = SurvivalDataModule.from_arrays(x, event, time, val_share=0.3)
    assert not {*module.train_data.outcomes.time} & {*module.val_data.outcomes.time}
    pd.DataFrame(x).add_prefix("g").assign(t=time, e=event * 1).to_csv(
        tmp_path / "a.csv", index=False
    )
    line = f"fit --data.path {tmp_path}/a.csv --data.time t --data.event e --out {tmp_path}/out"
    assert quietly(main, line.split()) == 0
    assert torchpic.load(tmp_path / "out" / "model.pt").n == 100
    assert (pd.read_csv(tmp_path / "out" / "out_of_fold.csv")["fold"].diff()[1::2] == 0).all()


def test_in_a_batch_each_problem_is_grouped_or_refused_alone(doubled):
    data, subject = doubled
    subsets = [np.ones(200, bool), np.diff(subject, prepend=-1) > 0]
    with pytest.warns(torchpic.PICWarning, match="In 1 of 2 problems.*Problem 0.*as one subject"):
        both = torchpic.fit_batch(*data, subsets, n_draws=39)
    assert [(one.n, one.null) for one in both] == [(100, "score"), (100, "permutation")]
    both = quietly(torchpic.fit_batch, *data, subsets, n_draws=39, null="pivotal")
    assert [one.status for one in both] == ["invalid", "converged"]
    assert both[0].reason.code == "repeated_rows"


def test_one_similar_pair_among_many_is_only_a_doubt():
    data, rows = simulate(400, 10, 1), np.r_[np.arange(400), 7]
    x = data.x[rows] + 0.01 * np.random.default_rng(0).normal(size=(401, 10))
    with pytest.warns(torchpic.PICWarning, match="1 row of 401 .* rows 7 and 400"):
        result = torchpic.fit(x, data.event[rows], data.time[rows], n_draws=39)
    assert (result.n, result.guarantee) == (401, "exact")


def test_episodes_of_one_follow_up_are_no_repeats():
    data = simulate(80, 20, 1)
    half = data.time / 2
    outcomes = np.r_[np.zeros(80, bool), data.event], np.r_[half, data.time]
    assert codes(np.r_[data.x, data.x], *outcomes, entry=np.r_[half * 0, half]) == []


def test_rows_that_share_a_label_and_an_outcome_are_repeats():
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.normal(size=(120, 5)), index=np.arange(40).repeat(3))
    event, years = random.random(120) < 0.7, np.ceil(random.exponential(3, 120))
    assert codes(x, event[x.index], years[x.index], lam=1.0) == ["repeated_rows"]
    assert codes(x, event, years, lam=1.0) == []


def episodes():
    data, subject, step = simulate(150, 4, 1), np.arange(150).repeat(3), np.tile([0, 1, 2], 150)
    x = np.random.default_rng(0).normal(size=(450, 4))
    start = data.time[subject] * step / 3
    design = {"entry": start, "subject": subject}
    return x, data.event[subject], data.time[subject] * (step + 1) / 3, step == 2, design


@pytest.mark.parametrize("pause", [0, 0.01])
def test_an_event_in_every_episode_is_refused_unless_it_recurs(pause):
    x, event, time, is_last, design = episodes()
    time = time - pause * (time - design["entry"])
    with pytest.raises(torchpic.PICError, match=r"last episode only.*vouch=\['event'\]"):
        torchpic.fit(x, event, time, **design)
    assert torchpic.fit(x, event, time, lam=1, vouch=["event"], **design).events == event.sum()
    assert torchpic.fit(x, event & is_last, time, lam=1, **design).events == event.sum() / 3


def test_a_copied_event_is_refused_without_ids_and_despite_a_slip():
    x, event, time, _, design = episodes()
    slipped = event & (np.arange(450) != event.argmax())
    for given in (
        {"x": x, "event": slipped, **design},
        {"x": x[::3].repeat(3, axis=0), "event": event, "entry": design["entry"]},
        {"x": pd.DataFrame(x, design["subject"]), "event": event, "entry": design["entry"]},
    ):
        with pytest.raises(torchpic.PICError, match="last episode only"):
            torchpic.fit(time=time, **given)


def test_episodes_that_miss_by_round_off_are_joined():
    x, event, time, is_last, design = episodes()
    exact = torchpic.fit(x[::3].repeat(3, axis=0), event & is_last, time, **design)
    design["entry"] = design["entry"].astype(np.float32)
    assert (design["entry"][1:] != time[:-1]).all()
    rounded = torchpic.fit(x[::3].repeat(3, axis=0), event & is_last, time, **design)
    assert (rounded.null, rounded.lam) == ("permutation", exact.lam)
