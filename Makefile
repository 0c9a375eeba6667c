# Every target sets up .venv first, and again whenever the requirements change.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint wheel benchmarks docs

demo: .venv/dev.stamp
	MPLBACKEND=Agg $(BIN)/python tutorials/turtles.py

test: .venv/dev.stamp
	$(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Build a wheel, install it with the core dependencies alone outside the checkout, and fit with it there.
wheel: .venv/dev.stamp
	set -e; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; \
	$(BIN)/python -m build --outdir "$$work" . > "$$work/log" 2>&1 || { cat "$$work/log"; exit 1; }; \
	$(PYTHON) -m venv "$$work/env"; \
	"$$work/env/bin/python" $(INSTALL) "$$work"/*.whl; \
	cp .ci/installed.py "$$work"; cd "$$work"; env/bin/python installed.py

docs: .venv/dev.stamp
	$(BIN)/python -X utf8 docs/make_api.py > docs/api.md

# Add the peer that benchmarks/ compares against.
benchmarks: .venv/dev.stamp
	$(BIN)/python $(INSTALL) --editable ".[benchmarks]"

.venv/dev.stamp: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) --editable ".[dev]"
	touch $@
