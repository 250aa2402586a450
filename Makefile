PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# More than a small machine has cores, as many tests wait for a lease or a process.
WORKERS ?= 4
# `make test SEED=123` shuffles the tests. One seed always gives the same order.
SEED ?=

.PHONY: demo install test lint bench jsforce

demo: $(VENV)/installed
	@$(BIN)/cpod demo

install: $(VENV)/installed

test: $(VENV)/installed
	$(BIN)/python -m compileall -q cpod keystore tests/support tests/system/faults
	$(BIN)/pytest -q -n $(WORKERS) --dist loadfile --no-loadscope-reorder $(if $(SEED),--shuffle=$(SEED))

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# With this installed, `make test` also runs the jsforce tests.
jsforce:
	cd tests/system/jsforce && npm install --no-package-lock --ignore-scripts --no-audit --no-fund

bench: $(VENV)/installed
	$(BIN)/python -m benchmarks

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	@touch $@
