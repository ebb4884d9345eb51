"""What ``torchpic inspect`` proposes, and that its config and its hints work."""

import re
import shlex

import numpy as np
import pytest
import yaml

from tests.data.helpers import EVENT, GENES, TIME, clean, read, save
from torchpic.cli import inspect
from torchpic.data import read_cohort
from torchpic.messages import InputError, worded_for_command


def proposed(tmp_path, frame, *flags):
    with worded_for_command(["data"]):
        inspect.main([str(save(tmp_path, frame)), "--out", str(tmp_path / "c.yaml"), *flags])
    return yaml.safe_load((tmp_path / "c.yaml").read_text())["data"]


@pytest.mark.parametrize(
    ("column", "cell"),
    [("time", "-Inf"), ("time", "Inf"), ("time", "lost"), ("time", ">60"), ("event", "see notes")],
)
def test_an_odd_cell_hides_no_endpoint(tmp_path, column, cell):
    frame = clean().astype({column: object})
    frame.loc[0, column] = cell
    frame = frame.rename(columns={"time": "days_to_last_followup", "event": "Survival_Status"})
    cohort = read_cohort(**proposed(tmp_path, frame))
    np.testing.assert_array_equal(cohort.time, TIME[1:])
    np.testing.assert_array_equal(cohort.event, EVENT[1:])


def test_an_endpoint_that_cannot_be_read_is_refused_by_its_cell(tmp_path):
    with pytest.raises(InputError, match=r"Row 2, column .time.+ a negative time"):
        proposed(tmp_path, clean().assign(time=[-3, *TIME[1:]]))


def test_the_hint_on_a_column_that_was_left_out_can_be_pasted(tmp_path, capsys):
    frame = clean().assign(**{"family id": np.random.default_rng(0).integers(60, size=90)})
    proposed(tmp_path, frame)
    hint = re.search(r"set (--data.include .*?)\)", " ".join(capsys.readouterr().out.split()))[1]
    cohort = read_cohort(**proposed(tmp_path, frame, *shlex.split(hint)))
    assert list(cohort.features) == [*GENES, "family id"]


def test_the_config_makes_a_code_missing_and_leaves_out_a_leak(tmp_path):
    frame = clean().assign(copy=3 * TIME)
    frame.loc[:3, "TP53"] = -999
    data = proposed(tmp_path, frame)
    assert (data["na_values"], data["exclude"]) == ({"TP53": [-999]}, ["copy"])
    assert read_cohort(**data).features["TP53"].isna().sum() == 4


def test_the_hint_on_words_among_a_studys_numbers_brings_the_column_back(tmp_path):
    frame = clean().rename(columns={"id": "PATIENT_ID"}).assign(AGE=[">89", "<18", *range(88)])
    frame.to_csv(tmp_path / "data_clinical_patient.txt", sep="\t", index=False)
    with pytest.warns(UserWarning, match=r"na_values=\['<18', '>89'\]"):
        assert "AGE" not in read(tmp_path).features
    assert read(tmp_path, na_values=["<18", ">89"]).features["AGE"].isna().sum() == 2


def test_a_matrix_on_disk_gets_a_config_too(tmp_path):
    np.save(tmp_path / "x.npy", clean()[GENES].to_numpy())
    frame = clean().drop(columns=GENES).assign(site=list("abc") * 30)
    flags = ["--data.features_path", str(tmp_path / "x.npy"), "--data.on_disk", "true"]
    assert read_cohort(**proposed(tmp_path, frame, *flags)).features.shape == (90, len(GENES) + 1)
