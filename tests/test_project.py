"""The package as a whole: its layers, its wheel and its examples."""

import ast
import io
import json
import os
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import torchpic
from tests import oracles
from torchpic.cli import main

ROOT = Path(__file__).parents[1]
SCAD = oracles.FITS["pbc"]["coef_std_at_lambda_0.0407"]["scad"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_the_core_imports_torch_alone():
    # The layers of the package itself are import-linter's to check: see pyproject.toml.
    paths = [*(ROOT / "torchpic" / "core").glob("*.py")]
    assert paths
    for path in paths:
        for first, *rest in imports(path):
            if first == "torchpic":
                assert rest[0] == "core", f"{path.name} imports {rest}"
            else:
                assert first == "torch" or first in sys.stdlib_module_names


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    parts = ("data", "lightning", "metrics", "report", "sklearn", "studies")
    for module in (torchpic, *(getattr(torchpic, part) for part in parts)):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert f"`{name}" in reference


def test_the_wheel_runs_the_main_job_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "torchpic", source / "torchpic", ignore=lambda *_: ["__pycache__"])
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run([*build, source], check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)

    def files(folder):
        return {p.relative_to(folder) for p in folder.glob("torchpic/**/*.*") if p.suffix != ".pyc"}

    assert files(site) == files(source)
    shutil.copy(ROOT / "configs" / "pbc.yaml", tmp_path)
    command = [sys.executable, "-m", "torchpic", "fit", "--config", "pbc.yaml", "--out", "out"]
    environment = os.environ | {"PYTHONPATH": str(site)}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["selected"] == list(SCAD)


def test_help_and_version_do_not_import_torch():
    for flag, expected in (("--help", "screen"), ("--version", torchpic.__version__)):
        command = [sys.executable, "-X", "importtime", "-m", "torchpic", flag]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert expected in done.stdout
        assert not {"torch", "numpy"} & {line.split()[-1] for line in done.stderr.splitlines()}


def test_a_misspelt_command_gets_the_nearest_match(capsys):
    with pytest.raises(SystemExit):
        main(["perdict"])
    assert "Did you mean 'predict'?" in capsys.readouterr().err


def test_a_name_that_the_terminal_cannot_show_is_escaped(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    monkeypatch.setattr("torchpic.cli.screen.main", lambda _: print("TNFα", flush=True))
    assert main(["screen"]) == 0
    assert sys.stdout.buffer.getvalue() == b"TNF\\u03b1\n"


def test_the_plain_loop_example_gives_the_published_coefficients(capsys):
    runpy.run_path(str(ROOT / "examples" / "plain_loop.py"))
    printed = dict(line.split() for line in capsys.readouterr().out.splitlines())
    assert {name: float(value) for name, value in printed.items()} == pytest.approx(SCAD, abs=1e-3)


def test_the_screen_example_finds_genes_for_real_outcomes_only(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["screen_expression.py", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "screen_expression.py"))
    sizes = pd.read_csv(tmp_path / "screen.csv").groupby("outcome")["size"].first()
    assert sizes["overall"] > 0
    assert sizes.filter(like="shuffled").tolist() == [0, 0, 0]
