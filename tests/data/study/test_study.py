"""A study's folder or archive as one input."""

import gzip
import io
import tarfile
import tempfile

import numpy as np
import pandas as pd
import pytest

from examples.simulate_study import simulate
from tests.data.helpers import INPUTS, assert_is_clean
from tests.data.study.helpers import (
    OS,
    PATIENTS,
    POINTER,
    SMALL,
    by_pandas,
    cells,
    losses,
    note,
    packed,
    quietly,
    small,
    write,
)
from torchpic import PICError, PICWarning
from torchpic.data import read_cohort
from torchpic.data.io import limits

MATRIX = "Hugo_Symbol a b c d\nTP53 {0} {0} {0} {0}\n"


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("made") / "demo", patients=80, genes=25, mutations=200)


def refusal(call, *arguments, **options):
    with pytest.raises(PICError) as caught:
        call(*arguments, **options)
    return caught.value


@pytest.mark.parametrize(("missing", "how"), [("drop", "inner"), ("keep", "outer")])
@pytest.mark.parametrize("is_packed", [False, True])
def test_the_matrix_is_that_of_pandas_cell_for_cell(simulated, tmp_path, missing, how, is_packed):
    path = packed(simulated, tmp_path / "demo.tar.gz") if is_packed else simulated
    cohort, (outcomes, features) = quietly(path, missing_types=missing), by_pandas(simulated, how)
    assert features.isna().any(axis=None) == (missing == "keep")
    assert list(cohort.ids) == list(features.index)
    assert list(cohort.features.columns) == list(features.columns)
    pd.testing.assert_frame_equal(
        cohort.features.astype(object),
        features.reset_index(drop=True).astype(object),
        check_exact=True,
        check_names=False,
        check_column_type=False,
    )
    np.testing.assert_array_equal(cohort.time, outcomes["OS_MONTHS"])
    np.testing.assert_array_equal(cohort.event, outcomes["OS_STATUS"] == "1:DECEASED")
    kinds = {"": "clinical", "amplification": "cna", "deletion": "cna"}
    endings = {name: name.partition(":")[2] for name in features}
    assert cohort.types == {name: kinds.get(ending, ending) for name, ending in endings.items()}
    assert len(cohort) + sum(map(len, losses(cohort).values())) == 80


def test_a_folder_with_no_meta_files_gives_the_clean_cohort():
    assert_is_clean(read_cohort(INPUTS / "cbioportal", **OS))


def test_a_type_that_would_halve_the_cohort_is_left_out_unless_named(simulated):
    assert note(quietly(simulated), "left_out_type").fields["type"] == "protein"
    named = quietly(simulated, types=["rppa", "mrna"], clinical=["AGE"])
    assert list(dict.fromkeys(named.types.values())) == ["clinical", "protein", "expression"]
    assert set(quietly(simulated, types=["cna"]).types.values()) == {"cna"}
    assert len(quietly(simulated, types=["clinical"])) == 76
    error = refusal(quietly, simulated, types=["methylation"])
    assert error.fields["types"] == ["clinical", "expression", "mutation", "cna", "protein"]


@pytest.mark.parametrize(
    "names",
    [
        ["RNA_Seq_v2_expression_median", "RNA_Seq_v2_mRNA_median_Zscores"],
        ["mRNA_median_all_sample_Zscores", "mRNA_median_Zscores"],
        ["mrna_seq_v2_rsem_zscores_ref_normal_samples", "mrna_seq_v2_rsem_normal_samples"],
        ["mrna_seq_tpm", "mrna_seq_read_counts"],
        ["CNA", "log2CNA", "linear_cna", "armlevel_cna", "gistic_genes_amp", "CNA_removed"],
        ["rppa", "rppa_Zscores"],
    ],
)
def test_one_version_of_a_type_is_taken_by_the_rule(tmp_path, names):
    files = {f"data_{name}.txt": MATRIX.format(at) for at, name in enumerate(names)}
    cohort = small(tmp_path, files | {"data_mrna.txt": None}, clinical=[])
    assert cohort.features.to_dict("list") == {"TP53": [0] * 4}
    other = read_cohort(tmp_path, **OS, types=[f"data_{names[1]}.txt"])
    assert other.features.to_dict("list") == {"TP53": [1] * 4}


def test_of_two_platforms_the_one_with_more_patients_is_taken(tmp_path):
    cohort = small(tmp_path, {"data_mrna_seq.txt": "Hugo_Symbol a b c\nTP53 9 9 9\n"})
    assert note(cohort, "chosen_types").fields["files"] == {"expression": "data_mrna.txt"}


def test_meta_files_outrank_names(tmp_path):
    meta = "genetic_alteration_type: {}\ndatatype: {}\ndata_filename: {}\n".format
    files = {
        "meta_clinical.txt": meta("CLINICAL", "PATIENT_ATTRIBUTES", "people.txt"),
        "people.txt": PATIENTS,
        "data_clinical_patient.txt": None,
        "meta_a.txt": meta("PROTEIN_LEVEL", "LOG2-VALUE", "data_mrna.txt"),
        "meta_b.txt": meta("GENERIC_ASSAY", "LIMIT-VALUE", "b.txt")
        + "generic_assay_type: METHYLATION",
        "b.txt": "ENTITY_STABLE_ID NAME TRANSCRIPT_ID a b c d\n"
        "cg01 MYC NM_1 .1 .2 NA .4\ncg02 MYC NM_1 .4 .3 .2 .1\n",
        "meta_c.txt": POINTER,
    }
    cohort = small(tmp_path, files)
    assert cohort.types == {"AGE": "clinical", "TP53": "protein", "MYC": "protein"} | dict.fromkeys(
        ["cg01", "cg02"], "methylation"
    )
    assert cells(cohort, "cg01") == {"A": 0.1, "B": 0.2, "C": None, "D": 0.4}
    write(tmp_path, {"meta_d.txt": meta("MUTATION_EXTENDED", "MAF", "data_mutations.txt")})
    with pytest.warns(PICWarning, match="'data_mutations.txt', which is not there"):
        read_cohort(tmp_path, **OS)


TUMORS = {
    "data_clinical_sample.txt": "PATIENT_ID SAMPLE_ID SAMPLE_TYPE PURITY\n"
    "A a0 Solid~Tissue~Normal 0.1\nA a1 Metastasis 0.2\nA a2 Primary~Tumor 0.3\n"
    "B b1 Primary 0.4\nB b2 Primary 0.5\nC c1 Local~Recurrence 0.6\nD d2 NA 0.8\nD d1 NA 0.7\n",
    "data_mrna.txt": "Hugo_Symbol a0 a1 a2 b2 c1 d2 d1\nTP53 1 2 3 5 6 8 7\n",
}


def test_one_primary_tumour_stands_for_each_patient(tmp_path):
    with pytest.warns(PICWarning, match="tumors='any' keeps them"):
        cohort = small(tmp_path, TUMORS)
    assert cells(cohort, "TP53") == {"A": 3, "B": 5, "D": 7}
    assert cells(cohort, "PURITY") == {"A": 0.3, "B": 0.5, "D": 0.7}
    assert losses(cohort) == {"no_primary_tumour": ["C"]}
    assert cells(small(tmp_path, TUMORS, tumors="any"), "TP53") == {"A": 3, "B": 5, "C": 6, "D": 7}
    assert cells(small(tmp_path, TUMORS, keep_samples="?1"), "TP53") == {"A": 2, "C": 6, "D": 7}


@pytest.mark.parametrize("has_sample_table", [True, False])
def test_barcodes_tell_tumours_and_aliquots(tmp_path, has_sample_table):
    ids = [f"TCGA-AB-000{end}" for end in ("1-11", "1-01", "2-06", "2-01", "3-01", "4-01")]
    header = [f"{name}A-11R" for name in ids[:5]] + ["TCGA-AB-0003-01B-11R", "TCGA-AB-0004-11A"]
    files = {
        "data_clinical_patient.txt": "PATIENT_ID OS_STATUS OS_MONTHS\n"
        + "".join(f"TCGA-AB-000{at} DECEASED {at}\n" for at in range(1, 5)),
        "data_clinical_sample.txt": "SAMPLE_ID PATIENT_ID SAMPLE_TYPE\n"
        + "".join(f"{name} {name[:12]} Primary\n" for name in ids),
        "data_mrna.txt": f"Hugo_Symbol {' '.join(reversed(header))}\nTP53 7 6 5 4 3 2 1\n",
    }
    cohort = small(
        tmp_path, files | ({} if has_sample_table else {"data_clinical_sample.txt": None})
    )
    assert cells(cohort, "TP53") == {"TCGA-AB-0001": 2, "TCGA-AB-0002": 4, "TCGA-AB-0003": 5}


def test_an_old_study_has_its_outcomes_in_the_sample_table(tmp_path):
    table = "SAMPLE_ID PATIENT_ID OS_STATUS OS_MONTHS\na A DECEASED 1\nb B LIVING 2\nc B LIVING 2\n"
    files = dict.fromkeys(["data_clinical_patient.txt", "data_clinical_sample.txt"])
    cohort = small(tmp_path, files | {"data_clinical.txt": table})
    assert (cells(cohort, "TP53"), cohort.time.tolist()) == ({"A": 1.5, "B": 2.5}, [1, 2])


def test_repeated_and_empty_symbols_follow_the_rule(tmp_path):
    rows = ["X 1", "X 2", " 3", "NA 4", " NA", "NAN 5", "Y 6", "Z 7"]
    matrix = "Hugo_Symbol Entrez_Gene_Id a b c d\n" + "".join(f"{row} 1 2 3 4\n" for row in rows)
    cohort = small(tmp_path, {"data_mrna.txt": matrix}, clinical=[])
    assert [*cohort.features] == [
        "X|1",
        "X|2",
        "Entrez_Gene_Id:3",
        "Entrez_Gene_Id:4",
        "NAN",
        "Y",
        "Z",
    ]


def test_faults_of_a_download_cost_a_column_or_a_patient_with_a_warning(tmp_path):
    rows = [f"P{at} {at % 2}:X {at * 7 % 20 - 0.5} {40 + at} {'1234X'[at % 5]}" for at in range(20)]
    rows[3] = rows[3].replace(" 43 ", " >89 ")
    table = "PATIENT_ID OS_STATUS OS_MONTHS AGE GRADE\n" + "\n".join(rows)
    with pytest.warns(PICWarning) as caught:
        cohort = read_cohort(write(tmp_path, {"data_clinical_patient.txt": table}), **OS)
    assert {one.message.code for one in caught} == {"negative_time", "left_out_columns"}
    assert losses(cohort) == {"missing_time": ["P0"]}
    assert [*cohort.features] == ["GRADE"]
    assert list(cohort.features["GRADE"].cat.categories) == [*"1234X"]
    assert "AGE" in quietly(tmp_path, na_values=[">89"]).features


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"data_mrna.txt": POINTER}, "'data_mrna.txt' is only a Git LFS pointer"),
        ({"data_mutations.txt": POINTER}, "'data_mutations.txt' is only a Git LFS pointer"),
        ({"data_clinical_patient.txt": POINTER}, "is only a Git LFS pointer"),
        ({"data_mrna.txt": SMALL["data_mrna.txt"] + "A 1 2 3 4\nB 1 2"}, "cut short"),
        ({"data_mrna.txt": SMALL["data_mrna.txt"] + "A 1 2 3 4\nBR"}, "cut short"),
        ({"data_cna.txt": "Hugo_Symbol x y\nMYC 1 0\n"}, r"'a', 'b'.*'x', 'y'"),
        ({"data_clinical_sample.txt": "PATIENT_ID SAMPLE_ID\nX a\nY b\n"}, "'X', 'Y'.*'A', 'B'"),
        ({"data_clinical_sample.txt": "PATIENT_ID SAMPLE_ID\nA a\nB a\n"}, "'B', .*'a' .*to 'A'"),
        (dict.fromkeys(SMALL) | {"other.csv": "a"}, "no cBioPortal study.*'other.csv'"),
    ],
)
def test_a_bad_study_is_refused_by_its_cause(tmp_path, files, words):
    with pytest.raises(ValueError, match=words):
        small(tmp_path, files)


def test_a_pointer_that_is_not_needed_does_no_harm(tmp_path):
    files = {"data_mrna_zscores.txt": POINTER, "data_cna.txt": POINTER}
    assert [*small(tmp_path, files, types=["expression"]).features] == ["TP53", "MYC"]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    return tmp_path / "scratch"


def archive_of(path, members):
    with tarfile.open(path, "w:gz") as tar:
        for name, text in members.items():
            member, content = tarfile.TarInfo(name), text.replace(" ", "\t").encode()
            if text.startswith("->"):
                member.type, member.linkname = tarfile.SYMTYPE, text[2:]
            else:
                member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return path


def test_an_archive_leaves_nothing_behind_and_follows_no_link(tmp_path, scratch):
    write(tmp_path, {"outside.txt": MATRIX.format(1)})
    members = {f"./study/{name}": text for name, text in SMALL.items()}
    members |= {"study/data_cna.txt": f"->{tmp_path}/outside.txt", "study/._data_mrna.txt": "x"}
    cohort = read_cohort(archive_of(tmp_path / "s.tar.gz", members), **OS)
    assert [*cohort.features] == ["AGE", "TP53", "MYC"]
    assert not [*scratch.iterdir()]


@pytest.mark.parametrize("name", ["../../data_cna.txt", "{}/data_cna.txt"])
def test_an_archive_writes_nothing_outside(tmp_path, scratch, name):
    archive = archive_of(tmp_path / "s.tar.gz", SMALL | {name.format(tmp_path): "x"})
    assert refusal(read_cohort, archive, **OS).code == "unsafe_archive"
    assert sorted(tmp_path.rglob("*")) == [archive, scratch]


def test_an_archive_stops_at_the_limit(tmp_path, scratch, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 5_000)
    archive = archive_of(tmp_path / "s.tgz", SMALL | dict.fromkeys("ab", "0" * 3_000))
    assert refusal(read_cohort, archive, **OS).code == "too_large"
    assert not [*scratch.iterdir()]


def test_an_archive_that_is_cut_short_anywhere_says_so(tmp_path):
    whole = archive_of(tmp_path / "s.tar.gz", SMALL).read_bytes()
    cuts = [whole[:end] for end in (20, len(whole) // 2, len(whole) - 4)]
    for content in (*cuts, *(gzip.decompress(whole)[:end] for end in (600, 2048))):
        (tmp_path / "s.tar.gz").write_bytes(content)
        assert "cut short" in str(refusal(read_cohort, tmp_path / "s.tar.gz", **OS))
    (tmp_path / "s.tar.gz").write_text(POINTER)
    assert "Git LFS pointer" in str(refusal(read_cohort, tmp_path / "s.tar.gz", **OS))
