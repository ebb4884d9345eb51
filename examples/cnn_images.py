"""Train a small CNN with a sparse Cox head. The images and the survival times are SIMULATED.

Each image shows one blurred spot in noise. The risk grows with the spot's size, wherever it lies.
Age adds to the risk too: it bypasses the CNN, unpenalised.
"""

import torch
from pytorch_lightning import Trainer, seed_everything
from torch import nn

from torchpic.lightning import PICCoxModule, SurvivalDataModule
from torchpic.metrics import harrell_c


def simulate_cohort(subjects: int, side: int = 24):
    radius, age = 1 + 3 * torch.rand(subjects), 60 + 10 * torch.randn(subjects)
    center = 6 + (side - 12) * torch.rand(subjects, 1, 1, 2)
    pixels = torch.stack(torch.meshgrid(torch.arange(side), torch.arange(side), indexing="ij"), -1)
    spot = torch.exp(-(pixels - center).square().sum(-1) / (2 * radius[:, None, None] ** 2))
    image = (spot + 0.3 * torch.randn_like(spot)).unsqueeze(1)
    risk = 1.2 * (radius - 2.5) + 0.04 * (age - 60)
    death = torch.empty(subjects).exponential_() / risk.exp()
    censoring = 3 * torch.empty(subjects).exponential_()
    return {"image": image, "age": age}, death <= censoring, torch.minimum(death, censoring), risk


seed_everything(0)
x, event, time, _ = simulate_cohort(1500)
cnn = nn.Sequential(
    *(nn.Conv2d(1, 8, 3, stride=2), nn.ReLU()),
    *(nn.Conv2d(8, 16, 3, stride=2), nn.ReLU()),
    *(nn.AdaptiveAvgPool2d(1), nn.Flatten()),
)
module = PICCoxModule(cnn, unpenalized=["age"])
trainer = Trainer(max_epochs=-1, logger=False, enable_checkpointing=False)
trainer.fit(module, datamodule=SurvivalDataModule.from_arrays(x, event, time, batch_size=64))
print(module.result.summary())

x, event, time, risk = simulate_cohort(1000)
print(
    f"\nOn new simulated subjects the C-index is {harrell_c(module(x), event, time):.3f}; "
    f"the true risk has {harrell_c(risk, event, time):.3f}."
)
