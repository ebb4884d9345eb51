# Each target makes the environment that it needs, in .venv or beside it.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet $(PIP_OPTIONS)
PYTEST_OPTIONS ?= --numprocesses auto --maxprocesses 4 --dist worksteal
# A few minutes of tests that between them call every dependency.
QUICK_TESTS ?= torchpic tests/released tests/data tests/metrics tests/results tests/inference \
	tests/nn/test_transforms.py tests/report/test_plots.py tests/lightning/test_frozen.py \
	tests/cli/test_predict.py tests/studies/experiments/test_compare.py tests/test_sklearn.py

# Without cached bytecode, every new process compiles what it imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-minimum test-pandas3 lint bench docs

run: .venv/made-run
	$(BIN)/torchpic fit --config configs/pbc.yaml --out runs/pbc

test: .venv/made-dev
	$(BIN)/python -m pytest $(PYTEST_OPTIONS)

test-minimum: .venv-minimum/made
	.venv-minimum/bin/python -m pytest $(PYTEST_OPTIONS) $(QUICK_TESTS)

# TESTS names the tests to run; by default all.
test-pandas3: .venv/made-pandas3
	PYTHONPATH=$(CURDIR)/.venv/pandas3 $(BIN)/python -m pytest $(PYTEST_OPTIONS) $(TESTS)

lint: .venv/made-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

# adelie works with NumPy 2, but would replace it. The extra has what else it needs.
bench: .venv/made-bench
	$(PIP) --no-deps adelie==1.1.52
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

# On Python 3.11 anndata holds pandas below 3, so pandas 3 lies in a folder that is searched first.
.venv/made-pandas3: .venv/made-dev
	$(PIP) --upgrade --no-deps --target .venv/pandas3 "pandas>=3,<4"
	touch $@

# Each "name>=version" in pyproject.toml becomes a pin, so a bound that cannot be had fails here.
.venv-minimum/made: pyproject.toml
	$(PYTHON) -m venv --clear .venv-minimum
	sed '/^\[project.scripts\]/q' pyproject.toml | grep -oE '"[A-Za-z][][A-Za-z0-9_-]*>=[0-9.]+' \
		| sed -E 's/"([A-Za-z0-9_-]+).*>=/\1==/' > .venv-minimum/pins.txt
	.venv-minimum/bin/python -m pip install --quiet uv
	.venv-minimum/bin/uv pip install --quiet --python .venv-minimum \
		--constraint .venv-minimum/pins.txt --editable ".[dev,bench,docs]"
	touch $@
