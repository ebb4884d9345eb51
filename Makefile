# Each target makes the environment that it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet

.PHONY: run test lint bench docs

run: .venv/made-run
	$(BIN)/torchpic fit --config configs/pbc.yaml

test: .venv/made-dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/made-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

bench: .venv/made-bench
	$(BIN)/python -m benchmarks.speed --peers

docs: .venv/made-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

# Torch comes first and pinned, or a dependency would bring whichever release is newest.
.venv/made-torch:
	$(PYTHON) -m venv .venv
	$(PIP) torch==2.13.0
	touch $@

.venv/made-run: pyproject.toml .venv/made-torch
	$(PIP) --editable .
	touch $@

.venv/made-dev .venv/made-bench .venv/made-docs: .venv/made-%: pyproject.toml .venv/made-torch
	$(PIP) --editable ".[$*]"
	touch $@
