"""A report goes to others as it is: findings first, and no id, option or path anywhere."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.report.pages import PRIVATE, words_of
from torchpic.cli import main
from torchpic.data import read_cohort
from torchpic.data.naming import Naming
from torchpic.findings import limits
from torchpic.messages import Note
from torchpic.report import log, write_report

N = 160
IDS = np.array([f"ZQ{7000 + at}" for at in range(N)])
STUDY = "--data.path zq_study --data.time OS_MONTHS --data.event OS_STATUS"
QUICK = "--model.n_draws 199 --model.predictor false --out run"
pytestmark = pytest.mark.filterwarnings("ignore::torchpic.PICWarning")


def write_study(folder):
    """Write a study in which a mutation, a copy number and an expression each matter."""
    rng, samples = np.random.default_rng(3), np.char.add(IDS, "-01")
    mutated, calls = rng.random((8, N)) < 0.12, rng.choice([0, 0, 0, 0, 0, 2, -1], (8, N))
    levels = rng.normal(8, 1, (8, N))
    levels[4, 9] = 27.5
    age = rng.integers(40, 80, N)
    risk = np.log(17) * mutated[0] + 0.8 * calls[1] - 0.9 * (levels[2] - 8) + 0.02 * (age - 60)
    life, end = rng.exponential(60 * np.exp(-risk)), rng.uniform(20, 120, N)
    patients = pd.DataFrame({"PATIENT_ID": IDS, "OS_MONTHS": np.minimum(life, end) + 0.1})
    patients["OS_STATUS"] = np.where(life <= end, "1:DECEASED", "0:LIVING")
    patients = patients.assign(AGE=age, SEX=rng.choice(["Female", "Male"], N))
    patients = patients.assign(OTHER_PATIENT_ID=np.char.add(IDS, "x"), PFS_MONTHS=life / 2)
    patients["DSS_STATUS"] = patients["OS_STATUS"]
    patients.loc[:1, "OS_MONTHS"] = np.nan
    of_samples = pd.DataFrame({"PATIENT_ID": IDS, "SAMPLE_ID": samples, "SAMPLE_TYPE": "Primary"})
    later = of_samples[:3].assign(SAMPLE_ID=np.char.add(IDS[:3], "-06"), SAMPLE_TYPE="Metastasis")
    genes = pd.Index(["TP53", "MYC", "AR", "PTEN", "RB1", "ERG", "SPOP", "ATM"], name="Hugo_Symbol")
    gene, carrier = np.nonzero(mutated)
    tables = {
        "clinical_patient": patients,
        "clinical_sample": pd.concat([of_samples, later]),
        "mutations": pd.DataFrame(
            {
                "Hugo_Symbol": genes[gene],
                "Variant_Classification": "Missense_Mutation",
                "Tumor_Sample_Barcode": samples[carrier],
            }
        ),
        "cna": pd.DataFrame(calls, genes, samples).iloc[:, :-3].assign(ZQ9=0).reset_index(),
        "mrna": pd.DataFrame(levels, genes, samples).reset_index(),
    }
    (folder / "case_lists").mkdir(parents=True)
    (folder / "case_lists/cases_sequenced.txt").write_text("case_list_ids: " + "\t".join(samples))
    for name, table in tables.items():
        table.to_csv(folder / f"data_{name}.txt", sep="\t", index=False)


def messy_table(seed=1):
    """Return two rows a patient, with gaps, a wild cell and a column of ids among the features."""
    rng = np.random.default_rng(seed)
    ids = np.char.add(IDS, str(seed))
    x = rng.normal(size=(N, 3))
    table = pd.DataFrame(x, columns=["bili", "chol", "ast"])
    table = table.assign(patient=ids[: N // 2].repeat(2), sample=np.char.add(ids, "-s"))
    table = table.assign(days=rng.exponential(900 * np.exp(-1.2 * x[:, 0])) + 1)
    table["status"] = rng.choice([0, 1, 1, 2], N)
    table.loc[5, "days"], table.loc[8, "chol"], table.loc[12, "ast"] = np.nan, np.nan, 19.5
    return table


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(limits, "allows_path", lambda _: False)
    monkeypatch.setattr(limits, "allows_stability", lambda _: False)


@pytest.mark.usefixtures("rendered")
def test_a_studys_report_can_be_sent_as_it_is(tmp_path, capsys):
    write_study(tmp_path / "zq_study")
    where = ["--data.where", "{PATIENT_ID: {not: [ZQ7010, ZQ7011]}}"]
    assert not main(["fit", *STUDY.split(), *where, *QUICK.split(), "--cv.folds", "0"])
    assert "ZQ7000" in Path("run/summary.txt").read_text()
    words = words_of("run/report.html")
    assert not PRIVATE.findall(words)

    opening, _, rest = words.partition(" Cohort ")
    assert "The endpoint is overall survival. Time is in months." in opening
    assert "A higher risk goes with TP53 (mutation) and MYC (amplification)." in opening
    assert "A lower risk goes with higher AR (expression)." in opening
    assert "A few extreme values" in opening
    row = pd.read_csv("run/hazard_ratios.csv").set_index("feature").loc["TP53:mutation"]
    ratio, carriers, events = re.search(
        r"TP53 \(mutation\) confirmed (\S+) \(.*?\) per unit \S+ (\d+) carriers, (\d+) events",
        words,
    ).groups()
    assert float(ratio) == pytest.approx(row["hr_per_unit"], abs=0.06)
    on_screen = re.search(r"MYC:amplification .* (\S+ \(.*\)) +unit", capsys.readouterr().out)[1]
    assert f"MYC (amplification) confirmed {on_screen} per unit" in words
    cohort = read_cohort("zq_study", time="OS_MONTHS", event="OS_STATUS")
    has_it = (cohort.features["TP53:mutation"] == 1) & ~np.isin(cohort.ids, IDS[10:12])
    assert (int(carriers), int(events)) == (has_it.sum(), cohort.event[has_it].sum())
    assert "2 by their 'PATIENT_ID'" in rest
    assert "3 with no copy number data" in rest
    body, _, appendix = rest.partition(" Appendix ")
    assert "Time is in months" in body.partition(" Methods ")[2]
    assert "Read 160 rows" in appendix
    for label in ("Time (months)", "Overall survival", "TP53 (mutation)"):
        assert label in appendix.partition("Written with")[2]


def test_a_saved_model_keeps_its_words_and_python_finds_them_in_the_notes(tmp_path):
    write_study(tmp_path / "zq_study")
    named = ["--data.endpoint", "death of any cause", "--cv.folds", "0"]
    assert not main(["fit", *STUDY.split(), *QUICK.split(), *named])
    assert not main(["predict", "--model", "run", "--data", "zq_study", "--out", "new.csv"])
    words = words_of("new.assessment.html")
    assert "The endpoint is death of any cause. Time is in months." in words
    assert "TP53 (mutation) confirmed" in words
    assert not PRIVATE.findall(words)

    other = "--data.time OS_MONTHS --data.event DSS_STATUS --out other.csv"
    assert not main(f"predict --model run --data zq_study {other}".split())
    assert "The endpoint is disease-specific survival." in words_of("other.assessment.html")

    cohort = read_cohort("zq_study", time="OS_MONTHS", event="OS_STATUS")
    data = cohort.features, cohort.event, cohort.time
    result = torchpic.fit(*data, n_draws=199)
    write_report("page.html", result, *data, notes=cohort.notes, validation=False)
    words = words_of("page.html")
    assert "The endpoint is overall survival. Time is in months." in words
    assert "TP53 (mutation) confirmed" in words
    assert not PRIVATE.findall(words)
    write_report("page.html", result, *data, validation=False)
    assert "TP53 (mutation) confirmed" in words_of("page.html")


@pytest.mark.parametrize(
    "flags",
    [
        "--data.event_values [1,2] --data.repeated first --data.patient patient "
        "--data.refit_share 0.3",
        "--data.event_values [1,2] --data.strata patient --data.subject patient --cv.folds 0",
        "--data.causes [1,2] --data.subject patient --data.val_path zq2.csv --cv.folds 0",
        "--data.event_values [1,2] --data.subject patient --cross_fit 2 --model.predictor true",
    ],
)
def test_no_kind_of_run_names_an_id_an_option_or_a_path(flags, tmp_path):
    messy_table().to_csv("zq.csv", index=False)
    messy_table(2).to_csv("zq2.csv", index=False)
    data = f"--data.path {tmp_path / 'zq.csv'} --data.time days --data.event status"
    assert not main(f"fit {data} {QUICK} {flags}".split())
    words = words_of("run/report.html")
    assert not PRIVATE.findall(words)
    assert words.index("Time is in days.") < words.index("bili") < words.index("Reading log")
    assert "Dropped 1 " in words


def test_a_frames_ids_and_labels_stay_off_the_page():
    table = messy_table().dropna(subset="days").set_index("sample")
    x, event = table.drop(columns=["days", "status"]), table["status"].clip(upper=1)
    time = table["days"].reset_index(drop=True)
    result = torchpic.fit(x, event, time, strata=table["patient"], n_draws=199)
    assert any(PRIVATE.search(note) for note in result.notes)
    write_report("page.html", result, x, event, time, strata=table["patient"], validation=False)
    words = words_of("page.html")
    assert not PRIVATE.findall(words)
    assert "The endpoint is the event recorded in the column “status”. Time is in days." in words


def test_a_note_of_an_unknown_kind_is_never_printed():
    note = Note("odd_ids", "Check 'ZQ7', or set --data.id.", ids=["ZQ7"])
    assert log.lines([note, "Stored by an old release: 'ZQ7'."]) == []
    (warning,) = log.lines([note.as_warned()])
    assert warning == "The analysis gave a warning (odd ids), of which the analyst has the details."


def test_no_note_that_is_printed_as_it_is_names_an_option_or_a_file():
    made = set()
    for path in Path(torchpic.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for statement in tree.body:
            nodes = list(ast.walk(statement))
            for call in (node for node in nodes if isinstance(node, ast.Call) and node.args[1:]):
                if not isinstance(code := getattr(call.args[0], "value", None), str):
                    continue
                made.add(code)
                if code in log.PLAIN:
                    text = with_its_variables(call, nodes)
                    assert not re.search(
                        r"option(_name)?\(|\.source\b|--[a-z]|listed\([^)]*ids", text
                    ), code
    assert log.PLAIN - made == {log.USERS_TEXT}


def with_its_variables(call, nodes):
    """Return the source of a note's text, and of the last assignment to each name in it."""
    names = {node.id for node in ast.walk(call.args[1]) if isinstance(node, ast.Name)}
    earlier = (n for n in nodes if isinstance(n, ast.Assign) and n.lineno < call.lineno)
    last = {ast.unparse(n.targets[0]): n.value for n in sorted(earlier, key=lambda n: n.lineno)}
    return " ".join(map(ast.unparse, [call.args[1], *(last[name] for name in names & {*last})]))


@pytest.mark.parametrize(
    ("name", "unit"),
    {
        "OS_MONTHS": "months",
        "days_to_death or days_to_last_follow_up": "days",
        "survYears": "years",
        "OS.time": None,
        "futime": None,
        "surv_5yr": None,
        "five_year_time": None,
        "birthday_gap": None,
        "days or months": None,
    }.items(),
)
def test_a_unit_is_never_guessed(name, unit):
    assert Naming.in_columns(None, name).time_unit == unit


def test_times_between_dates_are_days_whatever_is_said():
    table = pd.DataFrame({"from": "2001-01-31", "month_of_end": ["2001-03-15", "2002-04-20"]})
    table = table.assign(event=1, dose=[1.5, 2.5])
    columns = {"time": "month_of_end", "start": "from", "event": "event"}
    assert read_cohort(table, **columns).flow.naming.time_unit == "days"
    with pytest.raises(ValueError, match="counted in days, not in months"):
        read_cohort(table, **columns, time_unit="months")
