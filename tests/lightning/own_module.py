"""A user's own module, and two ranks of it: ``python -m tests.lightning.own_module FILE``."""

import sys

import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from tests.lightning.helpers import cohort, noisy_network, trainer
from torchpic import SqrtCoxLoss
from torchpic.lightning import PICSelection


class Steps:
    def __init__(self, encoder, lr=0.02):
        super().__init__()
        self.encoder, self.head, self.lr = encoder, nn.Linear(5, 1), lr

    def features(self, x):
        return self.encoder(x)

    def training_step(self, batch, _):
        x, event, time = batch
        loss = SqrtCoxLoss()(self.head(self.encoder(x))[:, 0].float(), event, time.double())
        self.log("loss", loss)
        return loss

    def validation_step(self, batch, _):
        self.log("score", self.head(self.encoder(batch[0])).mean())

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.lr)


class Own(Steps, pl.LightningModule): ...


if __name__ == "__main__":
    x, event, time = cohort(seed=1)
    train, held = TensorDataset(*cohort()), TensorDataset(x, event, time + 0.5)
    padded = DataLoader(held, 16, sampler=DistributedSampler(held, 2, 0))
    # Each of these subjects is trained on by one rank alone.
    copies = [
        TensorDataset(
            *(torch.cat([a, b[[row]]]) for a, b in zip(held.tensors, train.tensors, strict=True))
        )
        for row in (0, 1)
    ]
    callbacks = [
        PICSelection("encoder", one, name=str(at), n_draws=200, predictor=False, vouch="backbone")
        for at, one in enumerate([padded, *copies])
    ]
    module = Own(noisy_network())
    run = trainer(devices=2, strategy="ddp_fork", max_epochs=1, callbacks=callbacks)
    run.fit(module, DataLoader(train, 16))
    results = [callback.result.state_dict() for callback in callbacks]
    torch.save((module.encoder.state_dict(), results), sys.argv[1])
