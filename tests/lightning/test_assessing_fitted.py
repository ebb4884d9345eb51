"""Figures on subjects that a backbone was trained on are called optimistic."""

import numpy as np
import pytest
import torch

import torchpic
from tests.lightning.helpers import network, train, trainer
from torchpic.lightning import PICCoxModule, SurvivalDataModule


def test_a_part_of_the_cohort_is_told_from_new_subjects():
    random = np.random.default_rng(0)
    x = torch.tensor(random.normal(size=(300, 6)), dtype=torch.float32)
    everyone = x, random.random(300) < 0.8, random.exponential(np.exp(-x[:, 0].numpy()))
    module = PICCoxModule(network(), backbone_epochs=1, n_draws=99)
    train(module, SurvivalDataModule.from_arrays(*(part[:200] for part in everyone)))

    def validate(x, event, time):
        return torchpic.validate(module.result, module.embed(x), event, time)

    def test(*cohort):
        trainer().test(module, datamodule=SurvivalDataModule.from_arrays(*cohort), verbose=False)

    for assess in (validate, test):
        assess(*(part[200:] for part in everyone))
        with pytest.warns(torchpic.PICWarning, match="optimistic"):
            assess(*(part[150:] for part in everyone))
