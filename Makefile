PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOCK := constraints-dev.txt
# Compiling every module of the large packages would take minutes, and most are never imported.
# Those that are imported are compiled once, and not again by each program that a test starts.
unexport PYTHONDONTWRITEBYTECODE
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint $(LOCK)
INSTALL := $(PIP) --build-constraint $(LOCK)

.PHONY: demo test test-all compile lint ruff format-check mypy pytest conformance docs bench bench-grid lock r-values

demo: $(VENV)/.base
	$(BIN)/python -m examples.cluster_embeddings

# Every part runs even if one before it fails, and make names those that did.
test: $(VENV)/.base
	@$(MAKE) --no-print-directory --jobs 2 $(VENV)/.dev compile
	@$(MAKE) --no-print-directory --jobs 2 --keep-going pytest lint docs

test-all:
	@MVARRAY_TEST_ALL=1 $(MAKE) --no-print-directory test

# Beside the install, this takes an idle core, and saves each test worker from compiling the same.
compile: $(VENV)/.base
	-PYTHONPATH=backends $(BIN)/python -m mvarray warmup

lint: ruff format-check mypy

ruff: $(VENV)/.dev
	$(BIN)/ruff check .

format-check: $(VENV)/.dev
	$(BIN)/ruff format --check .

mypy: $(VENV)/.dev
	$(BIN)/mypy

pytest: $(VENV)/.dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 -q $(ARGS)

conformance: $(VENV)/.dev
	$(BIN)/python -m conformance $(ARGS)

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

bench: $(VENV)/.bench
	$(BIN)/python -m bench $(ARGS)

# Compiling in the middle of a cell could pass for a hang.
bench-grid: $(VENV)/.bench compile
	$(BIN)/python -m bench.grid $(ARGS)

# It installs nothing under the old lock, which may be what is broken.
lock: | $(BIN)/python
	$(BIN)/python -m pip install --quiet "pip>=25.3"
	$(BIN)/python .ci/lock.py ".[torch,dask,plot,tables,hdf5,excel,spss,bench]" --group dev $(ARGS)

r-values: $(VENV)/.base
	Rscript tests/r_values.R "$$($(BIN)/python -c \
		'import sklearn.datasets.data as data; print(*data.__path__)')" $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml $(LOCK) | $(BIN)/python
	$(PIP) pip
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(INSTALL) --editable ".[torch,dask,plot,tables,hdf5,excel,spss]" --group dev
	touch $@

$(VENV)/.bench: $(VENV)/.base
	$(INSTALL) --editable ".[torch,dask,plot,tables,bench]"
	touch $@
