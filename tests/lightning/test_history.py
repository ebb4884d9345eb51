"""A backbone that has seen the outcomes gives no guarantee, by whichever way it comes back."""

import copy

import pytest
import torch
from pytorch_lightning.callbacks import EarlyStopping
from torch.utils.data import DataLoader, TensorDataset

import torchpic
from tests.lightning.helpers import network, train
from torchpic.data import simulate
from torchpic.lightning import PICCoxModule, SurvivalDataModule
from torchpic.messages import PICWarning

from_arrays = SurvivalDataModule.from_arrays
_DATA = simulate(240, 6, 2, seed=0)
ALL = [torch.tensor(part) for part in (_DATA.x, _DATA.event, _DATA.time)]
X, EVENT, TIME = (part[:120] for part in ALL)
OTHERS = [part[120:] for part in ALL]


def trained(backbone=None):
    module = PICCoxModule(backbone or network(), backbone_epochs=1, n_draws=99)
    return train(module, from_arrays(X, EVENT, TIME))


def frozen(backbone):
    return PICCoxModule(backbone, freeze_backbone=True, n_draws=99)


def assert_void(module, data):
    with pytest.raises(ValueError, match=r"backbone was trained on the outcomes.*'backbone'"):
        train(module, data)
    module.fit_options["vouch"] = ["backbone"]
    with pytest.warns(PICWarning, match="backbone was trained on the outcomes"):
        assert train(module, data).result.guarantee == "none"


@pytest.fixture(scope="module")
def first():
    return trained()


@pytest.mark.parametrize(
    "data",
    [
        lambda: from_arrays(X.flip(0).float(), EVENT.flip(0).int(), TIME.flip(0).float()),
        lambda: DataLoader(TensorDataset(X, EVENT.long(), TIME), 32),
        lambda: from_arrays(X, EVENT, TIME * 12),
        lambda: from_arrays(X + 1, EVENT, TIME),
        lambda: from_arrays(*(part[116:] for part in ALL)),
    ],
    ids=["order and types", "loader", "other unit", "other scaling", "a few shared"],
)
def test_the_subjects_are_known_again(first, data):
    assert_void(frozen(first.backbone), data())


def test_both_the_fitted_and_the_held_out_part_are_known_again(first):
    with pytest.warns(PICWarning, match="data for assessment seems to hold subjects"):
        assert_void(frozen(first.backbone), from_arrays(X, EVENT, TIME, val_share=0.2))


def test_the_record_follows_the_weights(first, tmp_path):
    first.result.save(tmp_path / "model.pt")
    first.trainer.save_checkpoint(tmp_path / "last.ckpt")
    load = PICCoxModule.load_from_checkpoint
    for module in (
        frozen(copy.deepcopy(first.backbone)),
        frozen(first.backbone[:2]),
        PICCoxModule.from_result(torchpic.load(tmp_path / "model.pt"), network()),
        load(tmp_path / "last.ckpt", backbone=network(), freeze_backbone=True),
        load(tmp_path / "last.ckpt", backbone=network(), seed=1),
    ):
        assert_void(module, from_arrays(X, EVENT, TIME))


def test_it_outlasts_a_fit_on_other_subjects_which_keeps_its_guarantee(first, tmp_path):
    result = train(frozen(first.backbone), from_arrays(*OTHERS)).result
    assert result.guarantee == "exact"
    result.save(tmp_path / "model.pt")
    module = PICCoxModule.from_result(torchpic.load(tmp_path / "model.pt"), network())
    assert_void(module, from_arrays(X, EVENT, TIME))


def test_the_held_out_share_and_weights_that_were_put_back_are_clean():
    module = trained()
    rows, backbone = module.selection_rows, module.backbone
    held_out = from_arrays(X[rows], EVENT[rows], TIME[rows])
    assert train(frozen(backbone), held_out).result.guarantee == "exact"
    assert trained(backbone.train()).result.guarantee == "exact"
    backbone.load_state_dict(network().state_dict())
    assert train(frozen(backbone), from_arrays(X, EVENT, TIME)).result.guarantee == "exact"


def test_early_stopping_may_not_watch_the_held_out_share():
    data = from_arrays(X, EVENT, TIME, val_data=(X, EVENT, TIME))
    with pytest.raises(ValueError, match="EarlyStopping watches validation data that repeats"):
        train(PICCoxModule(network()), data, callbacks=[EarlyStopping("val_c_index")])
