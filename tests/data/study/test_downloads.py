"""The habits of real downloads: the GDC's clinical table, Xena's mutations, corrected batches."""

import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.data.study.helpers import (
    MAF_HEADER,
    OS,
    PATIENTS,
    POINTER,
    cells,
    note,
    packed,
    quietly,
    small,
    write,
)
from torchpic.data import Encoder, Preparation, read_cohort, read_subjects

GDC_OUTCOME = {"time": ["demographic.days_to_death", "diagnoses.days_to_last_follow_up"]}
GDC_OUTCOME["event"] = "demographic.vital_status"
GDC = (
    "cases.case_id cases.consent_type cases.submitter_id demographic.days_to_death "
    "demographic.vital_status diagnoses.ajcc_pathologic_stage diagnoses.days_to_last_follow_up "
    "diagnoses.diagnosis_is_primary_disease diagnoses.prior_treatment "
    "treatments.days_to_treatment_end treatments.treatment_type\n"
    "u1 Consent~by~Death A 50 Dead '-- '-- false Yes 40 Radiation\n"
    "u1 Consent~by~Death A 50 Dead Stage~II 45.0 true No 20 Surgery\n"
    "u1 Consent~by~Death A 50 Dead Stage~II 45.0 true No 30 Radiation\n"
    "u2 Informed~Consent B '-- Alive Stage~I 900.0 true No '-- Surgery\n"
    "u2 Informed~Consent B '-- Alive '-- '-- false Yes 700 Surgery\n"
    "u3 Informed~Consent C 300 Dead Stage~I '-- '-- No '-- '--\n"
)


def test_a_case_of_the_gdc_is_its_primary_diagnosis_without_treatments(tmp_path):
    path = write(tmp_path, {"clinical.tsv": GDC}) / "clinical.tsv"
    cohort = read_cohort(path, **GDC_OUTCOME)
    assert (cohort.ids.tolist(), cohort.time.tolist()) == (["A", "B", "C"], [50, 900, 300])
    assert cohort.features.to_dict("list") == {
        "diagnoses.ajcc_pathologic_stage": ["Stage II", "Stage I", "Stage I"],
        "diagnoses.diagnosis_is_primary_disease": pytest.approx([1, 1, np.nan], nan_ok=True),
        "diagnoses.prior_treatment": ["No"] * 3,
    }
    assert read_subjects(path, Encoder.fit(cohort.features)).ids.tolist() == ["A", "B", "C"]
    assert len(read_cohort(path, **GDC_OUTCOME, subject="cases.case_id").time) == 5


def test_xenas_list_of_mutations_is_read_as_a_maf(tmp_path):
    rows = (
        "sample gene chrom Tumor_Sample_Barcode effect\n"
        "A TP53 chr17 A-1 splice_region_variant;stop_gained\nA AR chrX A-1 3_prime_UTR_variant\n"
        "B TP53 chr17 B-1 synonymous_variant\nB AR chrX B-1 inframe_deletion\n"
        "C TP53 chr17 C-1 splice_region_variant;intron_variant\nD AR chrX D-1 Missense_Mutation\n"
    )
    small(tmp_path, {"wxs.tsv": rows})
    files = {"path": tmp_path / "data_clinical_patient.txt", "features_path": tmp_path / "wxs.tsv"}
    cohort = read_cohort(**files, **OS, clinical=[])
    assert cohort.features.to_dict("list") == {"AR": [0, 1, 0, 1], "TP53": [1, 0, 0, 0]}
    cohort = read_cohort(**files, **OS, mutation_classes=["synonymous", "intron_variant"])
    assert cells(cohort, "TP53") == {"A": 0, "B": 1, "C": 1, "D": 0}


def test_tpm_comes_before_fpkm_and_counts(tmp_path):
    values = {"fpkm": 1, "read_counts": 2, "tpm": 3.25}
    files = {
        f"data_mrna_seq_{unit}.txt": "Entrez_Gene_Id a b c d\n7157" + f" {value}" * 4
        for unit, value in values.items()
    }
    assert cells(small(tmp_path, files | {"data_mrna.txt": None}), "7157")["A"] == 3.25


@pytest.mark.parametrize("column", ["AGE_CURRENT", "CURRENT_AGE"])
def test_the_age_at_the_last_contact_is_no_feature(tmp_path, column):
    rows = "".join(f"{name} DECEASED {at} 5{at} 6{at}\n" for at, name in enumerate("ABCD"))
    table = f"PATIENT_ID OS_STATUS OS_MONTHS AGE_AT_SEQ_REPORT {column}\n" + rows
    cohort = small(tmp_path, {"data_clinical_patient.txt": table}, types=["clinical"])
    assert [*cohort.features] == ["AGE_AT_SEQ_REPORT"]


def test_values_that_batch_correction_left_below_zero_count_as_zero():
    values = np.random.default_rng(0).lognormal(4, 1.5, (60, 20))
    values[:10, :8] = -0.6
    frame = pd.DataFrame(values).add_prefix("g")
    types, log = dict.fromkeys(frame, "expression"), Preparation(transform="log")
    encoder = Encoder.fit(frame, types=types)
    np.testing.assert_array_equal(encoder.transform(frame), np.log2(frame.clip(lower=0) + 1))
    assert next(one for one in encoder.notes if one.code == "below_zero").fields["count"] == 80
    for wrong in (frame.assign(g0=-1.0), np.sin(frame) * 0.9):
        with pytest.raises(ValueError, match="logarithms or z-scores already"):
            Encoder.fit(wrong, log, types)


def test_a_new_subject_needs_only_the_types_that_are_used(tmp_path):
    cohort = small(tmp_path, {"data_cna.txt": "Hugo_Symbol a b c\nAR 0 1 2\n"})
    encoder = Encoder.fit(cohort.features, Preparation(min_carriers=0), cohort.types)
    assert read_subjects(tmp_path, encoder).ids.tolist() == [*"ABC"]
    assert read_subjects(tmp_path, encoder, ["MYC"]).ids.tolist() == [*"ABCD"]
    assert read_subjects(tmp_path, encoder, ["MYC"], every_type=True).ids.tolist() == [*"ABC"]


def test_a_gene_in_two_spellings_is_one(tmp_path):
    rows = "C1orf35 1 Missense a X\nC1ORF35 1 Missense b X\nC1orf35 1 Silent c X\n"
    cohort = small(tmp_path, {"data_mutations.txt": MAF_HEADER + rows}, types=["mutation"])
    assert cohort.features.to_dict("list") == {"C1orf35": [1, 1, 0]}


def test_groups_of_thousands_show_a_decimal_comma(tmp_path):
    matrix = "Hugo_Symbol a b c d\nTP53 1~235,875 412,875 1,375 2\n"
    assert cells(small(tmp_path, {"data_mrna.txt": matrix}), "TP53")["B"] == 412.875


def test_a_plain_logarithm_is_not_for_copy_number(tmp_path):
    cohort = small(tmp_path, {"data_cna.txt": "Hugo_Symbol a b c d\nAR 0.1 -1.5 2 -2\n"})
    x = Encoder.fit(cohort.features, Preparation(transform="log", min_carriers=0), cohort.types)
    x = x.transform(cohort.features)
    assert (x["AR"].tolist(), x["TP53"][0]) == ([0.1, -1.5, 2, -2], np.log2(2.5))


def test_a_rare_category_with_gaps_has_no_wild_cells():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"site": ["A"] * 175 + ["B"] * 5 + [None] * 20})
    encoder, time = Encoder.fit(frame), random.exponential(size=200)
    result = torchpic.fit(encoder.transform(frame), np.ones(200), time, n_draws=99)
    assert "wild_cells" not in [note.code for note in result.notes]


def test_the_gdcs_last_contacts_are_in_the_file_beside(tmp_path):
    living = "u4 x D '-- Alive '-- '-- true No '-- '--\nu5 x E '-- Alive '-- 70.0 true No '-- '--\n"
    visits = "cases.submitter_id follow_ups.days_to_follow_up\n"
    path = write(tmp_path, {"clinical.tsv": GDC + living, "follow_up.tsv": visits}) / "clinical.tsv"
    assert quietly(path, **GDC_OUTCOME).time.tolist() == [50, 900, 300, 70]
    write(tmp_path, {"follow_up.tsv": visits + "A 55\nB 1200\nB '--\nB 400\nD 80\nE 60\nF 9\n"})
    cohort = read_cohort(path, **GDC_OUTCOME)
    assert cohort.time.tolist() == [50, 1200, 300, 80, 70]
    assert "fills in 1 and extends 2" in note(cohort, "gdc_follow_up")


def test_supplementary_tables_join_by_patient_or_sample(tmp_path):
    files = {
        "data_clinical_supp_hypoxia.txt": "PATIENT_ID BUFFA AGE\nC -3 0\nA 7 0\nD 2 0\nZ 1 0\n",
        "data_clinical_supp.txt": "SAMPLE_ID PLOIDY\nd 4.5\nb 2.5\na 1.5\n",
        "data_clinical_supp_drugs.txt": "PATIENT_ID DOSE\nA 1\nA 2\nB 5\n",
        "data_clinical_supp_lfs.txt": POINTER,
    }
    cohort = small(tmp_path, files, types=["clinical", "data_clinical_supp.txt"])
    assert [*cohort.features] == ["AGE", "BUFFA", "PLOIDY"]
    assert cells(cohort, "AGE") == {"A": 50, "B": 61, "C": 47, "D": 72}
    assert cells(cohort, "BUFFA") == {"A": 7, "B": None, "C": -3, "D": 2}
    assert cells(cohort, "PLOIDY") == {"A": 1.5, "B": 2.5, "C": None, "D": 4.5}
    assert "several rows" in note(cohort, "unused_supplement")


@pytest.mark.parametrize("is_long", [False, True])
def test_panels_bound_copy_number_too_and_spare_a_renamed_gene(tmp_path, is_long):
    wide = "Hugo_Symbol a b c d\nTP53 0 -2 0 0\nMYC 0 0 2 0\nMLL2 -2 0 0 2\n"
    long = "Hugo_Symbol Sample_Id Value\nTP53 b -2\nMYC c 2\nMLL2 a -2\nMLL2 d 2\n"
    rows = ("MLL2 1 Missense_Mutation a x", "MLL2 1 Nonsense_Mutation c x", "MYC 2 Splice_Site d x")
    files = {
        "data_mrna.txt": None,
        "data_cna.txt": long if is_long else wide,
        "data_mutations.txt": MAF_HEADER + "\n".join(rows),
        "data_gene_panel_matrix.txt": "SAMPLE_ID mutations cna\na S S\nb S S\nc L L\nd L L\n",
        "data_gene_panel_s.txt": "stable_id:~S\ngene_list: TP53 KMT2D\n",
        "data_gene_panel_l.txt": "stable_id:~L\ngene_list: TP53 KMT2D Myc\n",
    }
    cohort = small(tmp_path, files)
    assert "unread_files" not in [told.code for told in cohort.notes]
    assert {name: [*cells(cohort, name).values()] for name in cohort.features if name != "AGE"} == {
        "MLL2:mutation": [1, 0, 1, 0],
        "MYC:mutation": [None, None, 0, 1],
        "TP53:amplification": [0, 0, 0, 0],
        "TP53:deletion": [0, 1, 0, 0],
        "MYC:amplification": [None, None, 1, 0],
        "MYC:deletion": [None, None, 0, 0],
        "MLL2:amplification": [0, 0, 0, 1],
        "MLL2:deletion": [1, 0, 0, 0],
    }


def test_infinite_values_and_a_second_column_of_a_sample_are_left_out_and_told(tmp_path):
    matrix = (
        "Hugo_Symbol a b c d a\nTP53 1.5 -Inf Inf 4.5 9\nMYC 6.5 7.5 null 8.5 9\nAR 1 2 3 4 5\n"
    )
    with pytest.warns(torchpic.PICWarning, match="2 infinite values"):
        cohort = small(tmp_path, {"data_mrna.txt": matrix})
    assert cells(cohort, "TP53") == {"A": 1.5, "B": None, "C": None, "D": 4.5}
    assert note(cohort, "dropped_samples").fields["reason"] == "second_aliquot"


def test_a_subtype_or_a_denial_is_no_other_tissue(tmp_path):
    rows = "A a Normal-like\nB b Primary,~non-metastatic\nC c Nonrecurrent\nD d Basal\n"
    cohort = small(
        tmp_path, {"data_clinical_sample.txt": "PATIENT_ID SAMPLE_ID TUMOR_TYPE\n" + rows}
    )
    assert len(cohort.time) == 4


def test_what_the_portals_record_during_follow_up_is_no_feature(tmp_path):
    later = "FIRST_EVENT DAYS_TO_LAST_FOLLOWUP TUMOR_STATUS PFS_M_ADV_MONTHS PFS_M_ADV_STATUS"
    rows = "".join(f"{name} DECEASED {at}{f' {at % 2}' * 7}\n" for at, name in enumerate("ABCD"))
    table = f"PATIENT_ID OS_STATUS OS_MONTHS {later} PERFORMANCE_STATUS ER_STATUS\n{rows}"
    cohort = small(tmp_path, {"data_clinical_patient.txt": table}, types=["clinical"])
    assert [*cohort.features] == ["PERFORMANCE_STATUS", "ER_STATUS"]


@pytest.mark.parametrize("is_packed", [False, True])
def test_the_gdcs_expression_files_are_found_by_the_sample_sheet(tmp_path, is_packed):
    def counts(value):
        return (
            "#~gene-model:~v36\ngene_id gene_name gene_type unstranded tpm_unstranded fpkm\n"
            f"N_unmapped   99  \nE1.1 TP53 coding {value}0 {value}.5 1\nE2.1 NA misc 7 {value} 1\n"
            "E3.1 Y_RNA misc 1 2 3\nE4.1 Y_RNA misc 4 5 6\n"
        )

    samples = {"C-1": "Tumor", "A-2": "Normal", "A-1": "Tumor", "B-1": "Tumor"}
    name = "{}.rna_seq.augmented_star_gene_counts.tsv".format
    sheet = "File~ID File~Name Case~ID Sample~ID Tissue~Type\nu x.maf.gz A A-1 Tumor\n" + "".join(
        f"u{at} {name(at)} {one[0]} {one} {samples[one]}\n" for at, one in enumerate(samples)
    )
    cart = write(tmp_path / "cart", {"clinical.tsv": GDC, "sheet.tsv": sheet})
    paths = dict.fromkeys(["features_path", "samples_path"], cart / "sheet.tsv")

    def read(changes=None, **options):
        files = {f"u{at}/{name(at)}": counts(at + 1) for at in range(4)} | (changes or {})
        folder = write((tmp_path if is_packed else cart) / "files", files)
        if is_packed:
            packed(folder, cart / "gdc_download_1.tar.gz")
        return read_cohort(cart / "clinical.tsv", **GDC_OUTCOME, **paths, clinical=[], **options)

    with pytest.raises(ValueError, match="cannot be found"):
        read({f"u0/{name(0)}": None})
    cohort = read()
    assert [*cohort.features] == ["TP53", "NA", "Y_RNA|E3.1", "Y_RNA|E4.1"]
    assert cells(cohort, "TP53") == {"A": 3.5, "B": 4.5, "C": 1.5}
    assert {*cohort.types.values()} == {"expression"}
    assert cells(read(key="unstranded"), "TP53") == {"A": 30, "B": 40, "C": 10}
    tabbed = (cart / "sheet.tsv").read_text()
    (cart / "sheet.tsv").write_text(tabbed.replace("\t", ",").replace("File Name", '"FILE NAME"'))
    assert cells(read(), "TP53") == cells(cohort, "TP53")
    for end in (-3, -22):
        with pytest.raises(ValueError, match="cut short"):
            read({f"u0/{name(0)}": counts(1)[:end]})


def test_of_a_patients_maf_files_the_first_is_the_primary_tumours(tmp_path):
    rows = {"a": "MYC 1 Splice_Site A-02 x", "b": "TP53 2 Splice_Site A-01 x"}
    rows |= {name: f"TP53 2 Silent {name}-01 x" for name in "BCD"}
    write(
        tmp_path / "dl", {f"u{at}/x.maf": MAF_HEADER + row for at, row in enumerate(rows.values())}
    )
    links = "SAMPLE_ID PATIENT_ID\nA-02 A\n" + "".join(f"{name}-01 {name}\n" for name in "ABCD")
    write(tmp_path, {"links.tsv": links, "patients.tsv": PATIENTS})
    paths = {"features_path": tmp_path / "dl", "samples_path": tmp_path / "links.tsv"}
    cohort = quietly(tmp_path / "patients.tsv", **paths, repeated="first")
    assert (cells(cohort, "TP53")["A"], cells(cohort, "MYC")["A"]) == (1, 0)


@pytest.mark.parametrize("encoding", ["cp1250", "utf-16"])
@pytest.mark.parametrize("name", ["meta_study.txt", "case_lists/cases_sequenced.txt", "data.maf"])
def test_every_file_of_a_study_takes_the_encoding(tmp_path, name, encoding):
    files = {
        "meta_study.txt": "name:~Łódź\n",
        "case_lists/cases_sequenced.txt": "case_list_name:~Łódź\ncase_list_ids: a b c d\n",
        "data.maf": MAF_HEADER + "AR 1 Splice_Site b Łódź\n",
    }
    expected = small(tmp_path, files, types=["mutation"])
    assert expected.study_files == {"mutation": "data.maf"}
    (tmp_path / name).write_bytes((tmp_path / name).read_text("utf-8").encode(encoding))
    with pytest.raises(ValueError, match=f"'{name.rpartition('/')[2]}' is not UTF-8.*encoding="):
        read_cohort(tmp_path, **OS, types=["mutation"])
    cohort = read_cohort(tmp_path, **OS, types=["mutation"], encoding=encoding)
    assert cells(cohort, "AR") == cells(expected, "AR") == {"A": 0, "B": 1, "C": 0, "D": 0}
