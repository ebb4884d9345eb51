"""The fast path gives the numbers that Python's own parser does."""

import numpy as np
import pytest

from torchpic.data.io.plain import plain_numbers


def parsed(rows):
    return plain_numbers([*map("\t".join, rows)], "\t", len(rows[0]), False, {""}, lambda _: None)


@pytest.mark.parametrize("most", [6, 13, 17])
def test_numbers_are_rounded_exactly(most):
    random = np.random.default_rng(most)
    sizes = random.integers(1, most + 1, 4000)
    digits = ["".join(map(str, random.integers(0, 10, size))) for size in sizes]
    cuts, signs = random.integers(0, sizes + 2), random.choice(["", "-"], len(sizes))
    cells = [
        sign + (one if cut > len(one) else f"{one[:cut]}.{one[cut:]}")
        for sign, one, cut in zip(signs, digits, cuts, strict=True)
    ]
    values, is_text = parsed([["gene", *row] for row in np.reshape(cells, (100, 40))])
    assert np.flatnonzero(is_text).tolist() == [0]
    assert values[:, 1:].ravel().tolist() == [*map(float, cells)]


@pytest.mark.parametrize("cell", ["1.2.3", "1..2", ".-5", "-", ".", "-.", "1-2", "--1", "1.5-"])
def test_what_only_has_the_signs_of_a_number_is_text(cell):
    assert parsed([["1", "2"], ["3.5", cell], ["4", "5"]])[1].tolist() == [False, True]
    assert parsed([["1"], [cell]])[1].tolist() == [True]
