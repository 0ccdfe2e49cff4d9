PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint notebooks notebooks-small accuracy benchmark

demo: .venv/.installed
	$(BIN)/rdmc demo

test: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: .venv/.installed-dev
	$(BIN)/pytest -n 2 -m slow

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: .venv/.installed-dev
	$(BIN)/python notebooks/rebuild.py

notebooks-small: .venv/.installed-dev
	$(BIN)/python notebooks/rebuild.py --small

accuracy: .venv/.installed
	$(BIN)/python -m benchmarks.accuracy

benchmark: .venv/.installed-peers
	$(BIN)/python -m benchmarks.throughput
	$(BIN)/python -m benchmarks.lattices
	$(BIN)/python -m benchmarks.time_to_accuracy
	$(BIN)/python -m benchmarks.convolution
	$(BIN)/python -m benchmarks.costs

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e ".[dev]"
	touch $@ .venv/.installed

.venv/.installed-peers: .venv/.installed
	$(BIN)/pip install --quiet --only-binary :all: heyoka
	$(BIN)/pip install --quiet --no-deps jtwa
	touch $@
