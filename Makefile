PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/python -m pip install --quiet
# The workers fill the cores already, and BLAS's own threads would only wait for each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-neurogym calibration lint docs bench torch frameworks

demo: $(VENV)/.package
	$(BIN)/maxent-ppl sample --contexts 2 --variance 2 --gains binary --out run/

# The quick tests compile many programs and run each briefly, so optimising them does not pay.
test: $(VENV)/.dev
	JAX_DISABLE_MOST_OPTIMIZATIONS=1 $(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m "slow and not calibration"

# NeuroGym pins older versions of NumPy and Matplotlib.
test-neurogym:
	$(MAKE) .venv-neurogym/.neurogym VENV=.venv-neurogym
	.venv-neurogym/bin/python -m pytest tests/tasks/test_neurogym.py

# Each part runs even if an earlier one fails.
calibration: $(VENV)/.dev
	status=0; \
	$(PYTEST) -m calibration || status=1; \
	PYTHONPATH=tests $(BIN)/python -m calibration build/calibration/neurons || status=1; \
	$(BIN)/python -m benchmarks.ensemble_calibration build/calibration/ensemble || status=1; \
	$(BIN)/python -m benchmarks.verdict_calibration build/calibration/verdicts || status=1; \
	$(BIN)/python -m benchmarks.ensemble_agreement build/calibration/agreement || status=1; \
	exit $$status

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site

bench: $(VENV)/.dev torch
	$(BIN)/python -m benchmarks $(CASES)

# pip prefers this release's CPU build wherever it is offered one.
torch: $(VENV)/.package
	$(BIN)/python -m pip install --quiet torch==2.13.0

frameworks: torch
	$(INSTALL) --editable ".[frameworks]"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[docs]"
	touch $(VENV)/.package $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[dev]"
	touch $(VENV)/.package $@

$(VENV)/.neurogym: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable . "neurogym>=2.3" pytest
	touch $@
