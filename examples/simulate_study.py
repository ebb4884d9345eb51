"""Write a made-up study as cBioPortal serves one: python examples/simulate_study.py FOLDER

Risk rises with stage, with the expression of MKI67 and with a mutation of TP53.
"""

import argparse
from pathlib import Path

import numpy as np

NAMED = ["TP53", "MKI67", "EGFR", "KRAS", "ESR1", "PTEN", "MYC", "CDKN2A", "PIK3CA", "BRAF"]
STAGES = ["STAGE IA", "STAGE IB", "STAGE IIA", "STAGE IIB", "STAGE IIIA", "STAGE IIIB", "STAGE IV"]
CLASSES = ["Missense_Mutation", "Nonsense_Mutation", "Frame_Shift_Del", "Silent", "3'UTR"]


def write(path, rows):
    with path.open("w", newline="\n") as file:
        file.writelines("\t".join(map(str, row)) + "\n" for row in rows)


def declare(folder, name, alteration, datatype):
    fields = {"cancer_study_identifier": folder.name, "genetic_alteration_type": alteration}
    fields |= {"datatype": datatype, "data_filename": f"data_{name}.txt"}
    write(folder / f"meta_{name}.txt", ([f"{key}: {value}"] for key, value in fields.items()))
    return folder / f"data_{name}.txt"


def write_clinical(folder, level, columns):
    path = declare(folder, f"clinical_{level}", "CLINICAL", f"{level.upper()}_ATTRIBUTES")
    titles = [name.replace("_", " ").title() for name in columns]
    kinds = [
        "NUMBER" if name.endswith(("AGE", "MONTHS", "PURITY")) else "STRING" for name in columns
    ]
    comments = [[f"#{row[0]}", *row[1:]] for row in (titles, titles, kinds, ["1"] * len(kinds))]
    write(path, [*comments, columns, *zip(*columns.values(), strict=True)])


def write_matrix(path, genes, samples, values):
    rows = ([gene, 1000 + at, *values[:, at].tolist()] for at, gene in enumerate(genes))
    write(path, [["Hugo_Symbol", "Entrez_Gene_Id", *samples], *rows])


def simulate(folder, patients=300, genes=100, mutations=1000, maf_columns=6, seed=0, extras=True):
    """Without ``extras``, there is no protein and no second version of the expression."""
    rng, folder = np.random.default_rng(seed), Path(folder)
    (folder / "case_lists").mkdir(parents=True, exist_ok=True)
    names = np.array([*NAMED, *(f"GENE{at}" for at in range(len(NAMED), genes))])
    people = np.array([f"P{seed}-{at:04d}" for at in range(patients)])
    # Most give a primary tumour and some also a metastasis; the last three only a metastasis.
    owners = np.r_[np.arange(patients), np.arange(0, patients - 3, 20)]
    is_primary = np.arange(len(owners)) < patients - 3
    samples = np.char.add(people[owners], np.where(is_primary, "-T", "-M"))

    def assayed(share):
        return np.flatnonzero(rng.random(len(samples)) < share)

    signal = rng.normal(size=(len(samples), genes))
    counts = np.round(2 ** (8 + 3 * np.sin(np.arange(genes)) + signal), 2)
    rows = assayed(0.96)
    path = declare(folder, "mrna_seq_v2_rsem", "MRNA_EXPRESSION", "CONTINUOUS")
    write_matrix(path, names, samples[rows], counts[rows])
    if extras:
        path = declare(folder, "mrna_seq_v2_rsem_zscores", "MRNA_EXPRESSION", "Z-SCORE")
        write_matrix(path, names, samples[rows], signal[rows].round(3))
        rows, antibodies = assayed(0.3), [f"{name}|{name.lower()}" for name in NAMED]
        path = declare(folder, "rppa", "PROTEIN_LEVEL", "LOG2-VALUE")
        write_matrix(path, antibodies, samples[rows], rng.normal(size=(len(rows), 10)).round(3))
    rows = assayed(0.98)
    copies = rng.choice([-2, -1, 0, 1, 2], (len(rows), genes), p=[0.03, 0.2, 0.54, 0.2, 0.03])
    write_matrix(
        declare(folder, "cna", "COPY_NUMBER_ALTERATION", "DISCRETE"), names, samples[rows], copies
    )

    sequenced = assayed(0.95)
    write(
        folder / "case_lists/cases_sequenced.txt",
        [
            [f"stable_id: {folder.name}_sequenced"],
            ["case_list_ids: " + "\t".join(samples[sequenced])],
        ],
    )
    has_tp53 = rng.random(len(samples)) < 0.35
    changes = [("TP53", CLASSES[0], samples[at]) for at in sequenced if has_tp53[at]]
    weights, count = 1 / np.arange(10, genes + 9), mutations - len(changes)
    others = rng.choice(names[1:], count, p=weights / weights.sum())
    kinds = rng.choice(CLASSES, count, p=[0.55, 0.08, 0.07, 0.25, 0.05])
    changes += zip(others, kinds, rng.choice(samples[sequenced], count), strict=True)
    header = ["Hugo_Symbol", "Variant_Classification", "Tumor_Sample_Barcode"]
    notes = [f"Note_{at}" for at in range(maf_columns - len(header))]
    filler = [("GRCh37", "", "ENST00000269305", "0.25")[at % 4] for at in range(len(notes))]
    path = declare(folder, "mutations", "MUTATION_EXTENDED", "MAF")
    write(path, [["#version 2.4"], header + notes, *([*row, *filler] for row in changes)])

    stage = rng.choice(len(STAGES), patients, p=[0.2, 0.2, 0.15, 0.15, 0.1, 0.08, 0.12])
    risk = 0.5 * (stage // 2) + 0.7 * signal[:patients, 1] + 1.0 * has_tp53[:patients]
    death, end = rng.exponential(150 / np.exp(risk)), rng.uniform(12, 120, patients)
    relapse = np.minimum(death, rng.exponential(300 / np.exp(risk)))
    months = np.minimum(death, end).round(2).astype(object)
    months[rng.choice(patients, 4, replace=False)] = "[Not Available]"
    columns = {"PATIENT_ID": people, "AGE": rng.integers(35, 86, patients)}
    columns |= {"SEX": rng.choice(["Female", "Male"], patients), "STAGE": np.array(STAGES)[stage]}
    columns |= {"OS_STATUS": np.where(death < end, "1:DECEASED", "0:LIVING"), "OS_MONTHS": months}
    columns["PFS_STATUS"] = np.where(relapse < end, "1:PROGRESSION", "0:CENSORED")
    write_clinical(folder, "patient", columns | {"PFS_MONTHS": np.minimum(relapse, end).round(2)})
    columns = {"PATIENT_ID": people[owners], "SAMPLE_ID": samples}
    columns["SAMPLE_TYPE"] = np.where(is_primary, "Primary", "Metastasis")
    write_clinical(
        folder, "sample", columns | {"PURITY": rng.uniform(0.3, 1, len(samples)).round(2)}
    )
    return folder


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    simulate(arguments.folder, seed=arguments.seed)
