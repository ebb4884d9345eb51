"""Normal tissue is left out, however the files are laid out, unless the user asks for it."""

import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import GENES, TIME, X, clean, outcomes, read, save, told
from tests.data.study.helpers import cells, small
from torchpic.data import Encoder, read_screen, read_subjects
from torchpic.messages import InputError

PATIENTS = [f"TCGA-AB-{number:04}" for number in range(90)]
# The first ten patients gave normal tissue too, and the first five nothing else.
OWNERS = [*range(10), *range(5, 90)]
VALUES = np.vstack([X[:10] + 9, X[5:]])


def samples(depth="A"):
    codes = ["11"] * 10 + ["01"] * 85
    return [f"{PATIENTS[at]}-{code}{depth}" for at, code in zip(OWNERS, codes, strict=True)]


def matrix(depth="A"):
    return pd.DataFrame(VALUES, pd.Index(samples(depth), name="sample"), GENES)


def by_sample(depth="A"):
    return outcomes().iloc[OWNERS].assign(id=samples(depth)).reset_index(drop=True)


def one_table(depth="A"):
    return pd.concat([by_sample(depth), pd.DataFrame(VALUES, columns=GENES)], axis=1)


def assert_has_tumours(found):
    np.testing.assert_array_equal(found.features, X[5:])
    assert "of normal tissue" in told(found)


@pytest.mark.parametrize("depth", ["", "A", "A-11R-A089-07"])
@pytest.mark.parametrize("repeated", ["refuse", "first", "mean"])
def test_every_layout(tmp_path, depth, repeated):
    by_patient, genes = outcomes().assign(id=PATIENTS), save(tmp_path, matrix(depth).T.to_csv())
    np.save(tmp_path / "x.npy", VALUES)
    layouts = [
        (one_table(depth), None),
        (by_patient, genes),
        (by_patient, [genes]),
        (by_sample(), genes),
        (by_sample(), pd.DataFrame(X, pd.Index(PATIENTS, name="id"), GENES)),
        (by_sample(depth), tmp_path / "x.npy"),
        (by_sample(depth), [tmp_path / "x.npy"]),
    ]
    for table, features in layouts:
        options = {"features_path": features, "repeated": repeated}
        cohort = read(table, **options)
        assert cohort.time.tolist() == list(TIME[5:])
        assert_has_tumours(cohort)
        assert_has_tumours(read_screen(table, time="time", event="event", **options))
        encoder = Encoder.fit(cohort.features, types=cohort.types)
        assert_has_tumours(read_subjects(table, encoder, **options))


def test_barcodes_beside_the_ids_tell_too_but_those_of_matched_normals_do_not():
    table = one_table().assign(id=[PATIENTS[at] for at in OWNERS], aliquot=samples())
    assert_has_tumours(read(table, id="id"))
    matched = table[10:].assign(aliquot=[f"{patient}-10A" for patient in PATIENTS[5:]])
    assert len(read(matched, id="id")) == 85


def test_only_a_pattern_that_asks_for_it_keeps_it():
    assert_has_tumours(read(one_table(), keep_samples="TCGA-AB-*"))
    np.testing.assert_array_equal(read(one_table(), keep_samples="*-11A").features, VALUES[:10])
    for patterns in "*", ["*-01A", "*-11A"]:
        assert len(read(one_table(), keep_samples=patterns, repeated="first")) == 90


def test_a_cohort_of_normal_tissue_alone_must_be_asked_for():
    with pytest.raises(InputError, match=r"set keep_samples='\*'"):
        read(one_table()[:10])
    assert len(read(one_table()[:10], keep_samples="*")) == 10


def test_each_file_may_have_its_own_pattern(tmp_path):
    blood = pd.DataFrame({"sample": [f"{patient}-10A" for patient in PATIENTS], "snp": X[:, 0]})
    files = {"rna": save(tmp_path, matrix().to_csv()), "dna": save(tmp_path, blood, "dna.csv")}
    table = outcomes().assign(id=PATIENTS)
    cohort = read(table, features_path=files, keep_samples=["*-01A", "*-10A"])
    np.testing.assert_array_equal(cohort.features, np.c_[X[5:], X[5:, 0]])


def test_a_study_that_names_its_samples_by_their_patients(tmp_path):
    first, second, third = PATIENTS[:3]
    rows = "".join(f"{name} 1:DECEASED {at + 1}\n" for at, name in enumerate(PATIENTS[:3]))
    files = {
        "data_clinical_patient.txt": "PATIENT_ID OS_STATUS OS_MONTHS\n" + rows,
        "data_clinical_sample.txt": "PATIENT_ID SAMPLE_ID\n"
        + "".join(f"{name} {name}\n" for name in PATIENTS[:3]),
        "data_mrna.txt": f"Hugo_Symbol {first}-11 {second}-01 {third}-01\nTP53 1.5 2.5 3.5\n",
    }
    assert cells(small(tmp_path, files), "TP53") == {second: 2.5, third: 3.5}


@pytest.mark.parametrize("name", ["sample_type", "samples.sample_type", "Sample Type"])
def test_the_portals_words_tell_normal_tissue(name):
    kinds = ["Solid Tissue Normal", "Blood Derived Normal", *["Primary Tumor"] * 88]
    frame = clean().assign(**{name: kinds})
    cohort = read(frame)
    np.testing.assert_array_equal(cohort.time, TIME[2:])
    assert len(read_subjects(frame, Encoder.fit(cohort.features)).features) == 88
    assert len(read(frame, keep_samples="*")) == 90
