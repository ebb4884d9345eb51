"""``PICSelection`` on a module that knows nothing of torchpic."""

import copy
import subprocess
import sys
import warnings
from pathlib import Path

import lightning.pytorch
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    DistributedSampler,
    StackDataset,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

import torchpic
from tests.lightning.helpers import QUIET, assert_same, cohort, network, noisy_network, trainer
from tests.lightning.own_module import Own, Steps
from torchpic.lightning import PICSelection

X, EVENT, TIME = cohort(200)
EVERYONE = TensorDataset(X, EVENT, TIME)
TRAIN, HELD = slice(0, 99), slice(99, 200)
QUICK = {"n_draws": 200, "predictor": False}


def loader(rows, *columns, **options):
    columns = columns or (X, EVENT, TIME)
    return DataLoader(TensorDataset(*(column[rows].clone() for column in columns)), 32, **options)


def fitted(callback, module=None, train=None, val=None, callbacks=(), ckpt_path=None, **options):
    module = module or Own(noisy_network())
    run = trainer(**{"max_epochs": 2, "callbacks": [callback, *callbacks]} | options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "You defined a `validation_step`")
        run.fit(module, train or loader(TRAIN, shuffle=True), val, ckpt_path=ckpt_path)
    return module


def expected(module):
    with torch.no_grad():
        features = copy.deepcopy(module.encoder).float().eval()(X[HELD])
    return torchpic.fit(features, EVENT[HELD], TIME[HELD], check_data=False, **QUICK)


def refused(callback, **how):
    with pytest.raises(torchpic.PICError, match=r"vouch=\['backbone'\]") as caught:
        fitted(callback, **how)
    assert caught.value.code == "backbone_saw_outcomes"
    with pytest.raises(RuntimeError, match="Nothing has been selected"):
        _ = callback.result
    return caught.value.fields


EMBEDS = {
    "module and batch": lambda _: lambda module, batch: module.encoder(batch[0]),
    "batch": lambda module: lambda batch: module.encoder(batch[0]),
    "with outcomes": lambda module: lambda batch: (module.encoder(batch[0]), *batch[1:]),
    "dict": lambda _: lambda m, b: {"z": m.encoder(b[0]), "time": b[2], "event": b[1]},
    "submodule": lambda module: module.encoder,
    "its name": lambda _: "encoder",
    "method's name": lambda _: "features",
    "unbound method": lambda _: Own.features,
}


@pytest.mark.parametrize("form", EMBEDS)
def test_every_form_of_embed_gives_fit_on_the_final_features(form):
    module = Own(noisy_network())
    callback = PICSelection(EMBEDS[form](module), loader(HELD), **QUICK)
    fitted(callback, module)
    assert callback.result.selected
    assert_same(callback.result, expected(module), atol=1e-5)


def test_the_other_namespace_with_a_predictor_and_training_left_as_it_was():
    class Other(Steps, lightning.pytorch.LightningModule): ...

    callback, weights = PICSelection("encoder", loader(HELD)), []
    for callbacks in ([callback], []):
        torch.manual_seed(0)
        module = Other(noisy_network())
        run = lightning.pytorch.Trainer(**QUIET | {"max_epochs": 2, "callbacks": callbacks})
        run.fit(module, loader(TRAIN, shuffle=True), loader(TRAIN))
        assert all(layer.training for layer in module.modules())
        weights.append(module.state_dict())
    torch.testing.assert_close(*weights, atol=0, rtol=0)
    assert callback.result.has_predictor


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_no_precision_rounds_a_feature_or_a_time(precision):
    callback = PICSelection(
        EMBEDS["with outcomes"](module := Own(network())), loader(HELD), **QUICK
    )
    fitted(callback, module, precision=precision)
    assert_same(callback.result, expected(module), atol=1e-4)
    assert (module.head.weight.dtype == torch.bfloat16) == (precision == "bf16-true")


def test_dict_batches_and_each_subject_once():
    held = StackDataset(image=X[HELD], id=range(101), Status=EVENT[HELD], duration=TIME[HELD])
    padded = DataLoader(held, 32, sampler=DistributedSampler(held, 2, 0), drop_last=True)
    callback = PICSelection("encoder", padded, **QUICK)
    module = fitted(callback)
    assert_same(callback.result, expected(module), atol=1e-5)


def test_the_transfer_hooks_apply_but_not_their_augmentation():
    class Hooked(Own):
        def on_after_batch_transfer(self, batch, _):
            return [-batch[0] + self.trainer.training * torch.rand(6), *batch[1:]]

    callback = PICSelection("encoder", loader(HELD, -X, EVENT, TIME), **QUICK)
    module = fitted(callback, Hooked(network()))
    assert_same(callback.result, expected(module), atol=1e-5)


NOISY, YEARS = X + torch.linspace(0, 1e-2, 6), TIME / 365
OVERLAPS = {
    "one subject in two copies": lambda: (loader(slice(0, 100)), loader(HELD)),
    "other preprocessing": lambda: (loader(slice(0, 140), NOISY, EVENT, TIME), loader(HELD)),
    "other endpoint": lambda: (loader(slice(0, 140), X, EVENT, YEARS), loader(HELD)),
    "resampled": lambda: (
        loader(slice(0, 103), sampler=WeightedRandomSampler(torch.ones(103), 300)),
        loader(HELD),
    ),
}


@pytest.mark.parametrize("case", OVERLAPS)
def test_subjects_seen_in_training_batches_void_the_guarantee(case):
    torch.manual_seed(0)
    train, held = OVERLAPS[case]()
    callback = PICSelection("encoder", held, **QUICK)
    assert not refused(callback, train=train)["in_validation"]
    with pytest.raises(ValueError, match="trained on"):
        callback.select(Own(network()))


def test_vouching_for_the_backbone_selects_without_a_guarantee():
    callback = PICSelection("encoder", loader(TRAIN), vouch=["backbone"], **QUICK)
    with pytest.warns(torchpic.PICWarning, match="no false-selection guarantee"):
        fitted(callback)
    assert (callback.result.guarantee, callback.result.p_value) == ("none", None)


def test_subsets_that_overlap_void_it_though_no_batch_shows_it():
    train = DataLoader(ConcatDataset([Subset(EVERYONE, range(64)), Subset(EVERYONE, [150])]), 32)
    held = Subset(Subset(EVERYONE, range(100, 200)), range(50, 100))
    refused(PICSelection("encoder", held, **QUICK), train=train, limit_train_batches=1)


def test_a_format_that_only_embed_can_read_is_watched_too():
    class Packed(Own):
        def training_step(self, batch, _):
            return super().training_step((batch["x"], *batch["y"].T), _)

    def packed(rows):
        y = torch.stack([EVENT[rows], TIME[rows]], dim=1)
        return DataLoader(StackDataset(x=X[rows], y=y, row=range(len(y))), 32)

    callback = PICSelection(lambda m, b: (m.encoder(b["x"]), *b["y"].T), packed(HELD), **QUICK)
    module = fitted(callback, Packed(network()), packed(TRAIN))
    assert_same(callback.result, expected(module), atol=1e-5)
    refused(callback, module=Packed(network()), train=packed(slice(0, 100)))


@pytest.mark.parametrize("coarse", [False, True])
def test_disjoint_subjects_of_one_dataset_with_tied_outcomes_keep_it(coarse):
    dataset = TensorDataset((X > 0).float() if coarse else X, EVENT, (TIME - 70_000) // 50 + 1)
    train, held = (
        DataLoader(dataset, 32, sampler=SubsetRandomSampler(range(200)[rows]))
        for rows in (TRAIN, HELD)
    )
    callback = PICSelection("encoder", held, **QUICK)
    fitted(callback, train=train, max_epochs=4)
    assert callback.result.n == 101
    assert callback.result.guarantee != torchpic.Guarantee.NONE


def test_subjects_that_are_held_out_twice_are_refused():
    callback = PICSelection("encoder", loader([*range(99, 200)] * 2), **QUICK)
    with pytest.raises(ValueError, match="repeated subjects"):
        fitted(callback)


def test_a_frozen_encoder_may_select_on_those_who_trained_the_head():
    everyone = DataLoader(EVERYONE, 32)
    callback = PICSelection("encoder", everyone, **QUICK)
    fitted(callback, Own(network().requires_grad_(False)), everyone)
    assert callback.result.guarantee != torchpic.Guarantee.NONE


def test_validation_voids_it_only_where_it_steers(tmp_path):
    callback = PICSelection("encoder", loader(HELD), **QUICK)
    for steering in ([], [pl.callbacks.EarlyStopping("loss")]):
        fitted(callback, val=loader(HELD), callbacks=steering)
        assert callback.result.guarantee != torchpic.Guarantee.NONE
    best = pl.callbacks.ModelCheckpoint(tmp_path, monitor="score")
    for steering in (pl.callbacks.EarlyStopping("score"), best):
        how = {"callbacks": [steering], "enable_checkpointing": steering is best}
        assert refused(callback, val=loader(HELD), **how)["in_validation"]


def test_an_earlier_training_is_remembered_by_the_weights_and_by_a_checkpoint(tmp_path):
    first = PICSelection("encoder", loader(TRAIN), **QUICK)
    module = fitted(first, train=loader(HELD))
    module.trainer.save_checkpoint(path := tmp_path / "first.ckpt")
    refused(PICSelection("encoder", loader(HELD), **QUICK), module=module)
    refused(PICSelection("encoder", loader(HELD), **QUICK), ckpt_path=path, max_epochs=3)


def test_the_result_is_in_the_last_checkpoint_and_follows_the_weights(tmp_path):
    saver = pl.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    callback = PICSelection("encoder", loader(HELD), **QUICK)
    module = fitted(callback, callbacks=[saver], enable_checkpointing=True)
    final, early, last = callback.result, tmp_path / "epoch=0.ckpt", saver.best_model_path
    assert_same(PICSelection.load_result(last), final)
    resumed = PICSelection("no such method", [])
    with pytest.warns(UserWarning, match="ModelCheckpoint"):
        fitted(resumed, ckpt_path=last)
    assert_same(resumed.result, final)

    with pytest.raises(ValueError, match="holds no selection"):
        PICSelection.load_result(early)
    module.trainer.validate(module, loader(TRAIN), ckpt_path=early, verbose=False)
    assert not torch.equal(callback.result.center, final.center)
    assert_same(callback.result, expected(module), atol=1e-5)
    loaded = Own.load_from_checkpoint(last, encoder=noisy_network())
    assert_same(callback.select(loaded), final)


@pytest.mark.parametrize(
    ("embed", "held", "code"),
    [
        ("encodr", loader(HELD), "bad_option"),
        ("encoder", loader(HELD, X), "bad_batch"),
        (lambda m, b: m.encoder(b[0])[None], loader(HELD), "wrong_shape"),
        ("encoder", [], "no_subjects"),
    ],
)
def test_a_mistake_shows_before_training(embed, held, code):
    module, callback = Own(network()), PICSelection(embed, held)
    with pytest.raises(torchpic.PICError) as caught:
        fitted(callback, module)
    assert caught.value.code == code
    assert module.global_step == 0
    with pytest.raises(RuntimeError, match="Nothing has been selected"):
        _ = callback.result


def test_noise_is_selected_at_the_level_on_held_out_subjects_and_far_more_on_others():
    runs, false = 40, {"held": 0, "seen": 0}
    for seed in range(runs):
        torch.manual_seed(seed)
        data = torch.randn(120, 30), torch.rand(120) < 0.7, torch.rand(120)
        train, held = ([[one[rows] for one in data]] for rows in (slice(60), slice(60, None)))
        callbacks = {
            name: PICSelection("encoder", batches, name=name, max_iter=1, vouch="backbone", **QUICK)
            for name, batches in (("held", held), ("seen", train))
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchpic.PICWarning)
            module = Own(nn.Linear(30, 5), lr=0.1)
            fitted(
                callbacks["held"],
                module,
                DataLoader(train * 8, None),
                None,
                [callbacks["seen"]],
                max_epochs=1,
            )
        assert callbacks["held"].result.guarantee != torchpic.Guarantee.NONE
        assert callbacks["seen"].result.guarantee == torchpic.Guarantee.NONE
        for name, callback in callbacks.items():
            false[name] += bool(callback.result.selected)
    assert false["held"] <= 6  # A binomial (40, 0.05) exceeds it once in 300 times.
    assert false["seen"] >= 30


def test_two_ranks_select_on_each_subject_once_and_pool_whom_they_saw(tmp_path):
    command = [sys.executable, "-m", "tests.lightning.own_module", str(tmp_path / "found.pt")]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, timeout=600)
    weights, states = torch.load(tmp_path / "found.pt")
    honest, *overlapping = map(torchpic.PICResult.from_state_dict, states)
    encoder, (x, event, time) = noisy_network().eval(), cohort(seed=1)
    encoder.load_state_dict(weights)
    assert honest.n == 121
    alone = torchpic.fit(encoder(x).detach(), event, time, check_data=False, **QUICK)
    assert_same(honest, alone, atol=1e-5)
    assert [one.guarantee for one in overlapping] == [torchpic.Guarantee.NONE] * 2
