"""Levels that differ only in letter case."""

import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import clean, read
from torchpic.data import Encoder, Preparation, read_subjects
from torchpic.messages import InputError


def with_cells(cells):
    return clean().assign(c=np.resize(cells.split(), 90))


def codes_at_each_door(frame, **options):
    cohort = read(frame, **options)
    encoder = Encoder.fit(cohort.features)
    doors = [
        encoder.transform(cohort.features).filter(like="c="),
        encoder.transform(read_subjects(frame, encoder).features).filter(like="c="),
        Encoder.fit(frame[["c"]], Preparation(**options)).transform(frame),
    ]
    codes = [x.to_numpy() @ np.arange(1, x.shape[1] + 1) for x in doors]
    return [pd.factorize(x)[0] for x in (*codes, read(frame, strata="c", **options).strata)]


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        ("A a", "0 1"),
        ("M m", "0 1"),
        ("Y y", "0 1"),
        ("A A A A A A A A A a", "0 0 0 0 0 0 0 0 0 1"),
        ("T t Unknown unknown", "0 1 2 2"),
        ("AA Aa aa", "0 1 2"),
        ("AA aa", "0 1"),
        ("A/A A/a a/a", "0 1 2"),
        ("AABB AaBb aabb", "0 1 2"),
        ("Male male MALE Female", "0 0 0 1"),
        ("M m F f", "0 0 1 1"),
        ("Y y N n U", "0 0 1 1 2"),
        ("I i II ii", "0 0 1 1"),
        ("A a B b C c", "0 0 1 1 2 2"),
        ("A a AB ab O", "0 0 1 1 2"),
        ("AA aa Aa AG ag GG", "0 0 0 1 1 2"),
        ("A A A A A A a B", "0 0 0 0 0 0 0 1"),
    ],
)
def test_alleles_stay_apart_and_typed_words_do_not(cells, levels):
    for codes in codes_at_each_door(with_cells(cells)):
        np.testing.assert_array_equal(codes, np.resize([*map(int, levels.split())], 90))


def test_unclear_case_is_refused_and_both_remedies_work():
    frame = with_cells("A a B b")
    for door in (read, Encoder.fit, lambda frame: read(frame, strata="c")):
        with pytest.raises(InputError, match=r"levels=\{'c': \['A', 'B'\]\} if letter case"):
            door(frame)
    for listed, levels in ((["A", "B"], [0, 0, 1, 1]), (["A", "B", "a", "b"], [0, 1, 2, 3])):
        for codes in codes_at_each_door(frame, levels={"c": listed}):
            np.testing.assert_array_equal(codes, np.resize(levels, 90))


def test_conditions_references_and_pools_tell_alleles_apart():
    assert len(read(with_cells("A a a"), where={"c": "A"})) == 30
    assert len(read(with_cells("M m F"), where={"c": "m"})) == 60
    frame = pd.DataFrame({"c": ["AA"] * 5 + ["Aa"] * 4 + ["aa"]})
    assert Encoder.fit(frame, Preparation(reference={"c": "aa"})).names == ["c=AA", "c=Aa"]
    pooled = Encoder.fit(frame, Preparation(pool_rare=2)).transform(frame)
    assert pooled.sum().to_dict() == {"c=Aa": 4, "c=Other": 1}
    with pytest.raises(InputError, match=r"'aa'.* training did not see"):
        Encoder.fit(frame[:9]).transform(frame)
