"""Release 1's surface and numbers, as commit af972a2 gave them. Never regenerate the files."""

import json
from pathlib import Path

import pytest

from tests.lightning.conftest import _ignore_advice  # noqa: F401
from tests.released import surface
from tests.released.fits import FITS

HERE = Path(__file__).parent
SURFACE = json.loads((HERE / "surface_1.json").read_text())
STORED = json.loads((HERE / "fits_1.json").read_text())

# The module's defaults that have changed. With training="joint" they are release 1's, as the
# seeded fits and tests/lightning/test_dense.py show.
CHANGED = {"backbone_epochs": None, "risk_sets": "auto", "patience": "auto"}


@pytest.fixture(scope="module")
def objects():
    return surface.public_objects()


def assert_takes(now, then):
    assert now["positional"][: len(then["positional"])] == then["positional"]
    assert {name: now["defaults"].get(name) for name in then["defaults"]} == then["defaults"]
    added = now["defaults"].keys() - then["defaults"].keys()
    assert not [name for name in added if now["defaults"][name] == "required"]


@pytest.mark.parametrize("name", SURFACE["names"])
def test_a_released_name_keeps_its_arguments_and_attributes(name, objects):
    then = SURFACE["names"][name]
    if name == "torchpic.lightning.PICCoxModule":
        defaults = then["arguments"]["defaults"] | {key: repr(now) for key, now in CHANGED.items()}
        then = then | {"arguments": then["arguments"] | {"defaults": defaults}}
    if "arguments" in then:
        assert_takes(surface.arguments(objects[name]), then["arguments"])
    now = surface.attributes(objects[name]) if "attributes" in then else {}
    for attribute, method in then.get("attributes", {}).items():
        assert attribute in now
        if method is not None:
            assert_takes(now[attribute], method)


@pytest.mark.parametrize("command", SURFACE["commands"])
def test_a_released_command_keeps_its_flags_and_yaml_keys(command):
    then = SURFACE["commands"][command]
    assert set(then["flags"]) <= set(surface.flags(command))
    now = surface.yaml_defaults(command)
    # Release 1 printed an error's text for the default of `regimes`. The studies' tests pin it.
    expected = {key: now[key] if key == "regimes" else one for key, one in then["yaml"].items()}
    if command == "fit":
        expected |= {f"model.{key}": one for key, one in CHANGED.items()}
    assert {key: now.get(key, "gone") for key in expected} == expected


@pytest.mark.parametrize("name", STORED)
def test_a_seeded_fit_gives_the_released_numbers(name, tmp_path):
    found = FITS[name](tmp_path)
    # The null is float32, and so is a backbone, whose training carries the rounding along.
    slack = 1e-3 if "backbone" in name else 2e-5
    for key, stored in STORED[name].items():
        is_text = isinstance(stored[0] if isinstance(stored, list) and stored else stored, str)
        exact = is_text or stored is None
        assert found[key] == (stored if exact else pytest.approx(stored, slack, 1e-6)), key
