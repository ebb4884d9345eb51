"""Patients whose repeats nothing declares, and choosing samples by their ids."""

import jsonargparse
import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import GENES, IDS, X, clean, outcomes, read, save, told
from torchpic.data import Encoder, FileOptions, ReadOptions, read_screen, read_subjects


def slides(column, labels=IDS, table=None):
    """Give each patient three rows, with different features."""
    table = outcomes() if table is None else table
    frame = pd.concat([table.drop(columns="id").assign(**{column: labels})] * 3, ignore_index=True)
    frame.insert(0, "slide_id", [f"s{i}" for i in range(270)])
    return frame.assign(f=np.random.default_rng(0).normal(size=270))


@pytest.mark.parametrize("labels", [IDS, np.arange(90) + 100])
@pytest.mark.parametrize("column", ["id", "person", "submitter"])
def test_patients_under_any_name(column, labels):
    frame = slides(column, labels)
    for options in ({}, {"repeated": "first"}, {"exclude": [column]}):
        with pytest.raises(ValueError, match=rf"patient= to '{column}'.*repeated="):
            read(frame, **options)
    averaged = read(frame, patient=column, repeated="mean").features
    np.testing.assert_allclose(averaged["f"], frame["f"].to_numpy().reshape(3, 90).mean(axis=0))
    assert len(read(frame, id="slide_id", patient="slide_id", exclude=[column])) == 270
    assert len(set(read(frame, subject="slide_id", exclude=[column]).subject)) == 270


def test_patients_are_found_with_coarse_times_and_in_a_screen():
    is_event = np.arange(90) % 9 == 0
    table = outcomes().assign(event=is_event, time=np.where(is_event, np.arange(90) % 4 + 1, 5))
    with pytest.raises(ValueError, match="for 90 of its values"):
        read_screen(slides("id", table=table), time="time", event="event")


def test_one_patient_with_two_slides():
    with pytest.raises(ValueError, match=f"for 1 of its values.*'{IDS[0]}' in rows 1 and 91"):
        read(slides("id")[:91])


def test_patients_named_in_the_features_file(tmp_path):
    frame = slides("person")
    features = save(tmp_path, frame[["slide_id", "person", "f"]])
    with pytest.raises(ValueError, match=r"'person' of .*cohort\.csv' seems to name patients"):
        read(frame[["slide_id", "time", "event"]], features_path=features)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("design", ["coarse", "censored by batch", "one closing day"])
def test_strangers_raise_no_alarm(design, seed):
    random = np.random.default_rng(seed)
    batch, sex, treated = random.integers([[60], [2], [2]], size=(3, 200))
    due = np.ceil(random.exponential(4 if design == "coarse" else 900, 200) / (1 + 2 * treated))
    end = {"coarse": 4, "censored by batch": 50 + batch, "one closing day": 30}[design]
    frame = pd.DataFrame({"time": np.minimum(due, end), "event": due <= end, "sex": sex})
    frame = frame.assign(treated=treated, batch_id=batch, site=[f"s{k % 30}" for k in batch])
    frame = frame.assign(OS_DAYS=frame["time"] * 30).sort_values("time")
    assert len(read(frame, include=["sex", "treated"])) == 200


def test_copied_rows():
    def copied(frame, count):
        return pd.concat([frame, frame[:count].assign(id=[f"c{i}" for i in range(count)])])

    assert read(clean()).subject is None
    assert read(copied(clean(), 1)).subject.tolist() == [*IDS, IDS[0]]
    for frame in (clean(), outcomes().assign(sex=X[:, 0] > np.median(X[:, 0]))):
        with pytest.raises(ValueError, match=r"sets of rows.*patient="):
            read(copied(frame, 90))
    assert read(copied(clean(), 90), id="id", patient="id").subject.tolist() == IDS * 2
    assert len(set(read(copied(clean(), 90), subject="id").subject)) == 180


def test_rows_that_differ_in_one_feature_of_many_are_no_copies():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 100))).add_prefix("g")
    frame = pd.concat([outcomes(), wide], axis=1)
    assert len(read(pd.concat([frame, frame[:1].assign(id="other", g1=0.5)]))) == 91


PATIENTS = [f"TCGA-AB-{i:04}" for i in range(100, 190)]
SAMPLES = [f"{name}-11A" for name in PATIENTS[:5]] + [f"{name}-01A" for name in PATIENTS]
MATRIX = pd.DataFrame(np.vstack([X[:5] + 9, X]), pd.Index(SAMPLES, name="sample"), GENES)
TUMOURS = "TCGA-??-????-0*"


@pytest.mark.parametrize("repeated", ["first", "mean"])
def test_keep_samples_leaves_normal_tissue_out(tmp_path, repeated):
    table = outcomes().assign(id=PATIENTS)
    path = save(tmp_path, MATRIX.T.rename_axis("gene").reset_index())
    files = {"features_path": path, "repeated": repeated}
    cohort = read(table, features_path=path, keep_samples=TUMOURS)
    assert "Dropped 5 samples of a kind not chosen (see keep_samples=" in told(cohort)
    encoder = Encoder.fit(cohort.features)
    for found in (
        cohort,
        read_screen(table, time="time", event="event", keep_samples=[TUMOURS], **files),
        read_subjects(table, encoder, keep_samples=TUMOURS, **files),
        read_subjects(path, encoder, keep_samples=TUMOURS),
    ):
        np.testing.assert_array_equal(found.features, X)


def test_keep_samples_in_one_table(tmp_path):
    table = pd.concat([outcomes()[:5], outcomes()]).assign(id=SAMPLES).reset_index(drop=True)
    np.save(tmp_path / "x.npy", MATRIX.to_numpy())
    whole = pd.concat([table, MATRIX.reset_index(drop=True)], axis=1)
    np.testing.assert_array_equal(read(whole, keep_samples="*-01a").features, X)
    by_position = read(table, features_path=tmp_path / "x.npy", keep_samples="*-01A")
    np.testing.assert_array_equal(by_position.features, X)
    with pytest.raises(ValueError, match=r"has '-01A', but no sample's id fits it.*TCGA-AB-0100"):
        read(whole, keep_samples="-01A")


@pytest.mark.parametrize(
    ("typed", "patterns"),
    [
        (TUMOURS, [TUMOURS]),
        (f"[{TUMOURS}]", [TUMOURS]),
        ("*-01A", ["*-01A"]),
        ("[*-01, *-06]", ["*-01", "*-06"]),
        ("['*-01','*-06']", ["*-01", "*-06"]),
    ],
)
def test_keep_samples_as_typed(typed, patterns):
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(ReadOptions, "data")
    parsed = parser.parse_args(["--data.keep_samples", typed]).data.keep_samples
    assert ReadOptions(keep_samples=parsed).keep_samples == patterns
    assert FileOptions(keep_samples=typed).keep_samples == patterns


@pytest.mark.parametrize(("name", "ids"), [("PID", []), ("PID", ["id"]), ("ID", ["id"])])
def test_a_measurement_with_the_name_of_an_id_can_be_called_a_feature(name, ids):
    ages = np.random.default_rng(0).integers(40, 80, 90)
    frame = clean().drop(columns=ids).assign(**{name: ages})
    with pytest.raises(ValueError, match=rf"is a measurement, set include=\['\*', '{name}'\]"):
        read(frame)
    np.testing.assert_array_equal(read(frame, include=["*", name]).features[name], ages)
