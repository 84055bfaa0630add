PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: install demo test lint format examples docs tables

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	@echo "Installing. PyTorch's default build takes several GB; the README has a smaller one."
	$(BIN)/pip install --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/tdenet demo

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: install
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

# The plug-in goes into a folder of its own, so that it stays out of the environment.
examples: install
	$(BIN)/pip install --quiet --no-deps --upgrade --target $(VENV)/example ./examples/plugin
	PYTHONPATH=$(VENV)/example $(BIN)/python examples/plugin/try_it.py
	$(BIN)/python examples/plain_lightning.py $$(mktemp -d)
	$(BIN)/python examples/direction_loss.py

docs: install
	$(BIN)/mkdocs build --strict

# INPUTS is NAME=PATH for each name at the top of docs/results.md.
tables: install
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.tables $(INPUTS)
