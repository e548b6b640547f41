PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-cluster lint bench

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/installed

demo: .venv/installed
	$(BIN)/mlsa run workflows/quickstart.toml
	$(BIN)/mlsa report results/quickstart.zarr

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2

test-cluster: .venv/installed-dev
	$(BIN)/python -m pytest -m cluster

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed
	$(BIN)/python -m benchmarks.kernels
