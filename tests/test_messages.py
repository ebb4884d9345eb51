import ast
import functools
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import torchpic
from torchpic.cli import main
from torchpic.messages import Note, collected_warnings, not_yet_printed, warn, warnings_printed_once

SOURCES = sorted(Path(torchpic.__file__).parent.rglob("*.py"))
BUILT_IN = {
    "ValueError",
    "TypeError",
    "RuntimeError",
    "OSError",
    "FileNotFoundError",
    "ImportError",
}


@functools.cache
def nodes(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def found(is_wanted):
    return [
        f"{path.parent.name}/{path.name}:{node.lineno}"
        for path in SOURCES
        if path.name != "messages.py"
        for node in nodes(path)
        if is_wanted(node, path)
    ]


def test_every_error_and_warning_has_a_code():
    def lacks_one(node, _):
        called = getattr(node, "func", None)
        if isinstance(called, ast.Attribute):
            return called.attr == "warn" and ast.unparse(called) == "warnings.warn"
        return getattr(called, "id", None) in BUILT_IN

    assert found(lacks_one) == []


def test_no_flag_is_spelt_outside_the_commands():
    def spells_one(node, path):
        if not isinstance(node, ast.Constant) or not re.search(
            "--(data.|model.|out)", str(node.value)
        ):
            return False
        is_docstring = any(isinstance(one, ast.Expr) and one.value is node for one in nodes(path))
        return path.parent.name != "cli" and not is_docstring

    assert found(spells_one) == []


def test_an_error_is_a_value_and_of_its_released_type(pbc_data):
    x, event, time = pbc_data
    with pytest.raises(ValueError, match="holds inf") as caught:
        torchpic.fit(x.assign(bili=np.where(x.index == 3, np.inf, x["bili"])), event, time)
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert isinstance(error, torchpic.PICError)
        assert (error.code, str(error)) == ("not_finite", str(caught.value))
        assert error.fields == {"column": "bili", "row": 3, "count": 1}


def test_a_warning_is_a_value_and_points_at_the_caller(pbc_data):
    with pytest.warns(torchpic.PICWarning) as caught:
        torchpic.fit(*pbc_data, max_iter=1)
    assert (caught[0].message.code, caught[0].message.fields["steps"]) == ("not_converged", 1)
    assert caught[0].filename == __file__


def test_a_remedy_is_worded_for_its_caller(pbc_data, capsys, tmp_path):
    with pytest.raises(ValueError, match="Use null='score'"):
        torchpic.fit(*pbc_data, null="pivotal", unpenalized=["age"])
    words = "fit --data.path builtin:pbc --model.null pivotal --model.unpenalized [age] --out"
    assert main([*words.split(), str(tmp_path)]) == 1
    assert "Use --model.null score" in capsys.readouterr().err


@pytest.mark.filterwarnings("always")
def test_a_command_prints_each_warning_once_and_lets_others_through(capsys):
    doubt, other = Note("first", "It is odd."), Note("second", "It is late.")
    with warnings.catch_warnings(record=True) as others, warnings_printed_once():
        for note in (doubt.after("Fold 2: "), doubt, other, other, other.after("In lung: ")):
            warn(note)
        with collected_warnings() as held_back:
            warn(Note("third", "It is held back."))
            warnings.warn("Not ours.", FutureWarning, stacklevel=1)
        assert not_yet_printed([doubt, *held_back, "Read 3 rows."]) == [*held_back, "Read 3 rows."]
    assert capsys.readouterr().err == "Warning: Fold 2: It is odd.\nWarning: It is late.\n"
    assert [note.code for note in held_back] == ["third"]
    assert [warning.category for warning in others] == [FutureWarning]
    assert not_yet_printed([doubt]) == [doubt]
