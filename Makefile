PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# One thread for each worker, or they would fight over the cores. A file stays on one worker, to set up its fixtures once.
# The files start in the order that tests/conftest.py gives them, slowest first.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder

.PHONY: demo quick test docs gpu lint

demo: $(VENV)/.experiments
	@$(BIN)/setvalued demo

quick: lint
	$(PYTEST) -q -m "not slow"

test: lint
	$(PYTEST)

docs: $(VENV)/.docs
	$(BIN)/python scripts/build_site.py

gpu: $(VENV)/.dev
	$(BIN)/python scripts/check_gpu.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

define install
	@echo "Installing into $(VENV). The first time, this downloads PyTorch and takes a few minutes."
	@$(BIN)/python -m pip install -e ".[$(1)]" > $(VENV)/install.log 2>&1 || { cat $(VENV)/install.log; exit 1; }
endef

$(BIN)/python:
	@$(PYTHON) -m venv $(VENV)

$(VENV)/.experiments: pyproject.toml | $(BIN)/python
	$(call install,experiments)
	@touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(call install,docs)
	@touch $@

$(VENV)/.dev: EXTRAS := experiments,dev,docs
$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(call install,$(EXTRAS))
	@touch $@ $(VENV)/.experiments $(VENV)/.docs
