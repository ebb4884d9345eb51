"""A leak that would enter a model is refused; strong predictors and ordinary ties are not."""

import shlex

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl

import torchpic
from tests.checks.helpers import codes, quietly
from tests.lightning.conftest import _ignore_advice  # noqa: F401
from torchpic.cli import main
from torchpic.data import load_cohort, simulate
from torchpic.lightning import MLP, PICCoxModule, SurvivalDataModule
from torchpic.report import write_report
from torchpic.sklearn import PICCox

LEAKS = {
    "the event": lambda random, event, time: event * 1.0,
    "progression": lambda random, event, time: random.random(len(time)) < 0.15 + 0.75 * event,
    "a cause of death": lambda random, event, time: event & (random.random(len(time)) < 0.5),
    "visits": lambda random, event, time: random.poisson(12 * time / time.mean()),
    "months to relapse": lambda random, event, time: time / 30 * random.uniform(0.2, 1, len(time)),
    "days to treatment": lambda random, event, time: time * random.random(len(time)),
    "imputed days to death": lambda random, event, time: np.where(event, time, time[event].mean()),
}


@pytest.mark.parametrize("name", ["pbc", "lung", "gbsg"])
def test_clean_cohorts_pass_and_each_kind_of_leak_is_named(name):
    cohort = load_cohort(name)
    outcomes = cohort.event, cohort.time
    assert codes(cohort.features, *outcomes) == []
    for kind, make in LEAKS.items():
        x = cohort.features.assign(late=make(np.random.default_rng(0), *outcomes))
        with pytest.raises(torchpic.PICError, match=r"vouch=\['late'\]") as refused:
            torchpic.fit(x, *outcomes, n_draws=39, predictor=True)
        assert (refused.value.code, refused.value.fields["columns"]) == ("leak", ["late"]), kind


def test_a_leak_is_found_among_thousands_of_columns_and_by_its_gaps():
    data = simulate(150, 5000, 2)
    x = pd.DataFrame(data.x).add_prefix("x")
    x["x77"] = data.time * np.random.default_rng(0).uniform(0.3, 1, 150)
    x.loc[~data.event, "x4321"] = np.nan
    with pytest.warns(torchpic.PICWarning, match="may give the outcome away.*does not use"):
        result = torchpic.fit(x, data.event, data.time, lam=1.0)
    found = [note.fields for note in result.notes if note.code == "leak"]
    assert {one["columns"][0]: one["finding"] for one in found} == {
        "x77": "bound",
        "x4321": "gaps_event",
    }


@pytest.fixture(scope="module")
def leaky(pbc_data):
    x, event, time = pbc_data
    share = np.random.default_rng(0).uniform(0.2, 1, len(x))
    return x.assign(**{"on drug": time / 30 * share}), event, time


def trained(x, event, time, backbone=None, **options):
    module = PICCoxModule(backbone, backbone_epochs=1, **options)
    trainer = pl.Trainer(
        logger=False, enable_checkpointing=False, enable_progress_bar=False, max_epochs=-1
    )
    trainer.fit(module, datamodule=SurvivalDataModule.from_arrays(x, event, time))
    return module.result


DOORS = {
    "fit": torchpic.fit,
    "covariate": lambda *data, **more: torchpic.fit(*data, unpenalized=["on drug"], **more),
    "curves": lambda *data, **more: torchpic.fit(*data, smooth=["on drug"], **more),
    "causes": lambda x, event, time, **more: torchpic.fit_competing(
        x, event * (1 + np.arange(len(x)) % 2), time, **more
    ),
    "cross_validate": torchpic.cross_validate,
    "split_refit": torchpic.split_refit,
    "path": lambda *data, **more: torchpic.coefficient_path(*data, [0.1], **more),
    "stability": lambda *data, **more: torchpic.selection_stability(*data, 2, **more),
    "estimator": lambda x, *y, **more: PICCox(**more).fit(x, np.rec.fromarrays(y)),
    "module": trained,
    "backbone": lambda *data, **more: trained(*data, MLP(), **more),
}


@pytest.mark.parametrize("door", DOORS)
def test_a_leak_is_refused_at_every_door_until_it_is_vouched_for(door, leaky):
    with pytest.raises(torchpic.PICError, match="'on drug' may give the outcome away"):
        DOORS[door](*leaky, n_draws=199)
    assert DOORS[door](*leaky, n_draws=199, vouch=["on drug"]) is not None


DERIVED = {
    "died in three years": lambda x, event, time: event & (time < 1095),
    "long or short": lambda x, event, time: np.where(time > 1095, "long", "short"),
    "bands of time": lambda x, event, time: pd.cut(time, 5),
    "age at last contact": lambda x, event, time: (x["age"] + time / 365).round(),
}


@pytest.mark.parametrize("kind", DERIVED)
def test_a_column_that_is_derived_from_the_outcome_is_refused(kind, pbc_data):
    x, event, time = pbc_data
    with pytest.raises(torchpic.PICError) as refused:
        torchpic.cross_validate(x.assign(late=DERIVED[kind](*pbc_data)), event, time)
    assert (refused.value.code, refused.value.fields["columns"]) == ("leak", ["late"])


def test_a_column_that_tells_who_had_any_cause_is_refused(pbc_data):
    x, event, time = pbc_data
    with pytest.raises(torchpic.PICError, match="'dead' may give the outcome away"):
        torchpic.fit_competing(x.assign(dead=event), event * (1 + x.index % 3), time)


def test_in_a_batch_only_the_problem_whose_labels_differ_is_refused(pbc_data):
    x, event, time = pbc_data
    labelled, others = x.set_axis(x.index + 500), pd.Series(event, x.index + 1000)
    results = quietly(torchpic.fit_batch, [x, labelled], [event, others], time, lam=0.1)
    assert [result.status for result in results] == ["converged", "invalid"]


@pytest.mark.parametrize("door", [torchpic.cross_validate, trained])
def test_normal_tissue_in_a_frame_is_refused(door, pbc_data):
    x, event, time = pbc_data
    x = x.set_axis([f"TCGA-AB-{1000 + row}-{'11' if row < 20 else '01'}A" for row in x.index])
    with pytest.raises(torchpic.PICError, match="20 rows of normal tissue"):
        door(x, event, time)


def test_vouching_for_one_column_leaves_the_others_checked(leaky):
    x, event, time = leaky
    with pytest.raises(torchpic.PICError) as refused:
        torchpic.fit(x.assign(dead=event), event, time, vouch="on drug", predictor=True)
    assert refused.value.fields["columns"] == ["dead"]


def test_in_a_batch_only_the_problem_that_leaks_is_refused(leaky):
    x, event, time = leaky
    order = np.random.default_rng(0).permutation(len(x))
    with pytest.warns(torchpic.PICWarning, match="1 invalid"):
        wrong, right = torchpic.fit_batch(x, [event, event[order]], [time, time[order]])
    assert (wrong.status, wrong.reason.code, wrong.selected) == ("invalid", "leak", [])
    assert right.lam == pytest.approx(torchpic.fit(x, event[order], time[order]).lam, 1e-5)


def test_both_remedies_of_the_command_work_to_the_letter(leaky, tmp_path, capsys):
    x, event, time = leaky
    x.assign(time=time, death=event * 1).to_csv(tmp_path / "a.csv", index=False)
    line = f"fit --data.path {tmp_path}/a.csv --data.time time --data.event death --cv.folds 0"
    assert main([*line.split(), "--out", f"{tmp_path}/refused"]) != 0
    words = shlex.split(" ".join(capsys.readouterr().err.split()).replace("'.", "' ."))
    for flag, is_selected in {"--data.exclude": False, "--model.vouch": True}.items():
        out = tmp_path / flag[2:]
        assert main([*line.split(), "--out", str(out), flag, words[words.index(flag) + 1]]) == 0
        assert ("on drug" in torchpic.load(out / "model.pt").selected_names) == is_selected


def test_a_doubt_that_remains_reaches_the_refit_the_file_and_the_report(pbc_data, tmp_path):
    x, event, time = pbc_data
    data = x.set_axis([f"P{row}" for row in x.index]), pd.Series(event), time
    with pytest.warns(torchpic.PICWarning, match="paired by position") as caught:
        result = torchpic.fit(*data)
    assert len(caught) == 1
    result.save(tmp_path / "model.pt")
    loaded, (doubt,) = torchpic.load(tmp_path / "model.pt"), result.notes
    assert doubt.code == "paired_by_position"
    assert doubt in torchpic.refit(loaded, *pbc_data).notes
    assert doubt in quietly(torchpic.cross_validate, *data, n_draws=39).notes
    write_report(tmp_path / "page.html", loaded)
    assert 'class="warning">x and event are paired' in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("n", [100, 300, 3000])
def test_strong_predictors_and_ordinary_ties_raise_no_alarm(n):
    alarms = 0
    for seed in range(24):
        random = np.random.default_rng(seed)
        x = random.normal(size=(n, [1, 3, 20][seed % 3]))
        x = [x, x.round(), x > 0, np.tanh(x @ random.normal(size=(x.shape[1], 16)))][seed % 4] * 1.0
        risk = x[:, 0] / x[:, 0].std() * (1.0 if seed % 4 == 2 else 2.5)
        failure, end = random.exponential(size=n) / np.exp(risk), random.exponential(2, n)
        time = np.minimum(failure, end)
        time = [time, np.ceil(time * 100), np.ceil(time * 3)][seed // 8]
        alarms += bool(codes(x, failure <= end, time, lam=1.0))
    assert alarms == 0


@pytest.mark.parametrize("sizes", [[1.0], [2.0], [1.0, -1.0]])
def test_a_predictor_of_censoring_as_well_is_no_leak(sizes):
    for seed in range(10):
        random = np.random.default_rng(seed)
        x = random.normal(size=(200, len(sizes)))
        time = np.ceil(500 * random.exponential(size=200) * np.exp(x @ sizes))
        assert codes(x + 8, random.random(200) < 0.7, time, lam=1.0) == []


def test_visits_and_a_strong_indicator_raise_no_alarm():
    for seed in range(15):
        random = np.random.default_rng(seed)
        x, failure = random.normal(size=(400, 3)), random.exponential(size=400)
        end = random.uniform(0, 4, 400)
        at_visits = np.where(failure <= end, np.ceil(12 * failure) / 12, end)
        assert codes(x[:200], (failure <= end)[:200], at_visits[:200], lam=1.0) == []
        end = random.uniform(1, 2, 400)
        for log_ratio in (2.0, 4.0):
            fails = failure * 5 / np.exp(log_ratio * (x[:, 0] > 0))
            assert codes(x > 0, fails <= end, np.minimum(fails, end), lam=1.0) == []
