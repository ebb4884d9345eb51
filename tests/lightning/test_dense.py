"""The default first stage: a dense head, early stopping, and the user's scheduler."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import LearningRateMonitor, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch.optim.lr_scheduler import ReduceLROnPlateau, StepLR

import torchpic
from tests.lightning.helpers import arrays, cohort, network, train
from torchpic.cli import main
from torchpic.lightning import MLP, PICCoxModule, SurvivalDataModule

X, EVENT, TIME = cohort()
# No gain reaches this threshold, so the rate halves after every epoch but the first.
PLATEAU = partial(ReduceLROnPlateau, factor=0.5, patience=0, threshold=0.9)


def module(backbone=None, **options):
    return PICCoxModule(backbone or network(), n_draws=99, predictor=False, **options)


class Epochs(Callback):
    """Records each epoch of training: its rate and its last weights."""

    def __init__(self):
        self.rates, self.weights = {}, {}

    def on_before_optimizer_step(self, trainer, module, optimizer):
        if "objective" not in trainer.callback_metrics:
            self.rates[trainer.current_epoch] = optimizer.param_groups[0]["lr"]

    def on_train_batch_end(self, trainer, module, *_):
        self.weights[trainer.current_epoch] = module.backbone[0].weight.detach().clone()


def test_it_stops_early_returns_to_the_best_epoch_and_logs_the_inner_c_index(tmp_path):
    epochs = Epochs()
    fitted = train(
        module(backbone_lr=0.1), arrays(), callbacks=[epochs], logger=CSVLogger(tmp_path)
    )
    log = pd.read_csv(next(tmp_path.rglob("metrics.csv")))
    assert {"train_loss", "head_size", "objective", "kkt", "size"} < set(log)
    inner = log.dropna(subset="inner_c_index").set_index("epoch")
    best = inner["inner_loss"].idxmin()
    assert list(inner.index) == list(range(best + 1 + 12))
    assert inner["inner_c_index"][best] > 0.7
    assert torch.equal(fitted.backbone[0].weight, epochs.weights[best])


def test_the_batch_size_changes_only_the_memory():
    def weights(batch_size):
        fitted = train(module(network().double(), backbone_epochs=2), arrays(batch_size))
        return fitted.backbone[0].weight

    whole = weights(None)
    assert (whole - network()[0].weight).abs().max() > 0.005
    torch.testing.assert_close([weights(1), weights(7)], [whole, whole], atol=1e-8, rtol=0)


@pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint that ended before the epoch")
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
@pytest.mark.parametrize(
    ("scheduler", "halvings"),
    [(partial(StepLR, step_size=1, gamma=0.5), [0, 1, 2, 3]), (PLATEAU, [0, 0, 1, 2])],
)
def test_a_scheduler_steps_once_an_epoch_also_when_resumed(scheduler, halvings, tmp_path):
    epochs, make = Epochs(), partial(module, backbone_epochs=4, scheduler=scheduler)
    saver = ModelCheckpoint(tmp_path / "saved", "{step}", save_top_k=-1)
    callbacks, logger = [epochs, saver, LearningRateMonitor()], CSVLogger(tmp_path)
    whole = train(make(), arrays(), callbacks=callbacks, enable_checkpointing=True, logger=logger)
    assert list(epochs.rates.values()) == pytest.approx(3e-3 * 0.5 ** np.array(halvings))
    train(make(), arrays(), max_steps=7).trainer.save_checkpoint(tmp_path / "cut.ckpt")
    for name in ("saved/step=6.ckpt", "cut.ckpt"):
        assert torch.equal(train(make(), arrays(), tmp_path / name).embed(X), whole.embed(X))


def test_a_scheduler_comes_from_yaml(tmp_path):
    (tmp_path / "run.yaml").write_text("""
data: {path: builtin:pbc}
trainer: {callbacks: [{class_path: LearningRateMonitor}]}
model:
  backbone: {class_path: torchpic.lightning.MLP}
  backbone_epochs: 3
  risk_sets: 80
  scheduler:
    class_path: torch.optim.lr_scheduler.ReduceLROnPlateau
    init_args: {factor: 0.5, patience: 0, threshold: 0.9}
""")
    assert (
        main(["fit", "--config", str(tmp_path / "run.yaml"), "--out", str(tmp_path / "out")]) == 0
    )
    assert pd.read_csv(next(tmp_path.rglob("metrics.csv")))["lr-AdamW"].min() == 1.5e-3


def test_a_scheduler_with_nothing_to_watch_is_refused():
    with pytest.raises(torchpic.PICError) as refused:
        train(module(scheduler=PLATEAU, patience=None), arrays())
    assert refused.value.fields == {"options": ["scheduler", "patience"]}


def test_the_users_optimizer_takes_clipped_steps():
    fitted = module(network().double(), optimizer=partial(torch.optim.SGD, lr=1.0))
    train(fitted, arrays(), max_steps=1, gradient_clip_val=1e-3)
    pairs = zip(fitted.backbone.parameters(), network().parameters(), strict=True)
    moved = torch.cat([(now - before).flatten() for now, before in pairs])
    assert moved.norm().item() == pytest.approx(1e-3, rel=1e-3)


def test_too_few_events_for_an_inner_split_are_refused_only_if_patience_was_set():
    data, epochs = SurvivalDataModule.from_arrays(X, torch.arange(121) % 4 == 0, TIME), Epochs()
    train(module(), data, callbacks=[epochs])
    assert len(epochs.rates) == 15
    with pytest.raises(ValueError, match="inner_share sets aside"):
        train(module(patience=12), data)


def test_matched_pairs_stay_in_one_step():
    x, _, time = cohort(n=600)
    data = SurvivalDataModule.from_arrays(x, np.ones(600), time, strata=np.arange(600) // 2)
    backbone, rows = network(), []

    def record(layer, inputs):
        if layer.training:
            rows.append(torch.cdist(inputs[0], x).argmin(dim=1))

    backbone.register_forward_pre_hook(record)
    train(module(backbone, backbone_epochs=1), data)
    apart = sum(len((one // 2).unique()) for one in rows) - len((torch.cat(rows) // 2).unique())
    assert len(rows) == 8 > apart


def test_a_finished_joint_training_is_not_trained_again():
    folder = Path(__file__).parent / "formats"
    stored = torch.load(folder / "v1_scores.pt", weights_only=True)
    data = SurvivalDataModule.from_arrays(stored["x"], stored["event"], stored["time"])
    resumed = PICCoxModule(MLP(hidden=[4], out_features=3), n_draws=99)
    train(resumed, data, folder / "v1.ckpt")
    torch.testing.assert_close(resumed(stored["x"]), stored["log_hazard"], atol=1e-4, rtol=0)


def test_joint_training_is_refused_with_the_upgrade_step_and_dense_is_the_default():
    with pytest.raises(torchpic.PICError, match=r"removed.*Leave the option out") as refused:
        module(training="joint")
    assert refused.value.code == "bad_option"
    by_default, spelt_out = (
        train(module(backbone_epochs=1, **given), arrays()) for given in ({}, {"training": "dense"})
    )
    assert torch.equal(by_default.embed(X), spelt_out.embed(X))
