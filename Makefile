# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: demo test lint docs qgis-plugin test-qgis check-install check-versions bench bench-quality

demo: .venv/installed-core
	$(BIN)/geofuse demo

test: .venv/installed-all
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

lint: .venv/installed-all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-all
	$(BIN)/mkdocs build --strict

qgis-plugin:
	$(PYTHON) plugins/qgis/build.py dist/geofuse-qgis.zip

# The next three are too slow for CI. This one needs QGIS; see docs/qgis.md.
test-qgis: .venv/installed-all
	$(BIN)/python -m pytest plugins/qgis/tests

check-install: .venv/installed-all
	$(BIN)/python .ci/installs.py wheel
	$(BIN)/python .ci/installs.py sdist
	$(BIN)/python .ci/installs.py git

check-versions:
	$(PYTHON) .ci/installs.py lowest
	$(PYTHON) .ci/installs.py newest

bench: .venv/installed-all
	$(BIN)/python -m benchmarks.speed

bench-quality: .venv/installed-all
	$(BIN)/python -m benchmarks.wald
	$(BIN)/python -m benchmarks.real_pairs
	$(BIN)/python -m benchmarks.restoration
	$(BIN)/python -m benchmarks.superres

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/installed-core: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-all: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[all]"
	touch $@ .venv/installed-core
