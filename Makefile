PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints-dev.txt

.PHONY: demo test lint bench

demo: $(VENV)/.base
	$(BIN)/python -m examples.cluster_embeddings

test: lint
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 -q $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m bench $(ARGS)

$(VENV)/.base: pyproject.toml constraints-dev.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(INSTALL) "pip>=25.1"
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(INSTALL) --editable ".[torch,dask,plot,tables]" --group dev
	touch $@

$(VENV)/.bench: $(VENV)/.base
	$(INSTALL) --editable ".[torch,dask,bench]"
	touch $@
