# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: install demo test lint docs qgis-plugin test-qgis check-install check-versions bench bench-quality

install: .venv/installed-all

demo: .venv/installed-core
	$(BIN)/geofuse demo

test: .venv/installed-all
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal --cov --cov-report=
	@echo "Coverage of the ten least covered files, and of all. For every file: $(BIN)/coverage report"
	@$(BIN)/coverage report | awk '/^TOTAL/ { total = 1 } NR <= 12 || total; END { exit !total }'

lint: .venv/installed-all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-all
	$(BIN)/mkdocs build --strict

# To publish it: make qgis-plugin email=... tracker=... repository=...
qgis-plugin:
	$(PYTHON) plugins/qgis/build.py dist/geofuse-qgis.zip \
		$(foreach key,email tracker repository homepage,$(if $($(key)),--$(key) "$$$(key)"))

# The next three are too slow for CI. This one needs QGIS; see docs/qgis.md.
test-qgis: .venv/installed-all
	$(BIN)/python -m pytest plugins/qgis/tests

check-install: .venv/installed-all
	$(BIN)/python .ci/installs.py wheel
	$(BIN)/python .ci/installs.py sdist
	$(BIN)/python .ci/installs.py git

# Without constraints.txt.
check-versions:
	$(PYTHON) .ci/installs.py lowest
	$(PYTHON) .ci/installs.py newest

bench: .venv/installed-all
	$(BIN)/python -m benchmarks.speed

bench-quality: .venv/installed-all
	$(BIN)/python -m benchmarks.wald
	$(BIN)/python -m benchmarks.real_pairs
	$(BIN)/python -m benchmarks.sentinel2
	$(BIN)/python -m benchmarks.restoration
	$(BIN)/python -m benchmarks.superres

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/installed-core: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) --editable .
	touch $@

.venv/installed-all: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) --editable ".[all]"
	touch $@ .venv/installed-core
