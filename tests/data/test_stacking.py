"""Several studies as one cohort."""

import re

import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.data.study import test_genes
from torchpic.data import Encoder, Preparation, read_cohort, read_screen, read_subjects
from torchpic.lightning import SurvivalDataModule
from torchpic.messages import InputError

OUTCOME = {"time": "time", "event": "event"}
GENES = [f"G{at}" for at in range(20)]


def study(seed, n=120, prefix=None, shift=0.0, unit=1.0, baseline=1.0, counts=False):
    random = np.random.default_rng(seed)
    z, mutated = random.standard_normal((n, len(GENES))), random.random(n) < 0.3
    death = random.exponential(30 * np.exp(-0.8 * z[:, 0] - 1.2 * mutated) / baseline)
    end = random.uniform(10, 60, n)
    genes = np.round(2 ** (8 + 1.5 * z)) if counts else shift + unit * z
    return pd.DataFrame(genes, columns=GENES).assign(
        patient_id=[f"{f'S{seed}-' if prefix is None else prefix}{at + 1}" for at in range(n)],
        time=np.minimum(death, end).round(2) + 0.01,
        event=(death <= end).astype(int),
        TP53=mutated.astype(int),
        age=random.normal(60, 9, n).round(),
        sex=random.choice(["female", "male"], n),
    )


def three():
    return {"a": study(0), "b": study(1, shift=9, unit=4, baseline=2), "c": study(2, counts=True)}


def z_scores(frame):
    return (frame - frame.mean()) / frame.std(ddof=0)


def refusal(studies, **options):
    with pytest.raises(InputError) as caught:
        read_cohort(studies, **OUTCOME | options)
    return caught.value.code, str(caught.value)


@pytest.fixture(scope="module")
def fitted():
    cohort = read_cohort(three(), **OUTCOME)
    data = cohort.features, cohort.event, cohort.time
    return cohort, torchpic.fit(*data, strata=cohort.strata, n_draws=199)


def test_the_stack_is_that_of_pandas():
    studies = three()
    studies["a"]["only_here"] = studies["a"]["G1"] * 2
    studies["b"]["sex"] = studies["b"]["sex"].str.title().replace("Female", "other")
    studies["b"].loc[:9, "sex"] = "Female"
    studies["b"] = studies["b"].iloc[:, ::-1].rename(columns={"age": "AGE"})
    cohort = read_cohort(studies, **OUTCOME)
    studies["b"] = studies["b"].rename(columns={"AGE": "age"})
    studies["c"][GENES] = np.log2(studies["c"][GENES] + 1)
    scaled, whole = [*GENES, "age"], pd.concat(studies.values())
    expected = pd.concat([z_scores(table[scaled]) for table in studies.values()])
    assert {*cohort.features} == {*scaled, "TP53", "sex"}
    np.testing.assert_allclose(cohort.features[scaled], expected, atol=1e-12)
    assert cohort.features["TP53"].tolist() == whole["TP53"].tolist()
    assert cohort.features["sex"].tolist() == whole["sex"].str.lower().tolist()
    assert cohort.time.tolist() == whole["time"].tolist()
    assert cohort.strata.tolist() == cohort.study.tolist() == [*"a" * 120, *"b" * 120, *"c" * 120]


def test_the_users_strata_are_crossed_with_the_study():
    cohort = read_cohort([study(0), study(1)], strata="sex", **OUTCOME)
    assert {*cohort.strata} == {f"study {k}, {sex}" for k in (1, 2) for sex in ("female", "male")}


def test_a_transform_comes_before_the_scaling():
    studies = [study(0, counts=True), study(1, counts=True)]
    cohort = read_cohort(studies, transform={"G*": "log_cpm"}, **OUTCOME)
    per_million = [1e6 * t[GENES].div(t[GENES].sum(axis=1), axis=0) for t in studies]
    expected = pd.concat([z_scores(np.log2(table + 1)) for table in per_million])
    np.testing.assert_allclose(cohort.features[GENES], expected, atol=1e-10)
    with pytest.raises(InputError, match="top_variance does not work on several studies"):
        Encoder.fit(cohort.features, Preparation(top_variance=5))


@pytest.mark.parametrize("prefix", ["", "P", "patient_00"])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_numbers_that_collide_are_different_people(prefix, is_sorted):
    studies = [study(seed, prefix=prefix) for seed in (0, 1)]
    for table in studies if is_sorted else ():
        table["time"], table["event"] = np.sort(np.ceil(table["time"] / 3)), 1
    cohort = read_cohort(studies, **OUTCOME)
    assert len({*cohort.ids}) == len(cohort) == 240


@pytest.mark.filterwarnings("ignore:Of the patients whom")
@pytest.mark.parametrize("kind", ["named", "barcodes", "numbered", "followed longer", "some"])
def test_a_patient_in_two_studies_counts_once(kind):
    prefix = {"named": None, "barcodes": "TCGA-AB-100"}.get(kind, "")
    first, second, repeats = study(0, prefix=prefix), study(1, prefix=prefix), 30
    if kind == "named":
        second.loc[:29, "patient_id"] = first["patient_id"][:30]
    elif kind == "barcodes":
        second["patient_id"] = [f"TCGA.AB.100{at}.01" for at in range(91, 211)]
    elif kind == "some":
        second.loc[:29, ["time", "event"]] = first[["time", "event"]][:30]
    else:
        second.loc[30:, "patient_id"] = [str(at) for at in range(500, 590)]
        second.loc[:29, ["time", "event"]] = first[["time", "event"]][:30]
        second.loc[:29, "time"] += (kind == "followed longer") * 5 * (1 - first["event"][:30])
    cohort = read_cohort([first, second], **OUTCOME)
    assert len(cohort) == 240 - repeats
    assert cohort.time.tolist() == [*first["time"], *second["time"][repeats:]]
    assert [len(lost.ids) for lost in cohort.flow.dropped] == [repeats]


def test_studies_with_nothing_in_common_are_refused_with_what_each_has():
    first, second = study(0), study(1)
    proteins = second[["time", "event"]].assign(P1=second["G0"])
    code, text = refusal({"a": first, "b": proteins})
    assert code == "no_common_features"
    assert "'a' has 'G0'" in text
    assert "'b' has 'P1'" in text
    code, text = refusal({"a": first, "b": second.rename(columns={"time": "rfs_days"})})
    assert code == "no_common_endpoint"
    assert "'a' has 'time'" in text
    assert "'rfs_days'" in text
    assert refusal([first, first])[0] == "too_few_subjects"
    assert refusal(["x/a.csv", "x/a.csv"])[0] == "repeated_studies"
    with pytest.raises(InputError, match="is a list"):
        read_screen([first, second], **OUTCOME)


@pytest.mark.parametrize("options", [{}, {"censor_at": 20}, {"time_unit": "months"}])
def test_times_in_different_units_are_refused(options):
    in_days = study(1).eval("time = time * 30.4")
    code, text = refusal({"a": study(0), "b": in_days}, **options)
    assert code == "other_time_unit"
    assert "'a' has times" in text
    assert "'b' has times" in text


def test_years_beside_months_are_refused_but_not_longer_follow_up_in_a_known_unit():
    studies = {"a": study(0), "b": study(1).eval("time = time * 1.5 / 12")}
    assert refusal(studies)[0] == "other_time_unit"
    assert len(read_cohort(studies, time_unit="months", **OUTCOME)) == 240
    named = [table.rename(columns={"time": "os_months"}) for table in studies.values()]
    assert len(read_cohort(named, time="os_months", event="event")) == 240


@pytest.mark.parametrize(
    ("has_ids", "is_exome", "carriers"), [(1, True, 20), (0, True, 20), (1, False, 2)]
)
def test_a_gene_that_one_exome_study_never_names_is_0_there(has_ids, is_exome, carriers, tmp_path):
    for at, name in enumerate("ab", 1):
        calls = [("TP53", 7157, "", range(30)), (f"ONLY{at}", at * has_ids, "", range(carriers))]
        for file in test_genes.study(tmp_path / name, calls, is_declared=is_exome).iterdir():
            file.write_text(re.sub(r"\bS(\d+)", rf"{name}\1", file.read_text()))
    cohort = read_cohort([tmp_path / name for name in "ab"], time="OS_MONTHS", event="OS_STATUS")
    # Without ids, the two may be one gene under two symbols.
    expected = {"TP53": [30, 30]} | (
        {"ONLY1": [20, 0], "ONLY2": [0, 20]} if has_ids and is_exome else {}
    )
    assert cohort.features.groupby(cohort.study).sum().to_dict("list") == expected
    assert cohort.features.notna().all(axis=None)


def test_a_training_study_is_known_by_its_contents_and_not_by_its_name(tmp_path):
    (tmp_path / "other").mkdir()
    files = {"a": study(0), "b": study(1), "copy": study(1), "other/b": study(2, shift=9)}
    for name, table in files.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    cohort = read_cohort([tmp_path / "a.csv", tmp_path / "b.csv"], **OUTCOME)
    encoder = Encoder.from_state_dict(Encoder.fit(cohort.features).state_dict())
    assert {*read_subjects(tmp_path / "copy.csv", encoder).strata} == {"b"}
    with pytest.raises(InputError, match="but other contents"):
        read_subjects(tmp_path / "other/b.csv", encoder)
    new = read_subjects(tmp_path / "other/b.csv", encoder, study="new study").features
    np.testing.assert_allclose(new[GENES], z_scores(files["other/b"][GENES]), atol=1e-12)


def test_a_cohort_with_no_censoring_is_said_to_have_none():
    notes = read_cohort(study(0).assign(event=1), **OUTCOME).notes
    assert "In 'event', the event is 1 (120 rows); no row is censored." in notes


def test_shared_ids_with_other_deaths_are_warned_of():
    first, second = study(0), study(1)
    second.loc[:29, "patient_id"] = first["patient_id"][:30]
    with pytest.warns(torchpic.PICWarning, match="another time in each"):
        read_cohort([first, second], **OUTCOME)


def test_each_study_may_have_its_own_features_and_columns(tmp_path):
    studies, files = {"a": study(0, prefix=""), "b": study(1, prefix="", unit=5)}, {}
    for name, table in studies.items():
        files[name] = tmp_path / f"{name}.csv"
        table.set_index("patient_id")[GENES][::-1].to_csv(files[name])
    tables = {name: table.drop(columns=GENES) for name, table in studies.items()}
    tables["a"] = tables["a"].assign(ward=1.5, age=tables["a"]["age"].astype("category"))
    cohort = read_cohort(tables, features_path=files, exclude=["ward"], **OUTCOME)
    expected = pd.concat([z_scores(table[["age", *GENES]]) for table in studies.values()])
    np.testing.assert_allclose(cohort.features[["age", *GENES]], expected, atol=1e-12)


def test_a_gene_is_shared_by_its_id_whatever_its_symbol(tmp_path):
    symbols = {"a": "KMT2C", "b": "MLL3"}
    for at, (name, symbol) in enumerate(symbols.items()):
        calls, rows = (
            [(symbol, 58508, "", range(20 + at))],
            [(symbol, 58508), (f"ONLY{at}", at + 1)],
        )
        folder = test_genes.study(tmp_path / name, calls, rows)
        for file in folder.iterdir():
            file.write_text(re.sub(r"\bS(\d+)", rf"{name}\1", file.read_text()))
    cohort = read_cohort([tmp_path / name for name in symbols], time="OS_MONTHS", event="OS_STATUS")
    assert cohort.features["KMT2C:mutation"].groupby(cohort.study).sum().tolist() == [20, 21]
    assert {*cohort.features} == {"KMT2C:mutation", "KMT2C:expression"}
    encoder = Encoder.fit(cohort.features, types=cohort.types)
    again = read_subjects(tmp_path / "b", encoder).features
    np.testing.assert_allclose(again[cohort.features.columns], cohort.features[100:], atol=1e-12)


def test_a_column_in_other_codes_is_left_out_until_its_levels_are_given():
    second = study(1).replace({"female": "F", "male": "M"})
    with pytest.warns(torchpic.PICWarning, match="code 'sex' differently"):
        cohort = read_cohort([study(0), second], **OUTCOME)
    assert "sex" not in cohort.features
    levels = {"sex": {"female": ["female", "F"], "male": ["male", "M"]}}
    joined = read_cohort([study(0), second], levels=levels, **OUTCOME).features["sex"]
    assert joined.equals(read_cohort([study(0), study(1)], **OUTCOME).features["sex"])


def test_a_fit_needs_the_strata(fitted):
    cohort, result = fitted
    assert {*result.selected_names} == {"G0", "TP53"}
    from_arrays = SurvivalDataModule.from_arrays
    for function in (torchpic.fit, torchpic.fit_competing, torchpic.cross_validate, from_arrays):
        with pytest.raises(InputError, match=r"strata=cohort\.strata"):
            function(cohort.features, cohort.event, cohort.time)
    batch = cohort.features, np.tile(cohort.event, (2, 1)), np.tile(cohort.time, (2, 1))
    with pytest.raises(InputError, match=r"strata=cohort\.strata"):
        torchpic.fit_batch(*batch)
    each = torchpic.fit_batch(*batch, cohort.study == [["a"], ["b"]], n_draws=99)
    assert [result.n for result in each] == [120, 120]


def test_a_saved_model_predicts_for_its_studies_and_for_a_new_one(fitted, tmp_path):
    cohort, result = fitted
    result.save(tmp_path / "model.pt")
    model, risks = torchpic.load(tmp_path / "model.pt"), result.predict(cohort.features)
    patient = model.recipe.read(three()["c"][5:6], study="c")
    assert model.predict(patient.features).item() == pytest.approx(risks[245].item())
    assert patient.strata.tolist() == ["c"]
    new = study(7, counts=True)
    by_hand = new.assign(**z_scores(np.log2(new[GENES] + 1)))
    expected = (by_hand[["G0", "TP53"]] - cohort.features[["G0", "TP53"]].mean()).to_numpy() @ [
        float(result.risk_coef[result.names.index(name)]) for name in ("G0", "TP53")
    ]
    for x in (model.recipe.read(new).features, torchpic.adapt(model, new, standardize=True)):
        np.testing.assert_allclose(model.predict(x), expected, atol=1e-9)
    found = torchpic.validate(model, new, new["event"], new["time"], standardize=True)
    np.testing.assert_allclose(found.out_of_fold["selection"], expected, atol=1e-9)
    with pytest.raises(InputError, match="scaled within each study"):
        model.predict(study(7, shift=0.5))
    with pytest.raises(InputError, match="say which in study"):
        model.recipe.read(new[:3])


def test_cross_validation_leaves_out_a_study_at_a_time(fitted):
    cohort = fitted[0]
    data = cohort.features, cohort.event, cohort.time, cohort.study
    found = torchpic.cross_validate(*data, strata=cohort.strata, n_draws=199, predictor=False)
    assert [fit.baseline.strata for fit in found.results] == [("b", "c"), ("a", "c"), ("a", "b")]
    assert found.c_index["selection"] > 0.65
