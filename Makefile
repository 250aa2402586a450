PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# More than a small machine has cores, as many tests wait for a lease or a process.
WORKERS ?= 6
# `make test SEED=123` shuffles the tests. One seed always gives the same order.
SEED ?=
# `make test TIMES=times.txt` writes what each file and test took.
TIMES ?=
# `make test-slow UNTIL=...` starts no test after that Unix time, and lists those left out.
UNTIL ?=
PYTEST = $(BIN)/pytest -q --dist loadfile --no-loadscope-reorder $(if $(SEED),--shuffle=$(SEED)) \
	$(if $(TIMES),--times=$(TIMES)) $(if $(UNTIL),--until=$(UNTIL))
CLIENTS := tests/system/clients

.PHONY: demo install compile test test-slow test-all lint bench jsforce clients test-clients

demo: $(VENV)/installed
	@$(BIN)/cpod demo

install: $(VENV)/installed

# Once here, rather than in every worker. pytest compiles the tests as it collects them.
compile: $(VENV)/installed
	@$(BIN)/python -m compileall -q cpod keystore tests/support tests/system/faults
	@PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --collect-only >/dev/null || true  # The run itself reports any error.

test: compile
	$(PYTEST) -n $(WORKERS) -m 'not slow'

test-slow: compile
	$(PYTEST) -n $(WORKERS) -m slow

test-all: compile
	$(PYTEST) -n $(WORKERS)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# With this installed, `make test` also runs the jsforce tests.
jsforce:
	cd tests/system/jsforce && npm install --no-package-lock --ignore-scripts --no-audit --no-fund

clients: $(addprefix $(CLIENTS)/,sf/node_modules/installed tap-salesforce/.venv/installed cumulusci/.venv/installed)

# Salesforce's CLI, tap-salesforce and CumulusCI, each with and without cpod. `make test` leaves these out.
test-clients: $(VENV)/installed clients
	CPOD_TEST_CLIENTS=1 $(PYTEST) -n 2 $(CLIENTS)

bench: $(VENV)/installed
	$(BIN)/python -m benchmarks

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	@touch $@

$(CLIENTS)/sf/node_modules/installed: $(CLIENTS)/sf/package.json
	cd $(<D) && npm install --no-package-lock --ignore-scripts --no-audit --no-fund --loglevel=error
	@touch $@

# The folder is named after the package.
$(CLIENTS)/%/.venv/installed: $(CLIENTS)/%/constraints.txt
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check --no-compile -c $< $*
	@touch $@
