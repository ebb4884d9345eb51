"""Add a sparse head to a LightningModule of your own. The cohort is SIMULATED.

The module trains as it always did. The callback then selects among its features, on subjects
that neither training nor early stopping has seen.
"""

import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, StackDataset, random_split

from torchpic import SqrtCoxLoss
from torchpic.lightning import PICSelection
from torchpic.metrics import harrell_c


class RiskNet(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(10, 64), nn.ReLU(), nn.Linear(64, 16), nn.ReLU())
        self.head = nn.Linear(16, 1)
        self.criterion = SqrtCoxLoss()

    def forward(self, x):
        return self.head(self.encoder(x)).squeeze(1)

    def loss(self, batch):
        return self.criterion(self(batch["x"]), batch["event"], batch["time"])

    def training_step(self, batch, batch_idx):
        return self.loss(batch)

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.loss(batch))

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.01)


def simulate_cohort(subjects: int):
    x = torch.randn(subjects, 10)
    risk = 1.5 * x[:, 0].abs() + x[:, 1] * x[:, 2]
    death = torch.empty(subjects).exponential_() / risk.exp()
    censoring = torch.empty(subjects).exponential_()
    return {"x": x, "event": death <= censoring, "time": torch.minimum(death, censoring)}, risk


pl.seed_everything(0)
train, val, held_out = random_split(StackDataset(**simulate_cohort(2000)[0]), [0.6, 0.1, 0.3])

module = RiskNet()
selection = PICSelection("encoder", DataLoader(held_out, batch_size=256))
trainer = pl.Trainer(
    max_epochs=30,
    callbacks=[pl.callbacks.EarlyStopping("val_loss"), selection],
    logger=False,
    enable_progress_bar=False,
)
trainer.fit(module, DataLoader(train, 128, shuffle=True), DataLoader(val, 256))
print(selection.result.summary())

new, risk = simulate_cohort(2000)
with torch.no_grad():
    features = module.eval().encoder(new["x"])
    scores = {
        "true risk": risk,
        "own head": module(new["x"]),
        "selection": selection.result.predict(features),
        "predictor": selection.result.predictor.predict(features),
    }
c_index = {name: harrell_c(score, new["event"], new["time"]) for name, score in scores.items()}
for name, value in c_index.items():
    print(f"C-index on new subjects, {name}: {value:.3f}")
