"""Several matrices, joined by patient."""

import numpy as np
import pandas as pd
import pytest

from tests.data.study.helpers import OS, PATIENTS, cells, losses, note, small, write
from torchpic.data import Encoder, Preparation, read_cohort, read_subjects

FILES = {
    "clinical.tsv": PATIENTS + "E 1:DECEASED 5.5 66\n",
    "rna.tsv": "gene D B A C\nTP53 4.5 2.5 1.5 3.5\nMYC 8.5 7.5 6.5 5.5\n",
    "rppa.csv": "id,TP53,AKT,OS_MONTHS,batch\nb,0.2,0.6,2.5,x\na,0.1,0.5,1.5,y\ne,0.9,0.8,5.5,x\n",
}


def read(folder, files=None, names=("rna.tsv", "rppa.csv"), **options):
    write(folder, FILES | (files or {}))
    paths = [folder / name for name in names]
    return read_cohort(folder / "clinical.tsv", **{"features_path": paths} | OS | options)


def test_any_formats_and_orientations_are_joined_and_shared_genes_named_by_type(tmp_path):
    np.savez(tmp_path / "slides.npz", ids=[*"BAC"], x=[[2.0], [1.0], [3.0]])
    cohort = read(tmp_path, names=["rna.tsv", "rppa.csv", "slides.npz"])
    assert cohort.features.to_dict("list") == {
        "AGE": [50, 61],
        "TP53:expression": [1.5, 2.5],
        "MYC": [6.5, 7.5],
        "TP53:protein": [0.1, 0.2],
        "AKT": [0.5, 0.6],
        "batch": ["y", "x"],
        "x0": [1, 2],
    }
    assert [*cohort.types.values()] == ["clinical", *["expression"] * 2, *["protein"] * 3, "slides"]
    assert [*read(tmp_path, include=["TP53"]).features] == ["TP53:expression", "TP53:protein"]


def test_each_files_cost_is_told_and_those_who_lack_a_type_can_be_kept(tmp_path):
    cohort = read(tmp_path)
    assert losses(cohort) == {"no_expression": ["E"], "no_protein": ["C", "D"]}
    assert note(cohort, "cost_of_types").fields["alone"] == {"expression": 1, "protein": 2}
    assert "missing_types='keep' keeps 3 subjects more" in note(cohort, "cost_of_types")
    kept = read(tmp_path, missing_types="keep")
    assert cells(kept, "MYC") == {"A": 6.5, "B": 7.5, "C": 5.5, "D": 8.5, "E": None}
    assert cells(kept, "batch") == {"A": "y", "B": "x", "C": None, "D": None, "E": "x"}


def test_a_frame_joins_a_study_but_is_refused_among_files(tmp_path):
    frame = pd.DataFrame({"id": [*"DCBA"], "dose": [4.5, 3.5, 2.5, 1.5]})
    alone, joined = (small(tmp_path / "study", features_path=one) for one in (None, frame))
    assert [*joined.features] == [*alone.features, "dose"]
    assert cells(joined, "dose") == {"A": 1.5, "B": 2.5, "C": 3.5, "D": 4.5}
    with pytest.raises(ValueError, match="several files, but only one frame"):
        read(tmp_path, features_path={"rna": tmp_path / "rna.tsv", "drugs": frame})


def test_files_with_no_patient_in_common_show_ids_from_each(tmp_path):
    with pytest.raises(ValueError, match=r"'rna.tsv' has 'A', 'B' .*'rppa.csv' has 'E'"):
        read(tmp_path, {"rppa.csv": "id,AKT\nE,0.5\nF,0.2\n"})


def test_several_samples_of_a_patient_are_settled_in_each_file(tmp_path):
    files = {"rppa.csv": "id,AKT\nA,0.5\nB,0.25\nA,1.5\n"}
    with pytest.raises(ValueError, match=r"several rows or samples in 'rppa\.csv'"):
        read(tmp_path, files)
    assert cells(read(tmp_path, files, repeated="first"), "AKT") == {"A": 0.5, "B": 0.25}
    mean = read(tmp_path, files, repeated="mean", missing_types="keep")
    assert cells(mean, "AKT") == {"A": 1, "B": 0.25, "C": None, "D": None}


def test_a_study_takes_files_of_your_own(tmp_path):
    own = write(tmp_path / "own", {"scores.csv": "id,score\nD,4.5\nC,3.5\nB,2.5\nA,0.5\n"})
    cohort = small(tmp_path / "study", features_path={"imaging": own / "scores.csv"})
    assert cohort.types["score"] == "imaging"
    assert cells(cohort, "score") == {"A": 0.5, "B": 2.5, "C": 3.5, "D": 4.5}


def test_a_file_joins_a_study_of_which_no_matrix_is_taken(tmp_path):
    write(tmp_path, {"scores.csv": "id,score\nD,4.5\nC,3.5\nB,2.5\nA,0.5\n"})
    cohort = small(tmp_path / "study", types=["clinical"], features_path=tmp_path / "scores.csv")
    assert cells(cohort, "score") == {"A": 0.5, "B": 2.5, "C": 3.5, "D": 4.5}


def test_new_subjects_give_each_gene_from_its_own_type(tmp_path):
    training = pd.DataFrame({"TP53": [0.0, 1], "KRAS": [1.0, 0], "MYC:expression": [1.0, 2]})
    types = {"TP53": "mutation", "KRAS": "mutation", "MYC:expression": "expression"}
    encoder = Encoder.fit(training, Preparation(min_carriers=0), types)
    small(tmp_path)
    with pytest.raises(ValueError, match="no column 'TP53'"):
        read_subjects(tmp_path, encoder)
    maf = "#sequenced_samples:~a~b~c\nHugo_Symbol Variant_Classification Tumor_Sample_Barcode\n"
    write(tmp_path, {"data_mutations.txt": maf + "TP53 Splice_Site b\n"})
    assert read_subjects(tmp_path, encoder).features.to_dict("list") == {
        "TP53": [0, 1, 0],
        "KRAS": [0, 0, 0],
        "MYC:expression": [6.5, 7.5, 5.5],
    }
