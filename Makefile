PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-clusters lint

demo: $(VENV)/installed
	$(BIN)/daskmaxent demo

test: $(VENV)/installed-test
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m 'not clusters' $(PYTEST_FLAGS)

test-clusters: $(VENV)/installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m clusters $(PYTEST_FLAGS)

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
