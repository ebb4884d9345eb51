"""GEO series matrices, made up in the shapes that submitters give them."""

import gzip
from itertools import zip_longest

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.data.helpers import EVENT, GENES, TIME, clean, save, told
from torchpic.cli import inspect
from torchpic.data import Encoder, read_cohort, read_subjects
from torchpic.data.outcome_words import legend_of
from torchpic.messages import InputError, worded_for_command

SAMPLES = [f"GSM{7001 + at}" for at in range(len(TIME))]
TITLES = [f"tumour {at}" for at in range(len(TIME))]
VALUES = clean()[GENES].to_numpy()
DEAD = np.asarray(EVENT, dtype=int)
AGE = np.random.default_rng(0).integers(30, 80, len(TIME))
RELAPSED = np.random.default_rng(1).integers(2, size=len(TIME))
OUTCOME = {"time": "os months", "event": "os event"}


def described(columns):
    """Return each sample's cells. As in GEO, a sample that lacks a key has the rest moved up."""
    rows = pd.DataFrame(columns, index=SAMPLES).to_dict("records")
    return [[f"{key}: {value}" for key, value in row.items() if value != ""] for row in rows]


def usual(**more):
    return described(more | {"os months": TIME, "os event": DEAD})


def series(folder, first, second=(), values=VALUES, name="GSE1_series_matrix.txt"):
    def line(tag, cells):
        return "\t".join([tag, *(f'"{cell}"' for cell in cells)])

    lines = ['!Series_title\t"Tumours of 2" or more"', "", line("!Sample_title", TITLES)]
    lines.append(line("!Sample_geo_accession", SAMPLES))
    for channel, cells in enumerate([first, second], 1):
        rows = zip_longest(*cells, fillvalue="")
        lines += [line(f"!Sample_characteristics_ch{channel}", row) for row in rows]
    lines += ["!series_matrix_table_begin", line('"ID_REF"', SAMPLES)]
    for gene, row in zip(GENES, values.T, strict=False):
        lines.append("\t".join([f'"{gene}"', *(str(x).replace("nan", "null") for x in row)]))
    text = "\n".join([*lines, "!series_matrix_table_end", ""]).encode()
    (folder / name).write_bytes(gzip.compress(text) if name.endswith(".gz") else text)
    return folder / name


def proposed(path, *flags):
    with worded_for_command(["data"]):
        inspect.main([str(path), "--out", str(path.parent / "c.yaml"), *flags])
    return yaml.safe_load((path.parent / "c.yaml").read_text())["data"]


def assert_has_outcome(cohort):
    np.testing.assert_array_equal(cohort.time, TIME)
    np.testing.assert_array_equal(cohort.event, EVENT)


@pytest.mark.parametrize("name", ["GSE1_series_matrix.txt", "GSE1_series_matrix.txt.gz"])
def test_ragged_characteristics_are_read_by_key_and_the_same_file_predicts(tmp_path, name):
    ages = np.array([*["", "NA", "not available", "--"], *AGE[4:]], dtype=object)
    path = series(tmp_path, usual(age=ages), name=name)
    cohort = read_cohort(**proposed(path))
    assert_has_outcome(cohort)
    assert list(cohort.ids) == SAMPLES
    assert list(cohort.features) == ["age", *GENES]
    np.testing.assert_array_equal(cohort.features["age"], [*[np.nan] * 4, *AGE[4:]])
    np.testing.assert_array_equal(cohort.features[GENES], VALUES)
    naming = cohort.flow.naming
    assert (naming.endpoint, naming.time_unit) == ("overall survival", "months")
    new = read_subjects(path, Encoder.fit(cohort.features, types=cohort.types))
    pd.testing.assert_frame_equal(new.features, cohort.features)
    assert list(new.ids) == SAMPLES


@pytest.mark.parametrize(
    "layout",
    [
        lambda cells: ["; ".join(cells)],
        lambda cells: [", ".join(cells)],
        lambda cells: [";".join(cells).replace(": ", "=")],
        lambda cells: [f"Clinical info: {cell}" for cell in cells],
        lambda cells: [*cells, cells[0]],
    ],
)
def test_ways_to_write_the_keys(tmp_path, layout):
    cohort = read_cohort(series(tmp_path, [*map(layout, usual(age=AGE))]), **OUTCOME)
    assert_has_outcome(cohort)
    np.testing.assert_array_equal(cohort.features["age"], AGE)


def test_colons_in_values_and_repeated_keys(tmp_path):
    cells = usual(ratio=np.where(RELAPSED, "1:2, or 1:3", "t(9;22): yes"))
    for at, sample in enumerate(cells):
        sample += [f"size: {AGE[at]}", "size: 5", *["drug: A", "drug: B"][: 1 + at % 2]]
    features = read_cohort(series(tmp_path, cells), **OUTCOME).features
    assert set(features["ratio"]) == {"1:2, or 1:3", "t(9;22): yes"}
    assert list(features["drug"][:2]) == ["A", "A; B"]
    np.testing.assert_array_equal(features["size #1"], AGE)


def test_a_key_that_marks_some_samples_is_not_imputed_for_the_rest(tmp_path):
    path = series(tmp_path, usual(risk=np.where(RELAPSED, "high", "")))
    risk = read_cohort(path, **OUTCOME).features["risk"]
    assert list(risk) == list(np.where(RELAPSED, "high", "not stated"))


def test_the_patient_may_be_in_either_channel(tmp_path):
    pairs = [
        (sample, ["pool: reference"])[:: 1 if at % 3 else -1] for at, sample in enumerate(usual())
    ]
    assert_has_outcome(read_cohort(series(tmp_path, *zip(*pairs, strict=True)), **OUTCOME))
    both = series(tmp_path, usual(age=AGE), described({"age": AGE + 1}))
    features = read_cohort(both, **OUTCOME).features
    np.testing.assert_array_equal(features[["age", "age (ch2)"]], np.c_[AGE, AGE + 1])


@pytest.mark.parametrize(
    ("time", "event", "codes", "endpoint", "unit"),
    [
        ("os day", "os bin", (0, 1), "overall survival", "days"),
        ("os", "osbin", (0, 1), None, None),
        ("t.os", "e.os", (0, 1), "overall survival", None),
        ("os.delay (months)", "os.event", (0, 1), "overall survival", "months"),
        ("overall survival days", "overall survival event", (0, 1), "overall survival", "days"),
        ("overall survival (in days)", "dead (0)/alive(1)", (1, 0), "death", "days"),
        ("Surv(months)", "STATUS(0=alive, 1=dead)", (0, 1), None, "months"),
        ("survival years", "status (0: deceased; 1: censored)", (1, 0), None, "years"),
        ("survival years", "status", ("NED", "DOD"), None, "years"),
        ("follow-up time (months)", "patient status", ("alive", "cancer death"), None, "months"),
        ("days before death/censor", "death", ("alive", "dead"), "death", "days"),
        ("overall survival time", "overall_event (any; all)", ("no death", "death"), None, None),
    ],
)
def test_overall_survival_is_found_beside_other_endpoints(
    tmp_path, time, event, codes, endpoint, unit
):
    others = {"smoking years": AGE - 20, "smoking status": RELAPSED[::-1], "age at death": AGE}
    others |= {"relapse free survival (weeks)": np.array(TIME) / 2, "relapse": RELAPSED}
    columns = others | {time: TIME, event: np.array(codes)[DEAD]}
    cohort = read_cohort(**proposed(series(tmp_path, described(columns))))
    assert_has_outcome(cohort)
    assert list(cohort.features) == ["smoking years", "smoking status", *GENES]
    assert (cohort.flow.naming.endpoint, cohort.flow.naming.time_unit) == (endpoint, unit)


def test_every_kind_of_death_is_proposed_as_the_event(tmp_path):
    deaths, lives = ["dead of disease", "died, not of cancer", "DOC"], ["NED", "alive with disease"]
    status = [deaths[at % 3] if dead else lives[at % 2] for at, dead in enumerate(DEAD)]
    columns = {"metastasis": RELAPSED, "follow-up": TIME, "patient status": status}
    assert_has_outcome(read_cohort(**proposed(series(tmp_path, described(columns)))))


def test_a_time_of_another_endpoint_is_not_proposed(tmp_path, capsys):
    columns = {"pfs": TIME, "prognosis": np.where(DEAD, "DOD", "NED")}
    inspect.main([str(series(tmp_path, described(columns)))])
    assert "Found no endpoint" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["censored (1=yes, 0=no)", "dead at 5 years", "os 1 2", "T1 N0"])
def test_a_name_that_spells_out_no_codes(name):
    assert legend_of(name) == {}


def test_a_unit_in_the_values_moves_to_the_name(tmp_path):
    columns = {"survival": [f"{time} months" for time in TIME], "death": DEAD}
    cohort = read_cohort(**proposed(series(tmp_path, described(columns))))
    assert_has_outcome(cohort)
    assert cohort.flow.naming.time_unit == "months"


def test_what_came_during_follow_up_is_no_feature_unless_asked_for(tmp_path):
    later = ["e.dmfs", "best response", "distant metastasis", "recurrence site", "DFS_Cens"]
    later += ["time to treatment", "last clinical status", "b_os_all"]
    known = ["er status", "t stage", "lymph node metastasis", "e-cadherin"]
    columns = dict.fromkeys(later + known, RELAPSED) | {"group": np.where(RELAPSED, "AWD", "NED")}
    path = series(tmp_path, usual(**columns))
    assert list(read_cohort(path, **OUTCOME).features) == [*known, *GENES]
    assert "best response" in read_cohort(path, **OUTCOME, include=["*", "best response"]).features


def test_normal_tissue_beside_tumours_is_left_out(tmp_path):
    tissue = ["adjacent non-tumor"] * 5 + ["tumor, normal karyotype"] * (len(TIME) - 5)
    cohort = read_cohort(series(tmp_path, usual(tissue=tissue)), **OUTCOME)
    assert list(cohort.ids) == SAMPLES[5:]
    assert_has_outcome(read_cohort(series(tmp_path, usual(tissue="normal liver")), **OUTCOME))


def test_a_sample_without_values_is_not_imputed(tmp_path):
    values = np.where(np.arange(len(TIME))[:, None] == 0, np.nan, VALUES)
    cohort = read_cohort(series(tmp_path, usual(), values=values), **OUTCOME)
    assert list(cohort.ids) == SAMPLES[1:]
    assert "1 sample with no values" in told(cohort)


def test_a_series_without_a_table_takes_its_supplement_by_title(tmp_path):
    path = series(tmp_path, usual(age=AGE), values=VALUES[:, :0])
    assert "has no table of values" in told(read_cohort(path, **OUTCOME))
    matrix = pd.DataFrame(VALUES, index=TITLES, columns=GENES)[::-1].T.rename_axis("gene")
    cohort = read_cohort(path, features_path=save(tmp_path, matrix.reset_index()), **OUTCOME)
    assert_has_outcome(cohort)
    np.testing.assert_array_equal(cohort.features[GENES], VALUES)


def test_beside_a_clinical_table_it_gives_only_its_probes(tmp_path):
    table = pd.DataFrame({"id": SAMPLES, "time": TIME, "event": DEAD})
    path = series(tmp_path, usual(age=AGE))
    cohort = read_cohort(table, features_path=path, time="time", event="event")
    assert list(cohort.features) == GENES


def test_a_download_that_was_cut_short_is_refused(tmp_path):
    path = series(tmp_path, usual())
    path.write_text("\n".join(path.read_text().splitlines()[:-3]))
    with pytest.raises(InputError, match="ends before its !series_matrix_table_end"):
        read_cohort(path, **OUTCOME)


def test_xenas_follow_up_is_no_feature_and_its_times_are_days(tmp_path):
    later = ["additional_radiation_therapy", "lost_follow_up", "RFS.unit"]
    table = clean().rename(columns={"id": "_PATIENT", "time": "OS.time", "event": "OS"})
    cohort = read_cohort(**proposed(save(tmp_path, table.assign(**dict.fromkeys(later, RELAPSED)))))
    assert list(cohort.features) == GENES
    assert cohort.flow.naming.time_unit == "days"
