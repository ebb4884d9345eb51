"""A saved file rebuilds its backbone, and runs no code that it should not."""

import sys

import pytest

from torchpic.deep.backbones import MLP
from torchpic.deep.blueprints import describe, rebuild


@pytest.mark.parametrize("home", ["lightning", "deep.backbones"])
def test_a_ready_backbone_is_found_by_any_of_its_paths_and_named_by_the_public_one(home):
    built = rebuild({"class_path": f"torchpic.{home}.MLP", "init_args": {"hidden": [3]}})
    assert type(built) is MLP
    assert describe(built)["class_path"] == "torchpic.lightning.MLP"
    assert describe(built)["init_args"]["hidden"] == [3]


@pytest.mark.parametrize(
    "path",
    [
        "this.Anything",
        "pathlib.Path",
        "torch.hub.load",
        "torch.nn.Parameter",
        "torchpic.__main__.main",
        "torchpic.lightning.HuggingFaceBackbone",
        "torchmetrics.MeanMetric",
        "a_script.Net",
    ],
)
def test_a_file_can_name_only_layers_and_the_users_own_modules(path, tmp_path, monkeypatch):
    (tmp_path / "a_script.py").write_text("raise AssertionError('It was imported.')")
    monkeypatch.syspath_prepend(tmp_path)
    nested = {"class_path": "torch.nn.Identity", "init_args": {"inner": [{"class_path": path}]}}
    for recipe in ({"class_path": path}, nested):
        with pytest.raises(ValueError, match="backbone"):
            rebuild(recipe)
    assert "this" not in sys.modules


def test_trust_admits_a_packages_modules_but_nothing_else_of_it():
    assert (
        type(rebuild({"class_path": "torchmetrics.MeanMetric"}, ["torchmetrics"])).__name__
        == "MeanMetric"
    )
    with pytest.raises(ValueError, match=r"not a torch\.nn\.Module"):
        rebuild({"class_path": "pathlib.Path"}, ["pathlib"])
