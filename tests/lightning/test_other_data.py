"""A checkpoint belongs to its data, and is refused if it is damaged."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchpic
from tests.lightning.helpers import arrays, assert_same, cohort, network, train, trainer
from torchpic.lightning import PICCoxModule, SurvivalDataModule
from torchpic.messages import PICError, PICWarning

from_arrays = SurvivalDataModule.from_arrays
X, EVENT, TIME = cohort()
FRAME = pd.DataFrame(X.double().numpy(), columns=list("abcdef"))
V1 = Path(__file__).parent / "formats"
MODULES = {
    "raw": lambda: PICCoxModule(n_draws=99),
    "frozen": lambda: PICCoxModule(network(), freeze_backbone=True, n_draws=99),
    "trained": lambda: PICCoxModule(network(), backbone_epochs=1, n_draws=99),
}


def saved(module, data, path):
    train(module, data).trainer.save_checkpoint(path)
    return path


def refusal(module, data, path):
    with pytest.raises(PICError) as refused:
        train(module, data, path)
    assert refused.value.code == "other_run"
    return refused.value.fields


def nudged(x):
    x = x.double().clone()
    x.view(len(x), -1)[37, -2] += 1e-12
    return x


@pytest.mark.parametrize("kind", MODULES)
def test_a_changed_table_is_refused_by_the_name_of_what_changed(kind, tmp_path):
    path = saved(MODULES[kind](), from_arrays(FRAME, EVENT, TIME), tmp_path / "last.ckpt")
    swapped = FRAME.iloc[[1, 0, *range(2, 121)]].reset_index(drop=True)
    for frame, expected in [
        (FRAME.assign(c=-FRAME["c"]), {"differs": "inputs", "columns": ["c"]}),
        (FRAME.assign(c=FRAME["c"] * 2, f=FRAME["f"] + 1), {"columns": ["c", "f"]}),
        (pd.DataFrame(nudged(X).numpy(), columns=FRAME.columns), {"columns": ["e"]}),
        (swapped, {"columns": list("abcdef")}),
        (FRAME[list("bacdef")], {"differs": "columns"}),
        (FRAME.rename(columns={"a": "z"}), {"differs": "columns"}),
    ]:
        found = refusal(MODULES[kind](), from_arrays(frame, EVENT, TIME), path)
        assert expected.items() <= found.items()
    for data in (
        from_arrays(FRAME, EVENT, TIME * 2),
        from_arrays(FRAME, EVENT, TIME, strata=np.arange(121) % 2),
    ):
        assert refusal(MODULES[kind](), data, path) == {"differs": "outcomes"}


def test_the_same_values_resume_in_any_container(tmp_path):
    whole = MODULES["raw"]()
    path = saved(whole, arrays(), tmp_path / "last.ckpt")
    for data in (
        from_arrays(np.asfortranarray(X.double()), EVENT.int(), TIME.long()),
        from_arrays(scipy.sparse.coo_matrix(X), EVENT, TIME),
        DataLoader(TensorDataset(X, EVENT, TIME), 16),
    ):
        assert_same(train(MODULES["raw"](), data, path).result, whole.result)


@pytest.mark.parametrize("epochs", [0, 1], ids=["frozen", "trained"])
def test_one_changed_pixel_of_a_loaders_images_is_refused(epochs, tmp_path):
    images = torch.randn(121, 3, 40, 40, generator=torch.Generator().manual_seed(0))

    def module():
        with torch.random.fork_rng():
            torch.manual_seed(0)
            backbone = nn.Sequential(nn.Flatten(), nn.Linear(4800, 3))
        return PICCoxModule(backbone, backbone_epochs=epochs, n_draws=99)

    def loader(x, size):
        return DataLoader(TensorDataset(x, EVENT, TIME), size)

    path = saved(module(), loader(images, 32), tmp_path / "last.ckpt")
    assert train(module(), loader(images.double(), 50), path).result.status == "converged"
    assert refusal(module(), loader(nudged(images), 50), path) == {"differs": "inputs"}


def test_a_renamed_category_is_refused(tmp_path):
    def data(first):
        grade = np.where(np.arange(121) % 3, "II", first)
        FRAME.assign(grade=grade, days=TIME, died=EVENT).to_csv(tmp_path / "t.csv", index=False)
        return SurvivalDataModule(tmp_path / "t.csv", time="days", event="died")

    path = saved(MODULES["raw"](), data("I"), tmp_path / "last.ckpt")
    assert refusal(MODULES["raw"](), data("Absent"), path) == {"differs": "categories"}


def test_where_no_digest_can_tell_the_selection_is_made_afresh(tmp_path):
    class Signed(nn.Module):
        def __init__(self, sign):
            super().__init__()
            self.sign = sign

        def forward(self, x):
            return self.sign * x

    path = saved(PICCoxModule(Signed(1), n_draws=99), arrays(), tmp_path / "last.ckpt")
    expected = torchpic.fit(-X, EVENT, TIME, n_draws=99)
    assert expected.selected
    assert_same(train(PICCoxModule(Signed(-1), n_draws=99), arrays(), path).result, expected)
    # Format 1 has no digest of the features at all.
    resumed = train(MODULES["raw"](), from_arrays(-X, EVENT, TIME), V1 / "v1_converged.ckpt")
    assert_same(resumed.result, torchpic.fit(-X, EVENT, TIME, n_draws=99))


def test_resuming_says_that_it_replaces_a_frozen_backbones_weights(tmp_path):
    whole = MODULES["frozen"]()
    path = saved(whole, arrays(), tmp_path / "last.ckpt")
    with pytest.warns(PICWarning, match="frozen backbone's weights are not the checkpoint's"):
        other = train(PICCoxModule(network(seed=1), True, n_draws=99), arrays(), path)
    assert torch.equal(other(X), whole(X))


DOORS = {
    "load": lambda path: PICCoxModule.load_from_checkpoint(path),
    "stream": lambda path: PICCoxModule.load_from_checkpoint(io.BytesIO(path.read_bytes())),
    "fit": lambda path: train(MODULES["raw"](), arrays(), path),
    "predict": lambda path: trainer().predict(PICCoxModule(), arrays(), ckpt_path=path),
}


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("version", [1, 3])
def test_a_damaged_checkpoint_is_refused_at_every_door(version, door, tmp_path):
    path = V1 / "v1_converged.ckpt"
    if version == 3:
        path = saved(MODULES["raw"](), arrays(), tmp_path / "last.ckpt")
    DOORS[door](path)
    whole, result = path.read_bytes(), PICCoxModule.load_from_checkpoint(path).result
    sign = whole.index(result.coef_std[result.selected[0]].numpy().tobytes()) + 7
    flipped = [whole[:at] + bytes([whole[at] ^ 128]) + whole[at + 1 :] for at in (sign, 0, 300)]
    for damaged in (*flipped, whole[:-100], b""):
        (tmp_path / "damaged.ckpt").write_bytes(damaged)
        with pytest.raises(PICError) as refused:
            DOORS[door](tmp_path / "damaged.ckpt")
        assert refused.value.code == "damaged_file"


def test_a_change_is_noticed_even_under_new_checksums(tmp_path):
    path = saved(MODULES["frozen"](), arrays(), tmp_path / "last.ckpt")
    for change in (
        lambda state: state["backbone.0.weight"].neg_(),
        lambda state: state["_extra_state"]["fitted"]["rows"].pop(),
    ):
        checkpoint = torch.load(path, weights_only=True)
        change(checkpoint["state_dict"])
        torch.save(checkpoint, tmp_path / "changed.ckpt")
        with pytest.raises(PICError, match="damaged"):
            PICCoxModule.load_from_checkpoint(tmp_path / "changed.ckpt", backbone=network())
