"""The protocol of splits, and ``torchpic compare`` on a user's file."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import torchpic
from torchpic.cli import main
from torchpic.data import load_cohort, read_cohort, simulate
from torchpic.fitting.resampling import stratified_subsets
from torchpic.metrics import harrell_c
from torchpic.studies import compare, run_study
from torchpic.studies.runner import fit_each

FEW = {"splits": 4, "methods": ["pic-scad"], "progress": False}


@pytest.fixture
def table():
    """Two strong features, one with gaps and one a category, and a level seen only once."""
    x = simulate(150, 4).x
    x[:, 1] = x[:, 1] > 0
    data = simulate(x=x[:, :2], s=2, sizes=(1, 1))
    frame = pd.DataFrame(x, columns=["=marker", "arm", "noise", "site"])
    frame["arm"] = np.where(x[:, 1], "b", "a")
    frame["site"] = ["rare", *np.where(x[1:, 3] > 0, "north", "south")]
    frame.loc[::6, "=marker"] = np.nan
    return frame.assign(days=data.time, status=data.event + 1)


@pytest.fixture
def cohort(table):
    return read_cohort(table, time="days", event="status", event_values=[2])


def test_a_split_matches_the_protocol_done_by_hand(table, cohort):
    for row in compare(cohort, **FEW).tables["runs"].itertuples():
        test = stratified_subsets(cohort.event, 4, 0.3, 0)[row.split]
        marker = table["=marker"].fillna(table.loc[~test, "=marker"].mean())
        x = pd.DataFrame({"=marker": marker, "arm=b": 1.0 * (table["arm"] == "b")})
        assert json.loads(row.selected) == list(x)
        outcome = Surv.from_arrays(cohort.event, cohort.time)
        refit = CoxPHSurvivalAnalysis().fit(x[~test], outcome[~test])
        assert row.c_index == pytest.approx(refit.score(x[test], outcome[test]), abs=1e-9)


def test_pic_is_scored_as_a_fit_predicts_and_only_pic_fdr_takes_the_fdr():
    pbc, methods = load_cohort("pbc"), {"pic-scad": {}, "pic-fdr": {"fdr": 0.4}}
    found = compare(pbc, methods=[*methods], splits=2, test_share=0.6, fdr=0.4, progress=False)
    x, fits = pbc.features, []
    for row in found.tables["runs"].itertuples():
        test = stratified_subsets(pbc.event, 2, 0.6, 0)[row.split]
        training = x[~test], pbc.event[~test], pbc.time[~test]
        fits.append(fit := torchpic.fit(*training, null="pivotal", **methods[row.method]))
        assert json.loads(row.selected) == fit.selected_names
        risks = fit.predict(x[test])
        assert row.c_index == pytest.approx(harrell_c(risks, pbc.event[test], pbc.time[test]))
    assert any(fit.is_firth for fit in fits)
    assert fits[0].selected != fits[2].selected


def test_held_out_features_reach_no_fit(cohort, monkeypatch):
    seen = []

    def spy(data_sets, options):
        seen.append([one.x for one in data_sets])
        return fit_each(data_sets, options)

    monkeypatch.setattr("torchpic.studies.runner.fit_each", spy)
    test = stratified_subsets(cohort.event, 1, 0.3, 0)[0]
    changed = cohort.features.copy()
    changed.loc[test, "=marker"] += 100
    changed["site"] = changed["site"].astype(str).where(~test, "elsewhere")
    for features in (cohort.features, changed):
        compare(replace(cohort, features=features), **FEW | {"splits": 1})
    np.testing.assert_array_equal(*seen)


def test_empty_models_count_as_a_half_and_are_also_left_out():
    result = compare(load_cohort("lung"), **FEW | {"splits": 20})
    runs, row = result.tables["runs"], result.table.iloc[0]
    empty = runs["size"] == 0
    assert 0 < row["empty_share"] == empty.mean()
    assert (runs.loc[empty, "c_index"] == 0.5).all()
    assert row["median_c"] == np.median(runs["c_index"])
    assert row["median_c_nonempty"] == np.median(runs.loc[~empty, "c_index"])


def test_compare_is_the_cohorts_study_and_grouping_changes_nothing(monkeypatch):
    study = run_study("cohorts", cohorts=["pbc"], **FEW).tables["runs"]
    monkeypatch.setattr("torchpic.studies.experiments.splits._GROUP_CELLS", 1)
    own = compare(load_cohort("pbc"), name="pbc", **FEW).tables["runs"]
    pd.testing.assert_frame_equal(
        own.drop(columns="cpu_seconds"), study.drop(columns="cpu_seconds")
    )


def test_the_command_on_a_file_and_again_after_the_file_changes(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.to_csv("my $trial_$.csv", index=False)
    columns = ["--data.time", "days", "--data.event", "status", "--data.event_values", "[2]"]
    assert main(["compare", "--data.path", "my $trial_$.csv", *columns, "--quick"]) == 0
    out = Path("runs/compare-my $trial_$-quick")
    shares = pd.read_csv(out / "selected.csv")
    assert set(shares.loc[shares["share"] == 1, "feature"]) >= {"'=marker", "arm=b"}
    assert (pd.read_csv(out / "table.csv")["median_c"] > 0.7).all()

    shuffled = table.assign(days=np.random.default_rng(0).permutation(table["days"]))
    shuffled.to_csv("my $trial_$.csv", index=False)
    assert main(["compare", "--config", str(out / "config.yaml"), "--out", str(out)]) == 0
    assert (pd.read_csv(out / "table.csv")["median_c"] < 0.7).all()


def test_the_shipped_config_runs(tmp_path):
    config = Path(__file__).parents[3] / "configs" / "compare.yaml"
    assert main(["compare", "--config", str(config), "--quick", "--out", str(tmp_path)]) == 0
    assert pd.read_csv(tmp_path / "table.csv")["splits"].tolist() == [3] * 6


def test_an_input_is_never_overwritten(table, tmp_path, capsys):
    table.to_csv(tmp_path / "table.csv")
    assert (
        main(["compare", "--data.path", str(tmp_path / "table.csv"), "--out", str(tmp_path)]) == 1
    )
    assert "Change --out" in capsys.readouterr().err


def test_rows_that_the_reader_grouped_are_not_blamed_on_a_setting(table):
    doubled = pd.concat([table, table[1:3]], ignore_index=True)
    with pytest.raises(ValueError, match=r"^Among '2', '3', '151', '152', .* Keep one row of each"):
        compare(read_cohort(doubled, time="days", event="status", event_values=[2]))


def test_designs_that_the_baselines_lack_are_refused(cohort):
    with pytest.raises(ValueError, match=r"^weight is set"):
        compare(replace(cohort, weight=np.ones(len(cohort))))
    with pytest.raises(ValueError, match="holds out 1 of 4 events"):
        compare(replace(cohort, event=np.arange(len(cohort)) < 4))
    with pytest.raises(ValueError, match="read_cohort"):
        compare(cohort.features)


@pytest.mark.parametrize(
    "edit",
    [
        lambda cohort: {"features": cohort.features.assign(noise=cohort.features["noise"] + 1e-6)},
        lambda cohort: {"time": cohort.time[::-1]},
        lambda cohort: {"event": cohort.event ^ (np.arange(len(cohort)) < 2)},
    ],
)
def test_a_comparison_keeps_nothing_of_other_data(cohort, tmp_path, edit, monkeypatch):
    monkeypatch.setattr("torchpic.studies.api.write_outputs", lambda *_: None)
    settings = FEW | {"methods": ["pic-scad", "bic"], "splits": 2, "n_draws": 39, "jobs": 1}
    for one, files in ((cohort, 2), (cohort, 2), (replace(cohort, **edit(cohort)), 4)):
        compare(one, out=tmp_path, **settings)
        assert len([*tmp_path.glob("cache/*.pt")]) == files


def test_repeated_patients_are_refused_and_a_doubt_is_stated_under_the_table(cohort):
    with pytest.raises(ValueError, match="180 rows seem to be of 60 subjects"):
        compare(cohort.take(np.repeat(np.arange(60), 3)), **FEW | {"splits": 1, "vouch": ["arm"]})
    skewed = 1 / np.arange(1, len(cohort) + 1) ** 2
    with pytest.warns(torchpic.PICWarning, match="most of the variance") as caught:
        result = compare(
            replace(cohort, features=cohort.features.assign(skewed=skewed)), **FEW | {"splits": 1}
        )
    assert str(caught[0].message) in " ".join(result.text.split())


def test_a_doubt_about_the_rows_labels_is_given_once(cohort):
    features = cohort.features.set_axis([f"P{row}" for row in range(len(cohort))])
    unlabelled = replace(cohort, features=features, event=pd.Series(cohort.event))
    with pytest.warns(torchpic.PICWarning) as caught:
        compare(unlabelled, **FEW | {"splits": 1})
    assert [warning.message.code for warning in caught] == ["paired_by_position"]
