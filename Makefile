# Each target builds the environment it needs in .venv. SYSTEM_PYTHON must be 3.11 or newer.
SYSTEM_PYTHON ?= python3
VENV ?= .venv
PYTHON = $(VENV)/bin/python
INSTALL = $(PYTHON) -m pip install --quiet --disable-pip-version-check
# Quix Streams, a peer in the benchmarks, needs an older confluent-kafka than we do.
QUIX_PINS = benchmarks/pipeline/peers/quix-requirements.txt

.PHONY: help demo test test-long golden soak lint format kafka bench bench-quality bench-paper tools contracts check-image constraints clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "  make %-14s %s\n", $$1, $$2}' Makefile

demo: $(VENV)/.runtime ## Watch a simulated plant; needs no Docker and no Java
	@$(VENV)/bin/okaff demo $(ARGS)

test: $(VENV)/.dev ## Run the tests, but for the long ones; ARGS go to pytest
	$(PYTHON) -m pytest --numprocesses 3 --dist loadgroup -m 'not long' $(ARGS)

test-long: ## Run the long tests: simulated and real faults, and large samples
	$(MAKE) test ARGS="-m long $(ARGS)"

golden: $(VENV)/.dev ## Write the golden events again; ARGS name scenarios
	$(PYTHON) -m tests.golden.run $(ARGS)

soak: $(VENV)/.dev ## Test delivery under many faults; needs Java 17 and Maven
	$(PYTHON) -m tests.simulation.run 10000
	$(PYTHON) -m tests.simulation.run 2000 1000000
	$(PYTHON) -m tests.kafka.soak classic $(SEED)
	$(PYTHON) -m tests.kafka.soak consumer $(SEED)
	$(PYTHON) -m tests.kafka.soak replicated $(SEED)
	$(PYTHON) -m tests.kafka.soak moving $(SEED)

lint: $(VENV)/.dev ## Check style, types and layers
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy
	$(VENV)/bin/lint-imports --no-cache --no-logo

format: $(VENV)/.dev ## Mend what ruff can
	$(PYTHON) -m ruff check --fix-only .
	$(PYTHON) -m ruff format .

kafka: $(VENV)/.runtime ## Run Apache Kafka on 127.0.0.1:9092; needs Java 17 and Maven
	@$(PYTHON) -m tests.support.kraft

bench: $(VENV)/.dev build/quix/.installed ## Measure speed; needs Java 17, Maven, Chromium and Prometheus
	$(PYTHON) -m benchmarks.speed
	$(PYTHON) -m benchmarks.pipeline
	$(PYTHON) -m benchmarks.restart
	$(PYTHON) -m benchmarks.costly
	$(PYTHON) -m benchmarks.scrape
	$(PYTHON) -m benchmarks.page

bench-quality: $(VENV)/.dev ## Measure detection; DATA is a folder of public series, ARGS choose tables
	$(PYTHON) -m benchmarks.quality $(if $(DATA),--data $(DATA)) $(ARGS)

bench-paper: $(VENV)/.dev ## Reproduce the paper's results; DATA as for bench-quality
	$(PYTHON) -m benchmarks.paper $(if $(DATA),--data $(DATA))

tools: ## Fetch what checks deploy/ into build/tools; needs apt, npm and micromamba
	.ci/tools

check-image: $(VENV)/.dev ## Replay the Dockerfile's steps in a folder, and run the result
	$(PYTHON) -m tests.deploy.replay_image

contracts: $(VENV)/.runtime ## Write contracts/ from the event models
	$(PYTHON) -m okaff_service.contracts contracts

constraints: ## Pin the newest versions that pyproject.toml allows
	$(SYSTEM_PYTHON) -m venv --clear build/pins
	build/pins/bin/python -m pip install --quiet --editable '.[dev]'
	build/pins/bin/python -m pip freeze --exclude-editable > constraints.txt
	$(SYSTEM_PYTHON) -m venv --clear build/pins
	build/pins/bin/python -m pip install --quiet quixstreams river
	build/pins/bin/python -m pip freeze > $(QUIX_PINS)

clean: ## Remove the environment and everything built
	rm -rf $(VENV) build dist .mypy_cache .pytest_cache .ruff_cache

$(PYTHON):
	@$(SYSTEM_PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"okaff needs Python 3.11 or newer: try make SYSTEM_PYTHON=python3.11")'
	$(SYSTEM_PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(PYTHON)
	$(INSTALL) --constraint constraints.txt --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(PYTHON)
	$(INSTALL) --constraint constraints.txt --editable '.[dev]'
	@touch $@ $(VENV)/.runtime

build/quix/.installed: $(QUIX_PINS) | $(PYTHON)
	$(PYTHON) -m venv --clear build/quix
	build/quix/bin/python -m pip install --quiet --disable-pip-version-check --requirement $<
	@touch $@
