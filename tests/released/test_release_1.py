"""Release 1's seeded fits, as commit af972a2 gave them. Never regenerate the file."""

import json
from pathlib import Path

import pytest

from tests.lightning.conftest import _ignore_advice  # noqa: F401
from tests.released.fits import FITS

STORED = json.loads(Path(__file__).with_name("fits_1.json").read_text())


@pytest.mark.parametrize("name", STORED)
def test_a_seeded_fit_gives_the_released_numbers(name, tmp_path):
    found = FITS[name](tmp_path)
    # The null is float32, and so is a backbone, whose training carries the rounding along.
    slack = 1e-3 if "backbone" in name else 2e-5
    for key, stored in STORED[name].items():
        is_text = isinstance(stored[0] if isinstance(stored, list) and stored else stored, str)
        exact = is_text or stored is None
        assert found[key] == (stored if exact else pytest.approx(stored, slack, 1e-6)), key
