"""The commands on studies: inspect, fit, predict and screen."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.stats import false_discovery_control

import torchpic
from examples.simulate_study import simulate
from tests.data.helpers import INPUTS
from tests.data.study.helpers import POINTER, by_pandas, packed, write
from torchpic.cli import fit, main

pytestmark = pytest.mark.filterwarnings("always::torchpic.PICWarning")

QUICK = "--model.n_draws 199 --data.transform log"
FIT = "--cv.folds 0 --model.predictor false --model.n_draws 199 --trainer.logger false"


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    folder = tmp_path_factory.mktemp("studies")
    for seed, name in enumerate(["first", "second"]):
        simulate(folder / name, patients=250, genes=20, mutations=300, seed=seed)
    return folder


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(words, code=0):
        status, told = main(words.split()), capsys.readouterr()
        assert status == code, told.err
        return told.out + told.err

    return call


def test_the_commands_matrix_is_that_of_pandas_cell_for_cell(run, studies, monkeypatch):
    given = []
    monkeypatch.setattr(fit, "_fit", lambda cli, data, *_: given.append(data.train_data))
    data = {"path": f"{studies}/first", "time": "OS_MONTHS", "event": "OS_STATUS"}
    data |= {"transform": "log", "missing_types": "keep", "censor_at": 60}
    data |= {"where": {"AGE": {"at_least": 40}}, "reference": {"STAGE": "late"}}
    data["levels"] = {"STAGE": {"early": ["STAGE I*", "STAGE II*"], "late": "*"}}
    Path("own.yaml").write_text(yaml.safe_dump({"data": data}))
    run("fit --config own.yaml")

    outcomes, x = by_pandas(studies / "first", "outer")
    outcomes, x = outcomes[x["AGE"] >= 40], x[x["AGE"] >= 40]
    x = x.assign(SEX=x["SEX"] == "Male", STAGE=~x["STAGE"].str.contains("III|IV"))
    x = x.rename(columns={"SEX": "SEX=Male", "STAGE": "STAGE=early"})
    x = x.drop(columns="SAMPLE_TYPE").astype(float)
    x[x.filter(like=":expression").columns] = np.log2(x.filter(like=":expression") + 1)
    rare = x.filter(regex=":(mutation|amplification|deletion)").sum().loc[lambda n: n < 5].index
    assert len(rare)
    x = x.drop(columns=rare).fillna(x.mean())
    assert (given[0].ids, [*given[0].x.columns]) == ([*x.index], [*x.columns])
    np.testing.assert_allclose(given[0].x, x, rtol=1e-14, atol=1e-15)
    months, is_dead = outcomes["OS_MONTHS"], outcomes["OS_STATUS"] == "1:DECEASED"
    np.testing.assert_array_equal(given[0].outcomes.time, months.clip(upper=60))
    np.testing.assert_array_equal(given[0].outcomes.event, is_dead & (months <= 60))


def test_from_inspect_to_predictions_on_another_study(run, studies):
    told = run(f"inspect {studies}/first --out config.yaml")
    patients = pd.read_csv(studies / "first/data_clinical_patient.txt", sep="\t", comment="#")
    known = patients[patients["OS_MONTHS"] != "[Not Available]"]
    line = next(line for line in told.splitlines() if "OS_MONTHS, OS_STATUS" in line)
    assert line.split()[2:4] == [str(len(known)), str((known["OS_STATUS"] == "1:DECEASED").sum())]
    assert "'AGE': 35 to 85" in told
    assert "'STAGE': 'STAGE IA' (" in told
    assert "'PFS_STATUS', 'PFS_MONTHS'" in " ".join(told.partition("Suspect")[2].split())
    assert yaml.safe_load(Path("config.yaml").read_text())["data"]["transform"] == {
        "expression": "log"
    }

    run(f"fit --config config.yaml {FIT} --data.val_path {studies}/second --data.exclude [STAGE]")
    model = torchpic.load("runs/first/model.pt")
    assert {"MKI67:expression", "TP53:mutation"} <= set(model.selected_names)
    assert [*model.options["blocks"]] == ["clinical", "expression", "mutation", "cna"]

    run(f"predict --model runs/first --data {packed(studies / 'second', Path('new.tar.gz'))}")
    features = by_pandas(studies / "second")[1]
    logged = features.filter(like=":expression")
    features[logged.columns] = np.log2(logged + 1)
    expected = features[model.selected_names] @ model.risk_coef[model.selected].numpy()
    predictions = pd.read_csv("predictions.csv", index_col="PATIENT_ID")
    assert np.ptp(predictions.loc[features.index, "log_hazard"] - expected) < 1e-9
    held_out = json.loads(Path("runs/first/summary.json").read_text())["held_out"]
    assert held_out["n"] == len(features)

    new = shutil.copytree(studies / "second", "renamed")
    for file in Path(new).glob("data_mrna_seq_v2_rsem.txt"):
        file.rename(file.with_stem(f"{file.stem}_tpm"))
    predict = f"predict --model runs/first --data {new} --out renamed.csv"
    assert "Check that the two are on one scale" in run(predict)
    told = run(f"{predict} --data.types mutation", code=1)
    assert "no column 'MKI67:expression'" in told


def test_a_level_that_training_did_not_see_can_be_filled(run, studies):
    outcome = "--data.time OS_MONTHS --data.event OS_STATUS --data.types [clinical]"
    run(f"fit --data.path {studies}/first {outcome} {FIT} --model.unpenalized [STAGE] --out own")
    path = Path(shutil.copytree(studies / "second", "new"), "data_clinical_patient.txt")
    text = path.read_text()
    path.write_text(text.replace("STAGE IV", "NA"))
    run("predict --model own --data new --out gaps.csv")
    path.write_text(text.replace("STAGE IV", "STAGE IVB"))
    assert "which training did not see" in run("predict --model own --data new", code=1)
    assert "imputed as missing" in run("predict --model own --data new --fill_absent")
    pd.testing.assert_frame_equal(pd.read_csv("gaps.csv"), pd.read_csv("predictions.csv"))


def test_several_files_from_the_command_line(run, studies):
    def flags(name):
        stem = f"{studies}/{name}/data"
        files = f"{{rna: {stem}_mrna_seq_v2_rsem_zscores.txt, m: {stem}_mutations.txt}}"
        return [
            *("--data.path", f"{studies}/{name}/data_clinical_patient.txt"),
            *("--data.samples_path", f"{studies}/{name}/data_clinical_sample.txt"),
            *("--data.features_path", files, "--data.keep_samples", "*-T"),
        ]

    outcome = "--data.time OS_MONTHS --data.event OS_STATUS --data.clinical [] --out own"
    assert main(["fit", *flags("first"), *f"{FIT} {outcome}".split()]) == 0
    assert {"MKI67:rna", "TP53:mutation"} <= set(torchpic.load("own/model.pt").selected_names)
    assert main(["predict", "--model", "own", *flags("second"), "--out", "files.csv"]) == 0
    assert (
        main(
            [
                "predict",
                "--model",
                "own",
                "--data",
                f"{studies}/second",
                "--data.types",
                "mutation",
                "mrna_seq_v2_rsem_zscores",
            ]
        )
        == 0
    )
    pd.testing.assert_frame_equal(pd.read_csv("files.csv"), pd.read_csv("predictions.csv"))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("spreadsheet.csv", {}),
        ("status_1_2.csv", {"event_values": [2]}),
        ("censorship.csv", {"event_values": [0]}),
        ("xena/survival.tsv --data.features_path {}/xena/expression.tsv", {"time": "OS.time"}),
    ],
)
def test_the_config_for_a_table_reads_the_clean_cohort(run, name, expected):
    told = run(f"inspect {INPUTS}/{name.format(INPUTS)}")
    data = yaml.safe_load(told[told.index("# Save this") :])["data"]
    assert data.items() >= expected.items()
    assert ("# Check that" in told) == ("event_values" in expected)
    clean = pd.read_csv(INPUTS / "clean.csv")
    assert torchpic.data.read_cohort(**data).event.sum() == clean.iloc[:, 2].sum()


def test_inspect_works_around_leaks_words_and_pointers(run, studies):
    table = pd.read_csv(INPUTS / "clean.csv").assign(copy=lambda t: 3 * t["time"])
    table.assign(psa=["<0.1", *range(89)]).to_csv("own.csv", index=False)
    run("inspect own.csv --out own.yaml")
    assert yaml.safe_load(Path("own.yaml").read_text())["data"]["exclude"] == ["psa", "copy"]
    Path(shutil.copytree(studies / "first", "clone"), "data_cna.txt").write_text(POINTER)
    assert "Git LFS" in run("inspect clone --out clone.yaml")
    data = yaml.safe_load(Path("clone.yaml").read_text())["data"]
    assert data["types"] == ["clinical", "data_mrna_seq_v2_rsem.txt", "data_mutations.txt"]
    assert "mutation data of" in run("inspect clone/data_mutations.txt")
    assert "A matrix, with the rows 'TP53'" in run("inspect clone/data_mrna_seq_v2_rsem.txt")


def test_inspect_chooses_among_samples_and_knows_counts(run):
    random = np.random.default_rng(0)
    patients = [f"TCGA-AB-{at:04d}" for at in range(30)]
    ids = [f"{patients[0]}-11A", f"{patients[1]}-02A", *(f"{one}-01A" for one in patients)]
    counts = pd.DataFrame(random.lognormal(5, 1, (20, 32)).round(), columns=ids)
    counts.rename(index="G{}".format).rename_axis("gene").to_csv("rna.csv")
    table = {"id": patients, "time": random.uniform(1, 99, 30), "event": [0, 1] * 15}
    pd.DataFrame(table).to_csv("clinical.csv", index=False)
    run("inspect clinical.csv --data.features_path [rna.csv] --out own.yaml")
    data = yaml.safe_load(Path("own.yaml").read_text())["data"]
    assert data.pop("transform") == {"expression": "log_cpm"}
    np.testing.assert_array_equal(torchpic.data.read_cohort(**data).features, counts.T[2:])

    maf = "Hugo_Symbol Variant_Classification Tumor_Sample_Barcode\nTP53 Missense_Mutation {}\n"
    write(Path("gdc"), {f"{one}/{one}.maf": maf.format(one) for one in "ab"})
    assert "mutation data of 2 samples and 1 gene" in run("inspect gdc")


def test_a_screen_passes_over_settings_for_what_a_study_lacks(run, studies):
    path = Path(shutil.copytree(studies / "first", "all/first"), "data_clinical_patient.txt")
    patients = pd.read_csv(path, sep="\t", comment="#").drop(columns=["STAGE", "SEX"])
    patients.assign(VITAL_STATUS=patients["OS_STATUS"]).to_csv(path, sep="\t", index=False)
    data = {"path": "all", "types": ["clinical", "mutation"], "exclude": ["SEX", "TP53"]}
    data |= {"levels": {"STAGE": {"I": "STAGE I?"}}, "top_variance": {"expression": 5}}
    Path("own.yaml").write_text(yaml.safe_dump({"data": data}))
    run(f"screen --config own.yaml {QUICK} --out s")
    table = pd.read_csv("s/screen.csv")
    assert table.groupby("outcome")["status"].first().to_dict() == dict.fromkeys(
        ["OS", "PFS"], "converged"
    )
    assert "TP53" not in table["feature"].tolist()
    assert Path("s/notes.txt").read_text().count("applies to nothing") == 4


def test_a_screen_over_studies_resumes_and_survives_a_broken_one(run, studies):
    shutil.copytree(studies / "first", "all/first")
    packed(studies / "second", Path("all/second.tar.gz"))
    Path(shutil.copytree(studies / "first", "all/broken"), "data_cna.txt").write_text(POINTER)
    told = run(f"screen --data.path all {QUICK} --out s")
    assert "4 problems: 4 fitted now" in told
    assert "Skipped 'broken'" in told
    table, before = pd.read_csv("s/screen.csv"), Path("s/screen.csv").read_bytes()
    assert "Git LFS pointer" in table.query("study == 'broken'")["reason"].item()
    problems = table.dropna(subset="p_value").drop_duplicates(["study", "outcome"])
    assert problems["outcome"].tolist() == ["OS", "PFS"] * 2
    assert len(table.query("gene == 'MKI67' and type == 'expression'")) == 4
    assert Path("s/heat_map.png").read_bytes().startswith(b"\x89PNG")

    told = run(f"screen --data.path all/broken all/first all/second.tar.gz {QUICK} --out s")
    assert "0 fitted now, 4 kept" in told
    assert Path("s/screen.csv").read_bytes() == before

    # Shuffled outcomes are new work, and spread the p-values.
    path = Path("all/first/data_clinical_patient.txt")
    patients = pd.read_csv(path, sep="\t", comment="#")
    patients.assign(PATIENT_ID=patients["PATIENT_ID"][::-1].tolist(), STAGE="I").to_csv(
        path, sep="\t", index=False
    )
    assert "2 fitted now, 2 kept" in run(
        f"screen --data.path all/*r*t all/second.tar.gz {QUICK} --out s"
    )
    problems = pd.read_csv("s/screen.csv").drop_duplicates(["study", "outcome"])
    assert problems["p_value"].nunique() > 1
    np.testing.assert_allclose(
        problems["q_value"], false_discovery_control(problems["p_value"]), rtol=1e-5
    )


def test_predict_chooses_the_samples_as_training_did(run):
    rng, names = np.random.default_rng(0), [f"P{at}" for at in range(40)]
    rows = "".join(f"{name} DECEASED {at + 1}\n" for at, name in enumerate(names))
    patients = f"PATIENT_ID OS_STATUS OS_MONTHS\n{rows}"
    for study, ends in {"old": "abc", "new": "ab", "other": "a"}.items():
        ids = [f"{name}-{end}" for end in ends for name in names]
        values = np.where([one.endswith("a") for one in ids], 0, np.tile(range(40), len(ends)))
        gene = " ".join(map(str, values / 10 + rng.normal(size=len(ids))))
        files = {
            "data_clinical_patient.txt": patients if study == "old" else None,
            "data_clinical_sample.txt": "PATIENT_ID SAMPLE_ID\n"
            + "".join(f"{one[:-2]} {one}\n" for one in ids),
            "data_mrna.txt": f"Hugo_Symbol {' '.join(ids)}\nTP53 {gene}\n",
        }
        write(Path(study), files)
    run(
        "fit --data.path old --data.time OS_MONTHS --data.event OS_STATUS "
        f"--data.keep_samples [*-b,*-c] --out run {FIT}"
    )
    assert "fit '*-c', but no new one" in run("predict --model run --data new")
    written = pd.read_csv("new/data_mrna.txt", sep="\t").filter(like="-b").iloc[0]
    risk = pd.read_csv("predictions.csv")["log_hazard"]
    assert np.corrcoef(risk, written)[0, 1] == pytest.approx(-1)
    assert "Wrote 40 predictions" in run("predict --model run --data other --out other.csv")
