"""A module's result, and folds, as the ``Model`` that ``torchpic.load`` opens."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchpic
from tests.lightning.helpers import cohort, train, trainer
from torchpic.lightning import MLP, PICCoxModule, SurvivalDataModule, cross_fit
from torchpic.metrics import harrell_c


def test_a_loaded_model_runs_its_backbone_even_if_input_and_output_are_equally_wide(tmp_path):
    module = PICCoxModule(MLP(6, [8], 6), backbone_epochs=10, n_draws=100)
    train(module, SurvivalDataModule.from_arrays(*cohort(300)))
    module.result.save(tmp_path / "model.pt")
    model, (x, event, time) = torchpic.load(tmp_path / "model.pt"), cohort(300)
    x, event, time = x[:100] * 0.9, event[:100], time[:100] + 0.5
    risks = module(x).detach()
    assert risks.std() > 0
    np.testing.assert_allclose(model.prediction_table(x)["log_hazard"], risks, atol=1e-5)
    expected = float(harrell_c(risks, event, time))
    assert model.validate(x, event, time).c_index["selection"] == pytest.approx(expected)
    with pytest.raises(torchpic.PICError, match="looks like the backbone's output"):
        model.prediction_table(module.embed(x))


@pytest.mark.parametrize("last", [nn.ReLU, nn.Tanh, nn.Identity])
def test_a_backbones_input_and_output_are_not_taken_for_each_other(last):
    torch.manual_seed(0)
    backbone = nn.Sequential(nn.Linear(6, 6), last())
    module = PICCoxModule(backbone, freeze_backbone=True, n_draws=100)
    result = train(module, SurvivalDataModule.from_arrays(*cohort(300))).result
    x, event, time = cohort(60, seed=1)
    embedded, risks = module.embed(x), module(x)
    calls = [
        lambda: result.predict(x),
        lambda: result.predictor.predict_survival(x.numpy(), [70_010]),
        lambda: torchpic.validate(result, x, event, time),
    ]
    if last is nn.ReLU:
        calls.append(lambda: result.predict(x[0]))
    for call in calls:
        with pytest.raises(torchpic.PICError, match="looks like the backbone's input"):
            call()
    assert result.vouch_for("unit_*").predict(x).shape == (60,)
    for rows in (slice(None), slice(1), [3] * 20, risks.topk(10).indices):
        torch.testing.assert_close(result.predict(embedded[rows].numpy()), risks[rows])


@pytest.fixture
def data(tmp_path):
    x, event, time = cohort(150)
    table = pd.DataFrame(x.numpy(), columns=list("abcdef"))
    table.assign(event=event.int(), time=time).to_csv(tmp_path / "old.csv", index=False)
    path = str(tmp_path / "old.csv")
    return SurvivalDataModule(path, time="time", event="event", na_values=[np.int64(2)])


def test_how_a_file_was_read_stays_with_the_model_through_every_door(data, tmp_path):
    module, fitter = PICCoxModule(n_draws=100), trainer()
    fitter.fit(module, datamodule=data)
    fitter.save_checkpoint(tmp_path / "last.ckpt")
    models = [
        module.result,
        PICCoxModule.from_result(module.result).result,
        PICCoxModule.load_from_checkpoint(tmp_path / "last.ckpt", weights_only=True).result,
        cross_fit(lambda: PICCoxModule(n_draws=100), data, 2),
    ]
    (tmp_path / "new.csv").write_text("a,b,c,d,e,f\n2,0,0,0,0,0\n")
    for model in models:
        model.save(tmp_path / "model.pt")
        read = torchpic.load(tmp_path / "model.pt").recipe.read(tmp_path / "new.csv").features
        assert read.isna().sum().to_dict() == dict.fromkeys("bcdef", 0) | {"a": 1}


def test_folds_take_what_other_models_take_and_name_their_selections(data):
    folds = cross_fit(lambda: PICCoxModule(n_draws=100), data, 2)
    x, event, time = cohort(60, seed=1)
    with pytest.raises(torchpic.PICError):
        folds.validate(x, event, time, fill_absent=True)
    assert folds.vouch_for("a").modules[0].result.options["vouch"] == ["a"]
    for name in folds.results[0].selected_names:
        count = sum(name in result.selected_names for result in folds.results)
        assert f"{name!r} in {count}" in " ".join(folds.summary().split())
    assert folds.results[0].selected
