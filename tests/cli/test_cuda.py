"""The commands, on the stand-in for CUDA."""

import pandas as pd
import pytest

from tests.against_cpu import assert_close_on_host, drawing_as_on_cuda
from tests.cli.quick import without_page
from tests.cuda import CUDA, FakeCuda
from torchpic.cli import main
from torchpic.data import simulate
from torchpic.lightning import MLP

DATA = simulate(150, 6, 2, n_outcomes=2)


@pytest.fixture
def table(tmp_path):
    frame = pd.DataFrame(DATA.x).add_prefix("g")
    for name, event, time in zip("ab", DATA.event, DATA.time, strict=True):
        frame[f"{name}_days"], frame[f"{name}_dead"] = time, event.astype(int)
    frame.loc[:9, "b_days"] = None
    return frame, tmp_path / "table.csv"


def test_a_screen_writes_the_cpus_table(table, tmp_path):
    frame, path = table
    frame.to_csv(path, index=False)

    def screened(device):
        data = ["--data.path", str(path), "--data.time", "*_days", "--data.event", "*_dead"]
        model = ["--model.n_draws", "39", "--model.device", device]
        assert main(["screen", *data, *model, "--out", str(tmp_path / device)]) == 0
        return pd.read_csv(tmp_path / device / "screen.csv")

    with drawing_as_on_cuda():
        expected = screened("cpu")
    with FakeCuda() as gpu:
        assert_close_on_host(screened("cuda"), expected)
    assert gpu.calls["randperm"]


def test_fit_takes_the_gpu_and_embeds_there_to_the_end(table, tmp_path, monkeypatch):
    frame, path = table
    frame.drop(columns=["b_days", "b_dead"]).to_csv(path, index=False)
    devices, forward = [], MLP.forward

    def noted(network, x):
        devices.append(next(network.parameters()).device)
        return forward(network, x)

    monkeypatch.setattr(MLP, "forward", noted)
    without_page(monkeypatch)
    data = ["--data.path", str(path), "--data.time", "a_days", "--data.event", "a_dead"]
    model = ["--model.backbone", "torchpic.lightning.MLP", "--model.backbone_epochs", "1"]
    others = ["--model.n_draws", "39", "--data.val_share", "0.2", "--out", str(tmp_path / "out")]
    with FakeCuda():
        assert main(["fit", *data, *model, *others]) == 0
    # The first call only makes the lazy layer, before the Trainer has moved the module.
    assert set(devices[1:]) == {CUDA}
