"""The module takes over a Trainer's loaders for one call, and leaves it as it came."""

import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.loops import fit_loop
from torch.utils.data import BatchSampler, DataLoader, SubsetRandomSampler, TensorDataset

import torchpic
from tests.lightning.helpers import arrays, assert_same, cohort, network, train, trainer
from torchpic.lightning import PICCoxModule, SurvivalDataModule
from torchpic.metrics import harrell_c

X, EVENT, TIME = cohort()


def test_a_trainer_is_left_as_it_came_also_after_an_error():
    def state():
        return dict(vars(used.strategy)).keys(), used.limit_val_batches, used.log_every_n_steps

    used = trainer()
    before = state()
    with pytest.raises(ValueError, match="nan"):
        used.fit(PICCoxModule(), SurvivalDataModule.from_arrays(X * torch.nan, EVENT, TIME))
    assert state() == before
    used = trainer()
    used.fit(PICCoxModule(), arrays())
    assert state() == before
    assert "save_checkpoint" not in vars(used)


@pytest.mark.parametrize(
    "settings",
    [
        {"reload_dataloaders_every_n_epochs": 1},
        {"overfit_batches": 1},
        {"limit_train_batches": 0},
        {"limit_val_batches": 0},
        {"check_val_every_n_epoch": 2},
        {"fast_dev_run": True},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_no_setting_of_the_loops_changes_who_is_fitted(settings):
    rows = list(range(0, 121, 2))
    loader = DataLoader(TensorDataset(X, EVENT, TIME), 8, sampler=SubsetRandomSampler(rows))
    module = PICCoxModule(torch.nn.Identity(), freeze_backbone=True)
    trainer(**settings).fit(module, loader, DataLoader(TensorDataset(*cohort(seed=1)), 8))
    assert_same(module.result, torchpic.fit(X[rows], EVENT[rows], TIME[rows]))


def test_an_epoch_of_batches_has_its_length_before_the_optimizer_is_made():
    class Scheduled(PICCoxModule):
        def configure_optimizers(self):
            self.steps = self.trainer.estimated_stepping_batches
            return super().configure_optimizers()

    module = Scheduled(network(), risk_sets="batch")
    train(module, arrays(32, val_data=cohort(seed=1)), max_epochs=2, val_check_interval=2)
    assert module.steps == module.trainer.global_step == 2 * 3


def test_shuffled_and_ready_made_batches_can_be_assessed():
    module, (x, event, time) = train(PICCoxModule(), arrays()), cohort(seed=1)
    loader = DataLoader(TensorDataset(x, event, time), 50)
    found = trainer().test(module, list(loader), verbose=False)[0]["test_c_index"]
    assert found == pytest.approx(harrell_c(module(x), event, time))
    trainer().fit(module, arrays().train_dataloader(), DataLoader(loader.dataset, 9, shuffle=True))
    assert float(module.trainer.callback_metrics["val_c_index"]) == pytest.approx(found)


@pytest.mark.parametrize("call", ["fit", "validate", "test"])
def test_a_call_without_data_is_refused(call):
    with pytest.raises(torchpic.PICError) as refused:
        getattr(trainer(), call)(PICCoxModule())
    assert refused.value.code == "no_data"


def test_a_bad_outcome_in_a_loader_is_named_by_its_row_in_the_cohort():
    loader = DataLoader(TensorDataset(X, EVENT, TIME.index_fill(0, torch.tensor(77), -1)), 16)
    with pytest.raises(torchpic.PICError) as refused:
        train(PICCoxModule(), loader)
    assert refused.value.fields["row"] == 77


@pytest.mark.parametrize("filler", [torch.nan, 0.0, -1.0])
def test_placeholder_outcomes_serve_for_prediction_only(filler):
    module, unknown = train(PICCoxModule(n_draws=99), arrays()), torch.full((121,), filler)
    data = SurvivalDataModule.from_arrays(X, unknown, unknown)
    torch.testing.assert_close(torch.cat(trainer().predict(module, datamodule=data)), module(X))
    with pytest.raises(ValueError, match="event holds" if filler else "event"):
        train(PICCoxModule(), data)


def test_no_method_of_the_trainer_or_its_strategy_is_swapped():
    class Watch(Callback):
        def on_train_batch_start(self, trainer, *_):
            owners = (trainer, trainer.strategy)
            swapped.append({k for o in owners for k in vars(o) if callable(getattr(type(o), k, 0))})

    swapped = []
    train(PICCoxModule(n_draws=99), arrays(), callbacks=[Watch()])
    assert swapped[0] == set()


@pytest.mark.parametrize(
    "batching",
    [
        {"batch_size": 2, "sampler": [7, 3, 5, 1, 9]},
        {"batch_sampler": BatchSampler(range(121), 60, drop_last=False)},
    ],
)
def test_a_table_is_predicted_in_its_loaders_batches_and_at_full_precision(batching):
    module = train(PICCoxModule(n_draws=99), arrays())
    loader = DataLoader(arrays().train_data, **batching)
    found = trainer(precision="bf16-true").predict(module, loader)
    torch.testing.assert_close(found, [module(X[rows]) for rows in loader.batch_sampler])


def test_a_bare_list_of_subjects_is_one_loader():
    subjects, combined = list(zip(X, EVENT, TIME, strict=True)), fit_loop.CombinedLoader
    module, expected = train(PICCoxModule(), subjects), train(PICCoxModule(), arrays())
    assert_same(module.result, expected.result)
    found = trainer().test(module, list(zip(*cohort(seed=1), strict=True)), verbose=False)
    other = SurvivalDataModule.from_arrays(*cohort(seed=1))
    assert found == trainer().test(module, other, verbose=False)
    assert fit_loop.CombinedLoader is combined
