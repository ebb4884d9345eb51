"""A user's own backbone, named in YAML: killed, resumed, and used to predict."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchpic
from tests.cli.quick import without_page
from torchpic.cli import main
from torchpic.data import load_cohort

OWN_CODE = """
import os, shutil
from pytorch_lightning import Callback
from torch import nn

class Net(nn.Sequential):
    def __init__(self, inputs: int):
        scaling = nn.BatchNorm1d(inputs, momentum=None)
        super().__init__(scaling, nn.Dropout(0.2), nn.Linear(inputs, 4))

class Signal(Callback):
    def __init__(self, step: int, number: int):
        self.step, self.number = step, number

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 3:
            # What a kill at this step would leave.
            shutil.copytree(trainer.default_root_dir, f"{trainer.default_root_dir}3")
        if trainer.global_step == self.step:
            os.kill(os.getpid(), self.number)
"""
CONFIG = """
data: {path: builtin:pbc, batch_size: 64}
model:
  backbone: {class_path: own_code.Net, init_args: {inputs: 16}}
  optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.03}}
  backbone_epochs: 5
  risk_sets: cohort
  unpenalized: [age]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A folder with the user's code, a config, and the outputs of a whole run."""
    folder = tmp_path_factory.mktemp("backbone")
    (folder / "own_code.py").write_text(OWN_CODE)
    (folder / "net.yaml").write_text(CONFIG)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        assert main(["fit", "--config", "net.yaml", "--out", "whole"]) == 0
        without_page(patch)
        yield folder


def signalled(step, number, out):
    callback = f"{{class_path: own_code.Signal, init_args: {{step: {step}, number: {number:d}}}}}"
    return ["fit", "--config", "net.yaml", "--out", out, f"--trainer.callbacks+={callback}"]


@pytest.fixture(scope="module")
def _killed(folder):
    command = [sys.executable, "-m", "torchpic", *signalled(8, signal.SIGKILL, "killed")]
    assert subprocess.run(command, check=False).returncode == -signal.SIGKILL
    Path("killed").rename("killed8")


@pytest.mark.skipif(os.name != "posix", reason="It needs SIGKILL.")
@pytest.mark.usefixtures("_killed")
@pytest.mark.parametrize("step", [3, 8], ids=["in training", "in selection"])
def test_a_killed_run_resumes_to_the_same_model(folder, step):
    out = "killed"
    shutil.rmtree(out, ignore_errors=True)
    shutil.copytree(f"killed{step}", out)
    checkpoint = f"{out}/checkpoints/last.ckpt"
    assert torch.load(checkpoint, weights_only=True)["global_step"] == step - 1
    assert main(["fit", "--config", "net.yaml", "--out", out, "--ckpt_path", checkpoint]) == 0
    resumed, whole = torchpic.load(f"{out}/model.pt"), torchpic.load("whole/model.pt")
    assert resumed.selected == whole.selected != []
    torch.testing.assert_close(resumed.coef_std, whole.coef_std, atol=1e-4, rtol=0)


@pytest.fixture
def interruptible():
    """A shell's background job starts with SIGINT ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_fails_and_leaves_the_earlier_model(folder, number):
    before, handler = Path("whole/model.pt").read_bytes(), signal.getsignal(signal.SIGINT)
    assert main(signalled(2, number, "whole")) == 130
    assert Path("whole/model.pt").read_bytes() == before
    assert signal.getsignal(signal.SIGINT) is handler


def test_predict_rebuilds_the_backbone(folder):
    features = load_cohort("pbc").features
    features[features.columns[::-1]].to_csv("new.csv", index=False)
    assert main(["predict", "--model", "whole/model.pt", "--data", "new.csv"]) == 0
    result, network = torchpic.load("whole/model.pt"), sys.modules["own_code"].Net(16).eval()
    network.load_state_dict(result.backbone["weights"])
    units = network(torch.tensor(features.drop(columns="age").to_numpy(), dtype=torch.float32))
    inputs = torch.column_stack([units.detach().double(), torch.tensor(features["age"])])
    expected = (inputs - result.center) @ result.coef
    assert pd.read_csv("predictions.csv")["log_hazard"].tolist() == pytest.approx(
        expected.tolist(), abs=1e-5
    )
    expected = (inputs - result.center) @ result.predictor.coef
    found = pd.read_csv("predictions.csv")["predictor_log_hazard"]
    assert found.tolist() == pytest.approx(expected.tolist(), abs=1e-4)
