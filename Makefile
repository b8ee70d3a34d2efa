PYTHON ?= python3
BIN := .venv/bin
# Containers often set this, and every worker and command would then compile ecogscale's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-cluster lint docs bench scale calibrate

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/ecogscale demo --overwrite

test: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

test-cluster: install
	tests/cluster/install.sh
	tests/cluster/run.sh

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build

bench: install
	$(BIN)/python -m benchmarks

scale: install
	$(BIN)/python -m benchmarks.scale

calibrate: install
	$(BIN)/python -m benchmarks.calibration
