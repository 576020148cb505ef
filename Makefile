PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock --editable

.PHONY: install demo test lint docs lock

install: $(VENV)/.installed

demo: $(VENV)/.installed
	$(BIN)/shsodm train --env HalfCheetah-v4 --steps 5e5 --workers 2

test: $(VENV)/.installed-dev
	$(BIN)/pytest --numprocesses 2

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed
	$(BIN)/python -m benchmarks.publish

# Pins what the environment holds now. torch loses its +cpu, so that any build satisfies it.
lock: $(VENV)/.installed-dev
	$(BIN)/python -m pip freeze --exclude-editable | sed 's/+cpu$$//' > requirements.lock

$(VENV)/.installed: pyproject.toml setup.py requirements.lock | $(VENV)
	$(INSTALL) .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml setup.py requirements.lock | $(VENV)
	$(INSTALL) '.[dev]'
	@touch $@ $(VENV)/.installed

$(VENV):
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $@
