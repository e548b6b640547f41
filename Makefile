PYTHON ?= python3
NEWEST ?= python3.13
TESTS ?= -n 2
BIN := .venv/bin

.PHONY: demo test test-oldest test-newest test-cluster lint bench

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
	$(BIN)/python -m pytest $(TESTS)

# The oldest version of each dependency that pyproject.toml allows. TESTS picks some of the tests.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/^ *"\([a-z0-9]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml \
		> .venv-oldest/oldest.txt
	echo 'pyparsing<3.3' >> .venv-oldest/oldest.txt  # or the oldest matplotlib warns
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/oldest.txt --editable ".[test]"
	.venv-oldest/bin/python -m pytest $(TESTS)

# The newest version of each, on the newest Python.
test-newest:
	$(NEWEST) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager \
		--editable ".[test]"
	.venv-newest/bin/python -m pytest $(TESTS)

test-cluster: .venv/installed-dev
	$(BIN)/python -m pytest -m cluster

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed
	$(BIN)/python -m benchmarks.kernels
	$(BIN)/python -m benchmarks.large_models
	$(BIN)/python -m benchmarks.time_to_rmse
