PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo install test lint kafka bench soak bluesky

demo: install
	$(BIN)/prebunk-replay demo

install: $(VENV)/.has-product

test: $(VENV)/.has-dev
	$(BIN)/pytest --numprocesses 3 --dist loadfile $(ARGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

kafka: $(VENV)/.has-dev
	$(BIN)/python -m tests.broker

bench: $(VENV)/.has-dev $(VENV)/.has-bench
	$(BIN)/python -m tests.benchmarks $(ARGS)

soak: $(VENV)/.has-dev
	$(BIN)/python -m tests.benchmarks.soak $(ARGS)

bluesky: $(VENV)/.has-dev
	$(BIN)/python -m tests.bluesky.story $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# A stamp file for the product, and one for each of its extras.
$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.$(if $(filter product,$*),,[$*])'
	@touch $@
