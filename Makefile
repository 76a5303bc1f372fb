PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow lint docs bench torch frameworks

demo: $(VENV)/.package
	$(BIN)/maxent-ppl sample --contexts 2 --variance 2 --gains binary --out run/

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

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
	$(BIN)/python -m pip install --quiet --editable ".[frameworks]"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $(VENV)/.package $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $(VENV)/.package $@
