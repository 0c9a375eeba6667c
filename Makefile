# Every target but oldest sets up .venv first, and again whenever the requirements change.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := -m pip install --quiet --constraint constraints.txt
PYTEST := -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test lint wheel oldest benchmarks docs

demo: .venv/dev.stamp
	MPLBACKEND=Agg $(BIN)/python tutorials/turtles.py

test: .venv/dev.stamp
	$(BIN)/python $(PYTEST)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: .venv/dev.stamp
	.ci/wheel $(BIN)/python

# Run the tests with every dependency at its lower bound. PYTHON must be 3.11, which those have wheels for.
oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/floors.py > .venv-oldest/floors.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/floors.txt --editable ".[test]"
	.venv-oldest/bin/python $(PYTEST)

docs: .venv/dev.stamp
	$(BIN)/python -X utf8 docs/make_api.py > docs/api.md

# Add the peer that benchmarks/ compares against.
benchmarks: .venv/dev.stamp
	$(BIN)/python $(INSTALL) --editable ".[benchmarks]"

.venv/dev.stamp: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) --editable ".[dev]"
	touch $@
