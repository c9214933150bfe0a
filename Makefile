# Each target sets up .venv first if it has to. PYTHON=/path/to/python3.12 chooses the Python.
BIN := .venv/bin
# The environment's own mpirun has to come before any other.
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: help setup run test test-slow lint docs bench

help:
	@echo "make setup   build .venv and install everything"
	@echo "make run     solve an example and draw it, into results/ball"
	@echo "make test    run the tests"
	@echo "make test-slow   run the large and the random ones that make test leaves out"
	@echo "make lint    check style, types and the layers of imports"
	@echo "make docs    build the manual into site/"
	@echo "make bench   time the solver against PETSc's"

setup:
	@sh scripts/setup.sh

run: setup
	$(BIN)/python run.py solve ball --plot

test: setup
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m "not slow"

test-slow: setup
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m slow

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: setup
	$(BIN)/mkdocs build --strict

bench: setup
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt QuantLib
	$(BIN)/python benchmarks/run.py
