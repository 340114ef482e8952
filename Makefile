PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal $(PYTEST_FLAGS)
# The development environment's torch. The package itself takes a wide range.
TORCH ?= torch==2.13.0
# Byte-compiling every installed module takes minutes. Those that are imported are compiled then, and kept.
PIP_FLAGS ?= --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-lowest lint docs wheel-check bench

demo: .venv/.run
	$(BIN)/torchbf solve --output results/demo.npz

test: .venv/.test
	$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(PYTEST) -m slow

test-lowest: .venv/.dev
	bash .ci/check-lowest

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy torchbf training

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

wheel-check: .venv/.dev
	bash .ci/check-install

bench: .venv/.run
	$(BIN)/torchbf bench

# Each environment holds the ones above it.
INSTALL = $(PYTHON) -m venv .venv && $(BIN)/pip install $(PIP_FLAGS) "$(TORCH)" --editable

.venv/.run: pyproject.toml
	$(INSTALL) .
	touch $@

.venv/.test: pyproject.toml
	$(INSTALL) ".[test]"
	touch .venv/.run $@

.venv/.dev: pyproject.toml
	$(INSTALL) ".[dev]"
	touch .venv/.run .venv/.test $@
