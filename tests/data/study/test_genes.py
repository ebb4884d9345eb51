"""A gene is its id: in a file, across data types and cohorts, in gene sets and at prediction."""

import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.data.study.helpers import note, quietly
from torchpic.cli import main
from torchpic.data import Encoder, read_subjects
from torchpic.data.cohort.genes import named_alike
from torchpic.inputs.genes import Gene

N = 100
IDS = np.array([f"S{number}" for number in range(N)])
VALUES = np.random.default_rng(0).normal(size=(6, N)).round(3)
MAF = ["Hugo_Symbol", "Entrez_Gene_Id", "Gene", "Variant_Classification", "Tumor_Sample_Barcode"]
META = "genetic_alteration_type: MUTATION_EXTENDED\ndatatype: MAF\nstable_id: mutations\n"
P53, MLL3 = "ENSG00000141510", "ENSG00000055609"


def study(folder, calls=(), rows=(), subjects=N, is_declared=False):
    """Write a study. A call is a symbol, two ids and carriers; a row is a symbol and an id."""
    folder.mkdir()
    risk = VALUES[0] + VALUES[1] + 2 * (np.arange(N) < 30)
    time = np.random.default_rng(1).exponential(np.exp(-risk)) + 0.001
    tables = {"clinical_patient": {"PATIENT_ID": IDS, "OS_MONTHS": time, "OS_STATUS": "1:DECEASED"}}
    tables["clinical_patient"] = pd.DataFrame(tables["clinical_patient"])[:subjects]
    if calls:
        lines = [("TTN", 7273, "", "Silent", name) for name in IDS[:subjects]]
        lines += [(*labels, "Missense_Mutation", IDS[at]) for *labels, some in calls for at in some]
        tables["mutations"] = pd.DataFrame(lines, columns=MAF)
    if rows:
        labels = pd.DataFrame(rows, columns=MAF[:2], dtype=object)
        tables["mrna"] = labels.join(pd.DataFrame(VALUES[: len(rows)], columns=IDS))
    for name, table in tables.items():
        table.to_csv(folder / f"data_{name}.txt", sep="\t", index=False)
    if is_declared:
        (folder / "meta_mutations.txt").write_text(f"{META}data_filename: data_mutations.txt\n")
    return folder


def encoder_of(folder):
    cohort = quietly(folder)
    return Encoder.from_state_dict(Encoder.fit(cohort.features, types=cohort.types).state_dict())


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("TP53|7157", (("7157",), (), ("TP53",))),
        ("?|100130426", (("100130426",), (), ())),
        ("Entrez_Gene_Id:52", (("52",), (), ())),
        ("1234.0", (("1234",), (), ())),
        ("A|0#2", ((), (), ("A",))),
        (f"{P53}.18|TP53", ((), (P53,), ("TP53",))),
        ("CD99|ENSG00000002586.20_PAR_Y", ((), ("ENSG00000002586_PAR_Y",), ())),
        ("AKT1|Akt_pS473", ((), (), ("AKT1|Akt_pS473",))),
        ("AC002480.3", ((), (), ("AC002480.3",))),
    ],
)
def test_what_a_name_says(label, expected):
    assert Gene.of(label) == expected


def test_a_maf_has_a_column_for_each_id(tmp_path):
    calls = [
        ("KMT2C", "58508", "", range(20)),
        ("MLL3", "58508.0", f"{MLL3}.4", range(15, 25)),
        ("MLL3", "0", "", [30]),
        ("HALR", "", MLL3, [31]),
        ("Unknown", "58508", "", [32]),
        ("1-Mar", "55016", "", range(7)),
        ("1-Mar", "64757", "", range(9)),
        ("A", "0", "", range(3)),
        ("B", "0", "", range(4)),
    ]
    carriers = quietly(study(tmp_path / "a", calls)).features.sum().to_dict()
    assert carriers == {"KMT2C": 28, "1-Mar|55016": 7, "1-Mar|64757": 9, "A": 3, "B": 4}


@pytest.fixture
def mixed(tmp_path):
    calls = [("MLL3", 58508, MLL3, range(30)), ("X", 2, "", range(50, 60))]
    return study(tmp_path / "mixed", calls, [("KMT2C", 58508), ("TP53", "7157.0"), ("X", 1)])


def test_data_types_share_a_symbol_just_where_they_share_the_gene(mixed):
    names = {"KMT2C:expression", "KMT2C:mutation", "TP53", "X|1", "X|2"}
    assert {*quietly(mixed).features} == names


def test_a_set_finds_a_gene_by_any_label(mixed):
    cohort = quietly(mixed)
    sets = {"old": ["MLL3", "TP53"], "ids": [58508, 7157, 9], "twice": [f"{MLL3}.2", "MLL3", 7157]}
    for name, genes in sets.items():
        result = torchpic.fit(
            cohort.features, cohort.event, cohort.time, gene_sets={name: genes}, n_draws=99
        )
        assert {*result.gene_table()["gene"]} == {"KMT2C:expression", "KMT2C:mutation", "TP53"}
        assert result.term_table()["genes_found"].max() == 2


def test_a_saved_model_follows_ids_and_not_symbols(tmp_path):
    old = quietly(study(tmp_path / "a", rows=[("A", 1), ("B", 2), ("C", 3)]))
    new = quietly(study(tmp_path / "b", rows=[("B", 1), ("Z", 2), ("A", 4)]))
    result = torchpic.fit(old.features, old.event, old.time, n_draws=99)
    result.save(tmp_path / "model.pt")
    model, expected = torchpic.load(tmp_path / "model.pt"), result.predict(old.features)
    assert {*model.selected_names} == {"A", "B"}
    np.testing.assert_array_equal(model.predict(new.features), expected)
    alone = read_subjects(tmp_path / "b/data_mrna.txt", model.encoder, ["A", "B"])
    np.testing.assert_array_equal(model.predict(alone.features), expected)
    other = quietly(study(tmp_path / "c", rows=[("A", 8), ("B", 2)]))
    with pytest.raises(torchpic.PICError, match="no column 'A'"):
        model.predict(other.features)


def test_probes_are_not_their_gene(tmp_path):
    encoder = encoder_of(study(tmp_path / "a", rows=[("cg00000029", 1), ("cg00000030", 2)]))
    new = study(tmp_path / "b", rows=[("cg00000031", 1), ("cg00000030", 2)])
    with pytest.raises(torchpic.PICError, match="cg00000029"):
        read_subjects(new, encoder)


@pytest.mark.parametrize(
    ("trained_id", "call", "subjects", "is_declared", "carriers"),
    [
        (58508, ("MLL3", 58508, "", range(25)), N, False, 25),
        (0, ("KMT2C", 58508, "", range(25)), N, False, 25),
        (0, ("MLL3", 58508, "", range(25)), N, True, None),
        (58508, ("MLL3", 0, "", range(25)), N, True, None),
        (58508, ("KMT2C", 5, "", range(25)), N, True, None),
        (58508, ("OTHER", 5, "", range(25)), N, True, 0),
        (58508, ("OTHER", 5, "", range(25)), N, False, None),
        (0, ("OTHER", 0, "", [0]), 1, False, 0),
        (0, ("MLL3", 0, "", range(3)), 6, False, None),
    ],
    ids=[
        *("renamed", "no id in training", "renamed, no id in training", "renamed, no id now"),
        *("another gene's symbol", "exome", "coverage unknown", "one patient", "few, renamed"),
    ],
)
def test_a_mutated_gene_in_a_new_cohort(
    tmp_path, trained_id, call, subjects, is_declared, carriers
):
    calls = [("KMT2C", trained_id, "", range(30)), ("TTN", 7273, "", range(9))]
    encoder = encoder_of(study(tmp_path / "a", calls))
    new = study(tmp_path / "b", [call], subjects=subjects, is_declared=is_declared)
    if carriers is not None:
        assert read_subjects(new, encoder).features["KMT2C"].sum() == carriers
        return
    with pytest.raises(torchpic.PICError, match=r"no column 'KMT2C'.*skip_absent"):
        read_subjects(new, encoder)
    assert [*read_subjects(new, encoder, skip_absent=True).features] == ["TTN"]


def test_fill_absent_serves_when_no_gene_is_found(tmp_path):
    encoder = encoder_of(study(tmp_path / "a", [("A", 0, "", range(30))], [("B", 0), ("C", 0)]))
    new = study(tmp_path / "b", [("Z", 0, "", range(30))], [("B", 0), ("C", 0)])
    with pytest.raises(torchpic.PICError, match="no column 'A'"):
        read_subjects(new, encoder, ["A"])
    assert read_subjects(new, encoder, ["A"], skip_absent=True).features.shape == (N, 0)


def test_a_model_without_ids_takes_every_row_of_its_symbol(tmp_path):
    encoder = encoder_of(study(tmp_path / "a", [("1-Mar", 0, "", range(30))]))
    new = study(tmp_path / "b", [("1-Mar", 55016, "", range(7)), ("1-Mar", 64757, "", [50])])
    assert read_subjects(new, encoder).features["1-Mar"].sum() == 8


def test_one_id_in_two_rows_of_a_matrix(tmp_path):
    cohort = quietly(study(tmp_path / "a", rows=[("KMT2C", 58508), ("MLL3", 58508), ("A", 0)]))
    assert [*cohort.features] == ["KMT2C", "MLL3", "A"]
    assert note(cohort, "shared_ids").fields["genes"] == ["KMT2C = MLL3"]


def test_cohorts_are_named_alike(mixed, tmp_path):
    second = quietly(study(tmp_path / "b", rows=[("MLL3", 58508), ("TP53", 9), ("X", 1)]))
    first, second = named_alike([quietly(mixed), second])
    assert [*second.features] == [*second.types] == ["KMT2C:expression", "TP53|9", "X|1"]
    assert first.features.attrs["genes"] == second.features.attrs["genes"]


def test_anndata_gives_its_ids(tmp_path):
    anndata = pytest.importorskip("anndata")
    table = study(tmp_path / "a") / "data_clinical_patient.txt"
    var = pd.DataFrame({"gene_ids": [f"{P53}.3", MLL3]}, index=["TP53", "MLL3"])
    anndata.AnnData(VALUES[:2].T, pd.DataFrame(index=IDS), var).write_h5ad(tmp_path / "x.h5ad")
    for on_disk in (False, True):
        cohort = quietly(table, features_path=tmp_path / "x.h5ad", on_disk=on_disk)
        result = torchpic.fit(cohort.features, cohort.event, cohort.time, n_draws=99)
        by_id = pd.DataFrame(VALUES[1::-1].T, columns=[MLL3, P53])
        np.testing.assert_allclose(result.predict(by_id), result.predict(cohort.features))


def test_the_commands_rank_symbols_and_match_a_new_study(mixed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sets.gmt").write_text("S\tna\t58508\t7157\n")
    outcome = "--data.time OS_MONTHS --data.event OS_STATUS --model.gene_sets sets.gmt"
    main(f"fit --data.path mixed {outcome} --cv.folds 0 --model.n_draws 99 --out run".split())
    z = pd.read_csv("run/associations.csv", index_col="feature")["z"]
    for kind, columns in {
        "expression": {"KMT2C": "KMT2C:expression", "TP53": "TP53", "X": "X|1"},
        "mutation": {"KMT2C": "KMT2C:mutation", "X": "X|2"},
    }.items():
        ranked = pd.read_csv(f"run/associations_{kind}.rnk", sep="\t", header=None, index_col=0)[1]
        assert ranked.to_dict() == pytest.approx({gene: z[name] for gene, name in columns.items()})
    calls = [("NEW", "", f"{MLL3}.9", range(30)), ("Y", 2, "", range(50, 60))]
    study(tmp_path / "new", calls, [("MLL3", 58508), ("P53", 7157), ("TP53", 1)])
    for name in ("mixed", "new"):
        main(f"predict --model run --data {name} --out {name}.csv".split())
    pd.testing.assert_frame_equal(pd.read_csv("new.csv"), pd.read_csv("mixed.csv"))


def test_fill_absent_is_not_offered_to_one_who_set_it():
    with pytest.raises(torchpic.PICError, match="would give everyone one prediction"):
        read_subjects(pd.DataFrame({"B": [1.0]}), Encoder(["A"], {}, [0.0]), skip_absent=True)


def test_a_studys_column_of_symbols_may_be_in_any_case(tmp_path):
    matrix = study(tmp_path / "a", rows=[("TP53", 7157), ("MYC", 4609)]) / "data_mrna.txt"
    matrix.write_text(matrix.read_text().replace("Hugo_Symbol", "HUGO_SYMBOL"))
    assert [*quietly(matrix.parent).features] == ["TP53", "MYC"]
