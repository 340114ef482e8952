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

test: .venv/.dev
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

.venv/.run: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install $(PIP_FLAGS) "$(TORCH)" --editable .
	touch $@

.venv/.dev: .venv/.run
	$(BIN)/pip install $(PIP_FLAGS) "$(TORCH)" --editable ".[dev]"
	touch $@
