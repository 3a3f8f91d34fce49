PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
BIN := $(VENV)/bin
BENCHMARKS := $(filter-out %/harness.py %/satellite.py %/lme4.py,$(sort $(wildcard benchmarks/*.py)))

.PHONY: demo test test-lowest lint docs bench

demo: $(VENV)/has-core
	$(BIN)/spatreg demo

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
# `TRIALS=folder` adds two series of trials beside lme4.
bench: $(VENV)/has-bench
	@set -e; for script in $(BENCHMARKS); do $(BIN)/python $$script; done
	@$(if $(SATELLITE),$(BIN)/python benchmarks/satellite.py $(SATELLITE))
	@$(if $(TRIALS),$(BIN)/python benchmarks/lme4.py $(TRIALS))

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[$*]'
	touch $@
