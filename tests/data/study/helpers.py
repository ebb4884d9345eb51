"""Small studies, and the matrix that pandas makes of the simulated one."""

import tarfile
import warnings

import pandas as pd

from torchpic import PICWarning
from torchpic.data import read_cohort

OS = {"time": "OS_MONTHS", "event": "OS_STATUS"}
POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n"
MAF_HEADER = "Hugo_Symbol Entrez_Gene_Id Variant_Classification Tumor_Sample_Barcode Center\n"
PATIENTS = (
    "#Id Status Months Age\n#STRING STRING NUMBER NUMBER\nPATIENT_ID OS_STATUS OS_MONTHS AGE\n"
    + ("A 1:DECEASED 1.5 50\nB 0:LIVING 2.5 61\nC 1:DECEASED 3.5 47\nD 0:LIVING 4.5 72\n")
)
SMALL = {
    "data_clinical_patient.txt": PATIENTS,
    "data_clinical_sample.txt": "PATIENT_ID SAMPLE_ID\nA a\nB b\nC c\nD d\n",
    "data_mrna.txt": "Hugo_Symbol d c b a\nTP53 4.5 3.5 2.5 1.5\nMYC 8.5 5.5 7.5 6.5\n",
}


def write(folder, files):
    """Write files in which a space stands for a tab, and ~ for a space."""
    for name, text in files.items():
        if text is not None:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            is_table = text != POINTER and "meta_" not in name
            (folder / name).write_text(
                text.replace(" ", "\t").replace("~", " ") if is_table else text
            )
    return folder


def small(folder, files=None, **options):
    return read_cohort(write(folder, SMALL | (files or {})), **OS | options)


def quietly(path, **options):
    with warnings.catch_warnings(action="ignore", category=PICWarning):
        return read_cohort(path, **OS | options)


def note(cohort, code):
    return next(one for one in cohort.notes if one.code == code)


def losses(cohort):
    dropped = (one.fields for one in cohort.notes if one.code == "dropped_subjects")
    return {fields["reason"]: fields["ids"] for fields in dropped}


def cells(cohort, column):
    values = cohort.features[column].tolist()
    return {
        name: None if pd.isna(value) else value
        for name, value in zip(cohort.ids, values, strict=True)
    }


def packed(folder, archive):
    with tarfile.open(archive, "w:gz", compresslevel=1) as tar:
        tar.add(folder, arcname=folder.name)
    return archive


def by_pandas(folder, how="inner"):
    """Return the simulated study's outcomes and features, made without the package."""

    def table(name):
        gaps = ["[Not Available]"]
        return pd.read_csv(folder / f"data_{name}.txt", sep="\t", comment="#", na_values=gaps)

    def matrix(name):
        return table(name).drop(columns="Entrez_Gene_Id").set_index("Hugo_Symbol").T

    maf = table("mutations").query("Variant_Classification not in ('Silent', \"3'UTR\")")
    sequenced = (folder / "case_lists/cases_sequenced.txt").read_text().split("ids:")[1].split()
    mutated = pd.crosstab(maf["Tumor_Sample_Barcode"], maf["Hugo_Symbol"]).clip(upper=1)
    calls = {
        f"{gene}:{name}": copies == call
        for gene, copies in matrix("cna").items()
        for name, call in [("amplification", 2), ("deletion", -2)]
    }
    matrices = [
        matrix("mrna_seq_v2_rsem").add_suffix(":expression"),
        mutated.reindex(sequenced, fill_value=0).add_suffix(":mutation"),
        pd.DataFrame(calls, dtype=float),
    ]
    samples = table("clinical_sample").query("SAMPLE_TYPE == 'Primary'")
    joined = table("clinical_patient").dropna(subset="OS_MONTHS").merge(samples, on="PATIENT_ID")
    joined = joined.join(pd.concat(matrices, axis=1, join=how), on="SAMPLE_ID", how="inner")
    joined = joined.set_index("PATIENT_ID").drop(columns=["SAMPLE_ID", "PFS_MONTHS", "PFS_STATUS"])
    return joined[list(OS.values())], joined.drop(columns=list(OS.values()))
