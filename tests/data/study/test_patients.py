"""A patient's data come together, however each file names the samples."""

from itertools import product

import pytest

from tests.data.study.helpers import MAF_HEADER, PATIENTS, cells, note, quietly, small, write

DEPTHS = ("", "-01", "-01A", "-01B-11D-A1-08")
BARCODES = [f"TCGA-AB-000{at}" for at in range(4)]
OUTCOMES = "PATIENT_ID OS_STATUS OS_MONTHS\n" + "".join(
    f"{name} DECEASED {at + 1}\n" for at, name in enumerate(BARCODES)
)


def files_at(maf_depth, matrix_depth):
    calls = zip(["Splice_Site", "Silent"] * 2, BARCODES, strict=True)
    return {
        "data_clinical_patient.txt": OUTCOMES,
        "data_mutations.txt": MAF_HEADER
        + "".join(f"AR 1 {effect} {name}{maf_depth} x\n" for effect, name in calls),
        "data_rppa.txt": f"Hugo_Symbol {' '.join(name + matrix_depth for name in BARCODES[:3])}\n"
        "AKT 0.5 1.5 2.5\nMTOR 0.1 0.2 0.3\n",
    }


@pytest.mark.parametrize("listed", [None, "", "-01", "-01A", "-03"])
def test_barcodes_of_any_two_depths_are_one_patient(tmp_path, listed):
    for depths in product(DEPTHS, repeat=2):
        files = files_at(*depths)
        if listed is not None:
            rows = (f"{name} {name}{listed} 0.{at + 1}\n" for at, name in enumerate(BARCODES))
            files["data_clinical_sample.txt"] = "PATIENT_ID SAMPLE_ID PURITY\n" + "".join(rows)
        cohort = quietly(write(tmp_path, files), missing_types="keep")
        assert [*cells(cohort, "AR").values()] == [1, 0, 1, 0], depths
        assert [*cells(cohort, "AKT").values()] == [0.5, 1.5, 2.5, None], depths
        if listed is not None:
            assert cohort.features["PURITY"].tolist() == [0.1, 0.2, 0.3, 0.4]
        if listed != "-03":
            assert note(cohort, "chosen_samples").endswith("4 patients, of 4 samples."), depths
            assert "dropped_samples" not in [told.code for told in cohort.notes], depths


@pytest.mark.parametrize("maf_depth", DEPTHS[:3])
def test_a_pattern_chooses_a_sample_at_every_depth(tmp_path, maf_depth):
    cohort = quietly(write(tmp_path, files_at(maf_depth, "-01A-11R")), keep_samples="*-01A*")
    assert [*cells(cohort, "AR").values()] == [1, 0, 1]


def test_the_rows_of_a_samples_aliquots_are_pooled(tmp_path):
    files = files_at("-01A", "-01")
    files["data_mutations.txt"] += f"AR 1 Splice_Site {BARCODES[1]}-01B x\n"
    files["data_mutations.txt"] += f"MYC 2 Splice_Site {BARCODES[2]} x\n"
    files["data_mutations.txt"] += f"MYC 2 Splice_Site {BARCODES[0]}-06 x\n"
    cohort = quietly(write(tmp_path, files))
    assert cohort.features[["AR", "MYC"]].to_dict("list") == {"AR": [1, 1, 1], "MYC": [0, 0, 1]}


def test_a_type_comes_from_another_primary_tumour_or_from_the_patients_own_id(tmp_path):
    files = {
        "data_clinical_sample.txt": "PATIENT_ID SAMPLE_ID SAMPLE_TYPE\nA a Primary\nA a2 Primary\n"
        "B b Primary\nB b2 Metastasis\nC c Primary\nD d Metastasis\n",
        "data_rppa.txt": "Hugo_Symbol a2 b2 C D\nAKT 0.5 1.5 2.5 3.5\n",
    }
    small(tmp_path, types=["clinical"])
    cohort = quietly(write(tmp_path, files), types=["expression", "protein"], missing_types="keep")
    assert cells(cohort, "AKT") == {"A": 0.5, "B": None, "C": 2.5}
    assert "For 1, a data type that it lacks" in note(cohort, "chosen_samples")


def test_another_vial_joins_a_table_of_samples(tmp_path):
    table = OUTCOMES.replace(" DECEASED", "-01A DECEASED").replace("PATIENT_ID", "sample")
    write(tmp_path, files_at("", "-01B") | {"survival.tsv": table})
    cohort = quietly(tmp_path / "survival.tsv", features_path=tmp_path / "data_rppa.txt")
    assert cohort.features["AKT"].tolist() == [0.5, 1.5, 2.5]


def test_the_gdcs_pooled_samples_belong_to_their_case(tmp_path):
    name = "{}.rna_seq.augmented_star_gene_counts.tsv".format
    pools = ["A,~A A-1,~A-2", "B B-1", "C,~C C-1,~C-2", "D,~B D-1,~B-2"]
    files = {
        f"u{at}/{name(at)}": f"gene_id gene_name gene_type tpm_unstranded\nE1 TP53 x {at}.5\n"
        for at in range(4)
    }
    files["sheet.tsv"] = "File~ID File~Name Case~ID Sample~ID\n" + "".join(
        f"u{at} {name(at)} {pool}\n" for at, pool in enumerate(pools)
    )
    files["rppa.tsv"] = "sample AKT\nA-2 1.5\nB-1 2.5\nC-1 3.5\n"
    write(tmp_path, files | {"cases.tsv": PATIENTS})
    sheet = tmp_path / "sheet.tsv"
    paths = {"features_path": [sheet, tmp_path / "rppa.tsv"], "samples_path": sheet}
    cohort = quietly(tmp_path / "cases.tsv", **paths)
    assert cells(cohort, "TP53") == {"A": 0.5, "B": 1.5, "C": 2.5}
    assert cells(cohort, "AKT") == {"A": 1.5, "B": 2.5, "C": 3.5}
    assert note(cohort, "dropped_samples").fields["reason"] == "pooled_cases"


@pytest.mark.parametrize("maf_depth", ["", "-01", "-01A"])
def test_nothing_is_imputed_that_another_row_of_the_tumour_has(tmp_path, maf_depth):
    rows = (f"{n}-01{vial} DECEASED {at + 1}\n" for at, n in enumerate(BARCODES) for vial in "BA")
    files = {"survival.tsv": "sample OS_STATUS OS_MONTHS\n" + "".join(rows)}
    write(tmp_path, files_at(maf_depth, "-01B") | files)
    paths = [tmp_path / "data_mutations.txt", tmp_path / "data_rppa.txt"]
    options = {"features_path": paths, "missing_types": "keep", "repeated": "first"}
    cohort = quietly(tmp_path / "survival.tsv", **options)
    assert [*cells(cohort, "AR").values()] == [1, 0, 1, 0]
    assert [*cells(cohort, "AKT").values()] == [0.5, 1.5, 2.5, None]
