# Each target makes its own environment in .venv, and rebuilds the core when its sources change.

PYTHON ?= python3
VENV ?= .venv
DATA ?= data
BIN := $(VENV)/bin
CORE := $(shell find src/_core -name '*.pyx' -o -name '*.pxd' -o -name '*.pxi' -o -name '*.h')
# A worker has each core, so threads in NumPy's BLAS would only wait for one another.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo test validate lint docs outputs bench studies clean

demo: $(VENV)/built
	$(BIN)/python -m mktbayes.demo

test: $(VENV)/extra-test
	$(PYTEST) -m "not long" $(ARGS)

validate: $(VENV)/extra-test
	$(PYTEST) -m long $(ARGS)

# mypy follows folders, so it is shown the two source folders as they install.
lint: $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(filter-out %.h,$(CORE))
	rm -rf build/typed && mkdir -p build/typed
	cp -R src/mktbayes build/typed/ && cp -R src/_core build/typed/mktbayes/
	$(BIN)/mypy build/typed/mktbayes

# The site is built from a copy, in which links to the README and the examples still work.
docs: $(VENV)/extra-docs
	rm -rf build/manual && mkdir -p build/manual/examples
	cp -R *.md docs build/manual/ && cp examples/*.py build/manual/examples/
	$(BIN)/mkdocs build --strict

outputs: $(VENV)/extra-examples
	$(BIN)/python tools/refresh_manual.py $(ARGS)

bench: $(VENV)/$(if $(filter quick,$(ARGS)),built,extra-bench)
	$(BIN)/python bench/run.py --data $(DATA) $(ARGS)

studies: $(VENV)/extra-plot
	$(BIN)/python bench/tobit_panels.py $(DATA)
	$(BIN)/python bench/changepoint_study.py $(ARGS)
	$(BIN)/python bench/changepoint_choice.py
	$(BIN)/python bench/changepoint_placebo.py $(DATA)
	$(BIN)/python bench/shelf_study.py $(DATA)
	$(BIN)/python bench/shelf_fits.py $(DATA)
	$(BIN)/python bench/price_study.py
	$(BIN)/python bench/checks_study.py
	$(BIN)/python bench/shared_node.py
	$(BIN)/python bench/strategic_study.py
	$(BIN)/python bench/supply_study.py
	$(BIN)/python bench/supply_verdicts.py

clean:
	rm -rf build $(VENV) *.egg-info
	find src/_core -name '*.so' -delete

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/built: pyproject.toml setup.py $(CORE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# An extra's packages are read from pyproject.toml, which spares a second build of the core.
$(VENV)/extra-%: $(VENV)/built
	$(BIN)/python -c "import tomllib; extras = tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']; print(*extras['$*'], sep='\n')" > $@.txt
	$(BIN)/python -m pip install --quiet --no-compile --requirement $@.txt
	touch $@
