"""The fast path gives the numbers that Python's own parser does."""

import numpy as np
import pytest

from torchpic.data.io.text import parse_numbers


def parsed(rows):
    return parse_numbers([*map("\t".join, rows)], "rows", False, {""})


@pytest.mark.parametrize("most", [6, 13, 17])
def test_numbers_are_rounded_exactly(most):
    random = np.random.default_rng(most)
    sizes = random.integers(1, most + 1, 4000)
    digits = ["".join(map(str, random.integers(0, 10, size))) for size in sizes]
    cuts, signs = random.integers(0, sizes + 2), random.choice(["", "-"], len(sizes))
    cells = [
        sign + (text if cut > len(text) else f"{text[:cut]}.{text[cut:]}")
        for sign, text, cut in zip(signs, digits, cuts, strict=True)
    ]
    values, is_text = parsed([["gene", *row] for row in np.reshape(cells, (100, 40))])
    assert np.flatnonzero(is_text).tolist() == [0]
    assert values[:, 1:].ravel().tolist() == [*map(float, cells)]


@pytest.mark.parametrize("cell", ["1.2.3", "1..2", ".-5", "-", ".", "-.", "1-2", "--1", "1.5-"])
def test_what_only_has_the_signs_of_a_number_is_text(cell):
    assert parsed([["1", "2"], ["3.5", cell], ["4", "5"]])[1].tolist() == [False, True]
    assert parsed([["1"], [cell]])[1].tolist() == [True]
