# Each target installs what it needs into .venv, at the versions in uv.lock.

PYTHON ?= python3
UV_VERSION = 0.13.15
BIN = .venv/bin
PACKAGES = edge_controller hil_rig sim_plant sunspec_maps
# Most tests wait on sockets or on the clock, so they get more workers than there are cores.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 6 --dist worksteal

.PHONY: install demo test test-slow test-all verify lint bench scoreboard deb

install: .venv/.installed

demo: install
	$(BIN)/hil-rig demo

test: install
	$(PYTEST) -m "not slow and not full"

test-slow: install
	$(PYTEST) -m "slow and not full" -rfEs --durations=25

test-all: test test-slow

verify: lint test-all
	$(BIN)/pytest -m full
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tools.scoreboard --check

scoreboard: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tools.scoreboard $(ONLY)

bench: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks $(ONLY)

deb: | .tools/bin/uv
	.tools/bin/python packaging/build_deb.py $(ONLY)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.tools/bin/uv:
	$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .tools
	.tools/bin/pip install --quiet --disable-pip-version-check uv==$(UV_VERSION)

# It compiles as pip does, or under PYTHONDONTWRITEBYTECODE each process starts slower and larger.
.venv/.installed: pyproject.toml uv.lock | .tools/bin/uv
	.tools/bin/uv sync --quiet --frozen --compile-bytecode --all-extras --python $$($(PYTHON) -c 'import sys; print(sys.executable)')
	$(BIN)/python -m compileall -q $(PACKAGES)
	touch $@
