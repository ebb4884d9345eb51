"""Release 2's stored files and outputs, as commit 36f32fa wrote them. Never regenerate them."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.lightning.conftest import _ignore_advice  # noqa: F401
from tests.released import stored

STORED = json.loads(Path(__file__).with_name("stored_2.json").read_text())
# A joint training now goes on under the dense head, as tests/lightning/test_checkpoints.py shows.
del STORED["numbers"]["checkpoint in joint training"]["resumed features"]
for command in STORED["commands"].values():
    files = command["files"]
    # Only joint training logged head_lam.
    for columns in files.values():
        if "head_lam" in columns:
            columns.remove("head_lam")
    # Finished work is kept in the same folders, but no longer as JSON.
    for folder in ("finished", "cache"):
        if f"{folder}/*.json" in files:
            files[f"{folder}/*.pt"] = files.pop(f"{folder}/*.json")

# It is numbers and files that are promised. A later release may have more to say about them.
pytestmark = pytest.mark.filterwarnings("ignore::torchpic.PICWarning")


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    stored.unpack(tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", STORED["numbers"])
def test_a_stored_file_gives_its_numbers(name):
    found = stored.NUMBERS[name]()
    for key, then in STORED["numbers"][name].items():
        # A backbone is float32, and its training carries the rounding along.
        slack = 1e-3 if key.startswith("resumed") else 1e-5
        is_exact = np.asarray(then).dtype.kind != "f"
        assert found[key] == (then if is_exact else pytest.approx(then, slack, slack)), key


@pytest.mark.parametrize("name", STORED["commands"])
def test_a_command_or_a_stored_config_reads_and_writes_what_it_did(name):
    then = STORED["commands"][name]
    stored.run(stored.COMMANDS[name])
    assert stored.subjects_read(Path("again")) == then["read"]
    now = stored.outputs(Path("again"))
    assert then["files"].keys() <= now.keys()
    for file, columns in then["files"].items():
        assert set(columns) <= set(now[file]), file
