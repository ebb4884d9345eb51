"""Whatever names the folds, they are disjoint, cover every row, and keep a subject whole."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import GroupKFold

import torchpic
from torchpic.inference.folds import Folds
from torchpic.inputs.outcomes import Outcomes

quickly = settings(max_examples=25, derandomize=True, deadline=None, database=None)


@st.composite
def cohorts(draw):
    """Draw outcomes, and a fold for each row that keeps subjects whole and has an event."""
    count = draw(st.integers(2, 4))
    others = draw(st.lists(st.tuples(st.integers(0, count - 1), st.booleans()), max_size=12))
    fold, has_event = np.array([*((number, True) for number in range(count)), *others]).T
    sizes = draw(st.lists(st.integers(1, 3), min_size=len(fold), max_size=len(fold)))
    subject = np.array(draw(st.permutations(np.repeat(np.arange(len(fold)), sizes).tolist())))
    time = 1.0 + np.arange(len(subject))
    return Outcomes.check(has_event[subject], time, subject=subject), fold[subject]


def ids_of(labels):
    return np.array([f"P{row}" for row in range(len(labels))])


def pairs(labels):
    return [(np.flatnonzero(labels != k), np.flatnonzero(labels == k)) for k in np.unique(labels)]


def table(labels):
    return pd.DataFrame({"case": ids_of(labels), "fold": labels})[::-1]


def split_files(labels, folder):
    for number, sides in enumerate(pairs(labels)):
        train, test = (pd.Series(ids_of(labels)[rows]) for rows in sides)
        pd.DataFrame({"train": train, "test": test}).to_csv(folder / f"splits_{number}.csv")
    return folder


SPECS = {
    "labels": lambda labels, _: labels,
    "text labels": lambda labels, _: [f"site {label}" for label in labels],
    "positions": lambda labels, _: pairs(labels),
    "generator": lambda labels, _: iter(pairs(labels)),
    "table": lambda labels, _: table(labels),
    "files": split_files,
}


def labels_of(folds):
    """Return the fold that assesses each row, repeat by repeat."""
    repeats = {}
    for split in folds.splits:
        repeats.setdefault(split.repeat, []).append(split.test)
    return [
        [label for _, label in sorted((row, k) for k, rows in enumerate(tests) for row in rows)]
        for tests in repeats.values()
    ]


def assert_sound(folds, outcomes, repeats=1):
    everyone = list(range(len(outcomes)))
    assert {split.repeat for split in folds.splits} == set(range(repeats))
    for repeat in range(repeats):
        tests = [split.test for split in folds.splits if split.repeat == repeat]
        assert sorted(np.concatenate(tests)) == everyone
    for split in folds.splits:
        assert sorted([*split.train, *split.test]) == everyone
        assert set(outcomes.subject[split.train]).isdisjoint(outcomes.subject[split.test])
        assert outcomes.event[split.test].any()


@quickly
@given(cohorts(), st.integers(1, 3), st.integers(0, 2**32))
def test_drawn_folds_are_sound_and_even(cohort, repeats, seed):
    outcomes, labels = cohort
    count = len(set(labels))
    folds = Folds.of(count, outcomes, seed=seed, repeats=repeats)
    assert_sound(folds, outcomes, repeats)
    for counted in (outcomes.event, outcomes.time > 0):
        sizes = [len({*outcomes.subject[s.test][counted[s.test]]}) for s in folds.splits]
        assert np.ptp(sizes) <= 1
    assert labels_of(Folds.of(count, outcomes, seed=seed, repeats=repeats)) == labels_of(folds)


@pytest.mark.parametrize("kind", SPECS)
@quickly
@given(cohorts(), st.booleans())
def test_given_folds_are_sound_and_those_that_were_given(kind, tmp_path_factory, cohort, partial):
    outcomes, labels = cohort
    spec = SPECS[kind](labels, tmp_path_factory.mktemp("folds"))
    folds = Folds.of(spec, outcomes, ids_of(labels), partial=partial)
    assert_sound(folds, outcomes)
    assert labels_of(folds) == [labels.tolist()]


@quickly
@given(cohorts())
def test_a_splitter_is_told_the_subjects(cohort):
    outcomes, labels = cohort
    outcomes = Outcomes.check(outcomes.time > 0, outcomes.time, subject=outcomes.subject)
    assert_sound(Folds.of(GroupKFold(len(set(labels))), outcomes), outcomes)


@pytest.mark.parametrize("kind", SPECS)
@quickly
@given(cohorts(), st.booleans())
def test_folds_that_part_a_subject_are_refused(kind, tmp_path_factory, cohort, partial):
    outcomes, labels = cohort
    outcomes = outcomes.take(np.r_[: len(labels), 0])
    labels = np.r_[labels, (labels[0] + 1) % len(set(labels))]
    spec = SPECS[kind](labels, tmp_path_factory.mktemp("folds"))
    with pytest.raises(torchpic.PICError) as refused:
        Folds.of(spec, outcomes, ids_of(labels), partial=partial)
    assert refused.value.code == "subject_in_two_folds"
    assert set(outcomes.subject[refused.value.fields["rows"]]) == {outcomes.subject[0]}


def test_a_seed_gives_the_folds_that_it_gave_in_release_2():
    outcomes = Outcomes.check(np.arange(12) % 3 > 0, 1 + np.arange(12))
    assert labels_of(Folds.of(3, outcomes, seed=7, repeats=2)) == [
        [2, 1, 0, 2, 2, 0, 0, 2, 1, 1, 0, 1],
        [2, 1, 2, 0, 1, 0, 1, 2, 0, 2, 1, 0],
    ]
