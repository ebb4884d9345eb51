"""Checkpoints and saved models: they load safely, predict the same, and resume."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

import torchpic
from tests.lightning.helpers import (
    arrays,
    assert_same,
    cohort,
    network,
    noisy_network,
    train,
    trainer,
)
from tests.released import stored as released
from torchpic.lightning import MLP, PICCoxModule, SurvivalDataModule
from torchpic.messages import PICWarning

X, EVENT, TIME = cohort()
# What release 1 did, before there were these options.
OLD = {"sampler": "product", "dip": False}

MODULES = {
    "raw": lambda seed: PICCoxModule(refine=True),
    "frozen": lambda seed: PICCoxModule(network(seed=seed), freeze_backbone=True),
    "dense": lambda seed: PICCoxModule(noisy_network(seed), backbone_epochs=6, backbone_lr=0.03),
    "two passes": lambda seed: PICCoxModule(
        noisy_network(seed), backbone_epochs=4, patience=9, risk_sets="cohort"
    ),
    "batches": lambda seed: PICCoxModule(noisy_network(seed), backbone_epochs=2, risk_sets="batch"),
}


@pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint that ended before the epoch")
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
@pytest.mark.filterwarnings("ignore:The frozen backbone's weights are not the checkpoint's")
@pytest.mark.parametrize("kind", MODULES)
def test_resuming_from_any_step_gives_the_same_result(kind, tmp_path):
    every_step = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1)
    whole = train(MODULES[kind](0), arrays(32), callbacks=[every_step], enable_checkpointing=True)
    assert whole.result.selected
    last = whole.trainer.global_step
    for step in {1, 2, 3, last - 2, last - 1, last}:
        torch.load(tmp_path / f"step={step}.ckpt", weights_only=True)
        resumed = train(MODULES[kind](1), arrays(32), tmp_path / f"step={step}.ckpt")
        assert_same(resumed.result, whole.result)
        assert torch.equal(resumed(X), whole(X))
        assert resumed.trainer.global_step == max(last, step + 1)


def test_a_training_that_the_trainer_cut_short_goes_on(tmp_path):
    def module():
        return PICCoxModule(noisy_network(), backbone_epochs=12, backbone_lr=0.1, patience=20)

    train(module(), arrays(32), max_epochs=9).trainer.save_checkpoint(tmp_path / "cut.ckpt")
    resumed, whole = train(module(), arrays(32), tmp_path / "cut.ckpt"), train(module(), arrays(32))
    assert torch.equal(resumed.embed(X), whole.embed(X))


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
@pytest.mark.parametrize("epochs", [2, 4, 5], ids=["in training", "at its end", "in selection"])
def test_the_last_checkpoint_holds_the_selection_that_followed_the_trainer(epochs, tmp_path):
    def module():
        return PICCoxModule(noisy_network(), backbone_epochs=4)

    saver = ModelCheckpoint(tmp_path, save_last=True)
    live = train(
        module(), arrays(), max_epochs=epochs, callbacks=[saver], enable_checkpointing=True
    )
    assert live.result.selected
    for path in (saver.best_model_path, saver.last_model_path):
        loaded = PICCoxModule.load_from_checkpoint(path, backbone=noisy_network(1))
        assert torch.equal(loaded(X), live(X))
    assert torch.equal(train(module(), arrays(), path)(X), train(module(), arrays())(X))


def test_only_checkpoints_of_the_last_step_are_written_again(tmp_path):
    savers = [
        ModelCheckpoint(tmp_path / "rare", "rolling", every_n_epochs=2),
        ModelCheckpoint(tmp_path / "linked", save_last="link"),
    ]
    module = PICCoxModule(network(), backbone_epochs=9, n_draws=99)
    train(module, arrays(), max_epochs=3, callbacks=savers, enable_checkpointing=True)
    assert torch.load(savers[0].best_model_path)["epoch"] == 1
    assert Path(savers[1].last_model_path).is_symlink()
    loaded = PICCoxModule.load_from_checkpoint(savers[1].last_model_path, backbone=network())
    assert torch.equal(loaded(X), module(X))


def test_the_advice_for_a_best_checkpoint_with_no_selection_works(tmp_path):
    def module():
        return PICCoxModule(network(), backbone_epochs=4)

    data, path = arrays(val_share=0.2), tmp_path / "step=2.ckpt"
    saver = ModelCheckpoint(tmp_path, "{step}", monitor="val_c_index", save_top_k=-1)
    whole = train(module(), data, callbacks=[saver], enable_checkpointing=True)
    before = whole(X)
    with pytest.raises(ValueError, match=r"no selection.*Trainer\(max_steps=2\)"):
        trainer().validate(whole, datamodule=data, ckpt_path=path)
    assert torch.equal(whole(X), before)
    with pytest.raises(RuntimeError, match=r"Trainer\(max_steps=2\)"):
        PICCoxModule.load_from_checkpoint(path, backbone=network())(X)
    with pytest.warns(UserWarning, match="Be aware"):
        advised = train(module(), data, path, max_steps=2)
    assert_same(advised.result, train(module(), data, max_steps=2).result)


def test_loading_an_unfinished_selection_warns(tmp_path):
    with pytest.warns(PICWarning):
        module = train(PICCoxModule(), arrays(), max_steps=1)
    module.trainer.save_checkpoint(tmp_path / "cut.ckpt")
    with pytest.warns(PICWarning, match="status 'max_iter'"):
        PICCoxModule.load_from_checkpoint(tmp_path / "cut.ckpt")
    with pytest.warns(PICWarning, match="status 'max_iter'"):
        PICCoxModule.from_result(module.result)


@pytest.mark.parametrize(
    "data",
    [
        lambda x, size: SurvivalDataModule.from_arrays(x, EVENT, TIME, size),
        lambda x, size: DataLoader(TensorDataset(x, EVENT, TIME), size),
    ],
    ids=["arrays", "loader"],
)
def test_a_backbones_training_resumes_with_other_batches_but_not_other_inputs(data, tmp_path):
    path = tmp_path / "cut.ckpt"
    train(PICCoxModule(network()), data(X, 64), max_epochs=1).trainer.save_checkpoint(path)
    assert train(PICCoxModule(network()), data(X, 50), path, max_epochs=2).trainer.global_step == 6
    with pytest.raises(ValueError, match=r"(its inputs|values of 'x0'.*) differ"):
        train(PICCoxModule(network()), data(X.flip(1), 64), path)


def test_a_checkpoint_of_another_run_is_never_taken_for_this_ones(tmp_path):
    path = tmp_path / "other.ckpt"
    train(PICCoxModule(), arrays()).trainer.save_checkpoint(path)
    with pytest.raises(ValueError, match=r"its alpha was 0\.05, not 0\.1"):
        train(PICCoxModule(alpha=0.1), arrays(), path)
    other = SurvivalDataModule.from_arrays(X.flip(1), EVENT, TIME)
    with pytest.raises(ValueError, match="other data"):
        train(PICCoxModule(), other, path)

    train(PICCoxModule(network(), backbone_epochs=1), arrays()).trainer.save_checkpoint(path)
    reordered = SurvivalDataModule.from_arrays(X.flip(0), EVENT.flip(0), TIME.flip(0))
    with pytest.raises(ValueError, match="its outcomes differ"):
        train(PICCoxModule(network(), backbone_epochs=1), reordered, path)


@pytest.mark.parametrize("precision", ["32-true", "bf16-true"])
@pytest.mark.parametrize("make", [noisy_network, lambda: MLP(hidden=np.array([8]), out_features=4)])
def test_checkpoints_and_saved_results_predict_the_same(make, precision, tmp_path):
    module = PICCoxModule(make(), backbone_epochs=np.int64(5), alpha=np.float64(0.1))
    train(module, arrays(32), precision=precision).trainer.save_checkpoint(tmp_path / "last.ckpt")
    module.result.save(tmp_path / "model.pt")
    assert module.result.selected

    def fresh():
        return {} if isinstance(module.backbone, MLP) else {"backbone": noisy_network(seed=9)}

    for loaded in (
        PICCoxModule.load_from_checkpoint(tmp_path / "last.ckpt", weights_only=True, **fresh()),
        PICCoxModule.from_result(torchpic.load(tmp_path / "model.pt"), **fresh()),
    ):
        assert torch.equal(loaded(X), module(X))
        assert loaded.selection_rows == module.selection_rows
    if fresh():
        with pytest.raises(ValueError, match="pass an instance as backbone="):
            PICCoxModule.load_from_checkpoint(tmp_path / "last.ckpt")


def test_format_version_1_still_loads_and_resumes():
    folder = Path(__file__).parent / "formats"
    stored = torch.load(folder / "v1_scores.pt", weights_only=True)
    x, scores = stored["x"], stored["log_hazard"]
    for loaded in (
        PICCoxModule.load_from_checkpoint(folder / "v1.ckpt"),
        PICCoxModule.from_result(torchpic.load(folder / "v1.pt")),
    ):
        # The backbone is float32, whose rounding differs from one processor to the next.
        torch.testing.assert_close(loaded(x), scores, atol=1e-5, rtol=0)
        assert loaded.result.options.items() >= OLD.items()
    module = PICCoxModule(MLP(hidden=[4], out_features=3), backbone_epochs=8, n_draws=99, **OLD)
    data = SurvivalDataModule.from_arrays(x, stored["event"], stored["time"])
    torch.testing.assert_close(
        train(module, data, folder / "v1.ckpt")(x), scores, atol=1e-4, rtol=0
    )


# Release 1 wrote these two, cut short after two steps, with events as integers and as floats.
V1 = Path(__file__).parent / "formats"
V1_DESIGN = {
    "strata": np.array([10, 2, 7])[np.arange(121) % 3],
    "weight": np.arange(121) % 4,
    "entry": (TIME - 60).long(),
}


def v1_module(**changed):
    options = {"backbone_epochs": 4, "n_draws": 99, "unpenalized": [2], "patience": 3}
    return PICCoxModule(network(5), **options | changed)


def test_a_joint_training_of_format_1_goes_on_from_its_latest_weights_under_the_dense_head():
    data = SurvivalDataModule.from_arrays(X, EVENT.int(), TIME, **V1_DESIGN)
    path = V1 / "v1_training.ckpt"
    resumed, anew = train(v1_module(), data, path), v1_module()
    checkpoint = torch.load(path, weights_only=True)
    anew.backbone.load_state_dict(checkpoint["torchpic"]["run"]["latest_weights"])
    assert torch.equal(resumed.embed(X), train(anew, data).embed(X))
    assert_same(resumed.result, anew.result)
    assert resumed.result.guarantee != "none"
    for module, differs in [
        (v1_module(holdout=0.4), "holdout"),
        (v1_module(freeze_backbone=True), "backbone"),
    ]:
        with pytest.raises(torchpic.PICError) as refused:
            train(module, data, path)
        assert (refused.value.code, refused.value.fields) == ("other_run", {"differs": differs})
    # Format 1's digests of the data are not compared, but its backbone knows whom it has seen.
    with pytest.raises(ValueError, match="backbone was trained on the outcomes"):
        train(
            v1_module(),
            SurvivalDataModule.from_arrays(X.flip(0), EVENT.flip(0), TIME.flip(0)),
            path,
        )


def test_a_joint_training_of_format_2_does_the_same_but_not_on_other_data():
    path = released.FROZEN / "mid_joint.ckpt"
    table = pd.read_csv(released.FROZEN / "cohort.csv")
    x = torch.tensor(table[released.GENES].to_numpy(), dtype=torch.float32)
    data = SurvivalDataModule.from_arrays(x, table["died"] == 1, table["days"])
    anew = PICCoxModule.load_from_checkpoint(path)
    before = anew.backbone.layers[0].weight.clone()
    resumed = train(released.trainee(None), data, path)
    assert torch.equal(resumed.embed(x), train(anew, data).embed(x))
    assert not torch.equal(resumed.backbone.layers[0].weight, before)
    other = SurvivalDataModule.from_arrays(-x, table["died"] == 1, table["days"])
    with pytest.raises(ValueError, match="other data"):
        train(released.trainee(None), other, path)


def test_a_checkpoint_under_release_1s_null_opens_and_selects_anew(tmp_path):
    module = train(PICCoxModule(n_draws=99), arrays())
    module.trainer.save_checkpoint(path := tmp_path / "old.ckpt")
    checkpoint = torch.load(path, weights_only=True)
    checkpoint["hyper_parameters"]["null"] = "release1"
    checkpoint["torchpic"]["run"]["options"]["null"] = "release1"
    checkpoint["torchpic"] |= {"version": 2, "seal": {}}
    torch.save(checkpoint, path)
    assert torch.equal(PICCoxModule.load_from_checkpoint(path)(X), module(X))
    assert_same(train(PICCoxModule(n_draws=99), arrays(), path).result, module.result)


def test_format_1_resumes_a_selection_and_knows_its_cohort():
    resumed = train(PICCoxModule(n_draws=99, **OLD), arrays(), V1 / "v1_selection.ckpt")
    assert_same(resumed.result, torchpic.fit(X, EVENT, TIME, n_draws=99, **OLD), atol=1e-7)
    with pytest.warns(PICWarning, match="status 'max_iter'"):
        loaded = PICCoxModule.load_from_checkpoint(V1 / "v1_selection.ckpt")
    with pytest.warns(PICWarning, match="subjects that were fitted"):
        trainer().test(loaded, arrays(), verbose=False)


def test_format_1_still_tells_whom_its_backbone_was_trained_on():
    stored = torch.load(V1 / "v1_scores.pt", weights_only=True)
    data = SurvivalDataModule.from_arrays(stored["x"], stored["event"], stored["time"])
    for module in (
        PICCoxModule.from_result(torchpic.load(V1 / "v1.pt")),
        PICCoxModule.load_from_checkpoint(V1 / "v1.ckpt", freeze_backbone=True),
    ):
        with pytest.raises(ValueError, match="backbone was trained on the outcomes"):
            train(module, data)


def test_a_checkpoint_from_before_an_option_resumes_with_its_default_only(tmp_path):
    checkpoint = torch.load(V1 / "v1_selection.ckpt", weights_only=True)
    del checkpoint["torchpic"]["run"]["settings"]["ties"], checkpoint["hyper_parameters"]["ties"]
    torch.save(checkpoint, path := tmp_path / "earlier.ckpt")
    assert train(PICCoxModule(n_draws=99), arrays(), path).result.status == "converged"
    with pytest.raises(ValueError, match="its ties was 'breslow', not 'efron'"):
        train(PICCoxModule(n_draws=99, ties="efron"), arrays(), path)


def test_a_stored_backbone_may_name_the_module_that_the_ready_ones_were_in(tmp_path):
    checkpoint = torch.load(V1 / "v1.ckpt", weights_only=True)
    blueprint = checkpoint["state_dict"]["_extra_state"]["recipe"]
    blueprint["class_path"] = "torchpic.lightning.backbones.MLP"
    torch.save(checkpoint, tmp_path / "old.ckpt")
    assert type(PICCoxModule.load_from_checkpoint(tmp_path / "old.ckpt").backbone) is MLP


def test_a_later_format_is_refused(tmp_path):
    checkpoint = torch.load(Path(__file__).parent / "formats" / "v1.ckpt", weights_only=True)
    checkpoint["torchpic"]["version"] = 4
    torch.save(checkpoint, tmp_path / "later.ckpt")
    with pytest.raises(ValueError, match=r"format version 4.*Upgrade"):
        PICCoxModule.load_from_checkpoint(tmp_path / "later.ckpt")
