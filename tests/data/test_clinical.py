import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import read, save, told
from torchpic.data import Encoder, Preparation, read_subjects
from torchpic.messages import InputError, PICWarning

STAGES = ["Stage IA", "STAGE IB", "Stage I", "Stage IIA", "Stage IIIC", "Stage IV", "Stage X", None]
MERGES = {
    "IV": "Stage IV",
    "I": "Stage I*",
    "II": "Stage II*",
    "III": "Stage III*",
    "NA": "Stage X",
}
MERGED = ["I", "I", "I", "II", "III", "IV", np.nan, np.nan]


def patients(n=48):
    random = np.random.default_rng(0)
    columns = {"id": [f"P{at}" for at in range(n)], "time": random.permutation(n) + 1.0}
    columns |= {"event": random.integers(0, 2, n), "stage": STAGES * (n // 8)}
    columns |= {"age": random.normal(60, 10, n).round(1), "treated": ["Yes", "No", "No"] * (n // 3)}
    frame = pd.DataFrame(columns)
    frame.loc[[3, 4], "age"] = np.nan
    return frame


@pytest.mark.parametrize(
    ("where", "query"),
    [
        ({"treated": "yes"}, "treated == 'Yes'"),
        ({"treated": False}, "treated == 'No'"),
        ({"age": {"at_least": 55, "below": 70}}, "55 <= age < 70"),
        ({"age": {"above": 55, "or_missing": True}}, "not age <= 55"),
        ({"stage": ["I", "stage iv"], "treated": "No"}, "merged in ['I', 'IV'] & treated == 'No'"),
        ({"stage": {"not": "Stage I?"}}, "merged in ['II', 'III', 'IV'] | stage == 'Stage I'"),
        ({"stage": "Stage I*"}, "merged == 'I'"),
    ],
)
def test_conditions_keep_the_rows_that_pandas_keeps(tmp_path, where, query):
    frame = patients()
    cohort = read(save(tmp_path, frame), where=where, levels={"stage": MERGES})
    expected = frame.assign(merged=MERGED * 6).query(query)
    assert cohort.ids.tolist() == expected["id"].tolist()
    np.testing.assert_array_equal(cohort.time, expected["time"])
    lost = [one for n in cohort.notes if n.code == "dropped_subjects" for one in n.fields["ids"]]
    assert sorted(lost) == sorted(set(frame["id"]) - set(cohort.ids))


def test_a_row_that_is_left_out_may_hold_a_bad_time():
    frame = patients()
    frame.loc[7, "time"] = -3
    assert len(read(frame, where={"time": {"above": 0}})) == 47


def test_levels_are_merged_in_their_order_in_features_and_strata():
    cohort = read(patients(), levels={"stage": MERGES, "treated": [True, False]})
    assert cohort.features["stage"].cat.categories.tolist() == ["IV", "I", "II", "III"]
    assert cohort.features["stage"].astype(object).fillna("").tolist()[:8] == [*MERGED[:6], "", ""]
    assert cohort.features["treated"].cat.categories.tolist() == ["yes", "no"]
    assert "'Stage I', 'Stage IA', 'STAGE IB' as 'I'" in told(cohort)
    options = {"levels": {"stage": MERGES}, "where": {"stage": "*"}, "strata": "stage"}
    assert read(patients(), **options).strata.tolist() == MERGED[:6] * 6


def test_censoring_keeps_an_event_at_the_horizon_and_drops_later_entries():
    frame = patients()
    frame["entry"] = frame["time"] * 0.75
    frame.loc[frame["time"] == 30, "event"] = 1
    cohort, expected = read(frame, censor_at=30, entry="entry"), frame[frame["entry"] < 30]
    np.testing.assert_array_equal(cohort.time, expected["time"].clip(upper=30))
    np.testing.assert_array_equal(cohort.event, (expected["event"] == 1) & (expected["time"] <= 30))
    assert "Dropped 9 subjects entering at or after 30" in told(cohort)


def test_a_level_that_nobody_has_is_only_told():
    with pytest.warns(PICWarning, match="'Stage IIB', which 'stage' never holds"):
        assert len(read(patients(), where={"stage": ["Stage IIA", "Stage IIB"]})) == 6
    with pytest.warns(PICWarning, match="lists 'Stage IC'.* and not .*'STAGE IB'"):
        read(patients(), levels={"stage": {"I": ["Stage IA", "Stage IC"]}})


@pytest.mark.parametrize(
    ("cells", "absent"),
    [
        (["Treatment A", "Treatment B"], "Treatment C"),
        (["Stage IA", "Stage IIIB"], "Stage IIIC1"),
        (["pN0", "pN1"], "pN1mi"),
        (["Unknown", "Female"], "Male"),
        ([f"TCGA-AB-A{a}{b}X" for a in "BCDEFG" for b in "BCDEFGHK"], "TCGA-AB-AZBX"),
    ],
)
def test_another_level_of_the_same_kind_is_no_slip(cells, absent):
    frame = patients().assign(c=np.resize(cells, 48))
    with pytest.warns(PICWarning, match="never holds"):
        cohort = read(frame, where={"c": {"not": [cells[0], absent]}})
    assert len(cohort) == (frame["c"] != cells[0]).sum()


def merged(cells, merges):
    frame = patients().assign(c=np.resize(cells, 48))
    return read(frame, levels={"c": merges}).features["c"].tolist()[: len(cells)]


@pytest.mark.parametrize(
    ("cells", "merges", "expected"),
    [
        (["IA", "IIA", "IIIC1", "IVB"], {k: f"{k}*" for k in ("I", "II", "III", "IV")}, None),
        (["pIA", "pIIB", "pIIIA", "pIV"], {k: f"*{k}*" for k in ("I", "II", "III", "IV")}, None),
        (["1a", "2", "10", "10b"], {"low": ["1*", 2], "high": "10*"}, "low low high high"),
        (["Stage IA", "Stage IVA"], {"early": "Stage I*", "late": "*"}, "early late"),
        (["C50.1", "C34", "C61"], {"breast": "C5*", "lung": "C3*"}, "breast lung C61"),
        (["Adenoma", "Adenosquamous"], {"a": "Adeno*", "b": "Adenosq*"}, "a b"),
        (["Positive", "Negative"], {"p": "Posit*", "n": "Negati*"}, "p n"),
        (["AA", "Aa", "aa"], {"carrier": ["AA", "Aa"]}, "carrier carrier aa"),
        (["Ca", "CA"], {"calcium": "Ca", "state": "CA"}, "calcium state"),
    ],
)
def test_patterns_place_each_value_rightly(cells, merges, expected):
    assert merged(cells, merges) == (expected.split() if expected else [*merges])


@pytest.mark.parametrize(
    ("cells", "merges"),
    [
        (["Stage IA", "Stage IVA"], {"I": ["STAGE I*"], "IV": ["STAGE IV"]}),
        (["IA", "IIA"], {"I": ["I*"]}),
        (["IA", "II"], {"I": ["I?"]}),
        (["Stage I", "Stage III"], {"I": ["*I"]}),
        (["Stage IA", "Stage I/II NOS"], {"I": ["Stage I*"], "II": ["Stage II*"]}),
        (["grade 1a", "grade 10"], {"low": ["grade 1*"], "high": ["*"]}),
        (["adenoma", "adenosquamous"], {"a": ["*adeno*"], "s": ["*squamous*"]}),
    ],
)
def test_a_value_that_patterns_could_misplace_is_refused_until_it_is_listed(cells, merges):
    training = pd.DataFrame({"c": [cells[0], "else"]})
    encoder = Encoder.fit(training, Preparation(levels={"c": merges}))
    new = pd.DataFrame({"c": cells[1:]})
    for door in (
        lambda: merged(cells, merges),
        lambda: encoder.transform(new, unseen="mean"),
        lambda: read_subjects(new, encoder, levels={"c": merges}),
    ):
        with pytest.raises(InputError, match=f"List '{cells[1]}' in full"):
            door()
    assert merged(cells, merges | {"right": cells[1]})[1] == "right"


def test_a_condition_does_not_take_grade_10_for_grade_1():
    frame = patients().assign(grade=["1a", "1b", "10", "2a"] * 12)
    with pytest.raises(InputError, match=r"fits '10' of 'grade' with '1\*'"):
        read(frame, where={"grade": "1*"})
    assert len(read(frame, where={"grade": ["1a", "1b"]}, categorical="grade")) == 24
    assert len(read(frame, where={"grade": ["1*", 10]}, categorical="grade")) == 36


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "age > 50"}, "by column"),
        ({"where": {"age": "> 50"}}, "at_least"),
        ({"where": {"age": {"atleast": 50}}}, "Did you mean 'at_least'"),
        ({"where": {"age": {"above": "old"}}}, "Give a number"),
        ({"where": {"age": {"is": {"class_path": "os.getcwd"}}}}, "Give a value"),
        ({"where": {"agee": 1}}, "Did you mean 'age'"),
        ({"where": {"treated": "maybe"}}, "No row .* it holds 'No', 'Yes'"),
        ({"where": {"stage": {"not": "Stge IV"}}}, "Did you mean 'Stage IV'"),
        ({"levels": {"stage": {"I": ["Stage IA", "StageIB"]}}}, "lists 'StageIB'"),
        ({"levels": {"treated": ["Yes", "YES"]}}, "in two levels"),
        ({"where": {"stage": {"above": 1}}}, "where a number is needed"),
        ({"levels": {"stage": {1: [1, 2], 2: [3]}}}, "'2' of 'stage' in two levels"),
        ({"levels": {"stage": {"a": "Stage I*", "b": "*tage IA"}}}, "go into 'a', 'b'"),
        ({"levels": {"stage": {"I": ["IA", "IB"]}}}, "never holds"),
        ({"levels": {"event": {"dead": 1}}}, "event_values"),
        ({"censor_at": 0}, "above 0"),
        ({"censor_at": 0.5}, "before the first event"),
        ({"transform": "log"}, "Encoder"),
    ],
)
def test_a_bad_step_is_named(options, message):
    with pytest.raises(InputError, match=message):
        read(patients(), **options)
