"""Behind a backbone, the predictor also learns from the training subjects, and shuns dead units."""

import numpy as np
import pytest
import torch
from torch import nn

import torchpic
from tests.lightning.helpers import cohort, network, train
from tests.report.pages import page_of
from torchpic.lightning import PICCoxModule, SurvivalDataModule

X, EVENT, TIME = cohort()
TIME = TIME - 69_999


def test_it_is_the_mean_of_the_held_out_one_and_the_best_epochs_head():
    weight = torch.linspace(0, 2, 121)
    module = PICCoxModule(network().double(), backbone_epochs=3, n_draws=99)
    train(module, SurvivalDataModule.from_arrays(X, EVENT, TIME, weight=weight))
    rows, predictor = module.selection_rows, module.result.predictor
    units, event, time, weight = (one[rows] for one in (module.embed(X), EVENT, TIME, weight))
    alone = torchpic.fit(units, event, time, weight=weight, n_draws=99, predictor=True).predictor
    head = module._progress.training["best_head"]
    assert head.all()
    torch.testing.assert_close(predictor.coef, (alone.coef + head) / 2)
    methods = page_of(module.result)
    assert f"trained on a further {121 - len(rows)} subjects" in methods
    assert "averaged with the dense head" in methods
    # Breslow's baseline, event by event.
    at_risk = (time[:, None] <= time).double() @ (weight * predictor.predict(units).exp())
    hazard = (weight * event / at_risk)[time <= 60].sum()
    found = (
        predictor.predict_cumulative_hazard(units[:1], [60]) / predictor.predict(units[:1]).exp()
    )
    assert float(found) == pytest.approx(float(hazard))


def test_without_early_stopping_the_trained_head_is_not_trusted():
    module = PICCoxModule(network().double(), backbone_epochs=2, patience=None, n_draws=99)
    rows = train(module, SurvivalDataModule.from_arrays(X, EVENT, TIME)).selection_rows
    alone = torchpic.fit(module.embed(X[rows]), EVENT[rows], TIME[rows], n_draws=99, predictor=True)
    torch.testing.assert_close(module.result.predictor.coef, alone.predictor.coef)


def test_a_unit_that_one_subject_barely_sets_off_makes_no_extreme_risk():
    x = torch.cat([X.abs(), -torch.ones(121, 1)], dim=1)
    x[TIME.argmin(), -1] = 1e-4
    module = PICCoxModule(nn.ReLU(), n_draws=99, check_data=False)
    train(module, SurvivalDataModule.from_arrays(x, EVENT, TIME))
    risk = module.result.predictor.predict(module.embed(torch.ones(1, 7)))
    assert np.abs(risk.item()) < 3
