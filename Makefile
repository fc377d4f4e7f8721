PYTHON ?= python3

BIN := .venv/bin
INSTALLED := .venv/.installed
SOURCES := ddnerf_jax $(wildcard *.py benchmarks/*.py)
DEMO := runs/demo
DATA ?= ../shared/data

.PHONY: install demo test bench

install: $(INSTALLED)

# A stamp, written last, so that an interrupted install is taken up again.
$(INSTALLED): setup.cfg pyproject.toml constraints.txt
	@$(BIN)/python -m pip --version >/dev/null 2>&1 || { \
		$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
			echo "ddnerf_jax needs Python 3.11 or newer, and '$(PYTHON)' is older or missing." >&2; \
			echo "Name another one: make $(MAKECMDGOALS) PYTHON=python3.11" >&2; \
			exit 1; }; \
		$(PYTHON) -m venv .venv; }
	$(BIN)/python -m pip install -c constraints.txt -e '.[all,dev]'
	@touch $@

demo: $(INSTALLED)
	$(BIN)/ddnerf demo-scene --data_dir $(DEMO)/scene --size 200
	$(BIN)/ddnerf train --data_dir $(DEMO)/scene --train_dir $(DEMO)/run \
		--gin_param Config.max_minutes=2
	$(BIN)/ddnerf eval --train_dir $(DEMO)/run
	$(BIN)/ddnerf render --train_dir $(DEMO)/run --frames 60

test: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy $(SOURCES)
	$(BIN)/pytest -n 2

# DATA holds lego, fern, truck, beer and fox. This takes about three hours on two cores.
bench: $(INSTALLED)
	$(BIN)/python -m benchmarks.speed train $(DATA)/lego
	$(BIN)/python -m benchmarks.speed scaling $(DATA)/lego
	$(BIN)/python -m benchmarks.quality --data_root $(DATA)
	$(BIN)/python -m benchmarks.speed render runs/bench/paper-lego
	$(BIN)/python -m benchmarks.plot
	$(BIN)/python -m benchmarks.thin
