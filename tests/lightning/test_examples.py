"""The examples and the config that need no download run as written."""

import json
import runpy
from pathlib import Path

import pytest

from torchpic.cli import main
from torchpic.metrics import harrell_c

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_cnn_nears_the_true_risk():
    made = runpy.run_path(str(ROOT / "examples" / "cnn_images.py"))
    outcomes = made["event"], made["time"]
    assert (
        harrell_c(made["module"](made["x"]), *outcomes) > harrell_c(made["risk"], *outcomes) - 0.05
    )


def test_the_callback_on_an_own_module_keeps_its_guarantee_and_nears_that_modules_head():
    made = runpy.run_path(str(ROOT / "examples" / "own_module.py"))
    assert made["selection"].result.p_value < 0.01
    assert made["c_index"]["selection"] > made["c_index"]["own head"] - 0.03


def test_the_mlp_example_and_its_config_predict_on_a_real_cohort():
    pytest.importorskip("SurvSet")
    assert runpy.run_path(str(ROOT / "examples" / "mlp_tabular.py"))["scores"]["MLP"] > 0.65
    assert main(["fit", "--config", str(ROOT / "configs" / "rott2_mlp.yaml")]) == 0
    summary = json.loads(Path("runs/rott2/summary.json").read_text(encoding="utf-8"))
    assert summary["held_out"]["harrell_c"] > 0.65
    assert main(["predict", "--model", "runs/rott2", "--data", "survset:rott2"]) == 0
