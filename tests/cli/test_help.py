"""The help that a newcomer sees, the spellings of a list, and the configs of earlier releases."""

import re

import pytest

from tests.released.surface import COMMANDS, printed
from torchpic import PICWarning
from torchpic.cli._config import Parser
from torchpic.data.preparation import DataOptions
from torchpic.options.declaring import declared
from torchpic.options.fit import FitOptions


def flags_in(text):
    return re.findall(r"^  (?:-\w, )?(--[\w.-]+)", text, re.MULTILINE)


def parsed(*words):
    parser = Parser()
    parser.add_argument("--config", action="config")
    parser.add_options(DataOptions, "data")
    parser.add_options(FitOptions, "model")
    return parser.parse_args(list(words))


def test_the_help_of_fit_is_short_and_starts_with_the_data():
    text = printed("fit", "--help")
    flags = flags_in(text)
    assert len(text.splitlines()) < 150
    assert flags[:3] == ["--data.path", "--data.time", "--data.event"]
    assert 20 <= len(flags) <= 32
    assert {"--out", "--config", "--model.unpenalized", "--help-all"} <= set(flags)


def test_help_all_has_every_option_and_none_of_torchs_classes():
    text = printed("fit", "--help-all")
    options = [f"--data.{name}" for name in declared(DataOptions)]
    options += [f"--model.{name}" for name in declared(FitOptions)]
    assert {*options, "--trainer.precision"} <= set(flags_in(text))
    assert "torch.nn." not in text


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_a_help_that_fits_the_screen(command):
    short, full = (printed(*command.split(), flag) for flag in ("--help", "--help-all"))
    assert len(flags_in(short)) > 2
    assert set(flags_in(short)) <= set(flags_in(full))
    assert max(map(len, full.splitlines())) <= 100


@pytest.mark.parametrize(
    ("words", "value"),
    [
        (["--data.exclude", "[a,b]"], ["a", "b"]),
        (["--data.exclude", "a,b"], ["a", "b"]),
        (["--data.exclude", "a", "001", "*x"], ["a", "001", "*x"]),
        (["--data.exclude=a"], ["a"]),
        (["--data.exclude", '["a, b"]'], ["a, b"]),
        (["--data.exclude", "null"], None),
        (["--data.strata", "site, year"], "site, year"),
        (["--data.strata", "site", "year"], ["site", "year"]),
        (["--data.na_values", "-9", "-99"], [-9, -99]),
        (["--data.causes", "{1:", "relapse}"], {1: "relapse"}),
        (["--model.smooth", "true"], True),
        (["--model.smooth", "age"], ["age"]),
        (["--model.smooth", "no"], False),
        (["--model.unpenalized", "[0,age]"], [0, "age"]),
        (["--model.groups", "[a,a,null]"], ["a", "a", None]),
        (["--model.interactions", "[[a,b]]"], [["a", "b"]]),
        (["--data.na_values", "g0: [0]"], {"g0": [0]}),
        (["--data.na_values", "[-99,?,*]"], [-99, "?", "*"]),
        (["--data.causes", "1: a"], {1: "a"}),
        (["--data.causes", "{1:a,2:b}"], {1: "a", 2: "b"}),
        (["--data.keep_samples", "[*-01,*-06]"], ["*-01", "*-06"]),
        (["--data.include", "[*,7157,NO]"], ["*", "7157", "NO"]),
        (["--data.strata", "[1,2]"], ["1", "2"]),
        (["--data.clinical", "[]"], []),
        (["--data.event_values", "1:DECEASED"], ["1:DECEASED"]),
        (["--data.id", "#patient"], "#patient"),
        (["--data.exclude", "#row"], ["#row"]),
    ],
)
def test_a_list_may_be_typed_in_any_usual_way(words, value):
    config = parsed(*words, "--model.seed", "3")
    assert config[words[0].removeprefix("--").partition("=")[0]] == value
    assert config.model.seed == 3


def test_a_stored_config_with_a_removed_null_opens_with_a_warning(tmp_path):
    (path := tmp_path / "config.yaml").write_text("model: {null: release1, alpha: 0.1}")
    with pytest.warns(PICWarning, match="'release1', which has been removed"):
        config = parsed("--config", str(path))
    assert (config.model.null, config.model.alpha) == ("auto", 0.1)


def test_a_column_named_like_a_removed_option_is_left_alone():
    assert parsed("--data.where", "{training: joint}").data.where == {"training": "joint"}


def test_a_backbone_may_be_named_by_its_old_path():
    text = printed("fit", "--model.backbone", "torchpic.lightning.backbones.MLP", "--print_config")
    assert "class_path: torchpic.lightning.MLP" in text
