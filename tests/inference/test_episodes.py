"""What must not change, or must be said, when follow-up comes in episodes."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import torchpic
from torchpic import PICWarning, cli, metrics
from torchpic.lightning import SurvivalDataModule
from torchpic.report import plot_risk_groups, write_report
from torchpic.report.cohort import Analysed, stages
from torchpic.report.performance import calibration_points

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(150, 2))
DEATH, END = RANDOM.exponential(size=150) / np.exp(X[:, 0]), RANDOM.uniform(0, 3, 150)
EVENT, TIME = DEATH < END, np.minimum(DEATH, END)
# Those at high risk have more episodes.
PIECES = np.where(X[:, 0] > 0.5, 6, 2)
WHO = np.arange(150).repeat(PIECES)
STEP = np.concatenate([np.arange(count) for count in PIECES])
IS_LAST = PIECES[WHO] == STEP + 1
ROWS = pd.DataFrame(
    {
        "id": WHO,
        "entry": TIME[WHO] * (STEP / PIECES[WHO]),
        "time": TIME[WHO] * ((STEP + 1) / PIECES[WHO]),
        "event": EVENT[WHO] * IS_LAST * 1,
        "a": X[WHO, 0],
        "b": X[WHO, 1],
    }
)
CUT, DESIGN = (ROWS["event"], ROWS["time"]), {"entry": ROWS["entry"], "subject": WHO}
READING = {"subject": "id", "entry": "entry", "time": "time", "event": "event"}


def test_cutting_moves_no_risk_group_and_no_point_of_calibration():
    whole = torchpic.cross_validate(X, EVENT, TIME, 3, lam=0, predictor=False)
    cut = torchpic.cross_validate(X[WHO], *CUT, 3, **DESIGN, lam=0, predictor=False)
    assert cut.risk_groups().tolist() == whole.risk_groups()[WHO].tolist()
    found, expected = (np.array(calibration_points(v, "selection", 0.3, 4)) for v in (cut, whole))
    np.testing.assert_allclose(found[:, :2], expected[:, :2], atol=1e-6)


def test_risk_groups_of_families_are_thirds():
    result = torchpic.fit(X, EVENT, TIME, subject=np.arange(150) // 3, lam=0)
    assert result.risk_groups(X).bincount().tolist() == pytest.approx([50] * 3, abs=1)


def test_the_end_of_an_episode_is_no_censoring():
    curve = metrics.kaplan_meier(*CUT, **DESIGN)
    assert curve.times[curve.censored > 0].tolist() == sorted(TIME[~EVENT])


def test_copies_are_not_called_subjects_and_give_no_narrow_band():
    twice = np.arange(150).repeat(2)
    result, ax = torchpic.fit(X, EVENT, TIME, lam=0), Figure().subplots()
    plot_risk_groups(
        result, X[twice], EVENT[twice], TIME[twice], subject=twice, at_risk=True, ax=ax
    )
    assert "Rows at risk" in [text.get_text() for text in ax.texts]
    assert ax.get_legend().texts[0].get_text().startswith("low risk: 100 rows")
    cause = (EVENT * (1 + (X[:, 1] > 0)))[twice]
    assert metrics.aalen_johansen(cause, TIME[twice], subject=twice)[1].se.isnan().all()


def test_the_flow_counts_subjects_and_loses_no_episode(tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    data = SurvivalDataModule(tmp_path / "rows.csv", val_share=0.2, **READING)
    data.setup()
    assert "Set aside 30 subjects for held-out metrics." in data.notes
    assert stages(data.flow, Analysed(120, None)) == [
        ([], f"{len(ROWS)} rows in the files"),
        ([], f"{len(ROWS)} rows of 150 subjects in the cohort"),
        ([(30, "set aside for held-out metrics")], "120 subjects fitted"),
    ]


def test_a_rare_cause_is_shared_out(tmp_path):
    is_rare = np.isin(WHO, np.flatnonzero(EVENT)[:12])
    ROWS.assign(event=ROWS["event"] * (1 + is_rare)).to_csv(tmp_path / "rows.csv", index=False)
    for seed in range(3):
        options = {"val_share": 0.25, "seed": seed, "causes": [1, 2]}
        data = SurvivalDataModule(tmp_path / "rows.csv", **options, **READING)
        data.setup()
        assert (data.val_data.endings.places == 1).sum() == 3


def test_follow_up_after_a_competing_event_is_refused():
    cause = ROWS["event"].to_numpy() * (1 + WHO % 2)
    torchpic.fit_competing(X[WHO], cause, ROWS["time"], **DESIGN, lam=0)
    cause[0] = 1
    with pytest.raises(ValueError, match="goes on after an event for 1 subject, as after row 0"):
        torchpic.fit_competing(X[WHO], cause, ROWS["time"], **DESIGN, lam=0)
    found = torchpic.fit_competing(X[WHO], cause, ROWS["time"], **DESIGN, lam=0, vouch="event")
    assert found.results[1].events == (cause == 1).sum()


def test_the_final_outcome_in_every_episode_is_a_leak_and_the_time_so_far_is_none():
    noise = np.random.default_rng(1).normal(size=len(ROWS)) / 100
    added = {"u": EVENT[WHO] * 1.0, "v": 3 * TIME[WHO] + 40, "w": ROWS["entry"] + noise}
    table = ROWS.assign(**added, a=ROWS["a"] + noise)
    with pytest.warns(PICWarning):
        fitted = torchpic.fit(table[["a", *added]], *CUT, **DESIGN, lam=1).notes
    leaks = [note.fields["columns"] for note in fitted if note.code == "leak"]
    assert sorted(name for names in leaks for name in names) == ["u", "v"]


def test_inspect_gives_the_follow_up_of_subjects(tmp_path, capsys):
    ROWS.assign(entry=100 * ROWS["entry"], time=100 * ROWS["time"]).to_csv(
        tmp_path / "rows.csv", index=False
    )
    assert not cli.main(["inspect", str(tmp_path / "rows.csv")])
    row = next(
        line for line in capsys.readouterr().out.split("\n") if f" {len(ROWS)} " in line[15:]
    )
    assert row.split()[-1] == f"{metrics.kaplan_meier(~EVENT, 100 * TIME).median:.1f}"


def test_held_out_subjects_without_names_are_refused(tmp_path):
    with pytest.raises(ValueError, match="held_out is a tuple"):
        write_report(torchpic.fit(X, EVENT, TIME), tmp_path / "r.html", held_out=(X, EVENT, TIME))
