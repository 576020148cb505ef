PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock --editable

.PHONY: install demo test quick lint docs lock

install: $(VENV)/.installed

demo: $(VENV)/.installed
	@run=runs/demo-$$(date +%Y%m%d-%H%M%S) \
	&& $(BIN)/shsodm train --env HalfCheetah-v4 --steps 5e5 --workers 2 --out $$run \
	&& printf '%s\n' '' 'Next, try:' '  source $(BIN)/activate' \
		"  shsodm eval $$run --deterministic" "  shsodm report $$run" \
		"  shsodm resume $$run --steps 1e6" '  shsodm train --env Hopper-v5 --preset critic'

test: $(VENV)/.installed-dev
	$(BIN)/pytest --numprocesses 2

quick: $(VENV)/.installed-dev
	$(BIN)/pytest --numprocesses 2 $(addprefix tests/,estimators networks settings updates/test_kfac.py \
		algos/test_second_order.py optim/test_homogeneous.py optim/test_cubic.py)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.publish
	$(BIN)/mkdocs build --quiet

# Pins what the environment holds now. torch loses its +cpu, so that any build satisfies it.
lock: $(VENV)/.installed-dev
	$(BIN)/python -m pip freeze --exclude-editable | sed 's/+cpu$$//' > requirements.lock

$(VENV)/.installed: pyproject.toml setup.py requirements.lock | $(VENV)
	@echo 'Installing into $(VENV). The first time, this takes a few minutes.'
	$(INSTALL) .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml setup.py requirements.lock | $(VENV)
	@echo 'Installing into $(VENV), with the development tools. The first time, this takes a few minutes.'
	$(INSTALL) '.[dev]'
	@touch $@ $(VENV)/.installed

$(VENV):
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $@
