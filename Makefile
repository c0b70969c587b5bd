PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: all test test-fast lint bytecode generated

all: bytecode
	$(BIN)/snakemake --cores all

test: lint bytecode
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

# Without the linters, and without the tests that run a workflow or take over about a second.
test-fast: bytecode
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not slow"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PATH="$(CURDIR)/$(BIN):$$PATH" snakefmt --check Snakefile workflow examples

# Where Python may not write its own, each of some hundred jobs would compile the library again.
bytecode: $(READY)
	$(BIN)/python -m compileall -q src

# The editor's schema, the config reference, the conda environment and the tables of measured figures.
# Tests check them for drift.
generated: $(READY)
	$(BIN)/python tools/generate.py
	$(BIN)/python tools/tables.py

$(READY): envs/requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -r envs/requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@
