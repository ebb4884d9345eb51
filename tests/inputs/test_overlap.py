"""Knowing subjects again by their digests."""

import numpy as np
import pytest
import torch

from torchpic.inputs.outcomes import Outcomes
from torchpic.inputs.overlap import Roster, input_digests

X = torch.arange(30.0).reshape(5, 6)


@pytest.mark.parametrize("steps", [40, 2000])
def test_chance_ties_of_coarse_data_are_no_overlap_but_shared_subjects_are(steps):
    generator = np.random.default_rng(0)

    def roster():
        outcomes = Outcomes(generator.random(300) < 0.6, generator.integers(steps, size=300))
        return Roster.of(input_digests(generator.integers(2, size=(300, 3)), 300), outcomes)

    assert not any(roster().overlaps(roster()) for _ in range(40))
    one = roster()
    assert one.take(np.arange(210)).overlaps(Roster(roster().inputs, one.outcomes))


def test_a_subjects_digest_does_not_depend_on_its_batch():
    short = {"tokens": torch.tensor([[5, 7]]), "text": ["a"]}
    padded = {"text": ["b", "a"], "tokens": torch.tensor([[5, 7, 0], [5, 7, 0]])}
    assert (input_digests(padded, 2) == input_digests(short, 1)).tolist() == [False, True]
    assert input_digests([X[:2], X[2:5]], 2)[0] == input_digests(X[None, :2], 1)[0]
