"""``Output``: a run replaces or removes only what the same command wrote, and left unedited."""

import os
import shutil
from pathlib import Path

import pytest

from torchpic import PICError
from torchpic.files import Output, output

NAMES = ["a.csv", "b.csv", "plots/c.pdf"]


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "out"


def run(folder, text, names=NAMES, command="fit", inputs=None):
    files = Output(folder, command, names, stale=[*NAMES, "plots/*"])
    files.prepare(inputs)
    with files.staged() as scratch:
        for name in names:
            put(scratch / name, text)


def put(path, text="mine"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def seen(folder):
    files = {path.relative_to(folder): path for path in folder.rglob("*") if path.is_file()}
    return {str(name): path.read_text() for name, path in files.items() if path.suffix != ".sha256"}


def refusal(*arguments, **named):
    with pytest.raises(PICError) as refused:
        run(*arguments, **named)
    return refused.value


def test_a_run_replaces_the_earlier_set_even_in_a_copy(folder, tmp_path):
    run(folder, "first")
    copy = shutil.copytree(folder, tmp_path / "copy", copy_function=shutil.copy)
    run(copy, "second", ["a.csv"])
    assert seen(copy) == {"a.csv": "second"}
    assert not (copy / "plots").exists()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("has_run", [False, True], ids=["own", "edited"])
def test_a_users_file_is_refused_and_moving_it_helps(folder, name, has_run):
    if has_run:
        run(folder, "first")
    mine = put(folder / name)
    before, error = seen(folder), refusal(folder, "second")
    assert (error.code, error.fields["paths"]) == ("file_in_the_way", [str(mine)])
    assert ("has changed since" in str(error)) == has_run
    assert seen(folder) == before
    mine.rename(folder / "moved")
    run(folder, "second")
    assert seen(folder) == dict.fromkeys(NAMES, "second") | {"moved": "mine"}


def test_files_that_the_run_does_not_write_stay_and_do_not_stop_it(folder):
    run(folder, "first")
    for name in ("b.csv", "plots/mine.pdf", ".part-mine/notes", ".a.draft.part.csv"):
        put(folder / name)
    before = seen(folder)
    run(folder, "second", ["a.csv"])
    del before["plots/c.pdf"]
    assert seen(folder) == before | {"a.csv": "second"}


def test_another_commands_file_is_as_safe_as_the_users(folder):
    run(folder, "first")
    assert "written by torchpic fit" in str(refusal(folder, "second", command="screen"))
    run(folder, "second", ["d.csv"], command="screen")
    assert seen(folder) == dict.fromkeys(NAMES, "first") | {"d.csv": "second"}


@pytest.mark.parametrize("target", ["moved.csv", "nowhere"])
def test_a_link_is_the_users(folder, tmp_path, target):
    run(folder, "first")
    (folder / "a.csv").rename(tmp_path / "moved.csv")
    (folder / "a.csv").symlink_to(tmp_path / target)
    assert "is a link" in str(refusal(folder, "second"))
    run(folder, "second", ["b.csv"])
    assert (folder / "a.csv").is_symlink()


@pytest.mark.parametrize("names", [["a.csv"], ["b.csv"]], ids=["replaced", "removed"])
def test_an_earlier_output_is_safe_while_it_is_an_input(folder, tmp_path, names):
    run(folder, "first")
    (tmp_path / "link.csv").symlink_to(folder / "a.csv")
    for path in (folder / "plots/../a.csv", tmp_path / "link.csv"):
        error = refusal(folder, "second", names, inputs={"data.path": [path]})
        assert error.code == "output_replaces_input"


def test_a_folder_or_a_file_of_the_wrong_kind_is_refused(folder):
    put(folder / "plots")
    assert "plots, which is a file" in str(refusal(folder, "first"))
    put(folder / "a.csv/inside")
    assert refusal(folder, "first", ["a.csv"]).code == "folder_in_the_way"


def test_a_file_that_comes_during_the_run_costs_neither_it_nor_the_work(folder):
    def write():
        with Output(folder, "fit", NAMES).staged() as scratch:
            put(scratch / "a.csv", "new")
            put(folder / "a.csv")

    with pytest.raises(PICError, match="This run's files are in"):
        write()
    (aside,) = folder.glob("outputs-*")
    assert seen(folder) == {"a.csv": "mine", f"{aside.name}/a.csv": "new"}


def test_a_failure_among_the_renames_is_rolled_back(folder, monkeypatch):
    run(folder, "first")
    replace = Path.replace

    def fail(source, target):
        if source.parent.name == "new" and source.name == "b.csv":
            raise PermissionError("It is open in a spreadsheet.")
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", fail)
        with pytest.raises(PermissionError):
            run(folder, "second")
    assert seen(folder) == dict.fromkeys(NAMES, "first")
    run(folder, "third")


@pytest.mark.parametrize("done", range(7))
def test_a_kill_among_the_renames_leaves_nothing_that_stays_or_blocks(folder, monkeypatch, done):
    def killed(moves):
        for source, target in moves[:done]:
            source.replace(target)
        shutil.copytree(folder, folder.with_name("killed"))
        raise KeyboardInterrupt

    run(folder, "first")
    with monkeypatch.context() as patch:
        patch.setattr(output, "move_together", killed)
        with pytest.raises(KeyboardInterrupt):
            run(folder, "second")
    run(folder.with_name("killed"), "third")
    assert seen(folder.with_name("killed")) == dict.fromkeys(NAMES, "third")


def test_the_scratch_of_earlier_releases_is_cleared(folder):
    for name in (".part-x1y2z3w4/new/a.csv", ".part-x1y2z3w4/old/b.csv", ".a.0123abcd.part.csv"):
        put(folder / name)
    run(folder, "first")
    assert sorted(os.listdir(folder)) == [".torchpic", "a.csv", "b.csv", "plots"]


def test_runs_may_write_side_by_side(folder):
    with Output(folder, "predict", ["x.csv"]).staged() as scratch:
        put(scratch / "x.csv", "first")
        run(folder, "second", ["y.csv"], command="predict")
    run(folder, "third", ["y.csv"], command="predict")
    assert seen(folder) == {"x.csv": "first", "y.csv": "third"}


def test_a_file_written_in_place_is_the_runs_after_a_kill_but_not_after_an_edit(folder):
    files = Output(folder, "fit", ["a.csv"])
    with files.in_place():
        put(folder / "a.csv", "first")
        killed = shutil.copytree(folder, folder.with_name("killed"))
    run(killed, "second")
    files.prepare()
    put(folder / "a.csv")
    assert refusal(folder, "second").code == "file_in_the_way"
