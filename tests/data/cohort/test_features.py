"""Which columns become features, and the limits."""

import ast
import gzip
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import CLEAN_TEXT, GENES, X, clean, outcomes, read, save, told
from torchpic.data import Encoder
from torchpic.data.io import limits

CODES = np.arange(90) * 7 % 11
ENDPOINTS = """DFS_MONTHS DFS_STATUS OS OS.time PFI.time DSS DSS.time vital_status days_to_death
    DAYS_LAST_FOLLOWUP NEW_TUMOR_EVENT_AFTER_INITIAL_TREATMENT PERSON_NEOPLASM_CANCER_STATUS
    cause_of_death diagnoses.progression_or_recurrence progression_or_recurrence.diagnoses
    follow_ups.disease_response _TIME_TO_EVENT"""
FEATURES = """ID1 BID OS9 DSS1 EFS BCR DFS PFI ER_STATUS dead_space_ml father_dead 5FU_days
    prothrombin_time prior_relapse survival_motor_neuron death_receptor_5 recurrence alive_siblings
    smoking_months smoking_status surgery surgery.time last_visit_weight days_to_birth
    PID MRN site_id study_no case index"""


def features(**options):
    return list(read(clean(), **options).features)


def test_the_portals_endpoints_and_pairs_are_left_out_and_named():
    frame = clean().assign(**dict.fromkeys(ENDPOINTS.split(), CODES))
    cohort = read(frame.assign(MET_MONTHS=CODES, met_status=CODES % 2))
    assert list(cohort.features) == GENES
    assert "of other endpoints" in told(cohort)


def test_cbioportals_status_is_known_by_its_codes_under_any_name():
    frame = clean().assign(XYZ=["0:CENSORED", "1:PROGRESSION"] * 45, father=["Dead", "Alive"] * 45)
    frame = frame.assign(sex=["0:male", "1:female"] * 45)
    assert list(read(frame).features) == [*GENES, "father", "sex"]


@pytest.mark.parametrize("levels", [3, 7])
def test_names_that_only_resemble_ids_or_endpoints_stay(levels):
    names = FEATURES.split()
    frame = clean().assign(**dict.fromkeys(names, CODES % levels))
    assert list(read(frame).features) == GENES + names


def test_a_pid_of_0_and_1_names_nobody_even_in_a_few_rows():
    for rows in (5, 90):
        cohort = read(clean().drop(columns="id").assign(PID=CODES % 2)[:rows])
        assert (len(cohort), cohort.id_column, "PID" in cohort.features) == (rows, None, True)


@pytest.mark.parametrize("include", [None, ["M*", "DFS*"]])
def test_the_hint_on_a_column_that_was_left_out_keeps_the_other_features(include):
    frame = clean().assign(DFS_MONTHS=CODES)
    before = read(frame, include=include)
    hint = ast.literal_eval(re.search(r"include=(\[.*?\])", told(before))[1])
    assert list(read(frame, include=hint).features) == [*before.features, "DFS_MONTHS"]


def test_a_feature_without_a_name_is_refused_but_a_remark_is_not(tmp_path):
    path = save(tmp_path, clean().rename(columns={GENES[1]: ""}))
    with pytest.raises(ValueError, match=r"no name.*exclude=\['column 5'\]"):
        read(path)
    assert list(read(path, exclude=["column 5"]).features) == [GENES[0], *GENES[2:]]
    path = save(tmp_path, clean().assign(**{"": ["check this", *[""] * 89]}))
    assert list(read(path).features) == GENES


def test_ids_dates_and_empty_columns_are_left_out():
    frame = clean().assign(
        SampleID=np.arange(90) * 3 + 5,
        X=np.arange(1, 91),
        accession=[f"GSM{i}" for i in range(90)],
        seen=["2020-01-01", "2021-05-06"] * 45,
        blank=np.nan,
    )
    cohort = read(frame)
    assert list(cohort.features) == GENES
    assert all(repr(name) in told(cohort) for name in frame.columns[15:])


def test_first_column_of_rising_whole_numbers_is_the_id():
    cohort = read(clean().rename(columns={"id": "animal"}).assign(animal=np.arange(90) * 2 + 300))
    assert (cohort.id_column, cohort.ids[1], list(cohort.features)) == ("animal", "302", GENES)


def test_include_and_exclude():
    assert features(include=["m*", "tp53"], exclude=["MY?"]) == ["TP53", "MKI67", "MARCH1"]
    assert features(exclude=["id", "time", "TP53"]) == GENES[1:]
    frame = clean().assign(site_id=np.arange(90) // 2, DFS_MONTHS=CODES)
    assert list(read(frame, include=["*", "site_id"]).features) == [*GENES, "site_id"]
    with pytest.raises(ValueError, match=r"exclude names 'MK167'.*'MKI67'"):
        features(exclude=["MK167"])
    with pytest.raises(ValueError, match="No features are left"):
        features(exclude=["*"])


def test_excluded_column_may_hold_anything():
    assert list(read(clean().assign(dose=[*CODES[1:], "?!"]), exclude=["dose"]).features) == GENES


def test_full_stop_makes_no_new_level():
    cohort = read(clean().assign(stage=["II.", *["I", "II"] * 44, "I"]))
    assert list(cohort.features["stage"].cat.categories) == ["I", "II"]
    assert "read 'II.' as 'II'" in told(cohort)


def test_categorical_codes_sort_as_numbers():
    found = read(clean().assign(site=CODES), categorical=["site"]).features["site"]
    assert list(found.cat.categories) == [str(code) for code in range(11)]


def test_limit_on_levels():
    frame = pd.DataFrame({"time": 1, "event": 1, "town": [f"t{i}" for i in range(1001)] * 3})
    with pytest.raises(ValueError, match=r"'town' has 1,001 different values; the limit .* 1,000"):
        read(frame)
    with pytest.raises(ValueError, match="'town' has 1,001"):
        Encoder.fit(frame)


def test_limit_on_columns(tmp_path):
    with pytest.raises(ValueError, match="2,000,002 columns"):
        read(save(tmp_path, "time,event" + "," * 2_000_000))


def test_limit_on_size_holds_after_unpacking(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 5000)
    packed = gzip.compress(CLEAN_TEXT.encode())
    assert len(packed) < 5000
    for content in (CLEAN_TEXT, packed):
        with pytest.raises(ValueError, match="larger than the limit"):
            read(save(tmp_path, content))


def test_matrix_that_cannot_fit_in_memory(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", X)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=10_000))
    with pytest.raises(ValueError, match="90 × 12 values, which needs about"):
        read(outcomes(), features_path=tmp_path / "a.npy")
