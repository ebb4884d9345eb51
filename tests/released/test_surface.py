"""The names and flags of releases 1 (af972a2) and 2 (36f32fa). Never regenerate the files."""

import json
from pathlib import Path

import pytest

from tests.released import surface

SURFACES = {
    release: json.loads(Path(__file__).with_name(f"surface_{release}.json").read_text())
    for release in (1, 2)
}

# The module's defaults that have changed since each release.
CHANGED = {1: {"backbone_epochs": None, "risk_sets": "auto", "patience": "auto"}, 2: {}}


def released(part):
    return [(release, name) for release, then in SURFACES.items() for name in then[part]]


@pytest.fixture(scope="module")
def objects():
    return surface.public_objects()


def assert_takes(now, then):
    assert now["positional"][: len(then["positional"])] == then["positional"]
    assert {name: now["defaults"].get(name) for name in then["defaults"]} == then["defaults"]
    added = now["defaults"].keys() - then["defaults"].keys()
    assert not [name for name in added if now["defaults"][name] == "required"]


@pytest.mark.parametrize(("release", "name"), released("names"))
def test_a_released_name_keeps_its_arguments_and_attributes(release, name, objects):
    then = SURFACES[release]["names"][name]
    assert name in objects
    if name == "torchpic.lightning.PICCoxModule":
        changed = {key: repr(now) for key, now in CHANGED[release].items()}
        defaults = then["arguments"]["defaults"] | changed
        then = then | {"arguments": then["arguments"] | {"defaults": defaults}}
    if "arguments" in then:
        assert_takes(surface.arguments(objects[name]), then["arguments"])
    now = surface.attributes(objects[name]) if "attributes" in then else {}
    for attribute, method in then.get("attributes", {}).items():
        assert attribute in now
        if method is not None:
            assert_takes(now[attribute], method)


@pytest.mark.parametrize(("release", "command"), released("commands"))
def test_a_released_command_keeps_its_flags_and_yaml_keys(release, command):
    then = SURFACES[release]["commands"][command]
    assert set(then["flags"]) <= set(surface.flags(command))
    now = surface.yaml_defaults(command)
    # Release 1 printed an error's text for the default of `regimes`. The studies' tests pin it.
    expected = {key: now[key] if key == "regimes" else old for key, old in then["yaml"].items()}
    if command == "fit":
        expected |= {f"model.{key}": default for key, default in CHANGED[release].items()}
    if command == "screen":
        expected |= {"block_size": None, "model.early_stop": True}
    assert {key: now.get(key, "gone") for key in expected} == expected
