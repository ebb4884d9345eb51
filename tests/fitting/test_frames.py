"""An ordinary data frame gives, at every door, what its columns give once coded by hand."""

import numpy as np
import pandas as pd
import polars
import pytest
import pytorch_lightning as pl
import torch

import torchpic
from tests.lightning.conftest import _ignore_advice  # noqa: F401
from torchpic.lightning import PICCoxModule, SurvivalDataModule
from torchpic.report import write_report
from torchpic.sklearn import PICCox

RANDOM, N = np.random.default_rng(0), 300
FRAME = pd.DataFrame(
    {
        "site": RANDOM.choice(["colon", "lung", "skin"], N),
        "age": np.where(np.arange(N) < 10, np.nan, RANDOM.normal(60, 9, N)),
        "grade": pd.Categorical(RANDOM.integers(0, 3, N)),
        "noise": RANDOM.normal(size=N),
    }
)


def by_hand(frame):
    filled = frame.assign(age=frame["age"].fillna(frame["age"].mean()))
    coded = pd.get_dummies(filled, prefix_sep="=", drop_first=True, dtype=float)
    return coded[["site=lung", "site=skin", "age", "grade=1", "grade=2", "noise"]]


CODED = by_hand(FRAME)
RISK = (CODED["site=lung"] + CODED["grade=1"] + CODED["age"] / 15).to_numpy()
TIME, EVENT = RANDOM.exponential(np.exp(-RISK)), RANDOM.random(N) < 0.8
Y = np.rec.fromarrays([EVENT, TIME])


@pytest.mark.parametrize(
    ("options", "coded"),
    [
        ({"predictor": True}, {"predictor": True}),
        ({"unpenalized": [2]}, {"unpenalized": ["grade=1", "grade=2"]}),
        ({"groups": True, "smooth": [1]}, {"groups": True, "smooth": ["age"]}),
    ],
)
def test_a_fit_and_its_saved_model_encode_and_impute(options, coded, tmp_path):
    expected = torchpic.fit(CODED, EVENT, TIME, **coded)
    torchpic.fit(FRAME, EVENT, TIME, **options).save(tmp_path / "model.pt")
    result = torchpic.load(tmp_path / "model.pt")
    assert result.selected_terms == expected.selected_terms != []
    assert "imputed" in [note.code for note in result.notes]
    torch.testing.assert_close(result.predict(FRAME[:20]), expected.predict(CODED[:20]))
    refits = (
        torchpic.refit(result, FRAME, EVENT, TIME),
        torchpic.refit(expected, CODED, EVENT, TIME),
    )
    torch.testing.assert_close(refits[0].coef, refits[1].coef)
    write_report(tmp_path / "page.html", result, FRAME, EVENT, TIME)
    assert "Not cross-validated" not in (tmp_path / "page.html").read_text()


def test_the_other_functions_take_it():
    assert torchpic.lambda_pdb(FRAME) == pytest.approx(torchpic.lambda_pdb(CODED))
    for call in (torchpic.zero_threshold, torchpic.lambda_pdb):
        assert call(FRAME, EVENT, TIME) == pytest.approx(call(CODED, EVENT, TIME))
    for call, numbers in {
        torchpic.split_refit: lambda refit: refit.coef,
        torchpic.coefficient_path: lambda path: path.coef_std,
        torchpic.selection_stability: lambda table: table["share"].tolist(),
    }.items():
        found = (numbers(call(x, EVENT, TIME, n_draws=39)) for x in (FRAME, CODED))
        torch.testing.assert_close(*found)
    cause = EVENT * (1 + np.arange(N) % 2)
    found = (
        torchpic.fit_competing(x, cause, TIME).predict_incidence(x, 0.02) for x in (FRAME, CODED)
    )
    torch.testing.assert_close(*found)


def test_each_problem_of_a_batch_is_encoded_by_its_own_rows():
    subsets = [np.ones(N, bool), np.arange(N) < 150, (FRAME["site"] != "colon").to_numpy()]
    results = torchpic.fit_batch(FRAME, EVENT, TIME, subsets, unpenalized=["site"])
    for result, rows in zip(results, subsets, strict=True):
        alone = torchpic.fit(FRAME[rows], EVENT[rows], TIME[rows], unpenalized=["site"])
        assert (result.names, result.selected) == (alone.names, alone.selected)
        torch.testing.assert_close(result.predict(FRAME[rows]), alone.predict(FRAME[rows]))
    mixed = torchpic.fit_batch([CODED, FRAME], EVENT, TIME)
    torch.testing.assert_close(mixed[0].coef, mixed[1].coef)


@pytest.mark.parametrize("form", ["pandas", "numbered", "polars"])
def test_the_estimator_takes_it(form):
    x = {
        "pandas": FRAME,
        "numbered": FRAME.set_axis(range(4), axis=1),
        "polars": polars.DataFrame(
            FRAME.assign(grade=FRAME["grade"].map("g{}".format)).to_dict("list")
        ),
    }[form]
    model, expected = PICCox().fit(x, Y), PICCox().fit(CODED, Y)
    np.testing.assert_allclose(model.predict(x), expected.predict(CODED))
    np.testing.assert_allclose(model.transform(x), expected.transform(CODED))
    assert model.get_support().tolist() == [True, True, True, False]
    assert model.get_feature_names_out().tolist() == model.result_.selected_names


def test_the_estimator_counts_a_column_of_ids_and_scores_a_level_that_it_never_saw():
    x = FRAME.copy()
    x.insert(0, "id", [f"P{row}" for row in range(N)])
    model = PICCox().fit(x, Y)
    assert x.columns[model.get_support()].tolist() == ["site", "age", "grade"]
    assert model.get_feature_names_out().tolist() == model.result_.selected_names
    with pytest.warns(torchpic.PICWarning, match="'rare'"):
        score = model.score(x.assign(site=["rare", *x["site"][1:]]), Y)
    assert score == pytest.approx(model.score(x, Y), abs=0.005)


def test_the_estimators_curves_reach_the_end_of_follow_up(pbc_data):
    x, event, time = pbc_data
    (curve,) = PICCox().fit(x, np.rec.fromarrays([event, time])).predict_survival_function(x[1:2])
    assert curve(time.max()) == curve(time[event].max()) < curve(1000)


def test_the_module_takes_it():
    module = PICCoxModule()
    data = SurvivalDataModule.from_arrays(
        FRAME, EVENT, TIME, val_data=(FRAME[:99], EVENT[:99], TIME[:99])
    )
    trainer = pl.Trainer(
        logger=False, enable_checkpointing=False, enable_progress_bar=False, max_epochs=-1
    )
    trainer.fit(module, datamodule=data)
    torch.testing.assert_close(module(FRAME), torchpic.fit(CODED, EVENT, TIME).predict(CODED))


def test_a_gap_in_a_new_frame_takes_the_training_mean_and_arrays_stay_strict():
    result, model = torchpic.fit(CODED, EVENT, TIME), PICCox().fit(CODED, Y)
    holed = CODED.assign(age=FRAME["age"])
    torch.testing.assert_close(result.predict(holed), result.predict(CODED))
    np.testing.assert_allclose(model.predict(holed), model.predict(CODED))
    for call in (
        result.predict,
        lambda x: PICCox().fit(x, Y),
        lambda x: torchpic.fit(x, EVENT, TIME),
    ):
        with pytest.raises(torchpic.PICError, match="holds nan in row 0"):
            call(holed.to_numpy())
