PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
READY := .venv/.ready
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-slow lint acceptance bench

$(INSTALLED): pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit("sr-dask needs Python 3.11 or later" if sys.version_info < (3, 11) else 0)'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(READY): $(INSTALLED)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	# Only for its schemas. Installed as a package it would plug into every dask command.
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target .venv/schemas dask-kubernetes
	touch $@

demo: $(INSTALLED)
	$(BIN)/sr-dask demo

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(PYTEST) -m "not slow"

test-slow: $(READY)
	$(PYTEST) -m slow

acceptance: $(READY)
	$(BIN)/python -B ../shared/acceptance/check.py

bench: $(READY)
	$(BIN)/python benchmarks/speed.py
