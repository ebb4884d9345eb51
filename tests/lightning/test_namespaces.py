"""The same classes under the Trainer of `pytorch_lightning` and under that of `lightning`."""

import importlib
import pickle
import subprocess
import sys

import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchpic
from tests.lightning.helpers import QUIET, arrays, assert_same, cohort, network, train
from torchpic.lightning import MLP, PICCoxModule, SurvivalDataModule

NAMES = ["pytorch_lightning", "lightning.pytorch"]
X, EVENT, TIME = cohort()


@pytest.fixture(params=[NAMES, NAMES[::-1]], ids=NAMES)
def both(request):
    pytest.importorskip("lightning.pytorch")
    return [importlib.import_module(name) for name in request.param]


def module():
    return PICCoxModule(network(), backbone_epochs=4, n_draws=99)


def test_each_namespace_fits_with_its_own_callbacks_and_resumes_the_others_run(both, tmp_path):
    one, other = both
    data = arrays(32, val_share=0.2)
    saver = one.callbacks.ModelCheckpoint(tmp_path / "saved", "last")
    stopper = one.callbacks.EarlyStopping("val_c_index", mode="max", patience=99)
    own = {"logger": one.loggers.CSVLogger(tmp_path), "callbacks": [saver, stopper]}
    settings = QUIET | {"gradient_clip_val": 0.1}
    cut = module()
    one.Trainer(**settings | own | {"max_epochs": 2, "enable_checkpointing": True}).fit(cut, data)
    assert pd.read_csv(next(tmp_path.rglob("metrics.csv")))["val_c_index"].count() == 2
    loaded = PICCoxModule.load_from_checkpoint(saver.best_model_path, backbone=network())
    assert torch.equal(loaded(X), cut(X))

    trainer = other.Trainer(**settings)
    with pytest.warns(UserWarning, match="Be aware"):
        trainer.fit(cut, data, ckpt_path=saver.best_model_path)
    whole = train(module(), data, gradient_clip_val=0.1)
    assert whole.result.selected
    assert_same(cut.result, whole.result)
    loader = DataLoader(TensorDataset(*cohort(seed=1)), 50)
    torch.testing.assert_close(torch.cat(trainer.predict(cut, loader)), whole(cohort(seed=1)[0]))
    assert trainer.test(cut, loader, verbose=False) == whole.trainer.test(
        whole, loader, None, False
    )
    assert torch.equal(pickle.loads(pickle.dumps(cut))(X), whole(X))


def test_no_trainer_takes_an_inherited_hook_for_an_overridden_one(both):
    fitted = PICCoxModule(n_draws=99)
    both[0].Trainer(**QUIET).fit(fitted, arrays())
    for hook in ("configure_model", "optimizer_step", "optimizer_zero_grad", "predict_dataloader"):
        assert getattr(fitted, hook).__func__ is getattr(both[0].LightningModule, hook)


@pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")
@pytest.mark.parametrize("by_path", [False, True])
def test_each_namespaces_cli_takes_the_classes(both, by_path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = {"backbone": {"class_path": "torchpic.lightning.MLP"}, "backbone_epochs": 1}
    data, classes = {"path": "builtin:pbc"}, (PICCoxModule, SurvivalDataModule)
    if by_path:
        model = {"class_path": "torchpic.lightning.module.PICCoxModule", "init_args": model}
        data = {"class_path": "torchpic.lightning.datamodule.SurvivalDataModule", "init_args": data}
    cli = importlib.import_module(f"{both[0].__name__}.cli").LightningCLI(
        *(() if by_path else classes),
        args={"fit": {"model": model, "data": data, "trainer": QUIET, "seed_everything": False}},
    )
    assert (type(cli.trainer), type(cli.model.backbone)) == (both[0].Trainer, MLP)
    assert cli.model.result.status == "converged"


SCRIPT = """
import gc; gc.disable()  # Sweeps take a fifth of the imports' time.
import logging, sys
{first}
from torchpic.lightning import PICCoxModule, SurvivalDataModule
import {name} as L
{quiet}
module = PICCoxModule()
L.Trainer(**{settings}).fit(module, SurvivalDataModule("builtin:pbc"))
print(module.result.selected)
"""


@pytest.mark.parametrize(
    ("first", "name", "log"),
    [
        ("", "lightning", None),
        ("import lightning", "lightning", "lightning.pytorch"),
        ("sys.modules['lightning'] = None", "pytorch_lightning", "pytorch_lightning"),
    ],
    ids=["imported later", "imported first", "absent"],
)
def test_a_new_process_fits_however_lightning_is_imported(first, name, log, pbc_data):
    pytest.importorskip(name)
    quiet = f"logging.getLogger({log!r}).setLevel(logging.WARNING)" if log else ""
    script = SCRIPT.format(first=first, name=name, quiet=quiet, settings=QUIET)
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert ran.stdout == f"{torchpic.fit(*pbc_data).selected}\n"
    assert ("GPU available" in ran.stderr) == (log is None)
