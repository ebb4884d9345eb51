from dataclasses import replace

import pytest
import torch

from tests.cuda import FakeCuda
from torchpic.cli import gpu, main
from torchpic.core import products

QUICK = ["gpu", "--device", "cpu", "--quick", "true", "--repeats", "1"]


@pytest.fixture(autouse=True)
def _no_large_product(monkeypatch):
    monkeypatch.setattr("torchpic.cli.gpu.unit_seconds", lambda device: 0.1)


def test_the_cpu_passes_and_every_path_is_timed(monkeypatch, capsys):
    monkeypatch.setattr(gpu, "has_matrix_units", lambda _: False)
    assert main(QUICK) == 0
    printed = capsys.readouterr().out
    assert "No GPU is used" in printed
    assert printed.count("| ok |") == len(gpu._CASES)
    assert "| Whole fit, ms | cpu, shifts | cpu, product | The default on cpu |" in printed
    assert "| 100 × 100, 10 outcomes |" in printed
    assert all(f"| {path} |" in printed for path in gpu._PATHS)


@pytest.mark.parametrize("is_sound", [True, False])
def test_a_gpus_matrix_units_are_checked_against_float32(is_sound, monkeypatch, capsys):
    if not is_sound:
        # These units misplace their scores, so the wrong ones are scored again.
        rough = products.Product.rough
        monkeypatch.setattr(
            products.Product, "rough", lambda *a, **k: rough(*a, **k).roll(1, dims=-1)
        )
    monkeypatch.setattr(gpu, "_CASES", {"plain": gpu._Work()} if is_sound else {})
    monkeypatch.setattr(gpu, "_WIDE", (80, 520, 1))
    monkeypatch.setattr(gpu, "_QUICK_SHAPES", ())
    monkeypatch.setattr(gpu, "_PATHS", {})
    with FakeCuda() as device:
        assert main(["gpu", "--quick", "true"]) == (0 if is_sound else 1)
    assert device.flops[torch.bfloat16]
    printed = capsys.readouterr().out
    assert "| Whole fit, ms | Size | cuda | cpu |" in printed
    assert printed.count("| ok |") == 2 * is_sound


@pytest.mark.parametrize("wrong", ["lam", "used_coef_std"])
def test_a_device_with_other_numbers_fails(wrong, monkeypatch, capsys):
    honest = gpu.fit_batch

    def faulty(*given, **options):
        results = honest(*given, **options)
        if "seed" in options or "lam" in options:
            return results
        factor = 1.15 if wrong == "lam" else 1.0001
        return [replace(fit, **{wrong: getattr(fit, wrong) * factor}) for fit in results]

    monkeypatch.setattr(gpu, "fit_batch", faulty)
    monkeypatch.setattr(gpu, "_CASES", {"plain": gpu._Work()})
    monkeypatch.setattr(gpu, "_QUICK_SHAPES", ())
    monkeypatch.setattr(gpu, "_PATHS", {})
    assert main(QUICK) == 1
    printed = capsys.readouterr()
    assert "| FAILED |" in printed.out
    assert "these checks failed: 'plain'" in printed.err


def test_an_absent_device_is_named(capsys):
    assert main(["gpu", "--device", "cuda:99"]) == 1
    assert "--device is 'cuda:99'" in capsys.readouterr().err
