"""Rows of one subject stay together, and the selection knows whose they are."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Subset, TensorDataset

import torchpic
from tests.lightning.helpers import assert_same, cohort, noisy_network, trainer
from tests.lightning.own_module import Own
from torchpic.deep.shares import set_aside
from torchpic.inference.folds import Folds
from torchpic.inputs.outcomes import Outcomes
from torchpic.lightning import MLP, PICCoxModule, PICSelection, SurvivalDataModule


def visits(n=90, seed=0):
    """Noise, with one to three near copies of each subject, in no order."""
    random = np.random.default_rng(seed)
    ids = random.permutation(np.repeat(np.arange(n), random.integers(1, 4, n)))
    x = random.normal(size=(n, 6))[ids] + 0.01 * random.normal(size=(len(ids), 6))
    return x, (random.random(n) < 0.7)[ids], random.exponential(size=n)[ids], ids


def fitted(module, data):
    trainer().fit(module, datamodule=data)
    return module


def test_shares_and_folds_keep_a_subject_whole():
    _, event, time, ids = visits()
    outcomes = Outcomes.check(event, time, subject=[f"p{one}" for one in ids])
    rest, share = set_aside(outcomes, np.arange(len(ids)), 0.3, 0, "model.holdout")
    assert not set(ids[rest]) & set(ids[share])
    assert len(rest) + len(share) == len(ids)
    assert len(set(ids[share])) == 27
    assert [len(set(ids[fold.test])) for fold in Folds.of(5, outcomes).splits] == [18] * 5
    with pytest.raises(torchpic.PICError) as caught:
        Folds.of(np.arange(len(ids)) % 3, outcomes)
    assert caught.value.code == "subject_in_two_folds"
    assert len(set(ids[caught.value.fields["rows"]])) == 1


def test_val_share_keeps_a_subject_whole():
    x, event, time, ids = visits()
    data = SurvivalDataModule.from_arrays(x, event, time, subject=ids, val_share=0.3)
    assert not set(data.train_data.outcomes.time) & set(data.val_data.outcomes.time)


def test_without_a_backbone_the_fit_is_that_of_all_the_rows():
    x, event, time, ids = visits()
    module = fitted(PICCoxModule(), SurvivalDataModule.from_arrays(x, event, time, subject=ids))
    assert module.selection_rows == list(range(len(ids)))
    assert (module.result.n, module.result.null) == (90, "score")
    assert_same(module.result, torchpic.fit(x, event, time, subject=ids))


@pytest.mark.parametrize("kind", ["arrays", "dataset"])
def test_the_backbone_sees_no_row_of_a_subject_that_selects(kind):
    x, event, time, ids = visits(110)
    x = torch.tensor(np.c_[ids, x], dtype=torch.float32)
    data = SurvivalDataModule.from_arrays(x, event, time, subject=ids)
    if kind == "dataset":
        items = TensorDataset(x, torch.tensor(event), torch.tensor(time))
        data = SurvivalDataModule.from_dataset(items, 64, subject=ids)
    backbone, trained_on = MLP(7, hidden=[4]), set()
    backbone.register_forward_pre_hook(
        lambda own, given: trained_on.update(given[0][:, 0].tolist() if own.training else ())
    )
    module = fitted(PICCoxModule(backbone, backbone_epochs=2), data)
    selecting = ids[module.selection_rows]
    assert trained_on
    assert not trained_on & set(selecting)
    assert len(set(selecting)) == module.result.n == 33
    assert len(selecting) == np.isin(ids, selecting).sum()
    assert module.result.null == "score"


@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
@pytest.mark.parametrize("told_by", ["dataset", "keyword"])
def test_the_callback_selects_on_all_rows_and_knows_their_subjects(told_by):
    x, event, time = cohort(200)
    ids = np.arange(160) // 2
    held_out = SurvivalDataModule.from_arrays(x[ids], event[ids], time[ids], subject=ids)
    callback = PICSelection(lambda batch: batch[0], held_out.train_dataloader())
    if told_by == "keyword":
        loader = DataLoader(TensorDataset(x[ids], event[ids], time[ids]), 64, shuffle=True)
        callback = PICSelection(lambda batch: batch[0], loader, subject=ids)
    train = DataLoader(TensorDataset(x[80:], event[80:], time[80:]), 64)
    trainer(max_epochs=1, callbacks=[callback]).fit(Own(noisy_network()), train)
    assert callback.result.lam == torchpic.fit(x[ids], event[ids], time[ids], subject=ids).lam
    assert callback.result.n == 80


@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
def test_the_callback_notices_a_split_by_rows_that_parts_subjects():
    x, event, time, ids = visits(200)
    rows = TensorDataset(*map(torch.tensor, (x.astype(np.float32), event, time)))

    def guarantee(is_held_out):
        train, held_out = (Subset(rows, np.flatnonzero(at)) for at in (~is_held_out, is_held_out))
        callback = PICSelection("encoder", held_out, subject=ids[is_held_out], n_draws=100)
        module = Own(torch.nn.Linear(6, 5))
        trainer(max_epochs=1, callbacks=[callback]).fit(module, DataLoader(train, 128))
        return callback.result.guarantee

    assert guarantee(ids < 100) == "asymptotic"
    with pytest.raises(ValueError, match="trained on subjects that selection used"):
        guarantee(np.arange(len(ids)) % 2 == 0)


def test_ids_of_another_length_are_refused():
    x, event, time, ids = visits()
    with pytest.raises(ValueError, match="subject"):
        SurvivalDataModule.from_arrays(x, event, time, subject=ids[1:])
    with pytest.raises(ValueError, match="subject"):
        SurvivalDataModule.from_dataset(list(zip(x, event, time, strict=True)), subject=ids[1:])
