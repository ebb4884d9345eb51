"""No command loses a file, and no two inputs share a default folder."""

import os
import shutil
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import yaml
from matplotlib.figure import Figure

import torchpic
from tests.cli.quick import without_page
from tests.released import stored
from torchpic.cli import main
from torchpic.lightning import SurvivalDataModule
from torchpic.report import write_report
from torchpic.report.gallery import figure_files
from torchpic.studies import run_study

pytestmark = pytest.mark.filterwarnings("always::torchpic.PICWarning")

DATA = "--data.time days --data.event died --data.include [g1,g3,g5]"
FIT = f"fit {DATA} --cv.folds 0 --model.predictor false --model.n_draws 99 --data.path"
SCREEN = f"screen {DATA} --model.n_draws 99 --data.path"
COMPARE = f"compare {DATA} --methods [cox-bh] --quick --data.path"
PREDICT = "predict --model runs/terms --data cohort.csv --out out/scores.csv"
INTO_OUT = {
    "fit": f"{FIT} cohort.csv --out out",
    "causes": "fit --config runs/causes/config.yaml --out out",
    "folds": "fit --config runs/folds/config.yaml --out out",
    "figures": f"{FIT} cohort.csv --report.figures true --out out",
    "screen": f"{SCREEN} cohort.csv --out out",
    "studies": "screen --data.path [study] --model.n_draws 99 --out out",
    "compare": f"{COMPARE} cohort.csv --out out",
    "study": "study pbc --methods [pic-scad] --quick --out out",
    "predict": f"{PREDICT} --figures",
    "attention": stored.COMMANDS["predict slides"].replace("again", "out"),
    "inspect": "inspect study --out out/config.yaml",
    "visits": stored.COMMANDS["visits"].replace("again", "out"),
}


@pytest.fixture(autouse=True)
def _among_made_up_files(tmp_path, monkeypatch):
    stored.unpack(tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_plots(monkeypatch):
    page = "<!doctype html><title>PIC-Cox report</title></html>"
    without_page(monkeypatch, page)


@pytest.fixture
def refused(capsys):
    """Run a command that must fail before it reads or writes anything, and return its message."""

    def run(words):
        before = contents(".")
        capsys.readouterr()
        assert main(words.split()) == 1
        printed = capsys.readouterr()
        assert (printed.out, contents(".")) == ("", before)
        return printed.err

    return run


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def put(name, text="mine"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("fit", "config.yaml"),
        ("fit", "checkpoints/last.ckpt"),
        ("causes", "coefficients.csv"),
        ("folds", "out_of_fold.csv"),
        ("figures", "report_figures/volcano.pdf"),
        ("screen", "screen.csv"),
        ("studies", "notes.txt"),
        ("compare", "table.csv"),
        ("study", "figure.png"),
        ("predict", "scores.csv"),
        ("predict", "scores.assessment.json"),
        ("predict", "scores.assessment_figures/held_out_gain.svg"),
        ("attention", "maps/P003.attention.csv"),
        ("inspect", "config.yaml"),
        ("visits", "rows.csv"),
    ],
)
def test_a_users_file_under_an_outputs_name_is_refused_before_any_work(command, name, refused):
    put(f"out/{name}")
    assert f"would replace {Path('out', name)}, which" in refused(INTO_OUT[command])


@pytest.mark.usefixtures("no_plots")
def test_files_that_a_run_does_not_write_stay():
    names = ["genes.csv", "terms.csv", "drivers.csv", "report_figures/volcano.pdf", "notes.txt"]
    names += [
        "logs/version_0/metrics.csv",
        "checkpoints/best.ckpt",
        "scores.assessment_figures/a.pdf",
    ]
    for name in names:
        put(f"out/{name}")
    before = contents("out")
    for words in (INTO_OUT["fit"], INTO_OUT["fit"], PREDICT):
        stored.run(words)
    assert before.items() <= contents("out").items()


def test_a_run_removes_its_earlier_figures_but_for_an_edited_one(refused):
    stored.run(INTO_OUT["figures"])
    drawn = {*Path("out").glob("report_figures/*")}
    put(edited := Path("out/report_figures/null.svg"))
    known = {path for name in figure_files() for path in edited.parent.glob(name)}
    assert {edited} < drawn == known
    assert "has changed since torchpic wrote it" in refused(INTO_OUT["figures"])
    stored.run(INTO_OUT["fit"])
    assert [*Path("out").glob("report_figures/*")] == [edited]


@pytest.mark.usefixtures("no_plots")
def test_an_earlier_output_is_not_lost_as_an_input_or_to_another_command(refused):
    stored.run(INTO_OUT["fit"])
    for flag in ("--data.val_path", "--data.features_path", "--cross_fit"):
        assert f"{flag} is 'out/coef" in refused(f"{INTO_OUT['fit']} {flag} out/coefficients.csv")
    assert "written by torchpic fit" in refused(INTO_OUT["screen"])
    assert "written by torchpic fit" in refused(PREDICT.replace("scores", "coefficients"))
    stored.run(PREDICT)
    assert "the outputs would replace" in refused(PREDICT.replace("cohort.csv", "out/scores.csv"))


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("command", ["fit", "screen", "compare"])
def test_a_config_in_the_folder_repeats_the_run_and_keeps_the_users_edits(command, refused):
    again = f"{command} --config out/config.yaml --out out"
    other_seed = " --seed 1" if command == "compare" else " --model.seed 1"
    stored.run(INTO_OUT[command])
    assert "other settings would replace. Change --out" in refused(again + other_seed)
    stored.run(f"{again}2{other_seed}")
    saved = Path("out2/config.yaml").read_text().replace("out2", "out")
    settings = yaml.safe_load(saved)
    assert settings.get("model", settings)["seed"] == 1
    put("out/config.yaml", edited := f"# For the paper\n{saved}")
    stored.run(again)
    assert Path("out/config.yaml").read_text() == edited
    assert "config.yaml, which has changed" in refused(INTO_OUT[command])


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(
    ("words", "usual"),
    [(FIT, "brca"), (SCREEN, "screen"), (COMPARE, "compare-brca-quick")],
    ids=["fit", "screen", "compare"],
)
def test_each_input_has_a_default_folder_of_its_own(words, usual, capsys):
    shutil.rmtree("runs")
    paths = ["a/brca.a.csv", "b/brca.a.csv", "a/brca.b.csv"]
    for path in paths:
        put(path, Path("cohort.csv").read_text())
    assert main(f"{words} slip/brca.a.csv".split()) == 1
    for path in (*paths, paths[1], f"b/../{paths[0]}"):
        stored.run(f"{words} {path}")
    read = {
        config.parent.name: os.path.normpath(yaml.safe_load(config.read_text())["data"]["path"])
        for config in Path("runs").glob("*/config.yaml")
    }
    assert sorted(map(Path, read.values())) == sorted(map(Path, paths))
    assert (Path(read[usual]), len(os.listdir("runs"))) == (Path(paths[0]), 3)
    assert capsys.readouterr().err.count("was taken by another input") == 3


@pytest.mark.parametrize(
    "choice", ["--data.sheet b", "--data.time later", "--data.where '{half: [1]}'"]
)
def test_another_table_outcome_or_subset_of_a_file_is_another_input(choice):
    shutil.rmtree("runs")
    table = pd.read_csv("cohort.csv")
    table = table.assign(later=table["days"] + 1, half=table.index % 2)
    with pd.ExcelWriter("book.xlsx") as book:
        for sheet in "ab":
            table.to_excel(book, sheet_name=sheet, index=False)
    stored.run(words := f"{SCREEN} book.xlsx --data.sheet a")
    first = contents("runs/screen")
    for _ in range(2):
        stored.run(f"{words} {choice}")
    assert (contents("runs/screen"), len(os.listdir("runs"))) == (first, 2)


def test_a_corrected_file_or_an_old_runs_config_is_the_same_input():
    before = os.listdir("runs")
    shutil.rmtree("runs/screen")
    words = "screen --data.path cohort.csv --data.include [g1,g3] --model.n_draws 99"
    words += " --data.outcomes '{os: {time: days, event: died}}' --data.where '{g2: {above: -1}}'"
    stored.run(words)
    pd.read_csv("cohort.csv")[1:].to_csv("cohort.csv", index=False)
    stored.run(words)
    shutil.rmtree("runs/screen/.torchpic")
    stored.run(words)
    stored.run("screen --config runs/screen/config.yaml")
    assert sorted(os.listdir("runs")) == sorted(before)


@pytest.mark.parametrize(
    ("command", "table", "usual"),
    [("predict", "cohort.csv", "predictions"), ("visits", "visits.csv", "rows")],
)
def test_a_default_file_goes_to_another_input_only_if_out_names_it(command, table, usual, refused):
    words = INTO_OUT[command].partition(" --out")[0]
    other = words.replace(table, shutil.copy(table, "other.csv"))
    stored.run(words)
    stored.run(words)
    assert f"{usual}.csv, which is another input's" in refused(other).replace(".assessment", "")
    stored.run(f"{other} --out {usual}.csv")
    stored.run(other)
    assert "another input's" in refused(words)


def test_a_users_copy_of_some_predictions_is_no_output(refused):
    stored.run(PREDICT)
    pd.read_csv("out/scores.csv")[:9].to_csv("out/high_risk.csv", index=False)
    assert "high_risk.csv, which is not known" in refused(PREDICT.replace("scores", "high_risk"))


@pytest.mark.usefixtures("no_plots")
def test_a_users_plots_and_an_edited_report_stay_in_a_folder_from_before_the_records(refused):
    stored.run(INTO_OUT["fit"])
    shutil.rmtree("out/.torchpic")
    for folder in ("out/report_figures", "out/scores.assessment_figures"):
        Path(folder).mkdir()
        Figure().savefig(f"{folder}/figure_1_for_paper.png")
        for name in ("null", "keep", "feature_1_submitted"):
            Figure().savefig(f"{folder}/{name}.pdf", metadata={"CreationDate": None})
    written = Path("out/summary.json").stat().st_mtime
    for path in contents("out"):
        os.utime(path, (written, written))
    plots = {*Path("out").glob("*figures/*")}
    os.utime("out/report.html", (written + 60, written + 60))
    assert "report.html, which is not known" in refused(INTO_OUT["fit"])
    Path("out/report.html").unlink()
    stored.run(INTO_OUT["fit"])
    stored.run(PREDICT)
    assert plots - {*Path("out").glob("*figures/*")} == {Path("out/report_figures/null.pdf")}


def test_a_default_folder_is_taken_from_the_start_of_a_run_and_by_an_old_one(monkeypatch):
    def screen_another(_):
        stored.run(f"{SCREEN} cohort.csv")
        raise KeyboardInterrupt

    old = contents("runs/screen")
    stored.run(f"{SCREEN} {shutil.copy('cohort.csv', 'screen.csv')}")
    assert contents("runs/screen") == old
    shutil.rmtree("runs")
    monkeypatch.setattr(SurvivalDataModule, "setup", screen_another)
    assert main(f"{FIT} screen.csv".split()) == 130
    assert [path.parent.name[:7] for path in Path("runs").glob("*/screen.csv")] == ["screen-"]


@pytest.mark.parametrize("command", ["folds", "studies", "compare", "study"])
def test_a_folder_from_before_the_records_takes_the_same_command_again(command):
    stored.run(INTO_OUT[command])
    for records in [*Path("out").rglob(".torchpic")]:
        shutil.rmtree(records)
    stored.run(INTO_OUT[command])


@pytest.mark.usefixtures("no_plots")
def test_a_folder_from_before_the_records_keeps_what_the_user_added_or_edited(refused):
    stored.run("fit --config runs/terms/config.yaml --cv.folds 0 --out out")
    shutil.rmtree("out/.torchpic")
    put("out/drivers.csv")
    later = Path("out/summary.json").stat().st_mtime + 60
    os.utime("out/coefficients.csv", (later, later))
    assert "coefficients.csv, which is not known" in refused(INTO_OUT["fit"])
    Path("out/coefficients.csv").unlink()
    stored.run("fit --config out/config.yaml")
    stored.run(INTO_OUT["fit"])
    assert Path("out/drivers.csv").read_text() == "mine"
    assert not Path("out/genes.csv").exists()


@pytest.mark.usefixtures("no_plots")
@pytest.mark.filterwarnings("ignore:The dirpath has changed")
def test_a_checkpoint_from_before_the_records_is_a_killed_runs_only_beside_its_logs(refused):
    put("out/checkpoints/last.ckpt")
    shutil.copy("last.ckpt", "out/checkpoints")
    resume = (
        "fit --config runs/backbone/config.yaml --out out --ckpt_path out/checkpoints/last.ckpt"
    )
    assert "last.ckpt, which is not known" in refused(resume)
    put("out/logs/version_0/metrics.csv")
    stored.run(resume)


def test_a_killed_screens_scratch_is_cleared():
    put(scratch := Path("out/finished/.screen_0f.0123abcd.part.pt"))
    stored.run(INTO_OUT["screen"])
    assert not scratch.exists()


def test_a_study_in_python_keeps_the_users_files():
    put("out/table.csv")
    with pytest.raises(torchpic.PICError, match=r"Move it, or change out\."):
        run_study("pbc", out="out")


@pytest.mark.usefixtures("rendered")
def test_a_report_replaces_its_own_plots_only_even_from_before_the_records():
    write = partial(write_report, "page.html", torchpic.load("arrays.pt"), figures="plots")
    write()
    shutil.rmtree("plots/.torchpic")
    write()
    put("plots/volcano.svg")
    with pytest.raises(torchpic.PICError, match=r"volcano.svg, which has changed.*change figures"):
        write()
