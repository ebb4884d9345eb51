"""One fit over several ranks. One pair of processes does all the work in two_ranks.py."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from bed_reader import to_bed

import torchpic
from tests.fitting.two_ranks import EVENT, TIME, WIDE_X, X, fits, outcome_of
from tests.torchrun import LOOPBACK, on_two_ranks
from torchpic.cli import main
from torchpic.core.split import Split

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    np.save(folder / "wide.npy", WIDE_X)
    command = [sys.executable, "-m", "tests.fitting.two_ranks", str(folder)]
    env = os.environ | LOOPBACK | {"OMP_NUM_THREADS": "1"}
    ranks = [subprocess.Popen([*command, rank], cwd=ROOT, env=env) for rank in "01"]
    try:
        assert [rank.wait(timeout=600) for rank in ranks] == [0, 9]
    finally:
        for rank in ranks:
            rank.kill()
    return folder


def left_by(folder, name, ranks=(0, 1)):
    return [pickle.loads((folder / f"{name} {rank}").read_bytes()) for rank in ranks]


def assert_same(found, alone):
    if isinstance(alone, Exception):
        assert (type(found), str(found)) == (type(alone), str(alone))
        return
    assert not isinstance(found, Exception), found
    pairs = (each if isinstance(each, list) else each.fits for each in (found, alone))
    for result, expected in zip(*pairs, strict=True):
        for name in ("status", "selected", "confirmed", "repeats", "p_value", "notes"):
            assert getattr(result, name) == getattr(expected, name), name
        assert result.lam == pytest.approx(expected.lam, rel=1e-5)
        assert result.gate_p_value == pytest.approx(expected.gate_p_value, abs=1e-6)
        for name in ("coef", "risk_coef", "null_draws", "center", "scale"):
            torch.testing.assert_close(
                getattr(result, name), getattr(expected, name), rtol=1e-4, atol=1e-6
            )
        if expected.has_predictor:
            torch.testing.assert_close(
                result.predictor.coef, expected.predictor.coef, rtol=1e-3, atol=1e-5
            )
        tables = [(result.to_frame(), expected.to_frame())]
        if expected.null is not None:
            tables.append([fit.associations().sort_index() for fit in (result, expected)])
        for both in tables:
            pd.testing.assert_frame_equal(*both, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("name", fits(ROOT))
def test_both_ranks_get_what_one_process_gets(folder, name):
    alone = outcome_of(fits(folder)[name])
    assert isinstance(alone, Exception) == (name in ("leak", "code", "gap"))
    for found in left_by(folder, f"fit {name}"):
        assert_same(found, alone)


def test_the_gate_is_drawn_in_full_in_its_case(folder):
    (result,) = left_by(folder, "fit gate", [0])
    assert "censoring_gate" in [note.code for note in result.notes]


def test_duplicates_on_different_ranks_are_found_and_a_covariate_is_the_one_kept(folder):
    (plain,), (adjusted,) = (
        left_by(folder, f"fit {name}", [1]) for name in ("plain", "covariates")
    )
    assert (plain.repeats, adjusted.repeats) == ({30: 2, 35: 7}, {30: 2, 7: 35})
    assert (plain.selected, adjusted.selected) == ([2, 7, 20, 38], [2, 20, 38])


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("cell", "the values of x."),
        ("large", "the values of x."),
        ("shape", "the shape of x (120 × 41 and 120 × 40)."),
        ("time", "time."),
        ("strata", "strata."),
        ("seed", "seed (0 and 1)."),
        ("file", "seed (0 and 1)."),
        ("covariates", "unpenalized (None and [3])."),
    ],
)
def test_each_rank_is_told_what_differs(folder, name, cause):
    for error in left_by(folder, f"mishap {name}"):
        assert error.code == "ranks_differ"
        assert str(error).startswith(f"Ranks 0 and 1 differ in {cause}")


@pytest.mark.parametrize(("name", "cause"), [("bad option", "alpha is 2"), ("error", "no room")])
def test_an_error_on_one_rank_reaches_the_other(folder, name, cause):
    told, original = left_by(folder, f"mishap {name}")
    assert told.code == "rank_failed"
    assert str(told).startswith("Rank 1 failed: ")
    assert cause in str(told)
    assert cause in str(original)


@pytest.mark.parametrize(
    ("name", "code", "ranks"),
    [
        ("out of step", "ranks_out_of_step", (0, 1)),
        ("one column", "too_many_ranks", (0, 1)),
        ("death", "rank_lost", (0,)),
        ("after the death", "rank_lost", (0,)),
    ],
)
def test_ranks_that_cannot_go_on_stop(folder, name, code, ranks):
    assert {error.code for error in left_by(folder, f"mishap {name}", ranks)} == {code}


def test_ranks_with_unequal_memory_keep_in_step(folder):
    alone = torchpic.fit_batch(X, EVENT, [TIME] * 4, n_draws=99)
    for found in left_by(folder, "mishap little memory"):
        assert_same(found, alone)


def test_ranks_fit_their_own_arrays_unless_asked_not_to(folder):
    signal, noise = left_by(folder, "mishap unrelated")
    assert (signal.selected, noise.selected) == ([2, 7, 20, 38], [])


def test_one_process_may_ask_too():
    assert_same(torchpic.fit(X, EVENT, TIME, distributed=True), torchpic.fit(X, EVENT, TIME))


@pytest.mark.parametrize(
    ("starts", "cuts"),
    [
        (range(11), [0, 3, 6, 10]),
        ([0, 1, 2, 3, 100], [0, 2, 3, 100]),
        ([0, 98, 99, 100], [0, 98, 99, 100]),
    ],
)
def test_every_rank_gets_whole_terms_and_at_least_one(starts, cuts):
    assert Split.evenly(SimpleNamespace(count=3), starts).cuts == cuts


@pytest.fixture
def command(tmp_path):
    ids, calls = [f"s{at}" for at in range(len(TIME))], np.digitize(X, [-0.3, 0.8]).astype(float)
    calls[::17, ::3] = np.nan
    to_bed(tmp_path / "calls.bed", calls, properties={"iid": ids})
    table = pd.DataFrame({"id": ids, "age": 50 + 9 * X[:, 0], "time": TIME, "event": EVENT * 1})
    table.to_csv(tmp_path / "cohort.csv", index=False)
    files = [f"--data.path={tmp_path / 'cohort.csv'}", f"--data.features_path={tmp_path}/calls.bed"]
    columns = [
        "--data.id=id",
        "--data.time=time",
        "--data.event=event",
        "--model.unpenalized=[age]",
    ]
    return ["fit", *files, *columns, "--model.n_draws=199", "--cv.folds=0"]


def test_the_command_under_torchrun_writes_one_processs_outputs_once(command, tmp_path):
    done = on_two_ranks(*command, "--out", str(tmp_path / "two"))
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("report.html") == 1
    assert main([*command, "--out", str(tmp_path / "one")]) == 0
    two, one = (torchpic.load(tmp_path / name / "model.pt") for name in ("two", "one"))
    assert_same(two, one)
    assert len(one.selected) > 1
    assert not (tmp_path / "two" / "checkpoints").exists()


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--cross_fit=2"], "--cross_fit"),
        (["--ckpt_path=last.ckpt"], "--ckpt_path"),
        (["--model.backbone=torchpic.lightning.MLP"], "--model.backbone"),
        (["--trainer.callbacks+=pytorch_lightning.callbacks.ModelCheckpoint"], "checkpoint"),
        (["--distributed=true", "--trainer.devices=2"], "--trainer.devices"),
    ],
)
def test_the_command_refuses_what_ranks_cannot_share(
    command, flags, named, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("torchpic.cli.fit.count_ranks", lambda: 2)
    assert main([*command, *flags, "--out", str(tmp_path / "out")]) == 1
    assert named in capsys.readouterr().err
