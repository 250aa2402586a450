PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench jsforce

demo: $(VENV)/installed
	@$(BIN)/cpod demo

test: $(VENV)/installed
	$(BIN)/pytest -q -n auto --maxprocesses 4

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# With this installed, `make test` also runs the jsforce tests.
jsforce:
	cd tests/jsforce && npm install --no-package-lock --ignore-scripts --no-audit --no-fund

bench: $(VENV)/installed
	$(BIN)/python -m benchmarks

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	@touch $@
