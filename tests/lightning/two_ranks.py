"""Two ranks of DDP: ``python -m tests.lightning.two_ranks FOLDER``."""

import sys
from pathlib import Path

import torch
from pytorch_lightning import Callback
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset, WeightedRandomSampler

from tests.lightning.helpers import arrays, cohort, network, train
from torchpic.lightning import PICCoxModule

WHOLE = {"risk_sets": "cohort", "patience": None}


class Gradients(Callback):
    def __init__(self):
        self.steps = []

    def on_after_backward(self, trainer, module):
        if module.backbone is not None and module.backbone[0].weight.grad is not None:
            self.steps.append(module.backbone[0].weight.grad.clone())


def padded_loader(ranks):
    dataset = TensorDataset(*cohort())
    return DataLoader(dataset, 16, sampler=DistributedSampler(dataset, ranks, 0))


def plateau(optimizer):
    return ReduceLROnPlateau(optimizer, factor=0.5, patience=0, threshold=0.5)


def runs(ranks, **options):
    """Fit 121 subjects in every mode; return what each found."""
    dataset, resampler = TensorDataset(*cohort()), WeightedRandomSampler(torch.ones(121), 20)
    batches = [list(range(60)), list(range(60, 121))]
    cases = {
        "raw": (PICCoxModule(), padded_loader(ranks)),
        "resampled": (PICCoxModule(), DataLoader(dataset, 16, sampler=resampler)),
        "own batches": (PICCoxModule(), DataLoader(dataset, batch_sampler=batches)),
        "frozen": (PICCoxModule(network().double(), freeze_backbone=True), arrays(16)),
        "two passes": (
            PICCoxModule(network().double(), backbone_epochs=3, **WHOLE),
            padded_loader(ranks),
        ),
        "dense": (PICCoxModule(network().double(), backbone_epochs=4, backbone_lr=0.03), arrays(7)),
        "one batch": (
            PICCoxModule(network().double(), backbone_epochs=3, patience=2, risk_sets="cohort"),
            arrays(),
        ),
        "batches": (
            PICCoxModule(network().double(), backbone_epochs=2, risk_sets="batch"),
            arrays(32, val_data=cohort(seed=1)),
        ),
        "scheduled": (
            PICCoxModule(
                network().double(), backbone_epochs=4, backbone_lr=0.03, scheduler=plateau
            ),
            arrays(),
        ),
    }
    found = {}
    for name, (module, data) in cases.items():
        gradients = Gradients()
        train(module, data, callbacks=[gradients], devices=ranks, **options)
        found[name] = {
            "n": module.result.n,
            "coef": module.result.coef_std,
            "lam": module.result.lam,
            "gradients": [step for step in gradients.steps if step.any()],
            "c_index": float(module.trainer.callback_metrics.get("val_c_index", 0)),
        }
    return found


if __name__ == "__main__":
    found = runs(2, strategy="ddp")
    torch.save(found, Path(sys.argv[1], f"rank{torch.distributed.get_rank()}.pt"))
