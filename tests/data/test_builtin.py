"""Cohorts known by name, and the options as flags."""

from dataclasses import fields

import jsonargparse
import pytest

from torchpic.data import Encoder, ReadOptions, load_cohort


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("pbc", (276, 17, 111)),
        ("LUNG", (168, 7, 121)),
        ("builtin:gbsg", (686, 8, 299)),
        ("nki70", (144, 76, 48)),
        ("survset:mcl", (92, 574, 64)),
    ],
)
def test_sizes_are_the_published_ones(name, sizes):
    is_survset = name in ("nki70", "survset:mcl")
    if is_survset:
        pytest.importorskip("SurvSet")
    cohort = load_cohort(name)
    assert (len(cohort), len(Encoder.fit(cohort.features).names), cohort.event.sum()) == sizes
    assert any(("SurvSet" if is_survset else "Therneau") in note for note in cohort.notes)


def test_options_apply():
    cohort = load_cohort("pbc", include=["age", "stage"], categorical=["stage"])
    assert Encoder.fit(cohort.features).names == ["age", "stage=2", "stage=3", "stage=4"]


def test_survset_traps():
    pytest.importorskip("SurvSet")
    assert "fac_chapter" not in load_cohort("flchain").features
    for name, message in [
        ("follic", "event_values="),
        ("nki7", "Did you mean 'nki70'"),
    ]:
        with pytest.raises(ValueError, match=message):
            load_cohort(name)


def test_every_option_is_a_flag_with_help():
    parser = jsonargparse.ArgumentParser()
    parser.add_class_arguments(ReadOptions, "data")
    helps = {action.dest: action.help for action in parser._actions}
    assert all(helps[f"data.{field.name}"] for field in fields(ReadOptions))
    parsed = parser.parse_args(["--data.event_values", "[2, Dead]", "--data.decimal", ","])
    assert (parsed.data.event_values, parsed.data.decimal) == ([2, "Dead"], ",")
