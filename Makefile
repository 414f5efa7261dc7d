# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: demo test lint bench bench-quality

demo: .venv/installed-core
	$(BIN)/geofuse demo

test: .venv/installed-all
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

lint: .venv/installed-all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-all
	$(BIN)/python -m benchmarks.speed

bench-quality: .venv/installed-all
	$(BIN)/python -m benchmarks.wald
	$(BIN)/python -m benchmarks.restoration

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/installed-core: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-all: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[all]"
	touch $@ .venv/installed-core
