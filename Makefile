PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Compiling every module would double the wait, so Python compiles and keeps those that are used.
INSTALL ?= $(BIN)/pip install --quiet --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE
COMMA := ,

.PHONY: demo test test-clusters test-decoders lint

demo: $(VENV)/installed
	$(BIN)/daskmaxent demo

test: $(VENV)/installed-test
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m 'not clusters and not decoders' $(PYTEST_FLAGS)

test-clusters: $(VENV)/installed-test $(VENV)/installed-test-clusters
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder -m clusters $(PYTEST_FLAGS)

# pyctcdecode needs numpy 1, so the decoders have an environment of their own.
test-decoders:
	$(MAKE) VENV=$(VENV)-decoders $(VENV)-decoders/installed-test-decoders
	$(VENV)-decoders/bin/pytest tests/adapters -m decoders $(PYTEST_FLAGS)

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	touch $@

# The stem names extras, with commas between.
$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[$*]'
	touch $(VENV)/installed $(addprefix $(VENV)/installed-,$(subst $(COMMA), ,$*))
