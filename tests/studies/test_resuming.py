"""Finished work is reused exactly when it was made under the same settings."""

import pandas as pd
import pytest

from torchpic.studies import run_study, runner

SMALL = {
    "regimes": [{"n": 40, "p": 5, "s": [2]}],
    "runs": 12,
    "methods": ["pic-scad", "bic"],
    "sizes": (0.3, 1.0),
    "jobs": 1,
    "progress": False,
}


def study(out, **changes):
    result = run_study("phase-transition", out=out, **SMALL | changes)
    return result.tables["runs"].drop(columns="cpu_seconds")


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, dpi: path.touch())


@pytest.fixture
def work(monkeypatch):
    """The method and size of each chunk that is really fitted."""
    done, run_chunk = [], runner._run_chunk

    def counting(method, options, chunk):
        done.append((method, len(chunk)))
        return run_chunk(method, options, chunk)

    monkeypatch.setattr(runner, "_run_chunk", counting)
    return done


def test_an_interrupted_study_does_only_the_rest(tmp_path, work, monkeypatch):
    whole = study(None)
    counting = runner._run_chunk

    def interrupted(method, options, chunk):
        if len(chunk) == 2:
            raise KeyboardInterrupt
        return counting(method, options, chunk)

    with monkeypatch.context() as patch:
        patch.setattr(runner, "_run_chunk", interrupted)
        with pytest.raises(KeyboardInterrupt):
            study(tmp_path)
    assert not (tmp_path / "table.csv").exists()
    work.clear()
    pd.testing.assert_frame_equal(study(tmp_path), whole)
    assert work == [("bic", 2)]


@pytest.mark.parametrize(
    ("change", "redone"),
    [
        ({"alpha": 0.2}, {"pic-scad"}),
        ({"n_draws": 100}, {"pic-scad"}),
        ({"null": "permutation"}, {"pic-scad"}),
        ({"max_steps": 1}, {"bic"}),
        ({"methods": ["bic", "pic-lasso"]}, {"pic-lasso"}),
        ({"seed": 1}, {"pic-scad", "bic"}),
        ({"censoring": 0.5}, {"pic-scad", "bic"}),
        ({"folds": 5}, set()),
    ],
)
def test_a_changed_setting_redoes_just_what_it_bears_on(tmp_path, work, change, redone):
    study(tmp_path)
    work.clear()
    resumed = study(tmp_path, **change)
    assert {method for method, _ in work} == redone
    pd.testing.assert_frame_equal(resumed, study(None, **change))


def test_another_release_reuses_nothing(tmp_path, work, monkeypatch):
    study(tmp_path)
    monkeypatch.setattr("torchpic.fitting.cache.__version__", "99")
    study(tmp_path)
    assert work[3:] == work[:3]


@pytest.mark.parametrize(
    "damage", [lambda saved: saved[:50], lambda saved: saved.replace(b"converged", b"separated")]
)
def test_a_damaged_file_is_made_again(tmp_path, work, damage):
    whole = study(tmp_path)
    for file in (tmp_path / "cache").iterdir():
        file.write_bytes(damage(file.read_bytes()))
    pd.testing.assert_frame_equal(study(tmp_path), whole)
    assert work[3:6] == work[:3]


def test_two_processes_give_the_answer_of_one():
    pd.testing.assert_frame_equal(study(None, jobs=2), study(None))
