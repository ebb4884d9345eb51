"""Which calls count, whom a list covers, and the kinds of alteration."""

import numpy as np
import pandas as pd
import pytest

from tests.data.study.helpers import OS, PATIENTS, cells, note, quietly, small, write
from torchpic.data import Encoder, Preparation, read_cohort, read_subjects
from torchpic.data.naming import Naming

# Each row's gene is named for what is special about it.
CALLS = """Hugo_Symbol Variant_Classification Tumor_Sample_Barcode Mutation_Status \
Validation_Status FILTER
PLAIN Missense_Mutation {0} Somatic Valid PASS
SILENT Silent {0} Somatic Valid PASS
REGION Splice_Region {0} Somatic Valid .
FLANK 5'Flank {0} Somatic Valid PASS
TERT 5'Flank {0} Somatic Valid PASS
RNA RNA {0} Somatic Valid PASS
GERMLINE Nonsense_Mutation {0} GERMLINE Valid PASS
LOH Missense_Mutation {0} LOH Valid PASS
REDACTED Missense_Mutation {0} Somatic Redacted PASS
INVALID Missense_Mutation {0} Somatic Invalid PASS
OXOG Missense_Mutation {0} Somatic Valid oxog,wga
NORMALS Missense_Mutation {0} Somatic Valid panel_of_normals
WGA Missense_Mutation {0} Somatic Valid nonpreferredpair,wga
SHORT Missense_Mutation {0} Somatic
"""
CLEAN = {"PLAIN", "TERT", "WGA", "SHORT"}
TAGGED = {"GERMLINE", "INVALID", "OXOG", "NORMALS"}
META = "genetic_alteration_type: MUTATION_EXTENDED\ndatatype: MAF\ndata_filename: data_mut.txt\n"
SV = "Sample_Id Site1_Hugo_Symbol Site2_Hugo_Symbol\na EML4 ALK\nb ALK NA\n"


def calls_of(*samples):
    header, _, rows = CALLS.partition("\n")
    return f"{header}\n" + "".join(map(rows.format, samples))


def bare(folder, text, name="calls.maf", **options):
    write(folder, {"patients.tsv": PATIENTS, name: text})
    return quietly(folder / "patients.tsv", features_path=folder / name, clinical=[], **options)


def case_list(ending, ids):
    return {f"case_lists/{ending}.txt": f"stable_id:~x_{ending}\ncase_list_ids:~{ids}\n"}


@pytest.mark.parametrize(
    ("classes", "genes"),
    [
        (None, CLEAN),
        (["non_silent"], CLEAN - {"TERT"}),
        (["non_silent", "TERT_promoter"], CLEAN),
        (["default", "germline", "oxog"], CLEAN | {"GERMLINE", "OXOG"}),
        (["default", "tagged"], CLEAN | TAGGED),
    ],
)
def test_a_bare_maf_counts_somatic_calls_that_passed(tmp_path, classes, genes):
    assert {*bare(tmp_path, calls_of(*"AB"), mutation_classes=classes).features} == genes


@pytest.mark.parametrize(
    ("line", "genes"),
    [
        ("", CLEAN | TAGGED | {"REGION"}),
        ("variant_classification_filter:", CLEAN | TAGGED | {"REGION", "SILENT", "FLANK"}),
        (
            "variant_classification_filter: Missense_Mutation, 5'Flank",
            {"SILENT", "REGION", "GERMLINE"},
        ),
    ],
)
def test_a_study_counts_what_cbioportal_loads(tmp_path, line, genes):
    files = {"meta_mut.txt": META + line, "data_mut.txt": calls_of(*"ab")}
    assert {*small(tmp_path, files, types=["mutation"]).features} == genes
    assert {*bare(tmp_path, calls_of(*"AB"), "data_mut.txt").features} == genes


@pytest.mark.parametrize(
    ("last", "genes"),
    [
        ("Other", {"NORMALS", "VALID", "PON", "MC3", "DUPLICATE"}),
        ("GDC_Valid_Somatic", {"NORMALS", "VALID", "MC3"}),
    ],
)
def test_the_gdcs_tags_count_as_in_its_own_masking(tmp_path, last, genes):
    rows = [
        "NORMALS panel_of_normals NA Unknown False False",
        "WEAK t_lod_fstar NA Unknown False False",
        "VALID t_lod_fstar ndp Valid False True",
        "PON PASS common_in_exac;gdc_pon Unknown False False",
        "MC3 PASS gdc_pon Unknown True False",
        "DUPLICATE PASS BCR_Duplicate Unknown True False",
    ]
    text = (
        "Tumor_Sample_Barcode Variant_Classification Hugo_Symbol FILTER GDC_FILTER "
        f"GDC_Validation_Status MC3_Overlap {last}\n"
    ) + "".join(f"{sample} Missense_Mutation {row}\n" for sample in "AB" for row in rows)
    assert {*bare(tmp_path, text).features} == genes


def test_a_maf_of_only_germline_calls_is_refused_with_the_remedy(tmp_path):
    header, *rows = calls_of(*"AB").splitlines(keepends=True)
    with pytest.raises(ValueError, match=r"'GERMLINE' \(2\).*\['default', 'tagged'\]"):
        bare(tmp_path, header + "".join(row for row in rows if "GERM" in row))


@pytest.mark.parametrize(
    ("files", "without", "is_assumed"),
    [
        (case_list("sv", "a b d"), "D", False),
        ({"data_gene_panel_matrix.txt": "SAMPLE_ID structural_variants\na WGS\nc WGS"}, "C", False),
        (case_list("sequenced", "a b c"), "C", True),
        ({}, "CD", True),
    ],
)
@pytest.mark.filterwarnings("ignore:.*are taken to have been tested")
def test_a_tested_sample_with_no_fusion_is_0(tmp_path, files, without, is_assumed):
    cohort = small(tmp_path, files | {"data_sv.txt": SV}, clinical=[])
    assert [*cohort.features] == ["TP53", "MYC", "ALK:fusion", "EML4:fusion"]
    assert cells(cohort, "ALK:fusion") == {"A": 1, "B": 1} | dict.fromkeys(without, 0)
    assert ("assumed_tested" in [told.code for told in cohort.notes]) == is_assumed
    encoder = Encoder.fit(cohort.features, Preparation(min_carriers=0), cohort.types)
    pd.testing.assert_frame_equal(read_subjects(tmp_path, encoder).features, cohort.features)


def test_fusions_in_the_older_form_alone_and_in_an_empty_file(tmp_path):
    old = "Hugo_Symbol Tumor_Sample_Barcode Fusion\nALK A EML4-ALK\nEML4 A EML4-ALK\n"
    ids = write(tmp_path, {"ids.txt": "A B C"}) / "ids.txt"
    cohort = bare(tmp_path, old, "fused.tsv", sequenced_path=ids)
    assert cells(cohort, "EML4:fusion") == {"A": 1, "B": 0, "C": 0}
    empty = {"data_sv.txt": SV.partition("\n")[0]}
    assert [*small(tmp_path / "study", empty).features] == ["AGE", "TP53", "MYC"]


def test_segments_are_not_offered_and_are_refused_by_name(tmp_path):
    cohort = small(tmp_path, {"data_timeline_status.txt": "PATIENT_ID START_DATE\nA 0\n"})
    assert note(cohort, "unread_files") == "Did not read 'data_timeline_status.txt'."
    with pytest.raises(ValueError, match="timelines"):
        small(tmp_path, types=["data_timeline_status.txt"])


def test_long_copy_number_covers_its_case_list(tmp_path):
    long = {"data_cna.txt": "Hugo_Symbol Sample_Id Value\nMYC a 2\nAR b -1.5\n"}
    lists = case_list("log2_cna", "a b d") | case_list("cna", "a b c")
    cohort = small(tmp_path, long | lists, types=["cna"])
    assert cells(cohort, "AR:deletion") == {"A": 0, "B": 1, "C": 0}
    assert Naming(types=cohort.types).term("AR:deletion") == "AR (deletion)"


@pytest.mark.parametrize("name", ["MYC", "MYC:cna"])
def test_a_model_of_the_calls_themselves_still_gets_them(tmp_path, name):
    small(tmp_path, {"data_cna.txt": "Hugo_Symbol a b c d\nMYC -2 -1 1 2\n"})
    encoder = Encoder([name], {}, [0.0], types={name: "cna"})
    assert read_subjects(tmp_path, encoder).features[name].tolist() == [-2, -1, 1, 2]


def test_the_least_number_of_carriers_holds_for_every_indicator_of_a_data_type():
    kinds = ["mutation", "cna", "fusion", "drugs"]
    columns = {f"{kind} {size}": np.arange(20) < size for kind in kinds for size in (4, 5)}
    frame = pd.DataFrame(columns | {"drugs dose": 2.5 * columns["drugs 4"]}, dtype=float)
    encoder = Encoder.fit(frame, types={name: name.split()[0] for name in frame})
    assert encoder.names == [*(f"{kind} 5" for kind in kinds), "drugs dose"]


@pytest.mark.parametrize("is_study", [True, False])
def test_numbers_that_are_declared_as_text_are_codes_unless_they_are_many(tmp_path, is_study):
    rows = [
        f"P{at} {at % 2}:X {at + 1} {at % 3 + 6} {at % 25:02} {at % 30 + 40} {at % 3}\n"
        for at in range(100)
    ]
    text = "#STRING STRING STRING STRING STRING STRING NUMBER\n#1 1 1 1 1 1 1\n"
    text += "PATIENT_ID OS_STATUS OS_MONTHS GLEASON WARD AGE NODES\n" + "".join(rows)
    write(tmp_path, {"data_clinical_patient.txt": text})
    path = tmp_path if is_study else tmp_path / "data_clinical_patient.txt"
    features = read_cohort(path, **OS).features
    assert [*features.select_dtypes("category")] == ["GLEASON", "WARD"]
    assert [*features.select_dtypes("number")] == ["AGE", "NODES"]
    assert features["WARD"][2] == "02"
    as_number = Encoder(["GLEASON"], {}, [7.0])
    for frame in (features, read_subjects(path, as_number).features):
        assert as_number.transform(frame)["GLEASON"][:3].tolist() == [6, 7, 8]


def test_a_lone_file_of_copy_number_is_split_unless_a_model_took_it_plain(tmp_path):
    cohort = bare(tmp_path, "Hugo_Symbol A B C D\nMYC -2 -1 1 2\nAR 0 0 0 0\n", "gistic.txt")
    assert cells(cohort, "MYC:deletion") == {"A": 1, "B": 0, "C": 0, "D": 0}
    files = {"path": tmp_path / "patients.tsv", "features_path": tmp_path / "gistic.txt"}
    for name, kind, last in [("MYC", "features", 2), ("MYC:amplification", "cna", 1)]:
        encoder = Encoder([name], {}, [0.0], types={name: kind})
        assert read_subjects(**files, encoder=encoder).features[name][3] == last


def test_a_lone_matrix_of_mutations_needs_its_carriers(tmp_path):
    cohort = bare(tmp_path, "Hugo_Symbol A B C D\nTP53 1 1 0 0\nAR 0 0 0 1\n", "mutations.txt")
    assert cohort.types["TP53"] == "mutation"
    with pytest.raises(ValueError, match="fewer than 5 carriers"):
        Encoder.fit(cohort.features[["TP53", "AR"]], types=cohort.types)
