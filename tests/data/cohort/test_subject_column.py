"""Files whose rows are not independent."""

import numpy as np
import pandas as pd
import pytest

from torchpic.data import read_cohort, read_screen
from torchpic.messages import InputError

OUTCOME = {"time": "stop", "event": "died"}


def visits(count=20):
    random = np.random.default_rng(0)
    ends = random.uniform(1, 2, (count, 2)).cumsum(axis=1).round(3)
    return pd.DataFrame(
        {
            "id": [f"P{number}" for number in range(count) for _ in range(2)],
            "family": np.arange(count).repeat(2) // 2,
            "start": np.c_[np.zeros(count), ends[:, 0]].ravel(),
            "stop": ends.ravel(),
            "died": np.c_[np.zeros(count, int), np.arange(count) % 2].ravel(),
            "marker": random.normal(size=2 * count),
        }
    )


def refusal(table, **options):
    with pytest.raises(InputError) as caught:
        read_cohort(table, **OUTCOME, **options)
    return caught.value


@pytest.mark.parametrize(("column", "count"), [("id", 20), ("family", 10)])
def test_every_row_stays(column, count):
    table = visits()
    cohort = read_cohort(table, **OUTCOME, entry="start", subject=column, include=["marker"])
    assert cohort.subject.tolist() == table[column].astype(str).tolist()
    assert cohort.ids.tolist() == table["id"].tolist()
    assert cohort.features["marker"].tolist() == table["marker"].tolist()
    assert f"Kept 40 rows of {count} subjects" in cohort.notes[-1]
    screen = read_screen(table, **OUTCOME, entry="start", subject=column)
    assert screen.subject.tolist() == cohort.subject.tolist()
    assert column not in screen.features


def test_repeated_ids_are_refused_with_this_remedy():
    error = refusal(visits())
    assert error.code == "repeated_patients"
    assert "subject=" in str(error)


def test_a_missing_subject_is_refused_by_its_row():
    table = visits()
    table.loc[3, "id"] = None
    error = refusal(table, subject="id")
    assert (error.code, error.fields["column"], error.fields["row"]) == ("missing_subject", "id", 4)


def test_a_patient_in_two_subjects_is_refused_by_name():
    table = visits()
    table.loc[3, "family"] = 7
    error = refusal(table, subject="family")
    assert (error.code, error.fields["ids"]) == ("patient_in_two_subjects", ["P1"])


def test_samples_are_averaged_within_a_family():
    table = visits().assign(stop=np.arange(1, 21).repeat(2), died=np.arange(20).repeat(2) % 2)
    cohort = read_cohort(table, **OUTCOME, subject="family", repeated="mean", include=["marker"])
    assert cohort.subject.tolist() == [str(number // 2) for number in range(20)]
    assert np.allclose(cohort.features["marker"], table["marker"].to_numpy().reshape(-1, 2).mean(1))


def test_a_features_file_joins_rows_or_samples_but_not_both(tmp_path):
    table, genes = visits(), tmp_path / "genes.csv"
    options = {"subject": "id", "features_path": genes, "include": ["gene"]}
    pd.DataFrame({"id": table["id"][::2], "gene": np.arange(20) % 7 + 0.5}).to_csv(
        genes, index=False
    )
    cohort = read_cohort(table, **OUTCOME, entry="start", **options)
    assert cohort.features["gene"].tolist() == (np.arange(20).repeat(2) % 7 + 0.5).tolist()

    pd.DataFrame({"id": table["id"], "gene": table["marker"]}).to_csv(genes, index=False)
    cohort = read_cohort(table[1::2], **OUTCOME, **options)
    assert cohort.subject.tolist() == table["id"].tolist()
    assert np.allclose(cohort.features["gene"], table["marker"])
    assert refusal(table, entry="start", **options).code == "unclear_join"
