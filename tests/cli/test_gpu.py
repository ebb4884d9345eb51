from dataclasses import replace

import pytest

from torchpic.cli import gpu, main

QUICK = ["gpu", "--device", "cpu", "--quick", "true", "--repeats", "1"]


@pytest.fixture(autouse=True)
def _no_large_product(monkeypatch):
    monkeypatch.setattr("torchpic.cli.gpu.unit_seconds", lambda device: 0.1)


def test_the_cpu_passes_and_both_samplers_are_timed(capsys):
    assert main(QUICK) == 0
    printed = capsys.readouterr().out
    assert "No GPU is used" in printed
    assert printed.count("| ok |") == len(gpu._CASES)
    assert "| Whole fit, ms | cpu, shifts | cpu, product | The default on cpu |" in printed
    assert "| 100 × 100, 10 outcomes |" in printed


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
    monkeypatch.setattr(gpu, "_CASES", {"plain": {}})
    monkeypatch.setattr(gpu, "_QUICK_SHAPES", ())
    assert main(QUICK) == 1
    printed = capsys.readouterr()
    assert "| FAILED |" in printed.out
    assert "these checks failed: 'plain'" in printed.err


def test_an_absent_device_is_named(capsys):
    assert main(["gpu", "--device", "cuda:99"]) == 1
    assert "--device is 'cuda:99'" in capsys.readouterr().err
