PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: install demo test test-slow test-all test-gpu lint docs tutorials benchmark

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "torchgrf needs Python 3.11 or newer: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) ".[dev]"
	@touch $@

demo: install
	$(BIN)/python examples/quickstart.py

test: install
	$(PYTEST)

test-slow: install
	$(PYTEST) --cases slow

test-all: install
	$(PYTEST) --cases all

test-gpu: install
	@$(BIN)/python -c 'import sys, torch; sys.exit(None if torch.cuda.is_available() else "make test-gpu needs a GPU and a CUDA build of PyTorch, but torch.cuda.is_available() is False.")'
	TORCHGRF_TEST_DEVICE=cuda $(BIN)/python -m pytest --cases all tests/test_devices.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

tutorials: install
	$(BIN)/python docs/tools/tutorials.py

NAME ?= satellite
benchmark: install
	$(INSTALL) ".[benchmarks]"
	$(BIN)/python -m benchmarks.$(if $(PUBLISH),publish )$(NAME)
