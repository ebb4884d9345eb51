"""Which columns become features, and the limits."""

import gzip
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import CLEAN_TEXT, GENES, X, clean, outcomes, read, save, told
from torchpic.data import Encoder
from torchpic.data.io import limits

CODES = np.arange(90) * 7 % 11
ENDPOINTS = """DFS_MONTHS DFS_STATUS OS OS.time PFI.time DSS pfs_days RFS_event vital_status futime
    days_to_death DAYS_LAST_FOLLOWUP NEW_TUMOR_EVENT_AFTER_INITIAL_TREATMENT time_to_relapse
    PERSON_NEOPLASM_CANCER_STATUS cause_of_death OverallSurvival recurrence
    MET_MONTHS MET_STATUS graft graft.time PFI.1 PFI.cr DSS_cr X_RFS _OS progression_or_recurrence
    TREATMENT_OUTCOME_FIRST_COURSE primary_therapy_outcome_success t.dmfs e.dmfs t.rfs e.rfs t.os
    e.os t.tdm e.tdm PFS_CNSR OS_5yr DMFS_10y PFS_M os_e OS_from_dx time_to_metastasis
    metastasis_time distant_recurrence local_relapse rtime dtime LFU_date PF_STATUS DF_STATUS
    MTS_MONTHS MT_STATUS diagnoses.progression_or_recurrence progression_or_recurrence.diagnoses
    follow_ups.disease_response progression_or_recurrence_type site_of_first_recurrence INT_DOD
    days_to_additional_surgery_metastatic_procedure DURABLE_CLINICAL_BENEFIT _TIME_TO_EVENT"""
SPELT_OUT = [
    "New Neoplasm Event Post Initial Therapy Indicator",
    "Last Communication Contact from Initial Pathologic Diagnosis Date",
]
FEATURES = """ID1 ID4 BID OS9 PFN1 DSS1 EFS BCR TTR CENPF ER_STATUS ecog_status lipid
    prothrombin_time prior_relapse recurrence_score family_history_of_death opioid
    smoking_years smoking_status protime OS-9 Os01g0100100 BCR.1 BCR_ABL EFS_mut MET MET_status2
    metastasis distant_metastasis AJCC_METASTASIS_PATHOLOGIC_PM days_to_birth iop_os T_stage
    PF4 RF_STATUS TTF1_STATUS diagnoses.age_at_diagnosis donor_age primary_site current_smoker"""


def features(**options):
    return list(read(clean(), **options).features)


def test_other_endpoints_are_left_out_and_named():
    cohort = read(clean().assign(**dict.fromkeys(ENDPOINTS.split() + SPELT_OUT, CODES)))
    assert list(cohort.features) == GENES
    assert "of other endpoints" in told(cohort)


def test_status_is_known_by_its_codes_under_any_name():
    frame = clean().assign(XYZ=["0:CENSORED", "1:PROGRESSION"] * 45, now=["Dead", "Alive"] * 45)
    frame = frame.assign(graft=["living", "deceased"] * 45, sex=["0:male", "1:female"] * 45)
    assert list(read(frame).features) == [*GENES, "graft", "sex"]


def test_names_that_only_resemble_ids_or_endpoints_stay():
    names = FEATURES.split()
    assert list(read(clean().assign(**dict.fromkeys(names, CODES))).features) == GENES + names


@pytest.mark.parametrize("levels", [2, 1000])
def test_abbreviations_among_genes_are_genes(levels):
    names = [f"G{i}" for i in range(60)]
    names[10:50:10] = ["BCR", "DFS", "EFS", "OS9"]
    genes = pd.DataFrame(np.random.default_rng(0).integers(levels, size=(90, 60)), columns=names)
    frame = pd.concat([outcomes().assign(PFS=CODES, EFS_MONTHS=CODES), genes], axis=1)
    assert list(read(frame).features) == names


def test_abbreviation_with_negative_values_is_a_gene():
    assert "DFS" in read(clean().assign(DFS=CODES - 5)).features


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
    frame = clean().assign(site_id=CODES, DFS_MONTHS=CODES)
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
