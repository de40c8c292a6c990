PYTHON ?= python3
VENV ?= .venv
CLIENT ?= librdkafka
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder
# The tests that need no service, and on a real broker one run end to end and one crash for each client.
QUICK := smoke or not (kafka or prometheus or browser or pds)

.PHONY: demo install test test-rest test-all lint kafka faults bench soak bluesky

demo: install
	$(BIN)/prebunk-replay demo

install: $(VENV)/.has-product

test: $(VENV)/.has-dev
	$(PYTEST) -m '$(QUICK)' $(ARGS)

test-rest: $(VENV)/.has-dev
	$(PYTEST) -m 'not ($(QUICK))' $(ARGS)

test-all: test test-rest

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

kafka: $(VENV)/.has-dev
	$(BIN)/python -m tests.broker

faults: $(VENV)/.has-dev
	for brokers in 3 1; do for clock in event wall; do \
		$(BIN)/python -m tests.faults run --brokers $$brokers --clock $$clock --client $(CLIENT) $(ARGS) \
		|| exit; done; done

bench: $(VENV)/.has-dev $(VENV)/.has-bench $(VENV)/quix
	$(BIN)/python -m tests.benchmarks $(ARGS)

soak: $(VENV)/.has-dev
	$(BIN)/python -m tests.benchmarks.soak $(ARGS)

bluesky: $(VENV)/.has-dev
	$(BIN)/python -m tests.bluesky.story $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# Quix Streams holds other packages to older versions than the benchmarks should have.
$(VENV)/quix: | $(BIN)/pip
	$(BIN)/python -m venv $@
	$@/bin/pip install --quiet --disable-pip-version-check quixstreams pyarrow

# A stamp file for the product, and one for each of its extras.
$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.$(if $(filter product,$*),,[$*])'
	@touch $@
