"""Cohorts, networks and a quiet Trainer that these tests share."""

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch import nn

from torchpic.data.simulation import simulate
from torchpic.lightning import SurvivalDataModule

QUIET = {
    "accelerator": "cpu",
    "max_epochs": -1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def cohort(n=121, p=6, s=2, seed=0):
    """Return float32 features, events, and times that half precision would tie."""
    data = simulate(n, p, s, seed=seed)
    # A cohort with the very times of another would be taken for the same subjects.
    time = 70_000.0 + seed / 8 + np.argsort(np.argsort(data.time))
    return torch.tensor(data.x, dtype=torch.float32), torch.tensor(data.event), torch.tensor(time)


def arrays(batch_size=None, **options):
    return SurvivalDataModule.from_arrays(*cohort(), batch_size=batch_size, **options)


def network(inputs=6, *middle, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(inputs, 12), *middle, nn.Tanh(), nn.Linear(12, 5))


def noisy_network(seed=0):
    return network(6, nn.BatchNorm1d(12), nn.Dropout(0.3), seed=seed)


def trainer(**options):
    return Trainer(**(QUIET | options))


def train(module, data, ckpt_path=None, **options):
    given = "datamodule" if isinstance(data, SurvivalDataModule) else "train_dataloaders"
    trainer(**options).fit(module, **{given: data}, ckpt_path=ckpt_path)
    return module


def assert_same(result, expected, atol=1e-9):
    assert result.selected == expected.selected
    assert result.status == expected.status
    assert result.guarantee == expected.guarantee
    assert abs(result.lam - expected.lam) <= atol
    torch.testing.assert_close(result.coef_std, expected.coef_std, atol=atol, rtol=0)
