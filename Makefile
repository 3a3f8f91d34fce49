PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
BIN := $(VENV)/bin
PIP := $(BIN)/pip install -q --disable-pip-version-check
BENCHMARKS ?= $(filter-out harness satellite lme4,$(basename $(notdir $(sort $(wildcard benchmarks/*.py)))))
# What the demo imports. The packages for files, polygons and large data would double its size.
DEMO_NEEDS := click formulaic joblib lazy-loader matplotlib numpy pandas scikit-learn scipy threadpoolctl

.PHONY: demo install test test-lowest lint docs bench studies

demo: $(VENV)/has-demo
	$(BIN)/spatreg demo

install: $(VENV)/has-all

# Each of the parallel test processes gets one thread.
test: $(VENV)/has-dev
	PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
		$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

# The lowest declared version of each dependency. Their wheels need PYTHON to be 3.11.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install -q uv
	$(LOWEST)/bin/uv pip install -q --python $(LOWEST)/bin/python --resolution lowest-direct \
		-e '.[test]'
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(LOWEST)/bin/pytest -q

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-dev
	$(BIN)/mkdocs build --strict

# `make bench SATELLITE=heaton.csv.gz` adds the satellite data, which are not bundled, and
# `TRIALS=folder` adds two series of trials beside lme4. `BENCHMARKS="exact maps"` runs only those.
bench: $(VENV)/has-bench
	@set -e; for script in $(BENCHMARKS); do $(BIN)/python benchmarks/$$script.py; done
	@$(if $(SATELLITE),$(BIN)/python benchmarks/satellite.py $(SATELLITE))
	@$(if $(TRIALS),$(BIN)/python benchmarks/lme4.py $(TRIALS))

# The simulations of docs/studies take about two hours. `DATA=folder` adds the data that are not
# bundled, and `PAGES="counts bayes"` runs only the studies of those pages.
studies: $(VENV)/has-all
	PYTHON=$(BIN)/python PAGES="$(PAGES)" sh examples/studies.sh $(DATA)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-demo: pyproject.toml | $(BIN)/python
	$(PIP) $(DEMO_NEEDS)
	$(PIP) --no-deps -e .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(PIP) -e '.[$*]'
	touch $@
