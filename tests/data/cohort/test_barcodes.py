"""Barcodes that name the same sample at different depths."""

import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import GENES, TIME, X, outcomes, read, save, save_anndata
from torchpic.messages import InputError

PATIENTS = [f"TCGA-AB-{i:04}" for i in range(90)]
DEPTHS = ["", "-01", "-01A", "-01A-11R", "-01A-11R-A089-07"]


def at(depth, patients=PATIENTS):
    return [patient + depth for patient in patients]


def matrix(ids, values=X):
    return pd.DataFrame(values, pd.Index(ids, name="sample"), GENES)[::-1]


@pytest.mark.parametrize("ours", DEPTHS)
@pytest.mark.parametrize("theirs", DEPTHS)
def test_any_two_depths(tmp_path, ours, theirs):
    path = save(tmp_path, matrix([name.replace("-", ".") for name in at(theirs)]).T.to_csv())
    np.testing.assert_array_equal(
        read(outcomes().assign(id=at(ours)), features_path=path).features, X
    )


def test_depths_mixed_within_a_file_and_target_barcodes():
    patients = [f"TARGET-20-PA{i:04}" for i in range(90)]
    ids = [patient + DEPTHS[i % 5] for i, patient in enumerate(patients)]
    cohort = read(outcomes().assign(id=at("-01A", patients)), features_path=matrix(ids))
    np.testing.assert_array_equal(cohort.features, X)


def test_another_sample_of_the_patient_is_no_match():
    ids = at("-06A", PATIENTS[:1]) + at("-01A-11R", PATIENTS[1:])
    cohort = read(outcomes().assign(id=at("-01A")), features_path=matrix(ids))
    np.testing.assert_array_equal(cohort.features, X[1:])


@pytest.mark.parametrize("with_patients", [True, False])
@pytest.mark.parametrize("normals", [0, 30])
def test_xena_table_that_lists_normal_tissue_first(with_patients, normals):
    table = pd.concat([outcomes()[:30], outcomes()]).drop(columns="id")
    table = table.assign(sample=at("-11A", PATIENTS[:30]) + at("-01A"))
    if with_patients:
        table["_PATIENT"] = PATIENTS[:30] + PATIENTS
    ids = at("-11A-01R", PATIENTS[:normals]) + at("-01A-01R")
    features = matrix(ids, np.vstack([X[:normals] + 5, X]))
    cohort = read(table, features_path=features, keep_samples="TCGA-??-????-01*")
    assert (cohort.ids.tolist(), cohort.time.tolist()) == (at("-01A"), list(TIME))
    np.testing.assert_array_equal(cohort.features, X)


def test_two_vials_are_not_two_subjects():
    features = matrix(at("-01A") + at("-01B", PATIENTS[:1]), np.vstack([X, X[0] + 1]))
    with pytest.raises(InputError) as caught:
        read(outcomes().assign(id=at("-01")), features_path=features)
    assert caught.value.code == "repeated_patients"


def test_samples_file_at_another_depth(tmp_path):
    links = save(tmp_path, pd.DataFrame({"PATIENT_ID": PATIENTS, "SAMPLE_ID": at("-01")}))
    features = matrix(at("-01A-11R") + at("-11A-11R", PATIENTS[:3]), np.vstack([X, X[:3] + 5]))
    cohort = read(outcomes().assign(id=PATIENTS), features_path=features, samples_path=links)
    np.testing.assert_array_equal(cohort.features, X)


def test_numbered_rows_that_are_the_ids_in_another_order(tmp_path):
    path = tmp_path / "a.h5ad"
    save_anndata(path, X=X, obs=pd.DataFrame(index=[str(i) for i in range(1, 91)]))
    cohort = read(outcomes().assign(id=range(1, 91))[::-1], features_path=path)
    np.testing.assert_array_equal(cohort.features, X[::-1])
    save_anndata(path, X=X)
    table = outcomes().assign(id=range(90))[::-1]
    with pytest.raises(InputError, match="features_id=''"):
        read(table, features_path=path)
    by_position = read(table.assign(name=PATIENTS), features_path=path, id="name")
    np.testing.assert_array_equal(by_position.features, X)
    np.testing.assert_array_equal(read(table, features_path=path, features_id="").features, X[::-1])
