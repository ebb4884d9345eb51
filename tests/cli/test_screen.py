import re

import numpy as np
import pandas as pd
import pytest

import torchpic
from tests.torchrun import on_two_ranks
from torchpic.cli import main
from torchpic.data import simulate
from torchpic.fitting import screening
from torchpic.fitting.cache import digest
from torchpic.options.fit import DEFAULTS

DATA = simulate(120, 10, 2, n_outcomes=5)
NAMES = ["=SUM(A1)", *"bcdefghij"]


@pytest.fixture
def config(tmp_path):
    table = pd.DataFrame(DATA.x, columns=NAMES).assign(site=np.repeat(["north", "south"], 60))
    for number in range(5):
        table[f"drug{number}_days"] = DATA.time[number if number < 4 else 0]
        table[f"drug{number}_dead"] = DATA.event[number].astype(int)
    table.loc[:9, "drug1_days"] = np.nan
    table["drug4_days"] = np.random.default_rng(0).permutation(table["drug4_days"])
    table["drug4_dead"] = np.arange(120) % 3 // 2
    table.to_csv(tmp_path / "drugs.csv", index=False)
    (tmp_path / "screen.yaml").write_text(
        f"data:\n  path: {tmp_path / 'drugs.csv'}\n  time: '*_days'\n  event: '*_dead'\n"
        "  cohort: site\nmodel:\n  n_draws: 199\n  null: permutation\nblock_size: 2\n"
    )
    return ["screen", "--config", str(tmp_path / "screen.yaml"), "--out"]


def test_the_table_holds_each_single_fit(config, tmp_path):
    assert main([*config, str(tmp_path / "out")]) == 0
    table = pd.read_csv(tmp_path / "out" / "screen.csv")
    assert len(table.groupby(["outcome", "cohort"])) == 10
    rows = table.query("outcome == 'drug1' and cohort == 'north'")
    single = torchpic.fit(DATA.x[10:60], DATA.event[1, 10:60], DATA.time[1, 10:60], n_draws=199)
    assert rows.joint_p_value.is_monotonic_increasing
    rows = rows.set_index(rows.feature.str.lstrip("'").map(NAMES.index)).sort_index()
    assert rows.index.tolist() == single.selected
    refit = torchpic.refit(single, DATA.x[10:60], DATA.event[1, 10:60], DATA.time[1, 10:60])
    for expected, columns in [
        (single.to_frame(), ["coef", "refit_coef", "joint_p_value"]),
        (refit.to_frame(), ["hr_per_unit", "hr_per_sd_lower", "hr_per_sd_upper"]),
    ]:
        np.testing.assert_allclose(rows[columns], expected[columns], rtol=1e-5)
    assert rows.index[rows.confirmed].tolist() == single.confirmed
    assert rows.stand_ins.notna().all()
    assert set(rows.n) == {50}
    noise = table.query("outcome == 'drug4'")
    assert noise["size"].tolist() == [0, 0]
    assert noise.feature.isna().all()
    assert not table.feature.str.startswith("=", na=False).any()


def test_terms_have_a_false_discovery_rate_over_the_whole_screen(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("torchpic.cli.screen._MOST_EXAMINED", 11)
    data = simulate(150, 20, 6, sizes=(0.3, 0.6), n_outcomes=4)
    noise = simulate(x=data.x, s=0, n_outcomes=8)
    table = pd.DataFrame(data.x).add_prefix("x")
    outcomes = zip([*data.event, *noise.event], [*data.time, *noise.time], strict=True)
    for number, (event, time) in enumerate(outcomes):
        table[f"o{number}_e"], table[f"o{number}_t"] = 1 * event, time
    table.to_csv(tmp_path / "table.csv", index=False)
    words = [
        "--data.path",
        str(tmp_path / "table.csv"),
        "--data.time",
        "*_t",
        "--data.event",
        "*_e",
    ]
    words += ["--model.fdr", "0.1", "--out", str(tmp_path / "out")]
    assert main(["screen", *words]) == 0
    found = pd.read_csv(tmp_path / "out" / "screen.csv").query("role == 'selected'")
    first = torchpic.fit(data.x, data.event[0], data.time[0], fdr=0.1)
    assert set(found.query("outcome == 'o0'").feature) == set(first.selected_names)
    assert "stand_ins" not in found
    p_values = found.joint_p_value.to_numpy()
    rates = {p: 12 * p / (p_values <= p).sum() for p in p_values if p < 1}
    expected = [min([1, *(rate for at, rate in rates.items() if at >= p)]) for p in p_values]
    np.testing.assert_allclose(found.joint_q_value, expected, rtol=1e-5)
    printed = " ".join(capsys.readouterr().out.split())
    assert "--examine true" in printed
    assert f"Confirmed: {found.confirmed.sum()} terms" in printed
    assert f"the {(found.joint_q_value <= 0.1).sum()} terms with a joint_q_value" in printed


def test_an_interrupted_screen_resumes_and_other_settings_start_anew(
    config, tmp_path, monkeypatch, capsys
):
    fit_blocks = screening.fit_blocks

    def interrupted(*arguments):
        blocks = fit_blocks(*arguments)
        yield next(blocks) | next(blocks)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(screening, "fit_blocks", interrupted)
        assert main([*config, str(tmp_path / "out")]) == 130
    assert not (tmp_path / "out" / "screen.csv").exists()
    assert main([*config, str(tmp_path / "out")]) == 0
    assert "8 fitted now, 2 kept from before" in capsys.readouterr().out
    again = ["screen", "--config", str(tmp_path / "out" / "config.yaml")]
    assert main([*again, "--out", str(tmp_path / "whole")]) == 0
    assert len({(tmp_path / name / "screen.csv").read_text() for name in ("out", "whole")}) == 1
    assert main([*config, str(tmp_path / "out"), "--model.seed", "1"]) == 0
    assert "10 fitted now, 0 kept" in capsys.readouterr().out.splitlines()[-1]


def test_two_ranks_give_one_processs_table(config, tmp_path):
    assert main([*config, str(tmp_path / "one")]) == 0
    done = on_two_ranks(*config, str(tmp_path / "two"))
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("10 fitted now") == 1
    assert "5/5" in done.stderr
    assert len({(tmp_path / name / "screen.csv").read_text() for name in ("one", "two")}) == 1


@pytest.mark.filterwarnings("default::torchpic.PICWarning")
def test_named_outcomes_and_a_problem_without_events(tmp_path, capsys):
    table = pd.DataFrame(DATA.x, columns=NAMES).assign(t=DATA.time[0], e=1 * DATA.event[0])
    table.assign(rare=[1] + [0] * 119).to_csv(tmp_path / "table.csv", index=False)
    outcomes = "{os: {time: t, event: e}, rare: {time: t, event: rare}}"
    words = ["--data.path", str(tmp_path / "table.csv"), "--data.outcomes", outcomes]
    assert main(["screen", *words, "--model.unpenalized", "[b]", "--out", str(tmp_path)]) == 0
    assert "Warning: Some problems did not converge (1 no_events)" in capsys.readouterr().err
    table = pd.read_csv(tmp_path / "screen.csv")
    assert table.query("role == 'unpenalized'").feature.tolist() == ["b"]
    assert table.query("outcome == 'rare'").status.tolist() == ["no_events"]


@pytest.mark.filterwarnings("default::torchpic.PICWarning")
def test_imputed_values_and_a_covariate_that_a_cohort_lacks_are_reported(tmp_path, capsys):
    table = pd.DataFrame(DATA.x, columns=list("abcdefghij")).assign(
        t=DATA.time[0], e=1 * DATA.event[0]
    )
    table["site"], table["sex"] = np.repeat(["north", "south"], 60), ["f", "m"] * 30 + [None] * 60
    table.loc[:4, "a"] = np.nan
    table.to_csv(tmp_path / "table.csv", index=False)
    words = ["--data.path", str(tmp_path / "table.csv"), "--data.time", "t", "--data.event", "e"]
    words += ["--data.cohort", "site", "--model.unpenalized", "[a,sex]", "--out", str(tmp_path)]
    assert main(["screen", *words]) == 0
    assert "1 problems could not be adjusted" in capsys.readouterr().err
    rows = pd.read_csv(tmp_path / "screen.csv").query("feature == 'a'")
    assert rows.imputed.tolist() == [5, 0]
    assert "Not adjusted for 'sex', which is missing throughout" in rows.notes.iloc[1]


@pytest.mark.filterwarnings("default::torchpic.PICWarning")
def test_every_outcome_asked_for_has_a_row(config, tmp_path):
    path = tmp_path / "drugs.csv"
    table = pd.read_csv(path).rename(columns={"drug0_dead": "drugO_dead"})
    table = table.assign(
        drug2_dead=table.drug2_dead + 1, drug3_dead=table.drug3_dead.replace(0, np.nan)
    )
    table.assign(drug4_days=np.nan).to_csv(path, index=False)
    assert main([*config, str(tmp_path / "out")]) == 0
    found = pd.read_csv(tmp_path / "out" / "screen.csv").groupby("outcome").first()
    assert found.index[found.status == "skipped"].tolist() == ["drug0", "drug2", "drug3", "drugO"]
    assert "'drug0_dead'" in found.reason["drug0"]
    assert "--data.event_values" in found.reason["drug2"]
    assert "--data.blank_event censored" in found.reason["drug3"]
    assert (found.status["drug1"], found.n["drug4"]) == ("converged", 0)
    assert found.reason["drug4"]


@pytest.fixture
def screened(tmp_path, capsys):
    """Run a screen on a table, and return screen.csv and how many problems were fitted anew."""

    def run(table, *words, out="out"):
        table.to_csv(tmp_path / "table.csv", index=False)
        data = ["--data.path", str(tmp_path / "table.csv"), "--data.time", "*_t"]
        data += ["--data.event", "*_e", "--data.strata", "site", "--data.weight", "w"]
        options = ["--data.entry", "since", "--model.n_draws", "39", "--out", str(tmp_path / out)]
        assert main(["screen", *data, *options, *words]) == 0
        printed = capsys.readouterr()
        run.warnings = printed.err
        fitted = int(re.search(r"(\d+) fitted now", printed.out)[1])
        return pd.read_csv(tmp_path / out / "screen.csv"), fitted

    return run


def designed():
    table = pd.DataFrame(DATA.x, columns=list("abcdefghij"))
    for number, name in enumerate(("os", "dfs")):
        table[f"{name}_t"], table[f"{name}_e"] = 1 + DATA.time[number], 1 * DATA.event[number]
    return table.assign(site=["x", "y"] * 60, w=[1.0, 1.0, 2.0] * 40, since=0.0)


def with_cell(column, value):
    return lambda table: table.assign(**{column: table[column].mask(table.index == 3, value)})


EDITS = {
    "sign": (lambda table: table.assign(**{name: -table[name] for name in "abcdefghij"}), 2),
    "names": (lambda table: table.set_axis([*"jihgfedcba", *table.columns[10:]], axis=1), 2),
    "cell": (with_cell("a", 0.25), 2),
    "gap": (with_cell("a", np.nan), 2),
    "stratum": (with_cell("site", "x"), 2),
    "weight": (with_cell("w", 3.0), 2),
    "entry": (with_cell("since", 0.5), 2),
    "time": (with_cell("os_t", 2.0), 1),
    "event": (with_cell("dfs_e", 1 - DATA.event[1, 3]), 1),
    "no time": (with_cell("os_t", np.nan), 1),
    "nothing": (lambda table: table, 0),
}


@pytest.mark.parametrize("edit", EDITS)
def test_edited_data_are_fitted_anew_where_the_edit_bears(screened, edit):
    change, count = EDITS[edit]
    screened(designed())
    resumed, fitted = screened(change(designed()))
    assert fitted == count
    pd.testing.assert_frame_equal(resumed, screened(change(designed()), out="fresh")[0])


def test_every_option_but_where_and_in_how_much_memory_is_in_the_key(screened, monkeypatch):
    keys = []
    monkeypatch.setattr(screening, "digest", lambda *parts: keys.append(parts) or digest(*parts))
    screened(designed())
    assert next(part for part in keys[0] if isinstance(part, dict)).keys() == DEFAULTS.keys()
    assert screened(designed(), "--model.memory_gb", "2", "--model.device", "cpu")[1] == 0
    for words in (["--model.max_iter", "400"], ["--model.check_data", "false"]):
        assert screened(designed(), *words)[1] == 2
    assert screened(designed(), "--data.event_values", "[0]")[1] == 2


@pytest.mark.filterwarnings("always::torchpic.PICWarning")
def test_a_leak_costs_only_its_problem_and_is_told_again_when_that_is_kept(screened):
    table = designed().assign(j=lambda table: table["os_t"] * 30 + table["j"] / 100)
    for count in (2, 0):
        found, fitted = screened(table)
        assert fitted == count
        assert "1 problems were refused" in screened.warnings
        assert "'j'" in found.query("outcome == 'os'").reason.iloc[0]
        assert set(found.query("outcome != 'os'").status) == {"converged"}
    assert "invalid" not in set(screened(table, "--model.vouch", "[j]")[0].status)


def test_a_column_that_only_its_gaps_vary_for_an_outcome_is_not_selected(screened):
    table = designed().assign(dfs_e=1)
    is_early = table.dfs_t < table.dfs_t.quantile(0.3)
    table["gene"] = np.where(table.index >= 100, 1, np.where(is_early, np.nan, 0))
    table.loc[100:, "dfs_t"] = np.nan
    found = screened(table)[0].query("outcome == 'dfs'")
    assert {*found["n"]} == {100}
    assert "gene" not in {*found["feature"]}
