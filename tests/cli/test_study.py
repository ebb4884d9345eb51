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
from tests.data.study.helpers import POINTER, by_pandas, packed
from torchpic.cli import main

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
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):
        monkeypatch.setenv(name, "0")

    def call(words, code=0):
        status, told = main(words.split()), capsys.readouterr()
        assert status == code, told.err
        return told.out + told.err

    return call


def test_from_inspect_to_predictions_on_another_study(run, studies):
    told = run(f"inspect {studies}/first --out config.yaml")
    patients = pd.read_csv(studies / "first/data_clinical_patient.txt", sep="\t", comment="#")
    known = patients[patients["OS_MONTHS"] != "[Not Available]"]
    line = next(line for line in told.splitlines() if "OS_MONTHS, OS_STATUS" in line)
    assert line.split()[2:4] == [str(len(known)), str((known["OS_STATUS"] == "1:DECEASED").sum())]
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
    expected = features[model.selected_names] @ model.coef[model.selected].numpy()
    predictions = pd.read_csv("predictions.csv", index_col="PATIENT_ID")
    assert np.ptp(predictions.loc[features.index, "log_hazard"] - expected) < 1e-9
    held_out = json.loads(Path("runs/first/summary.json").read_text())["held_out"]
    assert held_out["n"] == len(features)

    new = shutil.copytree(studies / "second", "renamed")
    for file in Path(new).glob("data_mrna_seq_v2_rsem.txt"):
        file.rename(file.with_stem(f"{file.stem}_tpm"))
    assert "Check that the two are on one scale" in run(f"predict --model runs/first --data {new}")
    told = run(f"predict --model runs/first --data {new} --data.types mutation", code=1)
    assert "no column 'MKI67:expression'" in told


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
