"""MAF files, case lists, panels and copy number in the long form."""

import gzip
import re

import pytest

from tests.data.study.helpers import MAF_HEADER, OS, cells, losses, note, packed, small, write
from torchpic import PICWarning
from torchpic.data import read_cohort

ROWS = (
    "TP53 7157 Missense_Mutation a X\nTP53 7157 Nonsense_Mutation a X\nTP53 7157 Silent b X\n"
    "TERT 7015 5'Flank b X\nKRAS 3845 Frame_Shift_Del b 5\"~end\n"
    "Unknown 0 Missense_Mutation a X\n 99 Splice_Site a X\n"
)
MAF = {"data_mrna.txt": None, "data_mutations.txt": "#version~2.4\n" + MAF_HEADER + ROWS}
CASES = {"case_lists/cases_sequenced.txt": "stable_id:~x_sequenced\ncase_list_ids:~a b c\n"}


def mutated(folder, files, **options):
    return small(folder, MAF | files, clinical=[], missing_types="keep", **options)


@pytest.mark.parametrize(
    "told_by",
    [
        CASES,
        {
            "case_lists/other.txt": "case_list_category:~all_cases_with_mutation_data\n"
            "case_list_ids:~c"
            " a b"
        },
        {"data_mutations.txt": "#Sequenced_Samples:~a~b~c\n" + MAF_HEADER + ROWS},
        {"data_gene_panel_matrix.txt": "SAMPLE_ID mutations\na WXS\nb WXS\nc WXS\nd NA\n"},
    ],
)
def test_a_sequenced_sample_with_no_mutation_is_0_and_any_other_is_missing(tmp_path, told_by):
    cohort = mutated(tmp_path, told_by | {"data_cna.txt": "Hugo_Symbol a b c d\nAR 0 1 2 -1\n"})
    assert [*cohort.features] == [
        "Entrez_Gene_Id:99",
        "KRAS",
        "TERT",
        "TP53",
        "AR:amplification",
        "AR:deletion",
    ]
    assert cells(cohort, "TP53") == {"A": 1, "B": 0, "C": 0, "D": None}
    assert cells(cohort, "KRAS") == {"A": 0, "B": 1, "C": 0, "D": None}


def test_with_no_list_only_the_samples_with_a_row_were_sequenced(tmp_path):
    cohort = mutated(tmp_path, {})
    assert (losses(cohort), note(cohort, "no_case_list").fields) == (
        {"no_sample": ["C", "D"]},
        {"samples": 2},
    )
    listed = write(tmp_path / "own", {"ids.txt": "a\nb\nd\n"}) / "ids.txt"
    assert cells(mutated(tmp_path, {}, sequenced_path=listed), "TP53") == {"A": 1, "B": 0, "D": 0}


def test_classes_can_be_named(tmp_path):
    cohort = mutated(tmp_path, CASES, mutation_classes=["non_silent", "5'Flank"])
    assert (cells(cohort, "TERT")["B"], cells(cohort, "TP53")["B"]) == (1, 0)
    assert cells(mutated(tmp_path, CASES, mutation_classes="all"), "TP53")["B"] == 1
    assert [*mutated(tmp_path, CASES, mutation_classes=["nonsense"]).features] == ["TP53"]
    with pytest.raises(ValueError, match="Did you mean 'Missense_Mutation'"):
        mutated(tmp_path, CASES, mutation_classes=["Misense_Mutation"])


def test_a_wild_type_call_is_no_mutation(tmp_path):
    maf = MAF_HEADER.replace("Center", "Mutation_Status") + (
        "AR 1 Missense_Mutation a Somatic\nAR 1 Missense_Mutation b Wildtype\n"
    )
    assert cells(mutated(tmp_path, {"data_mutations.txt": maf}), "AR") == {"A": 1, "B": 0}


def test_a_gene_off_the_panel_is_missing(tmp_path):
    panels = {"data_gene_panel_matrix.txt": "SAMPLE_ID mutations\na S\nb L\nc S\nd L\n"}
    with pytest.warns(PICWarning, match="panels \\('L', 'S'\\)"):
        mutated(tmp_path, panels)
    panels["data_gene_panel_s.txt"] = "stable_id:~S\ngene_list: TP53\n"
    panels["data_gene_panel_l.txt"] = "stable_id:~L\ngene_list: TP53 KRAS\n"
    cohort = mutated(tmp_path, panels)
    assert cells(cohort, "KRAS") == {"A": None, "B": 1, "C": None, "D": 0}
    assert cells(cohort, "TP53") == {"A": 1, "B": 0, "C": 0, "D": 0}


def large(folder, calls, files, **options):
    """Read a study of 40 patients. Each call is a gene, and the number of its sample."""
    patients = "".join(f"P{at} {at % 2}:X {at + 1}\n" for at in range(40))
    files = files | {
        "data_clinical_patient.txt": "PATIENT_ID OS_STATUS OS_MONTHS\n" + patients,
        "data_clinical_sample.txt": "PATIENT_ID SAMPLE_ID\n"
        + "".join(f"P{at} s{at}\n" for at in range(40)),
        "data_mutations.txt": MAF_HEADER
        + "".join(f"{gene} 1 Missense_Mutation s{at} X\n" for gene, at in calls),
    }
    return mutated(folder, files, **options)


def test_the_calls_show_that_a_panel_lacks_a_gene(tmp_path):
    panels = "".join(f"s{at} {'old' if at < 20 else 'new'}\n" for at in range(40))
    calls = [("TP53", at) for at in range(0, 40, 3)] + [("TERT", at) for at in range(20, 36)]
    files = {"data_gene_panel_matrix.txt": "SAMPLE_ID mutations\n" + panels}
    with pytest.warns(PICWarning, match="No file lists the genes"):
        cohort = large(tmp_path, [*calls, ("AR", 39)], files)
    assert [*cells(cohort, "TERT").values()] == [None] * 20 + [1] * 16 + [0] * 4
    assert cohort.features[["TP53", "AR"]].notna().all(axis=None)


def test_many_exomes_without_a_row_were_not_sequenced(tmp_path):
    calls = [(f"G{(at + step) % 40}", at) for at in range(30) for step in range(20)]
    name, ids = "case_lists/cases_sequenced.txt", " ".join(f"s{at}" for at in range(40))
    files = {name: f"stable_id:~x_sequenced\ncase_list_ids:~{ids}\n"}
    with pytest.warns(PICWarning, match="sequenced_path=|Dropped 10 of 40"):
        assert len(large(tmp_path, calls, files)) == 30
    cohort = large(tmp_path, calls, files, sequenced_path=tmp_path / name)
    assert cohort.features.sum(axis=1).tolist() == [20] * 30 + [0] * 10


def test_classes_of_another_program_must_be_named(tmp_path):
    rows = "AR 1 nonsynonymous~SNV a X\nAR 1 Silent b X\nALK 2 Fusion b X\n"
    maf = {"data_mutations.txt": MAF_HEADER + rows}
    classes = ["non_silent", "nonsynonymous SNV"]
    with pytest.raises(ValueError, match=re.escape(f"mutation_classes={classes}")):
        mutated(tmp_path, maf)
    assert cells(mutated(tmp_path, maf, mutation_classes=classes), "AR") == {"A": 1, "B": 0}


@pytest.mark.parametrize(
    ("maf", "words"),
    [
        (MAF_HEADER + ROWS + "TP53 7157 Missense_Mutation c", "Row 9 .* cut short"),
        (MAF_HEADER + ROWS + "TP53 7157 Miss", "cut short"),
        (MAF_HEADER + "TP53 1 2 Silent a X\n" + ROWS, "Row 2 .* 6 cells"),
        (MAF_HEADER + 'AR 1 Silent a "X Y\nAR 1 Splice_Site b X"\n', "quote .* opens in row 2"),
        (MAF_HEADER + "TP53 1 Silent x X\n", r"\('x'\).*\('a', 'b'"),
        ("Start_Position Tumor_Sample_Barcode\n1 a\n", "no column 'Variant_Classification'"),
    ],
)
def test_a_bad_maf_is_refused(tmp_path, maf, words):
    with pytest.raises(ValueError, match=words):
        mutated(tmp_path, CASES | {"data_mutations.txt": maf})


@pytest.mark.parametrize("form", ["folder", "archive", "list", "joined"])
def test_the_gdcs_file_for_each_sample(tmp_path, form):
    files = []
    for at, change in enumerate(["TP53 1 Missense_Mutation", "TP53 1 Silent", "AR 2 In_Frame_Del"]):
        text = f"#version gdc-1.0.0\n{MAF_HEADER}{change} TCGA-AB-000{at}-01A-11D-A1-08 BI\n"
        files.append(tmp_path / f"download/uuid{at}/{at}.wxs.aliquot_ensemble_masked.maf.gz")
        files[-1].parent.mkdir(parents=True)
        files[-1].write_bytes(gzip.compress(text.replace(" ", "\t").encode()))
    (tmp_path / "all.gz").write_bytes(b"".join(file.read_bytes() for file in files))
    rows = "".join(f"TCGA-AB-000{at} 1:DECEASED {at + 1}\n" for at in range(3))
    write(tmp_path, {"clinical.tsv": "case_submitter_id OS_STATUS OS_MONTHS\n" + rows})
    given = {"folder": tmp_path / "download", "list": files, "joined": tmp_path / "all.gz"}
    given["archive"] = packed(tmp_path / "download", tmp_path / "gdc_download.tar.gz")
    cohort = read_cohort(tmp_path / "clinical.tsv", features_path=given[form], **OS)
    assert cohort.features.to_dict("list") == {"AR": [0, 0, 1], "TP53": [1, 0, 0]}
    assert set(cohort.types.values()) == {"mutation"}


@pytest.mark.parametrize(("last", "absent"), [(0, None), (1, 0)])
def test_long_copy_number(tmp_path, last, absent):
    long = f"Hugo_Symbol Sample_Id Value\nMYC a 2\nMYC b -1\nAR c -2\nAR a {last}\n"
    cohort = mutated(tmp_path, {"data_mutations.txt": None, "data_cna.txt": long})
    assert cells(cohort, "MYC:amplification") == {"A": 1, "B": 0, "C": absent}
    assert cells(cohort, "AR:deletion") == {"A": 0, "B": absent, "C": 1}
